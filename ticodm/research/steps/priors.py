"""Fitting the prior of the overdispersed model."""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ticodm.census.ons import read_flows, read_lookup
from ticodm.evidence.fitted import EvidenceFigures, save_figures
from ticodm.files.tabular.grid import read_zone_list
from ticodm.files.writing import write_text
from ticodm.inputs.bands import read_bands
from ticodm.inputs.reading import read_input
from ticodm.models.overdispersed.prior.fitted import load_prior, save_prior
from ticodm.models.overdispersed.prior.open_areas import save_open_prior
from ticodm.posterior.problem_format import load_problem
from ticodm.research.fitting.crossing_trips import fit_open_prior
from ticodm.research.fitting.districts import (
    Lsoas,
    for_networks,
    national_set,
    read_lsoas,
    read_nation,
)
from ticodm.research.fitting.examples import example_of
from ticodm.research.fitting.extensions import extended
from ticodm.research.fitting.true_tables import TableSet, is_held_out, read_set, read_trips
from ticodm.research.fitting.whole_prior import fit_prior, make_cases
from ticodm.research.validation.evidence import (
    LaterCensus,
    band_rows,
    base_rows,
    district_rows,
    fit_drift,
    fit_spreads,
    station_rows,
    summarise,
    summarise_forecasts,
    survey_rows,
)


def refit(
    *,
    shipped: Path,
    prior: Path,
    world: tuple[Path, ...] = (),
    lsoas: tuple[Path, ...] = (),
    threads: int = 1,
    **national: Path,
) -> None:
    """Fit a prior's core on every set of tables, and warn if the shipped one had others."""
    sets = read_sets(world, lsoas, national)
    cases = [case for each in sets for case in make_cases(each.areas + each.others)]
    fitted = fit_prior(cases, {each.name: each.outline for each in sets}, cores=threads)
    save_prior(fitted, prior)
    new, old = set(fitted.areas), set(load_prior(shipped).areas)
    if new != old:
        warnings.warn(
            f"{prior} differs from the shipped prior, {shipped}: it is fitted on "
            f"{len(new - old):,} other areas, and lacks {len(old - new):,}.",
            stacklevel=1,
        )


def extend(
    *,
    core: Path,
    lookup: Path,
    lsoas: tuple[Path, ...] = (),
    trips: tuple[Path, ...] = (),
    prior: Path,
) -> None:
    """Add the parts for small zones, detours and other kinds of trip."""
    examples = [each for folder in folders_of(trips) for each in read_trips(folder)]
    save_prior(extended(load_prior(core).core, read_lsoa_tables(lsoas, lookup), examples), prior)


def fit_own(
    *,
    problems: tuple[Path, ...] = (),
    truths: tuple[Path, ...] = (),
    areas: tuple[str, ...] = (),
    prior: Path,
) -> None:
    """Fit a prior on cities' true tables."""
    examples = [
        example_of(area, load_problem(problem), np.load(truth))
        for area, problem, truth in zip(areas, problems, truths, strict=True)
    ]
    save_prior(extended(fit_prior(make_cases(examples))), prior)


def fit_open_areas(
    *, shipped: Path, prior: Path, world: tuple[Path, ...] = (), **national: Path
) -> None:
    """Fit the trips that cross a boundary, around the shipped prior."""
    sets = map(read_set, folders_of(world))
    core = load_prior(shipped).core
    countries = [x for each in sets for x in each.others if not is_held_out(x)]
    save_open_prior(fit_open_prior(read_nation(**national), countries, core), prior)


def folders_of(files: Sequence[Path]) -> list[Path]:
    return sorted({path.parent for path in files})


def read_lsoa_tables(files: Sequence[Path], lookup: Path) -> list[Lsoas]:
    links = read_lookup(lookup).frame
    return [read_lsoas(folder, links) for folder in folders_of(files)]


def read_sets(
    world: Sequence[Path], lsoas: Sequence[Path], national: dict[str, Path]
) -> list[TableSet]:
    """The tables of commuting that the core of a prior is fitted on."""
    finer = for_networks(read_lsoa_tables(lsoas, national["lookup"]))
    return [*map(read_set, folders_of(world)), national_set(read_nation(**national), finer)]


# Validating a base table, a survey and bands, and fitting their figures again.


def score_evidence(
    *, distances: Path, later: list[Path], shipped: Path, table: Path, **national: Path
) -> None:
    """`shipped` is the prior, which is read by name but must rerun this when it changes."""
    nation, bands = read_nation(**national), read_bands(distances).frame
    rows = [*base_rows(nation, read_later(*later)), *survey_rows(nation)]
    rows += band_rows(nation, bands)
    write_text(table, summarise(rows).to_csv(index=False, float_format="%.4f"))


def score_forecasts(
    *, later: list[Path], bart: list[Path], shipped: Path, table: Path, **national: Path
) -> None:
    rows = [*district_rows(read_nation(**national), read_later(*later))]
    rows += station_rows(*bart)
    write_text(table, summarise_forecasts(rows).to_csv(index=False, float_format="%.4f"))


def fit_evidence(
    *, distances: Path, later: list[Path], shipped: Path, figures: Path, **national: Path
) -> None:
    """Fit the drift of a base table around that prior, and the spread of bands."""
    nation, prior = read_nation(**national), load_prior(shipped).core
    with_centres, without = fit_spreads(nation, read_bands(distances).frame)
    found = EvidenceFigures(
        drift=fit_drift(nation, read_later(*later), prior),
        bands_with_centres=with_centres,
        bands_without=without,
        fitted_around=prior.digest,
    )
    save_figures(found, figures)


def read_later(flows: Path, changes: Path, boundaries: Path, centroids: Path) -> LaterCensus:
    lookup = read_zone_list(changes).iloc[1:, :2]
    ids = sorted(set(lookup.iloc[:, 1]))
    zones, points = (
        read_input("zones", path).select(ids).frame for path in (boundaries, centroids)
    )
    pairs = read_flows(flows, origin_level="msoa", destination_level="msoa").pairs
    return LaterCensus(pairs.to_frame().astype({"value": np.int64}), zones, points, lookup)
