"""The stored form of a problem and of a run's findings, and the hash that names a checkpoint.

A problem is a NetCDF group: a file of its own in the workflow, and part of every posterior. The
group's `problem` attribute is a tree of records as JSON, which names a variable for each array.

The tree is defined here, by `_LAYOUTS`, and not by the classes that it is read into. Released files
and checkpoints depend on those names, orders and defaults, so they never change. A class may be
reshaped freely, as long as this module still converts it to and from the same record. A new field
goes last and has a default, since a field at its default is left out and so changes no hash.
"""

import hashlib
import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import h5netcdf
import h5py
import numpy as np
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ticodm.evidence.averages import MeanCost, WithinShare
from ticodm.evidence.bands import Bands
from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.survey import Survey
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.files.netcdf import new_netcdf, read_labels, write_labels
from ticodm.inputs.account import Account
from ticodm.network.links import Assignment, Congestion, LinkNetwork, Loading, PlacedCounts, Uses
from ticodm.network.other_traffic import OtherTraffic
from ticodm.problem import sums
from ticodm.problem.constraints import LARGE_CELLS, Blocks, Constraints, nothing_known
from ticodm.problem.findings import Change, CountChecks, Findings, Forecast, TrafficFit
from ticodm.problem.layers import KnownLayers, LayerBase, Layering, LayerTotals, Purpose
from ticodm.problem.problem import FinerZones, Observation, Problem, Segments
from ticodm.problem.space import Space, ZoneGeometry, Zones
from ticodm.problem.traffic import RouteShares, Stations, Traffic
from ticodm.support.arrays import frozen
from ticodm.support.clock import Period

GROUP = "constant_data"
Variables: TypeAlias = dict[str, NDArray[Any]]
_NO_FINDINGS = Findings()
_REASONS = ("no_route", "bans")  # the masks of a `Space` that say why a pair has no trips


@dataclass(frozen=True, eq=False)
class StoredSums(Observation):
    """An observation of a class that has no layout below, kept as its sums and its description."""

    description: str
    seen: tuple[sums.Sums, ...]

    def describe(self, problem: Problem) -> str:
        return self.description

    def sums(self, problem: Problem) -> Sequence[sums.Sums]:
        return self.seen


class _Layout(NamedTuple):
    """The stored fields of one kind of record, in order."""

    kind: type | None  # the class with the same fields; None if the record is converted by hand
    required: str = ""  # names, between spaces
    optional: Mapping[str, Any] = {}  # names and defaults


def _none(names: str) -> dict[str, None]:
    """Optional fields that all default to None."""
    return dict.fromkeys(names.split())


_LAYOUTS = {
    "Problem": _Layout(
        None,
        "origins destinations constraints cost",
        _none("jobs workers support")
        | {"observations": (), "geometry": None, "cost_from_geometry": False}
        | _none("cost_unit surroundings segments")
        | {"notes": ()}
        | _none("trip_kind traffic forecast no_route bans stations")
        | {"periods": (), "layering": None},
    ),
    "Surroundings": _Layout(
        None,
        "origins destinations",
        {"is_open": False, "origin_members": (), "destination_members": ()}
        | _none("detail origin_groups destination_groups"),
    ),
    "Segments": _Layout(
        None,
        "names modes",
        _none("origin_segments destination_segments") | {"costed_modes": (), "mode_costs": ()},
    ),
    "Period": _Layout(Period, "name spans"),
    "Layering": _Layout(Layering, "", _none("totals known base") | {"purposes": ()}),
    "LayerTotals": _Layout(LayerTotals, "groups", _none("origins destinations")),
    "KnownLayers": _Layout(KnownLayers, "cells trips"),
    "LayerBase": _Layout(LayerBase, "groups trips", {"is_of_periods_only": False}),
    "Purpose": _Layout(Purpose, "name kind productions attractions outward back"),
    "Constraints": _Layout(
        Constraints, "known", _none("origin_totals destination_totals total blocks")
    ),
    "Blocks": _Layout(
        Blocks,
        "origin_groups destination_groups origin_names destination_names trips",
        {"pooled_trips": 0},
    ),
    "ZoneGeometry": _Layout(
        ZoneGeometry,
        "crs origin_shapes destination_shapes",
        _none("origin_centroids destination_centroids"),
    ),
    # Observations
    "EstimatedEnds": _Layout(EstimatedEnds, "origins destinations error"),
    "MeanCost": _Layout(MeanCost, "value error"),
    "WithinShare": _Layout(WithinShare, "value error"),
    "Bands": _Layout(
        Bands,
        "counts edges on_map labels",
        {"rows": None, "are_bins": False, "are_counts": True, "listed_only": False},
    ),
    "BaseTable": _Layout(
        BaseTable, "counts origin_groups destination_groups covered", {"drift": None}
    ),
    "Survey": _Layout(Survey, "counts covered", {"is_weighted": False}),
    "TrafficCounts": _Layout(TrafficCounts, "placed"),
    "PlacedCounts": _Layout(
        PlacedCounts,
        "names values errors members stations screenlines",
        _none("positions turns is_held_out")
        | {"more_screenlines": (), "incomplete_screenlines": (), "layers": None},
    ),
    # Any other observation
    "StoredSums": _Layout(StoredSums, "description seen"),
    "Sums": _Layout(sums.Sums, "of values error", {"earlier": None}),
    "Margin": _Layout(sums.Margin, "axes"),
    "Cells": _Layout(sums.Cells, "covered", {"groups": None}),
    "Weighted": _Layout(sums.Weighted, "weights", {"share_groups": None, "labels": ()}),
    "Links": _Layout(sums.Links, "incidence names stations", _none("is_held_out layers")),
    "Gaussian": _Layout(sums.Gaussian, "deviations", {"shared": None}),
    "Lognormal": _Layout(sums.Lognormal, "relative"),
    "Poisson": _Layout(sums.Poisson, "", {"is_subset": False}),
    "Earlier": _Layout(sums.Earlier, "", {"drift": None}),
    # Networks
    "Traffic": _Layout(
        None,
        "network loadings",
        {"route_shares": None, "is_assigned": True, "factor": 1.0, "has_factor": False}
        | {"segments": None, "has_through_trips": False, "fit": None, "reports_turns": False}
        | {"capacity_factor": 1.0, "pcu": None, "barred": None},
    ),
    "LinkNetwork": _Layout(
        LinkNetwork,
        "link_ids node_ids ends times",
        _none("time_unit lengths length_unit penalties congestion kinds names terminal")
        | _none("banned_turns positions shapes crs centroid_zones centroid_nodes")
        | {"mode": "drive", "frontage": None, "closed": None, "external_stations": None}
        | _none("no_cars uses"),
    ),
    "Uses": _Layout(Uses, "names is_open"),
    "Congestion": _Layout(Congestion, "capacities growth powers"),
    "Loading": _Layout(Loading, "zones shares places nodes times"),
    "Stations": _Layout(Stations, "zones", {"through": None}),
    "RouteShares": _Layout(RouteShares, "links cells shares"),
    # Findings
    "TrafficFit": _Layout(
        None,
        "assignment route_errors route_error",
        _none("checks dispersion gateways draw_dispersion other_traffic"),
    ),
    "OtherTraffic": _Layout(OtherTraffic, "cells seed design layer_shares"),
    "Assignment": _Layout(Assignment, "costs weights", {"gap": None, "is_congested": False}),
    "CountChecks": _Layout(
        CountChecks, "before held_out held_out_errors is_outlier is_unused", {"assigned": None}
    ),
    "Forecast": _Layout(
        Forecast,
        "drift paired_draws cells flows figure_names figures elasticity length_elasticity "
        "changes_costs",
        {"links": None},
    ),
    "Change": _Layout(Change, "before mean lower upper"),
}
_NAMES = {layout.kind: name for name, layout in _LAYOUTS.items() if layout.kind}


class _Record(NamedTuple):
    """One node of the stored tree: the name of its layout, and the value of each field."""

    name: str
    values: dict[str, Any]


def save_problem(problem: Problem, path: str | Path) -> None:
    """Write a problem as a NetCDF file of its own."""
    with new_netcdf(path) as file:
        write_problem(file, problem)


def load_problem(path: str | Path) -> Problem:
    """Read the problem from a problem's file or from a posterior."""
    with h5py.File(path) as file:
        return read_problem(file)[0]


def write_problem(file: h5netcdf.File, problem: Problem, findings: Findings = _NO_FINDINGS) -> None:
    """Add the group of a problem, and of what its run found, to an open file."""
    record = _problem_record(problem, findings)
    if problem.support is not None:
        # Only a file holds these, so that they enter no hash. False stands for None.
        for reason in _REASONS:
            mask = getattr(problem.space, reason)
            record.values[reason] = False if mask is None else mask
    tree, variables = _flatten(record)
    group = file.create_group(GROUP)
    group.attrs["problem"] = json.dumps(tree)
    group.attrs["account"] = problem.account.to_json()
    write_labels(group, "origin", "origin", problem.origins)
    write_labels(group, "destination", "destination", problem.destinations)
    _write_variables(group, variables, problem.shape)


def read_problem(file: h5py.File) -> tuple[Problem, Findings]:
    """The problem and the findings in an open file of any released format."""
    group = file[GROUP]
    tree = json.loads(group.attrs["problem"])
    if "class" not in tree:
        tree = _format_1_tree(tree, group)
    record = _assemble(tree, group)
    account = Account.from_json(group.attrs["account"]) if "account" in group.attrs else Account()
    problem = _problem_from(record, account)
    if problem.support is not None and record.values["no_route"] is None:
        problem = _with_guessed_reasons(problem)
    return problem, _findings_from(record)


def save_record(part: LinkNetwork | PlacedCounts, facts: Any, path: str | Path) -> None:
    """Write a part of a problem that a step of the workflow makes, with `facts` as JSON."""
    tree, variables = _flatten(part)
    with new_netcdf(path) as file:
        file.attrs["record"] = json.dumps([tree, facts])
        _write_variables(file, variables, (-1, -1))


def load_record(path: str | Path) -> tuple[Any, Any]:
    """The part of a problem and the facts that `save_record` wrote."""
    with h5py.File(path) as file:
        tree, facts = json.loads(file.attrs["record"])
        return _assemble(tree, file), facts


def problem_digest(problem: Problem, findings: Findings = _NO_FINDINGS) -> str:
    """The SHA-256 of all in a problem that a model can see, and of any findings, as stored."""
    record = _problem_record(problem, findings)
    record.values["notes"] = ()
    tree, variables = _flatten(record)
    digest = hashlib.sha256(json.dumps(tree).encode())
    for values in variables.values():
        is_text = values.dtype.kind in "OU"
        digest.update(" ".join(values).encode() if is_text else np.ascontiguousarray(values).data)
    return digest.hexdigest()


# Between the classes and the records


def _problem_record(problem: Problem, findings: Findings) -> _Record:
    """The record of a problem, which holds its space and its run's findings among its fields."""
    observations = tuple(
        observation
        if type(observation) in _NAMES
        else StoredSums(observation.describe(problem), tuple(observation.sums(problem)))
        for observation in problem.observations
    )
    values = _field_values(problem, but=("space", "finer")) | {
        "origins": problem.origins,
        "destinations": problem.destinations,
        "support": problem.support,
        "observations": observations,
        "surroundings": _surroundings_record(problem),
        "forecast": findings.forecast,
        "periods": problem.space.periods,
        "layering": problem.layering if any(vars(problem.layering).values()) else None,
    }
    if problem.segments:
        names = {"names": problem.space.segments}
        values["segments"] = _Record("Segments", _field_values(problem.segments) | names)
    if problem.traffic:
        values["traffic"] = _traffic_record(problem.traffic, findings.traffic)
    return _Record("Problem", values)


def _surroundings_record(problem: Problem) -> _Record | None:
    """The record of a problem's external zones, or None if it has none."""
    space = problem.space
    if not space.has_external_zones:
        return None
    values: dict[str, Any] = {
        "origins": space.origins.internal,
        "destinations": space.destinations.internal,
        "is_open": space.has_outside,
        "origin_members": tuple(filter(None, space.origins.members)),
        "destination_members": tuple(filter(None, space.destinations.members)),
    }
    if problem.finer:
        values |= _field_values(problem.finer, but=("problem",))
        values["detail"] = _problem_record(problem.finer.problem, _NO_FINDINGS)
    return _Record("Surroundings", values)


def _traffic_record(traffic: Traffic, fit: TrafficFit | None) -> _Record:
    """The record of a problem's traffic. With a fit, its `factor` is the one that the run used."""
    values = _field_values(traffic)
    if fit:
        values["factor"] = fit.factor
        values["fit"] = _Record("TrafficFit", _field_values(fit, but=("factor",)))
    return _Record("Traffic", values)


def _problem_from(record: _Record, account: Account) -> Problem:
    """The problem that a record holds: the inverse of `_problem_record`."""
    values = dict(record.values)
    del values["forecast"]
    around = values.pop("surroundings")
    sides = []
    for side in ("origin", "destination"):
        members = around.values[f"{side}_members"] if around else ()
        if around and around.values["is_open"]:
            members = (*members, ())
        sides.append(Zones(values.pop(f"{side}s"), members))
    masks = {name: values.pop(name) for name in ("support", *_REASONS)}
    masks = {name: mask for name, mask in masks.items() if mask is not False}
    space = Space(sides[0], sides[1], periods=values.pop("periods"), **masks)
    values["layering"] = values["layering"] or Layering()
    if around and around.values["detail"]:
        detail = _problem_from(around.values["detail"], Account())
        groups = around.values["origin_groups"], around.values["destination_groups"]
        values["finer"] = FinerZones(detail, *groups)
    if values["segments"]:
        segments = dict(values["segments"].values)
        space = replace(space, segments=segments.pop("names"))
        values["segments"] = Segments(**segments)
    if values["traffic"]:
        traffic = dict(values["traffic"].values)
        if traffic.pop("fit") and not traffic["has_factor"]:
            del traffic["factor"]  # it is a finding
        values["traffic"] = Traffic(**traffic)
    if values["cost"] is None:
        values["cost"] = values["geometry"].straight_costs
    return Problem(space, account=account, **values)


def _with_guessed_reasons(problem: Problem) -> Problem:
    """The problem of a file that does not say why a pair is out of its support.

    A pair with no route was given the largest cost, whereas a forbidden one kept its own. Any other
    pair with an end estimated at zero is taken to be out for that reason alone, unless it lies
    within a zone and no such pair can have trips.
    """
    space = problem.space
    no_route = ~space.allowed & (problem.cost == problem.cost.max())
    space = replace(space, no_route=no_route)
    estimated = problem.observation(EstimatedEnds)
    if estimated:
        is_liftable = estimated.empty_pairs(space.shape)
        if not space.allowed[space.own_zone].any():
            is_liftable &= ~space.own_zone
        space = replace(space, bans=space.forbidden & ~is_liftable)
    return replace(problem, space=space)


def _findings_from(record: _Record) -> Findings:
    """The findings that the record of a problem holds."""
    traffic = record.values["traffic"]
    fit = None
    if traffic and traffic.values["fit"]:
        fit = TrafficFit(factor=traffic.values["factor"], **traffic.values["fit"].values)
    return Findings(fit, record.values["forecast"])


def _field_values(instance: Any, but: Sequence[str] = ()) -> dict[str, Any]:
    """A dataclass's fields by name, apart from some and from those that it does not compare."""
    names = [field.name for field in fields(instance) if field.compare and field.name not in but]
    return {name: getattr(instance, name) for name in names}


# Between the records and the file


def _flatten(root: Any) -> tuple[Any, Variables]:
    """A tree that JSON can hold, and the arrays that it names, in the order that they appear."""
    variables: Variables = {}

    def describe(value: Any, name: str) -> Any:
        """`value` as JSON can hold it. Its arrays go into `variables`, named after `name`."""
        if is_dataclass(value):
            value = _Record(_NAMES[type(value)], _field_values(value))
        if isinstance(value, _Record):
            stored = {
                field: _derived_array(value, field) or describe(content, field)
                for field, content in _stored_fields(value).items()
            }
            return {"class": value.name, "fields": stored}
        if isinstance(value, tuple):
            return [describe(item, name) for item in value]
        if isinstance(value, csr_array):
            parts = (value.data, value.indices, value.indptr)
            return {"sparse": describe(parts, name), "shape": [*map(int, value.shape)]}
        if isinstance(value, np.ndarray):
            name = f"{name}_{len(variables)}" if name in variables else name
            kind, variables[name] = _as_variable(value)
            return {kind: name}
        return value.item() if isinstance(value, np.generic) else value

    return describe(root, ""), variables


def _stored_fields(record: _Record) -> dict[str, Any]:
    """A record's values in the order of its layout, without those at their defaults."""
    layout = _LAYOUTS[record.name]
    required = layout.required.split()
    if unknown := record.values.keys() - {*required, *layout.optional}:
        raise TypeError(f"The layout of {record.name} has no place for {sorted(unknown)}.")
    stored = {name: record.values[name] for name in required}
    for name, default in layout.optional.items():
        value = record.values.get(name, default)
        if type(value) is not type(default) or value != default:
            stored[name] = value
    return stored


def _derived_array(record: _Record, field: str) -> dict[str, Any] | None:
    """What is stored in place of a large array that follows from the rest, or None for others."""
    value = record.values[field]
    if not isinstance(value, np.ndarray) or value.size <= LARGE_CELLS:
        return None
    if field == "known" and value.max() < 0:
        return {"nothing_known": value.shape}
    geometry = record.values.get("geometry")
    if field == "cost" and geometry and value is vars(geometry).get("straight_costs"):
        return {"straight_costs": True}
    return None


def _as_variable(array: NDArray[Any]) -> tuple[str, NDArray[Any]]:
    """The kind of an array in the tree, and the array in a type that NetCDF has."""
    if array.dtype == object:
        return "shapes", shapely.to_wkb(array, hex=True)
    if array.dtype.kind == "U":
        return "labels", array
    if array.dtype == bool:
        return "mask", array.view(np.uint8)
    return "array", array


def _assemble(tree: Any, group: h5py.Group) -> Any:
    """The value that a node of the tree describes, with its arrays read from the group."""
    match tree:
        case {"class": name, "fields": stored}:
            layout = _LAYOUTS[name]
            values = {field: _assemble(node, group) for field, node in stored.items()}
            values = {**layout.optional, **values}
            return layout.kind(**values) if layout.kind else _Record(name, values)
        case {"straight_costs": True}:
            return None  # `_problem_from` makes them from the geometry
        case {"nothing_known": [height, width]}:
            return nothing_known((height, width))
        case {"sparse": parts, "shape": shape}:
            return csr_array(_assemble(parts, group), tuple(shape), copy=True)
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


def _write_variables(group: h5netcdf.Group, variables: Variables, table: tuple[int, int]) -> None:
    """Write each array as a compressed variable. `table` is the shape of the problem."""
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


def _dimensions(name: str, shape: tuple[int, ...], table: tuple[int, int]) -> tuple[str, ...]:
    """A variable's NetCDF dimensions, with origin or destination where they apply, for xarray."""
    if shape == table and "centroids" not in name:
        return "origin", "destination"
    dimensions = [f"{name}_{axis}" for axis in range(len(shape))]
    side = int(name.startswith(("destination", "jobs")))
    if shape[0] == table[side]:
        dimensions[0] = ("origin", "destination")[side]
    if "centroids" in name:
        dimensions[1:] = ["xy"]
    return tuple(dimensions)


# Format 1

# The support is among its fields because such pairs were known zeros, and the unit was unused.
_FORMAT_1_FIELDS = {
    *("origins", "destinations", "constraints", "cost", "support", "observations", "jobs"),
    *("workers", "geometry", "cost_from_geometry", "cost_unit", "notes"),
}
_FORMAT_1_MOST_CELLS = 25_000_000
_TOTALS = ("known", "origin_totals", "destination_totals")
_CENTROIDS = ("origin_centroids", "destination_centroids")
_SHAPES = ("origin_shapes", "destination_shapes")


def _format_1_tree(scalars: dict[str, Any], group: h5py.Group) -> dict[str, Any]:
    """The tree of records that describes a group of format 1, which had only these scalars."""

    def record(name: str, *arrays: str, **others: Any) -> dict[str, Any]:
        stored = {array: {"array": array} for array in arrays if array in group}
        return {"class": name, "fields": stored | others}

    mean_cost = scalars["mean_cost"]
    crs = scalars["crs"]
    shapes = {name: {"shapes": name} for name in _SHAPES}
    return record(
        "Problem",
        *("cost", "jobs", "workers"),
        origins=read_labels(group, "origin"),
        destinations=read_labels(group, "destination"),
        constraints=record("Constraints", *_TOTALS, total=scalars["total"]),
        observations=[record("MeanCost", value=mean_cost[0], error=mean_cost[1])]
        if mean_cost
        else [],
        geometry=None if crs is None else record("ZoneGeometry", *_CENTROIDS, crs=crs, **shapes),
        cost_from_geometry=scalars["cost_from_layout"],
        notes=scalars["notes"],
    )


def format_1_digest(problem: Problem) -> str | None:
    """The hash that named a checkpoint of format 1, or None if that could not hold the problem."""
    stored = _stored_fields(_problem_record(problem, _NO_FINDINGS))
    mean_costs = [seen for seen in problem.observations if isinstance(seen, MeanCost)]
    if (
        stored.keys() - _FORMAT_1_FIELDS
        or problem.constraints.blocks is not None
        or problem.cost.size > _FORMAT_1_MOST_CELLS
        or len(mean_costs) < len(problem.observations)
    ):
        return None
    geometry = problem.geometry
    scalars = {
        "total": problem.constraints.total,
        "crs": geometry and geometry.crs,
        "cost_from_layout": problem.cost_from_geometry,
        "mean_cost": (mean_costs[0].value, mean_costs[0].error) if mean_costs else None,
    }
    arrays = stored | _field_values(problem.constraints)
    texts = {"origin": problem.origins, "destination": problem.destinations}
    if geometry:
        arrays |= _field_values(geometry)
        texts |= {name: tuple(shapely.to_wkb(arrays[name], hex=True)) for name in _SHAPES}
    digest = hashlib.sha256(json.dumps([scalars, texts]).encode())
    for name in ("cost", *_TOTALS, "workers", "jobs", *_CENTROIDS):
        if arrays.get(name) is not None:
            digest.update(name.encode() + arrays[name].tobytes())
    return digest.hexdigest()
