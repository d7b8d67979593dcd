"""Deciding which zones are the origins and destinations."""

from typing import Any, NamedTuple

from ticodm.errors import InputError
from ticodm.files.ids import in_order
from ticodm.files.values import Counts, Pairs, Shapes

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
    """A margin lists its own zones; a side without one takes them from the other inputs.

    The ids are sorted, so the order of the rows in a file never changes a result.
    """
    known = [zone for counts in (origins, destinations, jobs) if counts for zone in counts.ids]
    known += [*cells.origins, *cells.destinations] if cells else []
    if origins is not None:
        rows = _side(origins.ids, origins.source)
    else:
        rows = _side(cost.origins, cost.source) if cost else _mapped(zones, known)
    if destinations is not None:
        return rows, _side(destinations.ids, destinations.source)
    if cost is None and jobs is not None:
        known = list(jobs.ids)
    columns = _side(cost.destinations, cost.source) if cost else _mapped(zones, known)
    if jobs is None or set(columns.ids) <= set(jobs.ids):
        return rows, columns
    if set(columns.ids) - set(jobs.ids) == set(rows.ids) and cost is None:
        # One map of two levels: the origins, and the zones that have jobs.
        with_jobs = set(columns.ids) - set(rows.ids)
        return rows, _side(with_jobs, columns.source) if with_jobs else columns
    # Costs for just these origins were made for this study, so jobs lacks some of its zones.
    is_exact = cost is not None and len(cost.origins) == len(rows.ids)
    return rows, columns if is_exact else _side(jobs.ids, jobs.source)


def _side(ids: Any, source: str) -> Side:
    return Side(in_order(ids), source)


def _mapped(zones: Shapes | None, known: list[str]) -> Side:
    if zones is None:
        raise InputError(NO_COSTS)
    return _side(zones.ids(like=known), zones.provenance.source)
