"""The turns between links, and which links they let a trip reach."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, connected_components

from ticodm.network.links import LinkNetwork
from ticodm.support.arrays import Floats, Mask


class Reach(NamedTuple):
    """For each link, how it stands to the core, whose links can all reach each other."""

    to_core: Mask
    from_core: Mask

    @property
    def core(self) -> Mask:
        return self.to_core & self.from_core


def reach(network: LinkNetwork, weights: Floats) -> Reach:
    """The core is the part whose links have the most weight."""
    turns = _turns(network)
    _, parts = connected_components(turns, connection="strong")
    seed = int(np.argmax(parts == np.bincount(parts, weights).argmax()))
    found = np.zeros((2, len(network)), bool)
    for mask, graph in zip(found, (turns.T.tocsr(), turns), strict=True):
        mask[breadth_first_order(graph, seed, return_predecessors=False)] = True
    return Reach(*found)


def _turns(network: LinkNetwork) -> csr_array:
    """(link, link), for the turns that are allowed."""
    links, shape = np.arange(len(network)), (len(network), len(network.node_ids))
    starts, ends = network.ends.T
    is_through = np.ones(len(links)) if network.terminal is None else ~network.terminal[ends]
    arriving = csr_array((is_through.astype(float), (links, ends)), shape)
    turns = arriving @ csr_array((np.ones(len(links)), (links, starts)), shape).T
    if (banned := network.banned_turns) is not None:
        turns = turns - csr_array((np.ones(len(banned)), tuple(banned.T)), turns.shape)
    return csr_array(turns > 0)
