"""Timing, effective draws, and a row of the printed table."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from ticodm.support.diagnostics import rhat_and_ess

Result = TypeVar("Result")


@dataclass(frozen=True)
class Row:
    """A line of the printed table: what is measured, our figure, a rival's, and the outcome."""

    measure: str
    ours: str = ""
    beside: str = ""
    result: str = ""

    def __str__(self) -> str:
        return f"| {' | '.join(vars(self).values())} |"


def speed_ratio(measure: str, ours: float, rival: str, theirs: float) -> Row:
    """Compare two rates, in effective draws per CPU second."""
    rates = f"{figure(ours)}/s", f"{rival}: {figure(theirs)}/s"
    return Row(measure, *rates, f"{figure(ours / theirs)}x")


def figure(value: float) -> str:
    """The value as text, to three significant digits."""
    return f"{float(f'{value:.3g}'):,.10g}"


def timed(
    work: Callable[[], Result], *, repeats: int = 1, clock: Callable[[], float] = time.process_time
) -> tuple[Result, float]:
    """Call `work` some times, and return its last result and its median seconds of the clock."""
    seconds = []
    for _ in range(repeats):
        start = clock()
        result = work()
        seconds.append(clock() - start)
    return result, float(np.median(seconds))


def effective_draws(draws: NDArray[Any]) -> NDArray[Any]:
    """The ESS of each element that varies in one chain, and never more than the draws."""
    ess = np.atleast_1d(rhat_and_ess(draws[None])[1])
    return np.minimum(ess[np.isfinite(ess)], len(draws))


def median_cell_rate(sample: Callable[[], NDArray[Any]], *, repeats: int = 3) -> float:
    """Effective draws of the median cell per CPU second, set-up included."""
    tables, seconds = timed(sample, repeats=repeats)
    return float(np.median(effective_draws(tables))) / seconds
