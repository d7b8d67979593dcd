"""All that a run can be given, and so every flag, keyword, key of a city, reader and help."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, NamedTuple, TypeAlias, get_args

from ticodm.inputs import readers
from ticodm.inputs.readers import Reader

# The kinds of trip that a table may hold.
TripKind: TypeAlias = Literal["work", "school", "all", "transit", "taxi", "other"]

# Completes "The table holds".
TRIP_NAMES: dict[TripKind, str] = {
    "work": "journeys to work",
    "school": "journeys to school",
    "all": "trips for all purposes",
    "transit": "trips by public transport",
    "taxi": "trips by taxi",
    "other": "trips of some other kind",
}


Source: TypeAlias = Any  # the path of a file, or in Python the data themselves
CostUnit: TypeAlias = Literal["metres", "kilometres", "miles", "minutes", "seconds"]

OF_MODEL_NETWORK = ("network_units", "toll_weight", "distance_weight")

# The questions of docs/your-data.md.
TOTALS = "Totals for each zone"
COUNTED = "What those totals count"
APART = "How far apart the zones are"
KNOWN = "Anything else that you know"
WHEN = "When the trips are made"
ROADS = "Counts and flows on a network"
READING = "How the files are read"


class Option(NamedTuple):
    """How an input is asked for, read and checked."""

    question: str
    help: str
    reader: Reader | None = None
    entry: str | None = None  # of a mapping, as the command line spells one
    between: tuple[float, float | None] | None = None  # a number lies strictly within these
    city_key: str | None = None  # where a city's file has a key of its own for this
    describes: str | None = None  # the input without which it has no effect


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """All that a run can be given, as the command line, Python or a city's file fills it."""

    origins: Annotated[
        Source, Option(TOTALS, "Trips from each zone: zone, count.", readers.TRIP_ENDS)
    ] = None
    destinations: Annotated[
        Source, Option(TOTALS, "Trips to each zone: zone, count.", readers.TRIP_ENDS)
    ] = None
    total: Annotated[
        int | None, Option(TOTALS, "All trips, when there is no margin.", between=(0, None))
    ] = None
    jobs: Annotated[
        Source, Option(TOTALS, "The size of each destination: zone, count.", readers.JOBS)
    ] = None
    residents: Annotated[
        Source,
        Option(TOTALS, "The size of each origin that has no total: zone, count.", readers.PEOPLE),
    ] = None
    round: Annotated[
        bool, Option(TOTALS, "Round fractional counts to whole numbers with the same sum.")
    ] = False

    trips: Annotated[
        TripKind | None,
        Option(COUNTED, "The kind of trip. Without it, they are taken to be journeys to work."),
    ] = None
    area: Annotated[
        Source,
        Option(
            COUNTED,
            "The ids of the zones to report on, if the totals also cover their surroundings.",
            readers.ZONE_LIST,
            city_key="area",
        ),
    ] = None
    open: Annotated[
        bool, Option(COUNTED, "The totals count trips to and from places that are not listed.")
    ] = False
    external_stations: Annotated[
        Source,
        Option(
            COUNTED,
            "The zones that are roads across the area's edge: zone, and optionally through, the "
            "trips that enter there and leave by another. By default, those that a network marks.",
            readers.STATIONS,
        ),
    ] = None
    no_intrazonal: Annotated[
        bool, Option(COUNTED, "No trip stays in its zone, as in most road and rail matrices.")
    ] = False
    ends_error: Annotated[
        float | None,
        Option(
            COUNTED,
            "The trip ends are estimates with this relative error, such as 0.2, and are not met "
            "exactly.",
            between=(0, 1),
        ),
    ] = None
    balance: Annotated[
        Literal["origins", "destinations"] | None,
        Option(COUNTED, "Rescale this margin to the total of the other, in whole numbers."),
    ] = None

    zones: Annotated[
        Source,
        Option(
            APART,
            "Polygons or points. With no cost, costs are straight-line metres between them.",
            readers.SHAPES,
        ),
    ] = None
    centroids: Annotated[
        Source, Option(APART, "A population-weighted point for each zone.", readers.SHAPES)
    ] = None
    cost: Annotated[
        Source,
        Option(
            APART,
            "Costs in any unit: origin, destination, value, or a matrix with ids.",
            readers.COSTS,
        ),
    ] = None
    cost_unit: Annotated[
        CostUnit | None,
        Option(
            APART, "The unit of the costs, which narrows the intervals when there are no zones."
        ),
    ] = None
    absent_costs: Annotated[
        Literal["no-route", "reverse"] | None,
        Option(APART, "A pair with no cost has no route, or the cost of the opposite direction."),
    ] = None
    network: Annotated[
        Source,
        Option(
            APART,
            "A TNTP, GMNS, SUMO or MATSim network, whose times are the costs; or an OSM extract "
            "or OSMnx graph, "
            "along whose streets the costs are measured.",
            readers.STREETS,
            city_key="network",
        ),
    ] = None

    base: Annotated[
        Source,
        Option(KNOWN, "An earlier or modelled table in any scale, long or a matrix.", readers.BASE),
    ] = None
    base_zones: Annotated[
        Source,
        Option(
            KNOWN,
            "A lookup from the base's zones to these: old, new, and any factor.",
            readers.LINKS,
            describes="base",
        ),
    ] = None
    base_drift: Annotated[
        float | None,
        Option(
            KNOWN,
            "The base's drift, where 1 is that from 2011 to 2021.",
            between=(0, None),
            describes="base",
        ),
    ] = None
    survey: Annotated[
        Source,
        Option(
            KNOWN,
            "A random sample of the trips: counts by pair, or a row for each, with any weight.",
            readers.SAMPLE,
        ),
    ] = None
    bands: Annotated[
        Source,
        Option(
            KNOWN,
            "Trips by distance or cost: zone, then columns such as 2-5 and 60+.",
            readers.BANDS,
        ),
    ] = None
    within_share: Annotated[
        float | None,
        Option(KNOWN, "The share of trips that stay in their zone, such as 0.25.", between=(0, 1)),
    ] = None
    mean_cost: Annotated[
        float | None,
        Option(KNOWN, "The mean cost of a trip, in the unit of the costs.", between=(0, None)),
    ] = None
    mean_cost_error: Annotated[
        float | None,
        Option(
            KNOWN,
            "Its standard error; 2% of it by default.",
            between=(0, None),
            describes="mean_cost",
        ),
    ] = None
    coarse_flows: Annotated[
        Source,
        Option(KNOWN, "Exact trips between groups of zones, long or a matrix.", readers.TRIPS),
    ] = None
    groups: Annotated[
        Source,
        Option(
            KNOWN,
            "The group of each zone: zone, group, or ONS's lookup.",
            readers.GROUPS,
            describes="coarse_flows",
        ),
    ] = None
    cells: Annotated[
        Source,
        Option(
            KNOWN,
            "Known counts: origin, destination, value, or a matrix with blanks.",
            readers.CELLS,
        ),
    ] = None
    segments: Annotated[
        Source,
        Option(
            KNOWN,
            "Trips from each zone by mode or type of person: zone, then a column for each.",
            readers.SEGMENTS,
        ),
    ] = None
    destination_segments: Annotated[
        Source, Option(KNOWN, "The same for the trips to each zone.", readers.SEGMENTS)
    ] = None
    segment_mode: Annotated[
        Mapping[str, str] | None,
        Option(KNOWN, "The mode of a segment that is not recognised.", entry="NAME=MODE"),
    ] = None
    mode_cost: Annotated[
        Mapping[str, Source] | None,
        Option(KNOWN, "A mode's own costs, in any unit.", readers.MODE_COSTS, entry="MODE=FILE"),
    ] = None

    period: Annotated[
        Mapping[str, str] | None,
        Option(
            WHEN,
            "A period of the day, which may pass midnight. Trip ends, a base, known cells and "
            "counts may then be given by period.",
            entry="NAME=HH:MM-HH:MM",
        ),
    ] = None
    time_of_day: Annotated[
        Source,
        Option(
            WHEN,
            "The shares of each purpose's trips: purpose, period, outward, return. The trip ends "
            "are then productions and attractions, with a column purpose.",
            readers.TIME_OF_DAY,
        ),
    ] = None

    counts: Annotated[
        Source,
        Option(
            ROADS,
            "Vehicles counted: count, and a link, two nodes, a position or a turn.",
            readers.TRAFFIC_COUNTS,
        ),
    ] = None
    count_factor: Annotated[
        float | None,
        Option(ROADS, "Vehicles counted for each trip of the table.", between=(0, None)),
    ] = None
    hold_out: Annotated[
        float | None,
        Option(
            ROADS,
            "The share of the count stations to keep for validation, such as 0.2. A column use of "
            "the counts, calibration or validation, chooses them instead.",
            between=(0, 1),
            describes="counts",
        ),
    ] = None
    route_shares: Annotated[
        Source,
        Option(
            ROADS,
            "Your own assignment, in place of a network: link_id, origin, destination, share.",
            readers.ROUTE_SHARES,
        ),
    ] = None
    assign: Annotated[
        bool, Option(ROADS, "Give the flow on every link of the network, even with no counts.")
    ] = False
    turns: Annotated[
        bool, Option(ROADS, "Give the flow of every turn at a junction, as well as of every link.")
    ] = False
    assign_mode: Annotated[
        Literal["drive", "cycle", "walk"] | None,
        Option(ROADS, "The links to use, and the segments to assign. By default, drive."),
    ] = None
    pcu: Annotated[
        Mapping[str, float] | None,
        Option(ROADS, "The road space of a vehicle of that segment, in cars.", entry="CLASS=X"),
    ] = None
    network_units: Annotated[
        Literal["miles", "km", "metres", "feet"] | None,
        Option(ROADS, "The unit of length of a TNTP or GMNS network.", describes="network"),
    ] = None
    toll_weight: Annotated[
        float | None,
        Option(
            ROADS,
            "The time that one unit of a link's toll adds when routes are chosen.",
            between=(0, None),
            describes="network",
        ),
    ] = None
    distance_weight: Annotated[
        float | None,
        Option(
            ROADS, "The same for one unit of its length.", between=(0, None), describes="network"
        ),
    ] = None

    column: Annotated[
        Mapping[str, str] | None,
        Option(
            READING,
            "The column or matrix to read from an input. INPUT.zone, INPUT.origin and "
            "INPUT.destination name the columns of ids.",
            entry="INPUT=NAME",
            city_key="columns",
        ),
    ] = None

    @property
    def is_assigned(self) -> bool:
        """Whether the run loads its trips on the links of a network."""
        has_files = self.counts is not None or self.route_shares is not None
        return self.assign or self.turns or has_files

    @property
    def has_ends(self) -> bool:
        """Whether any trip ends are given, in all or by segment."""
        ends = self.origins, self.destinations, self.segments, self.destination_segments
        return any(value is not None for value in ends)

    @property
    def base_gives_ends(self) -> bool:
        """Whether the sums of the base stand for estimated trip ends."""
        return self.ends_error is not None and not self.has_ends and self.base_zones is None

    @property
    def may_have_fractional_ends(self) -> bool:
        """Whether the trip ends are to be rounded, are estimates, or are by purpose."""
        return self.round or self.ends_error is not None or self.time_of_day is not None

    def given(self) -> dict[str, Any]:
        """The inputs that are not at their defaults."""
        values = ((name, getattr(self, name)) for name in OPTIONS)
        return {name: value for name, value in values if value is not DEFAULTS[name]}

    def files(self) -> dict[str, Path]:
        """The inputs that are paths, by name."""
        sources = {name: value for name, value in self.given().items() if name in READERS}
        if isinstance(self.mode_cost, Mapping):
            sources |= {f"{mode} cost": value for mode, value in self.mode_cost.items()}
        return {k: Path(value) for k, value in sources.items() if isinstance(value, str | PathLike)}


TYPES: dict[str, Any] = {field.name: get_args(field.type)[0] for field in fields(Inputs)}
OPTIONS: dict[str, Option] = {field.name: get_args(field.type)[1] for field in fields(Inputs)}
DEFAULTS: dict[str, Any] = {field.name: field.default for field in fields(Inputs)}
READERS = {name: option.reader for name, option in OPTIONS.items() if option.reader}


def flag(name: str) -> str:
    """An input as the command line spells it, which is how messages name it."""
    return f"--{name.replace('_', '-')}" if name in OPTIONS else f"`{name}`"


def choices(name: str) -> tuple[str, ...]:
    """The words that an input may be, if it is one of a few."""
    words = [word for kind in get_args(TYPES[name]) for word in get_args(kind)]
    return tuple(word for word in words if isinstance(word, str))


# Forecasts

DEFAULT_DRIFT = 1.0
DEFAULT_ELASTICITY_ERROR = 0.25  # set: no true table shows a change in costs

ENDS = "The trip ends that change"
COSTS = "The zones and costs that change"
FUTURE = "How sure the future is"
SCENARIO_READING = OPTIONS["column"].question
SIZES = ("origins", "destinations", "residents", "jobs")
MAY_BE_FACTORS = (*SIZES, "cost")


def _as(name: str, question: str, text: str | None = None) -> Option:
    """The option of a reconstruction's input, under a scenario's question and help `text`."""
    return OPTIONS[name]._replace(question=question, help=text or OPTIONS[name].help)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """All that a forecast can change from its base run. What it leaves out is unchanged."""

    origins: Annotated[
        Source, _as("origins", ENDS, "Trips from some zones: zone, and a count or a factor.")
    ] = None
    destinations: Annotated[
        Source, _as("destinations", ENDS, "Trips to some zones: zone, and a count or a factor.")
    ] = None
    total: Annotated[int | None, _as("total", ENDS)] = None
    jobs: Annotated[
        Source, _as("jobs", ENDS, "Jobs in some zones: zone, and a count or a factor.")
    ] = None
    residents: Annotated[
        Source, _as("residents", ENDS, "Residents of some zones: zone, and a count or a factor.")
    ] = None
    segments: Annotated[
        Source,
        _as("segments", ENDS, "Trips from some zones: zone, then a column for each segment."),
    ] = None
    destination_segments: Annotated[Source, _as("destination_segments", ENDS)] = None
    balance: Annotated[Literal["origins", "destinations"] | None, _as("balance", ENDS)] = None
    round: Annotated[bool, _as("round", ENDS)] = False

    zones: Annotated[Source, _as("zones", COSTS, "The shapes of new or redrawn zones.")] = None
    centroids: Annotated[
        Source, _as("centroids", COSTS, "A population-weighted point for some zones.")
    ] = None
    cost: Annotated[
        Source,
        _as(
            "cost",
            COSTS,
            "Costs of some pairs, in the base run's unit or as factors. inf means no route.",
        ),
    ] = None
    cost_factor: Annotated[
        float | None, Option(COSTS, "Multiply every cost by this.", between=(0, None))
    ] = None
    absent_costs: Annotated[
        Literal["no-route", "reverse"] | None,
        _as(
            "absent_costs",
            COSTS,
            "A new zone's pair with no cost has no route; or each cost holds both ways.",
        ),
    ] = None
    network: Annotated[
        Source,
        _as("network", COSTS, "A table of links to close, change or add, or a whole new network."),
    ] = None

    network_units: Annotated[
        Literal["miles", "km", "metres", "feet"] | None, _as("network_units", COSTS)
    ] = None
    toll_weight: Annotated[float | None, _as("toll_weight", COSTS)] = None
    distance_weight: Annotated[float | None, _as("distance_weight", COSTS)] = None

    drift: Annotated[
        float | None,
        Option(
            FUTURE,
            "How far the pattern of trips drifts: 1, the default, is ten years, and 0 is none.",
        ),
    ] = None
    elasticity: Annotated[
        float | None,
        Option(
            FUTURE,
            "Of a typical pair's trips to its own cost, such as -0.8. By default, the base run's.",
        ),
    ] = None
    elasticity_error: Annotated[
        float | None,
        Option(FUTURE, f"Its relative standard error; {DEFAULT_ELASTICITY_ERROR} by default."),
    ] = None

    factors: Annotated[
        Sequence[Literal["origins", "destinations", "residents", "jobs", "cost"]] | None,
        Option(
            SCENARIO_READING,
            "An input that holds growth factors, though no heading says `factor` or `growth`.",
        ),
    ] = None
    column: Annotated[Mapping[str, str] | None, _as("column", SCENARIO_READING)] = None

    def inputs(self) -> Inputs:
        """The changes that are also inputs of a reconstruction, as `Inputs`."""
        return Inputs(**{name: getattr(self, name) for name in CHANGES if name in OPTIONS})


CHANGE_TYPES: dict[str, Any] = {field.name: get_args(field.type)[0] for field in fields(Scenario)}
CHANGES: dict[str, Option] = {field.name: get_args(field.type)[1] for field in fields(Scenario)}
CHANGE_DEFAULTS: dict[str, Any] = {field.name: field.default for field in fields(Scenario)}
