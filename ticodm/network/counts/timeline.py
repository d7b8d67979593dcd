"""The day cut into slices, so that every count and every period is a set of them."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.network.counts.findings import Findings, some_of
from ticodm.network.counts.overlaps import (
    Cells,
    agrees,
    group_numbers,
    is_sum_of,
    side_by_side,
)
from ticodm.support.arrays import Floats, Mask
from ticodm.support.clock import MINUTES, Period, clock_time, period_names, usual_profile

HOUR, DAY = 3600, 86400  # in seconds

# The names of totals, without spaces: of the whole day, and of whatever else the file counts.
_DAILY = re.compile(r"(all|whole|full)?day|daily|24(h|hrs?|hours?)|aa?w?d[tf]|(daily|day|24h)total")
_SUM = re.compile(r"(grand)?(totals?|sum)|all(periods|hours)?|")
# The usual names of parts of the day, likewise.
PART_OF_DAY = re.compile(
    r"(am|pm|inter|off|night|morning|midday|afternoon|evening)(peak|time)?(period|hour)?"
    r"|ip|md|op|ev|ea|nt"
)
# A year from 1960. An earlier one, such as 1915, is far more likely to be a time of day.
RECENT_YEAR = re.compile(r"(?<!\d)(?:19[6-9]|20\d)\d(?!\d)")
# Names that are no totals, even if they happen to equal the sum of the others.
_PART = re.compile(
    rf"{PART_OF_DAY.pattern}|.*(am|pm|peak|night|morning|midday|noon|evening).*"
    r"|[a-z]?\d+|(period|p)\w+"
)
_SERIES = ("place", "station", "movement", "lane", "class", "day")


@dataclass(frozen=True, eq=False)
class Timeline:
    """Slices of the day. Periods that have names but no times are a slice each."""

    usual: Floats  # (slice,): the share of a day's traffic that each usually has
    bounds: Floats | None  # (slice + 1,): in seconds after midnight, or None if they have no times
    names: tuple[str, ...]  # of the slices, if they have no times
    periods: tuple[Cells, ...]  # the slices of each period; one, if the table has no periods
    covers: pd.Series  # the slices of each row

    @property
    def table(self) -> Cells:
        """The slices of all the periods."""
        return frozenset().union(*self.periods)

    def masks(self, covers: Sequence[Cells]) -> Mask:
        """(cover, slice): whether each holds each."""
        masks = np.zeros((len(covers), len(self.usual)), bool)
        for mask, cover in zip(masks, covers, strict=True):
            mask[list(cover)] = True
        return masks

    def describe(self, cover: Cells) -> str:
        """Some slices in words, such as `07:00-10:00`."""
        if self.bounds is None:
            return list_some((self.names[k] for k in sorted(cover)), 8)
        edges = np.flatnonzero(np.diff(self.masks([cover])[0], prepend=False, append=False))
        times = [clock_time(round(second / 60)) for second in self.bounds[edges]]
        return list_some(map("-".join, zip(times[::2], times[1::2], strict=True)))


def build_timeline(
    rows: pd.DataFrame, periods: Sequence[Period], findings: Findings, *, is_daily: bool
) -> Timeline:
    """The slices of the counted `rows` and of the table's periods.

    A table with no periods is of the one span that the places cover in common. A row with no time
    is of the whole table, or of the whole day if the counts are headed as daily.
    """
    labels = rows["period"].str.casefold().where(rows["start"].isna())
    distinct = list(labels.dropna().unique())
    declared = _declared_minutes(distinct, periods)
    roles = {label: "part" if label in declared else _role(label, is_daily) for label in distinct}
    if "day" in roles and any("night" in label for label in roles):  # it is then the daytime
        roles["day"] = "part"
    unknown = [label for label, role in roles.items() if role == "part" and label not in declared]
    if unknown and not periods and rows["start"].isna().all():
        timeline = _named_timeline(rows, roles, findings)
    else:
        _refuse_names(rows["period"][labels.isin(unknown)], periods, findings.source)
        timeline = _clock_timeline(rows, labels, roles, declared, periods)
    covers = _with_closed_sums(rows, timeline.covers, labels.map(roles) == "sum")
    timeline = replace(timeline, covers=covers)
    if periods:
        return timeline
    span = _common_span(rows, timeline)
    if unknown or rows["start"].notna().any():
        findings.note(f"the table is taken to be for the counted time, {timeline.describe(span)}")
    return replace(timeline, periods=(span,))


def _declared_minutes(labels: Sequence[str], periods: Sequence[Period]) -> dict[str, Mask]:
    """The minutes of each folded label that names one of the periods, or a sum such as am+pm."""
    minutes = {period.name.casefold(): period.minutes for period in periods}
    declared = {}
    for label in labels:
        terms = [label] if label in minutes else [term.strip() for term in label.split("+")]
        if all(term in minutes for term in terms):
            declared[label] = np.any([minutes[term] for term in terms], axis=0)
    return declared


def _role(label: str, is_daily: bool) -> str:
    """Whether the name of a period is that of the "day", of a "sum" of others, or of a "part"."""
    word = re.sub(r"[\W_]", "", label)
    if _DAILY.fullmatch(word) or (is_daily and not word):
        return "day"
    return "sum" if _SUM.fullmatch(word) else "part"


def _refuse_names(names: pd.Series, periods: Sequence[Period], source: str) -> None:
    """Refuse any names of periods whose times are needed and not known."""
    if len(names) and periods:
        raise InputError(
            f"{source} has counts for the period {some_of(names)}, but the periods are "
            f"{list_some(period_names(periods), 12)}. Give its times with --period "
            f"{names.iloc[0]}=HH:MM-HH:MM, or give the counts a start and an end."
        )
    if len(names):
        raise InputError(
            f"{source} has both times of day and the period {some_of(names)}, whose times are not "
            f"known. Give them with --period {names.iloc[0]}=HH:MM-HH:MM."
        )


def _clock_timeline(
    rows: pd.DataFrame,
    labels: pd.Series,
    roles: dict[str, str],
    declared: dict[str, Mask],
    periods: Sequence[Period],
) -> Timeline:
    """Slices between all the times at which a row or a period starts or ends.

    `declared` has the minutes of the labels that name periods.
    """
    spans = rows[["start", "end"]].assign(label=labels)
    # A day that runs on past midnight has later slices. Any other span that does so wraps round.
    if not (spans["start"] >= DAY).any():
        spans["end"] = spans["end"].mask(spans["end"] > DAY, spans["end"] - DAY)
        spans.loc[rows["end"] - rows["start"] > DAY, "end"] = rows["end"]
    numbers = group_numbers(spans, ["start", "end", "label"])
    distinct = spans[~pd.Series(numbers).duplicated().to_numpy()]
    edges = [60.0 * minute for period in periods for span in period.spans for minute in span]
    last = max(DAY, np.nan_to_num(distinct["end"].max()))
    times = [0, DAY, *edges, *np.add(edges, DAY), *distinct["start"], *distinct["end"]]
    bounds = np.unique([time for time in times if time <= last])
    starts = bounds[:-1]

    def slices(is_held: Mask) -> Cells:
        return frozenset(np.flatnonzero(is_held).tolist())

    def between(start: float, end: float) -> Cells:
        if start < end:
            return slices((starts >= start) & (starts < end))
        return slices(((starts >= start) & (starts < DAY)) | (starts < end))

    minutes = (starts // 60).astype(int) % MINUTES
    of_periods = tuple(slices(period.minutes[minutes]) for period in periods)
    named = {label: slices(is_held[minutes]) for label, is_held in declared.items()}
    covers = [
        named.get(label) if np.isnan(start) else between(start, end)
        for start, end, label in distinct.itertuples(index=False)
    ]
    day = slices(starts >= 0)
    table = frozenset().union(*of_periods)
    counted = frozenset().union(*filter(None, covers))
    for k, label in enumerate(distinct["label"]):
        if covers[k] is None:
            whole = (table or counted) if label == "" else (counted or table)
            covers[k] = day if roles[label] == "day" else whole or day
    cumulative = np.cumsum([0, *usual_profile(), *usual_profile()])
    usual = np.diff(np.interp(bounds / 60, np.arange(len(cumulative)), cumulative))
    by_row = pd.Series(covers, dtype=object).iloc[numbers].set_axis(rows.index)
    return Timeline(usual, bounds, (), of_periods, by_row)


def _named_timeline(rows: pd.DataFrame, roles: dict[str, str], findings: Findings) -> Timeline:
    """A slice for each name of a period that is no total, and one for any rest of the day."""
    spellings = {name.casefold(): name for name in rows["period"].unique()}
    rows = rows.assign(period=rows["period"].str.casefold())
    parts = [label for label, role in roles.items() if role == "part"]
    names_years = not all(label.isdigit() for label in parts)  # or else they are times, as HHMM
    if names_years and len({year for label in parts for year in RECENT_YEAR.findall(label)}) > 1:
        raise InputError(
            f"{findings.source} has periods of several years, which cannot be added up: "
            f"{some_of(map(spellings.__getitem__, parts))}. Put the year in a column of its own."
        )
    table = side_by_side(rows, "period", _SERIES)
    for label in parts:
        others = [other for other in parts if other != label]
        if not _PART.fullmatch(label) and is_sum_of(table, label, others):
            findings.warn(
                f'the period "{label}" is taken for a total, as it is the sum of the rest'
            )
            parts = others
            break
    days = [label for label, role in roles.items() if role == "day"]
    has_rest = any(not is_sum_of(table, label, parts) for label in days)
    names = (*map(spellings.__getitem__, parts), *["the rest of the day"] * has_rest)
    covers = dict.fromkeys(roles, frozenset(range(len(parts))))
    covers |= dict.fromkeys(days, frozenset(range(len(names))))
    covers |= {label: frozenset([k]) for k, label in enumerate(parts)}
    by_row = rows["period"].astype(object).map(covers.__getitem__)
    return Timeline(np.full(len(names), 1 / len(names)), None, names, (), by_row)


def _with_closed_sums(rows: pd.DataFrame, covers: pd.Series, is_sum: pd.Series) -> pd.Series:
    """The covers, with that of a "total" cut to its place's other rows if it is their sum.

    Otherwise it would say that there was no traffic at times that only other places were counted.
    """
    if is_sum.all() or not is_sum.any():
        return covers
    series = group_numbers(rows, _SERIES)
    is_part = ~is_sum.to_numpy()
    parts = rows["count"][is_part].groupby(series[is_part]).agg(["sum", "size"]).reindex(series)
    is_closed = ~is_part & agrees(rows["count"].to_numpy(), *parts.to_numpy().T)
    unions: dict[int, set[int]] = {}
    for number, cover in zip(series[is_part], covers[is_part], strict=True):
        unions.setdefault(number, set()).update(cover)
    closed = covers.to_numpy().copy()
    for row in np.flatnonzero(is_closed):
        closed[row] = frozenset(unions[series[row]])
    return pd.Series(closed, covers.index)


def _common_span(rows: pd.DataFrame, timeline: Timeline) -> Cells:
    """The slices that most places cover, and those of the place that is most like the others.

    That place is the medoid of the places' covers. Of two, it is the one that covers more.
    """
    codes, covers = pd.factorize(timeline.covers)
    pairs = pd.DataFrame({"place": rows["place"].to_numpy(), "cover": codes}).drop_duplicates()
    places, _ = pd.factorize(pairs["place"])
    is_covered = np.zeros((places.max() + 1, len(timeline.usual)), bool)
    np.logical_or.at(is_covered, places, timeline.masks(covers)[pairs["cover"]])
    majorities = 2 * is_covered.mean(axis=0) - 1
    distinct = np.unique(is_covered, axis=0)
    likeness = np.round(distinct @ (majorities * timeline.usual), 9)
    medoid = distinct[np.lexsort((distinct @ timeline.usual, likeness))[-1]]
    return frozenset(np.flatnonzero(medoid | (majorities > 0)).tolist())
