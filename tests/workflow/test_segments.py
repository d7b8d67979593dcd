"""A city with segments through the real rules."""

import shlex
from collections import Counter
from itertools import pairwise
from pathlib import Path
from xml.etree import ElementTree

import geopandas as gpd
import pandas as pd

import ticodm
from tests.exports.matsim import counted_persons, drawn_persons
from tests.models.layers.towns import totals, town
from tests.workflow.conftest import FLOWS, ORIGINS

MANUAL = Path(__file__).parents[2] / "docs/segments.md"
LEGS = {
    "Driving a car or van": "car",
    "On foot": "walk",
    "Bus, minibus or coach": "pt",
    "Bicycle": "bike",
}


def test_the_main_run_is_split_and_its_persons_give_back_the_draw(study):
    study.write_village()
    counts = ([zone, sum(row) - 9, 10, 4] for zone, row in zip(ORIGINS, FLOWS, strict=True))
    study.write("resources/v/modes.csv", [["zone", "Auto", "Fiets", "work from home"], *counts])
    study.write("resources/v/times.csv", "time,weight\n05:00-05:10,1\n")
    files = {"flows": "v/flows.csv", "segments": "v/modes.csv", "departures": "v/times.csv"}
    city = {"zones": "v/zones.geojson", "segment_mode": {"Fiets": "bicycle"}, "runs": ["one"]}
    study.write("config/cities/village.yaml", files | city)
    study.write("config/config.yaml", {"run_lists": {"one": [{"model": "ipf", "draws": 4}]}})

    study.run("results/village/exports/population.xml")

    run = ticodm.open_posterior(study.path / "results/village/runs/ipf_straight_both")
    persons = Counter()
    for person in ElementTree.parse(study.path / "results/village/exports/population.xml").iter(
        "person"
    ):
        home, work, _ = (each.text for each in person.iter("attribute"))
        persons[person.find("plan/leg").get("mode"), home, work] += 1
        assert person.find("plan/activity").get("end_time").startswith("05:0")
    for leg, name in (("car", "Auto"), ("bike", "Fiets")):
        drawn = run.segment(name).draw(0).stack()
        assert all(persons[leg, *pair] == trips for pair, trips in drawn.items())
    assert persons.total() == sum(map(sum, FLOWS))


def write_published_tables(folder):
    """A country of 16 zones with no flows on disk. Returns the first four's commuters by mode."""
    zones, flows = town()
    ids = pd.Index([f"E020000{k:02}" for k in range(len(zones))], name="msoa11")
    starts, ends = (each.set_axis(ids).set_axis(list(LEGS), axis=1) for each in totals(flows))
    ons, national = folder / "ons", folder / "national"
    for each in (ons, national):
        each.mkdir(parents=True)
    for name, shapes in (("boundaries", zones.geometry), ("centroids", zones.centroid)):
        path = ons / f"msoa_{name}_2011.shp.zip"
        gpd.GeoDataFrame({"MSOA11CD": ids}, geometry=shapes).to_file(path, driver="ESRI Shapefile")
        path.rename(ons / f"msoa_{name}_2011.zip")
    lookup = pd.DataFrame({"MSOA11CD": ids, "LAD11CD": ["E07000178"] * 4 + ["E07000179"] * 12})
    lookup.to_csv(
        ons / "lookup_2011.zip",
        index=False,
        compression={"method": "zip", "archive_name": "lookup.csv"},
    )
    ends.sum(axis=1).rename("2015").to_csv(ons / "bres_msoa.csv", index_label="mnemonic")
    further = [f"{a}km to less than {b}km" for a, b in pairwise((2, 5, 10, 20, 30, 40, 60))]
    bands = starts.set_axis(["Less than 2km", *further[:3]], axis=1)
    at_home = {"Work mainly at or from home": 30}
    bands = bands.assign(**dict.fromkeys([*further[3:], "60km and over"], 0), **at_home)
    bands.to_csv(national / "distance_2011.csv.gz")
    starts.assign(**at_home, **{"Not in employment": 90}).to_csv(national / "modes_2011.csv.gz")
    return starts[:4]


def test_the_manuals_command_takes_a_districts_code_to_a_population_with_modes(study):
    residents = write_published_tables(study.path / "resources")
    section = MANUAL.read_text("utf-8").split("## In the workflow")[1]
    command = shlex.split(section.split("```sh")[1].split("```")[0].replace("\\\n", ""))
    assert command[:2] == ["ticodm", "run"]
    # With every file on disk nothing is fetched, and the plan is checked so that it stays so.
    assert "download" not in study.planned(*command[2:])

    study.run(*command[2:], "draws=40")

    results = study.path / "results/oxford"
    run = ticodm.open_posterior(results / "runs/overdispersed_straight_published")
    persons = counted_persons(results / "exports/population.xml.gz")
    assert persons == drawn_persons(run, LEGS)
    counts = pd.Series(persons).groupby(level=[2, 0]).sum().unstack()
    assert (counts.loc[residents.index, residents.columns] == residents).all(axis=None)
    assert counts.index.str.startswith("outside").any()
