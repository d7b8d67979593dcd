import io

import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.inputs.segments import read_segment_totals

ZONES = ["1", "2", "3", "4", "5", "6"]
A, B = [392, 187, 138, 436, 371, 203], [147, 70, 59, 145, 130, 59]
C, D = [144, 55, 52, 147, 141, 66], [31, 90, 12, 57, 8, 44]


def plus(*columns):
    return [sum(row) for row in zip(*columns, strict=True)]


@pytest.fixture(params=["file", "frame", "index"])
def read(request, tmp_path):
    def read(columns, chosen=None, whole=True):
        data = pd.DataFrame(columns, pd.Index(map(int, ZONES), name="zone"))
        if request.param == "file":
            data.to_csv(tmp_path / "a.csv")
        data = {
            "file": tmp_path / "a.csv",
            "frame": data.reset_index(),
            "index": data.rename_axis(None),
        }[request.param]
        found = read_segment_totals(data, Choice("segments", chosen), whole=whole)
        assert found.frame.index.tolist() == ZONES
        return found

    return read


def guesses(segments):
    return [name for each in segments.provenance.omissions if each.option for name in each.names]


@pytest.mark.parametrize(
    "names",
    [
        "cars,bus,walk",
        "car,long-distance train,walk",
        "low income,middle income,high income",
        "work,shop,home",
        "under 25,age 25 to 64,older",
        "rent,own outright,mortgage",
        "car,car share,walk",
        "x,y,z",
        "Total: car,Total: bus,Total: walk",
    ],
)
def test_no_column_of_counts_is_dropped_for_its_name(read, names):
    columns = dict(zip(names.split(","), (A, B, C), strict=True))
    assert read(columns).frame.to_dict("list") == columns


@pytest.mark.parametrize(
    ("others", "is_guess"),
    [
        ({"year": [2021] * 6, "OBJECTID": range(1, 7), "name": list("uvwxyz")}, False),
        ({"lat": [52.1, 52.2, 52.15, 52.3, 52.2, 52.1], "lon": [-1, 0, 1, 2, 1, 0]}, False),
        ({"car share": [0.7, 0.7, 0.7, 0.8, 0.7, 0.8]}, False),
        ({"car %": [73, 73, 70, 75, 74, 77], "bus %": [27, 27, 30, 25, 26, 23]}, False),
        ({"Insgesamt": plus(A, B)}, False),
        ({"Total": plus(A, B), "persons": plus(A, B, [1, 0, -1, 0, 0, 1])}, False),
        ({"median income": [31000, 52000, 28000, 45000, 39000, 61000]}, True),
        ({"district": [4, 4, 9, 9, 9, 4]}, True),
        ({"walk": ["<5", "<5", "7", "<5", "<5", "<5"]}, True),
        ({"Total": plus(A, B, C)}, True),
    ],
)
def test_numbers_show_what_is_no_segment_and_it_is_reported(read, others, is_guess):
    found = read({"car": A, "bus": B} | others)
    assert found.frame.to_dict("list") == {"car": A, "bus": B}
    assert {name for each in found.provenance.omissions for name in each.names} == set(others)
    assert guesses(found) == list(others) * is_guess


def test_a_plural_is_of_the_same_family_as_its_singular(read):
    assert not guesses(read({"no car": A, "one car": B, "two cars": C}))


def test_a_subtotal_gives_way_to_its_parts(read):
    parts = {"car": A, "bus": B, "walk": C, "train": D}
    assert (
        read({"All": plus(A, B, C, D)} | parts | {"ÖV": plus(B, D)}).frame.to_dict("list") == parts
    )


@pytest.mark.parametrize(
    "columns",
    [
        {"car": A, "bus": B, "mean age": [41, 35, 52, 38, 47, 33]},
        {"own": A, "mortgage": B, "rent": sorted(C)},
        {"car": [5 * n for n in D], "bus": [3 * n for n in D], "walk": [2 * n for n in D]},
    ],
    ids=["a doubtful heading", "sorted counts", "one sum, repeated"],
)
def test_a_doubtful_column_is_kept_as_a_guess_that_the_option_settles(read, columns):
    found = read(columns)
    assert found.frame.to_dict("list") == columns and len(guesses(found)) == 1
    (guess,) = found.provenance.omissions
    fewer = read(columns, guess.option.partition("=")[2])
    assert list(fewer.frame) == [name for name in columns if name not in guess.names]
    assert not guesses(fewer) and not guesses(read(columns, ",".join(columns)))


def test_fractions_are_segments_when_they_are_to_be_rounded(read):
    columns = {"cars": [n + 0.5 for n in A], "low income": [n + 0.25 for n in B], "walk": C}
    assert list(read(columns | {"high income": D}, whole=False).frame) == [*columns, "high income"]


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"car": A, "bus": B, "Fläche": [n / 7 for n in D]}, "segments=car,bus, or use --round"),
        ({"cars": [n + 0.5 for n in A], "bus": B}, '"cars" should hold whole numbers'),
        (
            {"men": plus(A, C), "women": plus(B, D), "young": plus(A, B), "old": plus(C, D)},
            "=men,women",
        ),
        ({"total": A}, "only totals"),
    ],
)
def test_columns_that_cannot_all_be_segments_are_refused(read, columns, message):
    with pytest.raises(InputError, match=message):
        read(columns)


@pytest.mark.parametrize(
    ("text", "chosen"),
    [
        ("zone,cars,households\nA,0,5\nA,1,6\nB,0,7\nB,1,8\n", None),
        ("zone,kind,share,n\nA,x,.45,5\nA,y,.55,6\nB,x,.47,7\nB,y,.53,8\n", None),
        ("n,kind,zone\n5,x,A\n6,y,A\n7,x,B\n8,y,B\n", None),
        ("zone,kind,am,pm\nA,x,1,5\nA,y,2,6\nB,x,3,7\nB,y,4,8\n", "pm"),
        ("zone,kind,n\nA,x,5\nA,y,6\nA,Total,11\nB,x,7\nB,y,8\nTotal,x,12\nTotal,y,14\n", None),
    ],
)
def test_long_tables(text, chosen):
    frame = pd.read_csv(io.StringIO(text))
    found = read_segment_totals(frame, Choice("segments", chosen), whole=True)
    assert found.frame.T.to_dict("list") == {"A": [5, 6], "B": [7, 8]}


def test_a_fault_in_a_long_file_is_placed_on_its_line(tmp_path):
    (tmp_path / "a.csv").write_text("zone,mode,n\nA,car,5\nB,car,6\nA,bus,7\nB,bus,-8\n")
    with pytest.raises(InputError, match="line 5: the count is negative"):
        read_segment_totals(tmp_path / "a.csv", Choice("segments"), whole=True)
