import json
from dataclasses import replace

import numpy as np
import pytest
import shapely

from tests.models.overdispersed.towns import NARROW, declare, mapped_town, names, sample, town
from ticodm.building.build import with_bans
from ticodm.errors import InputError
from ticodm.evidence.averages import MeanCost
from ticodm.models.ipf import fit_and_round
from ticodm.models.overdispersed.field.gaussian import PARTS
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.overdispersed.prior.expectation import expect_closed, measure_separation
from ticodm.models.overdispersed.prior.fitted import SHIPPED, load_prior, save_prior
from ticodm.posterior.scores import srmse
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.tables.balancing import balance, both_margins

KINDS = ("both", "rows", "columns", "total", "none")


def mean_costs(problem, tables):
    return (tables * problem.cost).sum((-2, -1)) / tables.sum((-2, -1))


def expected_table(problem, prior=SHIPPED):
    return expect_closed(problem, load_prior(prior)).table


def separation_of(problem):
    sizes = [np.ones(count) for count in problem.shape]
    return measure_separation(problem, *(np.arange(count) for count in problem.shape), sizes)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("shape", [(1, 4), (4, 1), (5, 4)])
def test_draws_meet_the_constraints_of_awkward_problems(kind, shape):
    rng = np.random.default_rng(0)
    table, cost = rng.poisson(8, shape), rng.random(shape) * (1 - np.eye(*shape))
    known = rng.random(shape) < 0.2
    if min(shape) > 1:
        table[1], table[:, 2], known[3] = 0, 0, True
    problem = Problem(
        Space.between(names(shape[0]), names(shape[1])), make_constraints(shape), cost
    )
    problem = declare(problem, table, kind, known, jobs=table.sum(0))
    draws = sample(problem, 5)
    assert problem.constraints.admits(draws["table"])
    assert np.isfinite(draws["coefficient"]).all()


@pytest.mark.parametrize("make", [town, mapped_town])
def test_the_unit_of_cost_has_no_effect(make):
    problem, truth = make()
    known, observed = np.eye(len(truth), k=1, dtype=bool), mean_costs(problem, truth)
    found = []
    for unit in (1, 1 / 60_000):
        changes = {"cost": problem.cost * unit, "cost_from_geometry": False}
        mean_cost = MeanCost(observed * unit, observed * unit / 20)
        found.append(
            sample(declare(problem, truth, "rows", known, observations=(mean_cost,), **changes), 1)
        )
    np.testing.assert_allclose(found[0]["coefficient"], found[1]["coefficient"], atol=1e-4)


# The median of a cell is set to first order, which a prior for any size of zone strains.
@pytest.mark.parametrize(("prior", "slack"), [(NARROW, 0.05), (SHIPPED, 0.25)])
def test_the_mean_of_draws_is_the_expected_table(prior, slack):
    problem, _ = town(trips=100_000)
    tables = sample(problem, 1000, prior=prior)["table"]
    gaps = (tables.mean(0) - expected_table(problem, prior)) / tables.std(0)
    assert np.abs(gaps).max() < slack + 4 / np.sqrt(1000)


def test_jobs_alone_give_as_many_trips_on_average():
    problem, truth = town(12, 100_000)
    problem = declare(problem, truth, "none", jobs=truth.sum(0))
    totals = sample(problem, 4000, prior=NARROW)["table"].sum((1, 2))
    # The plain mean has too long a tail to test, so this is the lognormal one.
    logs = np.log(totals / truth.sum())
    assert abs(logs.mean() + logs.var() / 2) < 5 * logs.std() / np.sqrt(len(logs))


def test_known_cells_teach_the_deterrence():
    problem, truth = town(15, 30_000, exponent=2.5)
    known = np.random.default_rng(0).random(truth.shape) < 0.2
    # Filling the known cells in without learning from them is the comparison.
    declared = declare(problem, truth, known=known)
    unlearned = fit_and_round(expected_table(problem), declared.constraints)
    draws = sample(declared, 100)
    assert srmse(draws["table"].mean(0), truth) < 0.6 * srmse(unlearned, truth)
    assert sample(declared, 100, prior=NARROW)["coefficient"][:, 0].mean() < -0.1


def test_known_cells_teach_the_dispersion():
    problem, _ = town(15, 30_000)
    rng, found = np.random.default_rng(0), []
    known = rng.random(problem.shape) < 0.3
    for noise in (0, 0.7):
        truth = rng.poisson(
            expected_table(problem, NARROW) * rng.lognormal(0, noise, problem.shape)
        )
        tables = sample(declare(problem, truth, known=known), 100, prior=NARROW)["table"]
        found.append(np.median((tables.std(0) / tables.mean(0))[~known]))
    assert found[0] < 0.2 and found[1] > 0.4


def test_an_empty_diagonal_is_taken_for_a_rule():
    problem, truth = town(12, 2000)
    diagonal = np.eye(12, dtype=bool)
    problem = with_bans(declare(problem, truth * ~diagonal, known=diagonal))
    draws = sample(problem, 200, prior=NARROW)
    assert "12 known zeros" in problem.notes[0]
    assert abs(draws["coefficient"][:, 0].mean()) < 0.05


def test_a_known_diagonal_teaches_the_within_zone_term():
    problem, truth = town(12, 20_000)
    diagonal = np.eye(12, dtype=bool)
    terms = [
        sample(
            declare(problem, truth * np.where(diagonal, factor, 1), known=diagonal),
            100,
            prior=NARROW,
        )
        for factor in (1, 5)
    ]
    assert terms[1]["coefficient"][:, 2].mean() > terms[0]["coefficient"][:, 2].mean() + 0.1


@pytest.mark.parametrize("kind", ["both", "rows"])
@pytest.mark.parametrize("trips", [2000, 200_000])
def test_draws_hold_a_mean_cost_to_its_error(kind, trips):
    problem, truth = town(12, trips, exponent=1.5)
    observed = mean_costs(problem, truth)
    problem = declare(problem, truth, kind, observations=(MeanCost(observed, observed / 200),))
    gaps = (mean_costs(problem, sample(problem, 150)["table"]) / observed - 1) * 200
    assert abs(gaps.mean()) < 0.5
    assert 0.7 < gaps.std() < 1.4


def test_a_mean_cost_far_from_the_prior_warns_and_still_counts():
    problem, truth = town(12, 50_000, exponent=4)
    observed = mean_costs(problem, truth)
    with pytest.warns(UserWarning, match="conflicts with the prior"):
        tables = sample(
            replace(problem, observations=(MeanCost(observed, observed / 100),)), 50, prior=NARROW
        )["table"]
    assert mean_costs(problem, tables).mean() == pytest.approx(observed, rel=0.03)


def test_jobs_stand_in_for_columns_with_their_error():
    problem, truth = town(12, 100_000)
    spreads = []
    for jobs in (3 * truth.sum(0), None):
        draws = sample(declare(problem, truth, "rows", jobs=jobs), 200)
        columns = np.log(draws["table"].sum(1))
        spreads.append(columns.std(0).mean())
        if jobs is not None:
            assert np.corrcoef(columns.mean(0), np.log(jobs))[0, 1] > 0.85
    assert 0.15 < spreads[0] < 0.4 < spreads[1]
    assert draws["scale"].shape == (200, len(PARTS))


def test_nested_zones_are_found_from_polygons_and_from_costs():
    problem, _ = mapped_town(6, 2)
    geometry = problem.geometry
    inside = shapely.contains(
        geometry.destination_shapes, shapely.centroid(geometry.origin_shapes)[:, None]
    )
    np.testing.assert_allclose(separation_of(problem).within, inside, atol=1e-6)
    guessed = separation_of(replace(problem, geometry=None)).within
    assert (guessed.argmax(1) == inside.argmax(1)).all()


def test_a_users_barrier_counts_beside_polygons_but_a_zones_own_factor_does_not():
    problem, _ = mapped_town()
    west = np.arange(16) < 8
    across = west[:, None] != west
    plain, tolled, scaled = (
        expected_table(replace(problem, cost=problem.cost * factor, cost_from_geometry=False))
        for factor in (1, np.where(across, 3, 1), np.linspace(0.1, 2, 16))
    )
    assert tolled[across].sum() < 0.9 * plain[across].sum()
    np.testing.assert_allclose(scaled, plain, rtol=1e-3)
    np.testing.assert_allclose(plain, expected_table(problem), rtol=0.15)


def test_the_variant_follows_the_inputs():
    problem, _ = mapped_town()
    geometry, points = problem.geometry, shapely.centroid(problem.geometry.origin_shapes)
    centres = shapely.get_coordinates(points)
    geometries = {
        "polygons": geometry,
        "centroids": replace(geometry, origin_centroids=centres, destination_centroids=centres),
        "distances": replace(geometry, origin_shapes=points, destination_shapes=points),
    }
    for variant, each in geometries.items():
        assert Overdispersed(replace(problem, geometry=each)).settings["prior_variant"] == variant


def test_prior_scale_widens_the_intervals():
    problem, _ = town(trips=100_000)
    narrow, wide = (
        sample(problem, 200, prior=NARROW, prior_scale=x)["table"].std(0).mean() for x in (1, 2)
    )
    assert 1.6 < wide / narrow < 2.3


@pytest.mark.parametrize("scale", [0, -1, np.nan, np.inf, "2", True])
def test_a_bad_prior_scale_is_refused(scale):
    with pytest.raises(InputError, match="prior_scale"):
        Overdispersed(town()[0], prior_scale=scale)


def test_a_prior_enters_the_settings_by_content(tmp_path):
    problem, path = town()[0], tmp_path / "prior.json"
    save_prior(load_prior(), path)
    assert path.read_bytes() == SHIPPED.read_bytes()
    assert Overdispersed(problem, prior=path).settings == Overdispersed(problem).settings
    save_prior(load_prior().model_copy(update={"areas": []}), path)
    assert Overdispersed(problem, prior=path).settings != Overdispersed(problem).settings


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda prior: prior.update(format_version=4), "format_version"),
        (lambda prior: prior["variants"]["cost"]["surface"]["linear"].pop(), "do not match"),
        (lambda prior: prior["variants"]["cost"]["scatter"]["cell"].update(moon=1), "moon"),
        (lambda prior: prior["variants"].pop("cost"), "not fitted for"),
    ],
)
def test_a_damaged_prior_is_refused(tmp_path, damage, message):
    prior, path = json.loads(SHIPPED.read_bytes()), tmp_path / "prior.json"
    with pytest.raises(InputError, match=r"prior\.json"):
        Overdispersed(town()[0], prior=path)
    damage(prior)
    path.write_text(json.dumps(prior))
    with pytest.raises(InputError, match=message):
        Overdispersed(town()[0], prior=path)


@pytest.mark.parametrize("make", [town, mapped_town])
def test_a_prohibitive_cost_empties_its_cell_and_leaves_the_rest(make):
    problem = replace(make()[0], cost_from_geometry=False)
    closed = np.eye(len(problem.cost), k=5, dtype=bool)
    usual = expected_table(problem)
    found = expected_table(replace(problem, cost=np.where(closed, 1e9, problem.cost)))
    assert found[closed].max() < 0.01
    assert srmse(found, balance(usual * ~closed, both_margins(usual.sum(1), usual.sum(0)))) < 0.15
