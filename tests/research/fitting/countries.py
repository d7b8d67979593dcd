"""Invented areas whose law is known, and folders of them."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from tests.models.overdispersed.towns import names, squares
from ticodm.geography.area import straight_costs
from ticodm.research.fitting.examples import Example, MappedZones

NOISE, JOBS_ERROR = 0.3, 0.15


def invent(seed, exponent=0.3, trips=30_000):
    """An area, by default with a weaker deterrence than commuters have, and its noiseless means."""
    rng = np.random.default_rng(seed)
    shapes = squares(4, rng.uniform(800, 1500))
    sizes = rng.lognormal(0, 0.6, 16)
    means = sizes * straight_costs(shapes, shapes) ** -exponent
    means *= trips / means.sum()
    table = rng.poisson(means * rng.lognormal(0, NOISE, means.shape))
    zones = MappedZones(names(16), shapes, shapely.get_coordinates(shapely.centroid(shapes)))
    jobs = table.sum(0) * rng.lognormal(0, JOBS_ERROR, 16)
    return Example(f"area {seed}", table, zones, zones, jobs), means


def write_set(folder, examples, *, epsg=32631):
    """The examples side by side in one zone of UTM, in the layout of a set of tables."""
    folder.mkdir(parents=True)
    zones, flows = [], []
    for place, example in enumerate(examples):
        ids = np.array([f"0{place}{k:02}" for k in range(16)])
        corner = np.array([500_000 + 8000 * place, 5_000_000])
        shapes = shapely.transform(example.origins.shapes, corner.__add__)
        zones.append(gpd.GeoDataFrame({"zone": ids, "area": place}, geometry=shapes, crs=epsg))
        i, j = np.nonzero(example.table)
        flows.append(
            pd.DataFrame({"origin": ids[i], "destination": ids[j], "trips": example.table[i, j]})
        )
    pd.concat(zones, ignore_index=True).to_parquet(folder / "zones.parquet")
    pd.concat(flows).to_csv(folder / "flows.csv.gz", index=False)
    return folder
