"""Tables of pairs in forms that were once refused or misread."""

from pathlib import Path

import pandas as pd
import pytest

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.inputs.readers import BASE, SAMPLE

CASES = Path(__file__).parent / "cases"


def base(data, **columns):
    pairs = BASE.read(data, Choice("base", **columns), False)
    if pairs.attrs.get("matrix") == "wide":
        return pairs.stack().to_dict()
    return {(o, d): value for o, d, value in pairs.to_numpy()}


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
