"""Scores on regions with real daily counts, each predicted by a run that holds out its station."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.build import build_problem
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.declaration import Inputs
from ticodm.models.traffic.loading import empty_routes
from ticodm.network.hold_out import CALIBRATION, VALIDATION
from ticodm.network.links import PlacedCounts
from ticodm.posterior.links import count_flows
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
from ticodm.support.arrays import Floats, Labels, Mask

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
    agency_flows: pd.Series | None = None  # by counted link: those of the region's own model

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
        return self.holding_out(self.held_out_stations(seed, fold))

    def held_out_stations(self, seed: int, fold: int) -> Labels:
        """One fold of the stations, in the random order that the `seed` gives."""
        stations = np.asarray(self.counts["station"].unique())
        return np.random.default_rng(seed).permutation(stations)[fold :: len(FOLDS)]

    def holding_out(self, stations: Labels, **more: Any) -> Problem:
        """The problem with all the counts and any `more` inputs, and these for validation."""
        uses = np.where(self.counts["station"].isin(stations), VALIDATION, CALIBRATION)
        return self.problem(counts=self.counts.assign(use=uses), **more)

    @cached_property
    def is_edge_road(self) -> Mask:
        """(link,): whether it carries all the trips into or out of one station, and no others.

        A station's total comes from the count on such a road, so that count is never truly unseen.
        """
        problem = self.problem(assign=True)
        assert problem.traffic
        network = problem.traffic.network
        table = 1.0 - np.equal.outer(problem.origins, problem.destinations)
        route_set = empty_routes(problem.traffic, table > 0).extended(network.free_costs)
        table *= route_set.coverage()[0]
        routes = route_set.choose(network.free_costs, 1.0)
        flows = routes.load(table)
        is_edge_road = np.zeros(len(network), bool)
        for zone in self.through.index:
            is_origin, is_destination = (
                np.array(side) == zone for side in (problem.origins, problem.destinations)
            )
            for trips in (table * is_origin[:, None], table * is_destination):
                is_edge_road |= (routes.load(trips) == flows) & (flows == trips.sum()) & (flows > 0)
        return is_edge_road

    def is_scored(self, problem: Problem) -> Mask:
        """(count,): the counts of a problem that are not on an edge road."""
        assert problem.traffic
        return np.asarray(
            _placed(problem).incidence(problem.traffic.network) @ self.is_edge_road == 0
        )


def _read_roanoke(folder: Path) -> RealCase:
    """Roanoke, whose counts and modelled flows are columns of its links."""
    zones = pd.read_csv(folder / "zones.csv.gz").dropna(subset="HH").set_index("Z")
    both_ways = pd.read_csv(folder / "externals.csv.gz", index_col="ZONE")
    ends = _trip_ends(zones["HH"], zones["EMP"], both_ways / 2)
    network = folder / "links.csv.gz"
    links = pd.read_csv(network, dtype={"link_id": str}).query("count_aawdt > 0")
    counts = links[["link_id", "count_aawdt", "count_station"]].set_axis(
        ["link_id", "count", "station"], axis=1
    )
    return RealCase("roanoke", network, *ends, counts, links.set_index("link_id")["mpo_vol_total"])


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

    The stations' totals, `EXTTOTAL` and `EE`, are for one direction.
    """
    ends = pd.concat([_PER_HOUSEHOLD * households + _PER_JOB * jobs, stations["EXTTOTAL"]])
    ends, through = (x.rename(lambda zone: str(int(zone))) for x in (ends, stations["EE"]))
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
        results.append((problem, _reported(problem, _placed(problem), draws)))
    return case.labels | {"seed": seed, "model": MODEL} | _pooled_scores(case, results)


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
            results[name].append((problem, np.vstack([incidence @ flows, no_bounds])))
    for name, by_fold in results.items():
        yield case.labels | {"seed": seed, "model": name} | _pooled_scores(case, by_fold)


def no_counts_row(case: RealCase, draws: int = DRAWS) -> ScoreRow:
    """Score a run that is given no counts, on all those away from the edge roads."""
    counted = case.problem(counts=case.counts)
    placed, is_scored = _placed(counted), case.is_scored(counted)
    flows = _reported(case.problem(assign=True), placed, draws)
    scores = flow_scores(flows[:, is_scored], placed.values[is_scored])
    return case.labels | {"model": "no counts"} | scores


def agency_row(case: RealCase) -> ScoreRow:
    """Score the region's own model on the same counts, which it was probably calibrated to."""
    assert case.agency_flows is not None
    counted = case.problem(counts=case.counts)
    assert counted.traffic
    placed, is_scored = _placed(counted), case.is_scored(counted)
    network = counted.traffic.network
    flows = placed.incidence(network) @ case.agency_flows.reindex(network.link_ids).to_numpy()
    error = relative_rmse(flows[is_scored], placed.values[is_scored])
    return case.labels | {"model": "the agency's", "reported_link_error": error}


def _placed(problem: Problem) -> PlacedCounts:
    counts = problem.observation(TrafficCounts)
    assert counts
    return counts.placed


def _reported(problem: Problem, placed: PlacedCounts, draws: int) -> Floats:
    """(3, count): a run's mean flow at each count, and the two ends of its interval.

    For a count of one link they are that link's row of links.csv.
    """
    with finished_run(problem, draws) as run:
        return count_flows(run, placed)


def _rival_flows(problem: Problem) -> Iterator[tuple[str, Floats]]:
    """The name of each rival, and the (link,) flows of its assigned table."""
    start = assigned(problem, gravity_for_counts(problem))
    yield "start", start.flows
    for keeps_ends, name in SPIESS_NAMES.items():
        rounds = islice(spiess(problem, start, keeps_ends=keeps_ends), max(_SPIESS_STOPS))
        for done, loaded in enumerate(rounds, 1):
            if done in _SPIESS_STOPS:
                yield f"{name}, {done * SPIESS_STEPS} steps", loaded.flows


def _pooled_scores(case: RealCase, folds: Sequence[tuple[Problem, Floats]]) -> ScoreRow:
    """The scores of each fold's (3, count) flows on its held-out counts, and on its fitted ones.

    Only `error_with_edge_roads` includes the counts that the stations' totals give away.
    """
    flows = np.hstack([flows for _, flows in folds])
    values = np.concatenate([_placed(problem).values for problem, _ in folds])
    is_fitted = np.concatenate([_placed(problem).is_fitted for problem, _ in folds])
    is_scored = np.concatenate([case.is_scored(problem) for problem, _ in folds])
    held_out, fitted = is_scored & ~is_fitted, is_scored & is_fitted
    return flow_scores(flows[:, held_out], values[held_out]) | {
        "fitted_error": relative_rmse(flows[0, fitted], values[fitted]),
        "error_with_edge_roads": relative_rmse(flows[0, ~is_fitted], values[~is_fitted]),
    }
