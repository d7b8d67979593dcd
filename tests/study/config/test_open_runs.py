"""Which runs an open city or a district has, and which files each may see."""

import pytest

from ticodm.errors import InputError
from ticodm.study.config.city_inputs import (
    Recipe,
    figure_targets,
    is_split,
    main_run,
    problem_files,
    problem_settings,
)
from ticodm.study.config.loading import load_study
from ticodm.study.config.published import published_files

TOTALS = "origins: t/o.csv\ndestinations: t/d.csv\nzones: t/z.geojson\n"
REGION = TOTALS + "area: [a, b]\nsurroundings: true\n"
DISTRICT = "district: E07000008\ncensus: 2011\n"
FLOWS, DISTANCES = "ons/wu03ew_msoa.zip", "national/distance_2011.csv.gz"
CLOSED = {
    "ipf_straight_both",
    "harris-wilson_straight_both_total_high",
    "overdispersed_straight_both",
}
PUBLISHED = {"ipf_straight_published", "overdispersed_straight_published"}
OF_TABLES, OF_FLOWS = Recipe("straight", "published"), Recipe("straight")


@pytest.fixture
def city(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    (tmp_path / "config" / "cities").mkdir(parents=True)

    def load(text, *on_disk):
        for name in on_disk:
            (tmp_path / "resources" / name).parent.mkdir(parents=True, exist_ok=True)
            (tmp_path / "resources" / name).touch()
        (tmp_path / "config" / "cities" / "town.yaml").write_text(text)
        return load_study({"run_lists": {"closed": [{"model": "gaskin"}]}}).cities["town"]

    return load


@pytest.mark.parametrize(
    ("text", "runs"),
    [
        (TOTALS + "open: true", {"overdispersed_straight_open"}),
        (TOTALS + "open: true\nosm: t/map.pbf", {"overdispersed_network_open"}),
        (REGION + "osm: t/map.pbf", {"ipf_straight_open", "overdispersed_straight_open"}),
        (REGION + "open: true\ncosts: {own: {file: t/c.csv}}", {"overdispersed_own_open"}),
        (DISTRICT + "flows: false\nosm: t/map.pbf", PUBLISHED),
    ],
)
def test_a_city_with_no_flows_has_just_the_open_runs_that_can_be_done(city, text, runs):
    town = city(text)
    assert set(town.runs) == runs
    assert main_run(town).model == "overdispersed"
    assert not figure_targets(town)


def test_flows_give_closed_runs_too_and_the_open_one_is_shown(city):
    town = city("flows: t/f.csv\nzones: t/z.geojson\narea: [a]\nsurroundings: true")
    assert set(town.runs) == CLOSED | {"ipf_straight_open", "overdispersed_straight_open"}
    assert main_run(town).name == "overdispersed_straight_open"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOTALS + "surroundings: true", "`surroundings` needs `area` or `district`"),
        ("jobs: t/j.csv\nzones: t/z.geojson\nopen: true", "`open` needs `origins`"),
        (TOTALS + "open: true\ntotal: 9", "cannot go with `open`"),
        (TOTALS + "open: true\nruns: [comparison]", "its files give only `open`"),
        (REGION + "osm: t/map.pbf\ncosts: [network]", "does not reach the surroundings"),
        (DISTRICT + "truth: t/f.csv", "Remove `truth`, or set `flows: false`"),
        (DISTRICT + "flows: false\norigin_level: lsoa", "the published tables serve MSOAs"),
        (DISTRICT + "flows: true", "`flows`"),
        (TOTALS + "costs: {straight: {unit: miles}}", "is for a `file`"),
        (TOTALS + "open: true\nruns: [closed]", "None of its listed runs"),
        (TOTALS + "within_share: 12", "less than 1"),
    ],
)
def test_a_fault_is_named(city, text, message):
    with pytest.raises(InputError, match=r"cities/town\.yaml") as refusal:
        city(text)
    assert message in str(refusal.value)


def test_with_neither_table_on_disk_a_district_fetches_both(city):
    town = city(DISTRICT)
    assert set(town.runs) == CLOSED | PUBLISHED
    assert {FLOWS, DISTANCES} < set(town.missing)
    assert main_run(town).name == "overdispersed_straight_both"


@pytest.mark.parametrize(
    ("absent", "runs", "main"), [(FLOWS, PUBLISHED, "published"), (DISTANCES, CLOSED, "both")]
)
def test_with_one_on_disk_it_needs_no_network(city, absent, runs, main):
    town = city(DISTRICT, *set(city(DISTRICT).missing) - {absent})
    assert (set(town.runs), town.missing, list(town.deferred)) == (runs, {}, [absent])
    assert main_run(town).constraints == main
    assert absent in load_study({}).downloads


def test_a_misnamed_flow_table_is_not_passed_over(city):
    on_disk = published_files(city(DISTRICT).settings.model_copy(update={"flows": None})).values()
    assert list(city(DISTRICT + "flows: t/typo.csv", *on_disk).missing) == ["t/typo.csv"]


def test_a_district_of_2021_keeps_the_files_of_its_own_that_it_has(city):
    text = "district: E07000008\ncensus: 2021"
    before = city(text)
    after = city(text, *before.missing)
    assert after.file("jobs") == before.file("jobs") != "resources/ons/bres_msoa.csv"
    assert set(after.runs) == CLOSED | PUBLISHED


def test_the_published_run_sees_nothing_of_the_closed_table(city):
    town = city(DISTRICT + "cells: t/c.csv\nwithin_share: 0.2\njobs: t/j.csv")
    files = problem_files(town, OF_TABLES)
    assert set(files) == {"lookup", "zones", "centroids", "jobs", "distances", "bands"}
    assert files["jobs"] == "resources/ons/bres_msoa.csv"
    assert "within_share" not in problem_settings(town, OF_TABLES)["options"]


def test_published_runs_take_the_census_bands_unless_told_not_to(city):
    town = city(DISTRICT)
    assert problem_files(town, OF_TABLES)["bands"].endswith(DISTANCES)
    assert "bands" not in problem_files(town, OF_FLOWS)
    assert "bands" not in problem_files(city(DISTRICT + "census_bands: false"), OF_TABLES)


def test_one_key_makes_the_last_census_the_base_of_every_run(city):
    town = city("district: E07000008\ncensus: 2021\nbase: 2011")
    for files in (problem_files(town, OF_FLOWS), problem_files(town, OF_TABLES)):
        assert files["base"].endswith(FLOWS)
        assert files["base_zones"].endswith("msoa_2011_to_2021.csv.gz")
    assert town.missing[FLOWS].kind == "flows"
    with pytest.raises(InputError, match="`base: 2011` is for"):
        city(DISTRICT + "base: 2011")


@pytest.mark.parametrize(
    ("text", "runs"),
    [
        (TOTALS + "segments: t/s.csv", {"overdispersed_straight_both"}),
        (REGION + "destination_segments: t/s.csv", {"overdispersed_straight_open"}),
        (
            DISTRICT + "modes: true",
            {"overdispersed_straight_both", "overdispersed_straight_published"},
        ),
        (DISTRICT, set()),
    ],
)
def test_segments_split_the_runs_whose_trips_they_count(city, text, runs):
    town = city(text)
    assert {name for name, run in town.runs.items() if is_split(town, run)} == runs


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TOTALS + "modes: true", "`modes` needs a `district`"),
        (DISTRICT + "modes: true\nsegments: t/s.csv", "not both"),
        (DISTRICT + "modes: true\nmode_cost: {walk: network}", "on `osm`"),
        (DISTRICT + "modes: true\nsegment_mode: {Taxi: rocket}", "Unknown mode"),
        (TOTALS + "mode_cost: {walk: t/w.csv}", "need `segments`"),
    ],
)
def test_faulty_keys_of_segments_are_refused(city, text, message):
    with pytest.raises(InputError, match=message):
        city(text)
