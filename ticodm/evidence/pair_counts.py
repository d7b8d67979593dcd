"""Putting a user's counts of trips, such as a base table or a survey, on a problem's zones."""

import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import omission
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.problem.problem import Comparison, Problem
from ticodm.problem.space import OUTSIDE
from ticodm.support.arrays import Floats, Ints, Mask

NOWHERE = -1  # the row or column of a zone that the table does not have
# Two kinds of omission, for the account of the inputs.
OTHER_ZONES = "zones that are not in the run"
BOTH_EXTERNAL = "trips with both ends outside the area"
NO_INTRAZONAL = (
    "If no trip stays in its zone, as in most road and rail matrices, give --no-intrazonal."
)
_MOST_PATTERNS = 3  # that a table's ids may follow, to be codes and not names


def places_of(ids: Iterable[str], problem: Problem, axis: int) -> Ints:
    """The row (axis 0) or column of each id. An unlisted one has that of `outside`, or NOWHERE."""
    zones = problem.space.sides[axis]
    places = zones.places
    unlisted = zones.listed if problem.space.has_outside else NOWHERE
    return np.array([places.get(zone, unlisted) for zone in ids], np.int64)


def whole_shares(places: Ints, count: int) -> csr_array:
    """(zone, place): 1 at each zone's place, of `count` places. A zone that is NOWHERE has none."""
    zones = np.flatnonzero(places != NOWHERE)
    return csr_array((np.ones(len(zones)), (zones, places[zones])), (len(places), count))


def rezoned_trips(
    name: str,
    pairs: Pairs,
    shares: tuple[csr_array, csr_array],
    problem: Problem,
    book: AccountBook,
    *,
    if_mismatched: str | None = None,
) -> Floats:
    """(origin place, destination place): the trips of the input `name`, moved to other zones.

    `shares` are (zone of `pairs`, place), for the origins and for the destinations. Trips that have
    no place, or that join two unlisted places, are left out and entered in the book.
    `if_mismatched` is the advice for when some place also gets no zone, so the ids may differ.
    """
    shape = len(pairs.origins), len(pairs.destinations)
    trips = coo_array((pairs.values, (pairs.rows, pairs.columns)), shape).tocsr()
    table: Floats = (shares[0].T @ trips @ shares[1]).toarray()
    lost = pairs.values.sum() - table.sum()
    has_outside = problem.space.has_outside
    listed_shares = [side[:, :-1] for side in shares] if has_outside else shares
    is_unlisted = [side.sum(axis=1) == 0 for side in listed_shares]
    if has_outside:
        book.leave_out(name, omission(BOTH_EXTERNAL, (), table[-1, -1]))
        table[-1, -1] = 0
        _report_outside(name, pairs, is_unlisted, problem, book)
    if lost > 1e-9 * table.sum():
        ends = [pairs.trip_ends(axis)[is_unlisted[axis]] for axis in (0, 1)]
        strangers = [] if has_outside else _largest_first(pd.concat(ends))
        what = OTHER_ZONES if strangers else "the parts of zones that lie in no zone of the run"
        has_empty_place = any((side.sum(axis=0) == 0).any() for side in listed_shares)
        advice = if_mismatched if has_empty_place else None
        book.leave_out(name, omission(what, strangers, lost, option=advice))
    return table


def account_for_forbidden(name: str, table: Floats, is_allowed: Mask, book: AccountBook) -> float:
    """Enter the trips of forbidden pairs in the book as left out. Returns the sum of the rest."""
    book.leave_out(name, omission("pairs that can have no trips", (), table[~is_allowed].sum()))
    return float(table[is_allowed].sum())


def require_trips(table: Floats, pairs: Pairs, problem: Problem, way_out: str = "") -> None:
    """Refuse (origin, destination) counts of which none lies in the area.

    `pairs` is what they were made from, and `way_out` ends the message with another remedy.
    """
    if table[problem.space.inside].any():
        return
    side = "destinations" if pairs.origins.isin(problem.origins).any() else "origins"
    counted_ids = list_some(getattr(pairs, side), 3)
    table_ids = list_some(getattr(problem, side), 3)
    raise InputError(
        f"{pairs.source} has no trips between the zones of this table. Its {side} are "
        f"{counted_ids}, and the table's are {table_ids}. Use the same ids{way_out}."
    )


def compare_by_cost(problem: Problem, counts: Floats, table: Floats, covered: Mask) -> Comparison:
    """The shares of the counts and of a table in its fifths by cost, and across the boundary.

    All three arrays are (origin, destination), and only the `covered` cells are compared.
    """
    rows, columns = problem.space.inside
    cost = problem.cost[rows, columns]
    weights = (table * covered)[rows, columns] + 1e-12
    quintiles = np.quantile(cost, [0.2, 0.4, 0.6, 0.8], weights=weights, method="inverted_cdf")
    cuts = np.unique(np.append(quintiles, cost.max()))
    labels = [f"Cost up to {cuts[0]:,.5g}"]
    labels += [f"Cost over {low:,.5g}, up to {high:,.5g}" for low, high in pairwise(cuts)]
    labels += ["Out of the area", "Into the area"]
    classes = np.full(problem.shape, len(labels))  # the pairs of external zones, which are dropped
    classes[rows] = len(cuts)
    classes[:, columns] = len(cuts) + 1
    classes[rows, columns] = np.searchsorted(cuts, cost)
    observed = np.bincount(classes[covered], counts[covered], len(labels) + 1)[:-1]
    fitted = np.bincount(classes[covered], table[covered], len(labels) + 1)[:-1]
    used = np.flatnonzero(observed + fitted)
    return Comparison(
        [labels[k] for k in used],
        observed[used] / max(observed.sum(), 1e-12),
        fitted[used] / max(fitted.sum(), 1e-12),
    )


def _report_outside(
    name: str, pairs: Pairs, is_unlisted: list[Mask], problem: Problem, book: AccountBook
) -> None:
    """Enter in the book the trips with one unlisted end, which are moved to the zone `outside`.

    An id that is not even written as the zones' codes are may be no place at all, so those are
    named apart. `is_unlisted` marks the origins and the destinations of `pairs`.
    """
    starts_outside = is_unlisted[0][pairs.rows]
    ends_outside = is_unlisted[1][pairs.columns]
    crosses = (starts_outside != ends_outside) & (pairs.values > 0)
    outer_ends = np.where(
        starts_outside, pairs.origins[pairs.rows], pairs.destinations[pairs.columns]
    )[crosses]
    patterns = {_id_pattern(zone) for side in problem.space.sides for zone in side.places}
    are_codes = len(patterns) <= _MOST_PATTERNS and all("9" in pattern for pattern in patterns)
    odd_ids = {zone for zone in set(outer_ends) if are_codes and _id_pattern(zone) not in patterns}
    odd_ids.discard(OUTSIDE)
    is_odd = np.fromiter((zone in odd_ids for zone in outer_ends), bool, len(outer_ends))
    advice = f"If they are places, call them `{OUTSIDE}`, and if not, delete their trips"
    place = f"the zone `{OUTSIDE}`"
    for what, chosen, option in (
        ("zones that are not listed", ~is_odd, None),
        ("ids that are unlike those of the zones", is_odd, advice),
    ):
        trips = pd.Series(pairs.values[crosses][chosen], outer_ends[chosen])
        names = _largest_first(trips)
        book.leave_out(name, omission(what, names, trips.sum(), option=option, moved_to=place))


def _largest_first(trips: pd.Series) -> list[str]:
    """The distinct ids of the index, by their trips from most to fewest.

    A message shows only a few ids, and a code for "unknown" is seldom among the small ones.
    """
    return list(trips.groupby(level=0).sum().sort_values(ascending=False, kind="stable").index)


def _id_pattern(zone: str) -> str:
    """An id with each run of letters as "a" and of digits as "9": "E02003719" gives "a9"."""
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", zone))
