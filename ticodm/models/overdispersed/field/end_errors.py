"""The errors of estimated trip ends, as factors on a table that is balanced to the estimates."""

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import Field
from ticodm.problem.constraints import COLUMNS, ROWS
from ticodm.problem.observations.estimated_ends import EstimatedEnds
from ticodm.support.arrays import Floats

_COMMON = 0.25  # set: the share of the variance that all zones share, as from a wrong trip rate


class EndErrors:
    """Standard normal sources: one for all trips, and one for each end of each zone."""

    def __init__(self, ends: EstimatedEnds, field: Field, table: Floats) -> None:
        self._layout, variance = table.shape, np.log1p(ends.error**2)
        margins = [Effects(table, ((ROWS, COLUMNS)[k],), field.pairs).design for k in ends.sides]
        weighted = [each @ diags_array(table.ravel()) for each in margins]
        # A zone of a two-way table has one error for both its ends.
        own = margins[0] + margins[1] if field.reciprocity else vstack(margins, "csr")
        shares = vstack([diags_array(1 / (each.sum(1) + 1e-300)) @ each for each in weighted])
        # A total also takes the errors of the zones at the other ends of its trips.
        spill = np.asarray((shares @ own.T).power(2).sum(1))[: own.shape[0]]
        # The table's own scatter is part of the error already.
        scatter = 1 / np.maximum(np.concatenate([each.sum(1) for each in weighted]), 1e-9)
        wanted = np.maximum(variance * (1 - _COMMON) - scatter[: len(spill)], 0)
        level = csr_array(np.full((1, table.size), np.sqrt(variance * _COMMON)))
        sizes = diags_array(np.sqrt(wanted / np.maximum(spill, 1)))
        self.design = vstack([level, sizes @ own], "csr")  # (source, entry)
        self._variances = np.asarray(self.design.power(2).sum(0)).reshape(table.shape)

    def __len__(self) -> int:
        return int(self.design.shape[0])

    def logs(self, sources: Floats) -> Floats:
        return np.reshape(sources @ self.design, (*sources.shape[:-1], *self._layout))

    def factors(self, sources: Floats) -> Floats:
        """Each has a mean of one."""
        return np.exp(self.logs(sources) - self._variances / 2)
