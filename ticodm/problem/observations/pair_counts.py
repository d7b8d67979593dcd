"""Putting a user's counts of trips, such as a base table or a survey, on a problem's zones."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from scipy.sparse import coo_array

from ticodm.errors import InputError, list_some
from ticodm.inputs.labelled import Pairs
from ticodm.support.arrays import Floats, Ints

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem

NOWHERE = -1


def zone_places(problem: "Problem", axis: int) -> dict[str, int]:
    """The row or column of each listed zone. An external zone is that of all its members."""
    ids = (problem.origins, problem.destinations)[axis][problem.inside[axis]]
    places = {zone: k for k, zone in enumerate(ids)}
    if around := problem.surroundings:
        members = (around.origin_members, around.destination_members)[axis]
        places |= {zone: len(ids) + k for k, each in enumerate(members) for zone in each}
    return places


def unlisted_place(problem: "Problem", axis: int) -> int:
    """The row or column of every other zone."""
    return problem.shape[axis] - 1 if problem.is_open else NOWHERE


def places_of(ids: Iterable[str], problem: "Problem", axis: int) -> Ints:
    places, other = zone_places(problem, axis), unlisted_place(problem, axis)
    return np.array([places.get(zone, other) for zone in ids], np.int64)


def pooled(
    pairs: Pairs, places: tuple[Ints, Ints], shape: tuple[int, int], notes: list[str]
) -> Floats:
    """The sum of the pairs in each cell, given the places of their origins and destinations."""
    rows, columns = places[0][pairs.rows], places[1][pairs.columns]
    kept = (rows != NOWHERE) & (columns != NOWHERE)
    if lost := pairs.values[~kept].sum():
        strangers = [
            *pairs.origins[places[0] == NOWHERE],
            *pairs.destinations[places[1] == NOWHERE],
        ]
        notes.append(
            f"{lost / pairs.values.sum():.1%} of the trips in {Path(pairs.source).name} are left "
            f"out, as they start or end in other zones: {list_some(dict.fromkeys(strangers), 3)}."
        )
    return coo_array((pairs.values[kept], (rows[kept], columns[kept])), shape).toarray()


def require_trips(table: Floats, pairs: Pairs, problem: "Problem", way_out: str = "") -> None:
    """Refuse counts of which none lies in the area."""
    if not table[problem.inside].any():
        raise InputError(
            f"{pairs.source} has no trips between the zones of this table. Its origins are "
            f"{list_some(pairs.origins, 3)}, and the table's are {list_some(problem.origins, 3)}. "
            f"Use the same ids{way_out}."
        )
