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
from ticodm.research.fitting.scatter import Miss, fit_scatter
from ticodm.research.fitting.surfaces import (
    CANDIDATES,
    Folds,
    Omitted,
    Training,
    best_candidate,
    fit_sizes,
    fit_surface,
)
from ticodm.research.fitting.true_tables import completed, is_held_out, source_of
from ticodm.support.arrays import Floats

FEWEST_AREAS = 3
FITTED_VARIANTS: tuple[Variant, ...] = ("cost", "distances", "polygons")

_FEWEST_COUNTRIES = 3
_FEWEST_REGION_AREAS = 6
_MANY_AREAS = 100  # enough for a network of their own, which then cannot learn them by heart
_REZONED_AREAS = 150  # of each set

_GENERAL = Training(steps=400, rate=0.005, decay=1.0, source_decay=0.02, networks=4)
_ADAPTED = Training(steps=400, rate=0.003, decay=1.0)
_OWN = Training(steps=9000, rate=0.01, decay=0.05, widths=(96, 48), networks=2)
_OWN_FROM_COSTS = Training(steps=2000, rate=0.01, decay=0.1)
_COUNTRY_FOLDS, _AREA_FOLDS = 5, 3

_UNUSED = ("cost", "origin_size", "destination_size")  # they serve the field and the sizes
# Few tables are this large, and they are what conurbations, open areas and countries resemble.
_ZONING_SHARES = {
    "surrounded": 0.25,
    "whole": 0.16,
    "conurbation": 0.08,
    "metropolis": 0.09,
    "fine": 0.01,
}
_SCATTER_TABLES, _SIZE_TABLES, _RANGE_TABLES = 240, 80, 400
_MOST_SCATTER_CELLS = 250_000


def make_cases(
    examples: Iterable[Example], variants: Sequence[Variant] = FITTED_VARIANTS
) -> list[Case]:
    """Each example of one set that is not held out, in several zonings, for each variant."""
    tables = [completed(example) for example in examples if not is_held_out(example)]
    closed = [each for each in tables if each.row_weights is None]
    share = _REZONED_AREAS / max(len(closed), 1)
    for each in closed:
        if each.zoning != "given" or each.rng("rezoned").random() < share:
            tables += rezone(each)
    return [
        case
        for each in tables
        for variant in variants
        for form in _forms(each, variant)
        for case in cases_of(each, form)
    ]


def _forms(example: Example, variant: Variant) -> list[Variant]:
    """One surface serves polygons with and without centroids, so it must see both."""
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
    if len(areas) < FEWEST_AREAS:
        raise InputError(
            f"A prior needs the tables of {FEWEST_AREAS} areas or more, to learn how areas differ, "
            f"and there are {len(areas)}. Add areas, or split a large one."
        )
    # Each part has one thread and its own stream, so the result does not depend on the cores.
    with threadpool_limits(1):
        if len({_country(case) for case in cases}) < _FEWEST_COUNTRIES:
            variants = _fit_alike(cases, load_prior().variants, cores)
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
    groups = {}
    for name in outlines:
        own = [case for case in cases if case.source == name]
        if source_of(name).codes is None:  # a cost matrix could not be told to be from here
            own = _by_variant(own).get("polygons", [])
        if len({case.example.area for case in own}) >= _FEWEST_REGION_AREAS:
            groups[name] = own
    # The largest come first, so that the cores finish together.
    names = sorted(groups, key=lambda name: -len(groups[name]))
    with ThreadPoolExecutor(cores) as pool:
        fitted = pool.map(lambda name: _fit_alike(groups[name], general, cores), names)
    return {
        source.region or source.country: Region(
            fitted_on=source.fitted_on, outline=outlines[name], codes=source.codes, variants=own
        )
        for name, source, own in zip(names, map(source_of, names), fitted, strict=True)
    }


def fit_general(cases: Sequence[Case], *, with_sizes: bool = True) -> VariantPrior:
    """Several networks on all countries. Fits that leave some out choose features and the scatter.

    Problems with both margins need no models of sizes.
    """
    cases = [case for case in cases if case.example.row_weights is None]
    rng, trial = _stream(cases), replace(_GENERAL, networks=1)

    def fit(omitted: Omitted, training: Training, some: Sequence[Case]) -> Surface:
        return fit_surface(some, _chances(some), _ranges(some, rng, omitted), training, rng)

    trials = {
        omitted: _folds(cases, _country, _COUNTRY_FOLDS, partial(fit, omitted, trial))
        for omitted in CANDIDATES
    }
    omitted = best_candidate(trials)
    surface, misses = fit(omitted, _GENERAL, cases), _misses(cases, trials[omitted], rng)
    radii = [case.radius for case in cases]
    fitted = _assemble(cases if with_sizes else [], surface, misses, (min(radii), max(radii)), rng)
    return fitted.model_copy(update={"between_countries": True})


def _fit_alike(
    cases: Sequence[Case], general: Mapping[Variant, VariantPrior], cores: int
) -> dict[Variant, VariantPrior]:
    return {
        name: _fit_region(group, general[name], cores) for name, group in _by_variant(cases).items()
    }


def _fit_region(cases: Sequence[Case], general: VariantPrior, cores: int) -> VariantPrior:
    """A surface for places like these, with the scatter between their areas."""
    rng, chances = _stream(cases), _chances(cases)

    def adapt(some: Sequence[Case]) -> Surface:
        ranges, start = general.surface.ranges, general.surface.networks[0]
        return fit_surface(some, _chances(some), ranges, _ADAPTED, rng, start)

    if len({case.example.area for case in cases}) < _MANY_AREAS:
        separate = [case for case in cases if not case.example.zoning.startswith("whole")]
        surface = adapt(cases)
        folds = _folds(separate, lambda case: case.example.area, _AREA_FOLDS, adapt)
        misses = _misses(separate, folds, rng)
    else:
        ranges = _ranges(cases, rng)
        training = _OWN if cases[0].variant in ("polygons", "centroids") else _OWN_FROM_COSTS
        surface = fit_surface(cases, chances, ranges, training, rng, cores=cores)
        misses = _misses(cases, [(surface, list(cases))], rng)
    radii = [case.radius for case in cases]
    low, high = np.quantile(radii, [0.005, 0.97], weights=chances, method="inverted_cdf")
    fitted = _assemble(cases, surface, misses, (low, high), rng)
    if all(case.example.jobs is None for case in cases):
        return fitted.model_copy(update={"destinations_from_jobs": general.destinations_from_jobs})
    return fitted


def _assemble(
    cases: Sequence[Case],
    surface: Surface,
    misses: Sequence[Miss],
    radii: tuple[float, float],
    rng: Generator,
) -> VariantPrior:
    closed = [case for case in cases if case.example.row_weights is None]
    with_jobs = [case for case in closed if case.example.jobs is not None]
    blind, with_jobs = (
        [case for case, _ in _some(each, _SIZE_TABLES, rng)] for each in (closed, with_jobs)
    )
    return VariantPrior(
        surface=surface,
        scatter=fit_scatter(misses),
        origins=fit_sizes(blind, "origins"),
        destinations=fit_sizes(blind, "destinations"),
        destinations_from_jobs=fit_sizes(with_jobs, "destinations_from_jobs"),
        features="local",
        zone_radii=None if any(case.variant == "cost" for case in cases) else radii,
    )


def _folds(
    cases: Sequence[Case],
    group: Callable[[Case], str],
    count: int,
    fit: Callable[[Sequence[Case]], Surface],
) -> Folds:
    """Surfaces that each leave out some of the groups, and between them all."""
    groups = sorted({group(case) for case in cases})
    return [
        (
            fit([case for case in cases if group(case) not in hidden]),
            [case for case in cases if group(case) in hidden],
        )
        for hidden in (groups[fold::count] for fold in range(min(count, len(groups))))
    ]


def _misses(cases: Sequence[Case], folds: Folds, rng: Generator) -> list[Miss]:
    """Some tables, each beside the surface of its fold."""
    surfaces = {case: surface for surface, hidden in folds for case in hidden}
    chosen = _some(cases, _SCATTER_TABLES, rng)
    return [_miss(case, surfaces[case], weight) for case, weight in chosen]


def _miss(case: Case, surface: Surface, weight: float) -> Miss:
    example, features = case.example, case.features
    expected = fit_table(log_deterrence(features, surface), *example.margins, example.support)
    return Miss(example, FieldShape("local", features, expected), weight)


def _some(cases: Sequence[Case], count: int, rng: Generator) -> list[tuple[Case, float]]:
    """Evenly picked tables of moderate size, each with the number of times that it was picked."""
    cases = [case for case in cases if case.example.table.size <= _MOST_SCATTER_CELLS]
    if not cases:
        return []
    marks = np.floor(count * _chances(cases).cumsum() + rng.random())
    times = np.diff(marks, prepend=0)
    return [(case, float(weight)) for case, weight in zip(cases, times, strict=True) if weight]


def _chances(cases: Sequence[Case]) -> Floats:
    """Sets count alike, unless they have very few tables. Small and rezoned ones count less."""
    examples = [case.example for case in cases]
    sources, zonings = np.transpose([(each.source, each.zoning) for each in examples])
    chances = np.minimum([len(each.origins.ids) / 25 for each in examples], 1)
    chances[zonings != "given"] /= 2
    for source in np.unique(sources):
        own = sources == source
        chances[own] /= chances[own].sum()
        for zoning, share in _ZONING_SHARES.items():
            if (special := own & (zonings == zoning)).any():
                chances[special] *= share / chances[special].sum()
        areas = len({each.area for each in examples if each.source == source})
        chances[own] *= min(areas / FEWEST_AREAS, 1) / chances[own].sum()
    return np.asarray(chances / chances.sum())


def _ranges(cases: Sequence[Case], rng: Generator, omitted: Omitted = ()) -> dict[str, Range]:
    picked = rng.choice(len(cases), _RANGE_TABLES, p=_chances(cases))
    samples = [cases[k].sample.features for k in picked]
    names = [name for name in samples[0] if name not in _UNUSED and not name.startswith(omitted)]
    return fit_ranges(samples, names)


def _by_variant(cases: Sequence[Case]) -> dict[Variant, list[Case]]:
    groups: dict[Variant, list[Case]] = {}
    for case in cases:
        groups.setdefault("polygons" if case.variant == "centroids" else case.variant, []).append(
            case
        )
    return groups


def _country(case: Case) -> str:
    return source_of(case.source).country


def _stream(cases: Sequence[Case]) -> Generator:
    return np.random.default_rng(zlib.crc32(f"{cases[0].source} {cases[0].variant}".encode()))
