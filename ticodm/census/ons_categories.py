"""The census's tables of people by category, such as QS702EW, QS703EW, TS058 and TS061."""

import re
from collections.abc import Collection

import numpy as np

from ticodm.errors import InputError
from ticodm.files.tabular.sheet import Sheet

_NOMIS_HEADING = re.compile(r"(?:[^:;]+: )?(.+); measures: value", re.IGNORECASE)
_TABLE_NAME = re.compile(r"^(method (of|used to) travel|distance travelled)[^:]*: *", re.IGNORECASE)
_WHOLE = {"rural urban": "total", "rural_urban_name": "total", "measures_name": "value"}
_EDGE = "(2|5|10|20|30|40|60)km"
_BAND = re.compile(rf"less than {_EDGE}|{_EDGE} (to less than {_EDGE}|and over)", re.IGNORECASE)
_BANDS = 8
_NO_DISTANCE = re.compile(r"works? mainly .*|other|does not apply", re.IGNORECASE)
_STATISTIC = re.compile(r"(total|average) distance \(km\)", re.IGNORECASE)


def category(heading: str) -> str:
    """A heading without the name of its table and its measure."""
    match = _NOMIS_HEADING.fullmatch(heading)
    return _TABLE_NAME.sub("", match[1] if match else heading).strip()


def observations(sheet: Sheet) -> int | None:
    """The column of counts, if this is a long table from the Nomis API or the ONS website."""
    names = [re.sub(r"[\W_]", "", name.lower()) for name in sheet.header or ()]
    return next((k for k, name in enumerate(names) if name in ("obsvalue", "observation")), None)


def whole_areas(sheet: Sheet) -> Sheet:
    """Without the rural and urban parts, and the percentages, that Nomis lists beside a count."""
    for k, name in enumerate(sheet.header or ()):
        if wanted := _WHOLE.get(name.lower()):
            is_kept = np.strings.lower(sheet.cells[:, k]) == wanted
            if not is_kept.any():
                raise InputError(
                    f"{sheet.source} has no row whose {name} is {wanted.title()}. "
                    "Get the counts for whole zones."
                )
            others = sheet.cells[~is_kept, k].tolist()
            what = "rows that give the same people in parts or as percentages"
            sheet.set_aside(what, rows=~is_kept, names=others, is_counted=False)
            sheet = sheet.rows(is_kept)
    return sheet


def is_distance_table(bands: Collection[str], others: Collection[str]) -> bool:
    """Whether these are the census's bands: all of them, or fewer beside its home workers."""
    is_whole = len(bands) == _BANDS or any(
        re.fullmatch("works? mainly .*home", name.lower()) for name in others
    )
    return is_whole and all(map(_BAND.fullmatch, bands))


def has_no_distance(name: str) -> bool:
    """Whether a category of the distance table holds people with no fixed workplace."""
    return bool(_NO_DISTANCE.fullmatch(name))


def is_distance_statistic(name: str) -> bool:
    return bool(_STATISTIC.fullmatch(name))
