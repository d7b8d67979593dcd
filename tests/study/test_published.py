"""The problems of a district, from made-up national tables and its own files."""

import gzip
import io
import zipfile

import geopandas as gpd
import pytest
import shapely

from tests.study.cities import load_city, problem_of

MSOAS = [f"E0200000{k}" for k in range(6)]  # two in each of three districts
DISTRICT = "district: E07000000\ncensus: 2011\n"


def table(heading, rows):
    return "\n".join([heading, *(",".join(map(str, row)) for row in rows)]) + "\n"


def zipped(name, text):
    with zipfile.ZipFile(data := io.BytesIO(), "w") as archive:
        archive.writestr(name, text)
    return data.getvalue()


def shapes(count, height=1000):
    boxes = [shapely.box(1000 * k, 0, 1000 * k + 1000, height) for k in range(count)]
    return gpd.GeoSeries(boxes, MSOAS[:count], crs="EPSG:27700").translate(4e5, 3e5)


def geojson(series):
    return series.rename_axis("msoa11cd").reset_index(name="geometry").to_json(drop_id=True)


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    areas = ((f"E0000000{k}", f"E0100000{k}", MSOAS[k], f"E0700000{k // 2}") for k in range(6))
    bands = table(
        "msoa11,Less than 2km,2km and over,Work mainly at or from home",
        ((zone, 60 + k, 40 + 3 * k, 10 + k) for k, zone in enumerate(MSOAS)),
    )
    files = {
        "ons/lookup_2011.zip": zipped("l.csv", table("OA11CD,LSOA11CD,MSOA11CD,LAD11CD", areas)),
        "ons/msoa_boundaries_2011.zip": zipped("b.geojson", geojson(shapes(6))),
        "ons/msoa_centroids_2011.zip": zipped("c.geojson", geojson(shapes(6).centroid)),
        "ons/bres_msoa.csv": table("mnemonic,2015,2016", ((zone, 100, 120) for zone in MSOAS)),
        "national/distance_2011.csv.gz": gzip.compress(bands.encode()),
        "flows.csv": table("origin,destination,trips", ((a, b, 9) for a in MSOAS for b in MSOAS)),
        "jobs.csv": table("zone,jobs", zip(MSOAS, (7, 300), strict=False)),
        "zones.geojson": geojson(shapes(2, height=500)),
    }
    return lambda text: problem_of(load_city(DISTRICT + text, files))


@pytest.mark.parametrize("flows", ["flows.csv", "false"])
def test_the_census_settles_the_year_of_the_jobs_and_each_remark_is_made_once(problem, flows):
    built = problem(f"flows: {flows}")
    assert built.jobs[:2].tolist() == [100, 100] and not built.account.warnings
    assert " ".join(built.remarks).count("people who work at home") == (flows == "false")


def test_a_district_without_flows_takes_its_own_jobs_and_zones(problem):
    built = problem("flows: false\njobs: jobs.csv\nzones: zones.geojson")
    assert built.jobs.tolist() == [7, 300, 100, 100, 100, 100]
    assert shapely.area(built.geometry.origin_shapes) == pytest.approx([5e5] * 2 + [1e6] * 4)
    jobs = built.account.entry("jobs")
    assert (jobs.read, jobs.used) == (307, 707) and not built.account.warnings
    assert jobs.text(jobs.omissions[-1]).endswith("from bres_msoa.csv (400 jobs).")
    assert sum(" as zones: " in note for note in built.notes) == 2
    assert "6 zones of zones.geojson and msoa_boundaries_2011.zip" in " ".join(built.notes)
