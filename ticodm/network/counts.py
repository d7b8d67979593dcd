"""Traffic counts, once they are placed on a network's links."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from ticodm.support.arrays import Floats, Ints, Labels
from ticodm.support.record import Record


def counting_errors(counts: Floats) -> Floats:
    """The standard deviation of a count that is given none: 5% of it, and Poisson's."""
    return np.hypot(0.05 * counts, np.sqrt(counts + 1))


@dataclass(frozen=True, eq=False)
class PlacedCounts(Record):
    """Each count is the sum of the flows on some links, such as the two directions of a road."""

    names: Labels  # as messages and the report give them, in the user's own ids
    values: Floats
    errors: Floats  # standard deviations of the counting alone; the routes' error is added later
    members: Ints  # (member, 2): a count, and one of its links
    stations: Labels  # counts with the same station are left out together when the fit is checked
    screenlines: Labels  # blank for a count that is in none
    positions: Floats | None = None  # (count, xy) in the network's plane; NaN if it is no point

    def __len__(self) -> int:
        return len(self.values)

    def incidence(self, links: int) -> csr_array:
        """(count, link)."""
        return csr_array((np.ones(len(self.members)), tuple(self.members.T)), (len(self), links))

    @property
    def links(self) -> list[Ints]:
        """Those of each count."""
        counts, links = self.members[np.argsort(self.members[:, 0], kind="stable")].T
        return np.split(links, np.flatnonzero(np.diff(counts)) + 1)


class ReadCounts(NamedTuple):
    """Counts that were read and placed."""

    placed: PlacedCounts
    attrs: dict[str, Any]  # as a reader's frame has them, and the rows that are `used`
