"""A table as SUMO's relations between traffic assignment zones (TAZ), and a file of those zones."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.building.placing import zone_loadings
from ticodm.building.traffic import zone_shapes
from ticodm.errors import InputError, list_some
from ticodm.exports.agents import xml_safe
from ticodm.exports.layers import (
    WHOLE_DAY,
    exported_periods,
    layer_of,
    layer_words,
    table_name,
    tables_by_span,
    type_number,
)
from ticodm.exports.matrices import beside, check_target, zone_numbers
from ticodm.files.columns import Choice
from ticodm.files.writing import new_stream, write_text
from ticodm.inputs.modes import driven_segments
from ticodm.network.links import LinkNetwork, Loading, reach
from ticodm.network.simulators import sumo_class
from ticodm.network.sources import model_format, read_model_network
from ticodm.network.uses import open_links
from ticodm.posterior.posterior import StoredRun
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Ints, Mask

_DEFAULT_TYPE = "DEFAULT_VEHTYPE"  # SUMO's own car
_DEFAULT_CYCLE = "DEFAULT_BIKETYPE"
_ENDS = ("tazSource", "tazSink")  # the elements of a zone's edges, by the table's axis
_GIVE_NETWORK = "Give SUMO's own network as --network"


def write_sumo(
    run: StoredRun, draw: int | None, seed: int, network_file: Path | None, path: Path
) -> Path:
    """Write one draw, or the mean for None, as `tazRelation` data for od2trips.

    The zones and the types of vehicle go in a file beside it, whose path is returned. The zones are
    on the edges of `network_file`, or else of the run's network.
    """
    zones_path = beside(path, "taz.xml")
    check_target(zones_path, run, [network_file])
    segments = _vehicle_segments(run)
    network, loadings = _network_and_loadings(run.problem, segments, network_file)
    edges = _zone_edges(run.problem, network, loadings, segments)
    words = layer_words(run).segments
    types = {name: words[name] for name in segments}
    usual_type = _DEFAULT_CYCLE if network.mode == "cycle" else _DEFAULT_TYPE
    has_edges = np.zeros(run.shape, bool)
    has_edges[np.ix_(edges[0]["zone"].unique(), edges[1]["zone"].unique())] = True
    with new_stream(path) as file:
        file.write(f"{_prologue(table_name(run, draw))}<data>\n".encode())
        for lines in _intervals(run, types or {"": usual_type}, has_edges, draw, seed):
            file.write(lines.encode())
        file.write(b"</data>\n")
        write_text(zones_path, "".join(_zones_file(run.problem, network, edges, types)))
    factor = run.findings.traffic.factor if run.findings.traffic else 1
    if factor != 1:
        warnings.warn(
            f"The run has {factor:.3g} vehicles for each trip, and {path.name} holds its trips. "
            f"For its vehicles, give od2trips --scale {factor:.3g}.",
            stacklevel=1,
        )
    return zones_path


def _prologue(held: str) -> str:
    """The first lines of a file, which mark it as an export."""
    return f'<?xml version="1.0" encoding="utf-8"?>\n<!-- ticodm {held} -->\n'


def _vehicle_segments(run: StoredRun) -> list[str]:
    """The segments to write: those that travel on the network, or the chosen one among those."""
    problem = run.problem
    if not (problem.segments and (run.segments or run.chosen_segment)):
        return []
    names = problem.space.segments
    if problem.traffic and problem.traffic.is_assigned:
        on_network = [names[k] for k in problem.vehicle_classes]
    else:
        on_network = driven_segments(dict(zip(names, problem.segments.modes, strict=True)))
    wanted = [run.chosen_segment] if run.chosen_segment else names
    segments = [name for name in wanted if name in on_network]
    if not segments:
        raise InputError(
            f"The trips of {list_some(wanted)} are not vehicles on the run's network, so SUMO has "
            "no use for them. If they are, reconstruct it again with --assign and --pcu CLASS=X."
        )
    if len(segments) < len(wanted):
        others = list_some(name for name in wanted if name not in segments)
        warnings.warn(f"The trips of {others} are no vehicles, and are left out.", stacklevel=1)
    return segments


# The relations


def _intervals(
    run: StoredRun, types: Mapping[str, str], has_edges: Mask, draw: int | None, seed: int
) -> Iterator[str]:
    """The XML of an interval for each span of each period, and each of the segments' `types`.

    od2trips takes an interval's id for the type of its vehicles. `has_edges` is (origin,
    destination), and the other pairs are left out with a warning.
    """
    numbers = zone_numbers(run.problem)
    starts, ends = ([numbers[zone] for zone in side] for side in run.zones)
    words = layer_words(run).periods
    lost = 0.0
    for period in exported_periods(run) or [WHOLE_DAY]:
        if period.name:
            yield f"<!-- {words[period.name]}: {period.times} -->\n"
        for segment, vehicle_type in types.items():
            tables = tables_by_span(layer_of(run, period, segment), period.spans, draw, seed)
            for (begin, end), table in zip(period.spans, tables, strict=True):
                lost += table[~has_edges].sum()
                yield f'<interval id="{vehicle_type}" begin="{60 * begin}" end="{60 * end}">\n'
                yield from _relations(table * has_edges, starts, ends)
                yield "</interval>\n"
    if lost:
        message = f"{lost:,.0f} trips are left out, as a zone of theirs is not on the network."
        warnings.warn(message, stacklevel=1)


def _relations(table: NDArray[Any], starts: Sequence[int], ends: Sequence[int]) -> Iterator[str]:
    """For each origin, the XML of its pairs whose trips do not round to zero."""
    decimals = 0 if table.dtype.kind in "iu" else 4
    for start, row in zip(starts, table, strict=True):
        yield "".join(
            f'  <tazRelation from="{start}" to="{ends[j]}" count="{row[j]:.{decimals}f}"/>\n'
            for j in np.flatnonzero(row.round(decimals)).tolist()
        )


# The zones


def _network_and_loadings(
    problem: Problem, segments: Sequence[str], network_file: Path | None
) -> tuple[LinkNetwork, tuple[Loading, Loading]]:
    """The network whose links are SUMO's edges, and where the origins and destinations join it."""
    traffic = problem.traffic
    mode = traffic.network.mode if traffic else "drive"
    if mode == "walk":
        raise InputError("--format sumo is for vehicles, but the run's network is for walking.")
    if network_file is None:
        if traffic is None or traffic.loadings is None:
            raise InputError(f"The run has no network on which its zones lie. {_GIVE_NETWORK}.")
        if not pd.Index(traffic.network.link_ids).is_unique:
            raise InputError(
                "The two directions of a road share an id in the run's network, so its links "
                f"cannot be SUMO's edges. {_GIVE_NETWORK}."
            )
        entry = problem.account.entry("network")
        if entry and entry.reading and "a SUMO network" not in entry.reading:
            warnings.warn(
                "The run's network is not SUMO's, so SUMO's edges must have the ids of its links. "
                "If they have others, give SUMO's own network as --network.",
                stacklevel=1,
            )
        return traffic.network, traffic.loadings
    if model_format(network_file) != "SUMO":
        raise InputError(f"{network_file} is no SUMO network. Give the .net.xml of netconvert.")
    if problem.geometry is None:
        raise InputError(
            f"The run has no zone shapes to place on {network_file}. Reconstruct it with --zones."
        )
    read = read_model_network(network_file, Choice("network"), mode=mode, classes=segments)
    assert read is not None
    inside = problem.space.origins.internal, problem.space.destinations.internal
    origins, destinations = zone_shapes(problem)
    return read.network, zone_loadings(read.network, origins, destinations, inside)


def _zone_edges(
    problem: Problem, network: LinkNetwork, loadings: Sequence[Loading], segments: Sequence[str]
) -> list[pd.DataFrame]:
    """For the origins and the destinations: the `zone`, `link` and `weight` of each of their edges.

    A place's share goes evenly to the edges that leave its nearest entrances, or arrive there.
    Every class of vehicle must be able to use an edge, and to reach all the others from it.
    """
    edges = []
    moved: dict[str, None] = {}
    for axis, is_usable in enumerate(_usable_links(network, segments)):
        loading = loadings[axis]
        links = pd.DataFrame({"link": np.flatnonzero(is_usable)})
        links["node"] = network.ends[is_usable, axis]
        nodes = _nearest_nodes(network, loading.nodes, links["node"].to_numpy())
        entrances = pd.DataFrame({"place": loading.places, "node": nodes, "time": loading.times})
        entrances["is_moved"] = nodes != loading.nodes
        least_times = entrances.groupby("place")["time"].transform("min")
        joined = entrances[entrances["time"] == least_times].merge(links)
        places = joined["place"].to_numpy()
        joined["zone"] = loading.zones[places]
        joined["weight"] = loading.shares[places] / np.bincount(places)[places]
        edges.append(joined.groupby(["zone", "link"], as_index=False)["weight"].sum())
        ids = problem.space.sides[axis].ids
        moved |= dict.fromkeys(ids[zone] for zone in joined["zone"][joined["is_moved"]])
    if moved:
        warnings.warn(
            f"Some trips of the zones {list_some(moved)} join the network where not every vehicle "
            "has a route, so they are moved to the nearest junction where all have.",
            stacklevel=1,
        )
    return edges


def _usable_links(network: LinkNetwork, segments: Sequence[str]) -> tuple[Mask, Mask]:
    """(link,): those from which every segment can reach its network's core, and the reverse."""
    is_open = np.ones(len(network), bool) if network.closed is None else ~network.closed
    by_class = [open_links(name, network.uses, network.is_for_cars) for name in segments]
    sources = sinks = is_open
    for is_for_class in by_class or [network.is_for_cars]:
        is_usable = is_open & is_for_class
        reachable = reach(replace(network, no_cars=~is_usable), is_usable.astype(float))
        sources = sources & reachable.to_core
        sinks = sinks & reachable.from_core
    if not (sources.any() and sinks.any()):
        raise InputError(
            f"{list_some(segments)} share no connected edges. Export each with --segment."
        )
    return sources, sinks


def _nearest_nodes(network: LinkNetwork, nodes: Ints, usable: Ints) -> Ints:
    """Each of the nodes if it is `usable` or has no position, and else the nearest that is."""
    from scipy.spatial import KDTree

    if network.positions is None:
        return nodes
    is_placed = np.isfinite(network.positions.sum(1))
    candidates = usable[is_placed[usable]]
    must_move = ~np.isin(nodes, usable) & is_placed[nodes]
    nearest = nodes.copy()
    if must_move.any() and len(candidates):
        tree = KDTree(network.positions[candidates])
        nearest[must_move] = candidates[tree.query(network.positions[nodes[must_move]])[1]]
    return nearest


def _zones_file(
    problem: Problem, network: LinkNetwork, edges: Sequence[pd.DataFrame], types: Mapping[str, str]
) -> Iterator[str]:
    """The lines of an additional file, with each segment's `vType` and each zone's `taz`."""
    yield f"{_prologue('zones')}<additional>\n"
    for segment, vehicle_type in types.items():
        vehicle_class = sumo_class(segment, network.mode)
        yield f'<vType id="{vehicle_type}" vClass="{vehicle_class}"/>\n'
        number = type_number(problem, segment)  # by which a $O matrix names it
        if str(number) not in types.values():
            yield f'<vTypeDistribution id="{number}" vTypes="{vehicle_type}"/>\n'
    numbers = zone_numbers(problem)
    lines: dict[str, list[str]] = {zone: [] for zone in numbers}
    for element, side, zones in zip(_ENDS, edges, problem.space.sides, strict=True):
        for zone, link, weight in side.itertuples(index=False):
            edge = quoteattr(xml_safe(network.link_ids[link]))
            lines[zones.ids[zone]].append(f'  <{element} id={edge} weight="{weight:.6g}"/>\n')
    for zone, number in numbers.items():
        if lines[zone]:
            yield f'<taz id="{number}" name={quoteattr(xml_safe(zone))}>\n'
            yield from lines[zone]
            yield "</taz>\n"
    yield "</additional>\n"
