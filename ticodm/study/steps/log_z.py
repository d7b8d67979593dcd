"""Tabulating the normalising constant."""

from pathlib import Path
from typing import Any

from ticodm.intensity.interaction import make_interaction
from ticodm.intensity.normaliser import save_log_z, tabulate
from ticodm.problem.store import load_problem
from ticodm.study.tiny import tiny_problem


def tabulate_log_z(
    *,
    problem: Path,
    intensity: Any,
    noise: Any,
    constants: dict[str, float],
    seed: int,
    table: Path,
) -> None:
    model = make_interaction(load_problem(problem), intensity=intensity, noise=noise, **constants)
    save_log_z(tabulate(model, seed=seed), table)


def compile_kernels() -> None:
    for noise in ("low", "high"):
        tabulate(make_interaction(tiny_problem(), intensity="total", noise=noise))
