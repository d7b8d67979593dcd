"""From a row of a file of counts to the turns of a network that it counts."""

from collections import defaultdict
from typing import Any

import numpy as np
import pandas as pd

from ticodm.network.links import LinkNetwork
from ticodm.network.matching import LinkMatch


def is_turn(rows: pd.DataFrame) -> pd.Series:
    """Whether each row of counts is of a turn: it has a via node beside its nodes, or two links."""
    has_nodes = (rows["from_node"] != "") | (rows["to_node"] != "")
    return (has_nodes & (rows["via_node"] != "")) | (rows["from_link"] + rows["to_link"] != "")


class TurnIndex:
    """A network's turns, each as its number among the movements: the links, and then the turns."""

    def __init__(self, network: LinkNetwork) -> None:
        self._network = network
        self._ends: list[list[str]] = network.node_ids[network.ends].tolist()
        self._by_id: dict[str, list[int]] = defaultdict(list)
        self._by_ends: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for link, name in enumerate(network.link_ids.tolist()):
            self._by_id[name].append(link)
            self._by_ends[tuple(self._ends[link])].append(link)
        banned = network.banned_turns
        self._banned = set() if banned is None else set(map(tuple, banned.tolist()))

    def match(self, row: Any) -> LinkMatch:
        """The allowed turns between a count's two links or its three nodes, or why there is none.

        Parallel links give several.
        """
        if row.from_link or row.to_link:
            before, after = self._by_id.get(row.from_link), self._by_id.get(row.to_link)
        else:
            before = self._by_ends.get((row.from_node, row.via_node))
            after = self._by_ends.get((row.via_node, row.to_node))
        if not (before and after):
            return "turns from or into a link that the network lacks"
        turns = [
            (first, second)
            for first in before
            for second in after
            if self._ends[first][1] == self._ends[second][0]
            and row.via_node in ("", self._ends[first][1])
        ]
        if not turns:
            return "turns between links that do not meet there"
        if len({self._ends[first][1] for first, _ in turns}) > 1:
            return "turns that could be at either end of a road, and have no via_node"
        network = self._network
        is_closed = network.terminal is not None and network.terminal[network.ends[turns[0][0], 1]]
        allowed = [turn for turn in turns if not (is_closed or turn in self._banned)]
        if not allowed:
            return "turns that the network bans"
        return tuple((len(network) + network.turns.number(*np.transpose(allowed))).tolist())
