"""Summing the inputs that are given by layer to those of the whole day, which the table meets.

This also settles the table's periods. What the inputs say of each layer is kept for `layers.py`.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from ticodm.building.ends_by_layer import (
    Ends,
    balanced,
    by_period,
    completed,
    day_totals,
    group_ends,
)
from ticodm.building.known_layers import (
    CellsByPeriod,
    group_cells,
    rounded_by_layer,
    trips_by_period,
)
from ticodm.building.layer_groups import NO_GROUP, Grouped, group_parts, side_by_side
from ticodm.building.purposes import Purposes, make_purposes, rest_has_trips
from ticodm.building.segments import SEGMENT_ENDS
from ticodm.building.trip_ends import AGREEMENT, MARGINS
from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some, require_number
from ticodm.files.provenance import Provenance
from ticodm.files.values import Counts, Pairs
from ticodm.inputs.declaration import Inputs, flag
from ticodm.inputs.labelled import Layered, SegmentTotals
from ticodm.inputs.periods import declared_periods, segment_names, with_rest
from ticodm.inputs.reading import segments_among
from ticodm.support.clock import Period, period_names


class LayerInputs(NamedTuple):
    """What a run's inputs say of its layers, by the ids of the zones that they list."""

    periods: tuple[Period, ...]
    ends: Ends
    purposes: Purposes | None
    cells: pd.DataFrame | None  # (pair, period)
    base: Grouped | None  # with no --base, the known cells by class
    notes: list[str]


def day_inputs(inputs: Inputs, sides: tuple[Side, Side] | None) -> tuple[Inputs, LayerInputs]:
    """The inputs, which are read already, with each summed over its layers; and those layers.

    Any `sides` are the zones that the trip ends will be cut to.
    """
    declared = declared_periods(inputs.period)
    named = period_names(with_rest(declared))
    grouped = {} if inputs.time_of_day else group_ends(inputs, named)
    base = _grouped_base(inputs, named)
    cells, by_class = group_cells(inputs.cells, named, whole=not inputs.round)
    if cells and by_class and _cells_give_ends(cells.day, inputs):
        if inputs.round and (by_class.frame % 1).any(axis=None):
            # Ends that were rounded apart from the cells might leave some trips no room.
            cells, by_class = rounded_by_layer(inputs.cells, named, cells.day.values.sum())
            inputs = replace(inputs, round=False, total=None)
        grouped = _ends_of(by_class, "is taken as the whole table")
    elif base and base.segments and inputs.base_gives_ends:
        grouped = _ends_of(base, "stands for the trip ends, so its scale matters")
    periods, notes = _table_periods(inputs, declared, grouped, base, cells)
    names = period_names(periods)

    day: dict[str, Any] = {}
    purposes = None
    if inputs.time_of_day:
        purposes = make_purposes(inputs, names, named, sides)
        day = dict(zip(MARGINS, purposes.margins, strict=True))
        day["time_of_day"] = purposes.time_of_day
        ends: Ends = purposes.ends
    else:
        day, ends = _day_ends(inputs, grouped, names, sides)
    if base:
        base = _base_within(base, names)
        day["base"] = base.day()
        if base.periods and inputs.base_gives_ends and not grouped:
            ends = completed(_sums(base, 0), names), completed(_sums(base, 1), names)
    if cells:
        day["cells"] = cells.day
    summed = replace(inputs, **day)
    if len(names) < len(named):
        _check_no_more_trips(inputs, summed, ends, names)
    known = None
    if cells:
        is_whole_table = _is_whole_table(cells.day, summed)
        if names:
            known = trips_by_period(cells, names, is_whole_table=is_whole_table)
        if by_class:
            is_pattern = is_whole_table and inputs.base is None and _has_segments(by_class, summed)
            base = by_class.within(by_class.periods and names) if is_pattern else base
            notes.append(_note_on_classes(by_class, is_pattern=is_pattern))
    return summed, LayerInputs(periods, ends, purposes, known, base, notes)


def _day_ends(
    inputs: Inputs,
    grouped: dict[str, Grouped],
    periods: Sequence[str],
    sides: tuple[Side, Side] | None,
) -> tuple[dict[str, Any], Ends]:
    """The day's margins and totals by segment, by the name of each input; and any by period."""
    complete = {name: completed(ends, periods) for name, ends in grouped.items()}
    sent, received = by_period(complete)
    if sent and received:
        complete[sent], complete[received] = balanced(
            complete[sent], complete[received], inputs, sides
        )
    return day_totals(complete, inputs), (complete.get(sent or ""), complete.get(received or ""))


# The table's periods


def _table_periods(
    inputs: Inputs,
    declared: tuple[Period, ...],
    grouped: dict[str, Grouped],
    base: Grouped | None,
    cells: CellsByPeriod | None,
) -> tuple[tuple[Period, ...], list[str]]:
    """The periods of the table, and a note on any hours that the declared ones leave.

    Those hours are one more period, unless what says how many trips there are has none in them.
    """
    periods = with_rest(declared)
    if periods == declared:
        return periods, []
    timed = [ends for ends in grouped.values() if ends.periods]
    has_rest = True
    if inputs.time_of_day:
        source = inputs.time_of_day.provenance.source
        has_rest = rest_has_trips(inputs.time_of_day, period_names(periods))
    elif timed:
        source = timed[0].source
        has_rest = any(ends.has_trips_in(-1) for ends in timed)
    elif base and base.periods and inputs.base_gives_ends:
        source = base.source
        has_rest = base.has_trips_in(-1)
    elif cells and _is_whole_table(cells.day, replace(inputs, **day_totals(grouped, inputs))):
        source = cells.day.source
        has_rest = cells.has_rest
    rest = periods[-1]
    if has_rest:
        return periods, [
            f"The hours that no --period has, {rest.times}, are the period {rest.name}."
        ]
    return declared, [
        f"{Path(source).name} has trips only for {list_some(period_names(declared), 12)}, so the "
        f"table is just the sum of those periods, and has nothing of {rest.times}."
    ]


def _trips(value: Any) -> float:
    """The sum of an input of the whole day."""
    if isinstance(value, SegmentTotals):
        return float(value.frame.to_numpy(float).sum())
    if isinstance(value, Counts | Pairs):
        return float(value.values.sum())
    return require_number(value, "total")


def _is_whole_table(cells: Pairs, day: Inputs) -> bool:
    """Whether the known cells hold as many trips as the total, or as the trip ends of a side."""
    stated = (getattr(day, name) for name in ("total", *MARGINS, *SEGMENT_ENDS))
    trips = _trips(cells)
    return any(abs(_trips(value) - trips) <= AGREEMENT for value in stated if value is not None)


def _check_no_more_trips(inputs: Inputs, day: Inputs, ends: Ends, periods: Sequence[str]) -> None:
    """Refuse an exact input that has more trips than the periods, as one of the whole day would."""
    if inputs.ends_error is not None or not any(ends):
        return
    timed = max(filter(None, ends), key=lambda side: side.frame.to_numpy().sum())
    trips = timed.frame.to_numpy().sum()
    may_differ = inputs.open or inputs.balance is not None
    sides = [name for name, side in zip(MARGINS, ends, strict=True) if side or not may_differ]
    for name in ("total", "cells", *sides):
        value = getattr(day, name)
        is_by_period = name in MARGINS and isinstance(getattr(inputs, name), Layered)
        if value is not None and not is_by_period and _trips(value) >= trips + 1:
            raise InputError(
                f"{flag(name)} has {_trips(value):,.0f} trips, but the table is the {trips:,.0f} "
                f"that {timed.source} gives for {list_some(periods, 12)}. If the others are made "
                "at other hours, give trip ends for the period `rest` or `daily` too."
            )


# The base


def _grouped_base(inputs: Inputs, periods: Sequence[str]) -> Grouped | None:
    """The base by groups of layers, or None if it is not given in parts."""
    base = inputs.base
    if not isinstance(base, Layered):
        return None
    segments: tuple[str, ...] = ()
    if any(layer.segment for layer in base.parts):
        by_segment = (getattr(inputs, name) for name in (*MARGINS, *SEGMENT_ENDS))
        segments = segment_names(segments_among(by_segment) or segments_among([base]))
    is_timed = any(layer.period for layer in base.parts)
    parts = side_by_side(base, whole=False)
    return group_parts(base.provenance, parts, base.parts, periods if is_timed else (), segments)


def _base_within(base: Grouped, periods: Sequence[str]) -> Grouped:
    """The base of the table's periods, with a note on any layers that it lacks."""
    if base.periods:
        base = base.within(periods)
    if not base.frame.to_numpy().any():
        raise InputError(f"{base.source} has no trips in {list_some(periods) or 'the day'}.")
    if (base.groups == NO_GROUP).any():
        return base.noting(
            f"it has only {list_some(base.names, 8)}, so that stands for the pattern of all trips"
        )
    return base


# Trip ends that follow from a table


def _sums(table: Grouped, axis: int) -> Grouped:
    """The trips of each group of a table from its origins (axis 0) or to its destinations."""
    return replace(table, frame=table.frame.groupby(level=axis).sum())


def _ends_of(table: Grouped, role: str) -> dict[str, Grouped]:
    """Both margins of a table by class, by name. `role` says in a note why they are used."""
    unread = replace(table, provenance=Provenance(table.source))
    noted = unread.noting(f"it {role}. Its classes are the segments, and have its sums at each end")
    return {name: _sums(noted, axis) for axis, name in enumerate(MARGINS)}


def _cells_give_ends(cells: Pairs, inputs: Inputs) -> bool:
    """Whether no input says that there are more trips than the known cells hold."""
    if inputs.has_ends or inputs.ends_error is not None or inputs.open:
        return False
    if inputs.total is None:
        return inputs.jobs is None and inputs.residents is None
    return _is_whole_table(cells, inputs)


def _has_segments(table: Grouped, day: Inputs) -> bool:
    """Whether the classes of a table are the run's segments."""
    segments = segments_among(getattr(day, name) for name in SEGMENT_ENDS)
    return set(map(str.casefold, segments)) == set(map(str.casefold, table.segments))


def _note_on_classes(cells: Grouped, *, is_pattern: bool) -> str:
    """What becomes of the classes of the known cells, which may be the pattern of the segments."""
    note = f"{Path(cells.source).name}: a pair's trips are exact only for all its classes together."
    if is_pattern:
        return f"{note} Each draw splits them again, near to the file's own shares."
    return f"{note} The file's shares of the classes are not used."
