"""Margins that are only estimates, and the nearest ones that a whole-number table can meet.

A model balances its intensities to those as it would to exact margins, and then multiplies them by
the estimates' errors. So whatever works with exact margins works with estimated ones.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ticodm.errors import InputError
from ticodm.inputs.labelled import round_keeping_sum
from ticodm.problem.constraints import COLUMNS, ROWS, Constraints, make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Lognormal, Margin
from ticodm.support.arrays import Floats

_ROUNDS = 300
_PULL = 0.9  # with a pull of 1, the rounds of `_reconciled` would be Furness's


def as_if_exact(problem: Problem) -> Problem:
    """The problem with its estimated margins made exact, or the problem itself if it has none.

    The margins are whole numbers that agree with each other and with the other constraints.
    """
    estimates = problem.select(Margin, Lognormal)
    if not estimates:
        return problem
    sides = {sums.of.side: np.asarray(sums.values, float) for sums in estimates}
    has_exact_margin = bool({ROWS, COLUMNS} & {*problem.constraints.summed_axes})
    errors = {sums.error.relative for sums in estimates}
    if has_exact_margin or len(errors) > 1 or len(sides) < len(estimates):
        raise NotImplementedError(
            "Estimated margins must be one to a side, with one error, and beside no exact margin."
        )
    return with_margins(problem, sides, errors.pop())


def with_margins(problem: Problem, estimates: Mapping[int, Floats], error: float) -> Problem:
    """The problem with exact margins near to these estimates, which are (zone,) by axis."""
    margins = _whole_margins(estimates, problem.constraints, error)
    try:
        constraints = _meeting(margins, problem)
    except InputError:
        constraints = _meeting(_reconciled(margins, problem.constraints), problem)
    finer = problem.finer
    if finer:  # whose sizes are the same estimates, on its own zones
        sizes = finer.problem.workers, finer.problem.jobs
        finer_estimates = {axis: np.asarray(sizes[axis], float) for axis in estimates}
        finer = replace(finer, problem=with_margins(finer.problem, finer_estimates, error))
    return replace(
        problem,
        constraints=constraints,
        workers=None if 0 in estimates else problem.workers,
        jobs=None if 1 in estimates else problem.jobs,
        finer=finer,
    )


def _whole_margins(
    estimates: Mapping[int, Floats], constraints: Constraints, error: float
) -> dict[int, Floats]:
    """The estimates scaled to one total and rounded, with room for the known cells."""
    total = constraints.total or round(np.mean([ends.sum() for ends in estimates.values()]))
    total = max(total, int(constraints.fixed.sum()))
    margins = {}
    for axis, ends in estimates.items():
        known = constraints.fixed.sum(1 - axis)
        has_room = constraints.free.any(1 - axis)
        rest = np.maximum(ends * total / ends.sum() - known, error * ends / 2) * has_room
        rest *= (total - known.sum()) / max(rest.sum(), 1e-300)
        margins[axis] = known + round_keeping_sum(rest, total - int(known.sum()))
    return margins


def _meeting(margins: Mapping[int, Floats], problem: Problem) -> Constraints:
    """The problem's constraints and these margins. Raises `InputError` if no table meets them."""
    return make_constraints(
        problem.shape,
        origin_totals=margins.get(0),
        destination_totals=margins.get(1),
        known=problem.constraints.known,
        blocks=problem.constraints.blocks,
        origins=problem.origins,
        destinations=problem.destinations,
    )


def _reconciled(margins: Mapping[int, Floats], constraints: Constraints) -> dict[int, Floats]:
    """The margins of a table that meets the constraints and comes near to margins that cannot.

    An island whose two sums differ has such margins, and so do groups that contradict their coarse
    flows. The table is found by damped proportional fitting, which settles between the two.
    """
    fixed, free, blocks = constraints.fixed, constraints.free, constraints.blocks
    targets = {axis: margin - fixed.sum(1 - axis) + 1e-3 for axis, margin in margins.items()}
    if blocks:
        labels, block_trips = blocks.labels, blocks.sums - blocks.sums_of(fixed)
    else:  # the whole table is one block
        labels = np.zeros(free.shape, np.int64)
        block_trips = np.array([next(iter(margins.values())).sum() - fixed.sum()])

    def meeting_blocks(table: Floats) -> Floats:
        sums = np.bincount(labels.ravel(), table.ravel(), len(block_trips))
        return np.asarray(table * (block_trips / np.maximum(sums, 1e-300))[labels])

    seed = free.astype(float)
    for axis, target in targets.items():
        seed *= np.expand_dims(target, 1 - axis)
    seed = meeting_blocks(seed)
    factors = [np.ones(size) for size in free.shape]
    for _ in range(_ROUNDS):
        for axis, target in targets.items():
            reach = seed @ factors[1] if axis == 0 else factors[0] @ seed
            factors[axis] = (target / (reach + 1e-12)) ** _PULL
        if blocks:
            scaling = np.outer(*factors)
            seed = meeting_blocks(seed * scaling) / scaling
    trips = meeting_blocks(factors[0][:, None] * seed * factors[1]).ravel()
    # Rounding a running sum keeps the sum of each block, and of each row within it.
    by_block = np.argsort(labels, axis=None, kind="stable")
    table = fixed.astype(float)
    table.flat[by_block] += np.diff(np.round(trips[by_block].cumsum()), prepend=0)
    return {axis: table.sum(1 - axis) for axis in margins}
