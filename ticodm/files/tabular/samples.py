"""Which columns of a travel survey hold its counts and its weights."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.pair_rows import AS_BASE
from ticodm.files.tabular import headings
from ticodm.files.tabular.pair_columns import describes_end, named_value, value_column
from ticodm.files.tabular.sheet import Sheet

# A word in the heading of a survey's weights, in several languages.
_WEIGHT = re.compile(
    r".*(weight|wgh?t|gewicht|hochrech|pond|expan[ds]|fa[ck]?tor|facteur|vekt|vikt|weeg).*"
    r"|wt.*|.*wt|w|gew|exp|.*expf.*|fexp?|fe|poids|peso|coef.*|waga|вес|.*(权重|가중|拡大).*"
)
# What a survey records of a trip or of its maker. Any other column of numbers needs the option.
_RECORDED = re.compile(
    "purp(ose)?|mode|(week)?day|hour|period|month|wave|sex|gender|person|household|hh|trip|tour|leg"
    "|stage|respondent|record|serial|seq|depart(ure)?|arriv(e|al)|start|end|type"
)
_COUNTS = (headings.COUNT | headings.VALUE | {"freq", "frequency", "obs"}) - headings.COST
_OF_COUNTS = {"of", "number", "num", "no", "sample", "sampled", "surveyed", "observed", "person"}


class SampleColumns(NamedTuple):
    """The positions of a survey's counts of trips and of their weights, where it has them."""

    value: int | None = None  # without one, each row is a trip
    weight: int | None = None


def sample_columns(sheet: Sheet, ends: tuple[int, int], choice: Choice) -> SampleColumns:
    """A survey's columns of counts and weights: those named, or those that leave no doubt.

    Fractions in a table with a row for each pair are refused, as that is an expanded table.
    """
    header = sheet.header or ("",) * sheet.width
    numeric = [k for k in range(sheet.width) if k not in ends and sheet.holds_numbers(k)]
    weights = [k for k in numeric if any(map(_WEIGHT.fullmatch, headings.words(header[k])))]
    is_by_row = choice.value == "rows" and "rows" not in map(str.casefold, header)
    count = None if choice.value is None or is_by_row else named_value(sheet, ends, choice)
    if choice.weight is not None:
        weight = named_value(sheet, ends, choice._replace(value=choice.weight))
        return SampleColumns(None if count == weight else count, weight)
    repeats = _repeats(sheet, ends)
    if count is None and not is_by_row:
        count = _count_or_weight_column(sheet, ends, choice, numeric, weights, repeats=repeats)
        if count in weights and any(_numbers_rows(sheet, k) for k in numeric if k != count):
            return SampleColumns(None, count)
    if count is None or not (_is_fractional(sheet, count) or (repeats and count in weights)):
        option = f"If they are weights, name one with {choice.option('weight')}"
        others = [k for k in weights if k != count]
        sheet.set_aside("possible weights", columns=others, is_counted=False, option=option)
        if count is not None and count in weights:
            sheet.remark(
                f"each pair has one row, so {sheet.label(count)} is read as counts of sampled "
                f"trips. If each row is one trip, name its weight with {choice.option('weight')}"
            )
        return SampleColumns(count)
    # A table by mode or period repeats its pairs too, but never a pair with the same mode.
    splits = [k for k in range(sheet.width) if k != count and sheet.has_few_kinds(k)]
    if not (repeats if count in weights else _repeats(sheet, {*ends, *splits})):
        raise InputError(
            f"{sheet.source} does not seem to have a row for each trip, and {sheet.label(count)} "
            f"is fractional. {AS_BASE}. If each row is one trip with its weight, say so with "
            f"{choice.option('weight', _option_name(sheet, count))}."
        )
    return SampleColumns(None, count)


def _repeats(sheet: Sheet, columns: Iterable[int]) -> bool:
    """Whether two rows have the same labels in all these columns."""
    return bool(pd.DataFrame({k: sheet.labels(k) for k in columns}).duplicated().any())


def _count_or_weight_column(
    sheet: Sheet,
    ends: tuple[int, int],
    choice: Choice,
    numeric: list[int],
    weights: list[int],
    *,
    repeats: bool,
) -> int | None:
    """The one column among the `numeric` that holds counts or weights; None if each row is a trip.

    `weights` are those headed so, and `repeats` says that some pair has several rows.
    """
    header = sheet.header or ("",) * sheet.width
    if sheet.width == 3 and numeric and not repeats and not _numbers_rows(sheet, numeric[0]):
        return numeric[0]
    others = [k for k in numeric if k not in weights]
    ones = [k for k in others if _is_ones(sheet, k)]
    counts = [k for k in others if k not in ones and _heads_counts(header[k])]
    unknown = [
        k
        for k in others
        if k not in ones + counts and not _is_recorded(header[k])
        if sheet.width == 3 or not describes_end(sheet, k, ends)
    ]
    if weights and not repeats and counts:
        return value_column(sheet, ends, choice, costs=False, among=counts)
    if len(weights) == 1 and not counts:
        return weights[0]
    if weights:
        raise _unclear_counting(sheet, weights + counts, choice)
    single = [k for k in ones if _heads_counts(header[k])]
    if not counts and not unknown:
        if not (repeats or ones):  # nothing shows that the rows are single trips
            what = "other columns of numbers"
            option = _counting_options(choice)
            sheet.set_aside(what, columns=numeric, is_counted=False, option=option)
        return next(iter(single), None)
    if not repeats and not ones:
        return value_column(sheet, ends, choice, costs=False, among=counts + unknown)
    # Whole numbers under an unknown heading may be counts, weights or codes. Fractions beside
    # other columns may be lengths as well as weights.
    fractional = [k for k in unknown if _is_fractional(sheet, k)]
    likely = counts or fractional or single
    if len(likely) != 1 or (likely == fractional and sheet.width > 3):
        raise _unclear_counting(sheet, counts + unknown, choice)
    rivals = [k for k in unknown if k != likely[0]]
    option = _counting_options(choice)
    sheet.set_aside("other columns of numbers", columns=rivals, is_counted=False, option=option)
    return likely[0]


def _heads_counts(heading: str) -> bool:
    """Whether a heading plainly names a number of trips or people."""
    words = headings.words(heading) - _OF_COUNTS
    is_overall = heading.lower().startswith(headings.OVERALL)
    return is_overall or (words <= _COUNTS and bool(words - {"trip"}))


def _is_recorded(heading: str) -> bool:
    """Whether a heading names something recorded of a trip or its maker, and so is no count."""
    words = headings.words(heading)
    is_plain = any(map(_RECORDED.fullmatch, words)) and not words & (_COUNTS - {"trip"})
    return is_plain or headings.is_no_count(heading)


def _numbers_rows(sheet: Sheet, column: int) -> bool:
    """Whether a column is headed as ids, and has another for each row."""
    return headings.is_label(sheet.heading(column)) and not _repeats(sheet, [column])


def _is_ones(sheet: Sheet, column: int) -> bool:
    """Whether every cell of a column is 1."""
    return set(sheet.labels(column)) <= {"1", "1.0", "1,0", "1.00", "1,00"}


def _is_fractional(sheet: Sheet, column: int) -> bool:
    """Whether any number in a column has a fraction."""
    return bool((np.nan_to_num(sheet.parsed([column], whole=False), posinf=0) % 1).any())


def _option_name(sheet: Sheet, column: int) -> str:
    """How `--column` names a column: by its heading, or else by its number."""
    return sheet.heading(column).removeprefix("column ")


def _counting_options(choice: Choice) -> str:
    """The advice on the three ways to say how a survey is counted."""
    return (
        f"Name a column of counts with {choice.option()} and one of each trip's weight with "
        f"{choice.option('weight')}, or count the rows with {choice.option(name='rows')}"
    )


def _unclear_counting(sheet: Sheet, columns: list[int], choice: Choice) -> InputError:
    """The error for columns that could each be counts or weights."""
    names = list_some(map(sheet.heading, columns), 12)
    return InputError(
        f"{sheet.source}: cannot tell how to count {names}. {_counting_options(choice)}."
    )
