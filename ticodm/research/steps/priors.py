"""The workflow's steps that fit the default model's priors, and that fit and score its evidence.

`national` is always the files that `read_nation` takes. `world`, `lsoas` and `trips` are the files
in folders of true tables.
"""

import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from ticodm.census.ons import read_flows, read_lookup
from ticodm.evidence.fitted import EvidenceFigures, save_figures
from ticodm.files.writing import write_text
from ticodm.inputs.reading import read_input
from ticodm.models.overdispersed.prior.fitted import load_prior, save_prior
from ticodm.models.overdispersed.prior.open_areas import save_open_prior
from ticodm.posterior.problem_format import load_problem
from ticodm.research.fitting.crossing_trips import fit_open_prior
from ticodm.research.fitting.districts import (
    Lsoas,
    lsoas_fitted_on,
    national_set,
    read_lsoas,
    read_nation,
)
from ticodm.research.fitting.examples import example_of
from ticodm.research.fitting.extensions import extend_prior
from ticodm.research.fitting.true_tables import TableSet, is_held_out, read_set, read_trips
from ticodm.research.fitting.whole_prior import fit_prior, make_cases
from ticodm.research.validation.evidence import (
    LaterCensus,
    band_rows,
    base_rows,
    district_forecast_rows,
    fit_drift,
    fit_spreads,
    station_rows,
    summarise_evidence,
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
    cases = [case for table_set in sets for case in make_cases(table_set.areas + table_set.others)]
    fitted = fit_prior(
        cases, {table_set.name: table_set.outline for table_set in sets}, cores=threads
    )
    save_prior(fitted, prior)
    new = set(fitted.areas)
    old = set(load_prior(shipped).areas)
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
    """Add the parts for small zones, detours and other kinds of trip to a core, and save it."""
    examples = [example for folder in folders_of(trips) for example in read_trips(folder)]
    save_prior(
        extend_prior(load_prior(core).core, read_lsoa_tables(lsoas, lookup), examples), prior
    )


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
    save_prior(extend_prior(fit_prior(make_cases(examples))), prior)


def fit_open_areas(
    *, shipped: Path, prior: Path, world: tuple[Path, ...] = (), **national: Path
) -> None:
    """Fit the trips that cross a boundary, around the shipped prior."""
    sets = map(read_set, folders_of(world))
    core = load_prior(shipped).core
    countries = [
        country for table_set in sets for country in table_set.others if not is_held_out(country)
    ]
    save_open_prior(fit_open_prior(read_nation(**national), countries, core), prior)


def folders_of(files: Sequence[Path]) -> list[Path]:
    """The distinct folders that hold these files, sorted."""
    return sorted({path.parent for path in files})


def read_lsoa_tables(files: Sequence[Path], lookup: Path) -> list[Lsoas]:
    """Read the table of LSOAs in each folder that holds some of these files."""
    links = read_lookup(lookup).frame
    return [read_lsoas(folder, links) for folder in folders_of(files)]


def read_sets(
    world: Sequence[Path], lsoas: Sequence[Path], national: dict[str, Path]
) -> list[TableSet]:
    """The tables of commuting that the core of a prior is fitted on."""
    finer = lsoas_fitted_on(read_lsoa_tables(lsoas, national["lookup"]))
    return [*map(read_set, folders_of(world)), national_set(read_nation(**national), finer)]


# A base table, a survey, bands and forecasts.


def score_evidence(
    *, distances: Path, later: list[Path], shipped: Path, table: Path, **national: Path
) -> None:
    """Write what a base table, a survey and bands add in the held-out districts.

    `shipped` is the prior, which is read by name but must rerun this when it changes.
    """
    nation = read_nation(**national)
    bands = read_input("bands", distances).frame
    rows = [*base_rows(nation, _read_later_census(*later)), *survey_rows(nation)]
    rows += band_rows(nation, bands)
    write_text(table, summarise_evidence(rows).to_csv(index=False, float_format="%.4f"))


def score_forecasts(
    *, later: list[Path], bart: list[Path], shipped: Path, table: Path, **national: Path
) -> None:
    """Write the scores of forecasts of the held-out districts and of BART.

    `shipped` is the prior, which is read by name but must rerun this when it changes.
    """
    rows = [*district_forecast_rows(read_nation(**national), _read_later_census(*later))]
    rows += station_rows(*bart)
    write_text(table, summarise_forecasts(rows).to_csv(index=False, float_format="%.4f"))


def fit_evidence(
    *, distances: Path, later: list[Path], shipped: Path, figures: Path, **national: Path
) -> None:
    """Fit and save the drift of a base table around the shipped prior, and the spread of bands."""
    nation = read_nation(**national)
    prior = load_prior(shipped).core
    with_centres, without = fit_spreads(nation, read_input("bands", distances).frame)
    fitted = EvidenceFigures(
        drift=fit_drift(nation, _read_later_census(*later), prior),
        bands_with_centres=with_centres,
        bands_without=without,
        fitted_around=prior.digest,
    )
    save_figures(fitted, figures)


def _read_later_census(
    flows: Path, changes: Path, boundaries: Path, centroids: Path
) -> LaterCensus:
    """Read the MSOAs of 2021: their flows, their shapes and centroids, and their old ids."""
    # Only the old and the new ids are kept, without their headings.
    lookup = read_input("base_zones", changes).frame.iloc[1:, :2].set_axis([0, 1], axis=1)
    ids = sorted(set(lookup.iloc[:, 1]))
    zones = read_input("zones", boundaries).select(ids).frame
    points = read_input("zones", centroids).select(ids).frame
    pairs = read_flows(flows, origin_level="msoa", destination_level="msoa").pairs
    return LaterCensus(pairs.to_frame().astype({"value": np.int64}), zones, points, lookup)
