"""Scores on regions with real daily counts, each predicted by a run that holds out its station."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.build import build_problem
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.declaration import Inputs
from ticodm.network.hold_out import CALIBRATION, VALIDATION
from ticodm.network.links import PlacedCounts
from ticodm.posterior.links import count_bounds, link_frame
from ticodm.problem.problem import Problem
from ticodm.research.validation.count_rivals import (
    SPIESS_NAMES,
    SPIESS_STEPS,
    assigned,
    gravity_for_counts,
    spiess,
)
from ticodm.research.validation.count_runs import DRAWS, finished_run, flow_scores, relative_rmse
from ticodm.research.validation.scoring import MODEL, ScoreRow
from ticodm.support.arrays import Floats

FOLDS = range(5)
_SEEDS = {"roanoke": 3, "winchester": 3, "oahu": 1}  # choices of the folds
# Daily vehicle trips at each end, for a household and for a job, and their error.
_PER_HOUSEHOLD = 3.2
_PER_JOB = 2.0
_ENDS_ERROR = 0.3
# Real counts are never met to within their errors, so Spiess's users choose when to stop. It is
# scored after each of these numbers of assignments.
_SPIESS_STOPS = (1, 3, 6)


@dataclass(frozen=True)
class RealCase:
    """A region's network, its trip ends from usual rates, and its counts. All are for a day."""

    name: str
    network: Path
    ends: pd.Series  # by zone: the vehicles that start there, and as many that end there
    through: pd.Series  # by external station: the through trips that enter; NaN is not given
    counts: pd.DataFrame  # `link_id`, `count`, `station`, and any `direction`
    agency_flows: Floats | None = None  # (count,): those of the region's own model

    @classmethod
    def read(cls, folder: Path, name: str) -> "RealCase":
        """Read a region's folder. Roanoke's has a layout of its own."""
        return _read_roanoke(folder) if name == "roanoke" else _read_region(folder, name)

    def without_through_totals(self) -> "RealCase":
        """The case with the same external stations, whose through trips must be estimated."""
        return replace(self, through=self.through * np.nan)

    @property
    def labels(self) -> ScoreRow:
        """The columns that name its rows of scores."""
        more = " and through totals" if self.through.notna().any() else ""
        return {"case": self.name, "inputs": f"estimated trip ends{more}"}

    def problem(self, **more: Any) -> Problem:
        """The problem with the trip ends, the network, the stations and any `more` inputs."""
        if len(self.through):
            is_given = self.through.notna().any()
            more["external_stations"] = self.through if is_given else [*self.through.index]
        ends = {"origins": self.ends, "destinations": self.ends, "ends_error": _ENDS_ERROR}
        return build_problem(Inputs(**ends, trips="all", network=self.network, **more))

    def fold(self, seed: int, fold: int) -> Problem:
        """The problem with all the counts, of which one fold of the stations is for validation."""
        stations = self.counts["station"]
        shuffled = np.random.default_rng(seed).permutation(np.asarray(stations.unique()))
        is_held = stations.isin(shuffled[fold :: len(FOLDS)])
        uses = np.where(is_held, VALIDATION, CALIBRATION)
        return self.problem(counts=self.counts.assign(use=uses))


def _read_roanoke(folder: Path) -> RealCase:
    """Roanoke, whose counts and modelled flows are columns of its links."""
    zones = pd.read_csv(folder / "zones.csv.gz").dropna(subset="HH").set_index("Z")
    ends = _trip_ends(
        zones["HH"], zones["EMP"], pd.read_csv(folder / "externals.csv.gz", index_col="ZONE")
    )
    network = folder / "links.csv.gz"
    links = pd.read_csv(network, dtype={"link_id": str}).query("count_aawdt > 0")
    counts = links[["link_id", "count_aawdt", "count_station"]].set_axis(
        ["link_id", "count", "station"], axis=1
    )
    return RealCase("roanoke", network, *ends, counts, links["mpo_vol_total"].to_numpy(float))


def _read_region(folder: Path, name: str) -> RealCase:
    """A GMNS network with files of zones and counts, of which the daily totals are taken."""
    zones = pd.read_csv(folder / "zones.csv.gz", index_col="zone_id")
    inside, stations = zones.query("external == 0"), zones.query("external == 1")
    ends = _trip_ends(
        inside["households"], inside["jobs"], stations.reindex(columns=["EXTTOTAL", "EE"])
    )
    rows = pd.read_csv(folder / "counts.csv.gz", dtype={"link_id": str, "station": str})
    daily = rows[(rows["period"] == "daily") & (rows["class"] == "all")]
    counts = daily[["link_id", "count", "station", "direction"]].dropna(axis=1, how="all")
    return RealCase(name, folder / "link.csv.gz", *ends, counts)


def _trip_ends(
    households: pd.Series, jobs: pd.Series, stations: pd.DataFrame
) -> tuple[pd.Series, pd.Series]:
    """Each zone's trips one way, and each station's through trips, by id.

    The stations' totals, `EXTTOTAL` and `EE`, are for both directions together.
    """
    ends = pd.concat([_PER_HOUSEHOLD * households + _PER_JOB * jobs, stations["EXTTOTAL"] / 2])
    ends, through = (x.rename(lambda zone: str(int(zone))) for x in (ends, stations["EE"] / 2))
    return ends, through


def region_rows(case: RealCase, draws: int = DRAWS) -> Iterator[ScoreRow]:
    """Score the model and its rivals on each choice of folds, and the region's other rows."""
    for seed in range(_SEEDS[case.name]):
        yield model_row(case, seed, draws)
        yield from rival_rows(case, seed)
    if case.name != "oahu":
        yield no_counts_row(case, draws)
    if case.name == "roanoke":
        yield model_row(case.without_through_totals(), 0, draws)
        yield agency_row(case)


def model_row(
    case: RealCase, seed: int, draws: int = DRAWS, folds: Sequence[int] = FOLDS
) -> ScoreRow:
    """Score the flows and intervals that a run reports, pooled over these folds."""
    results = []
    for fold in folds:
        problem = case.fold(seed, fold)
        placed = _placed(problem)
        results.append((placed, _reported(problem, placed, draws)))
    return case.labels | {"seed": seed, "model": MODEL} | _pooled_scores(results)


def rival_rows(case: RealCase, seed: int, folds: Sequence[int] = FOLDS) -> Iterator[ScoreRow]:
    """Score a calibrated gravity model, and Spiess's method from it, pooled over these folds."""
    results = defaultdict(list)
    for fold in folds:
        problem = case.fold(seed, fold)
        assert problem.traffic
        placed = _placed(problem)
        incidence = placed.incidence(problem.traffic.network)
        no_bounds = np.full((2, len(placed)), np.nan)
        for name, flows in _rival_flows(problem):
            results[name].append((placed, np.vstack([incidence @ flows, no_bounds])))
    for name, by_fold in results.items():
        yield case.labels | {"seed": seed, "model": name} | _pooled_scores(by_fold)


def no_counts_row(case: RealCase, draws: int = DRAWS) -> ScoreRow:
    """Score a run that is given no counts, on all of them."""
    placed = _placed(case.problem(counts=case.counts))
    flows = _reported(case.problem(assign=True), placed, draws)
    return case.labels | {"model": "no counts"} | flow_scores(flows, placed.values)


def agency_row(case: RealCase) -> ScoreRow:
    """Score the region's own model on all the counts, which it was probably calibrated to."""
    assert case.agency_flows is not None
    error = relative_rmse(case.agency_flows, case.counts["count"].to_numpy())
    return case.labels | {"model": "the agency's", "reported_link_error": error}


def _placed(problem: Problem) -> PlacedCounts:
    counts = problem.observation(TrafficCounts)
    assert counts
    return counts.placed


def _reported(problem: Problem, placed: PlacedCounts, draws: int) -> Floats:
    """(3, count): a run's mean flow at each count, and the two ends of its interval.

    For a count of one link they are that link's row of links.csv.
    """
    assert problem.traffic
    with finished_run(problem, draws) as run:
        means = placed.incidence(problem.traffic.network) @ link_frame(run)["mean"].to_numpy()
        return np.vstack([means, count_bounds(run, placed)])


def _rival_flows(problem: Problem) -> Iterator[tuple[str, Floats]]:
    """The name of each rival, and the (link,) flows of its assigned table."""
    start = assigned(problem, gravity_for_counts(problem))
    yield "start", start.flows
    for keeps_ends, name in SPIESS_NAMES.items():
        rounds = islice(spiess(problem, start, keeps_ends=keeps_ends), max(_SPIESS_STOPS))
        for done, loaded in enumerate(rounds, 1):
            if done in _SPIESS_STOPS:
                yield f"{name}, {done * SPIESS_STEPS} steps", loaded.flows


def _pooled_scores(folds: Sequence[tuple[PlacedCounts, Floats]]) -> ScoreRow:
    """The scores of each fold's (3, count) flows on its held-out counts, and on its fitted ones."""
    flows = np.hstack([flows for _, flows in folds])
    values = np.concatenate([placed.values for placed, _ in folds])
    is_fitted = np.concatenate([placed.is_fitted for placed, _ in folds])
    fitted_error = relative_rmse(flows[0, is_fitted], values[is_fitted])
    return flow_scores(flows[:, ~is_fitted], values[~is_fitted]) | {"fitted_error": fitted_error}
