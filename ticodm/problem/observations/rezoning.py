"""Matching the zones of a base table to those of the problem, through a user's lookup."""

from collections.abc import Mapping, Sequence
from itertools import permutations
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ticodm.errors import InputError, list_some
from ticodm.files.ids import id_texts
from ticodm.inputs.labelled import Pairs
from ticodm.problem.observations.pair_counts import NOWHERE, unlisted_place, zone_places
from ticodm.support.arrays import Ints

if TYPE_CHECKING:
    from ticodm.problem.problem import Problem


def read_links(
    lookup: Any, base: Pairs, problem: "Problem", notes: list[str]
) -> dict[str, list[str]]:
    """The zones that each zone of the base became. The ids show which column is which."""
    source = str(getattr(lookup, "attrs", {}).get("source", "`base_zones`"))
    if isinstance(lookup, Mapping | pd.Series):
        lookup = pd.DataFrame(list(lookup.items()), dtype=object).explode(1)
    if not isinstance(lookup, pd.DataFrame) or lookup.shape[1] < 2:
        raise InputError(f"{source} needs two columns: a zone of the base, and a zone of today.")
    columns = [id_texts(lookup.iloc[:, k].astype(object)) for k in range(lookup.shape[1])]
    old = {*base.origins, *base.destinations}
    new = {*zone_places(problem, 0), *zone_places(problem, 1)}

    def joined(pair: tuple[int, ...]) -> int:
        return sum(a in old and b in new for a, b in zip(*(columns[k] for k in pair), strict=True))

    best = max(permutations(range(len(columns)), 2), key=joined)
    if not joined(best):
        raise InputError(
            f"No row of {source} joins a zone of the base ({list_some(sorted(old), 3)}) to one of "
            f"this table ({list_some(sorted(new), 3)}). Give a lookup between those."
        )
    notes.append(
        f"In {Path(source).name}, column {best[0] + 1} is read as the zones of the base, and "
        f"column {best[1] + 1} as those of this table."
    )
    links: dict[str, list[str]] = {}
    for before, after in zip(*(columns[k] for k in best), strict=True):
        links.setdefault(before, []).append(after)
    return links


def common_zones(
    ids: Sequence[str], links: Mapping[str, Sequence[str]], problem: "Problem", axis: int
) -> tuple[Ints, Ints]:
    """A group for each of these zones, and for each row or column. Linked zones share one."""
    places, count = zone_places(problem, axis), problem.shape[axis]
    other = unlisted_place(problem, axis)
    targets = [
        [places[each] for each in links.get(zone, [zone]) if each in places] or [other]
        for zone in ids
    ]
    joins = np.array([(own[0], each) for own in targets for each in own[1:]], int).reshape(-1, 2)
    graph = coo_array((np.ones(len(joins)), tuple(joins.T)), (count, count))
    groups = connected_components(graph, directed=False)[1].astype(np.int64)
    first = np.array([own[0] for own in targets])
    return np.where(first == NOWHERE, NOWHERE, groups[first]), groups
