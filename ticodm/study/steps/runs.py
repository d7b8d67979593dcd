"""The steps that draw: runs, forecasts, and what runs share, which is kernels and log Z.

Each job is a new process, so a heavy module that few of these steps use is imported inside them.
"""

import tempfile
import time
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from ticodm.files.decoding import file_digest
from ticodm.inputs.declaration import Scenario
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import Sampler
from ticodm.posterior.checkpoint import sampler_as_begun
from ticodm.posterior.posterior import open_run
from ticodm.posterior.problem_format import load_problem
from ticodm.posterior.run import run_chain, run_sampler
from ticodm.problem.constraints import known_from_cells, make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.study.steps.problems import constrained
from ticodm.study.terms import in_city_terms
from ticodm.support.cores import using_cores

# Smaller runs go side by side, and their bars would overwrite each other.
_CELLS_WITH_PROGRESS = 10_000


@dataclass(frozen=True)
class RunSettings:
    """The settings that decide a run's draws."""

    model: str
    options: dict[str, Any]
    file_options: list[str]  # the options whose values are the job's `files`
    draws: int
    seed: int
    constraints: str | None  # of a closed run


def draw_all(
    *,
    problem: Path,
    known: Path | None = None,
    log_z: Path | None = None,
    files: tuple[Path, ...] = (),
    settings: RunSettings,
    threads: int,
    summary: Path,
) -> None:
    """Draw whatever a run's checkpoint lacks, and write its files beside `summary`.

    `known` holds the true cells that its constraints declare, and `log_z` the table of
    `tabulate_log_z`.
    """
    began = time.process_time()
    inputs = [path for path in (problem, known, log_z, *files) if path is not None]
    with using_cores(threads):
        sampler = _load_sampler(problem, known, log_z, files, settings, summary.parent)
    run_sampler(
        sampler,
        summary.parent,
        draws=settings.draws,
        seed=settings.seed,
        cores=threads,
        progress=sampler.problem.cost.size >= _CELLS_WITH_PROGRESS,
        cpu_start=began,
        terms=in_city_terms,
        inputs={str(path): file_digest(path) for path in inputs},
    )


def draw_chain(
    *,
    problem: Path,
    known: Path | None = None,
    log_z: Path | None = None,
    files: tuple[Path, ...] = (),
    settings: RunSettings,
    chain: int,
    done: Path,
) -> None:
    """Fill one chain's checkpoint, for `draw_all` to find."""
    sampler = _load_sampler(problem, known, log_z, files, settings, done.parent)
    run_chain(sampler, done.parent, chain, draws=settings.draws, seed=settings.seed)
    done.touch()


def _load_sampler(
    problem: Path,
    known: Path | None,
    log_z: Path | None,
    files: tuple[Path, ...],
    settings: RunSettings,
    folder: Path,
) -> Sampler:
    """The sampler of a run, on its problem under its own constraints.

    If `folder` holds a run that was begun under an earlier shipped prior, it keeps that prior.
    """
    declared = load_problem(problem)
    if settings.constraints is not None:
        by_origin = settings.options.get("intensity") != "total"
        true_cells = None if known is None else np.load(known)
        declared = constrained(declared, settings.constraints, true_cells, by_origin=by_origin)
    options = settings.options | dict(zip(settings.file_options, files, strict=True))
    if log_z is not None:
        # Imported here, so that models with no log Z do not load its kernels.
        from ticodm.models.harris_wilson.log_z import load_log_z

        options["log_z"] = load_log_z(log_z)
    return sampler_as_begun(
        settings.model, declared, options, folder, draws=settings.draws, seed=settings.seed
    )


def forecast_scenario(
    *,
    posterior: Path,
    files: tuple[Path, ...] = (),
    prior: Path | None = None,
    changes: dict[str, Any],
    draws: int | None,
    seed: int,
    title: str,
    threads: int,
    page: Path,
) -> None:
    """Forecast one of a city's scenarios from its main run, and write its files and report.

    `changes` are the fields of `Scenario`, with the paths of its files. `files` lists those again,
    for the workflow to watch and for the run to record.
    """
    from ticodm.forecast.sampler import forecast_draws, prepare_forecast
    from ticodm.report.html import write_report

    began = time.process_time()
    base = open_run(posterior)
    scenario = Scenario(**changes)
    draws = forecast_draws(base, draws)
    with using_cores(threads):
        sampler = prepare_forecast(base, scenario, draws=draws, prior=prior)
    run = run_sampler(
        sampler,
        page.parent,
        draws=draws,
        seed=seed,
        cores=threads,
        cpu_start=began,
        terms=in_city_terms,
        inputs={str(path): file_digest(path) for path in files},
    )
    write_report(run, page, title=title, sources=scenario.inputs().files(), cores=threads)


# What runs share.


def tabulate_log_z(
    *,
    problem: Path,
    intensity: Literal["total", "rows"],
    noise: Literal["low", "high"],
    constants: dict[str, float],
    seed: int,
    table: Path,
) -> None:
    """Write the table of the Harris-Wilson model's log normalising constant, over α and β."""
    from ticodm.models.harris_wilson.duration import warn_of_long_table
    from ticodm.models.harris_wilson.interaction import make_interaction
    from ticodm.models.harris_wilson.log_z import save_log_z, tabulate

    model = make_interaction(load_problem(problem), intensity=intensity, noise=noise, **constants)
    warn_of_long_table(model)
    save_log_z(tabulate(model, seed=seed), table)


def compile_kernels() -> None:
    """Fill Numba's cache with the kernels of log Z, so that jobs do not each compile them."""
    from ticodm.models.harris_wilson.interaction import make_interaction
    from ticodm.models.harris_wilson.log_z import tabulate

    for noise in ("low", "high"):
        tabulate(make_interaction(_smallest_problem(), intensity="total", noise=noise))


def compile_model(*, model: str) -> None:
    """Fill Numba's cache with a model's kernels, by a short run on a tiny problem."""
    problem = _smallest_problem()
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        run_sampler(make_sampler(model, problem), folder, draws=40, seed=0)


def _smallest_problem() -> Problem:
    """A 4 by 3 problem with both margins and a known cell, which between them use most kernels."""
    constraints = make_constraints(
        (4, 3),
        origin_totals=[15, 15, 19, 16],
        destination_totals=[20, 20, 25],
        known=known_from_cells((4, 3), {(0, 1): 4}),
    )
    cost = np.array([[1.0, 2, 4], [2, 1, 3], [4, 2, 1], [2, 3, 2]])
    return Problem(Space.between("abcd", "xyz"), constraints, cost)
