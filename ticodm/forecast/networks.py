"""A scenario's network beside the base run's, as two states of one list of links.

The scenario gives either a whole new network, or a small table of links to close, change or add.
"""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import OTHER_COLUMNS, Provenance, omission
from ticodm.files.tabular.frames import as_sheet
from ticodm.files.tabular.grid import Grid, read_grid
from ticodm.files.tabular.headed import Headed, fixed_headings
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Source
from ticodm.network.gmns import ENDS
from ticodm.network.links import Congestion, LinkNetwork, if_any
from ticodm.network.matching import link_lines
from ticodm.network.reading import METRES
from ticodm.network.sources import model_format
from ticodm.support.arrays import Floats, Ints, Labels, Mask

# What a link has if its network does not say.
_BY_LINK = {"lengths": np.nan, "penalties": 0.0, "kinds": "", "names": "", "frontage": True}
_BY_LINK |= {"no_cars": False}
_UNCONGESTED = (np.inf, 0.0, 1.0)  # a capacity, growth and power that add no time
_BPR = (0.15, 4.0)  # the Bureau of Public Roads' growth and power, for a link that had no capacity
_MINUTES_PER_METRE = 0.06  # at 1 km/h

# The headings that each column of a table of changes may have.
_ACTION, _LINK, _ROAD = ("change", "action"), ("link_id", "link"), ("name", "road")
_FROM, _TO = ("from_node", ENDS[0]), ("to_node", ENDS[1])
_KMH, _MPH = ("speed", "speed_kmh", "speed_kph"), ("speed_mph",)
_TIME, _FACTOR, _CAPACITY = ("time", "minutes"), ("factor", "time_factor"), ("capacity",)
_LENGTH, _TWO_WAY = ("length",), ("two_way",)
_COLUMNS = {*_ACTION, *_LINK, *_ROAD, *_FROM, *_TO, *_KMH, *_MPH, *_TIME, *_FACTOR, *_CAPACITY}
_COLUMNS |= {*_LENGTH, *_TWO_WAY}
# The words that its cells may hold.
_ACTIONS = {"close": "close", "closed": "close", "add": "add", "new": "add"}
_ACTIONS |= {"set": "set", "change": "set", "": "set"}
_YES, _NO = ("yes", "true", "1", "1.0"), ("no", "false", "0", "0.0", "")


class Networks(NamedTuple):
    """Two states of the same links, the base run's first. A state closes those it lacks."""

    before: LinkNetwork
    after: LinkNetwork


def closed_links(network: LinkNetwork) -> Mask:
    """(link,): the links that are closed, as an array that may be written to."""
    return np.zeros(len(network), bool) if network.closed is None else network.closed.copy()


def matched_links(old: LinkNetwork, new: LinkNetwork) -> Ints:
    """For each new link, the old one between the same nodes, or -1. Files may number links anew."""

    def keys(network: LinkNetwork) -> pd.MultiIndex:
        frame = pd.DataFrame(network.node_ids[network.ends])
        return pd.MultiIndex.from_frame(frame.assign(twin=frame.groupby([0, 1]).cumcount()))

    return np.asarray(keys(old).get_indexer(keys(new)), np.int64)


def joined(old: LinkNetwork, new: LinkNetwork, matches: Ints, *, is_whole: bool) -> Networks:
    """The old network and the new on one list of links and nodes.

    `matches` is the old link that each new one replaces, or -1 if it is added. A new network that
    `is_whole` closes the old links that it lacks, and brings its own turns, uses and centroids.
    """
    is_added = matches < 0
    places = np.where(is_added, len(old) + is_added.cumsum() - 1, matches)
    node_ids = np.array([*dict.fromkeys([*old.node_ids.tolist(), *new.node_ids.tolist()])])
    nodes = pd.Index(node_ids).get_indexer(new.node_ids)

    def states(of_old: NDArray[Any], of_new: NDArray[Any]) -> tuple[NDArray[Any], NDArray[Any]]:
        """One attribute of every link, before and after."""
        before = np.concatenate([of_old, of_new[is_added]]).astype(np.result_type(of_old, of_new))
        after = before.copy()
        after[places] = of_new
        return before, after

    def by_node(name: str, network: LinkNetwork, fill: float) -> NDArray[Any] | None:
        """One attribute of every node. Where both networks have it, the old one's stands."""
        of_old, of_new = getattr(old, name), getattr(network, name)
        if of_old is None and of_new is None:
            return None
        values = np.full((len(node_ids), *(of_old if of_new is None else of_new).shape[1:]), fill)
        if of_new is not None:
            values[nodes] = of_new
        if of_old is not None:
            values[: len(of_old)] = of_old
        return values

    by_state: dict[str, tuple[Any, Any]] = {
        "link_ids": states(old.link_ids, new.link_ids),
        "times": states(old.times, new.times),
        "ends": states(old.ends, nodes[new.ends]),
    }
    for name in _BY_LINK:
        if getattr(old, name) is not None or getattr(new, name) is not None:
            by_state[name] = states(_by_link(old, name), _by_link(new, name))
    if old.congestion or new.congestion:
        laws_before, laws_after = zip(*map(states, _laws(old), _laws(new)), strict=True)
        by_state["congestion"] = Congestion(*laws_before), Congestion(*laws_after)
    was_closed = np.append(closed_links(old), np.ones(is_added.sum(), bool))
    is_closed = np.ones(len(was_closed), bool) if is_whole else was_closed.copy()
    is_closed[places] = closed_links(new)
    by_state["closed"] = if_any(was_closed), if_any(is_closed)
    old_uses = old.uses and old.uses.extended(is_added.sum())
    by_state["uses"] = old_uses, old_uses
    if is_whole:
        turns = None if new.banned_turns is None else places[new.banned_turns]
        by_state["banned_turns"] = old.banned_turns, turns
        sources = np.zeros(len(was_closed), np.int64)  # any will do for a link that is closed
        sources[places] = np.arange(len(new))
        by_state["uses"] = old_uses, new.uses and new.uses.of_links(sources)
    projected = _in_projection(new, old.crs)
    shared: dict[str, Any] = {
        "node_ids": node_ids,
        "terminal": by_node("terminal", projected, False),
        "positions": by_node("positions", projected, np.nan),
    }
    if is_whole and new.centroid_nodes is not None:
        shared["centroid_zones"] = new.centroid_zones
        shared["centroid_nodes"] = nodes[new.centroid_nodes]
    if old.shapes is not None:
        lines = link_lines(replace(projected, positions=shared["positions"][nodes]))
        lines[shapely.is_missing(lines)] = shapely.LineString()
        by_state["shapes"] = states(old.shapes, lines)
    before = replace(old, **shared, **{name: values[0] for name, values in by_state.items()})
    after = replace(old, **shared, **{name: values[1] for name, values in by_state.items()})
    return Networks(before, after)


def _by_link(network: LinkNetwork, name: str) -> NDArray[Any]:
    """(link,): the named attribute of a network's links, or its default if they lack it."""
    values = getattr(network, name)
    return np.full(len(network), _BY_LINK[name]) if values is None else values


def _laws(network: LinkNetwork) -> list[Floats]:
    """The links' capacities, growth and powers, as three arrays that may be written to."""
    law = network.congestion
    if law is None:
        return [np.full(len(network), value) for value in _UNCONGESTED]
    return [law.capacities.copy(), law.growth.copy(), law.powers.copy()]


def _congestion(laws: list[Floats]) -> Congestion | None:
    """The inverse of `_laws`: None if no link has a capacity."""
    return Congestion(*laws) if np.isfinite(laws[0]).any() else None


def _in_projection(network: LinkNetwork, crs: str | None) -> LinkNetwork:
    """The network in this coordinate system. It loses its positions if either system is unknown."""
    if network.crs == crs or network.positions is None:
        return network
    if not (crs and network.crs):
        return replace(network, positions=None, shapes=None)
    from pyproj import Transformer

    transform = Transformer.from_crs(network.crs, crs, always_xy=True).transform

    def moved(points: Floats) -> Floats:
        return np.where(np.isfinite(points), np.column_stack(transform(*points.T)), np.nan)

    shapes = None if network.shapes is None else shapely.transform(network.shapes, moved)
    return replace(network, positions=moved(network.positions), shapes=shapes, crs=crs)


# A table of changes


def change_table(source: Source) -> Headed | None:
    """A scenario's --network as a table of changes, or None if it is a whole network.

    A GMNS link file is a whole network, unless it has a column `change`.
    """
    if isinstance(source, list | tuple | dict):
        source = pd.DataFrame([source] if isinstance(source, dict) else source)
    if isinstance(source, pd.DataFrame):
        sheet = as_sheet(source, "`network`")
        cells = np.vstack([np.array(sheet.header, sheet.cells.dtype), sheet.cells])
        return fixed_headings(Grid(sheet.source, cells, np.arange(len(cells))))
    if not isinstance(source, str | PathLike) or Path(source).is_dir():
        return None
    if model_format(source) != "GMNS" or Path(source).suffix.lower() == ".zip":
        return None
    grid = read_grid(Path(source))
    # The header is the first row that names a link in any way.
    for name in (*_LINK, *_FROM, *_ROAD):
        try:
            table = fixed_headings(grid, name)
        except InputError:
            continue
        is_whole = set(ENDS) <= set(table.headings) and set(_ACTION).isdisjoint(table.headings)
        return None if is_whole else table
    return fixed_headings(grid)


def changed_links(table: Headed, network: LinkNetwork, book: AccountBook) -> Networks:
    """The network without and with a table's changes, which apply in the order of its rows."""
    actions = _actions(table)
    others = [name for name in table.headings if name and name not in _COLUMNS]
    omissions = (omission(OTHER_COLUMNS, others),) if others else ()
    book.open("network", Provenance(table.source, omissions=omissions))
    changes = _Changes(table, network)
    times = network.times.copy()
    lengths = _by_link(network, "lengths")
    closed = closed_links(network)
    laws = _laws(network)
    counts = dict.fromkeys(("close", "set"), 0)
    for row in np.flatnonzero(actions != "add").tolist():
        links = changes.links(row)
        counts[actions[row]] += len(links)
        closed[links] = actions[row] == "close"
        if actions[row] == "set":
            times[links] = changes.times(row, times[links], lengths[links])
            _set_capacity(laws, links, changes.capacities[row])
    added = _added_links(changes, np.flatnonzero(actions == "add"), network)
    extended = joined(network, added, np.full(len(added), -1), is_whole=False)
    after = replace(
        extended.after,
        times=np.append(times, added.times),
        closed=if_any(np.append(closed, np.zeros(len(added), bool))),
        congestion=_congestion(list(map(np.append, laws, _laws(added)))),
    )
    unit = " Its speeds are read as km/h." if table.has_values("speed") else ""
    book.notes.append(
        f"Of the directed links, {Path(table.source).name} closes {counts['close']:,}, changes "
        f"{counts['set']:,} and adds {len(added):,}.{unit}"
    )
    return Networks(extended.before, after)


def _actions(table: Headed) -> Labels:
    """(row,): "close", "add" or "set". A table that names no link is refused."""
    if not (len(table) and any(table.has_values(*names) for names in (_LINK, _FROM, _ROAD))):
        raise InputError(
            f"{table.source} names no link. A table of changes needs link_id, from_node and "
            "to_node, or name; and `change` (close or add), speed, time, factor or capacity."
        )
    words = table.words(*_ACTION)
    table.refuse_row(~np.isin(words, list(_ACTIONS)), "the change must be close, add or set")
    return np.array([_ACTIONS[word] for word in words])


class _Changes:
    """The checked columns of a table of changes, each (row,). A blank number is NaN."""

    def __init__(self, table: Headed, network: LinkNetwork) -> None:
        two_way = table.words(*_TWO_WAY)
        table.refuse_row(~np.isin(two_way, (*_YES, *_NO)), "two_way must be yes or no")
        self.table = table
        self._network = network
        self.ids = table.ids(*_LINK)
        self.from_nodes = table.ids(*_FROM)
        self.to_nodes = table.ids(*_TO)
        self.roads = table.cells(*_ROAD)
        self.is_two_way = np.isin(two_way, _YES)
        self.capacities = table.non_negative(*_CAPACITY)
        self.lengths = table.non_negative(*_LENGTH)
        self._times = table.non_negative(*_TIME)
        self._factors = table.non_negative(*_FACTOR)
        kmh = table.non_negative(*_KMH)
        from_mph = table.non_negative(*_MPH) * METRES["miles"] / METRES["km"]
        self._speeds = np.where(np.isnan(kmh), from_mph, kmh)
        timings = np.isfinite([self._times, self._factors, kmh, from_mph]).sum(0)
        self._has_timing = timings > 0
        table.refuse_row(timings > 1, "give only one of a speed, a time and a factor")
        has_one_node = (self.from_nodes == "") != (self.to_nodes == "")
        table.refuse_row(has_one_node, "a link needs both of its nodes")
        for values in (self._speeds, self._factors, self.capacities):
            table.refuse_row(values == 0, "a zero closes no link; write close under `change`")

    def links(self, row: int) -> Ints:
        """The network's links that a row names: by id, by their two nodes, or else by their road.

        An id names every link that has it, and an OSM way's id all the pieces of that way.
        """
        network = self._network
        link = self.ids[row]
        is_named = np.ones(len(network), bool)
        phrases = []
        if link:
            is_named = network.link_ids == link
            if not is_named.any():
                is_named = np.strings.startswith(network.link_ids, f"{link}_")
            phrases.append(link)
        if self.from_nodes[row]:
            nodes = network.node_ids[network.ends]
            wanted = [self.from_nodes[row], self.to_nodes[row]]
            is_back = self.is_two_way[row] & (nodes == wanted[::-1]).all(1)
            is_named = is_named & (nodes == wanted).all(1) | is_back
            phrases.append(f"from {wanted[0]} to {wanted[1]}")
        if not phrases:
            is_named = _on_road(network, str(self.roads[row]))
            phrases.append(f'named "{self.roads[row]}"')
        if not is_named.any():
            raise InputError(
                f"{self.table.place(row)}: the base run's network has no link {' '.join(phrases)}. "
                f"Its ids are such as {list_some(np.unique(network.link_ids)[:3])}. To add a "
                "link, write add under `change`."
            )
        return np.flatnonzero(is_named)

    def times(self, row: int, times: Floats, lengths: Floats) -> Floats:
        """The times that a row gives to links with these times, NaN for a new one, and lengths."""
        network = self._network
        place = self.table.place(row)
        if not self._has_timing[row] and (np.isnan(self.capacities[row]) or np.isnan(times).any()):
            raise InputError(
                f"{place} needs a speed, a time, a factor or a capacity for a link that changes, "
                "a speed or a time for a new one, or close under `change`."
            )
        if np.isfinite(self._times[row]):
            return np.full(len(times), self._times[row])
        if np.isfinite(self._speeds[row]):
            times = np.full(len(times), np.nan)
            if network.length_unit == "metres" and network.time_unit == "minutes":
                times = _MINUTES_PER_METRE * lengths / self._speeds[row]
        elif np.isfinite(self._factors[row]):
            times = times * self._factors[row]
        if np.isnan(times).any():
            raise InputError(f"{place}: this link's length in metres is unknown. Give its time.")
        return times


def _on_road(network: LinkNetwork, road: str) -> Mask:
    """(link,): the links with this name. A link's name may be a road's number and then its name."""
    if network.names is None or not road:
        return np.zeros(len(network), bool)
    names = np.strings.lower(network.names)
    road = road.lower()
    if (names == road).any():
        return np.asarray(names == road)
    number, _, rest = np.strings.partition(names, " ")
    return np.asarray(~np.strings.isalpha(number) & ((number == road) | (rest == road)))


def _set_capacity(laws: list[Floats], links: Ints, capacity: float) -> None:
    """Give some links a capacity, unless it is NaN. One that had none takes the BPR curve."""
    if np.isfinite(capacity):
        capacities, growth, powers = laws
        had_none = links[np.isinf(capacities[links])]
        capacities[links] = capacity
        growth[had_none], powers[had_none] = _BPR


def _added_links(changes: _Changes, rows: Ints, network: LinkNetwork) -> LinkNetwork:
    """The links that these rows add, as a network of their own. They may join new nodes.

    A link with no length takes the straight line between its nodes, if the network places both.
    """
    lacks_nodes = changes.from_nodes[rows] == ""
    changes.table.rows(rows).refuse_row(lacks_nodes, "a new link needs from_node and to_node")
    rows = np.repeat(rows, 1 + changes.is_two_way[rows])
    pairs = np.column_stack([changes.from_nodes, changes.to_nodes])[rows].astype(str)
    is_back = np.diff(rows, prepend=-1) == 0
    pairs[is_back] = pairs[is_back, ::-1]
    old_nodes = pd.Index(network.node_ids).get_indexer(pairs.ravel()).reshape(-1, 2)
    lengths = changes.lengths[rows]
    if network.positions is not None and network.crs:
        gaps = np.linalg.norm(np.diff(network.positions[old_nodes], axis=1)[:, 0], axis=1)
        lengths = np.where(np.isnan(lengths) & (old_nodes >= 0).all(1), gaps, lengths)
    no_time = np.full(1, np.nan)
    times = [changes.times(row, no_time, lengths[[k]])[0] for k, row in enumerate(rows.tolist())]
    node_ids, ends = np.unique(pairs, return_inverse=True)
    added = LinkNetwork(
        np.array([changes.ids[row] or f"new_{row + 1}" for row in rows], str),
        node_ids,
        ends.reshape(-1, 2),
        np.array(times),
        lengths=None if network.lengths is None else lengths,
        names=None if network.names is None else np.array(changes.roads[rows].tolist(), str),
        crs=network.crs,
    )
    laws = _laws(added)
    for link, row in enumerate(rows):
        _set_capacity(laws, np.array([link]), changes.capacities[row])
    return replace(added, congestion=_congestion(laws))
