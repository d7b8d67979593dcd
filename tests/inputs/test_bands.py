import itertools
from math import inf

import numpy as np
import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.inputs.band_headings import parse_band
from ticodm.inputs.bands import read_bands

SPELLINGS = {
    (6, inf, "kilometres"): "6+ km|6km+|6 km and above|over 6 km|≥ 6 KM|at least 6 kms|km_6_plus"
    "|6 or more kilometers|not less than 6 km|6 km und mehr|6- km|[6, inf) km|more-than-6-km",
    (
        0,
        2,
        "kilometres",
    ): "<2km|under 2 km|up to 2 km|2 km or less|no more than 2 km|(-0.001, 2.0] km",
    (2, 5, None): "2-5|2 – 5|2 to <5|2_5|[2,5)|between 2 and 5|from 2 up to 5|>2 to <=5|b) 2-5|2..5"
    "|2 <= d < 5|over 2 but not over 5",
    (2.5, 1000, "metres"): "2,5-1,000 m|2.5m to less than 1000m|(2.5,1e+03] metres",
    (30, 60, "minutes"): "30 min to 1 hour|Estimate!!Total:!!30 to 60 minutes",
    None: "5|5 km|5-2|total|pop2011|2021-03-21|02-May|average km|2 km to 5 min",
}


@pytest.mark.parametrize("band", SPELLINGS)
def test_the_grammar_of_headings(band):
    found = {text: parse_band(text) for text in SPELLINGS[band].split("|")}
    assert {text: own and own[:3] for text, own in found.items()} == dict.fromkeys(found, band)


@pytest.fixture
def read(tmp_path):
    def read(text, column=None):
        (tmp_path / "a.csv").write_text(text.replace("/", "\n") + "\n", "utf-8")
        return read_bands(tmp_path / "a.csv", column)

    return read


@pytest.mark.parametrize(
    ("text", "unit"),
    [
        ("zone,0-2,2-5,5+/all,90,130,80", None),
        ("zone,0-2,2-5,5+,Summe/Total,90,130,80,300", None),
        ("0-2,2-5,5+ miles/90,130,80", "miles"),
        (",0-2000m,2-5km,over 5km/,90,130,80", "kilometres"),
        ("zone,0-2,2-5,5+,0-2 %,2-5 %,5+ %/area,90,130,80,30.0,43.3,26.7", None),
        ("min,max,trips/0,2,90/2,5,130/5,,80", None),
        ("trips,bis,von/80,inf,5/90,2,0/130,5,2", None),
        ("id,from_km,to_km,trips,share/1,0,2,90,.3/2,2,5,130,.43/3,5,,80,.27", "kilometres"),
        ("min,max,trips/0,2,90/2,5,130/5,+,80/Total,,300", None),
        ("0,2,90/2,5,130/5,,80", None),
        ("band,trips/0-2,90/2-5,130/5+,80/Total,300", None),
        ("Minutes;Trips;%/<2;90;30%/2-5;130;43,3%/>5;80;26,7%", "minutes"),
        ("zone,band,trips/all,0-2,90/all,2-5,130/all,5+,80", None),
        ("from_km,trips/0,90/2,130/5,80", "kilometres"),
    ],
)
def test_layouts_for_the_whole_area(read, text, unit, tmp_path):
    found = [read(text)]
    if text[0] not in "0M,":
        found.append(read_bands(pd.read_csv(tmp_path / "a.csv")))
    for bands in found:
        assert bands.frame.to_numpy().tolist() == [[90, 130, 80]] and bands.provenance.read == 300
        assert bands.frame.columns.right.tolist() == [2, 5, inf] and bands.unit == unit
        assert bands.are_counts and not bands.is_census
        assert not any(each.option for each in bands.provenance.omissions)


@pytest.mark.parametrize(
    "text",
    [
        "zone,min,max,trips/1,0,2,9/1,2,5,13/2,0,2,7/2,2,5,0",
        "band,trips,origin/0-2,9,1/0-2,7,2/2-5,13,1",
        "zone,0-2,2-5/1,9,13/2,7,0/Total,16,13",
    ],
)
def test_layouts_by_zone(read, text):
    assert read(text).frame.T.to_dict("list") == {"1": [9, 13], "2": [7, 0]}


def test_what_pandas_makes_of_a_list_of_trips():
    trips = pd.DataFrame({"zone": list("AAABB"), "km": [1, 3, 4, 0, 9]})
    trips["band"] = pd.cut(trips["km"], [0, 2, 5, inf], include_lowest=True)
    by_zone = trips.groupby(["zone", "band"], observed=False).size()
    for data in (by_zone, by_zone.unstack(), by_zone.reset_index(name="n")):
        assert read_bands(data).frame.T.to_dict("list") == {"A": [1, 2, 0], "B": [1, 0, 1]}
    whole = trips["band"].value_counts()
    for data in (whole, whole.to_frame(), whole.to_dict()):
        assert read_bands(data).frame.to_numpy().tolist() == [[2, 2, 1]]


@pytest.mark.parametrize(
    ("names", "edges"),
    [
        ("Less than 5 minutes,5 to 9 minutes,10 or more minutes", [5, 10]),
        ("0-5,6-10,11+", [5, 10]),
        ("0-1.9,2-4.9,5+", [2, 5]),
        ("under 30 min,30 min to 1 hour,1 hour+", [30, 60]),
    ],
)
def test_bands_of_rounded_figures_meet(read, names, edges):
    assert read(f"zone,{names}/A,1,2,3").frame.columns.right.tolist() == [*edges, inf]


@pytest.mark.parametrize(
    ("text", "are_counts"),
    [
        ("zone,0-2,2-5,5+/area,0.30,0.43,0.27", False),
        ("zone,0-2,2-5,5+/area,30,43,26", False),
        ("zone,0-2,2-5,5+/A,30%,43%,27%/B,50%,25%,25%/All,40%,34%,26%", False),
        ("zone,0-2,2-5/A,0.1,0.3/B,0.4,0.2", False),
        ("band,percent/0-2,30/2-5,43", False),
        ("zone,0-2,2-5,5+/area,905.4,1310.2,43.5", True),
        ("zone,0-2,2-5/A,60,40/B,30,20", True),
    ],
)
def test_shares_are_told_from_counts(read, text, are_counts):
    assert read(text).are_counts == are_counts


@pytest.mark.parametrize(("last", "name"), [("2+", "not stated"), ("2-5", "work from home")])
def test_a_column_that_is_no_band_is_a_guess_that_the_option_settles(read, last, name):
    text = f"zone,0-2,{last},{name}/A,5,6,3/B,7,8,4"
    (guess,) = read(text).provenance.omissions
    assert (guess.names, guess.amount) == ((name,), 7)
    settled = read(text, guess.option.partition("=")[2].strip('"'))
    assert settled.frame.shape == (2, 2) and not any(
        each.option for each in settled.provenance.omissions
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("zone,0-3,3-6,6 y más/area,18,20,7", '"6 y más" cannot be read as a band'),
        ("zone,0-3,3-6,longer/area,18,20,7", '"longer" cannot be read as a band'),
        ("band,trips/0-3,18/3-6,20/the rest,7", '"the rest" cannot be read as a band'),
        ("zone,0-2,02-May,5+/area,18,20,7", '"02-May" cannot be read as a band'),
        ("zone,0-1,2-3,4+/area,18,20,7", "no gap"),
        ("min,max,trips/0,2,9/5,10,4", "no gap"),
        ("zone,0-2 km,2-5 miles/area,18,20", "in one unit"),
        ("0-2,2+/1,2/3,4", "no column of zones"),
        ("band,car,bus/0-2,9,4/2+,5,6", "Name one with --column bands=NAME"),
        ("band,trips/0-2,9/2+,5/0-2,3", 'lists "0-2" again'),
        ("band,%/0-2,30/2-5,73/5+,100", "cumulative"),
        ("band,trips/0-2,9/2-5,/5+,3", "line 3: the count is missing"),
        ("zone;0-2;2+/A;1.819;765", "could mean 1819 or 1.819"),
        ("band,trips/0-2 km,9/2-5 km,4/5 km or more,", "line 4: the band 5 km or more has no"),
        ("min,max/0,2/2,5/5,10", "no bands"),
        ("zone,trips/0,683/1,312/2,249", "no bands"),
    ],
)
def test_what_cannot_be_read_is_refused_by_name(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_only_the_census_s_own_headings_are_the_census():
    edges = [2, 5, 10, 20, 30, 40, 60]
    middle = [f"{a}km to less than {b}km" for a, b in itertools.pairwise(edges)]
    names = ["Less than 2km", *middle, "60km and over"]
    own = [name.replace("km to less than ", "-") for name in names]
    for heads, is_census in ((names, True), (own, False), (names[:3], False)):
        assert read_bands(pd.Series(np.arange(len(heads)), heads)).is_census == is_census
