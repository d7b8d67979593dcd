import numpy as np
import pytest

from ticodm.census.ons import read_flows
from ticodm.errors import InputError
from ticodm.inputs.bands import read_bands

NAMES = ["All categories: Distance travelled to work", "Less than 2km", "2km to less than 60km"]
NAMES += ["60km and over", "Work mainly at or from home", "Other"]
COUNTS = {"E02000001": [31, 1, 2, 4, 8, 16], "E02000002": [15, 5, 4, 3, 2, 1]}


def wide(header, lead):
    rows = [lead.format(zone) + ",".join(map(str, counts)) for zone, counts in COUNTS.items()]
    return "\n".join([header, *rows]) + "\n"


def long(header, row):
    rows = [
        row.format(zone=zone, name=name, k=k, count=counts[k])
        for zone, counts in COUNTS.items()
        for k, name in enumerate(NAMES)
    ]
    return "\n".join([header, *rows]) + "\n"


API = long(
    "DATE,GEOGRAPHY,GEOGRAPHY_NAME,GEOGRAPHY_CODE,GEOGRAPHY_TYPECODE,RURAL_URBAN_NAME,CELL,"
    "CELL_NAME,CELL_CODE,MEASURES,MEASURES_NAME,OBS_VALUE,OBS_STATUS,RECORD_COUNT",
    "2011,12,Town,{zone},297,Total,{k},{name},{k},20100,Value,{count},A,24\n"
    "2011,12,Town,{zone},297,Total,{k},{name},{k},20301,Percent,1.5,A,24",
)
FORMS = {
    "names": wide("msoa11," + ",".join(NAMES), "{},"),
    "short": wide("zone,total,0-2,2-60,60+,Works mainly from home,Other", "{},"),
    "zones last": "Other,From home,60+,2-60,0-2,total,msoa11\n"
    + "".join(",".join(map(str, [*row[::-1], zone])) + "\n" for zone, row in COUNTS.items()),
    "bulk": wide(
        "date,geography,geography code,Rural Urban,"
        + ",".join(f"Distance travelled to work: {name}; measures: Value" for name in NAMES),
        "2011,Town,{},Total,",
    ),
    "API": API,
    "ONS": long(
        "Middle layer Super Output Areas Code,Middle layer Super Output Areas,Distance travelled "
        "to work (11 categories) Code,Distance travelled to work (11 categories),Observation",
        "{zone},Town,{k},{name},{count}",
    ),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_layout_gives_the_same_bands(tmp_path, form):
    (tmp_path / "a.csv").write_text(FORMS[form])
    bands = read_bands(tmp_path / "a.csv")
    assert bands.frame.columns.right.tolist() == [2, 60, np.inf]
    assert bands.frame.T.to_dict("list") == {zone: counts[1:4] for zone, counts in COUNTS.items()}
    (placeless,) = (each for each in bands.provenance.omissions if each.amount)
    assert (placeless.amount, bands.provenance.read) == (27, 46)
    is_census = form not in ("short", "zones last")
    assert bands.is_census == is_census and bands.are_counts
    assert is_census != any(each.option for each in bands.provenance.omissions)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("zone,0-2,5-10\nA,1,2\n", "no gap or overlap"),
        ("zone,near,far\nA,1,2\n", "no bands"),
        ("\n".join(API.splitlines()[:-2]), "lacks a category for zone E02000002"),
    ],
)
def test_incomplete_bands_are_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_bands(tmp_path / "a.csv")


def test_a_nomis_matrix_with_names_and_codes_is_read_by_its_codes(tmp_path):
    (tmp_path / "a.csv").write_text(
        ' , ,"place of work","place of work"\n"currently residing in","mnemonic","A 1","A 2"\n'
        ' , ,"E01","E02"\n\n"A 1","E01",1,2\n"A 2","E02",3,4\n'
    )
    assert read_flows(tmp_path / "a.csv").pairs.to_frame().to_numpy().tolist()[1] == [
        "E01",
        "E02",
        2,
    ]


def test_files_from_nomis(data_dir):
    districts = read_bands(data_dir / "ons/nomis_qs702ew_districts.csv")
    msoas = read_bands(data_dir / "national/distance_2011.csv.gz")
    assert districts.frame.sum().tolist() == msoas.frame.sum().tolist()
    leeds = read_bands(data_dir / "ons/nomis_ts058_leeds.csv")
    assert leeds.frame.shape == (488, 8)
    for bands in (districts, msoas, leeds):
        assert bands.is_census and not any(o.option for o in bands.provenance.omissions)
    york = (
        read_flows(data_dir / "ons/nomis_york_matrix.csv")
        .pairs.to_frame()
        .set_index(["origin", "destination"])
    )
    assert (len(york), york.loc[("E01013438", "E01013436"), "value"]) == (120**2, 20)
