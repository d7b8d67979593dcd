"""Scores on TNTP's test networks, whose counts are invented from their published flows."""

import gzip
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.reading import read_input, read_inputs
from ticodm.network.sources import ReadNetwork
from ticodm.posterior.links import link_frame
from ticodm.problem.problem import Problem
from ticodm.research.validation.count_rivals import (
    SPIESS_NAMES,
    assigned,
    furness,
    gravity_for_counts,
    spiess,
)
from ticodm.research.validation.count_runs import (
    DRAWS,
    finished_run,
    flow_scores,
    relative_rmse,
    table_scores,
)
from ticodm.research.validation.path4gmns_rival import path4gmns_table
from ticodm.research.validation.scoring import MODEL, ScoreRow
from ticodm.support.arrays import Floats, Ints

NETWORKS = ("SiouxFalls", "Anaheim", "Winnipeg", "ChicagoSketch")
# The values of the column `inputs`.
ENDS = "trip ends"
OLD_MATRIX = "trip ends and an old matrix"
WRONG_TIMES = "trip ends and wrong times"

# What a network needs for its published equilibrium.
WEIGHTS: dict[str, Any] = {
    "ChicagoSketch": {"toll_weight": 0.02, "distance_weight": 0.04},
    "ChicagoRegional": {"toll_weight": 0.1, "distance_weight": 0.25},
}
_SEEDS = 3  # choices of the counted links
_COUNT_ERROR = 0.05  # the relative standard deviation of an invented count
_OLD_NOISE = 0.5  # the standard deviation of the log error in an old matrix's cell
_TIME_NOISE = 0.25  # and of that in a link's wrong time
_MANY_ZONES = 200  # path4gmns takes very long on more, and an old matrix gets one seed
_SPIESS_ASSIGNMENTS = 6


@dataclass(frozen=True)
class TntpCase:
    """A TNTP network, with whichever it has of a true table and published equilibrium flows."""

    folder: Path
    name: str
    network: ReadNetwork

    @classmethod
    def read(cls, folder: Path, name: str) -> "TntpCase":
        """Read the named network from a folder of gzipped TNTP files."""
        inputs = Inputs(network=folder / f"{name}_net.tntp.gz", **WEIGHTS.get(name, {}))
        return cls(folder, name, read_inputs(inputs).network)

    @cached_property
    def table(self) -> pd.DataFrame:
        """(origin, destination): the true trips."""
        zones = self.network.network.centroid_zones
        assert zones is not None
        ids = zones.tolist()
        table = read_input("base", self.folder / f"{self.name}_trips.tntp.gz").on(ids, ids, 0)
        return pd.DataFrame(np.nan_to_num(table), ids, ids)

    @cached_property
    def flows(self) -> Floats:
        """(link,): the published vehicles at equilibrium."""
        with gzip.open(self.folder / f"{self.name}_flow.tntp.gz", "rt") as lines:
            return np.array([float(x.split()[2]) for x in lines if x.lstrip()[:1].isdigit()])

    def table_of(self, problem: Problem) -> Floats:
        """(origin, destination): the true trips, in the order of a problem's zones."""
        return np.asarray(self.table.loc[[*problem.origins], [*problem.destinations]])

    def counts(self, seed: int, count: int) -> pd.DataFrame:
        """Noisy counts of the true flows on `count` random links, indexed by their positions."""
        rng = np.random.default_rng(seed)
        links = np.sort(rng.choice(len(self.flows), count, replace=False))
        values = (self.flows[links] * rng.normal(1, _COUNT_ERROR, count)).round()
        return pd.DataFrame(
            {"link_id": self.network.network.link_ids[links], "count": values}, links
        )

    def with_wrong_times(self, seed: int) -> "TntpCase":
        """The case with each link's free-flow time multiplied by its own lognormal factor."""
        network = self.network.network
        factors = np.random.default_rng([2, seed]).lognormal(0, _TIME_NOISE, len(network))
        wrong = replace(network, times=network.times * factors)
        return replace(self, network=self.network._replace(network=wrong))

    def problem(self, **more: Any) -> Problem:
        """The problem with the true trip ends, the network and any `more` inputs.

        Intrazonal trips are forbidden if the table has next to none, as a modeller would know.
        """
        is_hollow = bool(np.trace(self.table) < 0.001 * self.table.sum(axis=None))
        table = self.table - np.diag(np.diag(self.table)) if is_hollow else self.table
        ends = {"origins": table.sum(axis=1), "destinations": table.sum(axis=0)}
        inputs = Inputs(**ends, round=True, no_intrazonal=is_hollow, network=self.network, **more)
        return build_problem(inputs)


def network_rows(case: TntpCase, draws: int = DRAWS) -> Iterator[ScoreRow]:
    """Score the assignment of the true table, then each estimate from counts on some links."""
    yield assignment_row(case)
    for inputs in (ENDS, OLD_MATRIX, WRONG_TIMES):
        is_slow = inputs == OLD_MATRIX and len(case.table) > _MANY_ZONES
        for seed in range(1 if is_slow else _SEEDS):
            trial = Trial.of(case, seed, inputs)
            yield trial.model_row(draws)
            if inputs != WRONG_TIMES:
                yield from trial.rival_rows()


def assignment_row(case: TntpCase) -> ScoreRow:
    """Score the equilibrium flows of the true table against the published ones."""
    problem = case.problem(assign=True)
    error = relative_rmse(assigned(problem, case.table_of(problem)).flows, case.flows)
    return {"case": case.name, "inputs": "true table", "model": "assignment", "link_error": error}


@dataclass(frozen=True)
class Trial:
    """A network with one random choice of counted links. Link errors are those of the others."""

    case: TntpCase
    seed: int
    inputs: str
    problem: Problem
    uncounted: Ints
    old: pd.DataFrame | None  # (origin, destination): the old matrix

    @classmethod
    def of(cls, case: TntpCase, seed: int, inputs: str = ENDS) -> "Trial":
        """Count a quarter of the links, or half in Sioux Falls, and build the problem."""
        if inputs not in (ENDS, OLD_MATRIX, WRONG_TIMES):
            raise ValueError(f"There is no trial with the inputs {inputs!r}.")
        counts = case.counts(seed, len(case.flows) // (2 if case.name == NETWORKS[0] else 4))
        old = None
        if inputs == OLD_MATRIX:
            noise = np.random.default_rng([1, seed]).lognormal(0, _OLD_NOISE, case.table.shape)
            old = case.table * noise
        coded = case.with_wrong_times(seed) if inputs == WRONG_TIMES else case
        problem = coded.problem(counts=counts.reset_index(drop=True), base=old, count_factor=1.0)
        uncounted = np.setdiff1d(np.arange(len(case.flows)), counts.index)
        return cls(case, seed, inputs, problem, uncounted, old)

    def model_row(self, draws: int = DRAWS) -> ScoreRow:
        """Score a run's mean table, and the flows and intervals of its links.csv."""
        with finished_run(self.problem, draws) as run:
            table = run.cell_means()
            flows = link_frame(run)[["mean", "lower", "upper"]].to_numpy()
        scores = flow_scores(flows[self.uncounted].T, self.case.flows[self.uncounted])
        return self._table_row(MODEL, table) | scores

    def rival_rows(self) -> Iterator[ScoreRow]:
        """Score a gravity model or the balanced old matrix, and each method that starts from it."""
        problem = self.problem
        if self.old is None:
            start = gravity_for_counts(problem)
        else:
            old = self.old.loc[[*problem.origins], [*problem.destinations]]
            start = furness(problem, old.to_numpy())
        yield self._table_row("start", start)
        loaded = assigned(problem, start)
        for keeps_ends, name in SPIESS_NAMES.items():
            rounds = spiess(problem, loaded, keeps_ends=keeps_ends)
            yield self._table_row(name, next(islice(rounds, _SPIESS_ASSIGNMENTS - 1, None)).table)
        theirs = path4gmns_table(problem, start) if len(start) <= _MANY_ZONES else None
        if theirs is not None:
            yield self._table_row("path4gmns", theirs)

    def _table_row(self, model: str, table: Floats) -> ScoreRow:
        """The errors of a table, and if the times are right, of its flows when assigned afresh."""
        row = {"case": self.case.name, "inputs": self.inputs, "seed": self.seed, "model": model}
        if self.inputs != WRONG_TIMES:
            flows = assigned(self.problem, table).flows[self.uncounted]
            row["link_error"] = relative_rmse(flows, self.case.flows[self.uncounted])
        return row | table_scores(table, self.case.table_of(self.problem))
