"""The tables that the benchmarks run on."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from scipy.spatial.distance import cdist

from ticodm.files.tabular.counts import read_counts
from ticodm.files.tabular.pairs import read_pairs
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.support.arrays import Floats, Ints

DATA = Path(os.environ.get("TICODM_DATA", "resources"))
_CITIES = Path(__file__).parents[1] / "config" / "cities"


@dataclass(frozen=True)
class Case:
    """The margins of a table, with its costs and jobs."""

    name: str
    rows: Ints
    columns: Ints
    cost: Floats
    jobs: Floats
    constants: dict[str, Any] = field(default_factory=dict)  # options of `harris-wilson`

    @property
    def intensity(self) -> Floats:
        """(origin, destination): jobs times an exponential deterrence, on no particular scale."""
        return self.jobs * np.exp(-self.cost / self.cost.std() / 2)

    @property
    def problem(self) -> Problem:
        """The problem with both margins, the costs and the jobs."""
        origins = [f"zone {k:04}" for k in range(len(self.rows))]
        destinations = [f"zone {k:04}" for k in range(len(self.columns))]
        margins = make_constraints(
            self.cost.shape, origin_totals=self.rows, destination_totals=self.columns
        )
        return Problem(Space.between(origins, destinations), margins, self.cost, self.jobs)


def cambridge() -> Case:
    """Cambridge with the published cost, or a stand-in of its size when its files are absent."""
    folder = DATA / "cambridge"
    if not (folder / "flows.csv").exists():
        return synthetic(69, 13, 33_704)
    table = true_table(folder / "flows.csv")
    settings = yaml.safe_load((_CITIES / "cambridge.yaml").read_text(encoding="utf-8"))
    return Case(
        "Cambridge, published cost",
        table.to_numpy().sum(1),
        table.to_numpy().sum(0),
        np.loadtxt(folder / "published_cost.txt"),
        read_counts(folder / "jobs.csv").to_series()[table.columns].to_numpy(float),
        settings["costs"]["published"]["constants"],
    )


def synthetic(origins: int, destinations: int, trips: int) -> Case:
    """A town in the unit square whose destinations are about as uneven as Cambridge's."""
    rng = np.random.default_rng(0)
    cost = cdist(rng.random((origins, 2)), rng.random((destinations, 2))) + 0.05
    jobs = rng.lognormal(0, 1, destinations)
    chances = (jobs / cost).ravel()
    table = rng.multinomial(trips, chances / chances.sum()).reshape(cost.shape)
    return Case(f"synthetic {origins} x {destinations}", table.sum(1), table.sum(0), cost, jobs)


def true_table(path: Path) -> pd.DataFrame:
    """A file of flows as an (origin, destination) frame, sorted by id."""
    pairs = read_pairs(path).to_frame().set_index(["origin", "destination"])["value"].astype(int)
    return pairs.unstack(fill_value=0).sort_index().sort_index(axis=1)
