"""Completing a table that falls short of both margins."""

import numpy as np

from ticodm.support.arrays import Ints
from ticodm.support.compiled import kernel
from ticodm.tables.space import TableSpace


@kernel
def shortfalls(space: TableSpace, table: Ints) -> tuple[Ints, Ints]:
    rows, columns = space.rows.copy(), space.columns.copy()
    for i in range(len(rows)):
        for j in range(len(columns)):
            rows[i] -= table[i, j]
            columns[j] -= table[i, j]
    return rows, columns


@kernel
def complete_table(space: TableSpace, table: Ints) -> None:
    """Bring a table that exceeds neither margin up to both, along augmenting paths."""
    rows, columns = shortfalls(space, table)
    reached_from_row = np.empty(len(columns), np.int64)
    reached_from_column = np.empty(len(rows), np.int64)
    for source in range(len(rows)):
        while rows[source] > 0:
            j = _find_path(space, table, source, columns, reached_from_row, reached_from_column)
            rows[source] -= 1
            columns[j] -= 1
            while True:
                i = reached_from_row[j]
                table[i, j] += 1
                if i == source:
                    break
                j = reached_from_column[i]
                table[i, j] -= 1


@kernel
def _find_path(
    space: TableSpace,
    table: Ints,
    source: int,
    room: Ints,
    reached_from_row: Ints,
    reached_from_column: Ints,
) -> int:
    """Search breadth-first for a column with room; the constraints guarantee that there is one."""
    for j in range(len(room)):
        reached_from_row[j] = -1
    for i in range(len(table)):
        reached_from_column[i] = -1
    queue = np.empty(len(table), np.int64)
    queue[0], head, tail = source, 0, 1
    while head < tail:
        row = queue[head]
        head += 1
        for j in range(len(room)):
            if not space.free[row, j] or reached_from_row[j] >= 0:
                continue
            reached_from_row[j] = row
            if room[j] > 0:
                return j
            for i in range(len(table)):
                if table[i, j] > 0 and i != source and reached_from_column[i] < 0:
                    reached_from_column[i] = j
                    queue[tail] = i
                    tail += 1
    raise AssertionError("feasible margins always leave an augmenting path")
