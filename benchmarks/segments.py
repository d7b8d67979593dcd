"""A county by mode: the overall table and its split, through the command line."""

import os
import tempfile
from collections.abc import Iterator
from pathlib import Path

import pandas as pd

from benchmarks.cases import DATA, Case
from benchmarks.commands import reconstruct
from benchmarks.measure import Row, figure
from ticodm import open_posterior
from ticodm.research.fitting.modes import MODE_COLUMNS

_FLOWS = "segments/modes_west_yorkshire.csv.gz"


def west_yorkshire(_: Case) -> Iterator[Row]:
    """Time runs from both margins, with totals by mode at the origins and then at both ends."""
    if not (DATA / _FLOWS).exists():
        yield Row(f"Skipped: set TICODM_DATA to a folder that holds {_FLOWS}")
        return
    flows = pd.read_csv(DATA / _FLOWS)
    flows = flows[flows["destination"].isin(flows["origin"])]
    starts = flows.groupby("origin")[list(MODE_COLUMNS)].sum()
    ends = flows.groupby("destination")[list(MODE_COLUMNS)].sum()
    options: list[object] = ["--zones", DATA / "ons/msoa_boundaries_2011.zip", "--draws", 100]
    with tempfile.TemporaryDirectory() as scratch:
        for flag, totals, where in (
            ("--segments", starts, "origins"),
            ("--destination-segments", ends, "both ends"),
        ):
            folder = Path(scratch, where)
            folder.mkdir()
            totals.to_csv(folder / "modes.csv", index_label="zone")
            options += [flag, folder / "modes.csv"]
            before = _children_cpu_seconds()
            seconds, gigabytes = reconstruct(folder, starts.sum(axis=1), ends.sum(axis=1), *options)
            cpu = _children_cpu_seconds() - before
            run = open_posterior(folder)
            yield Row(
                f"West Yorkshire by mode, totals at {where}, 100 draws",
                f"{figure(seconds)} s, {figure(cpu)} CPU s, {gigabytes:.1f} GB",
                result=f"{len(starts)} zones, {run.problem.trips:,.0f} trips",
            )


def _children_cpu_seconds() -> float:
    times = os.times()
    return times.children_user + times.children_system
