"""Finding the shape of each zone."""

from pathlib import Path

from ticodm.files.zones import read_zones, select_zones
from ticodm.geography.area import save_area, study_area
from ticodm.study.totals import load_totals


def read_area(
    *,
    file: Path,
    destination_file: Path | None = None,
    totals: Path,
    id_column: str | None,
    zones: Path,
) -> None:
    city = load_totals(totals)
    starts = read_zones(file)
    ends = starts if destination_file is None else read_zones(destination_file)
    origins = select_zones(starts, city.origins, id_column=id_column)
    destinations = select_zones(ends, city.destinations, id_column=id_column)
    save_area(study_area(origins, destinations), zones)
