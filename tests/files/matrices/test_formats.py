import gzip

import numpy as np
import openmatrix
import pytest

from tests.runs import DESTINATIONS, ORIGINS, make_plain_run, make_run
from ticodm.errors import InputError
from ticodm.exports.formats import ExportOptions, write_export
from ticodm.inputs.reading import read_input
from ticodm.posterior.scores import read_true_table

TRIPS = {("1", "1"): 2, ("1", "7"): 4, ("7", "1"): 6, ("7", "7"): 8}
PERIOD = "* From To\n7.00 8.00\n* Factor\n{}\n"
TEXTS = {
    "$O": "$O;D2\n" + PERIOD.format("1.00") + "1 1 2.00\n1 7 4\n* more\n7 1 6\n7 7 8\n",
    "$OM with a factor": "$OMR;D2\n* mode\n4\n" + PERIOD.format(2) + "1 1 1\n1 7 2\n7 1 3\n7 7 4\n",
    "$ON": "$ON\n1 1 2\n1 7 4\n7 1 6\n7 7 8\n",
    "$V of SUMO": "$VMR\n* type\n4\n" + PERIOD.format(1) + "2\n* names\n1 7\n* 1\n2 4\n* 7\n6 8\n",
    "$V of Visum": "$V;D3\r\n* Von Bis\r\n- -\r\n1.00\r\n* Universität\r\n2\r\n1\r\n7\r\n2.000\r\n"
    '4.000\r\n6.000 8.000\r\n* Namen\r\n$NAMES\r\n1 "Süd"\r\n7 "Nord 2"\r\n',
    "TNTP": "<NUMBER OF ZONES> 7\n<TOTAL OD FLOW> 20.0\n<END OF METADATA>\n\n~ a comment\n"
    "Origin \t1\n  1 :   2.0;  7 :  4.0; \n\nOrigin 7\n1 : 6;\n7 : 8\n",
}


def read(path, name="cells", **columns):
    keys = {name if key == "value" else f"{name}.{key}": at for key, at in columns.items()}
    return {(o, d): value for o, d, value in read_input(name, path, keys).to_frame().to_numpy()}


@pytest.mark.parametrize("form", TEXTS)
def test_a_text_matrix_is_read_as_cells_costs_or_truth(tmp_path, form):
    path, text = tmp_path / "matrix", TEXTS[form]
    for content in (text.encode("cp1252"), text.encode("utf-16"), gzip.compress(text.encode())):
        path.write_bytes(content)
        assert read(path) == read(path, "cost") == TRIPS
    assert read(path, origin="columns")["1", "7"] == 6
    assert read_true_table(path, ["1", "7"], ["1", "7"])[0].tolist() == [[2, 4], [6, 8]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXTS["$V of SUMO"].removesuffix("6 8\n"), "cut short"),
        (TEXTS["TNTP"].removesuffix("7 : 8\n"), "total flow of 20"),
        (TEXTS["$O"] + "1 7 3\n", "1 to 7 is repeated"),
        (TEXTS["$O"].replace("7 4", "7 4.5"), "line 7.*--round"),
        ("$O\n1 1 2\n1 7 4\n", "period"),
        ("\x03\x00$BI\x00\x01", "binary Visum"),
        ("<NUMBER OF ZONES> 2\n<END OF METADATA>\n1 2 100 6 ;\n", "_trips"),
    ],
)
def test_a_bad_text_matrix_is_refused(tmp_path, text, message):
    (tmp_path / "matrix").write_text(text)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "matrix")


def omx(path, matrices, **lookups):
    with openmatrix.open_file(path, "w") as file:
        for name, factor in matrices.items():
            file[name] = np.array([[2, 4], [6, 8]], np.float32) * factor
        for name, ids in lookups.items():
            file.create_mapping(name, ids)
    return path


def test_omx_from_the_reference_library(tmp_path):
    assert read(omx(tmp_path / "a.omx", {"trips": 1}, main_index=[1, 7])) == TRIPS
    assert read(omx(tmp_path / "b.omx", {"DIST": 1}), "cost")["1", "2"] == 4
    path = omx(tmp_path / "c.omx", {"am": 3, "pm": 1}, taz=[1, 7], row=[1, 2], district=[5, 5])
    with pytest.raises(InputError, match=r"am, pm.*--column cost=NAME"):
        read(path, "cost")
    with pytest.raises(InputError, match=r"row, taz.*--column cost\.zone=NAME"):
        read(path, "cost", value="pm")
    assert read(path, "cost", value="PM", zone="taz") == TRIPS
    path.write_bytes(path.read_bytes()[:3000])
    with pytest.raises(InputError, match="cannot be read as OMX"):
        read(path)


def test_our_own_exports_are_read_back(tmp_path):
    run = make_run(tmp_path / "run")
    write_export("omx", run, ExportOptions([3]), tmp_path / "a.omx")
    cells = read(tmp_path / "a.omx", value="draw_3")
    assert [[cells[o, d] for d in DESTINATIONS] for o in ORIGINS] == run.cell_draw(3).tolist()
    for _ in range(2):  # an export may replace an earlier one
        assert "codes" in write_export("visum", run, ExportOptions([3]), tmp_path / "a.fma")
    assert read(tmp_path / "a.fma")["1", "5"] == run.cell_draw(3)[0, 0]
    assert "1,007" in (tmp_path / "a_codes.csv").read_text()

    numbered = make_plain_run(tmp_path / "plain", np.full((2, 2), 50.0))
    assert "codes" not in write_export("visum", numbered, ExportOptions(), tmp_path / "b.fma")
    assert list(read(tmp_path / "b.fma").values()) == numbered.cell_draw(0).ravel().tolist()
