"""From a user's totals by segment to ones that agree with the margins, and with each other."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array
from scipy.sparse.csgraph import maximum_flow

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import Provenance
from ticodm.files.values import Counts, Pairs, positions
from ticodm.inputs.account import AccountBook
from ticodm.inputs.labelled import SegmentTotals, round_keeping_sum
from ticodm.inputs.modes import NO_TRIP, Modes, modes_of, no_trip_omissions, parse_mode
from ticodm.problem.problem import Problem, Segments
from ticodm.support.arrays import Floats, Ints, frozen
from ticodm.support.furness import furness_factors

# The census's totals by mode count people with no fixed workplace, and its flows do not. In 2021
# that made them 27% larger over all, and 61% in one zone.
_MOST_OVERALL, _MOST_IN_A_ZONE, _FEW = 1.4, 1.75, 10
_MOST_BETWEEN_ENDS = 0.1  # of all trips, in another segment at the other end
_ENDS = ("origin", "destination")
SEGMENT_ENDS = ("segments", "destination_segments")


class Given(NamedTuple):
    """Totals by segment at each end as they were read, with the same columns."""

    ends: tuple[SegmentTotals | None, SegmentTotals | None]
    modes: dict[str, Modes]
    costs: Mapping[str, Pairs]  # by mode


def read_segments(
    ends: tuple[SegmentTotals | None, SegmentTotals | None],
    mapping: Mapping[str, Any] | None,
    costs: Mapping[str, Pairs] | None,
    book: AccountBook,
) -> Given | None:
    """Check the totals, if there are any, and drop the segments that make no trip."""
    if all(data is None for data in ends):
        if mapping or costs:
            raise InputError("--segment-mode and --mode-cost describe --segments. Give that too.")
        return None
    if not isinstance(costs, Mapping | None):
        raise InputError("Give each mode's costs under its name, as in {'walk': costs}.")
    headings = [list(totals.frame) for totals in ends if totals]
    spelling = {name.casefold(): name for names in headings[::-1] for name in names}
    respelt = {name: spelling[name.casefold()] for names in headings for name in names}
    modes = modes_of(list(dict.fromkeys(respelt.values())), mapping, book.notes)

    def travelling(totals: SegmentTotals | None, name: str) -> SegmentTotals | None:
        if totals is None:
            return None
        frame = totals.frame.rename(columns=respelt)
        if lacking := [segment for segment in modes if segment not in frame]:
            raise InputError(
                f"{totals.provenance.source} lacks the segments {list_some(lacking)}. "
                "Give both ends the same columns, under the same headings."
            )
        resting = no_trip_omissions(frame.sum().to_dict(), modes, mapping)
        provenance = totals.provenance.extended(omissions=resting)
        book.open(name, provenance)
        return SegmentTotals(provenance, frame[list(modes)])

    starts, finishes = map(travelling, ends, SEGMENT_ENDS)
    return Given((starts, finishes), modes, costs or {})


def implied_margins(
    given: Given,
    margins: tuple[Counts | None, Counts | None],
    cells: Pairs | None,
    total: float | None,
    notes: list[str],
    *,
    must_agree: bool,
) -> tuple[Counts | None, Counts | None]:
    """An end with totals by segment needs a margin: that of a whole known table, or their sums."""
    found = list(margins)
    sizes = [margin.values.sum() for margin in margins if margin] + ([total] if total else [])
    for axis, totals in enumerate(given.ends):
        if totals is None or found[axis] is not None:
            continue
        source, sums = totals.provenance.source, totals.frame.sum(axis=1)
        if cells is not None and must_agree and _is_whole(cells, sums, axis, sizes):
            notes.append(
                f"{Path(cells.source).name} is taken as the whole table, so a pair that it does "
                f"not list has no trips. If it is only a part, give --{_ENDS[axis]}s too."
            )
            return found[0] or _margin_of(cells, given, 0), found[1] or _margin_of(cells, given, 1)
        sums, size = sums.sort_index(), float(sums.sum())
        wanted = sizes[0] if sizes and must_agree and _is_near(size, sizes[0]) else round(size)
        values = round_keeping_sum(sums.to_numpy(float) * (wanted / max(size, 1)), int(wanted))
        found[axis] = Counts(Provenance(source), sums.index, values)
        scaled = f", rescaled from {size:,.0f} to {wanted:,.0f} trips" * bool(wanted != size)
        notes.append(f"The {_ENDS[axis]} totals are the sums of {Path(source).name}{scaled}.")
        sizes.append(wanted)
    return found[0], found[1]


def _is_whole(cells: Pairs, sums: pd.Series, axis: int, sizes: list[float]) -> bool:
    trips = cells.values.sum()
    if cells.blank or sizes:
        return not cells.blank and all(size == trips for size in sizes)
    if set(cells.origins) == set(cells.destinations):  # a district, beside totals for more
        sums = sums[sums.index.isin(cells.origins)]
    return _is_near(sums.sum(), trips)


def _margin_of(cells: Pairs, given: Given, axis: int) -> Counts:
    ids, places = (cells.destinations, cells.columns) if axis else (cells.origins, cells.rows)
    sums = pd.Series(np.bincount(places, cells.values, len(ids)), ids)
    if totals := given.ends[axis]:
        frame = totals.frame
        sums = sums.reindex(ids.union(frame.index[frame.sum(axis=1) == 0]), fill_value=0)
    return Counts(Provenance(cells.source), sums.index, sums.to_numpy(float))


def _is_near(one: float, other: float) -> bool:
    return bool(max(one, other) <= _MOST_OVERALL * min(one, other))


def segments_for(
    problem: Problem, given: Given, book: AccountBook, *, are_shares: bool = False
) -> Segments:
    """The totals on the problem's zones. If they `are_shares`, they may be of more people."""
    notes = book.notes
    starts, ends = (
        None if totals is None else _on_zones(totals, problem, axis, book, are_shares)
        for axis, totals in enumerate(given.ends)
    )
    must_agree = problem.constraints.has_both_margins and not problem.space.has_external_zones
    if starts is not None and ends is not None and must_agree:
        ends = agreeing_ends(ends, starts.sum(0), list(given.modes), notes)
    modes = tuple(given.modes.values())
    starts, ends = (None if totals is None else frozen(totals) for totals in (starts, ends))
    return Segments(modes, starts, ends, *_costs(given.costs, modes, problem, notes))


def _on_zones(
    segments: SegmentTotals, problem: Problem, axis: int, book: AccountBook, are_shares: bool
) -> Ints:
    frame, source = segments.frame, segments.provenance.source
    side, inside = _ENDS[axis], problem.space.inside[axis]
    ids = getattr(problem, f"{side}s")
    margin = np.rint(np.asarray(problem.trip_ends(axis))[inside]).astype(np.int64)
    used = [zone for zone, trips in zip(ids, margin, strict=False) if trips]
    positions(frame.index, used, source, f"the {side}s")
    counts = frame.reindex(ids[inside], fill_value=0).to_numpy(float)
    totals = np.zeros((len(ids), frame.shape[1]), np.int64)
    if are_shares:
        book.notes.append(
            f"{Path(source).name} also counts people who cross the boundary, so only each zone's "
            "shares are used. Trips inside it are shorter, so more of them are really walked."
        )
    else:
        book.notes += differences(counts, margin, ids, source, side)
    totals[inside], before = shared_out(counts, margin), counts.sum()
    for k, members in enumerate(problem.space.sides[axis].members):
        totals[inside.stop + k] = (own := frame.reindex(members).sum()).round()
        before += own.sum()
    book.rescaled(SEGMENT_ENDS[axis], f"fitting to the {side} totals", before, totals.sum())
    return totals


def differences(
    counts: Floats, margin: Ints, ids: tuple[str, ...], source: str, side: str
) -> list[str]:
    """A note of any small ones. Large ones are refused."""
    sums = counts.sum(1)
    if (sums == margin).all() and not (counts % 1).any():
        return []
    gaps = np.abs(sums - margin)
    is_far = np.maximum(sums, margin) > _MOST_IN_A_ZONE * np.minimum(sums, margin) + _FEW
    if is_far.any() or not _is_near(sums.sum(), margin.sum()):
        worst = np.lexsort((gaps, is_far))[::-1][: max(is_far.sum(), 1)].tolist()
        zones = list_some(f"{ids[k]} ({sums[k]:,.0f} against {margin[k]:,})" for k in worst)
        raise InputError(
            f"{source}: the segments sum to {sums.sum():,.0f} and the {side} totals to "
            f"{margin.sum():,}, and they differ too much to be reconciled: see {zones}. They must "
            "count the same people, once each. Correct them, list their columns with --column, "
            f"or leave out --{side}s to use the segments' sums; if those count people who cross "
            "the boundary, give --open too."
        )
    return [
        f"The segments in {Path(source).name} sum to {sums.sum():,.0f} and the {side} totals to "
        f"{margin.sum():,}; they differ in {np.count_nonzero(gaps):,} zones, by up to "
        f"{gaps.max():,.0f}. Each zone's total is kept, and is shared among the segments in "
        "proportion to their counts, by largest remainders."
    ]


def shared_out(counts: Floats, margin: Ints) -> Floats:
    """Each zone's margin, shared as its counts are. A zone with none takes the overall shares."""
    counts = np.where(counts.any(1, keepdims=True), counts, counts.sum(0) + 1e-9)
    shares = counts / counts.sum(1, keepdims=True)
    rows = zip(shares, margin.tolist(), strict=True)
    return np.array([round_keeping_sum((row * trips).round(6), trips) for row, trips in rows])


def agreeing_ends(ends: Ints, wanted: Ints, names: list[str], notes: list[str]) -> Ints:
    """The destinations' totals, fitted in proportion to the origins' sum of each segment."""
    found, margin = ends.sum(0), ends.sum(1)
    if (found == wanted).all():
        return ends
    moved, worst = np.abs(found - wanted).sum() // 2, int(np.abs(found - wanted).argmax())
    example = f'"{names[worst]}" has {wanted[worst]:,} at the origins and {found[worst]:,} there'
    if moved > _MOST_BETWEEN_ENDS * wanted.sum() + 1:
        raise InputError(
            f"The segments at the destinations differ too much from those at the origins: "
            f"{example}. Correct them or give one end only. If people cross the boundary, give "
            "--open."
        )
    notes.append(
        f"At the destinations, {moved:,} trips were moved between segments, by proportional "
        f"fitting, to agree with the origins: {example}."
    )
    seed = ends + 1e-6 * margin[:, None] / margin.sum()
    by_segment, by_zone = furness_factors(seed.T, wanted, margin, np.ones(len(ends)), 2000, 1e-3)
    return _rounded_both_ways(seed * by_segment * by_zone[:, None], margin, wanted)


def _rounded_both_ways(values: Floats, rows: Ints, columns: Ints) -> Ints:
    """Round each value down or up, the nearer way if it can be, to give these sums: a flow."""
    low, (height, width) = np.floor(values).astype(np.int64), values.shape
    source, sink = height + width, height + width + 1
    spare = np.maximum(np.concatenate([rows - low.sum(1), columns - low.sum(0)]), 0)
    for least in (0.3, 0.01, 0):
        i, j = np.nonzero(values - low >= least)
        tails = np.concatenate([i, np.full(height, source), height + np.arange(width)])
        heads = np.concatenate([height + j, np.arange(height), np.full(width, sink)])
        capacities = np.concatenate([np.ones(len(i)), spare]).astype(np.int32)
        graph = csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
        whole: Ints = low + maximum_flow(graph, source, sink).flow[:height, height:source].toarray()
        if (whole.sum(1) == rows).all() and (whole.sum(0) == columns).all():
            return whole
    raise InputError("The segments at the two ends cannot be made to agree. Give one end only.")


def _costs(
    costs: Mapping[str, Pairs], modes: tuple[Modes, ...], problem: Problem, notes: list[str]
) -> tuple[tuple[Modes, ...], tuple[Floats, ...]]:
    found: dict[Modes, Floats] = {}
    for name, pairs in costs.items():
        own = parse_mode(name)
        if own == (NO_TRIP,) or not any(set(own) & set(each) for each in modes):
            raise InputError(f"There are costs for {name}, but no segment is that mode. Drop them.")
        found[own] = matrix = frozen(pairs.on(problem.origins, problem.destinations, np.nan))
        if (matrix < 0).any() or not (np.isfinite(matrix) & (matrix > 0)).any():
            raise InputError(
                f"{pairs.source} must hold costs of zero or more between the zones of the table. "
                "Check its ids, and write inf for a pair with no route."
            )
        notes.append(f"The mode {name} has its own costs, from {Path(pairs.source).name}.")
    return tuple(found), tuple(found.values())
