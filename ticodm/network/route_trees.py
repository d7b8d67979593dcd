"""Routes stored as trees, so that those which start alike share their steps, and passes over them.

A *step* is a link, taken after an earlier step. A route is known by its last step. A *journey* is
the part of a cell's trips that goes from one place to another, and it chooses among its routes.
These are the compiled loops behind `routes.py`, which is the module to use.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ticodm.network.dijkstra import NO_ARC
from ticodm.network.paths import NO_LINK
from ticodm.support.arrays import Floats, Indices, Ints, Mask
from ticodm.support.compiled import kernel

Singles = NDArray[np.float32]

ROOT = -1  # in place of a step: the start of a route
_UNSEEN = -2
_NEGLIGIBLE = 16.0  # dispersions behind the quickest route, at which a share is lost in rounding


class Trees(NamedTuple):
    """The routes from some origin places, with a tree for each. Each tree numbers its steps."""

    first_steps: Indices  # (tree + 1,)
    links: Indices  # (step,)
    before: Indices  # (step,): the step before it, which has a lower number, or `ROOT`
    first_journeys: Indices  # (tree + 1,)
    cells: Indices  # (journey,)
    portions: Singles  # (journey,): its share of its cell's trips
    first_routes: Indices  # (journey + 1,)
    last: Indices  # (route,): its last step, or `ROOT` if it uses no link
    access: Singles  # (route,): its cost between its places and the network


@kernel
def add_paths(
    trees: Trees,
    arcs: tuple[Indices, Indices, Floats],
    arrivals: Indices,
    sources: Indices,
    ends: Indices,
) -> Trees:
    """The trees with each journey's shortest path among its routes, if it was not there already.

    `arcs` is each arc's tail, link and fixed cost, and `arrivals` is from `dijkstra.search`.
    `sources` is the vertex at which each tree starts, and `ends` that at which each journey ends.
    """
    tails, arc_links, arc_costs = arcs
    count, size = arrivals.shape
    first_steps = np.zeros(count + 1, np.int32)
    links = np.empty(len(trees.links) + count * size, np.int32)
    before = np.empty(len(links), np.int32)
    first_routes = np.zeros(len(ends) + 1, np.int32)
    last = np.empty(len(trees.last) + len(ends), np.int32)
    access = np.empty(len(last), np.float32)
    # The steps that follow one step are chained, so that a path can find those that it shares.
    first_child = np.empty(_widest(trees) + size + 1, np.int32)  # `ROOT` has the last entry
    sibling = np.empty(len(first_child), np.int32)
    reached = np.empty(size, np.int32)  # the step by which the path arrives at each vertex
    spent = np.zeros(size)  # off the links, on the way there
    trail = np.empty(size, np.int32)  # the vertices back from a journey's end to a reached one
    routes = 0
    for tree in range(count):
        offset = first_steps[tree]
        old_offset = trees.first_steps[tree]
        steps = trees.first_steps[tree + 1] - old_offset
        first_child[ROOT] = -1
        for step in range(steps):
            parent = trees.before[old_offset + step]
            links[offset + step] = trees.links[old_offset + step]
            before[offset + step] = parent
            first_child[step] = -1
            sibling[step] = first_child[parent]
            first_child[parent] = step
        for vertex in range(size):
            reached[vertex] = _UNSEEN
        reached[sources[tree]] = ROOT
        for journey in range(trees.first_journeys[tree], trees.first_journeys[tree + 1]):
            vertex = ends[journey]
            is_new = arrivals[tree, vertex] != NO_ARC
            length = 0
            while is_new and reached[vertex] == _UNSEEN:
                trail[length] = vertex
                vertex = tails[arrivals[tree, vertex]]
                length += 1
            step = reached[vertex]
            for back in range(length - 1, -1, -1):
                arc = arrivals[tree, trail[back]]
                spent[trail[back]] = spent[vertex] + arc_costs[arc]
                vertex = trail[back]
                if arc_links[arc] != NO_LINK:
                    child = first_child[step]
                    while child >= 0 and links[offset + child] != arc_links[arc]:
                        child = sibling[child]
                    if child < 0:
                        child = steps
                        steps += 1
                        links[offset + child] = arc_links[arc]
                        before[offset + child] = step
                        first_child[child] = -1
                        sibling[child] = first_child[step]
                        first_child[step] = child
                    step = child
                reached[vertex] = step
            for route in range(trees.first_routes[journey], trees.first_routes[journey + 1]):
                last[routes] = trees.last[route]
                access[routes] = trees.access[route]
                is_new = is_new and last[routes] != step
                routes += 1
            if is_new:
                last[routes] = step
                access[routes] = spent[vertex]
                routes += 1
            first_routes[journey + 1] = routes
        first_steps[tree + 1] = offset + steps
    return Trees(
        first_steps,
        links[: first_steps[count]].copy(),
        before[: first_steps[count]].copy(),
        trees.first_journeys,
        trees.cells,
        trees.portions,
        first_routes,
        last[:routes].copy(),
        access[:routes].copy(),
    )


@kernel
def keep_routes(trees: Trees, is_kept: Mask) -> Trees:
    """The trees with only the (route,) that are kept, and their journeys and steps."""
    count = len(trees.first_steps) - 1
    first_steps = np.zeros(count + 1, np.int32)
    first_journeys = np.zeros(count + 1, np.int32)
    links, before = np.empty_like(trees.links), np.empty_like(trees.before)
    cells, portions = np.empty_like(trees.cells), np.empty_like(trees.portions)
    last, access = np.empty_like(trees.last), np.empty_like(trees.access)
    first_routes = np.zeros(len(cells) + 1, np.int32)
    numbers = np.empty(_widest(trees) + 1, np.int32)  # of the old steps; `ROOT` has the last entry
    steps = journeys = routes = 0
    for tree in range(count):
        offset = trees.first_steps[tree]
        size = trees.first_steps[tree + 1] - offset
        first, stop = trees.first_journeys[tree], trees.first_journeys[tree + 1]
        for step in range(size):
            numbers[step] = _UNSEEN
        numbers[ROOT] = ROOT
        for route in range(trees.first_routes[first], trees.first_routes[stop]):
            step = trees.last[route]
            while is_kept[route] and numbers[step] == _UNSEEN:
                numbers[step] = 0
                step = trees.before[offset + step]
        for step in range(size):
            if numbers[step] != _UNSEEN:
                numbers[step] = steps - first_steps[tree]
                links[steps] = trees.links[offset + step]
                before[steps] = numbers[trees.before[offset + step]]
                steps += 1
        for journey in range(first, stop):
            for route in range(trees.first_routes[journey], trees.first_routes[journey + 1]):
                if is_kept[route]:
                    last[routes] = numbers[trees.last[route]]
                    access[routes] = trees.access[route]
                    routes += 1
            if routes > first_routes[journeys]:
                cells[journeys] = trees.cells[journey]
                portions[journeys] = trees.portions[journey]
                journeys += 1
                first_routes[journeys] = routes
        first_steps[tree + 1] = steps
        first_journeys[tree + 1] = journeys
    return Trees(
        first_steps,
        links[:steps].copy(),
        before[:steps].copy(),
        first_journeys,
        cells[:journeys].copy(),
        portions[:journeys].copy(),
        first_routes[: journeys + 1].copy(),
        last[:routes].copy(),
        access[:routes].copy(),
    )


@kernel
def choose(trees: Trees, link_costs: Floats, dispersion: float) -> tuple[Singles, Floats, Floats]:
    """A logit choice: each route's share of its journey, and each journey's least cost and logsum.

    A journey with no route has costs of zero.
    """
    sharpness = 1 / dispersion
    shares = np.empty(len(trees.last), np.float32)
    least_costs = np.zeros(len(trees.cells))
    logsums = np.zeros(len(trees.cells))
    spent = np.zeros(_widest(trees) + 1)  # by the end of each step, at its `_slot`
    costs = np.empty(np.diff(trees.first_routes).max() if len(trees.cells) else 0)  # of some routes
    for tree in range(len(trees.first_steps) - 1):
        links, before = _steps_of(trees, tree)
        for step in range(len(links)):
            spent[_slot(step)] = spent[_slot(before[step])] + link_costs[np.uint32(links[step])]
        for journey in range(trees.first_journeys[tree], trees.first_journeys[tree + 1]):
            first = np.uint32(trees.first_routes[journey])
            count = np.uint32(trees.first_routes[journey + 1] - first)
            if not count:
                continue
            least = np.inf
            for k in range(count):
                costs[k] = spent[_slot(trees.last[first + k])] + trees.access[first + k]
                least = min(least, costs[k])
            total = 0.0
            for k in range(count):
                behind = np.float32((costs[k] - least) * sharpness)
                costs[k] = np.exp(-behind) if behind < _NEGLIGIBLE else 0.0
                total += costs[k]
            for k in range(count):
                shares[first + k] = costs[k] * (1 / total)
            least_costs[journey] = least
            logsums[journey] = least - dispersion * np.log(total) if total > 1 else least
    return shares, least_costs, logsums


@kernel
def load(
    trees: Trees, shares: Singles, trips: Floats, turns: tuple[Ints, Ints], width: int
) -> Floats:
    """(movement,): the flows of the (journey,) `trips` on each link, and then on any turns.

    `turns` is the `firsts` and `ranks` of `Turns`. They are loaded if `width` has room for them.
    """
    firsts, ranks = turns
    link_count = len(firsts)
    flows = np.zeros(width)
    passing = np.zeros(_widest(trees) + 1)  # through each step, at its `_slot`
    for tree in range(len(trees.first_steps) - 1):
        links, before = _steps_of(trees, tree)
        for journey in range(trees.first_journeys[tree], trees.first_journeys[tree + 1]):
            first, stop = trees.first_routes[journey], trees.first_routes[journey + 1]
            for route in range(np.uint32(first), np.uint32(stop if trips[journey] else first)):
                passing[_slot(trees.last[route])] += trips[journey] * shares[route]
        for step in range(len(links) - 1, -1, -1):
            flow = passing[_slot(step)]
            if flow == 0:
                continue
            passing[_slot(step)] = 0
            flows[np.uint32(links[step])] += flow
            passing[_slot(before[step])] += flow
            if width > link_count and before[step] != ROOT:
                flows[link_count + firsts[links[before[step]]] + ranks[links[step]]] += flow
    return flows


@kernel
def trace(
    trees: Trees,
    shares: Singles,
    turns: tuple[Ints, Ints],
    counts_of: tuple[Indices, Indices],
    count_total: int,
    least_share: float,
) -> tuple[Ints, Indices, Singles]:
    """Each journey's share in each count, as the row starts, columns and values of a CSR matrix.

    `counts_of` is the row starts and columns of the (movement, count) incidence. Shares below
    `least_share` are left out.
    """
    firsts, ranks = turns
    starts, counts = counts_of
    has_turns = len(starts) - 1 > len(firsts)
    # Each tree's passings of counts, chained back along its routes.
    latest = np.full(_widest(trees) + 1, -1, np.int32)  # by each step; `ROOT` has the last entry
    sums = np.zeros(count_total)
    touched = np.empty(count_total, np.int32)
    row_starts = np.zeros(len(trees.cells) + 1, np.int64)
    columns = [np.int32(0) for _ in range(0)]
    values = [np.float32(0) for _ in range(0)]
    for tree in range(len(trees.first_steps) - 1):
        links, before = _steps_of(trees, tree)
        passings = [
            (np.int64(0), np.int64(0)) for _ in range(0)
        ]  # a count, and the passing before it
        for step in range(len(links)):
            latest[step] = latest[before[step]]
            movement = links[step]
            for is_turn in range(2 if has_turns and before[step] != ROOT else 1):
                if is_turn:
                    movement = len(firsts) + firsts[links[before[step]]] + ranks[links[step]]
                for entry in range(starts[movement], starts[movement + 1]):
                    passings.append((np.int64(counts[entry]), np.int64(latest[step])))
                    latest[step] = len(passings) - 1
        for journey in range(trees.first_journeys[tree], trees.first_journeys[tree + 1]):
            size = 0
            for route in range(trees.first_routes[journey], trees.first_routes[journey + 1]):
                passing = np.int64(latest[trees.last[route]]) if shares[route] > 0 else -1
                while passing >= 0:
                    count, passing = passings[passing]
                    if sums[count] == 0:
                        touched[size] = count
                        size += 1
                    sums[count] += shares[route]
            for count in touched[:size]:
                if sums[count] >= least_share:
                    columns.append(np.int32(count))
                    values.append(np.float32(sums[count]))
                sums[count] = 0
            row_starts[journey + 1] = len(columns)
    return row_starts, np.array(columns), np.array(values)


@kernel
def sample_swaps(
    trees: Trees,
    shares: Singles,
    trips: Floats,
    turns: tuple[Ints, Ints],
    width: int,
    threshold: float,
) -> tuple[Ints, Indices, Singles]:
    """A (swap, movement) factor of the covariance of the flows, as the arrays of a CSR matrix.

    A swap is the difference between two routes of a journey, times the root of its weight: the
    trips times both shares. Swaps that weigh less than the `threshold` are sampled systematically,
    and take that weight.
    """
    firsts, ranks = turns
    link_count = len(firsts)
    differences = np.zeros(width, np.int32)
    row_starts = [0]
    columns = [np.int32(0) for _ in range(0)]
    values = [np.float32(0) for _ in range(0)]
    due = threshold / 2
    for tree in range(len(trees.first_steps) - 1):
        links, before = _steps_of(trees, tree)
        for journey in range(trees.first_journeys[tree], trees.first_journeys[tree + 1]):
            stop = trees.first_routes[journey + 1]
            for one in range(trees.first_routes[journey], stop):
                for other in range(one + 1, stop if shares[one] > 0 else 0):
                    weight = trips[journey] * shares[one] * shares[other]
                    due -= min(weight, threshold)
                    if due > 0:
                        continue
                    due += threshold
                    touched = [np.int64(0) for _ in range(0)]
                    added, removed = trees.last[one], trees.last[other]
                    while added != removed:  # back to the last step that they share
                        step, sign = (added, 1) if added > removed else (removed, -1)
                        touched.append(np.int64(links[step]))
                        differences[touched[-1]] += sign
                        if width > link_count and before[step] != ROOT:
                            turn = firsts[links[before[step]]] + ranks[links[step]]
                            touched.append(link_count + turn)
                            differences[touched[-1]] += sign
                        if sign > 0:
                            added = before[step]
                        else:
                            removed = before[step]
                    root = np.sqrt(max(weight, threshold))
                    for movement in touched:
                        if differences[movement]:
                            columns.append(np.int32(movement))
                            values.append(np.float32(root * differences[movement]))
                            differences[movement] = 0
                    row_starts.append(len(columns))
    return np.array(row_starts), np.array(columns), np.array(values)


@kernel
def _slot(step: int) -> np.uint32:
    """A step's place in an array that starts with `ROOT`. Unsigned indices are the quicker."""
    return np.uint32(step + 1)


@kernel
def _steps_of(trees: Trees, tree: int) -> tuple[Indices, Indices]:
    """One tree's `links` and `before`."""
    first, stop = trees.first_steps[tree], trees.first_steps[tree + 1]
    return trees.links[first:stop], trees.before[first:stop]


@kernel
def _widest(trees: Trees) -> int:
    """The most steps that any of the trees has."""
    widest = 0
    for tree in range(len(trees.first_steps) - 1):
        widest = max(widest, trees.first_steps[tree + 1] - trees.first_steps[tree])
    return widest
