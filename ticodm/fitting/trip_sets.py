"""True tables of trips that are not a census's commuting, in folders like those of `world.py`."""

from pathlib import Path
from typing import NamedTuple

from ticodm.fitting.examples import Example
from ticodm.fitting.world import read_set
from ticodm.inputs.trip_kinds import TRIP_NAMES, TripKind


class TripSource(NamedTuple):
    """What is known of a set beyond its files."""

    kind: TripKind
    city: str  # sets of one city share their geography, and are left out together
    expansion: float = 1.0  # of a survey: a cell's sampling variance over its mean


_PURPOSES: dict[str, TripKind] = {
    "all": "all",
    "school": "school",
    "work": "work",
    **dict.fromkeys(("health", "leisure", "shopping"), "other"),
}
SOURCES = {
    "manhattan_taxi": TripSource("taxi", "New York"),
    "nyc_green_taxi": TripSource("taxi", "New York"),
    "london_tube": TripSource("transit", "London"),
    "london_school": TripSource("school", "London"),
    "singapore_bus": TripSource("transit", "Singapore"),
    "spain_phones": TripSource("all", "Spain"),
    "denmark_migration": TripSource("other", "Denmark"),
    "toronto_work": TripSource("work", "Toronto", 24),
    **{f"sao_paulo_{name}": TripSource(kind, "São Paulo", 650) for name, kind in _PURPOSES.items()},
}


def trip_source(name: str) -> TripSource:
    """A set that is not listed is a full count, and its name is its city's and then its kind."""
    if name in SOURCES:
        return SOURCES[name]
    city, _, word = name.rpartition("_")
    return next((TripSource(x, city) for x in TRIP_NAMES if x == word), TripSource("other", name))


def read_trips(folder: Path) -> list[Example]:
    return read_set(folder, trip_source(folder.name).expansion).areas
