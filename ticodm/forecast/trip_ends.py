"""A scenario's trip ends: the base run's, with what is listed put in their place."""

from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.building.segments import agreeing_ends, differences, shared_out
from ticodm.building.trip_ends import balanced, rounded
from ticodm.errors import InputError, list_some, require_number
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.omissions import omission
from ticodm.files.provenance import Provenance
from ticodm.files.values import Counts, check_counts
from ticodm.forecast.reading import Read, check_factors, if_factors
from ticodm.forecast.zoning import BY_SIDE, Zoning, members_of
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import SegmentTotals
from ticodm.problem.constraints import Constraints, make_constraints
from ticodm.problem.problem import Problem, Segments
from ticodm.support.arrays import Floats, Ints


class SideEnds(NamedTuple):
    totals: Floats | None
    sizes: Floats | None  # residents or jobs
    growth: Floats  # of each zone's size; NaN where it had none
    source: str
    follows_sizes: bool = False  # the totals were grown by them, and so have no level of their own


def scenario_ends(base: Problem, read: Read, zoning: Zoning) -> tuple[Constraints, list[SideEnds]]:
    """Whole margins that agree. Known cells and coarse flows bind only the base year."""
    inputs, book = read.inputs, read.book
    sides = [_side(base, read, zoning, axis) for axis in (0, 1)]
    margins = _whole_and_agreeing(base, read, zoning, sides)
    if base.space.has_outside:
        margins, sides = _with_outside(base, margins, sides)
    constraints = make_constraints(
        zoning.shape,
        origin_totals=margins[0],
        destination_totals=margins[1],
        total=_total(base, inputs, book, any(each is not None for each in margins)),
        origins=zoning.ids[0],
        destinations=zoning.ids[1],
    )
    if constraints.total == 0:
        raise InputError("The scenario has no trips: its totals are all zero. Check the counts.")
    return constraints, sides


def _whole_and_agreeing(
    base: Problem, read: Read, zoning: Zoning, sides: list[SideEnds]
) -> list[Floats | None]:
    """The totals of the listed zones."""
    listed, balance = zoning.sides(but_last=base.space.has_outside), read.inputs.balance
    sent, received = (
        None
        if side.totals is None
        else Counts(
            Provenance(side.source), pd.Index(own.ids), side.totals[: len(own.ids)].round(6)
        )
        for side, own in zip(sides, listed, strict=True)
    )
    # A scenario's files list only some zones, so their account has no place for these steps.
    unkept = AccountBook(Inputs())
    sent, received = rounded(sent, received, unkept)
    read.book.notes += unkept.notes
    if base.space.has_outside and balance is not None:
        raise InputError("In an open run the two totals need not agree. Leave out --balance.")
    if sent and received and not base.space.has_outside:
        if sides[0].follows_sizes != sides[1].follows_sizes and not balance:
            balance = "origins" if sides[0].follows_sizes else "destinations"
        sums = [each.values.sum() for each in (sent, received)]
        sent, received = balanced(sent, received, *listed, balance, unkept)
        if sums[0] != sums[1]:
            before, after = sums if balance == "origins" else sums[::-1]
            note = f"All the {balance} were rescaled from {before:,.0f} to {after:,.0f} trips."
            read.book.notes.append(note)
        elif read.inputs.balance:
            read.book.not_used("balance", "the two totals agree already")
    elif balance:
        read.book.not_used("balance", "the run does not meet totals on both sides")
    return [
        None if each is None else each.on(own.ids, "")
        for each, own in zip((sent, received), listed, strict=True)
    ]


def _side(base: Problem, read: Read, zoning: Zoning, axis: int) -> SideEnds:
    (of_totals, of_sizes, of_segments), inputs = BY_SIDE[axis], read.inputs
    old = (base.constraints.origin_totals, base.constraints.destination_totals)[axis]
    totals, sizes = (
        None if each is None else zoning.along(axis, each.astype(float))
        for each in (old, (base.workers, base.jobs)[axis])
    )
    growth, source = np.where(zoning.is_new(axis), np.nan, 1.0), "the base run"
    has_totals, has_sizes = (getattr(inputs, name) is not None for name in (of_totals, of_sizes))
    if has_totals and (estimated := base.observation(EstimatedEnds)) and axis in estimated.sides:
        # The table never met these, so they only say how each zone grows.
        if has_sizes:
            read.book.not_used(of_sizes, f"--{of_totals} already says how each zone grows")
        of_sizes, sizes = of_totals, zoning.along(axis, estimated.sides[axis])
        has_totals, has_sizes = False, True
    if has_totals:
        totals = _changed(base, read, zoning, axis, of_totals, totals)
        source = f"{getattr(inputs, of_totals).source} and the base run"
    elif (split := getattr(inputs, of_segments)) is not None and totals is not None:
        sums = split.frame.sum(axis=1).reindex(zoning.ids[axis]).to_numpy(float)
        totals, source = np.where(np.isnan(sums), totals, sums), split.provenance.source
    if has_sizes and has_totals:
        read.book.not_used(of_sizes, f"--{of_totals} already says how many trips each zone has")
    elif has_sizes:
        is_relative = sizes is None and of_sizes in read.factors
        before = np.where(np.isnan(growth), 0.0, 1.0) if is_relative else sizes
        if before is None:
            raise InputError(
                f"The base run was not given --{of_sizes}, so their growth is unknown. Give "
                f"--{of_totals}, or growth factors. {if_factors(of_sizes)}"
            )
        after = _changed(base, read, zoning, axis, of_sizes, before)
        growth = np.divide(after, before, np.where(after > 0, np.nan, growth), where=before > 0)
        sizes = None if is_relative else after
        if totals is not None:
            totals = np.where(
                np.isnan(growth), after * totals.sum() / before.sum(), totals * growth
            )
            read.book.notes.append(f"The {of_totals} grow in proportion to the {of_sizes}.")
            source = getattr(inputs, of_sizes).source
    return SideEnds(totals, sizes, growth, source, has_sizes and not has_totals)


def _changed(
    base: Problem, read: Read, zoning: Zoning, axis: int, name: str, before: Floats | None
) -> Floats:
    """One side's values, with those that an input lists replaced or multiplied."""
    ids, is_factor, book = pd.Index(zoning.ids[axis]), name in read.factors, read.book
    may_be_fractions = is_factor or read.inputs.round or name == "residents"
    try:
        counts = getattr(read.inputs, name).checked(whole=not may_be_fractions)
    except InputError as error:
        raise InputError(f"{error} {'' if is_factor else if_factors(name)}".strip()) from None
    given = counts.to_series()
    members = members_of(base, axis)
    others = given[~given.index.isin([*ids, *members])]
    book.leave_out(name, omission(OTHER_ZONES, others.index, others.sum()))
    book.measured(name, held=given.sum(), used=given.sum() - others.sum())
    values = _merged(given, members, counts.source, is_factor).reindex(ids).to_numpy(float)
    is_listed = ~np.isnan(values)
    if base.space.has_outside and is_listed[-1]:
        raise InputError(f"{counts.source} lists {ids[-1]}, whose trips follow from the others.")
    if before is None:
        if is_factor or not is_listed[: len(ids) - base.space.has_outside].all():
            raise InputError(
                f"The base run has no totals for its {name}, so {counts.source} must give every "
                f"zone its trips. To let some zones grow, give --{BY_SIDE[axis][1]}."
            )
        return np.nan_to_num(values)
    if is_factor:
        check_factors(values[is_listed], counts.source, book)
        if len(empty := ids[(before == 0) & (values > 0) & (values != 1)]):
            message = f"Zone {list_some(empty)} has no {name} in the base run for a factor to grow."
            book.warn(f"{message} Give new values in place of {Path(counts.source).name}.")
    after = np.where(is_listed, values * before if is_factor else values, before)
    changed = after != before
    book.notes.append(
        f"{Path(counts.source).name} changes the {name} in {changed.sum():,} of the zones, from "
        f"{before[changed].sum():,.0f} to {after[changed].sum():,.0f} in all."
    )
    return after


def _merged(given: pd.Series, members: dict[str, str], source: str, is_factor: bool) -> pd.Series:
    """With the zones around an area taken together, as the base run took them."""
    if not (is_member := given.index.isin(list(members))).any():
        return given
    groups = given[is_member].groupby(members)
    sizes = pd.Series(members).value_counts()
    for name, own in groups:
        if len(own) < sizes[name] or name in given.index:
            raise InputError(
                f"{source} lists zone {own.index[0]}, which the base run merged into {name}. "
                f"List either {name} or all of its {sizes[name]:,} zones."
            )
    return pd.concat([given[~is_member], groups.mean() if is_factor else groups.sum()])


def _with_outside(
    base: Problem, margins: list[Floats | None], sides: list[SideEnds]
) -> tuple[list[Floats | None], list[SideEnds]]:
    """The last zone mirrors the listed ones, as in `external_zones`."""
    sent, received = margins
    assert sent is not None and base.constraints.origin_totals is not None
    jobs, growth = sides[1].sizes, sides[1].growth.copy()
    growth[-1] = sent.sum() / base.constraints.origin_totals[:-1].sum()
    if jobs is not None:
        jobs = np.append(jobs[:-1], sent.sum())
    workers = received if received is not None else sent if jobs is None else jobs[:-1]
    margins = [np.append(sent, round(workers.sum())), None]
    if received is not None:
        margins[1] = np.append(received, sent.sum())
    return margins, [sides[0], sides[1]._replace(sizes=jobs, growth=growth)]


def _total(base: Problem, inputs: Inputs, book: AccountBook, has_margin: bool) -> float | None:
    """The total of a table with no margin."""
    if inputs.total is not None:
        total = require_number(inputs.total, "total")
        total = float(np.round(total)) if inputs.round else total
        check_counts(np.array([total]), lambda _: "The total")
        return total
    given = base.constraints
    if has_margin or given.total is None:
        return None
    book.notes.append(f"The total stays at {given.total:,} trips. Give --total to change it.")
    return given.total


def scenario_segments(
    base: Problem, read: Read, zoning: Zoning, constraints: Constraints
) -> Segments | None:
    """A zone keeps its shares, and a new one takes the area's, unless the scenario lists it."""
    inputs, book, old = read.inputs, read.book, base.segments
    found: list[Ints | None] = []
    for axis, margin in enumerate((constraints.origin_totals, constraints.destination_totals)):
        name, ids = BY_SIDE[axis][2], zoning.ids[axis]
        given, totals = getattr(inputs, name), old.totals[axis] if old else None
        if old is None or totals is None or margin is None:
            if given is not None:
                raise InputError(f"The base run has no --{name.replace('_', '-')} to change.")
            found.append(None)
            continue
        counts = zoning.along(axis, totals.astype(float))
        inside = len(ids) - len(totals) + base.space.inside[axis].stop
        if given is not None:
            own = _in_order(given, base.space.layers).reindex(ids[:inside]).dropna()
            rows, source = pd.Index(ids).get_indexer(own.index), given.provenance.source
            counts[rows] = own.to_numpy()
            side = ("origin", "destination")[axis]
            book.notes += differences(counts[rows], margin[rows], tuple(own.index), source, side)
        counts[:inside] = shared_out(counts[:inside], margin[:inside])
        found.append(counts.astype(np.int64))
    if old is None:
        return None
    starts, ends = found
    if starts is not None and ends is not None and not base.space.has_external_zones:
        ends = agreeing_ends(ends, starts.sum(0), list(base.space.layers), book.notes)
    costs = tuple(zoning.across(each, np.nan) for each in old.mode_costs)
    return replace(old, origin_segments=starts, destination_segments=ends, mode_costs=costs)


def _in_order(totals: SegmentTotals, names: tuple[str, ...]) -> pd.DataFrame:
    columns = {str(name).casefold(): name for name in totals.frame}
    if lacking := [name for name in names if name.casefold() not in columns]:
        raise InputError(
            f"{totals.provenance.source} lacks the segments {list_some(lacking)}. Give it the "
            "columns of the base run."
        )
    return totals.frame[[columns[name.casefold()] for name in names]]
