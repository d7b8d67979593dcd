"""Users' pandas objects and dictionaries, whose columns are chosen by the rules for files."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import id_texts
from ticodm.files.tabular import headings
from ticodm.files.tabular.matrix_headings import chosen_rows, matrix_note, matrix_rows
from ticodm.files.tabular.pair_columns import LongColumns, long_columns, named_ends, value_column
from ticodm.files.tabular.pairs import ENDS, Kind
from ticodm.files.tabular.sheet import Sheet, reading_note
from ticodm.files.tabular.zone_columns import ZoneColumns, zone_columns
from ticodm.support.arrays import Floats

_SAMPLE = 5000  # the rows of a frame of pairs from which its columns are told


def frame_counts(data: Any, choice: Choice) -> pd.Series:
    """A Series, a dictionary or a frame of counts by zone, as a Series."""
    source = source_of(data, choice.input)
    if isinstance(data, Mapping):
        data = pd.Series(list(data.values()), pd.Index(list(data), dtype=object))
    if isinstance(data, pd.DataFrame) and data.shape[1] and data.index.nlevels == 1:
        return _counts_of_frame(data, source, choice)
    if not isinstance(data, pd.Series) or data.index.nlevels > 1:
        raise InputError(
            f"{source} needs zone ids: give a Series indexed by zone, a dictionary, "
            f"or a frame of two columns (zone, count), not this {type(data).__name__}."
        )
    if choice.value not in (None, str(data.name)):
        raise InputError(f"{source} has no column {choice.value!r}. Give a frame that has it.")
    return data


def _counts_of_frame(data: pd.DataFrame, source: str, choice: Choice) -> pd.Series:
    frame = pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]])
    if _has_ids_in_index(frame, choice):
        frame = frame.reset_index(names=frame.index.name or "index", allow_duplicates=True)
        choice = choice._replace(zone=choice.zone or str(frame.columns[0]))
    sheet = as_sheet(frame, source)
    if frame.shape[1] == 2 and not (choice.value or choice.zone):
        columns = ZoneColumns(1, 0) if _counts_come_first(frame) else ZoneColumns(0, 1)
    else:
        columns = zone_columns(sheet, choice)
    counts = frame.iloc[:, columns.value].set_axis(frame.iloc[:, columns.zone])
    return _noted(counts, data, columns.note(sheet, choice))


def labelled_sheet(data: Any, choice: Choice) -> tuple[Sheet, Choice]:
    """A frame with several columns of counts, or a dictionary of such, as a file's sheet."""
    source = source_of(data, choice.input)
    if isinstance(data, Mapping) and all(isinstance(v, Mapping | pd.Series) for v in data.values()):
        data = pd.DataFrame(data).rename_axis("zone")
    if not isinstance(data, pd.DataFrame) or data.empty or data.index.nlevels > 1:
        raise InputError(f"{source} must be a frame of zones, with a column for each segment.")
    frame = pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]])
    has_ids = any(headings.names_zones(str(name)) for name in frame.columns)
    has_ids |= bool(choice.zone) or frame.dtypes.iloc[0].kind not in "iuf"
    if _has_ids_in_index(frame, choice) or not has_ids:
        frame = frame.reset_index(names=frame.index.name or "zone", allow_duplicates=True)
        choice = choice._replace(zone=choice.zone or str(frame.columns[0]))
    return as_sheet(frame, source), choice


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
        return pd.DataFrame(rows, columns=[*ENDS, "value"])
    is_keyed = isinstance(data, pd.Series | pd.DataFrame) and data.index.nlevels == 2
    is_split = isinstance(data, pd.DataFrame) and _has_one_end_in_index(data)
    frame = pd.DataFrame(data).reset_index(allow_duplicates=True) if is_keyed or is_split else data
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"{source} needs zone ids: give a frame of origin, destination and value, or one with "
            f"origins as its index and destinations as its columns, not this {type(data).__name__}."
        )
    if list(frame.columns) == [*ENDS, "value"] and choice == Choice(choice.input):
        return frame
    if is_keyed or not (chosen_rows(choice) or _is_numeric_matrix(frame)):
        sheet = as_sheet(frame.iloc[:_SAMPLE], source)
        if columns := _long_columns(frame, sheet, choice, is_keyed, kind == "costs"):
            long = frame.iloc[:, list(columns[:3])].set_axis([*ENDS, "value"], axis=1)
            return _noted(pd.DataFrame(long), data, columns.note(sheet, choice))
    if choice.value is not None:
        raise InputError(f"{source} is a matrix, so it has no column of values to name.")
    frame = _with_ids_in_index(frame)
    names = (str(axis.name or "") for axis in frame.axes)
    end = matrix_rows(source, next(names), next(names), choice)
    origins, destinations = unique_ids(frame.index, source), unique_ids(frame.columns, source)
    matrix = pd.DataFrame(as_numbers(frame, source), origins, destinations, copy=False)
    note = reading_note(source, choice, matrix_note(end))
    return _noted(matrix if end == "origin" else matrix.T, data, note)


def _has_one_end_in_index(frame: pd.DataFrame) -> bool:
    """As a long file has when it is read with `index_col=0`."""
    names = [str(name) for name in (frame.index.name, *frame.columns[:1])]
    ends = {headings.end_of(name) for name in names if headings.names_zones(name)}
    return ends == set(ENDS) and frame.shape[1] > 1 and names[1] not in frame.index


def _is_numeric_matrix(frame: pd.DataFrame) -> bool:
    is_numeric = all(dtype.kind in "iuf" for dtype in frame.dtypes)
    return is_numeric and (frame.index.dtype.kind not in "iu" or frame.shape[1] > 100)


def _long_columns(
    frame: pd.DataFrame, sheet: Sheet, choice: Choice, is_keyed: bool, costs: bool
) -> LongColumns | None:
    """The types of a frame's columns tell more than a file's text does."""
    if choice != Choice(choice.input) or named_ends(sheet):
        return long_columns(sheet, choice, costs=costs)
    if frame.shape[1] < 3:
        return None
    is_text = [dtype.kind not in "iuf" for dtype in frame.dtypes]
    if all(is_text[:2]):
        is_long = not any(is_text[2:]) or (frame.shape[1] == 3 and _is_unlabelled(frame))
    else:
        is_headed = headings.words(str(frame.columns[2])) & (headings.VALUE | headings.COST)
        is_long = bool(is_headed) and _is_unlabelled(frame)
    if not (is_long or is_keyed):
        return None
    first, second = (headings.end_of(str(name)) for name in frame.columns[:2])
    ends = (1, 0) if first == "destination" or second == "origin" else (0, 1)
    return LongColumns(*ends, value_column(sheet, ends, choice, costs=costs))


def _with_ids_in_index(frame: pd.DataFrame) -> pd.DataFrame:
    if frame.shape[1] > 1 and _is_unlabelled(frame):
        corner = str(frame.columns[0])
        if frame.dtypes.iloc[0].kind not in "iuf" or headings.names_zones(corner):
            return frame.iloc[:, 1:].set_axis(frame.iloc[:, 0])  # read without index_col
    return frame


def _is_unlabelled(frame: pd.DataFrame) -> bool:
    return frame.index.name is None and frame.index.dtype.kind in "iu"


def _noted(result: Any, data: Any, note: str) -> Any:
    result.attrs = {**data.attrs, "notes": (*data.attrs.get("notes", ()), note)}
    return result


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
