"""The numbers behind the page."""

import base64
import gzip
import json

import numpy as np
import pytest

from tests.oracles import STANDARD_ERRORS
from tests.runs import make_plain_run
from ticodm.posterior import posterior
from ticodm.report import explorer
from ticodm.report.findings import LEVELS, coverage, verdicts_on
from ticodm.report.tally import tally

RNG = np.random.default_rng(0)
MEANS, COST = RNG.gamma(1, 20, (9, 7)), RNG.uniform(0, 50, (9, 7))


def test_one_pass_in_pieces_agrees_with_all_draws_at_once(tmp_path, monkeypatch):
    means, cost = MEANS.copy(), COST.copy()
    means[0, 0], cost[0, 0] = 2, 1e6  # a few trips so long that they must not set the scale
    run = make_plain_run(tmp_path, means, cost=cost, draws=100)
    monkeypatch.setattr(posterior, "VALUES_PER_PIECE", 2000)
    tables, truth = run.variable("table").reshape(100, 9, 7), run.cell_draw(1)
    cells, lengths = tally(run, truth)
    assert cells.trips.mean == pytest.approx(tables.mean(0).ravel())
    assert np.array_equal(
        [cells.trips.lower, cells.trips.upper], run.cell_intervals(0.9).reshape(2, -1)
    )
    assert cells.received == pytest.approx(tables.mean(0).sum(0))

    assert lengths.width < 5
    edges = [*lengths.width * np.arange(len(lengths.trips.mean)), np.inf]
    counts = np.array([np.histogram(cost, edges, weights=table)[0] for table in tables])
    assert lengths.trips.mean == pytest.approx(counts.mean(0))
    assert (lengths.true_trips == counts[1]).all()
    held = ((lengths.trips.lower <= counts) & (counts <= lengths.trips.upper)).mean(0)
    assert held.min() >= 0.9
    assert np.median(held) < 0.95
    mean_costs = (tables * cost).sum((1, 2)) / tables.sum((1, 2))
    assert lengths.mean_cost.mean[0] == pytest.approx(mean_costs.mean())


def test_a_true_model_is_on_the_diagonal_even_with_small_counts(tmp_path):
    rng = np.random.default_rng(1)
    means = rng.gamma(0.5, 2, (60, 60))
    run = make_plain_run(tmp_path, means)
    error = STANDARD_ERRORS * np.sqrt(LEVELS * (1 - LEVELS) / means.size)
    assert (abs(coverage(run, rng.poisson(means)) - LEVELS) <= error).all()
    overdispersed = rng.poisson(means * rng.gamma(0.5, 2, means.shape))
    assert (coverage(run, overdispersed) < LEVELS - error)[5:].all()


def test_known_cells_do_not_count_as_held(tmp_path):
    run = make_plain_run(tmp_path, np.full((2, 2), 5.0), cells={(0, 0): 99})
    assert coverage(run, np.full((2, 2), 99))[LEVELS <= 0.9].max() == 0


@pytest.mark.parametrize("count", [1, 2])
def test_a_table_too_large_keeps_the_largest_flows_of_every_zone(tmp_path, monkeypatch, count):
    monkeypatch.setattr("ticodm.report.tally.MOST_CELLS", 16 * count)
    monkeypatch.setattr("ticodm.posterior.store.VALUES_PER_PIECE", 1000)
    run = make_plain_run(tmp_path, MEANS)
    cells, _ = tally(run, None)
    data = json.loads(
        gzip.decompress(base64.b64decode(explorer.pack_flows(run.problem, cells, None)))
    )
    assert len(data["steps"]) <= 16 * count
    found = np.zeros(MEANS.shape)
    found.flat[np.cumsum(data["steps"])] = np.array(data["tenths"]) / 10
    for axis in (0, 1):
        kept, largest = (
            np.sort(m, axis).take(range(-count, 0), axis) for m in (found, run.cell_means())
        )
        assert kept == pytest.approx(largest, abs=0.051)


@pytest.mark.parametrize(
    ("changes", "held", "grades"),
    [
        ({}, 0.91, ["good", "good"]),
        ({}, 0.5, ["good", "bad"]),
        ({"converged": False}, None, ["bad", "caution"]),
        ({"model": "ipf", "rhat_max": None}, None, ["caution", "caution"]),
        ({"draws": 0, "rhat_max": None}, None, ["caution", "caution"]),
    ],
)
def test_the_verdict_follows_the_diagnostics_and_the_coverage(changes, held, grades):
    summary = {"model": "m", "converged": True, "warnings": [], "rhat_max": 1.0, "ess_min": 900}
    summary |= {"draws": 2000, "notes": []}
    scores = held and {"srmse": 0.3, "cp90_free": held}
    assert [finding.grade for finding in verdicts_on(summary | changes, scores)] == grades
