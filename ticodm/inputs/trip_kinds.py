"""The kinds of trip that a table may hold."""

from typing import Literal, TypeAlias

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
