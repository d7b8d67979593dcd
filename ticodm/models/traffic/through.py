"""Through traffic on a map of streets, whose stations are the main roads that cross its edge.

No total describes this traffic, so only counts can size it. Its table is a seed times a factor,
which has one effect for all of it, one for each gateway and one for each pair of them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack
from scipy.spatial.distance import cdist

from ticodm.network.links import reach
from ticodm.network.road_times import membership, positive_factors
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints

SPREAD = 1.5  # set: the standard deviation of each effect
# Set: the through traffic of the largest gateway, as a share of the flow on a busy counted link.
_USUAL_SHARE = 0.3
# Nobody drives between gateways that are so near, as a share of the farthest two's distance.
_NEAREST = 0.25


@dataclass(frozen=True, eq=False)
class ThroughTraffic:
    """The vehicles between the gateways, as a function of their effects."""

    gateways: tuple[Ints, Ints]  # the nodes of entry and of exit
    seed: Floats  # (entry, exit)

    @cached_property
    def design(self) -> csr_array:
        """(pair, effect): one where an effect applies. A two-way road has one for both ways."""
        entries, exits = self.gateways
        nodes = membership(np.append(entries, exits))
        rows, columns = np.indices(self.seed.shape).reshape(2, -1)
        of_gateways = nodes[rows] + nodes[len(entries) + columns]
        of_pairs = membership(np.sort([entries[rows], exits[columns]], 0).T @ (2**31, 1))
        return hstack([csr_array(np.ones((self.seed.size, 1))), of_gateways, of_pairs], "csr")

    def table(self, effects: Floats) -> Floats:
        """(entry, exit): the vehicles at these (effect,) values."""
        return self.seed * positive_factors(self.design @ effects).reshape(self.seed.shape)

    def slopes(self, effects: Floats) -> csr_array:
        """(pair, effect): the derivative of the flattened `table`."""
        flattening = np.minimum(positive_factors(self.design @ effects), 1)
        return csr_array(diags_array(self.seed.ravel() * flattening) @ self.design)


def through_traffic(problem: Problem, busy_flow: float) -> ThroughTraffic | None:
    """The through traffic of a road network whose zones load by their shapes, or None.

    `busy_flow` is that of a busy counted link. A network with centroids has its stations among its
    zones, and needs none.
    """
    import shapely

    from ticodm.network.loading import gateways

    traffic = problem.traffic
    assert traffic
    network = traffic.network
    if traffic.has_through_trips or network.mode != "drive" or not busy_flow:
        return None
    if problem.geometry is None or network.positions is None:
        return None
    origins = problem.geometry.series(problem.origins, problem.destinations)[0]
    outline = origins.iloc[problem.space.inside[0]].to_crs(network.crs).union_all()
    outline = outline if outline.area else shapely.convex_hull(outline)
    lengths = np.hypot(*np.subtract(*network.positions[network.ends.T]).T)
    usable = reach(network, np.nan_to_num(lengths))
    entries, exits = (gateways(network, usable[side], side, outline, lengths) for side in (0, 1))
    if not (entries.are_main and exits.are_main):
        return None
    apart = cdist(entries.positions, exits.positions)
    seed = np.outer(entries.weights, exits.weights) ** 2 * np.maximum(
        apart - _NEAREST * apart.max(), 0
    )
    if not seed.any():
        return None
    seed *= _USUAL_SHARE * busy_flow / seed.sum(1).max()
    return ThroughTraffic((entries.nodes, exits.nodes), seed)
