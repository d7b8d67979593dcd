"""An invented region whose people and trips have places, so that every kind of evidence is true."""

import geopandas as gpd
import numpy as np
import pandas as pd
from scipy.spatial.distance import cdist

from tests.models.overdispersed.towns import squares
from tests.problems import build_problem
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import LeaveOutUnreported

SIDE, WIDTH = 5, 2000
IDS = [f"z{k:02}" for k in range(SIDE**2)]
AREA = [IDS[SIDE * x + y] for x in (1, 2, 3) for y in (1, 2, 3)]
ZONES = gpd.GeoSeries(squares(SIDE, WIDTH), IDS, crs="EPSG:27700").translate(4e5, 3e5)
_CORNERS = ZONES.bounds[["minx", "miny"]].to_numpy()
_RNG = np.random.default_rng(0)
KM = np.hypot(cdist(_CORNERS, _CORNERS), WIDTH / 2) / 1000
_MEANS = _RNG.lognormal(0, 0.7, len(IDS)) * KM**-1.3 * _RNG.lognormal(0, 0.3, KM.shape)
_MEANS *= 50_000 / _MEANS.sum()


def frame(table):
    return pd.DataFrame(table, IDS, IDS)


TRUTH = frame(_RNG.poisson(_MEANS))
EARLIER = frame(
    _RNG.poisson(_MEANS * _RNG.lognormal(0, 0.1, KM.shape) * _RNG.lognormal(0, 0.1, 25))
)
SURVEY = frame(_RNG.binomial(TRUTH, 0.1))


def _bands():
    pairs = np.repeat(np.arange(TRUTH.size), TRUTH.to_numpy().ravel())
    starts, ends = np.divmod(pairs, len(IDS))
    homes, jobs = (_CORNERS[k] + WIDTH * _RNG.random((len(k), 2)) for k in (starts, ends))
    bands = np.searchsorted([2000, 4000, 7000], np.hypot(*(homes - jobs).T))
    return pd.DataFrame(pd.crosstab(starts, bands).to_numpy(), IDS, ["0-2", "2-4", "4-7", "7+"])


BANDS = _bands()


def problem_of(**changes):
    given = {"origins": TRUTH.sum(axis=1), "destinations": TRUTH.sum(), "zones": ZONES} | changes
    return build_problem(**given)


def tables_of(problem, draws=40):
    """Drawn tables, with the trips between external zones that a result leaves out."""
    sampler = make_sampler("overdispersed", problem)
    sampler.stages = [
        stage for stage in sampler.stages if not isinstance(stage, LeaveOutUnreported)
    ]
    return sampler.advance(np.random.default_rng(0), {}, draws)["table"]


def error_of(draws=40, **changes):
    """The root mean square error of the mean table."""
    mean = tables_of(problem_of(**changes), draws).mean(0)
    return np.sqrt(np.mean((mean - TRUTH.to_numpy()) ** 2))


def notes_of(problem):
    return " ".join(problem.notes)
