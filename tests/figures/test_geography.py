import numpy as np
import pytest
import shapely
from matplotlib.colors import to_rgb
from matplotlib.image import imread

from tests.geography.maps import Map, area_of
from ticodm.figures import style
from ticodm.figures.maps import plot_edge_factors, plot_geography, plot_ripley
from ticodm.geography.edge_correction import edge_factors
from ticodm.geography.facilities import find_facilities
from ticodm.geography.network import read_streets
from ticodm.geography.settings import EdgeSettings, FacilitySettings, NetworkSettings

POLYGONS = {"a": (0, 0, 500, 600), "b": (500, 0, 1000, 600)}
POINTS = {"a": shapely.Point(100, 100), "b": shapely.Point(900, 500)}


def shows(path, colour):
    return bool((np.abs(imread(path)[..., :3] - to_rgb(colour)).max(2) < 0.02).any())


@pytest.mark.parametrize("zones", [POLYGONS, POINTS])
def test_the_figures_show_their_data_for_polygons_and_points(tmp_path, zones):
    area, drawn, edge = area_of(**zones), Map(), EdgeSettings()
    drawn.way((0, 0), (1000, 600), highway="primary")
    network = read_streets(drawn.write(tmp_path / "m.osm"), area, NetworkSettings())
    facilities = find_facilities(area, FacilitySettings(per_zone=5), network=network.connected)
    plot_geography(area, facilities, network, tmp_path / "map.png", title="$^$")
    plot_ripley(area, facilities, edge, tmp_path / "k.png", title="$^$")
    plot_edge_factors(area, edge_factors(area, facilities, edge), tmp_path / "f.png", title="$^$")
    assert shows(tmp_path / "map.png", style.BLUE) and shows(tmp_path / "map.png", style.VERMILION)
    assert shows(tmp_path / "k.png", style.BLUE) == (zones is POLYGONS)
    assert len(list(tmp_path.glob("*.pdf"))) == 3
