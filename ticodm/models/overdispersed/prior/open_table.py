"""The prior of an open area's table: a closed area's inside, and the crossing trips round it."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import block_diag

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import TERMS, Field
from ticodm.models.overdispersed.prior.crossing_prior import Crossing, Knowledge, OpenPrior
from ticodm.models.overdispersed.prior.expectation import (
    Expectation,
    expect,
    expected_table,
    mean_and_median,
)
from ticodm.models.overdispersed.prior.fitted import Prior
from ticodm.models.overdispersed.prior.internal_share import stay_shares
from ticodm.problem.constraints import BOTH_MARGINS, Constraints
from ticodm.problem.merging import summing
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints
from ticodm.tables.fitting import fit_margins
from ticodm.tables.pair_list import EveryPair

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
    assert problem.surroundings is not None
    table, errors = _whole_table(problem, prior, open_prior)
    rows, columns = np.flatnonzero(table.sum(1)), np.flatnonzero(table.sum(0))
    own = rows[rows < problem.surroundings.origins]
    own_columns = columns[columns < problem.surroundings.destinations]
    table = table[np.ix_(rows, columns)]
    block = table[: len(own), : len(own_columns)]
    if problem.surroundings.detail is not None:
        margins = table.sum(1), table.sum(0)
        block *= np.exp(open_prior.pull)
        table[:] = fit_margins(table, *margins, tolerance=1e-7)
    inside = expect(_closed(problem, own, own_columns, block), prior, widening=widening)
    # The surroundings say how many trips stay, and the prior for closed areas where those go.
    block[:] = fit_margins(inside.table * (block > 0), block.sum(1), block.sum(0))
    crossing = table[: len(own)].sum() + table[:, : len(own_columns)].sum() - 2 * block.sum()
    beyond = table[: len(own), -1].sum() + table[-1, : len(own_columns)].sum()
    unlisted = min(beyond / max(crossing, 1e-9), 1.0) if problem.is_open else 0.0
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
    around = problem.surroundings
    if around is None:
        found, table = expected_table(problem, prior), np.zeros(problem.shape)
        table[np.ix_(found.rows, found.columns)] = found.table
        errors = np.zeros(problem.shape[0]), np.zeros(problem.shape[1])
        errors[0][found.rows], errors[1][found.columns] = found.errors
        return table, errors
    if around.detail is None:
        return _with_outside(problem, prior, open_prior)
    assert around.origin_groups is not None and around.destination_groups is not None
    table, errors = _whole_table(around.detail, prior, open_prior)
    starts, ends = summing(around.origin_groups), summing(around.destination_groups)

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
    table[np.ix_(rows, columns)] = fit_margins(inside, even.sum(1), even.sum(0))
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
        origins=tuple(problem.origins[i] for i in rows),
        destinations=tuple(problem.destinations[j] for j in columns),
        constraints=constraints,
        cost=problem.cost[np.ix_(rows, columns)],
        jobs=None if problem.jobs is None else problem.jobs[columns],
        geometry=problem.geometry and problem.geometry.of(rows, columns),
        workers=None,
        support=None,
        observations=(),
        surroundings=None,
    )
