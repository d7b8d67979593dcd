"""A user's program, written against this release. It must run as it is in every later one."""

import gzip
import json
import runpy
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import geopandas as gpd
import h5py
import numpy as np
import pandas as pd
import shapely
from matplotlib.figure import Figure

import ticodm
from ticodm.study.home import SNAKEFILE

# Six squares of a kilometre, in two rows. Every input is true of FLOWS, or near it.
IDS = ["007", "008", "009", "010", "011", "012"]
CORNERS = [(540e3 + 1e3 * (k // 2), 255e3 + 1e3 * (k % 2)) for k in range(6)]
BOXES = [shapely.box(x, y, x + 1e3, y + 1e3) for x, y in CORNERS]
ZONES = gpd.GeoDataFrame({"zone": IDS}, geometry=BOXES, crs="EPSG:27700")
POINTS = ZONES.set_geometry(ZONES.centroid.translate(100, -50))
KILOMETRES = pd.DataFrame([ZONES.centroid.distance(p) / 1e3 for p in ZONES.centroid], IDS)
KILOMETRES.columns = IDS
MINUTES = (3 + 4 * KILOMETRES).round()
FLOWS = pd.DataFrame(
    [
        [21, 9, 24, 6, 3, 4],
        [8, 17, 15, 11, 2, 5],
        [6, 4, 43, 10, 7, 6],
        [5, 7, 22, 19, 4, 9],
        [3, 2, 20, 5, 14, 12],
        [2, 3, 16, 9, 8, 23],
    ],
    IDS,
    IDS,
)
RESIDENTS, WORKERS = FLOWS.sum(axis=1), FLOWS.sum()
GROUPS = dict(zip(IDS, ["west", "west", "centre", "centre", "east", "east"], strict=True))
COARSE = FLOWS.groupby(GROUPS).sum().T.groupby(GROUPS).sum().T
BASE = FLOWS + np.arange(36).reshape(6, 6) % 5 - 1
RENAMED = {f"old{zone}": zone for zone in IDS}
OLD_BASE = BASE.set_axis(list(RENAMED)).set_axis(list(RENAMED), axis=1)
SURVEY = FLOWS // 5
NEAR = (FLOWS * (KILOMETRES < 1.5)).sum(axis=1)
BANDS = pd.DataFrame({"0-1.5": NEAR, "1.5+": RESIDENTS - NEAR})
AREA = IDS[:4]


def by_mode(ends):
    return pd.DataFrame(
        {"car": ends - ends // 4 - ends // 5, "walk": ends // 4, "Fiets": ends // 5}
    )


CLOSED = {
    "origins": RESIDENTS,
    "destinations": WORKERS,
    "zones": ZONES,
    "centroids": POINTS,
    "jobs": WORKERS * 2,
    "cells": {("007", "009"): 24},
    "coarse_flows": COARSE,
    "groups": GROUPS,
    "mean_cost": 1050,
    "mean_cost_error": 60,
    "within_share": 0.35,
    "base": BASE,
    "base_drift": 1.5,
    "survey": SURVEY,
    "bands": BANDS,
    "segments": by_mode(RESIDENTS),
    "destination_segments": by_mode(WORKERS),
    "segment_mode": {"Fiets": "bicycle"},
    "mode_cost": {"walk": 3 * MINUTES},
}
OPEN = {
    "origins": RESIDENTS + 9,
    "destinations": WORKERS + 14,
    "zones": ZONES,
    "area": AREA,
    "open": True,
    "segments": by_mode(RESIDENTS + 9),
    "segment_mode": {"Fiets": "bicycle"},
}
SKIMMED = {
    "origins": RESIDENTS,
    "jobs": WORKERS,
    "cost": MINUTES,
    "cost_unit": "minutes",
    "base": OLD_BASE,
    "base_zones": RENAMED,
}
HARRIS_WILSON = {"origins": RESIDENTS, "jobs": WORKERS, "zones": ZONES, "model": "harris-wilson"}
RUNS = {"closed": CLOSED, "open": OPEN, "skimmed": SKIMMED, "harris_wilson": HARRIS_WILSON}


def reconstruct(out, inputs, **options):
    return ticodm.reconstruct(**inputs | options, draws=8, seed=1, cores=1, out=out)


def command(line):
    """`python -m ticodm`, but in this process, which has already paid for the imports."""
    sys.argv = ["ticodm", *line.split()]
    with redirect_stdout(StringIO()) as output:
        try:
            runpy.run_module("ticodm", run_name="__main__")
        except SystemExit as end:
            assert not end.code, line
    return output.getvalue()


def check_closed(result):
    for table in map(result.draw, range(result.draws)):
        assert table.sum(axis=1).tolist() == RESIDENTS.tolist()
        assert table.sum().tolist() == WORKERS.tolist() and table.loc["007", "009"] == 24
        assert (table.to_numpy() >= SURVEY.to_numpy()).all()
    sums = result.sums(GROUPS, GROUPS, level=0.8)
    assert all(sums[end].to_dict() == COARSE.stack().to_dict() for end in ("lower", "upper"))
    assert list(result.segments) == ["car", "walk", "Fiets"]
    walking = result.segment("walk").draw(7)
    assert walking.sum(axis=1).tolist() == (RESIDENTS // 4).tolist()
    assert (result.variable("segment_table").sum(axis=2) == result.variable("table")).all()


def check_open(result):
    for table in map(result.draw, range(result.draws)):
        outside = list(table.index[4:])
        assert list(table.index[:4]) == AREA and "outside" in outside
        assert all(zone.startswith("outside") for zone in outside)
        assert table.loc[AREA].sum(axis=1).tolist() == (RESIDENTS[AREA] + 9).tolist()
        assert table[AREA].sum().tolist() == (WORKERS[AREA] + 14).tolist()
        assert not table.iloc[4:, 4:].any(axis=None)


def use_posterior(result):
    assert isinstance(result, ticodm.Posterior) and result.folder.name == "python"
    lower, upper = result.interval(level=0.9)
    assert (lower <= upper).all(axis=None) and result.mean().loc["007", "009"] == 24
    assert result.draws == 8 and result.draw(index=7).shape == (6, 6)
    assert result.variable(name="table").shape[2:] == (6, 6)
    assert result.to_datatree()["posterior"]["table"].origin.values.tolist() == IDS
    assert {"notes", "warnings", "versions", "converged", "seed"} <= set(result.summary)
    assert result.sums(origins=["007", "008"])["mean"].item() == RESIDENTS[:2].sum()
    assert result.sums(destinations="009")["upper"].item() == WORKERS["009"]
    assert list(result.flows()) == ["origin", "destination", "mean", "lower", "upper"]
    assert len(result.flows(level=0.5, geometry=True).geometry) == 36
    axes = Figure().subplots()
    assert result.plot(largest=5, ax=axes) is axes and "<table" in result._repr_html_()


def use_exports(result):
    trips = RESIDENTS.sum()
    places = {"homes": "places.gpkg", "workplaces": "places.gpkg"}
    path = result.export("agents.parquet", draw=3, seed=2, departures="departures.csv", **places)
    agents = pd.read_parquet(path)
    assert len(agents) == trips and {"home_x", "work_y", "segment", "departure"} <= set(agents)
    assert agents["departure"].between(7 * 3600, 9 * 3600).all()
    walkers = pd.read_csv(result.export("walkers.csv.gz", format="agents", segment="walk"))
    assert len(walkers) == (RESIDENTS // 4).sum()
    plans = gzip.decompress(result.export("population.xml.gz").read_bytes())
    assert plans.count(b"<person ") == trips
    for square in (False, True):
        with h5py.File(result.export(f"{square}.omx", draw=[0, 5], square=square)) as file:
            assert {"mean", "lower", "upper", "draw_0", "mean_walk"} <= set(file["data"])
            assert np.array_equal(file["data/draw_5"], result.draw(5))
    layers = gpd.list_layers(result.export("flows.gpkg", draw=[1, 2]))
    assert set(layers["name"]) == {"zones", "desire_lines"}
    assert result.export("flows.fma").read_text().startswith("$O")


def use_python():
    reconstruct("python", CLOSED, model="overdispersed", prior="world", prior_scale=1.5)
    result = ticodm.open_posterior("python")
    check_closed(result)
    use_posterior(result)
    use_exports(result)
    check_open(reconstruct(None, OPEN))
    for inputs in (SKIMMED | {"prior": "england-wales-2011"}, HARRIS_WILSON):
        assert reconstruct(None, inputs).draw(0).sum(axis=1).tolist() == RESIDENTS.tolist()

    streets = ticodm.street_graph("streets.osm", ZONES, mode="walk")
    assert all(edge["length"] > 0 for *_, edge in streets.edges(data=True)) and len(streets) == 12
    sizes = {"total": 200, "residents": RESIDENTS, "jobs": WORKERS}
    assert reconstruct(None, sizes, zones=ZONES, network=streets).draw(0).sum(axis=None) == 200

    untidy = {"origins": "ends.csv", "destinations": "ends.csv", "cost": "one_way.csv"}
    column = {"origins": "leaving", "destinations": "arriving", "origins.zone": "zone"}
    column |= {"cost.origin": "a", "cost.destination": "b"}
    tidying = {"round": True, "balance": "destinations", "absent_costs": "reverse"}
    table = reconstruct(None, untidy, column=column, **tidying).draw(0)
    assert table.sum(axis=1).tolist() == RESIDENTS.tolist()

    tables = ticodm.sample_tables(
        np.ones((2, 2)), origins=[3, 4], destinations=[5, 2], cells={(0, 0): 2}, draws=2, seed=1
    )
    assert tables.tolist() == [[[2, 1], [3, 1]]] * 2
    assert ticodm.sample_tables(np.ones((2, 2)), total=5, draws=1).sum() == 5
    assert issubclass(ticodm.InputError, ticodm.TicodmError) and ticodm.StorageError
    assert issubclass(ticodm.ConvergenceWarning, Warning) and SNAKEFILE.is_file()


def write_files():
    sheets = {
        "residents": RESIDENTS.rename("people"),
        "workers": WORKERS.rename("people"),
        "ends": pd.DataFrame({"leaving": RESIDENTS + [0.2, -0.2] * 3, "arriving": WORKERS * 1.04}),
        "groups": pd.Series(GROUPS, name="group"),
        "bands": BANDS.set_axis(["0-10", "10+"], axis=1),  # the same, in minutes
        "modes": by_mode(RESIDENTS),
        "arriving_modes": by_mode(WORKERS),
    }
    for name, sheet in sheets.items():
        sheet.to_csv(f"{name}.csv", index_label="zone")
    matrices = {"flows": FLOWS, "minutes": MINUTES, "coarse": COARSE, "survey": SURVEY}
    for name, matrix in (matrices | {"base": BASE, "old_base": OLD_BASE}).items():
        matrix.to_csv(f"{name}.csv")
    pairs = MINUTES.stack().rename_axis(["a", "b"]).reset_index(name="minutes")
    pairs[pairs["a"] <= pairs["b"]].to_csv("one_way.csv", index=False)
    pd.Series(RENAMED, name="new").to_csv("renamed.csv", index_label="old")
    Path("cells.csv").write_text("origin,destination,trips\n007,009,24\n")
    Path("area.csv").write_text("\n".join(["zone", *AREA, ""]))
    Path("departures.csv").write_text("time,all,walk\n07:00-08:00,3,1\n08:00-09:00,1,2\n")
    ZONES.to_file("zones.gpkg")
    POINTS.to_file("centroids.gpkg")
    POINTS[["geometry"]].to_file("places.gpkg")

    # A ladder of streets, with two junctions in each zone.
    spots = [(540_250 + 500 * (k // 2), 255_500 + 1000 * (k % 2)) for k in range(12)]
    degrees = gpd.GeoSeries(shapely.points(spots), crs=ZONES.crs).to_crs(4326)
    nodes = [f'<node id="{k}" lon="{p.x:.7f}" lat="{p.y:.7f}"/>' for k, p in enumerate(degrees, 1)]
    links = [(k, k + 1) for k in range(1, 12, 2)] + [(k, k + 2) for k in range(1, 11)]
    ways = [
        f'<way id="{k}"><nd ref="{a}"/><nd ref="{b}"/><tag k="highway" v="residential"/></way>'
        for k, (a, b) in enumerate(links, 1)
    ]
    Path("streets.osm").write_text("\n".join(['<osm version="0.6">', *nodes, *ways, "</osm>"]))


def use_commands():
    command(
        "reconstruct --origins residents.csv --destinations workers.csv --cells cells.csv "
        "--zones zones.gpkg --centroids centroids.gpkg --cost one_way.csv --cost-unit minutes "
        "--column cost.origin=a --column cost.destination=b --absent-costs reverse "
        "--coarse-flows coarse.csv --groups groups.csv --mean-cost 6.5 --mean-cost-error 0.5 "
        "--within-share 0.35 --base old_base.csv --base-zones renamed.csv --base-drift 2 "
        "--survey survey.csv --bands bands.csv --segments modes.csv "
        "--destination-segments arriving_modes.csv --segment-mode Fiets=bicycle "
        "--mode-cost walk=minutes.csv --model overdispersed --prior world --prior-scale 2 "
        "--draws 8 --seed 1 --cores 2 --out run"
    )
    check_closed(ticodm.open_posterior("run"))
    assert list(pd.read_csv("run/flows.csv")) == ["origin", "destination", "mean", "lower", "upper"]
    assert Path("run/report.html").is_file() and json.loads(Path("run/summary.json").read_text())

    command(
        "reconstruct --origins residents.csv --jobs workers.csv --zones zones.gpkg "
        "--area area.csv --open --draws 8 --out open"
    )
    table = ticodm.open_posterior("open").draw(0)
    assert table.loc[AREA].sum(axis=1).tolist() == RESIDENTS[AREA].tolist()
    command(
        "reconstruct --total 200 --residents residents.csv --jobs workers.csv --zones zones.gpkg "
        "--network streets.osm --draws 8 --out sizes"
    )
    assert ticodm.open_posterior("sizes").draw(0).sum(axis=None) == 200
    command(
        "reconstruct --origins ends.csv --destinations ends.csv --column origins=leaving "
        "--column destinations=arriving --round --balance destinations --cost minutes.csv "
        "--draws 8 --out rounded"
    )
    assert ticodm.open_posterior("rounded").draw(0).sum(axis=1).tolist() == RESIDENTS.tolist()

    truth = FLOWS.stack().rename_axis(["origin", "destination"])
    pd.DataFrame({"am": truth * 1.001, "pm": truth * 2}).to_csv("truth.csv")
    scores = json.loads(command("score run --truth truth.csv --column truth=am --round"))
    assert {"srmse", "ssi", "mbd", "cp90", "cp99", "crps", "cpc"} <= set(scores)
    command(
        "export run --format matsim --draw 3 --seed 2 --homes places.gpkg --workplaces places.gpkg "
        "--departures departures.csv --segment walk --out walkers.xml"
    )
    assert Path("walkers.xml").read_text().count("<person ") == (RESIDENTS // 4).sum()
    command("export run --format omx --draw 0 --draw 1 --square --out square.omx")
    command("init study")
    assert Path("study/config/config.yaml").is_file()


if __name__ == "__main__":
    write_files()
    use_python()
    use_commands()
