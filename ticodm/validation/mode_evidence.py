"""Whether origins' totals by mode would sharpen the overall table: walkers make short trips."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ticodm.fitting.modes.prior import Region
from ticodm.inputs.modes import MODES
from ticodm.models.overdispersed.prior.expectation import expected_table
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.models.segments.pair_features import Pairs, Setting, habits, relative_length
from ticodm.problem.constraints import make_constraints
from ticodm.support.arrays import Floats
from ticodm.tables.fitting import fit_margins

_TELLING = [MODES.index(mode) for mode in ("walk", "bicycle", "bus", "train")]
_ROUNDS = 5


class _Case:
    """A region's expected table, and the ways in which its origins' modes might tilt it."""

    def __init__(self, region: Region) -> None:
        known, self.truth = region.problem.constraints, region.problem.constraints.fixed
        margins = make_constraints(
            known.shape,
            origin_totals=known.origin_totals,
            destination_totals=known.destination_totals,
        )
        problem = replace(region.problem, constraints=margins, support=None)
        assert problem.segments and problem.segments.origin_segments is not None
        self.expected, setting = expected_table(problem, load_prior()).table, Setting(problem)
        kilometres, breadth = setting.distances(Pairs(*np.ix_(*map(np.arange, known.shape))))
        shapes = np.stack([breadth, relative_length(kilometres), 1 / (1 + (kilometres / 2) ** 2)])
        # Only the use of a mode that the expected lengths of a zone's trips do not explain.
        means = (shapes * self.expected).sum(2) / self.expected.sum(1)
        usual = np.column_stack([np.ones(known.shape[0]), means.T])
        use = habits(setting, problem.segments.origin_segments)[0][:, _TELLING]
        surprises = use - usual @ np.linalg.lstsq(usual, use)[0]
        centred = shapes - means[..., None]
        self.tilts = (surprises.T[:, None, :, None] * centred).reshape(-1, *known.shape)

    def tilted(self, slopes: Floats) -> Floats:
        seed = self.expected * np.exp(np.tensordot(slopes, self.tilts, 1))
        return fit_margins(seed, self.truth.sum(1), self.truth.sum(0), tolerance=1e-5)


def tilt_scores(regions: Sequence[Region]) -> Iterator[dict[str, Any]]:
    """The mean table's scores without the tilt, and with one fitted on the other regions."""
    cases = [_Case(region) for region in regions]
    for region, case in zip(regions, cases, strict=True):
        slopes = _fit([other for other in cases if other is not case])
        for method, table in (("plain", case.tilted(0 * slopes)), ("tilted", case.tilted(slopes))):
            yield {
                "region": region.name,
                "method": method,
                "cpc": float(np.minimum(table, case.truth).sum() / case.truth.sum()),
                "srmse": float(np.sqrt(((table - case.truth) ** 2).mean()) / case.truth.mean()),
            }


def _fit(cases: Sequence[_Case]) -> Floats:
    """Newton steps of a Poisson regression, with the margins fitted between them."""
    slopes = np.zeros(len(cases[0].tilts))
    for _ in range(_ROUNDS):
        gradient, curvature = np.zeros(len(slopes)), np.eye(len(slopes))
        for case in cases:
            table, tilts = case.tilted(slopes).ravel(), case.tilts.reshape(len(slopes), -1)
            gradient += tilts @ (case.truth.ravel() - table)
            curvature += tilts * table @ tilts.T
        slopes += np.linalg.solve(curvature, gradient)
    return slopes
