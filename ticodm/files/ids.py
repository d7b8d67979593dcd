"""Zone ids: always text, safe in a spreadsheet, and explained when two files disagree on them."""

import re
import unicodedata
from collections.abc import Collection, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some
from ticodm.files.writing import atomic_path

# Apostrophes before a formula sign get the guard too, so that removing it is exact.
_FORMULA = re.compile(r"'*(?:[\t\r]|\s*[=+\-@])")
_NEGATIVE_INTEGER = re.compile(r"-[0-9]+")

# "E02000001 : City of London", as Nomis labels a zone.
_CODE_AND_NAME = re.compile(r"(\S*\d\S*) : .+|([EWSN]\d{8}):.+")
_CENSUS_CODE = re.compile(r"([EW]0[012])(\d{6})")
# The last code of each kind in 2011. Zones that were split or merged in 2021 got later ones.
_LAST_2011 = {"E00": 176774, "E01": 33768, "E02": 6934, "W00": 10265, "W01": 1958, "W02": 423}


def id_text(value: Any) -> str:
    """An id as text: 7 and 7.0 give "7", "007" stays, and a missing one gives ""."""
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.strip().replace("\xa0", " "))
    if pd.api.types.is_scalar(value) and pd.isna(value):
        return ""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return str(value)


def id_texts(values: Any) -> NDArray[Any]:
    """The `id_text` of every value of a column or an index, as an array of objects."""
    codes, unique = pd.factorize(values, use_na_sentinel=False)
    return np.array([id_text(value) for value in unique], object)[codes]


def ids_from_cells(cells: NDArray[Any] | Sequence[str]) -> NDArray[Any]:
    """The ids in a file's cells, without a formula guard or the name in "code : name"."""
    codes, unique = pd.factorize(np.asarray(cells, object))
    ids = [_cell_id(cell) for cell in unique]
    if all(re.fullmatch(r"\d+\.0", zone) for zone in ids):  # integers that passed through floats
        ids = [zone.removesuffix(".0") for zone in ids]
    return np.array(ids, object)[codes]


def in_order(ids: Iterable[str]) -> list[str]:
    """Sort ids as a person would, with Z2 before Z10."""

    def key(zone: str) -> tuple[list[Any], str]:
        parts = re.split("([0-9]+)", zone)
        return [int(part) if k % 2 else part for k, part in enumerate(parts)], zone

    return sorted(ids, key=key)


def unmatched(
    missing: Sequence[str], *, source: str, lacking: str, available: Collection[str]
) -> InputError:
    """The error for `missing` zones, which `source` has and `lacking` does not.

    It suggests a cause by comparing them with the ids that are `available` in `lacking`.
    """
    return InputError(
        f"{len(missing):,} zone{'s are' if len(missing) > 1 else ' is'} in {source} but not in "
        f"{lacking}: {list_some(missing)}. {_likely_cause(missing, available)}"
    )


def check_covered(
    zones: Iterable[str],
    listed: Collection[str],
    whose: str,
    source: str,
    *,
    also: Iterable[str] = (),
) -> None:
    """Refuse a table of flows that has other zones in place of some of these.

    A long table leaves out a zone with no trips, but then it has no foreign zone instead.
    The zones in `also` are not foreign, and may be missing.
    """
    wanted = dict.fromkeys(zones)
    missing = [zone for zone in wanted if zone not in listed]
    if missing and set(listed) - {*wanted, *also}:
        raise unmatched(missing, source=whose, lacking=source, available=sorted(listed))


def _cell_id(cell: str) -> str:
    """The id in one cell, without a formula guard or the name in "code : name"."""
    if cell.isascii() and cell.isalnum():  # a plain code, as nearly all are
        return cell
    match = _CODE_AND_NAME.fullmatch(cell)
    return id_text(match[1] or match[2] if match else from_text(cell))


def _likely_cause(missing: Sequence[str], available: Collection[str]) -> str:
    """A sentence on why ids do not match: letter case, leading zeros or the census year."""
    for simplify, difference in ((str.casefold, "letter case"), (_unpadded, "leading zeros")):
        similar = {simplify(zone): zone for zone in available}
        for zone in missing:
            if simplify(zone) in similar:
                return (
                    f"{zone} and {similar[simplify(zone)]} differ only in {difference}. "
                    "Ids are text: write them alike in both."
                )
    kinds = {zone[:3] for zone in available if _CENSUS_CODE.fullmatch(zone)}
    codes = [zone for zone in missing if _CENSUS_CODE.fullmatch(zone) and zone[:3] in kinds]
    if codes and any(map(is_new_in_2021, codes)) != any(map(is_new_in_2021, available)):
        return (
            "This looks like 2011 census codes against 2021 codes. "
            "Use files of one census year throughout."
        )
    return (
        f"Its ids look like {list_some(available, 3) or 'nothing'}. Add the zones or correct ids."
    )


def _unpadded(zone: str) -> str:
    """A numeric id without its leading zeros; any other as it is."""
    return zone.lstrip("0") if zone.isdigit() else zone


def is_new_in_2021(zone: str) -> bool:
    """Whether this is a census code that did not exist in 2011."""
    match = _CENSUS_CODE.fullmatch(zone)
    return match is not None and int(match[2]) > _LAST_2011[match[1]]


# Writing CSV files in which no id can act as a spreadsheet formula


def as_text(label: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    is_risky = _FORMULA.match(label) and not _NEGATIVE_INTEGER.fullmatch(label)
    return f"'{label}" if is_risky else label


def from_text(label: str) -> str:
    """A label without the apostrophe that `as_text` put before it."""
    return label[1:] if label.startswith("'") and as_text(label[1:]) == label else label


def write_csv(frame: pd.DataFrame, path: str | Path, *, index: bool = False) -> None:
    """Write a frame atomically as UTF-8, with its text cells and labels guarded."""
    guarded = frame.copy(deep=False)
    for position, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU":
            guarded.isetitem(position, _guard_column(frame.iloc[:, position]))
    guarded = guarded.rename(columns=_guard)
    if index:
        guarded = guarded.rename(index=_guard).rename_axis(index=_guard)
    with atomic_path(path) as partial:
        guarded.to_csv(partial, index=index, encoding="utf-8", lineterminator="\n")


def _guard(value: Any) -> Any:
    """A text that no spreadsheet runs as a formula; any other value as it is."""
    return as_text(value) if isinstance(value, str) else value


def _guard_column(column: pd.Series) -> pd.Series:
    """A column with `_guard` applied, copied only if some cell needs it."""
    is_safe = all(_guard(value) is value for value in column.unique())
    return column if is_safe else column.astype(object).map(_guard)
