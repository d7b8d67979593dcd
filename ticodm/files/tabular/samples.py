"""A travel survey: which columns hold its counts and its weights, and what weights are worth."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.omissions import extended
from ticodm.files.tabular import headings
from ticodm.files.tabular.held_ends import describes_end
from ticodm.files.tabular.pair_columns import named_value, value_column
from ticodm.files.tabular.sheet import Sheet

AS_BASE = "A survey counts sampled trips: give an expanded or modelled table as --base"
_WEIGHT = re.compile(
    r".*(weight|wgh?t|gewicht|hochrech|pond|expan[ds]|fa[ck]?tor|facteur|vekt|vikt|weeg).*"
    r"|wt.*|.*wt|w|gew|exp|expf.*|fexp?|fe|poids|peso|coef.*|waga|вес|.*(权重|가중|拡大).*"
)
# What a survey records of a trip or of its maker. Any other column of numbers needs the option.
_RECORDED = frozenset(
    "purpose purp mode day weekday hour period month wave sex gender person household hh trip tour "
    "leg stage respondent record serial no nr num number seq depart departure arrive arrival start "
    "end type".split()
)
_COUNTS = (headings.COUNT | headings.VALUE | {"freq", "frequency", "obs"}) - headings.COST
_OF_COUNTS = {"of", "number", "num", "no", "sample", "sampled", "surveyed", "observed", "person"}


class SampleColumns(NamedTuple):
    count: int | None = None  # without one, each row is a trip
    weight: int | None = None


def sample_columns(sheet: Sheet, ends: tuple[int, int], choice: Choice) -> SampleColumns:
    """The columns that the user named, or else those that can be read in only one way."""
    header = sheet.header or ("",) * sheet.width
    numeric = [k for k in range(sheet.width) if k not in ends and sheet.holds_numbers(k)]
    weights = [k for k in numeric if any(map(_WEIGHT.fullmatch, headings.words(header[k])))]
    is_by_row = choice.value == "rows" and "rows" not in map(str.casefold, header)
    count = None if choice.value is None or is_by_row else named_value(sheet, ends, choice)
    if choice.weight is not None:
        weight = named_value(sheet, ends, choice._replace(value=choice.weight))
        return SampleColumns(None if count == weight else count, weight)
    repeats = pd.DataFrame({k: sheet.labels(k) for k in ends}).duplicated().any()
    if is_by_row:
        found = SampleColumns()
    elif count is None:
        found = _found(sheet, ends, choice, numeric, weights, repeats=bool(repeats))
    else:
        is_weight = count in weights or _is_fractional(sheet, count)
        found = SampleColumns(None, count) if is_weight else SampleColumns(count)
    if found.weight is None:
        option = f"If they are weights, name one with {choice.option('weight')}"
        sheet.set_aside("possible weights", columns=weights, is_counted=False, option=option)
    elif not repeats:
        name = _name(sheet, found.weight)
        raise InputError(
            f"{sheet.source} has one row for each pair, and {sheet.label(found.weight)} is "
            f"weighted or fractional. {AS_BASE}. If each row is one trip with its weight, say so "
            f"with {choice.option('weight', name)}."
        )
    return found


def _found(
    sheet: Sheet,
    ends: tuple[int, int],
    choice: Choice,
    numeric: list[int],
    weights: list[int],
    *,
    repeats: bool,
) -> SampleColumns:
    header = sheet.header or ("",) * sheet.width
    others = [k for k in numeric if k not in weights]
    ones = [k for k in others if _is_ones(sheet, k)]
    counts = [k for k in others if k not in ones and _heads_counts(header[k])]
    unknown = [
        k
        for k in others
        if k not in ones + counts and not _is_recorded(header[k])
        if sheet.width == 3 or not describes_end(sheet, k, ends)
    ]
    if len(weights) == 1 and not counts:
        return SampleColumns(None, weights[0])
    if weights:
        raise _unclear(sheet, weights + counts, choice)
    if not counts and not unknown:
        return SampleColumns(next((k for k in ones if _heads_counts(header[k])), None))
    if not repeats and not ones:
        value = value_column(sheet, ends, choice, costs=False, among=counts + unknown)
    else:
        # Whole numbers under an unknown heading may be counts, weights or codes.
        likely = counts or [k for k in unknown if _is_fractional(sheet, k)]
        likely = likely or [k for k in ones if _heads_counts(header[k])]
        if len(likely) != 1:
            raise _unclear(sheet, counts + unknown, choice)
        value, rivals = likely[0], [k for k in unknown if k != likely[0]]
        option = _options(choice)
        sheet.set_aside("other columns of numbers", columns=rivals, is_counted=False, option=option)
        if value in unknown and sheet.width > 3:
            what = "unweighted counts, as this column is taken for weights"
            sheet.set_aside(what, columns=[value], is_counted=False, option=option)
    return SampleColumns(None, value) if _is_fractional(sheet, value) else SampleColumns(value)


def _heads_counts(heading: str) -> bool:
    found = headings.words(heading) - _OF_COUNTS
    is_overall = heading.lower().startswith(headings.OVERALL)
    return is_overall or (found <= _COUNTS and bool(found - {"trip"}))


def _is_recorded(heading: str) -> bool:
    found = headings.words(heading)
    is_plain = bool(found & _RECORDED) and not found & (_COUNTS - {"trip"})
    return is_plain or headings.is_no_count(heading)


def _is_ones(sheet: Sheet, column: int) -> bool:
    return set(sheet.labels(column)) <= {"1", "1.0", "1,0", "1.00", "1,00"}


def _is_fractional(sheet: Sheet, column: int) -> bool:
    return bool((np.nan_to_num(sheet.parsed([column], whole=False), posinf=0) % 1).any())


def _name(sheet: Sheet, column: int) -> str:
    return sheet.heading(column).removeprefix("column ")


def _options(choice: Choice) -> str:
    return (
        f"Name a column of counts with {choice.option()} and one of each trip's weight with "
        f"{choice.option('weight')}, or count each row as one trip with {choice.option(name='rows')}"
    )


def _unclear(sheet: Sheet, columns: list[int], choice: Choice) -> InputError:
    names = list_some(map(sheet.heading, columns), 12)
    return InputError(f"{sheet.source}: cannot tell how to count {names}. {_options(choice)}.")


def effective_counts(pairs: pd.DataFrame) -> pd.DataFrame:
    """Weighted trips, scaled to Kish's effective sample size. `squares` has the weights squared."""
    attrs, total, squares = pairs.attrs, pairs["value"].sum(), pairs["squares"].sum()
    if not squares:
        raise InputError(f"{attrs['source']} has no trip with a weight above zero. Check it.")
    scale = float(total / squares)
    note = (
        f"With their weights, the trips of {Path(attrs['source']).name} are worth a simple random "
        f"sample of {total * scale:,.1f} (Kish's effective sample size), and are scaled to that."
    )
    omissions = [o._replace(amount=o.amount and o.amount * scale) for o in attrs["omissions"]]
    pairs = pairs.drop(columns="squares").assign(value=pairs["value"] * scale)
    pairs.attrs = extended(attrs, notes=[note]) | {"is_weighted": True}
    pairs.attrs |= {"read": attrs["read"] * scale, "omissions": tuple(omissions)}
    return pairs
