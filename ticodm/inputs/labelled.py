"""Users' pandas objects and dictionaries, turned into values with text ids."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.ids import check_covered, id_texts, unmatched
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import check_counts
from ticodm.files.tabular.frames import as_numbers, frame_counts, frame_pairs, source_of, unique_ids
from ticodm.files.tabular.pairs import ENDS
from ticodm.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class Counts:
    """One value for each zone."""

    source: str
    ids: pd.Index
    values: Floats

    def on(self, zones: Sequence[str], zones_source: str) -> Floats:
        """The values of these zones, in their order."""
        return self.values[positions(self.ids, zones, self.source, zones_source)]


@dataclass(frozen=True, eq=False)
class Pairs:
    """Values for some pairs of zones; `rows` and `columns` point into the two lists of ids."""

    source: str
    origins: pd.Index
    destinations: pd.Index
    rows: Ints
    columns: Ints
    values: Floats
    blank: str | None = None  # the first blank cell, if this was a matrix with any
    reading: str = ""  # the note on which columns and which direction were read

    def name(self, k: int) -> str:
        return f"{self.origins[self.rows[k]]} to {self.destinations[self.columns[k]]}"

    def trip_ends(self, axis: int) -> pd.Series:
        """The sum of the values from each origin, or to each destination."""
        ids, places = (self.destinations, self.columns) if axis else (self.origins, self.rows)
        return pd.Series(np.bincount(places, self.values, len(ids)), ids)

    def on(self, origins: Sequence[str], destinations: Sequence[str], fill: float) -> Floats:
        """A matrix over these zones, with `fill` for the pairs that are not listed."""
        rows = pd.Index(origins).get_indexer(self.origins)[self.rows]
        columns = pd.Index(destinations).get_indexer(self.destinations)[self.columns]
        inside = (rows >= 0) & (columns >= 0)
        matrix = np.full((len(origins), len(destinations)), float(fill))
        matrix[rows[inside], columns[inside]] = self.values[inside]
        return matrix

    def listed(self, origins: Sequence[str], destinations: Sequence[str]) -> Mask:
        """The pairs of these zones that are listed, even as blanks."""
        return replace(self, values=np.ones(len(self.values))).on(origins, destinations, 0) > 0

    def both_ways(self) -> "Pairs":
        """With the value of the opposite direction for each pair that has none."""
        ids = self.origins.union(self.destinations, sort=False)
        given = ~np.isnan(self.values)
        i = ids.get_indexer(self.origins)[self.rows[given]]
        j = ids.get_indexer(self.destinations)[self.columns[given]]
        rows, columns = np.concatenate([i, j]), np.concatenate([j, i])
        kept = ~pd.Index(rows * len(ids) + columns).duplicated()
        values = np.tile(self.values[given], 2)[kept]
        return Pairs(self.source, ids, ids, rows[kept], columns[kept], values)


def positions(ids: pd.Index, wanted: Sequence[str], source: str, wanted_source: str) -> Ints:
    """Where each wanted id stands among `ids`, which come from `source`."""
    found = ids.get_indexer(wanted)
    if (found < 0).any():
        missing = [zone for zone, k in zip(wanted, found, strict=True) if k < 0]
        raise unmatched(missing, source=wanted_source, lacking=source, available=list(ids))
    return found


def as_counts(data: Any, name: str, *, whole: bool = True) -> Counts:
    """Accept a Series, a dictionary, or a frame of ids and counts."""
    source, data = source_of(data, name), frame_counts(data, Choice(name))
    ids = unique_ids(data.index, source)
    values = as_numbers(data, source)
    check_counts(values, lambda k: f"{source}, zone {ids[k]}", whole=whole)
    return Counts(source, ids, values)


def as_zone_ids(data: Any, zones: set[str], notes: list[str]) -> list[str]:
    """The ids that a list, a Series or a column of a frame picks out of `zones`."""
    source = source_of(data, "area")
    if not pd.api.types.is_list_like(data) or not len(data):
        raise InputError(f"{source} must be a list of zone ids, with at least one.")
    frame = data if isinstance(data, pd.DataFrame) else pd.DataFrame({0: list(data)}, dtype=object)
    columns = [id_texts(frame.iloc[:, k].astype(object)) for k in range(frame.shape[1])]
    columns.sort(key=lambda column: -len(zones.intersection(column)))
    ids = [zone for zone in columns[0] if zone]
    if len(columns) > 1 and set(columns[1][1:]) <= zones and set(columns[1][1:]) - set(ids):
        raise InputError(f"{source} has several columns that could be zone ids. Keep one.")
    if frame.attrs.get("may_have_heading") and len(ids) > 1 and ids[0] not in zones:
        is_named = headings.words(ids[0]) & (headings.ZONE | headings.CODE)
        if is_named or not any(map(str.isdigit, ids[0])):
            notes.append(f"In {Path(source).name}, {ids.pop(0)!r} is read as a heading.")
    if missing := [zone for zone in ids if zone not in zones]:
        raise unmatched(missing, source=source, lacking="the totals", available=zones)
    return list(dict.fromkeys(ids))


def as_pairs(data: Any, name: str, *, counts: bool, whole: bool = True) -> Pairs:
    """Accept a long frame, a labelled matrix, or a Series or dictionary keyed by pairs."""
    source, blank = source_of(data, name), getattr(data, "attrs", {}).get("blank")
    frame = frame_pairs(data, Choice(name), kind="counts" if counts else "costs")
    is_long = list(frame.columns) == [*ENDS, "value"]
    pairs = _long(frame, source, blank) if is_long else _matrix(frame, source, counts)
    if counts:
        check_counts(pairs.values, lambda k: f"{source}, {pairs.name(k)}", whole=whole)
    return replace(pairs, reading=next(iter(frame.attrs.get("notes", ())), ""))


def _long(frame: pd.DataFrame, source: str, blank: str | None) -> Pairs:
    (rows, origins), (columns, destinations) = (_coded(frame[end], source) for end in ENDS)
    values = as_numbers(frame["value"], source)
    pairs = Pairs(source, origins, destinations, rows, columns, values, blank)
    keys = pd.Index(rows * len(destinations) + columns)
    if not keys.is_unique:
        repeat = pairs.name(int(np.argmax(keys.duplicated())))
        raise InputError(f"{source}: the pair {repeat} is repeated. Give each pair once.")
    return pairs


def _coded(labels: pd.Series, source: str) -> tuple[Ints, pd.Index]:
    codes, raw = pd.factorize(labels, use_na_sentinel=False)
    merged, ids = pd.factorize(id_texts(raw))  # 7 and "7" are one zone
    if "" in ids:
        raise InputError(f"{source} has a row with no zone id. Add it.")
    return merged[codes], pd.Index(ids)


def _matrix(frame: pd.DataFrame, source: str, counts: bool) -> Pairs:
    origins, destinations, values = frame.index, frame.columns, frame.to_numpy()
    is_blank = np.isnan(values) & counts
    rows, columns = np.nonzero(~is_blank)
    blank = next((f"{origins[i]} to {destinations[j]}" for i, j in np.argwhere(is_blank)), None)
    return Pairs(source, origins, destinations, rows, columns, values[~is_blank], blank)


def align_truth(truth: Any, origins: Sequence[str], destinations: Sequence[str]) -> Ints:
    """The true counts of these zones. Pairs that are not listed are zero; other zones are cut."""
    pairs = as_pairs(truth, "truth", counts=True)
    if pairs.blank:
        raise InputError(
            f"{pairs.source}, {pairs.blank}: the count is missing. "
            "A true table needs every cell; write 0 for none."
        )
    listed = {*pairs.origins, *pairs.destinations}
    check_covered([*origins, *destinations], listed, "the reconstruction", pairs.source)
    table = pairs.on(origins, destinations, 0).astype(np.int64)
    if not table.any():
        raise InputError(
            f"{pairs.source} has no trips from these origins to these destinations. "
            "Check that it is the right table, with origins first."
        )
    return table
