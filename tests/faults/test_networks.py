"""Networks as their tools write them, which have been misread."""

import json
from pathlib import Path

import pandas as pd
import pytest

import ticodm
from tests.faults.test_joins import doubts
from ticodm.errors import InputError
from ticodm.network import paths

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")

# The trips on some links, in both directions together, and words of the note that explains them.
FLOWS = {
    "gmns-use-word-read-as-letters": ({"short": 0, "road1": 1000}, "closed to the mode drive"),
    "gmns-zero-lanes-open-to-cars": ({"short": 0, "road2": 1000}, "no lane for cars"),
    "osm-one-way-for-motor-vehicles-ignored": ({"12": 0, "14": 1000}, "directed links"),
    "osm-through-traffic-on-access-only-street": ({"12": 0, "14": 1000}, "only for access"),
    "osm2gmns-capacity-times-lanes-twice": ({"1": 3000, "2": 1000}, "as osm2gmns writes"),
    "tntp-all-nodes-zones-lost": ({"1": 100, "2": 0}, "1 of its 3 zones are on no link"),
    "tntp-capacity-per-lane": ({"1": 2250, "3": 750}, "multiplied by the lanes"),
    "two-way-link-with-its-own-reverse-doubled": ({"3": 2366, "4": 1634}, "10 directed links"),
}


def links():
    return pd.read_csv("run/links.csv", dtype={"link_id": str})


@pytest.mark.parametrize("fault", FLOWS)
def test_the_links_carry_the_right_trips(run, fault):
    result = run(fault)
    right, note = FLOWS[fault]
    assert not doubts(result) and note in result.stderr
    flows = links().groupby("link_id")["mean"].sum().reindex(list(right), fill_value=0)
    # Routes of nearly equal time share their trips, so a split may be a little off.
    margin = 0.03 * sum(right.values()) if all(right.values()) else 1e-6
    assert flows.to_dict() == pytest.approx(right, abs=margin)


def test_a_table_that_is_not_read_is_named(run):
    note = "not read as part of the network: link_tod.csv"
    assert note in run("gmns-link-tod-ignored-silently").stderr
    assert note in " ".join(json.loads(Path("run/summary.json").read_text())["notes"])


def test_a_capacity_of_zero_is_warned_of(run):
    (doubt,) = doubts(run("zero-capacity-link-is-silently-unlimited"))
    assert "zero on 1 of its links (shut). That is read as no limit" in doubt
    assert "read as no limit" in " ".join(ticodm.open_posterior("run").summary["warnings"])


def test_feet_that_are_said_to_be_miles_are_refused(run):
    refusal = run("stated-length-unit-against-the-map")
    assert refusal.exit_code == 2 and "--network-units feet" in refusal.stderr
    assert not doubts(run("stated-length-unit-against-the-map", "--network-units", "feet"))
    posterior = ticodm.open_posterior("run")
    trips = posterior.mean().to_numpy()
    assert (trips * posterior.problem.cost).sum() / trips.sum() == pytest.approx(2.9, abs=0.1)


def test_a_zone_that_is_cut_off_is_named(run):
    fault = "disconnected-zone-is-blamed-on-known-cells"
    finding = "Zone 3 has trips, but no route to any other zone on the network"
    refusal = run(fault)
    assert refusal.exit_code == 2 and finding in refusal.stderr and "cells" not in refusal.stderr
    with_stays = {"cmd.txt": lambda text: text.replace("--no-intrazonal", "")}
    assert finding in doubts(run(fault, files=with_stays))[0]
    assert ticodm.open_posterior("run").mean().loc["3", "3"] == 1000


@pytest.mark.parametrize("has_destinations", [True, False])
def test_too_many_zones_are_refused_before_any_routing(tmp_path, monkeypatch, has_destinations):
    zones = range(1, 10_101)
    rows = "".join(f"{zone} {zone % len(zones) + 1} 900 1 1 0.15 4 ;\n" for zone in zones)
    (network := tmp_path / "big_net.tntp").write_text(f"<NUMBER OF ZONES> {len(zones)}\n{rows}")
    network.write_text(f"<NUMBER OF LINKS> {len(zones)}\n{network.read_text()}")
    monkeypatch.setattr(paths, "skim", lambda *_: pytest.fail("routes were measured"))
    ends = pd.Series(10, [str(zone) for zone in zones])
    sides = {"origins": ends} | ({"destinations": ends} if has_destinations else {})
    with pytest.raises(InputError, match="10,100 destinations is past the limit"):
        ticodm.reconstruct(**sides, network=network, draws=0)


@pytest.mark.parametrize("segments", ["seg2.csv", "seg3.csv"])
def test_goods_vehicles_are_assigned_beside_cars(run, segments):
    assert not doubts(run("hgv-dropped", "--segments", segments))
    assert links().set_index("link_id")["mean"]["86"] == pytest.approx(8000)
