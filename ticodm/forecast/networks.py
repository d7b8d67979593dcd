"""A scenario's network beside the base run's, as two states of one list of links."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely

from ticodm.network.links import Congestion, LinkNetwork
from ticodm.network.matching import link_lines
from ticodm.support.arrays import Ints, Mask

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
