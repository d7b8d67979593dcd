"""The prior of an open area's table: a closed area's inside, and the crossing trips round it."""

import hashlib
import json
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Literal

import numpy as np
import shapely
from pydantic import BaseModel, ConfigDict
from scipy.linalg import block_diag
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from ticodm.files.writing import write_text
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS, Field
from ticodm.models.overdispersed.prior.expectation import (
    Expectation,
    expect,
    expected_table,
    mean_and_median,
)
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.problem.constraints import BOTH_MARGINS, Constraints
from ticodm.problem.merging import summing
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space, ZoneGeometry, anchors
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.pair_list import EveryPair

# What the model knows of the trips that cross an area's boundary, and its file.

SHIPPED_OPEN_PRIOR = Path(__file__).with_name("open_areas.json")

# What is known of the surroundings: their totals, or nothing but (for some) the area's own map.
Knowledge = Literal["surroundings", "map", "nothing"]


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class StayModel(_Part):
    """The log odds that a zone's trip has its other end in the area: a regression."""

    intercept: float
    slopes: dict[str, float]
    ranges: dict[str, tuple[float, float]]  # beyond which a feature has no more effect


class Crossing(_Part):
    """Standard deviations of how true tables depart from the expected crossing trips."""

    level: float  # of the log odds ratio of inside to crossing trips, for the whole area
    zone: float  # shared by the crossing trips of a zone
    cell: float


class OpenPrior(_Part):
    residents: dict[Knowledge, StayModel]
    workers: dict[Knowledge, StayModel]
    # The log of how much likelier a trip is, beyond its length, if it stays inside the boundary.
    pull: float = 0.0
    usual_doubt: float = 1.0  # `doubt` in the districts that the sizes below were fitted on
    with_totals: dict[Knowledge, Crossing]
    with_jobs: dict[Knowledge, Crossing]
    fitted_around: str = ""  # the digest of a prior's core

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json(exclude={"fitted_around"}).encode()).hexdigest()


def save_open_prior(prior: OpenPrior, path: Path) -> None:
    rounded = json.loads(prior.model_dump_json(), parse_float=lambda text: round(float(text), 4))
    write_text(path, json.dumps(rounded, indent=1) + "\n")


@cache
def load_open_prior(path: Path = SHIPPED_OPEN_PRIOR) -> OpenPrior:
    return OpenPrior.model_validate_json(path.read_bytes())


# The share of each zone's trips that stay in an area whose surroundings are unknown.

_REACHES = (2, 6, 18)  # kilometres
_MOST_ENCLOSED = 0.98


def stay_shares(
    prior: OpenPrior, geometry: ZoneGeometry | None, residents: Floats, workers: Floats
) -> tuple[Floats, Floats]:
    """The shares of each zone's residents and of its workers. They come to the same trips."""
    knowledge: Knowledge = "nothing" if geometry is None else "map"
    of_residents, of_workers = stay_features(geometry, residents, workers)
    starts = _log_odds(prior.residents[knowledge], of_residents)
    ends = _log_odds(prior.workers[knowledge], of_workers)
    shift = brentq(lambda x: expit(starts + x) @ residents - expit(ends - x) @ workers, -40, 40)
    return expit(starts + shift), expit(ends - shift)


def stay_features(
    geometry: ZoneGeometry | None, residents: Floats, workers: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Features of the origins and of the destinations. None depends on the unit of the counts."""
    sizes, found = (residents, workers), []
    for own, other in (sizes, sizes[::-1]):
        log_ratio, shares = np.log(other.sum() / own.sum()), other / other.sum()
        whole = {
            "balance": log_ratio,
            "imbalance": np.hypot(log_ratio, 0.1),
            "zones": np.log(len(own) * len(other)) / 2,
            "concentration": shares @ np.log(shares * len(other)),
        }
        found.append({name: np.full(len(own), value) for name, value in whole.items()})
    if geometry is not None:
        places = [points / 1000 for points in anchors(geometry)]
        shapes = geometry.origin_shapes, geometry.destination_shapes
        areas = [_areas(*pair) for pair in zip(shapes, places, strict=True)]
        for side, step in enumerate((1, -1)):
            found[side] |= _on_the_map(places[::step], areas[::step], sizes[::step])
    return found[0], found[1]


def _on_the_map(
    places: list[Floats], areas: list[Floats], sizes: tuple[Floats, ...]
) -> dict[str, Floats]:
    """How enclosed the first side's zones are, and how the area competes with what lies beyond."""
    (own, other), (own_areas, other_areas) = sizes, areas

    def kernel(side: int, reach: float) -> Floats:
        """A density over the plane, which is wider for wide zones."""
        variance = reach**2 + np.add.outer(own_areas, areas[side]) / (4 * np.pi)
        squares = cdist(places[0], places[side], "sqeuclidean")
        return np.asarray(np.exp(-squares / (2 * variance)) / (2 * np.pi * variance))

    # What lies beyond is probably as dense as the area's own edge.
    edge = 1 - np.minimum(kernel(0, _REACHES[0]) @ own_areas, _MOST_ENCLOSED)
    beyond = (edge @ own) / (edge @ own_areas)
    shares, log_areas = own / own.sum(), np.log(own_areas)
    density = shares @ np.log(own / own_areas)
    lengths = np.sqrt(cdist(*places, "sqeuclidean") + other_areas / 6)
    whole = {
        "extent": np.log(own_areas.sum()),
        "span": np.log(shares @ lengths @ other / other.sum()),
        "usual_area": shares @ log_areas,
        "large_area": np.log(own_areas @ own_areas / own_areas.sum()),
        "edge_area": np.average(log_areas, weights=edge * own),
        "edge_people": logit(np.clip(shares @ edge, 1 - _MOST_ENCLOSED, _MOST_ENCLOSED)),
        "crowding": density - np.log(beyond),
        "clustering": density - np.log(own.sum() / own_areas.sum()),
    }
    found = {"area": log_areas}
    for reach in _REACHES:
        to_others = kernel(1, reach)
        enclosed = np.clip(to_others @ other_areas, 1 - _MOST_ENCLOSED, _MOST_ENCLOSED)
        access, rivals = to_others @ other + 1e-9 * beyond, kernel(0, reach) @ own
        found[f"enclosure_{reach}"] = logit(enclosed)
        found[f"advantage_{reach}"] = np.log(access / beyond)
        found[f"supply_{reach}"] = np.log(access / rivals)
    for name in (
        f"{what}_{reach}" for what in ("enclosure", "advantage") for reach in _REACHES[:2]
    ):
        whole[f"usual_{name}"] = shares @ found[name]
    return found | {name: np.full(len(own), value) for name, value in whole.items()}


def _areas(shapes: np.ndarray, places: Floats) -> Floats:
    """Square kilometres. A point has the square of the distance to its nearest neighbours."""
    gaps = np.sort(cdist(places, places), axis=1)[:, 1:3]
    spacing = gaps.mean(1) if gaps.size else np.ones(len(places))
    areas = shapely.area(shapes) / 1e6
    return np.maximum(np.where(areas > 0, areas, spacing**2), 1e-3)


def _log_odds(model: StayModel, features: dict[str, Floats]) -> Floats:
    terms = [slope * np.clip(features[k], *model.ranges[k]) for k, slope in model.slopes.items()]
    return np.asarray(model.intercept + np.sum(terms, 0))


# The prior of an open area's table: a closed area's inside, and the crossing trips round it.

_JOBS_LEVEL_ERROR = 0.2  # set: jobs and residents are seldom counted alike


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
    """As `expect`, for a problem that has surroundings."""
    expected = open_table(problem, prior, open_prior, widening=widening)
    has_totals = problem.constraints.destination_totals is not None
    scatters = open_prior.with_totals if has_totals else open_prior.with_jobs
    unlisted: Knowledge = "nothing" if problem.geometry is None else "map"
    near, far = (
        np.array([*scatters[key].model_dump().values()]) for key in ("surroundings", unlisted)
    )
    # Where the prior knows less of deterrence it knows less of what crosses. The root is set.
    near *= np.sqrt(max(doubt(expected) / widening / open_prior.usual_doubt, 1))
    sizes = widening * np.sqrt((1 - expected.unlisted) * near**2 + expected.unlisted * far**2)
    field = open_field(expected, Crossing(**dict(zip(Crossing.model_fields, sizes, strict=True))))
    table, median = mean_and_median(field, expected.table, problem.constraints.summed_axes)
    rows, columns = expected.rows, expected.columns
    return replace(
        expected.inside, rows=rows, columns=columns, table=table, median=median, field=field
    )


def doubt(expected: OpenTable) -> float:
    """How unsure the prior is of the area's own deterrence."""
    return float(np.linalg.norm(expected.inside.field.term_sizes[: len(TERMS)]))


def open_table(
    problem: Problem, prior: Prior, open_prior: OpenPrior, *, widening: float = 1.0
) -> OpenTable:
    """The mean table, before any known cell or observation."""
    table, errors = _whole_table(problem, prior, open_prior)
    rows, columns = np.flatnonzero(table.sum(1)), np.flatnonzero(table.sum(0))
    own = rows[rows < problem.space.origins.internal]
    own_columns = columns[columns < problem.space.destinations.internal]
    table = table[np.ix_(rows, columns)]
    block = table[: len(own), : len(own_columns)]
    if problem.finer:
        margins = table.sum(1), table.sum(0)
        block *= np.exp(open_prior.pull)
        table[:] = balance(table, both_margins(*margins), tolerance=1e-7)
    inside = expect(_closed(problem, own, own_columns, block), prior, widening=widening)
    # The surroundings say how many trips stay, and the prior for closed areas where those go.
    block[:] = balance(inside.table * (block > 0), both_margins(block.sum(1), block.sum(0)))
    crossing = table[: len(own)].sum() + table[:, : len(own_columns)].sum() - 2 * block.sum()
    beyond = table[: len(own), -1].sum() + table[-1, : len(own_columns)].sum()
    unlisted = min(beyond / max(crossing, 1e-9), 1.0) if problem.space.has_outside else 0.0
    errors = widening * errors[0][rows], widening * errors[1][columns]
    return OpenTable(rows, columns, table, errors, inside, unlisted)


def open_field(expected: OpenTable, crossing: Crossing) -> Field:
    """The inside field, with noise on the crossing trips and one more term for their level."""
    inner, table = expected.inside.field, expected.table
    height, width = inner.cell.shape
    margin = (0, len(table) - height), (0, table.shape[1] - width)
    is_inside = np.pad(np.ones((height, width), bool), margin)
    crosses = np.not_equal.outer(is_inside[:, 0], is_inside[0])
    level = Effects(table, BOTH_MARGINS).centre(is_inside * 1.0)
    return replace(
        inner,
        pairs=EveryPair((len(table), table.shape[1])),
        terms=np.concatenate([np.pad(inner.terms, ((0, 0), *margin)), level[None]], dtype="f4"),
        term_sizes=np.append(inner.term_sizes, crossing.level),
        cell=np.pad(inner.cell, margin) + np.float32(crossing.cell) * crosses,
        smooth=np.pad(inner.smooth, margin) + np.float32(crossing.zone) * crosses,
        # To the smooth field all external zones are one place, so a zone's trips to them share it.
        origin_factor=block_diag(inner.origin_factor, np.ones((margin[0][1], 1))),
        destination_factor=block_diag(inner.destination_factor, np.ones((margin[1][1], 1))),
        reciprocity=0.0,
        origin_errors=expected.errors[0],
        destination_errors=expected.errors[1],
    )


def _whole_table(
    problem: Problem, prior: Prior, open_prior: OpenPrior
) -> tuple[Floats, tuple[Floats, Floats]]:
    """The mean of every cell, and the error of each log total that is not given."""
    finer = problem.finer
    if not problem.space.has_external_zones:
        found, table = expected_table(problem, prior), np.zeros(problem.shape)
        table[np.ix_(found.rows, found.columns)] = found.table
        errors = np.zeros(problem.shape[0]), np.zeros(problem.shape[1])
        errors[0][found.rows], errors[1][found.columns] = found.errors
        return table, errors
    if finer is None:
        return _with_outside(problem, prior, open_prior)
    table, errors = _whole_table(finer.problem, prior, open_prior)
    starts, ends = summing(finer.origin_groups), summing(finer.destination_groups)

    def pooled(sums: Floats, trips: Floats, error: Floats) -> Floats:
        return np.sqrt(sums @ (trips * error) ** 2) / np.maximum(sums @ trips, 1e-300)

    errors = pooled(starts, table.sum(1), errors[0]), pooled(ends, table.sum(0), errors[1])
    return starts @ table @ ends.T, errors


def _with_outside(
    problem: Problem, prior: Prior, open_prior: OpenPrior
) -> tuple[Floats, tuple[Floats, Floats]]:
    """The same where only the last zone is external, and stands for all that is not listed."""
    given = problem.constraints
    assert given.origin_totals is not None
    residents, listed = given.origin_totals[:-1], [np.arange(n - 1) for n in problem.shape]
    errors = np.zeros(problem.shape[0]), np.zeros(problem.shape[1])
    if given.destination_totals is None:
        alone = Constraints(given.known[:-1, :-1], residents, total=int(residents.sum()))
        guess, (_, errors[1][:-1]) = _whole_table(
            _part(problem, listed[0], listed[1], alone), prior, open_prior
        )
        workers, errors[1][-1] = (
            guess.sum(0) * given.origin_totals[-1] / guess.sum(),
            _JOBS_LEVEL_ERROR,
        )
    else:
        workers = given.destination_totals[:-1].astype(float)
    rows, columns = np.flatnonzero(residents), np.flatnonzero(workers)
    sent, received = residents[rows].astype(float), workers[columns]
    geometry = problem.geometry and problem.geometry.of(rows, columns)
    staying, local = stay_shares(open_prior, geometry, sent, received)
    even = np.outer(staying * sent, local * received) / (staying @ sent)
    inside = _whole_table(_closed(problem, rows, columns, even), prior, open_prior)[0]
    table = np.zeros(problem.shape)
    table[np.ix_(rows, columns)] = balance(inside, both_margins(even.sum(1), even.sum(0)))
    table[rows, -1], table[-1, columns] = (1 - staying) * sent, (1 - local) * received
    table[-1, -1] = even.sum()
    return table, errors


def _closed(problem: Problem, rows: Ints, columns: Ints, table: Floats) -> Problem:
    """Some zones as a closed area, with about this table's margins and no zone left empty."""
    sent, received = (np.ceil(table.sum(axis) + 1e-9).astype(np.int64) for axis in (1, 0))
    excess = sent.sum() - received.sum()
    received[received.argmax()] += max(excess, 0)
    sent[sent.argmax()] += max(-excess, 0)
    known = problem.constraints.known[np.ix_(rows, columns)]
    return _part(problem, rows, columns, Constraints(known, sent, received, int(sent.sum())))


def _part(problem: Problem, rows: Ints, columns: Ints, constraints: Constraints) -> Problem:
    """The support is left to the draws: a part's margins need not be feasible within it."""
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
