"""The two ends of a long table, from what its columns hold: two columns of ids from one set."""

import re
from collections.abc import Collection
from functools import cache
from itertools import combinations

from ticodm.files.tabular import headings
from ticodm.files.tabular.sheet import Sheet

_WIDEST = 60
_FRACTION = re.compile(r"-?\d*[.,]\d*[1-9]\d*")


def held_ends(sheet: Sheet, *, values: Collection[int] = ()) -> tuple[int, int] | None:
    """The origin and destination, if only one pair of columns can be them. `values` cannot."""
    if sheet.width > _WIDEST or _may_be_matrix(sheet):
        return None
    cells, header = sheet.some_rows().T.tolist(), sheet.header or ("",) * sheet.width
    ids = {k: set(own) - {""} for k, own in enumerate(cells) if k not in values}
    ids = {k: own for k, own in ids.items() if _may_be_ids(own, header[k], len(cells[0]))}

    def pairs(a: int, b: int) -> int:
        return len(set(zip(cells[a], cells[b], strict=True)))

    def labels(k: int) -> frozenset[int]:
        """The columns that say what this one does, as a name nearly does beside a code."""
        sizes = {m: min(len(ids[k]), len(ids[m])) for m in ids if ids[k].isdisjoint(ids[m])}
        alike = (m for m, n in sizes.items() if pairs(k, m) - n <= 0.3 * min(n, len(cells[k]) - n))
        return frozenset([k, *alike])

    @cache
    def zones(k: int) -> set[str]:
        """Some rows of a national file have too few of its zones in common."""
        return set(sheet.labels(k)) - {""} if len(sheet.row_lines()) > len(cells[k]) else ids[k]

    def shared(a: int, b: int) -> int:
        return len(zones(a) & zones(b))

    crossed = [
        (a, b) for a, b in combinations(ids, 2) if pairs(a, b) > max(len(ids[a]), len(ids[b]))
    ]
    found = [(a, b) for a, b in crossed if 2 * shared(a, b) > min(len(zones(a)), len(zones(b)))]
    if (0, 1) in crossed and (0, 1) not in found and pairs(0, 1) == len(cells[0]):
        return None  # the origins and the destinations are two sets
    found = [pair for pair in found if pairs(*pair) == len(cells[0])] or [
        (a, b) for a, b in found if 2 * shared(a, b) > len(zones(a) | zones(b))
    ]
    sides = {k: labels(k) for pair in found for k in pair}
    if len({frozenset((sides[a], sides[b])) for a, b in found}) != 1:
        return None
    a, b = max(found, key=lambda pair: all(re.search(r"\d", zone) for zone in ids[pair[0]]))
    first, second = ({headings.end_of(header[m]) for m in sides[k]} - {None} for k in (a, b))
    if first and first == second:
        return None
    return (b, a) if first == {"destination"} or second == {"origin"} else (a, b)


def describes_end(sheet: Sheet, column: int, ends: tuple[int, ...]) -> bool:
    """Whether a column has one value for each zone of an end, as its region or its easting has."""
    rows = sheet.some_rows()
    own = rows[:, column].tolist()
    for zones in (rows[:, end].tolist() for end in ends):
        count = len(set(zones))
        if len(set(zip(zones, own, strict=True))) == count <= len(zones) / 3 and len(set(own)) > 1:
            return True
    return False


def _may_be_ids(labels: set[str], heading: str, rows: int) -> bool:
    found = headings.words(heading)
    is_quantity = bool(found) and found <= headings.VALUE | headings.COUNT | headings.COST
    is_fractional = 2 * sum(bool(_FRACTION.fullmatch(label)) for label in labels) > len(labels)
    return 1 < len(labels) < rows and not is_quantity and not is_fractional


def _may_be_matrix(sheet: Sheet) -> bool:
    """A matrix has each id once in its first column, and only numbers beside it."""
    first = sheet.some_rows()[:, 0].tolist()
    if any(map(sheet.holds_text, range(1, sheet.width))):
        return False
    if sheet.header is None or not set(first).isdisjoint(sheet.header[1:]):
        return True
    corner = sheet.header[0]
    is_record = headings.words(corner) & headings.CODE and headings.other_words(corner)
    return len(set(first)) == len(first) and not (is_record or headings.is_row_number(corner))
