"""How far a real flow may be from an assigned one, for reasons that no table and routes explain.

This error is never added to a flow. It says how closely counts are to be followed, and it widens
the interval of each real flow.
"""

import numpy as np
from scipy.sparse import csr_array, diags_array, hstack

from ticodm.network.road_times import RoadTimes, membership
from ticodm.support.arrays import Floats

# Each part is shared by: nothing, a road, the same whatever its flow, and all links.
PARTS = ("link", "road", "floor", "level")
USUAL_SIZES = np.array([0.03, 0.04, 0.02, 0.01])  # set, as shares of a flow; counts revise them
LOG_SPREADS = np.array([1.0, 1.0, 1.0, 0.5])  # of the prior of each size
LEVEL = -1  # its place among the parts
UNCHECKED_SIZES = np.array([0.08, 0.1, 0.05, 0.05])  # with no counts, one size must allow for all
# Flows by layer have one more part before the level, which moves a road's traffic among its layers.
USUAL_LAYER_SIZE, UNCHECKED_LAYER_SIZE = 0.05, 0.1

# The variance of each part at unit size, over the squared flow, on a link with the typical flow.
_ON_TYPICAL_LINK = np.array([2, 2, 1, 1])


class Unexplained:
    """A Gaussian error on each layer of each movement, in vehicles, as a sum of parts.

    Each part is a sparse factor times standard normal numbers and a *size*. The layers of a
    movement share the error of its whole flow in proportion to their own.
    """

    def __init__(self, times: RoadTimes, flows: Floats, levels: Floats | None = None) -> None:
        """`flows` is (..., movement), by any layers: the links, and then all the turns or none.

        They scale the errors. That of the level follows the `levels` instead, if those are given.
        """
        network = times.network
        self._layer_flows = flows.reshape(-1, flows.shape[-1])
        flows = self._layer_flows.sum(0)
        levels = flows if levels is None else levels.reshape(-1, len(flows)).sum(0)
        turns = len(flows) - len(network)
        in_class = membership(np.append(times.classes, np.full(turns, -1)))
        class_means = in_class @ (flows @ in_class / np.maximum((flows > 0) @ in_class, 1))
        on_roads = flows[: len(network)][~times.is_connector]
        self._typical = _typical_flow(on_roads if on_roads.any() else flows)
        floors = np.minimum(class_means, self._typical)
        if network.closed is not None:
            floors[: len(network)] *= ~network.closed
        # Quiet links have larger errors for their flows than busy ones.
        spreads = np.sqrt(flows * (flows + self._typical))
        self._roads = membership(np.append(times.roads, -1 - np.arange(turns)))
        parts = [
            (membership(np.arange(len(flows))), spreads),
            (self._roads, spreads),
            (self._roads, floors),
            (membership(np.zeros(len(flows), np.int64)), levels),
        ]
        self._factors = [csr_array(diags_array(vehicles) @ factor) for factor, vehicles in parts]

    def variances(
        self, sizes: Floats, incidence: csr_array | None = None, layers: Floats | None = None
    ) -> Floats:
        """The variance on each movement, or of some sums as in `parts`, at these (part,) sizes.

        Sizes that lack the part of the layers are from no counts by layer, so it is unchecked.
        """
        factors = self._factors
        if incidence is not None:
            factors = self._factors_of(incidence, layers)
        if layers is None:
            sizes = without_layer_part(sizes)
        elif len(sizes) == len(PARTS):
            sizes = with_layer_part(sizes, UNCHECKED_LAYER_SIZE)
        return np.asarray(sizes**2 @ np.array([factor.power(2).sum(1) for factor in factors]))

    def parts(self, incidence: csr_array, layers: Floats | None = None) -> Floats:
        """(part, count, count): the covariance of (count, movement) sums, at unit sizes.

        `layers` is (count, ...), with a one for each layer that a count includes. None is all.
        """
        factors = self._factors_of(incidence, layers)
        return np.stack([(factor @ factor.T).toarray() for factor in factors])

    def _factors_of(self, incidence: csr_array, layers: Floats | None) -> list[csr_array]:
        """The (count, source) factor of each part."""
        if layers is None:
            return [incidence @ factor for factor in self._factors]
        flows = self._layer_flows
        overall = (flows.sum(1) + 1e-9) / (flows.sum() + 1e-9 * len(flows))
        entries = incidence.tocoo()
        on_entry = flows[:, entries.col].T  # (entry, layer)
        is_included = layers.reshape(len(layers), -1)[entries.row]
        shares = on_entry + 1e-9 * overall
        included = (shares * is_included).sum(1) / shares.sum(1)

        def weighted(weights: Floats) -> csr_array:
            return csr_array((entries.data * weights, entries.coords), incidence.shape)

        # What one layer gains the others lose, so a count of them all has no such error.
        moved = (is_included - included[:, None]) * np.sqrt(
            on_entry * (on_entry + self._typical * overall)
        )
        of_layers = hstack([weighted(column) @ self._roads for column in moved.T], "csr")
        *local, level = (weighted(included) @ factor for factor in self._factors)
        return [*local, of_layers, level]


def with_layer_part(values: Floats, of_layers: float) -> Floats:
    """(part,): some values for the `PARTS`, with one for the part of the layers."""
    return np.insert(values, LEVEL, of_layers)


def without_layer_part(values: Floats) -> Floats:
    """(part,): the values of only the `PARTS`."""
    return values if len(values) == len(PARTS) else np.delete(values, LEVEL - 1)


def _typical_flow(flows: Floats) -> float:
    """The mean of the (link,) flows that are not zero, unless quiet streets pull it down.

    It is at least half the flow on the link that the average vehicle is on, which they do not move.
    """
    if not flows.any():
        return 0.0
    return float(max(flows[flows > 0].mean(), flows @ flows / flows.sum() / 2))


def on_typical_link(sizes: Floats) -> float:
    """The standard deviation of the error on a typical link, as a share of its flow."""
    return float(np.sqrt(without_layer_part(sizes) ** 2 @ _ON_TYPICAL_LINK))
