"""Estimating a regional model's matrix from traffic counts."""

import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.cases import DATA, Case
from benchmarks.commands import reconstruct
from benchmarks.measure import Row, figure, timed
from ticodm import open_posterior
from ticodm.models.registry import DEFAULT_MODEL, make_sampler
from ticodm.models.traffic.loading import empty_routes
from ticodm.network.assignment import ROUGH_GAP
from ticodm.network.day import Fleet, assign_day
from ticodm.network.loading import centroid_loadings
from ticodm.posterior.scores import cpc
from ticodm.problem.traffic import Traffic
from ticodm.research.validation.count_runs import flow_scores
from ticodm.research.validation.counts import WEIGHTS, TntpCase
from ticodm.support.cores import using_cores

TNTP = DATA / "counts" / "tntp"
_PERIODS = {"AM": "07:00-10:00", "IP": "10:00-16:00", "PM": "16:00-19:00", "OP": "19:00-07:00"}


def missing(*names: str) -> list[Row]:
    """A row for each of these TNTP networks that is not on disk."""
    files = (f"counts/tntp/{name}_net.tntp.gz" for name in names)
    absent = (file for file in files if not (DATA / file).exists())
    return [Row(f"Skipped: set TICODM_DATA to a folder that holds {file}") for file in absent]


def chicago(_: Case) -> Iterator[Row]:
    """Time a run on Chicago's sketch network from its trip ends and 500 counts, and score it."""
    if skipped := missing("ChicagoSketch"):
        yield from skipped
        return
    case = TntpCase.read(TNTP, "ChicagoSketch")
    with tempfile.TemporaryDirectory() as scratch:
        ends = case.table.sum(axis=1), case.table.sum(axis=0)
        cost = _command(Path(scratch), case, ends, case.counts(0, 500), "--draws", 200)
        mean = open_posterior(scratch).mean().loc[case.table.index, case.table.columns].to_numpy()
    result = f"CPC {cpc(mean, case.table.to_numpy()):.2f}"
    yield Row("Chicago, 387 zones with 500 counts, 200 draws", cost, result=result)


def chicago_layers(_: Case) -> Iterator[Row]:
    """Time a run on Chicago with four periods, two classes, and 500 counts.

    Its hourly table is spread over a day, with a morning and an evening tide. The counts are that
    day's own assigned flows with an error of 5%, each of one period and class on a link of its own.
    The run is also told the day's trip ends, and a flat guess at the share of lorries.
    """
    if skipped := missing("ChicagoSketch"):
        yield from skipped
        return
    case = TntpCase.read(TNTP, "ChicagoSketch")
    truth = _layered_flows(case)
    rng = np.random.default_rng(0)
    is_counted = truth["link_id"].isin(rng.choice(truth["link_id"].unique(), 500, replace=False))
    counts = truth[is_counted].groupby("link_id").sample(random_state=rng)
    counts["count"] = counts["mean"] * rng.normal(1, 0.05, len(counts))
    day = _layered_trips(case).sum((0, 1))
    ends = pd.Series(day.sum(1), case.table.index), pd.Series(day.sum(0), case.table.index)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        guessed = pd.DataFrame({"car": 0.9 * ends[0], "hgv": 0.1 * ends[0]})
        guessed.to_csv(folder / "classes.csv", index_label="zone")
        options = ["--segments", folder / "classes.csv", "--pcu", "hgv=2", "--ends-error", 0.1]
        options += [f"--period={name}={times}" for name, times in _PERIODS.items()]
        listed = counts[["link_id", "period", "class", "count"]].round()
        cost = _command(folder, case, ends, listed, *options, "--trips", "all", "--draws", 200)
        flows = open_posterior(scratch).links(by_period=True)[["mean", "lower", "upper"]]
    scores = flow_scores(flows[~is_counted].to_numpy().T, truth["mean"][~is_counted].to_numpy())
    yield Row(
        "Chicago with 4 periods, 2 classes and 500 counts, 200 draws",
        cost,
        result=f"Other links: error {scores['reported_link_error']:.2f}, "
        f"coverage {scores['cp90_links']:.0%}",
    )


def _layered_trips(case: TntpCase) -> np.ndarray:
    """(period, class, origin, destination): an invented day, from a table of a morning's hour."""
    morning = case.table.to_numpy()
    both_ways = (morning + morning.T) / 2
    periods = np.array([2.4 * morning, 3.3 * both_ways, 2.4 * morning.T, 2.5 * both_ways])
    industry = np.random.default_rng(1).lognormal(0, 0.5, len(morning))
    lorries = np.minimum(0.06 * np.outer(industry, industry), 0.5)
    return np.stack([periods * (1 - lorries), periods * lorries], 1)


def _layered_flows(case: TntpCase) -> pd.DataFrame:
    """A row for each link, period and class, with the `mean` flow of `_layered_trips`."""
    network, trips = case.network.network, _layered_trips(case)
    zones = list(case.table.index)
    hours = np.array([3.0, 6, 3, 12])
    fleet = Fleet(hours, pcu=np.array([1.0, 2]), groups=np.zeros(2, np.int64))
    traffic = Traffic(network, centroid_loadings(network, zones, zones))
    flows = assign_day(empty_routes(traffic, trips.any((0, 1))), fleet, trips, ROUGH_GAP).flows
    rows = pd.MultiIndex.from_product(
        [network.link_ids, _PERIODS, ["car", "hgv"]], names=["link_id", "period", "class"]
    )
    return pd.DataFrame({"mean": np.moveaxis(flows, 2, 0).ravel()}, rows).reset_index()


def chicago_regional(_: Case) -> Iterator[Row]:
    """Time a run on Chicago's regional network with 1,000 counts, and score its other links."""
    yield from missing("ChicagoRegional") or [
        from_connectors(TntpCase.read(TNTP, "ChicagoRegional"), count=1000, draws=100)
    ]


def from_connectors(case: TntpCase, *, count: int, draws: int) -> Row:
    """Time a run with so many counts, whose trip ends are the published flows of the connectors."""
    ends, counts = connector_ends(case), case.counts(0, count)
    with tempfile.TemporaryDirectory() as scratch:
        cost = _command(Path(scratch), case, ends, counts, "--no-intrazonal", "--draws", draws)
        flows = open_posterior(scratch).links()[["mean", "lower", "upper"]].drop(counts.index)
    scores = flow_scores(flows.to_numpy().T, case.flows[flows.index])
    return Row(
        f"{case.name}, {len(ends[0]):,} zones with {count:,} counts, {draws} draws",
        cost,
        result=f"Other links: error {scores['reported_link_error']:.2f}, "
        f"coverage {scores['cp90_links']:.0%}",
    )


def connector_ends(case: TntpCase) -> tuple[pd.Series, pd.Series]:
    """By zone: the published vehicles that leave its centroid, and those that arrive."""
    network = case.network.network
    leaving, arriving = (
        np.bincount(nodes, case.flows, len(network.node_ids)) for nodes in network.ends.T
    )
    nodes, zones = network.centroid_nodes, network.centroid_zones
    return pd.Series(leaving[nodes], zones), pd.Series(arriving[nodes], zones)


def _command(
    folder: Path,
    case: TntpCase,
    ends: tuple[pd.Series, pd.Series],
    counts: pd.DataFrame,
    *more: object,
) -> str:
    """Run `ticodm reconstruct` on trip ends and counts in `folder`, and say what it cost."""
    counts.to_csv(folder / "counts.csv", index=False)
    options = ["--network", TNTP / f"{case.name}_net.tntp.gz", "--round", *more]
    options += ["--counts", folder / "counts.csv", "--count-factor", 1]
    for name, weight in WEIGHTS.get(case.name, {}).items():
        options += [f"--{name.replace('_', '-')}", weight]
    seconds, gigabytes = reconstruct(folder, *ends, *options)
    cpu = open_posterior(folder).summary["cpu_seconds"]
    return f"{figure(seconds)} s, {figure(cpu)} CPU s, {gigabytes:.1f} GB"


def winnipeg(_: Case) -> Iterator[Row]:
    """Time Winnipeg's set-up and draws as its counts double."""
    skipped = missing("Winnipeg", "SiouxFalls")
    yield from skipped or growth_rows(TntpCase.read(TNTP, "Winnipeg"), (500, 1000, 2000))


def growth_rows(case: TntpCase, numbers: tuple[int, ...], draws: int = 20) -> Iterator[Row]:
    """Time a run with each of these `numbers` of counts, as a ratio to that with the first."""
    _cpu_seconds(TntpCase.read(TNTP, "SiouxFalls"), 30, 1)  # loads the kernels
    first = 0.0
    for count in numbers:
        set_up, drawing = _cpu_seconds(case, count, draws)
        first = first or set_up + drawing
        yield Row(
            f"{case.name} with {count:,} counts",
            f"{figure(set_up)} CPU s to set up, {figure(drawing)} for {draws} draws",
            result=f"{figure((set_up + drawing) / first)}x the time of {numbers[0]:,} counts",
        )


def _cpu_seconds(case: TntpCase, count: int, draws: int) -> tuple[float, float]:
    """The CPU seconds, on one core, of the set-up with so many counts and then of the draws."""
    problem = case.problem(counts=case.counts(0, count).reset_index(drop=True), count_factor=1.0)
    rng = np.random.default_rng(0)
    with using_cores(1):
        sampler, set_up = timed(lambda: make_sampler(DEFAULT_MODEL, problem))
        return set_up, timed(lambda: sampler.advance(rng, sampler.start(rng), draws))[1]
