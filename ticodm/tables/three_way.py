"""Splitting a whole-number table among layers, so that each layer meets its own margins."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel

# A table that is to be split, as a list of its occupied cells, and its expected shares.

_MOST_ROUNDS = 200
_SMALLEST_TOTAL = 1e-3  # a share is never zero, so a chain may pass through any state
_WIDEST_FACTOR = 1e30


class Layout(NamedTuple):
    """Zones that have no totals of their own are pooled: one column means none at that end."""

    rows: Ints  # of each cell
    columns: Ints
    trips: Ints
    row_totals: Ints  # (row, segment)
    column_totals: Ints


@kernel
def balanced_shares(
    odds: Floats,
    trips: Ints,
    zones: tuple[Ints, Ints],
    totals: tuple[Floats, Floats],
    tolerance: float,
) -> Floats:
    """Scale each zone's odds (cell, segment) until the expected split meets its totals.

    A zone whose totals are NaN is left alone. `tolerance` is in Poisson standard deviations.
    """
    cells, segments = odds.shape
    factors = (np.ones(totals[0].shape), np.ones(totals[1].shape))
    shares, settled = np.empty((cells, segments)), 0
    for turn in range(2 * _MOST_ROUNDS):
        side = turn % 2
        if turn and np.isnan(totals[side]).all():
            settled += 1
            continue
        sums, own = np.zeros(totals[side].shape), zones[side]
        _share_out(odds, zones[0], zones[1], factors[0], factors[1], shares)
        for cell in range(cells):
            for s in range(segments):
                sums[own[cell], s] += trips[cell] * shares[cell, s]
        settled = settled + 1 if _rescale(factors[side], sums, totals[side]) < tolerance else 0
        if settled >= 2:
            break
    return shares


@kernel
def _share_out(
    odds: Floats, rows: Ints, columns: Ints, by_row: Floats, by_column: Floats, shares: Floats
) -> None:
    for cell in range(len(odds)):
        total, row, column = 0.0, rows[cell], columns[cell]
        for s in range(odds.shape[1]):
            shares[cell, s] = odds[cell, s] * by_row[row, s] * by_column[column, s]
            total += shares[cell, s]
        total = 1 / total
        for s in range(odds.shape[1]):
            shares[cell, s] *= total


@kernel
def _rescale(factors: Floats, sums: Floats, totals: Floats) -> float:
    """Update the factors, and return the widest gap that they were to close."""
    widest = 0.0
    for zone in range(len(totals)):
        for s in range(totals.shape[1]):
            if sums[zone, s] > 0 and not np.isnan(totals[zone, s]):
                total = max(totals[zone, s], _SMALLEST_TOTAL)
                widest = max(widest, abs(sums[zone, s] - total) / np.sqrt(total + 1))
                factor = factors[zone, s] * total / sums[zone, s]
                factors[zone, s] = min(max(factor, 1 / _WIDEST_FACTOR), _WIDEST_FACTOR)
    return widest


# Moves between splits that meet every total.
#
# Each row has a fixed seat for each of its trips, and a seat belongs to one segment. A move swaps
# the cells of two seats in a row, which keeps the row's totals and the table but may upset two
# columns. Runs of such swaps go on until the columns are right again. Every swap is a Metropolis
# step, so the splits at which the runs end have the right law; a run that is too long is undone.

_FEWEST_WORMS = 24
_LONGEST_EXCURSION = 80


class Seats(NamedTuple):
    cells: NDArray[Any]  # of each seat
    edges: Ints  # segment s of row r has the seats from edges[r * segments + s] to the next


def seat(layout: Layout, counts: Ints) -> Seats:
    segments = counts.shape[1]
    edges = np.zeros(len(layout.row_totals) * segments + 1, np.int64)
    return Seats(_fill_seats(layout.rows, counts, edges), edges)


@kernel
def _fill_seats(rows: Ints, counts: Ints, edges: Ints) -> NDArray[Any]:
    segments = counts.shape[1]
    for cell in range(len(counts)):
        for s in range(segments):
            edges[rows[cell] * segments + s + 1] += counts[cell, s]
    for k in range(1, len(edges)):
        edges[k] += edges[k - 1]
    cells, free = np.empty(edges[-1], np.int32), edges.copy()
    for cell in range(len(counts)):
        for s in range(segments):
            block = rows[cell] * segments + s
            for _ in range(counts[cell, s]):
                cells[free[block]] = cell
                free[block] += 1
    return cells


@kernel
def add_seated(seats: Seats, counts: Ints) -> None:
    for block in range(len(seats.edges) - 1):
        segment = block % counts.shape[1]
        for place in range(seats.edges[block], seats.edges[block + 1]):
            counts[seats.cells[place], segment] += 1


@kernel
def run_swaps(rng: Generator, shares: Floats, seats: Seats, sweeps: int) -> None:
    """With no totals at the columns every swap will do, so a row is finished while in the cache."""
    cells, segments = seats.cells, shares.shape[1]
    for first in range(0, len(seats.edges) - 1, segments):
        edges = seats.edges[first : first + segments + 1]
        sizes = edges[1:] - edges[:-1]
        owners, largest = np.repeat(np.arange(segments), sizes), sizes.argmax()
        for turn in range(sweeps * segments):
            s = turn % segments
            if s == largest:  # it moves as the others' partner
                continue
            others = len(owners) - sizes[s]
            for one in range(edges[s], edges[s + 1]):
                # The extra choice is to stay, or two seats with like odds would only alternate.
                pick = int(rng.random() * (others + 1))
                if pick == others:
                    continue
                pick += sizes[s] * (edges[0] + pick >= edges[s])
                t, two = owners[pick], edges[0] + pick
                here, there = cells[one], cells[two]
                before = shares[here, s] * shares[there, t]
                if rng.random() * before < shares[there, s] * shares[here, t]:
                    cells[one], cells[two] = there, here


@kernel
def run_worms(
    rng: Generator,
    layout: Layout,
    shares: Floats,
    seats: Seats,
    segment: int,
    partners: Floats,
    sweeps: float,
) -> None:
    """Exchange trips between a segment and others, along cycles of rows and columns.

    A worm's head is a seat of the segment. It swaps with a seat of one other segment, drawn by the
    cumulative `partners`. That leaves a column with a trip too many, so any of that column's seats
    is the next head, until the worm is back in the column where it began.
    """
    cells, edges, segments = seats.cells, seats.edges, shares.shape[1]
    starts, listed = _by_column(layout, seats, segment)
    if len(listed) == 0:
        return
    # A worm takes about as many steps as there are columns.
    worms = int(sweeps * len(listed) / np.count_nonzero(starts[1:] - starts[:-1]))
    swaps = np.empty((4 * len(listed) + 100, 2), np.int32)
    for _ in range(max(worms, _FEWEST_WORMS)):
        other, pick = 0, rng.random()
        while partners[other] <= pick:
            other += 1
        hole = int(rng.random() * len(listed))
        head, made, is_closed = listed[hole], 0, False
        home = layout.columns[cells[head]]
        for _ in range(len(swaps)):
            here = cells[head]
            block = layout.rows[here] * segments + other
            if edges[block + 1] > edges[block]:
                place = edges[block] + int(rng.random() * (edges[block + 1] - edges[block]))
                there = cells[place]
                before = shares[here, segment] * shares[there, other]
                if rng.random() * before < shares[there, segment] * shares[here, other]:
                    cells[head], cells[place] = there, here
                    swaps[made, 0], swaps[made, 1], made = head, place, made + 1
            column = layout.columns[cells[head]]
            if column == home:
                listed[hole], is_closed = head, True
                break
            size = starts[column + 1] - starts[column]
            k = int(rng.random() * (size + 1))
            if k < size:
                head, listed[starts[column] + k] = listed[starts[column] + k], head
        if not is_closed:
            _undo(cells, swaps, made)
            starts, listed = _by_column(layout, seats, segment)


@kernel
def _by_column(layout: Layout, seats: Seats, segment: int) -> tuple[Ints, NDArray[Any]]:
    """The seats of a segment, column by column, and where each column starts."""
    segments, edges = layout.row_totals.shape[1], seats.edges
    starts = np.zeros(len(layout.column_totals) + 1, np.int64)
    for block in range(segment, len(edges) - 1, segments):
        for place in range(edges[block], edges[block + 1]):
            starts[layout.columns[seats.cells[place]] + 1] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    listed, free = np.empty(starts[-1], np.int32), starts.copy()
    for block in range(segment, len(edges) - 1, segments):
        for place in range(edges[block], edges[block + 1]):
            column = layout.columns[seats.cells[place]]
            listed[free[column]] = place
            free[column] += 1
    return starts, listed


@kernel
def run_excursions(
    rng: Generator, layout: Layout, shares: Floats, seats: Seats, count: int
) -> None:
    """Swap any two seats of a row, with a penalty on the columns' gaps, until none is left.

    Worms change two segments at a time, and cannot reach every split of three or more. These can.
    """
    cells, edges, segments = seats.cells, seats.edges, shares.shape[1]
    gaps = np.zeros(layout.column_totals.shape, np.int64)
    swaps = np.empty((_LONGEST_EXCURSION, 2), np.int32)
    for _ in range(count):
        penalty, made, gap = 1.5 * rng.random(), 0, 0
        for _ in range(len(swaps)):
            one = int(rng.random() * len(cells))
            first = layout.rows[cells[one]] * segments
            two = edges[first] + int(rng.random() * (edges[first + segments] - edges[first]))
            s, t, here, there = 0, 0, cells[one], cells[two]
            while edges[first + s + 1] <= one:
                s += 1
            while edges[first + t + 1] <= two:
                t += 1
            j, k = layout.columns[here], layout.columns[there]
            change = _shift(gaps, j, s, t) + _shift(gaps, k, t, s)
            ratio = shares[here, t] * shares[there, s] / (shares[here, s] * shares[there, t])
            if rng.random() < ratio * np.exp(-penalty * change):
                cells[one], cells[two], gap = there, here, gap + change
                swaps[made, 0], swaps[made, 1], made = one, two, made + 1
            else:
                _shift(gaps, j, t, s)
                _shift(gaps, k, s, t)
            if gap == 0:
                break
        if gap:
            _undo(cells, swaps, made)
            gaps[:] = 0


@kernel
def _shift(gaps: Ints, column: int, old: int, new: int) -> int:
    """Move a column's trip between segments, and return the change in its absolute gaps."""
    before = abs(gaps[column, old]) + abs(gaps[column, new])
    gaps[column, old] -= 1
    gaps[column, new] += 1
    return int(abs(gaps[column, old]) + abs(gaps[column, new]) - before)


@kernel
def _undo(cells: NDArray[Any], swaps: NDArray[Any], made: int) -> None:
    for k in range(made - 1, -1, -1):
        one, two = swaps[k, 0], swaps[k, 1]
        cells[one], cells[two] = cells[two], cells[one]


# A first split that meets every total, and is already close to a draw.
#
# Segments are placed one at a time. Each is drawn freely, its gaps are spread over the cells in
# proportion to their variance (which conditions large counts exactly, as they are Gaussian), and
# the last few trips are placed along augmenting paths. Rows and columns are numbered as one list.

_MOST_SPREADINGS = 200
_STALLED = 0.95


class Graph(NamedTuple):
    rows: int  # the zones that come before the columns
    ends: Ints  # (cell, 2)
    starts: Ints  # zone z has the cells members[starts[z] : starts[z + 1]]
    members: Ints


def graph_of(layout: Layout) -> Graph:
    rows = len(layout.row_totals)
    ends = np.stack([layout.rows, rows + layout.columns], axis=1)
    sizes = np.bincount(ends.ravel(), minlength=rows + len(layout.column_totals))
    members = np.argsort(ends.ravel(), kind="stable") // 2
    return Graph(rows, ends, np.append(0, sizes.cumsum()), members)


def first_split(
    rng: Generator, layout: Layout, graph: Graph, shares: Floats, order: Ints
) -> tuple[Ints, tuple[int, Ints] | None]:
    """The counts (cell, segment); and if a segment found no room, it and the zones left unmet."""
    counts, left = np.empty(shares.shape, np.int64), layout.trips.copy()
    totals = np.concatenate([layout.row_totals, layout.column_totals]).T.copy()
    ordered = shares.T[order]
    chances = ordered / ordered[::-1].cumsum(0)[::-1]
    for segment, chance in zip(order[:-1].tolist(), chances, strict=False):
        counts[:, segment] = placed = _place(rng, graph, left, chance, totals[segment])
        if totals[segment].any():
            return counts, (segment, np.flatnonzero(totals[segment]))
        left -= placed
    counts[:, order[-1]] = left
    return counts, None


@kernel
def _place(rng: Generator, graph: Graph, room: Ints, chance: Floats, needs: Ints) -> Ints:
    """One segment's count in each cell. `needs` goes from the zones' totals to what is unmet."""
    placed = np.zeros(len(room), np.int64)
    for cell in range(len(room)):
        _add(graph, placed, needs, cell, rng.binomial(room[cell], chance[cell]))
    gap = np.inf
    for _ in range(_MOST_SPREADINGS):
        for zone in range(len(needs)):
            if needs[zone]:
                _spread(rng, graph, room, chance, placed, needs, zone)
        gap, before = float(np.abs(needs).sum()), gap
        if gap == 0 or gap > _STALLED * before:
            break
    via, queue = np.full(len(needs), -1), np.empty(len(needs), np.int64)
    for is_choosy in (True, False):
        for zone in range(len(needs)):
            while _supply(graph, needs, zone) > 0:
                end = _search(rng, graph, room, chance, placed, needs, zone, is_choosy, via, queue)
                if end >= 0:
                    _augment(graph, placed, needs, zone, end, via)
                via[:] = -1
                if end < 0:
                    break
    return placed


@kernel
def _add(graph: Graph, placed: Ints, needs: Ints, cell: int, count: int) -> None:
    placed[cell] += count
    needs[graph.ends[cell, 0]] -= count
    needs[graph.ends[cell, 1]] -= count


@kernel
def _spread(
    rng: Generator, graph: Graph, room: Ints, chance: Floats, placed: Ints, needs: Ints, zone: int
) -> None:
    """Close one zone's gap by systematic sampling of its cells."""
    cells, gap = graph.members[graph.starts[zone] : graph.starts[zone + 1]], needs[zone]
    total = 0.0
    for c in cells:
        total += (room[c] - placed[c]) * chance[c] if gap > 0 else placed[c] * (1 - chance[c])
    if total <= 0:
        return
    due, rate = rng.random(), min(abs(gap) / total, 4.0)
    for c in cells:
        most = room[c] - placed[c] if gap > 0 else placed[c]
        due += rate * most * (chance[c] if gap > 0 else 1 - chance[c])
        if due >= 1:
            count = min(int(due), most)
            due -= count
            _add(graph, placed, needs, c, count if gap > 0 else -count)


@kernel
def _supply(graph: Graph, needs: Ints, zone: int) -> int:
    """Paths add a trip from a row to a column, and take one away from a column to a row."""
    return int(needs[zone] if zone < graph.rows else -needs[zone])


@kernel
def _search(
    rng: Generator,
    graph: Graph,
    room: Ints,
    chance: Floats,
    placed: Ints,
    needs: Ints,
    source: int,
    is_choosy: bool,
    via: Ints,
    queue: Ints,
) -> int:
    """The nearest zone with the opposite gap, or -1. A choosy search avoids unlikely steps."""
    queue[0], via[source], done, queued = source, 0, 0, 1
    while done < queued:
        zone, done = queue[done], done + 1
        first, size = graph.starts[zone], graph.starts[zone + 1] - graph.starts[zone]
        adds, offset = zone < graph.rows, int(rng.random() * size)
        for k in range(offset, offset + size):
            cell = graph.members[first + (k if k < size else k - size)]
            other = graph.ends[cell, 1 if adds else 0]
            most = room[cell] - placed[cell] if adds else placed[cell]
            if via[other] >= 0 or most == 0:
                continue
            if is_choosy and rng.random() > most * (chance[cell] if adds else 1 - chance[cell]):
                continue
            via[other] = cell
            if _supply(graph, needs, other) < 0:
                return int(other)
            queue[queued], queued = other, queued + 1
    return -1


@kernel
def _augment(graph: Graph, placed: Ints, needs: Ints, source: int, zone: int, via: Ints) -> None:
    while zone != source:
        cell, is_row = via[zone], zone < graph.rows
        _add(graph, placed, needs, cell, -1 if is_row else 1)
        zone = graph.ends[cell, 1 if is_row else 0]


# One draw of a split: multinomial cells, conditioned on the totals of rows and columns.

_ROUNDS = 3
_SWEEPS_PER_ROUND = 2
_ATTEMPTS = 12
# Only so many of a cell's trips are moved, chosen at random, so work follows the occupied cells.
_MOST_MOVED = 400
# An excursion finds its way back only in a small table, which is also where it is needed.
_EXCURSIONS, _MOST_CELLS_FOR_EXCURSIONS = 400, 100


class UnsplittableError(Exception):
    """No room was found for a segment in these rows and columns."""

    def __init__(self, segment: int, rows: Ints, columns: Ints, is_certain: bool) -> None:
        self.segment, self.rows, self.columns = segment, rows, columns
        self.is_certain = is_certain  # or else the search may have missed a split


def draw_split(rng: Generator, layout: Layout, shares: Floats, *, rounds: int = _ROUNDS) -> Ints:
    """Counts (cell, segment). Any positive `shares` give the law; balanced ones make it quick."""
    counts = _start(rng, layout, shares)
    moved = counts.copy()
    large = np.flatnonzero(layout.trips > _MOST_MOVED)
    moved[large] = rng.binomial(counts[large], _MOST_MOVED / layout.trips[large, None])
    counts -= moved
    seats = seat(layout, moved)
    if len(layout.column_totals) == 1:
        run_swaps(rng, shares, seats, rounds * _SWEEPS_PER_ROUND)
    else:
        _run_cycles(rng, layout, shares, seats, moved.sum(0), rounds)
    add_seated(seats, counts)
    return counts


def _run_cycles(
    rng: Generator, layout: Layout, shares: Floats, seats: Seats, sizes: Ints, rounds: int
) -> None:
    present = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :].tolist()
    excursions = _EXCURSIONS * min(_MOST_CELLS_FOR_EXCURSIONS / max(len(shares), 1), 1) ** 2
    for _ in range(rounds):
        if len(present) > 2:
            run_excursions(rng, layout, shares, seats, int(excursions) + 1)
        for segment in present[:-1]:  # the largest moves as the others' partner
            partners = np.where(np.arange(len(sizes)) == segment, 0, sizes).cumsum()
            partners = partners / partners[-1]
            run_worms(rng, layout, shares, seats, segment, partners, _SWEEPS_PER_ROUND)


def _start(rng: Generator, layout: Layout, shares: Floats) -> Ints:
    """Rare segments go first. One that finds no room goes before the others at the next attempt."""
    graph, order = graph_of(layout), np.argsort(layout.row_totals.sum(0), kind="stable")
    for _ in range(_ATTEMPTS):
        counts, failure = first_split(rng, layout, graph, shares, order)
        if failure is None:
            return counts
        segment, zones = failure
        if is_certain := bool(segment == order[0]):  # it had the whole table to itself
            break
        order = np.append(segment, order[order != segment])
    is_row = zones < graph.rows
    raise UnsplittableError(segment, zones[is_row], zones[~is_row] - graph.rows, is_certain)
