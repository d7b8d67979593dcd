"""Fitting the totals of a side to what stands in for them."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ticodm.fitting.cases import Case, describe, fit_ranges
from ticodm.models.overdispersed.prior.expectation import stand_in_shares
from ticodm.models.overdispersed.prior.fitted import SizeModel
from ticodm.models.overdispersed.prior.separation import Feature
from ticodm.models.overdispersed.prior.surface import smallness, standardise
from ticodm.support.arrays import Floats

_RIDGES = {"origins": 0.1, "destinations": 0.1, "destinations_from_jobs": 2.0}
# Census zones are drawn to hold equal numbers of people, and other zones are not.
_LEAST_BLIND_ERROR = 0.5
_DEFAULT_JOBS_ERROR = 0.3


def fit_sizes(cases: Sequence[Case], name: str) -> SizeModel:
    """A ridge regression of log totals over stand-ins, with an intercept for each table."""
    if not cases:
        return SizeModel(ranges={}, slopes={}, error=_DEFAULT_JOBS_ERROR, error_slope=0)
    samples, stand_ins = zip(*(_without_totals(case, name) for case in cases), strict=True)
    ranges = fit_ranges(samples, [feature for feature in samples[0] if feature != "share"])
    tables, has_jobs = [], name == "destinations_from_jobs"
    for case, features, shares in zip(cases, samples, stand_ins, strict=True):
        ratio = np.log(case.example.margins[name != "origins"] / shares)
        standard = standardise(features.__getitem__, ranges).T
        # Merged zones must not outweigh the rest.
        weights = np.minimum(shares, np.quantile(shares, 0.75)) ** 0.5
        terms = standard * smallness(shares) if has_jobs else standard
        values, weights = np.column_stack([terms, ratio]), weights / weights.sum()
        tables.append((values - weights @ values, weights / len(cases), standard))
    values, weights, standard = map(np.concatenate, zip(*tables, strict=True))
    system = values.T * weights @ values
    slopes = np.linalg.solve(
        system[:-1, :-1] + _RIDGES[name] * np.eye(len(ranges)), system[:-1, -1]
    )
    size = standard[:, list(ranges).index("size")] if "size" in ranges else np.zeros(len(values))
    error, error_slope = _error(values[:, -1] - values[:, :-1] @ slopes, size, weights)
    if not has_jobs:
        error = max(error, _LEAST_BLIND_ERROR)
    named = dict(zip(ranges, slopes, strict=True))
    return SizeModel(
        ranges=ranges, slopes=named, error=error, error_slope=error_slope, fades=has_jobs
    )


@lru_cache(maxsize=1024)  # validation fits on the same tables many times
def _without_totals(case: Case, name: str) -> tuple[dict[str, Feature], Floats]:
    """A side's features and stand-in shares when its totals are hidden."""
    sizes, side = list(case.example.margins), int(name != "origins")
    jobs = case.example.jobs if name == "destinations_from_jobs" else None
    sizes[side] = stand_in_shares(jobs, len(sizes[side]))
    _, features = describe(case.example, case.variant, (sizes[0], sizes[1]))
    return dict(features.of_zones["destination" if side else "origin"]), sizes[side]


def _error(residuals: Floats, size: Feature, weights: Floats) -> tuple[float, float]:
    """The most likely error of the form exp(a + b × size), by Fisher scoring."""
    design, squares = np.column_stack([np.ones(len(size)), size]), residuals**2 + 1e-4
    values = np.array([np.log(np.average(squares, weights=weights)) / 2, 0])
    information = 2 * design.T * weights @ design + 1e-3 * np.eye(2)
    for _ in range(10):
        excess = squares * np.exp(-2 * design @ values) - 1
        values += np.linalg.solve(information, (weights * excess) @ design)
    return float(np.exp(values[0])), float(values[1])
