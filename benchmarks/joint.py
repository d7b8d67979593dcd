"""Whole posteriors: the tuned joint sampler against the paper's, and two cores against one."""

import tempfile
import time
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from benchmarks.cases import Case
from benchmarks.measure import Row, effective_draws, figure, speed_ratio, timed
from benchmarks.single_moves import MarkovBasisChain
from ticodm import sample_tables
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import Arrays, Sampler
from ticodm.posterior.run import run_sampler

_WATCHED = ("alpha", "beta", "log_attraction", "table")
_MOVES = 1_000_000
_THIN = 250


def tuned_against_paper(case: Case) -> Iterator[Row]:
    """Effective draws a second of the tuned Harris-Wilson sampler, and of the paper's."""
    for noise, paper_rate in (("low", _low_noise_paper_rate), ("high", _high_noise_paper_rate)):
        _tuned_draws(case, noise, 1)
        draws, seconds = timed(partial(_tuned_draws, case, noise, 4000))
        measure = f"`harris-wilson`, {noise} noise, worst of α, β, x and cells"
        row = speed_ratio(measure, _worst(draws) / seconds, "`paper`", paper_rate(case))
        yield row if noise == "low" else replace(row, result=f"at least {row.result}")


def _sampler(case: Case, noise: str, **options: Any) -> Sampler:
    """The Harris-Wilson sampler of the case, in this noise regime."""
    return make_sampler("harris-wilson", case.problem, noise=noise, **case.constants, **options)


def _tuned_draws(case: Case, noise: str, draws: int) -> Arrays:
    """Draw from a new tuned sampler, so that a timing includes log Z and the warm-up."""
    sampler = _sampler(case, noise)
    rng = np.random.default_rng(0)
    return sampler.advance(rng, sampler.start(rng), draws)


def _worst(draws: Arrays) -> float:
    """The least effective sample size of α, β, a log attraction or a cell."""
    return min(effective_draws(draws[name]).min() for name in _WATCHED)


def _low_noise_paper_rate(case: Case) -> float:
    """The paper's sampler's effective draws a second at low noise, without its burn-in."""
    sampler = _sampler(case, "low", form="paper", paper_settings={"thin": _THIN})
    rng = np.random.default_rng(0)
    state = sampler.start(rng)
    draws, seconds = timed(lambda: sampler.advance(rng, state, _MOVES // _THIN))
    return _worst(draws) / seconds


def _high_noise_paper_rate(case: Case) -> float:
    """An upper bound on the paper's effective draws a second at high noise, which take days.

    It takes the median time of an iteration, which is less than the mean, and the worst cell of one
    table move an iteration at a fixed intensity, as if x and θ mixed at once.
    """
    sampler = _sampler(case, "high", form="paper", paper_settings={"burn_in": 0, "thin": 1})
    rng = np.random.default_rng(0)
    state = sampler.start(rng)
    _, seconds = timed(lambda: sampler.advance(rng, state, 1), repeats=31)
    start = sample_tables(case.intensity, case.rows, case.columns, draws=1, seed=0)[0]
    chain = MarkovBasisChain(case.problem.constraints, case.intensity, "gibbs")
    worst = effective_draws(chain.run(rng, start, _MOVES // _THIN, _THIN)).min()
    return float(worst / _MOVES / seconds)


def two_cores(case: Case) -> Iterator[Row]:
    """The wall time of a whole run on two cores and on one, from warm-up to written files."""
    problem = case.problem
    for model, options in (("overdispersed", {}), ("harris-wilson", case.constants)):
        sampler = make_sampler(model, problem, **options)

        def run(cores: int, draws: int, sampler: Sampler = sampler) -> None:
            with tempfile.TemporaryDirectory() as folder:
                run_sampler(sampler, folder, draws=draws, seed=0, cores=cores)

        run(1, 2000)
        # Alternately, so that a change in the machine's speed falls on both.
        rounds = [
            [timed(partial(run, cores, 10_000), clock=time.perf_counter)[1] for cores in (1, 2)]
            for _ in range(3)
        ]
        one, two = np.median(rounds, axis=0)
        yield Row(
            f"Two cores, `{model}`, 10,000 draws",
            f"{figure(two)} s",
            f"one core: {figure(one)} s",
            f"{figure(one / two)}x",
        )
