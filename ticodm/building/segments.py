"""From a user's totals by segment to ones that agree with the margins, and with each other."""

from collections.abc import Collection, Mapping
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
_MOST_OVERALL = 1.4  # the ratio of the segments' sum and the margin's, either way
_MOST_IN_A_ZONE = 1.75
_FEW = 10  # trips, by which a zone may differ besides
_MOST_BETWEEN_ENDS = 0.1  # of all trips, in another segment at the other end
_ENDS = ("origin", "destination")
SEGMENT_ENDS = ("segments", "destination_segments")  # the inputs, by axis


class SegmentInputs(NamedTuple):
    """Totals by segment at each end as they were read, with the same columns."""

    ends: tuple[SegmentTotals | None, SegmentTotals | None]
    modes: dict[str, Modes]
    costs: Mapping[str, Pairs]  # by mode


def read_segments(
    ends: tuple[SegmentTotals | None, SegmentTotals | None],
    mapping: Mapping[str, Any] | None,
    costs: Mapping[str, Pairs] | None,
    book: AccountBook,
    vehicles: Collection[str] = (),
) -> SegmentInputs | None:
    """The checked totals by segment, less the segments that make no trip, or None if none is given.

    `mapping` names the modes of segments, and `costs` are those of single modes. `vehicles` are
    the segments that have a road space.
    """
    if all(totals is None for totals in ends):
        if mapping or costs:
            raise InputError("--segment-mode and --mode-cost describe --segments. Give that too.")
        return None
    if not isinstance(costs, Mapping | None):
        raise InputError("Give each mode's costs under its name, as in {'walk': costs}.")
    headings = [list(totals.frame) for totals in ends if totals]
    spelling = {name.casefold(): name for names in headings[::-1] for name in names}
    respelt = {name: spelling[name.casefold()] for names in headings for name in names}
    modes = modes_of(list(dict.fromkeys(respelt.values())), mapping, book.notes, vehicles)

    def travelling(totals: SegmentTotals | None, name: str) -> SegmentTotals | None:
        """One end's columns of those who travel, entered in the book as the input `name`."""
        if totals is None:
            return None
        frame = totals.frame.rename(columns=respelt)
        lacking = [segment for segment in modes if segment not in frame]
        if lacking:
            raise InputError(
                f"{totals.provenance.source} lacks the segments {list_some(lacking)}. "
                "Give both ends the same columns, under the same headings."
            )
        resting = no_trip_omissions(frame.sum().to_dict(), modes, mapping)
        provenance = totals.provenance.extended(omissions=resting)
        book.open(name, provenance)
        return SegmentTotals(provenance, frame[list(modes)])

    at_origins = travelling(ends[0], SEGMENT_ENDS[0])
    at_destinations = travelling(ends[1], SEGMENT_ENDS[1])
    return SegmentInputs((at_origins, at_destinations), modes, costs or {})


def implied_margins(
    segments: SegmentInputs,
    margins: tuple[Counts | None, Counts | None],
    cells: Pairs | None,
    total: float | None,
    notes: list[str],
    *,
    must_agree: bool,
) -> tuple[Counts | None, Counts | None]:
    """The `margins`, with one added at any end that has totals by segment but no margin.

    It is that of the known cells if they are the whole table, and else the sums of the segments. If
    the two ends `must_agree`, those are rescaled to any other total that is near.
    """
    completed = list(margins)
    stated_totals = [margin.values.sum() for margin in margins if margin]
    if total:
        stated_totals.append(total)
    for axis, totals in enumerate(segments.ends):
        if totals is None or completed[axis] is not None:
            continue
        sums = totals.frame.sum(axis=1)
        if cells is not None and must_agree and _is_whole_table(cells, sums, stated_totals):
            notes.append(
                f"{Path(cells.source).name} is taken as the whole table, so a pair that it does "
                f"not list has no trips. If it is only a part, give --{_ENDS[axis]}s too."
            )
            origins = completed[0] or _margin_of(cells, segments, 0)
            destinations = completed[1] or _margin_of(cells, segments, 1)
            return origins, destinations
        trips = float(sums.sum())
        is_rescaled = stated_totals and must_agree and _is_near(trips, stated_totals[0])
        wanted = stated_totals[0] if is_rescaled else round(trips)
        by_id = sums.sort_index()
        values = round_keeping_sum(by_id.to_numpy(float) * (wanted / max(trips, 1)), int(wanted))
        source = totals.provenance.source
        completed[axis] = Counts(Provenance(source), by_id.index, values)
        scaled = "" if wanted == trips else f", rescaled from {trips:,.0f} to {wanted:,.0f} trips"
        notes.append(f"The {_ENDS[axis]} totals are the sums of {Path(source).name}{scaled}.")
        stated_totals.append(wanted)
    return completed[0], completed[1]


def _is_whole_table(cells: Pairs, sums: pd.Series, stated_totals: list[float]) -> bool:
    """Whether the known cells seem to hold every trip.

    They must have no blank, and equal any stated totals, or else be near the segments' `sums`.
    """
    trips = cells.values.sum()
    if cells.blank or stated_totals:
        return not cells.blank and all(size == trips for size in stated_totals)
    if set(cells.origins) == set(cells.destinations):  # a district, beside totals for more
        sums = sums[sums.index.isin(cells.origins)]
    return _is_near(sums.sum(), trips)


def _margin_of(cells: Pairs, segments: SegmentInputs, axis: int) -> Counts:
    """The row (axis 0) or column sums of the cells, and any zone whose segments are all zero."""
    ids, places = (cells.destinations, cells.columns) if axis else (cells.origins, cells.rows)
    sums = pd.Series(np.bincount(places, cells.values, len(ids)), ids)
    totals = segments.ends[axis]
    if totals:
        frame = totals.frame
        sums = sums.reindex(ids.union(frame.index[frame.sum(axis=1) == 0]), fill_value=0)
    return Counts(Provenance(cells.source), sums.index, sums.to_numpy(float))


def _is_near(one: float, other: float) -> bool:
    """Whether two numbers of trips are close enough to count the same people."""
    return bool(max(one, other) <= _MOST_OVERALL * min(one, other))


def segments_for(
    problem: Problem, segments: SegmentInputs, book: AccountBook, *, are_shares: bool = False
) -> Segments:
    """The totals by segment on the problem's zones, fitted to its margins and to each other.

    If they `are_shares`, they may count more people than the margins do.
    """
    at_origins = _on_zones(segments.ends[0], problem, 0, book, are_shares)
    at_destinations = _on_zones(segments.ends[1], problem, 1, book, are_shares)
    is_closed = not problem.space.has_external_zones
    if at_origins is not None and at_destinations is not None and is_closed:
        names = list(segments.modes)
        at_destinations = agreeing_ends(at_destinations, at_origins.sum(0), names, book.notes)
    modes = tuple(segments.modes.values())
    mode_costs = _mode_costs(segments.costs, modes, problem, book.notes)
    return Segments(
        modes,
        None if at_origins is None else frozen(at_origins),
        None if at_destinations is None else frozen(at_destinations),
        tuple(mode_costs),
        tuple(mode_costs.values()),
    )


def _on_zones(
    segments: SegmentTotals | None, problem: Problem, axis: int, book: AccountBook, are_shares: bool
) -> Ints | None:
    """(zone, segment): one end's totals in whole numbers, or None if it has none.

    A zone of the area has its margin, shared out. An external zone has the sums of its members.
    """
    if segments is None:
        return None
    frame = segments.frame
    source = segments.provenance.source
    side = _ENDS[axis]
    inside = problem.space.inside[axis]
    ids = problem.space.sides[axis].ids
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
        book.notes += note_differences(counts, margin, ids, source, side)
    totals[inside] = share_out_margin(counts, margin)
    before = counts.sum()
    for k, members in enumerate(problem.space.sides[axis].members):
        of_members = frame.reindex(members).sum()
        totals[inside.stop + k] = of_members.round()
        before += of_members.sum()
    book.rescaled(SEGMENT_ENDS[axis], f"fitting to the {side} totals", before, totals.sum())
    return totals


def note_differences(
    counts: Floats, margin: Ints, ids: tuple[str, ...], source: str, side: str
) -> list[str]:
    """A note on how the (zone, segment) counts differ from the margin, or no note if they agree.

    Differences that are too large for them to count the same people are refused.
    """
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


def share_out_margin(counts: Floats, margin: Ints) -> Floats:
    """(zone, segment): each zone's margin, shared as its counts are, by largest remainders.

    A zone with no counts takes the overall shares.
    """
    counts = np.where(counts.any(1, keepdims=True), counts, counts.sum(0) + 1e-9)
    shares = counts / counts.sum(1, keepdims=True)
    rows = zip(shares, margin.tolist(), strict=True)
    return np.array([round_keeping_sum((row * trips).round(6), trips) for row, trips in rows])


def agreeing_ends(ends: Ints, sent: Ints, names: list[str], notes: list[str]) -> Ints:
    """The destinations' (zone, segment) totals, fitted by Furness to the shares in `sent`.

    `sent` is (segment,): the origins' trips, whose sum may differ if the ends are estimates. Each
    zone keeps its own sum, in whole numbers. Ends that differ too much are refused.
    """
    sums = ends.sum(0)
    margin = ends.sum(1)
    trips = int(margin.sum())
    shares = sent / max(sent.sum(), 1)
    wanted = round_keeping_sum((shares * trips).round(6), trips).astype(np.int64)
    if (sums == wanted).all():
        return ends
    gaps = np.abs(sums - wanted)
    moved = gaps.sum() // 2
    worst = int(gaps.argmax())
    figures = f"{sent[worst]:,}", f"{sums[worst]:,}"
    if sent.sum() != trips:
        figures = f"{shares[worst]:.1%} of the trips", f"{sums[worst] / trips:.1%}"
    example = f'"{names[worst]}" has {figures[0]} at the origins and {figures[1]} there'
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
    return fit_both_ways(ends, margin, wanted)


def fit_both_ways(counts: Floats | Ints, rows: Ints, columns: Ints) -> Ints:
    """Whole numbers like the counts, with these row and column sums, by Furness and rounding."""
    seed = np.asarray(counts, float) + 1e-6 * rows[:, None] / max(rows.sum(), 1)
    by_column, by_row = furness_factors(seed.T, columns, rows, np.ones(len(rows)), 2000, 1e-3)
    return _rounded_both_ways(seed * by_column * by_row[:, None], rows, columns)


def _rounded_both_ways(values: Floats, rows: Ints, columns: Ints) -> Ints:
    """A table with each value rounded down or up so that it has these row and column sums.

    This is controlled rounding, by a maximum flow. A small fraction goes up only if need be.
    """
    low = np.floor(values).astype(np.int64)
    height, width = values.shape
    source = height + width
    sink = source + 1
    spare = np.maximum(np.concatenate([rows - low.sum(1), columns - low.sum(0)]), 0)
    for least in (0.3, 0.01, 0):  # the fraction that a value needs, to be rounded up
        i, j = np.nonzero(values - low >= least)
        tails = np.concatenate([i, np.full(height, source), height + np.arange(width)])
        heads = np.concatenate([height + j, np.arange(height), np.full(width, sink)])
        capacities = np.concatenate([np.ones(len(i)), spare]).astype(np.int32)
        graph = csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
        whole: Ints = low + maximum_flow(graph, source, sink).flow[:height, height:source].toarray()
        if (whole.sum(1) == rows).all() and (whole.sum(0) == columns).all():
            return whole
    raise InputError("The segments at the two ends cannot be made to agree. Give one end only.")


def _mode_costs(
    costs: Mapping[str, Pairs], modes: tuple[Modes, ...], problem: Problem, notes: list[str]
) -> dict[Modes, Floats]:
    """The (origin, destination) costs of each mode that has its own, with NaN where not given."""
    matrices: dict[Modes, Floats] = {}
    for name, pairs in costs.items():
        costed = parse_mode(name)
        if costed == (NO_TRIP,) or not any(set(costed) & set(members) for members in modes):
            raise InputError(f"There are costs for {name}, but no segment is that mode. Drop them.")
        matrix = frozen(pairs.on(problem.origins, problem.destinations, np.nan))
        matrices[costed] = matrix
        if (matrix < 0).any() or not (np.isfinite(matrix) & (matrix > 0)).any():
            raise InputError(
                f"{pairs.source} must hold costs of zero or more between the zones of the table. "
                "Check its ids, and write inf for a pair with no route."
            )
        notes.append(f"The mode {name} has its own costs, from {Path(pairs.source).name}.")
    return matrices
