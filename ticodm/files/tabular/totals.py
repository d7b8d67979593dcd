"""Totals in a table: those labelled as such are checked, and others are found by their sums."""

import re
from collections.abc import Sequence
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import BY_SUM, Omission, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.sheet import Sheet
from ticodm.files.values import ENDS
from ticodm.support.arrays import Floats, Ints, Mask

# Titles and footnotes that say why the totals may differ from the sums of their figures.
_ROUNDED = re.compile(r"\bround(ed|ing)\b|gerundet|rundung|arrondi|redonde|afgerond|arrotond", re.I)
_PERTURBED = re.compile(
    r"perturb|\brandom|\bnoise\b|confidential|privacy|cell[ -]key|geheimhalt|"
    r"\bnot (\w+ )?(add|sum|equal|match)\b",
    re.IGNORECASE,
)
_MOST_PERTURBED = 5  # the change to one figure
_STEPS = (100, 10, 5, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-6)  # to which figures may be rounded

_LEAST_SHARE = 0.3  # a total is a third of everything, if there are two and no grand total
_MOST_LABELS = 2000  # of a long table; the smaller ones are pooled
# How unlikely an accident must be: with a label like the ids, with a name, and for an inexact sum.
_CHANCE_ALIKE = 1e-6
_CHANCE_NAMED = 2e-3
_CHANCE_INEXACT = 0.05


class Totals(NamedTuple):
    """The labels of a row and of a column of totals, or None where there is none."""

    row: str | None = None
    column: str | None = None
    omissions: tuple[Omission, ...] = ()


def matrix_totals(
    sheet: Sheet, values: Floats, rows: Any, columns: Any, kind: str
) -> tuple[Mask, Mask, list[Omission], Totals]:
    """Check and find the totals and subtotals of a matrix with these row and column labels.

    Returns masks of the rows and of the columns that are zones, the omission of the totals that are
    certain, and the totals that are supposed from their sums.
    """
    marked_rows = sheet.are_totals(rows)
    marked_columns = sheet.are_totals(columns)
    total_rows = marked_rows
    total_columns = marked_columns
    whole = kind != "amounts"
    if kind != "costs":
        total_rows = total_rows | _find_subtotals(values, rows)
        total_columns = total_columns | _find_subtotals(values.T, columns)
    names = [*rows[total_rows], *columns[total_columns]]
    inner = values[np.ix_(~total_rows, ~total_columns)] if names else values
    down = rows[~total_rows]
    across = columns[~total_columns]
    total = f"{sheet.source}: the total"
    for stated in values[marked_rows][:, ~total_columns]:
        check_totals(sheet, inner, stated, [f"{total} of {zone}" for zone in across], whole=whole)
    for stated in values[:, marked_columns][~total_rows].T:
        check_totals(sheet, inner.T, stated, [f"{total} of {zone}" for zone in down], whole=whole)
    supposed = find_totals(sheet, inner, down, across)
    if not supposed.omissions:  # or the grand total would cover a total too
        for stated in values[np.ix_(marked_rows, marked_columns)].reshape(-1, 1):
            check_totals(sheet, inner.reshape(-1, 1), stated, [total], whole=whole)
    in_rows = ~total_rows & (rows != supposed.row)
    in_columns = ~total_columns & (columns != supposed.column)
    return in_rows, in_columns, [omission("totals", names)] if names else [], supposed


def long_totals(
    sheet: Sheet, pairs: pd.DataFrame, *, by_sum: bool, whole: bool
) -> tuple[Mask, list[Omission], Totals]:
    """Check and find the totals among rows of origin, destination and value.

    Returns a mask of the rows that are totals, the omission of those labelled so, and, if `by_sum`,
    the totals that are supposed from their sums. A total in place of one end is the sum over that
    end; in place of both, over all.
    """
    values = pairs["value"].to_numpy()
    sides = [_factorized(pairs[side]) for side in ENDS]
    (i, origins), (j, destinations) = sides
    names = [name for _, ids in sides for name in compress(ids, sheet.are_totals(ids))]
    is_marked = np.isin(origins, names)[i] | np.isin(destinations, names)[j]
    kept = ~is_marked if is_marked.any() else slice(None)
    for row in np.flatnonzero(is_marked):
        covered = ~is_marked
        for codes, ids in sides:
            if ids[codes[row]] and ids[codes[row]] not in names:
                covered &= codes == codes[row]
        line = f", line {pairs.index[row]}" if pairs.index[row] else ""
        name = f"{sheet.source}{line}: the total"
        check_totals(sheet, values[covered, None], values[[row]], [name], whole=whole)
    supposed = Totals()
    if by_sum and not (values == 1).all():
        supposed = _find_long_totals(
            sheet, values[kept], (i[kept], origins), (j[kept], destinations)
        )
    for (codes, ids), label in zip(sides, (supposed.row, supposed.column), strict=True):
        if label is not None:
            is_marked |= codes == ids.index(label)
    return is_marked, [omission("totals", names)] if names else [], supposed


def subtotal_rows(
    sheet: Sheet, pairs: pd.DataFrame, kept: Mask, used: tuple[int | None, ...], *, whole: bool
) -> tuple[Mask, list[Omission]]:
    """Where a pair has a row for each mode or period, the rows that sum them, and their omissions.

    Only the `kept` rows are searched. The columns that are `used` cannot name a mode or period.
    """
    is_part = np.zeros(len(pairs), bool)
    omissions = list[Omission]()
    others = [k for k in range(sheet.width) if k not in used and sheet.has_few_kinds(k)]
    if not others or not pairs.duplicated(ENDS).any():
        return is_part, omissions
    values = pairs["value"].to_numpy()
    cells = pairs.groupby(ENDS, sort=False, observed=True).ngroup().to_numpy()
    for k in others if (values != 1).any() else ():
        rows, (codes, labels) = kept & ~is_part, _factorized(sheet.labels(k))
        is_marked = sheet.are_totals(labels)[codes] & rows
        # A pair whose only rows are labelled "all" has nothing that they would count twice.
        is_marked &= np.isin(cells, cells[rows & ~is_marked])
        names = [labels[code] for code in np.unique(codes[is_marked])]
        if names:
            parts, stated = (
                np.bincount(cells[mask], values[mask], cells.max() + 1).astype(float)
                for mask in (rows & ~is_marked, is_marked)
            )
            stated[np.bincount(cells[is_marked], None, len(stated)) == 0] = np.nan
            name = f"{sheet.source}: a row with {names[0]} in {sheet.label(k)}"
            check_totals(sheet, parts[None], stated, [name] * len(parts), whole=whole)
        else:
            supposed = _find_long_totals(
                sheet, values[rows], (codes[rows], labels), (cells[rows], None)
            )
            names = [] if supposed.row is None else [supposed.row]
            is_marked = np.isin(labels, names)[codes] & rows
        if names:
            is_part |= is_marked
            omissions.append(omission(f"totals over {sheet.label(k)}", names))
    return is_part, omissions


def _factorized(labels: Any) -> tuple[Any, list[str]]:
    """The position of each label among the distinct ones, and those."""
    codes, unique = pd.factorize(labels)
    return codes, list(unique)


# Checking a stated total against the figures that it covers


def check_totals(
    sheet: Sheet, parts: Floats, stated: Floats, names: Sequence[str], *, whole: bool = True
) -> None:
    """Refuse unless each column of `parts` sums to its stated total; a blank total passes.

    Figures that need not be `whole` may have been rounded to whole numbers.
    """
    sums = np.nansum(parts, axis=0)
    step = min(_last_digit(parts), 1)
    allowed = np.where(np.nansum(parts % 1, axis=0) > 0, 1e-3 * np.abs(sums), 0)
    if step < 1 or not whole:
        allowed = np.maximum(allowed, _rounding_error(step, len(parts), stated))
    # Each figure was changed on its own, the total too, so the errors add like noise. The last
    # term is for the slight bias of steps that widen as figures grow, or of small counts zeroed.
    if _PERTURBED.search(sheet.remarks):
        allowed = _MOST_PERTURBED * np.sqrt(len(parts) + 1) + 0.005 * np.abs(sums)
    if _ROUNDED.search(sheet.remarks):
        noise = np.sqrt(np.nansum(_rounding_step(parts) ** 2, axis=0))
        allowed = noise + _rounding_step(stated) + 0.005 * np.abs(sums)
    gaps = np.abs(sums - stated)
    wrong = np.flatnonzero(gaps > allowed)
    if len(wrong):
        k = wrong[0]
        raise InputError(
            f"{names[k]} is {stated[k]:,.12g}, but the values it covers sum to {sums[k]:,.12g}. "
            "A row may be missing or mistyped: correct it, or delete the total."
        )
    if (gaps >= 1).any():
        sheet.remark(
            "its totals differ from the sums of its figures, by no more than rounding or "
            "perturbation explains. The figures are used"
        )


def _last_digit(values: Floats) -> float:
    """The largest step to which these figures may have been rounded."""
    some = values.flat[:10_000]
    some = some[np.isfinite(some)]
    fits = (step for step in _STEPS if np.allclose(some / step, np.round(some / step), 0, 1e-6))
    return next(fits, 1e-9)


def _rounding_error(step: float, parts: int, stated: Floats) -> float:
    """How far a total may be from the sum of `parts` figures rounded to `step`.

    That is four standard deviations of their rounding errors, plus the total's own rounding.
    """
    of_total = min(_last_digit(stated), max(step, 1)) / 2
    return float(step * min(parts / 2, 1.2 * parts**0.5) + of_total) * (1 + 1e-6)


def _rounding_step(values: Floats) -> Floats:
    """An upper bound on the steps to which Nomis rounds employment."""
    return np.clip(values / 4, 5, 1000)


# Totals under any label, which are told from zones by their arithmetic


class _Match(NamedTuple):
    """The evidence that a row or a column sums the others."""

    equalities: int  # those that sum two figures or more
    most_parts: int  # the most figures above zero in one of those sums
    chance: float  # that all of them hold by accident
    is_exact: bool


def find_totals(sheet: Sheet, values: Floats, rows: Any, columns: Any = None) -> Totals:
    """The row, the column or both of a matrix that sum the others, whatever their labels.

    `rows` and `columns` are the labels; without `columns`, only a row can be a total. One that may
    as well be a zone is kept, with a remark.
    """
    if values.size < 3:
        return Totals()
    with np.errstate(over="ignore", invalid="ignore"):
        is_finite = np.isfinite(values)
        across, down = (values.sum(axis, where=is_finite) for axis in (1, 0))
        i = int(across.argmax())
        j = int(down.argmax())
        least = _LEAST_SHARE * across.sum()
        ways: list[tuple[int | None, int | None]] = [(i, None)] if across[i] > least else []
        if columns is not None and max(across[i], down[j]) > least:
            ways = [(i, j), *ways, (None, j)]
        for row, column in ways:
            match = _match_sums(values, row, column)
            if match:
                return _judged_totals(sheet, values, match, (row, column), (rows, columns))
    return Totals()


def _find_long_totals(
    sheet: Sheet, values: Floats, rows: tuple[Ints, Any], columns: tuple[Ints, Any]
) -> Totals:
    """The labels that sum the others in a long table, found by making it a matrix.

    Each side is a code for every value, and the codes' labels. Only the largest labels are kept
    apart.
    """
    finite = np.where(np.isfinite(values), values, 0)
    sums = [np.bincount(codes, finite, len(ids or ())) for codes, ids in (rows, columns)]
    with np.errstate(over="ignore"):
        if not len(values) or max(map(np.max, sums)) <= _LEAST_SHARE * sums[0].sum():
            return Totals()
    places = []
    labels = []
    for (codes, ids), label_sums in zip((rows, columns), sums, strict=True):
        present = np.flatnonzero(np.bincount(codes))
        kept = np.sort(present[np.argsort(-label_sums[present], kind="stable")[:_MOST_LABELS]])
        place = np.full(len(label_sums), len(kept))
        place[kept] = np.arange(len(kept))
        places.append(place[codes])
        labels.append(None if ids is None else [ids[k] for k in kept])
    shape = places[0].max() + 1, places[1].max() + 1
    cells = np.ravel_multi_index(places, shape)
    size = shape[0] * shape[1]
    matrix = np.where(np.bincount(cells, None, size), np.bincount(cells, finite, size), np.nan)
    return find_totals(sheet, matrix.reshape(shape), *labels)


def _find_subtotals(values: Floats, labels: Any) -> Mask:
    """The rows of a matrix that sum some rows just above or below them, as a region's row does."""
    is_subtotal = np.zeros(len(values), bool)
    sums = values.sum(1, where=np.isfinite(values))
    for order in (np.arange(len(values)), np.arange(len(values))[::-1]):
        ordered_sums = sums[order]
        before = np.cumsum(ordered_sums) - ordered_sums
        starts = np.searchsorted(before + ordered_sums / 2, before - ordered_sums).clip(
            0, len(ordered_sums) - 1
        )
        for k in np.flatnonzero(
            np.abs(before - before[starts] - ordered_sums) < 0.01 * ordered_sums
        ):
            run = order[starts[k] : k + 1]
            if not 2 < len(run) < len(values):
                continue
            match = _match_sums(values[run], len(run) - 1)
            if match and match.equalities > 2 and match.chance < _CHANCE_ALIKE:
                is_sure = match.is_exact and not _is_one_pattern(values[run])
                is_subtotal[run[-1]] |= is_sure or _is_unlike(
                    labels[run[-1]], list(labels[run[:-1]])
                )
    return is_subtotal


def _match_sums(values: Floats, row: int | None, column: int | None = None) -> _Match | None:
    """How well this row and this column equal the sums of the others, or None if they do not."""
    is_row = np.arange(len(values)) == row
    is_column = np.arange(values.shape[1]) == column
    inner = values[np.ix_(~is_row, ~is_column)]
    margins = [(stated[~is_column], inner) for stated in values[is_row]]
    margins += [(stated[~is_row], inner.T) for stated in values.T[is_column]]
    margins = [(stated, parts) for stated, parts in margins if not np.isnan(stated).all()]
    corner = values[np.ix_(is_row, is_column)].ravel()
    # A grand total follows from the other totals, so it is evidence only when it stands alone.
    telling = len(margins) or 1
    margins += [(corner, inner.reshape(-1, 1))] if np.isfinite(corner).any() else []
    step = _last_digit(inner)
    chances = []
    counts = []
    is_exact = True
    for stated, parts in margins:
        sums = np.nansum(parts, axis=0)
        gaps = np.abs(np.nan_to_num(stated) - sums)
        allowed = _rounding_error(step, len(parts), stated) + 1e-6 * sums
        if not (gaps <= allowed).all():
            return None
        is_exact &= bool((gaps <= 1e-9 * sums).all())
        counts.append((parts > 0).sum(0))
        width = step + (0 if is_exact else 2 * allowed)
        chances.append(np.minimum(width / np.maximum(sums, step), 1)[counts[-1] > 1])
    chance = np.concatenate([[], *chances[:telling]])
    if not len(chance) or not (is_exact or chance.prod() < _CHANCE_INEXACT):
        return None
    return _Match(
        len(chance), max(part_counts.max() for part_counts in counts), chance.prod(), is_exact
    )


def _judged_totals(
    sheet: Sheet, values: Floats, match: _Match, at: tuple[int | None, ...], ids: tuple[Any, ...]
) -> Totals:
    """Decide from its labels and its chance whether a matching sum is a total or a zone.

    `at` is its row and column, and `ids` the labels of both sides. A likely total is returned as a
    guess, and a likely zone only gets a remark.
    """
    if any(k is not None and k >= len(side_labels) for k, side_labels in zip(at, ids, strict=True)):
        return Totals()  # the pooled labels
    row, column = (
        None if k is None else str(side_labels[k]) for k, side_labels in zip(at, ids, strict=True)
    )
    labels = list(dict.fromkeys(label for label in (row, column) if label is not None))
    zones = [
        str(zone)
        for k, side_labels in zip(at, ids, strict=True)
        for place, zone in enumerate(() if side_labels is None else side_labels)
        if place != k
    ]
    is_zone = any(label in zones or label.startswith("outside") for label in labels)
    is_odd = all(_is_unlike(label, zones) for label in labels)
    is_sure = (is_odd and match.chance < _CHANCE_NAMED) or (
        match.equalities > 2 and match.chance < _CHANCE_ALIKE and not _is_one_pattern(values)
    )
    # A label may not stand out, but a total comes first or last.
    is_likely = is_odd or (
        (match.is_exact or not any(map(_is_code, labels)))
        and all(k in (None, 0, size - 1) for k, size in zip(at, values.shape, strict=True))
        and match.most_parts > 2
        and match.chance < _CHANCE_NAMED
    )
    if is_zone or not (is_sure or is_likely):
        sheet.remark(
            f"{list_some(labels)} equals the sum of the others, but is not taken for their total. "
            "If it is one, label it Total"
        )
        return Totals()
    option = (
        None if is_sure else "Label it Total, or if it is a zone, list it in the costs or zones"
    )
    return Totals(row, column, (omission(BY_SUM, labels, option=option),))


def _is_one_pattern(values: Floats) -> bool:
    """Whether the rows are in proportion, so that all their equalities are one."""
    some = np.nan_to_num(values[:50, :50], posinf=0, neginf=0)
    noise = 0.5 * min(_last_digit(some), 1) * np.sqrt(some.shape).sum()
    return bool(np.linalg.matrix_rank(some, noise + 1e-9 * some.max()) < 2)


def _is_code(label: str) -> bool:
    """Whether a label has a digit or is one or two letters, as a code does and a name does not."""
    return bool(re.search(r"\d|^[A-Za-z]{1,2}$", label))


def _is_unlike(label: str, zones: Sequence[str]) -> bool:
    """Whether the label is blank, or is a word among codes."""
    if not label or not all(map(_is_code, zones)):
        return not label
    new = headings.words(label).difference(*map(headings.words, zones[:_MOST_LABELS]))
    return not _is_code(label) or any(len(word) > 3 for word in new)
