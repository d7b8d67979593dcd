"""Reading traffic counts, each row as a place, a direction, a span of time, a class and a lane."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.tabular.grid import parse_numbers
from ticodm.files.tabular.headed import Headed, plain
from ticodm.inputs.count_columns import (
    DAILY,
    HOURLY,
    LONGITUDE,
    TimedColumn,
    class_kind,
    count_table,
    folded,
    has_unit,
    is_motor_class,
)
from ticodm.inputs.count_times import read_times
from ticodm.network.counts.findings import Findings, some_of
from ticodm.network.counts.locating import IDS, PLACE, has_place
from ticodm.network.counts.overlaps import group_numbers
from ticodm.network.counts.years import is_outdated
from ticodm.network.hold_out import CALIBRATION, VALIDATION
from ticodm.network.links import CountRows
from ticodm.network.turning import is_turn
from ticodm.support.arrays import Floats

ESTIMATED_ERROR = 0.15  # of a flow that its publisher estimated and did not count
_WHOLE = r"(all|both|sum)\b.*|.*total.*"  # in place of a lane or a movement
_ALL_CLASSES = "(all|grand)?(total|sum)?(motor(i[sz]ed)?)?(veh|vehicles?|mv|traffic|classes|types)?"
_COUNT_OR_BLANK = r"[\d.,'’\s]*([eE][+-]?\d+)?"
_TRUE = ("1", "true", "yes", "t", "y")


def read_traffic_counts(counted: Any, choice: Choice, periods: Sequence[str] = ()) -> CountRows:
    """The rows of a file or an object of counts, in the one form that `CountRows` describes.

    `periods` are the names of the run's, by which columns may be headed.
    """
    table, provenance, shapes, timed, is_simulated = count_table(counted, choice, periods)
    findings = Findings(provenance.source)
    frame = _labels(table)
    crs = _add_positions(frame, table, shapes)
    if not (has_place(frame).any() or any(part in table for part in IDS)):
        raise table.lacks("link_id, or from_node and to_node, or a position", "link_id")
    frame["name"] = _names(frame)
    _add_errors(frame, table, findings)

    # Only the Department's daily flows have these columns.
    is_daily = has_unit(table, DAILY) or "method" in table or "AADFYear" in table.headings
    places = pd.Series(group_numbers(frame, [*PLACE, "station"]))
    frame = frame.join(read_times(table, places, findings, is_daily=is_daily))
    others = _other_columns(table)
    if timed:
        frame, others = _by_time_columns(frame, others, table, timed, findings)
        provenance = replace(provenance, read=float(len(frame)))
        by_class = pd.DataFrame()
    else:
        frame["count"] = _counts(table, "value")
        by_class = _counts_by_class(table, findings)
    has_class = by_class.reindex(frame.index).notna().any(axis=1)
    frame["is_counted"] = frame["count"].notna() | has_class

    frame = _usable_rows(frame, findings)
    if not frame["is_counted"].any():
        raise InputError(f"{provenance.source} has no count on a link. Check the file.")
    labels = [*frame["class"].unique(), *by_class.columns]
    return CountRows(
        findings.added_to(provenance),
        frame,
        crs,
        by_class=by_class,
        kinds={label: class_kind(label) for label in labels if label},
        others=others,
        is_rate=has_unit(table, HOURLY),
        is_daily=is_daily,
        is_simulated=is_simulated,
    )


def _labels(table: Headed) -> pd.DataFrame:
    """Each row's labels and flags, with blanks for columns that are absent."""
    parts = (*IDS, "direction", "road", "station", "screenline", "type")
    frame = pd.DataFrame({part: table.texts(part) for part in parts})
    frame[["station", "screenline"]] = frame[["station", "screenline"]].replace("0", "")
    # A count of an approach may name the junction at its end.
    is_end = (frame["via_node"] == frame["from_node"]) | (frame["via_node"] == frame["to_node"])
    frame.loc[is_end, "via_node"] = ""
    for part in ("movement", "lane"):
        labels = _folded(table, part)
        frame[part] = labels.mask(labels.str.fullmatch(_WHOLE), "")
    classes = _folded(table, "class")
    if "class" not in table and table.choice.value and is_motor_class(table.heading("value")):
        classes[:] = folded(table.heading("value"))
    is_all = classes.str.replace(r"[\s_.-]", "", regex=True).str.fullmatch(_ALL_CLASSES)
    frame["class"] = classes.mask(is_all, "")
    frame["use"] = uses = pd.Series(table.texts("use")).str.lower()
    advice = f"is neither {CALIBRATION} nor {VALIDATION}. Correct it, or rename the column"
    table.refuse(~uses.isin(["", CALIBRATION, VALIDATION]), "use", advice)
    frame["upper_bound"] = pd.Series(table.texts("upper_bound")).str.lower().isin(_TRUE)
    heading = plain(table.heading("direction")) if "direction" in table else ""
    if heading in ("directed", "dirflag"):
        is_two_way = frame["direction"].str.lower().isin(["0", "false"])  # in a GMNS link file
        frame["direction"] = np.where(is_two_way, "both", "")
    elif heading in ("bearing", "heading"):
        frame["direction"] = frame["direction"].str.replace(r"^([\d.]+)$", r"\1°", regex=True)
    return frame


def _folded(table: Headed, part: str) -> pd.Series:
    codes, labels = pd.factorize(table.texts(part))
    return pd.Series(np.array([*map(folded, labels)], object)[codes])


def _counts(table: Headed, part: str) -> Floats:
    """A column of counts, NaN where one is missing.

    Between semicolons, 8.014 is thousands if other columns have decimal commas, and a decimal if
    they have points. With neither, it is refused.
    """
    values = table.numbers(part)
    if part in table and table.sheet.delimiter == ";":
        cells = pd.Series(table.cells(part).astype(object))
        dotted = cells[cells.str.contains(".", regex=False)]
        if len(dotted) and dotted.str.fullmatch(r"[1-9]\d{0,2}(\.\d{3})+").all():
            sample = pd.Series(table.sheet.some_rows().ravel().astype(object))
            if sample.str.fullmatch(r"-?[\d.]+,\d+").any():
                values[dotted.index] = dotted.str.replace(".", "", regex=False).astype(float)
            elif not sample.str.fullmatch(r"-?\d+\.(\d\d?|\d{4,})").any():
                values = parse_numbers(
                    table.cells(part),
                    whole=True,
                    delimiter=";",
                    place=lambda row: table.place(row, part),
                )
    table.refuse((values < 0) | np.isinf(values), part, "is no count. Leave a gap blank")
    return values


def _counts_with_gaps(table: Headed, part: str, findings: Findings) -> Floats:
    """As `_counts`, but a code such as -99 or <10 is a gap, if it is of a class beside a total."""
    if not (part.startswith("class ") and "value" in table):
        return _counts(table, part)
    cells = pd.Series(table.texts(part))
    is_code = ~cells.str.fullmatch(_COUNT_OR_BLANK).to_numpy(bool)
    if is_code.any():
        findings.note(f'{some_of(cells[is_code])} under "{table.heading(part)}" is read as a gap')
    values = np.full(len(table), np.nan)
    values[~is_code] = _counts(table.rows(~is_code), part)
    return values


def _counts_by_class(table: Headed, findings: Findings) -> pd.DataFrame:
    """(row, class): the counts in the columns that are each of one class."""
    parts = [part for part in table.columns if part.startswith("class ")]
    return pd.DataFrame(
        {part.removeprefix("class "): _counts_with_gaps(table, part, findings) for part in parts}
    )


def _by_time_columns(
    frame: pd.DataFrame,
    others: pd.DataFrame,
    table: Headed,
    timed: Mapping[str, TimedColumn],
    findings: Findings,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows and their other columns, with a row for each of the `timed` columns of counts."""
    rows = np.repeat(frame.index, len(timed))
    long = frame.loc[rows].reset_index(drop=True)
    counts = [_counts_with_gaps(table, part, findings) for part in timed]
    long["count"] = np.column_stack(counts).ravel()
    labels = pd.DataFrame(list(timed.values()) * len(frame))
    long[["start", "end", "period"]] = labels[["start", "end", "period"]]
    long["class"] = long["class"].mask(labels["vehicles"] != "", labels["vehicles"])
    return long, others.loc[rows].reset_index(drop=True)


def _other_columns(table: Headed) -> pd.DataFrame:
    """A code for each cell of the columns that may tell two rows apart, though nothing reads them.

    A name of a period is among them, as a time of day overrides it.
    """
    read = {column for part, column in table.columns.items() if part != "period"}
    return pd.DataFrame(
        {
            table.sheet.heading(column): pd.factorize(table.sheet.cells[:, column].astype(object))[
                0
            ]
            for column in range(table.sheet.width)
            if column not in read
        },
        index=range(len(table)),
    )


def _add_positions(
    frame: pd.DataFrame, table: Headed, shapes: gpd.GeoSeries | None
) -> tuple[str | None, ...]:
    """Add the columns x and y, and return the systems that they may be in; None is the network's.

    A line is placed at its midpoint, and any other shape at its centroid.
    """
    if shapes is not None and not table.choice.named("x"):
        points = shapely.centroid(shapes.to_numpy())
        is_line = shapely.get_dimensions(shapes.to_numpy()) == 1
        points[is_line] = shapely.line_interpolate_point(shapes[is_line], 0.5, normalized=True)
        points[shapely.is_empty(points)] = None
        frame["x"] = shapely.get_x(points)
        frame["y"] = shapely.get_y(points)
        return (shapes.crs and shapes.crs.to_wkt(),)
    frame["x"] = table.numbers("x")
    frame["y"] = table.numbers("y")
    frame.loc[~np.isfinite(frame["x"] + frame["y"]), ["x", "y"]] = np.nan
    is_degrees = "x" in table and re.fullmatch(LONGITUDE, plain(table.heading("x")))
    return ("EPSG:4326",) if is_degrees else (None, "EPSG:4326", "EPSG:27700")


def _add_errors(frame: pd.DataFrame, table: Headed, findings: Findings) -> None:
    """Add each count's standard deviation.

    `error` is in vehicles and `error_share` is a share of the count. A row has one at most.
    """
    errors = table.numbers("error", "%")
    table.refuse((errors < 0) | np.isinf(errors), "error", "is no standard deviation. Correct it")
    is_percent = np.array([text.endswith("%") for text in table.texts("error")])
    if "error" in table:
        is_percent |= "%" in table.heading("error")
    bare = errors[~is_percent & ~np.isnan(errors)]
    is_share = is_percent | (bare < 1).all()
    frame["error"] = np.where(is_share, np.nan, errors)
    frame["error_share"] = np.where(is_share, errors / np.where(is_percent, 100, 1), np.nan)
    if len(bare):
        unit = "a share of its count, as all are below 1" if (bare < 1).all() else "in vehicles"
        findings.note(f'each "{table.heading("error")}" is a standard deviation, {unit}')
    is_estimated = pd.Series(table.texts("method")).str.lower().str.startswith("estimated")
    frame["is_estimated"] = is_estimated & np.isnan(errors)
    frame.loc[frame["is_estimated"], "error_share"] = ESTIMATED_ERROR
    if is_estimated.any():
        findings.note(f"flows marked as estimated have an error of {ESTIMATED_ERROR:.0%}")


def _names(frame: pd.DataFrame) -> pd.Series:
    """What messages call each row: its link, nodes, station or position, and its direction."""

    def name(row: Any, is_of_turn: bool) -> str:
        """A count's link, nodes, station or point, with any road and direction, for messages."""
        if is_of_turn:
            by_links = f"link {row.from_link} to link {row.to_link}"
            ends = by_links if row.from_link or row.to_link else f"{row.from_node} to {row.to_node}"
            return f"{ends} via {row.via_node}" if row.via_node else ends
        if row.link_id or row.from_node or row.to_node:
            nodes = f"{row.from_node} to {row.to_node}"
            place = f"link {row.link_id}" if row.link_id else nodes
        elif np.isnan(row.x):
            place = row.station or (row.screenline and f"screenline {row.screenline}")
        else:
            place = row.station or f"({row.x:.8g}, {row.y:.8g})"
            if len(row.road) > 1:
                place += f" on {row.road}"
        return f"{place or f'row {row.Index + 1}'} {row.direction}".strip()

    keys = [*PLACE, "station", "screenline"]
    places = frame.groupby(keys, sort=False, dropna=False).ngroup()
    firsts = frame[~places.duplicated()]
    names = np.array([*map(name, firsts.itertuples(), is_turn(firsts))], object)
    return pd.Series(names[places], frame.index)


def _usable_rows(frame: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The rows that are recent counts of links, or gaps in them."""
    is_link = frame["type"].str.lower().isin(["", "link"])
    frame = findings.without(frame, ~is_link, "measurements that are not of links", names="type")
    frame = findings.without(frame, frame["upper_bound"], "upper bounds")
    is_sum = frame["day"].str.fullmatch(r"(grand )?total|sum")
    frame = findings.without(frame, is_sum & ~is_sum.all(), "totals of several days")
    # A station is one place, even if it moves.
    is_point = (frame[IDS] == "").all(axis=1) & (frame["station"] != "")
    places = frame["station"].where(is_point, frame["name"] + frame["from_node"])
    is_old = is_outdated(frame, places)
    frame = findings.without(frame, is_old, "years before each place's latest", names=None)
    return frame.drop(columns=["type", "upper_bound"])
