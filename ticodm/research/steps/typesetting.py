"""Setting a city's metrics as a table in Markdown and LaTeX, with the paper's measures."""

from pathlib import Path
from typing import Any

from ticodm.files.writing import write_text
from ticodm.research.paper.comparison import latex_table, markdown_table, markdown_text, rounded
from ticodm.study.intermediates import read_rows

_LABELS = ("model", "cost", "constraints", "intensity", "noise", "quantity")
_FIGURES = {  # heading and decimals
    "basis_size": ("Basis", 0),
    "mbd": ("MBD", 0),
    "ssi": ("SSI", 2),
    "srmse": ("SRMSE", 2),
    "cp99": ("CP99", 2),
    "rhat_max": ("R-hat", 3),
    "ess_min": ("ESS", 0),
}
_KEY = (
    "Basis: moves in the Markov basis. MBD: half the L1 distance of a draw from the true table, in "
    "trips. SSI: Sorensen similarity of the mean. SRMSE: root mean square error over the mean "
    "cell. CP99: share of true cells inside their 99% interval. R-hat and ESS: the worst over "
    "cells and parameters. A blank does not apply, or needs a true table."
)


def typeset(*, table: Path, labels: dict[str, Any], markdown: Path, latex: Path) -> None:
    """Write a city's metrics.csv in both forms. `labels` has its `title` and `synthetic`."""
    headings = [*map(str.capitalize, _LABELS), *(heading for heading, _ in _FIGURES.values())]
    rows = [
        [row[key] for key in _LABELS] + [rounded(row[k], n) for k, (_, n) in _FIGURES.items()]
        for row in read_rows(table)
    ]
    title = labels["title"] + (": SYNTHETIC DATA" if labels["synthetic"] else "")
    body = markdown_table(headings, rows, labels=len(_LABELS))
    write_text(markdown, f"# {markdown_text(title)}\n\n{body}\n{_KEY}\n")
    write_text(latex, latex_table(headings, rows, labels=len(_LABELS), caption=f"{title}. {_KEY}"))
