"""Choosing the few facilities that stand for a zone."""

import numpy as np
import pandas as pd
import shapely
from sklearn.cluster import KMeans

from ticodm.arrays import Floats, Ints
from ticodm.geography.spread import spread_points


def sample_zone(
    found: pd.DataFrame, shape: shapely.Geometry, streets: Floats, count: int, seed: int
) -> pd.DataFrame:
    """The zone's facilities with a `share` column, topped up with stand-ins if they are too few.

    `found` has x, y, weight and source, and no two rows at one position.
    """
    if len(found) < count:
        return _topped_up(found, shape, streets, count, seed)
    chosen, sizes = representatives(
        found[["x", "y"]].to_numpy(), found["weight"].to_numpy(), count, seed
    )
    return found.assign(share=np.bincount(chosen, sizes / sizes.sum(), len(found)))


def representatives(points: Floats, weights: Floats, count: int, seed: int) -> tuple[Ints, Floats]:
    """Cluster by weighted k-means; give the member nearest each centre and the cluster's weight."""
    if len(points) <= count:
        return np.arange(len(points)), weights
    model = KMeans(count, n_init=1, random_state=seed).fit(points, sample_weight=weights)
    labels = model.labels_
    order = np.argsort(np.linalg.norm(points - model.cluster_centers_[labels], axis=1), stable=True)
    clusters, first = np.unique(labels[order], return_index=True)
    return order[first], np.bincount(labels, weights)[clusters]


def _topped_up(
    found: pd.DataFrame, shape: shapely.Geometry, streets: Floats, count: int, seed: int
) -> pd.DataFrame:
    wanted = count - len(found)
    inside = np.unique(streets[shapely.contains_xy(shape, *streets.T)], axis=0)
    if len(inside) >= wanted:
        chosen, _ = representatives(inside, np.ones(len(inside)), wanted, seed)
        points, source = inside[chosen], "street"
    else:
        points = np.unique(spread_points(np.array([shape]), wanted)[0], axis=0)
        source = "polygon"
    weight = found["weight"].median() if len(found) else 1.0
    extra = pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "weight": weight, "source": source})
    table = pd.concat([found, extra], ignore_index=True)
    return table.assign(share=table["weight"] / table["weight"].sum())
