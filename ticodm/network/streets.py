"""The streets of OpenStreetMap or of an OSMnx graph, as links between junctions.

OpenStreetMap's turn restrictions become banned turns between those links, and its streets that
are only for access are closed to through routes.
"""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely
from pyproj import CRS
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ticodm.files.columns import Choice
from ticodm.files.provenance import Omission, Provenance, omission, reading_note
from ticodm.geography.network import Streets, WayLabel
from ticodm.geography.osm.parsers import Restriction
from ticodm.geography.osm.road_tags import turn_rule
from ticodm.network.links import LinkNetwork, Reach, TravelMode, Uses, reach
from ticodm.network.loading import is_for_long_journeys
from ticodm.network.reading import ReadNetwork
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Ints, Labels, Mask

_Turn: TypeAlias = tuple[int, int]  # from a link, into a link
# The restrictions that are not obeyed in full, as the account lists them.
_TIMED = "turn restrictions that hold only at some times"
_UNFIT = "turn restrictions whose members do not meet on the streets"
_LONG = "turn restrictions through a way that other traffic joins and leaves"
_ENTRY_PENALTY = 10.0  # minutes: the most that a route goes round to avoid streets only for access


def street_links(streets: Streets, crs: CRS, mode: TravelMode) -> ReadNetwork:
    """The links to assign trips to: the connected streets, and the roads into, out or past them."""
    network, reachable, bans, is_local = _restricted_links(streets)
    kept = reachable.to_core | reachable.from_core
    if mode == "drive":
        kept |= is_for_long_journeys(network)
    omissions = list(bans.omissions)
    if not kept.all():
        cut_off = network.link_ids[~kept]
        omissions.append(omission("links that are cut off from the rest", cut_off, len(cut_off)))
    what = f"{kept.sum():,} directed links for the mode {mode}"
    remarks = [Remark(reading_note(streets.source, Choice("network"), what), "reading")]
    if mode == "drive":
        finding = (
            f"cars obey {bans.obeyed:,} turn restrictions"
            if bans.obeyed
            else "no turn is restricted"
        )
        remarks.append(Remark(f"{Path(streets.source).name}: {finding}."))
    usable = replace(_subset(network, kept), crs=crs.to_string(), mode=mode)
    if is_local.any():
        usable = replace(usable, penalties=_entry_penalties(usable, is_local[kept]))
        remarks.append(
            Remark(
                f"{Path(streets.source).name}: {is_local.sum():,} directed links are only for "
                "access, or lie behind such links. Cars do not pass through them, unless the way "
                f"round is over {_ENTRY_PENALTY:g} minutes longer."
            )
        )
    provenance = Provenance(streets.source, len(network), tuple(omissions), tuple(remarks))
    return ReadNetwork(provenance, usable, int(kept.sum()))


def core_links(streets: Streets) -> tuple[LinkNetwork, Mask]:
    """The links to find costs on, and which of them are closed to through routes.

    They are those that can all reach each other without a banned turn.
    """
    network, reachable, _, is_local = _restricted_links(streets)
    return _subset(network, reachable.core), is_local[reachable.core]


class _Bans(NamedTuple):
    """What became of a map's turn restrictions."""

    turns: Ints  # (turn, 2): from a link, into a link
    obeyed: int  # the number of restrictions that the turns express in full
    omissions: list[Omission]  # the others


def _restricted_links(streets: Streets) -> tuple[LinkNetwork, Reach, _Bans, Mask]:
    """All the links with their banned turns, how each stands to the core, and the bans' account.

    Last comes the mask of the core's links that are closed to through routes.
    """
    network, segments, is_access_only = _links(streets)
    way_ids = [streets.ways[way].id for way in streets.segment_ways[segments]]
    bans = _banned_turns(network, way_ids, streets.restrictions)
    network = replace(network, banned_turns=bans.turns)
    assert network.lengths is not None
    reachable = reach(network, network.lengths * streets.is_connected[segments])
    return network, reachable, bans, _local_links(network, reachable.core, is_access_only)


def _links(streets: Streets) -> tuple[LinkNetwork, Ints, Mask]:
    """The directed links, one segment of each, and which of them are only for access.

    A link runs along one way, between junctions. The two directions of a two-way stretch are
    consecutive links.
    """
    whole = streets.whole
    order = _in_travel_order(streets)
    ends = whole.ends[order]
    segment_ways = streets.segment_ways[order]
    # A stretch is a run of segments with no junction, change of way or gap.
    goes_on = (segment_ways[1:] == segment_ways[:-1]) & (ends[1:, 0] == ends[:-1, 1])
    is_junction = np.bincount(ends.ravel()) > 2
    is_first = np.append(True, ~goes_on | is_junction[ends[1:, 0]])
    firsts = np.flatnonzero(is_first)
    lasts = np.append(firsts[1:], len(order)) - 1
    segment_stretches = is_first.cumsum() - 1
    corners = np.insert(ends[:, 1], firsts, ends[firsts, 0])
    corner_stretches = np.insert(segment_stretches, firsts, segment_stretches[firsts])
    stretch_lines = shapely.linestrings(whole.positions[corners], indices=corner_stretches)

    stretches = np.repeat(np.arange(len(firsts)), 1 + whole.two_way[order[firsts]])  # by link
    is_back = np.diff(stretches, prepend=-1) == 0
    link_ends = np.column_stack([ends[firsts, 0], ends[lasts, 1]])[stretches]
    link_ends[is_back] = link_ends[is_back, ::-1]
    lines = stretch_lines[stretches]
    lines[is_back] = shapely.reverse(lines[is_back])
    lengths = shapely.length(lines)
    segments = order[firsts[stretches]]
    ways = [streets.ways[way] for way in streets.segment_ways[segments]]
    network = LinkNetwork(
        _link_ids(ways, _suffixes(segment_ways[firsts])[stretches], is_back),
        _node_ids(streets),
        link_ends,
        0.06 * lengths / whole.speeds[segments],  # metres at km/h
        "minutes",
        lengths,
        "metres",
        kinds=np.array([way.kind for way in ways]),
        names=np.array([way.name for way in ways]),
        positions=whole.positions,
        shapes=lines,
        frontage=whole.frontage[segments],
        uses=_lorry_uses(ways, is_back),
    )
    is_access_only = [
        way.is_access_only_back if back else way.is_access_only
        for way, back in zip(ways, is_back, strict=True)
    ]
    return network, segments, np.array(is_access_only, bool)


def _lorry_uses(ways: list[WayLabel], is_back: Mask) -> Uses | None:
    """The links that lorries may use, from the way of each, or None if they may use all."""
    by_direction = np.array([(way.bars_lorries, way.bars_lorries_back) for way in ways], bool)
    is_barred = np.where(is_back, by_direction[:, 1], by_direction[:, 0])
    return Uses(np.array(["hgv"]), ~is_barred[None]) if is_barred.any() else None


def _in_travel_order(streets: Streets) -> Ints:
    """The order of the segments, reversed within a way that is one-way against its drawing."""
    ends = streets.whole.ends
    ways = streets.segment_ways
    is_same_way = ways[1:] == ways[:-1]
    along = np.bincount(ways[1:], is_same_way & (ends[1:, 0] == ends[:-1, 1]), len(streets.ways))
    against = np.bincount(ways[1:], is_same_way & (ends[1:, 1] == ends[:-1, 0]), len(streets.ways))
    steps = np.arange(len(ways))
    return np.lexsort((np.where((against > along)[ways], -steps, steps), ways))


def _suffixes(stretch_ways: Ints) -> Labels:
    """Each stretch's suffix: "_1", "_2" and so on along a way, or blank if it is the whole way."""
    numbers = pd.Series(stretch_ways).groupby(stretch_ways).cumcount() + 1
    return np.where(np.bincount(stretch_ways)[stretch_ways] > 1, [f"_{k}" for k in numbers], "")


def _link_ids(ways: list[WayLabel], suffixes: Labels, is_back: Mask) -> Labels:
    """Each link's id: its way's, or a street graph's own for the way back, and then its suffix."""
    ids = [
        (way.reverse_id if back and way.reverse_id else way.id) + suffix
        for way, suffix, back in zip(ways, suffixes, is_back, strict=True)
    ]
    return np.array(ids)


def _node_ids(streets: Streets) -> Labels:
    """Each node's id as text. A bend in a street graph's edge has none, so it gets "bend-7"."""
    graph_ids = streets.graph_node_ids
    prefix = "bend-" if graph_ids else ""
    return np.array([graph_ids.get(node, f"{prefix}{node}") for node in streets.node_ids.tolist()])


def _subset(network: LinkNetwork, kept: Mask) -> LinkNetwork:
    """A network of streets with only the `kept` links, their nodes and the bans among them."""
    assert network.banned_turns is not None and network.positions is not None
    nodes, ends = np.unique(network.ends[kept], return_inverse=True)
    turns = network.banned_turns[kept[network.banned_turns].all(1)]
    by_link = ("link_ids", "times", "lengths", "kinds", "names", "shapes", "frontage")
    return replace(
        network,
        **{name: getattr(network, name)[kept] for name in by_link},
        node_ids=network.node_ids[nodes],
        positions=network.positions[nodes],
        ends=ends.reshape(-1, 2),
        banned_turns=(kept.cumsum() - 1)[turns] if len(turns) else None,
        uses=network.uses and network.uses.of_links(kept),
    )


# Streets that are only for access


def _local_links(network: LinkNetwork, core: Mask, is_access_only: Mask) -> Mask:
    """The `core` links that are only for access, or that traffic can reach or leave only by those.

    The rest of the core is strongly connected, so no route need pass through these.
    """
    is_public = core & ~is_access_only
    if not (is_public.any() and (core & is_access_only).any()):
        return np.zeros(len(network), bool)
    public = _subset(network, is_public)
    assert public.lengths is not None
    is_local = core.copy()
    is_local[is_public] = ~reach(public, public.lengths).core
    return is_local


def _entry_penalties(network: LinkNetwork, is_local: Mask) -> Floats | None:
    """The minutes added to each link that leads from the other streets into the local ones.

    A group of local links with one gate is no short cut, and gets none. None means that none has.
    """
    node_count = len(network.node_ids)
    local_ends = network.ends[is_local]
    graph = coo_array((np.ones(len(local_ends)), local_ends.T), shape=(node_count, node_count))
    groups = connected_components(graph, directed=False)[1]
    is_gate = np.isin(np.arange(node_count), network.ends[~is_local])
    has_way_through = np.bincount(groups, is_gate)[groups] > 1
    is_entry = is_local & (is_gate & has_way_through)[network.ends[:, 0]]
    return _ENTRY_PENALTY * is_entry if is_entry.any() else None


# Turn restrictions


def _banned_turns(
    network: LinkNetwork, way_ids: Sequence[str], restrictions: Iterable[Restriction]
) -> _Bans:
    """Express OpenStreetMap's restrictions for cars as banned turns. `way_ids` are by link."""
    junctions = _Junctions(network, way_ids)
    banned: set[_Turn] = set()
    obeyed = 0
    missed = defaultdict(list)
    distinct = {restriction.id: restriction for restriction in restrictions}
    for restriction in distinct.values():
        rule = turn_rule(restriction.tags)
        from_ways = [ref for role, _, ref in restriction.members if role == "from"]
        to_ways = [ref for role, _, ref in restriction.members if role == "to"]
        via = [(kind, ref) for role, kind, ref in restriction.members if role == "via"]
        if rule is None or not any(way in junctions.of_way for way in from_ways):
            continue
        if rule.startswith("no_") and not any(way in junctions.of_way for way in to_ways):
            continue  # no car could make that turn anyway
        traced = [junctions.manoeuvre(start, via, end) for start in from_ways for end in to_ways]
        manoeuvres = [links for links in traced if links]
        if rule == "conditional" or not manoeuvres:
            missed[_TIMED if rule == "conditional" else _UNFIT].append(restriction.id)
            continue
        bans = [junctions.bans(links, is_only=rule.startswith("only_")) for links in manoeuvres]
        banned.update(turn for turns, _ in bans for turn in turns)
        if all(is_complete for _, is_complete in bans):
            obeyed += 1
        else:
            missed[_LONG].append(restriction.id)
    turns = np.array(sorted(banned), np.int64).reshape(-1, 2)
    return _Bans(turns, obeyed, [omission(what, ids) for what, ids in missed.items()])


class _Junctions:
    """The links of each way, and those that leave and arrive at each node, by OSM's ids."""

    def __init__(self, network: LinkNetwork, way_ids: Sequence[str]) -> None:
        """`way_ids` holds the OSM way of each of the network's links."""
        self.way_ids = way_ids
        self.ends = network.node_ids[network.ends].tolist()
        self.of_way: dict[str, list[int]] = defaultdict(list)
        self.leaving: dict[str, list[int]] = defaultdict(list)
        self.arriving: dict[str, list[int]] = defaultdict(list)
        for link, (start, end) in enumerate(self.ends):
            self.of_way[way_ids[link]].append(link)
            self.leaving[start].append(link)
            self.arriving[end].append(link)

    def manoeuvre(self, from_way: str, via: list[tuple[str, str]], to_way: str) -> list[int] | None:
        """The links that a restriction speaks of, or None unless its members fit just one path.

        `via` holds ("n", id) for a node or ("w", id) for each way. The search is depth first.
        """
        via_nodes = {ref for kind, ref in via if kind == "n"}
        via_ways = {ref for kind, ref in via if kind == "w"}
        unfinished = [[link] for link in self.of_way.get(from_way, ())]
        finished = []
        while unfinished:
            path = unfinished.pop()
            node = self.ends[path[-1]][1]
            if via_nodes:
                is_through = node in via_nodes
            else:
                is_through = bool(via_ways) and via_ways == {self.way_ids[k] for k in path[1:]}
            for link in self.leaving[node]:
                if is_through and self.way_ids[link] == to_way:
                    finished.append([*path, link])
                is_new = all(self.ends[link][1] != self.ends[taken][1] for taken in path)
                if self.way_ids[link] in via_ways and is_new:
                    unfinished.append([*path, link])
        return finished[0] if len(finished) == 1 else None

    def bans(self, manoeuvre: list[int], *, is_only: bool) -> tuple[list[_Turn], bool]:
        """Bans on single turns that stop no lawful route, and whether they express the whole rule.

        The manoeuvre is forbidden or, if `is_only`, the only one allowed from its first link.
        """
        turns = list(pairwise(manoeuvre))
        joins = [k for k, turn in enumerate(turns) if self._traffic_joins(*turn)]
        forks = [k for k, turn in enumerate(turns) if self._traffic_leaves(*turn)]
        # Up to the first node where other traffic joins, all traffic has come from the first link.
        last_unmixed = min(joins, default=len(turns) - 1)
        is_complete = max(forks, default=0) <= last_unmixed
        if not is_only:
            return [turns[last_unmixed]] if is_complete else [], is_complete
        other_turns = [
            (inbound, other)
            for inbound, outbound in turns[: last_unmixed + 1]
            for other in self.leaving[self.ends[inbound][1]]
            if other != outbound
        ]
        return other_turns, is_complete

    def _traffic_joins(self, inbound: int, outbound: int) -> bool:
        """Whether a link other than `inbound` leads into `outbound`, except by a U-turn."""
        node, next_node = self.ends[outbound]
        return any(k != inbound and self.ends[k][0] != next_node for k in self.arriving[node])

    def _traffic_leaves(self, inbound: int, outbound: int) -> bool:
        """Whether `inbound` leads into a link other than `outbound`, except by a U-turn."""
        last_node, node = self.ends[inbound]
        return any(k != outbound and self.ends[k][1] != last_node for k in self.leaving[node])
