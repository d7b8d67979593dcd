"""The free part of a table with both margins and blocks, and the strips in which it can move."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, eye_array, hstack

from ticodm.errors import InputError, list_some
from ticodm.problem.constraints import POOLED, Blocks, Constraints
from ticodm.support.arrays import Ints, Mask

_MOST_SECONDS = 300  # for the integer programme


class RaggedLists(NamedTuple):
    """List k is `items[starts[k]:starts[k + 1]]`."""

    starts: Ints
    items: Ints


class BlockSpace(NamedTuple):
    """The free cells of a table with both margins and blocks, and the trips that they share.

    A strip is a rectangle in which any 2x2 move keeps every sum: a group's rows, a group's columns,
    or the pooled blocks. Its cells are `line + place`, as flat positions: a line is a row and a
    place a column, or the reverse in a strip of columns.
    """

    free: Mask  # flat
    rows: Ints  # the trips that the free cells of each row share
    columns: Ints
    sums: Ints  # and of each block, with the pooled one last
    labels: Ints  # the block of each flat cell
    lines: RaggedLists  # of each strip
    places: RaggedLists
    strips: Ints  # (cell, kind): the strips that hold a cell, or -1
    block_rows: RaggedLists  # of each block
    block_columns: RaggedLists
    obstacles: Ints  # the cells that are not free, though their row, column and block have trips


def block_space(constraints: Constraints) -> BlockSpace:
    """The free cells and strips of constraints that have both margins and blocks."""
    blocks = constraints.blocks
    fixed = constraints.fixed
    width = constraints.shape[1]
    assert constraints.origin_totals is not None and constraints.destination_totals is not None
    assert blocks is not None
    rows = constraints.origin_totals - fixed.sum(1)
    columns = constraints.destination_totals - fixed.sum(0)
    sums = blocks.sums - blocks.sums_of(fixed).astype(np.int64)
    live = np.outer(rows > 0, columns > 0) & (sums > 0)[blocks.labels]
    origin_groups, destination_groups = blocks.origin_groups, blocks.destination_groups
    origins_by_group = [
        np.flatnonzero((origin_groups == k) & (rows > 0)) for k in range(len(blocks.trips))
    ]
    destinations_by_group = [
        np.flatnonzero((destination_groups == k) & (columns > 0))
        for k in range(blocks.trips.shape[1])
    ]
    pooled = blocks.trips == POOLED
    pooled_rows = np.flatnonzero(pooled.any(1)[origin_groups] & (rows > 0))
    pooled_columns = np.flatnonzero(pooled.any(0)[destination_groups] & (columns > 0))
    # Three kinds of strip: each group's rows, each group's columns, and the pooled rectangle.
    lines = [
        *(zones * width for zones in origins_by_group),
        *destinations_by_group,
        pooled_rows * width,
    ]
    places = [
        *(np.flatnonzero(live[zones].any(0)) for zones in origins_by_group),
        *(np.flatnonzero(live[:, zones].any(1)) * width for zones in destinations_by_group),
        pooled_columns,
    ]
    strips = np.full((live.size, 3), -1, np.int32)
    kinds = [0] * len(origins_by_group) + [1] * len(destinations_by_group) + [2]
    for strip, kind in enumerate(kinds):
        if min(len(lines[strip]), len(places[strip])) > 1:
            strips[np.add.outer(lines[strip], places[strip]), kind] = strip
    return BlockSpace(
        free=(live & constraints.free).ravel(),
        rows=rows,
        columns=columns,
        sums=sums,
        labels=blocks.labels.flatten(),
        lines=_ragged(lines),
        places=_ragged(places),
        strips=strips,
        block_rows=_ragged(
            [*(zones for zones in origins_by_group for _ in destinations_by_group), pooled_rows]
        ),
        block_columns=_ragged([*destinations_by_group * len(origins_by_group), pooled_columns]),
        obstacles=np.flatnonzero(live & ~constraints.free),
    )


def _ragged(parts: list[Ints]) -> RaggedLists:
    """Arrays of unequal lengths, joined into one form that kernels can take."""
    return RaggedLists(np.cumsum([0, *map(len, parts)]), np.concatenate(parts))


def solve_for_table(space: BlockSpace, blocks: Blocks) -> Ints:
    """A flat table by integer programming, or a refusal that names the blocks that cannot be met.

    With obstacles no flow argument decides this (De Loera and Onn 2006). The margins can be met,
    so the programme finds the table that misses the blocks by the fewest trips.
    """
    height = len(space.rows)
    width = len(space.columns)
    count = len(space.sums)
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

    solution = milp(
        costs,
        constraints=LinearConstraint(hstack([summed, misses, -misses]), wanted, wanted),
        integrality=np.ones(len(costs)),
        bounds=Bounds(0, np.inf),
        options={"time_limit": _MOST_SECONDS},
    )
    table = np.zeros(height * width, np.int64)
    if solution.x is not None:
        table[cells] = solution.x[: len(cells)].round()
    short = space.sums - np.bincount(space.labels, table, count).astype(np.int64)
    if not short.any():
        return table
    if not solution.success:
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
