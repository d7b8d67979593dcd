"""Deciding which zones are the origins and destinations."""

from collections.abc import Iterable
from typing import NamedTuple

from ticodm.errors import InputError
from ticodm.files.ids import in_order
from ticodm.files.values import Counts, Pairs
from ticodm.files.vector import Shapes

NO_COSTS = "Nothing says how far apart the zones are. Give costs (--cost) or zones (--zones)."


class Side(NamedTuple):
    """The zones of one side of the table, and the input that listed them."""

    ids: list[str]
    source: str


def choose_zones(
    origins: Counts | None,
    destinations: Counts | None,
    jobs: Counts | None,
    cost: Pairs | None,
    cells: Pairs | None,
    zones: Shapes | None,
) -> tuple[Side, Side]:
    """The origins and the destinations: those of a side's margin, or else of the costs or the map.

    The ids are sorted, so the order of the rows in a file never changes a result.
    """
    named = [zone for counts in (origins, destinations, jobs) if counts for zone in counts.ids]
    if cells:
        named += [*cells.origins, *cells.destinations]
    if cost is None and zones is None:  # a known table that is only to be split needs neither
        cost = cells
    if origins is not None:
        rows = _sorted_side(origins.ids, origins.source)
    else:
        rows = _sorted_side(cost.origins, cost.source) if cost else _side_of_map(zones, named)
    if destinations is not None:
        return rows, _sorted_side(destinations.ids, destinations.source)
    if cost:
        columns = _sorted_side(cost.destinations, cost.source)
    else:
        columns = _side_of_map(zones, named if jobs is None else list(jobs.ids))
    if jobs is None or set(columns.ids) <= set(jobs.ids):
        return rows, columns
    if set(columns.ids) - set(jobs.ids) == set(rows.ids) and cost is None:
        # One map of two levels: the origins, and the zones that have jobs.
        with_jobs = set(columns.ids) - set(rows.ids)
        return rows, _sorted_side(with_jobs, columns.source) if with_jobs else columns
    # Costs for just these origins were made for this study, so jobs lacks some of its zones.
    is_exact = cost is not None and len(cost.origins) == len(rows.ids)
    return rows, columns if is_exact else _sorted_side(jobs.ids, jobs.source)


def _sorted_side(ids: Iterable[str], source: str) -> Side:
    return Side(in_order(ids), source)


def _side_of_map(zones: Shapes | None, named: list[str]) -> Side:
    """All the zones of the map, with ids from the column most like those that other inputs name."""
    if zones is None:
        raise InputError(NO_COSTS)
    return _sorted_side(zones.ids(like=named), zones.provenance.source)
