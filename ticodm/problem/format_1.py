"""Problems as format 1 stored and hashed them, so that its files still open."""

import hashlib
import json
from dataclasses import astuple, fields
from typing import Any

import h5py
import shapely

from ticodm.files.netcdf import read_labels
from ticodm.problem.observations.mean_cost import MeanCost
from ticodm.problem.problem import Problem

# The support is among them because its pairs were known zeros, and the unit because it was unused.
_FIELDS = (
    *("origins", "destinations", "constraints", "cost", "support", "observations", "jobs"),
    *("workers", "geometry", "cost_from_geometry", "cost_unit", "notes"),
)
_MOST_CELLS = 25_000_000
_TOTALS = ("known", "origin_totals", "destination_totals")
_CENTROIDS = ("origin_centroids", "destination_centroids")
_SHAPES = ("origin_shapes", "destination_shapes")


def upgraded(scalars: dict[str, Any], group: h5py.Group) -> dict[str, Any]:
    """The tree of records that describes a group of format 1."""

    def record(name: str, *arrays: str, **others: Any) -> dict[str, Any]:
        held = {array: {"array": array} for array in arrays if array in group}
        return {"class": name, "fields": held | others}

    mean, crs = scalars["mean_cost"], scalars["crs"]
    shapes = {name: {"shapes": name} for name in _SHAPES}
    return record(
        "Problem",
        *("cost", "jobs", "workers"),
        origins=read_labels(group, "origin"),
        destinations=read_labels(group, "destination"),
        constraints=record("Constraints", *_TOTALS, total=scalars["total"]),
        observations=[record("MeanCost", value=mean[0], error=mean[1])] if mean else [],
        geometry=None if crs is None else record("ZoneGeometry", *_CENTROIDS, crs=crs, **shapes),
        cost_from_geometry=scalars["cost_from_layout"],
        notes=scalars["notes"],
    )


def format_1_digest(problem: Problem) -> str | None:
    """The hash that named its checkpoints, if that format could hold the problem."""
    means = [astuple(each) for each in problem.observations if isinstance(each, MeanCost)]
    later = [each for each in fields(problem) if each.compare and each.name not in _FIELDS]
    is_later = any(getattr(problem, each.name) is not each.default for each in later)
    is_later |= problem.constraints.blocks is not None
    if is_later or problem.cost.size > _MOST_CELLS or len(means) < len(problem.observations):
        return None
    geometry = problem.geometry
    scalars = {
        "total": problem.constraints.total,
        "crs": geometry and geometry.crs,
        "cost_from_layout": problem.cost_from_geometry,
        "mean_cost": means[0] if means else None,
    }
    held = vars(problem) | vars(problem.constraints) | (vars(geometry) if geometry else {})
    texts = {"origin": problem.origins, "destination": problem.destinations}
    texts |= {name: tuple(shapely.to_wkb(held[name], hex=True)) for name in _SHAPES if geometry}
    digest = hashlib.sha256(json.dumps([scalars, texts]).encode())
    for name in ("cost", *_TOTALS, "workers", "jobs", *_CENTROIDS):
        if held.get(name) is not None:
            digest.update(name.encode() + held[name].tobytes())
    return digest.hexdigest()
