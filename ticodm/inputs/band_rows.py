"""Trip length distributions with a row for each band, which a label or its edges describe."""

import re
from itertools import pairwise, permutations
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ticodm.census.ons_categories import category, observations
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.tabular import headings
from ticodm.files.tabular.numbers import is_number
from ticodm.files.tabular.sheet import Sheet
from ticodm.inputs.band_headings import Band, parse_band, unit_of
from ticodm.inputs.category_table import CategoryTable, value_column, widened, zone_column

_SAMPLE = 500
_LOWER = {"min", "minimum", "from", "lower", "low", "start"}
_UPPER = {"max", "maximum", "to", "upto", "upper", "high", "end", "under", "below"}


class _Labels(NamedTuple):
    columns: tuple[int, ...]
    texts: NDArray[Any]
    words: set[str]  # of the headings, which may name the unit


def table_of_rows(sheet: Sheet, choice: Choice) -> tuple[CategoryTable, str | None]:
    """The same as a wide table, and the unit that the heading over the bands names."""
    labels = _written(sheet) or _from_both_edges(sheet) or _from_one_edge(sheet)
    if labels is None:
        raise InputError(
            f"{sheet.source} has no bands of distance among its headings "
            f"({list_some(sheet.header or ['none'], 8)}). Head its columns as 0-2, 2-5 and 5+, or "
            "give a row for each band under the headings min, max and trips."
        )
    for column in labels.columns:
        sheet.ids(column)
    zone = _zone_column(sheet, labels, choice)
    keys = [*labels.columns, *([] if zone is None else [zone])]
    value = value_column(sheet, keys, choice, or_last=zone is not None)
    table = widened(sheet, zone, labels.texts, value, is_complete=observations(sheet) is not None)
    units = {unit for word in labels.words if (unit := unit_of(word))}
    return table, units.pop() if len(units) == 1 else None


def _zone_column(sheet: Sheet, labels: _Labels, choice: Choice) -> int | None:
    """Where no band comes twice there is one zone, which a column that never changes may name."""
    if choice.zone is not None:
        return sheet.column_named(choice.zone)
    is_band = np.array([bool(parse_band(category(text))) for text in labels.texts.tolist()])
    cells, bands = sheet.cells[is_band], set(labels.texts[is_band].tolist())
    kinds = {k: len(set(cells[:, k].tolist())) for k in range(sheet.width)}
    others = [k for k in kinds if k not in labels.columns]
    if len(bands) < len(cells):
        # A zone is on as many rows as it has bands, and the counts need a column too.
        fitting = [k for k in others if len(others) > 1 and kinds[k] * len(bands) >= len(cells)]
    else:
        named = [k for k in others if sheet.holds_text(k) or headings.names_zones(sheet.heading(k))]
        fitting = [k for k in named if kinds[k] == 1]
    return zone_column(sheet, choice, [k for k in kinds if k not in fitting]) if fitting else None


def _written(sheet: Sheet) -> _Labels | None:
    """The column of headings that best make a chain from zero, as ids such as 1-2 do not."""

    def fitness(k: int) -> tuple[bool, int]:
        cells = sheet.cells[:, k]
        some = {*cells[:_SAMPLE].tolist(), *cells[:: len(cells) // 997 + 1].tolist()}
        bands = [band for cell in some if (band := parse_band(category(cell)))]
        return len(bands) > 1 and any(band.low == 0 for band in bands), _links(bands)

    best = max(range(sheet.width), key=fitness)
    words = headings.words(sheet.heading(best))
    return _Labels((best,), sheet.cells[:, best], words) if any(fitness(best)) else None


def _from_both_edges(sheet: Sheet) -> _Labels | None:
    """The two columns in which one row's end is most often another's start."""

    def label(low: str, high: str) -> str:
        if not re.search(r"\d", low):
            return f"0-{high}" if re.search(r"\d", high) else low or high
        return f"{low}-{high}" if re.search(r"\d", high) else f"{low}+"

    def fitness(pair: tuple[int, int]) -> tuple[bool, float, bool]:
        rows = {(low, high) for low, high in sheet.cells[:_SAMPLE, list(pair)].tolist()}
        bands = [band for row in rows if (band := parse_band(label(*row)))]
        lows, highs = (headings.words(sheet.heading(k)) for k in pair)
        is_headed = bool(lows & _LOWER and highs & _UPPER)
        is_chain = any(band.low == 0 for band in bands) and 2 * _links(bands) >= len(rows) - 1
        is_plain = len(bands) > 1 and len({band.low for band in bands}) == len(bands)
        return (
            is_plain and (is_headed or is_chain),
            _links(bands) + is_headed,
            pair[1] == pair[0] + 1,
        )

    ranks = {pair: fitness(pair) for pair in permutations(range(min(sheet.width, 12)), 2)}
    best = max(ranks, key=ranks.__getitem__, default=None)
    if best is None or sheet.width < 3 or not ranks[best][0]:
        return None
    sheet.remark(f"each band runs from {sheet.label(best[0])} to {sheet.label(best[1])}")
    texts = np.array([label(*row) for row in sheet.cells[:, list(best)].tolist()], object)
    low, high = (headings.words(sheet.heading(k)) for k in best)
    return _Labels(best, texts, (low & high) | ((low | high) - {"min"}))


def _from_one_edge(sheet: Sheet) -> _Labels | None:
    """A column of rising numbers, whose heading says at which end of its band each is."""
    bounds = [k for k in range(sheet.width) if headings.words(sheet.heading(k)) & (_LOWER | _UPPER)]
    for k in bounds if len(bounds) == 1 else ():
        words, cells = headings.words(sheet.heading(k)), sheet.cells[:, k].tolist()
        edges = list(dict.fromkeys(filter(is_number, cells)))
        rest = {word for word in words - _LOWER - _UPPER if not unit_of(word)}
        is_edge = rest <= headings.COST | {"up", "bound", "edge", "limit", "band", "bin"}
        is_measured = bool(words - {"from", "to"})
        is_upper = bool(words & _UPPER)
        # A lone "min" is minutes unless its first row is zero.
        if len(edges) < 2 or not (
            is_edge and is_measured and (is_upper or edges[0] in ("0", "0.0"))
        ):
            continue
        ends = ["0", *edges] if is_upper else [*edges, "inf"]
        texts = dict(zip(edges, (f"{low}-{high}" for low, high in pairwise(ends)), strict=True))
        sheet.remark(f"each band {'ends' if is_upper else 'starts'} at its {sheet.label(k)}")
        labels = np.array([texts.get(cell, cell) for cell in cells], object)
        return _Labels(
            (k,), labels, words if words & (_LOWER | _UPPER) - {"min"} else words - {"min"}
        )
    return None


def _links(bands: list[Band]) -> int:
    """How many bands start where another ends."""
    return len({band.low for band in bands} & {band.high for band in bands})
