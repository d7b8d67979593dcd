"""Tables as Markdown and LaTeX, and those that set the Cambridge results beside the paper's."""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence

import numpy as np

from ticodm.errors import InputError
from ticodm.posterior.scores import srmse, ssi
from ticodm.research.paper.runs import ShownRun
from ticodm.research.paper.synthetic import CsvRow, CsvRows, paper_mean, r_squared
from ticodm.support.arrays import Floats, Ints

_MARKDOWN = re.compile(r"[\\`*_\[\]<>|&~$#]")  # the characters that need a backslash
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

_PUBLISHED = "published"  # the name of the cost matrix that came with the paper

# the columns that identify a run
_KEYS = ("model", "constraints", "intensity", "noise", "quantity")
# The heading and the decimal places of each score.
_SCORES = {
    "srmse": ("SRMSE", 2),
    "ssi": ("SSI of a draw", 2),
    "cp99": ("CP99", 2),
    "mbd": ("MBD", 0),
    "basis_size": ("Basis", 0),
}
# A generated table in a page, with its name.
_BLOCK = re.compile(r"<!-- generated: (\w+) -->\n.*?<!-- end -->\n", re.DOTALL)


def markdown_text(text: str) -> str:
    """The text on one line, escaped so that Markdown shows it as it is."""
    return _MARKDOWN.sub(r"\\\g<0>", " ".join(text.split()))


def latex_text(text: str) -> str:
    """The text on one line, escaped so that LaTeX shows it as it is."""
    return " ".join(text.split()).translate(str.maketrans(_LATEX))


def markdown_table(headings: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int) -> str:
    """A Markdown table with its first `labels` columns set left, and the others right."""
    rule = ["---"] * labels + ["--:"] * (len(headings) - labels)
    head = [markdown_text(heading) for heading in headings]
    body = [[markdown_text(cell) for cell in row] for row in rows]
    return "".join(f"| {' | '.join(row)} |\n" for row in (head, rule, *body))


def latex_table(
    headings: Sequence[str], rows: Sequence[Sequence[str]], *, labels: int, caption: str
) -> str:
    """A LaTeX longtable with its first `labels` columns set left, and the others right."""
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
    """A number from a CSV file as text with thousands separators and `digits` decimal places.

    So "1234.56" with one digit is "1,234.6". A blank stays blank.
    """
    return f"{float(value):,.{digits}f}" if value else ""


# The tables of docs/replication.md.


def scores_table(ours: CsvRows, paper: CsvRows, draw_ssi: Callable[[CsvRow], float]) -> str:
    """A Markdown table of the paper's rows, with each score as "ours / the paper's".

    A run that we lack gets a dash. `draw_ssi` gives the mean SSI of the draws of one of our runs.
    """
    our_runs = {_run_key(row): row for row in ours if row["cost"] == _PUBLISHED}
    lines = []
    draws = set()
    for row in paper:
        our_row = dict(our_runs.get(_run_key(row), {}))
        if our_row:
            our_row["ssi"] = str(draw_ssi(our_row))
            draws.add(f"{int(our_row['draws']):,} for `{row['model']}`")
        lines.append([*_run_key(row), *(_score_pair(our_row, row, score) for score in _SCORES)])
    headings = [*map(str.capitalize, _KEYS), *(heading for heading, _ in _SCORES.values())]
    table = markdown_table(headings, lines, labels=len(_KEYS))
    return f"{table}\nDraws: {', '.join(sorted(draws))}.\n"


def _score_pair(our_row: CsvRow, paper_row: CsvRow, score: str) -> str:
    """One score as "ours / the paper's", or "" if the paper does not report it."""
    ours = rounded(our_row.get(score, ""), _SCORES[score][1])
    published = rounded(paper_row.get(score, ""), _SCORES[score][1])
    return f"{ours or '–'} / {published}" if published else ""


def mean_ssi(run: ShownRun, quantity: str, truth: Ints) -> float:
    """The SSI of a draw, averaged over draws, which is what the paper's figures match."""
    draws = run.cells(quantity, run.spaced(run.posterior.draws), np.ones(truth.shape, bool))
    return float(np.mean([ssi(draw, truth.ravel()) for draw in draws]))


def accuracy_table(ours: CsvRows) -> str:
    """The SRMSE of the mean table on each cost, for the runs that know at least a margin."""
    costs = list(dict.fromkeys(row["cost"] for row in ours))
    runs: dict[tuple[str, ...], dict[str, str]] = {}
    for row in ours:
        if row["quantity"] == "table" and row["constraints"] not in ("none", "total"):
            runs.setdefault(_run_key(row)[:-1], {})[row["cost"]] = rounded(row["srmse"], 2)
    lines = [
        [*run, *(srmse_by_cost.get(cost, "") for cost in costs)]
        for run, srmse_by_cost in runs.items()
    ]
    return markdown_table([*map(str.capitalize, _KEYS[:-1]), *costs], lines, labels=4)


def costs_table(costs: Mapping[str, Floats]) -> str:
    """How each cost matrix compares with the published one, and with straight lines."""
    published = costs[_PUBLISHED] / costs[_PUBLISHED].sum()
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
    """A Markdown table of α, β and R² for each (cost name, run).

    It also gives the share of trips by which the paper's approximate mean misses the origin totals,
    and the SRMSE of the mean intensity.
    """
    lines = []
    for cost, run in runs:
        posterior = run.posterior
        alpha = posterior.variable("alpha")
        beta = posterior.variable("beta")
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
    """Join the tables, each between the HTML comments that name it in a page."""
    return "\n".join(f"<!-- generated: {k} -->\n\n{v}\n<!-- end -->\n" for k, v in tables.items())


def refreshed(page: str, generated: str) -> str:
    """The page with each of its named blocks replaced by the generated one."""
    blocks = {block[1]: block[0] for block in _BLOCK.finditer(generated)}
    lacking = blocks.keys() ^ set(_BLOCK.findall(page))
    if lacking:
        raise InputError(f"The page and its tables do not both have the block `{min(lacking)}`.")
    return _BLOCK.sub(lambda block: blocks[block[1]], page)


def _run_key(row: CsvRow) -> tuple[str, ...]:
    """The labels by which a row of ours and a row of the paper's are the same run."""
    return tuple(row[key] for key in _KEYS)


def _two_digits(value: float) -> str:
    """The value as text, to two significant digits."""
    return f"{float(f'{value:.2g}'):,g}"
