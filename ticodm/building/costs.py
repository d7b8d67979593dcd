"""A user's costs as routers write them, and which pairs have a route at all."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some
from ticodm.files.values import Pairs, positions
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Mask

OWN_COSTS = "own costs"  # the topic of the remark that costs within zones were filled in


class Skim(NamedTuple):
    """A complete table of costs, and remarks on how it was completed."""

    values: Floats  # (origin, destination), and infinite where there is no route
    remarks: tuple[Remark, ...] = ()

    @property
    def notes(self) -> tuple[str, ...]:
        return tuple(remark.text for remark in self.remarks)

    @property
    def support(self) -> Mask | None:
        """(origin, destination): the pairs that have a route, or None if all have."""
        routed = np.isfinite(self.values)
        return None if routed.all() else routed

    @property
    def finite(self) -> Floats:
        """The costs with the largest real one where there is no route, which keeps their range."""
        routed = self.support
        if routed is None:
            return self.values
        return np.where(routed, self.values, self.values[routed].max())


def cost_matrix(
    costs: Pairs,
    rows: Side,
    columns: Side,
    totals: tuple[ArrayLike | None, ArrayLike | None] = (None, None),
    *,
    absent: str | None = None,
    is_open: bool = False,
) -> Skim:
    """A user's costs on these zones, with markers of no route read and intrazonal blanks filled.

    `totals` are the margins, if any: a zone whose total is zero needs no costs. `absent` is the
    choice of --absent-costs. In a closed area, a zone with trips must have some route.
    """
    sends, receives = (
        np.ones(len(side.ids), bool) if margin is None else np.asarray(margin) > 0
        for side, margin in zip((rows, columns), totals, strict=True)
    )
    skim = _Completion(costs, rows, columns, np.outer(sends, receives), absent)
    skim.mark_sentinels()
    skim.refuse_absent()
    skim.fill_intrazonal()
    skim.report_routes()
    for axis, margin in enumerate(totals):
        if margin is not None and not is_open:
            skim.check_routes(axis)
    return Skim(np.where(np.isnan(skim.values), np.inf, skim.values), tuple(skim.remarks))


class _Completion:
    """A user's costs on the way to a skim: NaN is blank or absent, and infinity is no route."""

    def __init__(
        self, costs: Pairs, rows: Side, columns: Side, needed: Mask, absent: str | None
    ) -> None:
        """Lay the costs out as `values` (origin, destination), on the zones `rows` and `columns`.

        `needed` is the mask of the pairs that must have a cost, since both their ends have trips.
        `absent` is the choice of --absent-costs for a pair with no cost: "no-route" allows it no
        trips, "reverse" gives it the cost of the opposite direction, and None leaves
        `refuse_absent` to judge it.
        """
        if absent == "reverse":
            costs = costs.both_ways()
        _check_zones(costs, rows, columns, needed)
        self.costs = costs
        self.ids = rows.ids, columns.ids
        self.needed = needed  # (origin, destination): both ends have trips
        self.absent = absent
        self.values = costs.on(rows.ids, columns.ids, np.nan)
        self.mirror = pd.Index(columns.ids).get_indexer(rows.ids)  # each origin as a destination
        self.intrazonal = np.equal.outer(self.mirror, np.arange(len(columns.ids)))
        self.remarks: list[Remark] = []
        if absent == "reverse":
            self.remark("A pair with no cost takes that of the opposite direction.")

    def name_pairs(self, pairs: Mask) -> str:
        """A phrase that counts these (origin, destination) pairs and names the first three."""
        count = int(pairs.sum())
        ends = (divmod(int(k), pairs.shape[1]) for k in np.flatnonzero(pairs)[:3])
        text = ", ".join(f"{self.ids[0][i]} to {self.ids[1][j]}" for i, j in ends)
        return f"{count:,} of the pairs: {text}{' and others' if count > 3 else ''}"

    def mark_sentinels(self) -> None:
        """Turn a router's markers of no route into infinity, and refuse other negative costs."""
        marked = sentinels(self.values, self.intrazonal)
        negative = (self.values < 0) & ~marked & self.needed
        if negative.any():
            raise InputError(
                f"{self.costs.source}: the cost is negative for {self.name_pairs(negative)}. "
                "Give costs of zero or more, and leave blank a pair with no route."
            )
        if marked.any():
            marks = list_some((f"{value:.10g}" for value in np.unique(self.values[marked])), 3)
            self.remark(f"A cost of {marks} is taken to mean that there is no route.")
        self.values[marked | (self.values < 0)] = np.inf

    def refuse_absent(self) -> None:
        """Refuse missing costs whose meaning is unclear, unless the user said what it is.

        A router leaves out what it cannot reach, but so does a table of one direction.
        """
        missing = np.isnan(self.values) & self.needed & ~self.intrazonal
        if self.absent is not None or not missing.any():
            return
        unlisted = missing & ~self.costs.listed(*self.ids)
        if unlisted.any() or self._is_triangle():
            raise InputError(
                f"{self.costs.source}: the cost is missing for "
                f"{self.name_pairs(unlisted if unlisted.any() else missing)}. Add them, or say "
                "what they mean: --absent-costs no-route allows them no trips, and --absent-costs "
                "reverse gives them the cost of the opposite direction."
            )

    def _is_triangle(self) -> bool:
        """Whether some pairs of different zones have a cost, but none in both directions."""
        shared = np.flatnonzero(self.mirror >= 0)
        has_cost = ~np.isnan(self.values[np.ix_(shared, self.mirror[shared])])
        np.fill_diagonal(has_cost, False)
        return len(shared) > 2 and has_cost.any() and not (has_cost & has_cost.T).any()

    def remark(self, text: str, topic: str | None = None) -> None:
        self.remarks.append(Remark(text, topic=topic))

    def fill_intrazonal(self) -> None:
        """Fill each blank intrazonal cost with half that to the nearest other zone.

        This is the nearest-neighbour rule. A zone with no route to another takes the median.
        """
        i, j = np.nonzero(self.intrazonal & np.isnan(self.values))
        if not len(i):
            return
        others = np.where(self.intrazonal | ~(self.values > 0), np.inf, self.values)
        nearest = np.minimum(others.min(1)[i], others.min(0)[j])
        is_linked = np.isfinite(nearest)
        usual = np.median(nearest[is_linked]) if is_linked.any() else 2.0
        self.values[i, j] = np.where(is_linked, nearest, usual) / 2
        self.remark(
            f"The cost within a zone is missing for {len(i):,} of the zones, and is taken as half "
            "the cost to the nearest other zone. --no-intrazonal forbids trips within zones.",
            topic=OWN_COSTS,
        )

    def report_routes(self) -> None:
        """Remark on the pairs with no route or a cost of zero, and refuse costs with no route."""
        closed = ~np.isfinite(self.values)
        if not (self.needed & ~closed).any() and (self.needed.any() or closed.all()):
            raise InputError(f"{self.costs.source} gives no pair a route. Check its costs.")
        if (closed & self.needed).any():
            self.remark(
                f"There is no route, and so no trip, for {self.name_pairs(closed & self.needed)}."
            )
        if (closed & ~self.needed).any():
            self.remark("Some zones with no trips have no costs, and need none.")
        free = (self.values == 0) & ~self.intrazonal & self.needed
        if self.intrazonal.any() and free.any():
            self.remark(
                f"The cost between different zones is zero for {self.name_pairs(free)}. That makes "
                "them very near. If zero means no route, leave those costs blank."
            )

    def check_routes(self, axis: int) -> None:
        """Refuse an origin (axis 0) or a destination that has trips but no route for them."""
        routed = np.isfinite(self.values) & self.needed
        stranded = np.flatnonzero(self.needed.any(1 - axis) & ~routed.any(1 - axis))
        if len(stranded):
            raise InputError(
                f"{self.costs.source}: zone {list_some(self.ids[axis][k] for k in stranded)} has "
                f"trips, but no route {('to', 'from')[axis]} any zone with trips. Give it a cost."
            )


def _check_zones(costs: Pairs, rows: Side, columns: Side, needed: Mask) -> None:
    """Refuse costs that lack a zone of the `needed` pairs, or that seem to be transposed."""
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


def sentinels(values: Floats, intrazonal: Mask) -> Mask:
    """(origin, destination): the costs that mark no route, such as -1, 99999 and 1e20.

    A large one is told by its form, or by its gap from the real costs between different zones.
    """
    marked = np.zeros(values.shape, bool)
    for value in np.unique(values[values < 0])[:4]:
        if value == -1 or value <= -1e9 or re.fullmatch(r"-9+(\.9+)?", f"{value:.10g}"):
            marked |= values == value
    real = np.isfinite(values) & (values > 0)
    if not real.any():
        return marked
    least = values.min(where=real & ~intrazonal, initial=np.inf)
    real &= ((values < 1e12) | (values / 1e6 < least)) & (values < 1e30)
    for _ in range(3):  # a file may use more than one
        largest = values.max(where=real, initial=0)
        is_top = real & (values >= 0.99 * largest)
        below = values.max(where=real & ~is_top & ~intrazonal, initial=0)
        least_top = values.min(where=is_top, initial=largest)
        if _is_marker(largest, values.max(where=real & (values < largest), initial=0)):
            real &= values < largest
        elif below and least_top >= max(1e4, 1000 * below):  # a marker with terminal times added
            real &= ~is_top
        else:
            break
    return marked | (np.isfinite(values) & (values > 0) & ~real)


def _is_marker(largest: float, below: float) -> bool:
    """Whether the largest cost is all nines or a power of 10 or 2, and far above the next."""
    if not below or largest < 999:
        return False
    nines = re.fullmatch(r"(9+)(\.9+\d*)?", f"{largest:.10g}")
    if nines:  # the fewer they are, the wider the gap must be
        return largest > below * {3: 3, 4: 1.5}.get(len(nines[1]), 1)
    powers = np.array([np.log10(largest), np.log2(largest), np.log2(largest + 1)])
    is_power = bool((np.abs(powers - powers.round()) < 1e-12).any())
    return largest >= max(1e4, 20 * below) and is_power
