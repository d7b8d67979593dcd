"""The posterior of the field's scales, with the field itself integrated out."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.random import Generator
from scipy.linalg import cho_factor, cho_solve

from ticodm.models.overdispersed.field.gaussian import CELL, PARTS, Field
from ticodm.models.overdispersed.inference.evidence import RATE_ERROR, Contrasts, Data
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import in_parallel

_CELLS_PER_BATCH = 2**18
_NODES = 512
_PROPOSAL_WIDTH = 1.25
_MOST_STEPS = 40
_FLAT = 100.0  # the variance of an effect that is all but free


@dataclass(frozen=True)
class ScalePosterior:
    """Some observations, whose covariance is the noise plus each part times its squared scale."""

    values: Floats
    noise: Floats
    parts: Floats  # (part, observation, observation)
    prior_means: Floats
    prior_spreads: Floats

    def covariance(self, scales: Floats) -> Floats:
        return np.asarray(self.noise + np.tensordot(scales**2, self.parts, 1))

    def factor(self, scales: Floats) -> tuple[Floats, bool]:
        """The Cholesky factor of the covariance."""
        covariance = self.covariance(scales)
        found: tuple[Floats, bool] = cho_factor(covariance, lower=True, check_finite=False)
        return found

    def log_density(self, log_scales: Floats) -> float:
        factor = self.factor(np.exp(log_scales))
        misfit = self.values @ cho_solve(factor, self.values, check_finite=False)
        prior = np.sum(((log_scales - self.prior_means) / self.prior_spreads) ** 2)
        return float(-(misfit + prior) / 2 - np.log(factor[0].diagonal()).sum())

    def mode(self, log_scales: Floats) -> tuple[Floats, Floats]:
        """The most probable log scales and the curvature there, by average-information steps."""
        height = self.log_density(log_scales)
        for _ in range(_MOST_STEPS):
            slope, curvature = self._derivatives(log_scales)
            step = np.linalg.solve(curvature, slope)
            step /= max(1, np.abs(step).max())
            while (reached := self.log_density(log_scales + step)) < height and step @ step > 1e-6:
                step /= 2
            log_scales, height = log_scales + step, reached
            if step @ step < 1e-4:
                break
        return log_scales, curvature

    def quadrature(self, log_scales: Floats) -> tuple[Floats, Floats]:
        """Scales and their chances, by importance sampling at fixed points around the mode."""
        mode, curvature = self.mode(log_scales)
        half = np.random.default_rng(0).standard_normal((_NODES // 2, len(mode)))
        standard = np.concatenate([half, -half])
        root = np.linalg.cholesky(np.linalg.inv(curvature))
        nodes = mode + _PROPOSAL_WIDTH * standard @ root.T
        logs = np.array([*in_parallel(self.log_density, nodes)]) + (standard**2).sum(1) / 2
        weights = np.exp(logs - logs.max())
        return np.exp(nodes), weights / weights.sum()

    def _derivatives(self, log_scales: Floats) -> tuple[Floats, Floats]:
        squares = np.exp(2 * log_scales)
        inverse = cho_solve(self.factor(np.sqrt(squares)), np.eye(len(self.values)))
        multipliers = inverse @ self.values
        pushes = squares[:, None] * (self.parts @ multipliers)
        slope = pushes @ multipliers - squares * np.tensordot(self.parts, inverse, 2)
        slope -= (log_scales - self.prior_means) / self.prior_spreads**2
        return slope, 2 * pushes @ inverse @ pushes.T + np.diag(self.prior_spreads**-2)


def scale_posterior(
    field: Field, contrasts: Contrasts, values: Floats, chosen: Ints
) -> ScalePosterior:
    """The law of the chosen observations, as dense matrices."""
    matrices = np.zeros((1 + len(PARTS), len(chosen), len(chosen)))
    step = max(_CELLS_PER_BATCH // field.cell.size, 1)

    def fill(start: int) -> None:
        batch = slice(start, start + step)
        units = (chosen[batch, None] == np.arange(len(values))).astype(float)
        matrices[0, batch] = contrasts.noise(units)[:, chosen]
        weights = contrasts.weigh(units)
        for part in field.active_parts:
            shared = field.part_covariance(part, weights)
            matrices[1 + part, batch] = contrasts.observe(shared)[:, chosen]

    list(in_parallel(fill, range(0, len(chosen), step)))
    matrices = (matrices + matrices.swapaxes(1, 2)) / 2
    # Rounding must not take the covariance below zero where counts run to millions.
    matrices[0] += np.diag(1e-9 * matrices.sum(0).diagonal())
    return ScalePosterior(
        values[chosen], matrices[0], matrices[1:], field.log_scale_means, field.spreads
    )


def block_scale_posterior(
    field: Field, contrasts: Contrasts, values: Floats, chosen: Ints
) -> ScalePosterior:
    """The same for counts alone, straight from the field's factors and with no pass over the table.

    Their rows and columns take free effects, so the cells should share few of those.
    """
    cells = contrasts.data.cells[chosen]
    (rows, columns), matrices = field.pairs.ends(cells), cell_covariances(field, cells)
    noise = np.diag(contrasts.variances[chosen]) + _FLAT * np.ones(matrices.shape[1:])
    in_sample = chosen >= contrasts.data.sample.start
    noise += RATE_ERROR**2 * np.outer(in_sample, in_sample)
    noise += _FLAT * np.equal.outer(rows, rows) + _FLAT * np.equal.outer(columns, columns)
    return ScalePosterior(values[chosen], noise, matrices, field.log_scale_means, field.spreads)


def cell_covariances(field: Field, cells: Ints) -> Floats:
    """(part, cell, cell): the covariance between some entries, at unit scales."""
    rows, columns = field.pairs.ends(cells)
    found = _unmixed_covariances(field, cells)
    for part, mirror in field.mirrors.items():
        both = np.append(cells, columns * field.pairs.shape[1] + rows)
        unit = replace(field, cell=np.ones_like(field.cell), smooth=np.ones_like(field.smooth))
        sizes = (field.cell if part == CELL else field.smooth).ravel()[cells]
        found[part] = mirror.between(cells, _unmixed_covariances(unit, both)[part])
        found[part] *= np.outer(sizes, sizes)
    return found


def _unmixed_covariances(field: Field, cells: Ints) -> Floats:
    rows, columns = field.pairs.ends(cells)
    same_row, same_column = np.equal.outer(rows, rows), np.equal.outer(columns, columns)
    terms = field.terms.reshape(len(field.terms), -1)[:, cells] * field.term_sizes[:, None]
    starts, ends = field.origin_factor[rows], field.destination_factor[columns]
    starts, ends = starts @ starts.T, ends @ ends.T
    first, second, both = np.square(field.smooth_parts)
    smooth = first * starts * same_column + second * ends * same_row + both * starts * ends
    sizes = field.smooth.ravel()[cells].astype(float)
    parts = {
        "coefficients": terms.T @ terms,
        "cell": same_row * same_column * field.cell_variances.ravel()[cells],
        "smooth": smooth * np.outer(sizes, sizes),
        "sizes": same_row * field.origin_errors[rows] ** 2
        + same_column * field.destination_errors[columns] ** 2,
    }
    return np.stack([parts[name] for name in PARTS])


def informative(field: Field, contrasts: Contrasts, count: int) -> Ints:
    """Readings picked without regard to their counts, favouring large expected cells."""
    data, rng = contrasts.data, np.random.default_rng(0)
    if data.size <= count:
        return np.arange(data.size)
    sums = np.arange(len(data.cells), data.size)
    cells = min(len(data.cells), count - min(len(sums), count // 2))
    picked = _pick(rng, _worth(field, contrasts), cells)
    return np.append(picked, rng.permutation(sums)[: count - cells])


def informative_block(field: Field, contrasts: Contrasts, count: int) -> Ints | None:
    """The same among few rows and columns, or None if the counts are too scattered for that."""
    data, rng = contrasts.data, np.random.default_rng(0)
    if len(data.cells) < count:
        return None
    rows, columns = field.pairs.ends(data.cells)
    worth = _worth(field, contrasts)
    density = len(rows) / (len(np.unique(rows)) * len(np.unique(columns)))
    side = int(np.sqrt(1.5 * count / density))
    for lines in (columns, rows):
        sums = np.bincount(lines, worth).astype(float)
        worth = worth * np.isin(lines, _pick(rng, sums, side))
        side = int(1.5 * count * len(np.unique(rows)) / np.count_nonzero(worth)) + 1
    chosen = _pick(rng, worth, count)
    effects = len(np.unique(rows[chosen])) + len(np.unique(columns[chosen]))
    return chosen if len(chosen) - effects >= count / 3 else None


def _worth(field: Field, contrasts: Contrasts) -> Floats:
    signal = contrasts.data.gather(field.noise_variance(np.ones(len(PARTS)))) * contrasts.means
    return (signal / (1 + signal)) ** 2 + 1e-12


def _pick(rng: Generator, weights: Floats, count: int) -> Ints:
    count = min(count, int(np.count_nonzero(weights)))
    return (
        rng.choice(len(weights), count, False, weights / weights.sum()) if count else np.arange(0)
    )


# The law of one observation's sums given all the other evidence, as dense matrices.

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
