"""What a forecast reads of its base run: the prior, and each draw's table and parameters."""

import zlib
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from ticodm.errors import InputError
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import PARTS, TERMS
from ticodm.models.overdispersed.inference.evidence import intensity_at
from ticodm.models.overdispersed.model import prior_of
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.models.overdispersed.prior.fitted import NAMED, SHIPPED, Prior, load_prior
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.models.sampler import ROUTING, Arrays
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.problem_format import problem_digest
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.furness import furness_factors
from ticodm.tables.balancing import balance, both_margins

_VALUES_AT_ONCE = 4_000_000  # cells in one batch of stored tables
_NEWTON_STEPS, _LONGEST_STEP = 8, 0.5  # for the coefficients of a run with no draws


def check_base(run: StoredRun) -> None:
    """Refuse a run that no forecast can start from: another model's, or one segment of a run."""
    model = run.summary["model"]
    if model != DEFAULT_MODEL:
        raise InputError(
            f"The run in {run.folder} is of the model {model}, and a forecast needs one of "
            f"{DEFAULT_MODEL}. Make it again with `ticodm reconstruct`, without --model."
        )
    if not run.is_whole:
        raise InputError(
            "Forecast from the whole run, and then choose the segment or period of the result."
        )


class BaseRun:
    """A stored run, with the prior that it was made with.

    Its (origin, destination) arrays are on the `window` of zones that could have trips, and hold
    the trips between external zones too.
    """

    def __init__(self, run: StoredRun, prior: str | Path | None = None) -> None:
        """`prior` names the run's prior, if that is not one that ticodm ships."""
        self._run = run
        self.problem = run.problem
        self.findings = run.findings
        self.draws = run.draws
        settings = run.summary["settings"]
        self._prior = _fitted_prior(run, settings.get("prior"), prior)
        self._widening = float(settings.get("prior_scale", 1.0))
        expectation = prior_of(self.problem, self._prior, widening=self._widening)
        self.zones = expectation.rows, expectation.columns
        self.window = np.ix_(*self.zones)
        self.field = expectation.field
        self.support: Mask = self.problem.space.allowed[self.window]
        self.expected = expectation.table * self.support
        self.digest = f"{problem_digest(self.problem, run.findings)}{run.summary['seed']:x}"
        if "coefficient" in run.names:
            self._coefficients = run.variable("coefficient").reshape(self.draws, -1)
            self._scales = run.variable("scale").reshape(self.draws, -1)
        else:  # its one table was expected, or known and only split among segments
            self._coefficients = self._fitted_coefficients(self.tables(0, 1)[0])[None]
            self._scales = np.ones((1, len(PARTS)))
        self.mean_coefficients = self._coefficients.mean(0)
        self.coefficient_variances = self._coefficients.var(0)
        self.usual_scales = np.sqrt(np.mean(self._scales**2, 0))

    def prior_for(self, problem: Problem) -> Expectation:
        """This run's prior, applied to the problem of a scenario."""
        return prior_of(problem, self._prior, widening=self._widening)

    def parameters(self, draw: int) -> tuple[Floats, Floats]:
        """One draw's coefficients (term,) and scales of noise (part,)."""
        draw %= len(self._scales)
        return self._coefficients[draw], self._scales[draw]

    def rng(self, draw: int, purpose: str) -> Generator:
        """One draw's random stream for a purpose. Every scenario gets the same one.

        These are common random numbers, which keep chance out of the differences between scenarios.
        """
        key = draw, zlib.crc32(purpose.encode())
        return Generator(SFC64(SeedSequence(int(self.digest, 16), spawn_key=key)))

    def batches(self, count: int) -> Iterator[range]:
        """The first `count` draws, in ranges whose tables are small enough to read at once."""
        size = max(_VALUES_AT_ONCE // self.problem.cost.size, 1)
        return (range(start, min(start + size, count)) for start in range(0, count, size))

    def tables(self, start: int, stop: int) -> Floats:
        """(draw, origin, destination): the tables of a range of draws, in single precision."""
        tables = self._run.stored_range(start, stop)
        if tables.shape[1:] != self.support.shape:
            tables = tables[:, self.zones[0][:, None], self.zones[1]]
        tables = tables.astype(np.float32)
        if self.problem.space.has_external_zones:
            for table in tables:
                self._put_back_external(table)
        return tables

    def routing(self, draw: int | None) -> Arrays:
        """The stored `ROUTING` variables of one draw, or with None their means. It may lack any."""
        run = self._run
        names = [name for name in ROUTING if name in run.names]
        if draw is None:
            return {name: run.average(run.variable(name)) for name in names}
        return {name: run.stored_range(draw, draw + 1, name)[0].astype(float) for name in names}

    def on_all_zones(self, values: Floats) -> Floats:
        """An array on the `window`, widened to all the problem's zones with zeros."""
        if values.shape == self.problem.shape:
            return values
        widened = np.zeros(self.problem.shape)
        widened[self.window] = values
        return widened

    def tilted(self, coefficients: Floats, like: Floats) -> Floats:
        """The prior's table at these coefficients, balanced to the margins of the table `like`."""
        seed = intensity_at(
            self.expected, np.tensordot(coefficients, self.field.terms[: len(TERMS)], 1)
        )
        # A zone that happens to have no trips in the one table may have some in the future.
        like = like + 1e-3 * self.expected
        return balance(seed, both_margins(like.sum(1), like.sum(0)), tolerance=1e-4)

    def _put_back_external(self, table: Floats) -> None:
        """Fill in the trips between external zones, which the totals count but no run stores.

        They are the prior's, balanced to what the stored trips leave of any margins.
        """
        space, constraints = self.problem.space, self.problem.constraints
        height = int(np.searchsorted(self.zones[0], space.origins.internal))
        width = int(np.searchsorted(self.zones[1], space.destinations.internal))

        def unstored(totals: Ints | None, axis: int, first: int) -> Floats | None:
            if totals is None:
                return None
            return np.maximum(totals[self.zones[axis]] - table.sum(1 - axis, float), 0)[first:]

        rows = unstored(constraints.origin_totals, 0, height)
        columns = unstored(constraints.destination_totals, 1, width)
        block = self.expected[height:, width:]
        if rows is not None and columns is not None and block.size:
            start = np.ones(len(columns))
            by_row, by_column = furness_factors(block, rows, columns, start, 30, 0.1)
            block = block * by_row[:, None] * by_column
        elif rows is not None:
            block = balance(block, {ROWS: rows[:, None]})
        elif columns is not None:
            block = balance(block, {COLUMNS: columns[None]})
        table[height:, width:] = block

    def _fitted_coefficients(self, table: Floats) -> Floats:
        """(term,): the coefficients that best explain a table, given its margins.

        This is an overdispersed Poisson regression by Newton's method, with the prior as a penalty.
        """
        terms = self.field.terms[: len(TERMS)].astype(float)
        precisions = 1 / np.maximum(self.field.term_sizes[: len(TERMS)], 1e-6) ** 2
        noise = self.field.noise_variance(np.ones(len(PARTS)))
        coefficients = np.zeros(len(TERMS))
        for _ in range(_NEWTON_STEPS):
            means = self.tilted(coefficients, table)
            damping = 1 / (1 + noise * means)
            centred = Effects(means * damping, BOTH_MARGINS).centre(terms).reshape(len(TERMS), -1)
            curvature = (centred * (means * damping).ravel()) @ centred.T + np.diag(precisions)
            slope = centred @ ((table - means) * damping).ravel() - precisions * coefficients
            step = np.linalg.solve(curvature, slope)
            coefficients += step * min(1, _LONGEST_STEP / max(np.abs(step).max(), 1e-12))
        return coefficients


def _fitted_prior(run: StoredRun, digest: str | None, named: str | Path | None) -> Prior:
    """The prior with the digest that a run recorded: the `named` one, or else a shipped one."""
    if named is not None:
        prior = load_prior(named)
        if digest not in (None, prior.digest):
            raise InputError(f"The run in {run.folder} was not made with the prior {named}.")
        return prior
    for name in (SHIPPED, *NAMED):
        shipped = load_prior(name)
        for prior in (shipped, shipped.core):
            if digest in (None, prior.digest):
                return prior
    raise InputError(
        f"The run in {run.folder} was made with a prior that this ticodm does not ship. Name its "
        "file with --prior, or make the run again with `ticodm reconstruct`."
    )
