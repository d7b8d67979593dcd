"""How the flows of an equilibrium answer small changes in the links' costs.

With H the fall of the flows as costs rise at fixed delays, and D the slopes of the delays, flows
change by -(I + HD)⁻¹ H times a change of the free costs: congestion undoes a part of each shift.
"""

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from ticodm.network.assignment import Delays, Equilibrium
from ticodm.support.arrays import Floats

_MOST_CONGESTED = 2000  # links whose delays are taken to answer their flows: those that do most
_LEAST_FEEDBACK = (
    0.01  # the share of a shift on a link that its own delay must undo to be among them
)


class Sensitivity:
    """The derivatives of some counts, which are sums of movements, at an equilibrium."""

    def __init__(self, settled: Equilibrium, incidence: csr_array) -> None:
        """`incidence` is (count, movement)."""
        network = settled.routes.route_set.network
        swaps = settled.routes.swaps(settled.table, incidence.shape[1]) / np.sqrt(
            settled.dispersion
        )
        self._of_counts = (swaps @ incidence.T).T.tocsr()  # (count, swap)
        self._of_links = swaps if swaps.shape[1] == len(network) else swaps[:, : len(network)]

        law = Delays(network)
        slopes = law.slopes(settled.flows[law.links])
        feedback = slopes * self._of_links.power(2).sum(0)[law.links]
        chosen = np.argsort(-feedback, kind="stable")[:_MOST_CONGESTED]
        chosen = chosen[feedback[chosen] > _LEAST_FEEDBACK]
        self._congested = law.links[chosen]
        of_congested = self._of_links[:, self._congested]
        self._congested_rows = csr_array(of_congested.T @ self._of_links)  # of H
        self._undone = np.zeros((incidence.shape[0], 0))
        if len(chosen):  # by the Woodbury identity
            stiffness = self._congested_rows[:, self._congested].toarray()
            stiffness += np.diag(1 / slopes[chosen] + 1e-9 * stiffness.diagonal())
            with_counts = (self._of_counts @ of_congested).toarray()
            self._undone = cho_solve(cho_factor(stiffness), with_counts.T).T

    def to_costs(self) -> Floats:
        """(count, link): the derivative of each count in each link's free cost."""
        direct = (self._of_counts @ self._of_links).toarray()
        return np.asarray(self._undone @ self._congested_rows - direct)
