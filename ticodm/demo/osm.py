"""Writing the synthetic town as an OpenStreetMap file."""

from pathlib import Path

import numpy as np
import osmium
import shapely
from osmium.osm.mutable import Node, Way
from pyproj import Transformer

from ticodm.arrays import Floats
from ticodm.demo.buildings import Block
from ticodm.demo.names import LABEL
from ticodm.demo.streets import CRS, StreetPlan, river
from ticodm.files.atomic import atomic_path


class _Drawing:
    """Nodes and ways, numbered from 1 as they are added."""

    def __init__(self) -> None:
        self.positions: list[Floats] = []
        self.node_tags: dict[int, dict[str, str]] = {}
        self.ways: list[tuple[list[int], dict[str, str]]] = []

    def add_nodes(self, positions: Floats) -> list[int]:
        first = len(self.positions) + 1
        self.positions.extend(positions)
        return list(range(first, len(self.positions) + 1))

    def add_area(self, corners: Floats, tags: dict[str, str]) -> None:
        nodes = self.add_nodes(corners)
        self.ways.append(([*nodes, nodes[0]], tags))


def write_osm(path: Path, plan: StreetPlan, blocks: list[Block]) -> None:
    """Write streets, the river, land use, buildings and points of interest."""
    drawing = _draw(plan, blocks)
    to_degrees = Transformer.from_crs(CRS, 4326, always_xy=True)
    locations = np.column_stack(to_degrees.transform(*np.array(drawing.positions).T)).tolist()
    header = osmium.io.Header()
    header.set("generator", LABEL)
    with atomic_path(path) as partial, osmium.SimpleWriter(partial, header=header) as writer:
        for number, location in enumerate(locations, start=1):
            tags = drawing.node_tags.get(number)
            writer.add_node(Node(id=number, location=tuple(location), tags=tags))
        for number, (nodes, tags) in enumerate(drawing.ways, start=1):
            writer.add_way(Way(id=number, nodes=nodes, tags={**tags, "source": "synthetic"}))


def _draw(plan: StreetPlan, blocks: list[Block]) -> _Drawing:
    drawing = _Drawing()
    junctions = drawing.add_nodes(plan.junctions)
    drawing.ways += [([junctions[s.start], junctions[s.end]], s.tags) for s in plan.streets]
    river_nodes = drawing.add_nodes(shapely.get_coordinates(river()))
    drawing.ways.append((river_nodes, {"waterway": "river", "name": "Synthetic river"}))
    for block in blocks:
        drawing.add_area(block.corners, {"landuse": block.land_use})
        for building in block.buildings:
            drawing.add_area(building.corners, building.tags)
            if building.occupant:
                [node] = drawing.add_nodes(building.corners.mean(0, keepdims=True))
                drawing.node_tags[node] = building.occupant
    return drawing
