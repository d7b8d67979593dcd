"""The typed values that readers return: data with text ids, each with its provenance.

The `*_from` functions end a reader, by turning its frame and that frame's `attrs` into a value.
"""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import check_covered, id_texts, unmatched
from ticodm.files.omissions import extended, omission
from ticodm.files.provenance import Provenance
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import check_counts
from ticodm.files.tabular.frames import as_numbers, frame_pairs, unique_ids
from ticodm.files.tabular.pairs import ENDS
from ticodm.files.tabular.totals import BY_SUM
from ticodm.support.arrays import Floats, Ints, Labels, Mask

_ZONES = Choice("zones")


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
        """The values of these zones, in their order."""
        return self.values[positions(self.ids, zones, self.source, zones_source)]

    def checked(self, *, whole: bool = True) -> "Counts":
        """Itself, after refusing a value that is missing, negative or, if `whole`, fractional."""
        check_counts(self.values, lambda k: f"{self.source}, zone {self.ids[k]}", whole=whole)
        return self

    def to_series(self) -> pd.Series:
        """The values, indexed by zone id."""
        return pd.Series(self.values, self.ids)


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
        return Pairs(self.provenance, ids, ids, rows[kept], columns[kept], values)


@dataclass(frozen=True, eq=False)
class TrueFlows:
    """A true table, and the zones that its file says nothing of."""

    pairs: Pairs
    origins_without_rows: tuple[str, ...] = ()
    destinations_without_columns: tuple[str, ...] = ()  # only a matrix has any


@dataclass(frozen=True, eq=False)
class Shapes:
    """A map of zones, as polygons or points. Its ids are found by matching the wanted zones."""

    provenance: Provenance
    frame: Any  # a GeoDataFrame or GeoSeries; anything else is refused where it is used
    choice: Choice = _ZONES  # the input that it is, and any column named for its ids

    def marked(self) -> Any:
        """The frame, with the `attrs` by which the readers of maps name it and find its ids."""
        from ticodm.files.vector import with_id_column

        frame = with_id_column(self.frame, self.choice)
        if frame is not self.frame:
            frame.attrs |= self.provenance.to_dict()
        return frame

    def ids(self, like: Collection[str] = ()) -> list[str]:
        """Every zone's id, from the column that best matches `like` or is headed as ids."""
        from ticodm.files.vector import zone_ids

        return zone_ids(self.marked(), like=like)

    def select(self, ids: Sequence[str]) -> "Shapes":
        """These zones as a GeoSeries indexed by id, with a remark on where their ids were."""
        from ticodm.files.vector import select_zones

        return shapes_from(select_zones(self.marked(), ids), Choice(self.choice.input))


@dataclass(frozen=True, eq=False)
class ZoneList:
    """Columns of labels, one of which lists some zones."""

    provenance: Provenance
    columns: tuple[Labels, ...]
    may_have_heading: bool = False

    def among(self, zones: set[str], notes: list[str]) -> list[str]:
        """The distinct ids of the column that best matches `zones`, which must hold them all."""
        source = self.provenance.source
        columns = sorted(self.columns, key=lambda column: -len(zones.intersection(column)))
        ids = [zone for zone in columns[0] if zone]
        if len(columns) > 1 and set(columns[1][1:]) <= zones and set(columns[1][1:]) - set(ids):
            raise InputError(f"{source} has several columns that could be zone ids. Keep one.")
        if self.may_have_heading and len(ids) > 1 and ids[0] not in zones:
            is_named = headings.words(ids[0]) & (headings.ZONE | headings.CODE)
            if is_named or not any(map(str.isdigit, ids[0])):
                notes.append(f"In {Path(source).name}, {ids.pop(0)!r} is read as a heading.")
        if missing := [zone for zone in ids if zone not in zones]:
            raise unmatched(missing, source=source, lacking="the totals", available=zones)
        return list(dict.fromkeys(ids))


@dataclass(frozen=True, eq=False)
class Lookup:
    """Links between two systems of zones."""

    provenance: Provenance
    frame: pd.DataFrame  # columns of ids, under their headings
    choice: Choice  # the input that it is, and the columns that the user named
    is_file: bool = False  # its first row then repeats the headings, as those may be ids


@dataclass(frozen=True, eq=False)
class SegmentTotals:
    """Each zone's trips by mode or by type of person."""

    provenance: Provenance
    frame: pd.DataFrame  # (zone, segment), indexed by zone id


@dataclass(frozen=True, eq=False)
class BandTable:
    """Each zone's trips by band of distance or cost."""

    provenance: Provenance
    frame: pd.DataFrame  # (zone, band); the columns are an IntervalIndex that may end at infinity
    unit: str | None = None  # of the bands' edges, if the headings name one
    is_census: bool = False  # it is the census's table of distance travelled to work
    are_counts: bool = True  # or else shares, whose sample size is unknown
    are_lengths: bool = False  # of single trips, so they cannot be bins of the costs


@dataclass(frozen=True, eq=False)
class RouteShareRows:
    """The share of each pair's trips that uses each link."""

    provenance: Provenance
    frame: pd.DataFrame  # link_id, origin, destination, share, and perhaps from_node and to_node


def positions(ids: pd.Index, wanted: Sequence[str], source: str, wanted_source: str) -> Ints:
    """Where each wanted id stands among `ids`, which come from `source`."""
    found = ids.get_indexer(wanted)
    if (found < 0).any():
        missing = [zone for zone, k in zip(wanted, found, strict=True) if k < 0]
        raise unmatched(missing, source=wanted_source, lacking=source, available=list(ids))
    return found


def counts_from(series: pd.Series, name: str) -> Counts:
    """From a reader's Series by zone id. The values are not yet checked."""
    provenance = replace(Provenance.from_dict(series.attrs, name), heading=str(series.name or ""))
    ids = unique_ids(series.index, provenance.source)
    values = as_numbers(series, provenance.source)
    return Counts(provenance, ids, values, _supposed_totals(series))


def pairs_from(frame: pd.DataFrame, name: str, *, counts: bool) -> Pairs:
    """From a reader's long frame or matrix. Blank cells of a matrix of `counts` are left out."""
    attrs = frame.attrs
    provenance = Provenance.from_dict(attrs, name)
    if list(frame.columns) == [*ENDS, "value"]:
        pairs = _long(frame, provenance, attrs.get("blank"))
    else:
        pairs = _matrix(frame, provenance, counts)
    is_weighted = "effective_size" in attrs
    return replace(
        pairs,
        sample_size=SampleSize(attrs["records"], attrs["effective_size"]) if is_weighted else None,
        is_computed=bool(attrs.get("is_computed")),
        supposed_totals=_supposed_totals(frame),
    )


def true_flows_from(frame: pd.DataFrame, name: str) -> TrueFlows:
    """From the frame of `read_flows` or `read_lodes_flows`."""
    pairs = pairs_from(frame, name, counts=True)
    return TrueFlows(pairs, frame.attrs["unlisted"], frame.attrs.get("no_column", ()))


def shapes_from(frame: Any, choice: Choice) -> Shapes:
    """From a reader's or a user's map."""
    return Shapes(Provenance.from_dict(getattr(frame, "attrs", {}), choice.input), frame, choice)


def zone_list_from(data: Any, name: str) -> ZoneList:
    """From a list, a Series or a frame."""
    attrs = getattr(data, "attrs", {})
    provenance = Provenance.from_dict(attrs, name)
    if not pd.api.types.is_list_like(data) or not len(data):
        raise InputError(f"{provenance.source} must be a list of zone ids, with at least one.")
    is_frame = isinstance(data, pd.DataFrame)
    frame = data if is_frame else pd.DataFrame({0: list(data)}, dtype=object)
    columns = tuple(id_texts(frame.iloc[:, k].astype(object)) for k in range(frame.shape[1]))
    return ZoneList(provenance, columns, is_frame and bool(attrs.get("may_have_heading")))


def detached(frame: pd.DataFrame, name: str) -> tuple[Provenance, pd.DataFrame]:
    """The provenance of a reader's frame, and the frame without its `attrs`."""
    plain = frame.copy(deep=False)
    plain.attrs = {}
    return Provenance.from_dict(frame.attrs, name), plain


def as_pairs(data: Any, name: str, *, counts: bool) -> Pairs:
    """Read a long frame, a labelled matrix, or a Series or dictionary keyed by pairs."""
    if isinstance(data, Pairs):
        return data
    frame = frame_pairs(data, Choice(name), kind="counts" if counts else "costs")
    return pairs_from(frame, name, counts=counts)


def with_known_zones(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs as read, with any supposed total put back that another of them has as a zone."""
    if not any(map(_has_supposed_totals, inputs.values())):
        return dict(inputs)
    zones = set().union(*map(_labels, inputs.values()))
    return {name: with_zones(value, zones) for name, value in inputs.items()}


def with_zones(value: Any, zones: set[str]) -> Any:
    """One input as read, with its supposed totals put back if they are among these zones."""
    if not _has_supposed_totals(value):
        return value
    provenance, rows = value.provenance, value.supposed_totals
    guess = next((omitted for omitted in provenance.omissions if omitted.what == BY_SUM), None)
    if guess is None or zones.isdisjoint(guess.names):
        return value
    added = float(rows.sum() if isinstance(value, Counts) else rows["value"].sum())
    provenance = replace(
        provenance,
        read=None if provenance.read is None else provenance.read + added,
        omissions=tuple(omitted for omitted in provenance.omissions if omitted != guess),
    )
    if isinstance(value, Counts):
        series = pd.concat([value.to_series(), rows.astype(float)])
        return Counts(provenance, unique_ids(series.index, value.source), series.to_numpy())
    frame = pd.concat([value.to_frame(), rows], ignore_index=True)
    pairs = _long(frame, provenance, value.blank)
    return replace(pairs, sample_size=value.sample_size, is_computed=value.is_computed)


def _supposed_totals(data: pd.Series | pd.DataFrame) -> Any:
    return data.attrs["taken"].rows if "taken" in data.attrs else None


def _has_supposed_totals(value: Any) -> bool:
    return isinstance(value, Counts | Pairs) and value.supposed_totals is not None


def _labels(value: Any) -> set[str]:
    """What may be zones in an input. A map's column of regions, which repeat, is not."""
    if isinstance(value, Counts):
        return set(value.ids)
    if isinstance(value, Pairs):
        return {*value.origins, *value.destinations}
    frame = getattr(value, "frame", None)
    if not isinstance(frame, pd.Series | pd.DataFrame):
        return set()
    lists = [] if isinstance(frame.index, pd.RangeIndex) else list(frame.axes)
    for name, column in frame.items() if isinstance(frame, pd.DataFrame) else ():
        is_attribute = isinstance(value, Shapes) and column.dtype.name != "geometry"
        if name in ENDS:
            lists.append(column.unique())
        elif is_attribute and column.astype(str).is_unique:
            lists.append(column)
    return {str(label) for labels in lists for label in labels}


def _long(frame: pd.DataFrame, provenance: Provenance, blank: str | None) -> Pairs:
    source = provenance.source
    (rows, origins), (columns, destinations) = (_coded(frame[end], source) for end in ENDS)
    values = as_numbers(frame["value"], source)
    pairs = Pairs(provenance, origins, destinations, rows, columns, values, blank)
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


def _matrix(frame: pd.DataFrame, provenance: Provenance, counts: bool) -> Pairs:
    origins, destinations, values = frame.index, frame.columns, frame.to_numpy()
    is_blank = np.isnan(values) & counts
    rows, columns = np.nonzero(~is_blank)
    blank = next((f"{origins[i]} to {destinations[j]}" for i, j in np.argwhere(is_blank)), None)
    return Pairs(provenance, origins, destinations, rows, columns, values[~is_blank], blank)


def align_truth(truth: Any, origins: Sequence[str], destinations: Sequence[str]) -> Ints:
    """The true counts of these zones. Pairs that are not listed are zero; other zones are cut."""
    pairs = as_pairs(truth, "truth", counts=True).checked()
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


def rounded_pairs(pairs: Pairs) -> Pairs:
    """The same trips in whole numbers that keep each origin's sum."""
    values = pairs.checked(whole=False).values.copy()
    if not (values % 1).any():
        return pairs
    origins = pairs.origins.to_numpy(str)[pairs.rows]
    destinations = pairs.destinations.to_numpy(str)[pairs.columns]
    order = np.lexsort((destinations, origins))
    rows = np.split(order, np.unique(origins[order], return_index=True)[1][1:])
    sums = round_keeping_sum(np.array([values[row].sum() for row in rows]))
    for row, total in zip(rows, sums, strict=True):
        values[row] = round_keeping_sum(values[row], int(total))
    name = Path(pairs.source).name
    note = f"The trips of {name} were rounded to whole numbers with the same sum."
    change = omission("rounding", (), pairs.values.sum() - values.sum())._replace(is_rescaling=True)
    provenance = pairs.provenance.extended(notes=[note], omissions=[change])
    return replace(pairs, provenance=replace(provenance, is_rounded=True), values=values)


def round_keeping_sum(values: Floats, total: int | None = None) -> Floats:
    """Round down, and then up where the remainders are largest; earlier values win ties."""
    result = np.floor(values)
    spare = int((round(values.sum()) if total is None else total) - result.sum())
    result[np.argsort(result - values, kind="stable")[: max(spare, 0)]] += 1
    return result


# Lookups between two systems of zones, as columns of ids.

_ENDS = {"groups": ("zone", "group"), "base_zones": ("old zone", "new zone")}


def as_lookup(data: Any, choice: Choice) -> Lookup:
    """A dictionary, Series or frame as columns of ids under their headings.

    A file's first row stays among the ids, as it may be no heading.
    """
    attrs = dict(getattr(data, "attrs", {}))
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
    frame = pd.DataFrame(cells, columns=cells[0] if is_file else frame.columns.astype(str))
    return Lookup(Provenance.from_dict(attrs), frame, choice, is_file)


def column_named(lookup: Lookup, name: str | None) -> int | None:
    if name is None:
        return None
    found = [k for k, own in enumerate(lookup.frame.columns) if own.casefold() == name.casefold()]
    if len(found) != 1:
        raise InputError(
            f"{lookup.provenance.source} needs exactly one column named {name!r}. "
            f"Its headings are: {list_some(lookup.frame.columns, 12)}."
        )
    return found[0]
