"""What each class of a file of counts holds, and which of the table's segments it is of."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.network.counts.findings import Findings, some_of
from ticodm.network.counts.overlaps import Cells, agrees, group_numbers, is_sum_of, side_by_side
from ticodm.network.counts.timeline import DAY
from ticodm.network.links import CountRows, TravelMode
from ticodm.support.clock import Period

ALL = ""  # the class of a count of all vehicles
UNLISTED = "other vehicles"  # those in such a count that are in none of the file's classes

_OWN_KINDS = {"cycle": "bicycle", "walk": "walk"}  # any other kind drives
_CELL = ("place", "station", "movement", "lane", "day", "start", "end", "period")
_TOTAL = re.compile(r"(^|[\W_])(all|total)([\W_]|$)")
_MAY_BE_SUM = re.compile(r"(?!others?$|unknown$)\D+")  # a numbered class is one of a list
_NO_SUM = "a total is not the sum of its classes at"
_FEW = 5  # vehicles in a span, so that it may well have none
_MUCH = 0.1  # of the vehicles


@dataclass(frozen=True)
class TableLayers:
    """The periods and segments of the table that counts are placed for."""

    periods: tuple[Period, ...] = ()
    segments: tuple[str, ...] = ("all",)
    assigned: tuple[int, ...] = (0,)  # the segments that use the network
    # The segments that each class is of. With none, the classes add up to all that are assigned.
    class_segments: Mapping[str, Cells] = field(default_factory=dict)


@dataclass(frozen=True)
class Classes:
    """The file's classes, in terms of its *simple* ones, which hold no other."""

    holds: dict[str, Cells]  # the simple classes in each class
    segments: dict[str, Cells]  # of each simple class; none if the table lacks it
    # Without one of these, a place's classes are not all its traffic. Empty if any will do.
    main: Cells


def on_network(counts: CountRows, mode: TravelMode, findings: Findings) -> list[str]:
    """The file's classes that travel on this mode's network, in order."""
    own = _OWN_KINDS.get(mode)
    others = set(_OWN_KINDS.values())
    labels = [
        label
        for label, kind in counts.kinds.items()
        if (kind == own if own else kind not in others)
    ]
    if own and not labels and not any(counts.kinds.values()):
        return list(counts.kinds)
    has_total = (counts.frame["class"] == ALL).any() and counts.frame["count"].notna().any()
    if counts.kinds and not labels and (own or not has_total):
        way = {"drive": "by motor vehicle", "cycle": "by bicycle", "walk": "on foot"}[mode]
        raise InputError(
            f"{findings.source} counts vehicles of the classes {some_of(counts.kinds)}, but the "
            f"trips are {way}."
        )
    return labels


def with_a_class_each(
    rows: pd.DataFrame, counts: CountRows, labels: list[str], *, needs_total: bool, is_pooled: bool
) -> pd.DataFrame:
    """The rows, with one more for each count in a column of its own class. The index repeats.

    If the classes are only to be added up, a row that has their total gives just that.
    """
    if counts.by_class.empty:
        return rows
    has_total = rows["count"].notna() & needs_total
    is_split = ~has_total if is_pooled else pd.Series(True, rows.index)
    parts = [rows[has_total | ~rows["is_counted"]]]
    for label in labels:
        values = counts.by_class[label].reindex(rows.index)
        # An error in vehicles is that of the total, and so is shared out with it.
        whole = rows["count"].fillna(counts.by_class[labels].sum(axis=1).reindex(rows.index))
        error = rows["error"] * (values / whole.where(whole > 0)).fillna(1)
        part = rows.assign(count=values, error=error, **{"class": label})
        parts.append(part[is_split & (values.notna() | ~has_total) & rows["is_counted"]])
    return pd.concat(parts).sort_index(kind="stable")


def sort_classes(
    rows: pd.DataFrame,
    kinds: Mapping[str, str | None],
    labels: list[str],
    layers: TableLayers,
    findings: Findings,
) -> Classes:
    """Tell totals from simple classes, by their names and sums, and find the segments of each.

    `labels` are the classes on the network. Any other has no segment, but a total may hold it.
    """
    present = [label for label in rows["class"].unique() if label != ALL]
    assigned = frozenset(layers.assigned)
    if not present:
        return Classes({ALL: frozenset([UNLISTED])}, {UNLISTED: assigned}, frozenset())
    table = side_by_side(rows, "class", _CELL)
    holds = {label: frozenset([label]) for label in present}
    for label in present:
        kind = kinds[label]
        others = [
            other
            for other in present
            if other != label and len(holds[other]) == 1 and kind in (None, kinds[other])
        ]
        if not _MAY_BE_SUM.fullmatch(label) or not is_sum_of(table, label, others):
            # A total of a kind says more than just some of its parts do.
            if kind and _TOTAL.search(label):
                labels = [other for other in labels if other not in others]
            continue
        holds[label] = frozenset(others)
        if not kind:
            findings.warn(f'the class "{label}" is taken for a total, as it is the sum of the rest')
    simple = [label for label in present if holds[label] == {label}]
    on_road = [label for label in simple if label in labels]
    tilings = (
        parts for parts in (on_road, simple) if ALL in table and is_sum_of(table, ALL, parts)
    )
    holds[ALL] = frozenset(next(tilings, [*on_road, UNLISTED]))

    segments: dict[str, Cells] = dict.fromkeys(simple, frozenset())
    if layers.class_segments:
        for label in sorted(present, key=lambda label: -len(holds[label])):
            if label in layers.class_segments and label in labels:
                segments |= dict.fromkeys(holds[label], layers.class_segments[label])
        # Whatever has no name that says otherwise is of the segments that have no class.
        unknown = [label for label in on_road if not (kinds[label] or segments[label])]
        segments |= dict.fromkeys([*unknown, UNLISTED], assigned.difference(*segments.values()))
        main: Cells = frozenset()
    else:
        segments |= dict.fromkeys([*on_road, UNLISTED], assigned)
        has_total = (rows["class"] == ALL).any()
        main = frozenset(label for label in on_road if kinds[label] in ("car", None))
        main = main | {UNLISTED} if has_total or main else main
    classes = Classes(holds, segments, main)
    _report(rows, table, classes, on_road, layers, findings)
    # Beside cars and other classes, a total should have little else, unless a segment is for that.
    is_expected = bool(layers.class_segments and segments[UNLISTED])
    if ALL in table and UNLISTED in holds[ALL] and _seem_all(on_road, kinds) and not is_expected:
        cells = table[[ALL, *on_road]].dropna()
        sums = cells[on_road].sum(axis=1)
        is_more = (cells[ALL] > sums) & ~agrees(cells[ALL], sums, len(on_road))
        if is_more.any():
            names = rows["name"][np.isin(group_numbers(rows, _CELL), cells.index[is_more])]
            fate = "left out" if layers.class_segments else "taken for other vehicles"
            findings.warn(f"{_NO_SUM} {some_of(names)}. What is over is {fate}")
    return classes


def _seem_all(labels: list[str], kinds: Mapping[str, str | None]) -> bool:
    """Whether some classes may well be all the traffic: they are cars and something else."""
    return len(labels) > 1 and any(kinds[label] == "car" for label in labels)


def check_row_totals(
    rows: pd.DataFrame, counts: CountRows, labels: list[str], findings: Findings
) -> None:
    """Warn of rows whose total does not agree with their columns of the classes `labels`."""
    kinds = counts.kinds
    summed = {kinds[label] for label in labels if _TOTAL.search(label)}
    parts = [label for label in labels if _TOTAL.search(label) or kinds[label] not in summed]
    if counts.by_class.empty or not parts:
        return
    sums = counts.by_class[parts].sum(axis=1, skipna=False).reindex(rows.index)
    with_others = sums + counts.by_class.drop(columns=labels).sum(axis=1).reindex(rows.index)
    totals = rows["count"]
    is_sum = agrees(totals, sums, len(parts)) | agrees(totals, with_others, len(parts))
    is_wrong = ~is_sum & ((totals < sums) | ((totals > sums) & _seem_all(parts, kinds)))
    if is_wrong.any():
        findings.warn(f"{_NO_SUM} {some_of(rows['name'][is_wrong])}. The total is used")


def _report(
    rows: pd.DataFrame,
    table: pd.DataFrame,
    classes: Classes,
    on_road: list[str],
    layers: TableLayers,
    findings: Findings,
) -> None:
    """Say how the simple classes `on_road` were used, and where some of them are missing."""
    sizes = table[on_road].mean()
    if layers.class_segments:
        matches = (
            f'"{label}" is of {" and ".join(layers.segments[k] for k in sorted(segments))}'
            for label, segments in classes.segments.items()
            if segments and label in on_road
        )
        findings.note(f"the class {', '.join(matches)}")
        lost = [label for label in on_road if not classes.segments[label]]
        if lost:
            say = findings.warn if sizes[lost].sum() > _MUCH * sizes.sum() else findings.note
            say(f"no segment is of the class {some_of(lost)}, so those vehicles are left out")
        return
    if ALL in table:
        findings.note("the table has no classes of vehicle, so the counts are of all together")
    elif len(layers.assigned) > 1 and not classes.main:
        findings.warn(f"the counts are only of {some_of(on_road)}, but are taken for all segments")
    else:
        findings.note(f"the counts are of the classes {some_of(on_road)}, all together")
    listed = rows[["place", "name", "class"]].drop_duplicates(["place", "class"])
    is_listed = pd.crosstab(listed["place"], listed["class"]) > 0
    totals = [label for label in is_listed if label not in classes.segments]
    lacks = ~is_listed[on_road]
    for total in totals:
        lacks.loc[is_listed[total], list(classes.holds[total] & set(on_road))] = False
    if lacks.any(axis=None):
        names = listed["name"][listed["place"].isin(lacks.index[lacks.any(axis=1)])]
        say = findings.warn if (lacks @ sizes).max() > _MUCH * sizes.sum() else findings.note
        say(
            f"{some_of(names)} lack the class {some_of(lacks.columns[lacks.any()])}, which other "
            "places have, and are taken to have had none of it"
        )


def with_omitted_zeros(rows: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The rows, with a zero where a rare class has no row though its counter has one for another.

    A file that is summed from a list of vehicles has no zeros, and such a gap is no outage.
    """
    classed = rows[(rows["class"] != ALL) & rows["start"].notna()]
    if classed.empty or not (rows["count"] > 0).all():
        return rows
    counters = group_numbers(classed, ["place", "station", "movement", "lane"])
    lengths = (classed["end"] - classed["start"]) % DAY
    has_one_length = lengths.groupby(counters).transform("nunique") == 1
    classed = classed.assign(counter=counters)[has_one_length]
    usual = classed.groupby(["counter", "class"], as_index=False)["count"].median()
    rare = usual.loc[usual["count"] < _FEW, ["counter", "class"]]
    cell = ["counter", "day", "start"]
    spans = classed.drop_duplicates(cell).drop(columns="class").reset_index(names="row")
    grid = spans.merge(rare).merge(
        classed[[*cell, "class"]].drop_duplicates(), "left", indicator=True
    )
    zeros = (
        grid[grid["_merge"] == "left_only"].set_index("row").assign(count=0.0, error=float("nan"))
    )
    if zeros.empty:
        return rows
    findings.note("a rare class that has no row at a time when others do is taken to have had none")
    return pd.concat([rows, zeros[rows.columns]])
