"""How a network's times may be wrong: by class of road, by road, and at each zone's connectors.

A *road* is the links between two junctions, in both directions. An *effect* adds a share to the
times of some links, and effects are independent and normal. A sum of them that is below zero is
taken as a log, so that no road's time falls to nothing.
"""

from collections.abc import Iterator

import numpy as np
from scipy.sparse import coo_array, csr_array, diags_array, hstack
from scipy.sparse.csgraph import connected_components
from scipy.special import ndtri

from ticodm.network.links import LinkNetwork, ranks_among_equals
from ticodm.support.arrays import Floats, Ints, Labels, Mask

# Each effect is shared by a class of road, by a road, by one direction of it, or by a connector.
# One more is the share of the coded differences between roads' two directions that is error.
PARTS = ("class", "road", "direction", "connector", "asymmetry")
CLASS, ROAD, DIRECTION, CONNECTOR, ASYMMETRY = range(len(PARTS))

# Set: the sizes of the parts at which routes are sought. They are wide, so that few are missed.
_SEARCH_SIZES = np.array([0.2, 0.25, 0.15, 0.4, 0.5])
_MOST_VARIANCE = 6.0  # of a short road's effect, over that of a typical road's
_DELIBERATE_RATIO = 4.5  # of two directions' times, from which one is taken to be barred on purpose


class RoadTimes:
    """The free-flow cost of every link, as a function of the effects.

    Attributes:
        design: (link, effect): what each effect adds to each link's time, as a share of it.
        largest_weights: (effect,): the largest entry in each column of the design.
        parts: (effect,): which of the `PARTS` each is in.
        roads: (link,): the number of its road.
        directions: (link,): the number of its direction of that road.
        classes: (link,): the number of its class of road.
        typical_time: The time of the road that a random minute of the network lies on.
        is_connector: (link,): whether it joins a centroid to the roads.
    """

    def __init__(self, network: LinkNetwork) -> None:
        self.network = network
        self.is_connector: Mask = np.zeros(len(network), bool)
        if network.terminal is not None:
            self.is_connector = np.asarray(network.terminal[network.ends].any(1))
        is_road = ~self.is_connector
        self.roads, directions, sections = _roads(network, self.is_connector)
        self.directions = directions
        road_times = np.bincount(directions, network.times)[directions]
        typical = np.average(road_times, weights=network.times * is_road + 1e-12) or 1.0
        # A connector's time is often zero or nominal, so its error is that of a typical road.
        self._scales = np.where(is_road, network.times, np.maximum(network.times, typical))
        # The variance of a road's time grows with its time, so it adds up along a route.
        spreads = np.sqrt(np.minimum(typical / (self._scales + 1e-12), _MOST_VARIANCE))
        on_roads = np.sqrt(np.minimum(typical / (road_times + 1e-12), _MOST_VARIANCE)) * is_road
        self.typical_time = float(typical)
        self.classes = np.zeros(len(network), np.int64)
        if network.kinds is not None:
            self.classes = np.unique(network.kinds, return_inverse=True)[1]
        blocks = [
            _effects(self.classes, is_road.astype(float)),
            _effects(self.roads, on_roads),
            _effects(directions, is_road.astype(float)),
            _effects(self.roads, spreads * self.is_connector),
            _evening_out(sections, directions, np.where(is_road, network.times, 0.0)),
        ]
        self.design = hstack(blocks, "csr")
        self.largest_weights = self.design.max(axis=0).toarray().ravel()
        self.parts = np.repeat(np.arange(len(PARTS)), [block.shape[1] for block in blocks])

    def costs(self, effects: Floats) -> Floats:
        """(link,): the free-flow costs at these (effect,) values."""
        changes = positive_factors(self.design @ effects) - 1
        return np.asarray(self.network.free_costs + self._scales * changes)

    def slopes(self, effects: Floats) -> csr_array:
        """(link, effect): the derivative of `costs`."""
        flattening = np.minimum(positive_factors(self.design @ effects), 1)
        return csr_array(diags_array(self._scales * flattening) @ self.design)

    def variations(self, count: int) -> Iterator[Floats]:
        """Fixed (link,) changes of the costs, at which to seek so many sets of routes.

        Each effect takes the same evenly spread quantiles, in an order of its own.
        """
        quantiles = ndtri((np.arange(count) + 0.5) / count)
        normal = np.random.default_rng(0).permuted(np.tile(quantiles, (len(self.parts), 1)), axis=1)
        for column in normal.T:
            yield self.costs(column * _SEARCH_SIZES[self.parts]) - self.network.free_costs


def positive_factors(effects: Floats) -> Floats:
    """1 + x for each effect x above zero, and exp(x) below. The slope is that, or 1 if less."""
    return np.asarray(np.exp(np.minimum(effects, 0)) + np.maximum(effects, 0))


def membership(labels: Ints | Labels) -> csr_array:
    """(item, group): one where the item has that group's label."""
    groups = np.unique(labels, return_inverse=True)[1]
    return csr_array((np.ones(len(groups)), groups, np.arange(len(groups) + 1)))


def _effects(labels: Ints | Labels, weights: Floats) -> csr_array:
    """(link, effect): the links' weights, with an effect for each label that has any weight."""
    design = csr_array(diags_array(weights) @ membership(labels))
    return design[:, np.flatnonzero(design.sum(0))]


def _evening_out(sections: Ints, directions: Ints, times: Floats) -> csr_array:
    """(link, 1): the effect that, at 1, gives a road's directions their geometric mean time.

    Links with no reverse are left out. It has no column if no directions differ.
    """
    reverse_times = np.bincount(sections, times)[sections] - times
    is_two_way = (times > 0) & (reverse_times > 0)
    there, back = (np.bincount(directions, x * is_two_way) + 1e-300 for x in (times, reverse_times))
    log_ratios = (np.log(back) - np.log(there))[directions].round(9) * is_two_way
    changes = np.where(np.abs(log_ratios) < np.log(_DELIBERATE_RATIO), log_ratios / 2, 0)
    column = np.where(changes > 0, np.expm1(changes), changes)  # undoes `positive_factors`
    return csr_array(column[:, None][:, : int(changes.any())])


def _roads(network: LinkNetwork, is_connector: Mask) -> tuple[Ints, Ints, Ints]:
    """(link,): the numbers of each road, its directions, and sections: a link and its reverse."""
    starts, ends = network.ends.T.astype(np.int64)
    # Two links between the same nodes, in the same direction, are two roads side by side.
    twin = ranks_among_equals(starts * len(network.node_ids) + ends)
    sections, section_of = np.unique(
        np.column_stack([np.sort(network.ends), twin]), axis=0, return_inverse=True
    )
    section_of = section_of.ravel()
    is_junction = np.bincount(sections[:, :2].ravel(), minlength=len(network.node_ids)) != 2
    if network.centroid_nodes is not None:
        is_junction[network.centroid_nodes] = True
    is_junction[network.ends[is_connector]] = True
    one, other = network.turns.links.T
    continues = ~is_junction[ends[one]] & (ends[other] != starts[one])
    if network.kinds is not None:
        continues &= network.kinds[one] == network.kinds[other]
    one, other = one[continues], other[continues]
    roads = _components(section_of[one], section_of[other], len(sections))[section_of]
    return roads, _components(one, other, len(network)), section_of


def _components(one: Ints, other: Ints, size: int) -> Ints:
    """(item,): the number of the group of each of so many items, if these pairs are joined."""
    joins = coo_array((np.ones(len(one)), (one, other)), (size, size))
    return np.asarray(connected_components(joins, directed=False)[1], np.int64)
