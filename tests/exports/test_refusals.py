import resource
import signal
from contextlib import contextmanager
from pathlib import Path

import geopandas as gpd
import h5py
import pytest

from tests.runs import MEANS, box, make_plain_run, make_run


@pytest.mark.parametrize(
    ("options", "changes", "message"),
    [
        ("--format matsim", {"geometry": None}, "--zones"),
        ("--format gpkg", {"geometry": None}, "--zones"),
        ("--format agents --homes h.csv", {"geometry": None}, "--zones"),
        ("--format agents", {"quantity": "intensity"}, "no whole-number tables"),
        ("--format agents --draw 40", {}, "0 to 39"),
        ("--format omx --draw -1", {}, "0 or more"),
        ("--format agents --draw 1 --draw 2", {}, "one draw"),
        ("--format agents --seed -1", {}, "seed"),
        ("--format agents --square", {}, "Only --format omx"),
        ("--format xlsx --draw 1", {}, "whole run"),
        ("--format omx --homes h.csv", {}, "Only agents"),
        ("--format agents --homes absent.geojson", {}, "absent.geojson"),
        ("--format agents --workplaces ../far.csv", {}, "lies in a zone"),
        ("--format agents --out .", {}, "is a folder"),
        ("--format agents --out ../run/flows.csv", {}, "run's own files"),
    ],
)
def test_a_refusal_is_one_message_and_writes_nothing(export, tmp_path, options, changes, message):
    (tmp_path / "far.csv").write_text("longitude,latitude\n-3,51\n-3,52\n")
    result = export(f"--out f {options}", of=make_run(tmp_path / "run", **changes), status=2)
    (line,) = result.stderr.splitlines()
    assert message in line
    assert not list(Path().iterdir())


@contextmanager
def files_of_at_most(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize("share", [0.3, 0.7, 0.85, 0.95])
@pytest.mark.parametrize(
    ("form", "name"),
    [
        ("agents", "f.csv"),
        ("agents", "f.parquet"),
        ("matsim", "f.xml.gz"),
        ("omx", "f.omx"),
        ("gpkg", "f.gpkg"),
        ("xlsx", "f.xlsx"),
    ],
)
def test_a_full_disk_leaves_the_older_file(export, form, name, share):
    export(f"--format {form} --out {name}")
    older = Path(name).read_bytes()
    with files_of_at_most(int(share * len(older))):
        result = export(f"--format {form} --out {name}", status=2)
    assert "Could not write" in result.stderr
    assert [path.read_bytes() for path in Path().iterdir()] == [older]


@pytest.mark.parametrize("form", ["agents", "matsim", "omx", "gpkg", "xlsx"])
def test_a_users_file_is_never_replaced(export, form):
    Path("mine").write_text(text := "agent,home_zone,work_zone\n1,a,b\n")
    assert "did not write" in export(f"--format {form} --out mine", status=2).stderr
    assert Path("mine").read_text() == text


def test_the_codes_of_a_square_matrix_replace_only_earlier_codes(export, tmp_path):
    Path("f_codes.csv").write_text("zone,code\n1,mine\n")
    assert "f_codes.csv" in export("--format omx --square --out f.omx", status=2).stderr
    assert not Path("f.omx").exists()
    export("--format omx --square --out g.omx")
    export("--format omx --square --out g.omx", of=make_plain_run(tmp_path / "run", MEANS))


def test_an_export_that_was_added_to_or_is_an_input_is_kept(export):
    export("--format omx --out f.omx")
    with h5py.File("f.omx", "r+") as file:
        file["data/minutes"] = [[1.0]]
    export("--format omx --out f.omx", status=2)
    export("--format gpkg --out f.gpkg")
    export("--format gpkg --out f.gpkg")
    homes = gpd.GeoSeries([box(0, 0, 50, 50).centroid], crs="EPSG:27700")
    homes.to_file("f.gpkg", layer="homes")
    export("--format gpkg --out f.gpkg", status=2)
    homes.to_file("homes.gpkg")
    result = export("--format agents --homes homes.gpkg --out ./homes.gpkg", status=2)
    assert "it is the input" in result.stderr
