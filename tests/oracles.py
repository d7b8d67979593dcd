"""Independent answers for the samplers, and small problems to ask them about."""

from collections import Counter

import numpy as np
from scipy.special import gammaln, softmax
from scipy.stats import chisquare

from ticodm.problem.constraints import known_from_cells, make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.support.diagnostics import rhat_and_ess

# Each statistical check fails a correct sampler about once in 10,000 seeds.
SIGNIFICANCE = 1e-4
STANDARD_ERRORS = 4.5


def constrain(shape, origins=None, destinations=None, total=None, cells=None):
    return make_constraints(
        shape,
        origin_totals=origins,
        destination_totals=destinations,
        total=total,
        known=known_from_cells(shape, cells or {}),
    )


def enumerate_tables(shape, origins=None, destinations=None, total=None, cells=None):
    """Every admissible table, by filling in one cell at a time."""
    total = total or sum(origins if origins is not None else destinations)
    tables = np.zeros((1, *shape), int)
    for i, j in np.ndindex(shape):
        most = total if destinations is None else destinations[j]
        options = [cells[i, j]] if cells and (i, j) in cells else range(most + 1)
        tables = np.repeat(tables, len(options), axis=0)
        tables[:, i, j] = np.resize(options, len(tables))
        keep = tables.sum((1, 2)) <= total
        if origins is not None:
            row = tables[:, i].sum(1)
            keep &= row == origins[i] if j == shape[1] - 1 else row <= origins[i]
        if destinations is not None:
            column = tables[:, :, j].sum(1)
            keep &= column == most if i == shape[0] - 1 else column <= most
        tables = tables[keep]
    return tables[tables.sum((1, 2)) == total]


def poisson_log_weights(tables, intensity):
    return (tables * np.log(intensity) - gammaln(tables + 1)).sum((1, 2))


def fit_to_law(draws, tables, intensity):
    """The chi-square p-value of draws against the exact law, with rare tables pooled."""
    seen = Counter(draw.astype(int).tobytes() for draw in draws)
    observed = np.array([seen[table.tobytes()] for table in tables])
    assert observed.sum() == len(draws), "a draw is not admissible"
    expected = len(draws) * softmax(poisson_log_weights(tables, intensity))
    order = np.argsort(expected)
    pooled = max(np.searchsorted(expected[order], 10), 1)
    starts = [0, *range(pooled, len(tables))]
    return chisquare(
        *(np.add.reduceat(part[order], starts) for part in (observed, expected))
    ).pvalue


def standard_error(draws):
    """The Monte Carlo error of the mean of (chain, draw, ...)."""
    return np.nan_to_num(draws.std((0, 1)) / np.sqrt(rhat_and_ess(draws)[1]))


def central_differences(function, point, step=1e-6):
    shifts = step * np.eye(len(point))
    return np.array([(function(point + h) - function(point - h)) / (2 * step) for h in shifts])


def small_problem(shape=(4, 3), *, jobs=None, seed=0, **constraints):
    rng = np.random.default_rng(seed)
    return Problem(
        Space.between(
            tuple(f"o{i}" for i in range(shape[0])), tuple(f"d{j}" for j in range(shape[1]))
        ),
        constraints=constrain(shape, **constraints),
        cost=rng.uniform(1, 9, shape),
        jobs=np.arange(1.0, shape[1] + 1) ** 1.5 if jobs is None else jobs,
        workers=np.arange(10.0, 10 + shape[0]),
    )


def run_chains(sampler, draws, *, chains=2, seed=0):
    """Each variable as (chain, draw, ...), without touching the disk."""
    rng = np.random.default_rng(seed)
    kept = [sampler.advance(rng, sampler.start(rng), draws) for _ in range(chains)]
    return {name: np.stack([each[name] for each in kept]) for name in kept[0]}
