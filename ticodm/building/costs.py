"""A user's costs as routers write them, and which pairs have a route at all."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some
from ticodm.files.values import Pairs, positions
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Mask

OWN_COSTS = "own costs"  # the topic of the remark that costs within zones were filled in


class Skim(NamedTuple):
    """Costs that are infinite where there is no route, and notes on how they were completed."""

    values: Floats
    remarks: tuple[Remark, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(remark.text for remark in self.remarks)

    @property
    def support(self) -> Mask | None:
        routed = np.isfinite(self.values)
        return None if routed.all() else routed

    @property
    def finite(self) -> Floats:
        """With the largest real cost where there is no route, which leaves their range as it is."""
        routed = self.support
        if routed is None:
            return self.values
        return np.where(routed, self.values, self.values[routed].max())


def cost_matrix(
    costs: Pairs,
    rows: Side,
    columns: Side,
    totals: tuple[Any, Any] = (None, None),
    *,
    absent: str | None = None,
    is_open: bool = False,
) -> Skim:
    """A user's costs, completed. A zone whose total is zero needs none."""
    sends, receives = (
        np.ones(len(side.ids), bool) if margin is None else np.asarray(margin) > 0
        for side, margin in zip((rows, columns), totals, strict=True)
    )
    skim = _Completion(costs, rows, columns, np.outer(sends, receives), absent)
    skim.mark_sentinels()
    skim.settle_absent()
    skim.fill_own()
    skim.describe()
    for axis, margin in enumerate(totals):
        if margin is not None and not is_open:
            skim.check_routes(axis)
    return Skim(np.where(np.isnan(skim.values), np.inf, skim.values), tuple(skim.remarks))


class _Completion:
    """A user's costs on the way to a skim: NaN is blank or absent, and infinity is no route."""

    def __init__(
        self, costs: Pairs, rows: Side, columns: Side, needed: Mask, absent: str | None
    ) -> None:
        if absent == "reverse":
            costs = costs.both_ways()
        _check_zones(costs, rows, columns, needed)
        self.costs, self.ids = costs, (rows.ids, columns.ids)
        self.needed, self.absent = needed, absent
        self.values = costs.on(rows.ids, columns.ids, np.nan)
        self.mirror = pd.Index(columns.ids).get_indexer(rows.ids)  # each origin as a destination
        self.own = np.equal.outer(self.mirror, np.arange(len(columns.ids)))
        self.remarks: list[Remark] = []
        if absent == "reverse":
            self.remark("A pair with no cost takes that of the opposite direction.")

    def named(self, pairs: Mask) -> str:
        found, count = np.flatnonzero(pairs)[:3], int(pairs.sum())
        ends = (divmod(int(k), pairs.shape[1]) for k in found)
        text = ", ".join(f"{self.ids[0][i]} to {self.ids[1][j]}" for i, j in ends)
        return f"{count:,} of the pairs: {text}{' and others' if count > 3 else ''}"

    def mark_sentinels(self) -> None:
        marked = sentinels(self.values, self.own)
        if (negative := (self.values < 0) & ~marked & self.needed).any():
            raise InputError(
                f"{self.costs.source}: the cost is negative for {self.named(negative)}. "
                "Give costs of zero or more, and leave blank a pair with no route."
            )
        if marked.any():
            marks = list_some((f"{value:.10g}" for value in np.unique(self.values[marked])), 3)
            self.remark(f"A cost of {marks} is taken to mean that there is no route.")
        self.values[marked | (self.values < 0)] = np.inf

    def settle_absent(self) -> None:
        """A router leaves out what it cannot reach, but so does a table of one direction."""
        missing = np.isnan(self.values) & self.needed & ~self.own
        if self.absent is not None or not missing.any():
            return
        unlisted = missing & ~self.costs.listed(*self.ids)
        if unlisted.any() or self._is_triangle():
            raise InputError(
                f"{self.costs.source}: the cost is missing for "
                f"{self.named(unlisted if unlisted.any() else missing)}. Add them, or say what "
                "they mean: --absent-costs no-route allows them no trips, and --absent-costs "
                "reverse gives them the cost of the opposite direction."
            )

    def _is_triangle(self) -> bool:
        shared = np.flatnonzero(self.mirror >= 0)
        given = ~np.isnan(self.values[np.ix_(shared, self.mirror[shared])])
        np.fill_diagonal(given, False)
        return len(shared) > 2 and given.any() and not (given & given.T).any()

    def remark(self, text: str, topic: str | None = None) -> None:
        self.remarks.append(Remark(text, topic=topic))

    def fill_own(self) -> None:
        """Half the cost to the nearest other zone, as for zones that are given as points."""
        i, j = np.nonzero(self.own & np.isnan(self.values))
        if not len(i):
            return
        others = np.where(self.own | ~(self.values > 0), np.inf, self.values)
        nearest = np.minimum(others.min(1)[i], others.min(0)[j])
        is_linked = np.isfinite(nearest)
        usual = np.median(nearest[is_linked]) if is_linked.any() else 2.0
        self.values[i, j] = np.where(is_linked, nearest, usual) / 2
        self.remark(
            f"The cost within a zone is missing for {len(i):,} of the zones, and is taken as half "
            "the cost to the nearest other zone. --no-intrazonal forbids trips within zones.",
            topic=OWN_COSTS,
        )

    def describe(self) -> None:
        closed = ~np.isfinite(self.values)
        if not (self.needed & ~closed).any() and (self.needed.any() or closed.all()):
            raise InputError(f"{self.costs.source} gives no pair a route. Check its costs.")
        if (closed & self.needed).any():
            self.remark(
                f"There is no route, and so no trip, for {self.named(closed & self.needed)}."
            )
        if (closed & ~self.needed).any():
            self.remark("Some zones with no trips have no costs, and need none.")
        if self.own.any() and (free := (self.values == 0) & ~self.own & self.needed).any():
            self.remark(
                f"The cost between different zones is zero for {self.named(free)}. That makes "
                "them very near. If zero means no route, leave those costs blank."
            )

    def check_routes(self, axis: int) -> None:
        routed = np.isfinite(self.values) & self.needed
        stranded = np.flatnonzero(self.needed.any(1 - axis) & ~routed.any(1 - axis))
        if len(stranded):
            raise InputError(
                f"{self.costs.source}: zone {list_some(self.ids[axis][k] for k in stranded)} has "
                f"trips, but no route {('to', 'from')[axis]} any zone with trips. Give it a cost."
            )


def _check_zones(costs: Pairs, rows: Side, columns: Side, needed: Mask) -> None:
    starts = [rows.ids[k] for k in np.flatnonzero(needed.any(1))]
    ends = [columns.ids[k] for k in np.flatnonzero(needed.any(0))]
    origins, destinations = set(costs.origins), set(costs.destinations)
    if set(starts) <= origins and set(ends) <= destinations:
        return
    if set(starts) <= destinations and set(ends) <= origins:
        raise InputError(f"{costs.source} has destinations where origins belong. Transpose it.")
    if set(rows.ids) & set(columns.ids) and {*starts, *ends} <= origins | destinations:
        return  # a zone at one end only has absent pairs, and no misspelt id
    positions(costs.origins, starts, f"the origins of {costs.source}", rows.source)
    positions(costs.destinations, ends, f"the destinations of {costs.source}", columns.source)


def sentinels(values: Floats, own: Mask) -> Mask:
    """The numbers that a router writes in place of a cost: -1, 99999, 1e20 and their like."""
    marked = np.zeros(values.shape, bool)
    for value in np.unique(values[values < 0])[:4]:
        if value == -1 or value <= -1e9 or re.fullmatch(r"-9+(\.9+)?", f"{value:.10g}"):
            marked |= values == value
    real = np.isfinite(values) & (values > 0)
    if not real.any():
        return marked
    least = values.min(where=real & ~own, initial=np.inf)
    real &= ((values < 1e12) | (values / 1e6 < least)) & (values < 1e30)
    for _ in range(3):  # a file may use more than one
        top = values.max(where=real, initial=0)
        is_top = real & (values >= 0.99 * top)
        below = values.max(where=real & ~is_top & ~own, initial=0)
        bottom = values.min(where=is_top, initial=top)
        if _is_marker(top, values.max(where=real & (values < top), initial=0)):
            real &= values < top
        elif below and bottom >= max(1e4, 1000 * below):  # a marker with terminal times added
            real &= ~is_top
        else:
            break
    return marked | (np.isfinite(values) & (values > 0) & ~real)


def _is_marker(top: float, below: float) -> bool:
    """Whether the largest cost is a telling number, far enough above the next to be no chance."""
    if not below or top < 999:
        return False
    if nines := re.fullmatch(r"(9+)(\.9+\d*)?", f"{top:.10g}"):
        return top > below * {3: 3, 4: 1.5}.get(len(nines[1]), 1)
    powers = np.array([np.log10(top), np.log2(top), np.log2(top + 1)])
    return top >= max(1e4, 20 * below) and bool((np.abs(powers - powers.round()) < 1e-12).any())
