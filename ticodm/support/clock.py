"""Periods of the day, as sets of its minutes."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ticodm.support.arrays import Mask

MINUTES = 1440  # in a day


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
