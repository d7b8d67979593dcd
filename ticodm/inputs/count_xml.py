"""SUMO's edgeData and MATSim's counts, as a table of a link, a span, a class and a count."""

from typing import NamedTuple
from xml.parsers import expat

import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.decoding import open_bytes
from ticodm.files.provenance import Provenance, omission
from ticodm.network.counts.findings import Findings
from ticodm.support.vehicles import vehicle_kind

_PLACE = ["link_id", "from_link", "to_link"]
_SPAN = ["start time (s)", "end time (s)"]
_HEADINGS = [*_PLACE, "station", *_SPAN, "duration (s)", "interval id", "count"]
_SIMULATED = {"sampledSeconds", "departed", "arrived"}  # attributes that no counter has
_VOLUMES = "volumes"  # the one measure of MATSim's first version


class XmlCounts(NamedTuple):
    """A file's counts, under headings that the reader of tables knows."""

    frame: pd.DataFrame
    provenance: Provenance
    is_simulated: bool  # a simulation wrote them, so that a zero is no dead detector


def is_xml(path: str) -> bool:
    """Whether a file starts with a tag, in any Unicode encoding."""
    with open_bytes(path) as stream:
        return stream.read(200).translate(None, b"\0\xef\xbb\xbf\xfe\xff").lstrip()[:1] == b"<"


def read_xml_counts(path: str, choice: Choice) -> XmlCounts:
    """Read either format. `choice.value` names one of SUMO's attributes or of MATSim's modes."""
    elements = _parse(path)
    measures = {name: pd.DataFrame(rows, columns=_HEADINGS) for name, rows in elements.rows.items()}
    if not measures:
        raise InputError(
            f"{path} has no counts on links. Give SUMO's edgeData or MATSim's counts. "
            "Counts of lanes cannot be used."
        )
    if choice.value:
        chosen = [_VOLUMES if choice.value == "car" and _VOLUMES in measures else choice.value]
    elif elements.program == "MATSim":
        chosen = [name for name in measures if " " not in name]
    elif "entered" in measures:  # a vehicle that starts on an edge does not enter it
        if "count" in measures:  # that of the turns
            measures["count"] = measures["count"][measures["count"]["link_id"] == ""]
        chosen = [name for name in ("entered", "departed", "count") if len(measures.get(name, ()))]
    else:
        chosen = ["count"]
    if not chosen or chosen[0] not in measures:
        raise InputError(
            f"{path} has no counts of {choice.value or 'entered or count or car'}, but has "
            f"{list_some(sorted(measures), 12)}. Name one with {choice.option()}."
        )
    findings = Findings(path)
    is_simulated = not _SIMULATED.isdisjoint(measures)
    if elements.program == "SUMO":
        frame = _sumo_counts([measures[name] for name in chosen], choice)
        if is_simulated and elements.root == "meandata":
            frame = _with_empty_edges(frame, findings)
    else:
        is_motor = vehicle_kind(chosen[0]) not in (None, "bicycle")
        has_classes = chosen != [_VOLUMES] and (is_motor or not choice.value)
        frame = pd.concat(measures[name].assign(**{"class": name * has_classes}) for name in chosen)
        if chosen == [_VOLUMES] and (frame["start time (s)"] == 0).all():
            frame[_SPAN] = None
            findings.note("every count has only the first hour, which is taken for all its traffic")
    others = sorted(measures.keys() - set(chosen))
    findings.omissions += [omission("other measures", others)] if others else []
    turns = " or turn" if (frame["to_link"] != "").any() else ""
    names = " and ".join(f'"{name}"' for name in chosen)
    reading = f"{elements.program}'s {names} on each link{turns}"
    provenance = findings.added_to(Provenance.from_reading(path, choice, reading))
    return XmlCounts(frame.dropna(axis=1, how="all"), provenance, is_simulated)


def _sumo_counts(measures: list[pd.DataFrame], choice: Choice) -> pd.DataFrame:
    """The sum of some measures of each edge and interval. Ids that name vehicles are classes."""
    frame = pd.concat(measures, keys=range(len(measures)))
    if len(measures) > 1:
        keys = [frame[heading] for heading in (*_PLACE, *_SPAN, "interval id")]
        copies = frame.groupby([frame.index.get_level_values(0), *keys], dropna=False).cumcount()
        groups = frame.groupby([*keys, copies], dropna=False, sort=False).ngroup()
        sums = pd.to_numeric(frame["count"], errors="coerce").groupby(groups).transform("sum")
        is_number = pd.to_numeric(frame["count"], errors="coerce").notna()
        frame = frame.assign(count=sums.astype(object).where(is_number, frame["count"]))
        frame = frame[~groups.duplicated()]
    frame = frame.reset_index(drop=True)
    ids = set(frame["interval id"])
    vehicles = {name for name in ids if vehicle_kind(name)}
    are_classes = len(ids) > 1 and vehicles and ids - vehicles <= {"all", "total"}
    if are_classes or choice.named("class"):
        frame["class"] = frame["interval id"]
    return frame


def _with_empty_edges(frame: pd.DataFrame, findings: Findings) -> pd.DataFrame:
    """The counts with a zero for each edge that an interval omits, as `excludeEmpty` does."""
    intervals = frame.drop(columns=[*_PLACE, "count"]).drop_duplicates()
    keys = ["station"] if "class" in frame else ["interval id"]  # a class may shun an edge
    grid = frame[[*_PLACE, *keys]].drop_duplicates().merge(intervals, on=keys)
    filled = frame.merge(grid, how="outer", on=list(grid.columns))
    if len(filled) == len(frame):
        return frame
    findings.note("an edge that an interval of the simulation omits had no vehicle in it")
    return filled.assign(count=filled["count"].astype(object).fillna(0))


class _Elements:
    """Gathers each measure's counts from SUMO's or MATSim's XML. The formats share no element."""

    def __init__(self) -> None:
        """Start with no counts, and take the file for MATSim's until an element shows otherwise."""
        self.rows: dict[str, list[tuple[object, ...]]] = {}
        self.program = "MATSim"
        self.root = ""
        self._place = ("", "", "")  # a link, or the two links of a turn
        self._station = self._interval = ""
        self._span: tuple[float | None, float | None] = (None, None)
        self._length: float | None = None
        self._measure = _VOLUMES

    def open(self, name: str, attributes: dict[str, str]) -> None:
        """Take what an opening XML element says: a span, a place, a measure or a count."""
        name = name.rpartition(":")[2]
        self.root = self.root or name
        if name == "interval":
            self.program = "SUMO"
            self._span = _seconds(attributes.get("begin")), _seconds(attributes.get("end"))
            self._interval = attributes.get("id", "")
        elif name in ("edge", "edgeRelation") and self.program == "SUMO":
            link, before, after = (attributes.pop(key, "") for key in ("id", "from", "to"))
            self._place = (link, "", "") if name == "edge" else ("", before, after)
            for measure, value in attributes.items():
                self._add(measure, value)
        elif name in ("count", "location"):
            self._place = attributes.get("loc_id") or attributes.get("refId", ""), "", ""
            self._station = attributes.get("cs_id") or attributes.get("name", "")
        elif name == "measurements":
            kind = attributes.get("type", _VOLUMES)
            mode = attributes.get("networkMode", "car")
            self._measure = mode if kind == _VOLUMES else f"{mode} {kind}"
            self._length = _seconds(attributes.get("interval"))
        elif name == "volume":  # its first hour is 1
            end = 3600 * float(attributes.get("h", "nan"))
            self._span = end - 3600, end
            self._add(self._measure, attributes.get("val", ""))
        elif name == "value":
            self._span = _seconds(attributes.get("t")), None
            self._add(self._measure, attributes.get("val", ""))

    def _add(self, measure: str, value: str) -> None:
        """Add a count of one measure at the current place and time."""
        row = (*self._place, self._station, *self._span, self._length, self._interval, value)
        self.rows.setdefault(measure, []).append(row)


def _seconds(time: str | None) -> float | None:
    """A simulator's time, which is seconds, or H:M:S with any days before it."""
    if not time:
        return None
    fields = map(float, reversed(time.split(":")))
    return sum(field * unit for field, unit in zip(fields, (1, 60, 3600, 86400), strict=False))


def _parse(path: str) -> _Elements:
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
    except (expat.ExpatError, LookupError, ValueError) as error:  # of its encoding, or of a time
        raise InputError(f"{path} is not well-formed XML ({error}). Write it again.") from error
    return elements
