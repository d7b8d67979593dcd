"""Running a sampler's chains, and publishing the three files of a result."""

import json
import platform
import shutil
import threading
import time
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from importlib.metadata import version
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ticodm import __version__
from ticodm.errors import ConvergenceWarning, InputError, require_whole
from ticodm.files.atomic import write_text
from ticodm.models.sampler import CELLS, Sampler
from ticodm.posterior.checkpoint import Checkpoint
from ticodm.posterior.checkpoint import chain_count as chain_count
from ticodm.posterior.convergence import judge
from ticodm.posterior.posterior import DEFAULT_LEVEL, FORMAT_VERSION, Posterior, open_posterior
from ticodm.posterior.store import CELL_TYPES, write_posterior
from ticodm.posterior.summary import diagnose, summarise_cells, write_flows
from ticodm.problem.problem import Problem

DEFAULT_DRAWS = 2000

_RESULT_FILES = ("posterior.nc", "flows.csv", "summary.json")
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
) -> Posterior:
    """Draw whatever the checkpoint lacks, then write the result. An older result stays until then.

    `cpu_start` is the `time.process_time` at which work on the run began, if before this call.
    """
    cpu_start = time.process_time() if cpu_start is None else cpu_start
    folder, cores = Path(folder), require_whole(cores, "cores", least=1)
    checkpoint = _checkpoint(model_name, sampler, problem, folder, draws, seed)
    earlier_seconds = _run_chains(sampler, checkpoint, range(checkpoint.chains), cores, progress)

    staged = checkpoint.folder
    write_posterior(staged / "posterior.nc", sampler, problem, checkpoint)
    posterior = Posterior(staged / "posterior.nc")
    cells = summarise_cells(posterior, cores=cores)
    write_flows(staged / "flows.csv", posterior, cells)
    diagnostics = diagnose(posterior, cells) if sampler.is_markov_chain else {}
    summary: dict[str, Any] = _describe(model_name, sampler, posterior) | {
        "seed": checkpoint.seed,
        "inputs": dict(inputs or {}),
        **judge(diagnostics, chains=checkpoint.chains, draws=draws),
        "cpu_seconds": round(earlier_seconds + time.process_time() - cpu_start, 3),
    }
    write_text(staged / "summary.json", json.dumps(summary, indent=2) + "\n")

    # The summary goes first and comes last, so it never stands beside another run's files.
    for name in reversed(_RESULT_FILES):
        (folder / name).unlink(missing_ok=True)
    for name in _RESULT_FILES:
        (staged / name).replace(folder / name)
    checkpoint.remove()
    for message in summary["warnings"]:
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
    _run_chains(sampler, checkpoint, [chain], cores=1, progress=False)


def _checkpoint(
    model_name: str, sampler: Sampler, problem: Problem, folder: Path, draws: int, seed: int
) -> Checkpoint:
    draws, seed = require_whole(draws, "draws", least=1), require_whole(seed, "seed", least=0)
    settings = {"model": model_name, "variables": list(sampler.dimensions), **sampler.settings}
    checkpoint = Checkpoint.for_run(folder, problem, settings, draws=draws, seed=seed)
    _check_room(sampler, problem, checkpoint, draws)
    return checkpoint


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


def _run_chains(
    sampler: Sampler, checkpoint: Checkpoint, chains: Sequence[int], cores: int, progress: bool
) -> float:
    """Fill the checkpoint; returns the CPU seconds of the blocks that were there already."""
    stop = threading.Event()
    total = len(chains) * checkpoint.draws_per_chain
    bar = tqdm(total=total, unit=" draws", disable=not progress, delay=3, mininterval=1)
    with bar, threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        jobs = [pool.submit(_fill, sampler, checkpoint, n, stop, bar.update) for n in chains]
        try:
            wait(jobs, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
        return sum(job.result() for job in jobs)


def _fill(
    sampler: Sampler,
    checkpoint: Checkpoint,
    chain: int,
    stop: threading.Event,
    report: Callable[[int], object],
) -> float:
    done = checkpoint.finished_blocks(chain)
    state, earlier_seconds = {}, 0.0
    if done:
        state = checkpoint.load(chain, done - 1, "state")
        earlier_seconds = float(checkpoint.load(chain, done - 1, "usage")["cpu_seconds"])
        report(checkpoint.span(done - 1).stop)
    began = time.thread_time()
    for block in checkpoint.blocks[done:]:
        if stop.is_set():
            break
        rng, count, kept = checkpoint.rng(chain, block), len(checkpoint.span(block)), {}
        if block == 0:
            state = sampler.start(rng)
        else:
            kept = sampler.advance(rng, state, count)
        draws = {name: kept[name].astype(CELL_TYPES.get(name, float)) for name in kept}
        usage = {"cpu_seconds": np.array(earlier_seconds + time.thread_time() - began)}
        checkpoint.save(chain, block, state=state, draws=draws, usage=usage)
        report(count)
    return earlier_seconds


def _describe(model_name: str, sampler: Sampler, posterior: Posterior) -> dict[str, Any]:
    problem = posterior.problem
    libraries = {name: version(name) for name in ("numpy", "scipy", "numba")}
    description = {
        "format_version": FORMAT_VERSION,
        "model": model_name,
        "settings": {"model": model_name, "draws": posterior.draws, **sampler.settings},
        "origins": problem.shape[0],
        "destinations": problem.shape[1],
        "trips": problem.trips,
        "constraints": problem.constraints.kind,
        "known_cells": int((~problem.constraints.free).sum()),
        "draws": posterior.draws,
        "chains": posterior.chains,
        "interval_level": DEFAULT_LEVEL,
        "notes": list(problem.notes),
        "versions": {"ticodm": __version__, "python": platform.python_version(), **libraries},
    }
    if "sign" in posterior.names:
        description["positive_signs"] = float((posterior.variable("sign") > 0).mean())
    return description
