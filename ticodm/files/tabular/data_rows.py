"""Finding the data rows in a grid of cells: below its titles and header, above its footnotes.

A row without a number is a title, a header or a footnote, unless it looks like the zones beside
it. Then it is kept, so that its missing count is refused and never dropped in silence.
"""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.errors import InputError
from ticodm.files.tabular import headings
from ticodm.files.tabular.grid import MISSING, Grid, is_number
from ticodm.support.arrays import Ints

_SAMPLE = 200  # rows that show what a file's ids and numbers look like
_CREDIT = re.compile(
    r"(sources?|notes?|footnotes?|copyright|generated|exported|downloaded|produced)\b|©",
    re.IGNORECASE,
)
_PUBLISHER = re.compile(r"\b(statistics|census|survey|copyright|bureau|licen[cs]e)\b", re.I)
# The start of a title or footnote: a credit, a footnote mark, or words before a colon.
_NOTE = re.compile(rf"{_CREDIT.pattern}|[*†#]+(\s|$)|.*:$|[^:]*\w: ", re.IGNORECASE)


def label_first(grid: Grid) -> Ints:
    """The positions of the columns in use, starting with one of labels.

    A table need not start at A1, and if its values come first they are moved to the end.
    """
    sample = [row for row in grid.cells[:_SAMPLE] if len(_filled(row)) > 1]
    numbered = [row != "" for row in sample if any(map(is_number, row.tolist()))]
    if not numbered:
        return np.arange(grid.cells.shape[1])
    positions = np.arange(np.argmax(np.any(numbered, 0)), grid.cells.shape[1])
    is_value_first = not any(_is_data(row[positions]) for row in sample)
    return np.roll(positions, -1) if is_value_first else positions


def find_rows(grid: Grid) -> tuple[int | None, int, int]:
    """The header's row if there is one, the first row of data, and the row after the last."""
    rows = range(len(grid.cells))
    first = next((row for row in rows if _is_data(grid.cells[row])), None)
    if first is None:
        raise InputError(
            f"{grid.source} has no row with a zone and a plain number. It starts "
            f"{' '.join(grid.cells[0].tolist()).strip()[:60]!r}. Check that it is the right file."
        )
    last = next(row for row in reversed(rows) if _is_data(grid.cells[row]))
    first = _skip_dated_titles(grid, first, last)
    labels = grid.cells[first : last + 1, 0]
    ids = labels[1:_SAMPLE].tolist() + labels[1:][-_SAMPLE:].tolist() or labels.tolist()
    header, start = _find_header(grid, first, last, ids)
    return header, start, _find_end(grid, last, ids)


def find_records(grid: Grid) -> tuple[int | None, int, int] | None:
    """The header's row, the first row and the end of a list of trips that has no numbers.

    Returns None for any other grid. The header is None if there is none.
    """
    sample = [_filled(row) for row in grid.cells[:_SAMPLE]]
    full = [row for row in sample if len(row) > 1]
    numbered = [row for row in full if any(map(is_number, row))]
    # A title or a footnote may hold a year.
    is_dated = all(headings.is_year(cell) for row in numbered for cell in row if is_number(cell))
    if len(full) < 2 or not is_dated or 2 * len(numbered) >= len(full):
        return None
    width = int(np.median([len(row) for row in full]))
    rows = [k for k, row in enumerate(sample) if len(row) >= width and row not in numbered]
    if len(rows) < 2:
        return None
    first = next((k for k in rows[:10] if any(map(_heads_zones, sample[k]))), rows[0])
    below = [cell for row in sample[first + 1 :] for cell in row]
    is_header = set(below).isdisjoint(sample[first]) and (
        any(map(_heads_zones, sample[first]))
        or not all(_is_like(cell, below, exact=True) for cell in sample[first])
    )
    end = len(grid.cells)
    while end > first + 2 and _is_footnote(grid.cells[end - 1], below):
        end -= 1
    return (first, first + 1, end) if is_header else (None, first, end)


def rows_under(grid: Grid, top: int) -> tuple[int, int, int]:
    """The known header's row `top`, the first row of data, and the row where footnotes start."""
    end = len(grid.cells)
    while end > top + 1:
        cells = _filled(grid.cells[end - 1])
        is_note = len(cells) < 3 and _NOTE.match(cells[0])
        if not (is_note or (len(cells) == 1 and " " in cells[0])):
            break
        end -= 1
    return top, top + 1, end


def _is_footnote(row: NDArray[Any], labels: Sequence[str]) -> bool:
    """Whether a last row is a note, or a lone cell that does not recur among the `labels`."""
    cells = _filled(row)
    return bool(_NOTE.match(cells[0])) or (len(cells) == 1 and labels.count(cells[0]) < 2)


def _filled(row: NDArray[Any]) -> list[str]:
    return [cell for cell in row.tolist() if cell]


def _is_attached(grid: Grid, row: int) -> bool:
    """Whether no blank line parts a row from the one above."""
    return bool(grid.lines[row] == grid.lines[row - 1] + 1)


def _is_data(row: NDArray[Any]) -> bool:
    """Whether a row has a number after its first cell, and is no dated credit or caption."""
    cells = _filled(row)
    if len(cells) == 2:
        is_dated_credit = _CREDIT.match(cells[0]) and headings.is_year(cells[1])
        if is_dated_credit or cells[0].endswith(":"):
            return False
    return any(is_number(cell) for cell in row[1:].tolist())


def _shape(label: str, *, exact: bool = False) -> str:
    """What kind of characters a label has: E02003719 gives a9, or a99999999 if exact."""
    shape = re.sub(r"\d", "9", re.sub(r"[^\W\d]", "a", label))
    return shape if exact else re.sub(r"(.)\1+", r"\1", shape)


def _is_like(label: str, ids: Sequence[str], *, exact: bool = False) -> bool:
    """Whether a label has the same pattern of letters and digits as one of the ids."""
    return _shape(label, exact=exact) in {_shape(zone, exact=exact) for zone in ids}


def _skip_dated_titles(grid: Grid, first: int, last: int) -> int:
    """The first row of data, past any title with a year, such as "Trips by zone, 2011"."""
    for row in range(first, min(last, first + 10)):
        cells = _filled(grid.cells[row])
        if not _is_data(grid.cells[row]):
            if len(cells) > 1 and any(headings.names_zones(cell) for cell in cells):
                return next(k for k in range(row, last + 1) if _is_data(grid.cells[k]))
        elif not all(headings.is_year(cell) for cell in cells[1:] if is_number(cell)):
            break
    return first


def _find_header(grid: Grid, first: int, last: int, ids: Sequence[str]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    width = len(_filled(grid.cells[first]))
    named = [k for k in range(first) if _is_named_header(grid.cells[k], width)]
    if named:
        below = (k for k in range(named[-1] + 1, first) if not _is_subheading(grid.cells[k]))
        return named[-1], next(below, first)
    ids = [*ids, grid.cells[first, 0]] if width > 2 else ids  # an origin has many rows
    while first > 0 and _is_attached(grid, first) and _is_faulty_data(grid.cells[first - 1], ids):
        first -= 1
    above = next((k for k in reversed(range(first)) if _could_head(grid.cells[k], width)), None)
    is_banner = above is not None and width > 2 and len(set(_filled(grid.cells[above][1:]))) < 2
    if first < last and (above is None or is_banner) and _is_numeric_header(grid, first, last):
        return first, first + 1
    return above, first


def _is_named_header(row: NDArray[Any], width: int) -> bool:
    """Whether a row names zones or has a matrix's blank corner, so that all below it is data."""
    cells = _filled(row)
    is_plain = len(set(cells)) == len(cells) >= max(2, width) and not cells[0].endswith(":")
    return is_plain and (not row[0] or any(map(_heads_zones, cells[:3])))


def _heads_zones(cell: str) -> bool:
    """Whether a cell reads as the heading of zone ids, or of an end of the trips."""
    is_bare = "(" in cell or not headings.other_words(cell)  # as in "Main Area (POW)"
    is_end = len(cell) > 2 and headings.end_of(cell) and is_bare
    return headings.names_zones(cell) or bool(is_end)


def _is_subheading(row: NDArray[Any]) -> bool:
    """Whether a row without numbers below the header gives units, or more of the header."""
    label = row[0]
    return label.lower() in MISSING or label[0] in "([#" or _heads_zones(label)


def _is_faulty_data(row: NDArray[Any], ids: Sequence[str]) -> bool:
    """Whether a row without a number still looks like the zones below it."""
    label = row[0]
    rest = _filled(row[1:])
    if not label or headings.names_zones(label) or _NOTE.match(label):
        return False
    if rest and (rest[-1].lower() in MISSING or re.fullmatch(r"#[A-Z/0]+[!?]|[<>~]\d+", rest[-1])):
        return True
    if re.search(r"\d", label):
        return _is_like(label, ids, exact=True)
    is_lone_word = not rest and " " not in label and not headings.words(label) & headings.VALUE
    return label in ids or (is_lone_word and _is_like(label, ids))


def _could_head(row: NDArray[Any], width: int) -> bool:
    """Whether a row is full enough to be the header of data with `width` filled cells."""
    cells = _filled(row)
    if len(cells) == 1:
        return not row[0] and width <= 2
    return not cells[0].endswith(":") and 2 * len(cells) >= width


def _is_numeric_header(grid: Grid, first: int, last: int) -> bool:
    """Whether a row that holds numbers is a header: of years, or of a matrix's numeric ids."""
    corner = grid.cells[first, 0]
    rest = _filled(grid.cells[first, 1:])
    below = grid.cells[first + 1 : last + 1, 0][: 50 * _SAMPLE].tolist()
    shared = set().union(*map(headings.words, below[:_SAMPLE])) & headings.words(corner)
    if not corner or (headings.names_zones(corner) and not shared):
        return True
    is_id = is_number(corner) or _is_like(corner, below[:_SAMPLE])
    if _lists_zones(corner, rest, below, is_id=is_id):
        return True
    if all(headings.is_year(cell) for cell in rest if is_number(cell)):
        speaks_of_zones = headings.words(corner) & headings.ZONE and not shared
        is_odd = all("9" in _shape(zone) for zone in below[:_SAMPLE]) and "9" not in _shape(corner)
        return bool(speaks_of_zones or is_odd)
    return not is_id and len(set(rest)) == len(rest) > 1 and all(map(is_number, below[:-1]))


def _lists_zones(corner: str, rest: list[str], below: list[str], *, is_id: bool) -> bool:
    """Whether a row repeats the ids that run down the first column, as a matrix's header does."""
    if len(set(rest)) < len(rest) or len(set(below)) < len(below):
        return False
    if not is_id:
        return 2 * len(set(rest) & set(below)) > max(len(rest), 2)
    # Counts could match some ids by chance, but not three or more in their order.
    size = min(len(rest), len(below))
    return size > 2 and below[:size] in (rest[:size], [corner, *rest][:size])


def _find_end(grid: Grid, last: int, ids: Sequence[str]) -> int:
    """The row after the data. Rows below `last` that look like zones with no count are kept."""
    end = last + 1
    are_names = not any(re.search(r"\d", zone) for zone in ids)
    for row in range(last + 1, len(grid.cells)):
        label = grid.cells[row, 0]
        if not re.search(r"\w", label) or _NOTE.match(label) or headings.is_total(label):
            continue
        is_attached = row == end and _is_attached(grid, row)
        is_word = " " not in label
        has_digit = bool(re.search(r"\d", label))
        is_alike = _is_like(label, ids)
        is_sure = is_alike and (is_word or has_digit)
        is_marked = any(cell.lower() in MISSING for cell in _filled(grid.cells[row, 1:]))
        could_be_zone = is_word or is_alike or is_marked or (are_names and _is_place_name(label))
        if (is_attached and could_be_zone) or (row == end and is_sure):
            end = row + 1
    return end


def _is_place_name(label: str) -> bool:
    """Whether a label is capitalised as "Newcastle upon Tyne" is, and a sentence is not."""
    words = label.split()
    is_titled = all(word[0].isupper() for word in words if len(word) > 5)
    is_plain = not re.search(r"[\d.]$", label) and not _PUBLISHER.search(label)
    return len(words) <= 4 and words[-1][0].isupper() and is_titled and is_plain
