"""The problem of an open run, from a city's file and its raw files."""

from pathlib import Path

import pytest

from tests.study.cities import load_city, problem_of
from ticodm.errors import InputError
from ticodm.study.job_resources import read_size

FILES = {
    "flows.csv": "origin,destination,trips\na,a,5\na,b,3\na,c,2\nb,a,4\nc,b,7\nc,c,9\n",
    "origins.csv": "zone,all,working\na,20,10\nb,9,4\nc,30,16\n",
    "workers.csv": "zone,workers\na,9\nb,15\nc,11\n",
    "cells.csv": "origin,destination,trips\na,b,3\n",
    "bands.csv": "zone,0-3,3+\na,8,2\nb,4,0\n",
    "coarse.csv": "origin,destination,trips\ntown,town,12\n",
    "groups.csv": "zone,group\na,town\nb,town\n",
    "cost.csv": ",a,b,c\na,1,2,6\nb,2,1,5\nc,6,5,1\n",
}
COST = "costs: {own: {file: cost.csv, unit: miles}}\narea: [a, b]\n"
TOTALS = COST + "origins: origins.csv\ndestinations: workers.csv\ncolumns: {origins: working}\n"


@pytest.fixture
def problem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    return lambda text: problem_of(load_city(text, FILES))


def totals(problem):
    known, (rows, columns) = problem.constraints, problem.space.inside
    return known.origin_totals[rows].tolist(), known.destination_totals[columns].tolist()


@pytest.mark.parametrize(("key", "is_open"), [("surroundings", False), ("open", True)])
def test_flows_give_the_margins_of_the_whole_file_and_no_cell(problem, key, is_open):
    built = problem(COST + f"flows: flows.csv\n{key}: true")
    assert totals(built) == ([10, 4], [9, 10])
    assert (built.shape, built.space.has_outside) == ((3, 3), is_open)
    assert read_size(Path("p.nc"), None, 4).cells == 9
    assert not built.known_cells.any()
    assert "margins of the whole of flows.csv" in " ".join(built.notes)


def test_an_open_city_keeps_its_own_totals_cells_and_observations(problem):
    built = problem(TOTALS + "open: true\ncells: cells.csv\nwithin_share: 0.3")
    assert totals(built) == ([10, 4], [9, 15])
    assert (built.constraints.known[0, 1], built.cost_unit) == (3, "miles")
    assert len(built.observations) == 1


def test_a_citys_census_settles_the_year_of_its_jobs(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    files = {
        "lookup.csv": "LSOA11CD,MSOA11CD\nE01000001,E02000001\nE01000002,E02000002\n",
        "origins.csv": "zone,trips\nE02000001,5\nE02000002,7\n",
        "jobs.csv": "zone,2009,2012\nE02000001,3,4\nE02000002,9,8\n",
        "cost.csv": ",E02000001,E02000002\nE02000001,1,2\nE02000002,2,1\n",
    }
    keys = "".join(f"{name.removesuffix('.csv')}: {name}\n" for name in files)
    text = keys + "census: 2011\norigin_level: msoa\ndestination_level: msoa\nopen: true"
    built = problem_of(load_city(text, files))
    assert built.jobs[:2].tolist() == [4, 8]
    assert not built.account.warnings


def test_an_open_city_takes_a_base_a_survey_and_bands(problem):
    keys = "base: flows.csv\nbase_drift: 2\nsurvey: cells.csv\nbands: bands.csv\n"
    base, survey, bands = problem(
        COST + "flows: flows.csv\nsurroundings: true\n" + keys
    ).observations
    assert (base.counts.sum(), base.drift, survey.counts.sum()) == (30, 2, 3)
    assert bands.labels == ("0-3 miles", "3+ miles")


def test_surroundings_that_disagree_are_refused_in_the_citys_own_keys(problem):
    with pytest.raises(InputError, match=r"`open: true`.*balance: ") as refusal:
        problem(TOTALS + "surroundings: true")
    assert "--" not in str(refusal.value)


def test_a_zone_of_the_area_that_no_file_has_is_named(problem):
    with pytest.raises(InputError, match="typo"):
        problem(TOTALS.replace("[a, b]", "[a, typo]") + "open: true")


@pytest.mark.parametrize("key", ["surroundings", "open"])
def test_cells_and_coarse_flows_of_the_area_alone_serve_its_open_run(problem, key):
    keys = f"{key}: true\ncells: cells.csv\ncoarse_flows: coarse.csv\ngroups: groups.csv"
    built = problem(COST + "flows: flows.csv\n" + keys)
    assert built.constraints.blocks.trips.tolist() == [[12, 2], [7, -1]]
    assert built.constraints.known[0, 1] == 3 and not built.account.warnings


def test_a_file_that_gives_two_inputs_says_which_each_figure_is_of(problem):
    first, second = problem(COST + "flows: flows.csv\nopen: true").account.sentences[:2]
    assert first.startswith("flows.csv. Left out") and "c: 16 trips" in first
    assert second.startswith("flows.csv, as destinations. Left out") and "c: 11 trips" in second
