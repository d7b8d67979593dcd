"""The one network that trips are assigned to, whatever file it came from.

Beside it are the values that refer to its links: where zones load, an assignment, and counts.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ticodm.files.provenance import Provenance
from ticodm.support.arrays import Floats, Ints, Labels, Mask

if TYPE_CHECKING:
    import pandas as pd


TravelMode: TypeAlias = Literal["drive", "cycle", "walk"]


@dataclass(frozen=True, eq=False)
class Congestion:
    """A link takes its free time × (1 + growth × (flow / capacity) ** power), as the BPR has it."""

    capacities: Floats  # of the whole link, for the period of the table; infinite if it has none
    growth: Floats
    powers: Floats


@dataclass(frozen=True, eq=False)
class Uses:
    """The classes of vehicle that a network names, and the links that each may use."""

    names: Labels  # in lower case
    is_open: Mask  # (use, link)

    def of_links(self, links: Ints | Mask) -> "Uses":
        """The uses of only these links."""
        return Uses(self.names, self.is_open[:, links])

    def extended(self, links: int) -> "Uses":
        """The uses with so many more links, which are open to all."""
        return Uses(self.names, np.pad(self.is_open, [(0, 0), (0, links)], constant_values=True))


class Turns(NamedTuple):
    """Every way from a link into a link that starts at its end, allowed or not, in that order."""

    links: Ints  # (turn, 2): from a link, into a link
    firsts: Ints  # (link,): the number of the first turn out of it
    ranks: Ints  # (link,): its place among the links that start at the same node

    def number(self, from_links: Ints, into_links: Ints) -> Ints:
        """The position of each of these turns among all."""
        return np.asarray(self.firsts[from_links] + self.ranks[into_links])


@dataclass(frozen=True, eq=False)
class LinkNetwork:
    """Directed links, under the user's own ids. The two directions of a road may share an id."""

    link_ids: Labels
    node_ids: Labels
    ends: Ints  # (link, 2): from and to
    times: Floats  # in free flow
    time_unit: Literal["minutes"] | None = None  # None if the file does not say
    lengths: Floats | None = None
    length_unit: Literal["metres"] | None = None
    penalties: Floats | None = None  # what tolls and distance add to a link's time, in its unit
    congestion: Congestion | None = None
    kinds: Labels | None = None  # the class of road
    names: Labels | None = None  # the road's number and name
    terminal: Mask | None = None  # the nodes that no route may pass through
    banned_turns: Ints | None = None  # (turn, 2): from a link, into a link
    # For drawing, and for placing points. Without a `crs` they are in a plane of the file's own.
    positions: Floats | None = None  # (node, xy); NaN where it is not known
    shapes: NDArray[Any] | None = None  # a line for each link, from its start; else it is straight
    crs: str | None = None  # its unit is the metre
    # The zones that the file itself has, and the node of each. A zone may be listed with several.
    centroid_zones: Labels | None = None
    centroid_nodes: Ints | None = None
    external_stations: Labels | None = None  # the zones that it marks as roads across its edge
    mode: TravelMode = "drive"
    frontage: Mask | None = None  # the links beside which a trip can start, if the map says
    closed: Mask | None = None  # by a scenario; they are still listed, with no flow
    no_cars: Mask | None = None  # the links that are kept only for other classes of vehicle
    uses: Uses | None = None  # a problem keeps them only if they tell its classes of vehicle apart

    def __len__(self) -> int:
        return len(self.link_ids)

    @property
    def is_for_cars(self) -> Mask:
        """(link,): all but those that only other classes of vehicle may use."""
        return np.ones(len(self), bool) if self.no_cars is None else ~self.no_cars

    @property
    def free_costs(self) -> Floats:
        """Each link's generalised cost in free flow: its time, and any penalty."""
        return self.times if self.penalties is None else self.times + self.penalties

    @cached_property
    def turns(self) -> Turns:
        """The turns between its links."""
        starts, ends = self.ends.T
        is_known = self.node_ids[ends] != ""  # route shares may name links and no nodes
        links = np.column_stack(equal_pairs(np.where(is_known, ends, -1), starts))
        firsts = np.searchsorted(links[:, 0], np.arange(len(self)))
        return Turns(links, firsts, ranks_among_equals(starts))


def if_any(mask: Mask) -> Mask | None:
    """A mask as a network or its traffic holds it: None if it marks nothing."""
    return mask if mask.any() else None


def ranks_among_equals(keys: Ints) -> Ints:
    """(item,): how many earlier items have the same key."""
    order = np.argsort(keys, kind="stable")
    ranks = np.empty(len(keys), np.int64)
    ranks[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    return ranks


def equal_pairs(left: Ints, right: Ints) -> tuple[Ints, Ints]:
    """Every (i, j) with `left[i] == right[j]`, as the i and the j, in order of i and then of j."""
    order = np.argsort(right, kind="stable")
    low = np.searchsorted(right[order], left, "left")
    counts = np.searchsorted(right[order], left, "right") - low
    first = np.repeat(np.arange(len(left)), counts)
    return first, order[np.arange(len(first)) - (np.cumsum(counts) - counts - low)[first]]


@dataclass(frozen=True, eq=False)
class Loading:
    """Where the trips of one side's zones join a network.

    A zone's trips are shared among its places, such as sampled homes. A place has one entrance or
    several, and each trip takes the one that makes its route quickest. A zone with no place is not
    assigned.
    """

    zones: Ints  # of each place, by its position in the problem
    shares: Floats  # of its zone's trips
    places: Ints  # of each entrance
    nodes: Ints  # of each entrance
    times: Floats  # between each entrance and its place, in the network's unit


@dataclass(frozen=True, eq=False)
class Assignment:
    """The rounds that found a run's routes. Each added every pair's quickest at some link costs."""

    costs: NDArray[Any]  # (round, link), in single precision
    # (round,): in a run of an earlier release, the fixed share of the trips on each round's routes.
    # It is empty if trips choose among the routes.
    weights: Floats
    gap: float | None = None  # the relative gap of the expected table's equilibrium
    is_congested: bool = False  # another table would then take other routes


# Connectivity


class Reach(NamedTuple):
    """For each link, how it stands to the core, whose links can all reach each other."""

    to_core: Mask
    from_core: Mask

    @property
    def core(self) -> Mask:
        return self.to_core & self.from_core


def reach(network: LinkNetwork, weights: Floats) -> Reach:
    """Find the links that lead to the network's core, and those that it leads to.

    The core is the strongly connected set of links, by allowed turns, with the most of `weights`.
    """
    turns = _allowed_turns(network)
    _, parts = connected_components(turns, connection="strong")
    seed = int(np.argmax(parts == np.bincount(parts, weights).argmax()))
    to_core = np.zeros(len(network), bool)
    to_core[breadth_first_order(turns.T.tocsr(), seed, return_predecessors=False)] = True
    from_core = np.zeros(len(network), bool)
    from_core[breadth_first_order(turns, seed, return_predecessors=False)] = True
    return Reach(to_core, from_core)


def _allowed_turns(network: LinkNetwork) -> csr_array:
    """(link, link): whether a car may take the second link straight after the first."""
    starts, ends = network.ends.T
    turns = np.column_stack(equal_pairs(ends, starts))
    turns = turns[network.is_for_cars[turns].all(1)]
    if network.terminal is not None:
        turns = turns[~network.terminal[ends[turns[:, 0]]]]
    if network.banned_turns is not None:
        codes = len(network), 1  # to give each turn one number
        turns = turns[~np.isin(turns @ codes, network.banned_turns @ codes)]
    return csr_array((np.ones(len(turns), bool), tuple(turns.T)), (len(network), len(network)))


# Traffic counts


def counting_errors(counts: Floats) -> Floats:
    """The default standard deviation of each count: 5% of it and Poisson noise, in quadrature."""
    return np.hypot(0.05 * counts, np.sqrt(counts + 1))


@dataclass(frozen=True, eq=False)
class PlacedCounts:
    """Each count is the sum of the flows on some links or turns, such as both ways of a road."""

    names: Labels  # as messages and the report give them, in the user's own ids
    values: Floats
    errors: Floats  # standard deviations of the counting alone
    members: Ints  # (member, 2): a count, and one of its links
    stations: Labels  # counts with the same station are left out together when the fit is checked
    screenlines: Labels  # one that each count is in, or a blank
    positions: Floats | None = None  # (count, xy) in the network's plane; NaN if it is no point
    turns: Ints | None = None  # (member, 3): a count, the link that it leaves, and the next link
    is_held_out: Mask | None = None  # (count,): kept for validation, so that no fit sees it
    more_screenlines: tuple[tuple[int, str], ...] = ()  # a count, and another that it is in
    incomplete_screenlines: tuple[str, ...] = ()  # those with a place that has no count
    # (count, period, segment): the layers that each adds up, whole. None is all that are assigned.
    layers: Mask | None = None

    def __len__(self) -> int:
        return len(self.values)

    def incidence(self, network: LinkNetwork) -> csr_array:
        """(count, movement): one where a count includes a link, or a turn.

        The movements are the links, and then all the network's `turns` if any turn is counted.
        """
        counts, movements = self.members.T
        width = len(network)
        if self.turns is not None:
            counts = np.append(counts, self.turns[:, 0])
            turns = network.turns.number(self.turns[:, 1], self.turns[:, 2])
            movements = np.append(movements, width + turns)
            width += len(network.turns.links)
        return csr_array((np.ones(len(counts)), (counts, movements)), (len(self), width))

    @property
    def is_turn(self) -> Mask:
        """(count,): whether each count is of turns, and so has no `members`."""
        return ~np.isin(np.arange(len(self)), self.members[:, 0])

    @property
    def is_fitted(self) -> Mask:
        """(count,): whether each count is for calibration, and not held out."""
        return np.full(len(self), True) if self.is_held_out is None else ~self.is_held_out

    @property
    def screenline_counts(self) -> dict[str, list[int]]:
        """The counts of each screenline, by its name. One that is incomplete may have none."""
        counts: dict[str, list[int]] = {}
        for count, name in sorted([*enumerate(self.screenlines.tolist()), *self.more_screenlines]):
            if name:
                counts.setdefault(name, []).append(count)
        return counts | {name: [] for name in self.incomplete_screenlines if name not in counts}

    def have_overlap(self, counts: list[int]) -> bool:
        """Whether two of these counts have some of the same vehicles on a link or a turn."""
        if self.layers is None:
            return self._share_a_link(counts)
        in_layers = self.layers.reshape(len(self), -1)[counts].T
        return any(self._share_a_link(np.compress(is_in, counts).tolist()) for is_in in in_layers)

    def _share_a_link(self, counts: list[int]) -> bool:
        """Whether two of these counts share a link or a turn, or are of a turn and its link."""
        links = self.members[np.isin(self.members[:, 0], counts), 1]
        turns = np.zeros((0, 3), np.int64) if self.turns is None else self.turns
        turn_links = turns[np.isin(turns[:, 0], counts), 1:]
        has_repeats = any(
            len(np.unique(parts, axis=0)) < len(parts) for parts in (links, turn_links)
        )
        return has_repeats or bool(np.isin(turn_links, links).any())

    @property
    def links(self) -> list[Ints]:
        """The links of each count, by their positions in the network. A turn has both of its."""
        members = self.members
        if self.turns is not None:
            members = np.vstack([members, self.turns[:, [0, 1]], self.turns[:, [0, 2]]])
        counts, links = members[np.argsort(members[:, 0], kind="stable")].T
        return np.split(links, np.flatnonzero(np.diff(counts)) + 1)


@dataclass(frozen=True, eq=False)
class CountRows:
    """Traffic counts that are read, but not yet placed on a network.

    `frame` is indexed by the row of the file, and has these columns. A label may be blank.

    - The place: `link_id`, `from_node`, `to_node`, `via_node`, `from_link`, `to_link`, `x`, `y`,
      `road` and `direction`, with its `name`, `station`, `screenline` and `use`.
    - The part of its traffic: `movement`, `lane` and `class`, which are blank for the whole.
    - The time: `start` and `end` in seconds after midnight, or else the name of a `period`; and a
      label for the `day`, with any `date` and `year`.
    - The `count`, with any standard deviation as `error` or `error_share`, and `is_estimated`. A
      row that is not `is_counted` is a gap, or only lists a link of a screenline.
    """

    provenance: Provenance
    frame: "pd.DataFrame"
    crs: tuple[str | None, ...]  # those that x and y may be in; None is the network's
    by_class: "pd.DataFrame"  # (row, class): the counts in columns that are each of one class
    kinds: dict[str, str | None]  # of vehicle, for each class in either frame, if it is known
    others: "pd.DataFrame"  # (row, heading): a code for each cell of the columns that are not read
    is_rate: bool = False  # the counts are vehicles an hour
    is_daily: bool = False  # a count with no time is of the whole day
    is_simulated: bool = False  # so that a zero is no dead detector

    @property
    def has_uses(self) -> bool:
        """Whether the rows themselves say which are for validation."""
        return bool((self.frame["use"] != "").any())
