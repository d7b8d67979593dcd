"""A scenario's traffic: its network, where its zones join that, and what its routes cost."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.forecast.networks import (
    Networks,
    change_table,
    changed_links,
    closed_links,
    joined,
    matched_links,
)
from ticodm.forecast.reading import Read
from ticodm.forecast.zoning import Zoning
from ticodm.inputs.reading import read_network_input
from ticodm.network.assignment import assign, link_costs
from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.loading import centroid_loadings
from ticodm.network.routes import skim
from ticodm.network.sources import ReadNetwork
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats

_LEAST_KEPT = 0.5  # the share of the base run's links that a whole new network must have


class Traffics(NamedTuple):
    """Both are on the scenario's zones and links. They are one if the network is unchanged."""

    before: Traffic
    after: Traffic


def scenario_networks(base: Problem, read: Read) -> Networks | None:
    inputs, traffic = read.inputs, base.traffic
    if inputs.network is None:
        return Networks(traffic.network, traffic.network) if traffic else None
    if traffic is None or traffic.route_shares:
        raise InputError(
            "The base run has no network of its own to change. Make it again with --network and "
            "--assign, or give the scenario's costs as --cost."
        )
    old = traffic.network
    if (table := change_table(inputs.network)) is not None:
        return _checked(changed_links(table, old, read.book), base, read)
    found = read_network_input(replace(inputs, assign_mode=old.mode))
    if not isinstance(found, ReadNetwork):
        if base.geometry is None:
            raise InputError("A map of streets needs a base run with --zones. Give a network.")
        sides = base.geometry.series(base.origins, base.destinations)
        own = (side.iloc[part] for side, part in zip(sides, base.space.inside, strict=True))
        found = found.links(*own, old.mode)[0]
    read.book.open("network", found.provenance)
    read.book.measured("network", held=found.used, used=found.used)
    name, matches = Path(found.provenance.source).name, matched_links(old, found.network)
    if (kept := np.count_nonzero(matches >= 0)) < _LEAST_KEPT * len(old):
        raise InputError(
            f"{name} is read as a whole network, but has only {kept:,} of the base run's "
            f"{len(old):,} links. Keep the ids of its nodes. If it lists only some changes, give "
            "it a column `change` that says close, add or set."
        )
    if old.penalties is not None and found.network.penalties is None:
        raise InputError(
            "The base run's routes count tolls or distance. Give the same --toll-weight and "
            "--distance-weight for the new network."
        )
    read.book.notes.append(
        f"{name} closes {len(old) - kept:,} directed links, and adds {len(matches) - kept:,}."
    )
    return _checked(joined(old, found.network, matches, is_whole=True), base, read)


def _checked(networks: Networks, base: Problem, read: Read) -> Networks:
    """A node that only leads in or out of the new links is probably a slip in an id."""
    assert base.traffic
    after, count = networks.after, len(base.traffic.network.node_ids)
    links = np.unique(np.sort(after.ends[~closed_links(after)]), axis=0)
    is_lone = np.bincount(links.ravel(), minlength=len(after.node_ids)) < 2
    margins = (read.inputs.origins, read.inputs.destinations)
    zones = {zone for margin in margins if margin for zone in margin.ids}
    zones |= set(() if after.centroid_nodes is None else after.node_ids[after.centroid_nodes])
    if lone := [node for node in after.node_ids[count:][is_lone[count:]] if node not in zones]:
        read.book.warn(f"The new node {list_some(lone)} is a dead end. Check its id.")
    return networks


def zones_of(networks: Networks | None, base: Problem) -> set[str]:
    """The ids that a new zone may have in a model's network: a centroid's, or a new node's."""
    if networks is None or networks.after.centroid_zones is None:
        return set()
    assert base.traffic
    added = networks.after.node_ids[len(base.traffic.network.node_ids) :]
    return {*networks.after.centroid_zones.tolist(), *added.tolist()}


def scenario_traffic(base: Problem, networks: Networks, zoning: Zoning, read: Read) -> Traffics:
    assert base.traffic
    traffic = base.traffic
    if shares := traffic.route_shares:
        rows, columns = np.divmod(shares.cells, base.shape[1])
        cells = zoning.places[0][rows] * zoning.shape[1] + zoning.places[1][columns]
        traffic = replace(traffic, route_shares=replace(shares, cells=cells))
    if traffic.loadings:
        sides = [_loading(base, networks.after, zoning, axis, read) for axis in (0, 1)]
        traffic = replace(traffic, loadings=(sides[0], sides[1]))
    before = replace(traffic, network=networks.before)
    is_same = networks.after is networks.before
    return Traffics(before, before if is_same else replace(traffic, network=networks.after))


def skims(
    traffics: Traffics, zoning: Zoning, demand: Callable[[], Floats]
) -> tuple[Floats, Floats] | None:
    """Before and after. Any congestion is that of the base year's vehicles, the `demand`."""
    before, after = traffics
    has_new_zones = any(zoning.is_new(axis).any() for axis in (0, 1))
    if not before.loadings or (before is after and not has_new_zones):
        return None
    fills_up = before.is_assigned and (before.network.congestion or after.network.congestion)
    table = zoning.across(demand()) if fills_up and before is not after else None

    def costs(traffic: Traffic) -> Floats:
        network, loadings, at = traffic.network, traffic.loadings, None
        assert loadings
        if table is not None:
            routes = traffic.routes(zoning.shape, assign(network, loadings, table))
            at = link_costs(network, routes.load(table))
        return skim(network, loadings, zoning.shape, at)

    old = costs(before)
    return old, old if before is after else costs(after)


def _loading(base: Problem, network: LinkNetwork, zoning: Zoning, axis: int, read: Read) -> Loading:
    """The base run's zones join where they did, and a new one at its centroid or on the map."""
    assert base.traffic and base.traffic.loadings
    old = base.traffic.loadings[axis]
    parts = [replace(old, zones=zoning.places[axis][old.zones])]
    new = np.flatnonzero(zoning.is_new(axis))
    ids = np.array(zoning.ids[axis])[new]
    if len(new) and network.centroid_zones is not None and network.centroid_nodes is not None:
        nodes = pd.Index(network.node_ids).get_indexer(ids)
        is_node = (nodes >= len(base.traffic.network.node_ids)) & ~np.isin(
            ids, network.centroid_zones
        )
        network = replace(
            network,
            centroid_zones=np.append(network.centroid_zones, ids[is_node]),
            centroid_nodes=np.append(network.centroid_nodes, nodes[is_node]),
        )
        own = centroid_loadings(network, ids.tolist(), ())[0]
        parts.append(replace(own, zones=new[own.zones]))
        new = np.delete(new, own.zones)
    if len(new) and zoning.geometry and network.crs:
        from ticodm.building.placing import zone_loadings

        shapes = zoning.geometry.series(*zoning.ids)[axis].iloc[new]
        own = zone_loadings(network, shapes, shapes, (len(new), len(new)))[axis]
        parts.append(replace(own, zones=new[own.zones]))
        read.book.notes.append("A new zone joins the network at points spread over its shape.")
    offsets = np.cumsum([0, *(len(part.zones) for part in parts)])
    parts = [replace(part, places=part.places + k) for part, k in zip(parts, offsets, strict=False)]
    return Loading(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))
