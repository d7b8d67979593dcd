"""The validation table of the overdispersed model."""

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path
from statistics import fmean, median

from ticodm.study.metric_rows import Row, read_rows, write_rows

_MODEL = "overdispersed"


def summarise(*, parts: list[Path], table: Path) -> None:
    """A row for each case: the median SRMSE and the mean of the other scores over its areas."""
    groups: dict[tuple[str, ...], list[Row]] = defaultdict(list)
    for run in (run for part in parts for run in read_rows(part)):
        groups[run["case"], run["constraints"], run["inputs"], run["model"]].append(run)
    rows = []
    for (case, constraints, inputs, model), runs in groups.items():
        if model != _MODEL:
            continue
        row: Row = {"case": case, "constraints": constraints, "inputs": inputs, "areas": len(runs)}
        row |= _scores(runs)
        for rival in ("ipf", "harris-wilson", "poisson"):
            scores = _scores(groups[case, constraints, "polygons", rival])
            row |= {f"{name}_{rival}": value for name, value in scores.items()}
        rows.append(row | {"crps_gain": 1 - row["crps"] / row["crps_poisson"]})
    write_rows(rows, table, columns=list(rows[0]))


def _scores(runs: Sequence[Row]) -> dict[str, float]:
    means = {
        name: fmean(float(run[name]) for run in runs) for name in ("cp90_free", "cp99_free", "crps")
    }
    return {"srmse": median(float(run["srmse"]) for run in runs), **means}
