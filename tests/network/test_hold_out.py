"""Count stations that are kept for validation."""

import numpy as np
import pandas as pd
import pytest

from tests.building.test_external_stations import TOWN
from ticodm.building.build import build_problem
from ticodm.errors import InputError
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.declaration import Inputs

# Twenty roads, whose two directions are the links 1 and 2, 3 and 4, and so on.
COUNTS = pd.DataFrame({"link_id": np.arange(1, 41), "count": np.arange(100, 140)})
NAMED = COUNTS.assign(station=[f"s{k // 2}" for k in range(40)])


def built(counts, **more):
    ends = TOWN / "ends.csv"
    return build_problem(
        Inputs(origins=ends, destinations=ends, network=TOWN, counts=counts, **more)
    )


def held(counts, **more):
    placed = built(counts, **more).observation(TrafficCounts).placed
    if placed.is_held_out is None:
        return None
    stations = set(placed.stations[placed.is_held_out])
    assert stations.isdisjoint(placed.stations[placed.is_fitted])
    return stations


def used(*uses):
    return NAMED.assign(use=[*uses, *[""] * (40 - len(uses))])


def test_a_share_holds_out_whole_stations_and_never_none_or_all():
    chosen = [held(NAMED, hold_out=share) for share in (0.001, 0.2, 0.5, 0.999)]
    assert [*map(len, chosen)] == [1, 4, 10, 19]
    assert chosen[0] < chosen[1] < chosen[2] < chosen[3]
    assert held(NAMED) is None


@pytest.mark.parametrize(
    "counts", [COUNTS, pd.concat([NAMED, NAMED.assign(station="t" + NAMED["station"])])]
)
@pytest.mark.filterwarnings("ignore:.*repeated counts")
def test_only_the_stations_names_have_a_say(counts):
    other = counts[::-1].assign(count=7)
    assert held(other, hold_out=0.3) == held(counts, hold_out=0.3)


def test_a_column_chooses_instead_and_a_blank_follows_its_station():
    counts = used("Validation", "", "calibration", "")
    assert held(counts) == held(counts, hold_out=0.5) == {"s0"}
    assert "column `use`" in built(counts, hold_out=0.5).account.entry("hold_out").not_used
    assert held(used("calibration"), hold_out=0.5) is None
    assert len(held(used(), hold_out=0.5)) == 10


def test_a_share_with_no_counts_is_said_to_be_idle():
    assert built(None, hold_out=0.2).account.entry("hold_out").not_used == "there are no counts"


HOURS = pd.DataFrame(
    {"link_id": 1, "hour": [7, 8], "count": 5, "use": ["calibration", "validation"]}
)


@pytest.mark.parametrize(
    ("counts", "share", "message"),
    [
        (used("test"), None, "test is neither calibration nor validation"),
        (used("validation", "calibration"), None, "station s0 for both"),
        (HOURS, None, "station 100 and 110 for both"),
        (NAMED.assign(use="validation"), None, "none is left to fit"),
        (NAMED[:2], 0.5, "two count stations or more"),
        (NAMED, 20, "between 0 and 1"),
    ],
)
def test_refusals(counts, share, message):
    with pytest.raises(InputError, match=message):
        built(counts, hold_out=share)


def with_total(total_use="", part_use=""):
    """Link 1 has 300 of the river's 700, and link 3 has the rest. Link 4 shares its station."""
    rows = [("1", 300, "river", "s0", part_use), ("3", None, "river", "", "")]
    rows += [("", 700, "river", "s1", total_use), ("4", 50, "", "s1", ""), ("5", 60, "", "s2", "")]
    return pd.DataFrame(rows, columns=["link_id", "count", "screenline", "station", "use"])


def fitted(counts, **more):
    placed = built(counts, **more).observation(TrafficCounts).placed
    return placed.values[placed.is_fitted].tolist()


def test_a_total_less_a_validation_count_is_not_fitted():
    assert fitted(with_total()) == [300, 400, 50, 60]
    assert fitted(with_total(part_use="validation")) == [60]
    assert fitted(with_total(total_use="validation")) == [300, 60]
    assert "its station: the rest of s1" in str(built(with_total(part_use="validation")).notes)
    for counts in (with_total("calibration", "validation"), with_total(part_use="validation")[:4]):
        with pytest.raises(InputError, match="a total less a count that is kept for validation"):
            built(counts)


def test_nor_is_it_when_a_share_holds_that_count_out():
    (first,) = held(NAMED[:6], hold_out=0.3)
    counts = with_total().replace({"station": {"s0": first, first: "s0"}})
    assert fitted(counts, hold_out=0.3) == [60]
