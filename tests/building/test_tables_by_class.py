"""Known cells and bases by class, from which the segments and their trip ends follow."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.building.layered import COST, PERIODS, TRUTH, build, ends, pairs, told
from ticodm.errors import InputError

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")

CORRIDOR = Path(__file__).parents[1] / "faults" / "cases" / "hourly-rates-added"
TABLE = pairs("period", "class")


def assert_has_true_ends(problem):
    assert problem.space.segments == ("car", "truck")
    totals = problem.layering.totals
    assert np.array_equal(totals.origins.T[totals.groups], TRUTH.sum(3))
    assert np.array_equal(totals.destinations.T[totals.groups], TRUTH.sum(2))


@pytest.mark.parametrize("more", [{}, {"total": TRUTH.sum()}, ends("period", "class")])
def test_cells_by_period_and_class_are_the_whole_table(more):
    problem = build(cells=TABLE[TABLE["trips"] > 0], **more)
    assert_has_true_ends(problem)
    assert np.array_equal(problem.constraints.known, TRUTH.sum((0, 1)))
    assert "exact only for all its classes together" in told(problem)


def test_the_classes_of_known_cells_stay_near_to_the_files():
    result = ticodm.reconstruct(cells=TABLE, cost=COST, period=PERIODS, draws=0, cores=1)
    assert result.period("AM").mean().to_numpy() == pytest.approx(TRUTH[0].sum(0))
    trucks = result.period("AM").segment("truck").mean().to_numpy()
    assert trucks == pytest.approx(TRUTH[0, 1], abs=0.5)


def test_fractions_are_rounded_in_each_period_and_class():
    problem = build(cells=TABLE.assign(trips=1.13 * TABLE["trips"]), round=True)
    totals = problem.layering.totals
    assert totals.origins.T[totals.groups] == pytest.approx(1.13 * TRUTH.sum(3), abs=1)


def test_the_classes_of_some_cells_are_added_up():
    problem = build(cells=TABLE[TABLE["origin"] == "A"], **ends("period"))
    assert np.array_equal(problem.layering.known.trips.T, TRUTH.sum(1)[:, 1])
    assert "shares of the classes are not used" in told(problem)


def test_a_row_of_all_classes_is_checked_and_not_added():
    totals = pairs("period").assign(**{"class": "all"})
    assert_has_true_ends(build(cells=pd.concat([TABLE, totals])))
    with pytest.raises(InputError, match="the parts of that sum to"):
        build(cells=pd.concat([TABLE, totals.assign(trips=totals["trips"] + 1)]))


def test_the_vehicles_of_a_base_are_the_segments_if_it_gives_the_trip_ends():
    assert_has_true_ends(build(base=TABLE, ends_error=0.2))
    of_people = TABLE.replace({"car": "commute", "truck": "business"})
    assert build(base=of_people, ends_error=0.2).segments is None


def test_daily_trucks_beside_counts_by_period_move_a_base_by_class():
    old = pd.read_csv(CORRIDOR / "old.csv").melt("origin", None, "destination", "trips")
    shares = {"car": 0.9, "hgv": 0.1}
    base = pd.concat(
        old.assign(trips=share * old["trips"], **{"class": name}) for name, share in shares.items()
    )
    flows = np.array([800, 1120, 680])
    counts = {"link_id": [101, 103, 104], "AM": flows / 5, "AADT": flows, "hgv_AADT": flows / 5}
    result = ticodm.reconstruct(
        network=CORRIDOR / "net",
        base=base,
        ends_error=0.3,
        trips="all",
        no_intrazonal=True,
        period={"AM": "07:00-10:00"},
        counts=pd.DataFrame(counts),
        draws=0,
        cores=1,
    )
    links = result.links(by_period=True).query("link_id == '103'")
    assert links.query("`class` == 'hgv'")["mean"].sum() == pytest.approx(224, rel=0.15)
    assert result.links().query("link_id == '103'")["count"].tolist() == pytest.approx([1120])
