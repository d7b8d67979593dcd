"""A run's metrics, its exports and a city's report."""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ticodm.errors import ConvergenceWarning, InputError, list_some
from ticodm.exports.formats import ExportOptions, require_geometry, write_export
from ticodm.files.writing import write_text
from ticodm.models.overdispersed.prior.choice import fitted_areas
from ticodm.models.overdispersed.prior.fitted import NAMED, SHIPPED, load_prior
from ticodm.models.sampler import EXPECTED
from ticodm.posterior.links import write_links
from ticodm.posterior.posterior import Posterior, open_posterior
from ticodm.posterior.scores import score
from ticodm.problem.constraints import FREE
from ticodm.report.findings import Scored
from ticodm.report.html import write_report
from ticodm.research.paper.comparison import latex_table, markdown_table, markdown_text, rounded
from ticodm.study.intermediates import Row, read_rows, write_rows
from ticodm.support.arrays import Ints
from ticodm.tables.moves import basis_size

# A city's report.


def report_main_run(*, posterior: Path, title: str, sources: dict[str, str], page: Path) -> None:
    """The page without scores, which `report_city` replaces once every run is done."""
    write_report(open_posterior(posterior), page, title=title, sources=sources)


def report_city(
    *,
    posterior: Path,
    metrics: Path,
    truth: Path | None = None,
    prior: Path | None = None,
    areas: list[str],
    title: str,
    sources: dict[str, str],
    page: Path,
) -> None:
    """`areas` are the city's name, districts and counties, and `prior` the run's if its own."""
    run, scored = open_posterior(posterior), None
    if truth is not None:
        priors = chain([load_prior(prior or SHIPPED)], map(load_prior, NAMED))
        used = (each for each in priors if each.digest == run.summary["settings"].get("prior"))
        is_seen = any(not set(areas).isdisjoint(fitted_areas(each, run.problem)) for each in used)
        scored = Scored(np.load(truth), read_rows(metrics), is_seen)
    write_report(
        run,
        page,
        title=title,
        sources=sources,
        scored=scored,
    )


# Exports of a run, with agents at the city's facilities if it has any.


def export_run(
    *,
    posterior: Path,
    facilities: Path | None = None,
    departures: Path | None = None,
    form: str,
    draw: str,
    seed: int = 0,
    square: bool = False,
    file: Path,
) -> None:
    """`draw` is as the file's name has it: `-7`, or empty for the format's default."""
    run = open_posterior(posterior)
    options = ExportOptions([int(draw[1:])] if draw else [], seed, square, departures=departures)
    if facilities is not None and run.problem.is_commuting:  # they are homes and workplaces
        options = _with_sites(options, run, facilities)
    write_export(form, run, options, file)


def export_links(*, posterior: Path, file: Path) -> None:
    write_links(file, open_posterior(posterior))


def _with_sites(options: ExportOptions, run: Posterior, path: Path) -> ExportOptions:
    from ticodm.exports.agents import extracted_sites
    from ticodm.geography.facilities import load_facilities

    facilities, crs = load_facilities(path), require_geometry(run, "placing facilities").crs
    return replace(
        options,
        homes=extracted_sites(facilities, "home", run.problem.origins, crs),
        workplaces=extracted_sites(facilities, "work", run.problem.destinations, crs),
    )


# Diagnostics of every run, and scores where there is a true table.

_DIAGNOSTICS = ("rhat_max", "ess_min", "converged", "draws")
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


def score_runs(
    *,
    posteriors: list[Path],
    truth: Path | None = None,
    labels: list[dict[str, str]],
    city: str,
    synthetic: bool,
    table: Path,
) -> None:
    """A row for each quantity of each run. Without a true table the scores are blank."""
    true_table = None if truth is None else np.load(truth)
    shared = {"city": city, "data": "synthetic" if synthetic else "real"}
    rows = [
        {**run, **shared, "run": path.parent.name, **row}
        for path, run in zip(posteriors, labels, strict=True)
        for row in _rows(open_posterior(path.parent), true_table)
    ]
    write_rows(rows, table)


def _rows(posterior: Posterior, truth: Ints | None) -> Iterator[Row]:
    constraints, is_open = posterior.problem.constraints, posterior.problem.space.has_external_zones
    for quantity, name in (("intensity", "intensity"), ("table", "table"), ("table", EXPECTED)):
        if name not in posterior.names:
            continue
        row = {"quantity": quantity} | {key: posterior.summary[key] for key in _DIAGNOSTICS}
        if (
            name == "table"
            and constraints.total is not None
            and not (is_open or constraints.blocks)
        ):
            row["basis_size"] = basis_size(constraints)
        if truth is not None:
            row |= score(posterior, truth, quantity=name)
        if truth is not None and is_open:
            row["inside_total_error"] = _total_error(posterior, truth, name)
        # The Markov basis distance is between whole-number tables.
        yield row if quantity == "table" else row | {"mbd": None}


def _total_error(posterior: Posterior, truth: Ints, quantity: str) -> float:
    """How far the mean number of trips inside the area is from the true one, as a share of it."""
    is_known = truth != FREE
    pieces = posterior.pieces(quantity, inside=True)
    total = sum(posterior.average(values)[is_known[window]].sum() for window, values in pieces)
    return float(total / truth[is_known].sum() - 1)


def gather_scores(*, parts: tuple[Path, ...] = (), table: Path) -> None:
    """One city's metrics.csv."""
    rows = [row for part in parts for row in read_rows(part)]
    write_rows(rows, table)
    if doubtful := list(dict.fromkeys(row["run"] for row in rows if row["converged"] == "False")):
        message = f"These runs have not converged: {list_some(doubtful, 3)}. Raise `draws`."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def compare_corrections(*, parts: tuple[Path, ...] = (), table: Path) -> None:
    """The SRMSE of each run's table under each correction, side by side."""
    if not parts:
        raise InputError("No city of `cities:` has both `osm` and `flows` on disk to compare on.")
    compared: dict[tuple[str, ...], Row] = {}
    for row in (row for part in parts for row in read_rows(part) if row["quantity"] == "table"):
        case = {key: row[key] for key in ("city", "data", "model", "constraints")}
        method = row["cost"].partition("-")[2]
        compared.setdefault(tuple(case.values()), case)[f"srmse_{method}"] = row["srmse"]
    rows = list(compared.values())
    write_rows(rows, table, columns=list(rows[0]))


def typeset(*, table: Path, labels: dict[str, Any], markdown: Path, latex: Path) -> None:
    headings = [*map(str.capitalize, _LABELS), *(heading for heading, _ in _FIGURES.values())]
    rows = [
        [row[key] for key in _LABELS] + [rounded(row[k], n) for k, (_, n) in _FIGURES.items()]
        for row in read_rows(table)
    ]
    title = labels["title"] + (": SYNTHETIC DATA" if labels["synthetic"] else "")
    body = markdown_table(headings, rows, labels=len(_LABELS))
    write_text(markdown, f"# {markdown_text(title)}\n\n{body}\n{_KEY}\n")
    write_text(latex, latex_table(headings, rows, labels=len(_LABELS), caption=f"{title}. {_KEY}"))
