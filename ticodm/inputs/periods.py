"""The periods that a user declares, and the labels by which a file names periods or segments."""

import re
from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from ticodm.errors import InputError
from ticodm.files.tabular import headings
from ticodm.support.arrays import Mask
from ticodm.support.clock import MINUTES, Period, period_names

REST = "rest"  # the name of the period that holds the hours which no other does

_TIME = r"\s*(\d{1,2}):([0-5]\d)\s*"
_SPAN = re.compile(f"{_TIME}[-–]{_TIME}")
_WHOLE = re.compile(
    r"|daily|(all|whole|full)?[ _-]?day|24[ _-]?h(rs?|ours?)?"
    r"|all[ _](periods|classes|vehicles|modes|purposes|trips)"
)


def declared_periods(times: Any) -> tuple[Period, ...]:
    """The periods of `--period`, in the user's order. Bad times and overlaps are refused."""
    if times is None:
        return ()
    if not isinstance(times, Mapping):
        raise InputError(f"Give periods by name, as {{'AM': '07:00-10:00'}}, not {times!r}.")
    periods = tuple(_period(str(name).strip(), span) for name, span in times.items())
    for first, second in combinations(periods, 2):
        if first.name.casefold() == second.name.casefold():
            raise InputError(f"--period names {first.name} twice. Give each period its own name.")
        if (first.minutes & second.minutes).any():
            raise InputError(
                f"The periods {first.name} ({first.times}) and {second.name} ({second.times}) "
                "overlap. Each minute of the day can be in only one period."
            )
    return periods


def _period(name: str, span: Any) -> Period:
    """One period from its times, such as 22:00-06:00."""
    if not name:
        raise InputError("A --period has no name. Give one, as in AM=07:00-10:00.")
    times = _SPAN.fullmatch(str(span))
    minutes = [60 * int(times[k]) + int(times[k + 1]) for k in (1, 3)] if times else []
    if not minutes or max(minutes) > MINUTES:
        raise InputError(
            f"The period {name} needs a start and an end from 00:00 to 24:00, as in 07:00-10:00 "
            f"or 22:00-06:00, and not {span!r}."
        )
    start, end = minutes
    if (end - start) % MINUTES == 0 and end <= start:
        raise InputError(f"The period {name} ends as it starts. The whole day is 00:00-24:00.")
    return Period.between(name, start, end)


def with_rest(periods: tuple[Period, ...]) -> tuple[Period, ...]:
    """The periods, followed by one for the hours that they leave, if they leave any."""
    if not periods:
        return ()
    is_left = ~np.any([period.minutes for period in periods], axis=0)
    if not is_left.any():
        return periods
    edges = np.flatnonzero(np.diff(is_left, prepend=False, append=False)).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    if is_left[0]:  # the span that starts at midnight follows any that ends there
        spans.append(spans.pop(0))
    name = REST
    while named_layers(name, period_names(periods)) is not None:
        name += " of day"
    return (*periods, Period(name, tuple(spans)))


def means_all(label: str) -> bool:
    """Whether a label is blank, or says that its rows are of the whole day or of every class."""
    return headings.is_total(label) or bool(_WHOLE.fullmatch(label.casefold()))


def named_layers(label: str, names: Sequence[str]) -> Mask | None:
    """(name,): those that a label stands for, in any letter case, or None if it is not understood.

    It is one name, a sum such as `AM+PM`, or a word for them all such as `daily`.
    """
    folded = [name.casefold() for name in names]
    if label.casefold() in folded:
        return np.array([name == label.casefold() for name in folded])
    if means_all(label):
        return np.ones(len(names), bool)
    terms = {term.strip() for term in label.casefold().split("+")}
    return np.array([name in terms for name in folded]) if terms <= set(folded) else None


def segment_names(labels: Sequence[str]) -> tuple[str, ...]:
    """The distinct labels in their first spellings, without those that are sums of the others."""
    spellings = {label.casefold(): label for label in reversed(labels)}
    names = list(dict.fromkeys(spellings[label.casefold()] for label in labels))
    return tuple(
        name for name in names if named_layers(name, [n for n in names if n != name]) is None
    )
