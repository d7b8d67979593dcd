"""Joining a run's periods, and what is known of each layer, to its problem."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ticodm.building.day_inputs import LayerInputs
from ticodm.building.known_layers import known_layers
from ticodm.building.layer_groups import Grouped
from ticodm.building.layer_totals import layer_totals, on_layers, summed_on
from ticodm.building.purposes import Purposes
from ticodm.errors import InputError
from ticodm.evidence.base_table import parts_on_zones
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.problem.layers import LayerBase, Layering, Purpose
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, frozen


def with_layers(
    problem: Problem, layers: LayerInputs, inputs: Inputs, book: AccountBook
) -> Problem:
    """The day's problem with its periods and its `layering`. `inputs` are those of the day."""
    book.notes += layers.notes
    timed = replace(problem, space=replace(problem.space, periods=layers.periods))
    known = None if layers.cells is None else known_layers(layers.cells, timed)
    totals = layer_totals(layers.ends, layers.cells, known, timed)
    base = _layer_base(layers.base, inputs, timed) if layers.base else None
    purposes: tuple[Purpose, ...] = ()
    if layers.purposes:
        purposes = _on_zones(layers.purposes, timed)
        rows = len(inputs.time_of_day.frame)
        book.measured("time_of_day", held=rows, used=layers.purposes.rows_used)
    return replace(timed, layering=Layering(totals, known, base, purposes))


def _layer_base(base: Grouped, inputs: Inputs, problem: Problem) -> LayerBase | None:
    """The groups of the base on the problem's zones, or None if one group has every layer."""
    grouped = on_layers(base, problem)
    if grouped.frame.empty or (grouped.groups == 0).all():
        return None
    if inputs.base is None:
        trips = _shares_of_all_trips(grouped.frame, problem)
    else:
        trips = parts_on_zones(inputs.base, grouped.frame.to_numpy(), inputs.base_zones, problem)
    return LayerBase(frozen(grouped.groups.astype(np.int64)), frozen(trips))


def _shares_of_all_trips(cells: pd.DataFrame, problem: Problem) -> Floats:
    """(group, origin, destination): the (pair, group) known cells, scaled to a sum of one.

    Whole numbers would be taken for an earlier count, whose noise is smoothed away.
    """
    rows, columns = (
        cells.index.get_level_values(axis).map(side.places).to_numpy(float)
        for axis, side in enumerate(problem.space.sides)
    )
    is_kept = np.isfinite(rows + columns)
    trips = np.zeros((*problem.shape, cells.shape[1]))
    places = rows[is_kept].astype(int), columns[is_kept].astype(int)
    np.add.at(trips, places, cells.to_numpy()[is_kept])
    return np.ascontiguousarray(np.moveaxis(trips, -1, 0) / trips.sum())


def _on_zones(purposes: Purposes, problem: Problem) -> tuple[Purpose, ...]:
    """The purposes on the problem's zones, of which an external one has the sums of its members."""
    zones = problem.space.origins
    if zones != problem.space.destinations:
        raise InputError(
            "With --time-of-day a trip comes back to where it was produced, so the origins and the "
            "destinations must be the same zones, in the same --groups."
        )
    merged = []
    for purpose in purposes.purposes:
        ends = np.column_stack([purpose.productions, purpose.attractions])
        productions, attractions = summed_on(pd.DataFrame(ends, purposes.zones), zones).T
        sizes = frozen(productions.copy()), frozen(attractions.copy())
        merged.append(replace(purpose, productions=sizes[0], attractions=sizes[1]))
    return tuple(merged)
