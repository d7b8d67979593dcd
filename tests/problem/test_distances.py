from dataclasses import replace

import numpy as np
import pytest
import shapely

from tests.models.overdispersed.towns import mapped_town, names, town
from ticodm.evidence.bands import band_chances
from ticodm.models.layers.segment_odds import PairIndices, ZoneSetting
from ticodm.models.overdispersed.prior.separation import separation_from_costs
from ticodm.problem.distances import Distances, fill_zeros
from ticodm.problem.space import Space, ZoneGeometry

TOWN, ZONES = town()[0], np.arange(8)
IS_OWN = np.eye(8, dtype=bool)


@pytest.mark.parametrize(
    ("unit", "cost", "kilometres"),
    [
        *[("minutes", 60, 36.74), ("seconds", 3600, 36.74), (None, 7, 7)],
        *[("metres", 2300, 2), ("kilometres", 2.3, 2), ("miles", 1.15, 1.609)],
    ],
)
def test_costs_become_straight_kilometres(unit, cost, kilometres):
    problem = replace(TOWN, cost=np.where(IS_OWN, cost / 4, cost))
    found = Distances(problem, unit).between(np.array([0, 3, 5]), np.array([1, 3, 2]))
    np.testing.assert_allclose(found, [kilometres, 0, kilometres], rtol=1e-3)


def test_modes_and_the_table_read_a_skim_of_minutes_alike():
    problem = replace(TOWN, cost=20 * TOWN.cost, cost_unit="minutes")
    kilometres, breadth = ZoneSetting(problem).distances(PairIndices(*np.nonzero(~IS_OWN)))
    of_table = separation_from_costs(problem, ZONES, ZONES, "minutes").cost[~IS_OWN]
    np.testing.assert_allclose(kilometres * np.sqrt(1 - breadth), of_table)


def test_modes_ignore_the_convention_for_the_cost_within_a_zone():
    blank = replace(TOWN, cost=TOWN.cost * ~IS_OWN, cost_unit="kilometres")
    given, every = replace(blank, cost=TOWN.cost), PairIndices(ZONES[:, None], ZONES)
    np.testing.assert_array_equal(*(ZoneSetting(each).distances(every) for each in (blank, given)))


def test_ids_that_two_zone_systems_share_by_chance_name_no_own_cell():
    shared = replace(TOWN, cost=np.roll(TOWN.cost, 3, axis=1))
    apart = replace(shared, space=Space.between(shared.origins, names(8, "d")))
    np.testing.assert_array_equal(Distances(shared, None).table(), shared.cost)
    edges, options = np.array([1.0, 3]), {"on_map": False, "are_bins": False}
    np.testing.assert_array_equal(*(band_chances(p, edges, **options) for p in (shared, apart)))


def test_a_zone_has_the_radius_of_its_polygon_or_reaches_towards_its_neighbour():
    problem = mapped_town()[0]  # squares of a kilometre
    shapes = problem.geometry.origin_shapes.copy()
    shapes[5] = shapes[5].centroid
    for geometry, polygons in ((shapes, np.pi**-0.5), (shapely.centroid(shapes), 2 / 3)):
        mapped = replace(problem, geometry=ZoneGeometry("EPSG:27700", geometry, geometry))
        expected = np.where(np.arange(16) == 5, 2 / 3, polygons)
        distances = Distances(mapped, "map")
        np.testing.assert_allclose(distances.radii(), [expected] * 2)
        np.testing.assert_allclose(distances.table()[0, [0, 1, 15]], [0, 1, 18**0.5])


def test_zeros_are_filled_from_the_nearest_zones_at_both_ends():
    filled = fill_zeros(np.array([[0.0, 8, 9], [2, 0, 3], [0, 0, 0]]))
    np.testing.assert_allclose(filled, [[2, 8, 9], [2, 2, 3], [1, 2, 6**0.5 / 2]])
    np.testing.assert_array_equal(fill_zeros(np.zeros((1, 2))), [[1, 1]])
