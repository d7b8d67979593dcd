"""A run's links and counts, as layers of a GeoPackage."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import shapely

from ticodm.models.sampler import LINK_FLOW
from ticodm.network.matching import link_lines
from ticodm.posterior.counts import count_frame
from ticodm.posterior.links import link_frame, require_traffic
from ticodm.posterior.posterior import Posterior
from ticodm.problem.observations.traffic_counts import TrafficCounts

Layer: TypeAlias = tuple[Any, str, str | None]  # its features, their kind of geometry, and its CRS


def has_link_layers(posterior: Posterior) -> bool:
    """Link flows belong to the whole run, and need positions to be drawn."""
    if LINK_FLOW not in posterior.names or posterior.chosen_segment:
        return False
    return require_traffic(posterior).network.positions is not None


def link_layers(posterior: Posterior, draws: Sequence[int]) -> dict[str, Layer]:
    """A count that has no point of its own lies half way along its first link."""
    traffic, links = require_traffic(posterior), link_frame(posterior)
    network, lines = traffic.network, link_lines(traffic.network)
    flows = posterior.variable(LINK_FLOW).reshape(-1, len(network))
    links = links.assign(**{f"draw_{draw}": flows[draw] for draw in draws})
    links["name"] = "" if network.names is None else network.names
    layers = {"links": (_features(links, lines), "LineString", network.crs)}
    if counts := posterior.problem.observation(TrafficCounts):
        placed = counts.placed
        firsts = lines[[own[0] for own in placed.links]]
        points = shapely.line_interpolate_point(firsts, 0.5, normalized=True)
        if placed.positions is not None:
            is_point = np.isfinite(placed.positions).all(axis=1)
            points[is_point] = shapely.points(placed.positions[is_point])
        frame = count_frame(placed, traffic, links["mean"].to_numpy())
        layers["counts"] = _features(frame, points), "Point", network.crs
    return layers


def _features(frame: pd.DataFrame, shapes: np.ndarray) -> pa.Table:
    table = pa.Table.from_pandas(frame, preserve_index=False).replace_schema_metadata()
    return table.append_column("geometry", pa.array(shapely.to_wkb(shapes), pa.binary()))
