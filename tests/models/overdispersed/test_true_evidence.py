"""Each kind of true evidence lowers the error of the table, and its intervals still hold the truth.

The true tables are draws of the model given the trip ends alone, so 90% intervals should hold 90%
of the cells. The evidence is worked out from each table, and goes in as a user's would.
"""

from functools import cache

import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

from tests.models.overdispersed.towns import sample
from tests.problems import build_problem

pytestmark = pytest.mark.filterwarnings("ignore:.*conflicts with")

TRUTHS, DRAWS = 5, 19
KINDS = [
    *("base", "survey", "bands", "bands by origin"),
    *("mean cost", "within share", "known cells", "coarse flows"),
]
LIMIT = 3.5  # standard errors, so that all the checks together seldom fail by chance
# Here the sum of inside trips is too low, as docs/evidence.md says. That bias lies near the bound
# on it, so that it takes more true tables to tell on which side.
MORE_TRUTHS = {("area", "bands by origin"): 36}
ZONES, LISTED = 12, 8
IDS = [f"z{k:02}" for k in range(ZONES)]
_RNG = np.random.default_rng(0)
_PLACES = 10 * _RNG.random((ZONES, 2))
KM = pd.DataFrame(np.hypot(cdist(_PLACES, _PLACES), 0.8), IDS, IDS)
SENT, RECEIVED = (
    pd.Series(_RNG.multinomial(6000, _RNG.dirichlet(np.full(ZONES, 6))), IDS) for _ in range(2)
)
EDGES, HEADINGS = [1, 3, 5, 8], ["0-1", "1-3", "3-5", "5-8", "8+"]
SETTINGS = {
    "closed": {"origins": SENT, "destinations": RECEIVED},
    "area": {"origins": SENT, "destinations": RECEIVED, "area": IDS[:LISTED]},
    "open": {"origins": SENT[:LISTED], "destinations": RECEIVED[:LISTED], "open": True},
}


def problem_of(setting, **evidence):
    return build_problem(**SETTINGS[setting], cost=KM, cost_unit="kilometres", **evidence)


@cache
def simulated(setting, count):
    """True tables under the ids that a user knows, and draws that know only the trip ends."""
    problem = problem_of(setting)
    ids = list(problem.origins[problem.space.inside[0]])
    ids += [zone for members in problem.space.origins.members for zone in members or ["outside"]]
    tables = sample(problem, count * (1 + DRAWS), seed=1)["table"].astype(int)
    truths = [pd.DataFrame(table, ids, ids) for table in tables[:count]]
    return problem, truths, tables[count:].reshape(count, DRAWS, *problem.shape)


def evidence_of(kind, truth, own, rng):
    """What a user might know of a true table, whose area has the zones `own`."""
    truth = truth.copy()
    if "outside" in truth:  # that cell only mirrors the trips among the listed zones
        truth.loc["outside", "outside"] = 0
    listed = [zone for zone in truth if zone in IDS]
    trips, km = truth.loc[own, listed], KM.loc[own, listed].to_numpy()
    in_band = np.equal.outer(np.searchsorted(EDGES, km, "right"), range(len(HEADINGS)))
    bands = pd.DataFrame(np.einsum("ij,ijb->ib", trips, in_band), own, HEADINGS)
    groups = {zone: f"g{IDS.index(zone) // 2}" for zone in listed}
    coarse = truth.loc[listed, listed].groupby(groups).sum().T.groupby(groups).sum().T
    return {
        "base": {"base": truth},
        "survey": {"survey": truth * 0 + rng.binomial(truth, 0.1)},
        "bands": {"bands": bands.sum()},
        "bands by origin": {"bands": bands},
        "mean cost": {"mean_cost": np.average(km, weights=trips)},
        "within share": {"within_share": np.trace(trips) / truth.loc[own].sum(axis=None)},
        "known cells": {"cells": trips.where(rng.random(trips.shape) < 0.2)},
        "coarse flows": {"coarse_flows": coarse, "groups": groups},
    }[kind]


def held(draws, truth, rng):
    """Whether the truth's rank among the draws, with ties broken by lot, is in the middle 90%."""
    below, tied = (draws < truth).sum(0), (draws == truth).sum(0)
    ranks = below + rng.integers(tied + 1)
    return np.abs((ranks + 0.5) / (len(draws) + 1) - 0.5) < 0.45


@cache
def outcomes(setting, kind, count):
    """For each truth: the log ratio of squared errors, the share of cells held, and the error of
    the sum of inside trips in standard deviations."""
    problem, truths, without = simulated(setting, count)
    own, rng, found = list(problem.origins[problem.space.inside[0]]), np.random.default_rng(2), []
    for seed, (table, plain) in enumerate(zip(truths, without, strict=True), 3):
        informed = problem_of(setting, **evidence_of(kind, table, own, rng))
        draws = sample(informed, DRAWS, seed=seed)["table"][:, *problem.space.inside].astype(int)
        truth, totals = table.to_numpy()[problem.space.inside], draws.sum((1, 2))
        errors = [
            np.mean((each.mean(0) - truth) ** 2)
            for each in (draws, plain[:, *problem.space.inside])
        ]
        is_free = informed.constraints.free[problem.space.inside]
        gap = (totals.mean() - truth.sum()) / max(totals.std(ddof=1), 1)
        found.append([np.log(errors[0] / errors[1]), held(draws, truth, rng)[is_free].mean(), gap])
    return np.transpose(found)


@cache
def coverage_spread(setting):
    """How the share of cells held varies between true tables, where the model is exactly right."""
    problem, _, without = simulated(setting, TRUTHS)
    tables, rng = without[..., *problem.space.inside], np.random.default_rng(2)
    return np.std([held(tables[k - 1], t, rng).mean() for k in range(TRUTHS) for t in tables[k]])


@pytest.mark.parametrize("kind", KINDS)
def test_true_evidence_lowers_the_error(kind):
    changes = np.array([outcomes(setting, kind, TRUTHS)[0] for setting in SETTINGS])
    spread = np.sqrt(changes.var(1, ddof=1).mean())
    assert changes.mean() < 0
    assert changes.mean(1).max() < LIMIT * spread / np.sqrt(TRUTHS)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("kind", KINDS)
def test_intervals_still_hold_the_truth(kind, setting):
    _, coverage, gaps = outcomes(setting, kind, MORE_TRUTHS.get((setting, kind), TRUTHS))
    assert coverage.mean() > 0.9 - LIMIT * coverage_spread(setting) / np.sqrt(TRUTHS)
    assert abs(gaps.mean()) < LIMIT / np.sqrt(TRUTHS)


def test_intervals_hold_nine_in_ten_over_all_kinds():
    coverage = [outcomes(setting, kind, TRUTHS)[1] for setting in SETTINGS for kind in KINDS[1:]]
    # The kinds share their true tables, so only those count as independent.
    error = max(map(coverage_spread, SETTINGS)) / np.sqrt(TRUTHS * len(SETTINGS))
    assert np.mean(coverage) == pytest.approx(0.9, abs=LIMIT * error)
