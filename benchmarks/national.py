"""England and Wales as one table: 7,201 x 7,201 zones and 21.6 million trips."""

import os
import tempfile
from collections.abc import Iterator

import numpy as np

from benchmarks.cases import DATA, Case
from benchmarks.commands import ticodm
from benchmarks.measure import Row, figure, timed
from ticodm import open_posterior
from ticodm.models.ipf import gravity
from ticodm.models.registry import make_sampler
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance, both_margins

INPUTS = {
    "origins": "national/residents_2011.csv",
    "destinations": "national/workers_2011.csv",
    "zones": "ons/msoa_boundaries_2011.zip",
    "centroids": "ons/msoa_centroids_2011.zip",
}
FLOWS = "national/flows_2011.csv.gz"
_DRAWS = 40
_TOLERANCE = 1e-4  # AequilibraE's default


def england_and_wales(_: Case) -> Iterator[Row]:
    """Time a whole run, our proportional fitting beside AequilibraE's, and one more draw."""
    missing = [name for name in INPUTS.values() if not (DATA / name).exists()]
    if missing:
        yield Row(f"Skipped: set TICODM_DATA to a folder that holds {missing[0]}")
        return
    options = [part for role, name in INPUTS.items() for part in (f"--{role}", DATA / name)]
    with tempfile.TemporaryDirectory() as folder:
        cores = min(os.cpu_count() or 1, 2)
        seconds, gigabytes = ticodm(
            "reconstruct", *options, "--draws", _DRAWS, "--cores", cores, "--out", folder
        )
        posterior = open_posterior(folder)
        yield Row(
            f"England and Wales, {_DRAWS} draws",
            f"{figure(seconds)} s, {gigabytes:.1f} GB",
            result=f"{figure(posterior.summary['cpu_seconds'])} CPU s before the report",
        )
        problem = posterior.problem
    seed = gravity(problem, 2)
    margins = _margins(problem)
    fitted, seconds = aequilibrae(problem, seed)
    our_seconds = timed(lambda: balance(seed, both_margins(*margins), tolerance=_TOLERANCE))[1]
    yield Row(
        "England and Wales, proportional fitting alone",
        f"{figure(our_seconds)} s",
        f"AequilibraE: {figure(seconds)} s",
        "one fractional table",
    )
    yield one_more_draw("England and Wales", problem, fitted / fitted.sum(1, keepdims=True))


def with_a_base(_: Case) -> Iterator[Row]:
    """Time a run with a base. That is the table of the same year, so nothing is scored."""
    files = INPUTS | {"base": FLOWS}
    if not all((DATA / name).exists() for name in files.values()):
        yield Row(f"Skipped: set TICODM_DATA to a folder that holds {FLOWS}")
        return
    options = [part for role, name in files.items() for part in (f"--{role}", DATA / name)]
    with tempfile.TemporaryDirectory() as folder:
        seconds, gigabytes = ticodm(
            "reconstruct", *options, "--draws", 4, "--cores", 2, "--out", folder
        )
    yield Row("England and Wales with a base, 4 draws", f"{figure(seconds)} s, {gigabytes:.1f} GB")


def one_more_draw(name: str, problem: Problem, shares: Floats, repeats: int = 3) -> Row:
    """Time one draw of a fitted model, beside multinomial rows with these `shares`."""
    sampler = make_sampler("overdispersed", problem)
    rng = np.random.default_rng(0)
    # Alternately, so that a change in the machine's speed falls on both.
    works = (
        lambda: sampler.advance(rng, {}, 1),
        lambda: rng.multinomial(_margins(problem)[0], shares),
    )
    works[0]()  # the first also tunes the sampler
    ours, theirs = np.mean([[timed(work)[1] for work in works] for _ in range(repeats)], axis=0)
    return Row(
        f"{name}, one more draw",
        f"{figure(ours)} s",
        f"`Generator.multinomial`: {figure(theirs)} s",
        f"{figure(ours / theirs)}x the time",
    )


def _margins(problem: Problem) -> tuple[Ints, Ints]:
    """The origin totals and the destination totals of a problem that has both."""
    rows = problem.constraints.origin_totals
    columns = problem.constraints.destination_totals
    assert rows is not None and columns is not None
    return rows, columns


def aequilibrae(problem: Problem, seed: Floats) -> tuple[Floats, float]:
    """A seed balanced by AequilibraE's proportional fitting, and the CPU seconds that it took."""
    from aequilibrae.distribution.cython.ipf_core import ipf_core

    table = seed.copy()
    rows, columns = (side.astype(float) for side in _margins(problem))
    _, seconds = timed(lambda: ipf_core(table, rows, columns, 5000, _TOLERANCE, cores=1))
    return table, seconds
