"""The streets of OpenStreetMap or of an OSMnx graph, as links between junctions."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import shapely

from ticodm.files.columns import Choice
from ticodm.files.omissions import omission
from ticodm.files.tabular.sheet import reading_note
from ticodm.geography.network import Streets
from ticodm.geography.osm.elements import Way
from ticodm.network.links import LinkNetwork, TravelMode
from ticodm.network.reading import ReadNetwork
from ticodm.network.restrictions import banned_turns
from ticodm.network.turns import reach
from ticodm.support.arrays import Ints, Labels, Mask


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
    notes = [reading_note(streets.source, Choice("network"), what)]
    if mode == "drive":
        found = f"cars obey {obeyed:,} turn restrictions" if obeyed else "no turn is restricted"
        notes.append(f"{Path(streets.source).name}: {found}.")
    sizes = {"read": len(network), "used": int(kept.sum())}
    attrs = {"source": streets.source, "notes": tuple(notes), "omissions": tuple(omissions)}
    return ReadNetwork(_subset(network, kept), attrs | sizes)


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
