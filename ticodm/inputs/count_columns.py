"""Finding what each column of a file or an object of traffic counts is."""

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import replace
from os import PathLike
from typing import Any, NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import Provenance, source_of
from ticodm.files.tabular.grid import MISSING, Grid, read_grid
from ticodm.files.tabular.headed import Headed, headed, plain
from ticodm.files.vector import is_vector_file, read_zones
from ticodm.inputs.count_times import TIME_HEADINGS, clock_headings, is_part_of_calendar
from ticodm.inputs.count_xml import is_xml, read_xml_counts
from ticodm.inputs.modes import recognised_modes
from ticodm.inputs.periods import means_all, named_layers
from ticodm.network.counts.locating import IDS
from ticodm.network.counts.timeline import PART_OF_DAY
from ticodm.remarks import Remark, texts
from ticodm.support.vehicles import vehicle_kind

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
HOURLY = "vph|(veh|vehs|vehicles|pcus?) ?(per ?)?(h|hr|hour)|per ?hour"
DAILY = "aa?w?d[tf]|vpd|(veh|vehs|vehicles) ?(per ?)?(d|day)|per ?day|daily"
LONGITUDE = "lon|long|lng|longitude"
_HEADINGS = {
    "value": (
        "counts?",
        _ALL_MOTOR_VEHICLES,
        "(traffic|link|vehicle|obs|observed)?(count|volume|vol|flow)s?|aa?w?d[tf]|observed",
        "vehicles|traffic|value|total",
        rf"(count|volume|vol|flow)?({HOURLY}|vpd|\d+min)|(all|total)(motor)?vehicles|all",
    ),
    **LINK_HEADINGS,
    "via_node": (f"(via|through|at){_NODE}", "(node|junction|intersection)(id|no)?|intid"),
    "third_node": (f"c{_NODE}|nodec",),  # of a turn from A through B to C
    "from_link": ("(from|ib|in|inbound|entry)(link|edge)(id|no)?",),
    "to_link": ("(to|ob|out|outbound|exit)(link|edge)(id|no)?",),
    "movement": ("(turn(ing)?)?(movement|mvmt)(code)?", "turn"),
    "lane": ("lane(id|no|num|number)?",),
    "use": ("(count)?use",),
    "x": (LONGITUDE, "easting|srefe", "x(coord)?"),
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
_OF_COUNTS = "(count|volume|vol|flow|veh|vehicle)s?"  # words beside a label, as in AM_count


class TimedColumn(NamedTuple):
    """What a column counts, by its heading: a span in seconds or a period, and any class."""

    start: float = np.nan
    end: float = np.nan
    period: str = ""
    vehicles: str = ""


class CountTable(NamedTuple):
    """A table of counts, with each of its columns known."""

    table: Headed
    provenance: Provenance
    shapes: gpd.GeoSeries | None
    timed: dict[str, TimedColumn]  # by part: all the columns of counts, if headings give the times
    is_simulated: bool


def has_unit(table: Headed, unit: str) -> bool:
    """Whether the heading of the counts has the words of a unit."""
    heading = table.heading("value") if "value" in table else ""
    words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", heading).lower())
    return bool(re.search(rf"\b({unit})\b", " ".join(words)))


def count_table(counted: Any, choice: Choice, periods: Sequence[str]) -> CountTable:
    """Find the columns of a file or an object of counts. `periods` are the names of the run's."""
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
    _settle_period(table, periods)
    _settle_class(table)
    _find_class_columns(table)
    timed = _timed_columns(table, periods)
    provenance = _provenance(table)
    if xml is not None:
        provenance = replace(xml.provenance, read=provenance.read)
    return CountTable(table, provenance, shapes, timed, xml is not None and xml.is_simulated)


def _provenance(table: Headed) -> Provenance:
    """What was read. The columns of classes or of times are named together."""
    wide = [column for part, column in table.columns.items() if " " in part]
    narrow = {part: column for part, column in table.columns.items() if " " not in part}
    provenance = table.provenance("counts")
    if not wide:
        return provenance
    (reading,) = texts(replace(table, columns=narrow).provenance("counts").remarks, "reading")
    what = "times" if any(part.startswith("time ") for part in table.columns) else "classes"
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
        # A road's two directions may have an id or a point each, but their nodes are then turned.
        ordered = ends.assign(road=roads).drop_duplicates()
        is_common = ordered.duplicated(list(ends), keep=False).reindex(spans.index)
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


def _settle_period(table: Headed, periods: Sequence[str]) -> None:
    """Take a column of periods for one of years and their months or seasons, if each label is."""
    labels = set(table.texts("period")) - {""}
    are_dates = labels and all(map(is_part_of_calendar, labels))
    if are_dates and labels.isdisjoint(periods) and not table.choice.named("period"):
        column = table.columns.pop("period")
        table.columns.setdefault("year", column)
        if not all(map(str.isdigit, labels)):
            table.columns.setdefault("month", column)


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
    if plain(table.heading("class")).startswith("veh") or any(map(class_kind, pd.unique(labels))):
        return
    rows = pd.DataFrame({part: table.texts(part) for part in (*IDS, "x", "y")})
    has_one_each = len(rows.assign(label=labels).drop_duplicates()) == len(rows.drop_duplicates())
    if has_one_each and len(set(labels)) > 1:
        del table.columns["class"]


def _unread(table: Headed) -> dict[int, str]:
    """The heading of each column that is no part yet."""
    return {k: name for k, name in enumerate(table.headings) if k not in table.columns.values()}


def _label_words(heading: str, table: Headed) -> list[str]:
    """The words of a heading, less those that only say what it counts, as in `truck_AADT`."""
    of_value = plain(table.heading("value")) if "value" in table else ""
    unit = of_value if re.fullmatch(f"{DAILY}|{HOURLY}", of_value) else _OF_COUNTS
    words = re.split(r"[\s_]+", heading.strip())
    return [word for word in words if not re.fullmatch(unit, word.casefold())]


def _class_label(heading: str, table: Headed) -> str:
    """The class that a heading names, or a blank."""
    whole = _OLD_CLASSES.get(plain(heading), folded(heading))
    return next(filter(class_kind, [whole, folded(" ".join(_label_words(heading, table)))]), "")


def _find_class_columns(table: Headed) -> None:
    """Add a part for each column that counts one class."""
    if "class" in table or table.choice.value:
        return
    for column, heading in _unread(table).items():
        label = _class_label(heading, table)
        if label and _holds_counts(table, column):
            table.columns.setdefault(f"class {label}", column)


def _timed_columns(table: Headed, periods: Sequence[str]) -> dict[str, TimedColumn]:
    """Add a part for each column that is headed by a time or a period, and describe them all.

    Beside another column of counts, they are read only if the run has `periods` that need them.
    """
    counted = [part for part in table.columns if part == "value" or part.startswith("class ")]
    unread = _unread(table)
    timed: dict[int, TimedColumn] = {}
    has_times = any(part in table for part in ("start", "end", "time", "hour", "period"))
    if not has_times:
        if table.choice.value:
            heading = re.sub(rf"(?i)[\s_]\W?({HOURLY}|veh/h)\W?$", "", table.heading("value"))
            column = _period_column(heading, table, periods) if periods else None
            return {"value": column} if column else {}
        timed = _period_columns(unread, table, periods) if periods else {}
        if not (timed or counted):
            timed = _period_columns(unread, table, ())
    if not timed and (not counted or (periods and not has_times)):
        timed = {k: TimedColumn(*span) for k, span in clock_headings(unread).items()}
    if not (timed or counted):
        raise table.lacks("a column headed count")
    if not timed:
        return {}
    table.columns.update({f"time {column}": column for column in timed})
    of_parts = {f"time {column}": label for column, label in timed.items()}
    for part in counted:
        if part == "value":
            of_parts[part] = TimedColumn(period="total" * (plain(table.heading(part)) == "total"))
        else:
            of_parts[part] = TimedColumn(vehicles=part.removeprefix("class "))
    return of_parts


def _period_columns(
    headings: Mapping[int, str], table: Headed, periods: Sequence[str]
) -> dict[int, TimedColumn]:
    """The columns that are headed by a period, and beside those any of the whole day."""
    columns = {k: _period_column(heading, table, periods) for k, heading in headings.items()}
    timed = {k: column for k, column in columns.items() if column}
    whole = {k: name for k, name in headings.items() if name and means_all(name)}
    return {k: TimedColumn(period=name) for k, name in whole.items() if timed} | timed


def _period_column(heading: str, table: Headed, periods: Sequence[str]) -> TimedColumn | None:
    """The period that a heading names, with any class before or after it, as in `AM_hgv`.

    With no `periods`, it must have a usual name for a part of the day.
    """

    def is_period(label: str) -> bool:
        if not periods:
            return bool(PART_OF_DAY.fullmatch(re.sub(r"[\W_]", "", label.casefold())))
        is_named = label.casefold() in map(str.casefold, periods)
        return is_named or (not means_all(label) and named_layers(label, periods) is not None)

    words = _label_words(heading, table)
    splits: list[tuple[list[str], list[str]]] = [([heading], []), (words, [])]
    for k in range(1, len(words)):
        splits += [(words[:k], words[k:]), (words[k:], words[:k])]
    for of_period, of_class in splits:
        vehicles = folded(" ".join(of_class))
        is_class = "class" not in table and class_kind(vehicles)
        for period in (" ".join(of_period), "_".join(of_period)):
            if is_period(period) and (is_class or not of_class):
                return TimedColumn(period=period, vehicles=vehicles)
    return None


def _holds_counts(table: Headed, column: int) -> bool:
    """Whether a column has numbers that may be vehicles, and not flags, names or shares of them."""
    cells = pd.Series(pd.unique(table.sheet.cells[:, column].astype(object)))
    cells = cells[~cells.str.lower().isin(MISSING)]
    numbers = pd.to_numeric(cells.str.replace(",", ".").str.lstrip("<>"), errors="coerce")
    is_share = "%" in table.sheet.heading(column)
    are_names = "value" in table and numbers.isna().mean() > 0.5
    return not (is_share or are_names) and bool(numbers.max() > 1 or numbers.max() == 0)


def class_kind(label: str) -> str | None:
    """The kind of vehicle of a class, or "walk" for people on foot, or None if it is not known."""
    is_walking = recognised_modes(label) == ("walk",) or label.lower() in ("ped", "peds")
    return "walk" if is_walking else vehicle_kind(label)


def is_motor_class(heading: str) -> bool:
    """Whether a heading names one kind of motor vehicle."""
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


def folded(label: str) -> str:
    """The label of a class or a lane, whatever its case, its spacing and its width of letters."""
    return " ".join(unicodedata.normalize("NFKC", label).casefold().strip(".* ").split())
