"""A whole run: from a sampler, through its checkpoint, to the files of a result."""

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
from numpy.random import SFC64, Generator
from threadpoolctl import threadpool_limits

from ticodm import __version__
from ticodm.errors import ConvergenceWarning, InputError, require_whole
from ticodm.files.decoding import file_digest
from ticodm.files.writing import sole_writer, write_text
from ticodm.models.registry import MODELS, require_expected_table
from ticodm.models.sampler import CELLS, EXPECTED, LINK_FLOW, Sampler
from ticodm.posterior.chains import fill_checkpoint
from ticodm.posterior.checkpoint import Checkpoint, bytes_to_draw, run_settings
from ticodm.posterior.flows import (
    diagnose,
    diagnosed_step,
    diagnostics_cover,
    forecast_summary,
    unlisted_notes,
    write_changes,
    write_flows,
)
from ticodm.posterior.posterior import DEFAULT_LEVEL, FORMAT_VERSION, StoredRun, open_run
from ticodm.posterior.store import (
    CHANGES,
    FLOW_FILES,
    check_folder,
    publish,
    write_expected,
    write_posterior,
)
from ticodm.posterior.summary import convergence_verdict, summarise_remarks
from ticodm.problem.sums import Lognormal, Margin
from ticodm.remarks import Remark, warning
from ticodm.support.code_digest import source_digest
from ticodm.support.cores import allowed_cores, cores_that_fit, using_cores

DEFAULT_DRAWS = 2000  # over all chains

_OTHER_CODE = (
    "This run was resumed from draws that another version of ticodm's code had made, so its draws "
    "may follow two versions of the model. To start afresh, delete checkpoint/ and summary.json "
    "from its folder, if they are there, and run it again."
)
_MOST_DRAWS = 10_000_000  # all draws of one cell are held in memory together


def run_sampler(
    sampler: Sampler,
    folder: str | Path,
    *,
    draws: int,
    seed: int,
    cores: int = 1,
    inputs: Mapping[str, str] | None = None,
    progress: bool = False,
    cpu_start: float | None = None,
    terms: Callable[[str], str] = str,
) -> StoredRun:
    """Draw whatever the checkpoint lacks, then write the result. An older result stays until then.

    With no `draws`, the result is the expected table. `inputs` are the digests of the input files.
    `cpu_start` is the `time.process_time` at which work on the run began, if before this call.
    `terms` rewords a sentence that names options of the command line.
    """
    cpu_start = time.process_time() if cpu_start is None else cpu_start
    folder = Path(folder)
    cores = cores_that_fit(allowed_cores(cores), bytes_to_draw(sampler.problem.cost.size))
    checkpoint = _checkpoint(sampler, folder, draws, seed)
    check_folder(
        folder, more=[name for drawn, name in FLOW_FILES.items() if drawn in sampler.dimensions]
    )
    with sole_writer(folder):
        staged = checkpoint.folder
        chains = range(checkpoint.chains if draws else 0)
        other_code = checkpoint.other_code(chains)
        if other_code:
            warnings.warn(_OTHER_CODE, stacklevel=3)
        run = _run_id(checkpoint, other_code)

        account = sampler.account
        path = staged / "posterior.nc"
        if draws:
            cpu_start -= fill_checkpoint(
                sampler, checkpoint, chains, cores=cores, progress=progress
            )
            write_posterior(path, sampler, checkpoint, run=run, cores=cores)
        else:
            trips, unused = _write_expected(path, sampler, run)
            account = account.without(unused)
        posterior = StoredRun(path)
        posterior.problem = sampler.problem
        posterior.findings = sampler.findings

        listed_trips, verdict = _write_flows_and_judge(sampler, posterior, checkpoint, cores)
        if draws:
            trips = listed_trips
        summary: dict[str, Any] = _describe_run(sampler, posterior, trips) | {
            "seed": checkpoint.seed,
            "run": run,
            "inputs": dict(inputs or {}),
            "flows_sha256": file_digest(staged / "flows.csv"),
            **verdict,
            "cpu_seconds": round(time.process_time() - cpu_start, 3),
        }
        summary["versions"]["code"] = checkpoint.code
        remarks = [*map(Remark, sampler.problem.notes), *sampler.remarks]
        remarks += map(Remark, unlisted_notes(posterior, trips - listed_trips))
        if other_code:
            remarks.append(warning(_OTHER_CODE))
        summary |= summarise_remarks(account, remarks, terms)
        summary["warnings"] += verdict["warnings"]
        summary |= _write_findings(posterior)
        write_text(staged / "summary.json", json.dumps(summary, indent=2) + "\n")
        publish(staged, folder)
        sampler.set_up.remove()
        checkpoint.remove()
    for message in verdict["warnings"]:
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return open_run(folder)


def run_chain(sampler: Sampler, folder: str | Path, chain: int, *, draws: int, seed: int) -> None:
    """Draw one chain into the checkpoint, for `run_sampler` to find."""
    checkpoint = _checkpoint(sampler, Path(folder), draws, seed)
    fill_checkpoint(sampler, checkpoint, [chain], cores=1, progress=False)


def _checkpoint(sampler: Sampler, folder: Path, draws: int, seed: int) -> Checkpoint:
    """The run's checkpoint, after checks of its settings and of the room for its draws."""
    draws = require_whole(draws, "draws", least=0)
    seed = require_whole(seed, "seed", least=0)
    if not draws and not sampler.fit.has_expected_table:
        require_expected_table(sampler.model)
    settings = run_settings(sampler)
    code = _code_version(sampler.model)
    checkpoint = Checkpoint.for_run(
        folder, sampler.problem, settings, draws=draws, seed=seed, code=code
    )
    _check_room(sampler, checkpoint, draws)
    message = sampler.fit.long_run(draws, checkpoint.chains)
    if message:
        warnings.warn(message, stacklevel=4)
    return checkpoint


def _write_expected(path: Path, sampler: Sampler, run: str) -> tuple[float, dict[str, str]]:
    """Store a run with no draws. Returns its trips, and the inputs that it lacks and why."""
    with threadpool_limits(1):
        expected = sampler.expected()
    write_expected(path, expected.arrays, sampler, run=run)
    return expected.arrays[EXPECTED].sum(), expected.unused


def _write_flows_and_judge(
    sampler: Sampler, posterior: StoredRun, checkpoint: Checkpoint, cores: int
) -> tuple[float, dict[str, Any]]:
    """Write flows.csv. Returns the trips that it lists, and the summary's keys on convergence."""
    fit = sampler.fit
    draws = posterior.draws
    is_diagnosed = bool(draws) and fit.is_markov_chain
    step = diagnosed_step(posterior, are_independent=fit.draws_are_independent)
    path = posterior.folder / "flows.csv"
    flows = write_flows(path, posterior, step=step if is_diagnosed else None, cores=cores)
    diagnostics = diagnose(posterior, flows) if is_diagnosed else {}
    check = None
    if draws:
        # Tables that each start afresh share any bias, which R-hat cannot see.
        with using_cores(cores), threadpool_limits(1):
            check = fit.check_tables(Generator(SFC64(checkpoint.seed)), draws, posterior.variable)
    return flows.trips, {
        "independent_draws": fit.draws_are_independent,
        "diagnostics_cover": diagnostics_cover(posterior, step) if is_diagnosed else None,
        **convergence_verdict(diagnostics, check, chains=checkpoint.chains, draws=draws),
    }


def _write_findings(posterior: StoredRun) -> dict[str, Any]:
    """Write any change.csv, and any `FLOW_FILES`. Returns their keys of the summary."""
    keys: dict[str, Any] = {}
    forecast = posterior.findings.forecast
    if forecast:
        write_changes(posterior.folder / CHANGES, posterior.problem, forecast)
        keys["change_sha256"] = file_digest(posterior.folder / CHANGES)
        keys["forecast"] = forecast_summary(forecast)
    if LINK_FLOW in posterior.names:
        from ticodm.posterior.links import write_flow_file  # which loads the routing

        for variable, name in FLOW_FILES.items():
            if variable in posterior.names:
                path = posterior.folder / name
                keys[f"{path.stem}_sha256"] = write_flow_file(path, posterior, variable)
    return keys


def _run_id(checkpoint: Checkpoint, other_code: set[str]) -> str:
    """The hash that ties a run's files together: of its settings and all the code that drew it."""
    identity = " ".join([checkpoint.folder.name, checkpoint.code, *sorted(other_code)])
    return hashlib.sha256(identity.encode()).hexdigest()[:16]


def _code_version(model_name: str) -> str:
    """The release, and a digest of all the source that decides this model's draws."""
    model = [MODELS[model_name].partition(":")[0]] if model_name in MODELS else []
    modules = "ticodm.posterior.chains", "ticodm.models.registry", *model
    return f"{__version__}+{source_digest(*modules)}"


def _check_room(sampler: Sampler, checkpoint: Checkpoint, draws: int) -> None:
    """Refuse a number of draws that cannot fit in memory, or on the checkpoint's disk."""
    if draws > _MOST_DRAWS:
        raise InputError(f"{draws:,} draws cannot fit in memory. Ask for {_MOST_DRAWS:,} or fewer.")
    # A low estimate, from the entropy of Poisson cells; the checkpoint and the result coexist.
    problem = sampler.problem
    cells = problem.cost.size
    bits_per_cell = {"table": np.log2(1 + problem.trips / cells) / 2, "intensity": 16}
    bits = sum(
        bits_per_cell.get(name, 0) for name, axes in sampler.dimensions.items() if axes == CELLS
    )
    needed = 2 * draws * cells * bits / 8  # bytes
    needed -= sum(path.stat().st_size for path in checkpoint.folder.glob("*.npz"))
    existing = next(path for path in checkpoint.folder.absolute().parents if path.exists())
    free = shutil.disk_usage(existing).free
    if needed > free:
        raise InputError(
            f"{draws:,} draws of {cells:,} cells need at least {needed / 1e6:,.1f} MB of disk, and "
            f"{existing} has {free / 1e6:,.1f} MB free. Ask for fewer draws or use another disk."
        )


def _describe_run(sampler: Sampler, posterior: StoredRun, trips: float) -> dict[str, Any]:
    """The keys of summary.json that say what was run. `trips` is the sum of the mean table."""
    model_name = sampler.model
    problem = sampler.problem
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba")}
    is_total_estimated = problem.space.has_external_zones or problem.select(Margin, Lognormal)
    description = {
        "format_version": FORMAT_VERSION,
        "model": model_name,
        "settings": {"model": model_name, "draws": posterior.draws, **sampler.settings},
        "origins": problem.shape[0],
        "destinations": problem.shape[1],
        "trips": float(round(trips)) if is_total_estimated else problem.trips,
        "constraints": problem.constraints.kind,
        "known_cells": int(np.count_nonzero(problem.known_cells)),
        "draws": posterior.draws,
        "chains": posterior.chains if posterior.draws else 0,
        "interval_level": DEFAULT_LEVEL if posterior.draws else None,
        "versions": {"ticodm": __version__, "python": platform.python_version(), **libraries},
    }
    if posterior.segments:
        description["segments"] = list(posterior.segments)
    if problem.space.periods:
        description["periods"] = {period.name: period.times for period in problem.space.periods}
    if "sign" in posterior.names:
        description["positive_signs"] = float((posterior.variable("sign") > 0).mean())
    return description
