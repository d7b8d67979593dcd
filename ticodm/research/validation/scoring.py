"""Scores of the default model and of its rivals on one true table."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import shapely
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.optimize import minimize

from ticodm.geography.area import fill_zero_costs, straight_costs
from ticodm.models.ipf import gravity
from ticodm.models.overdispersed.prior.expectation import expected_table
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import CELLS, Arrays, Fit, Sampler
from ticodm.posterior.posterior import highest_mass, sorted_by_cell
from ticodm.posterior.scores import cpc, crps, srmse
from ticodm.problem.constraints import Constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import anchors
from ticodm.research.fitting.examples import Example, Zones
from ticodm.research.fitting.scatter import LARGE_FLOW
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.conditional import ConditionalTables

_DRAWS, _DRAWN_CELLS = (200, 1000), 300_000


class PoissonGravity(Fit):
    """Poisson tables with 1/cost deterrence: the baseline that wide intervals cannot beat."""

    is_markov_chain = False

    def __init__(self, problem: Problem) -> None:
        self.dimensions = {"table": CELLS}
        self._intensity = gravity(problem)
        self._tables = ConditionalTables(problem.constraints, self._intensity)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return {"table": np.stack([self._tables.draw(rng, self._intensity) for _ in range(draws)])}


def score_mean(mean: Floats, truth: Ints) -> dict[str, float]:
    """The scores that need no draws."""
    return {"cpc": cpc(mean, truth), "srmse": srmse(mean, truth)}


def prior_mean(problem: Problem, prior: Prior) -> Floats:
    """The table that a prior expects, with the zones that have no trips put back."""
    expected, mean = expected_table(problem, prior), np.zeros(problem.shape)
    mean[np.ix_(expected.rows, expected.columns)] = expected.table
    return mean


def score_draws(
    problem: Problem, truth: Ints, model: str, *, draws: int = 0, **options: Any
) -> dict[str, float]:
    """The scores of independent draws, which are fewer for a larger table and are not kept."""
    sampler: Sampler = (
        Sampler(model, problem, PoissonGravity(problem))
        if model == "poisson"
        else make_sampler(model, problem, **options)
    )
    rng, count = (
        np.random.default_rng(0),
        draws or int(np.clip(_DRAWN_CELLS // truth.size, *_DRAWS)),
    )
    tables = sampler.advance(rng, sampler.start(rng), count)["table"]
    tables = tables[:, problem.space.inside[0], problem.space.inside[1]]
    mean, ordered, true = tables.mean(0), sorted_by_cell(tables[None]), truth.ravel()
    free = problem.constraints.free[problem.space.inside].ravel()
    held = {}
    for level in (90, 99):
        lower, upper = highest_mass(ordered, level / 100)
        held[level] = (lower <= true) & (true <= upper)
    large = free & (mean.ravel() >= LARGE_FLOW)
    return score_mean(mean, truth) | {
        "cp90_large": float(held[90][large].mean()) if large.any() else np.nan,
        **{f"cp{level}_free": float(inside[free].mean()) for level, inside in held.items()},
        "inside_total_error": float(mean.sum() / truth.sum() - 1),
        "crps": float(crps(ordered, true).mean()),
    }


# Gravity models that are given what the default model is given, and calibrated on other tables.

CHOSEN = "gravity"  # stands beside the forms, for the one that did best in calibration
# Which of a curve's three coefficients each form may use.
FORMS = {"power": [0, 2], "exponential": [1, 2], "tanner": [0, 1, 2]}

_START, _STEPS = np.array([1.0, 0.1, 0.0]), np.array([0.5, 0.05, 0.5])
_MOST_TABLES, _MOST_CELLS = 40, 40_000


class Curve(NamedTuple):
    """The deterrence km^-power exp(-rate km), times exp(intrazonal) within a zone."""

    power: float = 0.0
    rate: float = 0.0
    intrazonal: float = 0.0
    meets_jobs: bool = True  # where jobs stand in for totals; if not, they only attract


Curves: TypeAlias = Mapping[str, Curve]


@dataclass(frozen=True, eq=False)
class GravityModel:
    """All of one problem's gravity model but its curve."""

    km: Floats
    is_intrazonal: Mask
    rows: Floats
    columns: Floats
    given: Constraints

    @classmethod
    def of(cls, problem: Problem) -> "GravityModel":
        """Costs are taken as metres. Known cells are kept, and sizes stand in for totals."""
        given, sizes = problem.constraints, gravity(problem, exponent=0)
        rows, columns = (
            np.maximum((sizes.sum(axis) if totals is None else totals) - given.fixed.sum(axis), 0.0)
            for totals, axis in ((given.origin_totals, 1), (given.destination_totals, 0))
        )
        return cls(_metres(problem) / 1000, _intrazonal(problem), rows, columns, given)

    @cached_property
    def _log_km(self) -> Floats:
        return np.log(self.km)

    def table(self, curve: Curve) -> Floats:
        given, logs = self.given, -curve.power * self._log_km - curve.rate * self.km
        logs[self.is_intrazonal] += curve.intrazonal
        seed = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -30))
        seed *= given.free * self.columns
        if given.destination_totals is None and not curve.meets_jobs:
            seed *= (self.rows / np.maximum(seed.sum(1), 1e-300))[:, None]
        else:
            columns = self.columns * (self.rows.sum() / self.columns.sum())
            seed = balance(seed, both_margins(self.rows, columns), tolerance=1e-3)
        if given.blocks:
            totals = {axes: np.asarray(each, float) for axes, each in given.sums.items()}
            return balance(
                seed, totals, blocks=(given.blocks.labels, given.blocks.sums.astype(float))
            )
        return np.asarray(given.fixed + seed)


class Trial(NamedTuple):
    """A model, and the truth of the `rows` that it is scored on."""

    model: GravityModel
    truth: NDArray[Any]
    rows: Mask | slice = slice(None)

    @classmethod
    def of(cls, problem: Problem, truth: NDArray[Any]) -> "Trial":
        return cls(GravityModel.of(problem), truth)

    def table(self, curve: Curve) -> Floats:
        return np.asarray(self.model.table(curve)[self.rows])

    def scores(self, curves: Curves) -> dict[str, dict[str, float]]:
        """The scores of each curve, by its name."""
        found = {curve: score_mean(self.table(curve), self.truth) for curve in set(curves.values())}
        return {name: found[curve] for name, curve in curves.items()}


def calibrate(*sets: Sequence[Trial]) -> Curves:
    """The curve of each form with the best mean CPC, and the best of those. Sets count alike."""

    def loss(curve: Curve) -> float:
        means = [np.mean([cpc(x.table(curve), x.truth) for x in trials]) for trials in sets]
        return -float(np.mean(means))

    def search(used: list[int], start: Floats, meets_jobs: bool) -> tuple[float, Curve]:
        def curve(steps: Floats) -> Curve:
            values = np.zeros(3)
            values[used] = start[used] + steps * _STEPS[used]
            return Curve(float(values[0]), abs(float(values[1])), float(values[2]), meets_jobs)

        simplex = np.eye(len(used) + 1, len(used), -1)
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-4}
        found = minimize(
            lambda steps: loss(curve(steps)), simplex[0], method="Nelder-Mead", options=options
        )
        return float(found.fun), curve(found.x)

    has_totals = all(x.model.given.destination_totals is not None for each in sets for x in each)
    ways = (True,) if has_totals else (True, False)
    best = {form: min(search(used, _START, way) for way in ways) for form, used in FORMS.items()}
    best[CHOSEN] = min(best.values())
    return {name: curve for name, (_, curve) in best.items()}


def calibration_areas(examples: Sequence[Example], most_cells: int = _MOST_CELLS) -> list[Example]:
    """An even sample of those tables that are small enough to balance hundreds of times."""
    small = [each for each in examples if each.table.size <= most_cells]
    return small[:: len(small) // _MOST_TABLES + 1]


def mapped_problem(example: Example) -> Problem:
    """Both margins and polygons, with the costs that `ticodm reconstruct --zones` makes of them."""
    cost = straight_costs(example.origins.shapes, example.destinations.shapes)
    return replace(example.problem("polygons"), cost=cost)


def _intrazonal(problem: Problem) -> Mask:
    """Where the two ends are zoned differently, an origin belongs to the destination around it."""
    places = pd.Index(problem.destinations).get_indexer(pd.Index(problem.origins))
    inside = places[:, None] == np.arange(problem.shape[1])
    if not inside.any() and (geometry := problem.geometry) is not None:
        points = shapely.points(anchors(geometry)[0])
        inside[*shapely.STRtree(geometry.destination_shapes).query(points, "within")] = True
    return np.asarray(inside)


def _metres(problem: Problem) -> Floats:
    """Distances between centroids if there are any, and otherwise the problem's own costs."""
    where = problem.geometry
    if where is None or where.origin_centroids is None or not problem.cost_from_geometry:
        return fill_zero_costs(problem.cost)
    # Allowing for the zones' extent suits the calibration areas better than bare distances do.
    starts = Zones(problem.origins, where.origin_shapes, where.origin_centroids)
    ends = Zones(problem.destinations, where.destination_shapes, where.destination_centroids)
    return Example("", problem.constraints.fixed, starts, ends).distances()
