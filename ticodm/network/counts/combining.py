"""From the rows of each place to its counts of whole layers.

Parts that do not overlap add up, repeats of the same thing are averaged, and a total is checked
against its parts. A *series* is the rows of one lane and class of a place, at all its times. A
*survey* is the series that are parts and totals of one another; a place's surveys are repeats.
"""

from collections import defaultdict
from collections.abc import Iterator
from functools import lru_cache
from itertools import compress, product
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.provenance import omission
from ticodm.network.counts.classes import ALL, Classes
from ticodm.network.counts.findings import Findings, some_of
from ticodm.network.counts.overlaps import (
    Cells,
    Checks,
    group_numbers,
    joined,
    members_of,
    without_overlap,
    without_sums_of_links,
)
from ticodm.network.counts.periods import AMOUNTS, period_counts
from ticodm.network.counts.timeline import HOUR, Timeline
from ticodm.network.links import CountRows, counting_errors
from ticodm.support.arrays import Floats, Mask

_LEAST_ERROR = 0.5  # that of rounding, so that no count is exact
_SERIES = ["survey", "movement", "lane", "class"]


class _Part(NamedTuple):
    """What a series is of. A blank is the whole."""

    movement: str
    lane: str
    vehicles: str  # its class


def with_series(rows: pd.DataFrame) -> pd.DataFrame:
    """The rows with the numbers of their `survey`, `series` and `repeat`.

    A station with several lanes counts its whole place, if every station there has several.
    Otherwise each is a lane's own detector. Days that are split in other ways are other surveys.
    """
    rows = rows.assign(part=group_numbers(rows, ["movement", "lane"]))
    is_part = ((rows["movement"] != "") | (rows["lane"] != "")).to_numpy()
    stations = group_numbers(rows, ["place", "station"])
    parts = rows["part"].where(is_part).groupby(stations).transform("nunique")
    fewest = parts.where(parts > 0).groupby(rows["place"].to_numpy()).transform("min")
    rows["site"] = np.where((fewest > 1) & (parts > 0), stations, -1)
    rows["repeat"] = group_numbers(rows, ["place", "station", "day"])
    rows["has_lanes"] = np.bincount(rows["repeat"], is_part)[rows["repeat"]] > 0
    days = group_numbers(rows, ["place", "site", "has_lanes", "day"])
    rows["has_classes"] = np.bincount(days, rows["class"] != ALL)[days] > 0
    rows["survey"] = group_numbers(rows, ["place", "site", "has_lanes", "has_classes"])
    rows["series"] = group_numbers(rows, _SERIES)
    return rows.drop(columns=["part", "site", "has_lanes", "has_classes"])


def with_amounts(
    rows: pd.DataFrame, timeline: Timeline, findings: Findings, *, is_rate: bool
) -> pd.DataFrame:
    """The counted rows with their `cover` and their `AMOUNTS`. A rate becomes vehicles."""
    rows = rows.assign(cover=timeline.covers.array)
    if is_rate:
        hours = _hours(rows, timeline, findings)
        rows = rows.assign(count=rows["count"] * hours, error=rows["error"] * hours)
    stated = rows["error"].fillna(rows["error_share"] * rows["count"])
    # An estimate is never surer than a count, however small it is.
    stated = stated.mask(rows["is_estimated"], np.maximum(stated, counting_errors(rows["count"])))
    return rows.assign(
        stated=stated.fillna(0),
        unstated=rows["count"].where(stated.isna(), 0),
        unstated_rows=stated.isna().astype(float),
        guessed=0.0,
    )


def _hours(rows: pd.DataFrame, timeline: Timeline, findings: Findings) -> Floats:
    """(row,): the hours that each rate is for, or 1 if neither file nor table is timed."""
    if len(timeline.usual) == 1 and rows["start"].isna().all():
        return np.ones(len(rows))
    if timeline.bounds is None:
        raise InputError(
            f"{findings.source} has vehicles an hour in the periods {some_of(timeline.names)}, "
            "whose lengths are not known. Give each with --period NAME=HH:MM-HH:MM."
        )
    findings.note("the counts are vehicles an hour, so each is multiplied by its length in hours")
    codes, covers = pd.factorize(rows["cover"])
    return np.asarray(timeline.masks(covers) @ np.diff(timeline.bounds) / HOUR)[codes]


def report_repeats(rows: pd.DataFrame, counts: CountRows, findings: Findings) -> None:
    """Say which of the counted rows are averaged or added, and warn if that is only a guess.

    It is if two rows have the same place and time, as they may then be parts of one count.
    """
    days = rows["day"][rows["day"] != ""]
    if (rows.groupby("series")["day"].nunique() > 1).any():
        dates = rows["date"].dropna().drop_duplicates()
        weekend = int((dates.dt.day_of_week >= 5).sum())
        some = f"{weekend:,} of the {len(dates):,} are at a weekend" if weekend else some_of(days)
        findings.note(f"the days of each place are averaged ({some})")
    parts = rows.drop_duplicates(["place", "movement", "lane"])
    split = parts["place"][parts["place"].duplicated()].nunique()
    if split:
        findings.note(f"the lanes or movements of one place are added up ({split:,} counts)")

    # Stations at one point, or on one link, may each be a lane. A link may be on two screenlines.
    same = ["place", "movement", "lane", "class", "day", "cover"]
    spots = group_numbers(rows, [*same, "spot", "screenline"])
    is_again = pd.Series(spots).duplicated().to_numpy()
    has_lanes = ((rows["movement"] != "") | (rows["lane"] != "")).to_numpy()
    is_again = is_again & (~has_lanes | rows.duplicated([*same, "station"]).to_numpy())
    if is_again.any():
        others = counts.others.loc[rows.index].groupby(spots).nunique().max()
        differing = some_of(f'"{heading}"' for heading in others.index[others > 1])
        advice = "If they are parts of one count, add them up, or name the column that parts them "
        advice += "with --column counts.lane=NAME, or as its class, date or start"
        if differing:
            advice = f"They differ in {differing}, which is not understood. {advice}"
        repeats = omission("repeated counts", rows["name"][is_again].unique(), option=advice)
        findings.omissions.append(repeats._replace(moved_to="one mean"))
    sites = rows.assign(station=rows["station"].mask(has_lanes, "")).drop_duplicates(
        ["survey", "station", "spot"]
    )
    sites = sites[sites.duplicated(["place", "day"]) & ~sites["name"].isin(rows["name"][is_again])]
    if len(sites):
        what = "counts on the same links as another"
        findings.omissions.append(omission(what, sites["name"], moved_to="one mean"))


def combine(
    rows: pd.DataFrame,
    listed: pd.DataFrame,
    timeline: Timeline,
    classes: Classes,
    shapes_profile: Mask,
    findings: Findings,
) -> tuple[pd.DataFrame, set[int]]:
    """Each place's counts, with their `layers`, `count` and `error`.

    They do not overlap, apart from any that `is_across` the others, and comes after them.
    Also returns the places that have none only because they are totals of others.
    A layer is a period and a segment. `rows` have counts, and `listed` has the gaps too, which show
    what lanes and classes a survey should have. `shapes_profile` is as in `period_counts`.
    """
    checks = Checks()
    timed = period_counts(rows, timeline, shapes_profile, checks)
    series = listed.drop_duplicates("series").set_index("series")
    timed = timed.join(series[[*_SERIES, "place", "name"]], on="series")
    _report_expansions(timed, timeline, findings)
    copies = group_numbers(timed, ["series", "periods"])
    timed[AMOUNTS] = timed[AMOUNTS].groupby(copies).transform("mean")
    timed = timed.drop_duplicates(["series", "periods"])

    parts = {k: _Part(*labels) for k, *labels in series[_SERIES[1:]].itertuples()}
    listed_parts = defaultdict(list)
    for number, survey in series["survey"].items():
        listed_parts[survey].append(parts[number])
    days = rows.groupby("survey")["day"].nunique().to_dict()
    surveyor = _Surveyor(classes)
    columns = timed[["survey", "place", "series", "periods"]].to_numpy(object)
    amounts = timed[AMOUNTS].to_numpy()
    by_place: dict[int, dict[Cells, list[tuple[int, Floats]]]] = defaultdict(dict)
    incomplete: list[int] = []
    for members in members_of(timed["survey"].to_numpy()):
        survey, place = columns[members[0], :2]
        counted = tuple((parts[number], periods) for number, periods in columns[members, 2:])
        sums = surveyor.sums(tuple(listed_parts[survey]), counted, amounts[members], place, checks)
        for layers, total in sums:
            if total is None:
                incomplete.append(place)
            else:
                by_place[place].setdefault(layers, []).append((days[survey], total))
    counts = pd.DataFrame(
        [
            (place, *count)
            for place in sorted(by_place)
            for count in _mean_of_surveys(by_place[place], place, checks)
        ],
        columns=["place", "layers", "is_across", *AMOUNTS],
    ).astype({"is_across": bool, **dict.fromkeys(AMOUNTS, float)})
    places = series.drop_duplicates("place").set_index("place")
    names = places["name"]
    counts = without_sums_of_links(counts, places, checks)
    partly = [place for place in incomplete if place in by_place]
    if partly:
        findings.note(f"{some_of(names[partly])} lack a lane or a class in some of their counts")
    if counts["is_across"].any():
        findings.note(
            f"{some_of(names[counts['place'][counts['is_across']]])} have a class for a longer "
            "time than their other counts. Both are used, as if they were counted apart"
        )
    _report_checks(checks, names, findings)
    is_rounded = len(timeline.usual) > 1 or len(classes.holds) > 1
    return _with_errors(counts, is_rounded=is_rounded), set(by_place) - set(counts["place"])


class _Surveyor:
    """Adds up the lanes and classes of surveys. Its cells are (movement, lane, class, period)."""

    def __init__(self, classes: Classes) -> None:
        self._classes = classes
        self._cells = lru_cache(4096)(self._find_cells)
        self._targets = lru_cache(4096)(self._find_targets)

    def sums(
        self,
        listed: tuple[_Part, ...],
        counted: tuple[tuple[_Part, Cells], ...],
        amounts: Floats,
        place: int,
        checks: Checks,
    ) -> list[tuple[Cells, Floats | None]]:
        """The amounts of the finest sets of layers that a survey tells apart; None if it has a gap.

        `counted` has the part and the periods of each row of `amounts`.
        """
        # All vehicles by period overlap a class for the whole day, so each is added up apart.
        of_all = [periods for part, periods in counted if part.vehicles == ALL]
        is_longer = np.array(
            [
                part.vehicles != ALL and any(shorter < periods for shorter in of_all)
                for part, periods in counted
            ]
        )
        has_classes = len(set(filter(None, self._classes.segments.values()))) > 1
        sums: list[tuple[Cells, Floats | None]] = []
        for is_chosen in (~is_longer, is_longer & has_classes):
            if is_chosen.any():
                cells = self._cells(listed, tuple(compress(counted, is_chosen)))
                covers, rests = without_overlap(cells, amounts[is_chosen], place, checks)
                sums += [
                    (layers, rests[members].sum(axis=0) if is_whole else None)
                    for layers, members, is_whole in self._targets(listed, covers)
                ]
        return sums

    def _find_cells(
        self, listed: tuple[_Part, ...], counted: tuple[tuple[_Part, Cells], ...]
    ) -> tuple[Cells, ...]:
        """The cells that each count covers."""
        return tuple(
            frozenset(
                (*lane, vehicles, period)
                for lane, vehicles, period in product(
                    _lanes(part, listed), self._classes.holds[part.vehicles], periods
                )
            )
            for part, periods in counted
        )

    def _find_targets(
        self, listed: tuple[_Part, ...], covers: tuple[Cells, ...]
    ) -> list[tuple[Cells, list[int], bool]]:
        """The sets of layers, each with the counts that add up to it, and whether they are all."""
        segments = self._classes.segments
        of_covers = [
            frozenset((period, k) for *_, vehicles, period in cover for k in segments[vehicles])
            for cover in covers
        ]
        return [
            (layers, members, self._is_whole(listed, layers, [covers[k] for k in members]))
            for layers, members in joined(of_covers)
        ]

    def _is_whole(self, listed: tuple[_Part, ...], layers: Cells, covers: list[Cells]) -> bool:
        """Whether some counts have every listed lane and class that belongs in these layers."""
        classes = self._classes
        cells = frozenset().union(*covers)
        lanes = {(movement, lane, period) for movement, lane, _, period in cells}
        for part, (period, segment) in product(listed, layers):
            is_simple = part.vehicles in classes.segments
            if is_simple and segment not in classes.segments[part.vehicles]:
                continue
            for lane in _lanes(part, listed):
                if (*lane, period) not in lanes:
                    return False
                if is_simple and (*lane, part.vehicles, period) not in cells:
                    return False
        return not classes.main or any(vehicles in classes.main for *_, vehicles, _ in cells)


@lru_cache(4096)
def _lanes(part: _Part, listed: tuple[_Part, ...]) -> list[tuple[str, str]]:
    """The movements and lanes of a survey that one of its parts holds.

    A total is taken to be the sum of two or more. Beside just one, it holds another too.
    """

    def holds(outer: tuple[str, str], inner: tuple[str, str]) -> bool:
        return all(label in ("", other) for label, other in zip(outer, inner, strict=True))

    lanes = {(other.movement, other.lane) for other in listed}
    finest = [lane for lane in lanes if sum(holds(lane, other) for other in lanes) <= 2]
    return sorted(lane for lane in finest if holds((part.movement, part.lane), lane))


def _mean_of_surveys(
    surveys: dict[Cells, list[tuple[int, Floats]]], place: int, checks: Checks
) -> Iterator[tuple[object, ...]]:
    """The rows of a place's counts in `combine`, from the days and amounts of each survey."""
    means = [
        repeats[0][1]
        if len(repeats) == 1
        else np.average([sums for _, sums in repeats], 0, [days for days, _ in repeats])
        for repeats in surveys.values()
    ]
    are_across = _are_across(tuple(surveys))
    for is_across in np.unique(are_across):
        is_chosen = are_across == is_across
        chosen = tuple(compress(surveys, is_chosen))
        covers, amounts = without_overlap(chosen, np.array(means)[is_chosen], place, checks)
        for count in sorted(range(len(covers)), key=lambda count: min(covers[count])):
            yield covers[count], is_across, *amounts[count]


@lru_cache(4096)
def _are_across(covers: tuple[Cells, ...]) -> Mask:
    """(cover,): whether some layers overlap others of more segments, without lying within them.

    A day's trucks so run across the morning's count of all vehicles.
    """
    sizes = [len({segment for _, segment in cover}) for cover in covers]
    return np.array(
        [
            any(
                wider > size and cover & other and not cover <= other
                for other, wider in zip(covers, sizes, strict=True)
            )
            for cover, size in zip(covers, sizes, strict=True)
        ]
    )


def _with_errors(counts: pd.DataFrame, *, is_rounded: bool) -> pd.DataFrame:
    """The counts with a standard deviation in place of the amounts that make it.

    A mean is no surer than one row, as days and neighbouring counters share most of their error.
    """
    if is_rounded:  # a count that was spread over slices and added up again is what it was
        counts = counts.round(dict.fromkeys(AMOUNTS, 8))
    usual = counting_errors(counts["unstated"].to_numpy()) * (counts["unstated_rows"] > 0)
    errors = np.hypot(counts["stated"] + usual, counts["guessed"]).clip(lower=_LEAST_ERROR)
    return counts[["place", "layers", "is_across", "count"]].assign(error=errors)


def _report_expansions(timed: pd.DataFrame, timeline: Timeline, findings: Findings) -> None:
    """Name the places whose counts rest on the profile of the day."""
    parts = timed[(timed[["movement", "lane", "class"]] != "").any(axis=1)]
    longest = parts.groupby(["survey", parts["class"] == ALL])["extent"].transform("max")
    brief = parts[parts["extent"] < longest / 2]
    if len(brief):
        labels = brief[["name", "movement", "lane", "class"]].agg(" ".join, axis=1)
        findings.warn(
            "some lanes or classes were counted for much less time than the others at their place "
            f"({some_of(' '.join(label.split()) for label in labels)}), but are taken to have such "
            "traffic all the time. Check that none is another's name, spelled differently"
        )
    partial = timed[timed["share"] < 1]
    if len(partial):
        is_doubtful = len(timeline.periods) == 1 and partial["share"].min() < 0.5
        (findings.warn if is_doubtful else findings.note)(
            f"{some_of(partial['name'])} cover only part of a period (as little as "
            f"{partial['share'].min():.0%} of its traffic). They are expanded to it by the profile "
            "of the other counts, or else by a usual weekday's, and have larger errors"
        )
    if timed["is_shared"].any():
        findings.note(
            f"{some_of(timed['name'][timed['is_shared']])} have counts that run over the end of a "
            "period. They are shared out by the profile of the other counts, or else by a usual "
            "weekday's, and have larger errors"
        )


def _report_checks(checks: Checks, names: pd.Series, findings: Findings) -> None:
    """Say what came of the counts that overlap. `names` has the name of each place."""
    if checks.agreeing:
        what = "totals, which equal the sum of their parts"
        findings.omissions.append(omission(what, names[checks.agreeing], moved_to="those parts"))
    if checks.disagreeing:
        findings.warn(
            f"a total is not the sum of its parts at {some_of(names[checks.disagreeing])}. The "
            "parts are used. Check that none is missing or is there twice"
        )
    if checks.crossing:
        findings.warn(
            f"counts overlap at {some_of(names[checks.crossing])}, though neither holds the other. "
            "The later or longer one is left out"
        )
