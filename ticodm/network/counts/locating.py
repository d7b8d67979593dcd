"""Which links or turns each row of counts is on.

A row's `links` are numbers of movements: a link's position, or a turn's after those of all links.
"""

import re
from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ticodm.network.counts.directions import plain_directions
from ticodm.network.counts.findings import Findings, some_of
from ticodm.network.counts.overlaps import group_numbers
from ticodm.network.links import LinkNetwork
from ticodm.network.matching import (
    BACKWARD,
    BOTH,
    LinkMatch,
    Roads,
    compass_bearing,
    in_plane,
    sense,
)
from ticodm.network.turning import TurnIndex, is_turn

IDS = ["link_id", "from_node", "to_node", "via_node", "from_link", "to_link"]
PLACE = [*IDS, "x", "y", "road", "direction"]

NO_PLACE = "counts with no link, nodes or position"
_AGAINST = "counts that run against a one-way link"
_UNCLEAR = "directions that do not tell which way along the link"
# The faults that lose counts of the network's own links, with what would mend each.
ADVICE = {
    _AGAINST: "Check their directions, and the network's",
    _UNCLEAR: "Give each direction its own link or nodes, or write forward and backward",
}


def has_place(rows: pd.DataFrame) -> pd.Series:
    """Whether each row of counts has a link, a node or a position."""
    return (rows[IDS] != "").any(axis=1) | rows["x"].notna()


def locate(
    rows: pd.DataFrame, crs: tuple[str | None, ...], network: LinkNetwork, findings: Findings
) -> pd.DataFrame:
    """The rows with their tuples of `links`, and a `fault` that is blank unless they have none.

    `x` and `y` move to the network's plane, and are NaN unless they place the row. `spot` is a
    number for the link, nodes or point that a row names. `crs` lists the points' possible systems.
    """
    numbers = group_numbers(rows, PLACE)
    places = rows[PLACE].iloc[np.unique(numbers, return_index=True)[1]].reset_index(drop=True)
    names = rows["name"].to_numpy()[np.unique(numbers, return_index=True)[1]]
    is_needed = places["x"].notna().any() or (places["direction"] != "").any()
    roads = Roads(network) if is_needed and network.positions is not None else None
    index = _LinkIndex(network, roads)
    _clear_foreign_ids(places, network, index, findings)
    if roads and places["x"].notna().any():
        places[["x", "y"]], finding = in_plane(places[["x", "y"]].to_numpy(), crs, roads)
        if finding:
            findings.note(finding)
    places["is_turn"] = is_turn(places)
    places.loc[places["is_turn"], ["link_id", "direction"]] = ""
    is_named = (places["link_id"] != "") | (places["from_node"] != "") | places["is_turn"]
    places.loc[is_named, ["x", "y"]] = np.nan
    places["spot"] = group_numbers(places, [*IDS, "x", "y"])
    places["direction"] = plain_directions(places["direction"], places["spot"], findings)
    turns = TurnIndex(network) if places["is_turn"].any() else None

    def find(row: Any) -> LinkMatch:
        """One count's turns, or its links by its id, its nodes or its point, or why it has none."""
        if turns and row.is_turn:
            return turns.match(row)
        if row.link_id:
            return index.named(row)
        if row.from_node or row.to_node:
            return index.between(row)
        if np.isnan(row.x):
            return NO_PLACE
        if roads is None:
            return "points, as the network has no positions"
        return roads.match((row.x, row.y), row.direction, row.road)

    matches = [find(row) for row in places.itertuples()]
    places["fault"] = [match if isinstance(match, str) else "" for match in matches]
    places["links"] = [
        () if isinstance(match, str) else tuple(sorted(set(match))) for match in matches
    ]
    _check_directions(places.assign(name=names), index, findings)
    is_unclear = _is_unclear(places, index)
    places["fault"] = places["fault"].mask(is_unclear, _UNCLEAR)
    places["links"] = [() if fault else links for links, fault in places[["links", "fault"]].values]
    located = places[["links", "fault", "spot", "x", "y"]].iloc[numbers].set_axis(rows.index)
    return rows.drop(columns=[*IDS, "x", "y", "direction"]).join(located)


class _LinkIndex:
    """A network's links by their ids and by their nodes."""

    def __init__(self, network: LinkNetwork, roads: Roads | None) -> None:
        """`roads` is the network's spatial index, or None if it has no positions."""
        self.roads = roads
        self.turned: set[int] = set()  # the rows whose compass direction is against their link
        self.ends = [tuple(pair) for pair in np.asarray(network.node_ids)[network.ends].tolist()]
        self.by_id: dict[str, list[int]] = defaultdict(list)
        self.by_ends: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for link, (name, ends) in enumerate(zip(network.link_ids, self.ends, strict=True)):
            self.by_id[str(name)].append(link)
            if all(ends):
                self.by_ends[ends].append(link)

    def between(self, row: Any) -> LinkMatch:
        """The links between a count's from_node and to_node in its direction, or why none is."""
        ends = row.from_node, row.to_node
        ahead, behind = self.by_ends.get(ends, []), self.by_ends.get(ends[::-1], [])
        way = sense(row.direction)
        if ahead or (behind and way in (BOTH, BACKWARD)):
            return self._directed(ahead, behind, row)
        bearing = compass_bearing(row.direction)
        heading = self.roads.heading(behind, bearing) if self.roads and bearing is not None else ()
        return heading or "pairs of nodes that no link joins in that direction"

    def named(self, row: Any) -> LinkMatch:
        """The links with a count's link_id that fit its nodes and direction, or why none does."""
        links = self.by_id.get(row.link_id)
        if not links:
            return self._listed(row)
        if row.from_node and row.to_node and all(self.ends[links[0]]):
            ends = row.from_node, row.to_node
            ahead = [link for link in links if self.ends[link] == ends]
            behind = [link for link in links if self.ends[link] == ends[::-1]]
            if ahead:
                return self._directed(ahead, behind or self.by_ends.get(ends[::-1], []), row)
            joining = self.between(row)
            if isinstance(joining, str) or not set(joining) & set(behind):
                return "links whose nodes are not those of the network's link"
            return joining if sense(row.direction) == BOTH else tuple(behind)
        if len(links) == 1:
            return self._directed(links, self.by_ends.get(self.ends[links[0]][::-1], []), row)
        way = sense(row.direction)
        if way == BOTH or not row.direction:
            return tuple(links)
        if way and len(links) == 2:
            return (links[way == BACKWARD],)
        bearing = compass_bearing(row.direction)
        heading = self.roads.heading(links, bearing) if self.roads and bearing is not None else ()
        return heading or _UNCLEAR

    def is_along(self, links: tuple[int, ...], direction: str) -> bool:
        """Whether a direction is known to fit some links, and so is more than a label."""
        bearing = compass_bearing(direction)
        if bearing is None or self.roads is None:
            return not direction or bool(sense(direction))
        return bool(self.roads.heading(links, bearing))

    def _listed(self, row: Any) -> LinkMatch:
        """The links of a cell that lists several ids, such as `12;15`, or why it has none."""
        ids = re.split(r"\s*[;|+,]\s*|\s+", row.link_id)
        if not all(link_id in self.by_id for link_id in ids):
            return "link ids that are not in the network"
        matches = [self.named(row._replace(link_id=link_id, from_node="")) for link_id in ids]
        faults = (match for match in matches if isinstance(match, str))
        return next(faults, None) or tuple(int(link) for match in matches for link in match)

    def _directed(self, ahead: list[int], behind: list[int], row: Any) -> LinkMatch:
        """The links that a row names, or their reverses, or both, as its direction says."""
        way = sense(row.direction)
        bearing = compass_bearing(row.direction)
        if way == BOTH:
            return (*ahead, *behind)
        if self.roads and bearing is not None and self.roads.heading(ahead, bearing + 180):
            self.turned.add(row.Index)
            way = BACKWARD
        return (tuple(behind) or _AGAINST) if way == BACKWARD else tuple(ahead)


def _clear_foreign_ids(
    places: pd.DataFrame, network: LinkNetwork, index: _LinkIndex, findings: Findings
) -> None:
    """Blank the ids that are those of some other system, if there is another way to place them."""
    has_points = places["x"].notna().any()
    has_nodes = places["from_node"].isin(network.node_ids).any()
    ids = places["link_id"][places["link_id"] != ""]
    has_ids = any(link_id in index.by_id for cell in ids for link_id in (cell, *cell.split(";")))
    roads = {frozenset(ends) for ends in places.loc[ids.index, ["from_node", "to_node"]].values}
    is_filler = has_nodes and ids.nunique() == 1 and len(roads - {frozenset([""])}) > 1
    has_turns = places[["from_link", "to_link"]].isin(set(network.link_ids)).any(axis=None)
    with_via = places[places["via_node"] != ""]
    has_junctions = with_via["via_node"].isin(network.node_ids).any()
    are_links = _are_of_links(with_via, index)
    if is_filler:
        places["link_id"] = ""
        findings.note("all its rows have the same link id, so they are placed by their nodes")
    for columns, what, is_foreign in (
        (["link_id"], "link ids", not has_ids and (has_nodes or has_points)),
        (["from_node", "to_node"], "nodes", not has_nodes and has_points and with_via.empty),
        (["from_link", "to_link"], "turns' links", not has_turns and has_nodes and has_junctions),
        (["via_node"], "junctions", are_links or (has_turns and not has_junctions)),
    ):
        if is_foreign and (places[columns[0]] != "").any():
            places[columns] = ""
            findings.note(f"none of its {what} is the network's, so they are not used")


def _are_of_links(rows: pd.DataFrame, index: _LinkIndex) -> bool:
    """Whether rows that have a via node are of links after all, so that it is only a label.

    They are if none is a turn, and most join their other two nodes by a link.
    """
    links = index.by_ends
    nodes = rows[["from_node", "via_node", "to_node"]].to_numpy().tolist()
    if any((start, via) in links and (via, end) in links for start, via, end in nodes):
        return False
    return 2 * sum((start, end) in links for start, _, end in nodes) > len(nodes)


def _check_directions(places: pd.DataFrame, index: _LinkIndex, findings: Findings) -> None:
    """Say which counts are of both ways, and which were moved to the reverse of their link.

    That is usual if a road is listed once for each direction. If not, the direction may be wrong.
    """
    is_two_way = [len(index.by_id.get(link_id, ())) > 1 for link_id in places["link_id"]]
    is_shared = np.array(is_two_way) & (places["links"].map(len) > 1) & (places["direction"] == "")
    if is_shared.any():
        findings.note(
            f"a count on a two-way link is of both directions together ({is_shared.sum():,})"
        )
    is_turned = places.index.isin(index.turned) & (places["fault"] == "")
    if is_turned.any():
        is_paired = places["spot"][is_turned].isin(places["spot"][~is_turned]).all()
        (findings.note if is_paired else findings.warn)(
            f"the direction of {some_of(places['name'][is_turned])} is against the link, so the "
            "count is put on the link that runs the other way"
        )


def _is_unclear(places: pd.DataFrame, index: _LinkIndex) -> pd.Series:
    """Whether each place's direction is a mere label, beside another on the same links."""
    named = places[(places["fault"] == "") & (places["direction"] != "") & places["x"].isna()]
    kinds = named.groupby(["spot", "links"], sort=False)["direction"].transform("nunique")
    rivals = named[kinds > 1]
    is_label = [not index.is_along(*place) for place in rivals[["links", "direction"]].values]
    return pd.Series(is_label, rivals.index, bool).reindex(places.index, fill_value=False)
