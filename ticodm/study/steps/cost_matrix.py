"""The cost matrix that the models see, when no edge correction applies."""

from pathlib import Path

import pandas as pd

from ticodm.files.pairs import read_pairs
from ticodm.files.published import read_plain_matrix
from ticodm.problem.build import cost_matrix
from ticodm.problem.labelled import as_pairs
from ticodm.problem.study_area import Side
from ticodm.study.matrices import load_matrix, save_matrix
from ticodm.study.totals import Totals, load_totals


def leave_uncorrected(
    *,
    totals: Path,
    matrix: Path,
    matrix_notes: Path | None = None,
    has_ids: bool,
    normalise: bool,
    cost: Path,
    notes: Path,
) -> None:
    costs = read_costs(matrix, matrix_notes, load_totals(totals), has_ids=has_ids)
    save_matrix(normalised(costs) if normalise else costs, cost, notes)


def read_costs(path: Path, notes: Path | None, totals: Totals, *, has_ids: bool) -> pd.DataFrame:
    """Costs from an earlier step, which leaves notes, or else from the user's file."""
    if notes is not None:
        return load_matrix(path, notes, totals)
    if has_ids:
        given = read_pairs(path, kind="costs")
    else:
        given = read_plain_matrix(path, totals.origins, totals.destinations)
    rows = Side(totals.origins, totals.origin_source)
    columns = Side(totals.destinations, totals.destination_source)
    values = cost_matrix(as_pairs(given, "cost", counts=False), None, rows, columns)
    matrix = pd.DataFrame(values, totals.origins, totals.destinations)
    matrix.attrs = {"unit": None, "notes": [f"Costs are read from {path.name}."]}
    return matrix


def normalised(costs: pd.DataFrame) -> pd.DataFrame:
    scaled = costs / costs.to_numpy().sum()
    scaled.attrs = {"unit": None, "notes": [*costs.attrs["notes"], "Costs are scaled to sum to 1."]}
    return scaled
