"""The many ways to write the same counts, and the files that cannot be read with confidence."""

import time
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

from tests.network.test_placing import NETWORK
from ticodm.errors import InputError
from ticodm.inputs.account import Entry
from ticodm.inputs.labelled import LayerNames
from ticodm.inputs.reading import read_input
from ticodm.network.counts.classes import TableLayers
from ticodm.network.placing import place_counts
from ticodm.remarks import texts
from ticodm.support.clock import Period, period_names

MORNING = TableLayers((Period.between("AM", 420, 480), Period.between("later", 480, 540)))
BY_CLASS = TableLayers(
    MORNING.periods, ("car", "hgv"), (0, 1), {"car": frozenset([0]), "hgv": frozenset([1])}
)


@pytest.fixture
def place(tmp_path):
    def place(text, layers=MORNING, network=NETWORK, **columns):
        """The counts by name, and the warnings. Bars part the lines of the `text`."""
        (tmp_path / "counts").write_text(text.replace("|", "\n"))
        named = {f"counts.{part}".removesuffix(".value"): name for part, name in columns.items()}
        names = LayerNames(tuple(period_names(layers.periods)))
        counts = read_input("counts", tmp_path / "counts", named, layers=names)
        provenance, placed, used = place_counts(counts, network, layers=layers)
        assert used + sum(gone.amount or 0 for gone in provenance.omissions) == provenance.read
        entry = Entry("counts", read=provenance.read, omissions=provenance.omissions)
        warnings = " ".join([*texts(provenance.remarks, "warning"), *entry.warnings()])
        return dict(zip(placed.names.tolist(), placed.values, strict=True)), warnings

    return place


@pytest.mark.parametrize(
    "text",
    [
        "link,hour,count|b,7,100|b,8,200",
        "link,hour,count|b,07:00-08:00,100|b,08:00-09:00,200|b,Total,300",
        "link,Hour Ending,count|b,8,100|b,9,200",
        "link,start,end,count|b,7,8,100|b,8,9,200",
        "link,begin,end,count|b,25200,28800,100|b,28800,32400,200",
        "link,start (min),end (min),count|b,420,480,100|b,480,540,200",
        "link,From,To,count|b,7:00 AM,7:59 AM,100|b,8:00 AM,8:59 AM,200",
        "link,time,count|b,0700,40|b,0730,60|b,0800,90|b,0830,110",
        "link,time,count|b,7.00,40|b,7.30,60|b,8.00,90|b,8.30,110",
        "link,period,class,count|b,7-8,all,100|b,8-9,all,200|b,7-9,hgv,30",
        "link,time,count|b,0.29167,100|b,0.33333,200",
        "link,timestamp,count|b,45426.291667,100|b,45426.333333,200",
        "link,period,count|b,0700-0800,100|b,8-9am,200",
        "link,period,hour,count|b,peak,7,100|b,peak,8,200",
        "link,hour,minute,count|b,7,0,40|b,7,30,60|b,8,0,90|b,8,30,110",
        "link,start_time,duration,count|b,07:00,20,40|b,07:20,40,60|b,08:00,60,200",
        "link,date,count|b,14/05/2024 07:00,90|b,14/05/2024 08:00,200|b,15/05/2024 07:00,110",
        "link,timestamp,count|b,2024-05-14T07:00:00+01:00,100|b,2024-05-14T08:00:00+01:00,200",
        "link,date,hour,count|b,14-May-09,7,5|b,14-May-24,7,100|b,14-May-24,8,200",
        "link,date,hour,count|b,20231231,7,90|b,20240101,7,110|b,20240101,8,200",
        "link,day,hour,count|b,Mon,7,90|b,Tue,7,110|b,Total,7,200|b,Mon,8,200",
        "link,time,flow (veh/h)|b,07:00,80|b,07:30,120|b,08:00,200|b,08:30,200",
        "link,06:00,07:00,08:00,09:00|b,5,100,200,5",
        "link,07:00-07:20,07:20-07:59,08:00-09:00|b,40,60,200",
        "link,07:00,07:30,08:00,08:30,total|b,40,60,90,110,300",
        "link,hour,car_count,hgv_count|b,7,90,10|b,8,170,30",
        "link,hour,Cars,HGVs|b,7,90,10|b,8,170,30",
        "link,hour,Type,count|b,7,Car,90|b,7,Bus,10|b,8,Car,170|b,8,Bus,30",
        "link,hour,lane,count|b,7,1,60|b,7,2,40|b,7,All,100|b,8,1,80|b,8,2,120|b,8,All,200",
        "link,hour,lane,class,count|b,7,1,car,50|b,7,1,hgv,10|b,7,2,all,40"
        "|b,8,1,car,70|b,8,1,hgv,10|b,8,2,all,120",
        "link,day,hour,lane,count|b,Mon,7,,80|b,Mon,8,,200|b,Tue,7,1,60|b,Tue,7,2,60"
        "|b,Tue,8,1,100|b,Tue,8,2,100",
        '<data><interval begin="7:00:00" end="8:00:00"><edge id="b" count="100"/></interval>'
        '<interval begin="28800" end="32400"><edge id="b" count="200"/></interval></data>',
        '<counts><count loc_id="b"><volume h="8" val="100"/><volume h="9" val="200"/>'
        "</count></counts>",
    ],
)
def test_ways_to_write_two_hours(place, text):
    assert place(text) == ({"link b (AM)": 100, "link b (later)": 200}, "")
    if "06:00" not in text:
        assert place(text, TableLayers()) == ({"link b": 300}, "")


@pytest.mark.parametrize(
    "text",
    [
        "link,time,count|b,1.5,100|c,2.5,200",
        "link,begin,end,count|b,0.3,1.7,100|c,1.7,2.9,200",
        "link,class,count|b,arterial,100|c,collector,200",
        "link,from_node,to_node,start,end,count|b,2,3,Mill Lane,A1,100|c,3,2,A1,Mill Lane,200",
        "link,start,end,count|b,2,3,100|c,3,2,200",
        "link,timestamp,count|b,2024-05-14 00:00,100|c,2024-05-15 00:00,200",
        "link,date,count|b,2024-05-14 13:22,100|c,2024-05-15 09:10,200",
        "link,trucks,count|b,-99,100|c,9,200",
        "link,trucks,count|b,<10,100|c,12,200",
        "link,period,count|b,2019,100|c,2021,200",
        "link,period,count|b,2019-05,100|c,2019-06,200",
        "link,period,count|b,May 2009,5|b,May 2019,100|c,June 2019,200",
        "link,year,count|b,12/2018,5|b,03/2019,100|c,03/2019,200",
        "link,truck (%),count|b,12,100|c,9,200",
    ],
)
def test_columns_that_only_describe_a_road_change_nothing(place, text):
    assert place(text) == ({"link b": 100, "link c": 200}, "")


@pytest.mark.parametrize(
    ("text", "values", "words"),
    [
        ("link,hour,count|b,23,5|b,24,7|b,1,9", [21], ""),
        ("link,period,count|b,AM,100|b,IP,100|b,PM,200", [400], ""),
        ("link,period,count|b,AM 2019,100|b,PM 2019,300", [400], ""),
        ("link,interval,count|b,1900,100|b,1915,110|b,1930,120|b,1945,130", [460], ""),
        ("link,period,count|b,1900,100|b,1915,110|b,1930,120|b,1945,130", [460], ""),
        ("link,period,count|b,1945,100|b,2000,110|b,2015,120", [330], ""),
        ("link,time_period,count|b,2019,100|b,2021,110", [110], ""),
        ("link,period,count|b,Spring 2018,100|b,Spring 2019,110", [110], ""),
        ("link,period,count|b,03/2018,100|b,03/2019,110", [110], ""),
        ("link,period,count|b,2019-2020,100|b,2020-2021,110", [110], ""),
        ("link,period,count|b,Q1 2019,100|b,Q2 2019,110", [105], ""),
        ("link,period,count|b,May-19,100|b,Jun-19,110", [105], ""),
        ("link,AM,IP,PM|b,100,100,200", [400], ""),
        ("link,AM,PM,daily|b,100,200,900", [900], ""),
        ("link,period,count|b,day,100|b,night,50", [150], ""),
        ("link,period,count|b,AM,100|b,PM,200|b,daily,900|c,daily,700", [900, 700], ""),
        (
            "link,period,count|b,AM,100|b,PM,200|c,AM,50|d,AM,1|d,PM,2",
            [300, 150, 3],
            "link c cover",
        ),
        ("link,period,count|b,AM,100|b,PM,200|b,Tag,300", [300], '"tag" is taken for a total'),
        ("link,period,count|b,AM,100|b,PM,200|b,Total,350", [300], "not the sum of its parts"),
        ("link,period,count|b,AM,100|c,AM,200|d,PM,300", [100, 200], "link d were counted at"),
        ("link,period,count|b,7-9,100|b,8-10,200|b,9-10,40", [140], "neither holds the other"),
        ("link,lane,count|b,1,60|b,2,40|b,all,130", [100], "not the sum of its parts"),
        ("link,lane,count|b,1,60|b,all,130", [130], ""),
        ("link,hour,class,count|b,7,car,9|b,8,Car.,9|b,9,CAR,9", [27], ""),
        ("link,day,class,count|b,1,car,9|b,2,car,9|b,3,car,9|b,4,cra,9", [18], "(link b cra)"),
        ("link,car,hgv,total|b,70,10,80|c,70,10,60", [80, 60], "its classes at link c. The total"),
        ("link,class,count|b,car,70|b,hgv,10|b,all,100", [100], "taken for other vehicles"),
        ("link,start,end,count|b,7,10,70|c,7,10,20", [70, 20], ""),
        ("link,weather,count|b,wet,60|b,dry,40", [50], 'differ in "weather"'),
        ("link,direction,count|b,N,60|c,S,40|b,both,100", [60, 40], ""),
        ("link,direction,count|b,N,60|c,S,40|b,both,150", [60, 40], "not the sum of its parts"),
        ("link,direction,count|b,in,60|b,out,40|d,,5", [5], "do not tell which way"),
        ("link,direction,count|b,1,60|b,2,40|d,,5", [5], "do not tell which way"),
        ("link,direction,count|d,SW,60|d,NE,40", [60], "run against a one-way link"),
        ("link,direction,count|b,S,60", [60], "is against the link"),
        ("link_ids,count|b;d,60", [60], ""),
        ("link;count;km|b;8.014;1,5|c;950;2,5", [8014, 950], ""),
        ("link;count;km|b;8.014;1.5", [8.014], ""),
    ],
)
def test_what_is_in_doubt_gets_a_warning(place, text, values, words):
    counts, warnings = place(text, TableLayers())
    assert list(counts.values()) == pytest.approx(values)
    assert words in warnings and bool(words) == bool(warnings)


def test_periods_of_several_years_are_not_added_up(place):
    with pytest.raises(InputError, match="periods of several years"):
        place("link,period,count|b,AM 2018,100|b,AM 2019,110", TableLayers())


@pytest.mark.parametrize("code", ["-99", "<10", "n/k"])
def test_a_code_in_one_cell_leaves_the_rest_of_its_class(place, code):
    text = f"link,count,car,hgv|b,100,90,10|c,200,195,{code}|d,50,45,5"
    counts, _ = place(text, replace(BY_CLASS, periods=()))
    assert counts["link b (hgv)"] == 10 and counts["link c (hgv)"] == 5


def test_compass_directions_are_not_merged_on_a_network_with_no_positions(place):
    text = "from_node,to_node,direction,count|2,3,NB,60|2,3,SB,40|3,1,,5"
    counts, warnings = place(text, network=replace(NETWORK, positions=None))
    assert counts == {"3 to 1": 5} and "do not tell which way" in warnings


@pytest.mark.parametrize(
    "text",
    [
        "link,AM,later|b,100,200",
        "link,am_count,Later Volume,PM|b,100,200,5",
        "link,AM,count|b,100,300",
        "link,AM,later,total|b,100,200,300",
        "link,AM_car,AM_hgv,car_later,hgv_later|b,90,10,170,30",
        "link,class,AM,later|b,car,90,170|b,hgv,10,30",
        "link,period,count|b,AM,100|b,AM + later,300",
        f"link,{','.join(map(str, range(1, 25)))}|b,{'9,' * 7}100,200{',9' * 15}",
    ],
)
def test_ways_to_name_two_periods(place, text):
    assert place(text) == ({"link b (AM)": 100, "link b (later)": 200}, "")


def test_a_named_column_is_of_the_period_in_its_heading(place):
    assert place("link,AM,later|b,100,200", value="AM") == ({"link b (AM)": 100}, "")
    assert place("link,AM_vph,later_vph|b,100,200", value="AM_vph") == ({"link b (AM)": 100}, "")


@pytest.mark.parametrize(
    "text",
    [
        "link,period,class,count|b,AM,all,100|b,later,all,200|b,,hgv,30",
        "link,day,period,class,count|b,Mon,AM,all,100|b,Mon,later,all,200|b,Tue,,hgv,30",
        "link,AM,later,hgv|b,100,200,30",
    ],
)
def test_a_class_for_the_day_is_kept_beside_all_vehicles_by_period(place, text):
    counts = {"link b (AM)": 100, "link b (later)": 200, "link b (hgv)": 30}
    assert place(text, BY_CLASS) == (counts, "")


def test_a_screenline_takes_no_truck_twice(place, tmp_path):
    rows = "b,river,AM,,100|b,river,later,,200|b,river,,hgv,30|d,river,,,|,river,,,500"
    counts, _ = place(f"link,screenline,period,class,count|{rows}", BY_CLASS)
    assert counts["the rest of screenline river"] == 200
    placed = place_counts(read_input("counts", tmp_path / "counts"), NETWORK, None, BY_CLASS).placed
    assert placed.values[placed.screenline_counts["river"]].sum() == 500


def test_any_column_can_be_named_as_the_lane(place):
    assert place("link,tube,count|b,near,60|b,far,40", lane="tube") == ({"link b": 100}, "")


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("link;count|b;8.014", "could mean 8014 or 8.014"),
        ("link,time,count|b,07:75,9", "line 2.*no time of day"),
        ("link,period,count|b,AM,9|b,7-8,9", "both times of day and the period AM"),
        (
            "link,start,end,count|b,2024-05-01 00:00,2024-05-08 00:00,9|c,07:00,08:00,9",
            "several days",
        ),
        ("link,2019,2020,2021,2022|b,1,2,3,4", "needs a column headed count"),
        ("link,class,count|b,bicycle,9", "trips are by motor vehicle"),
    ],
)
def test_refusals(place, text, fault):
    with pytest.raises(InputError, match=fault):
        place(text, TableLayers())


def test_zeros_that_are_quiet_or_on_every_day_are_no_outage(place):
    rows = [f"b,{day},{hour},{0 if hour > 8 else 500}" for day in "xyz" for hour in range(7, 11)]
    rows += [f"c,x,{hour},{0 if hour > 8 else 3}" for hour in range(7, 11)]
    rows += [f"d,x,{hour},200" for hour in range(7, 11)]
    counts, warnings = place("|".join(["link,day,hour,count", *rows]), TableLayers())
    assert list(counts.values()) == [1000, 6, 800] and not warnings


def test_half_a_million_rows_take_seconds(tmp_path):
    times = pd.date_range("2024-01-01", periods=330 * 96, freq="15min")
    levels = {"link": list("abcd"), "lane": [1, 2], "class": ["car", "hgv"], "time": times}
    index = pd.MultiIndex.from_product(levels.values(), names=levels)
    pd.Series(np.full(len(index), 5), index, name="count").to_csv(tmp_path / "counts.csv")
    start = time.process_time()
    placed = place_counts(read_input("counts", tmp_path / "counts.csv"), NETWORK).placed
    assert len(index) > 500_000 and placed.values.tolist() == [96 * 4 * 5] * 4
    assert time.process_time() - start < 30
