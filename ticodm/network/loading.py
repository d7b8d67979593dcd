"""Where the trips of each zone join a model's network."""

from collections.abc import Iterable

import numpy as np

from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.reading import positions_of


def centroid_loadings(
    network: LinkNetwork, origins: Iterable[str], destinations: Iterable[str]
) -> tuple[Loading, Loading]:
    """A zone is one place, with its nodes as entrances. One that the network lacks has none."""
    return _at_centroids(network, origins), _at_centroids(network, destinations)


def _at_centroids(network: LinkNetwork, zones: Iterable[str]) -> Loading:
    owners, nodes = np.zeros((2, 0), np.int64)
    if network.centroid_zones is not None and network.centroid_nodes is not None:
        owners, nodes = positions_of(network.centroid_zones.tolist(), zones), network.centroid_nodes
    order = np.argsort(owners, kind="stable")[np.count_nonzero(owners < 0) :]
    found, places = np.unique(owners[order], return_inverse=True)
    return Loading(found, np.ones(len(found)), places, nodes[order], np.zeros(len(order)))
