"""The scoring of a census town, on a made-up one."""

import pandas as pd
import pytest

from tests.models.traffic import census_town as town
from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs
from ticodm.research.validation.census_town import fold_counts, pooled_scores


def test_each_fold_holds_out_its_own_stations(tmp_path):
    inputs = Inputs(
        origins=town.RESIDENTS,
        destinations=town.WORKERS,
        zones=town.ZONES,
        network=town.streets()[0].write(tmp_path / "map.osm"),
        counts=town.counts_of(town.all_traffic()),
        trips="work",
    )
    counts = fold_counts(build_problem(inputs), seed=0, draws=0, folds=[0, 1])
    held_out = counts.query("use == 'validation'")
    assert (held_out.groupby("station")["fold"].nunique() == 1).all()
    assert held_out["station"].nunique() / counts["station"].nunique() == pytest.approx(
        0.4, abs=0.05
    )
    assert held_out["held_out"].isna().all()  # no fit saw them


def test_class_means_are_of_the_fitted_counts_alone():
    counts = pd.DataFrame(
        {
            "fold": 0,
            "use": ["calibration"] * 3 + ["validation"] * 2,
            "road_class": ["main", "main", "side", "main", "side"],
            "category": ["A", "A", "A", "A", "M"],
            "count": [100.0, 200, 30, 180, 20],
            "mean": [100.0, 200, 30, 170, 30],
            "lower": 25.0,
            "upper": 190.0,
        }
    )
    model, by_class, by_category = pooled_scores(counts)
    assert (model["reported_link_error"], model["cp90_links"]) == pytest.approx((0.1, 0.5))
    assert by_class["reported_link_error"] == pytest.approx(500**0.5 / 100)
    assert by_category["reported_link_error"] == pytest.approx(6500**0.5 / 100)
