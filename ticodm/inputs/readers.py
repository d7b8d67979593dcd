"""The reader of each kind of input.

Each reader takes a path or a Python object, and returns a typed value with its provenance.
The libraries are imported late, because the configuration needs only their names.
"""

from collections.abc import Callable, Mapping
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ticodm.files.columns import PARTS, Choice
from ticodm.files.provenance import provenance_of

if TYPE_CHECKING:
    from ticodm.inputs.labelled import (
        BandTable,
        Counts,
        Lookup,
        Pairs,
        RouteShareRows,
        SegmentTotals,
        Shapes,
        ZoneList,
    )
    from ticodm.network.links import CountRows


class Reader(NamedTuple):
    read: Callable[[Any, Choice, bool], Any]  # the data, its columns, and whether to round
    parts: tuple[str, ...]  # the columns that may be named, besides the values
    unit: str = "trips"  # of its line in the account


def _totals(data: Any, choice: Choice, round: bool) -> "Counts":
    """Fractions are kept here, so that all the totals can be rounded to agree."""
    from ticodm.census.ons import read_jobs
    from ticodm.files.tabular.counts import read_counts
    from ticodm.files.tabular.frames import frame_counts
    from ticodm.inputs.labelled import counts_from

    if not _is_path(data):
        return counts_from(frame_counts(data, choice), choice.input)
    read = read_jobs if choice.input == "jobs" else read_counts
    series = read(data, column=choice, whole=not round and choice.input != "residents")
    return counts_from(series, choice.input)


def _pairs(data: Any, choice: Choice, kind: Any) -> "Pairs":
    from ticodm.files.tabular.frames import frame_pairs
    from ticodm.files.tabular.pairs import read_pairs
    from ticodm.inputs.labelled import pairs_from

    if _is_path(data):
        frame = read_pairs(data, kind=kind, column=choice)
    else:
        frame = frame_pairs(data, choice, kind=kind)
    return pairs_from(frame, choice.input, counts=kind != "costs")


def _trips(data: Any, choice: Choice, round: bool) -> "Pairs":
    return _pairs(data, choice, "amounts" if round else "counts")


def _amounts(data: Any, choice: Choice, round: bool) -> "Pairs":
    return _pairs(data, choice, "amounts")


def _sample(data: Any, choice: Choice, round: bool) -> "Pairs":
    """Rounding would not make an expanded table a sample."""
    return _pairs(data, choice, "sample")


def _bands(data: Any, choice: Choice, round: bool) -> "BandTable":
    from ticodm.inputs.bands import read_bands
    from ticodm.inputs.labelled import BandTable, detached

    frame = read_bands(data, choice)
    return BandTable(
        *detached(frame, choice.input),
        unit=frame.attrs.get("unit"),
        is_census=bool(frame.attrs.get("is_census")),
        are_counts=bool(frame.attrs["are_counts"]),
    )


def _costs(data: Any, choice: Choice, round: bool) -> "Pairs":
    return _pairs(data, choice, "costs")


def _shapes(data: Any, choice: Choice, round: bool) -> "Shapes":
    from ticodm.files.vector import read_zones
    from ticodm.inputs.labelled import shapes_from

    return shapes_from(read_zones(data) if _is_path(data) else data, choice)


def _zone_list(data: Any, choice: Choice, round: bool) -> "ZoneList":
    from ticodm.files.tabular.grid import named_column, read_zone_list
    from ticodm.inputs.labelled import zone_list_from

    # A text that names no file is more likely a lone id, which is refused as such.
    is_file = _is_path(data) and (not isinstance(data, str) or Path(data).exists())
    ids = read_zone_list(data) if is_file else data
    name = choice.zone or choice.value
    return zone_list_from(ids if name is None else named_column(ids, name), choice.input)


def _lookup(data: Any, choice: Choice, round: bool) -> "Lookup":
    from ticodm.files.tabular.grid import read_zone_list
    from ticodm.inputs.labelled import as_lookup

    return as_lookup(read_zone_list(data) if _is_path(data) else data, choice)


def _segments(data: Any, choice: Choice, round: bool) -> "SegmentTotals":
    from ticodm.inputs.labelled import SegmentTotals, detached
    from ticodm.inputs.segments import read_segment_totals

    frame = read_segment_totals(data, choice, whole=not round)
    return SegmentTotals(*detached(frame, choice.input))


def _mode_costs(data: Any, choice: Choice, round: bool) -> Any:
    if not isinstance(data, Mapping):
        return data  # for `build_problem` to refuse
    return {
        mode: costs if provenance_of(costs) else _costs(costs, choice, round)
        for mode, costs in data.items()
    }


def _traffic_counts(data: Any, choice: Choice, round: bool) -> "CountRows":
    from ticodm.inputs.labelled import detached
    from ticodm.inputs.traffic_counts import read_traffic_counts
    from ticodm.network.links import CountRows

    frame = read_traffic_counts(data, choice)
    return CountRows(*detached(frame, choice.input), frame.attrs.get("crs", ()))


def _route_shares(data: Any, choice: Choice, round: bool) -> "RouteShareRows":
    from ticodm.inputs.labelled import RouteShareRows, detached
    from ticodm.inputs.traffic_counts import read_route_shares

    return RouteShareRows(*detached(read_route_shares(data, choice), choice.input))


COUNTS, SHAPES = Reader(_totals, ("zone",)), Reader(_shapes, ("zone",), "zones")
JOBS, PEOPLE = COUNTS._replace(unit="jobs"), COUNTS._replace(unit="people")
BANDS, SEGMENTS = Reader(_bands, ("zone",)), Reader(_segments, ("zone",))
TRIPS, BASE = Reader(_trips, PARTS), Reader(_amounts, PARTS)
SAMPLE = Reader(_sample, (*PARTS, "weight"))
COSTS, MODE_COSTS = Reader(_costs, PARTS, "pairs"), Reader(_mode_costs, PARTS, "pairs")
ZONE_LIST = Reader(_zone_list, ("zone",), "zones")
GROUPS, LINKS = Reader(_lookup, PARTS, "rows"), Reader(_lookup, ("old", "new"), "rows")
_LINK = ("link_id", "from_node", "to_node")
_OF_A_COUNT = ("x", "y", "direction", "road", "error", "station", "screenline", "year", "period")
TRAFFIC_COUNTS = Reader(_traffic_counts, (*_LINK, *_OF_A_COUNT), "counts")
ROUTE_SHARES = Reader(_route_shares, (*_LINK, "origin", "destination"), "rows")
STREETS = Reader(lambda data, *_: data, (), "links")  # it takes other inputs, so is read later


def _is_path(data: Any) -> bool:
    return isinstance(data, str | PathLike)
