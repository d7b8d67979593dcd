"""Validating a base table, a survey and bands, and fitting their figures again."""

from pathlib import Path

from ticodm.census.ons import read_flows
from ticodm.files.atomic import write_text
from ticodm.files.tabular.zone_list import read_zone_list
from ticodm.files.vector import read_zones, select_zones
from ticodm.fitting.districts import read_nation
from ticodm.inputs.bands import read_bands
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.problem.observations.fitted import EvidenceFigures, save_figures
from ticodm.validation.evidence import (
    LaterCensus,
    band_rows,
    base_rows,
    fit_drift,
    fit_spreads,
    summarise,
    survey_rows,
)
from ticodm.validation.forecasts import district_rows, station_rows, summarise_forecasts


def score_evidence(
    *, distances: Path, later: list[Path], shipped: Path, table: Path, **national: Path
) -> None:
    """`shipped` is the prior, which is read by name but must rerun this when it changes."""
    nation, bands = read_nation(**national), read_bands(distances)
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
    with_centres, without = fit_spreads(nation, read_bands(distances))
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
    zones, points = (select_zones(read_zones(path), ids) for path in (boundaries, centroids))
    pairs = read_flows(flows, origin_level="msoa", destination_level="msoa")
    return LaterCensus(pairs, zones, points, lookup)
