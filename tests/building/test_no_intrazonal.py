import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.evidence.region import AREA, IDS, KM, TRUTH, ZONES, frame
from tests.problems import build_problem
from ticodm.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
TABLE = TRUTH // 20 * (1 - np.eye(len(IDS), dtype=int))
SENT, GROUPS = TABLE.sum(axis=1), pd.Series([f"g{k // 5}" for k in range(len(IDS))], IDS)
GIVEN = {"origins": SENT, "destinations": TABLE.sum(), "zones": ZONES, "no_intrazonal": True}
OTHERS = {
    "open": {"open": True},
    "area": {"area": AREA},
    "segments": {"segments": pd.DataFrame({"car": SENT - SENT // 3, "walk": SENT // 3})},
    "coarse flows": {
        "coarse_flows": TABLE.groupby(GROUPS).sum().T.groupby(GROUPS).sum().T,
        "groups": GROUPS,
    },
    "cells": {"cells": {("z00", "z00"): 0, ("z00", "z01"): 2}},
    "harris-wilson": {"model": "harris-wilson"},
}


@pytest.mark.parametrize("other", OTHERS)
def test_no_draw_has_a_trip_within_a_zone(other):
    result = ticodm.reconstruct(**GIVEN, **OTHERS[other], draws=4)
    inside = result.problem.space.inside[0].stop
    tables = np.asarray(result.variable("table")).reshape(-1, *result.problem.shape)
    assert not tables[:, range(inside), range(inside)].any()
    assert (tables[:, :inside].sum(2) == SENT[list(result.problem.origins[:inside])].values).all()


@pytest.mark.parametrize(
    "changes",
    [
        {"cells": {("z00", "z00"): 5}},
        dict.fromkeys(["origins", "destinations"], pd.Series([100] + [1] * 24, IDS)),
    ],
)
def test_what_contradicts_it_is_refused_by_its_name(changes):
    with pytest.raises(InputError, match="--no-intrazonal forbids"):
        build_problem(**GIVEN | changes)


def test_it_is_not_advised_to_those_who_gave_it():
    cost = frame(KM).mask(np.eye(len(IDS), dtype=bool))
    for is_given in (False, True):
        notes = build_problem(**GIVEN | {"no_intrazonal": is_given}, cost=cost).notes
        assert ("--no-intrazonal" in " ".join(notes)) != is_given
