"""The prior of an open area's table: a closed area's inside, and the crossing trips round it.

Where the surroundings have totals, the closed prior of the whole map says how many trips stay in
the area. Where they do not, a regression on the area's own zones does. Its numbers have their own
file.
"""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from ticodm.files.writing import write_text
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS, Field
from ticodm.models.overdispersed.prior.expectation import (
    Expectation,
    expect_closed,
    expected_table,
    mean_and_median,
)
from ticodm.models.overdispersed.prior.fitted import Prior, PriorPart
from ticodm.problem.constraints import BOTH_MARGINS, Constraints
from ticodm.problem.merging import summing
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry, anchors
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.pair_list import EveryPair

SHIPPED_OPEN_PRIOR = Path(__file__).with_name("open_areas.json")

# What is known of the surroundings: their totals, or nothing but (for some) the area's own map.
Knowledge = Literal["surroundings", "map", "nothing"]

_REACHES = (2, 6, 18)  # kilometres, at which a zone's surroundings are measured
_MOST_ENCLOSED = 0.98  # the share of those that can lie in the area, so that its logit is finite
_JOBS_LEVEL_ERROR = 0.2  # set: jobs and residents are seldom counted alike


class StayModel(PriorPart):
    """The log odds that a zone's trip has its other end in the area: a regression."""

    intercept: float
    slopes: dict[str, float]
    ranges: dict[str, tuple[float, float]]  # beyond which a feature has no more effect


class Crossing(PriorPart):
    """Standard deviations of how true tables depart from the expected crossing trips."""

    level: float  # of the log odds ratio of inside to crossing trips, for the whole area
    zone: float  # shared by the crossing trips of a zone
    cell: float


class OpenPrior(PriorPart):
    """What the model knows of the trips that cross an area's boundary."""

    residents: dict[Knowledge, StayModel]
    workers: dict[Knowledge, StayModel]
    # The log of how much likelier a trip is, beyond its length, if it stays inside the boundary.
    pull: float = 0.0
    usual_doubt: float = 1.0  # `deterrence_doubt` where the sizes below were fitted
    with_totals: dict[Knowledge, Crossing]
    with_jobs: dict[Knowledge, Crossing]
    fitted_around: str = ""  # the digest of a prior's core

    @property
    def digest(self) -> str:
        """The SHA-256 of its numbers, for a run's settings."""
        return hashlib.sha256(self.model_dump_json(exclude={"fitted_around"}).encode()).hexdigest()


def save_open_prior(prior: OpenPrior, path: Path) -> None:
    """Write the prior of open areas as JSON, to four decimal places."""
    rounded = json.loads(prior.model_dump_json(), parse_float=lambda text: round(float(text), 4))
    write_text(path, json.dumps(rounded, indent=1) + "\n")


@cache
def load_open_prior(path: Path = SHIPPED_OPEN_PRIOR) -> OpenPrior:
    """Read the prior of open areas, by default the one that ships with ticodm."""
    return OpenPrior.model_validate_json(path.read_bytes())


@dataclass(frozen=True)
class OpenTable:
    """The expected table of an open area, over the rows and columns that can have trips."""

    rows: Ints
    columns: Ints
    table: Floats
    errors: tuple[Floats, Floats]  # of the log totals
    inside: Expectation  # of the area's own zones, as if it were closed
    unlisted: float  # the share of the crossing trips whose other end is not listed


def expect_open(
    problem: Problem, prior: Prior, open_prior: OpenPrior, *, widening: float = 1.0
) -> Expectation:
    """The prior of an area with external zones: its expected table, and the field around that.

    `widening` multiplies every standard deviation.
    """
    expected = open_table(problem, prior, open_prior, widening=widening)
    has_totals = problem.constraints.destination_totals is not None
    scatters = open_prior.with_totals if has_totals else open_prior.with_jobs
    of_listed = np.array([*scatters["surroundings"].model_dump().values()])
    knowledge: Knowledge = "nothing" if problem.geometry is None else "map"
    of_unlisted = np.array([*scatters[knowledge].model_dump().values()])
    # Where the prior knows less of deterrence it knows less of what crosses. The root is set.
    of_listed *= np.sqrt(max(deterrence_doubt(expected) / widening / open_prior.usual_doubt, 1))
    variances = (1 - expected.unlisted) * of_listed**2 + expected.unlisted * of_unlisted**2
    sizes = widening * np.sqrt(variances)
    field = open_field(expected, Crossing(**dict(zip(Crossing.model_fields, sizes, strict=True))))
    table, median = mean_and_median(field, expected.table, problem.constraints.summed_axes)
    return replace(
        expected.inside,
        rows=expected.rows,
        columns=expected.columns,
        table=table,
        median=median,
        field=field,
    )


def deterrence_doubt(expected: OpenTable) -> float:
    """The norm of the standard deviations of the area's own coefficients of deterrence."""
    return float(np.linalg.norm(expected.inside.field.term_sizes[: len(TERMS)]))


def open_table(
    problem: Problem, prior: Prior, open_prior: OpenPrior, *, widening: float = 1.0
) -> OpenTable:
    """The mean table of an open area, before any known cell or observation.

    The surroundings say how many trips stay in the area, and the closed prior where those go.
    """
    table, errors = _whole_table(problem, prior, open_prior)
    rows = np.flatnonzero(table.sum(1))
    columns = np.flatnonzero(table.sum(0))
    inside_rows = rows[rows < problem.space.origins.internal]
    inside_columns = columns[columns < problem.space.destinations.internal]
    height, width = len(inside_rows), len(inside_columns)
    table = table[np.ix_(rows, columns)]
    staying = table[:height, :width]  # a view
    if problem.finer:
        margins = both_margins(table.sum(1), table.sum(0))
        staying *= np.exp(open_prior.pull)
        table[:] = balance(table, margins, tolerance=1e-7)
    closed = _as_closed_area(problem, inside_rows, inside_columns, staying)
    inside = expect_closed(closed, prior, widening=widening)
    staying[:] = balance(inside.table * (staying > 0), both_margins(staying.sum(1), staying.sum(0)))
    unlisted = 0.0
    if problem.space.has_outside:
        crossing = table[:height].sum() + table[:, :width].sum() - 2 * staying.sum()
        with_outside = table[:height, -1].sum() + table[-1, :width].sum()
        unlisted = min(with_outside / max(crossing, 1e-9), 1.0)
    errors = widening * errors[0][rows], widening * errors[1][columns]
    return OpenTable(rows, columns, table, errors, inside, unlisted)


def open_field(expected: OpenTable, crossing: Crossing) -> Field:
    """The inside field, with noise on the crossing trips and one more term for their level."""
    inner = expected.inside.field
    table = expected.table
    height, width = inner.cell.shape
    external_rows = len(table) - height
    external_columns = table.shape[1] - width
    padding = (0, external_rows), (0, external_columns)
    is_inside = np.pad(np.ones((height, width), bool), padding)
    crosses = np.not_equal.outer(is_inside[:, 0], is_inside[0])
    level = Effects(table, BOTH_MARGINS).centre(is_inside * 1.0)
    return replace(
        inner,
        pairs=EveryPair((len(table), table.shape[1])),
        terms=np.concatenate([np.pad(inner.terms, ((0, 0), *padding)), level[None]], dtype="f4"),
        term_sizes=np.append(inner.term_sizes, crossing.level),
        cell=np.pad(inner.cell, padding) + np.float32(crossing.cell) * crosses,
        smooth=np.pad(inner.smooth, padding) + np.float32(crossing.zone) * crosses,
        # To the smooth field all external zones are one place, so a zone's trips to them share it.
        origin_factor=block_diag(inner.origin_factor, np.ones((external_rows, 1))),
        destination_factor=block_diag(inner.destination_factor, np.ones((external_columns, 1))),
        reciprocity=0.0,
        origin_errors=expected.errors[0],
        destination_errors=expected.errors[1],
    )


def _whole_table(
    problem: Problem, prior: Prior, open_prior: OpenPrior
) -> tuple[Floats, tuple[Floats, Floats]]:
    """The (origin, destination) mean table, and the errors of the origins' and destinations' logs.

    A total that is given has no error. Merged external zones sum the table of the finer ones.
    """
    if not problem.space.has_external_zones:
        expected = expected_table(problem, prior)
        table = np.zeros(problem.shape)
        table[np.ix_(expected.rows, expected.columns)] = expected.table
        errors = np.zeros(problem.shape[0]), np.zeros(problem.shape[1])
        errors[0][expected.rows] = expected.errors[0]
        errors[1][expected.columns] = expected.errors[1]
        return table, errors
    finer = problem.finer
    if finer is None:
        return _table_with_outside(problem, prior, open_prior)
    table, errors = _whole_table(finer.problem, prior, open_prior)
    merge_origins = summing(finer.origin_groups)
    merge_destinations = summing(finer.destination_groups)

    def pooled(merge: Floats, trips: Floats, error: Floats) -> Floats:
        """The relative error of each merged zone's total, if its members' are independent."""
        return np.sqrt(merge @ (trips * error) ** 2) / np.maximum(merge @ trips, 1e-300)

    origin_errors = pooled(merge_origins, table.sum(1), errors[0])
    destination_errors = pooled(merge_destinations, table.sum(0), errors[1])
    return merge_origins @ table @ merge_destinations.T, (origin_errors, destination_errors)


def _table_with_outside(
    problem: Problem, prior: Prior, open_prior: OpenPrior
) -> tuple[Floats, tuple[Floats, Floats]]:
    """The mean table and the errors of the log totals, where `outside` is the only external zone.

    A regression says what share of each zone's trips stay among the listed zones.
    """
    constraints = problem.constraints
    assert constraints.origin_totals is not None
    residents = constraints.origin_totals[:-1]
    destination_errors = np.zeros(problem.shape[1])
    if constraints.destination_totals is None:
        # Predict the workers as if the area were closed, and scale them to the row of `outside`.
        origins_alone = Constraints(
            constraints.known[:-1, :-1], residents, total=int(residents.sum())
        )
        listed_rows = np.arange(problem.shape[0] - 1)
        listed_columns = np.arange(problem.shape[1] - 1)
        listed = _subproblem(problem, listed_rows, listed_columns, origins_alone)
        guess, guess_errors = _whole_table(listed, prior, open_prior)
        workers = guess.sum(0) * constraints.origin_totals[-1] / guess.sum()
        destination_errors = np.append(guess_errors[1], _JOBS_LEVEL_ERROR)
    else:
        workers = constraints.destination_totals[:-1].astype(float)
    rows = np.flatnonzero(residents)
    columns = np.flatnonzero(workers)
    sent = residents[rows].astype(float)
    received = workers[columns]
    geometry = problem.geometry and problem.geometry.of(rows, columns)
    staying, local = _stay_shares(open_prior, geometry, sent, received)
    even = np.outer(staying * sent, local * received) / (staying @ sent)
    inside = _whole_table(_as_closed_area(problem, rows, columns, even), prior, open_prior)[0]
    table = np.zeros(problem.shape)
    table[np.ix_(rows, columns)] = balance(inside, both_margins(even.sum(1), even.sum(0)))
    table[rows, -1] = (1 - staying) * sent
    table[-1, columns] = (1 - local) * received
    table[-1, -1] = even.sum()
    return table, (np.zeros(problem.shape[0]), destination_errors)


def _as_closed_area(problem: Problem, rows: Ints, columns: Ints, table: Floats) -> Problem:
    """Some zones as a closed area, with about this table's margins and no zone left empty."""
    sent = np.ceil(table.sum(1) + 1e-9).astype(np.int64)
    received = np.ceil(table.sum(0) + 1e-9).astype(np.int64)
    excess = sent.sum() - received.sum()
    received[received.argmax()] += max(excess, 0)
    sent[sent.argmax()] += max(-excess, 0)
    known = problem.constraints.known[np.ix_(rows, columns)]
    return _subproblem(problem, rows, columns, Constraints(known, sent, received, int(sent.sum())))


def _subproblem(problem: Problem, rows: Ints, columns: Ints, constraints: Constraints) -> Problem:
    """The closed problem of some rows and columns, with these constraints and no observations.

    It has no support, since its margins need not be feasible within that.
    """
    return replace(
        problem,
        space=Space.between(
            np.take(problem.origins, rows).tolist(), np.take(problem.destinations, columns).tolist()
        ),
        constraints=constraints,
        cost=problem.cost[np.ix_(rows, columns)],
        jobs=None if problem.jobs is None else problem.jobs[columns],
        geometry=problem.geometry and problem.geometry.of(rows, columns),
        workers=None,
        observations=(),
        finer=None,
    )


# The share of each zone's trips that stay in an area whose surroundings are unknown.


def _stay_shares(
    prior: OpenPrior, geometry: ZoneGeometry | None, residents: Floats, workers: Floats
) -> tuple[Floats, Floats]:
    """The shares of each zone's residents, and of its workers, whose trips stay in the area.

    Two logistic regressions give them. Their log odds are then shifted until both count the same
    trips.
    """
    knowledge: Knowledge = "nothing" if geometry is None else "map"
    of_residents, of_workers = stay_features(geometry, residents, workers)
    starts = _log_odds(prior.residents[knowledge], of_residents)
    ends = _log_odds(prior.workers[knowledge], of_workers)
    shift = brentq(lambda x: expit(starts + x) @ residents - expit(ends - x) @ workers, -40, 40)
    return expit(starts + shift), expit(ends - shift)


def stay_features(
    geometry: ZoneGeometry | None, residents: Floats, workers: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """The (zone,) features of the origins and of the destinations that a `StayModel` regresses on.

    None depends on the unit of the counts.
    """
    of_origins = _size_features(residents, workers)
    of_destinations = _size_features(workers, residents)
    if geometry is not None:
        starts, ends = (points / 1000 for points in anchors(geometry))
        origins = _Side(residents, starts, _areas(geometry.origin_shapes, starts))
        destinations = _Side(workers, ends, _areas(geometry.destination_shapes, ends))
        of_origins |= _map_features(origins, destinations)
        of_destinations |= _map_features(destinations, origins)
    return of_origins, of_destinations


class _Side(NamedTuple):
    """The origins or the destinations, on the map."""

    sizes: Floats  # residents or workers
    places: Floats  # (zone, xy), in kilometres
    areas: Floats  # square kilometres


def _size_features(sizes: Floats, other_sizes: Floats) -> dict[str, Floats]:
    """Features of the whole area from both sides' sizes alone, repeated for one side's zones."""
    log_ratio = np.log(other_sizes.sum() / sizes.sum())
    other_shares = other_sizes / other_sizes.sum()
    of_area = {
        "balance": log_ratio,
        "imbalance": np.hypot(log_ratio, 0.1),
        "zones": np.log(len(sizes) * len(other_sizes)) / 2,
        "concentration": other_shares @ np.log(other_shares * len(other_sizes)),
    }
    return {name: np.full(len(sizes), value) for name, value in of_area.items()}


def _map_features(side: _Side, other: _Side) -> dict[str, Floats]:
    """(zone,) features: how enclosed one side's zones are, and how they rival what is beyond."""

    def kernel(target: _Side, reach: float) -> Floats:
        """(zone, target zone): a Gaussian density over the plane, which is wider for wide zones."""
        variance = reach**2 + np.add.outer(side.areas, target.areas) / (4 * np.pi)
        squares = cdist(side.places, target.places, "sqeuclidean")
        return np.asarray(np.exp(-squares / (2 * variance)) / (2 * np.pi * variance))

    # What lies beyond is probably as dense as the area's own edge.
    edge = 1 - np.minimum(kernel(side, _REACHES[0]) @ side.areas, _MOST_ENCLOSED)
    density_beyond = (edge @ side.sizes) / (edge @ side.areas)
    shares = side.sizes / side.sizes.sum()
    log_areas = np.log(side.areas)
    log_density = shares @ np.log(side.sizes / side.areas)
    lengths = np.sqrt(cdist(side.places, other.places, "sqeuclidean") + other.areas / 6)
    of_area = {
        "extent": np.log(side.areas.sum()),
        "span": np.log(shares @ lengths @ other.sizes / other.sizes.sum()),
        "usual_area": shares @ log_areas,
        "large_area": np.log(side.areas @ side.areas / side.areas.sum()),
        "edge_area": np.average(log_areas, weights=edge * side.sizes),
        "edge_people": logit(np.clip(shares @ edge, 1 - _MOST_ENCLOSED, _MOST_ENCLOSED)),
        "crowding": log_density - np.log(density_beyond),
        "clustering": log_density - np.log(side.sizes.sum() / side.areas.sum()),
    }
    of_zones = {"area": log_areas}
    for reach in _REACHES:
        to_others = kernel(other, reach)
        enclosed = np.clip(to_others @ other.areas, 1 - _MOST_ENCLOSED, _MOST_ENCLOSED)
        access = to_others @ other.sizes + 1e-9 * density_beyond
        rivals = kernel(side, reach) @ side.sizes
        of_zones[f"enclosure_{reach}"] = logit(enclosed)
        of_zones[f"advantage_{reach}"] = np.log(access / density_beyond)
        of_zones[f"supply_{reach}"] = np.log(access / rivals)
    for name in ("enclosure", "advantage"):
        for reach in _REACHES[:2]:
            of_area[f"usual_{name}_{reach}"] = shares @ of_zones[f"{name}_{reach}"]
    return of_zones | {name: np.full(len(side.sizes), value) for name, value in of_area.items()}


def _areas(shapes: NDArray[np.object_], places: Floats) -> Floats:
    """(zone,): square kilometres. A point has the squared distance to its nearest neighbours."""
    gaps = np.sort(cdist(places, places), axis=1)[:, 1:3]
    spacing = gaps.mean(1) if gaps.size else np.ones(len(places))
    areas = shapely.area(shapes) / 1e6
    return np.maximum(np.where(areas > 0, areas, spacing**2), 1e-3)


def _log_odds(model: StayModel, features: dict[str, Floats]) -> Floats:
    """(zone,): the regression's log odds that a trip stays, with features held to their ranges."""
    terms = [slope * np.clip(features[k], *model.ranges[k]) for k, slope in model.slopes.items()]
    return np.asarray(model.intercept + np.sum(terms, 0))
