"""The posterior of the field's scales, with the field itself integrated out.

The scales are variance components, and are fitted as in restricted maximum likelihood (REML), but
with a lognormal prior. That needs dense matrices, so only a few hundred readings are used.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve

from ticodm.models.overdispersed.field.gaussian import CELL, PARTS, Field
from ticodm.models.overdispersed.inference.evidence import RATE_ERROR, Evidence, Readings
from ticodm.models.overdispersed.prior.features import thinning
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import in_parallel
from ticodm.support.gaussian import kalman_gain

_CELLS_PER_BATCH = 2**18  # that one thread passes over at a time
_NODES = 512  # at which the scales are integrated
_PROPOSAL_WIDTH = 1.25  # of the nodes, over that of the Laplace approximation
_MOST_STEPS = 40  # of the search for the mode
_FLAT = 100.0  # the variance of an effect that is all but free
_MOST_OTHER_SUMS = 1000  # that a prediction of further sums is conditioned on


@dataclass(frozen=True)
class ScalePosterior:
    """The posterior of the scales in a variance-components model of some readings.

    The `values` are Gaussian with mean zero, and their covariance is the noise plus each part times
    its squared scale. The log scales have independent normal priors.
    """

    values: Floats  # (reading,)
    noise: Floats  # (reading, reading)
    parts: Floats  # (part, reading, reading)
    prior_means: Floats  # (part,): of the log scales
    prior_spreads: Floats

    def covariance(self, scales: Floats) -> Floats:
        """(reading, reading): the covariance of the values at these (part,) scales."""
        return np.asarray(self.noise + np.tensordot(scales**2, self.parts, 1))

    def with_noise(self, variances: Floats) -> "ScalePosterior":
        """The posterior if each reading had independent noise of this further variance."""
        return replace(self, noise=self.noise + np.diag(variances))

    def of_readings(self, chosen: Ints) -> "ScalePosterior":
        """The posterior given only some of the readings."""
        rows, columns = np.ix_(chosen, chosen)
        noise, parts = self.noise[rows, columns], self.parts[:, rows, columns]
        return replace(self, values=self.values[chosen], noise=noise, parts=parts)

    def solve(self, values: Floats, scales: Floats) -> Floats:
        """Each row of (draw, reading) values, times the inverse covariance at its row of scales."""
        solutions = np.empty(values.shape)
        distinct, places = np.unique(scales, axis=0, return_inverse=True)
        for place, node in enumerate(distinct):
            rows = places.ravel() == place
            solutions[rows] = cho_solve(self._cholesky(node), values[rows].T, check_finite=False).T
        return solutions

    def log_density(self, log_scales: Floats) -> float:
        """The log marginal likelihood plus the log prior of these log scales, less a constant."""
        factor = self._cholesky(np.exp(log_scales))
        misfit = self.values @ cho_solve(factor, self.values, check_finite=False)
        prior = np.sum(((log_scales - self.prior_means) / self.prior_spreads) ** 2)
        return float(-(misfit + prior) / 2 - np.log(factor[0].diagonal()).sum())

    def mode(self, log_scales: Floats) -> tuple[Floats, Floats]:
        """The most probable log scales from this start, and the (part, part) information there.

        The steps are those of average-information REML (Gilmour, Thompson and Cullis 1995). Each is
        halved until it climbs.
        """
        height = self.log_density(log_scales)
        for _ in range(_MOST_STEPS):
            gradient, information = self._gradient_and_information(log_scales)
            step = np.linalg.solve(information, gradient)
            step /= max(1, np.abs(step).max())
            reached = self.log_density(log_scales + step)
            while reached < height and step @ step > 1e-6:
                step /= 2
                reached = self.log_density(log_scales + step)
            log_scales = log_scales + step
            height = reached
            if step @ step < 1e-4:
                break
        return log_scales, information

    def quadrature(self, log_scales: Floats) -> tuple[Floats, Floats]:
        """The posterior as (node, part) scales and their probabilities, by importance sampling.

        The nodes are fixed antithetic draws of a widened Laplace approximation, whose mode is
        sought from these log scales.
        """
        mode, information = self.mode(log_scales)
        half = np.random.default_rng(0).standard_normal((_NODES // 2, len(mode)))
        standard = np.concatenate([half, -half])
        root = np.linalg.cholesky(np.linalg.inv(information))
        nodes = mode + _PROPOSAL_WIDTH * standard @ root.T
        log_weights = np.array([*in_parallel(self.log_density, nodes)]) + (standard**2).sum(1) / 2
        weights = np.exp(log_weights - log_weights.max())
        return np.exp(nodes), weights / weights.sum()

    def _cholesky(self, scales: Floats) -> tuple[Floats, bool]:
        """The Cholesky factor of the covariance at these scales, as `cho_solve` takes it."""
        factor, is_lower = cho_factor(self.covariance(scales), lower=True, check_finite=False)
        return factor, is_lower

    def _gradient_and_information(self, log_scales: Floats) -> tuple[Floats, Floats]:
        """The gradient of `log_density`, and the average information that stands for -Hessian."""
        squares = np.exp(2 * log_scales)
        inverse = cho_solve(self._cholesky(np.sqrt(squares)), np.eye(len(self.values)))
        multipliers = inverse @ self.values
        fitted = squares[:, None] * (self.parts @ multipliers)  # each part's share of the values
        gradient = fitted @ multipliers - squares * np.tensordot(self.parts, inverse, 2)
        gradient -= (log_scales - self.prior_means) / self.prior_spreads**2
        return gradient, 2 * fitted @ inverse @ fitted.T + np.diag(self.prior_spreads**-2)


def scale_posterior(
    field: Field, readings: Readings, values: Floats, chosen: Ints
) -> ScalePosterior:
    """The posterior of the scales given the `chosen` readings, whose values are among `values`.

    Each chosen reading costs a pass over the table, for its row of each covariance.
    """
    matrices = np.zeros((1 + len(PARTS), len(chosen), len(chosen)))  # the noise, and each part
    batch_size = max(_CELLS_PER_BATCH // field.cell.size, 1)

    def fill_rows(start: int) -> None:
        """Fill one batch of rows, from `start`, of the noise's and each part's covariance."""
        batch = slice(start, start + batch_size)
        units = (chosen[batch, None] == np.arange(len(values))).astype(float)
        matrices[0, batch] = readings.noise(units)[:, chosen]
        weights = readings.weigh(units)
        for part in field.active_parts:
            covariances = field.part_covariance(part, weights)
            matrices[1 + part, batch] = readings.observe(covariances)[:, chosen]

    list(in_parallel(fill_rows, range(0, len(chosen), batch_size)))
    matrices = (matrices + matrices.swapaxes(1, 2)) / 2
    # Rounding must not take the covariance below zero where counts run to millions.
    matrices[0] += np.diag(1e-9 * matrices.sum(0).diagonal())
    return ScalePosterior(
        values[chosen], matrices[0], matrices[1:], field.log_scale_means, field.spreads
    )


def block_scale_posterior(
    field: Field, readings: Readings, values: Floats, chosen: Ints
) -> ScalePosterior:
    """The posterior of the scales given some `chosen` counts of cells, with no pass over the table.

    The covariances come straight from the field's factors. Each row and column takes a free effect,
    so the cells should lie in few of them.
    """
    cells = readings.evidence.cells[chosen]
    rows, columns = field.pairs.ends(cells)
    parts = cell_covariances(field, cells)
    noise = np.diag(readings.count_variances[chosen]) + _FLAT * np.ones(parts.shape[1:])
    in_survey = chosen >= readings.evidence.survey.start
    noise += RATE_ERROR**2 * np.outer(in_survey, in_survey)
    noise += _FLAT * np.equal.outer(rows, rows) + _FLAT * np.equal.outer(columns, columns)
    return ScalePosterior(values[chosen], noise, parts, field.log_scale_means, field.spreads)


def misfits_without(
    evidence: Evidence, working: Floats, without: Floats
) -> tuple[Readings, Floats]:
    """The readings at the intensity `working`, and their misfits from the intensity `without`."""
    readings = Readings(evidence, evidence.balanced(working))
    change = np.log((readings.working + 1e-12) / (evidence.balanced(without) + 1e-12))
    return readings, readings.misfit + readings.observe(change)


def last_sums_law(
    field: Field, evidence: Evidence, working: Floats, without: Floats, pilots: Floats | None
) -> ScalePosterior:
    """The Gaussian law of the last observation's sums, given all the other evidence.

    Its values are their misfits from the mean intensity `without` them, linearised at the intensity
    `working`. Other sums are conditioned on by regression, at unit scales. Counts of cells are too
    many for that, so they only shrink the field, to the spread of `pilots`: departures drawn given
    them.
    """
    readings, values = misfits_without(evidence, working, without)
    first_sum = len(evidence.cells)
    last_slice = evidence.observation_slices[-1]
    last = first_sum + np.arange(last_slice.start, last_slice.stop)
    others = np.arange(first_sum, last[0])
    others = others[thinning(len(others), _MOST_OTHER_SUMS)]
    joint = scale_posterior(field, readings, values, np.append(others, last))
    matrices = np.concatenate([joint.noise[None], joint.parts])
    if len(others):
        with_others = matrices.sum(0)[: len(others)]
        gain = kalman_gain(with_others[:, len(others) :].T, with_others[:, : len(others)])
        to_residuals = np.hstack([-gain, np.eye(len(last))])
        matrices = to_residuals @ matrices @ to_residuals.T
    if pilots is not None:
        variances = readings.observe(pilots)[:, last].var(0, ddof=1)
        matrices[1:] *= np.median(variances / (matrices[1:].sum(0).diagonal() + 1e-12))
    return replace(joint, values=values[last], noise=matrices[0], parts=matrices[1:])


def cell_covariances(field: Field, cells: Ints) -> Floats:
    """(part, cell, cell): the field's covariance between some flat entries, at unit scales."""
    rows, columns = field.pairs.ends(cells)
    covariances = _unmirrored_covariances(field, cells)
    for part, mirror in field.mirrors.items():
        with_opposites = np.append(cells, columns * field.pairs.shape[1] + rows)
        unit = replace(field, cell=np.ones_like(field.cell), smooth=np.ones_like(field.smooth))
        sizes = (field.cell if part == CELL else field.smooth).ravel()[cells]
        unmirrored = _unmirrored_covariances(unit, with_opposites)[part]
        covariances[part] = mirror.between(cells, unmirrored)
        covariances[part] *= np.outer(sizes, sizes)
    return covariances


def informative_readings(field: Field, readings: Readings, count: int) -> Ints:
    """The indices of up to `count` readings to fit the scales to. Sums may take half, or the rest.

    Cells that expect many trips are favoured. Their counts play no part, as that would bias the
    fit.
    """
    evidence = readings.evidence
    if evidence.size <= count:
        return np.arange(evidence.size)
    rng = np.random.default_rng(0)
    sums = np.arange(len(evidence.cells), evidence.size)
    cell_count = min(len(evidence.cells), count - min(len(sums), count // 2))
    cells = _weighted_sample(rng, _information(field, readings), cell_count)
    return np.append(cells, rng.permutation(sums)[: count - cell_count])


def informative_block(field: Field, readings: Readings, count: int) -> Ints | None:
    """The indices of about `count` counted cells in few rows and columns, to fit the scales to.

    None means that the counts are too few, or so scattered that the effects would absorb most.
    """
    cells = readings.evidence.cells
    if len(cells) < count:
        return None
    rng = np.random.default_rng(0)
    rows, columns = field.pairs.ends(cells)
    information = _information(field, readings)
    density = len(rows) / (len(np.unique(rows)) * len(np.unique(columns)))
    # Keep some columns, and then as many rows as leave half as many cells again as are wanted.
    kept_zones = int(np.sqrt(1.5 * count / density))
    for zones in (columns, rows):
        of_zones = np.bincount(zones, information).astype(float)
        information = information * np.isin(zones, _weighted_sample(rng, of_zones, kept_zones))
        kept_zones = int(1.5 * count * len(np.unique(rows)) / np.count_nonzero(information)) + 1
    chosen = _weighted_sample(rng, information, count)
    effects = len(np.unique(rows[chosen])) + len(np.unique(columns[chosen]))
    return chosen if len(chosen) - effects >= count / 3 else None


def _unmirrored_covariances(field: Field, cells: Ints) -> Floats:
    """(part, cell, cell): the covariance of some flat entries, ignoring any `reciprocity`."""
    rows, columns = field.pairs.ends(cells)
    same_row = np.equal.outer(rows, rows)
    same_column = np.equal.outer(columns, columns)
    terms = field.terms.reshape(len(field.terms), -1)[:, cells] * field.term_sizes[:, None]
    origin_factor = field.origin_factor[rows]
    destination_factor = field.destination_factor[columns]
    between_origins = origin_factor @ origin_factor.T
    between_destinations = destination_factor @ destination_factor.T
    over_origins, over_destinations, over_both = np.square(field.smooth_parts)
    smooth = (
        over_origins * between_origins * same_column
        + over_destinations * between_destinations * same_row
        + over_both * between_origins * between_destinations
    )
    sizes = field.smooth.ravel()[cells].astype(float)
    of_origin_errors = same_row * field.origin_errors[rows] ** 2
    of_destination_errors = same_column * field.destination_errors[columns] ** 2
    parts = {
        "coefficients": terms.T @ terms,
        "cell": same_row * same_column * field.cell_variances.ravel()[cells],
        "smooth": smooth * np.outer(sizes, sizes),
        "sizes": of_origin_errors + of_destination_errors,
    }
    return np.stack([parts[name] for name in PARTS])


def _information(field: Field, readings: Readings) -> Floats:
    """(counted cell,): how much each count says of the size of the noise, from nothing to one.

    This is its Fisher information: the squared share of its variance that is not Poisson's.
    """
    noise_variances = readings.evidence.at_cells(field.noise_variance(np.ones(len(PARTS))))
    signal = noise_variances * readings.expected_counts
    return (signal / (1 + signal)) ** 2 + 1e-12


def _weighted_sample(rng: Generator, weights: Floats, count: int) -> Ints:
    """Up to `count` distinct indices, drawn in proportion to their weights."""
    count = min(count, int(np.count_nonzero(weights)))
    if not count:
        return np.arange(0)
    return rng.choice(len(weights), count, replace=False, p=weights / weights.sum())
