"""Warnings for evidence that the prior and the constraints could hardly have given."""

from collections.abc import Iterator

import numpy as np

from ticodm.models.overdispersed.field.gaussian import PARTS, Field
from ticodm.models.overdispersed.inference.drift import Base
from ticodm.models.overdispersed.inference.evidence import Contrasts, Data, scaled
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Poisson, Sums, only
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import in_parallel

_SUM_LIMIT = 3.5  # standard deviations, as a root mean square over an observation's sums
# Counts are set beside those of simulated tables, which scatter more widely than usual.
_COUNT_LIMIT, _WIDENING = 4.0, 1.5
_PILOT_CELLS, _PILOT_DRAWS = 2**18, (12, 64)
_SUM_READINGS, _SUM_DRAWS = 2**14, (12, 32)
_FEWEST_ZONES = 5
_NEARER = 3.0  # times, in variance


def conflicts(
    problem: Problem, balanced: Problem, data: Data, base: Base | None, field: Field, mean: Floats
) -> Iterator[str]:
    """A warning for each piece of evidence that fails a prior predictive check.

    `balanced` is the problem with any estimated margins made exact, and `mean` is the prior's table.
    """
    if sample := only(problem.select(Cells, Poisson)):
        yield from _sample_conflicts(sample, balanced, data, field, mean)
    if base:
        earlier = only(problem.select(Cells, Poisson, earlier=True))
        assert earlier
        yield from _base_conflicts(earlier, balanced, base, field, mean)
    yield from _sum_conflicts(data, field, mean)


def _sum_conflicts(data: Data, field: Field, mean: Floats) -> Iterator[str]:
    """A warning for each observation whose sums are far from what the prior expects."""
    if not len(data.observed.values):
        return
    prior = Contrasts(data, data.fit(mean))
    data, own = prior.data, slice(len(data.cells), None)

    def simulate(seed: int) -> Floats:
        rng = np.random.default_rng([0, seed])
        found = prior.observe(field.draw(rng, np.ones(len(PARTS)))[0]) + prior.draw_noise(rng, 1)[0]
        return np.asarray(found[own] + prior.errors_of(prior.draw_sources(rng, 1))[0])

    count = int(np.clip(_SUM_READINGS // len(data.observed.values), *_SUM_DRAWS))
    spreads = np.sqrt(np.mean(np.square([*in_parallel(simulate, range(count))]), 0))
    misfit = prior.misfit[own]
    for conflict, part in zip(data.conflicts, data.parts, strict=True):
        if conflict and np.sum((misfit[part] / spreads[part]) ** 2) > _SUM_LIMIT**2 * len(
            spreads[part]
        ):
            yield conflict((data.observed.values - misfit)[part], spreads[part])


def _sample_conflicts(
    sample: Sums[Cells, Poisson], problem: Problem, data: Data, field: Field, mean: Floats
) -> Iterator[str]:
    advice = "Check that origins come first, and that it is a random sample of the same trips."
    if sample.error.is_subset and not data.is_nested:
        fault = problem.constraints.cannot_hold(
            sample.values, problem.origins, problem.destinations
        )
        yield (
            f"The survey conflicts with the constraints: {fault}. It still guides "
            f"the pattern of trips, but draws need not hold its trips. {advice}"
        )
    elif data.surveyed and (odd := _oddities(data, data.sample, field, mean)):
        yield f"The survey conflicts with the totals and the prior, in {odd[0]}. {advice}"


def _base_conflicts(
    earlier: Sums[Cells, Poisson], problem: Problem, base: Base, field: Field, mean: Floats
) -> Iterator[str]:
    if _is_transposed(earlier, problem):
        yield (
            "The base table conflicts with the totals: its columns match the origins far better "
            "than its rows do. Check that origins come first, or in its rows."
        )
    elif _CELLS in _oddities(base.data, slice(None), field, mean * base.covered):
        yield (
            "The base table conflicts with the costs: its pattern is unlike any that the prior "
            "expects. Check that its ids name the same zones. If it is a good count of the same "
            "trips, the prior suits this place badly, and a --base-drift below 1 follows the base "
            "more closely. A drift above 1 is for a base of other trips, or from a small sample."
        )


_CELLS = "the pairs of zones that its trips join"
_ASPECTS = ("where its trips start", "where its trips end", _CELLS)


def _oddities(data: Data, readings: slice, field: Field, mean: Floats) -> list[str]:
    """The ways in which some counts are further from the expected table than simulated ones."""
    cells, counts = data.cells[readings], data.counts[readings]
    groups = (*field.pairs.ends(cells), np.arange(len(cells)))

    def expected(seed: Floats) -> Floats:
        means = data.fit(seed).flat[cells]
        return np.asarray(means * counts.sum() / means.sum())

    def distances(found: Floats | Ints) -> list[float]:
        sums = ((np.bincount(each, found), np.bincount(each, usual)) for each in groups)
        return [np.sum((np.sqrt(a + 0.4) - np.sqrt(b + 0.4)) ** 2) for a, b in sums]

    usual, scales = expected(mean), np.full(len(PARTS), _WIDENING)

    def simulate(seed: int) -> list[float]:
        rng = np.random.default_rng([0, seed])
        return distances(rng.poisson(expected(scaled(mean, field.draw(rng, scales)[0]))))

    count = int(np.clip(_PILOT_CELLS // mean.size, *_PILOT_DRAWS))
    simulated = [*in_parallel(simulate, range(count))]
    limits = np.mean(simulated, 0) + _COUNT_LIMIT * np.std(simulated, 0) + 1
    return [name for name, odd in zip(_ASPECTS, distances(counts) > limits, strict=True) if odd]


def _is_transposed(base: Sums[Cells, Poisson], problem: Problem) -> bool:
    rows, columns = problem.space.inside
    if problem.origins[rows] != problem.destinations[columns]:
        return False
    table = base.of.share_out(np.asarray(base.values, float), np.ones(problem.shape))[0]
    sums = table.sum(1)[rows], table.sum(0)[columns]
    misfits = np.zeros(2)
    for side, sizes in enumerate((problem.origin_sizes, problem.destination_sizes)):
        if sizes is None:
            continue
        used = (sizes[rows] > 0) & (sums[0] > 0) & (sums[1] > 0)
        if used.sum() >= _FEWEST_ZONES:
            misfits += [np.log(sums[k][used] / sizes[rows][used]).var() for k in (side, 1 - side)]
    return bool(misfits[0] > _NEARER * misfits[1] + 0.02)
