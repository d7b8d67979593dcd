"""SUMO's edgeData and MATSim's counts, as rows of a link, a period and a count."""

from pathlib import Path
from xml.parsers import expat

import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.compression import open_bytes
from ticodm.files.omissions import omission
from ticodm.files.tabular.sheet import reading_note

_USUAL = ("entered", "count", "car")  # SUMO's attributes, and MATSim's mode


class _Elements:
    """Gathers each measure's values as the elements open. The two formats share no element."""

    def __init__(self) -> None:
        self.rows: dict[str, list[tuple[str, str, str, str]]] = {}
        self.turns: list[str] = []
        self.program = "MATSim"
        self._link = self._station = self._period = ""
        self._measure = "car"

    def open(self, name: str, given: dict[str, str]) -> None:
        name = name.rpartition(":")[2]
        if name == "interval":
            self.program, self._period = "SUMO", f"{given.get('begin')}-{given.get('end')}"
        elif name == "edge" and self._period:
            self._link = given.get("id", "")
            for measure in given.keys() - {"id"}:
                self._add(measure, self._period, given[measure])
        elif name == "edgeRelation":
            self.turns.append(f"{given.get('from')} to {given.get('to')}")
        elif name in ("count", "location"):
            self._link = given.get("loc_id") or given.get("refId", "")
            self._station = given.get("cs_id") or given.get("name", "")
        elif name == "measurements":
            kind, mode = given.get("type", "volumes"), given.get("networkMode", "car")
            self._measure = mode if kind == "volumes" else f"{mode} {kind}"
        elif name in ("volume", "value"):
            self._add(self._measure, given.get("h") or given.get("t", ""), given.get("val", ""))

    def _add(self, measure: str, period: str, value: str) -> None:
        self.rows.setdefault(measure, []).append((self._link, self._station, period, value))


def read_count_xml(path: str | Path, choice: Choice) -> pd.DataFrame:
    """`choice.value` names one of SUMO's attributes, or one of MATSim's modes."""

    def refuse_entity(name: str, *_: object) -> None:
        raise InputError(f"{path} defines the XML entity {name}. Write its text out in full.")

    found, parser = _Elements(), expat.ParserCreate()
    parser.StartElementHandler, parser.EntityDeclHandler = found.open, refuse_entity
    try:
        with open_bytes(path) as stream:
            parser.ParseFile(stream)
    except InputError:
        raise
    except (expat.ExpatError, LookupError, ValueError) as error:  # the last two, of its encoding
        raise InputError(f"{path} is not well-formed XML ({error}). Write it again.") from error
    if not found.rows:
        raise InputError(
            f"{path} has no counts on links. Give SUMO's edgeData or MATSim's counts. "
            "Counts of turns or of lanes cannot be used."
        )
    measure = choice.value or next((each for each in _USUAL if each in found.rows), None)
    if measure not in found.rows:
        raise InputError(
            f"{path} has no counts of {measure or ' or '.join(_USUAL)}, but has "
            f"{list_some(sorted(found.rows), 12)}. Name one with {choice.option()}."
        )
    frame = pd.DataFrame(found.rows[measure], columns=["link_id", "station", "period", "count"])
    others = {"other measures": sorted(found.rows.keys() - {measure}), "turns": found.turns}
    frame.attrs = {
        "source": str(path),
        "notes": (reading_note(str(path), choice, f'{found.program}\'s "{measure}" on each link'),),
        "omissions": tuple(omission(what, names) for what, names in others.items() if names),
    }
    return frame
