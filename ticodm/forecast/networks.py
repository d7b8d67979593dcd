"""A scenario's network beside the base run's, as two states of one list of links."""

from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from ticodm.errors import InputError, list_some
from ticodm.files.omissions import OTHER_COLUMNS, omission
from ticodm.files.provenance import Provenance
from ticodm.files.tabular.frames import as_sheet
from ticodm.files.tabular.grid import Grid, read_grid
from ticodm.files.tabular.headed import Headed, fixed_headings
from ticodm.inputs.account import AccountBook
from ticodm.network.gmns import ENDS
from ticodm.network.links import Congestion, LinkNetwork
from ticodm.network.matching import link_lines
from ticodm.network.reading import METRES
from ticodm.network.sources import model_format
from ticodm.support.arrays import Floats, Ints, Mask

# What a link has if its network does not say.
_BY_LINK = {"lengths": np.nan, "penalties": 0.0, "kinds": "", "names": "", "frontage": True}
_UNCONGESTED = (np.inf, 0.0, 1.0)


class Networks(NamedTuple):
    """The base run's links come first. A link that one state lacks is closed in it."""

    before: LinkNetwork
    after: LinkNetwork


def closed_links(network: LinkNetwork) -> Mask:
    return np.zeros(len(network), bool) if network.closed is None else network.closed.copy()


def congestion_of(network: LinkNetwork) -> list[Any]:
    """Capacities, growth and powers, as arrays that may be written to."""
    if (law := network.congestion) is None:
        return [np.full(len(network), each) for each in _UNCONGESTED]
    return [each.copy() for each in (law.capacities, law.growth, law.powers)]


def matched_links(old: LinkNetwork, new: LinkNetwork) -> Ints:
    """For each new link, the old one between the same nodes, or -1. Files may number links anew."""

    def keys(network: LinkNetwork) -> pd.MultiIndex:
        frame = pd.DataFrame(network.node_ids[network.ends])
        return pd.MultiIndex.from_frame(frame.assign(twin=frame.groupby([0, 1]).cumcount()))

    return np.asarray(keys(old).get_indexer(keys(new)), np.int64)


def joined(old: LinkNetwork, new: LinkNetwork, matches: Ints, *, is_whole: bool) -> Networks:
    """`matches` are the old links that the new ones replace. A whole network closes the others."""
    is_added = matches < 0
    places = np.where(is_added, len(old) + is_added.cumsum() - 1, matches)
    count = len(old) + int(is_added.sum())
    node_ids = np.array([*dict.fromkeys([*old.node_ids.tolist(), *new.node_ids.tolist()])])
    nodes = pd.Index(node_ids).get_indexer(new.node_ids)

    def both(first: Any, second: Any) -> tuple[Any, Any]:
        before = np.concatenate([first, second[is_added]]).astype(np.result_type(first, second))
        after = before.copy()
        after[places] = second
        return before, after

    def by_node(first: Any, second: Any, fill: Any) -> Any:
        if first is None and second is None:
            return None
        found = np.full((len(node_ids), *np.shape(first if second is None else second)[1:]), fill)
        if second is not None:
            found[nodes] = second
        if first is not None:
            found[: len(first)] = first
        return found

    fields: dict[str, Any] = {
        "link_ids": both(old.link_ids, new.link_ids),
        "times": both(old.times, new.times),
        "ends": both(old.ends, nodes[new.ends]),
    }
    for name, fill in _BY_LINK.items():
        if any(getattr(each, name) is not None for each in (old, new)):
            own = (getattr(each, name) for each in (old, new))
            sides = zip(own, (len(old), len(new)), strict=True)
            fields[name] = both(*(np.full(n, fill) if v is None else v for v, n in sides))
    if old.congestion or new.congestion:
        laws = zip(*map(both, congestion_of(old), congestion_of(new)), strict=True)
        fields["congestion"] = Congestion(*next(laws)), Congestion(*next(laws))
    was_closed = np.append(closed_links(old), np.ones(count - len(old), bool))
    is_closed = np.ones(count, bool) if is_whole else was_closed.copy()
    is_closed[places] = closed_links(new)
    fields["closed"] = tuple(each if each.any() else None for each in (was_closed, is_closed))
    if is_whole:
        turns = None if new.banned_turns is None else places[new.banned_turns]
        fields["banned_turns"] = old.banned_turns, turns
    new = _in_projection(new, old.crs)
    shared = {
        "node_ids": node_ids,
        "terminal": by_node(old.terminal, new.terminal, False),
        "positions": by_node(old.positions, new.positions, np.nan),
    }
    if is_whole and new.centroid_nodes is not None:
        shared |= {
            "centroid_zones": new.centroid_zones,
            "centroid_nodes": nodes[new.centroid_nodes],
        }
    if old.shapes is not None:
        lines = link_lines(replace(new, positions=shared["positions"][nodes]))
        lines[shapely.is_missing(lines)] = shapely.LineString()
        fields["shapes"] = both(old.shapes, lines)
    before, after = (
        replace(old, **shared, **{name: each[k] for name, each in fields.items()}) for k in (0, 1)
    )
    return Networks(before, after)


def _in_projection(network: LinkNetwork, crs: str | None) -> LinkNetwork:
    if network.crs == crs or network.positions is None:
        return network
    if not (crs and network.crs):
        return replace(network, positions=None, shapes=None)
    from pyproj import Transformer

    move = Transformer.from_crs(network.crs, crs, always_xy=True).transform

    def moved(points: Any) -> Any:
        return np.where(np.isfinite(points), np.column_stack(move(*points.T)), np.nan)

    shapes = None if network.shapes is None else shapely.transform(network.shapes, moved)
    return replace(network, positions=moved(network.positions), shapes=shapes, crs=crs)


# A small table of links to close, to change or to add.

_ACTION, _LINK, _ROAD = ("change", "action"), ("link_id", "link"), ("name", "road")
_FROM, _TO = ("from_node", ENDS[0]), ("to_node", ENDS[1])
_KMH, _MPH = ("speed", "speed_kmh", "speed_kph"), ("speed_mph",)
_TIME, _FACTOR, _CAPACITY = ("time", "minutes"), ("factor", "time_factor"), ("capacity",)
_LENGTH, _TWO_WAY = ("length",), ("two_way",)
_COLUMNS = {*_ACTION, *_LINK, *_ROAD, *_FROM, *_TO, *_KMH, *_MPH, *_TIME, *_FACTOR, *_CAPACITY}
_COLUMNS |= {*_LENGTH, *_TWO_WAY}
_ACTIONS = {
    "close": "close",
    "closed": "close",
    "add": "add",
    "new": "add",
    "set": "set",
    "": "set",
}
_YES, _NO = ("yes", "true", "1", "1.0"), ("no", "false", "0", "0.0", "")
_BPR = (0.15, 4.0)  # the usual growth and power, for a link that had no capacity


def change_table(source: Any) -> Headed | None:
    """None for a whole network. A GMNS link file is one, unless it has a column `change`."""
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
    source, actions = table.source, _actions(table)
    others = [name for name in table.headings if name and name not in _COLUMNS]
    omissions = [omission(OTHER_COLUMNS, others)] if others else []
    book.open("network", Provenance(source, omissions=tuple(omissions)))
    table.refuse_row(~np.isin(table.words(*_TWO_WAY), (*_YES, *_NO)), "two_way must be yes or no")
    rows = _Rows(table, network)
    times, closed, laws = network.times.copy(), closed_links(network), congestion_of(network)
    counts = dict.fromkeys(("close", "set"), 0)
    for row in np.flatnonzero(actions != "add").tolist():
        links = rows.links(row)
        counts[actions[row]] += len(links)
        closed[links] = actions[row] == "close"
        if actions[row] == "set":
            lengths = np.full(len(times), np.nan) if network.lengths is None else network.lengths
            times[links] = rows.times(row, times[links], lengths[links])
            _set_capacity(laws, links, rows.capacities[row])
    added = _added(rows, np.flatnonzero(actions == "add"), network)
    both = joined(network, added, np.full(len(added), -1), is_whole=False)
    laws = [np.append(*each) for each in zip(laws, congestion_of(added), strict=True)]
    closed = np.append(closed, np.zeros(len(added), bool))
    after = replace(
        both.after,
        times=np.append(times, added.times),
        closed=closed if closed.any() else None,
        congestion=Congestion(*laws) if np.isfinite(laws[0]).any() else None,
    )
    book.notes.append(
        f"Of the directed links, {Path(source).name} closes {counts['close']:,}, changes "
        f"{counts['set']:,} and adds {len(added):,}."
        + " Its speeds are read as km/h."
        * table.has_values("speed")
    )
    return Networks(both.before, after)


def _actions(table: Headed) -> Any:
    if not len(table) or not table.has_values(*_LINK) | table.has_values(*_FROM) | table.has_values(
        *_ROAD
    ):
        raise InputError(
            f"{table.source} names no link. A table of changes needs link_id, from_node and "
            "to_node, or name; and `change` (close or add), speed, time, factor or capacity."
        )
    words = table.words(*_ACTION)
    words[words == "change"] = "set"
    table.refuse_row(~np.isin(words, list(_ACTIONS)), "the change must be close, add or set")
    return np.array([_ACTIONS[word] for word in words])


class _Rows:
    def __init__(self, table: Headed, network: LinkNetwork) -> None:
        self.table, self._network = table, network
        self.ids, self.starts, self.ends = (table.ids(*names) for names in (_LINK, _FROM, _TO))
        self.roads, self.is_two_way = table.cells(*_ROAD), np.isin(table.words(*_TWO_WAY), _YES)
        self.capacities, self.lengths = table.non_negative(*_CAPACITY), table.non_negative(*_LENGTH)
        self._times, self._factors = table.non_negative(*_TIME), table.non_negative(*_FACTOR)
        kmh, mph = (
            table.non_negative(*_KMH),
            table.non_negative(*_MPH) * METRES["miles"] / METRES["km"],
        )
        self._speeds = np.where(np.isnan(kmh), mph, kmh)
        self._given = np.isfinite([self._times, self._factors, kmh, mph]).sum(0)
        table.refuse_row(self._given > 1, "give only one of a speed, a time and a factor")
        table.refuse_row((self.starts == "") != (self.ends == ""), "a link needs both of its nodes")
        for values in (self._speeds, self._factors, self.capacities):
            table.refuse_row(values == 0, "a zero closes no link; write close under `change`")

    def links(self, row: int) -> Ints:
        """An id names every link that has it, and an OSM way's id all the pieces of that way."""
        network, link = self._network, self.ids[row]
        found, named = np.ones(len(network), bool), []
        if link:
            found = network.link_ids == link
            found = found if found.any() else np.strings.startswith(network.link_ids, f"{link}_")
            named.append(link)
        if self.starts[row]:
            nodes, wanted = network.node_ids[network.ends], [self.starts[row], self.ends[row]]
            is_back = self.is_two_way[row] & (nodes == wanted[::-1]).all(1)
            found = found & (nodes == wanted).all(1) | is_back
            named.append("from {} to {}".format(*wanted))
        if not named:
            found = _on_road(network, str(self.roads[row]))
            named.append(f'named "{self.roads[row]}"')
        if not found.any():
            raise InputError(
                f"{self.table.place(row)}: the base run's network has no link {' '.join(named)}. "
                f"Its ids are such as {list_some(np.unique(network.link_ids)[:3])}. To add a "
                "link, write add under `change`."
            )
        return np.flatnonzero(found)

    def times(self, row: int, times: Floats, lengths: Floats) -> Floats:
        """NaN `times` are those of a new link."""
        network, place = self._network, self.table.place(row)
        if not self._given[row] and (np.isnan(self.capacities[row]) or np.isnan(times).any()):
            raise InputError(
                f"{place} needs a speed, a time, a factor or a capacity for a link that changes, "
                "a speed or a time for a new one, or close under `change`."
            )
        if np.isfinite(self._times[row]):
            return np.full(len(times), self._times[row])
        if np.isfinite(self._speeds[row]):
            is_metric = network.length_unit == "metres" and network.time_unit == "minutes"
            times = 0.06 * lengths / self._speeds[row] if is_metric else np.full(len(times), np.nan)
        elif np.isfinite(self._factors[row]):
            times = times * self._factors[row]
        if np.isnan(times).any():
            raise InputError(f"{place}: this link's length in metres is unknown. Give its time.")
        return times


def _on_road(network: LinkNetwork, road: str) -> Any:
    """A link's name may be a road's number and then its name."""
    if network.names is None or not road:
        return np.zeros(len(network), bool)
    names, road = np.strings.lower(network.names), road.lower()
    if (found := names == road).any():
        return found
    number, _, rest = np.strings.partition(names, " ")
    return ~np.strings.isalpha(number) & ((number == road) | (rest == road))


def _set_capacity(laws: list[Floats], links: Ints, capacity: float) -> None:
    if np.isfinite(capacity):
        had_none = links[np.isinf(laws[0][links])]
        laws[0][links], laws[1][had_none], laws[2][had_none] = capacity, *_BPR


def _added(rows: _Rows, chosen: Ints, network: LinkNetwork) -> LinkNetwork:
    """The new links, which may join new nodes."""
    table, known = rows.table, pd.Index(network.node_ids)
    table.rows(chosen).refuse_row(
        rows.starts[chosen] == "", "a new link needs from_node and to_node"
    )
    chosen = np.repeat(chosen, 1 + rows.is_two_way[chosen])
    pairs = np.column_stack([rows.starts, rows.ends])[chosen].astype(str)
    is_back = np.diff(chosen, prepend=-1) == 0
    pairs[is_back] = pairs[is_back, ::-1]
    places, lengths = known.get_indexer(pairs.ravel()).reshape(-1, 2), rows.lengths[chosen]
    if network.positions is not None and network.crs:
        gaps = np.linalg.norm(np.diff(network.positions[places], axis=1)[:, 0], axis=1)
        lengths = np.where(np.isnan(lengths) & (places >= 0).all(1), gaps, lengths)
    nothing = np.full(1, np.nan)
    times = [rows.times(row, nothing, lengths[[k]])[0] for k, row in enumerate(chosen.tolist())]
    node_ids, ends = np.unique(pairs, return_inverse=True)
    added = LinkNetwork(
        np.array([rows.ids[row] or f"new_{row + 1}" for row in chosen], str),
        node_ids,
        ends.reshape(-1, 2),
        np.array(times),
        lengths=None if network.lengths is None else lengths,
        names=np.array(rows.roads[chosen].tolist(), str) if network.names is not None else None,
        crs=network.crs,
    )
    laws = congestion_of(added)
    for k, row in enumerate(chosen):
        _set_capacity(laws, np.array([k]), rows.capacities[row])
    return replace(added, congestion=Congestion(*laws) if np.isfinite(laws[0]).any() else None)
