"""What the readers of TNTP and GMNS share: their result, the user's settings, units and CRS."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pyproj import CRS, Transformer

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import Omission, Provenance, omission, reading_note
from ticodm.files.tabular.headed import Headed, part_name
from ticodm.geography.area import metric_crs
from ticodm.network.links import Congestion, LinkNetwork, TravelMode
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Ints

LengthUnit: TypeAlias = Literal["miles", "km", "metres", "feet"]
METRES: dict[str, float] = {"miles": 1609.344, "km": 1000.0, "metres": 1.0, "feet": 0.3048}
_SPELLINGS = {
    "miles": ("mi", "mile"),
    "km": ("kms", "kilometer", "kilometers", "kilometre", "kilometres"),
    "metres": ("m", "meter", "meters", "metre"),
    "feet": ("ft", "foot"),
}
_WIDEST_DEGREES = 60  # a network that spans more is not in longitude and latitude


class ReadNetwork(NamedTuple):
    """A network as it was read. Its provenance counts rows of links."""

    provenance: Provenance
    network: LinkNetwork
    used: float  # the rows that are in the network


@dataclass
class NetworkReading:
    """The reading of one model network: the user's settings, and notes gathered on the way."""

    source: str
    column: Choice
    mode: TravelMode = "drive"
    units: LengthUnit | None = None
    toll_weight: float | None = None
    distance_weight: float | None = None
    notes: list[str] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)

    def remark(self, finding: str) -> None:
        """Add a note about the file. `finding` is a clause with no full stop."""
        self.notes.append(f"{Path(self.source).name}: {finding}.")

    def leave_out(self, what: str, link_ids: Sequence[Any] | NDArray[Any]) -> None:
        """Record that these links, if there are any, are not used. `what` says why."""
        if len(link_ids):
            self.omissions.append(omission(what, link_ids, len(link_ids)))

    def named_times(self, links: Headed) -> Floats | None:
        """The column of link times that the user named, or None if none was named."""
        name = self.column.value
        if name is None:
            return None
        if not links.has_values(part_name(name)):
            raise InputError(
                f"{links.source} has no values in a column named {name!r}. "
                f"Its headings are: {list_some(filter(None, links.headings), 12)}."
            )
        times = links.numbers(part_name(name))
        links.refuse_row(times < 0, f"{name} is below zero")
        return times

    def penalties(self, tolls: Floats, lengths: Floats) -> Floats | None:
        """What toll and length add to each link's time, or None if neither has a weight.

        `tolls` and `lengths` are in the file's own units.
        """
        tolls = np.nan_to_num(tolls)
        toll_weight = self.toll_weight or 0
        distance_weight = self.distance_weight or 0
        if self.toll_weight is None and tolls.any():
            self.remark(
                f"the tolls of {np.count_nonzero(tolls):,} links play no part in the routes. "
                "Give the time that one unit of toll is worth as --toll-weight"
            )
        if not toll_weight and not distance_weight:
            return None
        self.remark(f"routes minimise time + {toll_weight:g} × toll + {distance_weight:g} × length")
        return toll_weight * tolls + distance_weight * np.nan_to_num(lengths)

    def finished(self, network: LinkNetwork, what: str, rows: int) -> ReadNetwork:
        """The network with the account of its `rows` of links. `what` names its format."""
        if not len(network):
            raise InputError(f"{self.source} has no link that a trip can use. Check the file.")
        zones = 0 if network.centroid_zones is None else len(set(network.centroid_zones))
        size = f"{len(network):,} directed links, {len(network.node_ids):,} nodes"
        note = reading_note(self.source, self.column, f"{what} of {size} and {zones:,} zones")
        used = rows - sum(left_out.amount or 0 for left_out in self.omissions)
        remarks = (Remark(note, "reading"), *map(Remark, self.notes))
        provenance = Provenance(self.source, rows, tuple(self.omissions), remarks)
        return ReadNetwork(provenance, network, used)


def length_unit(word: str) -> str | None:
    """The key of `METRES` that a word such as `ft` or `kilometers` means, or None."""
    word = word.strip().lower()
    return next((unit for unit, more in _SPELLINGS.items() if word in (unit, *more)), None)


def positions_of(ids: Iterable[Any], among: Iterable[Any]) -> Ints:
    """The position of each of `ids` in `among`, whose ids are distinct, or -1 if it is absent."""
    return pd.Index(list(among), object).get_indexer(pd.Index(list(ids), object)).astype(np.int64)


def look_like_degrees(points: Floats) -> bool:
    """Whether points (point, xy) with no stated CRS seem to be longitudes and latitudes.

    A sketch on a small grid fits the range too, but it would lie in the sea off Africa.
    """
    known = points[np.isfinite(points).all(1)]
    if not len(known) or (np.abs(known) > (180, 90)).any() or (known % 0.5 == 0).all():
        return False
    low, high = known.min(0), known.max(0)
    is_sketch = (low > -5).all() and (low < 4).all()
    return bool((high - low).max() < _WIDEST_DEGREES and not is_sketch)


def to_metres(
    points: Floats, crs: CRS | int | None, source: str
) -> tuple[Callable[[Floats], Floats], str | None]:
    """A function that takes (point, xy) from `crs` to a metric CRS, and that CRS's name.

    The CRS suits these `points`, from the file `source`. With no `crs`, points stay as they are.
    """
    known = points[np.isfinite(points).all(1)]
    if crs is None or not len(known):
        return np.asarray, None
    sample = gpd.GeoSeries.from_xy(*known[:: 1 + len(known) // 500].T, crs=crs)
    target = CRS(metric_crs(sample, source))
    move = Transformer.from_crs(crs, target, always_xy=True).transform

    def moved(xy: Floats) -> Floats:
        return np.where(np.isfinite(xy), np.column_stack(move(*xy.T.tolist())), np.nan)

    return moved, target.to_string()


def bpr(capacities: Floats, growth: Floats, powers: Floats) -> Congestion | None:
    """The links' BPR functions, or None if no link has one.

    A link with a zero or a blank in any of the three arrays is never congested.
    """
    slows = (capacities > 0) & (growth > 0) & (powers > 0)
    if not slows.any():
        return None
    return Congestion(
        np.where(slows, capacities, np.inf),
        np.where(slows, growth, 0.0),
        np.where(slows, powers, 1.0),
    )
