"""Which end of the trips a matrix has in its rows, from the headings around it."""

import re
from dataclasses import replace

import numpy as np

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.tabular import headings
from ticodm.files.tabular.headings import OTHER_END, End
from ticodm.files.tabular.sheet import Sheet

_AXES = ("rows", "columns")
_SAID_OF_ROWS = re.compile(
    r"\brows?\s*(?::|=|are\b|show\b)\s*([^,;.]+?)(?:[,;.]|\bcol|$)"
    r"|(\w+) (?:\((?:in )?rows?\)|in (?:the )?rows\b)",
    re.IGNORECASE,
)


def rows_end(sheet: Sheet, choice: Choice) -> End:
    """The end in the rows of a matrix, from its corner and the headings around it."""
    if sheet.header is None:
        raise InputError(
            f"{sheet.source} has no header, so as a matrix it has no ids. Put the zones' ids in "
            "its first row and its first column, with the corner blank."
        )
    corner = sheet.header[0]
    banners = [{cell for cell in row[1:] if cell} for row in sheet.above if not row[0]]
    across = next((banner.pop() for banner in reversed(banners) if len(banner) == 1), "")
    stubs = [row[0] for row in sheet.below if row[0] and not any(row[1:])]
    said = _SAID_OF_ROWS.search(sheet.remarks)
    told = (said[1] or said[2]) if said else ""
    halves = re.split(r"\\|/|\||->|→| by | x ", corner, maxsplit=1)
    if stubs and headings.axis_end(stubs[-1]) and stubs[-1] not in sheet.header[1:]:
        down, across = stubs[-1], corner  # as TableBuilder and pandas write it
    elif headings.axis_end(told):
        down = told
    elif len(halves) == 2 and all(map(headings.axis_end, halves)):
        down, across = halves
    else:
        down = corner
        # Alone, "destination" may head the columns as well as the rows.
        ends = [end for end, _ in headings.ends_named(corner)]
        is_lone = headings.axis_end(corner) == "destination" or (
            ends == ["destination", "origin"] and not headings.other_words(corner)
        )
        if is_lone and not headings.axis_end(across) and not chosen_rows(choice):
            raise _unclear(sheet.source, repr(corner), choice)
    return matrix_rows(sheet.source, down, across, choice)


def by_codes(sheet: Sheet) -> Sheet:
    """A matrix that has both names and codes, as one with its codes alone."""
    if not is_named_and_coded(sheet):
        return sheet
    names = (sheet.header or ())[2:]
    codes = dict(sheet.cells[:, :2].tolist())
    heads = next((row[2:] for row in sheet.below if any(row[2:])), ("",) * len(names))
    header = (head or codes.get(name) or name for name, head in zip(names, heads, strict=True))
    cells = sheet.cells[:, 1:].copy()
    cells[:, 0] = np.where(cells[:, 0] == "", sheet.cells[:, 0], cells[:, 0])
    return replace(sheet, header=("", *header), cells=cells, positions=sheet.positions[1:])


def chosen_rows(choice: Choice) -> End | None:
    """The end that the user put in the rows of a matrix."""
    said: dict[End, str | None] = {"origin": choice.origin, "destination": choice.destination}
    ends = {end if at == "rows" else OTHER_END[end] for end, at in said.items() if at in _AXES}
    if len(ends) > 1:
        raise InputError(f"Both ends of {choice.input} are put in its {choice.origin}. Name one.")
    return next(iter(ends), None)


def matrix_rows(source: str, rows: str, columns: str, choice: Choice) -> End:
    """The end in the rows of a matrix, from what heads its rows and its columns."""
    if chosen := chosen_rows(choice):
        return chosen
    down, across = headings.axis_end(rows), headings.axis_end(columns)
    if down and down == across:
        raise _unclear(source, f"{rows!r} and {columns!r}", choice)
    return down or (OTHER_END[across] if across else "origin")


def _unclear(source: str, heading: str, choice: Choice) -> InputError:
    return InputError(
        f"{source}: the heading {heading} leaves open which way the trips run. Say where the "
        f"origins are: {choice.option('origin', 'rows')} or {choice.option('origin', 'columns')}."
    )


def matrix_note(rows: End) -> str:
    return f"a matrix with {rows}s in its rows and {OTHER_END[rows]}s in its columns"


def is_named_and_coded(sheet: Sheet) -> bool:
    """Whether the rows of a matrix have a name and then a code, as Nomis gives them."""
    return sheet.width > 2 and (sheet.header or ("", ""))[1].lower() == "mnemonic"
