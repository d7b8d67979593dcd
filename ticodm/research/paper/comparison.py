"""The Markdown tables that set the Cambridge results beside the paper's."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ticodm.errors import InputError
from ticodm.posterior.scores import srmse, ssi
from ticodm.research.paper.runs import ShownRun
from ticodm.research.paper.synthetic import paper_mean, r_squared
from ticodm.support.arrays import Floats, Ints

# Tables as Markdown and LaTeX, in which any text stays text.

_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&~$#]")
_LATEX = {character: f"\\{character}" for character in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after a line break, these two would be read as its options
    "*": "{*}",
}


def markdown_text(text: str) -> str:
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split()))


def latex_text(text: str) -> str:
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def markdown_table(headings: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int) -> str:
    """The first `labels` columns are set left, and the figures after them right."""
    rule = ["---"] * labels + ["--:"] * (len(headings) - labels)
    head, *body = ([markdown_text(cell) for cell in row] for row in (headings, *rows))
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def latex_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int, caption: str
) -> str:
    """A table that may run over pages, for `\\input`."""
    head, *body = (" & ".join(map(latex_text, row)) + r" \\" for row in (headings, *rows))
    lines = [
        r"% Needs \usepackage{booktabs,longtable}.",
        r"\begingroup\scriptsize\setlength{\tabcolsep}{3pt}",
        # Centred even where it is wider than the text, as it is in the plain article class.
        r"\setlength{\LTleft}{0pt plus 1fill minus 1fill}\setlength{\LTright}{\LTleft}",
        rf"\begin{{longtable}}{{{'l' * labels}{'r' * (len(headings) - labels)}}}",
        rf"\caption{{{latex_text(caption)}}} \\",
        *(r"\toprule", head, r"\midrule", r"\endfirsthead"),
        *(r"\toprule", head, r"\midrule", r"\endhead"),
        *body,
        *(r"\bottomrule", r"\end{longtable}", r"\endgroup"),
    ]
    return "\n".join(lines) + "\n"


def rounded(value: str, digits: int) -> str:
    """A figure from a CSV file, with blanks left blank."""
    return f"{float(value):,.{digits}f}" if value else ""


# The Markdown tables that set the Cambridge results beside the paper's.

Row: TypeAlias = Mapping[str, str]
Rows: TypeAlias = Sequence[Row]

PUBLISHED = "published"

_KEYS = ("model", "constraints", "intensity", "noise", "quantity")
_SCORES = {
    "srmse": ("SRMSE", 2),
    "ssi": ("SSI of a draw", 2),
    "cp99": ("CP99", 2),
    "mbd": ("MBD", 0),
    "basis_size": ("Basis", 0),
}
_BLOCK = re.compile(r"<!-- generated: (\w+) -->\n.*?<!-- end -->\n", re.DOTALL)


def scores_table(ours: Rows, paper: Rows, draw_ssi: Callable[[Row], float]) -> str:
    """Each of the paper's rows as "ours / the paper's", with a dash for a run that we lack."""
    found = {_key(row): row for row in ours if row["cost"] == PUBLISHED}
    lines, draws = [], set()
    for row in paper:
        mine = dict(found.get(_key(row), {}))
        if mine:
            mine["ssi"] = str(draw_ssi(mine))
            draws.add(f"{int(mine['draws']):,} for `{row['model']}`")
        lines.append([*_key(row), *(_pair(mine, row, score) for score in _SCORES)])
    headings = [*map(str.capitalize, _KEYS), *(heading for heading, _ in _SCORES.values())]
    table = markdown_table(headings, lines, labels=len(_KEYS))
    return f"{table}\nDraws: {', '.join(sorted(draws))}.\n"


def _pair(mine: Row, theirs: Row, score: str) -> str:
    ours, published = (rounded(row.get(score, ""), _SCORES[score][1]) for row in (mine, theirs))
    return f"{ours or '–'} / {published}" if published else ""


def mean_ssi(run: ShownRun, quantity: str, truth: Ints) -> float:
    """The SSI of a draw, averaged over draws, which is what the paper's figures match."""
    draws = run.cells(quantity, run.spaced(run.posterior.draws), np.ones(truth.shape, bool))
    return float(np.mean([ssi(draw, truth.ravel()) for draw in draws]))


def accuracy_table(ours: Rows) -> str:
    """The SRMSE of the mean table on each cost, for the runs that know at least a margin."""
    costs = list(dict.fromkeys(row["cost"] for row in ours))
    runs: dict[tuple[str, ...], dict[str, str]] = {}
    for row in ours:
        if row["quantity"] == "table" and row["constraints"] not in ("none", "total"):
            runs.setdefault(_key(row)[:-1], {})[row["cost"]] = rounded(row["srmse"], 2)
    lines = [[*run, *(found.get(cost, "") for cost in costs)] for run, found in runs.items()]
    return markdown_table([*map(str.capitalize, _KEYS[:-1]), *costs], lines, labels=4)


def costs_table(costs: Mapping[str, Floats]) -> str:
    """How each cost matrix compares with the published one, and with straight lines."""
    published = costs[PUBLISHED] / costs[PUBLISHED].sum()
    lines = [
        [
            name,
            f"{np.corrcoef(cost.ravel(), costs['straight'].ravel())[0, 1]:.2f}",
            _two_digits(np.abs(cost / cost.sum() / published - 1).max()),
        ]
        for name, cost in costs.items()
    ]
    headings = ["Cost", "Correlation with straight", "Largest relative difference from published"]
    return markdown_table(headings, lines, labels=1)


def parameters_table(runs: Iterable[tuple[str, ShownRun]], truth: Ints) -> str:
    """α, β and R² of each run on its cost, and how far the approximation misses the rows."""
    lines = []
    for cost, run in runs:
        posterior = run.posterior
        alpha, beta = (posterior.variable(name) for name in ("alpha", "beta"))
        attraction = posterior.average(posterior.variable("log_attraction"))
        intensity = posterior.cell_means("intensity")
        implied = paper_mean(intensity, truth.sum(0)).sum(1)
        figures = [
            *(f"{draws.mean():.3f} ± {draws.std():.3f}" for draws in (alpha, beta)),
            f"{r_squared(attraction, run.interaction.log_sizes):.2f}",
            f"{np.abs(implied - truth.sum(1)).sum() / truth.sum():.3f}",
            f"{srmse(intensity, truth):.2f}",
        ]
        lines.append([cost, run.noise, run.constraints, *figures])
    headings = ["Cost", "Noise", "Constraints", "α", "β", "R²", "Row error", "SRMSE of Λ"]
    return markdown_table(headings, lines, labels=3)


def as_blocks(tables: Mapping[str, str]) -> str:
    """Each table between comments that name it."""
    return "\n".join(f"<!-- generated: {k} -->\n\n{v}\n<!-- end -->\n" for k, v in tables.items())


def refreshed(page: str, generated: str) -> str:
    """The page with each of its named blocks replaced by the generated one."""
    blocks = {found[1]: found[0] for found in _BLOCK.finditer(generated)}
    if lacking := blocks.keys() ^ set(_BLOCK.findall(page)):
        raise InputError(f"The page and its tables do not both have the block `{min(lacking)}`.")
    return _BLOCK.sub(lambda found: blocks[found[1]], page)


def _key(row: Row) -> tuple[str, ...]:
    return tuple(row[key] for key in _KEYS)


def _two_digits(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"
