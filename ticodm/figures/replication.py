"""The Markdown tables that set the Cambridge results beside the paper's."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import TypeAlias

import numpy as np

from ticodm.arrays import Floats
from ticodm.errors import InputError
from ticodm.experiments.means import paper_mean, r_squared
from ticodm.figures.runs import ShownRun
from ticodm.figures.text_tables import markdown_table, rounded

Rows: TypeAlias = Sequence[Mapping[str, str]]

PUBLISHED = "published"

_KEYS = ("model", "constraints", "intensity", "noise", "quantity")
_SCORES = {
    "srmse": ("SRMSE", 2),
    "ssi": ("SSI", 2),
    "cp99": ("CP99", 2),
    "mbd": ("MBD", 0),
    "basis_size": ("Basis", 0),
}
_BLOCK = re.compile(r"<!-- generated: (\w+) -->\n.*?<!-- end -->\n", re.DOTALL)


def scores_table(ours: Rows, paper: Rows) -> str:
    """Each of the paper's rows as "ours / the paper's", with a dash for a run that we lack."""
    found = {_key(row): row for row in ours if row["cost"] == PUBLISHED}
    lines = []
    for row in paper:
        mine = found.get(_key(row), {})
        pairs = [
            f"{rounded(mine.get(score, ''), n) or '–'} / {rounded(row[score], n)}"
            if row[score]
            else ""
            for score, (_, n) in _SCORES.items()
        ]
        lines.append([*_key(row), *pairs])
    headings = [*map(str.capitalize, _KEYS), *(heading for heading, _ in _SCORES.values())]
    return markdown_table(headings, lines, labels=len(_KEYS))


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
            f"{np.abs(cost / cost.sum() / published - 1).max():.2g}",
        ]
        for name, cost in costs.items()
    ]
    headings = ["Cost", "Correlation with straight", "Largest relative difference from published"]
    return markdown_table(headings, lines, labels=1)


def parameters_table(runs: Iterable[tuple[str, ShownRun]], rows: Floats, columns: Floats) -> str:
    """α, β and R² of each run on its cost, and how far the approximation misses the rows."""
    lines = []
    for cost, run in runs:
        posterior = run.posterior
        alpha, beta = (posterior.variable(name) for name in ("alpha", "beta"))
        attraction = posterior.average(posterior.variable("log_attraction"))
        implied = paper_mean(posterior.cell_means("intensity"), columns).sum(1)
        figures = [
            *(f"{draws.mean():.3f} ± {draws.std():.3f}" for draws in (alpha, beta)),
            f"{r_squared(attraction, run.interaction.log_sizes):.2f}",
            f"{np.abs(implied - rows).sum() / rows.sum():.3f}",
        ]
        lines.append([cost, run.noise, run.constraints, *figures])
    headings = ["Cost", "Noise", "Constraints", "α", "β", "R²", "Row error"]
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


def _key(row: Mapping[str, str]) -> tuple[str, ...]:
    return tuple(row[key] for key in _KEYS)
