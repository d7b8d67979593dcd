"""The running mean table of many chains at one intensity, without storing their tables."""

from typing import Literal

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats, Ints
from ticodm.compiled import kernel
from ticodm.problem.constraints import Constraints
from ticodm.tables.moves import draw_cycle, draw_pair, gibbs_step, metropolis_step
from ticodm.tables.space import Groups, TableSpace, cell_groups, table_space


def direct_means(
    rng: Generator, intensity: Floats, origin_totals: Ints, *, chains: int, steps: Ints
) -> Floats:
    """The mean of all chains' product multinomial tables, up to each of the rising `steps`.

    Multinomials with the same chances add up to a multinomial, so one draw gives, exactly in law,
    the sum of all the tables between two recorded steps.
    """
    chances = intensity / intensity.sum(1, keepdims=True)
    tables = chains * np.diff(steps, prepend=0)
    sums = rng.multinomial(np.outer(tables, origin_totals), chances)
    return sums.cumsum(0) / (chains * steps[:, None, None])


def markov_means(
    rng: Generator,
    intensity: Floats,
    constraints: Constraints,
    start: Ints,
    proposal: Literal["gibbs", "metropolis"],
    *,
    chains: int,
    steps: Ints,
) -> Floats:
    """The same for chains that all leave `start`, and make one Markov-basis move a step."""
    is_both = constraints.kind == "both"
    space = table_space(constraints) if is_both else None
    groups = None if is_both else cell_groups(constraints)
    # A change at step t counts in the tables t to n, so sums of changes and of their delays
    # give every running sum, at a cost that does not grow with the table.
    changes, delays = np.zeros((2, len(steps), start.size), np.int64)
    is_gibbs, move = proposal == "gibbs", np.empty(sum(start.shape) + 1, np.int64)
    for _ in range(chains):
        table, means = start.flatten(), intensity.ravel()
        _run_chain(rng, space, groups, means, is_gibbs, table, move, steps, changes, delays)
    drift = changes.cumsum(0) - delays.cumsum(0) / steps[:, None]
    return start + drift.reshape(-1, *start.shape) / chains


@kernel
def _run_chain(
    rng: Generator,
    space: TableSpace | None,
    groups: Groups | None,
    intensity: Floats,
    is_gibbs: bool,
    table: Ints,
    move: Ints,
    steps: Ints,
    changes: Ints,
    delays: Ints,
) -> None:
    period = length = 0
    for delay in range(steps[-1]):
        period += delay == steps[period]
        if space is not None:
            length = draw_cycle(rng, space, move)
        if groups is not None:
            length = draw_pair(rng, groups, move)
        if length == 0:
            continue
        before = table[move[0]]
        if is_gibbs:
            gibbs_step(rng, table, intensity, move[:length])
        else:
            metropolis_step(rng, table, intensity, move[:length])
        change = table[move[0]] - before
        for k in range(length):
            changes[period, move[k]] += change
            delays[period, move[k]] += change * delay
            change = -change
