import geopandas as gpd
import numpy as np
import pytest
import shapely
from pyproj import Geod
from scipy.spatial.distance import cdist

from tests.geography.maps import area_of, shapes
from ticodm.errors import InputError
from ticodm.geography.area import load_area, metric_crs, save_area, spread_points, straight_costs


def test_the_cost_within_a_square_is_its_known_mean_distance():
    square = shapes(a=(0, 0, 1000, 1000))
    exact = 1000 * (2 + np.sqrt(2) + 5 * np.arcsinh(1)) / 15
    assert straight_costs(square, square)[0, 0] == pytest.approx(exact, rel=0.02)


def test_the_expansion_for_far_zones_agrees_with_all_pairs_of_points():
    rng = np.random.default_rng(0)
    corners = rng.uniform(0, 8000, (60, 2))
    boxes = shapely.box(*corners.T, *(corners + rng.uniform(50, 1500, (60, 2))).T)
    points = spread_points(boxes, 64)
    all_pairs = np.array([[cdist(starts, ends).mean() for ends in points] for starts in points])
    assert straight_costs(boxes, boxes) == pytest.approx(all_pairs, rel=0.005)


def test_point_zones_get_half_the_distance_to_their_nearest_neighbour():
    points = shapely.points([(0, 0), (300, 0), (300, 400)])
    expected = [[150, 300, 500], [300, 150, 400], [500, 400, 200]]
    assert straight_costs(points, points) == pytest.approx(np.array(expected))
    assert straight_costs(points[:1], points[:1])[0, 0] > 0


@pytest.mark.parametrize(
    ("crs", "start", "end"),
    [
        (4326, (0.1, 52.2), (0.2, 52.25)),
        (3857, (0.1, 52.2), (0.2, 52.25)),
        (2263, (-74.0, 40.7), (-73.9, 40.8)),  # feet
        (4326, (179.95, -16.8), (-179.9, -16.7)),
        (4326, (-8, 40), (9, 41)),  # too wide for one UTM zone
    ],
)
def test_distances_are_metres_on_the_ground_in_any_crs(crs, start, end):
    points = gpd.GeoSeries(shapely.points([start, end]), crs=4326).to_crs(crs)
    geodesic = Geod(ellps="WGS84").inv(*start, *end)[2]
    assert straight_costs(points, points)[0, 1] == pytest.approx(geodesic, rel=0.005)


def test_a_national_grid_is_kept():
    assert metric_crs(gpd.GeoSeries([shapely.Point(545e3, 258e3)], crs=27700)).to_epsg() == 27700


@pytest.mark.parametrize(("crs", "cause"), [(None, "no coordinate system"), (4326, "do not fit")])
def test_a_missing_or_wrong_crs_is_refused(crs, cause):
    with pytest.raises(InputError, match=cause):
        metric_crs(gpd.GeoSeries([shapely.Point(545e3, 258e3)], crs=crs))


def test_the_outline_closes_seams_and_the_area_survives_saving(tmp_path):
    save_area(area_of(**{"007": (0, 0, 100, 100), "b": (100.5, 0, 200, 100)}), tmp_path / "area")
    area = load_area(tmp_path / "area")
    assert list(area.origins.index) == list(area.destinations.index) == ["007", "b"]
    assert area.outline.length == pytest.approx(600)
