"""Which prior applies, what format 1 still gives, and how far a draw may stray."""

from dataclasses import replace

import numpy as np
import pytest
import shapely
from scipy.spatial.distance import cdist

from tests.models.overdispersed.towns import declare, mapped_town, renamed, squares, town
from ticodm.geography.area import spread_points
from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import PARTS, draw_scales
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.overdispersed.prior.expectation import expect_closed, expected_table
from ticodm.models.overdispersed.prior.fitted import SECOND_PRIOR, SHIPPED, load_prior
from ticodm.models.overdispersed.prior.separation import separation_from_shapes
from ticodm.problem.constraints import BOTH_MARGINS
from ticodm.problem.space import ZoneGeometry
from ticodm.tables import pair_list

EARLIER = "england-wales-2011"
# From the release that shipped it: its digest, and cells (0, 0), (0, 1) and (5, 3) of its tables.
DIGEST = "25b29fb9d557060294f2143c0fd3db866944589a20c51ae06eb63f0be3b16ae6"
SECOND_DIGEST = "a224eb150a8f8cc520432e83678d62163077f353ef5a21976cf96728a05989e1"
TABLES = {
    ("costs", "both"): [150.272, 17.9727, 25.9439],
    ("costs", "rows"): [159.706, 9.47417, 21.7728],
    ("costs", "total"): [167.294, 12.4343, 21.3458],
    ("nested", "both"): [18.5321, 5.06487, 7.29095],
    ("nested", "rows"): [18.4459, 5.19427, 7.38542],
    ("nested", "total"): [22.1638, 6.33246, 7.45448],
}


def moved(problem, corner=(0, 0), factor=1, crs="EPSG:27700"):
    zones = shapely.transform(problem.geometry.origin_shapes, lambda xy: xy * factor + corner)
    geometry = replace(problem.geometry, crs=crs, origin_shapes=zones, destination_shapes=zones)
    return replace(problem, geometry=geometry, cost=problem.cost * factor, trip_kind="work")


@pytest.mark.parametrize(("name", "kind"), TABLES)
def test_format_1_gives_the_tables_that_it_always_did(name, kind):
    problem, truth = {"costs": town, "nested": lambda: mapped_town(12, 2)}[name]()
    problem = declare(problem, truth, kind, jobs=truth.sum(0))
    table = expected_table(problem, load_prior(EARLIER)).table
    np.testing.assert_allclose(table[[0, 0, 5], [0, 1, 3]], TABLES[name, kind], rtol=1e-3)


def test_the_earlier_priors_keep_their_digests_and_the_shipped_one_is_small():
    assert Overdispersed(town()[0], prior=EARLIER).settings["prior"] == DIGEST
    assert load_prior(SECOND_PRIOR).digest == SECOND_DIGEST
    assert SHIPPED.stat().st_size < 2_000_000


def test_a_region_is_known_by_its_coordinates_or_ids_and_says_so():
    problem, prior = mapped_town()[0], load_prior()
    midlands, spain = (
        moved(problem, (450_000, 300_000)),
        moved(problem, (440_000, 4_470_000), 1, "EPSG:25830"),
    )
    home, abroad = expect_closed(midlands, prior), expect_closed(spain, prior)
    assert "coordinates the zones are in England and Wales" in home.notes[0]
    assert "how countries differ" in abroad.notes[0]
    assert (home.field.term_sizes < abroad.field.term_sizes).all()
    np.testing.assert_allclose(
        expect_closed(midlands, load_prior("world")).table, abroad.table, rtol=1e-3
    )
    ids = tuple(f"E020000{k:02}" for k in range(8))
    coded = replace(renamed(town()[0], ids, ids), trip_kind="work")
    assert "ids the zones are in England and Wales" in expected_table(coded, prior).notes[0]


def test_zones_unlike_any_fitted_get_wider_intervals_and_a_reason():
    problem, prior = mapped_town()[0], load_prior()
    usual, tiny = (expect_closed(moved(problem, (450_000, 300_000), x), prior) for x in (1, 0.05))
    assert "radius of 0.0282 km" in tiny.notes[-1] and len(usual.notes) == 1
    assert (tiny.field.term_sizes > 1.5 * expect_closed(problem, prior).field.term_sizes).all()


def test_a_stated_unit_gives_the_scale_that_costs_alone_lack():
    problem, prior = town(12)[0], load_prior()

    def staying(factor, unit):
        stated = replace(problem, cost=problem.cost * factor, cost_unit=unit)
        return expected_table(stated, prior).table.trace() / problem.trips

    assert staying(1, None) == pytest.approx(staying(30, None), rel=1e-3)
    assert staying(30, "kilometres") > 1.3 * staying(1, "kilometres")
    assert staying(1000, "metres") == pytest.approx(staying(1 / 1.609344, "miles"), rel=1e-3)
    assert staying(600, "seconds") == pytest.approx(staying(10, "minutes"), rel=1e-3)
    assert "--cost-unit" in expected_table(problem, prior).notes[-1]


def test_a_sample_gives_the_same_shares_as_a_census():
    problem, truth = mapped_town()
    small, large = (expected_table(declare(problem, truth * k), load_prior()) for k in (1, 50))
    np.testing.assert_allclose(small.table * 50, large.table, rtol=1e-3)


@pytest.mark.parametrize("name", [EARLIER, "world"])
def test_no_draw_comes_near_cancelling_the_deterrence(name):
    prior, rng = expect_closed(mapped_town()[0], load_prior(name)), np.random.default_rng(0)
    effects = Effects(prior.table, BOTH_MARGINS)
    deterrence = effects.centre(np.log(prior.table))
    weights = prior.table * deterrence / np.vdot(prior.table, deterrence**2)

    def least_kept(field):
        scales = draw_scales(rng, field.spreads, 20_000) * [1, 0, 0, 0]
        return 1 + np.tensordot(field.draw(rng, scales)[0], weights).min()

    assert least_kept(replace(prior.field, bound=None)) < 0.1
    assert least_kept(prior.field) > 0.29


def test_the_field_of_some_pairs_is_that_of_the_whole_table(monkeypatch):
    monkeypatch.setattr(pair_list, "_GROUP_SIZE", 3)
    problem = mapped_town(6, 3, trips=300)[0]
    whole, some = (
        expect_closed(problem, load_prior(), shorten=each).field for each in (False, True)
    )
    pairs, is_pair = some.pairs, some.pairs.places >= 0
    assert 0 < is_pair.mean() < 1
    np.testing.assert_allclose(some.smooth, pairs.pick(whole.smooth), rtol=1e-5)
    np.testing.assert_allclose(some.cell, pairs.pick(whole.cell) * is_pair, rtol=1e-5)
    weights = np.random.default_rng(0).normal(size=pairs.layout) * is_pair
    for part in (PARTS.index("cell"), PARTS.index("smooth")):
        expected = pairs.pick(whole.part_covariance(part, pairs.expand(weights)))
        np.testing.assert_allclose(some.part_covariance(part, weights), expected, atol=1e-5)


def test_distant_zones_have_the_mean_distance_of_their_points():
    shapes, zones, sizes = squares(12)[::5], np.arange(29), np.arange(1.0, 30)
    geometry = ZoneGeometry("EPSG:27700", shapes, shapes)
    separation = separation_from_shapes(geometry, zones, zones, (sizes, sizes))
    # Each zone is 24 points, which lean towards the larger zones near them.
    points, radius = spread_points(shapes, 24) / 1000, separation.radii[0][0]
    centres, points = points.mean(1), points.reshape(-1, 2)
    weights = ((cdist(points, centres, "sqeuclidean") + radius**2) ** -2 @ sizes).reshape(29, 24)
    weights /= weights.sum(1, keepdims=True)
    gaps = np.sqrt(cdist(points, points, "sqeuclidean") + 2 * (0.15 * radius) ** 2)
    harmonic = separation.cost / np.exp(separation.extras["closeness"])
    for means, power in ((separation.cost, 1), (harmonic, -1)):
        powers = np.outer(weights, weights) * gaps**power
        exact = powers.reshape(29, 24, 29, 24).sum((1, 3)) ** power
        np.testing.assert_allclose(means, exact, rtol=2e-4)
