"""The cost matrix that the models see, with an edge correction."""

from pathlib import Path

from ticodm.geography.area import load_area
from ticodm.geography.edge import apply_edge_factors, edge_factors
from ticodm.geography.facilities import load_facilities
from ticodm.geography.settings import EdgeSettings
from ticodm.study.matrices import save_matrix
from ticodm.study.steps.cost_matrix import normalised, read_costs
from ticodm.study.totals import load_totals


def correct(
    *,
    totals: Path,
    matrix: Path,
    matrix_notes: Path | None = None,
    zones: Path,
    facilities: Path,
    factors: Path | None = None,
    settings: EdgeSettings,
    has_ids: bool,
    normalise: bool,
    cost: Path,
    notes: Path,
) -> None:
    costs = read_costs(matrix, matrix_notes, load_totals(totals), has_ids=has_ids)
    found = edge_factors(load_area(zones), load_facilities(facilities), settings, file=factors)
    corrected = apply_edge_factors(costs, found)
    corrected.attrs = {**costs.attrs, "notes": [*costs.attrs["notes"], *found.notes]}
    save_matrix(normalised(corrected) if normalise else corrected, cost, notes)
