"""Scores of a town that has only the census, a map of streets and counts of all its traffic."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ticodm.building.build import build_problem
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.declaration import Inputs
from ticodm.posterior.validation import count_frame
from ticodm.problem.problem import Problem
from ticodm.research.validation.count_runs import DRAWS, finished_run, flow_scores, relative_rmse
from ticodm.research.validation.real_counts import FOLDS
from ticodm.research.validation.scoring import MODEL, ScoreRow

_SEEDS = range(2)  # choices of the folds
_LABELS: ScoreRow = {"case": "cambridge", "inputs": "census totals"}
_CLASS_MEANS = {"road_class": "means by OSM's class", "category": "means by the Department's class"}


class CensusTown(NamedTuple):
    """The files of a town in England."""

    residents: Path  # by MSOA, for the whole country
    workers: Path
    boundaries: Path
    area: Path  # the town's own zones, with a `geometry_type` and a `geometry_id`
    streets: Path
    counts: Path  # the Department for Transport's daily flows

    def problem(self) -> Problem:
        """The open area's commuters, with all the counts."""
        area = gpd.read_file(self.area).query("geometry_type == 'msoa'")["geometry_id"]
        inputs = Inputs(
            origins=self.residents,
            destinations=self.workers,
            zones=self.boundaries,
            area=sorted(area),
            network=self.streets,
            counts=self.counts,
            trips="work",
        )
        return build_problem(inputs)

    def categories(self) -> pd.Series:
        """By station: the first letter of its road's latest name, such as M, A, B, C or U."""
        rows = pd.read_csv(self.counts, dtype={"count_point_id": str}).sort_values("year")
        return rows.groupby("count_point_id")["road_name"].last().str[0]


def town_rows(town: CensusTown, draws: int = DRAWS) -> Iterator[ScoreRow]:
    """Score the model and the class means on each choice of folds."""
    problem, categories = town.problem(), town.categories()
    for seed in _SEEDS:
        counts = fold_counts(problem, seed, draws)
        counts["category"] = counts["station"].map(categories)
        yield from (_LABELS | {"seed": seed} | row for row in pooled_scores(counts))


def fold_counts(
    problem: Problem, seed: int, draws: int, folds: Sequence[int] = FOLDS
) -> pd.DataFrame:
    """The `count_frame` of each `fold`, whose run holds out a fifth of the stations."""
    counts = problem.observation(TrafficCounts)
    assert counts
    others = [seen for seen in problem.observations if seen is not counts]
    stations = counts.placed.stations
    shuffled = np.random.default_rng(seed).permutation(np.unique(stations))
    frames = {}
    for fold in folds:
        placed = replace(counts.placed, is_held_out=np.isin(stations, shuffled[fold :: len(FOLDS)]))
        observations = (*others, TrafficCounts(placed))
        with finished_run(replace(problem, observations=observations), draws) as run:
            frames[fold] = count_frame(run)
    return pd.concat(frames, names=["fold", "row"]).reset_index()


def pooled_scores(counts: pd.DataFrame) -> Iterator[ScoreRow]:
    """The scores of the model and of the class means on the held-out rows of `fold_counts`.

    A class with no fitted count takes the mean of them all.
    """
    held_out, fitted = (counts[counts["use"] == use] for use in ("validation", "calibration"))
    values = held_out["count"].to_numpy()
    scores = flow_scores(held_out[["mean", "lower", "upper"]].to_numpy().T, values)
    fitted_error = relative_rmse(fitted["mean"].to_numpy(), fitted["count"].to_numpy())
    yield {"model": MODEL} | scores | {"fitted_error": fitted_error}
    overall = held_out["fold"].map(fitted.groupby("fold")["count"].mean())
    for column, name in _CLASS_MEANS.items():
        means = fitted.groupby(["fold", column])["count"].mean().rename("class_mean")
        flows = held_out.join(means, on=["fold", column])["class_mean"].fillna(overall)
        yield {"model": name, "reported_link_error": relative_rmse(flows.to_numpy(), values)}
