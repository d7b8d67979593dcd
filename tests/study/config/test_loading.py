import re

import pytest

from ticodm.errors import InputError
from ticodm.study.config.loading import load_study
from ticodm.study.config.schema import RESERVED
from ticodm.study.home import HOME

MARGINS = "origins: t/o.csv\ndestinations: t/d.csv\nzones: t/z.geojson\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    (tmp_path / "config" / "cities").mkdir(parents=True)
    return tmp_path


@pytest.fixture
def city(folder):
    def load(text, **config):
        (folder / "config" / "cities" / "town.yaml").write_text(text)
        return load_study(config).cities["town"]

    return load


def touch(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"drawz": 10}, "Unknown key `drawz`. Did you mean `draws`?"),
        ({"network": {"mod": "walk"}}, "Unknown key `network.mod`. Did you mean `mode`?"),
        ({"run_lists": {"x": [{"model": "ipf", "nois": "low"}]}}, "Did you mean `noise`?"),
        ({"network": {"mode": "fly"}}, "'drive', 'cycle', 'walk' or 'all', not 'fly'"),
        ({"draws": -1}, "`draws`: Input should be greater than or equal to 0"),
        ({"draws": 0}, "Put it in a city's file"),
        ({"version": 2}, "this release of ticodm reads version 1"),
        ({"cities": ["cambrige"]}, "Did you mean `cambridge`?"),
        ({"overrides": {"demo": {"sede": 1}}}, "`overrides.demo`: Unknown key `sede`"),
        ({"run_lists": {"quick": [{"model": "elam"}]}}, "Did you mean `ellam`?"),
        ({"run_lists": {"quick": [{"model": "ellam"}]}}, "needs `intensity`"),
    ],
)
def test_a_fault_in_the_config_is_named(config, message):
    with pytest.raises(InputError) as refusal:
        load_study(config)
    assert message in str(refusal.value)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (MARGINS + "job: t/j.csv", "Unknown key `job`. Did you mean `jobs`?"),
        (MARGINS + "costs: {a: {edge_correction: {radiuss: 1}}}", "Did you mean `radius`?"),
        (MARGINS + "facilities: {tags: {home: {}}}", "Did you mean `homes`?"),
        (MARGINS + "costs: [network]", "The cost `network` needs `osm`"),
        (MARGINS + "counts: t/c.csv", "`counts` needs routes"),
        (MARGINS + "osm: t/a_net.tntp", "Give a model's network as `network`"),
        (MARGINS + "osm: t/m.pbf\nnetwork: t/link.csv", "Keep one"),
        (MARGINS + "costs: [minutes]", "The cost `minutes` needs `file`"),
        (MARGINS + "costs: ['../x']", "expected lower-case letters and digits"),
        (MARGINS + "edge_correction: {method: file}", "method file needs `file:`"),
        (MARGINS + "runs: [joint]", "ask for the constraints `both10`"),
        (MARGINS + "draws: 0", "which harris-wilson cannot give. Use `runs: [overdispersed]`"),
        (MARGINS + "runs: [shrot]", "Did you mean `short`?"),
        (MARGINS + "flows: t/f.csv", "not both"),
        (MARGINS + "jobs: ../j.csv", "name a file inside resources/"),
        (MARGINS + "area: [7]", "`area.0` must be text: put it in quotes"),
        (MARGINS + "costs: [straight", "line 4: This is not valid YAML"),
        ("origins: t/o.csv", "needs `zones`"),
        ("zones: t/z.geojson", "Give `origins` and `destinations`"),
        ("district: E06000014", "needs `census: 2011`"),
        ("district: York\ncensus: 2011", "expected a code such as E06000014"),
        ("", "must hold `key: value` lines"),
    ],
)
def test_a_fault_in_a_city_names_its_file(city, text, message):
    with pytest.raises(InputError, match=r"cities/town\.yaml") as refusal:
        city(text)
    assert message in str(refusal.value)


def test_a_city_cannot_take_the_name_of_a_rule(folder):
    rules = "".join(path.read_text("utf-8") for path in HOME.glob("workflow/rules/*.smk"))
    assert {"sample"} < set(re.findall(r"^rule ([a-z]+):", rules, re.MULTILINE)) <= set(RESERVED)
    (folder / "config" / "cities" / "sample.yaml").write_text(MARGINS)
    with pytest.raises(InputError, match=r"cities/sample\.yaml: .* Rename the file"):
        load_study({})


def test_a_city_overrides_the_defaults_key_by_key(city):
    defaults = {"network": {"measure": "time"}, "draws": 8, "overrides": {"town": {"seed": 5}}}
    settings = city(MARGINS + "seed: 3\nnetwork: {mode: walk}", **defaults).settings
    assert (settings.network.mode, settings.network.measure) == ("walk", "time")
    assert (settings.draws, settings.seed) == (8, 5)


@pytest.mark.parametrize(
    ("text", "given"),
    [
        (MARGINS, "both"),
        (MARGINS + "cells: t/c.csv", "bothcells"),
        ("origins: t/o.csv\nzones: t/z.geojson", "rows"),
        ("total: 10\nzones: t/z.geojson", "total"),
    ],
)
def test_the_short_list_takes_all_that_a_city_gives(city, text, given):
    assert {run.constraints for run in city(text).runs.values()} == {given}


def test_cambridge_has_the_papers_14_joint_runs_on_each_cost():
    cambridge = load_study({}).cities["cambridge"]
    sets = [(name, "total") for name in ("none", "total", "rows", "both", "both10", "both20")]
    expected = {(*pair, noise) for pair in [*sets, ("rows", "rows")] for noise in ("low", "high")}
    for cost in ("published", "straight", "network"):
        joint = [run for run in cambridge.runs_on(cost) if run.model == "harris-wilson"]
        assert {(run.constraints, run.intensity, run.noise) for run in joint} == expected


def test_a_ready_matrix_is_not_given_the_citys_edge_correction(city):
    town = city(MARGINS + "edge_correction: {method: share}\ncosts: {straight:, own: {file: t/c}}")
    methods = {name: town.cost(name).edge_correction.method for name in town.costs}
    assert methods == {"straight": "share", "own": "none"}
    assert town.cost("own-ripley").edge_correction.method == "ripley"


def test_files_are_sought_in_the_data_folder_and_then_in_resources(city, folder, monkeypatch):
    for name in ("data/t/o.csv", "resources/t/o.csv", "resources/t/d.csv"):
        touch(folder / name)
    monkeypatch.setenv("TICODM_DATA", "data")
    town = city(MARGINS)
    assert (town.file("origins"), town.file("destinations")) == (
        "data/t/o.csv",
        "resources/t/d.csv",
    )
    assert list(town.missing) == ["t/z.geojson"]


def test_a_cut_that_is_not_on_disk_gives_way_to_the_national_table(folder):
    assert load_study({}).cities["york"].file("flows") == "resources/ons/wu03ew_msoa.zip"
    touch(folder / "resources/districts/flows.csv.gz")
    assert load_study({}).cities["york"].file("flows") == "resources/districts/flows.csv.gz"


def test_washington_is_obtainable_only_with_its_table_on_disk(folder):
    assert load_study({}).obtainable("newport", "washington") == ["newport"]
    touch(folder / "resources/washington/flows.csv")
    assert load_study({}).obtainable("newport", "washington") == ["newport", "washington"]


@pytest.mark.parametrize(
    ("extra", "files"),
    [("census: 2011", 6), ("census: 2011\norigin_level: lsoa", 5), ("census: 2021", 10)],
)
def test_every_file_of_a_district_can_be_downloaded(city, extra, files):
    downloads = city(f"district: E07000008\n{extra}").missing.values()
    assert len(downloads) == files
    assert "by_hand" not in {download.kind for download in downloads}


@pytest.mark.parametrize(
    ("extra", "archive"),
    [
        ("census: 2011", "2011/wu03ew_msoa.zip"),
        ("census: 2011\norigin_level: lsoa", "2011/wf01bew_oa.zip"),
        ("census: 2021", "2021/odwp01ew.zip"),
    ],
)
def test_the_year_and_level_choose_the_national_archive(city, extra, archive):
    downloads = city(f"district: E07000008\n{extra}").missing.values()
    assert [how.options["archive"] for how in downloads if how.kind == "flows"] == [archive]


def test_an_input_that_the_build_would_replace_is_refused(city, folder):
    touch(flows := folder / "results/town/runs/ipf_straight_both/flows.csv")
    (folder / "resources").mkdir()
    (folder / "resources/cells.csv").symlink_to(flows)
    with pytest.raises(InputError, match="which a build replaces"):
        city(MARGINS + "cells: cells.csv")


def test_a_district_needs_no_file_and_its_keys_may_be_text_as_on_the_command_line():
    keys = {"district": "E07000178", "census": "2011", "flows": "false", "modes": "true"}
    city = load_study({"overrides": {"oxford": keys}}).cities["oxford"]
    assert city.settings.census == 2011 and city.has("segments") and not city.has("flows")
    with pytest.raises(InputError, match="Did you mean `cambridge`"):
        load_study({"overrides": {"cambrige": {"seed": 2}}})
