"""Estimating a regional model's matrix from traffic counts."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

from benchmarks.cases import DATA, Case
from benchmarks.commands import reconstruct
from benchmarks.measure import Row, figure
from ticodm import open_posterior
from ticodm.posterior.scores import cpc
from ticodm.research.validation.counts import TntpCase

_NETWORK = "counts/tntp/ChicagoSketch_net.tntp.gz"


def chicago(_: Case) -> Iterator[Row]:
    """Time a run on Chicago's sketch network from its trip ends and 500 counts, and score it."""
    network = DATA / _NETWORK
    if not network.exists():
        yield Row(f"Skipped: set TICODM_DATA to a folder that holds {_NETWORK}")
        return
    case = TntpCase.read(network.parent, "ChicagoSketch")
    with tempfile.TemporaryDirectory() as scratch:
        counts = Path(scratch, "counts.csv")
        case.counts(0, 500).to_csv(counts, index=False)
        ends = case.table.sum(axis=1), case.table.sum(axis=0)
        options = "--network", network, "--toll-weight", 0.02, "--distance-weight", 0.04, "--round"
        seconds, gigabytes = reconstruct(
            Path(scratch), *ends, *options, "--counts", counts, "--count-factor", 1, "--draws", 200
        )
        posterior = open_posterior(scratch)
        mean = posterior.mean().loc[case.table.index, case.table.columns].to_numpy()
    cpu = posterior.summary["cpu_seconds"]
    yield Row(
        "Chicago, 387 zones with 500 counts, 200 draws",
        f"{figure(seconds)} s, {figure(cpu)} CPU s, {gigabytes:.1f} GB",
        result=f"CPC {cpc(mean, case.table.to_numpy()):.2f}",
    )
