"""The reader of each kind of input.

Each reader takes a path or a Python object, and returns a typed value with its provenance.
The libraries are imported late, because the configuration needs only their names.
"""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike, fspath
from typing import TYPE_CHECKING, Any, NamedTuple

from ticodm.files.columns import PARTS, Choice
from ticodm.files.provenance import Provenance, provenance_of, source_of

if TYPE_CHECKING:
    from ticodm.files.pair_rows import Kind
    from ticodm.files.values import Counts, Pairs
    from ticodm.files.vector import Shapes
    from ticodm.inputs.labelled import (
        BandTable,
        Lookup,
        RouteShareRows,
        SegmentTotals,
        TimeOfDay,
        ZoneList,
    )
    from ticodm.inputs.stations import StationRows
    from ticodm.network.links import CountRows


class Reader(NamedTuple):
    """How one kind of input is read, and how the account counts it."""

    read: Callable[..., Any]  # from the path or object, its `Choice`, and whether to round
    parts: tuple[str, ...]  # the columns that may be named, besides the values
    unit: str = "trips"  # of its line in the account
    has_layers: bool = False  # it may be given by those of period, class and purpose in `parts`
    takes_periods: bool = False  # `read` also takes the names of the run's periods


def _totals(source: Any, choice: Choice, round: bool) -> "Counts":
    """Counts by zone. Fractions are kept here, so that all the totals can be rounded to agree."""
    from ticodm.census.ons import read_jobs
    from ticodm.files.tabular.counts import read_counts

    whole = not round and choice.input != "residents"
    if choice.input == "jobs" and isinstance(source, str | PathLike):
        return read_jobs(fspath(source), column=choice, whole=whole)
    return read_counts(source, column=choice, whole=whole)


def _pairs(source: Any, choice: Choice, kind: "Kind") -> "Pairs":
    from ticodm.files.tabular.pairs import read_pairs

    return read_pairs(source, kind=kind, column=choice)


def _trips(source: Any, choice: Choice, round: bool) -> "Pairs":
    """Trips by pair, which must be whole numbers unless they are to be rounded."""
    return _pairs(source, choice, "amounts" if round else "counts")


def _amounts(source: Any, choice: Choice, round: bool) -> "Pairs":
    """Trips by pair in any scale."""
    return _pairs(source, choice, "amounts")


def _sample(source: Any, choice: Choice, round: bool) -> "Pairs":
    """A survey's trips by pair. Rounding would not make an expanded table a sample."""
    return _pairs(source, choice, "sample")


def _costs(source: Any, choice: Choice, round: bool) -> "Pairs":
    return _pairs(source, choice, "costs")


def _mode_costs(sources: Any, choice: Choice, round: bool) -> Any:
    """The costs of each mode as `Pairs`. Anything but a mapping is left to be refused later."""
    if not isinstance(sources, Mapping):
        return sources
    return {
        mode: costs if provenance_of(costs) else _costs(costs, choice, round)
        for mode, costs in sources.items()
    }


def _shapes(source: Any, choice: Choice, round: bool) -> "Shapes":
    """A map from a file, or a user's object as it is, which is checked where it is used."""
    from ticodm.files.vector import Shapes, read_zones

    if isinstance(source, str | PathLike):
        return Shapes(Provenance(str(source)), read_zones(fspath(source)), choice)
    return Shapes(Provenance(source_of(source, choice.input)), source, choice)


def _bands(source: Any, choice: Choice, round: bool) -> "BandTable":
    from ticodm.inputs.bands import read_bands

    return read_bands(source, choice)


def _zone_list(source: Any, choice: Choice, round: bool) -> "ZoneList":
    from ticodm.inputs.labelled import read_area

    return read_area(source, choice)


def _lookup(source: Any, choice: Choice, round: bool) -> "Lookup":
    from ticodm.inputs.labelled import read_zone_lookup

    return read_zone_lookup(source, choice)


def _segments(source: Any, choice: Choice, round: bool) -> "SegmentTotals":
    from ticodm.inputs.segments import read_segment_totals

    return read_segment_totals(source, choice, whole=not round)


def _stations(source: Any, choice: Choice, round: bool) -> "StationRows":
    from ticodm.inputs.stations import read_stations

    return read_stations(source, choice)


def _traffic_counts(
    source: Any, choice: Choice, round: bool, periods: Sequence[str] = ()
) -> "CountRows":
    from ticodm.inputs.traffic_counts import read_traffic_counts

    return read_traffic_counts(source, choice, periods)


def _route_shares(source: Any, choice: Choice, round: bool) -> "RouteShareRows":
    from ticodm.inputs.route_shares import read_route_shares

    return read_route_shares(source, choice)


def _time_of_day(source: Any, choice: Choice, round: bool) -> "TimeOfDay":
    from ticodm.inputs.time_of_day import read_time_of_day

    return read_time_of_day(source, choice)


COUNTS = Reader(_totals, ("zone",))
TRIP_ENDS = Reader(_totals, ("zone", "period", "class", "purpose"), has_layers=True)
JOBS = COUNTS._replace(unit="jobs")
PEOPLE = COUNTS._replace(unit="people")
SHAPES = Reader(_shapes, ("zone",), "zones")
BANDS = Reader(_bands, ("zone",))
SEGMENTS = Reader(_segments, ("zone", "period", "class"), has_layers=True)
TRIPS = Reader(_trips, PARTS)
CELLS = Reader(_trips, (*PARTS, "period", "class"), has_layers=True)
BASE = Reader(_amounts, (*PARTS, "period", "class"), has_layers=True)
TIME_OF_DAY = Reader(_time_of_day, ("purpose", "period", "outward", "return", "kind"), "rows")
SAMPLE = Reader(_sample, (*PARTS, "weight"))
COSTS = Reader(_costs, PARTS, "pairs")
MODE_COSTS = Reader(_mode_costs, PARTS, "pairs")
ZONE_LIST = Reader(_zone_list, ("zone",), "zones")
STATIONS = Reader(_stations, ("zone",), "stations")
GROUPS = Reader(_lookup, PARTS, "rows")
LINKS = Reader(_lookup, ("old", "new"), "rows")
_LINK = ("link_id", "from_node", "to_node")
_OF_A_COUNT = ("x", "y", "direction", "road", "error", "station", "screenline", "year", "period")
_TURN = ("via_node", "from_link", "to_link", "movement")
_OF_A_PART = ("lane", "class", "date", "start", "end", "hour", "minute", "duration")
TRAFFIC_COUNTS = Reader(
    _traffic_counts,
    (*_LINK, *_TURN, *_OF_A_COUNT, *_OF_A_PART, "use"),
    "counts",
    takes_periods=True,
)
ROUTE_SHARES = Reader(_route_shares, (*_LINK, "origin", "destination"), "rows")
STREETS = Reader(lambda source, *_: source, (), "links")  # it takes other inputs, so is read later
