"""The sampler of a scenario's problem. Its draw k pivots from draw k of the base run."""

import hashlib
from collections.abc import Mapping, Sequence
from threading import Lock
from typing import Any

import numpy as np
from numpy.random import Generator

from ticodm.forecast.pivot import Pivot
from ticodm.inputs.scenario import Scenario
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.sampler import FIRST_DRAW, Arrays
from ticodm.support.arrays import Floats
from ticodm.support.code_digest import source_digest
from ticodm.tables.conditional import ConditionalTables, compact
from ticodm.tables.mixing import TableCheck

_CELLS_PER_BATCH = 2**16


class ForecastSampler:
    is_markov_chain = draws_are_independent = follows_draws = True
    dimensions: Mapping[str, tuple[str, ...]] = Overdispersed.dimensions
    coordinates: Mapping[str, Sequence[str]] = Overdispersed.coordinates

    def __init__(self, pivot: Pivot, scenario: Scenario, base_settings: Mapping[str, Any]) -> None:
        self.pivot, future = pivot, pivot.future
        changes = np.concatenate([future.ratios.ravel(), *future.growth])
        own = {
            "base": pivot.base.digest,
            "changes": hashlib.sha256(changes.data).hexdigest()[:16],
            "code": source_digest(__name__),
            "drift": pivot.drift,
            "elasticity": scenario.elasticity,
            "elasticity_error": scenario.elasticity_error,
        }
        inherited = {key: value for key, value in base_settings.items() if "prior" in key}
        self.settings: Mapping[str, Any] = inherited | {"forecast": own}
        self.notes: list[str] = []
        self.unused: dict[str, str] = {}
        self._lock = Lock()
        self._tables: ConditionalTables | None = None

    def expected_table(self) -> Floats:
        return self.pivot.with_scenario(None, self.pivot.mean)

    def start(self, rng: Generator) -> Arrays:
        self._prepared()
        return {}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        first, pivot = int(state[FIRST_DRAW]), self.pivot
        source, intensities = self._prepared(), pivot.intensities(first, first + draws)
        size = max(_CELLS_PER_BATCH // intensities[0].size, 1)
        tables = [
            compact(source.draw_each(rng, self._seeds(first + done, intensities[done:][:size])))
            for done in range(0, draws, size)
        ]
        parameters = map(pivot.base.parameters, range(first, first + draws))
        coefficients, scales = map(np.array, zip(*parameters, strict=True))
        return {"table": np.concatenate(tables), "coefficient": coefficients, "scale": scales}

    def check_tables(self, rng: Generator, draws: int, _: object) -> TableCheck | None:
        def some(count: int) -> Floats:
            first = int(rng.integers(max(draws - count, 0) + 1))
            seeds = self._seeds(first, self.pivot.intensities(first, first + min(count, draws)))
            return seeds[np.arange(count) % len(seeds)]

        return self._prepared().check(rng, some, draws)

    def _seeds(self, first: int, intensities: list[Floats]) -> Floats:
        return np.array([self.pivot.seed(k, each) for k, each in enumerate(intensities, first)])

    def _prepared(self) -> ConditionalTables:
        with self._lock:
            if self._tables is None:
                typical = self._seeds(0, self.pivot.intensities(0, 1))[0]
                self._tables = ConditionalTables(self.pivot.future.problem.constraints, typical)
            return self._tables
