import shutil
from pathlib import Path

import geopandas as gpd
import numpy as np
import openpyxl
import pandas as pd
import pytest

from ticodm import open_posterior
from ticodm.exports import sheets
from ticodm.exports.sheets import Column, write_workbook

EARLIER = Path(__file__).parents[1] / "released/94da898/runs"


def test_a_run_with_no_links_has_only_a_summary(export):
    assert "Wrote the summary to" in export("--format xlsx --out f.xlsx").stdout
    (summary,) = openpyxl.load_workbook("f.xlsx")
    assert "Note: A <note> & more." in [cell.value for cell in summary["A"]]


def test_an_earlier_run_is_scored_on_its_assigned_table(tmp_path):
    run = open_posterior(EARLIER / "estimated_ends_and_counts")
    book = pd.read_excel(run.export(tmp_path / "f.xlsx"), sheet_name=None)
    assigned = run.findings.traffic.checks.assigned
    assert book["Counts"]["Assigned"].tolist() == pytest.approx(assigned.tolist())
    assert book["Screenlines"]["Assigned"].tolist() == pytest.approx([assigned[1:5].sum()])
    assert book["Summary"].iloc[:, 0].str.contains("An earlier release").any()


def test_a_forecast_has_the_changes_of_its_links_in_vehicles(tmp_path):
    path = open_posterior(EARLIER / "new_links").export(tmp_path / "f.xlsx")
    shown = pd.read_excel(path, "Links")[["Change", "Change, 90% lower", "Change, 90% upper"]]
    written = pd.read_csv(EARLIER / "new_links/links.csv").filter(like="change")
    np.testing.assert_allclose(shown, written, rtol=1e-5, atol=1e-6)
    first_link = openpyxl.load_workbook(path)["Links"][2]
    assert {cell.number_format for cell in first_link[-3:]} == {"+#,##0;-#,##0;0"}


def test_a_workbook_is_replaced_until_someone_saves_it(export):
    export("--format xlsx --out f.xlsx")
    export("--format xlsx --out f.xlsx")
    book = openpyxl.load_workbook("f.xlsx")
    book["Summary"]["H1"] = "my remark"
    book.save("f.xlsx")
    assert "changed since" in export("--format xlsx --out f.xlsx", status=2).stderr
    Path("f.zip").write_bytes(b"PK, but no archive")
    assert "did not write" in export("--format xlsx --out f.zip", status=2).stderr


def test_an_earlier_geopackage_of_counts_is_still_replaced(tmp_path):
    run = open_posterior(shutil.copytree(EARLIER / "counts", tmp_path / "run"))
    path = run.export(tmp_path / "f.gpkg")
    counts = gpd.read_file(path, layer="counts")
    counts.drop(columns=["use", "kind", "road_class", "lower", "upper"]).to_file(
        path, layer="counts"
    )
    assert "use" in gpd.read_file(run.export(path), layer="counts")


def test_text_stays_text_and_numbers_have_their_format(tmp_path):
    names = ["=1+1", "007", "#N/A", "@SUM(A1)", "bell\a", "a rather long name for a road"]
    frame = pd.DataFrame({"name": names, "flow": [123456789.5, np.nan, 1, 2, 3, 4]})
    columns = {"name": Column("Name"), "flow": Column("Flow", "#,##0")}
    write_workbook({"Table": [frame], "Words": ["=2+2"]}, columns, tmp_path / "f.xlsx")
    table, words = openpyxl.load_workbook(tmp_path / "f.xlsx")
    cells = [*table["A"][1:], words["A1"]]
    assert [cell.value for cell in cells] == [*names[:4], "bell?", names[5], "=2+2"]
    assert {cell.data_type for cell in cells} == {"s"} and table["A2"].quotePrefix
    assert (table["B2"].value, table["B2"].number_format) == (123456789.5, "#,##0")
    assert table["B3"].value is None
    assert table.column_dimensions["A"].width > len(names[5])
    assert table.column_dimensions["B"].width > len("123,456,790")


def test_a_table_too_long_for_a_sheet_says_so(tmp_path, monkeypatch):
    monkeypatch.setattr(sheets, "_MOST_ROWS", 2)
    frame = pd.DataFrame({"name": list("abcde")})
    write_workbook({"Table": [frame]}, {"name": Column("Name")}, tmp_path / "f.xlsx")
    written = pd.read_excel(tmp_path / "f.xlsx")["Name"].tolist()
    assert written == ["a", "b", "A sheet cannot hold the other 3 rows."]
