"""The zones of a table and all that is counted on them, which need no costs to be checked."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import block_array, csr_array, eye_array

from ticodm.building.coarse_flows import CoarseFlows, join_coarse_flows
from ticodm.building.segments import SEGMENT_ENDS, Given, implied_margins, read_segments
from ticodm.building.zones import Side, choose_zones
from ticodm.errors import InputError, require_number
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.files.ids import in_order
from ticodm.files.provenance import Provenance
from ticodm.files.values import Counts, Pairs, check_counts, positions
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import SegmentTotals, round_keeping_sum, rounded_pairs
from ticodm.problem.constraints import FREE, Constraints, check_size, make_constraints
from ticodm.support.arrays import Floats, Ints

# Rounding trip ends, known cells and coarse flows so that those which agreed still do.

_NAMES = ("origins", "destinations", "cells", "coarse_flows")
_AGREEMENT = 0.5  # sums that are this near are meant to be equal


def rounded_together(whole: "TripEnds", exact: "TripEnds", book: AccountBook) -> "TripEnds":
    """Mend values that were each rounded alone, by rounding the fewest the other way.

    Both must list the same zones, cells and pairs of groups, in the same order.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    start, values = (np.concatenate(_values(each)) for each in (whole, exact))
    spare = _spare_trips(whole)
    slack = spare @ values
    # Totals that disagreed before are left for the usual refusal.
    least = np.where(slack > -_AGREEMENT, 0, -np.inf)
    most = np.where(np.abs(slack) < _AGREEMENT, 0, np.inf)
    if ((least <= spare @ start) & (spare @ start <= most)).all():
        return whole
    low, high = np.minimum(np.floor(values), start), np.maximum(np.ceil(values), start)
    before = _values(whole)
    parts = np.repeat(np.arange(4), [len(each) for each in before])
    # The sum of all the trips is kept, unless the values can then not agree.
    counted = parts == next(k for k in (0, 1, 3) if len(before[k]))
    for give in (0, np.inf):
        total = LinearConstraint(counted, counted @ start - give, counted @ start + give)
        found = milp(
            low + high - 2 * values + np.where(start == low, 1, -1),
            constraints=[LinearConstraint(spare, least, most), total],
            integrality=np.ones(len(values)),
            bounds=Bounds(low, high),
            options={"mip_rel_gap": 0.01},
        )
        if found.x is not None:
            break
    else:
        return whole
    after = [found.x.round()[parts == k] for k in range(4)]
    for name, *sums in zip(_NAMES, before, after, strict=True):
        book.rescaled(name, "rounding to agree with the other totals", *map(np.sum, sums))
    sent, received, cells, flows = after
    coarse = whole.coarse
    if coarse:
        trips = coarse.trips.copy()
        trips.data = flows.astype(np.int64)
        coarse = replace(coarse, trips=trips)
    return whole._replace(
        sent=whole.sent and replace(whole.sent, ids=pd.Index(whole.rows.ids), values=sent),
        received=whole.received
        and replace(whole.received, ids=pd.Index(whole.columns.ids), values=received),
        cells=whole.cells and replace(whole.cells, values=cells),
        coarse=coarse,
    )


def _values(ends: "TripEnds") -> list[Floats]:
    flows = ends.coarse.trips.data if ends.coarse else None
    parts = (*ends.margins, ends.cells.values if ends.cells else None, flows)
    return [np.zeros(0) if each is None else np.asarray(each, float) for each in parts]


def _spare_trips(ends: "TripEnds") -> csr_array:
    """Each row takes from a total the parts that it holds, which must not leave less than none."""
    sizes = [len(each) for each in _values(ends)]
    rows: list[dict[int, Any]] = []
    cells, coarse = ends.cells, ends.coarse
    places: list[Ints] = []
    if cells:
        places = [
            pd.Index(ends.rows.ids).get_indexer(cells.origins)[cells.rows],
            pd.Index(ends.columns.ids).get_indexer(cells.destinations)[cells.columns],
        ]
        rows += [
            {axis: eye_array(size), 2: -_sums(places[axis], size)}
            for axis, size in enumerate(sizes[:2])
            if size
        ]
    if coarse:
        pairs, groups = coarse.trips.tocoo(), (coarse.origins, coarse.destinations)
        for axis, (side, own) in enumerate(zip(groups, (pairs.row, pairs.col), strict=True)):
            count = len(side.names)
            rows += [{axis: _sums(side.of_zones, count), 3: -_sums(own, count)}] * bool(sizes[axis])
        if cells:
            width = pairs.shape[1]
            blocks = groups[0].of_zones[places[0]] * width + groups[1].of_zones[places[1]]
            listed = pd.Index(pairs.row.astype(np.int64) * width + pairs.col).get_indexer(blocks)
            # Cells in a pair of groups that is not listed have a total of none.
            holders = _sums(np.where(listed < 0, sizes[3], listed), sizes[3] + 1)
            rows.append({3: eye_array(sizes[3] + 1, sizes[3]), 2: -holders})
    if sizes[0] and sizes[1]:
        ones = [csr_array(np.ones((1, size))) for size in sizes[:2]]
        rows.append({0: ones[0], 1: -ones[1]})
    empty = [csr_array((1, size)) for size in sizes]
    return block_array([empty, *([row.get(k) for k in range(4)] for row in rows)], format="csr")


def _sums(groups: Ints, count: int) -> csr_array:
    members = np.arange(len(groups))
    return csr_array((np.ones(len(groups)), (groups, members)), (count, len(groups)))


# Making totals whole numbers, and making the two margins agree.

_LARGE_RESCALING = 0.05


def rounded(
    sent: Counts | None, received: Counts | None, book: AccountBook
) -> tuple[Counts | None, Counts | None]:
    """Whole margins that keep their sums. Two sums less than a trip apart become one."""
    sums = [float(margin.values.sum()) for margin in (sent, received) if margin]
    whole = [size for size in sums if size % 1 == 0]
    common = round((whole or [sum(sums) / len(sums)])[0]) if sums and np.ptp(sums) < 1 else None

    def each(margin: Counts | None, name: str) -> Counts | None:
        if margin is None or not (margin.values % 1).any():
            return margin
        ids = in_order(margin.ids)  # so that the order of the rows breaks no tie
        values = round_keeping_sum(margin.on(ids, margin.source), common)
        book.rescaled(name, "rounding", margin.values.sum(), values.sum())
        book.notes.append(
            f"The {name} were rounded to whole numbers, from a sum of "
            f"{margin.values.sum():,.2f} to {values.sum():,.0f}."
        )
        return Counts(margin.provenance, pd.Index(ids), values)

    return each(sent, "origins"), each(received, "destinations")


def balanced(
    sent: Counts | None,
    received: Counts | None,
    rows: Side,
    columns: Side,
    balance: str | None,
    book: AccountBook,
) -> tuple[Counts | None, Counts | None]:
    """The margins, with the one that `balance` names rescaled to the total of the other."""
    if sent is None or received is None:
        if balance is not None:
            raise InputError("Balancing needs both margins. Give both, or leave out --balance.")
        return sent, received
    if sent.values.sum() == received.values.sum():
        if balance is not None:
            book.not_used("balance", "the two totals agree already")
        return sent, received
    if balance is None:
        raise InputError(
            f"The origins in {sent.source} sum to {sent.values.sum():,.0f}, but the destinations "
            f"in {received.source} to {received.values.sum():,.0f}. If they count people who "
            "cross the boundary of these zones, give --open. If they should agree, correct one, "
            "or name the one to rescale: --balance origins or --balance destinations."
        )
    is_rows = balance == "origins"
    margin, side, other = (sent, rows, received) if is_rows else (received, columns, sent)
    before, after = round(margin.values.sum()), round(other.values.sum())
    if before == 0:
        raise InputError(f"{margin.source} is all zeros, so it cannot be rescaled. Correct it.")
    note = f"The {balance} were rescaled from {before:,} to {after:,} trips."
    book.rescaled(balance, "rescaling to the other total", margin.values.sum(), after)
    if abs(after - before) > _LARGE_RESCALING * before:
        book.warn(
            f"{note} That changes the {balance} by {after / before - 1:+.0%}. Totals that differ "
            "so much usually count people who cross the boundary, and rescaling puts them all "
            "inside it. If so, use --open in place of --balance."
        )
    else:
        book.notes.append(note)
    values = margin.on(side.ids, side.source)
    values = values * after / values.sum() if (values % 1).any() else rescale(values, after)
    scaled = Counts(margin.provenance, pd.Index(side.ids), values)
    return (scaled, received) if is_rows else (sent, scaled)


def rescale(counts: Floats, total: int) -> Floats:
    """Share `total` in proportion to the counts, by largest remainders; earlier zones win ties."""
    # Python integers, since a count times a total can pass 64 bits.
    whole = [int(count) for count in counts]
    size = sum(whole)
    shares, remainders = zip(*(divmod(count * total, size) for count in whole), strict=True)
    result = np.array(shares, float)
    largest = sorted(range(len(whole)), key=lambda k: -remainders[k])
    result[largest[: total - sum(shares)]] += 1
    return result


# The zones of a table and all that is counted on them, which need no costs to be checked.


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
            reading = next(iter(cells.provenance.notes), "") if cells else ""
            raise InputError(f"{', '.join(sources)}: {error} {reading}".strip()) from None


def trip_ends(
    inputs: Inputs, sides: tuple[Side, Side] | None, book: AccountBook, costs: Pairs | None = None
) -> TripEnds:
    """Whole margins that agree, on these `sides` or else on the zones that the inputs list.

    The `inputs` are read already. `costs` are those of a network, if the inputs have none.
    """
    error = _ends_error(inputs)
    sent, received = (
        _counts(inputs, name, whole=not (inputs.round or error))
        for name in ("origins", "destinations")
    )
    if error and not (sent or received or inputs.segments or inputs.destination_segments):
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
    costs = inputs.cost or costs
    cells, flows = (_trips(inputs, name, book) for name in ("cells", "coarse_flows"))
    total, by_end = _total(inputs), (inputs.segments, inputs.destination_segments)
    split = read_segments(by_end, inputs.segment_mode, inputs.mode_cost, book)
    if split is not None:
        must_agree = not (inputs.open or error) and inputs.balance is None
        sent, received = implied_margins(
            split, (sent, received), cells, total, notes, must_agree=must_agree
        )
    mapped = inputs.centroids if inputs.zones is None else inputs.zones
    rows, columns = sides or choose_zones(sent or homes, received, posts, costs, cells, mapped)
    has_area = inputs.area is not None and flows is not None
    area = inputs.area.among({*rows.ids, *columns.ids}, []) if has_area else []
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
        ends = _as_estimates(ends, error, book, must_agree=not inputs.open)
    if inputs.round and not _has_fractions(inputs):
        book.not_used("round", "the totals and any known trips are whole numbers already")
    elif inputs.round and (cells or coarse):
        # A margin that was rescaled, or made from segments, has no other value to go back to.
        starts, finishes = (
            given if given and own and abs(given.values.sum() - own.values.sum()) < 1 else own
            for given, own in zip(exact, (ends.sent, ends.received), strict=True)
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
    return error


def _sums_of_base(inputs: Inputs, book: AccountBook) -> tuple[Counts, Counts]:
    """Estimates of the trip ends, where an earlier table is all that tells of them."""
    if inputs.base is None or inputs.base_zones is not None:
        raise InputError(
            "--ends-error describes --origins and --destinations. Give one or both, or a --base on "
            "the same zones, whose sums then stand for them."
        )
    base = inputs.base.checked(whole=False)
    book.notes.append(
        f"The trip ends are the sums of {Path(base.source).name}, {base.values.sum():,.0f} trips "
        "in all, so its scale matters."
    )
    starts, finishes = (base.trip_ends(axis) for axis in (0, 1))
    return (
        Counts(Provenance(base.source), starts.index, starts.to_numpy()),
        Counts(Provenance(base.source), finishes.index, finishes.to_numpy()),
    )


def _as_estimates(ends: TripEnds, error: float, book: AccountBook, *, must_agree: bool) -> TripEnds:
    starts, finishes = ends.margins
    if must_agree and starts is not None and finishes is not None:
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
    pairs: Pairs | None = getattr(inputs, name)
    if pairs is None:
        return None
    if inputs.round and book:
        pairs = rounded_pairs(pairs)
        book.open(name, pairs.provenance)
    return pairs.checked(whole=book is not None)


def _has_fractions(inputs: Inputs) -> bool:
    """Or had, before an earlier step rounded them."""
    names = ("origins", "destinations", "jobs", "cells", "coarse_flows", *SEGMENT_ENDS)
    for counted in filter(None, (getattr(inputs, name) for name in names)):
        is_table = isinstance(counted, SegmentTotals)
        values = counted.frame.to_numpy(float) if is_table else counted.values
        if counted.provenance.is_rounded or (values % 1 > 0).any():
            return True
    return bool((inputs.total or 0) % 1)


def _counts(inputs: Inputs, name: str, *, whole: bool) -> Counts | None:
    counts: Counts | None = getattr(inputs, name)
    return counts and counts.checked(whole=whole)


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
    return counts and Counts(counts.provenance, pd.Index(side.ids), _on(counts, side))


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
