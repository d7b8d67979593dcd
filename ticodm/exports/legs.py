"""When agents leave home, and by which mode."""

import re
import warnings
from collections.abc import Collection, Mapping, Sequence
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
from ticodm.support.clock import MINUTES, Period
from ticodm.support.vehicles import GOODS, vehicle_kind

_DAY = 60 * MINUTES  # seconds
LATEST = 30 * 3600  # seconds: a simulated day may run on past midnight
# 7, 07:30, 07:30:15 or 7.5, in groups of hours, minutes, seconds and a decimal part.
_TIME = r"(\d{1,2})(?::([0-5]\d)(?::([0-5]\d))?|(\.\d+))?"
_PERIOD = re.compile(rf"{_TIME}(?:\s*(?:-|–|to)\s*{_TIME})?")
_TIME_HEADINGS = ("time", "hour", "period", "start", "departure")

# MATSim's default config routes car and teleports the rest of these. It stops at any other mode.
_STOCK_LEGS = ("car", "pt", "walk", "ride", "bike")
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
# The legs that are assumed for the modes that MATSim lacks.
_STAND_INS = {"taxi": "ride", "motorcycle": "car", "other": "ride"}
# The leg of all trips of these kinds, in a run whose segments are not modes.
_KIND_LEGS: dict[TripKind | None, str] = {"transit": "pt", "taxi": "ride"}
# The words of a segment's name that say that its people have no car.
_CAR = r"(cars?|veh(icles?)?|autos?|vans?)"
_NO_CAR = re.compile(
    rf"\b(0|no|non|zero|without) (an? |access to an? )?{_CAR}\b|\b{_CAR} (free|less|0|none)$"
)


# Departure times.


class Profile(NamedTuple):
    """When agents leave home: periods of the day, and each layer's shares of them."""

    starts: Ints  # (period,), in seconds after midnight
    ends: Ints
    shares: Floats  # (layer, period), cumulative. A layer is a segment, or one in a run's period

    def draw(self, rng: Generator, layers: Ints) -> Ints:
        """(agent,): a departure in seconds for agents of these layers, even within a period."""
        periods = np.empty(len(layers), int)
        chances = rng.random(len(layers))
        for layer, shares in enumerate(self.shares):
            periods[layers == layer] = np.searchsorted(shares, chances[layers == layer], "right")
        return rng.integers(self.starts[periods], self.ends[periods])


def within_periods(profile: Profile | None, periods: Sequence[Period], segments: int) -> Profile:
    """A profile for each segment in each of a run's periods in turn, which keeps to that period.

    Departures are even within a period, unless the user's `profile` has some weight there.
    """
    edges = 60 * np.unique([span for period in periods for span in period.spans])
    cuts = np.concatenate([edges, edges + _DAY])
    if profile:
        cuts = np.concatenate([cuts, profile.starts, profile.ends])
    cuts = np.unique(np.minimum(cuts, LATEST))
    starts, ends = cuts[:-1], cuts[1:]
    even = np.tile((ends - starts) * (starts < _DAY), (segments, 1))
    stated = np.diff(_departed_by(profile, cuts)) if profile else even
    weights = []
    for period in periods:
        is_within = period.minutes[starts % _DAY // 60]
        has_weight = (stated * is_within).any(1, keepdims=True)
        if not has_weight.all():
            message = f"--departures has none in the period {period.name}, so its trips are even."
            warnings.warn(message, stacklevel=1)
        weights.append(np.where(has_weight, stated, even) * is_within)
    shares = np.concatenate(weights).cumsum(1)
    return Profile(starts, ends, shares / shares[:, -1:])


def _departed_by(profile: Profile, times: Ints) -> Floats:
    """(layer, time): the share of the profile's departures that come before each time."""
    elapsed = (times - profile.starts[:, None]) / (profile.ends - profile.starts)[:, None]
    weights = np.diff(profile.shares, prepend=0)
    # Rounding keeps a stretch with no weight at exactly none.
    return np.asarray(weights @ elapsed.clip(0, 1)).round(12)


def read_profile(
    path: Path, segments: Sequence[str], modes: Mapping[str, Modes] | None = None
) -> Profile:
    """Read a file of departure times: a time or a period in each row, and then weights.

    It has one column of weights for everyone, or one for each segment. `modes` are those of all the
    run's segments, of which `segments` may be only one.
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
    periods = np.array([_parse_period(text, sheet.place(row)) for row, text in enumerate(texts)])
    order = np.argsort(periods[:, 0], kind="stable")
    starts, ends = periods[order].T
    # A lone time begins a period as long as the shortest gap, so a missing row is no departures.
    shortest_gap = np.diff(starts).min(initial=LATEST if len(starts) > 1 else 3600)
    ends = np.where(ends < 0, starts + shortest_gap, ends)
    if (ends <= starts).any() or (ends[:-1] > starts[1:]).any() or ends.max() > LATEST:
        raise InputError(
            f"{path}: the periods must not repeat, overlap or run past 30:00. Correct them."
        )
    shares = weights[order].T.cumsum(1)
    shares = np.broadcast_to(shares / shares[:, -1:], (max(len(segments), 1), len(starts)))
    return Profile(starts, ends, shares)


def _time_columns(sheet: Sheet) -> list[int]:
    """The index of the sheet's column of periods, or the indices of their starts and ends."""
    names = [name.casefold() for name in sheet.header or ()]
    clocks = [k for k, cell in enumerate(sheet.cells[0].tolist()) if re.search(r"\d:\d\d", cell)]
    return clocks[:2] or [k for k, name in enumerate(names) if name in _TIME_HEADINGS][:1] or [0]


def _weight_columns(
    sheet: Sheet, times: list[int], segments: Sequence[str], modes: Mapping[str, Modes]
) -> list[int]:
    """The index of the column of weights for each of `segments`, or of one column for everyone.

    A segment takes the column of its name, or else that of its modes, or else the one named `all`.
    """
    columns = [k for k in range(sheet.width) if k not in times]
    if len(columns) > 1:
        columns = [k for k in columns if not sheet.holds_text(k)]
    names = {k: sheet.header[k] for k in columns} if sheet.header else {}
    folded = {name.casefold(): k for k, name in reversed(names.items())}
    is_named = any(name.casefold() in folded for name in segments)
    if len(columns) == 1 and not (is_named and len(segments) > 1):
        return columns
    matched = {
        name: folded.get(name.casefold(), _column_of_modes(names, segment_modes))
        for name, segment_modes in modes.items()
    }
    lacking = [name for name in segments if matched[name] is None]
    if not segments or (lacking and "all" not in folded):
        message = f"{sheet.source} needs a column of times and one of weights"
        if segments:
            message += (
                f", or one for each segment; it lacks {list_some(lacking)}, and `all` would serve "
                "those"
            )
        raise InputError(f"{message}.")
    unused = [name for k, name in names.items() if k not in (*matched.values(), folded.get("all"))]
    if unused:
        warnings.warn(
            f"{sheet.source}: no segment takes the weights under {list_some(unused)}. "
            f"The segments are {list_some(modes, 12)}.",
            stacklevel=2,
        )
    chosen = [matched[name] for name in segments]
    return [folded["all"] if column is None else column for column in chosen]


def _column_of_modes(headings: Mapping[int, str], modes: Modes) -> int | None:
    """The column whose heading covers these modes most narrowly (`bus` before `pt`), or None."""
    modes_of_column = {k: set(recognised_modes(name)) for k, name in headings.items()}
    fitting = [k for k in modes_of_column if modes and modes_of_column[k] >= set(modes)]
    return min(fitting, key=lambda k: len(modes_of_column[k]), default=None)


def _check_decimals(source: str, texts: list[str]) -> None:
    """Refuse times whose decimals may not be parts of an hour, but minutes or parts of a day."""
    times = [time for text in texts for time in re.findall(r"\d+\.\d+", text)]
    hundredths = {round(100 * float(time), 6) % 100 for time in times}
    if times and all(re.fullmatch(r"0(\.\d+)?|1", text) for text in texts):
        fault = "look like parts of a day, as a spreadsheet keeps them"
    elif hundredths <= set(range(0, 60, 5)) and hundredths - {0, 25, 50}:
        fault = "could be hours and minutes, or decimal hours"
    else:
        return
    raise InputError(f"{source}: times such as {times[-1]} {fault}. Write them as 07:30.")


def _parse_period(text: str, place: str) -> tuple[int, int]:
    """The start and the end of a period in seconds. The end is -1 if only a start is given.

    `place` says where the text is, for the error.
    """
    match = _PERIOD.fullmatch(text)
    if not match:
        raise InputError(
            f"{place}: {text!r} is not a time. Write 7, 07:30 or 07:30-08:00, on the 24-hour clock."
        )
    start = _seconds_of(match.groups()[:4])
    end = _seconds_of(match.groups()[4:])
    if 0 <= end < start:  # it runs past midnight
        end += 24 * 3600
    return start, end


def _seconds_of(parts: Sequence[str | None]) -> int:
    """The seconds after midnight of the four groups of a `_TIME`, or -1 if it is absent."""
    if not parts[0]:
        return -1
    return round(np.dot([float(part or 0) for part in parts], [3600, 60, 1, 3600]))


# The mode of each segment's legs in MATSim.


def choose_legs(
    names: Sequence[str],
    modes: Mapping[str, Modes],
    chosen: Mapping[str, str] | None,
    kind: TripKind | None = None,
    typed: Collection[str] = (),
) -> tuple[list[str], str]:
    """The leg of each of these segments, and a sentence on those that had to be assumed.

    `modes` are those of all the run's segments, and `chosen` the user's legs. The `typed` segments
    have a vehicle type of their own, and go on the roads as cars do.
    """
    chosen = _checked_legs(chosen or {}, modes)
    are_modes = any(modes.values())
    has_goods = any(vehicle_kind(name) in GOODS for name in modes)
    usual = _KIND_LEGS.get(kind, "car")
    if not names:
        return [usual], f"The run has no modes, so every leg is by {usual}."
    legs = []
    assumed = []
    for name in names:
        segment_modes = modes[name] or (recognised_modes(name) if has_goods else ())
        if not segment_modes and are_modes and vehicle_kind(name) not in GOODS:
            segment_modes = ("other",)
        leg, is_assumed = _default_leg(name, segment_modes)
        if kind in _KIND_LEGS and not are_modes:
            leg = usual
        if name in typed:
            leg, is_assumed = "car", False
        legs.append(chosen.get(name, leg))
        if is_assumed and name not in chosen:
            assumed.append(f'"{name}" by {leg}')
    if not assumed:
        return legs, ""
    cause = (
        "MATSim's default config lacks some modes" if are_modes else "The segments are not modes"
    )
    sentence = f"{cause}, so these travel as follows: {list_some(assumed, 12)}."
    warnings.warn(f"{sentence} Choose others with `ticodm export --leg NAME=MODE`.", stacklevel=1)
    return legs, sentence


def _default_leg(name: str, modes: Modes) -> tuple[str, bool]:
    """The MATSim mode of a segment with this name and these modes, and whether it is assumed.

    A type of person drives, as everyone does in a run without segments, unless its name says that
    it has no car.
    """
    mode = next((mode for mode in (*_LEGS, *_STAND_INS) if mode in modes), "")
    leg = (_LEGS | _STAND_INS).get(mode, "car")
    words = re.findall(r"\d+|[A-Z]?[a-z]+|[A-Z]+", re.sub(r"(?i)(less|free)\b", r" \1", name))
    if leg == "car" and _NO_CAR.search(" ".join(words).lower()):
        return "pt", True
    return leg, mode not in _LEGS


def _checked_legs(chosen: Mapping[str, str], modes: Mapping[str, Modes]) -> dict[str, str]:
    """The user's legs by the exact names of the segments, which may be given in any case.

    An unknown segment is refused, and a leg that MATSim's default config lacks gets a warning.
    """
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
    others = sorted(set(legs.values()) - set(_STOCK_LEGS))
    if others:
        warnings.warn(
            f"MATSim's default config knows only {', '.join(_STOCK_LEGS)}. Yours must route and "
            f"score {list_some(others)}.",
            stacklevel=1,
        )
    return legs
