"""Published files of counts by time and class, as they are."""

import numpy as np
import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.reading import read_input, read_inputs
from ticodm.network.counts.classes import TableLayers
from ticodm.network.links import LinkNetwork
from ticodm.network.placing import place_counts
from ticodm.remarks import texts
from ticodm.support.clock import Period

HOURS = {"EA": (3, 6), "AM": (6, 9), "MD": (9, 15), "PM": (15, 19), "EV": (19, 3)}
PERIODS = tuple(Period.between(name, 60 * start, 60 * end) for name, (start, end) in HOURS.items())


def network_of(folder):
    return read_inputs(Inputs(network=folder)).network.network


def place(counts, network, *layers, **columns):
    named = {f"counts.{part}": name for part, name in columns.items()}
    placing = place_counts(read_input("counts", counts, named), network, None, TableLayers(*layers))
    return placing.placed, texts(placing.provenance.remarks, "warning")


@pytest.mark.parametrize("name", ["counts", "counts_several_links"])
def test_oahus_days_are_checked_against_their_periods(data_dir, name):
    path = data_dir / "counts" / "oahu" / f"{name}.csv.gz"
    rows, network = pd.read_csv(path), network_of(path.parent)
    is_daily = rows["period"] == "daily"
    daily, warnings = place(path, network)
    assert daily.values == pytest.approx(rows["count"][is_daily]) and not warnings
    timed, warnings = place(path, network, PERIODS)
    has_periods = rows.iloc[:, 0].duplicated(keep=False)
    assert sorted(timed.values) == pytest.approx(sorted(rows["count"][~(is_daily & has_periods)]))
    assert timed.layers.all(axis=(1, 2)).sum() == (~has_periods).sum() and not warnings


def test_oahus_quarter_hours_need_a_place_and_then_give_its_periods(data_dir):
    folder = data_dir / "counts" / "oahu"
    with pytest.raises(InputError, match="needs link_id"):
        read_input("counts", folder / "counts_15min.csv.gz")
    mornings = pd.read_csv(folder / "counts.csv.gz").query("period == 'AM'")
    quarters = pd.read_csv(folder / "counts_15min.csv.gz")
    joined = mornings[["link_id", "direction", "station"]].merge(quarters)
    placed, _ = place(joined, network_of(folder), PERIODS)
    assert placed.values[placed.layers[:, 1, 0]] == pytest.approx(mornings["count"], rel=0.01)


def test_winchesters_trucks_are_taken_off_all_its_vehicles(data_dir):
    path = data_dir / "counts" / "winchester" / "counts.csv.gz"
    rows, network = pd.read_csv(path), network_of(path.parent)
    every, trucks = (rows["count"][rows["class"] == name] for name in ("all", "truck"))
    assert place(path, network)[0].values == pytest.approx(every)
    placed, warnings = place(path, network, (), ("car", "truck"), (0, 1), {"truck": frozenset([1])})
    assert sorted(placed.values[~placed.layers[:, 0, 0]]) == sorted(trucks) and not warnings
    assert placed.values.sum() == pytest.approx(every.sum())


def test_baths_outages_are_left_out_of_its_mean_day(data_dir):
    path = data_dir / "counts" / "bath_anpr" / "counts.csv.gz"
    rows = pd.read_csv(path)
    sites = rows["site"].unique().astype(str)
    ends = np.arange(2 * len(sites))
    network = LinkNetwork(sites, ends.astype(str), ends.reshape(-1, 2), np.ones(len(sites)))
    placed, (warning,) = place(path, network, link_id="site")
    by_day = rows[rows["hour"].between(7, 20)].groupby(["site", "date"])["count"]
    is_whole = rows.join((by_day.min() > 0).rename("whole"), on=["site", "date"])["whole"]
    good = rows[is_whole].groupby(["site", "hour"])["count"].mean().groupby("site").sum()
    assert placed.values == pytest.approx(good[sites.astype(int)], rel=0.05)
    assert "dead detector" in warning


def test_bristols_hours_and_classes(data_dir):
    path = data_dir / "counts" / "dft_bristol" / "dft_rawcount.csv.gz"
    rows = pd.read_csv(path)
    points = rows.drop_duplicates("count_point_id")
    # A short two-way road through each point, the way that it was counted.
    half = np.where(points[["direction_of_travel"]].isin(["N", "S"]), [0, 20], [20, 0])
    middles = points[["easting", "northing"]].to_numpy(float)
    nodes = np.arange(2 * len(points))
    network = LinkNetwork(
        link_ids=nodes.astype(str),
        node_ids=nodes.astype(str),
        ends=np.column_stack([nodes, nodes ^ 1]),
        times=np.ones(len(nodes)),
        positions=np.stack([middles - half, middles + half], axis=1).reshape(-1, 2),
        crs="EPSG:27700",
    )
    ways = ["count_point_id", "direction_of_travel"]
    placed, warnings = place(path, network)
    totals = rows.groupby(ways, sort=False)["all_motor_vehicles"].sum()
    assert placed.values == pytest.approx(totals) and not warnings

    counts = read_input("counts", path)
    kinds = ("car", "lgv", "hgv")
    segments = {
        label: frozenset([kinds.index(kind)])
        for label, kind in counts.kinds.items()
        if kind in kinds
    }
    peaks = Period.between("AM", 420, 600), Period.between("PM", 960, 1140)
    placed, warnings = place(path, network, peaks, kinds, (0, 1, 2), segments)
    evenings = rows[rows["hour"] >= 16].groupby(ways)[["cars_and_taxis", "lgvs", "all_hgvs"]].sum()
    for segment, column in enumerate(evenings):
        assert sorted(placed.values[placed.layers[:, 1, segment]]) == sorted(evenings[column])
    assert len(placed) == 6 * len(totals) and not warnings
