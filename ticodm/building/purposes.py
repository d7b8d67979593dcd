"""From productions and attractions by purpose, and their times of day, to trip ends by period."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from ticodm.building.ends_by_layer import with_rescaling
from ticodm.building.layer_groups import NO_GROUP, Grouped, group_parts, side_by_side
from ticodm.building.trip_ends import MARGINS
from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.ids import in_order
from ticodm.files.provenance import Provenance, omission
from ticodm.files.tabular import headings
from ticodm.files.values import Counts
from ticodm.inputs.declaration import TRIP_NAMES, Inputs, TripKind
from ticodm.inputs.labelled import Layer, Layered, TimeOfDay, round_keeping_sum
from ticodm.inputs.periods import means_all, named_layers
from ticodm.inputs.time_of_day import SHARES
from ticodm.problem.layers import Purpose
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, frozen

_SLACK = 0.02  # by which a sum of published shares may miss one
_KINDS: dict[TripKind, str] = {
    "work": r"hbw\w?|hbwork|work|commut\w+",
    "school": r"hbsch?|hbschool|hbedu?|schools?|education\w*",
}
# Words that make another purpose of one that mentions work or school, as in "non-home-based work".
_NOT_FROM_HOME = {"non", "not", "nhb", "nh", "at", "related", "business", "escort", "other"}
_PLURALS = ("productions", "attractions")


class Purposes(NamedTuple):
    """A run's purposes on all the listed zones, and the trip ends that they make."""

    zones: pd.Index
    purposes: tuple[Purpose, ...]
    ends: tuple[Grouped, Grouped]  # by period, in fractions
    margins: tuple[Counts, Counts]  # of the day
    time_of_day: TimeOfDay  # with the account of its rows
    rows_used: int


def rest_has_trips(time_of_day: TimeOfDay, periods: Sequence[str]) -> bool:
    """Whether the shares put any trips in the last of these periods."""
    purposes = time_of_day.frame["purpose"].unique()
    return any(_grouped_shares(time_of_day, name, periods).has_trips_in(-1) for name in purposes)


def make_purposes(
    inputs: Inputs, periods: Sequence[str], named: Sequence[str], sides: tuple[Side, Side] | None
) -> Purposes:
    """The purposes of `--time-of-day` in the table's `periods`, on any `sides` or else all zones.

    The file may also use the other `named` periods, which have no trips.
    """
    _check_inputs(inputs)
    time_of_day: TimeOfDay = inputs.time_of_day
    listed = list(time_of_day.frame["purpose"].unique())
    names = [name for name in listed if not means_all(name)] or listed
    tables, provenances = zip(*(_by_purpose(inputs, name, names) for name in MARGINS), strict=True)
    used = [name for name in names if any(name in table for table in tables)]
    zones = pd.Index(in_order({*tables[0].index, *tables[1].index}))
    if sides:
        zones = zones[zones.isin([*sides[0].ids, *sides[1].ids])]
    ends = [
        _on_zones(table, provenance, zones, used, what)
        for table, provenance, what in zip(tables, provenances, _PLURALS, strict=True)
    ]
    (productions, of_productions), (attractions, of_attractions) = _scaled(ends, used, inputs)
    purposes = []
    remarks = []
    for k, name in enumerate(used):
        shares = _shares(time_of_day, name, periods, named)
        kind = _kind(time_of_day, name, inputs.trips)
        sizes = frozen(productions[:, k].copy()), frozen(attractions[:, k].copy())
        purposes.append(Purpose(name or kind, kind, *sizes, *map(frozen, shares)))
        remarks += _remarks_on(purposes[-1], time_of_day, name, is_whole_day=periods == named)
    gaps = _gaps(time_of_day, used, periods, named)
    outward = np.array([purpose.outward for purpose in purposes])
    back = np.array([purpose.back for purpose in purposes])
    sent = productions @ outward + attractions @ back
    received = attractions @ outward + productions @ back
    origins, destinations = (
        _as_ends(
            provenance.rescaled(f"making trips of {what}", sizes.sum(), trips.sum()),
            trips,
            zones,
            periods,
        )
        for provenance, what, sizes, trips in (
            (of_productions, _PLURALS[0], productions, sent),
            (of_attractions, _PLURALS[1], attractions, received),
        )
    )
    margins = origins.day(), destinations.day()
    if inputs.ends_error is None:
        total = round(sent.sum())
        margins = _rounded(margins[0], total), _rounded(margins[1], total)
    accounted, rows = _accounted(time_of_day, used, remarks, gaps)
    return Purposes(zones, tuple(purposes), (origins, destinations), margins, accounted, rows)


def _check_inputs(inputs: Inputs) -> None:
    """Refuse the inputs that cannot go with productions and attractions."""
    if inputs.origins is None or inputs.destinations is None:
        raise InputError(
            "--time-of-day needs the productions as --origins, and the attractions as "
            "--destinations. The attractions may be in any scale."
        )
    if inputs.open:
        raise InputError(
            "--time-of-day cannot go with --open, as the trips that unlisted places produce are "
            "not known. List those places as zones, and name the zones to report on with --area."
        )
    for ends in (inputs.origins, inputs.destinations, inputs.segments, inputs.destination_segments):
        layers = ends.parts if isinstance(ends, Layered) else ()
        if any(layer.period or layer.segment for layer in layers):
            raise InputError(
                f"{ends.source} is by period or by class, but with --time-of-day the trip ends are "
                "those of the whole day, by purpose alone. Add up its rows."
            )


# Productions and attractions


def _by_purpose(inputs: Inputs, name: str, purposes: list[str]) -> tuple[pd.DataFrame, Provenance]:
    """(zone, purpose): the input `name` under the purposes that it has, and its account."""
    ends = getattr(inputs, name)
    shares = inputs.time_of_day.provenance.source
    if not isinstance(ends, Layered):
        if len(purposes) > 1:
            raise InputError(
                f"{shares} has the purposes {list_some(purposes)}, so {ends.source} needs a column "
                "`purpose`, or a column for each."
            )
        return ends.checked(whole=False).to_series().to_frame(purposes[0]), ends.provenance
    for layer in ends.parts:
        if not layer.purpose or named_layers(layer.purpose, purposes) is None:
            raise InputError(
                f"{ends.source} has the purpose {layer.purpose!r}, but {shares} has shares for "
                f"{list_some(purposes, 12) or 'no named purpose'}. Correct it, or add its shares."
            )
    # Purposes and their totals are told apart as periods and theirs are.
    labels = [Layer(layer.purpose) for layer in ends.parts]
    grouped = group_parts(ends.provenance, side_by_side(ends, whole=False), labels, purposes)
    labelled = {layer.purpose.casefold() for layer in ends.parts}
    columns = {}
    for group, names in enumerate(grouped.names):
        has_trips = grouped.frame[group].any()
        if names in purposes and (has_trips or names.casefold() in labelled):
            columns[names] = grouped.frame[group]
        elif has_trips and names not in purposes:
            raise InputError(f"{ends.source} gives {names} only as one sum. Give each purpose.")
    return pd.DataFrame(columns, grouped.frame.index), grouped.provenance


def _on_zones(
    table: pd.DataFrame, provenance: Provenance, zones: pd.Index, purposes: list[str], what: str
) -> tuple[Floats, Provenance]:
    """(zone, purpose): the productions or attractions of these zones, and their account."""
    others = table[~table.index.isin(zones)]
    if len(others):
        cut = omission(OTHER_ZONES, others.index, others.to_numpy().sum())
        provenance = provenance.extended(omissions=[cut])
    lacking = zones.difference(table.index, sort=False)
    if len(lacking):
        name = Path(provenance.source).name
        note = f"{name} has no row for zone {list_some(lacking, 3)}, so it has no {what}."
        provenance = provenance.extended(notes=[note])
    values = table.reindex(index=zones, columns=purposes, fill_value=0.0).to_numpy(float)
    for k in np.flatnonzero(~values.any(0))[:1]:
        whose = f" for {purposes[k]}" if purposes[k] else ""
        raise InputError(
            f"{provenance.source} has no {what}{whose}. Add them, or leave out that purpose."
        )
    return values, provenance


def _scaled(
    ends: list[tuple[Floats, Provenance]], purposes: list[str], inputs: Inputs
) -> list[tuple[Floats, Provenance]]:
    """The two ends, with the attractions of each purpose scaled to its productions.

    `--balance origins` scales the productions instead.
    """
    axis = 0 if inputs.balance == "origins" else 1
    values, provenance = ends[axis]
    before, after = values.sum(0), ends[1 - axis][0].sum(0)
    if np.abs(before - after).max() <= 1e-6:
        return ends
    advice = (
        f"Only their shares among the zones are used, so the {_PLURALS[1 - axis]} alone say how "
        "many trips there are."
    )
    names = [name or "all" for name in purposes]
    provenance = with_rescaling(provenance, _PLURALS[axis], names, (before, after), advice)
    scaled = values * after / before, provenance
    return [ends[0], scaled] if axis else [scaled, ends[1]]


def _as_ends(
    provenance: Provenance, trips: Floats, zones: pd.Index, periods: Sequence[str]
) -> Grouped:
    """(zone, period) trips, with each period as a group."""
    groups = np.arange(len(periods))[:, None]
    return Grouped(provenance, tuple(periods), (), groups, pd.DataFrame(trips, zones))


def _rounded(margin: Counts, total: int) -> Counts:
    """A margin in whole numbers with this sum, by largest remainders."""
    if not (margin.values % 1).any():
        return margin
    provenance = margin.provenance
    if abs(margin.values.sum() - total) > 1e-6:
        provenance = provenance.rescaled("rounding", margin.values.sum(), total)
    note = f"The trip ends of the purposes are rounded to whole numbers, {total:,} trips in all."
    provenance = replace(provenance.extended(notes=[note]), is_rounded=True)
    return Counts(provenance, margin.ids, round_keeping_sum(margin.values, total))


# Times of day


def _grouped_shares(time_of_day: TimeOfDay, purpose: str, periods: Sequence[str]) -> Grouped:
    """One purpose's shares, with the two directions as their items."""
    rows = time_of_day.frame[time_of_day.frame["purpose"] == purpose]
    labels = [Layer(period) for period in rows["period"]]
    provenance = Provenance(time_of_day.provenance.source)
    shares = rows[SHARES].T
    return group_parts(
        provenance, shares, labels, periods, name=lambda way: f"{purpose} {way}".strip()
    )


def _shares(
    time_of_day: TimeOfDay, purpose: str, periods: Sequence[str], named: Sequence[str]
) -> Floats:
    """(direction, period): one purpose's checked shares, which are zero where it has no row."""
    source = time_of_day.provenance.source
    whose = f" of {purpose}" if purpose else ""
    grouped = _grouped_shares(time_of_day, purpose, named)
    shares = np.zeros((2, len(named)))
    for group, name in enumerate(grouped.names):
        members = np.flatnonzero(grouped.groups == group)
        if len(members) > 1 and grouped.frame[group].any():
            raise InputError(f"{source} has one share{whose} for {name}. Give each period its own.")
        shares[:, members[0]] = grouped.frame[group]
    if not shares.any():
        raise InputError(f"{source}: the shares{whose} are all zero. Correct them.")
    for way, total in zip(SHARES, shares.sum(1), strict=True):
        if total > 1 + _SLACK:
            raise InputError(
                f"{source}: the {way} shares{whose} sum to {total:.4g}, or {total:.0%}, but cannot "
                "pass 1, or 100%. Correct them, and put any trip rate into the productions."
            )
    return shares[:, : len(periods)].copy()


def _gaps(
    time_of_day: TimeOfDay, purposes: list[str], periods: Sequence[str], named: Sequence[str]
) -> list[str]:
    """Each purpose and period that has no row, in words. A period with none is refused."""
    groups = np.hstack([_grouped_shares(time_of_day, name, named).groups for name in purposes])
    is_gap = groups[: len(periods)] == NO_GROUP
    lacking = [name for name, row in zip(periods, is_gap, strict=True) if row.all()]
    if lacking:
        raise InputError(
            f"{time_of_day.provenance.source} has no shares for the period {list_some(lacking)}. "
            "Add them, or leave out that --period."
        )
    return [f"{purposes[k]} in {periods[p]}" for p, k in np.argwhere(is_gap).tolist()]


def _stated_kinds(time_of_day: TimeOfDay, purpose: str) -> list[str]:
    """The distinct kinds of trip in a purpose's rows."""
    kinds = time_of_day.frame.loc[time_of_day.frame["purpose"] == purpose, "kind"]
    return [kind for kind in kinds.str.casefold().unique() if kind]


def _kind(time_of_day: TimeOfDay, purpose: str, of_run: TripKind | None) -> TripKind:
    """A purpose's kind of trip: as its rows state it, or else as its name suggests.

    The one purpose of a file that names none is of the run's kind.
    """
    stated = _stated_kinds(time_of_day, purpose)
    if len(stated) > 1 or not set(stated) <= set(TRIP_NAMES):
        raise InputError(
            f"{time_of_day.provenance.source} gives {purpose or 'its trips'} the kind "
            f"{list_some(stated)}. Give each purpose one of {', '.join(TRIP_NAMES)}."
        )
    if stated:
        return cast(TripKind, stated[0])
    if not purpose:
        return of_run or "work"
    words = headings.words(purpose)
    kinds = [kind for kind in _KINDS if any(re.fullmatch(_KINDS[kind], word) for word in words)]
    return kinds[0] if len(kinds) == 1 and not words & _NOT_FROM_HOME else "other"


def _remarks_on(
    purpose: Purpose, time_of_day: TimeOfDay, name: str, *, is_whole_day: bool
) -> list[Remark]:
    """What is assumed of one purpose, whose rows have this `name`."""
    outward, back = purpose.outward.sum(), purpose.back.sum()
    why = "as stated" if _stated_kinds(time_of_day, name) else "as no column `kind` says otherwise"
    remarks = [
        Remark(
            f"The purpose {purpose.name} is taken for {TRIP_NAMES[purpose.kind]}, {why}. Each of "
            f"its productions makes {outward + back:.2f} trips: {outward:.2f} out and {back:.2f} "
            "back."
        )
    ]
    if is_whole_day and outward + back < 1 - _SLACK:
        text = (
            f"The periods fill the day, but the shares of {purpose.name} sum to only "
            f"{outward + back:.3g}, so some of its productions make no trip. Check them."
        )
        remarks.append(Remark(text, "warning"))
    return remarks


def _accounted(
    time_of_day: TimeOfDay, used: list[str], remarks: list[Remark], gaps: list[str]
) -> tuple[TimeOfDay, int]:
    """The shares with their remarks and the rows that are left out, and how many rows are not."""
    purposes = time_of_day.frame["purpose"]
    unused = purposes[~purposes.isin(used)]
    provenance = time_of_day.provenance
    provenance = replace(provenance, remarks=(*provenance.remarks, *remarks))
    if gaps:
        name = Path(provenance.source).name
        note = f"{name} has no row for {list_some(gaps)}, so there are no such trips."
        provenance = provenance.extended(notes=[note])
    if len(unused):
        option = f"Check that none is meant for {list_some(gaps)}" if gaps else None
        left_out = omission("purposes that have no trip ends", unused, len(unused), option=option)
        provenance = provenance.extended(omissions=[left_out])
    return replace(time_of_day, provenance=provenance), len(purposes) - len(unused)
