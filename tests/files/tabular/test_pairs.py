import os

import pytest

from ticodm.census.cambridge import read_cell_positions, read_plain_matrix
from ticodm.errors import InputError
from ticodm.files.tabular.pairs import read_pairs

EXPECTED = {("01", "7"): 1250, ("01", "8"): 2, ("02", "7"): 0, ("02", "8"): 4}
LONG = "01,7,1250\n01,8,2\n02,7,0\n02,8,4\n"


def write(tmp_path, text):
    (tmp_path / "pairs.csv").write_text(text, encoding="utf-8")
    return tmp_path / "pairs.csv"


def read(tmp_path, text, **options):
    return {
        (o, d): v for o, d, v in read_pairs(write(tmp_path, text), **options).to_frame().to_numpy()
    }


@pytest.mark.parametrize(
    "text",
    [
        LONG,
        "FROM,TO,VALUE\n" + LONG,
        "a,b,c\n" + LONG,
        "origin,destination,trips\n" + LONG + "01,Total,1252\nTotal,,1256\n",
        "w_geocode,h_geocode,S000,SA01\n7,01,1250,1\n8,01,2,1\n7,02,0,0\n8,02,4,1\n",
        "trips,destination,origin\n1250,7,01\n2,8,01\n0,7,02\n4,8,02\n",
        ",7,8\n01,1250,2\n02,0,4\n",
        "origin\\destination,8,7\n02,4,0\n01,2,1250\n",
        'Flows\n\nzone;7;8;Total\n01;"1,250";2;1252\n02;0;4;4\nTotal;1250;6;1256\n\nSource: us\n',
        ' ,"place of work","place of work"\n"usual residence",7,8\n\n01,1250,2\n02,0,4\n',
        "  7 8\n01 1250 2\n02 0 4\n".replace("  7", "id 7"),
    ],
)
def test_long_and_matrix_forms_agree(tmp_path, text):
    assert read(tmp_path, text) == EXPECTED


def test_zones_named_like_headings_stay_a_matrix(tmp_path):
    assert read(tmp_path, "origin,Zone 1,Zone 2\nA,1,2\n")["A", "Zone 2"] == 2
    assert read(tmp_path, "origin,E02,W02\nA,1,2\n")["A", "W02"] == 2
    assert read(tmp_path, ",Home,Work,Shop\nA,1,2,3\n")["A", "Shop"] == 3
    pairs = read(tmp_path, "origin,C,D\nC,1,2\nD,3,4\n")
    assert pairs == {("C", "C"): 1, ("C", "D"): 2, ("D", "C"): 3, ("D", "D"): 4}


def test_a_count_that_looks_like_a_year_is_no_header(tmp_path):
    assert read(tmp_path, "1,1,2000\n2,1,4\n") == {("1", "1"): 2000, ("2", "1"): 4}


def test_one_origin_and_one_destination(tmp_path):
    assert read(tmp_path, ",X,Y\nA,1,2\n") == {("A", "X"): 1, ("A", "Y"): 2}
    assert read(tmp_path, ",X\nA,1\nB,2\n") == {("A", "X"): 1, ("B", "X"): 2}


def test_blank_cells_of_a_matrix_are_left_out(tmp_path):
    assert read(tmp_path, ",7,8\n0,,1\n1,,2\n") == {("0", "8"): 1, ("1", "8"): 2}
    assert read(tmp_path, ",X,Y\nA,,\nB,,2\nC,,\n") == {("B", "Y"): 2}


def test_decimal_commas_in_costs(tmp_path):
    assert read(tmp_path, "A;X;1,250\nA;Y;0,5\n", kind="costs") == {
        ("A", "X"): 1.25,
        ("A", "Y"): 0.5,
    }
    with pytest.raises(InputError, match=r"could mean 1251 or 1\.251"):
        read(tmp_path, "A;X;1,251\nA;Y;2,500\n", kind="costs")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG + "01,8,3\n", "01 to 8 is repeated, on lines 2, 5"),
        ("from,to,n\nA,X,\nA,Y,1\n", r"line 2 \(A to X\).*missing"),
        ("from,to,n\nA,X,1\nA,Y,\n", r"line 3 \(A to Y\).*missing"),
        (",X,X\nA,1,2\n", "destination X is repeated"),
        (",X,Y,Total\nA,1,2,4\n", "total of A is 4.*3"),
        (",X,Y\nA,1,2\nB,1,2\nTotal,2,5\n", "total of Y is 5.*4"),
        ("1,2,3,4\n5,6,7,8\n", "no header"),
        ("from,to,car,bus\nA,X,1,2\n", "car, bus"),
        ("zone,count\nA,1\n", "pairs are needed"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, text, message):
    with pytest.raises(InputError, match=f"pairs.csv.*{message}"):
        read(tmp_path, text)


def test_files_without_ids_are_read_by_position(tmp_path):
    path = write(tmp_path, "1.0e+00 0.0e+00\n2.0e+00 1.0e+00\n")
    assert read_plain_matrix(path, ["A", "B"], ["X", "Y"]).loc["B", "X"] == 2
    assert read_cell_positions(path, (3, 2)).tolist() == [[1, 0], [2, 1]]
    with pytest.raises(InputError, match="2 x 2"):
        read_plain_matrix(path, ["A"], ["X", "Y"])
    with pytest.raises(InputError, match=r"\(2, 1\) is not a cell"):
        read_cell_positions(path, (2, 2))


def test_a_pipe_is_read_once():
    reader, writer = os.pipe()
    os.write(writer, LONG.encode())
    os.close(writer)
    assert len(read_pairs(f"/dev/fd/{reader}").values) == 4
    os.close(reader)
