"""Intervals of link flows must hold flows that the fit has not seen."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

import ticodm
from tests.network.test_assignment import network_of
from tests.oracles import STANDARD_ERRORS
from ticodm.models.traffic import estimation
from ticodm.models.traffic.count_errors import CrossCheck
from ticodm.models.traffic.interval_sizes import interval_sizes, sizes_that_hold
from ticodm.models.traffic.unexplained import PARTS, USUAL_SIZES, Unexplained, on_typical_link
from ticodm.network.links import counting_errors
from ticodm.network.road_times import RoadTimes
from ticodm.posterior.links import central_interval

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
NORMAL_REACH = 1.645  # of a 90% interval


def chance_error(*sample_sizes):
    """How far a share of 90% may be off by chance, if it rests on samples of these sizes."""
    return STANDARD_ERRORS * np.sqrt(sum(0.9 * 0.1 / size for size in sample_sizes))


@pytest.mark.parametrize("draws", [20, 100])
def test_the_interval_of_a_few_draws_holds_a_new_draw_as_often_as_it_says(draws):
    values = np.random.default_rng(0).lognormal(0, 0.3, (draws + 1, 20_000))
    lower, upper = central_interval(values[1:], 0.9)
    is_held = (lower < values[0]) & (values[0] < upper)
    assert is_held.mean() == pytest.approx(0.9, abs=chance_error(len(is_held)))


@pytest.mark.parametrize("wide_share", [0.0, 0.15])
def test_sizes_from_some_misses_hold_new_ones_on_quiet_and_busy_roads(wide_share):
    """With a `wide_share`, that many misses are large, and a normal fit alone holds only 85%."""
    rng, size = np.random.default_rng(0), 10_000
    flows = np.geomspace(100, 30_000, size)
    parts, known = np.array([5000 * flows, np.full(size, 3000.0**2)]), 5 * flows
    spreads = np.sqrt(known + np.array([0.2, 0.1]) ** 2 @ parts)
    misses = spreads * rng.standard_normal((2, size))
    if wide_share:
        misses = np.where(rng.random((2, size)) < wide_share, 3 * spreads, 0.2 * misses)
    sizes = sizes_that_hold(misses[0], np.arange(size), known, parts, np.array([0.03, 0.03]))
    is_held = np.abs(misses[1]) < NORMAL_REACH * np.sqrt(known + sizes**2 @ parts)
    assert is_held.mean() == pytest.approx(0.9, abs=chance_error(size, size))
    if not wide_share:
        assert is_held.reshape(2, -1).mean(1) == pytest.approx(0.9, abs=chance_error(5000, 5000))


def test_a_declared_error_of_counting_and_an_outlier_do_not_widen_the_intervals():
    rng, values = np.random.default_rng(0), np.full(400, 1000.0)
    parts, is_trusted = np.full((len(PARTS), 400), 1000.0**2), np.arange(400) > 0
    misses = np.where(is_trusted, 300 * rng.standard_normal(400), 1e5)

    def spread(deviations):
        fit = SimpleNamespace(values=values, deviations=deviations, stations=np.arange(400))
        check = CrossCheck(0 * values, ~is_trusted, misses, np.full(400, 300.0**2))
        sizes = interval_sizes(fit, check, is_trusted, parts, USUAL_SIZES)
        assert sizes[-1] == USUAL_SIZES[-1]
        return 1000 * np.linalg.norm(sizes[:-1])

    def variance_beyond_the_draws(deviations):
        """That of the misses, less the three quarters of the model's share that draws have."""
        of_model = 300**2 - deviations**2 - 1000**2 * np.sum(USUAL_SIZES[:-1] ** 2)
        return spread(deviations) ** 2 + 0.75 * of_model[0]

    usual = counting_errors(values)
    # The square of the 90% quantile of 400 misses has a standard error of 9%.
    whole = variance_beyond_the_draws(usual)
    assert whole == pytest.approx(300**2, rel=STANDARD_ERRORS * 0.09)
    declared = 150**2 - usual[0] ** 2
    assert variance_beyond_the_draws(np.full(400, 150.0)) == pytest.approx(
        whole - declared, rel=0.01
    )
    assert spread(np.full(400, 280.0)) == pytest.approx(1000 * np.linalg.norm(USUAL_SIZES[:-1]))


def test_no_part_falls_when_another_rises():
    flows = np.geomspace(100, 30_000, 500)
    parts, least = np.array([flows**2, np.full(500, 3000.0**2)]), np.array([0.03, 0.05])
    misses = 0.2 * flows * np.random.default_rng(0).standard_normal(500)
    sizes = sizes_that_hold(misses, np.arange(500), np.zeros(500), parts, least)
    assert sizes[0] > 0.15 and sizes[1] >= least[1]


def test_few_stations_and_intervals_that_are_wide_enough_keep_the_fits_sizes():
    values, parts = np.full(200, 1000.0), np.full((len(PARTS), 200), 1000.0**2)
    normal = np.random.default_rng(0).standard_normal(200)

    def sizes(spread, stations):
        fit = SimpleNamespace(values=values, deviations=counting_errors(values), stations=stations)
        check = CrossCheck(0 * values, values < 0, spread * normal, np.full(200, 100.0**2))
        return interval_sizes(fit, check, values > 0, parts, USUAL_SIZES)

    assert (sizes(20, np.arange(200)) == USUAL_SIZES).all()
    assert sizes(300, np.arange(200) % 9) is USUAL_SIZES
    assert on_typical_link(sizes(300, np.arange(200))) > 0.25


def test_a_motorway_has_no_larger_floor_than_a_typical_link_however_many_quiet_streets():
    def floors(flows):
        ends = [(2 * k, 2 * k + 1) for k in range(len(flows))]
        kinds = np.where(np.array(flows) > 1000, "motorway", "street")
        network = replace(network_of(ends, np.ones(len(flows))), kinds=kinds)
        error = Unexplained(RoadTimes(network), np.array(flows, float))
        return np.sqrt(error.variances(np.equal(PARTS, "floor").astype(float)))

    assert floors([8000, 8000, 1000, 600, 0]) == pytest.approx([4400, 4400, 800, 800, 800])
    assert floors([8000, *[1] * 100])[0] == pytest.approx(4000, rel=0.02)


def test_calibration_holds_more_unseen_counts_and_changes_nothing_else(tmp_path, monkeypatch):
    """A grid's road times are wrong, and its counts also have traffic that no zone explains."""
    rng, side, zones = np.random.default_rng(0), 10, 25
    places = rng.permutation(np.argwhere(np.ones((side, side))))
    ends = np.argwhere(np.abs(places[:, None] - places).sum(-1) == 1) + 1
    ids = [str(zone + 1) for zone in range(zones)]
    truth = pd.DataFrame(rng.poisson(200, (zones, zones)) * ~np.eye(zones, dtype=bool), ids, ids)
    inputs = {"origins": truth.sum(axis=1), "destinations": truth.sum(axis=0), "cores": 1}
    inputs |= {"trips": "all", "no_intrazonal": True}

    def network(name, times):
        rows = [f"{a} {b} 1e6 1 {t} 0 4 0 0 1 ;" for (a, b), t in zip(ends, times, strict=True)]
        tags = f"<NUMBER OF ZONES> {zones}\n<NUMBER OF NODES> {side**2}\n<END OF METADATA>"
        (tmp_path / name).write_text("\n".join([tags, *rows]))
        return tmp_path / name

    times = rng.uniform(2, 4, len(ends))
    real = network("real_net.tntp", times * rng.lognormal(0, 0.15, len(ends)))
    flows = ticodm.reconstruct(**inputs, network=real, cells=truth, assign=True, draws=0).links()
    counts = flows[["link_id"]].assign(count=(flows["mean"] + rng.gamma(1, 200, len(ends))).round())
    inputs |= {"network": network("coded_net.tntp", times), "counts": counts[::2], "draws": 40}
    calibrated = ticodm.reconstruct(**inputs, seed=0)
    monkeypatch.setattr(estimation, "interval_sizes", lambda *arguments: arguments[-1])
    plain = ticodm.reconstruct(**inputs, seed=0)

    assert calibrated.links()["mean"].tolist() == plain.links()["mean"].tolist()
    assert calibrated.findings.traffic.route_error == plain.findings.traffic.route_error
    with_it, without = (
        counts["count"].between(links["lower"], links["upper"])[1::2].mean()
        for links in (calibrated.links(), plain.links())
    )
    assert without < with_it and abs(with_it - 0.9) < abs(without - 0.9)
    assert with_it == pytest.approx(0.9, abs=chance_error(180))
