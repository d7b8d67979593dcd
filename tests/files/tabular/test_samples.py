import io

import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.inputs.readers import SAMPLE

TRIPS = ["11,12", "11,12", "12,11", "13,13", "11,12", "12,13"]
COUNTED = {("11", "12"): 3, ("12", "11"): 1, ("13", "13"): 1, ("12", "13"): 1}
WEIGHTS = [1.5, 2.5, 4, 2, 1, 1]
WEIGHTED = {("11", "12"): 5, ("12", "11"): 4, ("13", "13"): 2, ("12", "13"): 1}


def records(header, row):
    rows = zip(TRIPS, WEIGHTS, strict=True)
    lines = (row.format(k=k + 1, pair=pair, w=w, n=int(2 * w)) for k, (pair, w) in enumerate(rows))
    return "\n".join([header, *lines]) + "\n"


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    def survey(text, **columns):
        (tmp_path / "survey.csv").write_text(text, encoding="utf-8")
        is_file = request.param == "file"
        data = tmp_path / "survey.csv" if is_file else pd.read_csv(io.StringIO(text))
        return SAMPLE.read(data, Choice("survey", **columns), True)

    return survey


def values(pairs):
    return {(o, d): value for o, d, value in pairs.to_frame().to_numpy()}


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("origin,destination", "{pair}"),
        ("a,b", "{pair}"),
        ("origin,destination,trips", "{pair},1"),
        ("origin,destination,uno", "{pair},1"),
        ("trip_id,o_zone,d_zone,mode", "{k},{pair},bus"),
        ("hh_id,age,otaz,dtaz,purpose,distance_km", "10{k},4{k},{pair},{n},{w}"),
    ],
)
def test_a_row_for_each_trip_is_counted(read, header, row):
    pairs = read(records(header, row))
    assert values(pairs) == COUNTED
    assert pairs.provenance.read == 6 and pairs.sample_size is None


def test_records_need_hold_no_number(read):
    pairs = read("from,to,mode\nAube,Brie,bus\nAube,Brie,car\nBrie,Aube,car\n")
    assert values(pairs) == {("Aube", "Brie"): 2, ("Brie", "Aube"): 1}
    assert [each.names for each in pairs.provenance.omissions] == [("mode",)]


@pytest.mark.parametrize(
    ("header", "row", "columns"),
    [
        ("origin,destination,weight", "{pair},{w}", {}),
        ("origin,destination,xyz", "{pair},{w}", {}),
        ("origin,destination,trips", "{pair},{w}", {}),
        ("id,origin,destination,trips,WTTRDFIN,minutes", "{k},{pair},1,{w},{n}", {}),
        ("origin,destination,hh_weight,trip_weight", "{pair},{n},{w}", {"weight": "trip_weight"}),
        ("id,origin,destination,xyz,abc", "{k},{pair},{w},{n}", {"weight": "XYZ"}),
    ],
)
def test_weights_are_summed_and_give_the_effective_size(read, header, row, columns):
    pairs = read(records(header, row), **columns)
    assert values(pairs) == WEIGHTED
    assert (pairs.sample_size.records, pairs.provenance.read) == (6, 12)
    assert pairs.sample_size.effective == pytest.approx(12**2 / sum(w**2 for w in WEIGHTS))


def test_a_trip_with_one_end_is_reported_and_adds_nothing_to_the_size(read):
    pairs = read(records("origin,destination,weight", "{pair},{w}") + "11,,8\n")
    assert values(pairs) == WEIGHTED and (pairs.sample_size.records, pairs.provenance.read) == (
        6,
        20,
    )
    assert [each.amount for each in pairs.provenance.omissions] == [8]


@pytest.mark.parametrize(
    ("header", "row"),
    [
        ("origin,destination,xyz", "{pair},{n}"),
        ("origin,destination,mode,xyz", "{pair},bus,{w}"),
        ("origin,destination,hh_weight,xyz_weight", "{pair},{n},{w}"),
    ],
)
def test_numbers_that_may_be_weights_are_refused_with_cures_that_work(read, header, row):
    text, last = records(header, row), header.split(",")[-1]
    with pytest.raises(InputError, match=r"survey\.weight=NAME.*survey=rows"):
        read(text)
    assert read(text, weight=last).sample_size.records == 6
    assert values(read(text, value="rows")) == COUNTED


@pytest.mark.parametrize("header", ["weight", "count,weight"])
def test_whole_numbers_with_one_row_for_each_pair_stay_counts(read, header):
    more = ",2.5" * header.count(",")
    pairs = read(f"source,target,{header}\n1,2,3{more}\n2,1,4{more}\n")
    assert values(pairs) == {("1", "2"): 3, ("2", "1"): 4}
    assert "survey.weight" in str(pairs.provenance)


def test_rows_that_may_be_pairs_or_trips_are_a_guess(read):
    assert values(read("origin,destination,hh\n1,2,3\n2,1,4\n")) == {("1", "2"): 3, ("2", "1"): 4}
    pairs = read("origin,destination,hh,mode\n1,2,3,bus\n2,1,4,car\n")
    assert values(pairs) == {("1", "2"): 1, ("2", "1"): 1}
    assert [each.names for each in pairs.provenance.omissions if each.option] == [("hh",)]


@pytest.mark.parametrize(
    "text",
    [
        "zone,A,B\nA,1.5,2\nB,3,4\n",
        "origin,destination,trips\nA,B,1.5\nB,A,2\n",
        "origin,destination,mode,trips\nA,B,bus,1.5\nA,B,car,2\nB,A,car,7\n",
    ],
)
def test_an_expanded_table_is_pointed_to_base_and_not_to_round(read, text):
    with pytest.raises(InputError, match="--base") as refusal:
        read(text)
    assert "--round" not in str(refusal.value)
