"""Typed inputs other than counts, pairs and maps, and the steps between reading and building."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import check_covered, id_texts, unmatched
from ticodm.files.provenance import Provenance, joined, omission, source_of
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import without_geometry
from ticodm.files.tabular.grid import read_zone_list
from ticodm.files.tabular.pairs import read_pairs
from ticodm.files.values import ENDS, Counts, Pairs
from ticodm.files.vector import Shapes
from ticodm.support.arrays import Floats, Ints, Labels

_LOOKUP_ENDS = {"groups": ("zone", "group"), "base_zones": ("old zone", "new zone")}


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
        missing = [zone for zone in ids if zone not in zones]
        if missing:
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


@dataclass(frozen=True, eq=False)
class TimeOfDay:
    """The shares of each purpose's trips that go out, and that come back, in each period."""

    provenance: Provenance
    frame: pd.DataFrame  # purpose, period and kind, which may be blank, and outward and return


class LayerNames(NamedTuple):
    """The names by which a run's inputs may be given in parts."""

    periods: tuple[str, ...] = ()
    purposes: tuple[str, ...] = ()
    segments: tuple[str, ...] = ()
    base_gives_ends: bool = False  # so that its classes of vehicle are the segments


class Layer(NamedTuple):
    """The labels of one part of an input, as its file has them. A blank one stands for all."""

    period: str = ""
    segment: str = ""
    purpose: str = ""

    def __str__(self) -> str:
        return ", ".join(filter(None, self)) or "the whole day"


@dataclass(frozen=True, eq=False)
class Layered:
    """An input that is given by period, class or purpose: `Counts` or `Pairs` for each part."""

    whole: Provenance  # what is true of no one part
    parts: Mapping[Layer, Any]

    @property
    def provenance(self) -> Provenance:
        return joined(self.whole, [part.provenance for part in self.parts.values()])

    @property
    def source(self) -> str:
        return self.whole.source

    @property
    def ids(self) -> pd.Index:
        """The zones that any part of counts lists."""
        return pd.Index(np.concatenate([part.ids for part in self.parts.values()])).unique()


def map_parts(change: Callable[[Any], Any], value: Any) -> Any:
    """A typed value after some change, which is made to each of its parts if it has any."""
    if not isinstance(value, Layered):
        return change(value)
    return replace(value, parts={layer: change(part) for layer, part in value.parts.items()})


# Lists of zones, and lookups between two systems of zones


def read_area(listing: Any, choice: Choice) -> ZoneList:
    """The labels of a file, a list, a Series or a frame, or only those of its chosen column."""
    # A text that names no file is more likely a lone id, which is refused as such.
    is_file = isinstance(listing, PathLike) or (isinstance(listing, str) and Path(listing).exists())
    source = str(listing) if is_file else source_of(listing, choice.input)
    if is_file:
        listing = read_zone_list(listing)
    name = choice.zone or choice.value
    if name is not None:
        frame = pd.DataFrame(listing)
        if is_file:
            frame = frame.iloc[1:].set_axis(frame.iloc[0], axis=1)
        listing = frame.iloc[:, [_position_of(name, frame, source)]]
    if not pd.api.types.is_list_like(listing) or not len(listing):
        raise InputError(f"{source} must be a list of zone ids, with at least one.")
    if not isinstance(listing, pd.DataFrame):
        listing = pd.DataFrame({0: list(listing)}, dtype=object)
    columns = tuple(id_texts(column.astype(object)) for _, column in listing.items())
    return ZoneList(Provenance(source), columns, may_have_heading=is_file and name is None)


def read_zone_lookup(links: Any, choice: Choice) -> Lookup:
    """A file, dictionary, Series or frame as columns of ids under their headings.

    A file's first row stays among the ids, as it may be no heading.
    """
    is_file = isinstance(links, str | PathLike)
    provenance = Provenance(str(links) if is_file else source_of(links, choice.input))
    first, second = _LOOKUP_ENDS[choice.input]
    frame = read_zone_list(links) if is_file else _lookup_frame(links, provenance.source, choice)
    if frame.shape[1] < 2:
        raise InputError(f"{provenance.source} needs two columns: the {first}, and its {second}.")
    cells = np.column_stack([id_texts(column) for _, column in frame.items()])
    if not is_file:
        return Lookup(provenance, pd.DataFrame(cells, columns=frame.columns.astype(str)), choice)
    top = int(np.argmax((cells != "").sum(axis=1) > 1))
    if top:
        provenance = provenance.extended(omissions=[omission("titles", map("".join, cells[:top]))])
    return Lookup(provenance, pd.DataFrame(cells[top:], columns=cells[top]), choice, is_file=True)


def _lookup_frame(links: Any, source: str, choice: Choice) -> pd.DataFrame:
    """A dictionary, Series or frame of links between zones, with all its ids in columns."""
    first, second = _LOOKUP_ENDS[choice.input]
    if isinstance(links, Mapping):
        if all(isinstance(shares, Mapping) for shares in links.values()):
            links = {(old, new): links[old][new] for old in links for new in links[old]}
        links = pd.Series(list(links.values()), pd.Index(list(links), dtype=object), dtype=object)
    if isinstance(links, pd.Series) and links.index.nlevels == 2:
        names = [links.index.names[0] or first, links.index.names[1] or second]
        links = links.rename_axis(names).to_frame(links.name or "factor")
    elif isinstance(links, pd.Series) and links.index.nlevels == 1:
        exploded = links.explode().rename_axis(links.index.name or first)
        links = exploded.to_frame(links.name or second)
    if not isinstance(links, pd.DataFrame) or links.empty:
        raise InputError(
            f"{source} must give the {second} of each {first}: a dictionary, a Series indexed by "
            "zone, or a frame with two columns."
        )
    frame = without_geometry(links)
    has_ids_in_index = frame.index.names != [None] or frame.index.dtype.kind not in "iu"
    if has_ids_in_index or frame.shape[1] == 1:
        return frame.reset_index(allow_duplicates=True)
    return frame


def column_named(lookup: Lookup, name: str | None) -> int | None:
    """The position of the lookup's column that the user named, or None if none was named."""
    return None if name is None else _position_of(name, lookup.frame, lookup.provenance.source)


def _position_of(name: str, frame: pd.DataFrame, source: str) -> int:
    """The position of the only column with this heading, in any letter case."""
    names = [str(heading).casefold() for heading in frame.columns]
    if names.count(name.casefold()) != 1:
        raise InputError(
            f"{source} needs exactly one column named {name!r}. "
            f"Its headings are: {list_some(frame.columns, 12)}."
        )
    return names.index(name.casefold())


# Supposed totals that turn out to be zones


def with_known_zones(inputs: Mapping[str, Any]) -> dict[str, Any]:
    """The inputs as read, with any supposed total put back that another of them has as a zone."""
    if not any(map(_has_supposed_totals, inputs.values())):
        return dict(inputs)
    zones = set().union(*map(_labels, inputs.values()))
    restore = partial(with_zones, zones=zones)
    return {name: map_parts(restore, value) for name, value in inputs.items()}


def with_zones(value: Any, zones: set[str]) -> Any:
    """One input as read, with its supposed totals put back if they are among these zones."""
    if not _has_supposed_totals(value):
        return value
    totals = value.supposed_totals
    amounts = totals if isinstance(value, Counts) else totals["value"]
    provenance = value.provenance.without_guess_of_totals(zones, amounts)
    if provenance is None:
        return value
    if isinstance(value, Counts):
        counts = value.with_series(pd.concat([value.to_series(), totals]))
        return replace(counts, provenance=provenance, supposed_totals=None)
    pairs = Pairs.from_frame(provenance, pd.concat([value.to_frame(), totals], ignore_index=True))
    return replace(
        pairs, blank=value.blank, sample_size=value.sample_size, is_computed=value.is_computed
    )


def _has_supposed_totals(value: Any) -> bool:
    """Whether an input had rows left out only because they equal the sum of the others."""
    if isinstance(value, Layered):
        return any(map(_has_supposed_totals, value.parts.values()))
    return isinstance(value, Counts | Pairs) and value.supposed_totals is not None


def _labels(value: Any) -> set[str]:
    """The labels that may be zones in a typed input. A map's regions, which repeat, are not."""
    if isinstance(value, Layered):
        return set().union(*map(_labels, value.parts.values()))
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


# True tables, and rounding to whole numbers with the same sum


def align_truth(truth: Any, origins: Sequence[str], destinations: Sequence[str]) -> Ints:
    """The true counts of these zones. Pairs that are not listed are zero; other zones are cut."""
    pairs = truth if isinstance(truth, Pairs) else read_pairs(truth, column=Choice("truth"))
    pairs.checked()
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
    """Whole numbers with this `total`, or the same sum, by the method of largest remainders.

    Earlier values win ties.
    """
    result = np.floor(values)
    spare = int((round(values.sum()) if total is None else total) - result.sum())
    result[np.argsort(result - values, kind="stable")[: max(spare, 0)]] += 1
    return result
