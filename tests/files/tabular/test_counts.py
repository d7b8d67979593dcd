import bz2
import gzip
import zipfile

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ticodm.errors import InputError
from ticodm.files.ids import as_text, from_text, write_csv
from ticodm.files.tabular.counts import read_counts

EXPECTED = {"007": 1250, "Môn": 12, "E02": 0}
ROWS = "007,1250\nMôn,12\nE02,0\n"
CLEAN = "zone,workers\n" + ROWS


def read(tmp_path, content, **options):
    path = tmp_path / "counts.csv"
    path.write_bytes(content.encode() if isinstance(content, str) else content)
    return read_counts(path, **options).to_series().to_dict()


ORDINARY = {
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "quick bzip2": bz2.compress(CLEAN.encode(), 1),
    "semicolons": CLEAN.replace(",", ";"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",", "   "),
    "declared delimiter": "sep=;\r\n" + CLEAN.replace(",", ";"),
    "old Mac lines": CLEAN.replace("\n", "\r"),
    "no header": ROWS,
    "title without header": "Workers by zone\n\n" + ROWS,
    "titles": '\n"Census"\n"Date :","2011"\n\n' + CLEAN,
    "title with a year": "Workers by zone, 2011\n" + CLEAN,
    "year as heading": "Area,2015\n" + ROWS,
    "units row": "zone,workers\n-,persons\n" + ROWS,
    "blank rows": CLEAN.replace("\n", "\n,\n\n"),
    "footnotes": CLEAN + "Source: a census, 2011\n\n* Some counts were swapped.\n",
    "total": CLEAN + 'TOTAL,"1,262"\n',
    "total first": "zone,workers\nTotal,1262\n" + ROWS,
    "thousands": CLEAN.replace("1250", '"1,250"').replace(",12", ",12.0"),
    "thousands and semicolons": "007;1,250\nMôn;12\nE02;0\n",
    "decimal commas": "007;1.250,0\nMôn;12,0\nE02;0\n",
    "three decimals": "007,1250.000\nMôn,12.000\nE02,0.000\n",
    "counts first": "workers,zone\n1250,007\n12,Môn\n0,E02\n",
    "row numbers": ",zone,workers\n0,007,1250\n1,Môn,12\n2,E02,0\n",
    "unnamed Series": ",0\n" + ROWS,
    "starts at B2": ",,\n" + "".join(f",{line}\n" for line in CLEAN.splitlines()),
    "names beside codes": "name,code,jobs\nx,007,1250\ny,Môn,12\nz,E02,0\n",
    "code and name": "007 : City of London,1250\nMôn,12\nE02 : Leeds 2,0\n",
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_reads_like_a_clean_one(tmp_path, name):
    assert read(tmp_path, ORDINARY[name]) == EXPECTED


def test_workbooks_archives_and_parquet(tmp_path):
    counts = pd.Series(EXPECTED, name="workers").rename_axis("zone")
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        pd.DataFrame(["About these figures"]).to_excel(book, sheet_name="Notes", index=False)
        counts.to_excel(book, sheet_name="Data", startrow=2)
    counts.to_frame().to_parquet(tmp_path / "a.parquet")
    with zipfile.ZipFile(tmp_path / "a.zip", "w") as archive:
        archive.writestr("data/a.csv", CLEAN)
        archive.writestr("__MACOSX/data/._a.csv", "junk")
        archive.writestr("README.txt", "About")
    for name in ("a.xlsx", "a.parquet", "a.zip"):
        assert read_counts(tmp_path / name).to_series().to_dict() == EXPECTED


@pytest.mark.parametrize(
    ("content", "expected"),
    [
        ("1,2000\n2,5\n", {"1": 2000, "2": 5}),
        ("Zone 1,2000\nZone 2,5\n", {"Zone 1": 2000, "Zone 2": 5}),
        ("E01 : City of London 1,2000\nE02 : Leeds 1,5\n", {"E01": 2000, "E02": 5}),
        ("D,3\nNA,5\n", {"D": 3, "NA": 5}),
        ("A,3\n", {"A": 3}),
    ],
)
def test_a_first_zone_is_not_taken_for_a_header(tmp_path, content, expected):
    assert read(tmp_path, content) == expected


@pytest.mark.parametrize("note", ["Figures are rounded", "Office for National Statistics"])
def test_a_footnote_just_below_named_zones_is_no_zone(tmp_path, note):
    assert read(tmp_path, f"Leeds,3\nYork,4\n{note},\n") == {"Leeds": 3, "York": 4}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace(",12\n", ",-12\n"), r"line 3 \(zone Môn\).*negative"),
        (CLEAN.replace(",12\n", ",12.5\n"), "line 3.*not a whole number"),
        (CLEAN.replace("1250", ""), "line 2.*missing"),
        (CLEAN.replace("1250", "about 9"), "line 2.*not a number"),
        (CLEAN.replace("E02,0", "E02,"), "line 4.*missing"),
        (CLEAN.replace("E02,0", "E02,lots"), "line 4.*not a number"),
        ("Z1,\nZ2,4\n", "line 1.*missing"),
        ("Leeds,\nYork,4\n", "line 1.*missing"),
        ("Leeds,n/a\nYork,4\n", "line 1.*missing"),
        ("Leeds,3\nYork,4\nNewcastle upon Tyne,\n", "line 3.*missing"),
        (CLEAN + "007,1\n", "line 5: zone 007 is repeated from line 2"),
        (CLEAN + "Total,1263\n", "1,263.*1,262"),
        (CLEAN.replace("1250", "1,250"), "line 2 has more cells"),
        ("A;2.000\nB;12\n", "could mean 2000 or 2"),
        ("zone,2015,2016\nA,1,2\nB,3,4\n", "2015, 2016"),
        (CLEAN.replace("Môn", '"Môn'), "line 3: a quote"),
        ("zone,n\nМосква,1\n".encode("cp1251"), "line 2.*UTF-8"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:-9], "cut short"),
        (b"\x00\x01\x02binary, not a table", "not a table"),
        ("zone,workers\n", "no row"),
        ("", "empty"),
    ],
)
def test_a_bad_file_is_refused_by_name(tmp_path, content, message):
    with pytest.raises(InputError, match=f"counts.csv.*{message}"):
        read(tmp_path, content)


def test_a_rounded_total_may_differ_only_by_rounding(tmp_path):
    rows = "".join(f'"E{k} : Town",1000,"*",900,"*"\n' for k in range(100))
    export = '"area","2015","","2016",""\n\n' + rows + '"Column Total",{},"*",90000,"*"\n'
    export += '\n"","The level of rounding applied varies."\n'
    assert sum(read(tmp_path, export.format(101000), column="2015").values()) == 100_000
    with pytest.raises(InputError, match="110,000"):
        read(tmp_path, export.format(110000), column="2015")


@settings(derandomize=True, deadline=None)
@given(st.text("'=+-@ \t1a", max_size=5))
def test_the_formula_guard_can_be_undone(label):
    assert from_text(as_text(label)) == label


def test_written_ids_are_no_formulas_and_read_back(tmp_path):
    counts = {"=1+1": 1, "@x": 2, "'=y": 3, "007": 4}
    frame = pd.DataFrame(counts.items(), columns=["zone", "count"])
    write_csv(frame, tmp_path / "a.csv")
    assert not any(line[0] in "=@" for line in (tmp_path / "a.csv").read_text().splitlines())
    assert read_counts(tmp_path / "a.csv").to_series().to_dict() == counts
    assert frame["zone"].tolist() == list(counts)


def test_a_last_zone_marked_as_missing_is_no_footnote(tmp_path):
    with pytest.raises(InputError, match=r"line 4 \(zone St Neots\): the count is missing"):
        read(tmp_path, "zone,workers\nEly,5\nMarch,7\nSt Neots,n/a\n")
