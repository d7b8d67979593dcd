"""A region's blend for small zones, from a few tables of them."""

import re
import warnings
from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from ticodm.fitting.cases import Case, cases_of, describe
from ticodm.fitting.districts import NEVER_FITTED, SOURCE, Lsoas
from ticodm.fitting.examples import FEWEST_ZONES, Example
from ticodm.fitting.surface_network import Training, fit_surface
from ticodm.fitting.world import source_of
from ticodm.fitting.zonings import merged, part_of
from ticodm.models.overdispersed.prior.fitted import (
    FIRST_PRIOR,
    Blend,
    Prior,
    SmallZones,
    Surface,
    load_prior,
)
from ticodm.models.overdispersed.prior.relative_features import relative_features
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.models.overdispersed.prior.surface import fit_table, log_deterrence
from ticodm.support.arrays import Floats

_FEWEST_TABLES = 2  # so that one can be left out
_CODES = re.compile(r"[EW]0[01]\d{6}")  # output areas and LSOAs
_RADIUS = 0.41  # set: in kilometres, just below the median MSOA of the densest districts
_TRAINING = Training(steps=60, rate=0.0005, decay=1.0)  # more would learn a few tables by heart
_MERGINGS = ((1, 2), (1, 3), (1, 4), (1, 6), (1, 8), (2, 2), (3, 1), (2, 5))


class _Trial(NamedTuple):
    example: Example
    logs: Floats  # (surface, origin, destination)


def with_small_zones(prior: Prior, tables: Sequence[Lsoas], seen: Collection[str] = ()) -> Prior:
    """The prior with a blend for England and Wales. Its networks have `seen` some districts' LSOAs.

    Those would flatter the networks, so they have no say in the weights.
    """
    tables = [each for each in tables if each.example.area not in NEVER_FITTED]
    name = source_of(SOURCE).country
    region, is_all_seen = prior.regions.get(name), all(x.example.area in seen for x in tables)
    if region is None or len(tables) < _FEWEST_TABLES or is_all_seen:
        warnings.warn(
            f"The prior gets no blend for small zones. That needs a region for {name}, and "
            f"{_FEWEST_TABLES} tables under lsoa/, one of which its networks were not fitted on.",
            stacklevel=1,
        )
        return prior
    variants = {
        variant: _fit_blend(fitted.surface, variant, tables, seen)
        for variant, fitted in region.variants.items()
    }
    areas = sorted(each.example.area for each in tables)
    small = SmallZones(codes=_CODES, radius=_RADIUS, variants=variants, areas=areas)
    regions = prior.regions | {name: region.model_copy(update={"small_zones": small})}
    return prior.model_copy(update={"regions": regions})


def _fit_blend(
    start: Surface, variant: Variant, tables: Sequence[Lsoas], seen: Collection[str]
) -> Blend:
    """The weights are those that best predict each table from a surface fitted without it."""
    first = load_prior(FIRST_PRIOR).variants
    forms: list[Variant] = ["polygons", "centroids"] if variant == "polygons" else [variant]
    partners = {form: first.get(form, first["cost"]).surface for form in forms}
    layouts = {
        x.example.area: [x.example, x.by_msoa("origins"), x.by_msoa("destinations")] for x in tables
    }
    cases = [
        case
        for own in layouts.values()
        for example in _zonings(own)
        for form in (forms if own[0].origins.centroids is not None else forms[:1])
        for case in cases_of(example, form)
    ]
    trials = []
    for area in (area for area in layouts if area not in seen):
        surface = _adapted(start, [case for case in cases if case.example.area != area])
        for example in layouts[area]:
            separation, local = describe(example, variant)
            relative = relative_features(separation, example.margins)
            logs = log_deterrence(local, surface), log_deterrence(relative, partners[variant])
            trials.append(_Trial(example, np.stack(logs)))
    return Blend(surface=_adapted(start, cases), partners=partners, weights=_weights(trials))


def _zonings(layouts: Sequence[Example]) -> list[Example]:
    found = [merged(layouts[0], f"{factors}", *factors) for factors in _MERGINGS]
    rng = layouts[0].rng("parts")
    found += [part_of(each, rng) for each in (layouts[0], layouts[-1]) * 2]
    return [each for each in (*layouts, *found) if min(each.table.shape) >= FEWEST_ZONES]


def _adapted(start: Surface, cases: Sequence[Case]) -> Surface:
    """Each of its networks, trained a little further. Each district counts alike."""
    areas = np.array([case.example.area for case in cases])
    chances, rng = 1 / np.equal.outer(areas, areas).sum(1), np.random.default_rng(0)
    networks = [
        fit_surface(cases, chances, start.ranges, _TRAINING, rng, network).networks[0]
        for network in start.networks
    ]
    return start.model_copy(update={"networks": networks})


def _weights(trials: Sequence[_Trial]) -> tuple[float, float]:
    """By Poisson likelihood, with each table counting alike."""

    def loss(weights: Floats) -> tuple[float, Floats]:
        value, slope = 0.0, np.zeros(2)
        for example, logs in trials:
            means, table = (
                fit_table(np.tensordot(weights, logs, 1), *example.margins),
                example.table,
            )
            value -= np.vdot(table, np.log(means)) / table.sum()
            slope += np.tensordot(logs, means - table) / table.sum()
        return value, slope

    own, other = minimize(loss, [0.5, 0.5], jac=True, bounds=[(0, 1.5)] * 2, tol=1e-9).x
    return float(own), float(other)
