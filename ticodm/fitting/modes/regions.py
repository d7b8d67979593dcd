"""The regions of England and Wales whose flows of 2011 are known by mode, or by age."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.census.ons_lookup import parents, read_lookup
from ticodm.files.vector import read_zones
from ticodm.fitting.modes.incoming import open_districts
from ticodm.fitting.modes.prior import Region
from ticodm.inputs.declaration import Inputs
from ticodm.models.segments.pair_features import Pairs
from ticodm.problem.build import build_problem

REGIONS = ("manchester", "wales", "west_yorkshire")
# The headings of WU03EW's ten modes, in the order of MODES.
MODE_COLUMNS = (
    *("light_rail", "train", "bus", "taxi", "motorbike"),
    *("car_driver", "car_passenger", "bicycle", "foot", "other"),
)


def read_regions(
    flows: Mapping[str, Path],
    boundaries: Path,
    centroids: Path | None,
    columns: Sequence[str] = MODE_COLUMNS,
) -> list[Region]:
    """Each file's trips among its own origins, as a known table with totals at both ends."""
    shapes, points = read_zones(boundaries), None if centroids is None else read_zones(centroids)
    regions = []
    for name, path in flows.items():
        rows = pd.read_csv(path, dtype={"origin": str, "destination": str})
        rows = rows[rows["destination"].isin(rows["origin"])].set_index(["origin", "destination"])
        counts = rows[list(columns)].sort_index()
        counts = counts[counts.sum(axis=1) > 0]
        inputs = Inputs(
            cells=counts.sum(axis=1),
            segments=counts.groupby("origin").sum(),
            destination_segments=counts.groupby("destination").sum(),
            zones=shapes,
            centroids=points,
        )
        problem = build_problem(inputs)
        pairs = Pairs(*np.nonzero(problem.constraints.fixed))
        regions.append(Region(name, problem, pairs, np.ascontiguousarray(counts)))
    return regions


def read_districts(regions: Sequence[Region], lookup: Path) -> list[list[Region]]:
    """The districts of each region, as open areas."""
    district_of = parents(read_lookup(lookup), "district")
    return [list(open_districts(region, district_of)) for region in regions]
