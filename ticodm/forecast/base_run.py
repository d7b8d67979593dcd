"""What a forecast reads of its base run: the prior, and each draw's table and parameters."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from ticodm.errors import InputError
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import PARTS, TERMS
from ticodm.models.overdispersed.inference.evidence import scaled
from ticodm.models.overdispersed.prior.crossing_prior import load_open_prior
from ticodm.models.overdispersed.prior.expectation import Expectation, expect
from ticodm.models.overdispersed.prior.fitted import NAMED, SHIPPED, Prior, load_prior
from ticodm.models.overdispersed.prior.open_table import expect_open
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.models.sampler import LINK_FLOW
from ticodm.posterior.posterior import Posterior
from ticodm.problem.constraints import BOTH_MARGINS
from ticodm.problem.problem import Problem
from ticodm.problem.store import problem_digest
from ticodm.support.arrays import Floats, Mask
from ticodm.support.furness import furness_factors
from ticodm.tables.fitting import fit_margins

_VALUES_AT_ONCE = 4_000_000
_NEWTON_STEPS, _LONGEST_STEP = 8, 0.5


def check_base(run: Posterior) -> None:
    model = run.summary["model"]
    if model != DEFAULT_MODEL:
        raise InputError(
            f"The run in {run.folder} is of the model {model}, and a forecast needs one of "
            f"{DEFAULT_MODEL}. Make it again with `ticodm reconstruct`, without --model."
        )
    if run.chosen_segment:
        raise InputError("Forecast from the whole run, and then choose the segment of the result.")


class BaseRun:
    """Its arrays cover the zones that had trips, and hold those between external zones too."""

    def __init__(self, run: Posterior, prior: str | Path | None = None) -> None:
        self._run, self.problem, self.draws = run, run.problem, run.draws
        settings = run.summary["settings"]
        self.prior = _prior_of(run, settings.get("prior"), prior)
        self._widening = float(settings.get("prior_scale", 1.0))
        expectation = self.expect(self.problem)
        self.zones, self.field = (expectation.rows, expectation.columns), expectation.field
        self.window = np.ix_(*self.zones)
        support = self.problem.support
        self.support: Mask = np.full(expectation.table.shape, True)
        if support is not None:
            self.support = support[self.window]
        self.expected = expectation.table * self.support
        self.digest = f"{problem_digest(self.problem)}{run.summary['seed']:x}"
        if "coefficient" in run.names:
            self._coefficients = run.variable("coefficient").reshape(self.draws, -1)
            self._scales = run.variable("scale").reshape(self.draws, -1)
        else:  # its one table was expected, or known and only split among segments
            self._coefficients = self._fitted_coefficients(self.tables(0, 1)[0])[None]
            self._scales = np.ones((1, len(PARTS)))
        self.mean_coefficients = self._coefficients.mean(0)
        self.coefficient_variances = self._coefficients.var(0)
        self.usual_scales = np.sqrt(np.mean(self._scales**2, 0))

    def expect(self, problem: Problem) -> Expectation:
        """What this run's prior expects of a problem."""
        if problem.has_external_zones:
            return expect_open(problem, self.prior, load_open_prior(), widening=self._widening)
        return expect(problem, self.prior, widening=self._widening)

    def parameters(self, draw: int) -> tuple[Floats, Floats]:
        """The coefficients and the scales."""
        draw %= len(self._scales)
        return self._coefficients[draw], self._scales[draw]

    def rng(self, draw: int, purpose: str) -> Generator:
        """A stream that is the same in every scenario."""
        key = draw, zlib.crc32(purpose.encode())
        return Generator(SFC64(SeedSequence(int(self.digest, 16), spawn_key=key)))

    def batches(self, count: int) -> Iterator[range]:
        size = max(_VALUES_AT_ONCE // self.problem.cost.size, 1)
        return (range(start, min(start + size, count)) for start in range(0, count, size))

    def tables(self, start: int, stop: int) -> Floats:
        """Those of some draws, in single precision."""
        tables = self._run.stored_range(start, stop)
        if tables.shape[1:] != self.support.shape:
            tables = tables[:, self.zones[0][:, None], self.zones[1]]
        tables = tables.astype(np.float32)
        for table in tables if self.problem.has_external_zones else ():
            self._put_back_external(table)
        return tables

    def link_flows(self, start: int, stop: int) -> Floats:
        return self._run.stored_range(start, stop, LINK_FLOW)

    def whole(self, values: Floats) -> Floats:
        """With the zones that had no trips put back."""
        if values.shape == self.problem.shape:
            return values
        found = np.zeros(self.problem.shape)
        found[self.window] = values
        return found

    def _put_back_external(self, table: Floats) -> None:
        """The trips between external zones were not stored, but the totals count them."""
        given, problem = self.problem.constraints, self.problem
        height, width = (
            int(np.searchsorted(self.zones[k], problem.inside[k].stop)) for k in (0, 1)
        )
        block = self.expected[height:, width:]
        rows, columns = (
            None if totals is None else np.maximum(totals[zones] - sums, 0)[inside:]
            for totals, zones, sums, inside in zip(
                (given.origin_totals, given.destination_totals),
                self.zones,
                (table.sum(1, float), table.sum(0, float)),
                (height, width),
                strict=True,
            )
        )
        if rows is not None and columns is not None and block.size:
            by_row, by_column = furness_factors(
                block, rows, columns, np.ones(len(columns)), 30, 0.1
            )
            block = block * by_row[:, None] * by_column
        elif rows is not None:
            block = block * (rows / np.maximum(block.sum(1), 1e-300))[:, None]
        elif columns is not None:
            block = block * columns / np.maximum(block.sum(0), 1e-300)
        table[height:, width:] = block

    def tilted(self, coefficients: Floats, like: Floats) -> Floats:
        """The prior's table at these coefficients, with the margins of another."""
        seed = scaled(self.expected, np.tensordot(coefficients, self.field.terms[: len(TERMS)], 1))
        # A zone that happens to have no trips in the one table may have some in the future.
        like = like + 1e-3 * self.expected
        return fit_margins(seed, like.sum(1), like.sum(0), tolerance=1e-4)

    def _fitted_coefficients(self, table: Floats) -> Floats:
        """By Poisson regression, with the prior as a penalty."""
        terms, found = self.field.terms[: len(TERMS)].astype(float), np.zeros(len(TERMS))
        precisions = 1 / np.maximum(self.field.term_sizes[: len(TERMS)], 1e-6) ** 2
        slack = self.field.noise_variance(np.ones(len(PARTS)))
        for _ in range(_NEWTON_STEPS):
            means = self.tilted(found, table)
            damping = 1 / (1 + slack * means)
            centred = Effects(means * damping, BOTH_MARGINS).centre(terms).reshape(len(TERMS), -1)
            curvature = (centred * (means * damping).ravel()) @ centred.T + np.diag(precisions)
            slope = centred @ ((table - means) * damping).ravel() - precisions * found
            step = np.linalg.solve(curvature, slope)
            found += step * min(1, _LONGEST_STEP / max(np.abs(step).max(), 1e-12))
        return found


def _prior_of(run: Posterior, digest: str | None, given: str | Path | None) -> Prior:
    """A run records its prior's digest, but not the prior."""
    if given is not None:
        prior = load_prior(given)
        if digest not in (None, prior.digest):
            raise InputError(f"The run in {run.folder} was not made with the prior {given}.")
        return prior
    for name in (SHIPPED, *NAMED):
        for prior in (named := load_prior(name), named.core):
            if digest in (None, prior.digest):
                return prior
    raise InputError(
        f"The run in {run.folder} was made with a prior that this ticodm does not ship. Name its "
        "file with --prior, or make the run again with `ticodm reconstruct`."
    )
