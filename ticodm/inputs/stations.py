"""Reading a list of external stations, and any totals of their through trips."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.provenance import Provenance, source_of
from ticodm.files.tabular.grid import Grid, read_grid
from ticodm.files.tabular.headed import headed

_HEADINGS = {
    "zone": ("(zone|taz)(id|no|code)?", "(external)?station(id|no)?", "id"),
    "value": ("(through|thru)(trips|total)?",),
}


@dataclass(frozen=True, eq=False)
class StationRows:
    """External stations that are read, but not yet joined to the zones of a run."""

    provenance: Provenance
    through: pd.Series  # trips by zone id, and NaN where they are not given


def read_stations(stations: Any, choice: Choice) -> StationRows:
    """The stations of a file or a frame, of a list of ids, or of through trips keyed by zone."""
    is_file = isinstance(stations, str | PathLike)
    source = str(stations) if is_file else source_of(stations, choice.input)
    rows = read_grid(source) if is_file else _as_frame(stations, source)
    table = headed(rows, source, choice, _HEADINGS)
    if "zone" not in table:
        raise table.lacks("a column headed zone", "zone")
    zones = pd.Index(table.ids("zone"))
    table.refuse(zones == "", "zone", "is no zone. Fill it in")
    table.refuse(zones.duplicated(), "zone", "is listed twice. Keep one row for each station")
    through = table.numbers("value")
    is_faulty = (through < 0) | np.isinf(through)
    table.refuse(is_faulty, "value", "is no number of trips. Leave it blank if it is not known")
    if not (through > 1).any():
        is_share = (through > 0) & (through < 1)
        table.refuse(is_share, "value", "looks like a share. Give the number of through trips")
    return StationRows(table.provenance("through trips"), pd.Series(through, zones))


def _as_frame(stations: Any, source: str) -> Grid | pd.DataFrame:
    """A Python object as a frame. A Series with no index of its own is a list of ids."""
    if isinstance(stations, pd.DataFrame):
        return stations
    if isinstance(stations, Mapping):
        if any(map(pd.api.types.is_list_like, stations.values())):
            raise InputError(f"{source} must give each zone one number, or None. Or give a frame.")
        stations = pd.Series(dict(stations), dtype=object).rename_axis("zone")
    if isinstance(stations, pd.Series) and stations.index.nlevels == 1:
        has_own_index = stations.index.name or not isinstance(stations.index, pd.RangeIndex)
        if has_own_index:
            return stations.rename_axis("zone").to_frame("through")
    if not pd.api.types.is_list_like(stations):
        raise InputError(
            f"{source} must be a file, a frame, a list of zone ids, or a Series or dictionary of "
            f"through trips by zone, not this {type(stations).__name__}."
        )
    return pd.DataFrame({"zone": list(stations)}, dtype=object)
