"""From a stored run and a scenario to the sampler of a forecast.

`prepare_forecast` joins the parts. `patch` makes the scenario's problem, `base_run` reads the run,
`pivot` carries each draw into the future, and `comparison` sets that against doing nothing.
"""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial, reduce
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from ticodm.errors import InputError, require_whole
from ticodm.forecast.base_run import BaseRun, check_base
from ticodm.forecast.comparison import compare
from ticodm.forecast.layers import with_learned_layers
from ticodm.forecast.links import ForecastLinks
from ticodm.forecast.patch import apply_scenario
from ticodm.forecast.pivot import Pivot
from ticodm.inputs.declaration import Scenario
from ticodm.models.layers.layers import Layers
from ticodm.models.layers.splitting import Split
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.models.sampler import FIRST_DRAW, INTENSITY, Arrays, Fit, Sampler
from ticodm.models.traffic.loading import Demand
from ticodm.models.whole_numbers import WholeNumbers
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.vehicles import stored_vehicles
from ticodm.problem.findings import UNTESTED, Findings, Forecast
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.support.code_digest import source_digest
from ticodm.support.cores import require_memory
from ticodm.tables.mixing import TableCheck

_MANY_CELLS = 50_000  # a larger table continues only half of the draws, unless asked
_BYTES_PER_CELL = 400  # the memory that a forecast needs
_BYTES_PER_PERIOD = 60  # of each segment in each cell, besides
_DRAWS_FOR_DEMAND = 20  # whose mean gives the vehicles that congest a changed network


def prepare_forecast(
    run: StoredRun, scenario: Scenario, *, draws: int, prior: str | Path | None = None
) -> Sampler:
    """The sampler of a scenario, whose findings hold its changes in the first `draws` draws.

    `prior` names the run's prior, if that is not one that ticodm ships.
    """
    check_base(run)
    cells = run.problem.cost.size
    require_memory(
        (_BYTES_PER_CELL + _BYTES_PER_PERIOD * len(run.periods) * max(len(run.segments), 1))
        * cells,
        f"A forecast models all {cells:,} cells one by one, and they",
        "Use larger zones, or reconstruct part of the map with --area.",
    )
    # One thread, as in the chains: sums then round alike whatever the number of cores.
    with threadpool_limits(1):
        base = with_learned_layers(run)
        future = apply_scenario(base, scenario, partial(_vehicles, run))
        pivot = Pivot(BaseRun(run, prior), future, scenario)
        problem = future.problem
        fit = _PivotedFit(pivot, scenario, run.summary["settings"])
        layers = Layers(problem) if problem.is_layered else None
        links = None
        if problem.traffic and problem.traffic.is_assigned:
            links = ForecastLinks(pivot, base, layers)
        forecast = compare(pivot, links, draws)
        notes = (*_demo_label(run), *_notes(forecast, run, draws), *problem.notes)
        stages = [stage for stage in (Split(layers) if layers else None, links) if stage]
        findings = Findings(links.findings if links else None, forecast)
        return Sampler(DEFAULT_MODEL, replace(problem, notes=notes), fit, stages, findings)


def check_apart(run: StoredRun, out: str | Path) -> None:
    """Refuse to write a forecast into the folder of its base run."""
    if os.path.realpath(out) == os.path.realpath(run.folder):
        raise InputError(f"{out} holds the base run. Give the forecast a folder of its own.")


def forecast_draws(run: StoredRun, draws: int | None) -> int:
    """How many of the base run's draws to continue: those asked for, or by default all of them.

    A draw costs more than the base run's did, so by default a large table continues half.
    """
    if draws is None:
        return -(-run.draws // 2) if run.shape[0] * run.shape[1] > _MANY_CELLS else run.draws
    draws = require_whole(draws, "draws", least=0)
    if draws > run.draws:
        raise InputError(
            f"Each draw of a forecast continues one of the base run, which has {run.draws:,}. Ask "
            "for no more than that, or reconstruct it again with more."
        )
    return draws


class _PivotedFit(Fit):
    """A scenario's fit. Its draw k is the intensity that pivots from draw k of the base run."""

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
        """(draw, origin, destination): the scenario's intensities in some draws, unbalanced."""
        intensities = enumerate(self._pivot.intensities(first, first + count), first)
        return np.array([self._pivot.seed(draw, intensity) for draw, intensity in intensities])


def _vehicles(run: StoredRun) -> Floats:
    """(origin, destination): the mean road space of a run's table, in its first few draws.

    With periods it is that of an hour, as a mean over them that is weighted by their traffic.
    """
    assert run.findings.traffic
    count = min(run.stored, _DRAWS_FOR_DEMAND)
    summed = reduce(np.add, (vehicles for vehicles, _ in stored_vehicles(run, count)))
    demand = Demand.of_run(run.problem, run.findings.traffic)
    vehicles = summed[..., : run.shape[0], : run.shape[1]] / count
    shares = vehicles.sum((1, 2, 3)) / max(vehicles.sum(), 1e-300)
    return np.tensordot(np.outer(shares / demand.fleet.hours, demand.fleet.pcu), vehicles)


def _demo_label(run: StoredRun) -> list[str]:
    """The note that a run's data are the demo's, if it has one, which its forecast inherits."""
    from ticodm.demo.names import LABEL

    return [note for note in run.problem.notes if note == f"{LABEL}."]


def _notes(forecast: Forecast, run: StoredRun, draws: int) -> list[str]:
    """What a reader must know of a forecast that continues so many of this run's draws."""
    notes = [
        "This is a forecast. A change is the scenario's expected trips less those of doing "
        "nothing, in the same draw."
    ]
    if draws and forecast.drift:
        notes.append(
            f"The pattern of trips drifts by {forecast.drift:g}, where 1 is the change in "
            "commuting from 2011 to 2021, and by the same in every scenario. --drift sets this."
        )
    if forecast.changes_costs:
        mean, *bounds = forecast.elasticity
        interval = f" ({bounds[0]:.2f} to {bounds[1]:.2f})" if bounds else ""
        notes.append(
            f"A typical pair's trips answer its own cost with an elasticity of {mean:.2f}"
            f"{interval}, before the totals are met. --elasticity sets this. {UNTESTED}"
        )
    if 0 < draws < run.draws:
        notes.append(f"It continues {draws:,} of the base run's {run.draws:,} draws.")
    if forecast.paired_draws < draws:
        notes.append(f"The table is large, so changes come from {forecast.paired_draws:,} draws.")
    if run.problem.known_cells.any() or run.problem.constraints.blocks:
        notes.append("The base year's known flows inform the forecast, but do not bind it.")
    return notes
