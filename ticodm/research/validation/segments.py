"""Scoring the split of known tables, under a prior of the modes that has not seen them."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy.stats import binom

from ticodm.inputs.modes import MODES
from ticodm.models.layers.segment_odds import Incoming, ModePrior, SegmentOdds, as_odds
from ticodm.models.layers.splitter import Splitter
from ticodm.posterior.posterior import interval_ends
from ticodm.research.fitting.modes import ModeTable, comes_in, fit_mode_prior, with_incoming
from ticodm.research.validation.scoring import ScoreRow
from ticodm.support.arrays import Floats, Ints

_LARGE_FLOW = 10  # expected trips, from which a flow's interval is scored
_LEVEL = 0.9  # of the intervals


def held_out_priors(
    regions: Sequence[ModeTable], districts: Sequence[Sequence[ModeTable]]
) -> list[ModePrior]:
    """For each region, the prior that is fitted on the other regions and their districts."""
    priors = []
    for left_out in range(len(regions)):
        others = [k for k in range(len(regions)) if k != left_out]
        prior = fit_mode_prior([regions[k] for k in others])
        priors.append(with_incoming(prior, [district for k in others for district in districts[k]]))
    return priors


def held_out_scores(
    regions: Sequence[ModeTable], priors: Sequence[ModePrior], ages: ModeTable, *, draws: int
) -> Iterator[ScoreRow]:
    """Score the split of each region under its own prior, and then the split by `ages`."""
    for region, prior in zip(regions, priors, strict=True):
        yield from split_scores(region, prior, draws=draws)
    yield from split_scores(ages, prior, draws=draws)  # which no part of that prior touches


def split_scores(
    region: ModeTable, prior: ModePrior, *, draws: int, ends: Sequence[str] = ("origins", "both")
) -> Iterator[ScoreRow]:
    """Score the model's split of a known table, and flat shares, for each choice of totals.

    `ends` says which are given: those of the `origins`, or `both`. Flat shares are fitted in
    proportion to the same totals, and get binomial intervals.
    """
    _, problem, pairs, truth = region
    assert problem.segments
    trips = truth.sum(1)
    at_origins = replace(problem, segments=replace(problem.segments, destination_segments=None))
    for totals in ends:
        told = problem if totals == "both" else at_origins
        splitter, model = Splitter.of_segments(told, prior), SegmentOdds(told, prior)
        rng = np.random.default_rng(0)
        expected = model.expected(pairs, trips)
        drawn = np.empty((1, draws, *truth.shape), np.int32)
        for k in range(draws):
            odds = as_odds(expected + model.noise(rng, pairs, trips))
            drawn[0, k] = splitter.split(rng, pairs, trips, splitter.shares(pairs, trips, odds))
        labels = {"region": region.name, "totals": totals}
        mean = drawn.mean((0, 1))
        bounds = interval_ends(drawn[:, :, mean >= _LARGE_FLOW], _LEVEL)
        yield labels | {"method": "model"} | _scores(truth, mean, *bounds)
        shares = splitter.shares(pairs, trips, np.ones(truth.shape))
        mean = trips[:, None] * shares
        cells, segments = np.nonzero(mean >= _LARGE_FLOW)
        bounds = binom.interval(_LEVEL, trips[cells], shares[cells, segments])
        yield labels | {"method": "flat"} | _scores(truth, mean, *bounds)


def incoming_scores(district: ModeTable, prior: ModePrior, *, draws: int) -> Iterator[ScoreRow]:
    """Score the driven share of the trips into a district, with `prior.incoming` and without."""
    name, problem, pairs, truth = district
    trips = truth.sum(1)
    enters = comes_in(district)
    driving = MODES.index("car")
    priors = {"model": prior, "residents": prior.model_copy(update={"incoming": Incoming()})}
    for method, method_prior in priors.items():
        splitter = Splitter.of_segments(problem, method_prior)
        model = SegmentOdds(problem, method_prior)
        rng = np.random.default_rng(0)
        expected = model.expected(pairs, trips)
        drawn = np.empty((draws, enters.sum(), truth.shape[1]), np.int64)
        for k in range(draws):
            # No total binds these trips, so they are multinomial.
            odds = as_odds(expected + model.noise(rng, pairs, trips))
            shares = splitter.shares(pairs, trips, odds)
            drawn[k] = rng.multinomial(trips[enters], shares[enters])
        total = trips[enters].sum()
        driven = drawn[..., driving].sum(1) / total
        lower, upper = np.quantile(driven, [(1 - _LEVEL) / 2, (1 + _LEVEL) / 2])
        yield {
            "district": name,
            "surroundings": "none" if problem.space.has_outside else "mapped",
            "method": method,
            "true_driving": float(truth[enters, driving].sum() / total),
            "driving": float(driven.mean()),
            "lower": float(lower),
            "upper": float(upper),
            "cpc": float(np.minimum(drawn.mean(0), truth[enters]).sum() / total),
        }


def _scores(truth: Ints, mean: Floats, lower: Floats, upper: Floats) -> ScoreRow:
    """The CPC of a (pair, segment) mean, and the coverage of its large flows by their bounds."""
    large = truth[mean >= _LARGE_FLOW]
    return {
        "cpc": float(np.minimum(mean, truth).sum() / truth.sum()),
        "cp90_large": float(np.mean((lower <= large) & (large <= upper))),
        "large_flows": len(large),
    }
