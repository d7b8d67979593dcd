"""The comparison of Cambridge with the paper, and the page of docs/ that shows it."""

from pathlib import Path

import numpy as np

from ticodm.arrays import Floats
from ticodm.errors import InputError
from ticodm.figures import replication
from ticodm.figures.runs import ShownRun
from ticodm.files.atomic import atomic_path, write_text
from ticodm.posterior.posterior import open_posterior
from ticodm.study.metric_rows import read_rows


def compare(
    *,
    metrics: Path,
    paper: Path,
    costs: list[Path],
    posteriors: tuple[Path, ...] = (),
    runs: tuple[dict[str, str], ...] = (),
    truth: Path,
    tables: Path,
) -> None:
    """Write the page's tables."""
    ours, true_table = read_rows(metrics), np.load(truth)
    shown = [
        (run.pop("cost"), ShownRun(open_posterior(path), **run))
        for path, run in zip(posteriors, runs, strict=True)
    ]
    blocks = {
        "scores": replication.scores_table(ours, read_rows(paper)),
        "parameters": replication.parameters_table(shown, true_table.sum(1), true_table.sum(0)),
        "costs": replication.costs_table({path.stem: _matrix(path) for path in costs}),
        "accuracy": replication.accuracy_table(ours),
    }
    write_text(tables, replication.as_blocks(blocks))


def refresh_page(*, tables: Path, figures: list[Path], page: Path) -> None:
    """Put the tables into the page, and the figures into the folder of its name."""
    if not page.is_file():
        raise InputError(f"{page} does not exist: it comes with a checkout. Read {tables} instead.")
    texts = (path.read_text(encoding="utf-8") for path in (page, tables))
    write_text(page, replication.refreshed(*texts))
    for figure in figures:
        with atomic_path(page.with_suffix("") / figure.name) as partial:
            partial.write_bytes(figure.read_bytes())


def _matrix(path: Path) -> Floats:
    return np.array([list(row.values())[1:] for row in read_rows(path)], float)
