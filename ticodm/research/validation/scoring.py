"""Scores on one true table, and the gravity models that the default model is compared with.

Those are given what the default model is given, and are calibrated on other tables.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias

import numpy as np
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
from ticodm.research.fitting.examples import Example, MappedZones
from ticodm.research.fitting.scatter import LARGE_FLOW
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.conditional import ConditionalTables

ScoreRow: TypeAlias = dict[str, Any]  # labels and scores: one line of a CSV file

MODEL = "overdispersed"  # the one that is validated

_DRAWS = (200, 1000)  # the fewest and the most
_DRAWN_CELLS = 300_000  # draws × cells, within those limits

CHOSEN = "gravity"  # stands beside the forms, for the one that did best in calibration
# Which of a curve's three coefficients each form may use.
FORMS = {"power": [0, 2], "exponential": [1, 2], "tanner": [0, 1, 2]}

# The power, rate and intrazonal term at which a calibration starts.
_START = np.array([1.0, 0.1, 0.0])
_STEPS = np.array([0.5, 0.05, 0.5])  # the size of its first simplex in each
_MOST_TABLES = 40  # that a calibration uses
_MOST_CELLS = 40_000  # in each, by default


class _PoissonGravity(Fit):
    """Poisson tables with 1/cost deterrence: the baseline that wide intervals cannot beat."""

    is_markov_chain = False

    def __init__(self, problem: Problem) -> None:
        self.dimensions = {"table": CELLS}
        self._intensity = gravity(problem)
        self._tables = ConditionalTables(problem.constraints, self._intensity)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        return {"table": np.stack([self._tables.draw(rng, self._intensity) for _ in range(draws)])}


def score_mean(mean: Floats, truth: Ints) -> dict[str, float]:
    """The CPC and the SRMSE of a mean table, which need no draws."""
    return {"cpc": cpc(mean, truth), "srmse": srmse(mean, truth)}


def prior_mean(problem: Problem, prior: Prior) -> Floats:
    """The table that a prior expects, with the zones that have no trips put back."""
    expected = expected_table(problem, prior)
    mean = np.zeros(problem.shape)
    mean[np.ix_(expected.rows, expected.columns)] = expected.table
    return mean


def score_draws(
    problem: Problem, truth: Ints, model: str, *, draws: int = 0, **options: Any
) -> dict[str, float]:
    """Draw tables from a model, and score their mean, coverage and CRPS inside the area.

    `model` may be `poisson`, the baseline. With no number of `draws`, a larger table gets fewer.
    """
    if model == "poisson":
        sampler = Sampler(model, problem, _PoissonGravity(problem))
    else:
        sampler = make_sampler(model, problem, **options)
    rng = np.random.default_rng(0)
    count = draws or int(np.clip(_DRAWN_CELLS // truth.size, *_DRAWS))
    tables = sampler.advance(rng, sampler.start(rng), count)["table"][:, *problem.space.inside]
    mean = tables.mean(0)
    ordered = sorted_by_cell(tables[None])
    true = truth.ravel()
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


# The rival gravity models.


class DeterrenceCurve(NamedTuple):
    """The deterrence km^-power exp(-rate km), times exp(intrazonal) within a zone."""

    power: float = 0.0
    rate: float = 0.0
    intrazonal: float = 0.0
    meets_jobs: bool = True  # where jobs stand in for totals; if not, they only attract


Curves: TypeAlias = Mapping[str, DeterrenceCurve]


@dataclass(frozen=True, eq=False)
class GravityModel:
    """A problem's gravity model, which gives a table for any deterrence curve."""

    km: Floats  # (origin, destination)
    is_intrazonal: Mask
    rows: Floats  # (origin,): the totals or the sizes, less the known cells
    columns: Floats
    constraints: Constraints

    @classmethod
    def of(cls, problem: Problem) -> "GravityModel":
        """The model of a problem whose costs are metres. Sizes stand in for missing totals."""
        constraints = problem.constraints
        sizes = gravity(problem, exponent=0)
        sent = sizes.sum(1) if constraints.origin_totals is None else constraints.origin_totals
        received = (
            sizes.sum(0)
            if constraints.destination_totals is None
            else constraints.destination_totals
        )
        rows = np.maximum(sent - constraints.fixed.sum(1), 0.0)
        columns = np.maximum(received - constraints.fixed.sum(0), 0.0)
        return cls(_metres(problem) / 1000, _intrazonal(problem), rows, columns, constraints)

    @cached_property
    def _log_km(self) -> Floats:
        return np.log(self.km)

    def table(self, curve: DeterrenceCurve) -> Floats:
        """(origin, destination): the trips under this curve, by Furness's method.

        Known cells and coarse flows are kept. Only the rows are met if jobs merely attract.
        """
        constraints = self.constraints
        logs = -curve.power * self._log_km - curve.rate * self.km
        logs[self.is_intrazonal] += curve.intrazonal
        seed = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -30))
        seed *= constraints.free * self.columns
        if constraints.destination_totals is None and not curve.meets_jobs:
            seed *= (self.rows / np.maximum(seed.sum(1), 1e-300))[:, None]
        else:
            columns = self.columns * (self.rows.sum() / self.columns.sum())
            seed = balance(seed, both_margins(self.rows, columns), tolerance=1e-3)
        if constraints.blocks:
            totals = {axes: np.asarray(sums, float) for axes, sums in constraints.sums.items()}
            return balance(
                seed,
                totals,
                blocks=(constraints.blocks.labels, constraints.blocks.sums.astype(float)),
            )
        return np.asarray(constraints.fixed + seed)


class Trial(NamedTuple):
    """A gravity model, and the true trips of the `rows` that it is scored on."""

    model: GravityModel
    truth: NDArray[Any]
    rows: Mask | slice = slice(None)

    @classmethod
    def of(cls, problem: Problem, truth: NDArray[Any]) -> "Trial":
        """The trial of a problem's gravity model on the whole of its true table."""
        return cls(GravityModel.of(problem), truth)

    def table(self, curve: DeterrenceCurve) -> Floats:
        """The scored rows of the model's table under this curve."""
        return np.asarray(self.model.table(curve)[self.rows])

    def scores(self, curves: Curves) -> dict[str, dict[str, float]]:
        """The scores of each curve, by its name."""
        by_curve = {
            curve: score_mean(self.table(curve), self.truth) for curve in set(curves.values())
        }
        return {name: by_curve[curve] for name, curve in curves.items()}


def calibrate(*sets: Sequence[Trial]) -> Curves:
    """The curve of each form with the best mean CPC, and the best of those as `CHOSEN`.

    The search is Nelder-Mead's, and each set of trials counts alike.
    """

    def loss(curve: DeterrenceCurve) -> float:
        means = [
            np.mean([cpc(trial.table(curve), trial.truth) for trial in trials]) for trials in sets
        ]
        return -float(np.mean(means))

    def search(used: list[int], start: Floats, meets_jobs: bool) -> tuple[float, DeterrenceCurve]:
        """The least loss over the `used` coefficients, and its curve.

        The Nelder-Mead search begins at `start`. `meets_jobs` is as in `DeterrenceCurve`.
        """

        def curve(steps: Floats) -> DeterrenceCurve:
            """The curve whose `used` coefficients are `steps` from `start`. The others are 0."""
            values = np.zeros(3)
            values[used] = start[used] + steps * _STEPS[used]
            return DeterrenceCurve(
                float(values[0]), abs(float(values[1])), float(values[2]), meets_jobs
            )

        simplex = np.eye(len(used) + 1, len(used), -1)
        options = {"initial_simplex": simplex, "xatol": 0.05, "fatol": 1e-4}
        optimum = minimize(
            lambda steps: loss(curve(steps)), simplex[0], method="Nelder-Mead", options=options
        )
        return float(optimum.fun), curve(optimum.x)

    models = [trial.model for trials in sets for trial in trials]
    has_totals = all(model.constraints.destination_totals is not None for model in models)
    ways = (True,) if has_totals else (True, False)
    best = {form: min(search(used, _START, way) for way in ways) for form, used in FORMS.items()}
    best[CHOSEN] = min(best.values())
    return {name: curve for name, (_, curve) in best.items()}


def calibration_areas(examples: Sequence[Example], most_cells: int = _MOST_CELLS) -> list[Example]:
    """An even sample of those tables that are small enough to balance hundreds of times."""
    small = [example for example in examples if example.table.size <= most_cells]
    return small[:: len(small) // _MOST_TABLES + 1]


def mapped_problem(example: Example) -> Problem:
    """Both margins and polygons, with the costs that `ticodm reconstruct --zones` makes of them."""
    cost = straight_costs(example.origins.shapes, example.destinations.shapes)
    return replace(example.problem("polygons"), cost=cost)


def _intrazonal(problem: Problem) -> Mask:
    """(origin, destination): the pairs within one zone.

    Where the two ends are zoned differently, an origin belongs to the destination around it.
    """
    inside = problem.space.own_zone
    geometry = problem.geometry
    if not inside.any() and geometry is not None:
        points = shapely.points(anchors(geometry)[0])
        inside[*shapely.STRtree(geometry.destination_shapes).query(points, "within")] = True
    return np.asarray(inside)


def _metres(problem: Problem) -> Floats:
    """(origin, destination): metres between centroids if there are any, or else the costs."""
    geometry = problem.geometry
    if geometry is None or geometry.origin_centroids is None or not problem.cost_from_geometry:
        return fill_zero_costs(problem.cost)
    # Allowing for the zones' extent suits the calibration areas better than bare distances do.
    starts = MappedZones(problem.origins, geometry.origin_shapes, geometry.origin_centroids)
    ends = MappedZones(
        problem.destinations, geometry.destination_shapes, geometry.destination_centroids
    )
    return Example("", problem.constraints.fixed, starts, ends).distances()
