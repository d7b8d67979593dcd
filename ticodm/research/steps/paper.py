"""The workflow's steps for the paper: its experiments, its figures and the comparison with it."""

from pathlib import Path
from typing import Any

import numpy as np

from ticodm.errors import InputError
from ticodm.figures.style import figure_style, save_figure
from ticodm.files.writing import atomic_path, write_text
from ticodm.research.paper import comparison
from ticodm.research.paper.figures import PLOTS
from ticodm.research.paper.runs import CityRuns, ShownRun
from ticodm.research.paper.synthetic import (
    CsvRow,
    by_proposal,
    by_size,
    plot_by_proposal,
    plot_by_size,
)
from ticodm.study.intermediates import read_rows, write_rows
from ticodm.support.arrays import Floats


def run_experiment(*, experiment: str, seed: int, table: Path) -> None:
    """Run the synthetic experiment `by_size` or `by_proposal`, and write its errors as CSV."""
    run = {"by_size": by_size, "by_proposal": by_proposal}[experiment]
    rows = list(run(seed=seed))
    write_rows(rows, table, columns=list(rows[0]))


def draw_experiment(*, experiment: str, table: Path, png: Path) -> None:
    """Save the figure of a synthetic experiment, from the CSV file of its errors."""
    plot = {"by_size": plot_by_size, "by_proposal": plot_by_proposal}[experiment]
    with figure_style():
        save_figure(plot(read_rows(table)), png, synthetic=True)


def compare_with_paper(
    *,
    metrics: Path,
    paper: Path,
    costs: list[Path],
    posteriors: list[Path],
    contrasted: tuple[str, ...] = (),
    truth: Path,
    tables: Path,
) -> None:
    """Write the Markdown tables that set a city's scores beside the paper's.

    `contrasted` names the runs whose parameters are listed.
    """
    ours = read_rows(metrics)
    true_table = np.load(truth)
    paths = {path.parent.name: path for path in posteriors}
    labels = {r["run"]: r for r in ours}

    def shown(name: str) -> ShownRun:
        return ShownRun.labelled(paths[name], labels[name])

    def draw_ssi(row: CsvRow) -> float:
        return comparison.mean_ssi(shown(row["run"]), row["quantity"], true_table)

    runs = [(labels[name]["cost"], shown(name)) for name in contrasted]
    blocks = {
        "scores": comparison.scores_table(ours, read_rows(paper), draw_ssi),
        "parameters": comparison.parameters_table(runs, true_table),
        "costs": comparison.costs_table({path.stem: _read_cost_matrix(path) for path in costs}),
        "accuracy": comparison.accuracy_table(ours),
    }
    write_text(tables, comparison.as_blocks(blocks))


def refresh_page(*, tables: Path, figures: list[Path], page: Path) -> None:
    """Put the tables into the page, and the figures into images/ beside it."""
    if not page.is_file():
        raise InputError(f"{page} does not exist: it comes with a checkout. Read {tables} instead.")
    old_page = page.read_text(encoding="utf-8")
    generated = tables.read_text(encoding="utf-8")
    write_text(page, comparison.refreshed(old_page, generated))
    for figure in figures:
        with atomic_path(page.parent / "images" / figure.name) as partial:
            partial.write_bytes(figure.read_bytes())


def _read_cost_matrix(path: Path) -> Floats:
    """(origin, destination): the costs in a CSV file whose first column holds the origins' ids."""
    return np.array([list(row.values())[1:] for row in read_rows(path)], float)


def draw_runs(
    *,
    figure: str,
    posteriors: tuple[Path, ...] = (),
    runs: tuple[dict[str, str], ...] = (),
    truth: Path | None = None,
    seed: int,
    labels: dict[str, Any],
    png: Path,
) -> None:
    """Save the named figure of some runs, which share a cost. `runs` holds their labels."""
    if not runs:
        raise InputError(
            f"{labels['title']} lacks the runs or the true table that {png.name} shows. "
            "docs/replication.md lists what each figure needs."
        )
    shown = [ShownRun.labelled(path, run) for path, run in zip(posteriors, runs, strict=True)]
    title = f"{labels['title']}, {runs[0]['cost']} cost"
    results = CityRuns(shown, title, None if truth is None else np.load(truth), seed)
    with figure_style():
        save_figure(PLOTS[figure](results), png, synthetic=labels["synthetic"])
