"""Costs between zones, before any edge correction."""

from pathlib import Path

from ticodm.geography.area import load_area
from ticodm.geography.costs import Costs, facility_costs, network_costs, zone_costs
from ticodm.geography.facilities import load_facilities
from ticodm.geography.network import load_network
from ticodm.geography.settings import NetworkSettings
from ticodm.study.matrices import save_matrix


def along_routes(
    *,
    zones: Path,
    facilities: Path,
    network: Path,
    settings: NetworkSettings,
    matrix: Path,
    notes: Path,
) -> None:
    area, places, streets = load_area(zones), load_facilities(facilities), load_network(network)
    costs = network_costs(streets, places, area, settings)
    _save(costs, [*area.notes, *streets.notes, *places.notes], matrix, notes)


def between_facilities(*, zones: Path, facilities: Path, matrix: Path, notes: Path) -> None:
    area, places = load_area(zones), load_facilities(facilities)
    _save(facility_costs(places, area), [*area.notes, *places.notes], matrix, notes)


def between_zones(*, zones: Path, matrix: Path, notes: Path) -> None:
    area = load_area(zones)
    _save(zone_costs(area), list(area.notes), matrix, notes)


def _save(costs: Costs, earlier: list[str], matrix: Path, notes: Path) -> None:
    costs.matrix.attrs = {"unit": costs.unit, "notes": [*earlier, *costs.notes]}
    save_matrix(costs.matrix, matrix, notes)
