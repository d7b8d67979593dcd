"""The last steps of a city: its report, and the exports and metrics of its runs.

Each job is a new process, so a heavy module that few of these steps use is imported inside them.
"""

import warnings
from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from pathlib import Path

import numpy as np

from ticodm.errors import ConvergenceWarning, InputError, list_some
from ticodm.exports.formats import ExportOptions, require_geometry, write_export
from ticodm.models.sampler import BY_CLASS, EXPECTED, LINK_FLOW
from ticodm.posterior.links import write_flow_file
from ticodm.posterior.posterior import StoredRun, open_run
from ticodm.posterior.scores import score
from ticodm.posterior.store import FLOW_FILES
from ticodm.problem.constraints import FREE
from ticodm.study.intermediates import Row, read_rows, write_rows
from ticodm.support.arrays import Ints
from ticodm.tables.moves import basis_size

# The fields of a run's summary that its rows of metrics.csv repeat.
_DIAGNOSTICS = ("rhat_max", "ess_min", "converged", "draws")


# A city's report.


def report_main_run(*, posterior: Path, title: str, sources: dict[str, str], page: Path) -> None:
    """Write the report without scores, which `report_city` replaces once every run is done."""
    from ticodm.report.html import write_report

    write_report(open_run(posterior), page, title=title, sources=sources)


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
    """Write the report of the main run, with the scores of every run if there is a true table.

    `areas` are the city's name, districts and counties, and `prior` is the run's if it has its own.
    """
    from ticodm.models.overdispersed.prior.fitted import SHIPPED
    from ticodm.report.findings import Scored
    from ticodm.report.html import write_report

    run = open_run(posterior)
    scored = None
    if truth is not None:
        is_seen = _prior_has_seen(run, prior or SHIPPED, areas)
        scored = Scored(np.load(truth), read_rows(metrics), is_seen)
    write_report(run, page, title=title, sources=sources, scored=scored)


def _prior_has_seen(run: StoredRun, prior_file: Path, areas: list[str]) -> bool:
    """Whether the run's prior was fitted to any of these areas, which flatters its scores.

    The run's prior is found by its digest, in `prior_file` or among the named priors.
    """
    from ticodm.models.overdispersed.prior.choice import fitted_areas
    from ticodm.models.overdispersed.prior.fitted import NAMED, load_prior

    for prior in chain([load_prior(prior_file)], map(load_prior, NAMED)):
        is_used = prior.digest == run.summary["settings"].get("prior")
        if is_used and not set(areas).isdisjoint(fitted_areas(prior, run.problem)):
            return True
    return False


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
    """Write a run in the export format `form`, with agents at the city's facilities if any.

    `draw` is as the file's name has it: `-7`, or empty for the format's default.
    """
    from ticodm.exports.agents import starts_at_home

    run = open_run(posterior)
    options = ExportOptions([int(draw[1:])] if draw else [], seed, square, departures=departures)
    if facilities is not None and starts_at_home(run.problem):  # they are homes and workplaces
        options = _with_sites(options, run, facilities)
    write_export(form, run, options, file)


def export_links(*, posterior: Path, file: Path) -> None:
    """Write the flows of an assigned run on its links, and beside them any by period and class.

    Only the finished run shows whether it has the second file, so no rule can promise that.
    """
    run = open_run(posterior)
    by_layer = BY_CLASS[LINK_FLOW]
    beside = file.with_name(FLOW_FILES[by_layer])
    if by_layer in run.names:
        write_flow_file(beside, run, by_layer)
    else:
        beside.unlink(missing_ok=True)
    write_flow_file(file, run, LINK_FLOW)


def _with_sites(options: ExportOptions, run: StoredRun, path: Path) -> ExportOptions:
    """The options, with the homes and workplaces of a file of facilities to place agents at."""
    from ticodm.exports.agents import extracted_sites
    from ticodm.geography.facilities import load_facilities

    facilities = load_facilities(path)
    crs = require_geometry(run, "placing facilities").crs
    return replace(
        options,
        homes=extracted_sites(facilities, "home", run.problem.origins, crs),
        workplaces=extracted_sites(facilities, "work", run.problem.destinations, crs),
    )


# Diagnostics of every run, and scores where there is a true table.


def score_runs(
    *,
    posteriors: list[Path],
    truth: Path | None = None,
    labels: list[dict[str, str]],
    city: str,
    synthetic: bool,
    table: Path,
) -> None:
    """Write a row of metrics for each quantity of each run. `labels` has each run's names.

    Without a true table the scores are blank.
    """
    true_table = None if truth is None else np.load(truth)
    shared = {"city": city, "data": "synthetic" if synthetic else "real"}
    rows = [
        {**run, **shared, "run": path.parent.name, **row}
        for path, run in zip(posteriors, labels, strict=True)
        for row in _metric_rows(open_run(path.parent), true_table)
    ]
    write_rows(rows, table)


def _metric_rows(posterior: StoredRun, truth: Ints | None) -> Iterator[Row]:
    """A run's diagnostics and scores: a row for its intensity, and one for its table.

    Scores need `truth`, the true (origin, destination) table.
    """
    constraints = posterior.problem.constraints
    is_open = posterior.problem.space.has_external_zones
    has_basis = constraints.total is not None and not (is_open or constraints.blocks)
    for quantity, name in (("intensity", "intensity"), ("table", "table"), ("table", EXPECTED)):
        if name not in posterior.names:
            continue
        row = {"quantity": quantity} | {key: posterior.summary[key] for key in _DIAGNOSTICS}
        if name == "table" and has_basis:
            row["basis_size"] = basis_size(constraints)
        if truth is not None:
            row |= score(posterior, truth, quantity=name)
        if truth is not None and is_open:
            row["inside_total_error"] = _total_error(posterior, truth, name)
        # The Markov basis distance is between whole-number tables.
        yield row if quantity == "table" else row | {"mbd": None}


def _total_error(posterior: StoredRun, truth: Ints, quantity: str) -> float:
    """How far the mean number of trips inside the area is from the true one, as a share of it."""
    is_known = truth != FREE
    pieces = posterior.pieces(quantity, inside=True)
    total = sum(posterior.average(values)[is_known[window]].sum() for window, values in pieces)
    return float(total / truth[is_known].sum() - 1)


def gather_scores(*, parts: tuple[Path, ...] = (), table: Path) -> None:
    """Join the metrics of a city's costs as its metrics.csv, and warn of unconverged runs."""
    rows = [row for part in parts for row in read_rows(part)]
    write_rows(rows, table)
    doubtful = list(dict.fromkeys(row["run"] for row in rows if row["converged"] == "False"))
    if doubtful:
        message = f"These runs have not converged: {list_some(doubtful, 3)}. Raise `draws`."
        warnings.warn(message, ConvergenceWarning, stacklevel=1)


def compare_corrections(*, parts: tuple[Path, ...] = (), table: Path) -> None:
    """Write the SRMSE of each run's table under each edge correction, side by side."""
    if not parts:
        raise InputError("No city of `cities:` has both `osm` and `flows` on disk to compare on.")
    compared: dict[tuple[str, ...], Row] = {}
    for row in (row for part in parts for row in read_rows(part) if row["quantity"] == "table"):
        case = {key: row[key] for key in ("city", "data", "model", "constraints")}
        method = row["cost"].partition("-")[2]
        compared.setdefault(tuple(case.values()), case)[f"srmse_{method}"] = row["srmse"]
    rows = list(compared.values())
    write_rows(rows, table, columns=list(rows[0]))
