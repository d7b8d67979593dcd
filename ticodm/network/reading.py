"""What the readers of models' networks share: their result, the settings, units, CRS and checks."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias

import geopandas as gpd
import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray
from pyproj import CRS, Transformer
from pyproj.exceptions import CRSError

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import Omission, Provenance, omission, reading_note
from ticodm.files.tabular.headed import Headed, part_name
from ticodm.geography.area import metric_crs
from ticodm.network.links import Congestion, LinkNetwork, TravelMode, equal_pairs
from ticodm.remarks import Remark, warning
from ticodm.support.arrays import Floats, Ints, Mask

LengthUnit: TypeAlias = Literal["miles", "km", "metres", "feet"]
METRES: dict[str, float] = {"miles": 1609.344, "km": 1000.0, "metres": 1.0, "feet": 0.3048}
_SPELLINGS = {
    "miles": ("mi", "mile"),
    "km": ("kms", "kilometer", "kilometers", "kilometre", "kilometres"),
    "metres": ("m", "meter", "meters", "metre"),
    "feet": ("ft", "foot"),
}
KM_PER_HOUR = {"drive": 50.0, "cycle": 15.0, "walk": 5.0}  # where the links give none
BPR_GROWTH = 0.15  # the usual alpha and beta, for a link that states none
BPR_POWER = 4.0
_MOST_MISMATCH = 1.25  # between stated and drawn lengths in one unit; a mile is 1.6 km
_MOST_DISTORTION = 3  # between them, that winding roads or a rough map could explain
_LIKELY_SPEEDS = (3, 150)  # km/h, of a network's median link
_LIKELY_CAPACITIES = (50, 3000)  # vehicles an hour, of a network's median lane
_UNLIMITED = 9999  # a capacity from which a lane's is only a placeholder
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
    classes: Sequence[str] = ()  # the segments whose links are kept, as well as those of cars
    remarks: list[Remark] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)

    def remark(self, finding: str) -> None:
        """Add a note about the file. `finding` is a clause with no full stop."""
        self.remarks.append(Remark(f"{Path(self.source).name}: {finding}."))

    def warn(self, finding: str) -> None:
        """Add a warning that the file cannot be right as it is read, worded as for `remark`."""
        self.remarks.append(warning(f"{Path(self.source).name}: {finding}."))

    def leave_out(
        self, what: str, link_ids: Sequence[Any] | NDArray[Any], option: str | None = None
    ) -> None:
        """Record that these links, if there are any, are not used. `what` says why.

        If that is a guess, `option` is a sentence on how to settle it.
        """
        if len(link_ids):
            self.omissions.append(omission(what, link_ids, len(link_ids), option=option))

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
        if toll_weight and not tolls.any():
            self.remark("no link has a toll, so the weight of tolls plays no part")
        self.remark(f"routes minimise time + {toll_weight:g} × toll + {distance_weight:g} × length")
        return toll_weight * tolls + distance_weight * np.nan_to_num(lengths)

    def congestion(
        self,
        capacities: Floats,
        growth: Floats,
        powers: Floats,
        link_ids: NDArray[Any],
        is_road: Mask,
    ) -> Congestion | None:
        """The links' BPR functions, or None if no link has one. All the arrays are by link.

        A link with a zero or a blank in any of the first three is never congested. That is usual
        for a connector, but a road without a capacity draws the traffic of those that have one.
        """
        slows = (capacities > 0) & (growth > 0) & (powers > 0)
        if not slows.any():
            return None
        could_slow = is_road & (growth > 0) & (powers > 0)
        at_zero = link_ids[could_slow & (capacities == 0)]
        if len(at_zero):
            self.warn(
                f"the capacity is zero on {_some_links(at_zero)}. That is read as no limit, so "
                "traffic is never slowed there. Give the capacity, or remove a link that is closed"
            )
        blank = link_ids[could_slow & np.isnan(capacities)]
        if len(blank):
            self.remark(f"the capacity is blank on {_some_links(blank)}, and is read as no limit")
        return Congestion(
            np.where(slows, capacities, np.inf),
            np.where(slows, growth, 0.0),
            np.where(slows, powers, 1.0),
        )

    def check_lane_capacities(self, hourly: Floats, advice: str) -> None:
        """Warn if the median of these capacities, each of a lane for an hour, cannot be one."""
        real = hourly[(hourly > 0) & (hourly < _UNLIMITED)]
        least, most = _LIKELY_CAPACITIES
        if len(real) and not least <= np.median(real) <= most:
            self.warn(
                f"its median lane has a capacity of {np.median(real):,.4g} vehicles an hour, but "
                f"a real lane carries about 500 to 2,400. {advice}"
            )

    def check_length_unit(self, unit: str, stated: Floats, drawn: Floats) -> None:
        """Warn if the `stated` lengths, in this `unit`, do not fit those `drawn` in metres."""
        size = metres_by_map(stated, drawn)
        fitting = unit_of_size(size)
        if fitting not in (None, unit):
            self.warn(
                f"lengths are read as {unit}, as stated, but the map suggests {fitting}. "
                f"If the map is right, give --network-units {fitting}"
            )
        elif abs(np.log(size / METRES[unit])) > np.log(_MOST_DISTORTION):
            self.warn(
                f"lengths are read as {unit}, as stated, which makes the links "
                f"{METRES[unit] / size:,.4g} times as long as they are on the map. Check that "
                "unit and the coordinate system"
            )

    def _check_speeds(self, network: LinkNetwork) -> None:
        """Warn if the lengths and times give the median link a speed that no road has."""
        if network.lengths is None or not (network.length_unit and network.time_unit):
            return
        moving = (network.lengths > 0) & (network.times > 0)
        if not moving.any():
            return
        speed = np.median(0.06 * network.lengths[moving] / network.times[moving])
        least, most = _LIKELY_SPEEDS
        if not least <= speed <= most:
            self.warn(
                f"its lengths and times give the median link a speed of {speed:,.4g} km/h. "
                "Check the units of its lengths, speeds and times"
            )

    def finished(self, network: LinkNetwork, what: str, rows: int) -> ReadNetwork:
        """The network with the account of its `rows` of links. `what` names its format."""
        if not len(network):
            raise InputError(f"{self.source} has no link that a trip can use. Check the file.")
        self._check_speeds(network)
        zones = 0 if network.centroid_zones is None else len(set(network.centroid_zones))
        size = f"{len(network):,} directed links, {len(network.node_ids):,} nodes"
        note = reading_note(self.source, self.column, f"{what} of {size} and {zones:,} zones")
        used = rows - sum(left_out.amount or 0 for left_out in self.omissions)
        remarks = (Remark(note, "reading"), *self.remarks)
        provenance = Provenance(self.source, rows, tuple(self.omissions), remarks)
        return ReadNetwork(provenance, network, used)


def _some_links(link_ids: NDArray[Any]) -> str:
    """A phrase that counts the distinct links, and names the first three."""
    distinct = list(dict.fromkeys(link_ids.tolist()))
    return f"{len(distinct):,} of its links ({list_some(distinct, 3)})"


def drawn_lengths(network: LinkNetwork) -> Floats:
    """Each link's length on the map in metres, or NaN where it cannot be measured."""
    if network.crs is None or network.positions is None:
        return np.full(len(network), np.nan)
    if network.shapes is not None:
        return np.where(shapely.is_empty(network.shapes), np.nan, shapely.length(network.shapes))
    return np.hypot(*np.diff(network.positions[network.ends], axis=1)[:, 0].T)


def metres_by_map(stated: Floats, drawn: Floats) -> float:
    """The median metres `drawn` for each unit of `stated` length, or NaN if no link has both."""
    both = (stated > 0) & (drawn > 0)
    return float(np.median(drawn[both] / stated[both])) if both.any() else np.nan


def unit_of_size(metres: float) -> str | None:
    """The key of `METRES` that is about so many metres long, or None."""
    gaps = {unit: abs(np.log(metres / size)) for unit, size in METRES.items()}
    return next((unit for unit, gap in gaps.items() if gap < np.log(_MOST_MISMATCH)), None)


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


def configured_crs(name: str, source: str) -> CRS | None:
    """The CRS that the config.csv of the network `source` names, or None for a blank."""
    try:
        return CRS(name) if name else None
    except CRSError as error:
        raise InputError(
            f"The config.csv of {source} has the crs {name!r}, which is not known. "
            "Give an EPSG code, such as 4326."
        ) from error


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


def turns_at_nodes(ends: Ints) -> pd.DataFrame:
    """Every turn among links with these `ends` (link, 2), as its node, link_in and link_out."""
    link_in, link_out = equal_pairs(ends[:, 1], ends[:, 0])
    return pd.DataFrame({"node": ends[link_in, 1], "link_in": link_in, "link_out": link_out})


def unique_ids(table: Headed, name: str) -> NDArray[Any]:
    """The ids in the column `name`. One that is blank or repeated is refused."""
    ids = table.ids(name)
    table.refuse_row(ids == "", f"{name} is blank")
    table.refuse_row(pd.Index(ids).duplicated(), f"this {name} is on an earlier line too")
    return ids
