"""A whole prior from true tables: one part for anywhere, and one for each well-known region."""

import zlib
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from ticodm.errors import InputError
from ticodm.models.overdispersed.field.law import FieldShape
from ticodm.models.overdispersed.prior.choice import Rings
from ticodm.models.overdispersed.prior.fitted import (
    Prior,
    Range,
    Region,
    Surface,
    VariantPrior,
    load_prior,
)
from ticodm.models.overdispersed.prior.separation import Variant
from ticodm.models.overdispersed.prior.surface import fit_table, log_deterrence
from ticodm.research.fitting.examples import Case, Example, cases_of, fit_ranges, rezone
from ticodm.research.fitting.scatter import HeldOutTable, fit_scatter
from ticodm.research.fitting.surfaces import (
    CANDIDATES,
    Folds,
    Omitted,
    Training,
    best_candidate,
    fit_sizes,
    fit_surface,
)
from ticodm.research.fitting.true_tables import is_held_out, source_of, with_imputed_counts
from ticodm.support.arrays import Floats

_FEWEST_AREAS = 3  # to learn how areas differ
FITTED_VARIANTS: tuple[Variant, ...] = ("cost", "distances", "polygons")

_FEWEST_COUNTRIES = 3  # to learn how countries differ
_FEWEST_REGION_AREAS = 6  # for a set to get a region of its own
_MANY_AREAS = 100  # enough for a network of their own, which then cannot learn them by heart
_REZONED_AREAS = 150  # of each set

_GENERAL = Training(steps=400, rate=0.005, decay=1.0, source_decay=0.02, networks=4)  # for anywhere
# from the general network to a region with few areas
_ADAPTED = Training(steps=400, rate=0.003, decay=1.0)
# for a region with many areas
_OWN = Training(steps=9000, rate=0.01, decay=0.05, widths=(96, 48), networks=2)
# the same, for the variants with no map
_OWN_FROM_COSTS = Training(steps=2000, rate=0.01, decay=0.1)
_COUNTRY_FOLDS = 5  # of cross-validation
_AREA_FOLDS = 3

_UNUSED = ("cost", "origin_size", "destination_size")  # they serve the field and the sizes
# Few tables are this large, and they are what conurbations, open areas and countries resemble.
_ZONING_SHARES = {
    "surrounded": 0.25,
    "whole": 0.16,
    "conurbation": 0.08,
    "metropolis": 0.09,
    "fine": 0.01,
}
_SCATTER_TABLES = 240  # picked to fit the scatter
_SIZE_TABLES = 80  # picked to fit the sizes
_RANGE_TABLES = 400  # picked to find the features' ranges
_MOST_SCATTER_CELLS = 250_000  # of a table that is picked for the scatter or the sizes


def make_cases(
    examples: Iterable[Example], variants: Sequence[Variant] = FITTED_VARIANTS
) -> list[Case]:
    """The cases of one set's examples that are not held out, in several zonings and variants."""
    tables = [with_imputed_counts(example) for example in examples if not is_held_out(example)]
    closed = [table for table in tables if table.row_weights is None]
    share = _REZONED_AREAS / max(len(closed), 1)
    for table in closed:
        if table.zoning != "given" or table.rng("rezoned").random() < share:
            tables += rezone(table)
    return [
        case
        for table in tables
        for variant in variants
        for form in _variants_seen(table, variant)
        for case in cases_of(table, form)
    ]


def _variants_seen(example: Example, variant: Variant) -> list[Variant]:
    """The variants in which an example is shown to the surface of `variant`.

    One surface serves polygons with and without centroids, so it must see both. A table with
    unknown rows is shown only as a map.
    """
    if variant != "polygons":
        return [variant] if example.row_weights is None else []
    if example.origins.centroids is None or example.destinations.centroids is None:
        return ["polygons"]
    if example.zoning in ("given", "fine"):
        return ["polygons", "centroids"]
    has_centroids = example.zoning == "whole" or example.rng("variant").random() < 0.6
    return ["centroids" if has_centroids else "polygons"]


def fit_prior(
    cases: Sequence[Case], outlines: Mapping[str, Rings] | None = None, *, cores: int = 1
) -> Prior:
    """Fit each variant that the cases hold, and a region for each set with an outline.

    The tables of fewer than three countries cannot show how countries differ. They give a prior for
    places like their own, which starts from the shipped one.
    """
    areas = sorted({case.example.area for case in cases})
    if len(areas) < _FEWEST_AREAS:
        raise InputError(
            f"A prior needs the tables of {_FEWEST_AREAS} areas or more, to learn how areas "
            f"differ, and there are {len(areas)}. Add areas, or split a large one."
        )
    # Each part has one thread and its own stream, so the result does not depend on the cores.
    with threadpool_limits(1):
        if len({_country(case) for case in cases}) < _FEWEST_COUNTRIES:
            variants = _fit_variants(cases, load_prior().variants, cores)
            return Prior(format_version=2, areas=areas, variants=variants)
        groups = _by_variant(cases)
        with ThreadPoolExecutor(cores) as pool:
            variants = dict(zip(groups, pool.map(fit_general, groups.values()), strict=True))
        regions = _fit_regions(cases, outlines or {}, variants, cores)
    return Prior(format_version=2, areas=areas, variants=variants, regions=regions)


def _fit_regions(
    cases: Sequence[Case],
    outlines: Mapping[str, Rings],
    general: Mapping[Variant, VariantPrior],
    cores: int,
) -> dict[str, Region]:
    """Fit a region for each set with an outline and enough areas, by the region's name."""
    groups = {}
    for name in outlines:
        of_set = [case for case in cases if case.source == name]
        if source_of(name).codes is None:  # a cost matrix could not be told to be from here
            of_set = _by_variant(of_set).get("polygons", [])
        if len({case.example.area for case in of_set}) >= _FEWEST_REGION_AREAS:
            groups[name] = of_set
    # The largest come first, so that the cores finish together.
    names = sorted(groups, key=lambda name: -len(groups[name]))
    with ThreadPoolExecutor(cores) as pool:
        fitted = pool.map(lambda name: _fit_variants(groups[name], general, cores), names)
    regions = {}
    for name, variants in zip(names, fitted, strict=True):
        source = source_of(name)
        regions[source.region or source.country] = Region(
            fitted_on=source.fitted_on,
            outline=outlines[name],
            codes=source.codes,
            variants=variants,
        )
    return regions


def fit_general(cases: Sequence[Case], *, with_sizes: bool = True) -> VariantPrior:
    """Fit one variant's prior for anywhere, on the cases of all countries.

    Cross-validation by country chooses the features and gives the scatter. Problems with both
    margins need no models of sizes, and `with_sizes=False` skips them.
    """
    cases = [case for case in cases if case.example.row_weights is None]
    rng = _rng_for(cases)
    trial = replace(_GENERAL, networks=1)

    def fit(omitted: Omitted, training: Training, fitted_on: Sequence[Case]) -> Surface:
        return fit_surface(
            fitted_on, _chances(fitted_on), _feature_ranges(fitted_on, rng, omitted), training, rng
        )

    trials = {
        omitted: _cross_validate(cases, _country, _COUNTRY_FOLDS, partial(fit, omitted, trial))
        for omitted in CANDIDATES
    }
    omitted = best_candidate(trials)
    surface = fit(omitted, _GENERAL, cases)
    held_out = _held_out_tables(cases, trials[omitted], rng)
    radii = [case.radius for case in cases]
    fitted = _variant_prior(
        cases if with_sizes else [], surface, held_out, (min(radii), max(radii)), rng
    )
    return fitted.model_copy(update={"between_countries": True})


def _fit_variants(
    cases: Sequence[Case], general: Mapping[Variant, VariantPrior], cores: int
) -> dict[Variant, VariantPrior]:
    """Fit a prior for places like these in each variant that the cases hold."""
    return {
        name: _fit_region_variant(group, general[name], cores)
        for name, group in _by_variant(cases).items()
    }


def _fit_region_variant(cases: Sequence[Case], general: VariantPrior, cores: int) -> VariantPrior:
    """Fit one variant's prior for places like these, with the scatter between their areas.

    A few areas adapt the general network, and are cross-validated. Many get networks of their own.
    """
    rng = _rng_for(cases)
    chances = _chances(cases)

    def adapt(fitted_on: Sequence[Case]) -> Surface:
        ranges = general.surface.ranges
        start = general.surface.networks[0]
        return fit_surface(fitted_on, _chances(fitted_on), ranges, _ADAPTED, rng, start)

    if len({case.example.area for case in cases}) < _MANY_AREAS:
        separate = [case for case in cases if not case.example.zoning.startswith("whole")]
        surface = adapt(cases)
        folds = _cross_validate(separate, lambda case: case.example.area, _AREA_FOLDS, adapt)
        held_out = _held_out_tables(separate, folds, rng)
    else:
        ranges = _feature_ranges(cases, rng)
        training = _OWN if cases[0].variant in ("polygons", "centroids") else _OWN_FROM_COSTS
        surface = fit_surface(cases, chances, ranges, training, rng, cores=cores)
        held_out = _held_out_tables(cases, [(surface, list(cases))], rng)
    radii = [case.radius for case in cases]
    low, high = np.quantile(radii, [0.005, 0.97], weights=chances, method="inverted_cdf")
    fitted = _variant_prior(cases, surface, held_out, (low, high), rng)
    if all(case.example.jobs is None for case in cases):
        return fitted.model_copy(update={"destinations_from_jobs": general.destinations_from_jobs})
    return fitted


def _variant_prior(
    cases: Sequence[Case],
    surface: Surface,
    held_out: Sequence[HeldOutTable],
    radii: tuple[float, float],
    rng: Generator,
) -> VariantPrior:
    """Complete a surface to a prior: the scatter from `held_out`, and the sizes from `cases`.

    `radii` is the range of the median zone's radius that it is fit for, in kilometres.
    """
    closed = [case for case in cases if case.example.row_weights is None]
    with_jobs = [case for case in closed if case.example.jobs is not None]
    blind = [case for case, _ in _systematic_sample(closed, _SIZE_TABLES, rng)]
    with_jobs = [case for case, _ in _systematic_sample(with_jobs, _SIZE_TABLES, rng)]
    return VariantPrior(
        surface=surface,
        scatter=fit_scatter(held_out),
        origins=fit_sizes(blind, "origins"),
        destinations=fit_sizes(blind, "destinations"),
        destinations_from_jobs=fit_sizes(with_jobs, "destinations_from_jobs"),
        features="local",
        zone_radii=None if any(case.variant == "cost" for case in cases) else radii,
    )


def _cross_validate(
    cases: Sequence[Case],
    group: Callable[[Case], str],
    count: int,
    fit: Callable[[Sequence[Case]], Surface],
) -> Folds:
    """Grouped k-fold cross-validation: each fold's surface, and the cases that it left out."""
    groups = sorted({group(case) for case in cases})
    folds = []
    for fold in range(min(count, len(groups))):
        hidden = groups[fold::count]
        surface = fit([case for case in cases if group(case) not in hidden])
        folds.append((surface, [case for case in cases if group(case) in hidden]))
    return folds


def _held_out_tables(cases: Sequence[Case], folds: Folds, rng: Generator) -> list[HeldOutTable]:
    """A weighted sample of the cases, each beside what the surface of its fold expects."""
    surfaces = {case: surface for surface, hidden in folds for case in hidden}
    chosen = _systematic_sample(cases, _SCATTER_TABLES, rng)
    return [_held_out_table(case, surfaces[case], weight) for case, weight in chosen]


def _held_out_table(case: Case, surface: Surface, weight: float) -> HeldOutTable:
    """A case's table beside the surface balanced to its margins."""
    example = case.example
    features = case.features
    expected = fit_table(log_deterrence(features, surface), *example.margins, example.support)
    return HeldOutTable(example, FieldShape("local", features, expected), weight)


def _systematic_sample(
    cases: Sequence[Case], count: int, rng: Generator
) -> list[tuple[Case, float]]:
    """Pick `count` times among the cases of moderate size, by systematic sampling.

    Return each case that was picked, with the number of times.
    """
    cases = [case for case in cases if case.example.table.size <= _MOST_SCATTER_CELLS]
    if not cases:
        return []
    marks = np.floor(count * _chances(cases).cumsum() + rng.random())
    times = np.diff(marks, prepend=0)
    return [(case, float(weight)) for case, weight in zip(cases, times, strict=True) if weight]


def _chances(cases: Sequence[Case]) -> Floats:
    """(case,): the chance of picking each case for a fit, summing to one.

    Sets count alike, unless they have very few areas. Small and rezoned tables count less.
    """
    examples = [case.example for case in cases]
    sources, zonings = np.transpose([(example.source, example.zoning) for example in examples])
    chances = np.minimum([len(example.origins.ids) / 25 for example in examples], 1)
    chances[zonings != "given"] /= 2
    for source in np.unique(sources):
        in_set = sources == source
        chances[in_set] /= chances[in_set].sum()
        for zoning, share in _ZONING_SHARES.items():
            special = in_set & (zonings == zoning)
            if special.any():
                chances[special] *= share / chances[special].sum()
        areas = len({example.area for example in examples if example.source == source})
        chances[in_set] *= min(areas / _FEWEST_AREAS, 1) / chances[in_set].sum()
    return np.asarray(chances / chances.sum())


def _feature_ranges(
    cases: Sequence[Case], rng: Generator, omitted: Omitted = ()
) -> dict[str, Range]:
    """The range of each feature that a surface takes, over a sample of the cases."""
    picked = rng.choice(len(cases), _RANGE_TABLES, p=_chances(cases))
    samples = [cases[k].sample.features for k in picked]
    names = [name for name in samples[0] if name not in _UNUSED and not name.startswith(omitted)]
    return fit_ranges(samples, names)


def _by_variant(cases: Sequence[Case]) -> dict[Variant, list[Case]]:
    """The cases grouped by the variant that they fit. Those with centroids join the polygons."""
    groups: dict[Variant, list[Case]] = {}
    for case in cases:
        variant = "polygons" if case.variant == "centroids" else case.variant
        groups.setdefault(variant, []).append(case)
    return groups


def _country(case: Case) -> str:
    return source_of(case.source).country


def _rng_for(cases: Sequence[Case]) -> Generator:
    """A generator seeded by the first case's set and variant, whatever else is being fitted."""
    return np.random.default_rng(zlib.crc32(f"{cases[0].source} {cases[0].variant}".encode()))
