"""Tables of pairs in forms that were once refused or misread."""

import json
import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

from tests.problems import build_problem
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.inputs.readers import BASE, COUNTS

CASES = Path(__file__).parent / "cases"


def base(data, **columns):
    pairs = BASE.read(data, Choice("base", **columns), False)
    return {(o, d): value for o, d, value in pairs.to_frame().to_numpy()}


@pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("case", "note"),
    [
        ("emme-matrix", "the Emme matrix mf1 (old)"),
        ("headless-matrix-traceback", "a matrix with origins in its rows"),
        ("insee-flows-wrong-advice", '"DCLT", and values from "NBFLUX_C21_ACTOCC15P"'),
        ("survey-trip-records", "The 10 trips of survey.csv"),
    ],
)
def test_the_command_runs_and_says_what_it_read(tmp_path, monkeypatch, case, note):
    monkeypatch.chdir(shutil.copytree(CASES / case, tmp_path / case))
    result = CliRunner().invoke(main, Path("cmd.txt").read_text().split()[1:])
    assert result.exit_code == 0, result.output
    assert note in " ".join(json.loads(Path("run/summary.json").read_text())["notes"])


def test_an_emme_matrix_gives_the_same_base_as_its_table():
    table = pd.read_csv(CASES / "headless-matrix-traceback/base.csv", index_col=0)
    assert list(base(CASES / "emme-matrix/base.in").values()) == table.to_numpy().ravel().tolist()


def test_totals_under_another_name_are_not_trips_to_the_outside():
    case = CASES / "open-base-total-row"
    (found,) = BASE.read(case / "base.csv", Choice("base"), False).provenance.omissions
    assert (found.names, found.amount, found.option) == (("Total General",), None, None)
    given = {name: case / f"{name}.csv" for name in ("origins", "destinations")}
    table = pd.read_csv(case / "base.csv", index_col=0)
    first, *others = (
        build_problem(**given, zones=case / "zones.geojson", open=True, base=data).observations[0]
        for data in (table.iloc[:-1, :-1], table, case / "base.csv")
    )
    for other in others:
        np.testing.assert_equal(vars(other), vars(first))


def test_a_zone_of_the_map_is_never_taken_for_a_total():
    zones = CASES / "open-base-total-row/zones.geojson"
    sent = pd.Series([297, 324, 1129, 1750], ["1", "2", "3", "4"])
    assert "4" not in COUNTS.read(sent, Choice("origins"), False).ids
    assert build_problem(origins=sent, zones=zones).trips == 3500


@pytest.mark.parametrize("value", [False, True])
@pytest.mark.parametrize(
    "header",
    [
        "CODGEO;LIBGEO;DCLT;L_DCLT;NBFLUX_C21_ACTOCC15P",
        "CODGEO;LIBGEO;DCETUF;L_DCETUF;NBFLUX_C21_SCOL02P",
        "CODGEO;LIBGEO;DCLT;L_DCLT;actifs_residants",
        "k1;n1;k2;n2;liczba",
    ],
)
def test_ends_with_codes_and_names_are_told_by_what_they_hold(tmp_path, header, value):
    rows = (CASES / "insee-flows-wrong-advice/base.csv").read_text().partition("\n")[2]
    (path := tmp_path / "base.csv").write_text(f"{header}\n{rows}")
    for data in (path, pd.read_csv(path, sep=";")):
        pairs = base(data, value=header.split(";")[-1] if value else None)
        assert len(pairs) == 16 and pairs["1", "2"] == 26.45


def test_a_national_file_may_have_two_zones_of_one_name(tmp_path):
    rng = np.random.default_rng(0)
    pairs = np.unique(rng.integers(20_000, size=(30_000, 2)), axis=0)
    rows = (f"{i:05};Ville {i % 19_000};{j:05};Ville {j % 19_000};{j % 9}.25\n" for i, j in pairs)
    (path := tmp_path / "base.csv").write_text("CODGEO;LIBGEO;DCLT;L_DCLT;NBFLUX\n" + "".join(rows))
    assert base(path) == {(f"{i:05}", f"{j:05}"): j % 9 + 0.25 for i, j in pairs}


@pytest.mark.parametrize("origin", [None, "rows"])
@pytest.mark.parametrize("corner", ["ORIGEN", "Quelle", "xyz"])
@pytest.mark.parametrize("dash", ["-", ""])
def test_a_matrix_may_have_any_corner(tmp_path, corner, origin, dash):
    text = (CASES / "headless-matrix-traceback/base.csv").read_text()
    (path := tmp_path / "base.csv").write_text(text.replace("ORIGEN", corner).replace("-", dash))
    for data in (path, pd.read_csv(path)):
        pairs = base(data, origin=origin)
        assert len(pairs) == 16 and pairs["501", f"503{dash}01"] == 48


@pytest.mark.parametrize("origin", [None, "rows", "columns"])
def test_a_matrix_with_no_header_is_refused(tmp_path, origin):
    rows = (CASES / "headless-matrix-traceback/base.csv").read_text().partition("\n")[2]
    (path := tmp_path / "base.csv").write_text(rows)
    with pytest.raises(InputError, match=r"no header.*first row"):
        base(path, origin=origin)
