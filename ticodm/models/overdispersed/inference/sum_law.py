"""The law of one observation's sums given all the other evidence, as dense matrices."""

import numpy as np

from ticodm.models.overdispersed.field.gaussian import Field
from ticodm.models.overdispersed.inference.evidence import Contrasts, Data
from ticodm.models.overdispersed.inference.scales import ScalePosterior, scale_posterior
from ticodm.support.arrays import Floats

_MOST_OTHER_SUMS = 1000


def last_sums_law(
    field: Field, data: Data, working: Floats, without: Floats, pilots: Floats | None
) -> ScalePosterior:
    """Linearised at the `working` intensity, around the intensity `without` these sums.

    Other sums are conditioned on exactly. Counts of cells are too many for that, so they only
    shrink the field, to the spread of `pilots`, which are departures drawn given them.
    """
    contrasts, first = Contrasts(data, data.fit(working)), len(data.cells)
    own = first + np.arange(data.parts[-1].start, data.parts[-1].stop)
    others = np.arange(first, own[0])
    chosen = np.append(others[:: max(-(-len(others) // _MOST_OTHER_SUMS), 1)], own)
    change = np.log((contrasts.working + 1e-12) / (data.fit(without) + 1e-12))
    values = contrasts.misfit + contrasts.observe(change)
    law = scale_posterior(field, contrasts, values, chosen)
    matrices = np.concatenate([law.noise[None], law.parts])
    if count := len(chosen) - len(own):
        whole = matrices.sum(0)
        slopes = np.linalg.solve(whole[:count, :count], whole[:count, count:]).T
        unexplained = np.hstack([-slopes, np.eye(len(own))])
        matrices = unexplained @ matrices @ unexplained.T
    if pilots is not None:
        variances = contrasts.observe(pilots)[:, own].var(0, ddof=1)
        matrices[1:] *= np.median(variances / (matrices[1:].sum(0).diagonal() + 1e-12))
    return ScalePosterior(
        values[own], matrices[0], matrices[1:], law.prior_means, law.prior_spreads
    )
