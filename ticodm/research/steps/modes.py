"""Fitting the prior of the modes to census flows by mode, and scoring it on held-out regions."""

from itertools import chain
from pathlib import Path

from ticodm.files.writing import write_text
from ticodm.research.fitting.modes import (
    fit_mode_prior,
    read_districts,
    read_regions,
    with_incoming,
)
from ticodm.research.validation.segments import held_out_priors, held_out_scores, incoming_scores
from ticodm.study.intermediates import write_rows

# The columns of the census flows by age, which stand for segments that are not modes.
_AGES = ("age_16_24", "age_25_34", "age_35_49", "age_50_64", "age_65_74", "age_75_plus")
_DRAWS = 100  # of each split that is scored


def refit_modes(
    *, boundaries: Path, centroids: Path, lookup: Path, prior: Path, **flows: Path
) -> None:
    """Fit the prior of the modes to the `flows` of each region, and write it as JSON."""
    regions = read_regions(flows, boundaries, centroids)
    districts = list(chain(*read_districts(regions, lookup)))
    write_text(prior, with_incoming(fit_mode_prior(regions), districts).model_dump_json() + "\n")


def score_splits(
    *,
    boundaries: Path,
    centroids: Path,
    lookup: Path,
    ages: Path,
    table: Path,
    incoming: Path,
    **flows: Path,
) -> None:
    """Score the split of each region's `flows` under a prior fitted to the other regions.

    `table` gets the scores of whole regions, and `incoming` those of trips that enter a district.
    """
    regions = read_regions(flows, boundaries, centroids)
    (by_age,) = read_regions({"west_yorkshire_by_age": ages}, boundaries, centroids, _AGES)
    districts = read_districts(regions, lookup)
    priors = held_out_priors(regions, districts)
    district_rows = [
        {"region": region.name} | row
        for region, prior, its_districts in zip(regions, priors, districts, strict=True)
        for district in its_districts
        for row in incoming_scores(district, prior, draws=_DRAWS)
    ]
    write_rows(district_rows, incoming, columns=list(district_rows[0]))
    region_rows = list(held_out_scores(regions, priors, by_age, draws=_DRAWS))
    write_rows(region_rows, table, columns=list(region_rows[0]))
