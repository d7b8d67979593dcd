"""Finding a network's equilibrium, beside AequilibraE."""

import os
import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from benchmarks.cases import Case
from benchmarks.counts import TNTP, missing
from benchmarks.measure import Row, figure, timed
from ticodm.network.assignment import GAP, Equilibrium
from ticodm.research.validation.count_rivals import assigned
from ticodm.research.validation.count_runs import relative_rmse
from ticodm.research.validation.counts import TntpCase
from ticodm.support.cores import using_cores

_PYTHON = "AEQUILIBRAE_PYTHON"  # the environment variable that names a Python with AequilibraE 2
_SCRIPT = Path(__file__).with_name("aequilibrae_equilibrium.py")
_LEAST_TIME = 1e-6  # AequilibraE refuses a link that takes none


def berlin(_: Case) -> Iterator[Row]:
    """Time the equilibrium of Berlin-Center's published trips."""
    skipped = missing("berlin-center", "SiouxFalls")
    yield from skipped or equilibrium_rows(TntpCase.read(TNTP, "berlin-center"))


def equilibrium_rows(case: TntpCase) -> Iterator[Row]:
    """Time a network's equilibrium on one core, routes included, and compare AequilibraE's."""
    small = TntpCase.read(TNTP, "SiouxFalls")
    problem, warm_up = case.problem(assign=True), small.problem(assign=True)
    table = case.table_of(problem)
    with using_cores(1):
        assigned(warm_up, small.table_of(warm_up))  # loads the kernels
        ours, seconds = timed(lambda: assigned(problem, table))
    measure = f"Equilibrium of {case.name}, {len(table):,} zones, to a gap of {GAP:.0e}"
    our_figures = f"{figure(seconds)} CPU s, gap {_wardrop_gap(ours):.1e}"
    python = os.environ.get(_PYTHON)
    if not python:
        yield Row(measure, our_figures)
        yield Row(f"Skipped AequilibraE: set {_PYTHON} to a Python that has its version 2")
        return
    theirs = _aequilibrae(python, case)
    their_seconds = float(theirs["seconds"])
    yield Row(
        measure,
        our_figures,
        f"AequilibraE {theirs['version']}: {figure(their_seconds)} CPU s, gap {theirs['gap']:.1e}",
        f"{figure(their_seconds / seconds)}x; "
        f"flows differ by {relative_rmse(ours.flows, theirs['flows']):.1%} of their mean (RMS)",
    )


def _wardrop_gap(settled: Equilibrium) -> float:
    """The relative gap as AequilibraE has it, which includes what the logit choice gives up."""
    costs = settled.caused_costs()
    quickest = settled.routes.route_set.extended(costs).choose(costs, 1e-9).load(settled.table)
    return float(1 - quickest @ costs / (settled.flows @ costs))


def _aequilibrae(python: str, case: TntpCase) -> dict[str, NDArray[Any]]:
    """AequilibraE's (link,) `flows`, CPU `seconds`, `gap` and `version`, from another process."""
    network = case.network.network
    law = network.congestion
    assert law and network.penalties is None
    starts, ends = network.node_ids[network.ends.T].astype(int)
    is_free = ~np.isfinite(law.capacities) | (law.growth * law.powers == 0)
    with tempfile.TemporaryDirectory() as scratch:
        source, result = Path(scratch, "problem.npz"), Path(scratch, "result.npz")
        np.savez(
            source,
            a_node=starts,
            b_node=ends,
            time=np.maximum(network.times, _LEAST_TIME),
            capacity=np.where(is_free, 1, law.capacities),
            growth=np.where(is_free, 0, law.growth),
            power=np.where(is_free, 1, law.powers),
            blocks_centroids=network.terminal is not None and network.terminal.any(),
            table=case.table.to_numpy(float),
            gap=GAP,
        )
        command = [python, *map(str, (_SCRIPT, source, result))]
        done = subprocess.run(command, capture_output=True, text=True, check=False)
        if done.returncode:
            raise RuntimeError(done.stderr)
        with np.load(result) as arrays:
            return dict(arrays)
