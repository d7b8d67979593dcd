"""Scores on real counts by period and by class, each predicted with its station held out.

The rival is a run on the whole days' counts alone, whose flows are then shared among the layers as
the fitted counts are: over all of them, or within each class of road.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.network.links import PlacedCounts
from ticodm.posterior.links import count_flows
from ticodm.problem.problem import Problem
from ticodm.research.validation.count_runs import DRAWS, finished_run, flow_scores
from ticodm.research.validation.real_counts import FOLDS, RealCase
from ticodm.research.validation.scoring import MODEL, ScoreRow
from ticodm.support.arrays import Floats, Mask

REGIONS = ("oahu", "winchester")
_OAHU_PERIODS = {"EA": "03:00-06:00", "AM": "06:00-09:00", "MD": "09:00-15:00"}
_OAHU_PERIODS |= {"PM": "15:00-19:00", "EV": "19:00-03:00"}
_TRUCK_GUESS = 0.1  # a share of every zone's trips
FLAT, BY_ROAD_CLASS = "daily run, flat shares", "daily run, shares by class of road"


def layered_rows(
    case: RealCase, seed: int = 0, draws: int = DRAWS, folds: Sequence[int] = FOLDS
) -> Iterator[ScoreRow]:
    """Score Oahu's periods or Winchester's trucks, pooled over these folds of the stations."""
    rows = pd.read_csv(case.network.with_name("counts.csv.gz"), dtype=str)
    layered = replace(case, counts=rows.dropna(axis=1, how="all"))
    flows = defaultdict(list)
    values = []
    for fold in folds:
        held_out = case.held_out_stations(seed, fold)
        problem = layered.holding_out(held_out, **_layer_inputs(case))
        placed = _placed(problem)
        is_layer = _is_scored_layer(problem, placed)
        is_scored = is_layer & ~placed.is_fitted & case.is_scored(problem)
        values.append(placed.values[is_scored])
        with finished_run(problem, draws) as run:
            flows[MODEL].append(count_flows(run, placed)[:, is_scored])
        with finished_run(case.holding_out(held_out), draws) as run:
            daily = count_flows(run, replace(placed, layers=None))[0]
        for name, shares in _rival_shares(problem, placed):
            no_bounds = np.full((2, is_scored.sum()), np.nan)
            flows[name].append(np.vstack([(daily * shares)[is_scored], no_bounds]))
    what = "counts by period" if case.name == "oahu" else "counts of trucks"
    for name, by_fold in flows.items():
        labels = {"case": case.name, "inputs": what, "seed": seed, "model": name}
        yield labels | flow_scores(np.hstack(by_fold), np.concatenate(values))


def _layer_inputs(case: RealCase) -> dict[str, Any]:
    """The inputs that name the layers. None of them says where or when the traffic is."""
    if case.name == "oahu":
        return {"period": _OAHU_PERIODS}
    shares = {"car": 1 - _TRUCK_GUESS, "truck": _TRUCK_GUESS}
    segments = pd.DataFrame({name: share * case.ends for name, share in shares.items()})
    return {"segments": segments.round()}


def _placed(problem: Problem) -> PlacedCounts:
    counts = problem.observation(TrafficCounts)
    assert counts
    return counts.placed


def _is_scored_layer(problem: Problem, placed: PlacedCounts) -> Mask:
    """(count,): those of one period, or else those of trucks alone."""
    assert placed.layers is not None
    is_single = placed.layers.sum((1, 2)) == 1
    return np.asarray(is_single if problem.space.periods else is_single & placed.layers[:, 0, 1])


def _rival_shares(problem: Problem, placed: PlacedCounts) -> Iterator[tuple[str, Floats]]:
    """Each rival's name, and its (count,) share of the day's traffic in each count's layer."""
    assert placed.layers is not None and problem.traffic
    kinds = problem.traffic.network.kinds
    assert kinds is not None
    layers = placed.layers.reshape(len(placed), -1)
    frame = pd.DataFrame({"layer": layers.argmax(1), "count": placed.values})
    frame["road_class"] = [kinds[links[0]] for links in placed.links]
    fitted = frame[placed.is_fitted & (layers.sum(1) == 1)]

    def shares(keys: list[str]) -> pd.Series:
        """Each count's, among the fitted counts that have the same `keys`."""
        totals = fitted.groupby([*keys, "layer"])["count"].sum()
        whole = totals.groupby(keys).transform("sum") if keys else totals.sum()
        return frame.join((totals / whole).rename("share"), on=[*keys, "layer"])["share"]

    flat = shares([])
    yield FLAT, flat.to_numpy()
    yield BY_ROAD_CLASS, shares(["road_class"]).fillna(flat).to_numpy()
