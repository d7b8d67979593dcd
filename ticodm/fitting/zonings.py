"""The other zone systems that can be made from a true table."""

from dataclasses import replace
from typing import Any

import numpy as np
import shapely
from numpy.random import Generator
from numpy.typing import NDArray
from scipy.cluster.hierarchy import fcluster, linkage
from scipy.sparse import csr_array
from scipy.spatial.distance import cdist

from ticodm.fitting.examples import FEWEST_ZONES, Example, Zones
from ticodm.support.arrays import Floats, Ints


def rezone(example: Example) -> list[Example]:
    """The example with one side or both merged into larger zones, and a part of it."""
    if example.support is not None:
        return []
    rng, count = example.rng("zonings"), len(example.origins.ids)
    found = [
        merged(example, "nested", 1, rng.uniform(2.5, 6)),
        merged(example, "coarse", *[rng.uniform(1.7, 4)] * 2),
        merged(example, "coarse_origins", rng.uniform(2, 4), 1) if count < 100 else None,
        merged(example, "coarsest", *[count / rng.uniform(8, 20)] * 2) if count >= 100 else None,
        part_of(example, rng),
    ]
    return [
        each
        for each in found
        if each and min(each.table.shape) >= FEWEST_ZONES and each.table.size < example.table.size
    ]


def merge_zones(
    zones: Zones, labels: Ints, people: Floats, shapes: NDArray[Any] | None = None
) -> tuple[csr_array, Zones]:
    """Which old zones make each new one, and the new zones, with centroids weighted by people."""
    members = csr_array((np.ones(len(labels)), (labels, np.arange(len(labels)))))
    if shapes is None:
        groups = np.split(zones.shapes[members.indices], members.indptr[1:-1])
        shapes = np.array([shapely.union_all(shapely.make_valid(group)) for group in groups])
    centroids = members @ (people[:, None] * zones.centres) / (members @ people)[:, None]
    return members, Zones(tuple(f"merged {k}" for k in range(len(shapes))), shapes, centroids)


def merged(
    example: Example, zoning: str, origin_factor: float, destination_factor: float
) -> Example:
    """With about so many times fewer zones on each side."""
    sent, received = example.margins
    rows, origins = _merge(example.origins, origin_factor, sent)
    # Centroids are weighted by residents on both sides, where both are the same zones.
    is_square = example.origins.ids == example.destinations.ids
    if is_square and origin_factor == destination_factor:
        columns, destinations = rows, origins
    else:
        people = sent if is_square else received
        columns, destinations = _merge(example.destinations, destination_factor, people)
    return replace(
        example,
        table=rows @ example.table @ columns.T,
        origins=origins,
        destinations=destinations,
        jobs=None if example.jobs is None else columns @ example.jobs,
        zoning=f"{example.zoning} {zoning}",
    )


def _merge(zones: Zones, factor: float, people: Floats) -> tuple[csr_array, Zones]:
    count = max(round(len(zones.ids) / factor), FEWEST_ZONES)
    if count >= len(zones.ids):
        return csr_array(np.eye(len(zones.ids))), zones
    # Ranks of distance keep the groups about equal in number, in town and country alike.
    ranks = cdist(zones.centres, zones.centres).argsort(1, kind="stable").argsort(1)
    apart = np.sqrt(ranks + ranks.T)[np.triu_indices(len(ranks), 1)]
    return merge_zones(zones, fcluster(linkage(apart, "ward"), count, "maxclust") - 1, people)


def part_of(example: Example, rng: Generator) -> Example:
    """The trips among the zones nearest to one of them."""
    starts, ends = example.origins.centres, example.destinations.centres
    middle = starts[rng.integers(len(starts))]
    gaps = np.hypot(*(starts - middle).T)
    reach = np.quantile(gaps, rng.uniform(0.3, 0.7))
    part = example.cut(gaps <= reach, np.hypot(*(ends - middle).T) <= reach)
    return replace(part, zoning=f"{example.zoning} part")
