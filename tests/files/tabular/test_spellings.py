"""The same faults under other headings, in files and in frames."""

import io

import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import rounded_pairs
from ticodm.inputs.reading import read_input, read_inputs


@pytest.fixture(params=["file", "frame"])
def read(request, tmp_path):
    """Read CSV text as an input, from a file or from the frame that pandas makes of it."""

    def reader(name, text, round=False, **columns):
        data = tmp_path / "a.csv"
        data.write_text(text, encoding="utf-8")
        if request.param == "frame":
            data = pd.read_csv(io.StringIO(text))
        keys = {name if key == "value" else f"{name}.{key}": at for key, at in columns.items()}
        found = read_input(name, data, keys, round=round)
        if round and name == "cells":
            found = rounded_pairs(found)
        reader.notes = " ".join(found.provenance.notes)
        return as_dict(found, name)

    return reader


def as_dict(found, name):
    if name not in ("cells", "cost"):
        counts = found.checked()
        return dict(zip(counts.ids, counts.values, strict=True))
    pairs = found.checked() if name == "cells" else found
    return {pairs.name(k): value for k, value in enumerate(pairs.values)}


def from_file(tmp_path, name, content, **options):
    (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    found = read_input(name, tmp_path / "a.csv", **options)
    return as_dict(found, name), " ".join(found.provenance.notes)


@pytest.mark.parametrize(
    "pair",
    [
        *("residents,jobs", "productions,attractions", "origins,destinations", "workers,jobs"),
        *("trips_out,trips_in", "outflow,inflow", "Auspendler,Einpendler", "P,Attr"),
        *("resident_workers,workplace_workers", "commuters,employment", "actifs,emplois"),
    ],
)
def test_each_margin_takes_its_own_column(read, pair):
    first, second = pair.split(",")
    for text in (f"zone,{pair}\nA,1,5\nB,2,6\n", f"zone,{second},{first}\nA,5,1\nB,6,2\n"):
        assert read("origins", text) == {"A": 1, "B": 2}
        assert f'counts from "{first}"' in read.notes
        assert read("destinations", text) == read("jobs", text) == {"A": 5, "B": 6}


@pytest.mark.parametrize(
    ("name", "pair"),
    [
        ("origins", "population,jobs"),
        ("origins", "residents,workers"),
        ("origins", "Beschaeftigte,jobs"),
        ("origins", "car,bus"),
        ("destinations", "workers,postes"),
        ("destinations", "jobs,count"),
    ],
)
def test_two_possible_counts_need_the_option(read, name, pair):
    text = f"zone,{pair}\nA,1,5\nB,2,6\n"
    with pytest.raises(InputError, match=f"--column {name}=NAME"):
        read(name, text)
    assert read(name, text, value=pair.split(",")[1].upper()) == {"A": 5, "B": 6}


@pytest.mark.parametrize("others", ["area_km2,lat", "male,female", "year,share"])
def test_columns_that_are_no_counts_are_passed_over(read, others):
    heading = "total" if "male" in others else "workers"
    text = f"zone,{others},{heading}\nA,3,4,7\nB,5,4,9\n"
    assert read("origins", text) == read("destinations", text) == {"A": 7, "B": 9}


@pytest.mark.parametrize(
    "counter", ["OBJECTID", "fid", "OID_", "ogc_fid", "gid", "cat", "FID_1", "id", "index", "No"]
)
@pytest.mark.parametrize("zone", ["TAZ", "zone_id", "ZoneNo"])
def test_a_row_number_is_not_the_zone(read, counter, zone):
    text = f"{counter},{zone},workers\n1,3,300\n2,1,100\n3,2,200\n"
    assert read("origins", text) == {"1": 100, "2": 200, "3": 300}


def test_a_row_number_is_the_zone_only_if_nothing_else_can_be(read):
    assert read("origins", "fid,workers\n1,5\n2,6\n") == {"1": 5, "2": 6}
    assert read("origins", "id,name,workers\n1,x,5\n2,y,6\n") == {"1": 5, "2": 6}
    assert read("origins", "id,taz,workers\n1,9,5\n2,9,6\n") == {"1": 5, "2": 6}
    text = "OBJECTID,VBZ,workers\n1,2,5\n2,1,6\n"
    with pytest.raises(InputError, match=r"--column origins\.zone=VBZ"):
        read("origins", text)
    assert read("origins", text, zone="vbz") == {"2": 5, "1": 6}


ENDS = [
    *("ozone,dzone", "start_station,end_station", "Wohnort,Arbeitsort", "h_tract,w_tract"),
    *("otaz,dtaz", "O,D", "von,nach", "Quellbezirk,Zielbezirk", "origen,destino", "i,j"),
    *("domicile,lieu de travail", "herkomst,bestemming", "Bostedskommune,Arbeidsstedskommune"),
    *("SA2 (UR),SA2 (POW)", "PULocation,DOLocation", "InputID,TargetID", "出発地,到着地"),
    *("출발지,도착지", "откуда,куда", "home_zone,work_zone", "FROMZONENO,TOZONENO", "COMMUNE,DCLT"),
    *("zone,workplace", "res_id,wrk_id", "lives_in,works_in", "Origem,Destino", "départ,arrivée"),
]


@pytest.mark.parametrize("ends", ENDS)
@pytest.mark.parametrize("zones", ["AB", "12"])
def test_headings_give_the_direction_of_a_long_table(read, ends, zones):
    (origin, destination), (a, b) = ends.split(","), zones
    expected = {f"{a} to {b}": 60, f"{b} to {a}": 10, f"{a} to {a}": 5}
    assert read("cells", f"{ends},trips\n{a},{b},60\n{b},{a},10\n{a},{a},5\n") == expected
    backwards = f"{destination},{origin},trips\n{b},{a},60\n{a},{b},10\n{a},{a},5\n"
    assert read("cells", backwards) == expected
    assert f'origins from "{origin}"' in read.notes


def test_ends_that_are_not_named_are_taken_by_position_or_by_the_option(read):
    text = "left,right,trips\nA,B,60\nB,A,10\n"
    assert read("cells", text)["A to B"] == 60
    assert "by position" in read.notes
    assert read("cells", text, origin="right")["A to B"] == 10
    assert "by position" not in read.notes


@pytest.mark.parametrize(
    ("trips", "cost"),
    [("volume", "time"), ("flow", "dist"), ("demand", "travel_time"), ("Anzahl", "km")],
)
def test_trips_and_costs_are_told_apart(read, trips, cost):
    text = f"OBJECTID,origin,destination,{cost},{trips}\n1,A,B,9,20\n2,B,A,8,30\n"
    assert read("cells", text) == {"A to B": 20, "B to A": 30}
    assert read("cost", text) == {"A to B": 9, "B to A": 8}


@pytest.mark.parametrize(
    ("name", "pair"),
    [("cost", "dist,time"), ("cost", "car_minutes,transit"), ("cells", "bus,time")],
)
def test_two_possible_values_need_the_option(read, name, pair):
    text = f"from,to,{pair}\nA,B,9,20\n"
    with pytest.raises(InputError, match=f"--column {name}=NAME"):
        read(name, text)
    assert read(name, text, value=pair.split(",")[0]) == {"A to B": 9}


@pytest.mark.parametrize(
    "top",
    [
        "to\\from,A,B",
        "Arbeitsort \\ Wohnort,A,B",
        ",home,home\nzone,A,B",
        ",Wohnort,\nArbeitsort,A,B",
        "Area (UR),A,B\nArea (POW),,",
        "Counting: Persons\n\nSA2 (UR),A,B\nSA2 (POW),,",
        "Main Statistical Area (UR),A,B\nMain Statistical Area (POW),,",
        "Destination (rows) by origin (columns)\n,A,B",
        "Rows: workplaces. Columns: homes\n\n,A,B",
    ],
)
def test_a_matrix_with_workplaces_in_its_rows_is_turned_round(tmp_path, top):
    cells, notes = from_file(tmp_path, "cells", f"{top}\nA,1,2\nB,3,4\n")
    assert (cells["A to B"], cells["B to A"]) == (3, 2)
    assert "destinations in its rows" in notes


def test_a_corner_that_could_head_either_side_needs_the_option(tmp_path):
    text = "workplace,A,B\nA,1,2\nB,3,4\n"
    with pytest.raises(InputError, match=r"--column cells\.origin=columns"):
        from_file(tmp_path, "cells", text)
    for where, trips in (("rows", 2), ("columns", 3)):
        cells, _ = from_file(tmp_path, "cells", text, columns={"cells.origin": where})
        assert cells["A to B"] == trips


def test_a_row_of_units_does_not_turn_a_matrix_and_a_first_blank_cost_is_no_header(tmp_path):
    assert from_file(tmp_path, "cost", "origin,A,B\n(minutes),,\nA,1,2\nB,3,4\n")[0]["A to B"] == 2
    assert len(from_file(tmp_path, "cost", "A,A,\nA,B,2\nB,A,3\nB,B,\n")[0]) == 4


def test_the_axes_of_a_frame_give_its_direction():
    frame = pd.DataFrame([[1, 2], [3, 4]], pd.Index([*"AB"], name="workplace"), [*"AB"])
    for data in (frame, frame.stack(), frame.rename_axis(index=None, columns="home")):
        assert as_dict(read_input("cells", data), "cells")["A to B"] == 3


@pytest.mark.parametrize("zones", ["West End,Werkhaven", "Destin,Originville", "Start,End"])
def test_places_named_like_ends_stay_a_matrix(tmp_path, zones):
    a, b = zones.split(",")
    for corner in ("origin", "zone", "from/to", "distance to work"):
        cells, _ = from_file(tmp_path, "cells", f"{corner},{zones}\n{a},1,2\n{b},3,4\n")
        assert cells[f"{a} to {b}"] == 2


def test_a_dash_is_zero_unless_the_file_shows_otherwise(tmp_path):
    counts, notes = from_file(tmp_path, "origins", "zone,n\nA,5\nB,-\nC,–\n")
    assert counts == {"A": 5, "B": 0, "C": 0} and "dash is read as zero" in notes
    assert from_file(tmp_path, "cells", ",A,B\nA,-,\nB,3,-\n")[0] == {
        "A to A": 0, "B to A": 3, "B to B": 0,
    }  # fmt: skip
    assert from_file(tmp_path, "cells", ",A,B\nA,-,0\nB,3,-\n")[0] == {"A to B": 0, "B to A": 3}
    with pytest.raises(InputError, match=r"zone B.*missing"):
        from_file(tmp_path, "origins", "zone,n\nA,5\nB,-\n\n- These figures are suppressed.\n")


@pytest.mark.parametrize("note", ["Cells have been randomly adjusted.", "Counts are perturbed."])
def test_a_perturbed_total_may_miss_by_a_little(tmp_path, note):
    text = "zone,n\nA,100\nB,200\nTotal,{}\n\n" + note
    counts, notes = from_file(tmp_path, "origins", text.format(296))
    assert counts == {"A": 100, "B": 200} and "perturbation" in notes
    with pytest.raises(InputError, match="missing or mistyped"):
        from_file(tmp_path, "origins", text.format(340))


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp949", "서울 중구 동 걸쇗쎄"),
        ("shift_jis", "東京 港区 北 さいたま ｵｵｻｶ"),
        ("euc_jp", "東京 北"),
        ("gbk", "北京 东 A区"),
        ("big5", "台北 中區 大安"),
        ("cp1251", "Уфа Ош"),
        ("koi8_r", "Уфа"),
        ("cp1253", "Κως"),
        ("cp1255", "לוד"),
        ("cp874", "ตาก"),
        ("cp1250", "Łódź Wrocław Poznań_Śródmieście"),
        ("cp850", "München Köln Liège"),
        ("mac_roman", "Zürich Orléans"),
    ],
)
def test_another_code_page_is_refused_and_never_garbled(tmp_path, encoding, names):
    for name in names.split():
        with pytest.raises(InputError, match=r"line 2.*UTF-8"):
            from_file(tmp_path, "origins", f"zone,n\n{name},1\nB,2\n".encode(encoding))


def test_western_names_are_read_and_the_assumption_is_stated(tmp_path):
    names = ["Añasco", "L’Haÿ-les-Roses", "Évry", "MÜNCHEN", "GIEßEN", "Å", "São João", "Œting"]
    names += ["Hämeenkyrö", "Ñuñoa", "d’Évry", "1º Maio", "Ærø", "Köln–Süd", "Jyväskylä (km²)"]
    text = "zone,n\n" + "".join(f"{name},1\n" for name in names) + "\n© Office, “£5” «ici»\n"
    counts, notes = from_file(tmp_path, "origins", text.encode("cp1252"))
    assert list(counts) == names and "Windows-1252 (as in Añasco)" in notes


def test_fractional_cells_are_rounded_to_each_origins_sum(read):
    text = "from,to,trips\nA,A,0.4\nA,B,0.35\nA,C,1.25\nB,A,2.9\n"
    with pytest.raises(InputError, match="--round"):
        read("cells", text)
    assert read("cells", text, round=True) == {"A to A": 1, "A to B": 0, "A to C": 1, "B to A": 3}


def test_a_column_for_no_input_is_refused():
    with pytest.raises(InputError, match="Did you mean `origins`"):
        read_inputs(Inputs(origins={"A": 1}, column={"origin": "n"}))
