"""Reading traffic counts, each row as a place, a direction, a span of time, a class and a lane."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import Provenance, source_of
from ticodm.files.tabular.grid import Grid, parse_numbers, read_grid
from ticodm.files.tabular.headed import Headed, headed, plain
from ticodm.files.vector import is_vector_file, read_zones
from ticodm.inputs.count_times import TIME_HEADINGS, clock_headings, read_times
from ticodm.inputs.count_xml import is_xml, read_xml_counts
from ticodm.inputs.modes import recognised_modes, vehicle_kind
from ticodm.network.counts.findings import Findings
from ticodm.network.counts.locating import IDS, PLACE, has_place
from ticodm.network.counts.overlaps import group_numbers
from ticodm.network.counts.years import is_outdated
from ticodm.network.hold_out import CALIBRATION, VALIDATION
from ticodm.network.links import CountRows
from ticodm.network.turning import is_turn
from ticodm.remarks import Remark, texts
from ticodm.support.arrays import Floats

ESTIMATED_ERROR = 0.15  # of a flow that its publisher estimated and did not count
_NODE = "(node)?(id|no)?"
LINK_HEADINGS = {
    "link_id": ("(link|edge)(id|no)", "links?|edge", "(link|edge)ids"),
    "from_node": (
        "(from|a|init|start|tail)(node(id|no)?|id|no)|a|init|tail",
        "u|inode|nodea|source",
        "from",
        "start",
    ),
    "to_node": (
        "(to|b|term|end|head)(node(id|no)?|id|no)|b|term|head",
        "v|jnode|nodeb|target",
        "to",
        "end",
    ),
}
_ALL_MOTOR_VEHICLES = "allmotorvehicles|fdallmv"  # the Department for Transport's, new and old
# Words of a heading that give the counts' unit.
_HOURLY = "vph|(veh|vehs|vehicles|pcus?) ?(per ?)?(h|hr|hour)|per ?hour"
_DAILY = "aa?w?d[tf]|vpd|(veh|vehs|vehicles) ?(per ?)?(d|day)|per ?day|daily"
_HEADINGS = {
    "value": (
        "counts?",
        _ALL_MOTOR_VEHICLES,
        "(traffic|link|vehicle|obs|observed)?(count|volume|vol|flow)s?|aa?w?d[tf]|observed",
        "vehicles|traffic|value|total",
        rf"(count|volume|vol|flow)?({_HOURLY}|vpd|\d+min)|(all|total)(motor)?vehicles|all",
    ),
    **LINK_HEADINGS,
    "via_node": (f"(via|through|at){_NODE}", "(node|junction|intersection)(id|no)?|intid"),
    "third_node": (f"c{_NODE}|nodec",),  # of a turn from A through B to C
    "from_link": ("(from|ib|in|inbound|entry)(link|edge)(id|no)?",),
    "to_link": ("(to|ob|out|outbound|exit)(link|edge)(id|no)?",),
    "movement": ("(turn(ing)?)?(movement|mvmt)(code)?", "turn"),
    "lane": ("lane(id|no|num|number)?",),
    "use": ("(count)?use",),
    "x": ("lon|long|lng|longitude", "easting|srefe", "x(coord)?"),
    "y": ("lat|latitude", "northing|srefn", "y(coord)?"),
    "direction": ("direction(oftravel)?|i?dir", "bearing|heading", "directed|dirflag"),
    "road": ("road(number|no)|ref", "road(name)?|street(name)?"),
    "error": ("(count|standard|std)?error|sd|std|stdev|sigma",),
    "station": ("(count)?(station|site|point)(id|no)?|cp", "(counter|detector|sensor)(id)?"),
    "screenline": ("screenline(id|no|name)?", "cordon"),
    **TIME_HEADINGS,
    "class": ("(veh(icle)?)(class|type|category)", "class", "mode|vehicle"),
    "method": ("estimationmethod",),
    "type": ("measurementtype",),
    "upper_bound": ("upperboundflag",),
}
# The Department for Transport's older headings of its classes.
_OLD_CLASSES = {
    **{"fdpc": "pedal_cycles", "fd2wmv": "two_wheeled_motor_vehicles", "fdcar": "cars_and_taxis"},
    **{"fdbus": "buses_and_coaches", "fdlgv": "lgvs", "fdhgv": "all_hgvs"},
}
_WHOLE = r"(all|both|sum)\b.*|.*total.*"  # in place of a lane or a movement
_ALL_CLASSES = "(all|grand)?(total|sum)?(motor(i[sz]ed)?)?(veh|vehicles?|mv|traffic|classes|types)?"
_TRUE = ("1", "true", "yes", "t", "y")


def read_traffic_counts(counted: Any, choice: Choice) -> CountRows:
    """The rows of a file or an object of counts, in the one form that `CountRows` describes."""
    table, provenance, shapes, is_simulated = _table(counted, choice)
    findings = Findings(provenance.source)
    frame = _labels(table)
    crs = _add_positions(frame, table, shapes)
    if not (has_place(frame).any() or any(part in table for part in IDS)):
        raise table.lacks("link_id, or from_node and to_node, or a position", "link_id")
    frame["name"] = _names(frame)
    _add_errors(frame, table, findings)

    # Only the Department's daily flows have these columns.
    is_daily = _has_unit(table, _DAILY) or "method" in table or "AADFYear" in table.headings
    places = pd.Series(group_numbers(frame, [*PLACE, "station"]))
    frame = frame.join(read_times(table, places, findings, is_daily=is_daily))
    frame["count"] = _counts(table, "value")
    by_class = _counts_by_class(table)
    others = _other_columns(table)
    if "value" not in table and by_class.empty:
        frame, others = _by_time_columns(frame, others, table)
        provenance = replace(provenance, read=float(len(frame)))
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
        kinds={label: _kind(label) for label in labels if label},
        others=others,
        is_rate=_has_unit(table, _HOURLY),
        is_daily=is_daily,
        is_simulated=is_simulated,
    )


def _has_unit(table: Headed, unit: str) -> bool:
    """Whether the heading of the counts has the words of a unit."""
    heading = table.heading("value") if "value" in table else ""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    return bool(re.search(rf"\b({unit})\b", " ".join(words)))


def _table(counted: Any, choice: Choice) -> tuple[Headed, Provenance, gpd.GeoSeries | None, bool]:
    """The columns of the counts, their provenance, any shapes, and whether they are simulated."""
    source = source_of(counted, choice.input)
    xml = shapes = None
    if isinstance(counted, str | PathLike):
        source = str(counted)
        if is_vector_file(source):
            counted = read_zones(source, what="counts")
        elif is_xml(source):
            xml = read_xml_counts(source, choice)
            counted, choice = xml.frame, Choice(choice.input)
        else:
            counted = read_grid(source)
    counted = _as_frame(counted, source)
    if isinstance(counted, gpd.GeoDataFrame) and counted.active_geometry_name:
        shapes = counted.geometry
        counted = pd.DataFrame(counted.drop(columns=counted.active_geometry_name))
    table = headed(counted, source, choice, _HEADINGS)
    _settle_start_and_end(table)
    for pair in (("from_node", "to_node"), ("from_link", "to_link"), ("x", "y")):
        for part, other in (pair, pair[::-1]):
            if part in table and other not in table:
                if choice.named(part):
                    raise table.lacks(f'{other} beside "{table.heading(part)}"', other)
                del table.columns[part]
    _settle_via_node(table)
    _settle_class(table)
    _find_wide_columns(table)
    provenance = _provenance(table)
    if xml is not None:
        provenance = replace(xml.provenance, read=provenance.read)
    return table, provenance, shapes, xml is not None and xml.is_simulated


def _provenance(table: Headed) -> Provenance:
    """What was read. The columns of classes or of times are named together."""
    wide = [column for part, column in table.columns.items() if " " in part]
    narrow = {part: column for part, column in table.columns.items() if " " not in part}
    provenance = table.provenance("counts")
    if not wide:
        return provenance
    (reading,) = texts(replace(table, columns=narrow).provenance("counts").remarks, "reading")
    what = "classes" if any(part.startswith("class ") for part in table.columns) else "times"
    headings = list_some(f'"{table.sheet.heading(column)}"' for column in wide)
    whole = Remark(f"{reading[:-1]}, {what} from {headings}.", "reading")
    return replace(provenance, remarks=(whole, *provenance.without_reading().remarks))


def _settle_start_and_end(table: Headed) -> None:
    """Take columns headed start and end, or from and to, for times if they are not nodes.

    Times have colons or a unit, or else are the same on several roads or differ on one.
    """
    columns = table.columns
    if "to_node" not in table or table.choice.named("to_node") or "end" in table:
        return
    if plain(table.heading("to_node")) not in ("end", "to"):
        return
    if "from_node" not in table:
        columns["end" if "start" in table else "to_node"] = columns.pop("to_node")
        return
    ends = pd.DataFrame({part: table.texts(part) for part in ("from_node", "to_node")})
    has_clock = ends["from_node"].str.contains(r"(?i)\d:\d\d|\d ?[ap]m$").any()
    are_times = has_clock or "(" in table.heading("from_node")
    if "link_id" in table or "x" in table:
        roads = table.texts(table.first_of("link_id", "x"))
        spans = pd.DataFrame(np.sort(ends.to_numpy(str))).assign(road=roads)
        spans = spans[(spans != "").all(axis=1)].drop_duplicates()
        # A road's two directions may have an id or a point each.
        is_common = spans.groupby([0, 1])["road"].transform("size") > 2
        are_times = are_times or (is_common | spans["road"].duplicated(keep=False)).mean() > 0.5
    if are_times and "start" not in table:
        columns["start"], columns["end"] = columns.pop("from_node"), columns.pop("to_node")


def _settle_via_node(table: Headed) -> None:
    """Take the columns A, B and C for a turn's nodes, and drop a via node that is of no turn."""
    columns = table.columns
    third = columns.pop("third_node", None)
    if third is not None and "to_node" in table and "via_node" not in table:
        is_second = re.fullmatch(f"b{_NODE}|nodeb", plain(table.heading("to_node")))
        if is_second and not table.choice.named("to_node"):
            columns["via_node"], columns["to_node"] = columns["to_node"], third
    if "via_node" in table and not ("from_node" in table or "from_link" in table):
        if table.choice.named("via_node"):
            raise table.lacks(f'from_node beside "{table.heading("via_node")}"', "from_node")
        del columns["via_node"]


def _settle_class(table: Headed) -> None:
    """Find the column of classes by its labels, and leave one unread that describes the roads.

    It does that if it names no kind of vehicle, and no place has two of its labels.
    """
    if "class" not in table:
        for column in set(range(table.sheet.width)) - set(table.columns.values()):
            names = set(table.sheet.some_rows()[:, column].tolist())
            if len(names) > 1 and sum(bool(vehicle_kind(name)) for name in names) > len(names) / 2:
                table.columns["class"] = column
        return
    if table.choice.named("class"):
        return
    labels = table.texts("class")
    if plain(table.heading("class")).startswith("veh") or any(map(_kind, pd.unique(labels))):
        return
    rows = pd.DataFrame({part: table.texts(part) for part in (*IDS, "x", "y")})
    has_one_each = len(rows.assign(label=labels).drop_duplicates()) == len(rows.drop_duplicates())
    if has_one_each and len(set(labels)) > 1:
        del table.columns["class"]


def _find_wide_columns(table: Headed) -> None:
    """Add a part for each column that counts one class, or else one time of day."""
    is_all_vehicles = "class" not in table and not table.choice.value
    unread = {k: name for k, name in enumerate(table.headings) if k not in table.columns.values()}
    classes = {
        column: _OLD_CLASSES.get(plain(heading), heading.lower())
        for column, heading in unread.items()
    }
    classes = {
        column: label
        for column, label in classes.items()
        if is_all_vehicles and _kind(label) and _holds_counts(table, column)
    }
    table.columns.update({f"class {label}": column for column, label in classes.items()})
    if "value" in table or classes:
        return
    times = clock_headings(unread)
    if not times:
        raise table.lacks("a column headed count")
    table.columns.update({f"time {second}": column for column, second in times.items()})


def _holds_counts(table: Headed, column: int) -> bool:
    """Whether a column has numbers that may be vehicles, and not flags or shares of them."""
    cells = pd.Series(pd.unique(table.sheet.cells[:, column].astype(object)))
    numbers = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    is_share = "%" in table.sheet.heading(column)
    return not is_share and bool(numbers.max() > 1 or (numbers.max() == 0))


def _kind(label: str) -> str | None:
    """The kind of vehicle of a class, or "walk" for people on foot, or None if it is not known."""
    is_walking = recognised_modes(label) == ("walk",) or label.lower() in ("ped", "peds")
    return "walk" if is_walking else vehicle_kind(label)


def _is_motor_class(heading: str) -> bool:
    return vehicle_kind(heading) not in (None, "bicycle")


def _as_frame(counted: Any, source: str) -> Grid | pd.DataFrame:
    """A Series or dictionary of counts by link id or by nodes as a frame; a table as it is."""
    if isinstance(counted, Mapping) and counted:
        is_columns = all(pd.api.types.is_list_like(column) for column in counted.values())
        try:
            counted = pd.DataFrame(dict(counted)) if is_columns else pd.Series(dict(counted))
        except ValueError as error:
            raise InputError(f"{source} is no table ({error}). Give a frame.") from error
    if isinstance(counted, pd.Series) and counted.index.nlevels < 3:
        names = ["link_id"] if counted.index.nlevels == 1 else ["from_node", "to_node"]
        levels = [plain(str(name)) for name in counted.index.names]
        if any(re.fullmatch(pattern, levels[0]) for pattern in _HEADINGS["to_node"]):
            names.reverse()
        return counted.rename_axis(names).to_frame("count")
    if isinstance(counted, pd.Series):
        return counted.to_frame("count")
    if not isinstance(counted, Grid | pd.DataFrame):
        raise InputError(
            f"{source} must be a file, a frame, or a Series or dictionary of counts by link id or "
            f"by pair of nodes, not this {type(counted).__name__}."
        )
    return counted


def _labels(table: Headed) -> pd.DataFrame:
    """Each row's labels and flags, with blanks for columns that are absent."""
    parts = (*IDS, "direction", "road", "station", "screenline", "type")
    frame = pd.DataFrame({part: table.texts(part) for part in parts})
    frame[["station", "screenline"]] = frame[["station", "screenline"]].replace("0", "")
    # A count of an approach may name the junction at its end.
    is_end = (frame["via_node"] == frame["from_node"]) | (frame["via_node"] == frame["to_node"])
    frame.loc[is_end, "via_node"] = ""
    for part in ("movement", "lane"):
        labels = pd.Series(table.texts(part)).str.lower()
        frame[part] = labels.mask(labels.str.fullmatch(_WHOLE), "")
    classes = pd.Series(table.texts("class")).str.lower()
    if "class" not in table and table.choice.value and _is_motor_class(table.heading("value")):
        classes[:] = table.heading("value").lower()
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


def _counts_by_class(table: Headed) -> pd.DataFrame:
    """(row, class): the counts in the columns that are each of one class."""
    parts = [part for part in table.columns if part.startswith("class ")]
    return pd.DataFrame({part.removeprefix("class "): _counts(table, part) for part in parts})


def _by_time_columns(
    frame: pd.DataFrame, others: pd.DataFrame, table: Headed
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The rows and their other columns, with a row for each column that is headed by a time."""
    parts = [part for part in table.columns if part.startswith("time ")]
    starts = np.array([float(part.removeprefix("time ")) for part in parts])
    rows = np.repeat(frame.index, len(parts))
    long = frame.loc[rows].reset_index(drop=True)
    long["count"] = np.column_stack([_counts(table, part) for part in parts]).ravel()
    long["start"] = np.tile(starts, len(frame))
    long["end"] = long["start"] + np.diff(np.sort(starts)).min()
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
    is_degrees = "x" in table and re.fullmatch(_HEADINGS["x"][0], plain(table.heading("x")))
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
