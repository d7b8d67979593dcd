"""The comparison of Cambridge with the paper, and the page of docs/ that shows it."""

from pathlib import Path

import numpy as np

from ticodm.arrays import Floats
from ticodm.errors import InputError
from ticodm.figures import replication
from ticodm.figures.runs import ShownRun
from ticodm.files.atomic import atomic_path, write_text
from ticodm.study.metric_rows import read_rows


def compare(
    *,
    metrics: Path,
    paper: Path,
    costs: list[Path],
    posteriors: list[Path],
    contrasted: tuple[str, ...] = (),
    truth: Path,
    tables: Path,
) -> None:
    """Write the page's tables. `contrasted` names the runs whose parameters it lists."""
    ours, true_table = read_rows(metrics), np.load(truth)
    paths, labels = {path.parent.name: path for path in posteriors}, {r["run"]: r for r in ours}

    def shown(name: str) -> ShownRun:
        return ShownRun.labelled(paths[name], labels[name])

    def draw_ssi(row: replication.Row) -> float:
        return replication.mean_ssi(shown(row["run"]), row["quantity"], true_table)

    runs = [(labels[name]["cost"], shown(name)) for name in contrasted]
    blocks = {
        "scores": replication.scores_table(ours, read_rows(paper), draw_ssi),
        "parameters": replication.parameters_table(runs, true_table),
        "costs": replication.costs_table({path.stem: _matrix(path) for path in costs}),
        "accuracy": replication.accuracy_table(ours),
    }
    write_text(tables, replication.as_blocks(blocks))


def refresh_page(*, tables: Path, figures: list[Path], page: Path) -> None:
    """Put the tables into the page, and the figures into images/ beside it."""
    if not page.is_file():
        raise InputError(f"{page} does not exist: it comes with a checkout. Read {tables} instead.")
    texts = (path.read_text(encoding="utf-8") for path in (page, tables))
    write_text(page, replication.refreshed(*texts))
    for figure in figures:
        with atomic_path(page.parent / "images" / figure.name) as partial:
            partial.write_bytes(figure.read_bytes())


def _matrix(path: Path) -> Floats:
    return np.array([list(row.values())[1:] for row in read_rows(path)], float)
