"""All that a scenario can change, and so every flag, keyword and key of a forecast."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Annotated, Any, Literal, get_args

from ticodm.inputs.declaration import OPTIONS, Inputs, Option, Source

DEFAULT_DRIFT = 1.0
DEFAULT_ELASTICITY_ERROR = 0.25  # set: no true table shows a change in costs

ENDS, COSTS = "The trip ends that change", "The zones and costs that change"
FUTURE, READING = "How sure the future is", OPTIONS["column"].question
SIZES = ("origins", "destinations", "residents", "jobs")
MAY_BE_FACTORS = (*SIZES, "cost")


def _as(name: str, question: str, text: str | None = None) -> Option:
    """An input that is read as a reconstruction reads it."""
    return OPTIONS[name]._replace(question=question, help=text or OPTIONS[name].help)


@dataclass(frozen=True, kw_only=True, eq=False)
class Scenario:
    """The command line, Python and a city's file each fill one. What it leaves out is unchanged."""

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
            READING,
            "An input that holds growth factors, though no heading says `factor` or `growth`.",
        ),
    ] = None
    column: Annotated[Mapping[str, str] | None, _as("column", READING)] = None

    def inputs(self) -> Inputs:
        """Those that a reconstruction has too."""
        return Inputs(**{name: getattr(self, name) for name in CHANGES if name in OPTIONS})


CHANGE_TYPES: dict[str, Any] = {each.name: get_args(each.type)[0] for each in fields(Scenario)}
CHANGES: dict[str, Option] = {each.name: get_args(each.type)[1] for each in fields(Scenario)}
CHANGE_DEFAULTS: dict[str, Any] = {each.name: each.default for each in fields(Scenario)}
