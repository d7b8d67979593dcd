"""A user's program, written against this release. It must run as it is in every later one."""

import json
import runpy
import sys
from contextlib import redirect_stdout
from io import StringIO
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

import ticodm

# Six squares of a kilometre, in two rows. Every input is true of FLOWS, or near it.
IDS = ["1", "2", "3", "4", "5", "6"]
CORNERS = [(540e3 + 1e3 * (k // 2), 255e3 + 1e3 * (k % 2)) for k in range(7)]
BOXES = [shapely.box(x, y, x + 1e3, y + 1e3) for x, y in CORNERS]
ZONES = gpd.GeoDataFrame({"zone": IDS}, geometry=BOXES[:6], crs="EPSG:27700")
NEW_ZONE = gpd.GeoDataFrame({"zone": ["7"]}, geometry=BOXES[6:], crs="EPSG:27700")
KILOMETRES = pd.DataFrame([ZONES.centroid.distance(p) / 1e3 for p in ZONES.centroid], IDS)
KILOMETRES.columns = IDS
MINUTES = (3 + 4 * KILOMETRES).round()
FLOWS = pd.DataFrame(
    [
        [63, 27, 72, 18, 9, 12],
        [24, 51, 45, 33, 6, 15],
        [18, 12, 129, 30, 21, 18],
        [15, 21, 66, 57, 12, 27],
        [9, 6, 60, 15, 42, 36],
        [6, 9, 48, 27, 24, 69],
    ],
    IDS,
    IDS,
)
RESIDENTS, WORKERS = FLOWS.sum(axis=1), FLOWS.sum()
GROUPS = dict(zip(IDS, ["west", "west", "centre", "centre", "east", "east"], strict=True))
COARSE = FLOWS.groupby(GROUPS).sum().T.groupby(GROUPS).sum().T
BASE = FLOWS + np.arange(36).reshape(6, 6) % 5 - 1
NEAR = (FLOWS * (KILOMETRES < 1.5)).sum(axis=1)
BANDS = pd.DataFrame({"0-1.5": NEAR, "1.5+": RESIDENTS - NEAR})
AREA = IDS[:4]
# The roads between the zones' junctions. Zone 1 has junction 11, and so on.
ROADS = [(11, 12), (13, 14), (15, 16), (11, 13), (12, 14), (13, 15), (14, 16)]


def by_mode(ends):
    return pd.DataFrame({"car": ends - ends // 4, "walk": ends // 4})


ENDS = {"origins": RESIDENTS, "destinations": WORKERS}
ESTIMATES = {"origins": RESIDENTS * 1.07, "destinations": WORKERS * 0.96, "ends_error": 0.2}
SKIM = {"cost": MINUTES, "cost_unit": "minutes"}
# Paths are those that `write_files` writes in the working folder.
RUNS = {
    "plain": ENDS | {"zones": ZONES},
    "counts": ENDS | {"network": "gmns", "counts": "counts.csv", "trips": "all"},
    "route_shares": ENDS
    | SKIM
    | {"route_shares": "shares.csv", "counts": {"east": 205}, "count_factor": 1},
    "estimated_ends": ESTIMATES | SKIM,
    "estimated_ends_and_counts": ESTIMATES
    | {"network": "town_net.tntp", "counts": "counts.csv", "base": BASE, "trips": "all"},
    "streets": {
        "origins": RESIDENTS + 9,
        "destinations": WORKERS + 14,
        "zones": ZONES,
        "area": AREA,
        "open": True,
        "segments": by_mode(RESIDENTS + 9),
        "network": "streets.osm",
        "assign": True,
    },
    "bands": ENDS
    | {"zones": ZONES, "bands": BANDS, "coarse_flows": COARSE, "groups": GROUPS}
    | {"survey": FLOWS // 15, "cells": {("1", "3"): 72}, "mean_cost": 1050, "within_share": 0.35},
    "expected": ENDS
    | {"segments": by_mode(RESIDENTS), "network": "gmns", "assign": True, "draws": 0},
    "school": {"total": 500, "residents": RESIDENTS, "jobs": WORKERS, "zones": ZONES}
    | {"trips": "school", "no_intrazonal": True},
}
# Each forecast's base run, and its scenario.
FORECASTS = {
    "new_zone": ("plain", {"origins": {"7": 90}, "zones": NEW_ZONE, "balance": "destinations"}),
    "new_links": ("counts", {"network": "changes.csv", "drift": 0.5, "elasticity": -0.8}),
    "expected_change": ("expected", {"cost_factor": 1.2, "draws": 0}),
}


def reconstruct(out, inputs, **options):
    return ticodm.reconstruct(**{"draws": 8} | inputs | options, seed=1, cores=1, out=out)


def forecast(out, base, scenario):
    return ticodm.open_posterior(base).forecast(**scenario, seed=2, cores=1, out=out)


def command(line):
    """`python -m ticodm`, but in this process, which has already paid for the imports."""
    sys.argv = ["ticodm", *line.split()]
    with redirect_stdout(StringIO()) as output:
        try:
            runpy.run_module("ticodm", run_name="__main__")
        except SystemExit as end:
            assert not end.code, line
    return output.getvalue()


def write_networks():
    """One network as GMNS and as TNTP, whose links 1 to 14 are the roads; and a map of streets."""
    centres = ZONES.centroid.get_coordinates().to_numpy()
    nodes = [f"{k},{x},{y},{k},centroid" for k, (x, y) in enumerate(centres, 1)]
    nodes += [f"{k},{x + 80},{y + 60},," for k, (x, y) in enumerate(centres, 11)]
    roads = [(*ends, 1.0, 200) for a, b in ROADS for ends in ((a, b), (b, a))]
    connectors = [(*ends, 0.1, 9000) for k in range(1, 7) for ends in ((k, k + 10), (k + 10, k))]
    links = list(enumerate(roads + connectors, 1))
    gmns = {
        "config": ["long_length,speed,crs", "km,kph,27700"],
        "node": ["node_id,x_coord,y_coord,zone_id,node_type", *nodes],
        "link": [
            "link_id,from_node_id,to_node_id,directed,length,free_speed,capacity,lanes",
            *(f"{k},{a},{b},true,{km},{30 + k},{most},1" for k, (a, b, km, most) in links),
        ],
    }
    Path("gmns").mkdir(exist_ok=True)
    for name, lines in gmns.items():
        Path(f"gmns/{name}.csv").write_text("\n".join([*lines, ""]))
    tntp = [
        *("<NUMBER OF ZONES> 6", "<NUMBER OF NODES> 16", "<FIRST THRU NODE> 7"),
        *(f"<NUMBER OF LINKS> {len(links)}", "<END OF METADATA>", ""),
        "~\tinit_node\tterm_node\tcapacity\tlength\tfree_flow_time\tb\tpower\t;",
        *(
            f"\t{a}\t{b}\t{most}\t{km}\t{60 * km / (30 + k):.3f}\t0.15\t4\t;"
            for k, (a, b, km, most) in links
        ),
    ]
    Path("town_net.tntp").write_text("\n".join([*tntp, ""]))

    # A ladder of streets, with two junctions in each zone and one banned turn.
    spots = [(540_250 + 500 * (k // 2), 255_500 + 1000 * (k % 2)) for k in range(12)]
    degrees = gpd.GeoSeries(shapely.points(spots), crs=ZONES.crs).to_crs(4326)
    nodes = [f'<node id="{k}" lon="{p.x:.4f}" lat="{p.y:.4f}"/>' for k, p in enumerate(degrees, 1)]
    streets = [(k, k + 1) for k in range(1, 12, 2)] + [(k, k + 2) for k in range(1, 11)]
    ways = [
        f'<way id="{k}"><nd ref="{a}"/><nd ref="{b}"/><tag k="highway" v="tertiary"/>'
        f'<tag k="name" v="Street {k}"/></way>'
        for k, (a, b) in enumerate(streets, 1)
    ]
    ban = (
        '<relation id="1"><member type="way" ref="7" role="from"/>'
        '<member type="node" ref="3" role="via"/><member type="way" ref="2" role="to"/>'
        '<tag k="type" v="restriction"/><tag k="restriction" v="no_left_turn"/></relation>'
    )
    Path("streets.osm").write_text("\n".join(['<osm version="0.6">', *nodes, *ways, ban, "</osm>"]))


def write_files():
    write_networks()
    sheets = {
        "residents": RESIDENTS.rename("people"),
        "workers": WORKERS.rename("people"),
        "ends": pd.DataFrame({"leaving": RESIDENTS * 1.07, "arriving": WORKERS * 0.96}),
        "modes": by_mode(RESIDENTS),
        "estate": pd.Series({"2": 1.5}, name="factor"),
    }
    for name, sheet in sheets.items():
        sheet.to_csv(f"{name}.csv", index_label="zone")
    for name, matrix in {"flows": FLOWS, "minutes": MINUTES, "base": BASE}.items():
        matrix.to_csv(f"{name}.csv")
    ZONES.to_file("zones.gpkg")
    Path("counts.csv").write_text(
        "link_id,count,error,screenline\n3,105,,\n7,120,,river\n8,45,10,river\n9,95,,river\n"
        "10,40,,river\n12,110,,\n"
    )
    Path("changes.csv").write_text(
        "change,link_id,from_node,to_node,speed,time,two_way\n"
        "close,9,,,,,\nset,,13,15,20,,\nadd,,12,13,,1.5,yes\n"
    )
    shares = [f"east,{a},{b},1" for a in IDS[:2] for b in IDS[2:]]
    shares += [f"west,{a},{b},0.5" for a in IDS[2:] for b in IDS[:2]]
    Path("shares.csv").write_text("\n".join(["link_id,origin,destination,share", *shares, ""]))


def check_ends(result):
    for table in map(result.draw, range(result.draws)):
        assert table.sum(axis=1).tolist() == RESIDENTS.tolist()
        assert table.sum().tolist() == WORKERS.tolist()


def use_links():
    reconstruct("counted", RUNS["counts"])
    result = ticodm.open_posterior("counted")
    check_ends(result)
    links = result.links(level=0.8).set_index("link_id")
    assert list(links) == ["from_node", "to_node", "mean", "lower", "upper", "count", "geh"]
    assert len(links) == 26 and links.loc["7", "count"] == 120 and links.loc["7", "geh"] < 3
    assert result.variable("link_flow").shape == (2, 4, 26)
    pairs = result.select_link("7", level=0.8)
    assert list(pairs) == ["origin", "destination", "share", "mean", "lower", "upper"]
    assert pairs["mean"].tolist() == result.select_link(("11", "13"))["mean"].tolist()
    eastbound = result.select_link(["7", "9"])["mean"].sum()
    assert np.isclose(eastbound, result.mean().loc[IDS[:2], IDS[2:]].sum(axis=None), rtol=1e-4)

    assert set(reconstruct(None, RUNS["route_shares"]).links()["link_id"]) == {"east", "west"}
    for name in ("estimated_ends", "estimated_ends_and_counts"):
        totals = reconstruct(None, RUNS[name]).variable("table").sum(axis=(2, 3))
        assert totals.std() > 0 and abs(totals.mean() / RESIDENTS.sum() - 1) < 0.3
    assert reconstruct(None, RUNS["streets"]).links()["mean"].sum() > 0
    school = reconstruct(None, RUNS["school"]).draw(0)
    assert school.sum(axis=None) == 500 and np.trace(school) == 0

    expected = reconstruct(None, RUNS["expected"])
    assert expected.draws == 0 and expected.flows()["lower"].isna().all()
    assert np.allclose(expected.mean().sum(), WORKERS, rtol=1e-4)
    assert np.allclose(expected.segment("walk").mean().sum(axis=1), RESIDENTS // 4, rtol=1e-4)


def use_forecasts():
    closure = forecast("closure", "counted", FORECASTS["new_links"][1])
    check_ends(closure)
    links = closure.change("links").set_index("link_id")
    assert links.loc["9", "mean"] < 0 and closure.links().set_index("link_id")["mean"]["9"] == 0

    plain = reconstruct("plain", RUNS["plain"])
    estate = forecast(None, "plain", FORECASTS["new_zone"][1])
    assert estate.draw(0).sum(axis=1).tolist() == [*RESIDENTS, 90]
    change = estate.change()
    assert list(change) == ["origin", "destination", "mean", "lower", "upper", "before"]
    assert np.isclose(change["mean"].sum(), 90, rtol=1e-3)
    assert list(estate.change("totals")) == ["mean", "lower", "upper", "before"]
    again = estate.forecast(origins={"7": 2}, factors=["origins"], balance="destinations", draws=0)
    assert np.isclose(again.mean().loc["7"].sum(), 180, rtol=1e-3)
    jobs = plain.forecast(jobs=pd.Series({"3": 1.5}, name="factor"), elasticity_error=0.1, draws=4)
    assert jobs.draws == 4 and jobs.draw(0)["3"].sum() > WORKERS["3"]


def use_commands():
    command(
        "reconstruct --network town_net.tntp --network-units km --toll-weight 0.02 "
        "--distance-weight 0.04 --origins ends.csv --destinations ends.csv "
        "--column origins=leaving --column destinations=arriving --ends-error 0.1 --trips all "
        "--base base.csv --counts counts.csv --count-factor 1 --draws 8 --cores 1 --out run"
    )
    assert pd.read_csv("run/links.csv")["count"].count() == 6 and Path("run/report.html").is_file()
    command(
        "reconstruct --origins residents.csv --destinations workers.csv --zones zones.gpkg "
        "--segments modes.csv --network streets.osm --assign --assign-mode walk --draws 0 "
        "--cores 1 --out walkers"
    )
    assert pd.read_csv("walkers/links.csv")["mean"].sum() > 0
    command(
        "reconstruct --origins residents.csv --jobs workers.csv --cost minutes.csv --no-intrazonal "
        "--route-shares shares.csv --draws 0 --cores 1 --out shares"
    )
    assert np.trace(ticodm.open_posterior("shares").mean()) == 0
    command(
        "forecast counted --origins estate.csv --balance destinations --network changes.csv "
        "--cost-factor 1.1 --drift 0 --elasticity -0.6 --elasticity-error 0.1 --draws 4 --seed 3 "
        "--cores 1 --out estate"
    )
    change = pd.read_csv("estate/change.csv")
    assert list(change) == ["origin", "destination", "mean", "lower", "upper"]
    assert np.isclose(change["mean"].sum(), RESIDENTS["2"] / 2, rtol=1e-3)
    assert {"change", "change_lower", "change_upper"} <= set(pd.read_csv("estate/links.csv"))
    assert json.loads(Path("estate/summary.json").read_text())["forecast"]["drift"] == 0
    assert Path("estate/report.html").is_file()


if __name__ == "__main__":
    write_files()
    use_links()
    use_forecasts()
    use_commands()
