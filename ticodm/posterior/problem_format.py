"""A problem as a NetCDF group: a file of its own in the workflow, and part of every posterior.

The group's `problem` attribute is the tree of records as JSON, and names a variable for each array.
Its `account` attribute is JSON too.
"""

import hashlib
import json
import pkgutil
from dataclasses import astuple, fields, replace
from importlib import import_module
from pathlib import Path
from typing import Any, TypeAlias

import h5netcdf
import h5py
import numpy as np
import shapely
from numpy.typing import NDArray

from ticodm import evidence
from ticodm.evidence.averages import MeanCost
from ticodm.files.netcdf import new_netcdf, read_labels, write_labels
from ticodm.inputs.account import Account
from ticodm.problem.constraints import LARGE_CELLS, nothing_known
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Record, frozen

# Problems as format 1 stored and hashed them, so that its files still open.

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


# A problem as a NetCDF group: a file of its own in the workflow, and part of every posterior.
#
# The group's `problem` attribute is the tree of records as JSON, and names a variable for each array.
# Its `account` attribute is JSON too.

GROUP = "constant_data"

Variables: TypeAlias = dict[str, NDArray[Any]]


def save_problem(problem: Problem, path: str | Path) -> None:
    with new_netcdf(path) as file:
        write_problem(file, problem)


def write_problem(file: h5netcdf.File, problem: Problem) -> None:
    """Add the problem's group to an open file."""
    group, (tree, variables) = file.create_group(GROUP), _take_apart(problem)
    group.attrs["problem"] = json.dumps(tree)
    group.attrs["account"] = problem.account.to_json()
    write_labels(group, "origin", "origin", problem.origins)
    write_labels(group, "destination", "destination", problem.destinations)
    _write_variables(group, variables, problem.shape)


def save_record(record: Record, facts: Any, path: str | Path) -> None:
    """A part of a problem that a step of the workflow makes, with `facts` that JSON can hold."""
    with new_netcdf(path) as file:
        tree, variables = _take_apart(record)
        file.attrs["record"] = json.dumps([tree, facts])
        _write_variables(file, variables, (-1, -1))


def load_record(path: str | Path) -> tuple[Any, Any]:
    with h5py.File(path) as file:
        tree, facts = json.loads(file.attrs["record"])
        return _assemble(tree, file), facts


def _write_variables(group: h5netcdf.Group, variables: Variables, table: tuple[int, int]) -> None:
    for name, values in variables.items():
        dimensions = _dimensions(name, values.shape, table)
        if values.dtype.kind in "OU":
            write_labels(group, name, dimensions[0], values.tolist())
            continue
        for dimension, size in zip(dimensions, values.shape, strict=True):
            if dimension not in group.dimensions:
                group.dimensions[dimension] = size
        packing = {"compression": "gzip", "compression_opts": 1} if values.size else {}
        group.create_variable(name, dimensions, data=values, **packing)


def load_problem(path: str | Path) -> Problem:
    """Read the problem from a problem file or a posterior."""
    with h5py.File(path) as file:
        return read_problem(file)


def read_problem(file: h5py.File) -> Problem:
    """The same from a file that is open."""
    for module in pkgutil.iter_modules(evidence.__path__, f"{evidence.__name__}."):
        import_module(module.name)
    group = file[GROUP]
    tree = json.loads(group.attrs["problem"])
    if "account" in group.attrs:
        tree["fields"]["account"] = {"account": group.attrs["account"]}
    problem: Problem = _assemble(tree if "class" in tree else upgraded(tree, group), group)
    return problem


def problem_digest(problem: Problem) -> str:
    """A hash of all in the problem that a model can see."""
    tree, variables = _take_apart(replace(problem, notes=()))
    digest = hashlib.sha256(json.dumps(tree).encode())
    for values in variables.values():
        is_text = values.dtype.kind in "OU"
        digest.update(" ".join(values).encode() if is_text else np.ascontiguousarray(values).data)
    return digest.hexdigest()


def _take_apart(problem: Any) -> tuple[Any, Variables]:
    variables: Variables = {}
    geometry = getattr(problem, "geometry", None)
    straight = vars(geometry).get("straight_costs") if geometry else None

    def describe(value: Any, name: str) -> Any:
        if isinstance(value, Record):
            # A field at its default is left out, so adding one changes no hash.
            held = {
                each.name: describe(getattr(value, each.name), each.name)
                for each in fields(value)  # type: ignore[arg-type]
                if each.compare and not _is_default(getattr(value, each.name), each.default)
            }
            return {"class": type(value).__name__, "fields": held}
        if isinstance(value, tuple):
            return [describe(item, name) for item in value]
        if not isinstance(value, np.ndarray):
            return value.item() if isinstance(value, np.generic) else value
        if value.size > LARGE_CELLS and value is straight:
            return {"straight_costs": True}
        if value.size > LARGE_CELLS and name == "known" and problem.constraints.free.all():
            return {"nothing_known": value.shape}
        name = f"{name}_{len(variables)}" if name in variables else name
        if value.dtype == object:
            variables[name] = shapely.to_wkb(value, hex=True)
            return {"shapes": name}
        if value.dtype.kind == "U":
            variables[name] = value
            return {"labels": name}
        is_mask = value.dtype == bool  # NetCDF has no such type
        variables[name] = value.view(np.uint8) if is_mask else value
        return {"mask" if is_mask else "array": name}

    return describe(problem, ""), variables


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (type(value) is type(default) and bool(value == default))


def _assemble(tree: Any, group: h5py.Group) -> Any:
    match tree:
        case {"class": name, "fields": {"cost": {"straight_costs": True}}}:
            given = {str(k): _assemble(v, group) for k, v in tree["fields"].items() if k != "cost"}
            return Record.classes[name](cost=given["geometry"].straight_costs, **given)
        case {"nothing_known": [height, width]}:
            return nothing_known((height, width))
        case {"class": name, "fields": held}:
            return Record.classes[name](**{k: _assemble(v, group) for k, v in held.items()})
        case {"account": text}:
            return Account.from_json(text)
        case {"array": name}:
            return frozen(group[name][:])
        case {"mask": name}:
            return frozen(group[name][:].view(bool))
        case {"shapes": name}:
            return shapely.from_wkb(read_labels(group, name))
        case {"labels": name}:
            return frozen(np.array(read_labels(group, name), str))
        case list():
            return tuple(_assemble(item, group) for item in tree)
    return tree


def _dimensions(name: str, shape: tuple[int, ...], table: tuple[int, int]) -> tuple[str, ...]:
    """Origin and destination where an array runs along them, so that xarray labels it."""
    if shape == table and "centroids" not in name:
        return "origin", "destination"
    own = [f"{name}_{axis}" for axis in range(len(shape))]
    side = int(name.startswith(("destination", "jobs")))
    if shape[0] == table[side]:
        own[0] = ("origin", "destination")[side]
    return tuple("xy" if "centroids" in name and axis else each for axis, each in enumerate(own))
