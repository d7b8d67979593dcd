"""The streets of OpenStreetMap or of an OSMnx graph, as links between junctions."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ticodm.files.columns import Choice
from ticodm.files.omissions import Omission, omission
from ticodm.files.provenance import Provenance
from ticodm.files.tabular.sheet import reading_note
from ticodm.geography.network import Streets
from ticodm.geography.osm.parsers import Restriction, Way
from ticodm.geography.osm.road_tags import turn_rule
from ticodm.network.links import LinkNetwork, TravelMode, reach
from ticodm.network.reading import ReadNetwork
from ticodm.remarks import Remark
from ticodm.support.arrays import Ints, Labels, Mask

# OpenStreetMap's turn restrictions, as banned turns between links.

Turn = tuple[int, int]
_TIMED = "turn restrictions that hold only at some times"
_UNFIT = "turn restrictions whose members do not meet on the streets"
_LONG = "turn restrictions through a way that other traffic joins and leaves"


def banned_turns(
    network: LinkNetwork, ways: Sequence[str], restrictions: Iterable[Restriction]
) -> tuple[Ints, int, list[Omission]]:
    """The turns, how many restrictions gave them, and those not obeyed. `ways` are by link."""
    banned: set[Turn] = set()
    junctions, obeyed, missed = _Junctions(network, ways), 0, defaultdict(list)
    for each in {each.id: each for each in restrictions}.values():
        rule = turn_rule(each.tags)
        starts, ends = ([ref for role, _, ref in each.members if role == r] for r in ("from", "to"))
        if rule is None or not any(way in junctions.of_way for way in starts):
            continue
        if rule.startswith("no_") and not any(way in junctions.of_way for way in ends):
            continue  # no car could make that turn anyway
        via = [(kind, ref) for role, kind, ref in each.members if role == "via"]
        paths = [path for a in starts for b in ends if (path := junctions.path(a, via, b))]
        found = [junctions.bans(path, is_only=rule.startswith("only_")) for path in paths]
        if rule == "conditional" or not paths:
            missed[_TIMED if rule == "conditional" else _UNFIT].append(each.id)
            continue
        banned.update(turn for turns, _ in found for turn in turns)
        if all(is_whole for _, is_whole in found):
            obeyed += 1
        else:
            missed[_LONG].append(each.id)
    turns = np.array(sorted(banned), np.int64).reshape(-1, 2)
    return turns, obeyed, [omission(what, ids) for what, ids in missed.items()]


class _Junctions:
    def __init__(self, network: LinkNetwork, ways: Sequence[str]) -> None:
        self.ways, self.ends = ways, network.node_ids[network.ends].tolist()
        self.of_way, self.leaving, self.arriving = (
            defaultdict[str, list[int]](list) for _ in "123"
        )
        for link, (start, end) in enumerate(self.ends):
            self.of_way[ways[link]].append(link)
            self.leaving[start].append(link)
            self.arriving[end].append(link)

    def path(self, start: str, via: list[tuple[str, str]], end: str) -> list[int] | None:
        """The links of a manoeuvre, if its members allow exactly one."""
        nodes, ways = ({ref for kind, ref in via if kind == wanted} for wanted in "nw")
        paths, found = [[link] for link in self.of_way.get(start, ())], []
        while paths:
            path = paths.pop()
            node = self.ends[path[-1]][1]
            is_through = (
                node in nodes if nodes else ways and ways == {self.ways[k] for k in path[1:]}
            )
            for link in self.leaving[node]:
                if is_through and self.ways[link] == end:
                    found.append([*path, link])
                is_new = all(self.ends[link][1] != self.ends[each][1] for each in path)
                if self.ways[link] in ways and is_new:
                    paths.append([*path, link])
        return found[0] if len(found) == 1 else None

    def bans(self, path: list[int], *, is_only: bool) -> tuple[list[Turn], bool]:
        """Bans on single turns that stop no lawful route, and whether they say all that it does."""
        steps = list(pairwise(path))
        joined = [k for k, (a, b) in enumerate(steps) if self._others(self.arriving, a, b)]
        left = [k for k, (a, b) in enumerate(steps) if self._others(self.leaving, b, a)]
        # Up to the first node where other traffic joins, all traffic has come from the first link.
        sure = min(joined, default=len(steps) - 1)
        if is_only:
            turns = [
                (a, other)
                for a, b in steps[: sure + 1]
                for other in self.leaving[self.ends[a][1]]
                if other != b
            ]
            return turns, max(left, default=0) <= sure
        is_whole = max(left, default=0) <= sure
        return [steps[sure]] * is_whole, is_whole

    def _others(self, links: dict[str, list[int]], own: int, next_to: int) -> bool:
        """Whether another link arrives or leaves beside `own`, apart from a U-turn of `next_to`."""
        node = self.ends[own][links is self.arriving]
        return any(k != own and self.ends[k] != self.ends[next_to][::-1] for k in links[node])


# The streets of OpenStreetMap or of an OSMnx graph, as links between junctions.


def street_links(streets: Streets, crs: Any, mode: TravelMode) -> ReadNetwork:
    """The connected streets, and the one-way roads that lead into them or out of them."""
    network, firsts = _links(streets, crs.to_string(), mode)
    ways = [streets.ways[k].id for k in streets.owners[firsts]]
    turns, obeyed, omissions = banned_turns(network, ways, streets.restrictions)
    network = replace(network, banned_turns=turns)
    assert network.lengths is not None
    kept = np.logical_or(*reach(network, network.lengths * streets.is_connected[firsts]))
    if not kept.all():
        cut_off = network.link_ids[~kept]
        omissions.append(omission("links that are cut off from the rest", cut_off, len(cut_off)))
    what = f"{kept.sum():,} directed links for the mode {mode}"
    remarks = [Remark(str(reading_note(streets.source, Choice("network"), what)), "reading")]
    if mode == "drive":
        found = f"cars obey {obeyed:,} turn restrictions" if obeyed else "no turn is restricted"
        remarks.append(Remark(f"{Path(streets.source).name}: {found}."))
    provenance = Provenance(streets.source, len(network), tuple(omissions), tuple(remarks))
    return ReadNetwork(provenance, _subset(network, kept), int(kept.sum()))


def _links(streets: Streets, crs: str, mode: TravelMode) -> tuple[LinkNetwork, Ints]:
    """A link runs along one way, from junction to junction. Also a segment of each link."""
    whole, order = streets.whole, _in_travel_order(streets)
    ends, owners = whole.ends[order], streets.owners[order]
    goes_on = (owners[1:] == owners[:-1]) & (ends[1:, 0] == ends[:-1, 1])
    is_first = np.append(True, ~goes_on | (np.bincount(ends.ravel())[ends[1:, 0]] > 2))
    firsts, pieces = np.flatnonzero(is_first), is_first.cumsum() - 1
    lasts = np.append(firsts[1:], len(order)) - 1
    corners = np.insert(ends[:, 1], firsts, ends[firsts, 0])
    lines = shapely.linestrings(
        whole.positions[corners], indices=np.insert(pieces, firsts, pieces[firsts])
    )
    rows = np.repeat(np.arange(len(firsts)), 1 + whole.two_way[order[firsts]])
    is_back = np.diff(rows, prepend=-1) == 0
    pairs = np.column_stack([ends[firsts, 0], ends[lasts, 1]])[rows]
    pairs[is_back], lines = pairs[is_back, ::-1], lines[rows]
    lines[is_back] = shapely.reverse(lines[is_back])
    lengths, segments = shapely.length(lines), order[firsts[rows]]
    ways = [streets.ways[k] for k in owners[firsts[rows]]]
    network = LinkNetwork(
        _link_ids(ways, _suffixes(owners[firsts])[rows], is_back),
        _node_ids(streets),
        pairs,
        0.06 * lengths / whole.speeds[segments],
        "minutes",
        lengths,
        "metres",
        kinds=np.array([way.tags.get("highway", "ferry") for way in ways]),
        names=np.array([_name(way) for way in ways]),
        positions=whole.positions,
        shapes=lines,
        crs=crs,
        mode=mode,
        frontage=whole.frontage[segments],
    )
    return network, segments


def _in_travel_order(streets: Streets) -> Ints:
    """The segments, with those of a way that is one-way against its drawing turned round."""
    ends, owners, count = streets.whole.ends, streets.owners, len(streets.ways)
    is_same = owners[1:] == owners[:-1]
    along, against = (
        np.bincount(owners[1:], is_same & (ends[1:, k] == ends[:-1, 1 - k]), count) for k in (0, 1)
    )
    steps = np.arange(len(owners))
    return np.lexsort((np.where((against > along)[owners], -steps, steps), owners))


def _suffixes(owners: Ints) -> Labels:
    """The pieces of a way that has several are numbered from 1."""
    numbers = pd.Series(owners).groupby(owners).cumcount() + 1
    return np.where(np.bincount(owners)[owners] > 1, [f"_{k}" for k in numbers], "")


def _link_ids(ways: list[Way], suffixes: Labels, is_back: Mask) -> Labels:
    rows = zip(ways, suffixes, is_back, strict=True)
    return np.array([((back and way.reverse_id) or way.id) + suffix for way, suffix, back in rows])


def _node_ids(streets: Streets) -> Labels:
    """A graph's edge may be cut at a bend, which has no id in the graph."""
    own = {
        node: name
        for way in streets.ways
        if way.end_ids
        for node, name in zip((way.nodes[0], way.nodes[-1]), way.end_ids, strict=True)
    }
    plain = "bend-{}" if own else "{}"
    return np.array([own.get(node, plain.format(node)) for node in streets.node_ids.tolist()])


def _name(way: Way) -> str:
    return " ".join(filter(None, map(way.tags.get, ("ref", "name"))))


def _subset(network: LinkNetwork, kept: Mask) -> LinkNetwork:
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
    )
