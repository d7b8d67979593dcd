"""The sampler of a scenario's problem. Its draw k pivots from draw k of the base run."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from ticodm.errors import InputError, require_whole
from ticodm.forecast.base_run import BaseRun, check_base
from ticodm.forecast.comparison import compare
from ticodm.forecast.link_flows import PivotedLinks
from ticodm.forecast.pivot import Pivot
from ticodm.forecast.scenario import build_future
from ticodm.inputs.declaration import Scenario
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.models.sampler import FIRST_DRAW, INTENSITY, Arrays, Fit, Sampler
from ticodm.models.segments.splitting import Split
from ticodm.models.whole_numbers import WholeNumbers
from ticodm.posterior.posterior import Posterior
from ticodm.problem.findings import UNTESTED, Findings, Forecast
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.support.code_digest import source_digest
from ticodm.support.cores import require_memory
from ticodm.tables.mixing import TableCheck


class PivotedFit(Fit):
    """The fit of a scenario. Its draw k is the intensity that pivots from draw k of the base run."""

    draws_are_independent = True
    follows_draws = True
    has_expected_table = True
    dimensions: Mapping[str, tuple[str, ...]] = Overdispersed.dimensions
    coordinates: Mapping[str, Sequence[str]] = Overdispersed.coordinates

    def __init__(self, pivot: Pivot, scenario: Scenario, base_settings: Mapping[str, Any]) -> None:
        self._pivot = pivot
        future = pivot.future
        changes = np.concatenate([future.ratios.ravel(), *future.growth])
        forecast_settings = {
            "base": pivot.base.digest,
            "changes": hashlib.sha256(changes.data).hexdigest()[:16],
            "code": source_digest(__name__),
            "drift": pivot.drift,
            "elasticity": scenario.elasticity,
            "elasticity_error": scenario.elasticity_error,
        }
        inherited = {key: value for key, value in base_settings.items() if "prior" in key}
        self.settings = inherited | {"forecast": forecast_settings}
        self._whole_numbers = WholeNumbers(future.problem.constraints, lambda: self._seeds(0, 1)[0])
        self.stages = [self._whole_numbers]

    def expected_table(self) -> Floats:
        return self._pivot.with_scenario(None, self._pivot.mean)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        first = int(state[FIRST_DRAW])
        parameters = map(self._pivot.base.parameters, range(first, first + draws))
        coefficients, scales = map(np.array, zip(*parameters, strict=True))
        return {INTENSITY: self._seeds(first, draws), "coefficient": coefficients, "scale": scales}

    def unused(self, problem: Problem) -> dict[str, str]:
        return {}

    def check_tables(self, rng: Generator, draws: int, variable: object) -> TableCheck | None:
        def intensities(count: int) -> Floats:
            first = int(rng.integers(max(draws - count, 0) + 1))
            seeds = self._seeds(first, min(count, draws))
            return seeds[np.arange(count) % len(seeds)]

        return self._whole_numbers.check(rng, intensities, draws)

    def _seeds(self, first: int, count: int) -> Floats:
        """(draw, origin, destination): the scenario's intensities of some draws, not yet balanced."""
        intensities = enumerate(self._pivot.intensities(first, first + count), first)
        return np.array([self._pivot.seed(draw, intensity) for draw, intensity in intensities])


# From a stored run and a scenario to the sampler and the problem of a forecast.

_MANY_CELLS = 50_000
_BYTES_PER_CELL, _DRAWS_FOR_DEMAND = 400, 20


def check_apart(run: Posterior, out: str | Path) -> None:
    if os.path.realpath(out) == os.path.realpath(run.folder):
        raise InputError(f"{out} holds the base run. Give the forecast a folder of its own.")


def forecast_draws(run: Posterior, draws: int | None) -> int:
    """A draw costs more than the base run's did, so by default a large table continues half."""
    if draws is None:
        return -(-run.draws // 2) if run.shape[0] * run.shape[1] > _MANY_CELLS else run.draws
    draws = require_whole(draws, "draws", least=0)
    if draws > run.draws:
        raise InputError(
            f"Each draw of a forecast continues one of the base run, which has {run.draws:,}. Ask "
            "for no more than that, or reconstruct it again with more."
        )
    return draws


def prepare_forecast(
    run: Posterior, scenario: Scenario, *, draws: int, prior: str | Path | None = None
) -> Sampler:
    check_base(run)
    cells = run.problem.cost.size
    require_memory(
        _BYTES_PER_CELL * cells,
        f"A forecast models all {cells:,} cells one by one, and they",
        "Use larger zones, or reconstruct part of the map with --area.",
    )
    # One thread, as in the chains: sums then round alike whatever the number of cores.
    with threadpool_limits(1):
        future = build_future(run.problem, scenario, partial(_vehicles, run))
        pivot = Pivot(BaseRun(run, prior), future, scenario)
        problem = future.problem
        fit = PivotedFit(pivot, scenario, run.summary["settings"])
        split = Split(problem) if problem.segments else None
        links = None
        if problem.traffic and problem.traffic.is_assigned:
            links = PivotedLinks(pivot, split)
        forecast = compare(pivot, links, draws)
        notes = (*_inherited(run), *_notes(forecast, run, draws), *problem.notes)
        stages = [stage for stage in (split, links) if stage]
        findings = Findings(links.findings if links else None, forecast)
        return Sampler(DEFAULT_MODEL, replace(problem, notes=notes), fit, stages, findings)


def _vehicles(run: Posterior) -> Floats:
    """Near enough the mean of those that were assigned, but for any between external zones."""
    traffic, fit = run.problem.traffic, run.findings.traffic
    count = min(run.stored, _DRAWS_FOR_DEMAND)
    assert traffic and fit
    names = [run.segments[k] for k in traffic.segments or ()] if run.segments else []
    parts = [*map(run.segment, names)] or [run]
    tables = (part.stored_table(draw) for part in parts for draw in range(count))
    return np.asarray(fit.factor * sum(tables) / count)


def _inherited(run: Posterior) -> list[str]:
    from ticodm.demo.names import LABEL

    return [note for note in run.problem.notes if note == f"{LABEL}."]


def _notes(found: Forecast, run: Posterior, draws: int) -> list[str]:
    notes = [
        "This is a forecast. A change is the scenario's expected trips less those of doing "
        "nothing, in the same draw."
    ]
    if draws and found.drift:
        notes.append(
            f"The pattern of trips drifts by {found.drift:g}, where 1 is the change in commuting "
            "from 2011 to 2021, and by the same in every scenario. --drift sets this."
        )
    if found.changes_costs:
        mean, *ends = found.elasticity
        interval = " ({:.2f} to {:.2f})".format(*ends) if ends else ""
        notes.append(
            f"A typical pair's trips answer its own cost with an elasticity of {mean:.2f}"
            f"{interval}, before the totals are met. --elasticity sets this. {UNTESTED}"
        )
    if 0 < draws < run.draws:
        notes.append(f"It continues {draws:,} of the base run's {run.draws:,} draws.")
    if found.paired_draws < draws:
        notes.append(f"The table is large, so changes come from {found.paired_draws:,} draws.")
    given = run.problem.constraints
    if run.problem.known_cells.any() or given.blocks:
        notes.append("The base year's known flows inform the forecast, but do not bind it.")
    return notes
