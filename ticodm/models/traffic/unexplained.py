"""How far a real flow may be from an assigned one, for reasons that no table and routes explain.

This error is never added to a flow. It says how closely counts are to be followed, and it widens
the interval of each real flow.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array

from ticodm.network.road_times import RoadTimes, membership
from ticodm.support.arrays import Floats

# Each part is shared by: nothing, a road, the same whatever its flow, and all links.
PARTS = ("link", "road", "floor", "level")
USUAL_SIZES = np.array([0.03, 0.04, 0.02, 0.01])  # set, as shares of a flow; counts revise them
LOG_SPREADS = np.array([1.0, 1.0, 1.0, 0.5])  # of the prior of each size
LEVEL = PARTS.index("level")
UNCHECKED_SIZES = np.array([0.08, 0.1, 0.05, 0.05])  # with no counts, one size must allow for all

# The variance of each part at unit size, over the squared flow, on a link with the typical flow.
_ON_TYPICAL_LINK = np.array([2, 2, 1, 1])


class Unexplained:
    """A Gaussian error on each movement, in vehicles, as a sum of the `PARTS`.

    Each part is a sparse factor times standard normal numbers and a *size*.
    """

    def __init__(self, times: RoadTimes, flows: Floats, levels: Floats | None = None) -> None:
        """`flows` is (movement,): the links, and then all the turns or none. They scale the errors.

        The error of the level follows the `levels` instead, if those are given.
        """
        network = times.network
        turns = len(flows) - len(network)
        in_class = membership(np.append(times.classes, np.full(turns, -1)))
        class_means = in_class @ (flows @ in_class / np.maximum((flows > 0) @ in_class, 1))
        on_roads = flows[: len(network)][~times.is_connector]
        typical = _typical_flow(on_roads if on_roads.any() else flows)
        floors = np.minimum(class_means, typical)
        if network.closed is not None:
            floors[: len(network)] *= ~network.closed
        # Quiet links have larger errors for their flows than busy ones.
        spreads = np.sqrt(flows * (flows + typical))
        roads = membership(np.append(times.roads, -1 - np.arange(turns)))
        parts = [
            (membership(np.arange(len(flows))), spreads),
            (roads, spreads),
            (roads, floors),
            (membership(np.zeros(len(flows), np.int64)), flows if levels is None else levels),
        ]
        self._factors = [csr_array(diags_array(vehicles) @ factor) for factor, vehicles in parts]

    def variances(self, sizes: Floats, incidence: csr_array | None = None) -> Floats:
        """The variance on each movement, or of (sum, movement) sums, at these (part,) sizes."""
        factors = self._factors if incidence is None else [incidence @ f for f in self._factors]
        return np.asarray(sizes**2 @ np.array([factor.power(2).sum(1) for factor in factors]))

    def parts(self, incidence: csr_array) -> Floats:
        """(part, count, count): the covariance of (count, movement) sums, at unit sizes."""
        of_counts = [incidence @ factor for factor in self._factors]
        return np.stack([(factor @ factor.T).toarray() for factor in of_counts])


def _typical_flow(flows: Floats) -> float:
    """The mean of the (link,) flows that are not zero, unless quiet streets pull it down.

    It is at least half the flow on the link that the average vehicle is on, which they do not move.
    """
    if not flows.any():
        return 0.0
    return float(max(flows[flows > 0].mean(), flows @ flows / flows.sum() / 2))


def on_typical_link(sizes: Floats) -> float:
    """The standard deviation of the error on a typical link, as a share of its flow."""
    return float(np.sqrt(sizes**2 @ _ON_TYPICAL_LINK))
