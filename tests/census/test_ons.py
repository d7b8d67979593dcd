import zipfile
from itertools import product

import pytest

from ticodm.census import ons as ons_bulk
from ticodm.census.ons import district_zones, read_flows, read_jobs, read_lookup
from ticodm.errors import InputError
from ticodm.files.tabular.counts import read_counts
from ticodm.files.tabular.pairs import read_pairs
from ticodm.inputs.reading import read_input

# Eight output areas in four LSOAs and two MSOAs, each MSOA a district.
OAS = [f"E0000000{k}" for k in range(8)]
HERE, THERE = "E02000000", "E02000001"
HEADER_2021 = (
    "Output Areas code,Output Areas label,OA of workplace code,OA of workplace label,"
    "Place of work indicator (4 categories) code,"
    "Place of work indicator (4 categories) label,Count\n"
)


def write(path, text):
    path.write_text(text, encoding="latin-1")
    return path


def values(flows):
    return {(o, d): v for o, d, v in flows.pairs.to_frame().to_numpy()}


def left_out(flows):
    return {each.what: each.amount for each in flows.pairs.provenance.omissions if each.amount}


@pytest.fixture
def lookup(tmp_path):
    rows = "".join(
        f"{oa},E0100000{k // 2},x,E0200000{k // 4},E0700000{k // 4},{['Môn', 'Far'][k // 4]}\n"
        for k, oa in enumerate(OAS)
    )
    header = "OA11CD,LSOA11CD,LSO11ANM,msoa11cd,LAD11CD,LAD11NM\n"
    return read_lookup(write(tmp_path / "lookup.csv", header + rows))


@pytest.fixture(params=["whole", "in pieces"])
def either_size(request, monkeypatch):
    if request.param == "in pieces":
        monkeypatch.setattr(ons_bulk, "LARGE_BYTES", 400)
        monkeypatch.setattr(ons_bulk, "ROWS_PER_PIECE", 25)
        monkeypatch.delattr(ons_bulk, "file_rows")


def test_districts_by_code_or_name(lookup):
    assert district_zones(lookup, "môn", "lsoa") == ["E01000000", "E01000001"]
    assert district_zones(lookup, "E07000001", "msoa") == [THERE]
    with pytest.raises(InputError, match="nearest are Far"):
        district_zones(lookup, "Farr", "msoa")


def test_2011_bulk_flows_are_summed_cut_and_accounted_for(tmp_path, lookup, either_size):
    ends = [*OAS, "OD0000001", "S92000003"]
    path = write(tmp_path / "f.csv", "".join(f"{o},{d},1\n" for o, d in product(OAS, ends)))
    lsoas = district_zones(lookup, "Môn", "lsoa")
    flows = read_flows(path, origins=lsoas, destinations=[HERE], lookup=lookup)
    assert values(flows) == {(lsoas[0], HERE): 8, (lsoas[1], HERE): 8}
    assert left_out(flows) == {
        "people with no zone (mainly at or from home)": 4,
        "people with no zone (Scotland)": 4,
        "trips that leave the study area": 16,
        "trips that enter the study area from outside": 16,
        "trips with neither end in the study area": 24,
    }
    assert flows.pairs.provenance.read == 80


def test_2021_bulk_flows_keep_commutes_only(tmp_path, lookup, either_size):
    rows = [f'{o},a,{d},"b, c",3,x,2\n' for o, d in product(OAS, OAS)]
    rows += [f"{o},a,{o},b,1,x,100\n{o},a,-8,b,-8,x,10\n" for o in OAS]
    with zipfile.ZipFile(tmp_path / "f.zip", "w") as archive:
        archive.writestr("ODWP01EW_OA.csv", HEADER_2021 + "".join(rows))
        archive.writestr("ODWP01EW_LTLA.csv", "too coarse")
    flows = read_flows(tmp_path / "f.zip", origins=[HERE], destinations=[HERE], lookup=lookup)
    assert values(flows) == {(HERE, HERE): 32}
    assert left_out(flows)["people with no zone (does not apply)"] == 40
    assert left_out(flows)["people with no zone (at home or no fixed place)"] == 400
    assert flows.pairs.provenance.read == 32 + sum(left_out(flows).values()) == 64 * 2 + 8 * 110


def test_a_bad_count_deep_in_a_file_is_refused_by_line(tmp_path, either_size):
    rows = "".join(f"{o},{d},1\n" for o, d in product(OAS, OAS))
    with pytest.raises(InputError, match=r"line 65.*negative"):
        read_flows(write(tmp_path / "f.csv", rows + "A,B,-1\n"))


def test_numeric_ids_stay_text(tmp_path, either_size):
    rows = "".join(f"{o:03},{d:03},1\n" for o, d in product(range(8), repeat=2))
    assert values(read_flows(write(tmp_path / "f.csv", rows)))["007", "001"] == 1


@pytest.mark.parametrize(
    "text",
    [
        "Area of residence,Area of workplace,All categories: Method of travel to work,"
        f"Work mainly at or from home,Train\n{HERE},{THERE},9,0,2\n",
        "DATE,USUAL_RESIDENCE,USUAL_RESIDENCE_NAME,USUAL_RESIDENCE_CODE,USUAL_RESIDENCE_TYPECODE,"
        "PLACE_OF_WORK,PLACE_OF_WORK_NAME,PLACE_OF_WORK_CODE,PLACE_OF_WORK_TYPECODE,OBS_VALUE,"
        f"RECORD_COUNT\n2011,1245,A 1,{HERE},297,1246,A 2,{THERE},297,9,1\n",
    ],
)
def test_nomis_bulk_and_api_columns(tmp_path, text):
    assert values(read_flows(write(tmp_path / "f.csv", text))) == {(HERE, THERE): 9}


def test_flows_that_cannot_serve_are_refused(tmp_path, lookup):
    path = write(tmp_path / "f.csv", f"{HERE},{HERE},1\n{HERE},E02007000,1\n")
    with pytest.raises(InputError, match="cannot be split"):
        read_flows(path, lookup=lookup, origin_level="lsoa")
    with pytest.raises(InputError, match="2011 census codes against 2021"):
        read_flows(path, origins=[HERE], destinations=[HERE, THERE])
    with pytest.raises(InputError, match="Give an area lookup"):
        read_flows(path, origin_level="district")


def test_jobs_are_summed_and_their_year_is_noted(tmp_path, lookup):
    path = write(tmp_path / "j.csv", "area,2015,2016\nE01000000 : A,5,1\nE01000001 : B,10,1\n")
    jobs = read_jobs(path, lookup=lookup, level="msoa")
    assert jobs.to_series().to_dict() == {HERE: 15}
    assert "2015" in jobs.provenance.notes[0]


def test_every_national_file_loads(data_dir):
    folder = data_dir / "ons"
    assert len(read_counts(folder / "bres_lsoa.csv", column="2018").values) == 34_753
    assert len(read_jobs(folder / "bres_msoa.csv").values) == 7_201
    assert len(read_pairs(folder / "nomis_flow_matrix.csv").values) == 346**2
    assert read_flows(folder / "ODWP01EW_LTLA.csv.gz").pairs.values.sum() == 15_094_828
    cambridge = district_zones(read_lookup(folder / "lookup_2011.zip"), "E07000008", "msoa")
    for name in ("msoa_boundaries_2011.zip", "msoa_centroids_2011.zip"):
        assert len(read_input("zones", folder / name).select(cambridge).frame) == 13
