"""The look that all figures share, and how they are saved."""

from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib as mpl
import matplotlib.style
from cycler import cycler
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.transforms import Bbox

from ticodm.files.writing import atomic_path

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
BLUE, VERMILION, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PURPLE, SKY, YELLOW, BLACK = "#CC79A7", "#56B4E9", "#F0E442", "#000000"
PALETTE = (BLUE, VERMILION, GREEN, ORANGE, PURPLE, SKY, YELLOW, BLACK)
GREY = "#8C8C8C"
SEQUENTIAL = "viridis"
DIVERGING = "RdBu_r"

_STYLE: dict[str, Any] = {
    "axes.prop_cycle": cycler(color=PALETTE),
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlesize": 10,
    "figure.titlesize": 12,
    "font.size": 9,
    "image.cmap": SEQUENTIAL,
    "legend.frameon": False,
    "pdf.fonttype": 42,
    "savefig.dpi": 150,
    # Names come from users, and a $ in one is not mathematics. Write symbols in Unicode.
    "text.parse_math": False,
}


def figure_style() -> AbstractContextManager[None]:
    """A context to draw and save in, which overrides the user's own Matplotlib settings.

    Matplotlib labels logarithmic axes with mathtext, so pass those to `plain_log_ticks`.
    """
    return matplotlib.style.context(["default", _STYLE])


def new_figure(width: float, height: float) -> Figure:
    """An empty figure, sized in inches, that needs no display and no pyplot."""
    return Figure(figsize=(width, height), layout="constrained")


def plain_log_ticks(axis: Axis) -> None:
    """Label a logarithmic axis with ordinary numbers."""
    axis.set_major_formatter("{x:,.10g}")
    axis.set_minor_formatter(mpl.ticker.NullFormatter())


def save_figure(figure: Figure, png_path: str | Path, *, synthetic: bool = False) -> None:
    """Write the PNG and a PDF beside it, each whole or not at all, and the same on every run."""
    with figure_style():
        page = _stamp(figure) if synthetic else None
        with atomic_path(png_path) as partial:
            figure.savefig(partial, format="png", bbox_inches=page, metadata={"Software": None})
        with atomic_path(Path(png_path).with_suffix(".pdf")) as partial:
            undated = {"CreationDate": None, "Creator": None, "Producer": None}
            figure.savefig(partial, format="pdf", bbox_inches=page, metadata=undated)


def _stamp(figure: Figure) -> Bbox:
    """Write SYNTHETIC DATA in a strip below the figure. Returns the longer page, in inches."""
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    width, height = figure.get_size_inches()
    figure.text(0.995, -0.15 / height, "SYNTHETIC DATA", ha="right", color=VERMILION, weight="bold")
    for legend in figure.legends:
        if legend.get_bbox_to_anchor() is figure.bbox:  # it would follow the edge of the page
            legend.set_bbox_to_anchor((0, 0, 1, 1), figure.transFigure)
    return Bbox([[0, -0.2], [width, height]])
