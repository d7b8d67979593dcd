"""How the layers depart from their expected shares, in ways that many pairs have in common.

An *effect* adds to the log odds of a *contrast*: a segment, a period, or one period of one segment.
It applies to all pairs, to pairs by their length, to one zone's pairs, or to those of a district.
Effects are independent and normal, so traffic counts by layer can inform them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.sparse import block_diag, csr_array, diags_array, eye_array, hstack, vstack

from ticodm.models.layers.segment_odds import PairIndices
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask

# The effects of each part share a size, which counts may revise.
PARTS = (
    *("segment overall", "segment zone", "segment district"),
    *("period overall", "period zone", "period district"),
)
_PARTS_PER_AXIS = 3
TERMS = 2  # that are not of a zone: the level, and the slope on the trip's length

_MOST_DISTRICTS = 40
_NEIGHBOURS = 2  # of a district's centre, which lie within about one width of it
_FREE_LEVEL = 0.5  # set: the standard deviation of a layer's level, if no trip ends tell of it
_LEAST_END_ERROR = 0.1  # set: that of a zone's log odds, if its totals by layer are estimates
_CROSSED = 0.5  # set: the effects of one segment's period, over those of the whole period


class Axis(NamedTuple):
    """What is known of the layers along one axis: the segments, or the periods."""

    deviations: Mapping[str, Floats]  # (layer,), for each `origin`, `destination` and `curve`
    has_totals: tuple[bool, bool]  # at the origins and at the destinations
    is_bound: tuple[bool, bool]  # whether those totals are met exactly
    is_by_segment: bool = False  # whether each segment has its own totals by period


class Contrast(NamedTuple):
    """Some layers whose odds move together."""

    layers: Mask  # (period, segment)
    is_of_periods: bool  # it moves trips among a segment's periods, and not among the segments
    is_bound: tuple[bool, bool]  # whether totals undo its change in an origin, and a destination


class LayerEffects:
    """The tilts of the layers' log odds, as a linear function of the effects.

    A contrast has *coefficients*: its `TERMS`, and then one for each origin and each destination.

    Attributes:
        contrasts: Those that have effects.
        design: (contrast × coefficient, effect): the coefficients at one standard deviation.
        parts: (effect,): which of the `PARTS` each is in, in rising order.
        lengths: (origin, destination): the log cost, less its mean, in standard deviations.
    """

    def __init__(
        self, problem: Problem, segments: Axis | None, periods: Axis | None, end_error: float
    ) -> None:
        """An axis that is None has no effects. `end_error` is that of estimated trip ends."""
        self._shape = problem.space.layer_shape
        self._zones = problem.shape
        self.lengths = _standard_lengths(problem)
        districts = block_diag([_districts(problem.cost), _districts(problem.cost.T)])
        self.contrasts: list[Contrast] = []
        blocks, parts = [], []
        for axis, contrast, layer, is_crossed in self._contrasts(segments, periods):
            overall, by_zone, by_district = self._deviations(axis, layer, end_error)
            if is_crossed:
                overall = _CROSSED * np.array(
                    [0 if any(contrast.is_bound) else _FREE_LEVEL, overall[1]]
                )
                by_zone = by_district = np.zeros(len(by_zone))
            of_zones = [diags_array(by_zone), diags_array(by_district) @ districts]
            none = [csr_array((TERMS, block.shape[1])) for block in of_zones]
            of_terms = eye_array(TERMS + len(by_zone), TERMS) @ diags_array(overall)
            columns = [of_terms, *(vstack(pair) for pair in zip(none, of_zones, strict=True))]
            sizes = [block.shape[1] for block in columns]
            first = _PARTS_PER_AXIS * contrast.is_of_periods
            parts.append(first + np.repeat(np.arange(_PARTS_PER_AXIS), sizes))
            blocks.append(hstack(columns))
            self.contrasts.append(contrast)
        design = csr_array(block_diag(blocks))
        design.eliminate_zeros()
        every_part = np.concatenate(parts)
        used = np.unique(design.indices)
        used = used[np.argsort(every_part[used], kind="stable")]
        self.design = design[:, used]
        self.parts: Ints = every_part[used]

    def __len__(self) -> int:
        return len(self.parts)

    def tilts(self, effects: Floats, pairs: PairIndices) -> tuple[Floats, Floats]:
        """The additions to the log odds of the segments and of their periods, at (effect,) values.

        They are (pair, segment) and (pair, period, segment).
        """
        by_contrast = (self.design @ effects).reshape(len(self.contrasts), -1)
        terms, origins, destinations = np.split(by_contrast.T, [TERMS, TERMS + self._zones[0]])
        tilts = origins[pairs.rows] + destinations[pairs.columns]
        tilts += terms[0] + np.outer(self.lengths[pairs], terms[1])
        members = np.array([contrast.layers for contrast in self.contrasts], float)
        of_periods = np.array([contrast.is_of_periods for contrast in self.contrasts])
        return (
            tilts @ (members[:, 0] * ~of_periods[:, None]),
            np.tensordot(tilts, members * of_periods[:, None, None], 1),
        )

    def of_levels(self, logs: Floats) -> Floats:
        """(effect,): the least effects whose levels best give these (period, segment) log odds."""
        levels = self.design[:: TERMS + sum(self._zones)]  # (contrast, effect)
        members = np.array([contrast.layers.ravel() for contrast in self.contrasts], float)
        used = np.unique(levels.indices)
        slopes = members.T @ levels[:, used].toarray()
        effects = np.zeros(len(self))
        centred = slopes - slopes.mean(0)  # odds are only relative
        effects[used] = np.linalg.lstsq(centred, (logs - logs.mean()).ravel(), rcond=1e-6)[0]
        return effects

    def _contrasts(
        self, segments: Axis | None, periods: Axis | None
    ) -> list[tuple[Axis, Contrast, int, bool]]:
        """Each contrast, with its axis, its place on that, and whether it is of a single layer."""
        in_period, in_segment = np.indices(self._shape)
        listed = []
        for segment in range(self._shape[1]) if segments else ():
            assert segments
            contrast = Contrast(in_segment == segment, False, segments.is_bound)
            listed.append((segments, contrast, segment, False))
        for period in range(self._shape[0]) if periods else ():
            assert periods
            layers = in_period == period
            listed.append((periods, Contrast(layers, True, periods.is_bound), period, False))
            for segment in range(self._shape[1]) if self._shape[1] > 1 else ():
                is_bound = periods.is_bound if periods.is_by_segment else (False, False)
                contrast = Contrast(layers & (in_segment == segment), True, is_bound)
                listed.append((periods, contrast, period, True))
        return listed

    def _deviations(
        self, axis: Axis, layer: int, end_error: float
    ) -> tuple[Floats, Floats, Floats]:
        """The standard deviations of one layer's `TERMS`, and of its zones' two kinds of effect.

        The last two are (origin + destination,). A zone's own effect and its district's share the
        variance equally.
        """
        end_error = max(end_error, _LEAST_END_ERROR)
        sizes = []
        for side, name in enumerate(("origin", "destination")):
            free = end_error if axis.has_totals[side] else axis.deviations[name][layer]
            sizes.append(0.0 if axis.is_bound[side] else free / np.sqrt(2))
        level = end_error if any(axis.has_totals) else _FREE_LEVEL
        overall = np.array([0 if any(axis.is_bound) else level, axis.deviations["curve"][layer]])
        by_zone = np.repeat(sizes, self._zones)
        return overall, by_zone, by_zone


def _standard_lengths(problem: Problem) -> Floats:
    """(origin, destination): the log costs, standardised over a rough gravity model's trips."""
    cost = problem.cost
    shortest = np.quantile(cost[cost > 0], 0.01) if cost.any() else 1.0
    logs = np.log(np.maximum(cost, shortest), dtype=np.float32)
    weights = np.exp(-logs)
    mean = np.average(logs, weights=weights)
    spread = np.sqrt(np.average((logs - mean) ** 2, weights=weights))
    return np.asarray(np.clip((logs - mean) / (spread + 1e-3), -3, 3))


def _districts(cost: Floats) -> csr_array:
    """(row, district): smooth weights whose squares sum to one, around some of the columns.

    The centres are chosen by farthest-point sampling, so they spread over the whole area.
    """
    centres = [int(cost.mean(0).argmin())]
    least = cost.min(1)
    for _ in range(min(_MOST_DISTRICTS, cost.shape[1]) - 1):
        farthest = (cost[:, centres].min(1) - least).argmax()
        centres.append(int(cost[farthest].argmin()))
    apart = cost[:, np.unique(centres)]
    apart = apart - apart.min(1, keepdims=True)
    width = np.median(np.sort(apart, axis=1)[:, : _NEIGHBOURS + 1].max(1)) or 1.0
    weights = np.exp(-((apart / width) ** 2))
    weights[weights < 0.01] = 0
    return csr_array(weights / np.linalg.norm(weights, axis=1, keepdims=True))
