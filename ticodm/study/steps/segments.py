"""Routing one mode, and fitting and scoring the prior of the modes."""

from itertools import chain
from pathlib import Path

from ticodm.files.writing import write_text
from ticodm.geography.settings import Mode, NetworkSettings

_AGES = ("age_16_24", "age_25_34", "age_35_49", "age_50_64", "age_65_74", "age_75_plus")
_DRAWS = 100


def route_mode(
    *, osm: Path, zones: Path, facilities: Path, settings: NetworkSettings, mode: Mode, matrix: Path
) -> None:
    from ticodm.files.ids import write_csv
    from ticodm.geography.area import load_area
    from ticodm.geography.facilities import load_facilities
    from ticodm.geography.network import read_streets
    from ticodm.network.costs import network_costs

    settings, area = settings.for_mode(mode), load_area(zones)
    streets = read_streets(osm, area, settings)
    costs = network_costs(streets, load_facilities(facilities), area, settings)
    write_csv(costs.matrix.rename_axis("origin"), matrix, index=True)


def refit_modes(
    *, boundaries: Path, centroids: Path, lookup: Path, prior: Path, **flows: Path
) -> None:
    from ticodm.research.fitting.modes import (
        fit_mode_prior,
        read_districts,
        read_regions,
        with_incoming,
    )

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
    from ticodm.research.fitting.modes import read_districts, read_regions
    from ticodm.research.validation.segments import (
        held_out_priors,
        held_out_scores,
        incoming_scores,
    )
    from ticodm.study.intermediates import write_rows

    regions = read_regions(flows, boundaries, centroids)
    (by_age,) = read_regions({"west_yorkshire_by_age": ages}, boundaries, centroids, _AGES)
    districts = read_districts(regions, lookup)
    priors = held_out_priors(regions, districts)
    entering = (
        {"region": region.name} | row
        for region, prior, own in zip(regions, priors, districts, strict=True)
        for district in own
        for row in incoming_scores(district, prior, draws=_DRAWS)
    )
    for scores, path in (
        (entering, incoming),
        (held_out_scores(regions, priors, by_age, draws=_DRAWS), table),
    ):
        rows = list(scores)
        write_rows(rows, path, columns=list(rows[0]))
