"""Vehicles that are on the roads but not in the table, as a function of some effects."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array, diags_array

from ticodm.network.road_times import positive_factors
from ticodm.support.arrays import Floats, Ints

_LAYER_WEIGHT = 0.3  # set: of a layer's effect, beside that of a gateway


@dataclass(frozen=True, eq=False)
class OtherTraffic:
    """A seed on some cells of a table of vehicles, times a factor for each cell and each layer.

    No total describes this traffic, so only counts can size it. Its effects are independent and
    normal. Those of the `design` come first, and then one for each layer if several have traffic.
    """

    cells: Ints  # row × columns + column
    seed: Floats  # (cell,): vehicles
    design: csr_array  # (cell, effect): what each adds to a cell's factor
    layer_shares: Floats  # (period, class)

    def __len__(self) -> int:
        return int(self.design.shape[1]) + len(self._layer_design)

    def add_to(self, vehicles: Floats, effects: Floats) -> None:
        """Add its vehicles at these (effect,) values to a (period, class, row, column) table."""
        by_cell, by_layer = self._factors(effects)
        rows, columns = np.divmod(self.cells, vehicles.shape[-1])
        added = np.multiply.outer(self.layer_shares * by_layer, self.seed * by_cell)
        vehicles[..., rows, columns] += added

    def jacobian(self, effects: Floats, shares: csr_array, layers: Floats) -> Floats:
        """(count, effect): the derivative of some counts.

        `shares` is (count, cell): the share of a cell's vehicles that passes each count. `layers`
        is (count, period, class), with a one where the count includes a layer.
        """
        by_cell, by_layer = self._factors(effects)
        # The slope of a positive factor is itself, or 1 if that is less.
        of_cells = shares @ (diags_array(self.seed * np.minimum(by_cell, 1)) @ self.design)
        included = np.tensordot(layers, self.layer_shares * by_layer)
        slopes = self._layer_design * self.layer_shares * np.minimum(by_layer, 1)
        of_layers = np.tensordot(layers, slopes, ((1, 2), (1, 2)))
        passing = shares @ (self.seed * by_cell)
        return np.hstack([of_cells.toarray() * included[:, None], of_layers * passing[:, None]])

    def _factors(self, effects: Floats) -> tuple[Floats, Floats]:
        """Those of the cells, (cell,), and of the layers, (period, class)."""
        of_cells, of_layers = np.split(effects, [self.design.shape[1]])
        by_layer = positive_factors(np.tensordot(of_layers, self._layer_design, 1))
        return positive_factors(self.design @ of_cells), by_layer

    @cached_property
    def _layer_design(self) -> Floats:
        """(effect, period, class): what each layer's effect adds to its factor."""
        used = np.flatnonzero(self.layer_shares)
        design = np.eye(self.layer_shares.size)[used if len(used) > 1 else []]
        return _LAYER_WEIGHT * design.reshape(-1, *self.layer_shares.shape)
