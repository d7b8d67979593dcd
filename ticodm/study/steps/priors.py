"""Fitting a prior for the overdispersed model."""

import json
import warnings
from pathlib import Path

import numpy as np

from ticodm.models.overdispersed.prior import save_prior
from ticodm.priors.districts import read_districts
from ticodm.priors.examples import example_of
from ticodm.priors.fit import fit_prior, make_cases
from ticodm.problem.store import load_problem

_ROUNDING = 1e-3


def refit(*, shipped: Path, prior: Path, **files: Path) -> None:
    """Fit the districts' prior, and warn if it differs from the shipped one beyond rounding."""
    save_prior(fit_prior(make_cases(read_districts(**files))), prior)
    new, old = _numbers(prior), _numbers(shipped)
    if len(new) != len(old) or not np.allclose(new, old, rtol=0, atol=_ROUNDING):
        warnings.warn(f"{prior} differs from the shipped prior, {shipped}.", stacklevel=1)


def fit_own(
    *,
    problems: tuple[Path, ...] = (),
    truths: tuple[Path, ...] = (),
    areas: tuple[str, ...] = (),
    prior: Path,
) -> None:
    """Fit a prior on cities' true tables."""
    examples = [
        example_of(area, load_problem(problem), np.load(truth))
        for area, problem, truth in zip(areas, problems, truths, strict=True)
    ]
    save_prior(fit_prior(make_cases(examples)), prior)


def _numbers(path: Path) -> list[float]:
    found: list[float] = []
    json.loads(path.read_bytes(), parse_float=lambda text: found.append(float(text)))
    return found
