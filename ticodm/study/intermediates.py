"""The files that one step of the workflow leaves for the next."""

import csv
import io
import json
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ticodm.files.ids import write_csv
from ticodm.files.provenance import Provenance
from ticodm.files.writing import write_text
from ticodm.network.links import ReadCounts
from ticodm.network.reading import ReadNetwork
from ticodm.posterior.problem_format import load_record, save_record
from ticodm.remarks import Remark, texts
from ticodm.study.totals import Totals

# A cost matrix as CSV with ids, and its unit and notes as JSON beside it.


@dataclass(frozen=True, eq=False)
class CostMatrix:
    """Costs as one step of the workflow leaves them for the next."""

    matrix: pd.DataFrame  # (origin, destination), infinite where there is no route
    unit: str | None = None
    remarks: tuple[Remark, ...] = ()
    is_computed: bool = False  # by ticodm, so the user never saw them


def save_matrix(costs: CostMatrix, path: Path, notes: Path) -> None:
    write_csv(costs.matrix.rename_axis("origin"), path, index=True)
    facts = {
        "unit": costs.unit,
        "notes": [remark.text for remark in costs.remarks],
        "readings": texts(costs.remarks, "reading"),
        "is_computed": costs.is_computed,
    }
    write_text(notes, json.dumps(facts, indent=1) + "\n")


def load_matrix(path: Path, notes: Path, totals: Totals) -> CostMatrix:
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


# A city's network of links and its placed counts, each with what its reader said.


def save_read(read: ReadNetwork | ReadCounts, path: Path) -> None:
    provenance, record, used = read
    save_record(record, provenance.to_dict() | {"used": used}, path)


def load_links(path: Path) -> ReadNetwork:
    network, facts = load_record(path)
    return ReadNetwork(Provenance.from_dict(facts), network, facts["used"])


def load_counts(path: Path) -> ReadCounts:
    placed, facts = load_record(path)
    return ReadCounts(Provenance.from_dict(facts), placed, facts["used"])


# The rows of metrics.csv.

Row: TypeAlias = dict[str, Any]

COLUMNS = (
    *("model", "cost", "constraints", "intensity", "noise", "quantity", "basis_size"),
    *("mbd", "ssi", "srmse", "cp99", "rhat_max", "ess_min"),
    *("cp90", "crps", "cp90_free", "cp99_free", "converged", "draws", "city", "data", "run"),
    *("cpc", "inside_total_error"),
)


def write_rows(rows: Iterable[Row], path: Path, *, columns: Sequence[str] = COLUMNS) -> None:
    """Write CSV, with six significant digits and a blank for what does not apply."""
    text = io.StringIO()
    writer = csv.DictWriter(text, columns, extrasaction="ignore", lineterminator="\n")
    writer.writeheader()
    writer.writerows({key: _cell(value) for key, value in row.items()} for row in rows)
    write_text(path, text.getvalue())


def read_rows(path: Path) -> list[Row]:
    with path.open(encoding="utf-8", newline="") as lines:
        return list(csv.DictReader(lines))


def _cell(value: Any) -> Any:
    if isinstance(value, float):
        return "" if value != value else float(f"{value:.6g}")
    return value
