"""Counts of any times and classes, as counts of the whole layers of a table."""

import io
import shutil
import warnings

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.building.test_external_stations import TOWN
from ticodm.building.build import build_problem
from ticodm.errors import InputError
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.declaration import Inputs
from ticodm.network.links import counting_errors
from ticodm.support.clock import usual_profile

PERIODS = {"AM": "07:00-10:00", "IP": "10:00-16:00", "rest": "16:00-07:00"}
ENDS = pd.read_csv(TOWN / "ends.csv", index_col=0)
TOWN_INPUTS = {"network": TOWN, "trips": "all"} | dict.fromkeys(
    ["origins", "destinations"], TOWN / "ends.csv"
)


def segments(*names):
    """Each zone's trips, shared about equally among these segments."""
    trips = ENDS.iloc[:, 0]
    return pd.DataFrame({name: (trips + k) // len(names) for k, name in enumerate(names)})


class Built:
    """The town's problem with some counts, which may be the text of a file."""

    def __init__(self, counts, **more):
        if isinstance(counts, str):
            counts = pd.read_csv(io.StringIO(counts), dtype=str)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            self.problem = build_problem(Inputs(**TOWN_INPUTS | more, counts=counts))
        self.placed = self.problem.observation(TrafficCounts).placed
        self.values = dict(zip(self.placed.names.tolist(), self.placed.values, strict=True))
        self.errors = dict(zip(self.placed.names.tolist(), self.placed.errors, strict=True))
        self.warnings = " ".join(self.problem.account.warnings)
        self.notes = " ".join(self.problem.notes)
        assert "cannot account" not in self.warnings


def test_each_period_and_class_is_a_count_of_its_own_layer():
    rows = "link_id,period,class,count\n1,AM,car,90\n1,am,HGV,10\n1,IP,car,150\n3,,,700\n"
    built = Built(rows, period=PERIODS, segments=segments("car", "hgv"))
    expected = {"link 1 (AM, car)": 90, "link 1 (AM, hgv)": 10, "link 1 (IP, car)": 150}
    assert built.values == expected | {"link 3": 700}
    assert np.argwhere(built.placed.layers[:3]).tolist() == [[0, 0, 0], [1, 0, 1], [2, 1, 0]]
    assert built.placed.layers[3].all() and len(set(built.placed.stations[:3])) == 1
    assert built.placed.errors == pytest.approx(counting_errors(built.placed.values))


def test_counts_of_all_the_layers_have_none():
    built = Built("link_id,period,count\n1,daily,90\n3,,70\n", period=PERIODS)
    assert built.placed.layers is None and built.values == {"link 1": 90, "link 3": 70}


@pytest.mark.parametrize(
    ("rows", "values", "warns"),
    [
        ("AM,100 IP,200 rest,300 daily,600", {"AM": 100, "IP": 200, "rest": 300}, False),
        ("AM,100 IP,200 rest,300 daily,900", {"AM": 100, "IP": 200, "rest": 300}, True),
        ("AM,100 daily,600", {"AM": 100, "IP+rest": 500}, False),
        ("AM,100 daily,60", {"AM": 100}, True),
        ("AM,100 IP,200 Total,300", {"AM": 100, "IP": 200}, False),
        ("07:00-16:00,300", {"AM+IP": 300}, False),
        ("7-8,30 8-10,70 4pm-7am,300", {"AM": 100, "rest": 300}, False),
    ],
)
def test_a_total_gives_only_what_its_parts_do_not(rows, values, warns):
    built = Built("link_id,period,count\n1," + "\n1,".join(rows.split()), period=PERIODS)
    assert built.values == {f"link 1 ({name})": value for name, value in values.items()}
    assert ("a total is not the sum of its parts at link 1" in built.warnings) == warns


def test_part_of_a_period_is_expanded_by_the_other_places_or_else_as_usual():
    rows = "link_id,hour,count\n1,7,100\n1,8,300\n1,9,100\n3,8,600\n3,12,50\n"
    built = Built(rows, period=PERIODS)
    noon = usual_profile()[720:780].sum() / usual_profile()[600:960].sum()
    assert built.values["link 1 (AM)"] == 500
    assert built.values["link 3 (AM)"] == pytest.approx(1000)
    assert built.errors["link 3 (AM)"] > 1.5 * counting_errors(np.array(1000))
    assert "link 3 cover only part of a period" in built.notes
    alone = Built("link_id,hour,count\n3,12,50\n", period=PERIODS)
    assert alone.values == pytest.approx({"link 3 (IP)": 50 / noon})


def test_an_hour_over_the_end_of_a_period_is_shared():
    rows = "link_id,start,end,count\n1,07:00,09:30,250\n1,09:30,10:30,80\n1,10:30,16:00,400\n"
    built = Built(rows, period=PERIODS)
    assert sum(built.values.values()) == pytest.approx(730)
    assert 280 < built.values["link 1 (AM)"] < 300 and "are shared out" in built.notes


def test_a_rate_is_for_the_length_of_its_period():
    rows = "link_id,period,vph\n1,AM,100\n1,IP,50\n"
    assert Built(rows, period=PERIODS).values == {"link 1 (AM)": 300, "link 1 (IP)": 300}
    with pytest.raises(InputError, match="lengths are not known"):
        Built(rows)


def test_a_period_that_is_not_declared_is_refused():
    with pytest.raises(InputError, match="period PM, but the periods are AM, IP, rest"):
        Built("link_id,period,count\n1,AM,9\n1,PM,9\n", period=PERIODS)


@pytest.mark.parametrize(
    ("names", "rows", "values"),
    [
        ("car truck", "all,900 truck,100", {"car": 800, "truck": 100}),
        ("car lgv hgv", "all,900 truck,100", {"car+lgv": 800, "hgv": 100}),
        ("car hgv", "car,700 taxi,50 OGV1,60 OGV2,40", {"car": 750, "hgv": 100}),
        ("car hgv", "car,700 OGV1,60 OGV2,40 hgv,100", {"car": 700, "hgv": 100}),
        ("sov hov hgv", "car,700 bus,9 bicycle,50 hgv,100", {"sov+hov": 700, "hgv": 100}),
        ("rich poor", "rich,700 poor,100 total,800", {"rich": 700, "poor": 100}),
    ],
)
def test_classes_find_their_segments(names, rows, values):
    text = "link_id,class,count\n1," + "\n1,".join(rows.split())
    built = Built(text, segments=segments(*names.split()))
    assert built.values == {f"link 1 ({name})": value for name, value in values.items()}


@pytest.mark.parametrize(
    "more",
    [
        {},
        {"segments": segments("rich", "poor")},
        {"segments": segments("car", "walk"), "trips": "work"},
    ],
)
@pytest.mark.parametrize(
    "rows",
    [
        "car,700 hgv,100",
        "car,700 hgv,100 bicycle,50 pedestrians,9",
        "car,700 hgv,100 bicycle,50 all,850",
        "all,800 truck,100",
        "1,500 2,200 3,100",
    ],
)
def test_classes_that_are_no_segments_add_up_to_the_motor_vehicles(rows, more):
    built = Built("link_id,class,count\n1," + "\n1,".join(rows.split()), **more)
    assert built.values == {"link 1": 800} and built.placed.layers is None
    assert not built.warnings


def test_a_count_of_only_trucks_is_not_one_of_all_the_traffic():
    built = Built("link_id,class,count\n1,all,800\n1,truck,100\n3,truck,90\n")
    assert built.values == {"link 1": 800} and "link 3" in built.warnings


def test_columns_of_classes_inform_only_segments_that_are_classes():
    rows = (
        "link_id,pedal_cycles,cars_and_taxis,lgvs,hgvs_2_rigid_axle,all_hgvs,all_motor_vehicles\n"
    )
    rows += "1,50,700,60,30,40,800\n"
    assert Built(rows).values == {"link 1": 800}
    assert Built(rows, segments=segments("car", "bus"), trips="work").values == {"link 1": 800}
    by_class = Built(rows, segments=segments("car", "lgv", "hgv"))
    assert by_class.placed.values.tolist() == [700, 60, 40] and not by_class.warnings


def test_a_rare_class_with_no_row_had_no_vehicle():
    rows = "link_id,hour,class,count\n1,7,car,100\n1,8,car,100\n1,9,car,100\n1,8,hgv,2\n"
    assert Built(rows).values == {"link 1": 302}


def test_a_station_is_held_out_in_all_its_layers_and_shapes_no_other_count():
    rows = "link_id,hour,use,count\n1,7,validation,{}\n1,8,,100\n1,12,,100\n3,8,,600\n"
    first, second = (Built(rows.format(count), period=PERIODS).placed for count in (100, 900))
    assert first.is_held_out.tolist() == [True, True, False]
    assert first.values[2] == second.values[2] and first.values[0] < second.values[0]


def test_a_screenlines_total_is_for_its_own_layers():
    rows = "link_id,screenline,period,count\n1,river,AM,100\n1,river,IP,200\n3,river,,\n"
    built = Built(rows + ",river,AM,250\n,river,IP,600\n", period=PERIODS)
    assert built.placed.values.tolist() == [100, 200, 150, 400]
    assert built.placed.layers[:, :, 0].argmax(axis=1).tolist() == [0, 1, 0, 1]
    assert not built.placed.incomplete_screenlines
    assert not built.placed.have_overlap(built.placed.screenline_counts["river"])


def split_at_random(truth, rng):
    """Rows of each link's (period, class) counts, split over lanes, intervals and days."""
    rows = []
    for link, counts in truth.items():
        lanes, days = rng.integers(1, 4, 2)
        factors = rng.dirichlet(np.full(days, 20)) * days
        for day, lane, (period, kind) in (
            (day, lane, layer)
            for day in range(days)
            for lane in range(lanes)
            for layer in np.ndindex(counts.shape)
        ):
            start, end = ((7, 10), (10, 16), (16, 31))[period]
            cuts = rng.choice(np.arange(4 * start + 1, 4 * end), rng.integers(4), replace=False)
            quarters = np.sort([4 * start, *cuts, 4 * end]) % 96
            times = [f"{quarter // 4:02}:{15 * (quarter % 4):02}" for quarter in quarters]
            whole = counts[period, kind] * factors[day] * (lane + 1) / (lanes * (lanes + 1) / 2)
            shares = rng.dirichlet(np.ones(len(cuts) + 1))
            labels = link, f"2024-05-1{day}", lane + 1 if lanes > 1 else "", ("car", "hgv")[kind]
            spans = zip(times, times[1:], whole * shares, strict=False)
            rows += [(*labels, *span) for span in spans]
    frame = pd.DataFrame(rows, columns=["link", "date", "lane", "class", "start", "end", "count"])
    return frame.sample(frac=1, random_state=rng)


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.parametrize("has_layers", [False, True])
def test_a_count_is_the_same_however_it_is_split(seed, has_layers):
    rng = np.random.default_rng(seed)
    truth = {link: rng.integers(20, 300, (3, 2)) for link in (1, 4, 7)}
    more = {"period": PERIODS, "segments": segments("car", "hgv")} if has_layers else {}
    whole = [
        (link, list(PERIODS)[period], ("car", "hgv")[kind], count)
        for link, counts in truth.items()
        for (period, kind), count in np.ndenumerate(counts)
    ]
    plain = pd.DataFrame(whole, columns=["link", "period", "class", "count"])
    expected = Built(plain if has_layers else plain.groupby("link")["count"].sum(), **more)
    split = Built(split_at_random(truth, rng), **more)
    assert len(split.values) == (18 if has_layers else 3) and not split.warnings
    assert (split.values, split.errors) == (expected.values, expected.errors)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_so_is_the_fit():
    rng = np.random.default_rng(6)
    truth = {link: rng.integers(20, 300, (3, 2)) for link in (1, 4, 7)}
    whole = {link: counts.sum() for link, counts in truth.items()}
    expected, split = (
        ticodm.reconstruct(**TOWN_INPUTS, counts=counts, draws=0, cores=1).mean().to_numpy()
        for counts in (whole, split_at_random(truth, rng).sort_values("link"))
    )
    assert split == pytest.approx(expected)


def test_capacities_are_judged_by_all_the_classes_of_a_link_and_only_with_no_periods(tmp_path):
    network = shutil.copytree(TOWN, tmp_path / "town")
    pd.read_csv(TOWN / "link.csv").assign(capacity=1800).to_csv(network / "link.csv", index=False)

    def factor(rows, **more):
        built = Built("link_id,class,count\n" + rows, network=network, **more)
        return built.problem.traffic.capacity_factor

    whole = factor("1,all,60000\n")
    assert whole > 1 and factor("1,all,60000\n", period=PERIODS) == 1
    by_class = {"segments": segments("car", "hgv"), "pcu": {"hgv": 1}}
    assert factor("1,car,50000\n1,hgv,10000\n", **by_class) == whole
    assert factor("1,car,40000\n1,hgv,10000\n", **by_class | {"pcu": {"hgv": 2}}) == whole
