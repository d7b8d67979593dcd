"""Users' pandas objects and dictionaries, turned into values with text ids."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import check_covered, id_texts, unmatched
from ticodm.files.omissions import extended, omission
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


# Rounding counts to whole numbers with the same sum.


def rounded_pairs(frame: pd.DataFrame, name: str) -> pd.DataFrame:
    """Trips by pair, long or as a matrix, in whole numbers that keep each origin's sum."""
    attrs, source = frame.attrs, frame.attrs.get("source", f"`{name}`")
    if list(frame.columns) != ["origin", "destination", "value"]:
        cells = frame.stack().dropna().rename_axis(["origin", "destination"])
        frame = cells.reset_index(name="value")
    ends = [id_texts(frame[end]).astype(str) for end in ("origin", "destination")]
    values = pd.to_numeric(frame["value"], errors="coerce").to_numpy(float, copy=True)
    check_counts(values, lambda k: f"{source}, {ends[0][k]} to {ends[1][k]}", whole=False)
    if (values % 1).any():
        before = values.sum()
        order = np.lexsort(ends[::-1])
        rows = np.split(order, np.unique(ends[0][order], return_index=True)[1][1:])
        sums = round_keeping_sum(np.array([values[row].sum() for row in rows]))
        for row, total in zip(rows, sums, strict=True):
            values[row] = round_keeping_sum(values[row], int(total))
        note = f"The trips of {Path(source).name} were rounded to whole numbers with the same sum."
        change = omission("rounding", (), before - values.sum())._replace(is_rescaling=True)
        attrs = extended(attrs, notes=[note], omissions=[change]) | {"is_rounded": True}
    frame = frame.assign(value=values.astype(np.int64))
    frame.attrs = attrs
    return frame


def round_keeping_sum(values: Floats, total: int | None = None) -> Floats:
    """Round down, and then up where the remainders are largest; earlier values win ties."""
    result = np.floor(values)
    spare = int((round(values.sum()) if total is None else total) - result.sum())
    result[np.argsort(result - values, kind="stable")[: max(spare, 0)]] += 1
    return result


# Lookups between two systems of zones, as columns of ids.

_ENDS = {"groups": ("zone", "group"), "base_zones": ("old zone", "new zone")}


def as_lookup(data: Any, choice: Choice | None = None) -> pd.DataFrame:
    """A dictionary, Series or frame as columns of ids under their headings.

    A file's first row stays among the ids, as it may be no heading.
    """
    attrs = dict(getattr(data, "attrs", {}))
    choice = choice or Choice("groups")
    if "choice" in attrs and choice == Choice(choice.input):
        return data
    source, (first, second) = attrs.setdefault("source", f"`{choice.input}`"), _ENDS[choice.input]
    if isinstance(data, Mapping):
        if all(isinstance(each, Mapping) for each in data.values()):
            data = {(zone, to): share for zone, own in data.items() for to, share in own.items()}
        data = pd.Series(list(data.values()), pd.Index(list(data), dtype=object), dtype=object)
    if isinstance(data, pd.Series) and data.index.nlevels == 2:
        names = [own or usual for own, usual in zip(data.index.names, (first, second), strict=True)]
        data = data.rename_axis(names).to_frame(data.name or "factor")
    elif isinstance(data, pd.Series) and data.index.nlevels == 1:
        data = data.explode().rename_axis(data.index.name or first).to_frame(data.name or second)
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise InputError(
            f"{source} must give the {second} of each {first}: a dictionary, a Series indexed by "
            "zone, or a frame with two columns."
        )
    is_file = attrs.pop("may_have_heading", False)
    frame = pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]])
    has_ids = frame.index.names != [None] or frame.index.dtype.kind not in "iu"
    if not is_file and (has_ids or frame.shape[1] == 1):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.shape[1] < 2:
        raise InputError(f"{source} needs two columns: the {first}, and its {second}.")
    cells = np.column_stack([id_texts(frame.iloc[:, k]) for k in range(frame.shape[1])])
    if is_file and (top := int(np.argmax((cells != "").sum(axis=1) > 1))):
        attrs = extended(attrs, omissions=[omission("titles", map("".join, cells[:top]))])
        cells = cells[top:]
    lookup = pd.DataFrame(cells, columns=cells[0] if is_file else frame.columns.astype(str))
    lookup.attrs = attrs | {"choice": choice, "is_file": is_file}
    return lookup


def column_named(lookup: pd.DataFrame, name: str | None) -> int | None:
    if name is None:
        return None
    found = [k for k, own in enumerate(lookup.columns) if own.casefold() == name.casefold()]
    if len(found) != 1:
        raise InputError(
            f"{lookup.attrs['source']} needs exactly one column named {name!r}. "
            f"Its headings are: {list_some(lookup.columns, 12)}."
        )
    return found[0]
