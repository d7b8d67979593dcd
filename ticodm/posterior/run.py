"""A whole run: from a sampler to the three files of a result."""

import hashlib
import json
import platform
import shutil
import time
import warnings
from collections.abc import Callable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np

from ticodm import __version__
from ticodm.errors import ConvergenceWarning, InputError, require_whole
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.files.decoding import file_digest
from ticodm.files.writing import sole_writer, write_text
from ticodm.models.registry import MODELS, expected_tables
from ticodm.models.sampler import CELLS, EXPECTED, LINK_FLOW, Sampler, are_independent, unused_by
from ticodm.posterior.chains import fill_checkpoint
from ticodm.posterior.checkpoint import Checkpoint, bytes_to_draw, run_settings
from ticodm.posterior.flows import (
    diagnose,
    diagnosed,
    diagnosed_step,
    forecast_summary,
    unlisted_notes,
    write_changes,
    write_flows,
)
from ticodm.posterior.links import write_links
from ticodm.posterior.posterior import DEFAULT_LEVEL, FORMAT_VERSION, Posterior, open_posterior
from ticodm.posterior.store import (
    CHANGES,
    LINKS,
    check_folder,
    publish,
    write_expected,
    write_posterior,
)
from ticodm.posterior.summary import check_tables, convergence_verdict, summarised
from ticodm.problem.problem import Problem
from ticodm.support.code_digest import source_digest
from ticodm.support.cores import allowed_cores, cores_that_fit, using_cores

DEFAULT_DRAWS = 2000

_OTHER_CODE = (
    "This run was resumed from draws that another version of ticodm's code had made, so its draws "
    "may follow two versions of the model. To start afresh, delete checkpoint/ and summary.json "
    "from its folder, if they are there, and run it again."
)
_MOST_DRAWS = 10_000_000  # all draws of one cell are held in memory together


def run_sampler(
    model_name: str,
    sampler: Sampler,
    problem: Problem,
    folder: str | Path,
    *,
    draws: int,
    seed: int,
    cores: int = 1,
    inputs: Mapping[str, str] | None = None,
    progress: bool = False,
    cpu_start: float | None = None,
    terms: Callable[[str], str] = str,
) -> Posterior:
    """Draw whatever the checkpoint lacks, then write the result. An older result stays until then.

    With no `draws`, the result is the expected table.
    `cpu_start` is the `time.process_time` at which work on the run began, if before this call.
    `terms` rewords a sentence that names options of the command line.
    """
    cpu_start = time.process_time() if cpu_start is None else cpu_start
    folder, cores = (
        Path(folder),
        cores_that_fit(allowed_cores(cores), bytes_to_draw(problem.cost.size)),
    )
    checkpoint = _checkpoint(model_name, sampler, problem, folder, draws, seed)
    problem = getattr(sampler, "fitted_problem", problem)
    check_folder(folder, more=[LINKS] * (LINK_FLOW in sampler.dimensions))
    with sole_writer(folder):
        chains = range(checkpoint.chains if draws else 0)
        if other_code := checkpoint.other_code(chains):
            warnings.warn(_OTHER_CODE, stacklevel=3)
        staged, unused = checkpoint.folder, unused_by(sampler, problem)
        identity = " ".join([staged.name, checkpoint.code, *sorted(other_code)])
        run, path = hashlib.sha256(identity.encode()).hexdigest()[:16], staged / "posterior.nc"
        if draws:
            earlier_seconds = fill_checkpoint(
                sampler, checkpoint, chains, cores=cores, progress=progress
            )
            write_posterior(path, sampler, problem, checkpoint, run=run, cores=cores)
        else:
            tables, unsplit = expected_tables(model_name, sampler, problem)
            write_expected(path, tables, problem, run=run)
            earlier_seconds, unused, trips = 0.0, unused | unsplit, tables[EXPECTED].sum()
            del tables

        posterior = Posterior(path)
        is_diagnosed = bool(draws) and sampler.is_markov_chain
        step = diagnosed_step(posterior, are_independent=are_independent(sampler))
        flows = write_flows(
            staged / "flows.csv", posterior, step=step if is_diagnosed else None, cores=cores
        )
        diagnostics, check = diagnose(posterior, flows) if is_diagnosed else {}, None
        if draws:
            trips = flows.trips
            with using_cores(cores):
                check = check_tables(sampler, posterior.variable, draws=draws, seed=checkpoint.seed)
        summary: dict[str, Any] = _describe(model_name, sampler, problem, posterior, trips) | {
            "seed": checkpoint.seed,
            "run": run,
            "inputs": dict(inputs or {}),
            "flows_sha256": file_digest(staged / "flows.csv"),
            "independent_draws": are_independent(sampler),
            "diagnostics_cover": diagnosed(posterior, step) if is_diagnosed else None,
            **convergence_verdict(diagnostics, check, chains=checkpoint.chains, draws=draws),
            "cpu_seconds": round(earlier_seconds + time.process_time() - cpu_start, 3),
        }
        summary["versions"]["code"] = checkpoint.code
        notes = [*problem.notes, *getattr(sampler, "notes", ())]
        notes += unlisted_notes(posterior, trips - flows.trips)
        doubts = [*getattr(sampler, "warnings", ()), *[_OTHER_CODE] * bool(other_code)]
        account, unsettled = problem.account.without(unused), summary["warnings"]
        summary |= summarised(account, doubts, notes, terms)
        summary["warnings"] += unsettled
        if problem.forecast:
            write_changes(staged / CHANGES, problem)
            summary["change_sha256"] = file_digest(staged / CHANGES)
            summary["forecast"] = forecast_summary(problem.forecast)
        if LINK_FLOW in posterior.names:
            posterior.problem = problem
            summary["links_sha256"] = write_links(staged / LINKS, posterior)
        write_text(staged / "summary.json", json.dumps(summary, indent=2) + "\n")
        publish(staged, folder)
        checkpoint.remove()
    for message in unsettled:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return open_posterior(folder)


def run_chain(
    model_name: str,
    sampler: Sampler,
    problem: Problem,
    folder: str | Path,
    chain: int,
    *,
    draws: int,
    seed: int,
) -> None:
    """Draw one chain into the checkpoint, for `run_sampler` to find."""
    checkpoint = _checkpoint(model_name, sampler, problem, Path(folder), draws, seed)
    fill_checkpoint(sampler, checkpoint, [chain], cores=1, progress=False)


def _checkpoint(
    model_name: str, sampler: Sampler, problem: Problem, folder: Path, draws: int, seed: int
) -> Checkpoint:
    draws, seed = require_whole(draws, "draws", least=0), require_whole(seed, "seed", least=0)
    settings, code = run_settings(model_name, sampler), _code(model_name)
    checkpoint = Checkpoint.for_run(folder, problem, settings, draws=draws, seed=seed, code=code)
    _check_room(sampler, problem, checkpoint, draws)
    if hasattr(sampler, "long_run") and (message := sampler.long_run(draws, checkpoint.chains)):
        warnings.warn(message, stacklevel=4)
    return checkpoint


def _code(model_name: str) -> str:
    """The release, and a digest of all the source that decides this model's draws."""
    model = [MODELS[model_name].partition(":")[0]] if model_name in MODELS else []
    modules = "ticodm.posterior.chains", "ticodm.models.registry", *model
    return f"{__version__}+{source_digest(*modules)}"


def _check_room(sampler: Sampler, problem: Problem, checkpoint: Checkpoint, draws: int) -> None:
    if draws > _MOST_DRAWS:
        raise InputError(f"{draws:,} draws cannot fit in memory. Ask for {_MOST_DRAWS:,} or fewer.")
    # A low estimate, from the entropy of Poisson cells; the checkpoint and the result coexist.
    cells = problem.cost.size
    bits = {"table": np.log2(1 + problem.trips / cells) / 2, "intensity": 16}
    per_draw = sum(bits.get(n, 0) for n, shape in sampler.dimensions.items() if shape == CELLS)
    needed = 2 * draws * cells * per_draw / 8
    needed -= sum(path.stat().st_size for path in checkpoint.folder.glob("*.npz"))
    existing = next(path for path in checkpoint.folder.absolute().parents if path.exists())
    if needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{draws:,} draws of {cells:,} cells need at least {needed / 1e6:,.1f} MB of disk, and "
            f"{existing} has {free / 1e6:,.1f} MB free. Ask for fewer draws or use another disk."
        )


def _describe(
    model_name: str, sampler: Sampler, problem: Problem, posterior: Posterior, trips: float
) -> dict[str, Any]:
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba")}
    is_fitted = problem.has_external_zones or problem.observation(EstimatedEnds)
    description = {
        "format_version": FORMAT_VERSION,
        "model": model_name,
        "settings": {"model": model_name, "draws": posterior.draws, **sampler.settings},
        "origins": problem.shape[0],
        "destinations": problem.shape[1],
        "trips": float(round(trips)) if is_fitted else problem.trips,
        "constraints": problem.constraints.kind,
        "known_cells": int(np.count_nonzero(problem.known_cells)),
        "draws": posterior.draws,
        "chains": posterior.chains if posterior.draws else 0,
        "interval_level": DEFAULT_LEVEL if posterior.draws else None,
        "versions": {"ticodm": __version__, "python": platform.python_version(), **libraries},
    }
    if posterior.segments:
        description["segments"] = list(posterior.segments)
    if "sign" in posterior.names:
        description["positive_signs"] = float((posterior.variable("sign") > 0).mean())
    return description
