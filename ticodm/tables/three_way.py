"""Splitting a whole-number table among segments, so that each segment meets its own margins.

The split is a three-way table (origin, destination, segment) held as (occupied cell, segment).
`balanced_shares` gives its expected shares, and `draw_split` a draw: multinomial cells, conditioned
on each segment's totals in the rows and columns.
"""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel

_MOST_BALANCING_ROUNDS = 200
_SMALLEST_TOTAL = 1e-3  # a share is never zero, so a chain may pass through any state
_WIDEST_FACTOR = 1e30
_CLOSE = 0.01  # Poisson standard deviations, to which a hard split's shares are balanced
_LEAST_SHARE = 1e-30

_ATTEMPTS = 4  # orders of the segments in which a first split is tried
_MENDING_STEPS = 32  # for each zone and segment, in mending an attempt that fails
# The factor on a mending step's chance for each total that it takes further off. The first applies
# while the totals' gaps are within some slack of their least so far, and the second beyond that.
_GAP_ODDS = (0.15, 0.002)
_MOST_SLACK = 16  # it rises from none to this, again and again
_REBALANCINGS = 4  # runs of proportional fitting, after an attempt that fails
_MOST_SPREADINGS = 200  # rounds of spreading the zones' gaps over their cells
_STALLED = 0.95  # a round that leaves this share of the gaps hands over to augmenting paths

_ROUNDS = 3  # of moves, after the first split
_SWEEPS_PER_ROUND = 2
# Only so many of a cell's trips are moved, chosen at random, so work follows the occupied cells.
_MOST_MOVED = 60
_FEWEST_WORMS = 24
_LONGEST_EXCURSION = 80  # swaps
# An excursion finds its way back only in a small table, which is also where it is needed.
_EXCURSIONS = 400  # in a round
_MOST_CELLS_FOR_EXCURSIONS = 100  # beyond which their number falls


class SplitLayout(NamedTuple):
    """A table to be split, as a list of its occupied cells, and each segment's totals.

    Zones that have no totals of their own are pooled: one column means none at that end.
    """

    rows: Ints  # of each cell
    columns: Ints
    trips: Ints
    row_totals: Ints  # (row, segment)
    column_totals: Ints


class UnsplittableError(Exception):
    """No room was found for a segment in these rows and columns."""

    def __init__(self, segment: int, rows: Ints, columns: Ints, is_certain: bool) -> None:
        """All are given by index. It `is_certain` if no split exists, and not merely none found."""
        self.segment = segment
        self.rows = rows
        self.columns = columns
        self.is_certain = is_certain  # or else the search may have missed a split


def draw_split(
    rng: Generator, layout: SplitLayout, shares: Floats, *, rounds: int = _ROUNDS
) -> Ints:
    """Counts (cell, segment) that keep each cell's trips and meet every total of the layout.

    A first split is mixed by Metropolis swaps for some `rounds`. Any positive `shares` (cell,
    segment) give the law; balanced ones make it quick. Raises `UnsplittableError` if no split is
    found.
    """
    counts = _first_split(rng, layout, shares)
    moved = counts.copy()
    large = np.flatnonzero(layout.trips > _MOST_MOVED)
    moved[large] = rng.binomial(counts[large], _MOST_MOVED / layout.trips[large, None])
    counts -= moved
    seats = _seat_trips(layout, moved)
    if len(layout.column_totals) == 1:
        _run_swaps(rng, shares, seats, rounds * _SWEEPS_PER_ROUND)
    else:
        _run_cycles(rng, layout, shares, seats, moved.sum(0), rounds)
    _add_seated(seats, counts)
    return counts


@kernel
def balanced_shares(
    odds: Floats,
    trips: Ints,
    zones: tuple[Ints, Ints],
    totals: tuple[Floats, Floats],
    tolerance: float,
    rounds: int = _MOST_BALANCING_ROUNDS,
) -> Floats:
    """Each cell's shares (cell, segment), by three-way proportional fitting of its `odds`.

    The expected split meets the `totals` (zone, segment) at both ends; `zones` are each cell's two
    ends. A zone whose totals are NaN is left alone. `tolerance` is in Poisson standard deviations.
    """
    cells, segments = odds.shape
    factors = (np.ones(totals[0].shape), np.ones(totals[1].shape))
    shares = np.empty((cells, segments))
    settled = 0
    for turn in range(2 * rounds):
        side = turn % 2
        if turn and np.isnan(totals[side]).all():
            settled += 1
            continue
        sums = np.zeros(totals[side].shape)
        zone_of_cell = zones[side]
        _share_out(odds, zones[0], zones[1], factors[0], factors[1], shares)
        for cell in range(cells):
            for s in range(segments):
                sums[zone_of_cell[cell], s] += trips[cell] * shares[cell, s]
        settled = settled + 1 if _rescale(factors[side], sums, totals[side]) < tolerance else 0
        if settled >= 2:
            break
    return shares


@kernel
def _share_out(
    odds: Floats, rows: Ints, columns: Ints, by_row: Floats, by_column: Floats, shares: Floats
) -> None:
    """Write `shares` (cell, segment): the odds times both ends' factors, scaled to sum to one."""
    for cell in range(len(odds)):
        total = 0.0
        row = rows[cell]
        column = columns[cell]
        for s in range(odds.shape[1]):
            shares[cell, s] = odds[cell, s] * by_row[row, s] * by_column[column, s]
            total += shares[cell, s]
        total = 1 / total
        for s in range(odds.shape[1]):
            shares[cell, s] *= total


@kernel
def _rescale(factors: Floats, sums: Floats, totals: Floats) -> float:
    """One Furness update of the `factors` (zone, segment), from these `sums` towards `totals`.

    Returns the widest gap before it, in Poisson standard deviations.
    """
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


class _Seats(NamedTuple):
    """A split as one seat for each trip, in order of row and then segment."""

    cells: Indices  # of each seat
    edges: Ints  # segment s of row r has the seats from edges[r * segments + s] to the next


def _run_cycles(
    rng: Generator, layout: SplitLayout, shares: Floats, seats: _Seats, sizes: Ints, rounds: int
) -> None:
    """Mix a split that has totals at both ends: in each round, excursions and then worms.

    `sizes` are the seated trips of each segment.
    """
    smallest_first = np.argsort(sizes, kind="stable")
    present = smallest_first[np.count_nonzero(sizes == 0) :].tolist()
    excursions = _EXCURSIONS * min(_MOST_CELLS_FOR_EXCURSIONS / max(len(shares), 1), 1) ** 2
    for _ in range(rounds):
        if len(present) > 2:
            run_excursions(rng, layout, shares, seats, int(excursions) + 1)
        for segment in present[:-1]:  # the largest moves as the others' partner
            partners = np.where(np.arange(len(sizes)) == segment, 0, sizes).cumsum()
            partners = partners / partners[-1]
            _run_segment_worms(rng, layout, shares, seats, segment, partners, _SWEEPS_PER_ROUND)


def _seat_trips(layout: SplitLayout, counts: Ints) -> _Seats:
    """The seats of a split with these counts (cell, segment)."""
    segments = counts.shape[1]
    edges = np.zeros(len(layout.row_totals) * segments + 1, np.int64)
    return _Seats(_fill_seats(layout.rows, counts, edges), edges)


@kernel
def _fill_seats(rows: Ints, counts: Ints, edges: Ints) -> Indices:
    """The cell of each seat, by a counting sort of `counts` (cell, segment). Fills `edges`."""
    segments = counts.shape[1]
    for cell in range(len(counts)):
        for s in range(segments):
            edges[rows[cell] * segments + s + 1] += counts[cell, s]
    for k in range(1, len(edges)):
        edges[k] += edges[k - 1]
    cells = np.empty(edges[-1], np.int32)
    next_seat = edges.copy()
    for cell in range(len(counts)):
        for s in range(segments):
            block = rows[cell] * segments + s
            for _ in range(counts[cell, s]):
                cells[next_seat[block]] = cell
                next_seat[block] += 1
    return cells


@kernel
def _add_seated(seats: _Seats, counts: Ints) -> None:
    """Add the seated trips to `counts` (cell, segment), in place."""
    for block in range(len(seats.edges) - 1):
        segment = block % counts.shape[1]
        for place in range(seats.edges[block], seats.edges[block + 1]):
            counts[seats.cells[place], segment] += 1


@kernel
def _run_swaps(rng: Generator, shares: Floats, seats: _Seats, sweeps: int) -> None:
    """Sweep a split that has no totals at the columns, by Metropolis swaps within each row.

    A swap trades the cells of two seats of different segments, which keeps the table and the row's
    totals. Each row is finished while it is in the processor's cache.
    """
    cells = seats.cells
    segments = shares.shape[1]
    for first in range(0, len(seats.edges) - 1, segments):
        edges = seats.edges[first : first + segments + 1]
        sizes = edges[1:] - edges[:-1]
        owners = np.repeat(np.arange(segments), sizes)
        largest = sizes.argmax()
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
                t = owners[pick]
                two = edges[0] + pick
                here, there = cells[one], cells[two]
                before = shares[here, s] * shares[there, t]
                if rng.random() * before < shares[there, s] * shares[here, t]:
                    cells[one], cells[two] = there, here


@kernel
def _run_segment_worms(
    rng: Generator,
    layout: SplitLayout,
    shares: Floats,
    seats: _Seats,
    segment: int,
    partners: Floats,
    sweeps: float,
) -> None:
    """Worm moves that exchange trips between a segment and others, and keep every total.

    A worm's head is a seat of the segment. It makes a Metropolis swap with a seat of one other
    segment, drawn by the cumulative `partners`. That leaves a column with a trip too many, so any
    of that column's seats is the next head, until the worm is back in the column where it began. A
    worm that does not get back is undone.
    """
    cells = seats.cells
    edges = seats.edges
    segments = shares.shape[1]
    starts, by_column = _seats_by_column(layout, seats, segment)
    if len(by_column) == 0:
        return
    # A worm takes about as many steps as there are columns.
    worms = int(sweeps * len(by_column) / np.count_nonzero(starts[1:] - starts[:-1]))
    swaps = np.empty((4 * len(by_column) + 100, 2), np.int32)
    for _ in range(max(worms, _FEWEST_WORMS)):
        other = 0
        pick = rng.random()
        while partners[other] <= pick:
            other += 1
        hole = int(rng.random() * len(by_column))
        head = by_column[hole]
        made = 0
        is_closed = False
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
                    swaps[made, 0], swaps[made, 1] = head, place
                    made += 1
            column = layout.columns[cells[head]]
            if column == home:
                by_column[hole] = head
                is_closed = True
                break
            size = starts[column + 1] - starts[column]
            k = int(rng.random() * (size + 1))
            if k < size:
                head, by_column[starts[column] + k] = by_column[starts[column] + k], head
        if not is_closed:
            _undo_swaps(cells, swaps, made)
            starts, by_column = _seats_by_column(layout, seats, segment)


@kernel
def _seats_by_column(layout: SplitLayout, seats: _Seats, segment: int) -> tuple[Ints, Indices]:
    """Where each column starts in a list of a segment's seats sorted by column, and that list."""
    segments = layout.row_totals.shape[1]
    edges = seats.edges
    starts = np.zeros(len(layout.column_totals) + 1, np.int64)
    for block in range(segment, len(edges) - 1, segments):
        for place in range(edges[block], edges[block + 1]):
            starts[layout.columns[seats.cells[place]] + 1] += 1
    for k in range(1, len(starts)):
        starts[k] += starts[k - 1]
    by_column = np.empty(starts[-1], np.int32)
    next_place = starts.copy()
    for block in range(segment, len(edges) - 1, segments):
        for place in range(edges[block], edges[block + 1]):
            column = layout.columns[seats.cells[place]]
            by_column[next_place[column]] = place
            next_place[column] += 1
    return starts, by_column


@kernel
def run_excursions(
    rng: Generator, layout: SplitLayout, shares: Floats, seats: _Seats, count: int
) -> None:
    """Make `count` runs of Metropolis swaps in any rows, each until the columns are right again.

    Swaps are penalised by the columns' gaps from their totals, and a run that does not close them
    is undone. Worms change two segments at a time, and cannot reach every split of three or more.
    These can.
    """
    cells = seats.cells
    edges = seats.edges
    segments = shares.shape[1]
    gaps = np.zeros(layout.column_totals.shape, np.int64)
    swaps = np.empty((_LONGEST_EXCURSION, 2), np.int32)
    for _ in range(count):
        penalty = 1.5 * rng.random()
        made = 0
        gap = 0
        for _ in range(len(swaps)):
            one = int(rng.random() * len(cells))
            first = layout.rows[cells[one]] * segments
            two = edges[first] + int(rng.random() * (edges[first + segments] - edges[first]))
            here, there = cells[one], cells[two]
            s = t = 0  # the segments of the two seats
            while edges[first + s + 1] <= one:
                s += 1
            while edges[first + t + 1] <= two:
                t += 1
            j, k = layout.columns[here], layout.columns[there]
            change = _shift_gaps(gaps, j, s, t) + _shift_gaps(gaps, k, t, s)
            ratio = shares[here, t] * shares[there, s] / (shares[here, s] * shares[there, t])
            if rng.random() < ratio * np.exp(-penalty * change):
                cells[one], cells[two] = there, here
                gap += change
                swaps[made, 0], swaps[made, 1] = one, two
                made += 1
            else:
                _shift_gaps(gaps, j, t, s)
                _shift_gaps(gaps, k, s, t)
            if gap == 0:
                break
        if gap:
            _undo_swaps(cells, swaps, made)
            gaps[:] = 0


@kernel
def _shift_gaps(gaps: Ints, column: int, old: int, new: int) -> int:
    """Count a column's trip in segment `new` and not `old`; return the rise in absolute gaps."""
    before = abs(gaps[column, old]) + abs(gaps[column, new])
    gaps[column, old] -= 1
    gaps[column, new] += 1
    return int(abs(gaps[column, old]) + abs(gaps[column, new]) - before)


@kernel
def _undo_swaps(cells: Indices, swaps: Indices, made: int) -> None:
    """Reverse the first `made` of the `swaps` (swap, 2) of seats, last first."""
    for k in range(made - 1, -1, -1):
        one, two = swaps[k, 0], swaps[k, 1]
        cells[one], cells[two] = cells[two], cells[one]


# A first split that meets every total, and is already close to a draw.
#
# Segments are placed one at a time. Each is drawn freely, its gaps are spread over the cells in
# proportion to their variance (which conditions large counts exactly, as they are Gaussian), and
# the last few trips are placed along augmenting paths. Rows and columns are numbered as one list.


class _ZoneGraph(NamedTuple):
    """The bipartite graph whose nodes are the rows and then the columns, joined by the cells."""

    rows: int  # the zones that come before the columns
    ends: Ints  # (cell, 2)
    starts: Ints  # zone z has the cells members[starts[z] : starts[z + 1]]
    members: Ints


def _first_split(rng: Generator, layout: SplitLayout, shares: Floats) -> Ints:
    """Counts (cell, segment) that meet every total, or an `UnsplittableError`.

    Rare segments are placed first. If one finds no room, as with many periods in a sparse table,
    the split is mended. Failing that, this segment goes before the others at the next attempt.
    """
    graph = _zone_graph(layout)
    order = np.argsort(layout.row_totals.sum(0), kind="stable")
    for _ in range(_ATTEMPTS):
        counts, needs = _try_split(rng, layout, graph, shares, order)
        if not needs.any():
            return counts
        segment = int(order[needs[order].any(1).argmax()])
        zones = np.flatnonzero(needs[segment])
        is_certain = bool(segment == order[0])  # it had the whole table to itself
        if is_certain:
            break
        if _mend(rng, graph, shares, counts, needs.T.copy()):
            return counts
        order = np.append(segment, order[order != segment])
        shares = _rebalanced(layout, shares)
    is_row = zones < graph.rows
    raise UnsplittableError(segment, zones[is_row], zones[~is_row] - graph.rows, is_certain)


def _rebalanced(layout: SplitLayout, shares: Floats) -> Floats:
    """The (cell, segment) shares, fitted further to the totals.

    If those leave little freedom, many shares tend to zero, and proportional fitting is slow to
    take them there. So each run of it starts by repeating the change that the last one made.
    """
    zones = layout.rows, layout.columns
    totals = layout.row_totals.astype(float, "C"), layout.column_totals.astype(float, "C")
    odds = shares
    for _ in range(_REBALANCINGS):
        fitted = balanced_shares(odds, layout.trips, zones, totals, _CLOSE) + _LEAST_SHARE
        odds, shares = fitted * (fitted / (shares + _LEAST_SHARE)), fitted
    return shares


def _zone_graph(layout: SplitLayout) -> _ZoneGraph:
    """The graph of a layout's occupied cells."""
    rows = len(layout.row_totals)
    ends = np.stack([layout.rows, rows + layout.columns], axis=1)
    sizes = np.bincount(ends.ravel(), minlength=rows + len(layout.column_totals))
    members = np.argsort(ends.ravel(), kind="stable") // 2
    return _ZoneGraph(rows, ends, np.append(0, sizes.cumsum()), members)


def _try_split(
    rng: Generator, layout: SplitLayout, graph: _ZoneGraph, shares: Floats, order: Ints
) -> tuple[Ints, Ints]:
    """Place the segments one by one in this `order`; the last takes the trips that are left.

    Returns the counts (cell, segment), and the (segment, zone) totals less what was placed.
    """
    counts = np.empty(shares.shape, np.int64)
    left = layout.trips.copy()
    needs = np.concatenate([layout.row_totals, layout.column_totals]).T.copy()
    ordered = shares.T[order]
    chances = ordered / ordered[::-1].cumsum(0)[::-1]
    for segment, chance in zip(order[:-1].tolist(), chances, strict=False):
        placed = _place_segment(rng, graph, left, chance, needs[segment])
        counts[:, segment] = placed
        left -= placed
    counts[:, order[-1]] = left
    needs[order[-1]] = -needs[order[:-1]].sum(0)
    return counts, needs


@kernel
def _mend(rng: Generator, graph: _ZoneGraph, shares: Floats, counts: Ints, needs: Ints) -> bool:
    """Change `counts` (cell, segment) until the (zone, segment) `needs` are zero, or else fail.

    It is a focused local search, as in WalkSAT. Each step takes a zone with too many trips of a
    segment, and gives one of them to another. That mostly passes the gap to the trip's other end,
    so gaps wander until they meet and cancel.
    """
    segments = counts.shape[1]
    surpluses = [(z, s) for z in range(len(needs)) for s in range(segments) if needs[z, s] < 0]
    gap = least_gap = np.abs(needs).sum()
    for step in range(_MENDING_STEPS * needs.size):
        if not surpluses:
            return True
        k = int(rng.random() * len(surpluses))
        zone, old = surpluses[k]
        if needs[zone, old] >= 0:
            surpluses[k] = surpluses[-1]
            surpluses.pop()
            continue
        slack = step // needs.size % _MOST_SLACK
        gap_odds = _GAP_ODDS[0] if gap < least_gap + slack else _GAP_ODDS[1]
        cell, new = _mending_step(rng, graph, shares, counts, needs, zone, old, gap_odds)
        counts[cell, old] -= 1
        counts[cell, new] += 1
        for end in graph.ends[cell]:
            gap += _shift_gaps(needs, end, new, old)
            if needs[end, new] == -1:
                surpluses.append((end, new))
        least_gap = min(least_gap, gap)
    return not needs.any()


@kernel
def _mending_step(
    rng: Generator,
    graph: _ZoneGraph,
    shares: Floats,
    counts: Ints,
    needs: Ints,
    zone: int,
    old: int,
    gap_odds: float,
) -> tuple[int, int]:
    """A cell of the zone that has a trip in segment `old`, and a new segment for that trip.

    They are drawn by reservoir sampling, with a leaning to likely splits and to narrower gaps.
    """
    total = 0.0
    chosen = (graph.members[graph.starts[zone]], old)
    for cell in graph.members[graph.starts[zone] : graph.starts[zone + 1]]:
        for new in range(counts.shape[1] if counts[cell, old] else 0):
            if new == old:
                continue
            weight = counts[cell, old] * shares[cell, new] / (shares[cell, old] + shares[cell, new])
            for end in graph.ends[cell]:
                weight *= gap_odds ** (int(needs[end, old] >= 0) + int(needs[end, new] <= 0))
            total += weight
            if rng.random() * total < weight:
                chosen = (cell, new)
    return chosen


@kernel
def _place_segment(
    rng: Generator, graph: _ZoneGraph, room: Ints, chance: Floats, needs: Ints
) -> Ints:
    """One segment's count in each cell, within the cell's `room`, to meet the zones' `needs`.

    Binomial draws at each cell's `chance` are mended by spreading the gaps, and then along
    augmenting paths, as in a maximum flow. `needs` is left holding what is unmet.
    """
    placed = np.zeros(len(room), np.int64)
    for cell in range(len(room)):
        _add_to_cell(graph, placed, needs, cell, rng.binomial(room[cell], chance[cell]))
    gap = np.inf
    for _ in range(_MOST_SPREADINGS):
        for zone in range(len(needs)):
            if needs[zone]:
                _spread_gap(rng, graph, room, chance, placed, needs, zone)
        before = gap
        gap = float(np.abs(needs).sum())
        if gap == 0 or gap > _STALLED * before:
            break
    via = np.full(len(needs), -1)
    queue = np.empty(len(needs), np.int64)
    for is_choosy in (True, False):
        for zone in range(len(needs)):
            while _supply(graph, needs, zone) > 0:
                end = _find_augmenting_path(
                    rng, graph, room, chance, placed, needs, zone, is_choosy, via, queue
                )
                if end >= 0:
                    _augment(graph, placed, needs, zone, end, via)
                via[:] = -1
                if end < 0:
                    break
    return placed


@kernel
def _add_to_cell(graph: _ZoneGraph, placed: Ints, needs: Ints, cell: int, count: int) -> None:
    """Place `count` more trips in a cell, and take them off the needs of its row and its column."""
    placed[cell] += count
    needs[graph.ends[cell, 0]] -= count
    needs[graph.ends[cell, 1]] -= count


@kernel
def _spread_gap(
    rng: Generator,
    graph: _ZoneGraph,
    room: Ints,
    chance: Floats,
    placed: Ints,
    needs: Ints,
    zone: int,
) -> None:
    """Narrow one zone's gap by adding or removing trips, by systematic sampling of its cells."""
    cells = graph.members[graph.starts[zone] : graph.starts[zone + 1]]
    gap = needs[zone]
    total = 0.0
    for cell in cells:
        most = room[cell] - placed[cell] if gap > 0 else placed[cell]
        total += most * (chance[cell] if gap > 0 else 1 - chance[cell])
    if total <= 0:
        return
    due = rng.random()
    rate = min(abs(gap) / total, 4.0)
    for cell in cells:
        most = room[cell] - placed[cell] if gap > 0 else placed[cell]
        due += rate * most * (chance[cell] if gap > 0 else 1 - chance[cell])
        if due >= 1:
            count = min(int(due), most)
            due -= count
            _add_to_cell(graph, placed, needs, cell, count if gap > 0 else -count)


@kernel
def _supply(graph: _ZoneGraph, needs: Ints, zone: int) -> int:
    """How many augmenting paths should start at a zone; negative if they should end there.

    Paths add a trip from a row to a column, and take one away from a column to a row.
    """
    return int(needs[zone] if zone < graph.rows else -needs[zone])


@kernel
def _find_augmenting_path(
    rng: Generator,
    graph: _ZoneGraph,
    room: Ints,
    chance: Floats,
    placed: Ints,
    needs: Ints,
    source: int,
    is_choosy: bool,
    via: Ints,
    queue: Ints,
) -> int:
    """The nearest zone to `source` with the opposite gap, or -1, by breadth-first search.

    `via` gets the cell by which each zone was reached. A choosy search avoids unlikely steps.
    """
    queue[0] = source
    via[source] = 0
    done, queued = 0, 1
    while done < queued:
        zone = queue[done]
        done += 1
        first = graph.starts[zone]
        size = graph.starts[zone + 1] - graph.starts[zone]
        adds = zone < graph.rows
        offset = int(rng.random() * size)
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
            queue[queued] = other
            queued += 1
    return -1


@kernel
def _augment(
    graph: _ZoneGraph, placed: Ints, needs: Ints, source: int, zone: int, via: Ints
) -> None:
    """Move one trip along the path that `via` traces back from `zone` to `source`."""
    while zone != source:
        cell = via[zone]
        is_row = zone < graph.rows
        _add_to_cell(graph, placed, needs, cell, -1 if is_row else 1)
        zone = graph.ends[cell, 1 if is_row else 0]
