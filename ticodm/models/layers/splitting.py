"""The stage that splits each table of a problem among its layers."""

from collections.abc import Callable, Iterator, Mapping
from typing import Protocol, TypeAlias

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.models.layers.layers import Layers, LogOdds
from ticodm.models.layers.segment_odds import PairIndices
from ticodm.models.layers.splitter import TOLERANCE, NoSplitError
from ticodm.models.sampler import (
    CELLS,
    EXPECTED,
    EXPECTED_PREFIX,
    LAYER_TRIPS,
    PLACES,
    SPLITS,
    TABLE,
    Arrays,
    Batch,
    Expected,
    Fit,
    Stage,
)
from ticodm.problem.problem import Problem
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Ints
from ticodm.support.clock import period_names

_MOST_ATTEMPTS = 50  # tables that are drawn in turn, to find one that can be split
_WIDEST_GAP = 0.1  # between an expected split and its totals, in Poisson standard deviations
_MOST_EXPECTED_VALUES = 50_000_000  # pairs times layers
# The inputs that only the split uses.
_INPUTS = ("segments", "destination_segments", "segment_mode", "mode_cost", "period")
_NO_SCALE = (
    "Modes depend on how long trips are, and these costs have no unit, so trips of a typical "
    "length are assumed. Give --zones or --cost-unit to do better."
)
_USUAL_DAY = (
    "No input tells the periods apart, so each has about its usual share of a weekday. Give trip "
    "ends, a base or counts by period, or --time-of-day."
)
_AXES = ("period", "segment")

_DrawnOdds: TypeAlias = tuple[LogOdds, Floats]  # with their noise, and the (effect,) values


class EffectsLaw(Protocol):
    """The law of the `LayerEffects`, given a table and any counts."""

    @property
    def likeliest(self) -> Floats:
        """(effect,): their mode, given the expected table."""

    def draw(self, rng: Generator, layered: Callable[[Floats], Floats]) -> Floats:
        """(effect,): one draw. `layered` gives the (period, segment, origin, destination) table."""


class Split(Stage):
    """The stage that splits each table among the layers.

    A table that cannot be split is no table of this problem, so another is drawn in its place.
    """

    def __init__(self, layers: Layers, law: EffectsLaw | None = None) -> None:
        """With no `law`, any effects follow their prior.

        A fully known table is split once as a trial, so that an impossible one is refused at once.
        """
        self.layers = layers
        self._law = law
        self._problem = problem = layers.problem
        labels = {"period": period_names(problem.space.periods)}
        labels["segment"] = list(problem.space.segments) if problem.segments else []
        self.coordinates = {axis: names for axis, names in labels.items() if names}
        self.dimensions = {
            name: (*axes, *CELLS) for name, axes in SPLITS.items() if {*axes} <= {*self.coordinates}
        }
        self.settings = {"mode_prior": layers.prior.digest}
        remarks = [Remark(_USUAL_DAY)] if _has_untold_periods(problem) and not law else []
        if layers.segment_odds and problem.segments and problem.segments.are_modes:
            self.uses = PLACES  # since modes depend on how long trips are
            if not layers.segment_odds.setting.has_scale:
                remarks.append(Remark(_NO_SCALE))
        self.remarks = remarks
        self._known_log_odds: LogOdds | None = None  # if every draw has the same table
        if problem.is_known:
            table = problem.constraints.fixed
            pairs = PairIndices(*np.nonzero(table))
            self._known_log_odds = layers.log_odds(pairs, table[pairs])
            trial = Batch({TABLE: table[None]}, count=1, first=None, redraw=lambda _: None)
            self.apply(np.random.default_rng(0), trial)

    def apply(self, rng: Generator, batch: Batch) -> None:
        """Add the split of the batch's tables, for their occupied cells, draw after draw."""
        parts = np.concatenate(list(self._splits(rng, batch)))
        batch.arrays[LAYER_TRIPS] = parts
        space = self._problem.space
        if space.has_external_zones:
            parts = parts[space.reports(*np.nonzero(batch.arrays[TABLE])[1:])]
        for name in self.dimensions:
            batch.arrays[name] = parts.sum(_summed_axes(name, first=1))

    def expect(self, expected: Expected) -> None:
        """Add the split of the expected table, or else say why the layers were not used."""
        table = expected.arrays[EXPECTED]
        if table.size * np.prod(self._problem.space.layer_shape) > _MOST_EXPECTED_VALUES:
            why = "with --draws 0 every pair has trips, which are too many to split; ask for draws"
            expected.unused |= dict.fromkeys(_INPUTS, why)
            return
        effects = self._law.likeliest if self._law else None
        layered = table * self.layers.table_shares(table, effects)
        pairs = PairIndices(*np.nonzero(table))
        parts = np.moveaxis(layered[:, :, *pairs], -1, 0)
        if not self.layers.widest_gap(pairs, parts) < _WIDEST_GAP:
            why = "no split of the expected table was found that meets the totals; ask for draws"
            expected.unused |= dict.fromkeys(_INPUTS, why)
            return
        expected.layers = layered
        for name in self.dimensions:
            expected.arrays[EXPECTED_PREFIX + name] = layered.sum(_summed_axes(name, first=0))

    def _splits(self, rng: Generator, batch: Batch) -> Iterator[Ints]:
        """(pair, period, segment): the split of each of the batch's tables in turn.

        A known table's periods are drawn in antithetic pairs: the second has the opposite noise in
        its log odds. Each draw has the right law, and their mean has far less Monte Carlo error.
        """
        expected = self._known_log_odds
        opposite = None
        for draw in range(batch.count):
            parts, (log_odds, effects) = self._split(rng, batch, draw, opposite)
            yield parts
            if opposite:
                opposite = None
            elif expected and self._problem.space.periods and not self._law:
                logs = (2 * mean - drawn for mean, drawn in zip(expected, log_odds, strict=True))
                opposite = LogOdds(*logs), -effects

    def _split(
        self, rng: Generator, batch: Batch, draw: int, odds: _DrawnOdds | None
    ) -> tuple[Ints, _DrawnOdds]:
        """A (pair, period, segment) split of one draw's occupied pairs, and the odds that it had.

        It is drawn by rejection. The first attempt uses any `odds` that are given.
        """
        is_known = self._known_log_odds is not None
        for _ in range(_MOST_ATTEMPTS):
            table = batch.arrays[TABLE][draw]
            pairs = PairIndices(*np.divmod(np.flatnonzero(table), table.shape[1]))
            trips = table[pairs].astype(np.int64)
            if odds is None:
                expected = self._known_log_odds or self.layers.log_odds(pairs, trips)
                log_odds = self.layers.with_noise(rng, pairs, trips, expected)
                odds = log_odds, self._draw_effects(rng, pairs, trips, log_odds)
            try:
                return self.layers.drawn_split(rng, pairs, trips, *odds), odds
            except NoSplitError as error:
                fault = error
            odds = None
            if fault.is_certain and is_known and 1 in self._problem.space.layer_shape:
                break
            batch.redraw(draw)
        what = "the table" if is_known else f"any of {_MOST_ATTEMPTS} drawn tables"
        raise InputError(
            f"No way was found to split {what} so that it meets {fault}. Too few trips join the "
            "zones that have those totals. Correct them, merge that segment or period with "
            "another, or give totals at one end only."
        )

    def _draw_effects(
        self, rng: Generator, pairs: PairIndices, trips: Ints, log_odds: LogOdds
    ) -> Floats:
        """(effect,): one draw, given the occupied pairs of a table and their drawn log odds."""
        if self._law is None:
            return rng.standard_normal(len(self.layers.effects or ()))

        def layered(effects: Floats) -> Floats:
            parts = self.layers.expected_split(pairs, trips, log_odds, effects, TOLERANCE)
            return on_all_pairs(parts, pairs, self._problem.shape)

        return self._law.draw(rng, layered)


class KnownTable(Fit):
    """The model of a table whose every trip is known, and which is only to be split."""

    is_markov_chain = False
    has_expected_table = True
    dimensions: Mapping[str, tuple[str, ...]] = {TABLE: CELLS}

    def __init__(self, problem: Problem) -> None:
        self._table = problem.constraints.fixed.astype(np.int32)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return {TABLE: np.tile(self._table, (draws, 1, 1))}

    def expected_table(self) -> Floats:
        return self._table.astype(float)


def on_all_pairs(parts: Floats | Ints, pairs: PairIndices, shape: tuple[int, int]) -> Floats:
    """(period, segment, origin, destination), from the (pair, period, segment) of some pairs."""
    layered = np.zeros((*parts.shape[1:], *shape))
    layered[:, :, *pairs] = np.moveaxis(parts, 0, -1)
    return layered


def _summed_axes(name: str, first: int) -> tuple[int, ...]:
    """The axes that one of the `SPLITS` lacks, in an array whose periods are on axis `first`."""
    return tuple(first + k for k, axis in enumerate(_AXES) if axis not in SPLITS[name])


def _has_untold_periods(problem: Problem) -> bool:
    """Whether there are several periods, and nothing but counts could say how they differ."""
    return len(problem.space.periods) > 1 and not any(vars(problem.layering).values())
