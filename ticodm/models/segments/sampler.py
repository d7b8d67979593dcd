"""Any model's sampler, with each of its tables split among the problem's segments."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.models.sampler import CELLS, SPLIT, Arrays, Sampler, at_draw
from ticodm.models.segments.odds import as_odds
from ticodm.models.segments.pair_features import Pairs
from ticodm.models.segments.prior import ModePrior, load_mode_prior
from ticodm.models.segments.splitter import NoSplitError, Splitter
from ticodm.models.unused import PLACES, unused_by
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints

_MOST_ATTEMPTS = 50
_MOST_EXPECTED_VALUES = 50_000_000  # pairs times segments
_WIDEST_GAP = 0.01  # between an expected split and its totals, in Poisson standard deviations


class KnownTable:
    """The model of a table whose every trip is known."""

    is_markov_chain = False
    dimensions: ClassVar[Mapping[str, tuple[str, ...]]] = {"table": CELLS}
    coordinates: ClassVar[Mapping[str, Sequence[str]]] = {}
    settings: ClassVar[Mapping[str, Any]] = {}

    def __init__(self, problem: Problem) -> None:
        self._table = problem.constraints.fixed.astype(np.int32)

    def start(self, rng: Generator) -> Arrays:
        return {}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return {"table": np.tile(self._table, (draws, 1, 1))}

    def expected_table(self) -> Floats:
        return self._table.astype(float)


class Segmented:
    """A table that cannot be split is no table of this problem, so another is drawn."""

    def __init__(self, sampler: Sampler, problem: Problem, prior: ModePrior | None = None) -> None:
        assert problem.segments
        prior = prior or load_mode_prior()
        self._sampler, self._splitter = sampler, Splitter(problem, prior)
        self.dimensions = {**sampler.dimensions, SPLIT: ("segment", *CELLS)}
        self.coordinates = {**sampler.coordinates, "segment": problem.segments.names}
        self.settings = {**sampler.settings, "mode_prior": prior.digest}
        self.notes = list(getattr(sampler, "notes", ()))
        self.unused = unused_by(sampler, problem)
        if problem.segments.are_modes:  # they depend on how long trips are
            self.unused = {name: why for name, why in self.unused.items() if name not in PLACES}
        if problem.segments.are_modes and not self._splitter.odds.setting.has_scale:
            self.notes.append(
                "Modes depend on how long trips are, and these costs have no unit, so trips of a "
                "typical length are assumed. Give --zones or --cost-unit to do better."
            )
        self._expected = None
        if isinstance(sampler, KnownTable):
            table = problem.constraints.fixed
            self._expected = self._splitter.odds.expected(
                Pairs(*np.nonzero(table)), table[table > 0]
            )
            self.advance(np.random.default_rng(0), {}, 1)  # to refuse it before the run starts

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        drawn = self._sampler.advance(rng, state, draws)
        parts = [self._split(rng, state, drawn, k) for k in range(draws)]
        return {**drawn, SPLIT: np.concatenate(parts)}

    def expected_split(self, table: Floats) -> Floats | str:
        """(segment, origin, destination) at the expected odds, or else why there is none."""
        count = len(self.coordinates["segment"])
        if table.size * count > _MOST_EXPECTED_VALUES:
            return "with --draws 0 every pair has trips, which are too many to split; ask for draws"
        pairs = Pairs(*np.nonzero(table))
        trips: Any = table[pairs]
        odds = as_odds(self._splitter.odds.expected(pairs, trips))
        parts = trips[:, None] * self._splitter.shares(pairs, trips, odds, _WIDEST_GAP / 1e4)
        split = np.zeros((count, *table.shape))
        split[:, pairs.rows, pairs.columns] = parts.T
        if not self._splitter.widest_gap(split) < _WIDEST_GAP:
            return "no split of the expected table was found that meets the totals; ask for draws"
        return split

    def _split(self, rng: Generator, state: Arrays, drawn: Arrays, draw: int) -> Ints:
        for _ in range(_MOST_ATTEMPTS):
            table = drawn["table"][draw]
            pairs = Pairs(*np.divmod(np.flatnonzero(table), table.shape[1]))
            trips, expected = table[pairs].astype(np.int64), self._expected
            if expected is None:
                expected = self._splitter.odds.expected(pairs, trips)
            odds = self._splitter.odds.draw(rng, pairs, trips, expected)
            try:
                return self._splitter.split(rng, pairs, trips, odds)
            except NoSplitError as error:
                fault = error
            if fault.is_certain and self._expected is not None:
                break
            for name, values in self._sampler.advance(rng, at_draw(state, draw), 1).items():
                drawn[name][draw] = values[0]
        what = f"any of {_MOST_ATTEMPTS} drawn tables" if self._expected is None else "the table"
        raise InputError(
            f"No way was found to split {what} so that it meets {fault}. Too few trips join the "
            "zones that have this segment. Correct their totals, merge it with another segment, "
            "or give totals at one end only."
        )
