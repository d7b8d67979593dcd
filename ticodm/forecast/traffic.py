"""A scenario's traffic: its network, where its zones join that, and what its routes cost."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.building.vehicle_classes import class_ends, with_access, without_idle_uses
from ticodm.errors import InputError, list_some
from ticodm.forecast.networks import (
    Networks,
    change_table,
    changed_links,
    closed_links,
    joined,
    matched_links,
)
from ticodm.forecast.scenario import ReadScenario, Zoning
from ticodm.inputs.account import AccountBook
from ticodm.inputs.reading import read_network_input
from ticodm.models.traffic.loading import empty_routes
from ticodm.network.assignment import assign
from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.loading import centroid_loadings
from ticodm.network.paths import skim
from ticodm.network.reading import ReadNetwork
from ticodm.network.uses import barred_links
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats

_LEAST_KEPT = 0.5  # the share of the base run's links that a whole new network must have


class Traffics(NamedTuple):
    """The traffic without and with a scenario's changes, both on the scenario's zones and links.

    They are one object if the network is unchanged.
    """

    before: Traffic
    after: Traffic


def scenario_networks(base: Problem, read: ReadScenario) -> Networks | None:
    """The base run's network without and with the scenario's changes, or None if it has none."""
    traffic = base.traffic
    if read.inputs.network is None:
        return Networks(traffic.network, traffic.network) if traffic else None
    if traffic is None or traffic.route_shares:
        raise InputError(
            "The base run has no network of its own to change. Make it again with --network and "
            "--assign, or give the scenario's costs as --cost."
        )
    table = change_table(read.inputs.network)
    if table is None:
        networks = _with_whole_network(base, traffic.network, read)
    else:
        networks = changed_links(table, traffic.network, read.book)
    _warn_of_dead_ends(traffic.network, networks.after, read)
    return networks


def zones_of(networks: Networks | None, base: Problem) -> set[str]:
    """The ids that a new zone may have in a model's network: a centroid's, or a new node's."""
    if networks is None or networks.after.centroid_zones is None:
        return set()
    assert base.traffic
    added = networks.after.node_ids[len(base.traffic.network.node_ids) :]
    return {*networks.after.centroid_zones.tolist(), *added.tolist()}


def scenario_traffic(
    base: Problem, networks: Networks, zoning: Zoning, read: ReadScenario
) -> Traffics:
    """The base run's traffic on each state of the network, moved to the scenario's zones."""
    assert base.traffic
    traffic = base.traffic
    shares = traffic.route_shares
    if shares:
        rows, columns = np.divmod(shares.cells, base.shape[1])
        cells = zoning.places[0][rows] * zoning.shape[1] + zoning.places[1][columns]
        traffic = replace(traffic, route_shares=replace(shares, cells=cells))
    if traffic.loadings:
        origins = _loading(base.traffic, networks.after, zoning, 0, read)
        destinations = _loading(base.traffic, networks.after, zoning, 1, read)
        traffic = replace(traffic, loadings=(origins, destinations))
    after = _with_classes(replace(traffic, network=networks.after), base, zoning, read.book)
    if networks.after is networks.before:
        return Traffics(after, after)
    before = _with_classes(replace(traffic, network=networks.before), base, zoning, None)
    return Traffics(before, after)


def _with_classes(
    traffic: Traffic, base: Problem, zoning: Zoning, book: AccountBook | None
) -> Traffic:
    """The traffic with the links that are barred to each class on its own state of the network.

    A closure or a new zone may leave a class no route. Any `book` is told of the links so opened.
    """
    names = base.space.segments
    if traffic.is_assigned and traffic.loadings:
        barred = barred_links(traffic.network, names, base.vehicle_classes)
        traffic = replace(traffic, barred=barred)
    ends = []
    for axis, may_travel in enumerate(class_ends(base)):
        ends.append(np.ones((zoning.shape[axis], len(names)), bool))
        ends[axis][zoning.places[axis]] = may_travel
    return with_access(without_idle_uses(traffic, names), names, ends, book)


def skims(
    traffics: Traffics, zoning: Zoning, demand: Callable[[], Floats]
) -> tuple[Floats, Floats] | None:
    """The (origin, destination) costs of the routes before and after, or None if none can change.

    Any congestion is that of the base year's vehicles, which `demand` gives.
    """
    before, after = traffics
    has_new_zones = any(zoning.is_new(axis).any() for axis in (0, 1))
    if not before.loadings or (before is after and not has_new_zones):
        return None
    is_congested = before.is_assigned and (before.network.congestion or after.network.congestion)
    vehicles = zoning.across(demand()) if is_congested and before is not after else None
    old = _skim(before, zoning.shape, vehicles)
    return old, old if before is after else _skim(after, zoning.shape, vehicles)


def _skim(traffic: Traffic, shape: tuple[int, int], vehicles: Floats | None) -> Floats:
    """The cost of each pair's quickest route: with these vehicles assigned, or in free flow."""
    network, loadings = traffic.network, traffic.loadings
    assert loadings
    costs = None
    if vehicles is not None:
        route_set = empty_routes(traffic, vehicles > 0, barred=~network.is_for_cars[None])
        costs = assign(route_set, vehicles).costs
    return skim(network, loadings, shape, costs)


def _with_whole_network(base: Problem, old: LinkNetwork, read: ReadScenario) -> Networks:
    """The `old` network beside a whole new one, which the scenario gives in its place."""
    is_assigned = base.traffic and base.traffic.is_assigned
    classes = [base.space.segments[k] for k in base.vehicle_classes] if is_assigned else []
    new = read_network_input(replace(read.inputs, assign_mode=old.mode), classes)
    is_model = isinstance(new, ReadNetwork)  # or else it is a map, whose penalties are its own
    if not isinstance(new, ReadNetwork):
        if base.geometry is None:
            raise InputError("A map of streets needs a base run with --zones. Give a network.")
        origins, destinations = base.geometry.series(base.origins, base.destinations)
        rows, columns = base.space.inside
        new = new.links(origins.iloc[rows], destinations.iloc[columns], old.mode)[0]
    read.book.open("network", new.provenance)
    read.book.measured("network", held=new.used, used=new.used)
    name = Path(new.provenance.source).name
    matches = matched_links(old, new.network)
    kept = np.count_nonzero(matches >= 0)
    if kept < _LEAST_KEPT * len(old):
        raise InputError(
            f"{name} is read as a whole network, but has only {kept:,} of the base run's "
            f"{len(old):,} links. Keep the ids of its nodes. If it lists only some changes, give "
            "it a column `change` that says close, add or set."
        )
    if is_model and old.penalties is not None and new.network.penalties is None:
        raise InputError(
            "The base run's routes count tolls or distance. Give the same --toll-weight and "
            "--distance-weight for the new network."
        )
    read.book.notes.append(
        f"{name} closes {len(old) - kept:,} directed links, and adds {len(matches) - kept:,}."
    )
    return joined(old, new.network, matches, is_whole=True)


def _warn_of_dead_ends(old: LinkNetwork, new: LinkNetwork, read: ReadScenario) -> None:
    """Warn of a new node with under two neighbours, unless it is a zone: its id may be a slip."""
    roads = np.unique(np.sort(new.ends[~closed_links(new)]), axis=0)
    is_dead_end = np.bincount(roads.ravel(), minlength=len(new.node_ids)) < 2
    is_dead_end[: len(old.node_ids)] = False
    margins = read.inputs.origins, read.inputs.destinations
    zones = {zone for margin in margins if margin for zone in margin.ids}
    if new.centroid_nodes is not None:
        zones |= set(new.node_ids[new.centroid_nodes])
    dead_ends = [node for node in new.node_ids[is_dead_end] if node not in zones]
    if dead_ends:
        read.book.warn(f"The new node {list_some(dead_ends)} is a dead end. Check its id.")


def _loading(
    base: Traffic, network: LinkNetwork, zoning: Zoning, axis: int, read: ReadScenario
) -> Loading:
    """Where one side's zones join the scenario's network.

    The base run's join where they did. A new one joins at its centroid or at a new node with its
    id, or else at points spread over its shape.
    """
    assert base.loadings
    old = base.loadings[axis]
    parts = [replace(old, zones=zoning.places[axis][old.zones])]
    new = np.flatnonzero(zoning.is_new(axis))
    ids = np.array(zoning.ids[axis])[new]
    if len(new) and network.centroid_zones is not None and network.centroid_nodes is not None:
        nodes = pd.Index(network.node_ids).get_indexer(ids)
        is_new_node = nodes >= len(base.network.node_ids)
        is_new_node &= ~np.isin(ids, network.centroid_zones)
        network = replace(
            network,
            centroid_zones=np.append(network.centroid_zones, ids[is_new_node]),
            centroid_nodes=np.append(network.centroid_nodes, nodes[is_new_node]),
        )
        at_centroids = centroid_loadings(network, ids.tolist(), ())[0]
        parts.append(replace(at_centroids, zones=new[at_centroids.zones]))
        new = np.delete(new, at_centroids.zones)
    if len(new) and zoning.geometry and network.crs:
        from ticodm.building.placing import zone_loadings

        shapes = zoning.geometry.series(*zoning.ids)[axis].iloc[new]
        on_map = zone_loadings(network, shapes, shapes, (len(new), len(new)))[axis]
        parts.append(replace(on_map, zones=new[on_map.zones]))
        read.book.notes.append("A new zone joins the network at points spread over its shape.")
    return _concatenated(parts)


def _concatenated(parts: list[Loading]) -> Loading:
    """One loading with the places and entrances of all the parts."""
    offsets = np.cumsum([0, *(len(part.zones) for part in parts)])
    return Loading(
        zones=np.concatenate([part.zones for part in parts]),
        shares=np.concatenate([part.shares for part in parts]),
        places=np.concatenate([part.places + k for part, k in zip(parts, offsets, strict=False)]),
        nodes=np.concatenate([part.nodes for part in parts]),
        times=np.concatenate([part.times for part in parts]),
    )
