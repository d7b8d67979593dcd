"""What the readers of a model's network share: their result, their settings and their tables."""

from collections.abc import Iterable, Sequence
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
from ticodm.files.ids import ids_from_cells
from ticodm.files.omissions import Omission, omission
from ticodm.files.provenance import Provenance
from ticodm.files.tabular.grid import MISSING, Grid, parse_numbers
from ticodm.files.tabular.sheet import reading_note
from ticodm.geography.area import metric_crs
from ticodm.network.links import Congestion, LinkNetwork, TravelMode
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats, Ints, Mask

LengthUnit: TypeAlias = Literal["miles", "km", "metres", "feet"]
METRES: dict[str, float] = {"miles": 1609.344, "km": 1000.0, "metres": 1.0, "feet": 0.3048}
_SPELLINGS = {
    "miles": ("mi", "mile"),
    "km": ("kms", "kilometer", "kilometers", "kilometre", "kilometres"),
    "metres": ("m", "meter", "meters", "metre"),
    "feet": ("ft", "foot"),
}
_WIDEST_DEGREES = 60


class ReadNetwork(NamedTuple):
    """A network as it was read. Its provenance counts rows of links."""

    provenance: Provenance
    network: LinkNetwork
    used: float  # the rows that are in the network


@dataclass
class Reading:
    """What a user has said of a network, and what its reader has to say."""

    source: str
    column: Choice
    mode: TravelMode = "drive"
    units: LengthUnit | None = None
    toll_weight: float | None = None
    distance_weight: float | None = None
    notes: list[str] = field(default_factory=list)
    omissions: list[Omission] = field(default_factory=list)

    def remark(self, finding: str) -> None:
        self.notes.append(f"{Path(self.source).name}: {finding}.")

    def leave_out(self, what: str, link_ids: Sequence[Any] | NDArray[Any]) -> None:
        if len(link_ids):
            self.omissions.append(omission(what, link_ids, len(link_ids)))

    def penalties(self, tolls: Floats, lengths: Floats) -> Floats | None:
        """Tolls and lengths are in the file's own units."""
        tolls, weights = np.nan_to_num(tolls), (self.toll_weight or 0, self.distance_weight or 0)
        if self.toll_weight is None and tolls.any():
            self.remark(
                f"the tolls of {np.count_nonzero(tolls):,} links play no part in the routes. "
                "Give the time that one unit of toll is worth as --toll-weight"
            )
        if not any(weights):
            return None
        self.remark(f"routes minimise time + {weights[0]:g} × toll + {weights[1]:g} × length")
        return weights[0] * tolls + weights[1] * np.nan_to_num(lengths)

    def finished(self, network: LinkNetwork, what: str, rows: int) -> ReadNetwork:
        if not len(network):
            raise InputError(f"{self.source} has no link that a trip can use. Check the file.")
        zones = 0 if network.centroid_zones is None else len(set(network.centroid_zones))
        size = f"{len(network):,} directed links, {len(network.node_ids):,} nodes"
        note = reading_note(self.source, self.column, f"{what} of {size} and {zones:,} zones")
        used = rows - sum(each.amount or 0 for each in self.omissions)
        remarks = (Remark(str(note), "reading"), *map(Remark, self.notes))
        provenance = Provenance(self.source, rows, tuple(self.omissions), remarks)
        return ReadNetwork(provenance, network, used)


@dataclass(frozen=True, eq=False)
class Table:
    """Cells under the headings that a format fixes. A column that is missing is blank."""

    grid: Grid  # without the header
    headings: tuple[str, ...]

    @classmethod
    def under(cls, grid: Grid, *needed: str) -> "Table":
        """From the first row that has these headings."""
        for top, row in enumerate(grid.cells[:20].tolist()):
            headings = tuple(map(_plain, row))
            if set(needed) <= set(headings):
                body = Grid(
                    grid.source, grid.cells[top + 1 :], grid.lines[top + 1 :], grid.delimiter
                )
                return cls(body, headings)
        raise InputError(
            f"{grid.source} needs the columns {', '.join(needed)}. Its headings are: "
            f"{list_some(filter(None, grid.cells[0].tolist()), 12)}."
        )

    def __len__(self) -> int:
        return len(self.grid.cells)

    def rows(self, kept: Mask | Ints) -> "Table":
        grid = self.grid
        return Table(
            Grid(grid.source, grid.cells[kept], grid.lines[kept], grid.delimiter), self.headings
        )

    def has(self, *names: str) -> bool:
        return bool((self.text(*names) != "").any())

    def text(self, *names: str) -> NDArray[Any]:
        """The first of these columns that the table has."""
        for name in map(_plain, names):
            if name in self.headings:
                cells = self.grid.cells[:, self.headings.index(name)]
                return np.where(np.isin(cells, ["nan", "NaN", "NA", "NULL", "null"]), "", cells)
        return np.zeros(len(self), np.dtypes.StringDType())

    def words(self, *names: str) -> NDArray[Any]:
        return np.strings.lower(self.text(*names)).astype(object)

    def ids(self, *names: str) -> NDArray[Any]:
        cells = self.text(*names).astype(object)
        is_filled = ~np.isin(self.words(*names), list(MISSING))
        cells[is_filled], cells[~is_filled] = ids_from_cells(cells[is_filled]), ""
        return cells

    def numbers(self, *names: str, signed: bool = False) -> Floats:
        cells, delimiter = self.text(*names), self.grid.delimiter
        values = parse_numbers(cells, whole=False, delimiter=delimiter, place=self.place)
        if not signed:
            self.refuse(values < 0, f"{names[0]} is below zero")
        return values

    def chosen(self, column: Choice) -> Floats | None:
        """The column of times that the user named."""
        if column.value is not None and not self.has(column.value):
            raise InputError(
                f"{self.grid.source} has no values in a column named {column.value!r}. "
                f"Its headings are: {list_some(filter(None, self.headings), 12)}."
            )
        return None if column.value is None else self.numbers(column.value)

    def place(self, row: int) -> str:
        return f"{self.grid.source}, line {self.grid.lines[row]}"

    def refuse(self, is_faulty: Mask, fault: str) -> None:
        if is_faulty.any():
            raise InputError(f"{self.place(int(is_faulty.argmax()))}: {fault}. Correct it.")


def length_unit(word: str) -> str | None:
    word = word.strip().lower()
    return next((unit for unit, more in _SPELLINGS.items() if word in (unit, *more)), None)


def positions_of(ids: Iterable[Any], among: Iterable[Any]) -> Ints:
    """Where each id stands among others, which are distinct, or -1."""
    return pd.Index(list(among), object).get_indexer(pd.Index(list(ids), object)).astype(np.int64)


def look_like_degrees(points: Floats) -> bool:
    """A sketch on a small grid fits the range too, but it lies in the sea off Africa."""
    known = points[np.isfinite(points).all(1)]
    if not len(known) or (np.abs(known) > (180, 90)).any() or (known % 0.5 == 0).all():
        return False
    low, high = known.min(0), known.max(0)
    is_sketch = (low > -5).all() and (low < 4).all()
    return bool((high - low).max() < _WIDEST_DEGREES and not is_sketch)


def to_metres(points: Floats, crs: Any, source: str) -> tuple[Any, str | None]:
    """A function that takes (point, xy) to a metric CRS, and that CRS, if theirs is known."""
    known = points[np.isfinite(points).all(1)]
    if crs is None or not len(known):
        return np.asarray, None
    some = gpd.GeoSeries.from_xy(*known[:: 1 + len(known) // 500].T, crs=crs)
    some.attrs["source"] = source
    target = CRS(metric_crs(some))
    move = Transformer.from_crs(crs, target, always_xy=True).transform

    def moved(xy: Floats) -> Floats:
        return np.where(np.isfinite(xy), np.column_stack(move(*xy.T.tolist())), np.nan)

    return moved, target.to_string()


def bpr(capacities: Floats, growth: Floats, powers: Floats) -> Congestion | None:
    """A link with a zero or a blank in any of these is never congested."""
    slows = (capacities > 0) & (growth > 0) & (powers > 0)
    if not slows.any():
        return None
    parts = (capacities, np.inf), (growth, 0.0), (powers, 1.0)
    return Congestion(*(np.where(slows, values, none) for values, none in parts))


def _plain(heading: str) -> str:
    return "_".join(heading.lower().split())
