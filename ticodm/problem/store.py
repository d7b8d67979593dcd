"""A problem as a NetCDF group: a file of its own in the workflow, and part of every posterior."""

import hashlib
import json
from dataclasses import astuple
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm.files.netcdf import new_netcdf, read_labels, write_labels
from ticodm.problem.constraints import Constraints, frozen
from ticodm.problem.problem import Layout, MeanCost, Problem

GROUP = "constant_data"

_DIMENSIONS = {
    "cost": ("origin", "destination"),
    "known": ("origin", "destination"),
    "origin_totals": ("origin",),
    "destination_totals": ("destination",),
    "workers": ("origin",),
    "jobs": ("destination",),
    "origin_centroids": ("origin", "xy"),
    "destination_centroids": ("destination", "xy"),
}


def save_problem(problem: Problem, path: str | Path) -> None:
    with new_netcdf(path) as file:
        write_problem(file, problem)


def write_problem(file: h5netcdf.File, problem: Problem) -> None:
    """Add the problem's group to an open file."""
    group = file.create_group(GROUP)
    group.attrs["problem"] = json.dumps({**_scalars(problem), "notes": problem.notes})
    group.dimensions["xy"] = 2
    for name, texts in _texts(problem).items():
        write_labels(group, name, name.removesuffix("_shapes"), texts)
    for name, values in _arrays(problem).items():
        group.create_variable(
            name, _DIMENSIONS[name], data=values, compression="gzip", compression_opts=1
        )


def load_problem(path: str | Path) -> Problem:
    """Read the problem from a problem file or a posterior."""
    with h5py.File(path) as file:
        group = file[GROUP]
        scalars = json.loads(group.attrs["problem"])
        arrays: dict[str, Any] = {
            name: frozen(group[name][:]) if name in group else None for name in _DIMENSIONS
        }
        layout = None
        if scalars["crs"] is not None:
            layout = Layout(
                scalars["crs"],
                shapely.from_wkb(read_labels(group, "origin_shapes")),
                shapely.from_wkb(read_labels(group, "destination_shapes")),
                arrays["origin_centroids"],
                arrays["destination_centroids"],
            )
        margins = arrays["origin_totals"], arrays["destination_totals"]
        return Problem(
            origins=read_labels(group, "origin"),
            destinations=read_labels(group, "destination"),
            constraints=Constraints(arrays["known"], *margins, scalars["total"]),
            cost=arrays["cost"],
            jobs=arrays["jobs"],
            workers=arrays["workers"],
            layout=layout,
            cost_from_layout=scalars["cost_from_layout"],
            mean_cost=scalars["mean_cost"] and MeanCost(*scalars["mean_cost"]),
            notes=tuple(scalars["notes"]),
        )


def problem_digest(problem: Problem) -> str:
    """A hash of all in the problem that a model can see."""
    digest = hashlib.sha256(json.dumps([_scalars(problem), _texts(problem)]).encode())
    for name, values in _arrays(problem).items():
        digest.update(name.encode() + values.tobytes())
    return digest.hexdigest()


def _scalars(problem: Problem) -> dict[str, Any]:
    return {
        "total": problem.constraints.total,
        "crs": problem.layout and problem.layout.crs,
        "cost_from_layout": problem.cost_from_layout,
        "mean_cost": problem.mean_cost and astuple(problem.mean_cost),
    }


def _texts(problem: Problem) -> dict[str, list[str]]:
    texts = {"origin": list(problem.origins), "destination": list(problem.destinations)}
    if layout := problem.layout:
        texts["origin_shapes"] = list(shapely.to_wkb(layout.origin_shapes, hex=True))
        texts["destination_shapes"] = list(shapely.to_wkb(layout.destination_shapes, hex=True))
    return texts


def _arrays(problem: Problem) -> dict[str, NDArray[Any]]:
    fields = vars(problem) | vars(problem.constraints)
    if problem.layout:
        fields |= vars(problem.layout)
    return {name: np.asarray(fields[name]) for name in _DIMENSIONS if fields.get(name) is not None}
