"""Tables made of the scores on each cost."""

import warnings
from pathlib import Path

from ticodm.errors import ConvergenceWarning, InputError, list_some
from ticodm.study.metric_rows import Row, read_rows, write_rows


def gather(*, parts: tuple[Path, ...] = (), table: Path) -> None:
    """One city's metrics.csv."""
    rows = [row for part in parts for row in read_rows(part)]
    write_rows(rows, table)
    if doubtful := list(dict.fromkeys(row["run"] for row in rows if row["converged"] == "False")):
        message = f"These runs have not converged: {list_some(doubtful, 3)}. Raise `draws`."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def compare_corrections(*, parts: tuple[Path, ...] = (), table: Path) -> None:
    """The SRMSE of each run's table under each correction, side by side."""
    if not parts:
        raise InputError("No city of `cities:` has both `osm` and `flows` on disk to compare on.")
    compared: dict[tuple[str, ...], Row] = {}
    for row in (row for part in parts for row in read_rows(part) if row["quantity"] == "table"):
        case = {key: row[key] for key in ("city", "data", "model", "constraints")}
        method = row["cost"].partition("-")[2]
        compared.setdefault(tuple(case.values()), case)[f"srmse_{method}"] = row["srmse"]
    rows = list(compared.values())
    write_rows(rows, table, columns=list(rows[0]))
