"""The command line as a user meets it: wall time and peak memory of a whole process."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import DATA, Case, true_table
from benchmarks.measure import Row, figure
from ticodm import open_posterior
from ticodm.posterior.scores import score

# A small process starts the command, since a child's peak memory begins at its parent's.
_LAUNCHER = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)
"""


def ticodm(*arguments: object) -> tuple[float, float]:
    """Run the command, and return its seconds and its peak gigabytes."""
    command = [
        sys.executable,
        "-c",
        _LAUNCHER,
        sys.executable,
        "-m",
        "ticodm",
        *map(str, arguments),
    ]
    start = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    if done.returncode:
        raise RuntimeError(done.stderr)
    unit = 1 if sys.platform == "darwin" else 1024
    return time.perf_counter() - start, int(done.stdout) * unit / 1e9


def reconstruct(
    folder: Path, rows: pd.Series, columns: pd.Series, *more: object
) -> tuple[float, float]:
    """Run `ticodm reconstruct` on these margins in `folder`: its seconds and peak gigabytes."""
    for name, margin in (("origins", rows), ("destinations", columns)):
        margin.rename("trips").to_csv(folder / f"{name}.csv", index_label="zone")
    margins = "--origins", folder / "origins.csv", "--destinations", folder / "destinations.csv"
    return ticodm(
        "reconstruct", *margins, "--cores", min(os.cpu_count() or 1, 2), "--out", folder, *more
    )


def start_up(case: Case) -> Iterator[Row]:
    """Time `--help`, and a small run once its kernels are cached."""
    seconds = float(np.median([ticodm("--help")[0] for _ in range(5)]))
    yield Row("`ticodm --help`", f"{seconds:.2f} s")
    problem = case.problem
    margins = pd.Series(case.rows, problem.origins), pd.Series(case.columns, problem.destinations)
    with tempfile.TemporaryDirectory() as scratch:
        cost = Path(scratch, "cost.csv")
        pd.DataFrame(case.cost, problem.origins, problem.destinations).to_csv(cost)
        for _ in range(2):  # the first fills the kernel cache
            seconds, _ = reconstruct(Path(scratch), *margins, "--cost", cost, "--draws", 1000)
    yield Row("`ticodm reconstruct`, 1,000 draws", f"{seconds:.1f} s")


def washington(_: Case) -> Iterator[Row]:
    """Time the Harris-Wilson model on Washington, and report how well its chains mixed."""
    options = "--zones", DATA / "washington/zones.geojson", "--model", "harris-wilson"
    for seconds, gigabytes, folder, _truth in _city("washington/flows.csv", *options):
        summary = open_posterior(folder).summary
        yield Row(
            "Washington, `harris-wilson`, 2,000 draws",
            f"{figure(seconds)} s, {gigabytes:.1f} GB",
            result=f"R-hat {summary['rhat_max']:.3f}, least ESS {summary['ess_min']:,.0f}",
        )


def london(_: Case) -> Iterator[Row]:
    """Time and score the default model on London, and time the export of its agents."""
    options: tuple[object, ...] = ("--zones", DATA / "ons/msoa_boundaries_2011.zip", "--draws", 100)
    for seconds, gigabytes, folder, truth in _city("london/flows.csv.gz", *options):
        posterior = open_posterior(folder)
        ess = posterior.summary["diagnostics"]["table"]["ess_median"]
        yield Row(
            "London, `overdispersed`, 100 draws",
            f"{figure(seconds)} s, {gigabytes:.1f} GB",
            result=f"median-cell ESS {ess:.0f}",
        )
        scores = score(posterior, truth)
        coverage = f"90% and 99% intervals hold {scores['cp90']:.3f} and {scores['cp99']:.3f}"
        yield Row("London, SRMSE", f"{scores['srmse']:.2f}", result=coverage)
        agents = "--format", "agents", "--out", folder / "agents.csv"
        seconds, gigabytes = ticodm("export", folder, *agents)
        yield Row("London, agents as CSV", f"{figure(seconds)} s, {gigabytes:.1f} GB")


def london_cells(_: Case) -> Iterator[Row]:
    """Time and score London with a random tenth of its cells known."""
    flows = "london/flows.csv.gz"
    with tempfile.TemporaryDirectory() as scratch:
        cells = Path(scratch, "cells.csv")
        if (DATA / flows).exists():
            pairs = true_table(DATA / flows).stack().rename("trips")
            pairs.sample(frac=0.1, random_state=0).to_csv(cells)
        options = "--zones", DATA / "ons/msoa_boundaries_2011.zip", "--cells", cells, "--draws", 100
        for seconds, gigabytes, folder, truth in _city(flows, *options):
            posterior = open_posterior(folder)
            cpu = posterior.summary["cpu_seconds"]
            scores = score(posterior, truth)
            yield Row(
                "London with a tenth of its cells known, 100 draws",
                f"{figure(seconds)} s, {figure(cpu)} CPU s, {gigabytes:.1f} GB",
                result=f"SRMSE {scores['srmse']:.2f}, 90% intervals hold {scores['cp90_free']:.3f}",
            )


def _city(flows: str, *options: object) -> Iterator[tuple[float, float, Path, np.ndarray]]:
    """Reconstruct a city from both margins, if its flows are there.

    Yield once, while the run's folder exists: the seconds, the gigabytes, the folder and the truth.
    """
    if not (DATA / flows).exists():
        print(Row(f"Skipped: set TICODM_DATA to a folder that holds {flows}"))
        return
    table = true_table(DATA / flows)
    with tempfile.TemporaryDirectory() as scratch:
        margins = table.sum(axis=1), table.sum(axis=0)
        yield *reconstruct(Path(scratch), *margins, *options), Path(scratch), table.to_numpy()
