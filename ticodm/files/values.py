"""Values by zone and values by pair of zones, each with its provenance."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.ids import id_texts, unmatched
from ticodm.files.provenance import Provenance
from ticodm.support.arrays import Floats, Ints, Mask

ENDS = ["origin", "destination"]  # the columns of ids in a long frame, whose third is `value`
OR_ROUND = "Correct it or use --round"  # the usual advice for a fractional count


@dataclass(frozen=True, eq=False)
class Counts:
    """One value for each zone."""

    provenance: Provenance
    ids: pd.Index
    values: Floats  # (zone,)
    supposed_totals: pd.Series | None = None  # rows left out as totals, in case one is a zone

    @property
    def source(self) -> str:
        return self.provenance.source

    def on(self, zones: Sequence[str], zones_source: str) -> Floats:
        """The values of these zones, in their order. A zone that has none is refused."""
        return self.values[positions(self.ids, zones, self.source, zones_source)]

    def checked(self, *, whole: bool = True) -> "Counts":
        """Itself, after refusing a value that is missing, negative or, if `whole`, fractional."""
        check_counts(self.values, lambda k: f"{self.source}, zone {self.ids[k]}", whole=whole)
        return self

    def to_series(self) -> pd.Series:
        """The values, indexed by zone id."""
        return pd.Series(self.values, self.ids)

    def with_series(self, series: pd.Series) -> "Counts":
        """The same input with other zones and values, such as its sums over larger zones."""
        ids = unique_ids(series.index, self.source)
        return replace(self, ids=ids, values=series.to_numpy(float))


class SampleSize(NamedTuple):
    """The size of a weighted sample, in trips."""

    records: int
    effective: float  # that of a simple random sample with the same precision, by Kish's formula


@dataclass(frozen=True, eq=False)
class Pairs:
    """Values for some pairs of zones; `rows` and `columns` point into the two lists of ids."""

    provenance: Provenance
    origins: pd.Index
    destinations: pd.Index
    rows: Ints  # (pair,)
    columns: Ints  # (pair,)
    values: Floats  # (pair,)
    blank: str | None = None  # the first blank cell, if this was a matrix with any
    sample_size: SampleSize | None = None  # if the values are the weights of a sample
    is_computed: bool = False  # they are costs that ticodm computed, which the user never saw
    supposed_totals: pd.DataFrame | None = None  # pairs left out as totals, in the long form

    @classmethod
    def from_matrix(
        cls, provenance: Provenance, origins: Any, destinations: Any, matrix: Floats
    ) -> "Pairs":
        """Every cell of a matrix of shape (origin, destination), even those that are NaN."""
        rows, columns = np.indices(matrix.shape).reshape(2, -1)
        values = np.array(matrix, float).ravel()
        return cls(provenance, pd.Index(origins), pd.Index(destinations), rows, columns, values)

    @classmethod
    def from_frame(cls, provenance: Provenance, frame: pd.DataFrame) -> "Pairs":
        """The rows of a frame of origin, destination and value, with ids in order of appearance.

        A blank id and a repeated pair are refused.
        """
        source = provenance.source
        rows, origins = _factorized_ids(frame["origin"], source)
        columns, destinations = _factorized_ids(frame["destination"], source)
        values = as_numbers(frame["value"], source)
        pairs = cls(provenance, origins, destinations, rows, columns, values)
        cells = pd.Index(rows * len(destinations) + columns)
        if not cells.is_unique:
            repeat = pairs.name(int(np.argmax(cells.duplicated())))
            raise InputError(f"{source}: the pair {repeat} is repeated. Give each pair once.")
        return pairs

    @property
    def source(self) -> str:
        return self.provenance.source

    def checked(self, *, whole: bool = True) -> "Pairs":
        """Itself, after refusing a value that is missing, negative or, if `whole`, fractional."""
        check_counts(self.values, lambda k: f"{self.source}, {self.name(k)}", whole=whole)
        return self

    def to_frame(self) -> pd.DataFrame:
        """A row for each pair: its origin, destination and value."""
        ends = {"origin": self.origins[self.rows], "destination": self.destinations[self.columns]}
        return pd.DataFrame(ends | {"value": self.values})

    def subset(self, is_kept: Mask) -> "Pairs":
        """Some of the pairs, and only the ids that those use."""
        rows, origins = pd.factorize(self.origins[self.rows[is_kept]])
        columns, destinations = pd.factorize(self.destinations[self.columns[is_kept]])
        ids = {"origins": origins, "destinations": destinations}
        return replace(self, **ids, rows=rows, columns=columns, values=self.values[is_kept])

    def name(self, k: int) -> str:
        """The kth pair as a message names it: "A to B"."""
        return f"{self.origins[self.rows[k]]} to {self.destinations[self.columns[k]]}"

    def trip_ends(self, axis: int) -> pd.Series:
        """The sum of the values from each origin (axis 0), or to each destination (axis 1)."""
        ids, places = (self.destinations, self.columns) if axis else (self.origins, self.rows)
        return pd.Series(np.bincount(places, self.values, len(ids)), ids)

    def on(self, origins: Sequence[str], destinations: Sequence[str], fill: float) -> Floats:
        """An (origin, destination) matrix, with `fill` for the pairs that are not listed."""
        rows = pd.Index(origins).get_indexer(self.origins)[self.rows]
        columns = pd.Index(destinations).get_indexer(self.destinations)[self.columns]
        inside = (rows >= 0) & (columns >= 0)
        matrix = np.full((len(origins), len(destinations)), float(fill))
        matrix[rows[inside], columns[inside]] = self.values[inside]
        return matrix

    def listed(self, origins: Sequence[str], destinations: Sequence[str]) -> Mask:
        """An (origin, destination) mask of the pairs that are listed, even as blanks."""
        return replace(self, values=np.ones(len(self.values))).on(origins, destinations, 0) > 0

    def both_ways(self) -> "Pairs":
        """These pairs, with the value of the opposite direction for each pair that has none."""
        ids = self.origins.union(self.destinations, sort=False)
        has_value = ~np.isnan(self.values)
        starts = ids.get_indexer(self.origins)[self.rows[has_value]]
        ends = ids.get_indexer(self.destinations)[self.columns[has_value]]
        rows = np.concatenate([starts, ends])
        columns = np.concatenate([ends, starts])
        kept = ~pd.Index(rows * len(ids) + columns).duplicated()
        values = np.tile(self.values[has_value], 2)[kept]
        return Pairs(self.provenance, ids, ids, rows[kept], columns[kept], values)


@dataclass(frozen=True, eq=False)
class TrueFlows:
    """A true table, and the zones that its file says nothing of."""

    pairs: Pairs
    origins_without_rows: tuple[str, ...] = ()
    destinations_without_columns: tuple[str, ...] = ()  # only a matrix has any


def check_counts(
    values: Floats, place: Callable[[int], str], *, whole: bool = True, advice: str = OR_ROUND
) -> None:
    """Refuse the first count that is missing, negative, too large or, if `whole`, fractional.

    `place` names a position among the values. `advice` is for a fraction: give another wherever
    --round would not round these values.
    """
    with np.errstate(invalid="ignore"):
        faults = (
            (np.isnan(values), "is missing. Fill it in; write 0 for none"),
            (values < 0, "is negative ({:.12g}). Counts are zero or more: correct it"),
            (values > 2**53, "is too large ({:.12g}). Correct it"),
            ((values % 1 > 0) & whole, "is not a whole number ({:.12g}). " + advice),
        )
    for is_faulty, fault in faults:
        if is_faulty.any():
            first = int(np.argmax(is_faulty))
            others = int(is_faulty.sum()) - 1
            more = f" The same goes for {others:,} more." if others else ""
            raise InputError(f"{place(first)}: the count {fault.format(values[first])}.{more}")


def positions(ids: pd.Index, wanted: Sequence[str], source: str, wanted_source: str) -> Ints:
    """Where each wanted id stands among `ids`, which come from `source` and must hold them all."""
    places = ids.get_indexer(wanted)
    if (places < 0).any():
        missing = [zone for zone, k in zip(wanted, places, strict=True) if k < 0]
        raise unmatched(missing, source=wanted_source, lacking=source, available=list(ids))
    return places


def unique_ids(labels: Any, source: str) -> pd.Index:
    """Labels of any type as text ids, refusing an empty list, a blank and a repeat."""
    ids = pd.Index(id_texts(labels))
    if not len(ids):
        raise InputError(f"{source} is empty. Give at least one zone.")
    if "" in ids:
        raise InputError(f"{source} has a zone with no id. Add it.")
    if ids.has_duplicates:
        repeated = list_some(ids[ids.duplicated()].unique())
        raise InputError(f"{source}: zone {repeated} is repeated. Give each zone once.")
    return ids


def as_numbers(table: pd.Series | pd.DataFrame, source: str) -> Floats:
    """A copy of the values as floats, with NaN for any kind of missing value."""
    try:
        return table.astype(float).to_numpy(copy=True)
    except (TypeError, ValueError):
        try:
            return table.astype(object).where(table.notna(), np.nan).to_numpy(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{source} must hold numbers ({error}). Correct it.") from error


def _factorized_ids(labels: pd.Series, source: str) -> tuple[Ints, pd.Index]:
    """The position of each label among the distinct text ids, and those ids."""
    codes, distinct = pd.factorize(labels, use_na_sentinel=False)
    merged, ids = pd.factorize(id_texts(distinct))  # 7 and "7" are one zone
    if "" in ids:
        raise InputError(f"{source} has a row with no zone id. Add it.")
    return merged[codes], pd.Index(ids)
