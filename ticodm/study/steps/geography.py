"""The steps from a city's zones and streets to its costs, its network of links and its maps.

Each job is a new process, so a heavy module that few of these steps use is imported inside them.
"""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.census.cambridge import read_plain_matrix
from ticodm.errors import InputError
from ticodm.files.ids import write_csv
from ticodm.files.provenance import Provenance
from ticodm.files.values import Pairs
from ticodm.geography.area import StudyArea, load_area
from ticodm.geography.edge_correction import apply_edge_factors, edge_factors
from ticodm.geography.facilities import find_facilities, load_facilities, save_facilities
from ticodm.geography.network import load_streets, read_streets, save_streets
from ticodm.geography.settings import EdgeSettings, FacilitySettings, Mode, NetworkSettings
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.lodes import lodes_files
from ticodm.inputs.reading import driven_classes, read_input, read_inputs, read_network_input
from ticodm.network.costs import ZoneCosts, facility_costs, network_costs, zone_costs
from ticodm.network.links import TravelMode
from ticodm.network.reading import ReadNetwork
from ticodm.network.streets import street_links
from ticodm.remarks import Remark
from ticodm.study.intermediates import CostMatrix, load_matrix, save_matrix
from ticodm.study.links import save_with_provenance
from ticodm.study.reading import fill_inputs, sides_of
from ticodm.study.totals import CityTotals, load_totals


def build_graph(*, osm: Path, zones: Path, settings: NetworkSettings, network: Path) -> None:
    """Write the graph of the streets of an OSM extract around the city's zones."""
    save_streets(read_streets(osm, load_area(zones), settings), network)


def export_graph(*, network: Path, zones: Path, file: Path) -> None:
    """Write the graph of the streets as GraphML."""
    from ticodm.geography.network import as_graph, write_graphml

    write_graphml(as_graph(load_streets(network).connected, load_area(zones).crs), file)


def sample_facilities(
    *,
    zones: Path,
    osm: Path | None = None,
    homes: Path | None = None,
    workplaces: Path | None = None,
    network: Path | None = None,
    settings: FacilitySettings,
    seed: int,
    facilities: Path,
) -> None:
    """Write a sample of each zone's homes and workplaces, from the city's files or from OSM."""
    sampled = find_facilities(
        load_area(zones),
        settings,
        osm=osm,
        homes=homes,
        workplaces=workplaces,
        network=None if network is None else load_streets(network).connected,
        seed=seed,
    )
    save_facilities(sampled, facilities)


def route_costs(
    *,
    zones: Path,
    facilities: Path,
    network: Path,
    settings: NetworkSettings,
    matrix: Path,
    notes: Path,
) -> None:
    """Write the costs between zones, from shortest paths between their facilities."""
    area = load_area(zones)
    places = load_facilities(facilities)
    streets = load_streets(network)
    costs = network_costs(streets, places, area, settings)
    _save_costs(costs, area, [*streets.notes, *places.notes], matrix, notes)


def route_mode(
    *, osm: Path, zones: Path, facilities: Path, settings: NetworkSettings, mode: Mode, matrix: Path
) -> None:
    """Write the costs of shortest paths between facilities, on the ways that one mode can use."""
    mode_settings = settings.for_mode(mode)
    area = load_area(zones)
    streets = read_streets(osm, area, mode_settings)
    costs = network_costs(streets, load_facilities(facilities), area, mode_settings)
    write_csv(costs.matrix.rename_axis("origin"), matrix, index=True)


def facility_distances(*, zones: Path, facilities: Path, matrix: Path, notes: Path) -> None:
    """Write the costs between zones, from straight lines between their facilities."""
    area = load_area(zones)
    places = load_facilities(facilities)
    _save_costs(facility_costs(places, area), area, places.notes, matrix, notes)


def zone_distances(*, zones: Path, matrix: Path, notes: Path) -> None:
    """Write the straight-line costs between the zones of a city that has no facilities."""
    area = load_area(zones)
    _save_costs(zone_costs(area), area, [], matrix, notes)


def _save_costs(
    costs: ZoneCosts, area: StudyArea, earlier: Iterable[str], matrix: Path, notes: Path
) -> None:
    """Write computed costs with their remarks: the area's, the `earlier` steps' and their own."""
    remarks = (*area.remarks, *map(Remark, [*earlier, *costs.notes]))
    save_matrix(CostMatrix(costs.matrix, costs.unit, remarks, is_computed=True), matrix, notes)


def correct_edges(
    *,
    totals: Path,
    matrix: Path,
    matrix_notes: Path | None = None,
    zones: Path | None = None,
    facilities: Path | None = None,
    factors: Path | None = None,
    settings: EdgeSettings | None = None,
    columns: dict[str, str] | None = None,
    absent: str | None = None,
    has_ids: bool,
    normalise: bool,
    cost: Path,
    notes: Path,
) -> None:
    """Write the matrix that the models see, as `cost`, after any edge correction and scaling.

    Without `settings`, no correction applies. `factors` is a file of factors by zone, and `absent`
    is the city's `absent_costs`.
    """
    costs = _read_costs(matrix, matrix_notes, load_totals(totals), columns, absent, has_ids=has_ids)
    if settings and zones and facilities:
        correction = edge_factors(
            load_area(zones), load_facilities(facilities), settings, file=factors
        )
        remarks = (*costs.remarks, *map(Remark, correction.notes))
        costs = replace(costs, matrix=apply_edge_factors(costs.matrix, correction), remarks=remarks)
    save_matrix(_normalised(costs) if normalise else costs, cost, notes)


def _read_costs(
    path: Path,
    notes: Path | None,
    totals: CityTotals,
    columns: dict[str, str] | None,
    absent: str | None,
    *,
    has_ids: bool,
) -> CostMatrix:
    """The costs of an earlier step, which leaves `notes`, or else those of the user's file.

    A file without ids is taken to be in the order of the totals. No route is an infinite cost.
    """
    from ticodm.building.costs import cost_matrix

    if notes is not None:
        return load_matrix(path, notes, totals)
    if has_ids:
        pairs = read_input("cost", path, columns)
    else:
        values = read_plain_matrix(path, totals.origins, totals.destinations).to_numpy()
        reading = Remark(f"Read {path.name} as cost: a matrix, by position.", "reading")
        provenance = Provenance(str(path), remarks=(reading,))
        pairs = Pairs.from_matrix(provenance, totals.origins, totals.destinations, values)
    origins, destinations = sides_of(totals)
    margins = totals.origin_totals, totals.destination_totals
    skim = cost_matrix(pairs, origins, destinations, margins, absent=absent)
    matrix = pd.DataFrame(skim.values, totals.origins, totals.destinations)
    return CostMatrix(matrix, remarks=(*pairs.provenance.remarks, *skim.remarks))


def _normalised(costs: CostMatrix) -> CostMatrix:
    """The costs, scaled so that the finite ones sum to one. They then have no unit."""
    values = costs.matrix.to_numpy()
    scaled = costs.matrix / values.sum(where=np.isfinite(values))
    return CostMatrix(scaled, remarks=(*costs.remarks, Remark("Costs are scaled to sum to 1.")))


# The figures of a city's geography.


def draw_geography(
    *, zones: Path, facilities: Path, network: Path | None = None, labels: dict[str, Any], png: Path
) -> None:
    """Draw the map of the zones, the facilities and any streets."""
    from ticodm.figures.maps import plot_geography

    streets = None if network is None else load_streets(network)
    plot_geography(load_area(zones), load_facilities(facilities), streets, png, **labels)


def draw_ripley(
    *,
    zones: Path,
    facilities: Path,
    settings: EdgeSettings,
    seed: int,
    labels: dict[str, Any],
    png: Path,
) -> None:
    """Draw Ripley's K function of the homes and workplaces, beside that of random patterns."""
    from ticodm.figures.maps import plot_ripley

    plot_ripley(load_area(zones), load_facilities(facilities), settings, png, seed=seed, **labels)


def draw_factors(
    *, zones: Path, facilities: Path, settings: EdgeSettings, labels: dict[str, Any], png: Path
) -> None:
    """Draw the map of each zone's factor of edge correction."""
    from ticodm.figures.maps import plot_edge_factors

    area = load_area(zones)
    factors = edge_factors(area, load_facilities(facilities), settings)
    plot_edge_factors(area, factors, png, **labels)


# A city's network of links.


def link_streets(
    *, osm: Path, zones: Path, settings: NetworkSettings, mode: TravelMode, links: Path
) -> None:
    """Write the streets that one mode can use as a network of links, for assignment."""
    area = load_area(zones)
    streets = read_streets(osm, area, settings.for_mode(mode))
    save_with_provenance(street_links(streets, area.crs, mode), links)


def read_links(
    *,
    file: Path,
    beside: tuple[Path, ...] = (),
    origins: Path | None = None,
    destinations: Path | None = None,
    segments: Path | None = None,
    destination_segments: Path | None = None,
    cells: Path | None = None,
    options: dict[str, Any],
    columns: dict[str, str] | None = None,
    links: Path,
) -> None:
    """Write a model's network as a network of links.

    The files `beside` it only tell the workflow when to run this again, as the reader finds them
    for itself. The trip ends, the totals by segment or the known cells name any classes of
    vehicle, whose own links are kept.
    """
    ends = {"origins": origins, "destinations": destinations}
    ends |= {"segments": segments, "destination_segments": destination_segments}
    files = {name: path for name, path in ends.items() if path}
    if cells and not files:
        files = {"cells": cells}
    classes = []
    with suppress(InputError):  # the steps that use those files report their faults
        trip_ends = fill_inputs(options | {"round": True}, files, {}, columns or {})
        classes = [] if lodes_files(files) else driven_classes(read_inputs(trip_ends))
    read = read_network_input(Inputs(network=file, column=columns, **options), classes)
    if not isinstance(read, ReadNetwork):
        raise InputError(f"{file} is no model's network. Give a map of streets as `osm`.")
    save_with_provenance(read, links)
