"""Reading the shares of each purpose's trips that go out, and come back, in each period."""

import re
from dataclasses import replace
from os import PathLike, fspath
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import source_of
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import as_sheet
from ticodm.files.tabular.grid import read_grid
from ticodm.files.tabular.sheet import Sheet, find_sheet
from ticodm.inputs.labelled import TimeOfDay
from ticodm.support.arrays import Floats

SHARES = ["outward", "return"]

# The words that head each column, apart from those that any may have.
_HEADINGS = {
    "purpose": "purpose",
    "period": "period( time)?|day time|timeperiod|tod",
    "outward": "out(wards?|bound)?|departures?|pa|from home",
    "return": "return(s|ing)?|back|inbound|ap|home to",
    "kind": "kind",
}
_ANY = {"trip", "trips", "name", "of", "share", "shares", "factor", "percent", "percentage", "pct"}
_LEAST_PERCENT = 5  # the largest sum of a purpose's values, if they are to be percentages


def read_time_of_day(table: Any, choice: Choice) -> TimeOfDay:
    """From a file or a frame: a row for each purpose and period, with its two shares."""
    sheet = _sheet(table, choice)
    columns = {part: _column(sheet, part, choice) for part in _HEADINGS}
    lacking = [part for part in ("period", *SHARES) if columns[part] is None]
    if lacking:
        raise InputError(
            f"{sheet.source} needs the columns purpose, period, outward and return, but lacks "
            f"{list_some(lacking)}. It has {list_some(sheet.header or (), 12) or 'no header'}. "
            f"Add it, or name it with {choice.option(lacking[0])}."
        )
    used = {part: column for part, column in columns.items() if column is not None}
    labels = {part: sheet.ids(k).astype(object) for part, k in used.items() if part not in SHARES}
    frame = pd.DataFrame(labels).reindex(columns=["purpose", "period", "kind"], fill_value="")
    if "purpose" in used and (frame["purpose"] == "").any():
        row = int((frame["purpose"] == "").argmax())
        raise InputError(f"{sheet.place(row)} has no purpose. Add it.")
    keys = frame[["purpose", "period"]].map(str.casefold)
    if keys.duplicated().any():
        row = int(keys.duplicated().argmax())
        again = " ".join(frame.loc[row, ["purpose", "period"]]).strip()
        raise InputError(f"{sheet.place(row)} lists {again} again. Keep one row for each.")
    frame["purpose"] = frame["purpose"].groupby(keys["purpose"]).transform("first")
    frame[SHARES] = _shares(sheet, [used[part] for part in SHARES], frame["purpose"])
    what = ", ".join(f"{part} from {sheet.label(k)}" for part, k in used.items())
    provenance = sheet.provenance(choice, what, sheet.headings_of(*used.values()))
    return TimeOfDay(replace(provenance, read=len(frame)), frame)


def _sheet(table: Any, choice: Choice) -> Sheet:
    """A file or a frame as text."""
    if isinstance(table, str | PathLike):
        return find_sheet(read_grid(fspath(table)), records=True)  # 5% is no plain number
    source = source_of(table, choice.input)
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError(f"{source} must be a frame of purpose, period, outward and return.")
    is_labelled = any(name is not None for name in table.index.names)
    return as_sheet(table.reset_index(drop=not is_labelled, allow_duplicates=True), source)


def _column(sheet: Sheet, part: str, choice: Choice) -> int | None:
    """The position of the column that the user named for a part, or that is headed as it."""
    named = choice.named(part)
    if named is not None:
        return sheet.column_named(named)
    words = [" ".join(sorted(headings.words(name) - _ANY)) for name in sheet.header or ()]
    matches = [k for k, text in enumerate(words) if re.fullmatch(_HEADINGS[part], text)]
    if len(matches) > 1:
        raise InputError(
            f"{sheet.source} has several columns that could be the {part}: "
            f"{list_some(map(sheet.label, matches))}. Name one with {choice.option(part)}."
        )
    return next(iter(matches), None)


def _shares(sheet: Sheet, columns: list[int], purposes: pd.Series) -> Floats:
    """(row, direction): the values of these columns as shares of one, with zero for a blank."""
    cells = sheet.cells.copy()
    has_sign = np.strings.endswith(cells[:, columns], "%")
    cells[:, columns] = np.strings.rstrip(cells[:, columns], "% \u00a0")
    values = replace(sheet, cells=cells).numbers(columns, whole=False)
    if np.isnan(values).any():
        sheet.remark("a blank share is read as zero")
    values = np.where(np.isnan(values), 0, values)
    is_faulty = ((values < 0) | np.isinf(values)).any(1)
    if is_faulty.any():
        raise InputError(
            f"{sheet.place(int(is_faulty.argmax()))}: a share must be a number, zero or more."
        )
    is_unsigned = ((values > 0) & ~has_sign).any(1)
    if has_sign.any() and is_unsigned.any():
        raise InputError(
            f"{sheet.place(int(is_unsigned.argmax()))} lacks the % that other shares have. "
            "Write them all alike."
        )
    sums = pd.DataFrame(values).groupby(purposes).sum().to_numpy()
    if not (has_sign.any() or (values.max() > 1 and sums.max() > _LEAST_PERCENT)):
        return values
    sheet.remark("the shares are read as percentages")
    return values / 100
