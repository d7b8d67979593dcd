"""Known cells that are given by period: the day's cells, and those known in every period."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.building.layer_groups import (
    NO_GROUP,
    Grouped,
    counted_once,
    group_parts,
    item_name,
    side_by_side,
    typed,
)
from ticodm.building.segments import fit_both_ways
from ticodm.errors import InputError, list_some
from ticodm.files.provenance import Provenance
from ticodm.files.values import Pairs
from ticodm.inputs.labelled import Layer, Layered, map_parts, round_keeping_sum, rounded_pairs
from ticodm.inputs.periods import segment_names
from ticodm.problem.layers import KnownLayers
from ticodm.problem.problem import Problem
from ticodm.support.arrays import frozen


class CellsByPeriod(NamedTuple):
    """The known cells of the day, and their trips by period as the rows of each pair give them."""

    day: Pairs
    alike: list[Grouped]  # the pairs that have rows for the same periods

    @property
    def has_rest(self) -> bool:
        """Whether any trips are, or may be, in the last period."""
        return any(pairs.has_trips_in(-1) for pairs in self.alike)


def group_cells(
    cells: Layered | Pairs | None, periods: Sequence[str], *, whole: bool
) -> tuple[CellsByPeriod | None, Grouped | None]:
    """Cells that are given in parts: by period, and by period and class if they have classes.

    They must be `whole` numbers if asked.
    """
    if not isinstance(cells, Layered):
        return None, None
    of_periods, by_class = _without_classes(cells, periods, whole=whole)
    return _by_period(of_periods, periods, whole=whole), by_class


def rounded_by_layer(
    cells: Layered, periods: Sequence[str], trips: float
) -> tuple[CellsByPeriod, Grouped]:
    """The `group_cells` of cells by class that hold so many `trips`, with each part rounded."""
    by_period, by_class = group_cells(map_parts(rounded_pairs, cells), periods, whole=False)
    assert by_period and by_class
    provenance = replace(by_period.day.provenance, read=trips)
    return by_period._replace(day=replace(by_period.day, provenance=provenance)), by_class


def _without_classes(
    cells: Layered, periods: Sequence[str], *, whole: bool
) -> tuple[Layered, Grouped | None]:
    """The cells with their classes added up; and by period and class, if they have classes.

    A pair that has no row for a class has no trips of it.
    """
    classes = segment_names([layer.segment for layer in cells.parts])
    if not classes:
        return cells, None
    parts = side_by_side(cells, whole=whole)
    unread = Provenance(cells.source)
    timed = periods if any(layer.period for layer in cells.parts) else ()
    by_class = group_parts(unread, parts, cells.parts, timed, classes, is_exact=whole)
    by_period = {}
    for period in dict.fromkeys(layer.period for layer in cells.parts):
        columns = {k: layer for k, layer in enumerate(cells.parts) if layer.period == period}
        labels = [Layer(segment=layer.segment) for layer in columns.values()]
        listed = parts[list(columns)].dropna(how="all")
        sums = group_parts(unread, listed, labels, (), classes, is_exact=whole).frame.sum(axis=1)
        by_period[Layer(period)] = typed(unread, sums)
    trips = sum(part.values.sum() for part in by_period.values())
    return Layered(counted_once(cells.provenance, parts.sum().sum(), trips), by_period), by_class


def _by_period(cells: Layered, periods: Sequence[str], *, whole: bool) -> CellsByPeriod:
    """The cells by period, of which each pair may have its own."""
    parts = side_by_side(cells, whole=whole)
    labels = list(cells.parts)
    is_listed = parts.notna().to_numpy()
    patterns = pd.DataFrame(is_listed).groupby(list(range(len(labels)))).ngroup().to_numpy()
    alike = []
    for pattern in np.unique(patterns):
        listed = np.flatnonzero(is_listed[np.argmax(patterns == pattern)])
        values = parts.iloc[patterns == pattern, listed]
        names = [labels[k] for k in listed]
        alike.append(group_parts(Provenance(cells.source), values, names, periods, is_exact=whole))
    day = pd.concat([pairs.frame.sum(axis=1) for pairs in alike])
    pairs = typed(counted_once(cells.provenance, parts.sum().sum(), day.sum()), day)
    blank = next(filter(None, (part.blank for part in cells.parts.values())), None)
    assert isinstance(pairs, Pairs)
    return CellsByPeriod(replace(pairs, blank=blank), alike)


def trips_by_period(
    cells: CellsByPeriod, periods: Sequence[str], *, is_whole_table: bool
) -> pd.DataFrame | None:
    """(pair, period): the trips of the pairs that are known in all the table's `periods`, or None.

    A pair that is known in only some is refused. In a whole table, it has no trips in the others.
    """
    frames = []
    for pairs in cells.alike:
        if len(periods) < len(pairs.periods) and _is_only_group(pairs, len(periods)):
            raise InputError(
                f"{pairs.source} has trips for the period {pairs.periods[-1]}, but the table is of "
                f"{list_some(periods)} alone, as the trip ends are. Give those for it too, or "
                "leave out these cells."
            )
        groups = pairs.groups[: len(periods), 0]
        if len(periods) > 1 and (groups == 0).all():  # known only for the whole day
            continue
        trips = pairs.frame.reindex(columns=groups, fill_value=0.0).to_numpy()
        is_shared = (groups[:, None] == groups).sum(1) > 1
        is_unknown = (is_shared & (trips > 0)) | ((groups == NO_GROUP) & (not is_whole_table))
        for pair in np.flatnonzero(is_unknown.any(1))[:1]:
            unknown = [name for name, lacks in zip(periods, is_unknown[pair], strict=True) if lacks]
            raise InputError(
                f"{pairs.source} gives {item_name(pairs.frame.index[pair])} in some periods, but "
                f"not in {list_some(unknown)}. Give a pair in every period, with 0 for none, or "
                "only for the whole day. If the cells hold every trip, give their sum as --total. "
                "A table of some periods can be a --base."
            )
        frames.append(pd.DataFrame(trips, pairs.frame.index))
    return pd.concat(frames) if frames else None


def _is_only_group(pairs: Grouped, period: int) -> bool:
    """Whether this period is a group by itself, and has trips."""
    return (pairs.groups == pairs.groups[period]).sum() == 1 and pairs.has_trips_in(period)


def known_layers(trips: pd.DataFrame, problem: Problem) -> KnownLayers | None:
    """The (pair, period) trips of the problem's known cells, in whole numbers with the same sums.

    Fractions are rounded origin by origin, so that each origin's trips in a period are kept too.
    """
    rows, columns = (
        pd.Index(side.first_members).get_indexer(trips.index.get_level_values(axis))
        for axis, side in enumerate(problem.space.sides)
    )
    is_kept = (rows >= 0) & (columns >= 0) & problem.known_cells[rows, columns]
    if not is_kept.any():
        return None
    cells = (rows * problem.shape[1] + columns)[is_kept]
    order = np.argsort(cells)
    cells = cells[order]
    values = trips.to_numpy(float)[is_kept][order]
    day = problem.constraints.known.ravel()[cells]
    whole = np.rint(values).astype(np.int64)
    origins = cells // problem.shape[1]
    for origin in np.unique(origins[(np.abs(values - whole) > 1e-9).any(1)]):
        own = slice(*np.searchsorted(origins, [origin, origin + 1]))
        total = int(day[own].sum())
        sums = round_keeping_sum(values[own].sum(0) * total / values[own].sum(), total)
        whole[own] = fit_both_ways(values[own], day[own], sums.astype(np.int64))
    return KnownLayers(frozen(cells.astype(np.int64)), frozen(whole))
