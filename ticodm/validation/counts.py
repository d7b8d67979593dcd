"""Scores of tables that are estimated from traffic counts, and of the links that had none."""

import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import as_pairs
from ticodm.inputs.reading import read_input, read_inputs
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import LINK_FLOW
from ticodm.network.assignment import GAP
from ticodm.posterior.intervals import interval_ends
from ticodm.posterior.scores import cpc
from ticodm.problem.build import build_problem
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.validation.count_baselines import (
    furness,
    gravity_for_counts,
    path4gmns,
    routes_of,
    spiess,
)
from ticodm.validation.held_out import MODEL, Row

NETWORKS = ("SiouxFalls", "Anaheim", "Winnipeg", "ChicagoSketch")
ENDS, OLD_MATRIX = "trip ends", "trip ends and an old matrix"

_SETTINGS: dict[str, Any] = {"ChicagoSketch": {"toll_weight": 0.02, "distance_weight": 0.04}}
_SEEDS, _DRAWS, _FOLDS = 3, 200, 5
_COUNT_ERROR, _OLD_NOISE = 0.05, 0.5
_MANY_ZONES = 200  # path4gmns takes very long on more, and an old matrix gets one seed
# Roanoke's daily vehicle trips at each end, for a household and for a job, and their error.
_PER_HOUSEHOLD, _PER_JOB, _ENDS_ERROR = 3.2, 2.0, 0.3


@dataclass(frozen=True)
class TntpCase:
    """A TNTP network, with its true table and its published equilibrium flows."""

    name: str
    network: Any
    table: pd.DataFrame
    flows: Floats

    @classmethod
    def read(cls, folder: Path, name: str) -> "TntpCase":
        net, trips, flow = (folder / f"{name}_{part}.tntp.gz" for part in ("net", "trips", "flow"))
        read = read_inputs(Inputs(network=net, **_SETTINGS.get(name, {}))).network
        zones = read.network.centroid_zones.tolist()
        table = as_pairs(read_input("base", trips), "base", counts=False).on(zones, zones, 0)
        flows = pd.read_csv(flow, sep=r"\s+").iloc[:, 2].to_numpy()
        return cls(name, read, pd.DataFrame(np.nan_to_num(table), zones, zones), flows)

    def counts(self, seed: int, count: int) -> pd.DataFrame:
        """On random links, indexed by their positions."""
        rng = np.random.default_rng(seed)
        links = np.sort(rng.choice(len(self.flows), count, replace=False))
        values = (self.flows[links] * rng.normal(1, _COUNT_ERROR, count)).round()
        return pd.DataFrame(
            {"link_id": self.network.network.link_ids[links], "count": values}, links
        )

    def problem(self, **more: Any) -> Problem:
        """A modeller knows whether the matrix has intrazonal trips."""
        is_hollow = bool(np.trace(self.table) < 0.001 * self.table.sum(axis=None))
        table = self.table - is_hollow * np.diag(np.diag(self.table))
        ends = {"origins": table.sum(axis=1), "destinations": table.sum(axis=0)}
        given = Inputs(**ends, round=True, no_intrazonal=is_hollow, network=self.network, **more)
        return build_problem(given)


def relative_error(found: Floats, true: Floats) -> float:
    """The root mean square error over the mean true value."""
    return float(np.sqrt(np.mean((found - true) ** 2)) / true.mean())


def network_rows(case: TntpCase) -> Iterator[Row]:
    """The assignment of the true table, and then estimates from counts on some of the links."""
    problem = case.problem(assign=True)
    truth = case.table.loc[[*problem.origins], [*problem.destinations]].to_numpy()
    error = relative_error(routes_of(problem, truth, GAP).load(truth), case.flows)
    yield {"case": case.name, "inputs": "true table", "model": "assignment", "link_error": error}
    for inputs in (ENDS, OLD_MATRIX):
        is_slow = inputs == OLD_MATRIX and len(truth) > _MANY_ZONES
        for seed in range(1 if is_slow else _SEEDS):
            labels = {"case": case.name, "inputs": inputs, "seed": seed}
            yield from (labels | row for row in _estimates(case, truth, seed, inputs))


def _estimates(case: TntpCase, truth: Floats, seed: int, inputs: str) -> Iterator[Row]:
    counts = case.counts(seed, len(case.flows) // (2 if case.name == NETWORKS[0] else 4))
    others, old = np.setdiff1d(np.arange(len(case.flows)), counts.index), None
    if inputs == OLD_MATRIX:
        old = case.table * np.random.default_rng([1, seed]).lognormal(0, _OLD_NOISE, truth.shape)
    problem = case.problem(counts=counts.reset_index(drop=True), base=old, count_factor=1.0)

    def scored(model: str, table: Floats) -> Row:
        flows = routes_of(problem, table, GAP).load(table)
        errors = {"cpc": cpc(table, truth), "table_error": relative_error(table, truth)}
        return {
            "model": model,
            "link_error": relative_error(flows[others], case.flows[others]),
        } | errors

    table, flows = _draws(problem)
    yield scored(MODEL, table) | _link_scores(flows[:, others], case.flows[others])
    if old is None:
        start = gravity_for_counts(problem)
    else:
        start = furness(problem, old.loc[[*problem.origins], [*problem.destinations]].to_numpy())
    yield scored("start", start)
    yield scored("spiess", spiess(problem, start, keeps_ends=False))
    yield scored("spiess and furness", spiess(problem, start, keeps_ends=True))
    if len(truth) <= _MANY_ZONES and (theirs := path4gmns(problem, start)) is not None:
        yield scored("path4gmns", theirs)


def roanoke_rows(folder: Path) -> Iterator[Row]:
    """Real counts, each of which is predicted by a run that has none from its station."""
    zones = pd.read_csv(folder / "zones.csv.gz").dropna(subset="HH").set_index("Z")
    cordon = pd.read_csv(folder / "externals.csv.gz", index_col="ZONE")["EXTTOTAL"] / 2
    ends = pd.concat([_PER_HOUSEHOLD * zones["HH"] + _PER_JOB * zones["EMP"], cordon])
    ends = ends.rename(index=lambda zone: str(int(zone)))
    links = pd.read_csv(folder / "links.csv.gz", dtype={"link_id": str}).query("count_aawdt > 0")
    counts = links[["link_id", "count_aawdt", "count_station"]].set_axis(
        ["link_id", "count", "station"], axis=1
    )
    stations = np.random.default_rng(0).permutation(counts["station"].unique())
    given: dict[str, Any] = {"origins": ends, "destinations": ends, "ends_error": _ENDS_ERROR}
    given |= {"trips": "all", "network": folder / "links.csv.gz"}

    def flows_at(rows: pd.DataFrame, **more: Any) -> Floats:
        problem = build_problem(Inputs(**given, **more))
        assert problem.traffic
        own = pd.Index(problem.traffic.network.link_ids).get_indexer(rows["link_id"])
        return _draws(problem)[1][:, own]

    held, true = np.empty((_DRAWS, len(counts))), counts["count"].to_numpy()
    for fold in range(_FOLDS):
        is_held = counts["station"].isin(stations[fold::_FOLDS]).to_numpy()
        held[:, is_held] = flows_at(counts[is_held], counts=counts[~is_held])
    labels = {"case": "roanoke", "inputs": "estimated trip ends"}
    yield labels | {"model": MODEL} | _link_scores(held, true)
    yield labels | {"model": "no counts"} | _link_scores(flows_at(counts, assign=True), true)
    error = relative_error(links["mpo_vol_total"].to_numpy(), true)
    yield labels | {"model": "the agency's", "reported_link_error": error}


def _draws(problem: Problem) -> tuple[Floats, Floats]:
    """The mean table, and the draws of the link flows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These counts disagree|The counts are|No route passes")
        sampler, rng = make_sampler(MODEL, problem), np.random.default_rng(0)
    drawn = sampler.advance(rng, sampler.start(rng), _DRAWS)
    return drawn["table"].mean(0), drawn[LINK_FLOW].astype(float)


def _link_scores(flows: Floats, true: Floats) -> Row:
    lower, upper = interval_ends(flows[None], 0.9)
    return {
        "reported_link_error": relative_error(flows.mean(0), true),
        "cp90_links": float(np.mean((lower <= true) & (true <= upper))),
    }
