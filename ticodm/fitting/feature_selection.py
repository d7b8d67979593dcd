"""Choosing the general surface's features, by how well they serve countries that are left out."""

from collections.abc import Mapping, Sequence
from statistics import fmean, median
from typing import TypeAlias

from ticodm.fitting.cases import Case
from ticodm.fitting.surface_network import sample_cpc
from ticodm.models.overdispersed.prior.fitted import Surface

# Each surface, with the tables that it was fitted without.
Folds: TypeAlias = list[tuple[Surface, list[Case]]]
# The beginnings of the names of the features that a surface goes without.
Omitted: TypeAlias = tuple[str, ...]

CANDIDATES: tuple[Omitted, ...] = (
    (),
    ("origin_access", "origin_supply", "destination_access", "destination_supply"),
    ("origin_", "destination_"),
)
_SCORED_TABLES = 40  # of each set
_CHANCE_GAIN = 0.003  # in CPC: two fits of the same features differ by about this


def best_candidate(trials: Mapping[Omitted, Folds]) -> Omitted:
    """The first, unless another is better by more than chance."""
    scores = {omitted: _mean_cpc(folds) for omitted, folds in trials.items()}
    scores[next(iter(scores))] += _CHANCE_GAIN
    return max(scores, key=scores.__getitem__)


def _mean_cpc(folds: Folds) -> float:
    """The mean over sets of the median CPC of their published zonings."""
    return fmean(
        median(sample_cpc(case.sample, surface) for case in _scored(hidden, source))
        for surface, hidden in folds
        for source in sorted({case.source for case in hidden})
    )


def _scored(cases: Sequence[Case], source: str) -> list[Case]:
    own = [case for case in cases if case.source == source]
    own = [case for case in own if case.example.zoning == "given"] or own
    return own[:: -(-len(own) // _SCORED_TABLES)]
