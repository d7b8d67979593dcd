"""What a forecast reads of its base run: the prior, and each draw's table and parameters."""

import zlib
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence

from ticodm.errors import InputError
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import (
    CELL,
    COEFFICIENTS,
    PARTS,
    SIZES,
    SMOOTH,
    TERMS,
    Field,
    centred_variance,
)
from ticodm.models.overdispersed.inference.drift import FieldOverTime
from ticodm.models.overdispersed.inference.evidence import is_held, scaled
from ticodm.models.overdispersed.model import prior_of
from ticodm.models.overdispersed.prior.expectation import Expectation
from ticodm.models.overdispersed.prior.fitted import NAMED, SHIPPED, Prior, load_prior
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.models.sampler import LINK_FLOW
from ticodm.posterior.posterior import Posterior
from ticodm.posterior.problem_format import problem_digest
from ticodm.problem.constraints import BOTH_MARGINS, COLUMNS, ROWS, SummedAxes
from ticodm.problem.estimates import as_if_exact
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Lognormal, Margin, Poisson, only
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.cores import in_parallel
from ticodm.support.furness import furness_factors
from ticodm.tables.balancing import balance, both_margins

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
        self.findings = run.findings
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

    def expect(self, problem: Problem) -> Expectation:
        """What this run's prior expects of a problem."""
        return prior_of(problem, self.prior, widening=self._widening)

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
        for table in tables if self.problem.space.has_external_zones else ():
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
            int(np.searchsorted(self.zones[k], problem.space.inside[k].stop)) for k in (0, 1)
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
            block = balance(block, {ROWS: rows[:, None]})
        elif columns is not None:
            block = balance(block, {COLUMNS: columns[None]})
        table[height:, width:] = block

    def tilted(self, coefficients: Floats, like: Floats) -> Floats:
        """The prior's table at these coefficients, with the margins of another."""
        seed = scaled(self.expected, np.tensordot(coefficients, self.field.terms[: len(TERMS)], 1))
        # A zone that happens to have no trips in the one table may have some in the future.
        like = like + 1e-3 * self.expected
        return balance(seed, both_margins(like.sum(1), like.sum(0)), tolerance=1e-4)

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


# An intensity for each draw of a base run, recovered from its table and carried into the future.
#
# A run stores tables and not intensities. But given a draw's table, the evidence says little more of
# its intensity, so a gamma-Poisson update recovers one from the run's own means and variances. It
# is made first for blocks of pairs, which keeps what rises and falls together in a sparse table.

_READ_VALUES, _FEWEST_READ = 50_000_000, 200  # for the means and variances
_TRIPS_PER_PAIR_OF_GROUPS, _MOST_GROUPS = 600, 24
_COST_CLASSES = (0.25, 0.5, 0.75, 0.92)  # the shares of trips at their edges
_PRIOR_TRIPS = 2.0  # what the prior's table counts for, beside the trips of all the draws
_SHARES_OF_PRIOR_VARIANCE = (0.01, 2.0)
_NEARLY_EVERYONE = 0.9
_SHRINKING_STEPS = 20
_FEW_TRIPS = 10.0  # the neighbours of a pair must have more to correct its guess by much


class Intensities:
    def __init__(self, base: BaseRun, drift: float) -> None:
        self._base, problem, field = base, base.problem, base.field
        is_known = base.support & (problem.is_known | problem.known_cells[base.window])
        self._seen, unseen, is_counted = _surveyed(base)
        is_known |= is_counted
        self._blocks = _blocks(base)
        self._blocks[is_known] = self._blocks.max() + 1
        count, mean, variance, sums = self._moments()
        guess = base.tilted(base.mean_coefficients, mean + self._seen) * unseen
        noise = field.noise_variance(base.usual_scales)
        # A known count was a Poisson draw too, so its intensity is shrunk towards the prior's.
        of_known, spreads = np.zeros((2, *mean.shape))
        if is_known.any():
            local = _like_neighbours(field, mean * is_known, guess * is_known)
            own = (each[is_known] for each in (mean, local, noise))
            of_known[is_known], spreads[is_known] = _given_counts(*own)
        self._known_spreads = spreads.astype(np.float32)
        if base.draws:
            mean = guess * (count * mean + _PRIOR_TRIPS) / (count * guess + _PRIOR_TRIPS)
        self.mean: Floats = np.where(is_known, of_known, mean)
        if base.draws:
            terms = np.square(field.terms[: len(TERMS)])
            noise = np.expm1(noise) + np.tensordot(base.coefficient_variances, terms, 1)
            self._fit_spreads(count, variance, sums, noise * ~is_known)
        self._drift = (
            _drift_field(field, drift, base.usual_scales) if drift and base.draws else None
        )
        self._median, self._expansion = self.mean.astype(np.float32), 1 / unseen
        self.mean = self.mean * self._expansion
        # A scenario states its trip ends, so drift moves estimated ones no more than exact ones.
        self._estimated = tuple(ends.of.axes for ends in problem.select(Margin, Lognormal))
        if self._drift:
            summed = self._estimated or problem.constraints.summed_axes
            variances = _unabsorbed(self._drift, self.mean, summed)
            self._drift_shift = (variances / 2).astype(np.float32)

    def of(self, first: int, tables: Floats) -> Iterator[Floats]:
        """Those of some draws with these tables, in the future. They are not balanced.

        Each two draws drift in opposite directions, so that chance does not move the mean.
        """
        drift: Any = 0.0
        for draw, table in enumerate(tables, first):
            if self._drift and (draw == first or draw % 2 == 0):
                scales = self._base.parameters(draw - draw % 2)[1] / self._base.usual_scales
                scales[COEFFICIENTS] = 1
                drift = self._drift.draw(self._base.rng(draw // 2, "drift"), scales)[0]
                drift = drift.astype(np.float32)
            yield self._recovered(draw, table, -drift if draw % 2 else drift)

    def _recovered(self, draw: int, table: Floats, drift: Floats) -> Floats:
        rng, spreads = self._base.rng(draw, "recovery"), self._spreads
        shapes, table = 1 / self._block_spreads, table - self._seen
        factors = rng.standard_gamma(shapes + self._sums(table)) / (shapes + self._block_means)
        means = self._median * factors.astype(np.float32).take(self._blocks)
        counts = 1 + spreads * table
        means *= counts / (1 + spreads * means)
        # A lognormal with the gamma's moments is several times as quick to draw.
        variances = np.log1p(spreads / counts + self._known_spreads)
        logs = np.sqrt(variances) * rng.standard_normal(table.shape, np.float32) - variances / 2
        totals = {
            axes: (means * np.exp(logs) * self._expansion).sum(axes, float, keepdims=True)
            for axes in self._estimated
        }
        if self._drift:
            logs += drift
            logs -= self._drift_shift
        means *= np.exp(logs, out=logs)
        found = np.multiply(means, self._expansion, dtype=float)
        return balance(found, totals, tolerance=1e-4) if totals else found

    def _sums(self, table: Floats) -> Floats:
        return np.asarray(np.bincount(self._blocks.ravel(), table.ravel()), float)

    def _moments(self) -> tuple[int, Floats, Floats, Floats]:
        """How many draws were read, each cell's mean and variance, and each draw's block sums."""
        base = self._base
        count = min(max(base.draws, 1), max(_READ_VALUES // base.expected.size, _FEWEST_READ))
        count = 1 if base.problem.is_known else count
        centre = base.expected.astype(np.float32)

        def read(batch: range) -> tuple[Floats, Floats, Floats]:
            tables = base.tables(batch.start, batch.stop)
            tables -= self._seen
            sums, total = np.array([*map(self._sums, tables)]), tables.sum(0, float)
            tables -= centre
            return total, np.square(tables, out=tables).sum(0, float), sums

        mean, squares, blocks = np.zeros(centre.shape), np.zeros(centre.shape), []
        for first, second, sums in in_parallel(read, base.batches(count)):
            mean += first / count
            squares += second
            blocks.append(sums)
        variance = (squares - count * (mean - centre) ** 2) / max(count - 1, 1)
        return count, mean, variance, np.concatenate(blocks)

    def _fit_spreads(self, count: int, variance: Floats, sums: Floats, guess: Floats) -> None:
        """The relative variances of the intensities of blocks, and of cells within those."""
        mean, chance = self.mean, self.mean.copy()
        for axes in {ROWS, COLUMNS} & {*self._base.problem.constraints.summed_axes}:
            chance *= 1 - mean / np.maximum(mean.sum(axes, keepdims=True), 1e-300)
        whole = _excess(count, mean, variance - chance, guess)
        means = self._block_means = np.maximum(self._sums(mean), 1e-30)
        excess = sums.var(0) * count / max(count - 1, 1) - self._sums(chance)
        found = _excess(count, means, excess, self._sums(mean * guess) / means / 2)
        self._block_spreads = np.maximum(found, 1e-14)
        within = (1 + whole) / (1 + self._block_spreads[self._blocks]) - 1
        self._spreads = np.maximum(within, 0).astype(np.float32)


def _surveyed(base: BaseRun) -> tuple[Any, Floats | float, Mask | bool]:
    """A survey's trips are in every table, so only the others scatter around an intensity.

    Returns those trips, the share of each pair's that were not seen, and the pairs that a survey
    of nearly everyone has as good as counted.
    """
    problem, survey = base.problem, only(base.problem.select(Cells, Poisson))
    if not survey or not is_held(survey, as_if_exact(problem)):
        return 0.0, 1.0, False
    covered = (survey.of.covered & problem.constraints.free)[base.window]
    seen = (survey.values[base.window] * covered).astype(np.float32)
    share = seen.sum() / max(base.tables(0, 1)[0][covered].sum(), 1)
    if share > _NEARLY_EVERYONE:
        return 0.0, 1.0, covered
    return seen, 1 - share * covered, False


def _like_neighbours(field: Field, counts: Floats, guess: Floats) -> Floats:
    """The guess, corrected by the counts of nearby pairs, as the smooth field would have it."""
    starts, ends = (
        np.maximum(each @ each.T, 0) ** 2
        for each in (field.origin_factor, field.destination_factor)
    )
    for weights in (starts, ends):
        np.fill_diagonal(weights, 0)  # a pair's own count must not be used twice
    guess = guess * (starts @ counts + _FEW_TRIPS) / (starts @ guess + _FEW_TRIPS)
    return np.asarray(guess * (counts @ ends + _FEW_TRIPS) / (guess @ ends + _FEW_TRIPS))


def _given_counts(counts: Floats, guess: Floats, noise: Floats) -> tuple[Floats, Floats]:
    """The mean and relative variance of a lognormal intensity, given its Poisson count.

    A gamma's thin tail would pull a large count most of the way to a small guess.
    """
    noise = np.maximum(noise, 1e-9)
    median = np.log(np.maximum(guess, 1e-30)) - noise / 2
    logs = np.maximum(np.log(counts + 1e-30), median + noise / 2)
    for _ in range(_SHRINKING_STEPS):
        variances = 1 / (np.exp(logs) + 1 / noise)
        logs += variances * (counts - np.exp(logs) - (logs - variances / 2 - median) / noise)
    return np.exp(logs), np.expm1(variances)


def _excess(count: int, mean: Floats, excess: Floats, guess: Floats) -> Floats:
    """Relative variances, shrunk to a multiple of a guess where the draws are too few to tell."""
    mean = np.maximum(mean, 1e-12)
    found = excess / mean**2

    def errors(spreads: Floats) -> Floats:
        return np.asarray((2 * (1 / mean + spreads) ** 2 + 1 / mean**3) / max(count - 1, 1e-12))

    weights = guess / (errors(guess) + guess**2)
    if count > 1 and (size := np.vdot(weights, guess)) > 0:
        guess = guess * np.clip(np.vdot(weights, found) / size, *_SHARES_OF_PRIOR_VARIANCE)
    trust = guess**2 / (guess**2 + errors(guess))
    return np.maximum(guess + trust * (found - guess), 0)


def _blocks(base: BaseRun) -> Ints:
    """A label for each pair, by a group of near origins, one of destinations, and its cost."""
    trips, field = base.expected, base.field
    most = int(np.clip(np.sqrt(trips.sum() / _TRIPS_PER_PAIR_OF_GROUPS), 1, _MOST_GROUPS))
    starts = _groups(field.origin_factor, trips.sum(1), most)
    ends = _groups(field.destination_factor, trips.sum(0), most)
    cost = field.terms[TERMS.index("cost")]
    edges = np.quantile(cost, _COST_CLASSES, weights=trips + 1e-300, method="inverted_cdf")
    return (starts[:, None] * most + ends) * (len(edges) + 1) + np.searchsorted(edges, cost)


def _groups(factor: Floats, sizes: Floats, most: int) -> Ints:
    """Each zone joins the most alike of some large zones, which are unlike each other."""
    labels, likeness = np.zeros(len(sizes), np.int64), np.zeros(len(sizes))
    for group in range(min(most, max(len(sizes) // 3, 1))):
        own = factor @ factor[np.argmax(sizes * (1 - likeness) ** 2)]
        labels[own > likeness] = group
        likeness = np.maximum(likeness, own)
    return labels


def _unabsorbed(drift: Field, mean: Floats, summed: SummedAxes) -> Floats:
    """Each cell's variance once the totals are met. Half of it would raise the cell's mean."""
    effects = Effects(mean, summed)
    found = centred_variance(drift, effects, with_terms=False)
    for size, term in zip(drift.term_sizes, drift.terms, strict=True):
        found += (size * effects.centre(term.astype(float))) ** 2
    for errors, axes in ((drift.origin_errors[:, None], COLUMNS), (drift.destination_errors, ROWS)):
        shares = mean / np.maximum(mean.sum(axes, keepdims=True), 1e-300) * (axes in summed)
        found += errors**2 * (1 - 2 * shares) + ((shares * errors) ** 2).sum(axes, keepdims=True)
    return found


def _drift_field(field: Field, drift: float, scales: Floats) -> Field:
    """The change of a field between two times, which is taken to have no direction."""
    over_time = FieldOverTime(field, drift)
    parts = np.sqrt(2 * (1 - over_time.correlations[:, 0, 1])) * scales
    # Coefficients far from the prior's do not change any faster, so they take no scale.
    terms = np.sqrt(2 * (1 - over_time.term_correlations[:, 0, 1]))
    return replace(
        field,
        bound=None,
        term_sizes=field.term_sizes * terms,
        cell=field.cell * np.float32(parts[CELL]),
        smooth=field.smooth * np.float32(parts[SMOOTH]),
        origin_errors=field.origin_errors * parts[SIZES],
        destination_errors=field.destination_errors * parts[SIZES],
    )
