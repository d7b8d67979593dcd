"""Running a model: all its chains, or one of them."""

import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ticodm.files.containers import file_digest
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import Sampler
from ticodm.posterior.run import run_chain, run_sampler
from ticodm.problem.problem import Problem
from ticodm.problem.store import load_problem
from ticodm.study.declared import constrained, load_constraints

# Smaller runs go side by side, and their bars would overwrite each other.
_CELLS_WITH_PROGRESS = 10_000


@dataclass(frozen=True)
class Request:
    """The settings that decide a run's draws."""

    model: str
    options: dict[str, Any]
    file_options: list[str]  # the options whose values are the job's `files`
    draws: int
    seed: int


def draw_all(
    *,
    problem: Path,
    constraints: Path,
    log_z: Path | None = None,
    files: tuple[Path, ...] = (),
    request: Request,
    threads: int,
    summary: Path,
) -> None:
    """Draw whatever the checkpoint lacks, and write the run's files."""
    began = time.process_time()
    inputs = [path for path in (problem, constraints, log_z, *files) if path is not None]
    sampler, declared = _bind(problem, constraints, log_z, files, request)
    run_sampler(
        request.model,
        sampler,
        declared,
        summary.parent,
        draws=request.draws,
        seed=request.seed,
        cores=threads,
        progress=declared.cost.size >= _CELLS_WITH_PROGRESS,
        cpu_start=began,
        inputs={str(path): file_digest(path) for path in inputs},
    )


def draw_chain(
    *,
    problem: Path,
    constraints: Path,
    log_z: Path | None = None,
    files: tuple[Path, ...] = (),
    request: Request,
    chain: int,
    done: Path,
) -> None:
    """Fill one chain's checkpoint, for `draw_all` to find."""
    bound = _bind(problem, constraints, log_z, files, request)
    run_chain(request.model, *bound, done.parent, chain, draws=request.draws, seed=request.seed)
    done.touch()


def _bind(
    problem: Path, constraints: Path, log_z: Path | None, files: tuple[Path, ...], request: Request
) -> tuple[Sampler, Problem]:
    declared = constrained(load_problem(problem), load_constraints(constraints))
    options = request.options | dict(zip(request.file_options, files, strict=True))
    if log_z is not None:
        # Imported here, so that models with no log Z do not load its kernels.
        from ticodm.intensity.normaliser import load_log_z

        options["log_z"] = load_log_z(log_z)
    return make_sampler(request.model, declared, **options), declared
