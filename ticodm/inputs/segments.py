"""Each zone's people by mode or by type of person, from a wide or a long table."""

import re
from math import comb
from os import PathLike, fspath
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import nnls

from ticodm.census.ons import whole_areas
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.provenance import omission, source_of
from ticodm.files.tabular import headings
from ticodm.files.tabular.frames import as_sheet
from ticodm.files.tabular.sheet import Sheet, read_sheet
from ticodm.inputs.category_table import (
    CategoryTable,
    heads_ids,
    is_fractional,
    is_overall,
    may_be_measure,
    measures,
    says_share,
    value_column,
    widened,
    with_zone_column,
    zone_column,
)
from ticodm.inputs.labelled import SegmentTotals
from ticodm.inputs.modes import recognised_modes
from ticodm.support.arrays import Floats

_TOTAL_TOLERANCE = 0.02  # published totals are perturbed apart from their parts
_SURE = 1e-4  # the chance that a column equals a sum of others by accident
_LEAST_SPREAD = 0.02  # of counts over zones, as a share of their mean
_MOST_TIMES = 10  # the other segments together, for a column on the same scale


class _Columns(NamedTuple):
    """The columns that are read as segments."""

    segments: list[int]
    doubts: dict[str, list[int]]  # those among them that could be something else


def read_segment_totals(totals: Any, choice: Choice, *, whole: bool) -> SegmentTotals:
    """From a file or a frame: counts by zone id, with a column for each segment and no total.

    With `whole`, the counts must be whole numbers.
    """
    if isinstance(totals, str | PathLike):
        sheet = read_sheet(fspath(totals))
    elif isinstance(totals, Sheet):
        sheet = totals
    else:
        source = source_of(totals, choice.input)
        frame, choice = with_zone_column(totals, choice, source)
        sheet = as_sheet(frame, source)
    if sheet.header is None:
        raise InputError(f"{sheet.source} needs a heading for each segment. Add a header row.")
    table = _table(whole_areas(sheet), choice)
    columns, doubts = _segment_columns(table, choice, whole=whole)
    counts = table.counts(columns, whole=whole)
    if "" in counts.columns or counts.columns.str.casefold().has_duplicates:
        raise InputError(f"{sheet.source}: each segment needs a heading of its own. Rename them.")
    guesses = []
    for what, doubtful in doubts.items():
        names = [table.names[k] for k in doubtful if k in columns]
        if names:
            others = [k for k in columns if k not in doubtful]
            lead = "To keep them, list all the segments. To leave them out, list the others"
            option = _segments_option(table, choice, others, lead)
            amount = counts[names].to_numpy().sum()
            guesses.append(omission(what, names, amount, option=option, moved_to="the segments"))
    shown = list_some((f'"{name}"' for name in counts.columns), 12)
    provenance = table.provenance(choice, f"the segments {shown}", list(counts.columns))
    return SegmentTotals(provenance.extended(omissions=guesses), counts)


def _table(sheet: Sheet, choice: Choice) -> CategoryTable:
    """A wide or a long sheet as a table with a column for each segment."""
    zone = zone_column(sheet, choice)
    label = _label_column(sheet, zone)
    if label is None:
        return CategoryTable(sheet, zone)
    value = value_column(sheet, (zone, label), choice)
    sheet.ids(label)
    return widened(sheet, zone, sheet.cells[:, label], value, is_complete=False)


def _label_column(sheet: Sheet, zone: int) -> int | None:
    """In a file with a row for each zone and segment, the column that names the segment."""
    ids = sheet.cells[:, zone].tolist()
    zones = len(set(ids))
    if zones == len(ids):
        return None
    labels = {k: sheet.cells[:, k].tolist() for k in range(sheet.width) if k != zone}
    keys = [k for k in labels if len(set(zip(ids, labels[k], strict=True))) == len(ids)]
    # Numbers label the segments only if most zones have most of them, and one column is left.
    is_filled = {k: 3 * len(ids) > 2 * zones * len(set(labels[k])) for k in keys}
    numbers = [k for k in keys if is_filled[k] and zones > 1 and sheet.width == 3]
    return next(iter([k for k in keys if sheet.holds_text(k)] + numbers), None)


# Which columns are segments


def _segment_columns(table: CategoryTable, choice: Choice, *, whole: bool) -> _Columns:
    """The columns that the user listed, or else all that hold counts and are no totals.

    A heading may raise a doubt, but only numbers leave a column out.
    """
    chosen = table.chosen(choice)
    if chosen is not None:
        totals = [k for k in _marked(table, chosen) if _surplus(table, k, chosen) >= 0]
        table.set_aside("totals", totals, is_counted=False)
        return _Columns([k for k in chosen if k not in totals], {})
    columns = list(table.values)
    doubtful = list[int]()
    if not table.long:
        columns, doubtful = _without_measures(table, choice, whole)
    if not columns:
        raise InputError(
            f"{table.sheet.source} has no counts. Give zone, then a column for each segment."
        )
    columns, sums = _without_totals(table, columns, choice)
    odd = [k for k in columns if is_fractional(table.values[k])]
    if whole and 0 < len(odd) < len(columns):
        option = _segments_option(table, choice, [k for k in columns if k not in odd])
        raise InputError(
            f"{table.sheet.source}: {list_some(map(table.sheet.label, odd))} should hold whole "
            f"numbers, as the other segments do. {option}, or use --round."
        )
    doubts = {"columns whose headings could be those of other figures": doubtful}
    return _Columns(columns, doubts | {f"{table.lines} that equal the sum of the others": sums})


def _segments_option(
    table: CategoryTable, choice: Choice, columns: list[int], lead: str = "List the segments"
) -> str:
    """The advice to list these columns as the segments, with the option spelt out."""
    names = ",".join(table.names[k] for k in columns[:12])
    if len(columns) > 12:
        names += ",..."
    quoted = names if re.fullmatch(r"[\w,.-]*", names) else f'"{names}"'
    return f"{lead}, as in {choice.option(name=quoted or 'NAME,NAME')}"


def _without_measures(
    table: CategoryTable, choice: Choice, whole: bool
) -> tuple[list[int], list[int]]:
    """The columns that could be counts, and those of them whose headings say otherwise.

    If counts must be `whole`, any column may be set aside for its values. Otherwise only one with a
    suspect heading may.
    """
    names = table.names
    values = table.values
    sheet = table.sheet
    doubtful = [k for k in values if _is_doubtful(names[k], [names[j] for j in values if j != k])]
    suspects = [k for k in values if whole or k in doubtful or says_share(names[k])]
    counts = [k for k in values if k not in doubtful and not says_share(names[k])]
    counts = [
        k for k in counts if not (whole and is_fractional(values[k]) and may_be_measure(names[k]))
    ]
    sure = measures(
        table,
        [k for k in suspects if not recognised_modes(names[k]) or says_share(names[k])],
        counts,
    )
    table.set_aside("columns that are not counts", sure, is_counted=False)
    others = np.sum([values[k] for k in counts], axis=0)
    unlike = [
        k for k in doubtful if k not in sure and counts and _is_unlike(names[k], values[k], others)
    ]
    # Such a column is a segment whose small counts are hidden, unless it holds names.
    unlike += [
        k
        for k in names
        if sheet.holds_text(k)
        and not headings.names_zones(names[k])
        and any(re.fullmatch(r"[<>~]? ?\d[\d.,]*\*?", cell) for cell in sheet.cells[:, k].tolist())
    ]
    columns = [k for k in values if k not in (*sure, *unlike)]
    option = _segments_option(table, choice, columns)
    table.set_aside("columns that do not look like counts", unlike, is_counted=False, option=option)
    return columns, doubtful


def _is_doubtful(name: str, others: list[str]) -> bool:
    """Whether a heading ends as a measure's does, and is neither a mode nor one of a family."""
    last = re.split(r"[\s_]+", re.sub(r"\s*\(.*\)$", "", name))[-1]
    ending, *rest = (
        {word.rstrip("s") for word in headings.words(heading)} for heading in (last, *others)
    )
    is_family = any(ending & words for words in rest)
    is_measure = may_be_measure(last) and not is_family and not recognised_modes(name)
    return (
        is_measure
        or headings.is_row_number(name)
        or (headings.speaks_of_zones(name) and not re.search(r" \d", name))
    )


def _is_unlike(name: str, values: Floats, counts: Floats) -> bool:
    """Whether a column is on another scale than the counts, does not vary, or holds codes."""
    if counts.any() and (values > _MOST_TIMES * counts).all():
        return True
    if is_fractional(values) and np.abs(values).max() <= 1 < counts.mean():
        return True
    is_constant, are_constant = (
        column.std() <= _LEAST_SPREAD * column.mean() for column in (values, counts)
    )
    is_coded = (np.diff(values) >= 0).all() or 2 * len(set(values.tolist())) <= len(values)
    return len(values) > 2 and bool(
        (is_constant and not are_constant) or (is_coded and heads_ids(name))
    )


def _without_totals(
    table: CategoryTable, columns: list[int], choice: Choice
) -> tuple[list[int], list[int]]:
    """The columns that are no sums of others, and any that may be a sum only by accident."""
    values = table.values
    marked = _marked(table, columns)
    if len(columns) == 1 and is_overall(table.names[columns[0]]):
        raise InputError(
            f"{table.sheet.source} has only totals. Give a column for each mode or type of person."
        )
    parts = [k for k in columns if k not in marked]
    sums = []
    doubtful = []
    for k in sorted(parts, key=lambda k: values[k].sum()):
        others = [values[j] for j in parts if j != k]
        if _is_sum(values[k], others):
            parts.remove(k)
            sums.append(k)
        elif len(others) > 1 and values[k].any() and np.allclose(sum(others), values[k]):
            doubtful.append(k)
    for split in range(2, len(parts) - 1):
        left, right = ([values[k] for k in side] for side in (parts[:split], parts[split:]))
        if _chance(np.sum(left, axis=0), np.column_stack(right)) < _SURE:
            first = table.sheet.label(parts[split])
            fault = f"the {table.lines} from {first} on have the same sum as those before it"
            raise _counted_twice(table, choice, fault, parts[:split])
    surplus = {k: _surplus(table, k, parts) for k in marked}
    for k in (k for k in marked if surplus[k] < 0):
        of_parts = sum(values[j].sum() for j in parts)
        fault = (
            f'the segments sum to {of_parts:,.0f}, but "{table.names[k]}" to {values[k].sum():,.0f}'
        )
        raise _counted_twice(table, choice, fault, parts[:2])
    table.set_aside("totals", [k for k in marked if not surplus[k]], is_counted=False)
    table.set_aside("sums of other segments", sums, is_counted=False)
    option = f"Add a segment for the rest. {_segments_option(table, choice, parts)}, to do without"
    larger = [k for k in marked if surplus[k]]
    table.set_aside("totals of more than the segments", larger, is_counted=False, option=option)
    return parts, doubtful


def _marked(table: CategoryTable, columns: list[int]) -> list[int]:
    """The columns headed as totals, unless they all are."""
    marked = [k for k in columns if is_overall(table.names[k]) and k in table.values]
    return marked if len(marked) < len(columns) else []


def _surplus(table: CategoryTable, total: int, columns: list[int]) -> int:
    """Whether a total is less than its parts (-1), about their sum (0), or more (1)."""
    parts = [k for k in columns if k in table.values and not is_overall(table.names[k])]
    rows = (table.values[total] > 0) | (table.values[total] == 0).all()  # some may be blank
    stated = table.values[total].sum()
    of_parts = sum(table.values[k][rows].sum() for k in parts)
    allowed = _TOTAL_TOLERANCE * stated + np.sqrt(abs(stated))
    return int(np.sign(stated - of_parts)) if abs(stated - of_parts) > allowed else 0


def _counted_twice(table: CategoryTable, choice: Choice, fault: str, some: list[int]) -> InputError:
    """The error for segments that overlap, which suggests listing `some` of them."""
    return InputError(
        f"{table.sheet.source}: {fault}. Each person must be in one segment. "
        f"{_segments_option(table, choice, some)}."
    )


def _is_sum(total: Floats, others: list[Floats]) -> bool:
    """Whether a column is the sum of all the others, or of some, beyond any likely accident."""
    if len(others) < 2:
        return False
    parts = np.column_stack(others)
    some = nnls(parts, total, maxiter=100 * len(others))[0] > 0.5
    ways = comb(len(others), int(some.sum()))
    return _chance(total, parts) < _SURE or _chance(total, parts[:, some]) < _SURE / min(
        ways, 10**9
    )


def _chance(total: Floats, parts: Floats) -> float:
    """The chance that counts with Poisson noise come as near to `total` as these `parts` sum to."""
    sums = parts.sum(1)
    gap = np.abs(total - sums).max()
    if not sums.sum() > 0 or gap > 2 * np.sqrt(parts.shape[1] + 1):
        return 1.0
    # Zones that were all shared out alike, such as 50 to 30 to 20, repeat one equality.
    alike = np.outer(sums, parts.sum(0) / sums.sum())
    is_telling = (np.abs(parts - alike) > 1 + gap).any(1) & (np.count_nonzero(parts, axis=1) > 1)
    telling = np.unique(parts[is_telling], axis=0).sum(1)
    return float(np.minimum((2 * gap + 1) / np.sqrt(4 * np.pi * np.abs(telling) + 1), 1).prod())
