"""Users' pandas objects and dictionaries, whose columns are chosen by the rules for files."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import id_texts
from ticodm.files.tabular import headings
from ticodm.files.tabular.counts import (
    ZoneColumns,
    check_total_rows,
    total_rows,
    with_attrs,
    zone_columns,
)
from ticodm.files.tabular.grid import is_number
from ticodm.files.tabular.pair_columns import (
    chosen_rows,
    held_ends,
    long_ends,
    matrix_note,
    matrix_rows,
    named_ends,
)
from ticodm.files.tabular.pairs import (
    ENDS,
    Kind,
    cell_pairs,
    distinct_pairs,
    long_pairs,
    non_places,
    sheet_attrs,
    taken_cells,
    trips_in,
)
from ticodm.files.tabular.sheet import Sheet, some_of
from ticodm.files.tabular.totals import matrix_totals
from ticodm.support.arrays import Floats, Ints, Mask


@dataclass(frozen=True, eq=False)
class _FrameSheet(Sheet):
    """A frame's columns are told from some rows as text, but are taken whole and as they are."""

    frame: pd.DataFrame = field(default_factory=pd.DataFrame)

    def place(self, row: int) -> str:
        return self.source

    def row_lines(self) -> Ints:
        return np.zeros(len(self.frame), np.int8)

    def labels(self, column: int) -> Any:
        codes, raw = pd.factorize(self.frame.iloc[:, column], use_na_sentinel=False)
        merged, ids = pd.factorize(id_texts(raw))  # 7 and "7" are one zone
        return pd.Categorical.from_codes(merged[codes], ids)

    def are_totals(self, labels: Iterable[str]) -> Mask:
        """ALL and SUM may be stations among other such codes, so only their sums can tell."""
        labels = list(labels)
        are_codes = all(len(label) == 3 and label.isupper() for label in labels)
        return super().are_totals(labels) & (not are_codes)

    def parsed(self, columns: Sequence[int], *, whole: bool) -> Floats:
        return as_numbers(self.frame.iloc[:, list(columns)], self.source)

    def numbers(self, columns: Sequence[int], *, whole: bool) -> Floats:
        values = self.parsed(columns, whole=whole)
        self.ledger.took_values(self, columns, values[self.lines])
        return values

    counts = numbers


def _frame_sheet(frame: pd.DataFrame, source: str, rows: Ints) -> Sheet:
    text = as_sheet(frame.iloc[rows], source)
    sheet = _FrameSheet(source, text.header, text.cells, rows, ",", "", text.positions, frame=frame)
    return sheet.opened()


def frame_counts(data: Any, choice: Choice) -> pd.Series:
    """A Series, a dictionary or a frame of counts by zone, as a Series."""
    source = source_of(data, choice.input)
    if isinstance(data, Mapping):
        data = pd.Series(list(data.values()), pd.Index(list(data), dtype=object))
    if isinstance(data, pd.DataFrame) and data.shape[1] and data.index.nlevels == 1:
        return _inheriting(_counts_of_frame(data, source, choice), data)
    if not isinstance(data, pd.Series) or data.index.nlevels > 1:
        raise InputError(
            f"{source} needs zone ids: give a Series indexed by zone, a dictionary, "
            f"or a frame of two columns (zone, count), not this {type(data).__name__}."
        )
    if choice.value not in (None, str(data.name)):
        raise InputError(f"{source} has no column {choice.value!r}. Give a frame that has it.")
    if _is_read(data):
        return _as_read(data, data)
    frame = pd.DataFrame({"zone": data.index, "count": data.array})
    sheet = _frame_sheet(frame, source, np.arange(len(frame)))
    return _inheriting(_zone_counts(sheet, ZoneColumns(0, 1), data.name, ""), data)


def _counts_of_frame(data: pd.DataFrame, source: str, choice: Choice) -> pd.Series:
    frame = pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]])
    if _has_ids_in_index(frame, choice):
        frame = frame.reset_index(names=frame.index.name or "index", allow_duplicates=True)
        choice = choice._replace(zone=choice.zone or str(frame.columns[0]))
    sheet = _frame_sheet(frame, source, np.arange(len(frame)))
    if frame.shape[1] == 2 and not (choice.value or choice.zone):
        columns = ZoneColumns(1, 0) if _counts_come_first(frame) else ZoneColumns(0, 1)
    else:
        columns = zone_columns(sheet, choice)
    return _zone_counts(sheet, columns, frame.columns[columns.value], columns.note(sheet, choice))


def _zone_counts(sheet: Sheet, columns: ZoneColumns, name: Any, note: str) -> pd.Series:
    """The counts themselves are checked later, when it is known whether they are rounded."""
    ids = np.asarray(sheet.ids(columns.zone), object)
    values = sheet.numbers([columns.value], whole=False)
    is_marked, is_sum = total_rows(sheet, ids, values)
    is_total = is_marked | is_sum
    zones = unique_ids(ids[~is_total], sheet.source).rename("zone")
    check_total_rows(sheet, values, is_marked, is_total)
    counts = pd.Series(values[~is_total, 0], zones, name=name)
    return with_attrs(counts, sheet, note, pd.Series(values[is_sum, 0], ids[is_sum]))


def _is_read(data: Any) -> bool:
    """Whether a reader made this, so that its totals are gone and its ids are zones."""
    return {"source", "notes"} <= data.attrs.keys()


def _as_read(data: Any, values: pd.Series | None) -> Any:
    if "omissions" in data.attrs:
        return data
    data = data.copy(deep=False)
    data.attrs = data.attrs | {"omissions": ()}
    if values is not None:
        data.attrs["read"] = trips_in(as_numbers(values, data.attrs["source"]))
    return data


def _inheriting(result: Any, data: Any) -> Any:
    """Keep what the data's own `attrs` say, such as the unit of a cost."""
    earlier = {key: value for key, value in data.attrs.items() if key not in ("read", "taken")}
    notes = tuple(dict.fromkeys((*earlier.get("notes", ()), *result.attrs["notes"])))
    result.attrs = earlier | result.attrs | {"notes": notes}
    return result


def _has_ids_in_index(frame: pd.DataFrame, choice: Choice) -> bool:
    if choice.zone is not None:
        return choice.zone == frame.index.name
    if frame.shape[1] == 1:
        return True
    has_ids = any(
        dtype.kind not in "iuf"
        or headings.speaks_of_zones(str(name))
        or headings.words(str(name)) & headings.CODE
        for name, dtype in frame.dtypes.items()
    )
    is_named = headings.names_zones(str(frame.index.name)) and frame.shape[1] > 2
    return is_named or not (has_ids or _is_unlabelled(frame))


def _counts_come_first(frame: pd.DataFrame) -> bool:
    first, second = (dtype.kind in "iuf" for dtype in frame.dtypes)
    is_named = [headings.names_zones(str(name)) for name in frame.columns]
    return first and (not second or is_named == [False, True])


def frame_pairs(data: Any, choice: Choice, *, kind: Kind) -> pd.DataFrame:
    """Values by pair as origin, destination and value, or as a matrix with origins in its rows."""
    source = source_of(data, choice.input)
    if isinstance(data, Mapping) and all(isinstance(k, tuple) and len(k) == 2 for k in data):
        rows = [(*pair, value) for pair, value in data.items()]
        data = pd.DataFrame(rows, columns=[*ENDS, "value"])
    is_keyed = isinstance(data, pd.Series | pd.DataFrame) and data.index.nlevels == 2
    is_split = isinstance(data, pd.DataFrame) and _has_one_end_in_index(data)
    frame = pd.DataFrame(data).reset_index(allow_duplicates=True) if is_keyed or is_split else data
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{source} needs zone ids: give a frame of origin, destination and value, or one with "
            f"origins as its index and destinations as its columns, not this {type(data).__name__}."
        )
    is_default = choice == Choice(choice.input)
    is_plain = is_default and list(frame.columns) == [*ENDS, "value"]
    if is_plain and _is_read(frame):
        return _as_read(frame, None if kind == "costs" else frame["value"])
    if is_default and frame.attrs.get("matrix") == "wide" and _is_numeric_matrix(frame):
        return frame
    if is_keyed or not (chosen_rows(choice) or _is_numeric_matrix(frame)):
        sheet = _frame_sheet(frame, source, some_of(len(frame)))
        if ends := (0, 1) if is_plain else _long_ends(frame, sheet, choice, is_keyed, kind):
            pairs = distinct_pairs(long_pairs(sheet, ends, kind, choice), kind, choice)
            if is_plain and kind != "sample":  # nothing was chosen, so there is nothing to tell
                pairs.attrs["notes"] = pairs.attrs["notes"][1:]
            return _inheriting(pairs, data)
    if choice.value or choice.weight:
        raise InputError(f"{source} is a matrix, so it has no column of values to name.")
    return _inheriting(_matrix(_with_ids_in_index(frame), source, choice, kind), data)


def _matrix(frame: pd.DataFrame, source: str, choice: Choice, kind: Kind) -> pd.DataFrame:
    """It stays a matrix, which takes far less memory, unless some of its cells are set aside."""
    names = (str(axis.name or "") for axis in frame.axes)
    end = matrix_rows(source, next(names), next(names), choice)
    sheet = _frame_sheet(pd.DataFrame(), source, np.arange(0))
    values, rows, columns = (
        as_numbers(frame, source),
        id_texts(frame.index),
        id_texts(frame.columns),
    )
    in_rows, in_columns, marked, found = matrix_totals(sheet, values, rows, columns, kind)
    inner = values[np.ix_(in_rows, in_columns)] if marked or found.omissions else values
    ids = unique_ids(rows[in_rows], source), unique_ids(columns[in_columns], source)
    inner, (origins, destinations) = (inner, ids) if end == "origin" else (inner.T, ids[::-1])
    note, read = sheet.note(choice, matrix_note(end)), 0 if kind == "costs" else trips_in(inner)
    attrs = sheet_attrs(sheet, note, kind, read, [*marked, *found.omissions])
    elsewhere = kind != "costs" and non_places(origins).keys() & {*origins, *destinations}
    if kind == "sample" or elsewhere or found.omissions:
        pairs = cell_pairs(inner, origins, destinations, source, kind)
        pairs.attrs |= attrs | taken_cells(sheet, values, rows, columns, found, end)
        return distinct_pairs(pairs, kind, choice)
    matrix = pd.DataFrame(inner, origins, destinations, copy=False)
    matrix.attrs = attrs | {"matrix": "wide"}
    return matrix


def _has_one_end_in_index(frame: pd.DataFrame) -> bool:
    """As a long file has when it is read with `index_col=0`."""
    names = [str(name) for name in (frame.index.name, *frame.columns[:1])]
    ends = {headings.end_of(name) for name in names if headings.names_zones(name)}
    return ends == set(ENDS) and frame.shape[1] > 1 and names[1] not in frame.index


def _is_numeric_matrix(frame: pd.DataFrame) -> bool:
    is_numeric = all(dtype.kind in "iuf" for dtype in frame.dtypes)
    return is_numeric and (frame.index.dtype.kind not in "iu" or frame.shape[1] > 100)


def _long_ends(
    frame: pd.DataFrame, sheet: Sheet, choice: Choice, is_keyed: bool, kind: Kind
) -> tuple[int, int] | None:
    """The types of a frame's columns tell more than a file's text does."""
    records = kind == "sample" or choice.input == "base"
    if choice != Choice(choice.input) or named_ends(sheet):
        return long_ends(sheet, choice, records=records)
    # The columns of a matrix are zones, and so is its index unless that is the rows' numbers.
    is_headed = not any(is_number(str(name)) for name in frame.columns)
    if is_headed and _is_unlabelled(frame):
        if records and frame.shape[1] == 2 and (ends := long_ends(sheet, choice, records=True)):
            return ends
        if frame.shape[1] > (2 if records else 3) and (ends := held_ends(sheet)):
            return ends
    if frame.shape[1] < 3:
        return None
    is_text = [dtype.kind not in "iuf" for dtype in frame.dtypes]
    if all(is_text[:2]):
        is_long = not any(is_text[2:]) or (frame.shape[1] == 3 and _is_unlabelled(frame))
    else:
        is_value = headings.words(str(frame.columns[2])) & (headings.VALUE | headings.COST)
        is_long = bool(is_value) and _is_unlabelled(frame)
    if not (is_long or is_keyed):
        has_text = any(map(sheet.holds_text, range(1, sheet.width)))  # so it is no matrix
        return (
            long_ends(sheet, choice, records=records)
            if has_text and _is_unlabelled(frame)
            else None
        )
    first, second = (headings.end_of(str(name)) for name in frame.columns[:2])
    return (1, 0) if first == "destination" or second == "origin" else (0, 1)


def _with_ids_in_index(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.shape[1] > 1 and _is_unlabelled(frame):
        corner = str(frame.columns[0])
        shared = set(id_texts(frame.iloc[:, 0])) & set(id_texts(frame.columns[1:]))
        is_listed = not is_number(corner) and 2 * len(shared) > min(len(frame), frame.shape[1] - 1)
        if frame.dtypes.iloc[0].kind not in "iuf" or headings.names_zones(corner) or is_listed:
            return frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])  # read without index_col
    return frame


def _is_unlabelled(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and frame.index.dtype.kind in "iu"


def source_of(data: Any, name: str) -> str:
    return str(getattr(data, "attrs", {}).get("source", f"`{name}`"))


def unique_ids(labels: Any, source: str) -> pd.Index:
    ids = pd.Index(id_texts(labels))
    if not len(ids):
        raise InputError(f"{source} is empty. Give at least one zone.")
    if "" in ids:
        raise InputError(f"{source} has a zone with no id. Add it.")
    if ids.has_duplicates:
        repeated = list_some(ids[ids.duplicated()].unique())
        raise InputError(f"{source}: zone {repeated} is repeated. Give each zone once.")
    return ids


def as_numbers(data: pd.Series | pd.DataFrame, source: str) -> Floats:
    try:
        return data.astype(float).to_numpy(copy=True)
    except (TypeError, ValueError):
        try:
            return data.astype(object).where(data.notna(), np.nan).to_numpy(float)
        except (TypeError, ValueError) as error:
            raise InputError(f"{source} must hold numbers ({error}). Correct it.") from error


def as_sheet(frame: pd.DataFrame, source: str) -> Sheet:
    text = frame.astype(object).where(frame.notna(), "").to_numpy().astype(str)
    cells = text.astype(np.dtypes.StringDType())
    header = tuple("" if name is None else str(name) for name in frame.columns)
    lines, positions = np.arange(len(frame)), np.arange(len(header))
    return Sheet(source, header, cells, lines, ",", "", positions).opened()
