"""Trip ends that are given by period or by class, as groups of layers whose two sides agree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ticodm.building.layer_groups import NO_GROUP, Grouped, group_parts, item_name, side_by_side
from ticodm.building.segments import SEGMENT_ENDS
from ticodm.building.trip_ends import AGREEMENT, BY_GROUP, LARGE_RESCALING, MARGINS, rescale
from ticodm.building.zones import Side
from ticodm.errors import InputError, list_some
from ticodm.files.ids import in_order
from ticodm.files.provenance import Provenance
from ticodm.inputs.declaration import Inputs, flag
from ticodm.inputs.labelled import Layered, SegmentTotals
from ticodm.inputs.periods import means_all, segment_names
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats

Ends: TypeAlias = tuple[Grouped | None, Grouped | None]  # at the origins and at the destinations


def group_ends(inputs: Inputs, periods: Sequence[str]) -> dict[str, Grouped]:
    """Each input of trips by zone that is given in parts, by its name. Its zones are sorted."""
    values = {name: getattr(inputs, name) for name in (*MARGINS, *SEGMENT_ENDS)}
    layered = {name: value for name, value in values.items() if isinstance(value, Layered)}
    classes = segment_names([layer.segment for ends in layered.values() for layer in ends.parts])
    grouped = {}
    for name, ends in layered.items():
        whole = not (inputs.may_have_fractional_ends if name in MARGINS else inputs.round)
        parts = side_by_side(ends, whole=whole)
        parts = parts.loc[in_order(parts.index)]
        segments = classes if segment_names([layer.segment for layer in ends.parts]) else ()
        timed = periods if _names_periods(ends, periods) else ()
        groups = group_parts(ends.provenance, parts, ends.parts, timed, segments, is_exact=whole)
        is_part = [not means_all(layer.period) or not timed for layer in ends.parts]
        lacking = parts.index[parts.loc[:, is_part].isna().any(axis=1)]
        if len(lacking):
            groups = groups.noting(
                f"where a zone has no row for a period or a class, it has no trips there (zone "
                f"{list_some(lacking, 3)})"
            )
        grouped[name] = groups
    return grouped


def _names_periods(ends: Layered, periods: Sequence[str]) -> bool:
    """Whether any part names some periods, and not just the whole day."""
    folded = {name.casefold() for name in periods}
    return any(
        not means_all(part.period) or part.period.casefold() in folded for part in ends.parts
    )


def completed(ends: Grouped, periods: Sequence[str]) -> Grouped:
    """The trip ends of just the table's `periods`, with every layer in a group of one segment.

    A period that they lack is refused, but one class may have no trips in it.
    """
    if ends.periods:
        ends = ends.within(periods)
    groups = ends.groups.copy()
    for group in range(ends.frame.shape[1]):
        is_member = groups == group
        if is_member.any(0).sum() > 1:
            if ends.frame[group].any():
                raise InputError(
                    f"{ends.source} gives the trips of {ends.name_of(is_member)} only as one sum. "
                    "Give each class its own rows."
                )
            groups[is_member] = NO_GROUP
    is_lacking = (ends.groups == NO_GROUP).all(1)
    lacking = [name for name, lacks in zip(ends.periods, is_lacking, strict=False) if lacks]
    if lacking:
        raise InputError(
            f"{ends.source} has no trips for the period {list_some(lacking)}. Add them, or add "
            "each zone's trips of the whole day, with the period `daily`."
        )
    is_empty = groups == NO_GROUP
    if is_empty.any():
        groups[is_empty] = ends.frame.shape[1] + np.arange(is_empty.sum())
        empty = ends.regrouped(groups)
        names = [empty.names[group] for group in empty.groups[is_empty]]
        return empty.noting(f"there are no rows for {list_some(names)}, and so no trips")
    return ends


def by_period(grouped: dict[str, Grouped]) -> list[str | None]:
    """For each side, the name of the input that gives its totals by period, or None.

    Totals by period and segment come first. Any by period alone must then be their sums.
    """
    chosen: list[str | None] = []
    for names in zip(MARGINS, SEGMENT_ENDS, strict=True):
        timed = [name for name in names if name in grouped and grouped[name].periods]
        if len(timed) == 2:
            _check_sums_of_segments(*(grouped[name] for name in timed))
        chosen.append(timed[-1] if timed else None)
    if chosen[0] and chosen[1]:
        sent, received = grouped[chosen[0]], grouped[chosen[1]]
        if sent.segments != received.segments or not np.array_equal(sent.groups, received.groups):
            raise InputError(
                f"{sent.source} gives the trips of {list_some(sent.names, 8)}, but "
                f"{received.source} those of {list_some(received.names, 8)}. Give both ends in the "
                "same parts, or give one of them only for the whole day."
            )
    return chosen


def _check_sums_of_segments(margin: Grouped, segments: Grouped) -> None:
    """Refuse one side's totals by period if they are not the sums of its segments' totals."""
    for group, name in enumerate(margin.names):
        in_periods = (margin.groups == group).any(1)
        members = np.unique(segments.groups[in_periods])
        if np.isin(segments.groups[~in_periods], members).any():
            fault = f"cannot be added up to {name}"
        else:
            gaps = margin.frame[group].sub(segments.frame[members].sum(axis=1), fill_value=0).abs()
            if gaps.max() <= AGREEMENT:
                continue
            fault = f"do not add up to {item_name(gaps.idxmax())} in {name}"
        raise InputError(
            f"The segments of {segments.source} {fault}, as {margin.source} has it. Correct one, "
            "or give the periods in only one of them."
        )


def balanced(
    sent: Grouped, received: Grouped, inputs: Inputs, sides: tuple[Side, Side] | None
) -> tuple[Grouped, Grouped]:
    """The two sides with the same sum in each group: by `--balance`, or else already.

    Only the zones of any `sides` count. Estimates, and the ends of an open area, need not agree.
    """
    if inputs.open or (inputs.ends_error is not None and inputs.balance is None):
        return sent, received
    ends = [sent, received]
    zones = [end.frame.index for end in ends]
    if sides:
        zones = [ids[ids.isin(side.ids)] for ids, side in zip(zones, sides, strict=True)]
    sums = [end.frame.loc[ids].sum().to_numpy() for end, ids in zip(ends, zones, strict=True)]
    differs = np.abs(sums[0] - sums[1]) >= (1 if inputs.balance is None else 1e-6)
    if not differs.any():
        return sent, received
    if inputs.balance is None:
        group = int(differs.argmax())
        raise InputError(
            f"The origins in {sent.source} sum to {sums[0][group]:,.0f} for {sent.names[group]}, "
            f"but the destinations in {received.source} to {sums[1][group]:,.0f}. A trip counts in "
            "the same period at both ends. If they count people who cross the boundary of these "
            "zones, give --open. If they should agree, correct one, or name the one to rescale: "
            "--balance origins or --balance destinations."
        )
    axis = MARGINS.index(inputs.balance)
    ends[axis] = _rescaled(ends[axis], zones[axis], sums[1 - axis], inputs.balance)
    return ends[0], ends[1]


def _rescaled(ends: Grouped, zones: pd.Index, wanted: Floats, name: str) -> Grouped:
    """The trip ends, with these zones' trips in each group rescaled to the `wanted` sums."""
    frame = ends.frame.copy()
    before = frame.loc[zones].sum().to_numpy()
    for group in np.flatnonzero(before != wanted):
        values = frame.loc[zones, group].to_numpy()
        if not before[group]:
            raise InputError(
                f"{ends.source} is all zeros for {ends.names[group]}, so it cannot be rescaled. "
                "Correct it."
            )
        if (values % 1).any() or wanted[group] % 1:
            frame.loc[zones, group] = values * wanted[group] / before[group]
        else:
            frame.loc[zones, group] = rescale(values, int(wanted[group]))
    advice = (
        "Totals that differ so much usually count people who cross the boundary, or count a trip "
        "in another period at each end. If the first, use --open in place of --balance."
    )
    provenance = with_rescaling(ends.provenance, name, ends.names, (before, wanted), advice)
    return replace(ends, provenance=provenance, frame=frame)


def with_rescaling(
    provenance: Provenance,
    what: str,
    names: Sequence[str],
    sums: tuple[Floats, Floats],
    advice: str,
) -> Provenance:
    """With the record that `what` was rescaled, from and to these `sums` of its named parts.

    A large change is a warning, which ends with the `advice`.
    """
    before, after = sums
    changed = np.flatnonzero(np.abs(before - after) > 1e-6).tolist()
    changes = (f"{names[k]} from {before[k]:,.0f} to {after[k]:,.0f}" for k in changed)
    remark = Remark(f"The {what} were rescaled to the other end: {list_some(changes, 8)}.")
    if (np.abs(before - after) > LARGE_RESCALING * before).any():
        remark = Remark(f"{remark.text} {advice}", "warning")
    rescaled = provenance.rescaled(BY_GROUP, before.sum(), after.sum())
    return replace(rescaled, remarks=(*provenance.remarks, remark))


def day_totals(grouped: dict[str, Grouped], inputs: Inputs) -> dict[str, Any]:
    """The sums over the day of each input, by name. A margin's classes give totals by segment."""
    day: dict[str, Any] = {}
    for margin, by_segment in zip(MARGINS, SEGMENT_ENDS, strict=True):
        if by_segment in grouped:
            day[by_segment] = _by_segment(grouped[by_segment], grouped[by_segment].provenance)
        if margin not in grouped:
            continue
        ends = grouped[margin]
        day[margin] = ends.day()
        if ends.segments and getattr(inputs, by_segment) is not None:
            raise InputError(
                f"The classes of {ends.source} are segments already. Leave out {flag(by_segment)}, "
                "or add up the classes."
            )
        if ends.segments:
            day[by_segment] = _by_segment(ends, Provenance(ends.source))
    return day


def _by_segment(ends: Grouped, provenance: Provenance) -> SegmentTotals:
    """Each zone's trips by segment, over all the periods."""
    if not ends.segments:
        raise InputError(f"{ends.source} has only totals. Give the trips of each segment.")
    sums = {
        name: ends.frame[np.unique(ends.groups[:, k])].sum(axis=1).round(9)
        for k, name in enumerate(ends.segments)
    }
    return SegmentTotals(provenance, pd.DataFrame(sums))
