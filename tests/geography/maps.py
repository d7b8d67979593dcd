"""Small fabricated maps, drawn in metres from a corner and written in any OSM format."""

import json
from xml.sax.saxutils import quoteattr

import geopandas as gpd
import numpy as np
import osmium
import pandas as pd
import shapely
from pyproj import Transformer

from ticodm.geography.area import study_area
from ticodm.geography.facilities import Facilities

CRS = "EPSG:32631"
CORNER = np.array([500_000.0, 5_000_000.0])
_TO_DEGREES = Transformer.from_crs(CRS, 4326, always_xy=True)


class Map:
    def __init__(self, first_id=1):
        self.first_id, self.ids = first_id, {}
        self.nodes, self.ways, self.relations = {}, [], []

    def node(self, x, y, **tags):
        number = self.ids.setdefault((x, y), self.first_id + len(self.ids))
        lon, lat = np.round(_TO_DEGREES.transform(*(CORNER + np.array([x, y]))), 7).tolist()
        node = {"type": "node", "id": number, "lon": lon, "lat": lat, "tags": {}}
        self.nodes.setdefault(number, node)["tags"].update(tags)
        return number

    def way(self, *points, **tags):
        number = self.first_id + len(self.ways)
        nodes = [self.node(*point) for point in points]
        self.ways.append({"type": "way", "id": number, "nodes": nodes, "tags": tags})
        return number

    def square(self, x, y, side, **tags):
        corners = shapely.Point(x, y).buffer(side / 2, cap_style="square").exterior.coords
        return self.way(*corners, **tags)

    def multipolygon(self, *ways, **tags):
        members = [{"type": "way", "ref": way, "role": ""} for way in ways]
        number, tags = len(self.relations) + 1, {"type": "multipolygon", **tags}
        self.relations.append({"type": "relation", "id": number, "members": members, "tags": tags})

    def restriction(self, start, via, end, **tags):
        """`via` is a position or a way."""
        middle = ("node", self.ids[via]) if isinstance(via, tuple) else ("way", via)
        roles = {"from": ("way", start), "via": middle, "to": ("way", end)}
        members = [{"type": kind, "ref": ref, "role": role} for role, (kind, ref) in roles.items()]
        number, tags = len(self.relations) + 1, {"type": "restriction", **tags}
        self.relations.append({"type": "relation", "id": number, "members": members, "tags": tags})

    def clip(self, x, y):
        del self.nodes[self.ids[x, y]]

    def elements(self):
        return [*self.nodes.values(), *self.ways, *self.relations]

    def write(self, path, elements=None):
        elements = elements or self.elements()
        if path.suffix == ".json":
            path.write_text(json.dumps({"version": 0.6, "elements": elements}))
        elif path.suffix == ".osm":
            text = f'<osm version="0.6">{"".join(map(_xml, elements))}</osm>'
            path.write_text(text, encoding="utf-8")
        else:
            with osmium.SimpleWriter(path) as writer:
                for element in osmium.FileProcessor(self.write(path.with_name("plain.osm"))):
                    writer.add(element)
        return path


def _xml(element):
    place = "".join(f' {key}="{element[key]}"' for key in ("lon", "lat") if key in element)
    parts = [f'<nd ref="{node}"/>' for node in element.get("nodes", [])]
    member = '<member type="{type}" ref="{ref}" role="{role}"/>'
    parts += [member.format(**{"role": ""} | each) for each in element.get("members", [])]
    parts += [f"<tag k={quoteattr(k)} v={quoteattr(v)}/>" for k, v in element["tags"].items()]
    return f'<{element["type"]} id="{element["id"]}"{place}>{"".join(parts)}</{element["type"]}>'


def shapes(**zones):
    """Zones from geometries or (left, bottom, right, top)."""
    drawn = [shapely.box(*zone) if isinstance(zone, tuple) else zone for zone in zones.values()]
    return gpd.GeoSeries(drawn, list(zones), crs=CRS).translate(*CORNER)


def area_of(**zones):
    return study_area(shapes(**zones), shapes(**zones))


def facilities_at(area, homes, workplaces, mapped_regions=None):
    """Facilities at these positions, all of them sampled with equal shares."""
    tables = []
    for kind, points in (("home", homes), ("work", workplaces)):
        x, y = (CORNER + np.array(points, dtype=float)).T
        zones = area.zones(kind)
        inside = shapely.intersects_xy(zones.to_numpy()[:, None], x, y)
        zone = pd.Series(zones.index[inside.argmax(0)]).where(inside.any(0))
        share = (1 / zone.map(zone.value_counts())).fillna(0)
        columns = {"zone": zone, "x": x, "y": y, "weight": 1.0, "source": "file", "share": share}
        tables.append(pd.DataFrame({"kind": kind, **columns}))
    region = shapes(known=mapped_regions).iloc[0] if mapped_regions else shapely.Polygon()
    table = pd.concat(tables, ignore_index=True)
    return Facilities(table, area.crs, {"home": region, "work": region})
