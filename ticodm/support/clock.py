"""Periods of the day, as sets of its minutes."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from ticodm.support.arrays import Floats, Mask

Journeys: TypeAlias = Literal["all", "to work", "from work"]

MINUTES = 1440  # in a day
# Set: the percentage of a weekday's trips that start in each hour, rounded from usual profiles.
_ALL_TRIPS = (
    *(0.6, 0.4, 0.3, 0.4, 0.7, 1.9, 4.3, 7.0, 7.5, 5.6, 5.2, 5.4),
    *(5.7, 5.8, 6.3, 7.2, 7.9, 8.0, 6.2, 4.5, 3.3, 2.6, 1.9, 1.3),
)
_TO_WORK = (
    *(0.2, 0.1, 0.2, 0.5, 1.8, 6.5, 15.0, 28.0, 24.0, 7.5, 3.0, 2.0),
    *(2.0, 2.2, 1.5, 1.0, 1.0, 1.0, 0.7, 0.5, 0.4, 0.4, 0.3, 0.2),
)
_FROM_WORK = (
    *(0.8, 0.4, 0.3, 0.2, 0.2, 0.4, 0.7, 0.8, 0.6, 0.6, 0.7, 1.3),
    *(3.0, 3.5, 5.0, 9.5, 19.0, 26.0, 12.5, 5.0, 3.0, 2.5, 2.5, 1.5),
)
_PROFILES = {"all": _ALL_TRIPS, "to work": _TO_WORK, "from work": _FROM_WORK}


@dataclass(frozen=True)
class Period:
    """A named part of the day. One that passes midnight has two spans."""

    name: str
    spans: tuple[tuple[int, int], ...]  # the start and the end of each, in minutes after midnight

    @classmethod
    def between(cls, name: str, start: int, end: int) -> "Period":
        """The period from one minute of the day to another, which may be on the next day."""
        spans = [(start, end)] if start < end else [(start, MINUTES), (0, end)]
        return cls(name, tuple(span for span in spans if span[0] < span[1]))

    @property
    def minutes(self) -> Mask:
        """(minute,): those of the day that it holds."""
        is_held = np.zeros(MINUTES, bool)
        for start, end in self.spans:
            is_held[start:end] = True
        return is_held

    @property
    def hours(self) -> float:
        """How long it lasts."""
        return sum(end - start for start, end in self.spans) / 60

    @property
    def times(self) -> str:
        """Its spans as text, such as `07:00-10:00`. Two that meet at midnight are joined."""
        spans = list(self.spans)
        if len(spans) > 1 and spans[-2][1] == MINUTES and spans[-1][0] == 0:
            spans[-2:] = [(spans[-2][0], spans[-1][1])]
        return " and ".join(f"{clock_time(start)}-{clock_time(end)}" for start, end in spans)


def clock_time(minute: int) -> str:
    """A minute of the day as HH:MM."""
    return f"{minute // 60:02}:{minute % 60:02}"


def period_names(periods: Sequence[Period]) -> list[str]:
    """The name of each period, in order."""
    return [period.name for period in periods]


def usual_profile(journeys: Journeys = "all") -> Floats:
    """(minute,): the share of a weekday's journeys of this kind that usually start in each."""
    by_minute = np.repeat(_PROFILES[journeys], 60)
    return np.asarray(by_minute / by_minute.sum())


def usual_shares(periods: Sequence[Period], journeys: Journeys = "all") -> Floats:
    """(period,): the share of the `usual_profile` in each. With no periods, one has it all."""
    profile = usual_profile(journeys)
    return np.array([profile[period.minutes].sum() for period in periods] or [1.0])
