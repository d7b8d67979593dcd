"""Tabulating the normalising constant."""

from pathlib import Path
from typing import Any

from ticodm.intensity.normaliser import save_log_z, tabulate_log_z
from ticodm.problem.store import load_problem
from ticodm.study.tiny import tiny_problem


def tabulate(
    *,
    problem: Path,
    intensity: Any,
    noise: Any,
    constants: dict[str, float],
    seed: int,
    table: Path,
) -> None:
    values = tabulate_log_z(
        load_problem(problem), intensity=intensity, noise=noise, seed=seed, **constants
    )
    save_log_z(values, table)


def compile_kernels() -> None:
    for noise in ("low", "high"):
        tabulate_log_z(tiny_problem(), intensity="total", noise=noise)
