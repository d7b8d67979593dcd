"""The free part of a table with both margins and blocks, and the strips in which it can move."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from ticodm.errors import InputError, list_some
from ticodm.problem.constraints import POOLED, Blocks, Constraints
from ticodm.support.arrays import Ints, Mask

_MOST_SECONDS = 300


class Lists(NamedTuple):
    """List k is `items[starts[k]:starts[k + 1]]`."""

    starts: Ints
    items: Ints


class BlockSpace(NamedTuple):
    """What the free cells of each row, column and block share.

    A strip is a rectangle in which any 2x2 move keeps every sum: a group's rows, a group's columns,
    or the pooled blocks. Its cells are `line + place`, as flat positions.
    """

    free: Mask  # flat
    rows: Ints
    columns: Ints
    sums: Ints
    labels: Ints  # flat
    lines: Lists  # of each strip
    places: Lists
    strips: Ints  # (cell, kind): the strips that hold a cell, or -1
    block_rows: Lists  # of each block
    block_columns: Lists
    obstacles: Ints  # the cells that are not free, though their row, column and block have trips


def block_space(constraints: Constraints) -> BlockSpace:
    blocks, fixed, width = constraints.blocks, constraints.fixed, constraints.shape[1]
    assert constraints.origin_totals is not None and constraints.destination_totals is not None
    assert blocks is not None
    rows = constraints.origin_totals - fixed.sum(1)
    columns = constraints.destination_totals - fixed.sum(0)
    sums = blocks.sums - blocks.sums_of(fixed).astype(np.int64)
    live = np.outer(rows > 0, columns > 0) & (sums > 0)[blocks.labels]
    starts, ends = blocks.origin_groups, blocks.destination_groups
    by_start = [np.flatnonzero((starts == k) & (rows > 0)) for k in range(len(blocks.trips))]
    by_end = [np.flatnonzero((ends == k) & (columns > 0)) for k in range(blocks.trips.shape[1])]
    pooled = blocks.trips == POOLED
    outer_rows = np.flatnonzero(pooled.any(1)[starts] & (rows > 0))
    outer_columns = np.flatnonzero(pooled.any(0)[ends] & (columns > 0))
    lines = [*(each * width for each in by_start), *by_end, outer_rows * width]
    places = [
        *(np.flatnonzero(live[each].any(0)) for each in by_start),
        *(np.flatnonzero(live[:, each].any(1)) * width for each in by_end),
        outer_columns,
    ]
    strips = np.full((live.size, 3), -1, np.int32)
    kinds = [0] * len(by_start) + [1] * len(by_end) + [2]
    for strip, kind in enumerate(kinds):
        if min(len(lines[strip]), len(places[strip])) > 1:
            strips[np.add.outer(lines[strip], places[strip]), kind] = strip
    return BlockSpace(
        free=(live & constraints.free).ravel(),
        rows=rows,
        columns=columns,
        sums=sums,
        labels=blocks.labels.flatten(),
        lines=as_lists(lines),
        places=as_lists(places),
        strips=strips,
        block_rows=as_lists([*(each for each in by_start for _ in by_end), outer_rows]),
        block_columns=as_lists([*by_end * len(by_start), outer_columns]),
        obstacles=np.flatnonzero(live & ~constraints.free),
    )


def as_lists(parts: list[Ints]) -> Lists:
    return Lists(np.cumsum([0, *map(len, parts)]), np.concatenate(parts))


def solve_for_table(space: BlockSpace, blocks: Blocks) -> Ints:
    """A flat table by integer programming, or a refusal that names the blocks that cannot be met.

    With obstacles no flow argument decides this (De Loera and Onn 2006). The margins can be met,
    so the programme finds the table that misses the blocks by the fewest trips.
    """
    height, width, count = len(space.rows), len(space.columns), len(space.sums)
    is_open = np.outer(space.rows > 0, space.columns > 0).ravel()
    is_open[space.obstacles] = False
    cells = np.flatnonzero(is_open & (space.free | (space.sums[space.labels] == 0)))
    terms = np.stack([cells // width, height + cells % width, height + width + space.labels[cells]])
    wanted = np.concatenate([space.rows, space.columns, space.sums])
    places = terms.ravel(), np.tile(np.arange(len(cells)), 3)
    summed = csr_array((np.ones(terms.size), places), (len(wanted), len(cells)))
    misses = eye_array(len(wanted), count, k=-height - width)
    costs = np.append(np.zeros(len(cells)), np.ones(2 * count))
    # Imported here, as it is slow to load and few runs get this far.
    from scipy.optimize import Bounds, LinearConstraint, milp

    found = milp(
        costs,
        constraints=LinearConstraint(hstack([summed, misses, -misses]), wanted, wanted),
        integrality=np.ones(len(costs)),
        bounds=Bounds(0, np.inf),
        options={"time_limit": _MOST_SECONDS},
    )
    table = np.zeros(height * width, np.int64)
    if found.x is not None:
        table[cells] = found.x[: len(cells)].round()
    short = space.sums - np.bincount(space.labels, table, count).astype(np.int64)
    if not short.any():
        return table
    if not found.success:
        raise InputError(
            f"No table was found in {_MOST_SECONDS} seconds that meets the coarse flows, the "
            "totals and the known cells together. Drop some known cells or forbidden pairs."
        )
    culprits = list_some(
        f"{blocks.name(k)} by {short[k]:,}" for k in np.flatnonzero(short > 0).tolist()
    )
    raise InputError(
        "No table meets the coarse flows, the totals and the known cells or forbidden pairs "
        f"together. The nearest falls short of the flows from {culprits}. Correct or drop some "
        "known cells of these groups."
    )
