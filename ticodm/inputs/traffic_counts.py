"""Reading traffic counts and route shares, before they are placed on a network."""

import re
from collections.abc import Mapping
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any
from xml.parsers import expat

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.decoding import open_bytes
from ticodm.files.provenance import Omission, Provenance, omission, source_of
from ticodm.files.tabular.grid import Grid, read_grid
from ticodm.files.tabular.headed import Headed, headed, plain
from ticodm.files.vector import is_vector_file, read_zones
from ticodm.inputs.labelled import RouteShareRows
from ticodm.network.hold_out import CALIBRATION, VALIDATION
from ticodm.network.links import CountRows
from ticodm.network.turning import is_turn

_USUAL = ("entered", "count", "car")  # SUMO's attributes, and MATSim's mode

ESTIMATED_ERROR = 0.15  # of a flow that its publisher estimated and did not count
_NODE = "(node)?(id|no)?"
LINK_HEADINGS = {
    "link_id": ("(link|edge)(id|no)", "links?|edge"),
    "from_node": (f"(from|a|init|start|tail){_NODE}", "u|inode|nodea|source"),
    "to_node": (f"(to|b|term|end|head){_NODE}", "v|jnode|nodeb|target"),
}
_ALL_MOTOR_VEHICLES = "allmotorvehicles|fdallmv"  # the Department for Transport's, new and old
_HEADINGS = {
    "value": (
        "counts?",
        _ALL_MOTOR_VEHICLES,
        "(traffic|link|vehicle|obs|observed)?(count|volume|vol|flow)s?|aa?w?d[tf]|observed",
        "vehicles|traffic|value|total",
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
    "year": ("(aadf|count)?year",),
    "period": ("hour|(time)?period|interval|time",),
    "date": ("(count)?date|day",),
    "method": ("estimationmethod",),
    "cycles": ("pedalcycles|fdpc",),
    "type": ("measurementtype",),
    "upper_bound": ("upperboundflag",),
}
_IDS = ["link_id", "from_node", "to_node", "via_node", "from_link", "to_link"]
_PLACE = [*_IDS, "x", "y"]
_WHOLE = r"(all|both|sum)\b.*|.*total.*"  # in place of a lane or a movement
_TRUE = ("1", "true", "yes", "t", "y")

_ZONE = "(zone|taz)?(id|no)?"
_SHARE_HEADINGS = {
    "value": ("(route|link)?(share|proportion|fraction)s?", "pija|prop|p"),
    "origin": (f"(origin|orig|o|i){_ZONE}", "fromzone(id|no)?"),
    "destination": (f"(destination|dest|d|j){_ZONE}", "tozone(id|no)?"),
    **LINK_HEADINGS,
}
_ROUNDING = 1e-4  # by which the shares of a pair's routes may add up to more than one


def read_traffic_counts(counted: Any, choice: Choice) -> CountRows:
    """One row for each count, with every column that `place_counts` needs, blank or not.

    A row with no count is kept only if it is a part of a screenline that has a total.
    """
    table, provenance, shapes = _table(counted, choice)
    frame = _columns(table)
    crs = _add_positions(frame, table, shapes)
    has_ids = any(part in table for part in ("link_id", "from_node", "from_link"))
    if not (has_ids or frame["x"].notna().any()):
        raise table.lacks("link_id, or from_node and to_node, or a position", "link_id")
    findings = _add_errors(frame, table)
    frame["name"] = _names(frame)
    frame, periods = _periods_added(frame)
    if periods > 1:
        findings.append(f"the {periods:,} periods of each count are added up")
        provenance = replace(provenance, read=float(len(frame)))
    listed = _screenline_places(frame)
    frame, omissions = _usable_rows(frame)
    incomplete = {screenline for screenline, *_ in listed - _screenline_places(frame)}
    if frame["count"].isna().all():
        raise InputError(f"{provenance.source} has no count on a link. Check the file.")
    notes = [f"{Path(provenance.source).name}: {finding}." for finding in findings]
    frame = frame.drop(columns=["type", "upper_bound", "is_short", "period", "date"])
    provenance = provenance.extended(notes=notes, omissions=omissions)
    return CountRows(provenance, frame.reset_index(drop=True), crs, tuple(sorted(incomplete)))


def has_place(counts: pd.DataFrame) -> pd.Series:
    """Whether each row of counts has a link, a node or a position."""
    return (counts[_IDS] != "").any(axis=1) | counts["x"].notna()


def _table(counted: Any, choice: Choice) -> tuple[Headed, Provenance, gpd.GeoSeries | None]:
    """The columns of a file or an object of counts, their provenance, and any shapes."""
    source = source_of(counted, choice.input)
    of_xml = points = None
    if isinstance(counted, str | PathLike):
        source = str(counted)
        if is_vector_file(source):
            counted = read_zones(source, what="counts")
        elif _is_xml(source):
            counted, of_xml = _read_xml(source, choice)
            choice = Choice(choice.input)
        else:
            counted = read_grid(source)
    counted = _as_frame(counted, source)
    if isinstance(counted, gpd.GeoDataFrame) and counted.active_geometry_name:
        points = counted.geometry
        counted = pd.DataFrame(counted.drop(columns=counted.active_geometry_name))
    table = headed(counted, source, choice, _HEADINGS)
    if "value" not in table:
        raise table.lacks("a column headed count")
    for pair in (("from_node", "to_node"), ("from_link", "to_link"), ("x", "y")):
        for part, other in (pair, pair[::-1]):
            if part in table and other not in table:
                if choice.named(part):
                    raise table.lacks(f'{other} beside "{table.heading(part)}"', other)
                del table.columns[part]
    _settle_via_node(table)
    if choice.value or not re.fullmatch(_ALL_MOTOR_VEHICLES, plain(table.heading("value"))):
        table.columns.pop("cycles", None)
    provenance = table.provenance("counts")
    if of_xml is not None:
        provenance = replace(of_xml, read=provenance.read)
    return table, provenance, points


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


def _is_xml(path: str) -> bool:
    """Whether a file starts with a tag, in any Unicode encoding."""
    with open_bytes(path) as stream:
        return stream.read(200).translate(None, b"\0\xef\xbb\xbf\xfe\xff").lstrip()[:1] == b"<"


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


def _columns(table: Headed) -> pd.DataFrame:
    """Each row's labels, count, cycles, year and flags, with blanks for columns that are absent."""
    texts = (*_IDS, "direction", "road", "station", "screenline", "period", "date", "type")
    frame = pd.DataFrame({part: table.texts(part) for part in texts})
    frame[["station", "screenline"]] = frame[["station", "screenline"]].replace("0", "")
    # A count of an approach may name the junction at its end.
    is_end = (frame["via_node"] == frame["from_node"]) | (frame["via_node"] == frame["to_node"])
    frame.loc[is_end, "via_node"] = ""
    frame["part"] = _parts(table)
    frame["use"] = uses = pd.Series(table.texts("use")).str.lower()
    advice = f"is neither {CALIBRATION} nor {VALIDATION}. Correct it, or rename the column"
    table.refuse(~uses.isin(["", CALIBRATION, VALIDATION]), "use", advice)
    for column, part in (("count", "value"), ("cycles", "cycles")):
        frame[column] = values = table.numbers(part)
        table.refuse((values < 0) | np.isinf(values), part, "is no count. Leave a gap blank")
    frame["year"] = pd.to_numeric(pd.Series(table.texts("year")).str[:4], errors="coerce")
    frame["upper_bound"] = pd.Series(table.texts("upper_bound")).str.lower().isin(_TRUE)
    if "direction" in table and plain(table.heading("direction")) in ("directed", "dirflag"):
        is_two_way = frame["direction"].str.lower().isin(["0", "false"])  # in a GMNS link file
        frame["direction"] = np.where(is_two_way, "both", "")
    return frame


def _parts(table: Headed) -> pd.Series:
    """What part of its place's traffic each row counts: its movement and lane, or blank for all."""
    labels = (pd.Series(table.texts(part)).str.lower() for part in ("movement", "lane"))
    movements, lanes = (label.mask(label.str.fullmatch(_WHOLE), "") for label in labels)
    return (movements + " " + lanes).str.strip()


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


def _add_errors(frame: pd.DataFrame, table: Headed) -> list[str]:
    """Add each count's standard deviation, and return what was assumed about them.

    `error` is in vehicles and `error_share` is a share of the count. A row has one at most.
    """
    errors = table.numbers("error", "%")
    table.refuse((errors < 0) | np.isinf(errors), "error", "is no standard deviation. Correct it")
    is_percent = np.array([text.endswith("%") for text in table.texts("error")])
    notes = []
    if "error" in table:
        is_percent |= "%" in table.heading("error")
    bare = errors[~is_percent & ~np.isnan(errors)]
    is_share = is_percent | (bare < 1).all()
    frame["error"] = np.where(is_share, np.nan, errors)
    frame["error_share"] = np.where(is_share, errors / np.where(is_percent, 100, 1), np.nan)
    if len(bare):
        unit = "a share of its count, as all are below 1" if (bare < 1).all() else "in vehicles"
        notes.append(f'each "{table.heading("error")}" is a standard deviation, {unit}')
    is_estimated = pd.Series(table.texts("method")).str.lower().str.startswith("estimated")
    frame["is_estimated"] = is_estimated & np.isnan(errors)
    frame.loc[frame["is_estimated"], "error_share"] = ESTIMATED_ERROR
    if is_estimated.any():
        notes.append(f"flows marked as estimated have an error of {ESTIMATED_ERROR:.0%}")
    return notes


def _names(frame: pd.DataFrame) -> list[str]:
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

    return [*map(name, frame.itertuples(), is_turn(frame))]


def _periods_added(frame: pd.DataFrame) -> tuple[pd.DataFrame, int]:
    """The rows with the periods of one place and day summed, and how many periods a count has.

    The new column `is_short` marks a count that has fewer.
    """
    frame["is_short"] = False
    periods = frame["period"][frame["count"].notna()].nunique()
    if periods < 2:
        return frame, 1
    keys = [*_PLACE, "direction", "station", "screenline", "type", "year", "date", "part"]
    # A period that comes again at a place is taken for another day's.
    repeat = frame.groupby([*keys, "period"], dropna=False).cumcount()
    groups = frame.assign(repeat=repeat).groupby([*keys, "repeat"], dropna=False, sort=False)
    added = frame[groups.cumcount() == 0].copy()
    sizes = groups["count"].count().to_numpy()
    if sizes.max() < 2:
        return frame, 1
    for column in ("count", "cycles", "error"):
        added[column] = groups[column].sum(min_count=1).to_numpy()
    if (frame["use"] != "").any():
        added["use"] = groups["use"].agg(_one_use).to_numpy()
    added["is_short"] = (sizes > 0) & (sizes < sizes.max())
    return added, int(sizes.max())


def _one_use(uses: pd.Series) -> str:
    """The use of a count, from those of its periods, of which some may be blank."""
    if uses[uses != ""].nunique() > 1:
        raise InputError(
            f"The periods of one count are added up, so they cannot be for both {CALIBRATION} and "
            f"{VALIDATION}, as is that of row {uses.index[0] + 1:,}. Give each station one use."
        )
    return str(uses.max())


def _usable_rows(frame: pd.DataFrame) -> tuple[pd.DataFrame, list[Omission]]:
    """The rows that are whole, recent counts of links, and the number of each other kind."""
    omissions = []

    def without(is_dropped: pd.Series, what: str, names: str | None = None) -> pd.DataFrame:
        if is_dropped.any():
            labels = frame[names][is_dropped] if names else ()
            omissions.append(omission(what, labels, is_dropped.sum()))
        return frame[~is_dropped]

    is_link = frame["type"].str.lower().isin(["", "link"])
    frame = without(~is_link, "measurements that are not of links", "type")
    frame = without(frame["upper_bound"], "upper bounds", "name")
    is_total = frame["count"].notna() & ~has_place(frame) & (frame["screenline"] != "")
    is_part = frame["screenline"].isin(frame["screenline"][is_total])
    frame = without(_lacks_a_part(frame), "counts that lack some of their lanes", "name")
    frame = without(frame["count"].isna() & ~is_part[frame.index], "rows with no count")
    frame = without(frame["is_short"], "counts that lack some of the periods", "name")
    frame = without(_is_outdated(frame), "years before each place's latest")
    return frame, omissions


def _lacks_a_part(frame: pd.DataFrame) -> pd.Series:
    """Whether each row is a whole count of a lane or a movement, beside one that has a gap."""
    is_part = frame["part"] != ""
    has_gap = frame["count"].isna() | frame["is_short"]
    places = [frame[key] for key in (*_PLACE, "direction", "year", "date")]
    return is_part & ~has_gap & (is_part & has_gap).groupby(places, dropna=False).transform("any")


def _is_outdated(frame: pd.DataFrame) -> pd.Series:
    """Whether each row's place has a later year."""
    return frame["year"] < frame["year"].groupby(_places(frame)).transform("max")


def _places(frame: pd.DataFrame) -> pd.Series:
    """A label for each row's place. A station is one place, even if it moves."""
    is_point = (frame[_IDS] == "").all(axis=1) & (frame["station"] != "")
    return frame["station"].where(is_point, frame["name"] + frame["from_node"])


def _screenline_places(frame: pd.DataFrame) -> set[tuple[str, str, str]]:
    """The screenline, the place and the direction of each row that has the first two."""
    rows = frame[has_place(frame) & (frame["screenline"] != "")]
    return set(zip(rows["screenline"], _places(rows), rows["direction"], strict=True))


# SUMO's edgeData and MATSim's counts, as rows of a link, a period and a count


class _Elements:
    """Gathers each measure's counts from SUMO's or MATSim's XML. The formats share no element."""

    def __init__(self) -> None:
        """Start with no counts, and take the file for MATSim's until an element shows otherwise."""
        self.rows: dict[str, list[tuple[str, ...]]] = {}
        self.program = "MATSim"
        self._place = ("", "", "")  # a link, or the two links of a turn
        self._station = self._period = ""
        self._measure = "car"

    def open(self, name: str, attributes: dict[str, str]) -> None:
        """Take what an opening XML element says: a period, a place, a measure or a count."""
        name = name.rpartition(":")[2]
        if name == "interval":
            self.program = "SUMO"
            self._period = f"{attributes.get('begin')}-{attributes.get('end')}"
        elif name == "edge" and self._period:
            self._place = attributes.get("id", ""), "", ""
            for measure in attributes.keys() - {"id"}:
                self._add(measure, self._period, attributes[measure])
        elif name == "edgeRelation" and self._period:
            self._place = "", attributes.get("from", ""), attributes.get("to", "")
            for measure in attributes.keys() - {"from", "to"}:
                self._add(measure, self._period, attributes[measure])
        elif name in ("count", "location"):
            self._place = attributes.get("loc_id") or attributes.get("refId", ""), "", ""
            self._station = attributes.get("cs_id") or attributes.get("name", "")
        elif name == "measurements":
            kind = attributes.get("type", "volumes")
            mode = attributes.get("networkMode", "car")
            self._measure = mode if kind == "volumes" else f"{mode} {kind}"
        elif name in ("volume", "value"):
            self._add(
                self._measure,
                attributes.get("h") or attributes.get("t", ""),
                attributes.get("val", ""),
            )

    def _add(self, measure: str, period: str, value: str) -> None:
        """Add a count of one measure at the current place and station."""
        self.rows.setdefault(measure, []).append((*self._place, self._station, period, value))


def _read_xml(path: str, choice: Choice) -> tuple[pd.DataFrame, Provenance]:
    """Rows of links or turns, station, period and count from SUMO's edgeData or MATSim's counts.

    `choice.value` names one of SUMO's attributes, or one of MATSim's modes.
    """

    def refuse_entity(name: str, *_: object) -> None:
        raise InputError(f"{path} defines the XML entity {name}. Write its text out in full.")

    elements = _Elements()
    parser = expat.ParserCreate()
    parser.StartElementHandler = elements.open
    parser.EntityDeclHandler = refuse_entity
    try:
        with open_bytes(path) as stream:
            parser.ParseFile(stream)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two, of its encoding
        raise InputError(f"{path} is not well-formed XML ({error}). Write it again.") from error
    if not elements.rows:
        raise InputError(
            f"{path} has no counts on links. Give SUMO's edgeData or MATSim's counts. "
            "Counts of lanes cannot be used."
        )
    measure = choice.value or next((name for name in _USUAL if name in elements.rows), None)
    if measure not in elements.rows:
        raise InputError(
            f"{path} has no counts of {measure or ' or '.join(_USUAL)}, but has "
            f"{list_some(sorted(elements.rows), 12)}. Name one with {choice.option()}."
        )
    headings = ["link_id", "from_link", "to_link", "station", "period", "count"]
    frame = pd.DataFrame(elements.rows[measure], columns=headings)
    others = sorted(elements.rows.keys() - {measure})
    omissions = [omission("other measures", others)] if others else []
    turns = " or turn" if (frame["to_link"] != "").any() else ""
    reading = f'{elements.program}\'s "{measure}" on each link{turns}'
    return frame, Provenance.from_reading(path, choice, reading).extended(omissions=omissions)


# A user's own assignment


def read_route_shares(assignment: Any, choice: Choice) -> RouteShareRows:
    """The share of each pair's trips that uses each link, from a file or a frame.

    A link with nodes and no id is given the id `from-to`.
    """
    source = source_of(assignment, choice.input)
    rows = assignment
    if isinstance(assignment, str | PathLike):
        source = str(assignment)
        rows = read_grid(Path(assignment))
    elif isinstance(assignment, pd.Series):
        rows = assignment.to_frame("share")
    if not isinstance(rows, Grid | pd.DataFrame):
        raise InputError(
            f"{source} must be a file or a frame, not this {type(assignment).__name__}."
        )
    table = headed(rows, source, choice, _SHARE_HEADINGS)
    for part in ("value", "origin", "destination"):
        if part not in table:
            raise table.lacks(f"a column headed {part.replace('value', 'share')}", part)
    nodes = ["from_node", "to_node"] if "from_node" in table and "to_node" in table else []
    if not (nodes or "link_id" in table):
        raise table.lacks("a column headed link_id", "link_id")
    link = ["link_id"] if "link_id" in table else []
    parts = [*link, *nodes, "origin", "destination"]
    frame = pd.DataFrame({part: table.texts(part) for part in parts})
    for part in parts:
        table.refuse(frame[part] == "", part, "is no id. Fill it in")
    shares = table.numbers("value")
    is_share = (shares >= 0) & (shares <= 1 + _ROUNDING)
    table.refuse(~is_share, "value", "is not between 0 and 1. Give a share of the pair's trips")
    table.refuse(
        frame.duplicated(),
        "value",
        "is a second share for its link and pair. Add up the shares of the routes that use a link",
    )
    if "link_id" not in table:
        frame.insert(0, "link_id", frame["from_node"] + "-" + frame["to_node"])
    frame["share"] = np.minimum(shares, 1)
    return RouteShareRows(table.provenance("shares"), frame)
