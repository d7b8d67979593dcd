"""How traffic counts by layer answer the `LayerEffects`, at fixed routes."""

from collections.abc import Iterable

import numpy as np
from scipy.sparse import csr_array

from ticodm.models.layers.effects import TERMS, Contrast, LayerEffects
from ticodm.network.route_trees import Singles
from ticodm.support.arrays import Floats, Indices, Ints
from ticodm.support.compiled import kernel

_SWEEPS = 8  # that fit the zones' factors to the slope on length


def layer_jacobian(
    effects: LayerEffects,
    trips: Floats,
    trip_shares: Iterable[tuple[csr_array, Ints, Floats]],
    count: int,
) -> Singles:
    """(count, effect): the derivatives, at a (period, segment, origin, destination) table.

    `trip_shares` are from `Counted.trip_shares`.
    """
    origins, destinations = trips.shape[2:]
    slopes = np.zeros((count, len(effects.contrasts), TERMS + origins + destinations))
    lengths = effects.lengths.ravel()
    for shares, counts, layers in trip_shares:
        gains = np.stack([_gain(trips, layers, c).ravel() for c in effects.contrasts], axis=1)
        rows = shares.indptr.astype(np.int64), shares.indices.astype(np.int32), shares.data
        _add_slopes(rows, counts, gains, lengths, origins, slopes)
    for k, contrast in enumerate(effects.contrasts):
        if any(contrast.is_bound):
            weights = _gain(trips, contrast.layers.astype(float), contrast)
            _undo_by_totals(slopes[:, k], weights, effects.lengths, contrast.is_bound)
    return np.asarray(slopes.reshape(count, -1) @ effects.design, np.float32)


def _gain(trips: Floats, layers: Floats, contrast: Contrast) -> Floats:
    """(origin, destination): the slope of the trips in some (period, segment) weighted `layers`.

    This is the derivative of a multinomial logit in the contrast's log odds.
    """
    moved = contrast.layers
    if not contrast.is_of_periods:
        share = np.tensordot(layers, trips) / (trips.sum((0, 1)) + 1e-300)
        return np.asarray(np.tensordot(layers * moved, trips) - share * np.tensordot(moved, trips))
    gain = np.zeros(trips.shape[2:])
    for period, segment in np.argwhere(moved):
        of_segment = trips[:, segment]
        share = np.tensordot(layers[:, segment], of_segment, 1) / (of_segment.sum(0) + 1e-300)
        gain += of_segment[period] * (layers[period, segment] - share)
    return gain


@kernel
def _add_slopes(
    shares: tuple[Ints, Indices, Floats],
    counts: Ints,
    gains: Floats,
    lengths: Floats,
    origins: int,
    slopes: Floats,
) -> None:
    """Add to the (count, contrast, coefficient) `slopes` what the (cell, contrast) `gains` give.

    `shares` is (count, cell), as compressed sparse rows.
    """
    starts, cells, values = shares
    destinations = len(lengths) // origins
    for row in range(len(counts)):
        of_count = slopes[counts[row]]
        for entry in range(starts[row], starts[row + 1]):
            cell = cells[entry]
            origin, destination = divmod(cell, destinations)
            for contrast in range(gains.shape[1]):
                slope = values[entry] * gains[cell, contrast]
                of_count[contrast, 0] += slope
                of_count[contrast, 1] += slope * lengths[cell]
                of_count[contrast, TERMS + origin] += slope
                of_count[contrast, TERMS + origins + destination] += slope


def _undo_by_totals(
    slopes: Floats, weights: Floats, lengths: Floats, is_bound: tuple[bool, bool]
) -> None:
    """Take from one contrast's (count, coefficient) slopes what balancing to its totals undoes.

    Balancing removes each change's weighted mean in a zone. The `weights` are the variances of the
    contrast's trips, which is exact for two layers and near for more.
    """
    by_origin, by_destination = np.split(slopes[:, TERMS:], [len(weights)], axis=1)
    along_rows = weights / (weights.sum(1, keepdims=True) + 1e-300) * is_bound[0]
    along_columns = weights / (weights.sum(0) + 1e-300) * is_bound[1]
    of_columns = np.zeros(weights.shape[1])
    for _ in range(_SWEEPS):
        of_rows = ((lengths - of_columns) * along_rows).sum(1)
        of_columns = ((lengths - of_rows[:, None]) * along_columns).sum(0)
    slopes[:, 1] -= by_origin @ of_rows + by_destination @ of_columns
    if not is_bound[1]:
        by_destination -= by_origin @ along_rows
    elif not is_bound[0]:
        by_origin -= by_destination @ along_columns.T
