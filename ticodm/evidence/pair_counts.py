"""Putting a user's counts of trips, such as a base table or a survey, on a problem's zones."""

import re
from collections.abc import Iterable
from itertools import pairwise

import numpy as np
import pandas as pd
from scipy.sparse import coo_array, csr_array

from ticodm.errors import InputError, list_some
from ticodm.files.omissions import omission
from ticodm.files.values import Pairs
from ticodm.inputs.account import AccountBook
from ticodm.problem.problem import Comparison, Problem
from ticodm.problem.space import OUTSIDE
from ticodm.support.arrays import Floats, Ints, Mask

NOWHERE = -1
OTHER_ZONES = "zones that are not in the run"
BOTH_EXTERNAL = "trips with both ends outside the area"
NO_INTRAZONAL = (
    "If no trip stays in its zone, as in most road and rail matrices, give --no-intrazonal."
)
_MOST_FORMS = 3  # of ids that are codes and not names


def places_of(ids: Iterable[str], problem: Problem, axis: int) -> Ints:
    """In an open table, the last row or column is that of every zone that is not listed."""
    places = problem.space.sides[axis].places
    other = problem.shape[axis] - 1 if problem.space.has_outside else NOWHERE
    return np.array([places.get(zone, other) for zone in ids], np.int64)


def shares_of(places: Ints, count: int) -> csr_array:
    """The matrix that puts each zone wholly in its place, if it has one."""
    zones = np.flatnonzero(places != NOWHERE)
    return csr_array((np.ones(len(zones)), (zones, places[zones])), (len(places), count))


def pooled(
    name: str,
    pairs: Pairs,
    shares: tuple[csr_array, csr_array],
    problem: Problem,
    book: AccountBook,
    *,
    if_mismatched: str | None = None,
) -> Floats:
    """The trips in each cell, given the share of each origin and destination in each place.

    Trips between two places that are not listed are left out. `if_mismatched` is the advice for
    when zones are lost on both sides, which suggests that the ids differ.
    """
    shape = len(pairs.origins), len(pairs.destinations)
    trips = coo_array((pairs.values, (pairs.rows, pairs.columns)), shape).tocsr()
    table: Floats = (shares[0].T @ trips @ shares[1]).toarray()
    listed = [each[:, : each.shape[1] - problem.space.has_outside] for each in shares]
    unlisted = [each.sum(axis=1) == 0 for each in listed]
    is_empty = any((each.sum(axis=0) == 0).any() for each in listed)
    advice = if_mismatched if is_empty else None
    lost = pairs.values.sum() - table.sum()
    if problem.space.has_outside:
        book.leave_out(name, omission(BOTH_EXTERNAL, (), table[-1, -1]))
        table[-1, -1] = 0
        _report_outside(name, pairs, unlisted, problem, book)
    if lost > 1e-9 * table.sum():
        ends = [pairs.trip_ends(axis)[unlisted[axis]] for axis in (0, 1)]
        strangers = [] if problem.space.has_outside else _largest_first(pd.concat(ends))
        what = OTHER_ZONES if strangers else "the parts of zones that lie in no zone of the run"
        book.leave_out(name, omission(what, strangers, lost, option=advice))
    return table


def _report_outside(
    name: str, pairs: Pairs, unlisted: list[Mask], problem: Problem, book: AccountBook
) -> None:
    """An id that is not even written as the zones' codes are may be no place at all."""
    starts, ends = unlisted[0][pairs.rows], unlisted[1][pairs.columns]
    crosses = (starts != ends) & (pairs.values > 0)
    others = np.where(starts, pairs.origins[pairs.rows], pairs.destinations[pairs.columns])[crosses]
    forms = {_form(zone) for axis in (0, 1) for zone in problem.space.sides[axis].places}
    are_codes = len(forms) <= _MOST_FORMS and all("9" in form for form in forms)
    odd = {zone for zone in set(others) if are_codes and _form(zone) not in forms} - {OUTSIDE}
    is_odd = np.fromiter((zone in odd for zone in others), bool, len(others))
    advice = f"If they are places, call them `{OUTSIDE}`, and if not, delete their trips"
    for what, own, option in (
        ("zones that are not listed", ~is_odd, None),
        ("ids that are unlike those of the zones", is_odd, advice),
    ):
        trips, place = pd.Series(pairs.values[crosses][own], others[own]), f"the zone `{OUTSIDE}`"
        names = _largest_first(trips)
        book.leave_out(name, omission(what, names, trips.sum(), option=option, moved_to=place))


def _largest_first(trips: pd.Series) -> list[str]:
    """Only a few ids are shown, and a code for "unknown" is seldom among the small ones."""
    return list(trips.groupby(level=0).sum().sort_values(ascending=False, kind="stable").index)


def _form(zone: str) -> str:
    return re.sub(r"[^\W\d]+", "a", re.sub(r"\d+", "9", zone))


def without_banned(name: str, table: Floats, is_allowed: Mask, book: AccountBook) -> float:
    """How many of the trips are between pairs that can have any."""
    book.leave_out(name, omission("pairs that can have no trips", (), table[~is_allowed].sum()))
    return float(table[is_allowed].sum())


def require_trips(table: Floats, pairs: Pairs, problem: Problem, way_out: str = "") -> None:
    """Refuse counts of which none lies in the area."""
    if not table[problem.space.inside].any():
        end = "destinations" if pairs.origins.isin(problem.origins).any() else "origins"
        its, own = (list_some(getattr(each, end), 3) for each in (pairs, problem))
        raise InputError(
            f"{pairs.source} has no trips between the zones of this table. Its {end} are {its}, "
            f"and the table's are {own}. Use the same ids{way_out}."
        )


def compare_by_cost(problem: Problem, counts: Floats, table: Floats, covered: Mask) -> Comparison:
    """The shares of trips in fifths of the table by cost, and of those that cross the boundary."""
    rows, columns = problem.space.inside
    cost, weights = problem.cost[rows, columns], (table * covered)[rows, columns] + 1e-12
    cuts = np.quantile(cost, [0.2, 0.4, 0.6, 0.8, 1], weights=weights, method="inverted_cdf")
    cuts = np.unique(np.append(cuts[:-1], cost.max()))
    labels = [f"Cost up to {cuts[0]:,.5g}"]
    labels += [f"Cost over {low:,.5g}, up to {high:,.5g}" for low, high in pairwise(cuts)]
    labels += ["Out of the area", "Into the area"]
    classes = np.full(problem.shape, len(labels))
    classes[rows], classes[:, columns] = len(cuts), len(cuts) + 1
    classes[rows, columns] = np.searchsorted(cuts, cost)
    observed, fitted = (
        np.bincount(classes[covered], each[covered], len(labels) + 1)[:-1]
        for each in (counts, table)
    )
    used = np.flatnonzero(observed + fitted)
    shares = (each[used] / max(each.sum(), 1e-12) for each in (observed, fitted))
    return Comparison([labels[k] for k in used], next(shares), next(shares))
