"""The figure of a synthetic experiment."""

from pathlib import Path

from ticodm.figures.experiments import plot_by_proposal, plot_by_size
from ticodm.figures.style import figure_style, save_figure
from ticodm.study.metric_rows import read_rows


def draw(*, experiment: str, table: Path, png: Path) -> None:
    plot = {"by_size": plot_by_size, "by_proposal": plot_by_proposal}[experiment]
    with figure_style():
        save_figure(plot(read_rows(table)), png, synthetic=True)
