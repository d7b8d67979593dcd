"""Every declared input, through the command line, Python and a city's file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from pyproj import Transformer

import ticodm
from tests.evidence import region
from tests.study.cities import load_city, problem_of
from ticodm import api
from ticodm.cli import main
from ticodm.errors import InputError
from ticodm.inputs.declaration import OPTIONS, READERS, flag
from ticodm.models.registry import make_sampler
from ticodm.posterior.problem_format import problem_digest

IDS = region.AREA
TRUTH, ZONES = region.TRUTH.loc[IDS, IDS], region.ZONES[IDS].rename_axis("zone")
KM = region.frame(region.KM).loc[IDS, IDS].round(3)
SENT, RECEIVED = (TRUTH.sum(axis=k).rename_axis("zone").rename("trips") for k in (1, 0))
GROUPS = pd.Series([f"g{k // 3}" for k in range(9)], SENT.index, name="group")
ONE_WAY = KM.stack().rename_axis(["origin", "destination"]).rename("km").reset_index()


def split(totals, names):
    first = totals * 2 // 5
    return pd.DataFrame(dict(zip(names, (first, totals - first), strict=True)))


def streets():
    """A grid through the zones' centres, with one long way round for cars."""
    to_degrees = Transformer.from_crs(ZONES.crs, 4326, always_xy=True)
    nodes = "".join(
        '<node id="{}" lon="{}" lat="{}"/>'.format(k + 1, *to_degrees.transform(at.x, at.y))
        for k, at in enumerate(ZONES.centroid)
    )
    ways = "".join(
        f'<way id="{k + 1}">'
        + "".join(f'<nd ref="{node}"/>' for node in way)
        + '<tag k="highway" v="residential"/></way>'
        for k, way in enumerate([(1, 2, 3), (4, 5, 6), (7, 8, 9), (1, 4, 7)])
    )
    ways += '<way id="9"><nd ref="3"/><nd ref="6"/><tag k="highway" v="footway"/></way>'
    return f'<osm version="0.6">{nodes}{ways}</osm>'


def model_network(**attributes):
    """GMNS links between neighbouring zones, some with a toll, and no config.csv."""
    steps = [
        (a, b)
        for a in range(9)
        for b in range(9)
        if abs(a - b) == 3 or (abs(a - b) == 1 and a // 3 == b // 3)
    ]
    links = pd.DataFrame(steps, columns=["from_node_id", "to_node_id"]).rename_axis("link_id")
    links = links.assign(
        length=2 + links.index % 3, free_speed=30 + links.index, toll=links.index % 2, **attributes
    )
    return links.to_csv(), pd.Series(IDS, name="zone_id").rename_axis("node_id").to_csv()


ENDS = {"origins": SENT, "destinations": RECEIVED}
MAPPED, SKIMMED = ENDS | {"zones": ZONES}, ENDS | {"cost": KM}
SIZED = {"total": 9000, "cost": KM, "jobs": RECEIVED[::-1].set_axis(SENT.index)}
BASED = MAPPED | {"base": region.EARLIER.loc[IDS, IDS]}
RENAMED = BASED | {"base": BASED["base"].rename(index="old-{}".format, columns="old-{}".format)}
COARSE = {"coarse_flows": TRUTH.groupby(GROUPS).sum().T.groupby(GROUPS).sum().T, "groups": GROUPS}
MODES = MAPPED | {"segments": split(SENT, ["walk", "car"])}
LINKED = ENDS | {"network": model_network()}
STREETS = MAPPED | {"network": streets(), "assign": True}
CONGESTED = ENDS | {
    "network": model_network(capacity=900),
    "segments": split(SENT, ["truck", "car"]),
    "assign": True,
}
COUNTS = pd.DataFrame({"from_node": [1, 4], "to_node": [4, 1], "count": [300, 250]})
MORE_COUNTS = pd.DataFrame({"from_node": [1, 4, 0], "to_node": [4, 5, 3], "count": [300, 250, 200]})
SHARES = ONE_WAY.drop(columns="km").query("origin < destination").assign(link_id="a", share=0.5)
DAY = {"PM": "12:00-24:00", "AM": "00:00-12:00"}
TIMED = MAPPED | {"origins": split(SENT, DAY).rename_axis(columns="period").stack().rename("trips")}
SHARES_OF_DAY = pd.DataFrame(
    {"purpose": "work", "period": ["AM", "PM"], "outward": [0.9, 0.1], "return": [0.1, 0.8]}
)

# The other inputs, and the value that then changes the run.
USED = {
    "origins": (MAPPED, SENT),
    "destinations": (MAPPED, RECEIVED),
    "total": (SIZED, 9000),
    "jobs": (SIZED, SIZED["jobs"]),
    "residents": (SIZED, SENT),
    "round": (MAPPED | {"origins": SENT + np.arange(-4, 5) / 10}, True),
    "trips": (MAPPED, "school"),
    "area": (MAPPED, IDS[:5]),
    "open": (MAPPED, True),
    "external_stations": (MAPPED, (SENT[IDS[::4]] // 4).rename("through")),
    "no_intrazonal": (MAPPED, True),
    "balance": (MAPPED | {"origins": SENT + 3}, "origins"),
    "zones": (SKIMMED, ZONES),
    "centroids": (MAPPED, ZONES.centroid.translate(500, 0)),
    "cost": (MAPPED, KM + 3 * np.tri(9, k=-3)),
    "cost_unit": (SKIMMED, "kilometres"),
    "absent_costs": (SKIMMED | {"cost": ONE_WAY.query("origin <= destination")}, "reverse"),
    "network": (MAPPED, streets()),
    "base": (MAPPED, BASED["base"]),
    "base_zones": (RENAMED, pd.DataFrame({"old": RENAMED["base"].index, "new": IDS})),
    "base_drift": (BASED, 3.0),
    "survey": (MAPPED, region.SURVEY.loc[IDS, IDS]),
    "bands": (MAPPED, split(SENT, ["0-2km", "2km+"])),
    "within_share": (MAPPED, 0.3),
    "mean_cost": (MAPPED, 2500.0),
    "mean_cost_error": (MAPPED | {"mean_cost": 2500.0}, 300.0),
    "coarse_flows": (MAPPED | COARSE, COARSE["coarse_flows"]),
    "groups": (MAPPED | COARSE, GROUPS),
    "cells": (MAPPED, TRUTH.iloc[:2, 3:6]),
    "segments": ({"jobs": RECEIVED, "cost": KM}, MODES["segments"]),
    "destination_segments": (MODES, split(RECEIVED, ["walk", "car"])),
    "segment_mode": (MAPPED | {"segments": split(SENT, ["a", "b"])}, {"a": "walk", "b": "car"}),
    "mode_cost": (MODES, {"walk": KM + 3 * np.tri(9, k=-3)}),
    "ends_error": (LINKED | {"origins": SENT + 0.5}, 0.2),
    "period": (TIMED, DAY),
    "time_of_day": (MAPPED | {"period": DAY}, SHARES_OF_DAY),
    "counts": (LINKED, COUNTS),
    "count_factor": (MAPPED | {"network": streets(), "counts": COUNTS}, 0.5),
    "hold_out": (LINKED | {"counts": MORE_COUNTS}, 0.3),
    "route_shares": (MAPPED, SHARES),
    "turns": (LINKED, True),
    "assign": (STREETS | {"area": IDS[:6], "open": True}, True),
    "assign_mode": (STREETS, "walk"),
    "pcu": (CONGESTED, {"truck": 4.0}),
    "network_units": (LINKED | {"assign": True, "assign_mode": "cycle"}, "miles"),
    "toll_weight": (LINKED, 3.0),
    "distance_weight": ({"origins": SENT, "network": model_network()}, 3.0),
    "column": (MAPPED | {"origins": split(SENT, "ab").assign(b=SENT)}, {"origins": "b"}),
}
# The same, where it has no effect.
IDLE = {
    "total": (MAPPED, int(SENT.sum())),
    "jobs": (MAPPED, SIZED["jobs"]),
    "round": (MAPPED, True),
    "area": (MAPPED, IDS),
    "no_intrazonal": (
        SKIMMED | {"origins": SENT.add_prefix("h"), "cost": KM.add_prefix("h", axis=0)},
        True,
    ),
    "balance": (MAPPED, "origins"),
    "centroids": (ENDS | {"zones": ZONES.centroid}, ZONES.centroid.translate(500, 0)),
    "cost_unit": (MAPPED | SKIMMED, "minutes"),
    "absent_costs": (SKIMMED, "no-route"),
    "count_factor": (LINKED, 0.5),
    "hold_out": (LINKED | {"counts": MORE_COUNTS.assign(use=["validation", "", ""])}, 0.7),
    "assign_mode": (MAPPED, "walk"),
    "pcu": (MODES, {"car": 2.0}),
    "toll_weight": (MAPPED, 3.0),
}


class Reached(Exception):
    pass


@pytest.fixture(autouse=True)
def stop_at_the_problem(tmp_path, monkeypatch):
    def stop(problem, *_, **__):
        raise Reached(problem)

    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    monkeypatch.setattr(api, "sample_problem", stop)
    Path("resources").mkdir()


def saved(name, data):
    """The name under resources/ of a file with these data."""
    if isinstance(data, dict):
        return {key: saved(f"{name}-{key}", each) for key, each in data.items()}
    if isinstance(data, tuple):
        Path("resources", name).mkdir(exist_ok=True)
        for table, text in zip(("link", "node"), data, strict=True):
            Path("resources", name, f"{table}.csv").write_text(text)
        return name
    path = Path("resources", name + {"network": ".osm"}.get(name, ".csv"))
    if hasattr(data, "crs"):
        data.to_file(path := path.with_suffix(".gpkg"))
    elif isinstance(data, str | list):
        path.write_text(data if isinstance(data, str) else "\n".join(data))
    else:
        data.to_csv(path, index=not isinstance(data.index[0], int | np.integer))
    return path.name


def from_python(inputs):
    if "network" in inputs:
        inputs = inputs | {"network": f"resources/{saved('network', inputs['network'])}"}
    with pytest.raises(Reached) as reached:
        ticodm.reconstruct(**inputs)
    return reached.value.args[0]


def from_command(inputs):
    words = []
    for name, value in inputs.items():
        folder, value = ("resources/", saved(name, value)) if name in READERS else ("", value)
        if isinstance(value, dict):
            words += [f"{flag(name)}={key}={folder}{each}" for key, each in value.items()]
        else:
            words.append(flag(name) if value is True else f"{flag(name)}={folder}{value}")
    result = CliRunner().invoke(main, ["reconstruct", *words, "--out", "run"])
    assert isinstance(result.exception, Reached), result.stderr
    return result.exception.args[0]


def from_city(inputs, run=None, **more):
    keys = {
        OPTIONS[name].city_key or name: saved(name, value)
        if name in READERS and name != "area"
        else value
        for name, value in inputs.items()
    }
    keys |= {"surroundings": "area" in keys, "seed": 0} | more
    return problem_of(load_city(json.dumps(keys)), run)


def outcome(problem, model="overdispersed"):
    """A few draws, and the run's account."""
    sampler, rng = make_sampler(model, problem), np.random.default_rng(0)
    drawn = sampler.advance(rng, sampler.start(rng), 2)
    draws = [
        drawn[name].tolist() for name in ("table", "segment_table", "link_flow") if name in drawn
    ]
    return draws, sampler.account


def without(name, inputs, model="overdispersed"):
    try:
        return outcome(from_python({k: v for k, v in inputs.items() if k != name}), model)[0]
    except InputError:
        return None


def test_every_declared_input_has_a_case():
    assert USED.keys() == OPTIONS.keys()


@pytest.mark.filterwarnings("ignore:.*conflict", "ignore:.*count", "ignore:.*no route")
@pytest.mark.parametrize(
    ("name", "cases"),
    [pytest.param(name, USED, id=name) for name in USED]
    + [pytest.param(name, IDLE, id=f"idle {name}") for name in IDLE],
)
def test_an_input_gives_one_problem_and_changes_the_run_unless_it_is_said_not_to(name, cases):
    inputs = cases[name][0] | {name: cases[name][1]}
    problem, others = from_python(inputs), [from_command(inputs), from_city(inputs)]
    assert {problem_digest(each) for each in others} == {problem_digest(problem)}
    draws, account = outcome(problem)
    assert (draws == without(name, inputs)) == bool(account.entry(name).not_used) == (cases is IDLE)
    if cases is IDLE:
        assert all(outcome(each)[1].entry(name).not_used for each in others)


@pytest.mark.parametrize(
    "name", ["centroids", "cost_unit", "zones", "base", "base_drift", "bands", "trips"]
)
def test_a_plain_model_says_what_it_ignores(name):
    inputs = USED[name][0] | {name: USED[name][1]}
    draws, account = outcome(from_python(inputs), "ipf")
    assert account.entry(name).not_used and draws == without(name, inputs, "ipf")


def test_the_shown_run_of_an_open_city_with_flows_has_all_its_evidence():
    evidence = {"zones": ZONES, "area": IDS[:6], "within_share": 0.3, "mean_cost": 2500.0}
    evidence |= {"cells": TRUTH.iloc[:2, 4:8]} | COARSE
    flows = saved("flows", TRUTH)
    shown = from_city(evidence, flows=flows)
    assert problem_digest(shown) == problem_digest(from_python(ENDS | evidence))
    closed = from_city(evidence, "overdispersed_straight_bothcellscoarse", flows=flows)
    assert closed.known_cells.sum() == 4 and closed.account.entry("cells").omissions
    assert "open runs" in closed.account.entry("within_share").not_used


def test_a_citys_keys_with_no_effect_are_named():
    keys = {"columns": {"jobs": "posts"}, "census_bands": False, "osm": saved("network", streets())}
    told = " ".join(from_city(MAPPED | SKIMMED, **keys).account.sentences)
    assert all(f"{key} is not used" in told for key in ("`columns.jobs`", "`census_bands`"))
    assert "--network is not used" in told
