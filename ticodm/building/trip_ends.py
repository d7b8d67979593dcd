"""The zones of a table and all that is counted on them, which need no costs to be checked.

Here the margins are made whole numbers, and made to agree with each other and with known trips.
"""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy.sparse import block_array, csr_array, eye_array

from ticodm.building.coarse_flows import CoarseFlows, join_coarse_flows
from ticodm.building.segments import SEGMENT_ENDS, SegmentInputs, implied_margins, read_segments
from ticodm.building.zones import Side, choose_zones
from ticodm.errors import InputError, require_number
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.files.ids import in_order
from ticodm.files.provenance import Provenance
from ticodm.files.values import Counts, Pairs, check_counts, positions
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.labelled import SegmentTotals, round_keeping_sum, rounded_pairs
from ticodm.inputs.vehicles import road_spaces
from ticodm.problem.constraints import FREE, Constraints, check_size, make_constraints
from ticodm.support.arrays import Floats, Ints

_Margins: TypeAlias = tuple[Counts | None, Counts | None]  # of the origins and the destinations

MARGINS = ("origins", "destinations")  # the inputs, by axis
BY_GROUP = "rescaling each part to the other end"  # a kind of omission, for the account
LARGE_RESCALING = 0.05  # the share of a margin by which rescaling it earns a warning
AGREEMENT = 0.5  # trips: sums that are this near are meant to be equal
# The inputs that are rounded together, and the place of each among them.
_ROUNDED = ("origins", "destinations", "cells", "coarse_flows")
_ORIGINS, _DESTINATIONS, _CELLS, _FLOWS = range(4)


class TripEnds(NamedTuple):
    """The listed zones of a table, and all that its inputs count on them."""

    rows: Side
    columns: Side
    sent: Counts | None  # the origins' exact margin
    received: Counts | None  # the destinations'
    total: float | None
    residents: Floats | None  # (origin,)
    jobs: Floats | None  # (destination,)
    cells: Pairs | None
    coarse: CoarseFlows | None
    segments: SegmentInputs | None
    costs: Pairs | None  # as they were given
    estimated: EstimatedEnds | None = None  # the same figures are then the residents and jobs

    @property
    def margins(self) -> tuple[Floats | None, Floats | None]:
        """The exact totals, as (origin,) and (destination,) in the order of the sides."""
        return _on(self.sent, self.rows), _on(self.received, self.columns)

    def constraints(self, *, names_inputs: bool = True) -> Constraints:
        """The constraints of a table on just these zones.

        With `names_inputs`, a refusal starts with the sources of the totals and cells.
        """
        origin_totals, destination_totals = self.margins
        origins, destinations = self.rows.ids, self.columns.ids
        cells = self.cells
        try:
            known = cells.on(origins, destinations, FREE).astype(np.int64) if cells else None
            return make_constraints(
                (len(origins), len(destinations)),
                origin_totals=origin_totals,
                destination_totals=destination_totals,
                total=self.total,
                known=known,
                blocks=self.coarse.blocks() if self.coarse else None,
                origins=origins,
                destinations=destinations,
            )
        except InputError as error:
            counted = (self.sent, self.received, cells, self.coarse)
            sources = [counts.source for counts in counted if counts is not None]
            if not (sources and names_inputs):
                raise
            # Cells that do not fit may be the wrong way round.
            reading = next(iter(cells.provenance.notes), "") if cells else ""
            raise InputError(f"{', '.join(sources)}: {error} {reading}".strip()) from None


def trip_ends(
    inputs: Inputs,
    sides: tuple[Side, Side] | None,
    book: AccountBook,
    costs: Pairs | None = None,
    *,
    are_zones_settled: bool = False,
) -> TripEnds:
    """Whole margins that agree, on these `sides` or else on the zones that the inputs list.

    The `inputs` are read already. `costs` are those of a network, if the inputs have none. If an
    earlier run settled the zones, nothing is said of their choice, or of opening their boundary.
    """
    error = _ends_error(inputs)
    unrounded = _given_margins(inputs, sides, book)
    sent, received = unrounded if error else _rounded(*unrounded, book)
    residents = _counts(inputs, "residents", whole=False)
    jobs = _counts(inputs, "jobs", whole=False)
    if sent and residents:
        raise InputError("--residents stands in for --origins. Give one of the two.")
    costs = inputs.cost or costs
    # Distant zones are merged, so the limit is then on the area and not on the country.
    is_merged = inputs.area is not None and costs is None
    if sent and received and not is_merged:
        check_size((len(sent.ids), len(received.ids)))
    cells = _whole_trips(inputs, "cells", book)
    flows = _whole_trips(inputs, "coarse_flows", book)
    total = _total(inputs)
    by_segment = inputs.segments, inputs.destination_segments
    vehicles = road_spaces(inputs)
    segments = read_segments(by_segment, inputs.segment_mode, inputs.mode_cost, book, vehicles)
    if segments is not None:
        must_agree = not (inputs.open or error) and inputs.balance is None
        sent, received = implied_margins(
            segments, (sent, received), cells, total, book.notes, must_agree=must_agree
        )
    zone_map = inputs.centroids if inputs.zones is None else inputs.zones
    sides = sides or choose_zones(sent or residents, received, jobs, costs, cells, zone_map)
    join = partial(_joined_flows, inputs, sides, (bool(sent), bool(received)))
    coarse, rows, columns = join(flows, book)
    if not is_merged:
        check_size((len(rows.ids), len(columns.ids)))
    if not are_zones_settled:
        book.notes += _notes_on_zones((sent, received), (rows, columns))
    if inputs.open and inputs.balance is not None:
        raise InputError("With --open the two totals need not agree. Leave out --balance.")
    is_balanced = _is_balanced(inputs, (sent, received))
    if not (inputs.open or (error and inputs.balance is None) or is_balanced):
        sent, received = _balanced(
            (sent, received), (rows, columns), inputs.balance, book, may_open=not are_zones_settled
        )
    if cells is not None:
        _check_listed(cells, rows, columns)
    sizes = _sizes(residents, rows), _sizes(jobs, columns)
    ends = TripEnds(rows, columns, sent, received, total, *sizes, cells, coarse, segments, costs)
    if error:
        ends = _as_estimates(ends, error, book, must_agree=not inputs.open)
    if inputs.round and not _has_fractions(inputs):
        book.not_used("round", "the totals and any known trips are whole numbers already")
    elif inputs.round and (cells or coarse):
        exact = ends._replace(
            sent=_before_rounding(ends.sent, unrounded[0]),
            received=_before_rounding(ends.received, unrounded[1]),
            cells=inputs.cells and inputs.cells.checked(whole=False),
        )
        if flows:
            exact_flows = inputs.coarse_flows.checked(whole=False)
            exact = exact._replace(coarse=join(exact_flows, AccountBook(Inputs()))[0])
        ends = _rounded_together(ends, exact, book)
    return ends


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


# Checking each input


def _ends_error(inputs: Inputs) -> float | None:
    """The checked relative error of estimated trip ends, or None if they are exact."""
    if inputs.ends_error is None:
        return None
    error = require_number(inputs.ends_error, "ends error")
    if not 0 < error < 1:
        raise InputError(f"--ends-error is a share between 0 and 1, such as 0.2, not {error:g}.")
    return error


def _given_margins(inputs: Inputs, sides: tuple[Side, Side] | None, book: AccountBook) -> _Margins:
    """The checked margins before any rounding, cut to the `sides` if there are any."""
    are_estimates = inputs.ends_error is not None
    whole = not (inputs.round or are_estimates)
    sent = _counts(inputs, "origins", whole=whole)
    received = _counts(inputs, "destinations", whole=whole)
    if are_estimates and not (sent or received or inputs.segments or inputs.destination_segments):
        sent, received = _sums_of_base(inputs, book)
    if sides:
        return _cut(sent, sides[0]), _cut(received, sides[1])
    return sent, received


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
    sent = base.trip_ends(0)
    received = base.trip_ends(1)
    return (
        Counts(Provenance(base.source), sent.index, sent.to_numpy()),
        Counts(Provenance(base.source), received.index, received.to_numpy()),
    )


def _counts(inputs: Inputs, name: str, *, whole: bool) -> Counts | None:
    """The named input by zone, if it was given, after refusing any value that is not a count."""
    counts: Counts | None = getattr(inputs, name)
    return counts and counts.checked(whole=whole)


def _whole_trips(inputs: Inputs, name: str, book: AccountBook) -> Pairs | None:
    """The named input of trips by pair as checked whole numbers, rounded if the inputs say so."""
    pairs: Pairs | None = getattr(inputs, name)
    if pairs is None:
        return None
    if inputs.round:
        pairs = rounded_pairs(pairs)
        book.open(name, pairs.provenance)
    return pairs.checked()


def _total(inputs: Inputs) -> float | None:
    """The checked number of all trips, if it was given, rounded if the inputs say so."""
    if inputs.total is None:
        return None
    total = require_number(inputs.total, "total")
    if inputs.round:
        total = float(np.round(total))
    check_counts(np.array([total]), lambda _: "The total")
    return total


def _joined_flows(
    inputs: Inputs,
    sides: tuple[Side, Side],
    has_totals: tuple[bool, bool],
    flows: Pairs | None,
    book: AccountBook,
) -> tuple[CoarseFlows | None, Side, Side]:
    """Any coarse flows with the group of each zone, and the sides, which the groups may narrow."""
    if flows is None and inputs.groups is None:
        return None, *sides
    area = []
    if inputs.area is not None and flows is not None:
        area = inputs.area.among({*sides[0].ids, *sides[1].ids}, [])
    return join_coarse_flows(
        flows,
        lookup=inputs.groups,
        sides=sides,
        has_totals=has_totals,
        is_open=inputs.open,
        area=set(area),
        book=book,
    )


def _notes_on_zones(margins: _Margins, sides: tuple[Side, Side]) -> list[str]:
    """For each side that has no margin, a note of the input that its zones came from."""
    return [
        f"The {name} are the {len(side.ids):,} zones of {Path(side.source).name}."
        for name, side, margin in zip(("origins", "destinations"), sides, margins, strict=True)
        if margin is None
    ]


def _check_listed(cells: Pairs, rows: Side, columns: Side) -> None:
    """Refuse a known cell outside the study area."""
    for side, listed, used in (
        (rows, cells.origins, cells.rows),
        (columns, cells.destinations, cells.columns),
    ):
        positions(pd.Index(side.ids), list(listed[np.unique(used)]), side.source, cells.source)


def _on(counts: Counts | None, side: Side) -> Floats | None:
    """(zone,): any counts, in the order of a side's zones, all of which they must list."""
    return None if counts is None else counts.on(side.ids, side.source)


def _cut(counts: Counts | None, side: Side) -> Counts | None:
    """Any counts, with only the zones of this side."""
    if counts is None:
        return None
    return Counts(counts.provenance, pd.Index(side.ids), counts.on(side.ids, side.source))


def _sizes(counts: Counts | None, side: Side) -> Floats | None:
    """(zone,): any residents or jobs of a side's zones, which must not all be zero."""
    sizes = _on(counts, side)
    if counts and sizes is not None and not sizes.any():
        raise InputError(f"{counts.source} is zero in every zone. Correct it or leave it out.")
    return sizes


def _as_estimates(ends: TripEnds, error: float, book: AccountBook, *, must_agree: bool) -> TripEnds:
    """The trip ends with their margins made estimates, which also serve as the zones' sizes.

    `error` is each zone's relative error. If the two sides `must_agree`, as in a closed area, a gap
    between their sums that it cannot explain gives a warning.
    """
    sent, received = ends.margins
    if must_agree and sent is not None and received is not None:
        error_of_gap = error * np.sqrt(sent @ sent + received @ received)
        if abs(sent.sum() - received.sum()) > 4 * error_of_gap + 1:
            book.warn(
                f"The origins sum to {sent.sum():,.0f} and the destinations to "
                f"{received.sum():,.0f}, which errors of {error:.0%} in each zone cannot explain. "
                "The table comes between them. If one side is better, rescale the other with "
                "--balance."
            )
    return ends._replace(
        sent=None,
        received=None,
        residents=ends.residents if sent is None else _sizes(ends.sent, ends.rows),
        jobs=ends.jobs if received is None else _sizes(ends.received, ends.columns),
        estimated=EstimatedEnds(sent, received, error),
    )


# Making the two margins whole, and making them agree


def _rounded(sent: Counts | None, received: Counts | None, book: AccountBook) -> _Margins:
    """Whole margins that keep their sums. Two sums less than a trip apart become one."""
    sums = [float(margin.values.sum()) for margin in (sent, received) if margin]
    common = None
    if sums and np.ptp(sums) < 1:
        whole_sums = [trips for trips in sums if trips % 1 == 0]
        common = round(whole_sums[0] if whole_sums else sum(sums) / len(sums))

    def whole(margin: Counts | None, name: str) -> Counts | None:
        """One margin in whole numbers. Any rounding is entered in the book under `name`."""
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

    return whole(sent, "origins"), whole(received, "destinations")


def _is_balanced(inputs: Inputs, margins: _Margins) -> bool:
    """Whether an earlier step balanced the two margins, period by period or by purpose."""
    sent, received = margins
    if not (sent and received) or abs(sent.values.sum() - received.values.sum()) > 1e-3:
        return False
    ends = filter(None, (getattr(inputs, name) for name in (*MARGINS, *SEGMENT_ENDS)))
    return any(part.what == BY_GROUP for side in ends for part in side.provenance.omissions)


def _balanced(
    margins: _Margins,
    sides: tuple[Side, Side],
    balance: str | None,
    book: AccountBook,
    *,
    may_open: bool,
) -> _Margins:
    """The margins, with the one that `balance` names rescaled to the total of the other.

    A large rescaling is warned of if the user `may_open` the area instead.
    """
    sent, received = margins
    if sent is None or received is None:
        if balance is not None:
            raise InputError("Balancing needs both margins. Give both, or leave out --balance.")
        return margins
    if sent.values.sum() == received.values.sum():
        if balance is not None:
            book.not_used("balance", "the two totals agree already")
        return margins
    if balance is None:
        raise InputError(
            f"The origins in {sent.source} sum to {sent.values.sum():,.0f}, but the destinations "
            f"in {received.source} to {received.values.sum():,.0f}. If they count people who "
            "cross the boundary of these zones, give --open. If they should agree, correct one, "
            "or name the one to rescale: --balance origins or --balance destinations."
        )
    axis = 0 if balance == "origins" else 1
    margin, other = (received, sent) if axis else (sent, received)
    before = round(margin.values.sum())
    after = round(other.values.sum())
    if before == 0:
        raise InputError(f"{margin.source} is all zeros, so it cannot be rescaled. Correct it.")
    note = f"The {balance} were rescaled from {before:,} to {after:,} trips."
    book.rescaled(balance, "rescaling to the other total", margin.values.sum(), after)
    if may_open and abs(after - before) > LARGE_RESCALING * before:
        book.warn(
            f"{note} That changes the {balance} by {after / before - 1:+.0%}. Totals that differ "
            "so much usually count people who cross the boundary, and rescaling puts them all "
            "inside it. If so, use --open in place of --balance."
        )
    else:
        book.notes.append(note)
    side = sides[axis]
    values = margin.on(side.ids, side.source)
    values = values * after / values.sum() if (values % 1).any() else rescale(values, after)
    scaled = Counts(margin.provenance, pd.Index(side.ids), values)
    return (sent, scaled) if axis else (scaled, received)


# Rounding margins, known cells and coarse flows so that those which agreed still do


def _has_fractions(inputs: Inputs) -> bool:
    """Whether any input of counts has fractions, or had them before an earlier step rounded it."""
    names = ("origins", "destinations", "jobs", "cells", "coarse_flows", *SEGMENT_ENDS)
    for counted in filter(None, (getattr(inputs, name) for name in names)):
        is_table = isinstance(counted, SegmentTotals)
        values = counted.frame.to_numpy(float) if is_table else counted.values
        if counted.provenance.is_rounded or (values % 1 > 0).any():
            return True
    return bool((inputs.total or 0) % 1)


def _before_rounding(margin: Counts | None, unrounded: Counts | None) -> Counts | None:
    """A margin as it was given. One that was rescaled, or made from segments, stays as it is."""
    if margin and unrounded and abs(unrounded.values.sum() - margin.values.sum()) < 1:
        return unrounded
    return margin


def _rounded_together(whole: TripEnds, exact: TripEnds, book: AccountBook) -> TripEnds:
    """Mend values that were each rounded alone, by rounding the fewest the other way.

    This is controlled rounding, solved as an integer programme. `whole` and `exact` must list the
    same zones, cells and pairs of groups, in the same order.
    """
    from scipy.optimize import Bounds, LinearConstraint, milp

    before = _rounded_values(whole)
    start = np.concatenate(before)
    values = np.concatenate(_rounded_values(exact))
    spare = _spare_trips(whole)
    slack = spare @ values
    # Totals that disagreed before are left for the usual refusal.
    least = np.where(slack > -AGREEMENT, 0, -np.inf)
    most = np.where(np.abs(slack) < AGREEMENT, 0, np.inf)
    if ((least <= spare @ start) & (spare @ start <= most)).all():
        return whole
    low = np.minimum(np.floor(values), start)
    high = np.maximum(np.ceil(values), start)
    parts = np.repeat(np.arange(len(before)), [len(part) for part in before])
    # The sum of all the trips is kept, unless the values can then not agree.
    counted = parts == next(k for k in (_ORIGINS, _DESTINATIONS, _FLOWS) if len(before[k]))
    for leeway in (0, np.inf):
        total = LinearConstraint(counted, counted @ start - leeway, counted @ start + leeway)
        solution = milp(
            low + high - 2 * values + np.where(start == low, 1, -1),
            constraints=[LinearConstraint(spare, least, most), total],
            integrality=np.ones(len(values)),
            bounds=Bounds(low, high),
            options={"mip_rel_gap": 0.01},
        )
        if solution.x is not None:
            break
    else:
        return whole
    after = [solution.x.round()[parts == k] for k in range(len(before))]
    for name, old, new in zip(_ROUNDED, before, after, strict=True):
        book.rescaled(name, "rounding to agree with the other totals", old.sum(), new.sum())
    return _with_rounded_values(whole, after)


def _rounded_values(ends: TripEnds) -> list[Floats]:
    """The values of each input in `_ROUNDED`, which are empty for one that was not given."""
    cells = ends.cells.values if ends.cells else None
    flows = ends.coarse.trips.data if ends.coarse else None
    parts = (*ends.margins, cells, flows)
    return [np.zeros(0) if part is None else np.asarray(part, float) for part in parts]


def _with_rounded_values(ends: TripEnds, values: list[Floats]) -> TripEnds:
    """The trip ends with new values for each input in `_ROUNDED`."""
    sent, received, cells, flows = values
    coarse = ends.coarse
    if coarse:
        trips = coarse.trips.copy()
        trips.data = flows.astype(np.int64)
        coarse = replace(coarse, trips=trips)
    return ends._replace(
        sent=ends.sent and replace(ends.sent, ids=pd.Index(ends.rows.ids), values=sent),
        received=ends.received
        and replace(ends.received, ids=pd.Index(ends.columns.ids), values=received),
        cells=ends.cells and replace(ends.cells, values=cells),
        coarse=coarse,
    )


def _spare_trips(ends: TripEnds) -> csr_array:
    """The matrix that gives, from all the `_rounded_values`, each total less the parts it holds.

    None of those differences may be negative.
    """
    sizes = [len(part) for part in _rounded_values(ends)]
    margins = [axis for axis in (_ORIGINS, _DESTINATIONS) if sizes[axis]]
    rows: list[dict[int, csr_array]] = []  # of blocks, by the input that each multiplies
    cells, coarse = ends.cells, ends.coarse
    zones: list[Ints] = []  # of each known cell, by axis
    if cells:
        zones.append(pd.Index(ends.rows.ids).get_indexer(cells.origins)[cells.rows])
        zones.append(pd.Index(ends.columns.ids).get_indexer(cells.destinations)[cells.columns])
        for axis in margins:
            rows.append({axis: eye_array(sizes[axis]), _CELLS: -_summing(zones[axis], sizes[axis])})
    if coarse:
        flows = coarse.trips.tocoo()
        groups = coarse.origins, coarse.destinations
        for axis in margins:
            count = len(groups[axis].names)
            of_flows = _summing((flows.row, flows.col)[axis], count)
            rows.append({axis: _summing(groups[axis].of_zones, count), _FLOWS: -of_flows})
        if cells:
            width, count = flows.shape[1], sizes[_FLOWS]
            blocks = groups[0].of_zones[zones[0]] * width + groups[1].of_zones[zones[1]]
            listed = pd.Index(flows.row.astype(np.int64) * width + flows.col).get_indexer(blocks)
            # Cells in a pair of groups that is not listed have a total of none.
            of_cells = _summing(np.where(listed < 0, count, listed), count + 1)
            rows.append({_FLOWS: eye_array(count + 1, count), _CELLS: -of_cells})
    if len(margins) == 2:
        ones = [csr_array(np.ones((1, sizes[axis]))) for axis in margins]
        rows.append({_ORIGINS: ones[0], _DESTINATIONS: -ones[1]})
    empty = [csr_array((1, size)) for size in sizes]  # which gives every block its width
    filled = ([row.get(k) for k in range(len(sizes))] for row in rows)
    return block_array([empty, *filled], format="csr")


def _summing(groups: Ints, count: int) -> csr_array:
    """(group, member): the matrix that sums values within each of `count` groups."""
    members = np.arange(len(groups))
    return csr_array((np.ones(len(groups)), (groups, members)), (count, len(groups)))
