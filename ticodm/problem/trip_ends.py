"""The zones of a table and all that is counted on them, which need no costs to be checked."""

from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, require_number
from ticodm.files.tabular.counts import check_counts
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs, flag
from ticodm.inputs.labelled import Counts, Pairs, as_counts, as_pairs, as_zone_ids, positions
from ticodm.inputs.rounding import rounded_pairs
from ticodm.problem.coarse_flows import CoarseFlows, join_coarse_flows
from ticodm.problem.constraints import FREE, Constraints, check_size, make_constraints
from ticodm.problem.observations.estimated_ends import EstimatedEnds
from ticodm.problem.rounding import rounded_together
from ticodm.problem.segment_totals import SEGMENT_ENDS, Given, implied_margins, read_segments
from ticodm.problem.totals import balanced, rounded
from ticodm.problem.zones import Side, choose_zones
from ticodm.support.arrays import Floats


class TripEnds(NamedTuple):
    rows: Side
    columns: Side
    sent: Counts | None
    received: Counts | None
    total: float | None
    residents: Floats | None
    jobs: Floats | None
    cells: Pairs | None
    coarse: CoarseFlows | None
    segments: Given | None
    costs: Pairs | None  # as they were given
    estimated: EstimatedEnds | None = None  # the same figures are then the residents and jobs

    @property
    def margins(self) -> tuple[Floats | None, Floats | None]:
        return _on(self.sent, self.rows), _on(self.received, self.columns)

    def constraints(self) -> Constraints:
        """Those of a closed table."""
        (sent, received), cells, ids = self.margins, self.cells, (self.rows.ids, self.columns.ids)
        try:
            return make_constraints(
                (len(ids[0]), len(ids[1])),
                origin_totals=sent,
                destination_totals=received,
                total=self.total,
                known=None if cells is None else cells.on(*ids, FREE).astype(np.int64),
                blocks=self.coarse.blocks() if self.coarse else None,
                origins=ids[0],
                destinations=ids[1],
            )
        except InputError as error:
            given = (self.sent, self.received, cells, self.coarse)
            if not (sources := [data.source for data in given if data is not None]):
                raise
            # Cells that do not fit may be the wrong way round.
            reading = cells.reading if cells else ""
            raise InputError(f"{', '.join(sources)}: {error} {reading}".strip()) from None


def trip_ends(
    inputs: Inputs, sides: tuple[Side, Side] | None, book: AccountBook, costs: Pairs | None = None
) -> TripEnds:
    """Whole margins that agree, on these `sides` or else on the zones that the inputs list.

    `costs` are those of a network, if the inputs have none.
    """
    error = _ends_error(inputs)
    sent, received = (
        _counts(inputs, name, whole=not (inputs.round or error))
        for name in ("origins", "destinations")
    )
    if error and not (sent or received):
        sent, received = _sums_of_base(inputs, book)
    if sides:
        sent, received = _cut(sent, sides[0]), _cut(received, sides[1])
    notes, exact = book.notes, (sent, received)
    if not error:
        sent, received = rounded(sent, received, book)
    homes, posts = (_counts(inputs, name, whole=False) for name in ("residents", "jobs"))
    if sent and homes:
        raise InputError("--residents stands in for --origins. Give one of the two.")
    # Distant zones are merged, so the limit is then on the area and not on the country.
    is_merged = inputs.area is not None and costs is None and inputs.cost is None
    if sent and received and not is_merged:
        check_size((len(sent.ids), len(received.ids)))
    costs = costs if inputs.cost is None else as_pairs(inputs.cost, "cost", counts=False)
    cells, flows = (_trips(inputs, name, book) for name in ("cells", "coarse_flows"))
    total, by_end = _total(inputs), (inputs.segments, inputs.destination_segments)
    split = read_segments(by_end, inputs.segment_mode, inputs.mode_cost, book, round=inputs.round)
    if split is not None:
        must_agree = not inputs.open and inputs.balance is None
        sent, received = implied_margins(
            split, (sent, received), cells, total, notes, must_agree=must_agree
        )
    mapped = inputs.centroids if inputs.zones is None else inputs.zones
    rows, columns = sides or choose_zones(sent or homes, received, posts, costs, cells, mapped)
    has_area = inputs.area is not None and flows is not None
    area = as_zone_ids(inputs.area, {*rows.ids, *columns.ids}, []) if has_area else []
    join = partial(
        join_coarse_flows,
        lookup=inputs.groups,
        sides=(rows, columns),
        has_totals=(bool(sent), bool(received)),
        is_open=inputs.open,
        area=set(area),
    )
    coarse = None
    if flows is not None or inputs.groups is not None:
        coarse, rows, columns = join(flows, book=book)
    if not is_merged:
        check_size((len(rows.ids), len(columns.ids)))
    notes += [
        f"The {name} are the {len(side.ids):,} zones of {Path(side.source).name}."
        for name, side, margin in (("origins", rows, sent), ("destinations", columns, received))
        if margin is None
    ]
    if inputs.open and inputs.balance is not None:
        raise InputError("With --open the two totals need not agree. Leave out --balance.")
    if not (inputs.open or (error and inputs.balance is None)):
        sent, received = balanced(sent, received, rows, columns, inputs.balance, book)
    if cells is not None:
        _check_listed(cells, rows, columns)
    sizes = _sizes(homes, rows), _sizes(posts, columns)
    ends = TripEnds(rows, columns, sent, received, total, *sizes, cells, coarse, split, costs)
    if error:
        ends = _as_estimates(ends, error, book)
    if inputs.round and not _has_fractions(inputs):
        book.not_used("round", "the totals and any known trips are whole numbers already")
    elif inputs.round and (cells or coarse):
        # A margin that was rescaled, or made from segments, has no other value to go back to.
        starts, finishes = (
            given if given and own and abs(given.values.sum() - own.values.sum()) < 1 else own
            for given, own in zip(exact, (sent, received), strict=True)
        )
        cells, flows = (_trips(inputs, name, None) for name in ("cells", "coarse_flows"))
        coarse = join(flows, book=AccountBook(Inputs()))[0] if flows else None
        before = ends._replace(sent=starts, received=finishes, cells=cells, coarse=coarse)
        ends = rounded_together(ends, before, book)
    return ends


def _ends_error(inputs: Inputs) -> float | None:
    if inputs.ends_error is None:
        return None
    if not 0 < (error := require_number(inputs.ends_error, "ends error")) < 1:
        raise InputError(f"--ends-error is a share between 0 and 1, such as 0.2, not {error:g}.")
    for name in ("open", "area", "coarse_flows", *SEGMENT_ENDS):
        if name in inputs.given():
            raise InputError(
                f"{flag(name)} needs trip ends that are met exactly. Leave it out, or leave out "
                "--ends-error."
            )
    return error


def _sums_of_base(inputs: Inputs, book: AccountBook) -> tuple[Counts, Counts]:
    """Estimates of the trip ends, where an earlier table is all that tells of them."""
    if inputs.base is None or inputs.base_zones is not None:
        raise InputError(
            "--ends-error describes --origins and --destinations. Give one or both, or a --base on "
            "the same zones, whose sums then stand for them."
        )
    base = as_pairs(inputs.base, "base", counts=True, whole=False)
    book.notes.append(
        f"The trip ends are the sums of {Path(base.source).name}, {base.values.sum():,.0f} trips "
        "in all, so its scale matters."
    )
    starts, finishes = (base.trip_ends(axis) for axis in (0, 1))
    return (
        Counts(base.source, starts.index, starts.to_numpy()),
        Counts(base.source, finishes.index, finishes.to_numpy()),
    )


def _as_estimates(ends: TripEnds, error: float, book: AccountBook) -> TripEnds:
    starts, finishes = ends.margins
    if starts is not None and finishes is not None:
        sums = starts.sum(), finishes.sum()
        if abs(sums[0] - sums[1]) > 4 * error * np.sqrt(starts @ starts + finishes @ finishes) + 1:
            book.warn(
                f"The origins sum to {sums[0]:,.0f} and the destinations to {sums[1]:,.0f}, which "
                f"errors of {error:.0%} in each zone cannot explain. The table comes between them. "
                "If one side is better, rescale the other with --balance."
            )
    return ends._replace(
        sent=None,
        received=None,
        residents=ends.residents if starts is None else _sizes(ends.sent, ends.rows),
        jobs=ends.jobs if finishes is None else _sizes(ends.received, ends.columns),
        estimated=EstimatedEnds(starts, finishes, error),
    )


def _trips(inputs: Inputs, name: str, book: AccountBook | None) -> Pairs | None:
    """Trips by pair. They are rounded if the inputs say so, and there is a `book` to tell."""
    if (data := getattr(inputs, name)) is None:
        return None
    if inputs.round and book:
        book.open(name, data := rounded_pairs(data, name))
    return as_pairs(data, name, counts=True, whole=book is not None)


def _has_fractions(inputs: Inputs) -> bool:
    """Or had, before an earlier step rounded them."""
    names = ("origins", "destinations", "jobs", "cells", "coarse_flows", *SEGMENT_ENDS)
    for data in (each for name in names if (each := getattr(inputs, name)) is not None):
        values = np.asarray(pd.DataFrame(data).get("value", data), float)
        if data.attrs.get("is_rounded") or (values % 1 > 0).any():
            return True
    return bool((inputs.total or 0) % 1)


def _counts(inputs: Inputs, name: str, *, whole: bool) -> Counts | None:
    data = getattr(inputs, name)
    return None if data is None else as_counts(data, name, whole=whole)


def _total(inputs: Inputs) -> float | None:
    if inputs.total is None:
        return None
    total = require_number(inputs.total, "total")
    total = float(np.round(total)) if inputs.round else total
    check_counts(np.array([total]), lambda _: "The total")
    return total


def _on(counts: Counts | None, side: Side) -> Any:
    return None if counts is None else counts.on(side.ids, side.source)


def _cut(counts: Counts | None, side: Side) -> Counts | None:
    return counts and Counts(counts.source, pd.Index(side.ids), _on(counts, side))


def _sizes(counts: Counts | None, side: Side) -> Floats | None:
    values: Floats | None = _on(counts, side)
    if counts and values is not None and not values.any():
        raise InputError(f"{counts.source} is zero in every zone. Correct it or leave it out.")
    return values


def _check_listed(cells: Pairs, rows: Side, columns: Side) -> None:
    """Refuse a known cell outside the study area."""
    for side, listed, used in (
        (rows, cells.origins, cells.rows),
        (columns, cells.destinations, cells.columns),
    ):
        positions(pd.Index(side.ids), list(listed[np.unique(used)]), side.source, cells.source)
