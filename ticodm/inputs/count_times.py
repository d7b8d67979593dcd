"""Reading when each row of traffic counts was counted: its day, and its span of the day."""

import re
import unicodedata
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ticodm.files.tabular.headed import Headed, plain
from ticodm.network.counts.findings import Findings
from ticodm.network.counts.timeline import DAY, HOUR, PART_OF_DAY, RECENT_YEAR
from ticodm.support.arrays import Floats

_OF_A_SPAN = "(time|hour|date|datetime|timestamp|interval|period|sec|seconds|min|minutes)?"
TIME_HEADINGS = {
    "year": ("(aadf|count)?year",),
    "month": ("month",),
    "date": ("(count|survey)?date|dcount", "(start|from)date|date(start|from)"),
    "day": ("day", "weekday|dayofweek|dow|daytype"),
    "end_date": ("(end|to)date|date(end|to)",),
    "start": (f"{_OF_A_SPAN}(start|begin|from)(s|ning|ing)?{_OF_A_SPAN}",),
    "end": (f"{_OF_A_SPAN}(end|to|until|finish)(s|ing)?{_OF_A_SPAN}",),
    "time": ("(count|local)?(time|datetime|timestamp)", "timeofday|tod"),
    "hour": ("(count)?(hour|hr|hh)(ofday)?",),
    "minute": ("minute|mm",),
    "duration": ("duration(s|sec|seconds|min|mins|minutes)?|interval(length|min|mins|minutes)",),
    "period": ("(time)?period(name)?", "(time)?(interval|slice|bin)"),
}

_YEAR = r"(?:19|20)\d\d"
_MONTH = re.compile(r"(?i)\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\W*\d\d\b")
_DATE = re.compile(
    r"\d{4}([-/.])\d\d?\1\d\d?|\d\d?([-/.])\d\d?\2(\d{4}|\d\d)(?![\d:])|(19|20)\d\d[01]\d[0-3]\d"
    r"|\d\d?[- ][a-z]{3,9}[-, ]+(\d{4}|\d\d)(?![\d:])|[a-z]{3,9} \d\d?,? \d{4}"
)
_CLOCK = r"(\d+(?:[.,]\d+)?)(?:[:h](\d\d)?(?::(\d\d)(?:\.\d+)?)?)? ?(?:([ap])\.?m?\.?)?"
_SPAN = re.compile(rf"{_CLOCK}(?: ?(?:-|–|—|to) ?{_CLOCK})?")
_ZONE = re.compile(r"(?<=\d) ?(z|utc|gmt|\+\d\d:?\d\d)$|(?<=:\d\d:\d\d)-\d\d:?\d\d$")
_LONGEST_DAY = 1.5 * DAY  # a simulation's day may run on past midnight
_FEWEST_TIME_COLUMNS = 4
_SERIAL_DAYS = 25_000, 75_000  # a spreadsheet's numbers for the dates from 1968 to 2105


class _Stamp(NamedTuple):
    """What one cell says. A time is in seconds after midnight, unless it is a bare number."""

    date: str = ""
    start: float = np.nan
    end: float = np.nan  # if the cell is a range
    is_bare: bool = False  # such as 7 or 0715, whose unit only the whole column tells
    name: str = ""  # of a period, if the cell is no time


def read_times(
    table: Headed, places: pd.Series, findings: Findings, *, is_daily: bool
) -> pd.DataFrame:
    """The columns `day`, `date`, `year`, `start`, `end` and `period` of `CountRows`.

    `places` has a number for each row's place. `is_daily` says that the counts are headed as daily.
    """
    parts = [part for part in ("start", "time", "hour", "period", "date", "end") if part in table]
    stamps = {part: _stamps(table, part) for part in parts}
    for part in {"start", "end"} & set(parts):  # they may be the names of junctions
        if stamps[part]["start"].isna().all():
            stamps[part]["name"] = ""
    _convert_bare_numbers(stamps, table, places, findings)
    times = pd.DataFrame({"start": np.nan, "end": np.nan, "period": "", "date": ""}, places.index)
    for part, stamp in stamps.items():
        times["date"] = times["date"].where(times["date"] != "", stamp["date"])
        if part == "end":
            times["end"] = stamp["start"].fillna(times["end"])
        elif part != "date" or _has_several(stamp["start"], [places, stamp["date"]]):
            times["end"] = times["end"].fillna(stamp["end"].where(times["start"].isna()))
            times["start"] = times["start"].fillna(stamp["start"])
        if part != "date":
            times["period"] = times["period"].where(times["period"] != "", stamp["name"])
    if "minute" in table:
        times["start"] += 60 * np.nan_to_num(table.numbers("minute")) * (times["start"] % HOUR == 0)
    is_midnight = (times["start"] == 0).all() and times["end"].isna().all()
    is_date = is_midnight and (times["date"] != "").all() and "duration" not in table
    if is_date or (is_daily and not _has_several(times["start"], [places])):
        times[["start", "end"]] = np.nan

    dates = _dates(times["date"])
    days = dates.dt.strftime("%Y-%m-%d").fillna("") if dates.notna().any() else times["date"]
    names = [stamps["date"]["name"]] if "date" in stamps else []
    names += [pd.Series(table.texts(part)) for part in ("month", "day") if part in table]
    for name in names:
        days = (days + " " + name.str.lower()).str.strip()
    codes, labels = pd.factorize(table.texts("year"))
    written = pd.Series(labels).str
    years = written.extract(f"({_YEAR})")[0].fillna(written.extract(r"^(\d{1,4})")[0]).astype(float)
    years = years.iloc[codes].set_axis(places.index)
    times = times.assign(day=days, date=dates, year=years.fillna(dates.dt.year))
    _complete_spans(times, table, places, findings)
    _settle_long_spans(times, table, stamps)
    times.loc[times["start"].notna(), "period"] = ""
    return times


def is_part_of_calendar(label: str) -> bool:
    """Whether a label is a year or a part of one, such as `Q1 2019`, and no day or time of day."""
    words = re.findall("[a-z]+", label.lower())
    has_time = ":" in label or any(map(PART_OF_DAY.fullmatch, words))
    has_year = RECENT_YEAR.search(label) or _MONTH.search(label)
    return bool(has_year and not has_time and not _stamp(label).date)


def clock_headings(headings: Mapping[int, str]) -> dict[int, tuple[float, float]]:
    """The start and end in seconds of each column that is headed by a range or by a time of day.

    Single times must be several, and each lasts for the least step between them. Beside headings
    such as 115p, one with no letter is of the morning.
    """
    stamps = {column: _stamp(heading) for column, heading in headings.items()}
    timed = {column: stamp for column, stamp in stamps.items() if np.isfinite(stamp.start)}
    spans = np.array([(stamp.start, stamp.end) for stamp in timed.values()]).reshape(-1, 2)
    is_bare = np.array([stamp.is_bare for stamp in timed.values()], bool)
    has_end = np.isfinite(spans[:, 1])
    bare = spans[is_bare][np.isfinite(spans[is_bare])]
    are_ranges = has_end.all() and not is_bare.all()
    if not (are_ranges or len(timed) >= _FEWEST_TIME_COLUMNS):
        return {}
    if not _are_hhmm(bare) or (bare[bare > 24] % 5).any():  # such as years
        return {}
    if is_bare.all() and not has_end.any() and bare.min() == 1 and bare.max() == 24:
        spans -= 1  # each is the end of its hour
    spans[is_bare] = _from_hhmm(spans[is_bare]) if (bare > 24).any() else spans[is_bare] * HOUR
    if any(re.search(r"(?i)\d ?pm?$", headings[column]) for column in timed):
        spans[is_bare & ~has_end] %= 12 * HOUR
    if not has_end.all():
        step = np.diff(np.sort(spans[:, 0])).min()
        if not step:
            return {}
        spans[~has_end, 1] = spans[~has_end, 0] + step
    spans[:, 1] = _after_last_moments(*spans.T)
    return {column: (start, end) for column, (start, end) in zip(timed, spans, strict=True)}


def _after_last_moments(starts: ArrayLike, ends: ArrayLike) -> Floats:
    """The ends in seconds. One such as 07:59 or 07:14:59 is the last moment of its span."""
    is_last_moment = (np.mod(starts, 300) == 0) & np.isin(np.mod(ends, 300), [240, 299])
    return np.where(is_last_moment, np.ceil(np.divide(ends, 300)) * 300, ends)


def _stamps(table: Headed, part: str) -> pd.DataFrame:
    """The `_Stamp` of each cell of a column."""
    codes, cells = pd.factorize(table.texts(part))
    numbers = pd.to_numeric(cells, errors="coerce")
    is_serial = (numbers > _SERIAL_DAYS[0]) & (numbers < _SERIAL_DAYS[1])
    if re.search("date|stamp", plain(table.heading(part))) and is_serial.all():
        moments = pd.to_datetime(numbers, unit="D", origin="1899-12-30").round("min")
        cells = moments.strftime("%Y-%m-%d %H:%M").to_numpy()
    stamps = pd.DataFrame([_stamp(cell) for cell in cells]).assign(cell=cells)
    is_faulty = stamps["name"].str.fullmatch(r"[\d:. -]*:[\d:. -]*").to_numpy(bool)
    table.refuse(is_faulty[codes], part, "is no time of day. Write it as HH:MM")
    return stamps.iloc[codes].reset_index(drop=True)


def _stamp(cell: str) -> _Stamp:
    """Read a date, a time, both, a range of times, or else the name of a period."""
    text = unicodedata.normalize("NFKC", cell).lower()
    date = _DATE.search(text)
    if date:
        text = _ZONE.sub("", text[date.end() :]).strip(" t,_")
    span = _SPAN.fullmatch(text.removeprefix("0 days "))
    if not span:
        return _Stamp(date[0], name=text) if date else _Stamp(name=cell)
    first, last = span.groups()[:4], span.groups()[4:]
    is_bare = not any(first[1:] + last[1:])
    if is_bare:
        start, end = (float((clock[0] or "nan").replace(",", ".")) for clock in (first, last))
    else:
        start, end = _seconds(*first), _seconds(*last)
        if last[3] == "p" and not first[3] and start + 12 * HOUR < end:  # as in 4-6pm
            start += 12 * HOUR
    if np.isinf(start) or np.isinf(end):
        return _Stamp(name=cell)
    return _Stamp(date[0] if date else "", start, end, is_bare)


def _seconds(hour: str | None, minute: str | None, second: str | None, half: str | None) -> float:
    """The seconds after midnight of a clock's figures; NaN with none, and infinite if wrong."""
    if hour is None:
        return np.nan
    digits = re.sub("[.,]", "", hour)
    hours, minutes = (
        divmod(int(digits), 100) if len(digits) > 2 else (int(digits), int(minute or 0))
    )
    if half:
        hours = hours % 12 + 12 * (half == "p")
    seconds = hours * HOUR + 60 * minutes + int(second or 0)
    return seconds if minutes < 60 and seconds <= _LONGEST_DAY else np.inf


def _convert_bare_numbers(
    stamps: dict[str, pd.DataFrame], table: Headed, places: pd.Series, findings: Findings
) -> None:
    """Turn the times that are bare numbers into seconds, or into names, changing `stamps`."""
    for parts in (("start", "end"), ("time",), ("hour",), ("period",), ("date",)):
        columns = [stamps[part] for part in parts if part in stamps]
        bare = [column.loc[column["is_bare"], ["start", "end"]].to_numpy() for column in columns]
        numbers = np.unique(np.concatenate([[], *map(np.ravel, bare)]))
        numbers = numbers[np.isfinite(numbers)]
        if not len(numbers):
            continue
        part = table.first_of(*parts)
        heading, first = table.heading(part), columns[0]
        is_single = len(columns) == 1 and first["end"].isna().all()
        if is_single and part in ("period", "date"):
            first["name"] = first["name"].mask(first["is_bare"], first["cell"])
            converted: list[float | np.ndarray] = [np.nan]
        elif part != "hour" and _describes_places(first["start"], places):
            findings.note(f'"{heading}" is not read as a time, as each place has its own number')
            converted = [np.nan] * len(columns)
        else:
            unit = _unit(numbers, heading)
            if unit != "hours" and "(s)" not in heading:
                findings.note(f'the numbers under "{heading}" are read as {unit}')
            is_ending = is_single and part != "end" and numbers[0] >= 1 and numbers[-1] == 24
            if is_ending:
                findings.note(f'each "{heading}" is the end of its hour, as they run to 24')
            converted = [_in_seconds(values, unit) - HOUR * is_ending for values in bare]
        for column, seconds in zip(columns, converted, strict=True):
            column.loc[column["is_bare"], ["start", "end"]] = seconds


def _describes_places(numbers: pd.Series, places: pd.Series) -> bool:
    """Whether each place has one number, and mostly its own, as of a travel time or a milepost."""
    is_varied = numbers.nunique() > max(1, places.nunique() / 2) or (numbers % 1 > 0).any()
    return is_varied and not _has_several(numbers, [places])


def _unit(numbers: np.ndarray, heading: str) -> str:
    """The unit of the distinct times in a column of bare numbers, by its heading or their sizes."""
    words = set(re.findall("[a-z]+", heading.lower()))
    if words & {"s", "sec", "seconds"}:
        return "seconds"
    if words & {"min", "minutes"}:
        return "minutes"
    if 0 < numbers.max() <= 1 and (numbers % 1).any():
        return "parts of a day"
    if numbers.max() <= 24 or (numbers.max() <= _LONGEST_DAY / HOUR and 23 in numbers):
        hundredths = np.round(100 * (numbers % 1))
        return "HH.MM" if np.isin([15, 30, 45], hundredths).any() else "hours"
    # A simulation's quarter hours, such as 0, 900 and 1800, look like times of day.
    is_simulation = numbers.min() == 0 and not (numbers % 900).any()
    if _are_hhmm(numbers) and not is_simulation:
        return "HHMM"
    return "minutes" if numbers.max() <= 1440 and (numbers % 300).any() else "seconds"


def _in_seconds(numbers: np.ndarray, unit: str) -> np.ndarray:
    if unit in ("HHMM", "HH.MM"):
        return _from_hhmm(numbers if unit == "HHMM" else np.round(100 * numbers))
    if unit == "parts of a day":  # a spreadsheet's, which are rounded
        return 60 * np.round(numbers * DAY / 60)
    return np.round(numbers * {"hours": HOUR, "minutes": 60, "seconds": 1}[unit])


def _are_hhmm(numbers: np.ndarray) -> bool:
    return bool(((numbers % 100 < 60) & (numbers <= 2400) & (numbers % 1 == 0)).all())


def _from_hhmm(numbers: np.ndarray) -> np.ndarray:
    return np.asarray(numbers // 100 * HOUR + numbers % 100 * 60)


def _has_several(values: pd.Series, groups: list[pd.Series]) -> bool:
    """Whether any group of rows has two different values."""
    return bool((values.groupby(groups).nunique() > 1).any())


def _dates(texts: pd.Series) -> pd.Series:
    """Each text as a date, or NaT. The day comes first, unless some date rules that out."""
    codes, distinct = pd.factorize(texts)
    seconds = (re.match(r"\d\d?\D(\d\d?)\D", text) for text in distinct)
    is_day_first = all(int(second[1]) <= 12 for second in seconds if second)
    dates = [
        pd.to_datetime(text, errors="coerce", format="mixed", dayfirst=is_day_first and not is_iso)
        for text, is_iso in zip(distinct, distinct.str.match(r"\d{4}"), strict=True)
    ]
    return pd.Series(pd.DatetimeIndex(dates)[codes], texts.index)


def _complete_spans(
    times: pd.DataFrame, table: Headed, places: pd.Series, findings: Findings
) -> None:
    """Give each row that has only a start or only an end the other, changing `times`."""
    times["end"] = _after_last_moments(times["start"], times["end"])
    is_open = times["start"].isna() != times["end"].isna()
    if not is_open.any():
        return
    lengths = _stated_lengths(table)
    if lengths[is_open].isna().any():
        moments = times["start"].fillna(times["end"])[is_open]
        lengths = lengths.fillna(_usual_steps(moments, places[is_open], times["day"][is_open]))
        minutes = " or ".join(f"{length / 60:g}" for length in np.unique(lengths[is_open])[:4])
        side = "end" if times["start"][is_open].isna().all() else "start"
        findings.note(f"each time is the {side} of a count of {minutes} minutes")
    times["end"] = times["end"].fillna(times["start"] + lengths)
    times["start"] = times["start"].fillna((times["end"] - lengths) % DAY)


def _stated_lengths(table: Headed) -> pd.Series:
    """Each row's length in seconds, where a column or a heading such as `volume_15min` gives it."""
    lengths = pd.Series(table.numbers("duration"))
    if "duration" in table:
        table.refuse(lengths <= 0, "duration", "is no length of time. Correct it")
        is_seconds = re.search(r"(?i)[\W_](s|sec|seconds)\b", table.heading("duration"))
        return lengths if is_seconds else 60 * lengths
    minutes = re.search(r"(\d+) ?_?min", table.heading("value").lower() if "value" in table else "")
    if minutes and int(minutes[1]):
        return lengths.fillna(60 * int(minutes[1]))
    is_hourly = "hour" in table and not any(part in table for part in ("minute", "time", "start"))
    if is_hourly and "hour" in plain(table.heading("hour")):
        is_whole = pd.Series(table.texts("hour")).str.fullmatch(r"\d\d?|\D*").all()
        return lengths.fillna(HOUR) if is_whole else lengths
    return lengths


def _usual_steps(moments: pd.Series, places: pd.Series, days: pd.Series) -> pd.Series:
    """Each row's length in seconds: the least step between the times of its place and day.

    A step of over an hour is a gap, unless there are several and all are equal. A day with no step
    takes that of its place, or else the commonest, or else an hour.
    """
    rows = pd.DataFrame({"place": places, "day": days, "moment": moments})
    distinct = rows.drop_duplicates().sort_values("moment")
    distinct["step"] = distinct.groupby(["place", "day"])["moment"].diff()
    steps = distinct.groupby(["place", "day"])["step"].agg(["min", "max", "count"])
    is_even = (steps["min"] == steps["max"]) & (steps["count"] > 1)
    lengths = steps["min"].where((steps["min"] <= HOUR) | is_even)
    commonest = next(iter(lengths.mode()), HOUR)
    lengths = lengths.fillna(lengths.groupby("place").transform("min")).fillna(commonest)
    return rows.join(lengths.rename("length"), on=["place", "day"])["length"]


def _settle_long_spans(times: pd.DataFrame, table: Headed, stamps: dict[str, pd.DataFrame]) -> None:
    """Make each end follow its start by a day at most, changing `times`.

    A clock that runs on for days is cut into them. A count of several days is refused, unless it
    is the only span of the file, which is then of the table's own time.
    """
    if times["end"].max() > _LONGEST_DAY and times["start"].max() >= DAY:
        days = times["start"] // DAY
        times[["start", "end"]] = times[["start", "end"]].sub(days * DAY, axis=0)
        times["day"] = (times["day"] + days.map(" day {:03.0f}".format)).str.strip()
    last_dates = stamps["end"]["date"] if "end" in stamps else pd.Series("", times.index)
    if "end_date" in table:
        last_dates = _stamps(table, "end_date")["date"]
    both = _dates(pd.concat([times["date"].dt.strftime("%Y-%m-%d"), last_dates]).fillna(""))
    nights = (both.iloc[len(times) :] - times["date"]).dt.days.fillna(0)
    lengths = times["end"] - times["start"] + DAY * nights * (times["end"] < DAY)
    is_long = lengths > _LONGEST_DAY
    if is_long.any() and len(times[["day", "start", "end"]].drop_duplicates()) == 1:
        times[["start", "end"]] = np.nan
    elif is_long.any():
        advice = "ends a count of several days. Give each day's count, or their mean with no times"
        table.refuse(is_long, table.first_of("end", "end_date", "duration", "start"), advice)
