"""Prior predictive checks: warnings for evidence that the prior could hardly have given."""

from collections.abc import Iterator

import numpy as np

from ticodm.models.overdispersed.field.gaussian import PARTS, Field
from ticodm.models.overdispersed.inference.drift import BaseEvidence
from ticodm.models.overdispersed.inference.evidence import Evidence, Readings, intensity_at
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Poisson, Sums, only
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import in_parallel

_SUM_LIMIT = 3.5  # standard deviations, as a root mean square over an observation's sums
_SUM_READINGS = 2**14  # in all the simulations of sums together
_SUM_DRAWS = (12, 32)  # the fewest and the most of those
_COUNT_LIMIT = 4.0  # standard deviations of the distance between counts and the expected table
_WIDENING = 1.5  # of the scales, in the simulations of counts
_PILOT_CELLS = 2**18  # in all those simulations together
_PILOT_DRAWS = (12, 64)  # the fewest and the most of those
_FEWEST_ZONES = 5  # whose sizes can show that a base is transposed
_TRANSPOSED_RATIO = 3.0  # of the variance of its misfits as it is, to that of its transpose

_CELLS = "the pairs of zones that its trips join"
_ASPECTS = ("where its trips start", "where its trips end", _CELLS)


def conflicts(
    problem: Problem,
    balanced: Problem,
    evidence: Evidence,
    base: BaseEvidence | None,
    field: Field,
    mean: Floats,
) -> Iterator[str]:
    """A warning for each piece of evidence that fails a prior predictive check.

    `balanced` is the problem with any estimated margins made exact, and `mean` is the prior's
    table.
    """
    survey = only(problem.select(Cells, Poisson))
    if survey:
        yield from _survey_conflicts(survey, balanced, evidence, field, mean)
    if base:
        base_sums = only(problem.select(Cells, Poisson, earlier=True))
        assert base_sums
        yield from _base_conflicts(base_sums, balanced, base, field, mean)
    yield from _sum_conflicts(evidence, field, mean)


def _sum_conflicts(evidence: Evidence, field: Field, mean: Floats) -> Iterator[str]:
    """A warning for each observation whose sums are far from those of tables from the prior."""
    if not len(evidence.observed.values):
        return
    readings = Readings(evidence, evidence.balanced(mean))
    sums = slice(len(evidence.cells), None)

    def simulate(seed: int) -> Floats:
        """(sum,): the misfits that one draw of the prior and of the errors would have."""
        rng = np.random.default_rng([0, seed])
        departure = field.draw(rng, np.ones(len(PARTS)))[0]
        misfits = readings.observe(departure) + readings.draw_noise(rng, 1)[0]
        return np.asarray(misfits[sums] + readings.errors_of(readings.draw_sources(rng, 1))[0])

    count = int(np.clip(_SUM_READINGS // len(evidence.observed.values), *_SUM_DRAWS))
    spreads = np.sqrt(np.mean(np.square([*in_parallel(simulate, range(count))]), 0))
    misfits = readings.misfit[sums]
    expected = readings.evidence.observed.values - misfits
    for conflict, place in zip(evidence.conflicts, evidence.observation_slices, strict=True):
        if conflict:
            scores = misfits[place] / spreads[place]
            if np.sum(scores**2) > _SUM_LIMIT**2 * len(scores):
                yield conflict(expected[place], spreads[place])


def _survey_conflicts(
    survey: Sums[Cells, Poisson], problem: Problem, evidence: Evidence, field: Field, mean: Floats
) -> Iterator[str]:
    """A warning if no table can hold a survey's trips, or if they are unlike the prior's."""
    advice = "Check that origins come first, and that it is a random sample of the same trips."
    if survey.error.is_subset and not evidence.holds_survey:
        fault = problem.constraints.cannot_hold(
            survey.values, problem.origins, problem.destinations
        )
        yield (
            f"The survey conflicts with the constraints: {fault}. It still guides "
            f"the pattern of trips, but draws need not hold its trips. {advice}"
        )
    elif evidence.surveyed:
        odd = _odd_aspects(evidence, evidence.survey, field, mean)
        if odd:
            yield f"The survey conflicts with the totals and the prior, in {odd[0]}. {advice}"


def _base_conflicts(
    base_sums: Sums[Cells, Poisson],
    problem: Problem,
    base: BaseEvidence,
    field: Field,
    mean: Floats,
) -> Iterator[str]:
    """A warning if a base table seems transposed, or if its cells are unlike the prior's."""
    if _is_transposed(base_sums, problem):
        yield (
            "The base table conflicts with the totals: its columns match the origins far better "
            "than its rows do. Check that origins come first, or in its rows."
        )
    elif _CELLS in _odd_aspects(base.evidence, slice(None), field, mean * base.covered):
        yield (
            "The base table conflicts with the costs: its pattern is unlike any that the prior "
            "expects. Check that its ids name the same zones. If it is a good count of the same "
            "trips, the prior suits this place badly, and a --base-drift below 1 follows the base "
            "more closely. A drift above 1 is for a base of other trips, or from a small sample."
        )


def _odd_aspects(evidence: Evidence, counted: slice, field: Field, mean: Floats) -> list[str]:
    """Phrases for the aspects of some counted cells that fail a prior predictive check.

    The aspects are their sums by origin, their sums by destination, and the cells themselves. One
    fails if it is much further from the prior's table, `mean`, than it is in simulated counts.
    """
    cells = evidence.cells[counted]
    counts = evidence.counts[counted]
    groupings = (*field.pairs.ends(cells), np.arange(len(cells)))

    def expected_counts(intensity: Floats) -> Floats:
        """The balanced intensity of the cells, scaled to as many trips as were counted."""
        means = evidence.balanced(intensity).flat[cells]
        return np.asarray(means * counts.sum() / means.sum())

    usual = expected_counts(mean)

    def distances(trips: Floats | Ints) -> list[float]:
        """For each aspect, the squared distance from the usual counts, in square roots."""
        sums = ((np.bincount(groups, trips), np.bincount(groups, usual)) for groups in groupings)
        return [np.sum((np.sqrt(a + 0.4) - np.sqrt(b + 0.4)) ** 2) for a, b in sums]

    def simulate(seed: int) -> list[float]:
        """The distances of Poisson counts from one draw of the widened prior."""
        rng = np.random.default_rng([0, seed])
        departure = field.draw(rng, np.full(len(PARTS), _WIDENING))[0]
        return distances(rng.poisson(expected_counts(intensity_at(mean, departure))))

    count = int(np.clip(_PILOT_CELLS // mean.size, *_PILOT_DRAWS))
    simulated = [*in_parallel(simulate, range(count))]
    limits = np.mean(simulated, 0) + _COUNT_LIMIT * np.std(simulated, 0) + 1
    return [name for name, odd in zip(_ASPECTS, distances(counts) > limits, strict=True) if odd]


def _is_transposed(base: Sums[Cells, Poisson], problem: Problem) -> bool:
    """Whether a square base table's margins match today's sizes far better when swapped."""
    rows, columns = problem.space.inside
    if problem.origins[rows] != problem.destinations[columns]:
        return False
    table = base.of.share_out(np.asarray(base.values, float), np.ones(problem.shape))[0]
    margins = table.sum(1)[rows], table.sum(0)[columns]
    misfit = swapped_misfit = 0.0  # variances of log ratios
    for side, sizes in enumerate((problem.origin_sizes, problem.destination_sizes)):
        if sizes is None:
            continue
        used = (sizes[rows] > 0) & (margins[0] > 0) & (margins[1] > 0)
        if used.sum() >= _FEWEST_ZONES:
            misfit += np.log(margins[side][used] / sizes[rows][used]).var()
            swapped_misfit += np.log(margins[1 - side][used] / sizes[rows][used]).var()
    return bool(misfit > _TRANSPOSED_RATIO * swapped_misfit + 0.02)
