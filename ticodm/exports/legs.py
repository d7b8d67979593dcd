"""When agents leave home, and by which mode."""

import re
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError, list_some
from ticodm.files.tabular.headings import is_total
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.files.values import check_counts
from ticodm.inputs.declaration import TripKind
from ticodm.inputs.modes import Modes, recognised_modes
from ticodm.support.arrays import Floats, Ints

# A user's profile of the times at which commuters leave home.

LATEST = 30 * 3600  # a simulated day may run on past midnight
_TIME = r"(\d{1,2})(?::([0-5]\d)(?::([0-5]\d))?|(\.\d+))?"
_PERIOD = re.compile(rf"{_TIME}(?:\s*(?:-|–|to)\s*{_TIME})?")
_TIME_HEADINGS = ("time", "hour", "period", "start", "departure")


class Profile(NamedTuple):
    """Periods in seconds, and their cumulative shares as (segment, period)."""

    starts: Ints
    ends: Ints
    shares: Floats

    def draw(self, rng: Generator, segments: Ints) -> Ints:
        """A time for each agent, spread evenly within a period."""
        periods, chances = np.empty(len(segments), int), rng.random(len(segments))
        for s, shares in enumerate(self.shares):
            periods[segments == s] = np.searchsorted(shares, chances[segments == s], side="right")
        return rng.integers(self.starts[periods], self.ends[periods])


def read_profile(
    path: Path, segments: Sequence[str], modes: Mapping[str, Modes] | None = None
) -> Profile:
    """A time or a period, then one weight for everyone or a column for each segment.

    `modes` are those of all the run's segments, of which `segments` may be only one.
    """
    sheet = read_sheet(path)
    times = _time_columns(sheet)
    sheet = sheet.rows(np.array([not is_total(cell) for cell in sheet.cells[:, times[0]]]))
    columns = _weight_columns(sheet, times, segments, modes or dict.fromkeys(segments, ()))
    weights = sheet.counts(columns, whole=False)
    for column in weights.T:
        check_counts(column, sheet.place, whole=False)
    if not weights.any(0).all():
        raise InputError(f"{path} has a column of weights that are all zero. Correct it.")
    texts = ["-".join(cells) for cells in sheet.cells[:, times].tolist()]
    _check_decimals(sheet.source, texts)
    periods = np.array([_period(text, sheet.place(row)) for row, text in enumerate(texts)])
    order = np.argsort(periods[:, 0], kind="stable")
    starts, ends = periods[order].T
    # A lone time begins a period as long as the shortest gap, so a missing row is no departures.
    ends = np.where(
        ends < 0, starts + np.diff(starts).min(initial=LATEST if len(starts) > 1 else 3600), ends
    )
    if (ends <= starts).any() or (ends[:-1] > starts[1:]).any() or ends.max() > LATEST:
        raise InputError(
            f"{path}: the periods must not repeat, overlap or run past 30:00. Correct them."
        )
    shares = weights[order].T.cumsum(1)
    shares = np.broadcast_to(shares / shares[:, -1:], (max(len(segments), 1), len(starts)))
    return Profile(starts, ends, shares)


def _time_columns(sheet: Sheet) -> list[int]:
    """That of the periods, or those of their starts and their ends."""
    names = [name.casefold() for name in sheet.header or ()]
    clocks = [k for k, cell in enumerate(sheet.cells[0].tolist()) if re.search(r"\d:\d\d", cell)]
    return clocks[:2] or [k for k, name in enumerate(names) if name in _TIME_HEADINGS][:1] or [0]


def _weight_columns(
    sheet: Sheet, times: list[int], segments: Sequence[str], modes: Mapping[str, Modes]
) -> list[int]:
    columns = [k for k in range(sheet.width) if k not in times]
    if len(columns) > 1:
        columns = [k for k in columns if not sheet.holds_text(k)]
    names = {k: sheet.header[k] for k in columns} if sheet.header else {}
    folded = {name.casefold(): k for k, name in reversed(names.items())}
    is_named = any(name.casefold() in folded for name in segments)
    if len(columns) == 1 and not (is_named and len(segments) > 1):
        return columns
    own = {name: folded.get(name.casefold(), _of_mode(names, each)) for name, each in modes.items()}
    lacking = [name for name in segments if own[name] is None]
    if not segments or (lacking and "all" not in folded):
        each = (
            f", or one for each segment; it lacks {list_some(lacking)}, and `all` would serve those"
        )
        raise InputError(
            f"{sheet.source} needs a column of times and one of weights{each if segments else ''}."
        )
    if unused := [name for k, name in names.items() if k not in (*own.values(), folded.get("all"))]:
        warnings.warn(
            f"{sheet.source}: no segment takes the weights under {list_some(unused)}. "
            f"The segments are {list_some(modes, 12)}.",
            stacklevel=2,
        )
    return [folded["all"] if (k := own[name]) is None else k for name in segments]


def _of_mode(names: Mapping[int, str], modes: Modes) -> int | None:
    """The column that names these modes most narrowly: `bus` before `pt`."""
    found = {k: set(recognised_modes(name)) for k, name in names.items()}
    fitting = [k for k in found if modes and found[k] >= set(modes)]
    return min(fitting, key=lambda k: len(found[k]), default=None)


def _check_decimals(source: str, texts: list[str]) -> None:
    """Decimals are parts of an hour, unless they look like one of two other habits."""
    times = [time for text in texts for time in re.findall(r"\d+\.\d+", text)]
    hundredths = {round(100 * float(time), 6) % 100 for time in times}
    if times and all(re.fullmatch(r"0(\.\d+)?|1", text) for text in texts):
        fault = "look like parts of a day, as a spreadsheet keeps them"
    elif hundredths <= set(range(0, 60, 5)) and hundredths - {0, 25, 50}:
        fault = "could be hours and minutes, or decimal hours"
    else:
        return
    raise InputError(f"{source}: times such as {times[-1]} {fault}. Write them as 07:30.")


def _period(text: str, place: str) -> tuple[int, int]:
    """Its start and end, which is -1 if only a start is given."""
    if not (match := _PERIOD.fullmatch(text)):
        raise InputError(
            f"{place}: {text!r} is not a time. Write 7, 07:30 or 07:30-08:00, on the 24-hour clock."
        )
    start, end = (
        round(np.dot([float(part or 0) for part in parts], [3600, 60, 1, 3600])) if parts[0] else -1
        for parts in (match.groups()[:4], match.groups()[4:])
    )
    return start, end + 24 * 3600 if 0 <= end < start else end


# The mode of each segment's legs in MATSim.

# MATSim's default config routes car and teleports the rest of these. It stops at any other mode.
STOCK_LEGS = ("car", "pt", "walk", "ride", "bike")
# A segment of several modes takes the first of them here.
_LEGS = {
    "car": "car",
    "bus": "pt",
    "train": "pt",
    "light_rail": "pt",
    "walk": "walk",
    "passenger": "ride",
    "bicycle": "bike",
}
_STAND_INS = {"taxi": "ride", "motorcycle": "car", "other": "ride"}
_KIND_LEGS: dict[TripKind | None, str] = {"transit": "pt", "taxi": "ride"}
_CAR = r"(cars?|veh(icles?)?|autos?|vans?)"
_NO_CAR = re.compile(
    rf"\b(0|no|non|zero|without) (an? |access to an? )?{_CAR}\b|\b{_CAR} (free|less|0|none)$"
)


def choose_legs(
    names: Sequence[str],
    modes: Mapping[str, Modes],
    chosen: Mapping[str, str] | None,
    kind: TripKind | None = None,
) -> tuple[list[str], str]:
    """The leg of each of these segments, and a sentence on those that had to be assumed.

    `modes` are those of all the run's segments, and `chosen` the user's legs.
    """
    chosen, are_modes = _checked(chosen or {}, modes), any(modes.values())
    usual = _KIND_LEGS.get(kind, "car")
    if not names:
        return [usual], f"The run has no modes, so every leg is by {usual}."
    legs, assumed = [], []
    for name in names:
        leg, is_assumed = _leg(name, modes[name] or ("other",) * are_modes)
        leg = leg if are_modes or kind not in _KIND_LEGS else usual
        legs.append(chosen.get(name, leg))
        assumed += [f'"{name}" by {leg}'] if is_assumed and name not in chosen else []
    if not assumed:
        return legs, ""
    cause = (
        "MATSim's default config lacks some modes" if are_modes else "The segments are not modes"
    )
    sentence = f"{cause}, so these travel as follows: {list_some(assumed, 12)}."
    warnings.warn(f"{sentence} Choose others with `ticodm export --leg NAME=MODE`.", stacklevel=1)
    return legs, sentence


def _leg(name: str, modes: Modes) -> tuple[str, bool]:
    """Types of person drive, as everyone does in a run without segments, if they have a car."""
    mode = next((mode for mode in (*_LEGS, *_STAND_INS) if mode in modes), "")
    leg = (_LEGS | _STAND_INS).get(mode, "car")
    words = re.findall(r"\d+|[A-Z]?[a-z]+|[A-Z]+", re.sub(r"(?i)(less|free)\b", r" \1", name))
    if leg == "car" and _NO_CAR.search(" ".join(words).lower()):
        return "pt", True
    return leg, mode not in _LEGS


def _checked(chosen: Mapping[str, str], modes: Mapping[str, Modes]) -> dict[str, str]:
    if not isinstance(chosen, Mapping):
        raise InputError(f"Give legs by segment, as {{'Taxi': 'car'}}, not {chosen!r}.")
    folded = {name.casefold(): name for name in modes} | {name: name for name in modes}
    legs = {}
    for key, leg in chosen.items():
        name = folded.get(key) or folded.get(str(key).strip().casefold())
        if name is None:
            choices = list_some(modes, 12) or "none, as it was not given --segments"
            raise InputError(f"--leg NAME=MODE names no segment {key!r}. The run has {choices}.")
        if not (isinstance(leg, str) and re.fullmatch(r"[\w.-]+", leg.strip())):
            raise InputError(f"The leg of {name} must be one word, such as car, not {leg!r}.")
        legs[name] = leg.strip()
    if others := sorted(set(legs.values()) - set(STOCK_LEGS)):
        warnings.warn(
            f"MATSim's default config knows only {', '.join(STOCK_LEGS)}. Yours must route and "
            f"score {list_some(others)}.",
            stacklevel=1,
        )
    return legs
