"""The tables that one step of the workflow leaves for the next: costs, and rows of scores."""

import csv
import io
import json
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ticodm.files.ids import write_csv
from ticodm.files.provenance import Provenance
from ticodm.files.writing import write_text
from ticodm.remarks import Remark, texts
from ticodm.study.totals import CityTotals

Row: TypeAlias = dict[str, Any]

# The columns of metrics.csv, in order.
_METRICS_COLUMNS = (
    *("model", "cost", "constraints", "intensity", "noise", "quantity", "basis_size"),
    *("mbd", "ssi", "srmse", "cp99", "rhat_max", "ess_min"),
    *("cp90", "crps", "cp90_free", "cp99_free", "converged", "draws", "city", "data", "run"),
    *("cpc", "inside_total_error"),
)


@dataclass(frozen=True, eq=False)
class CostMatrix:
    """The costs between a city's zones, with the remarks of the steps that made them."""

    matrix: pd.DataFrame  # (origin, destination), infinite where there is no route
    unit: str | None = None
    remarks: tuple[Remark, ...] = ()
    is_computed: bool = False  # by ticodm, so the user never saw them


def save_matrix(costs: CostMatrix, path: Path, notes: Path) -> None:
    """Write the costs as CSV with ids at `path`, and their unit and remarks as JSON at `notes`."""
    write_csv(costs.matrix.rename_axis("origin"), path, index=True)
    facts = {
        "unit": costs.unit,
        "notes": [remark.text for remark in costs.remarks],
        "readings": texts(costs.remarks, "reading"),
        "is_computed": costs.is_computed,
    }
    write_text(notes, json.dumps(facts, indent=1) + "\n")


def load_matrix(path: Path, notes: Path, totals: CityTotals) -> CostMatrix:
    """Read what `save_matrix` wrote, to the last bit. Its order is that of the totals."""
    columns = range(1, totals.shape[1] + 1)
    with path.open(encoding="utf-8", newline="") as lines:
        next(csv.reader(lines))
        values = np.loadtxt(
            lines, delimiter=",", quotechar='"', comments=None, usecols=columns, ndmin=2
        )
    matrix = pd.DataFrame(values, totals.origins, totals.destinations)
    facts = json.loads(notes.read_bytes())
    remarks = Provenance.from_dict(facts).remarks
    return CostMatrix(matrix, facts["unit"], remarks, facts.get("is_computed", False))


def write_rows(
    rows: Iterable[Row], path: Path, *, columns: Sequence[str] = _METRICS_COLUMNS
) -> None:
    """Write CSV, with six significant digits and a blank for what does not apply."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def read_rows(path: Path) -> list[Row]:
    """The rows of a CSV file by heading, with every value as text."""
    with path.open(encoding="utf-8", newline="") as lines:
        return list(csv.DictReader(lines))


def _cell(value: object) -> object:
    """A value as it is written: a float to six significant digits, and NaN as a blank."""
    if isinstance(value, float):
        return "" if math.isnan(value) else float(f"{value:.6g}")
    return value
