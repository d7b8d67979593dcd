"""Small towns whose true tables are drawn from the model."""

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from scipy.spatial.distance import cdist

from tests.problems import build_problem
from ticodm import reconstruct, sample_tables
from ticodm.models.overdispersed.field.gaussian import draw_scales
from ticodm.models.overdispersed.prior.expectation import expect_closed
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.tables.balancing import balance, both_margins


class Town:
    """A square of zones in England, 1.5 km apart, with times that are 3 minutes a kilometre."""

    def __init__(self, seed=0, side=5, size=800):
        self.rng = rng = np.random.default_rng(seed)
        self.ids = ids = [f"Z{k:03}" for k in range(side**2)]
        self.corners = 1500.0 * np.indices((side, side)).reshape(2, -1).T + (450e3, 250e3)
        boxes = shapely.box(*self.corners.T, *(self.corners + 1500).T)
        self.zones = gpd.GeoDataFrame({"zone": ids}, geometry=boxes, crs=27700)
        self.minutes = pd.DataFrame(2 + 0.003 * cdist(self.corners, self.corners), ids, ids)
        self.origins = pd.Series(rng.integers(size // 2, 3 * size // 2, len(ids)), ids)
        shares = rng.lognormal(0, 0.7, len(ids))
        self.destinations = pd.Series(
            rng.multinomial(self.origins.sum(), shares / shares.sum()), ids
        )
        self.corridor = np.zeros(self.minutes.shape, bool)
        middle = np.arange(side) + side * (side // 2)
        self.corridor[np.ix_(middle, middle)] = ~np.eye(side, dtype=bool)
        is_west = np.arange(len(ids)) % side < side // 2
        self.across_river = np.not_equal.outer(is_west, is_west)
        self.ends = {"origins": self.origins, "destinations": self.destinations}
        self.skim = {"cost": self.minutes, "cost_unit": "minutes"}
        self._sources = None

    def intensity(self, **inputs):
        """The model's own, for these inputs. The town keeps its coefficients and its noise."""
        problem = build_problem(**(self.ends | self.skim | inputs))
        law = expect_closed(problem, load_prior())
        if self._sources is None:
            self._sources = law.field.draw_sources(
                self.rng, draw_scales(self.rng, law.field.spreads, 1)[0]
            )
            self._field = law.field
        coefficients, *noise = self._sources
        logs = self._field.departure([0 * coefficients, *noise]) + law.field.combine(coefficients)
        return law.median * np.exp(logs)

    def balanced(self, seed, **inputs):
        ends = self.ends | inputs
        return balance(seed, both_margins(ends["origins"], ends["destinations"]))

    def run(self, draws=40, **inputs):
        return reconstruct(**(self.ends | self.skim | inputs), draws=draws, cores=1)

    def table(self):
        ends = {name: each.to_numpy() for name, each in self.ends.items()}
        drawn = sample_tables(self.intensity(), **ends, draws=1, seed=int(self.rng.integers(1000)))
        return pd.DataFrame(drawn[0], self.ids, self.ids)
