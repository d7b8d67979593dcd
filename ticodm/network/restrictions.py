"""OpenStreetMap's turn restrictions, as banned turns between links."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from itertools import pairwise

import numpy as np

from ticodm.files.omissions import Omission, omission
from ticodm.geography.osm.elements import Restriction
from ticodm.geography.osm.road_tags import turn_rule
from ticodm.network.links import LinkNetwork
from ticodm.support.arrays import Ints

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
