"""Reading the totals of a city that has no true table."""

from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.errors import InputError
from ticodm.files.counts import read_counts
from ticodm.files.lookup import read_lookup
from ticodm.files.ons import read_jobs
from ticodm.files.pairs import read_pairs
from ticodm.problem.build import build_problem
from ticodm.problem.constraints import check_size
from ticodm.problem.labelled import as_counts, as_pairs, positions
from ticodm.problem.study_area import Side, choose_zones
from ticodm.study.area import Area
from ticodm.study.totals import Totals, save_totals

_AREA = "the city's area"


def read_margins(
    *,
    origins: Path | None = None,
    destinations: Path | None = None,
    lookup: Path | None = None,
    jobs: Path | None = None,
    cost: Path | None = None,
    zones: Path | None = None,
    area: Area,
    columns: dict[str, str | None],
    total: int | None,
    balance: str | None,
    totals: Path,
) -> None:
    """Check the totals as `ticodm reconstruct` does. Jobs, cost and zones only list zones here."""
    levels = None if lookup is None else read_lookup(lookup)
    sent = _read(origins, columns["origins"], area, levels, area.origin_level)
    received = _read(destinations, columns["destinations"], area, levels, area.destination_level)
    if area.district or area.area:
        starts = Side(area.zones(levels, area.origin_level) or [], _AREA)
        ends = Side(area.zones(levels, area.destination_level) or [], _AREA)
    else:
        posts = None if jobs is None else read_jobs(jobs, column=columns["jobs"])
        starts, ends = _sides(sent, received, posts, cost, zones, columns["zones"])
    save_totals(_checked(sent, received, total, balance, starts, ends), totals)


def _checked(
    sent: pd.Series | None,
    received: pd.Series | None,
    total: int | None,
    balance: str | None,
    starts: Side,
    ends: Side,
) -> Totals:
    check_size((len(starts.ids), len(ends.ids)))
    # The real costs and jobs come later, and no check of the totals looks at them.
    cost, jobs = pd.DataFrame(0.0, starts.ids, ends.ids), pd.Series(1.0, ends.ids)
    cost.attrs["source"] = starts.source if sent is None else ends.source
    try:
        problem = build_problem(
            origins=sent, destinations=received, total=total, cost=cost, jobs=jobs, balance=balance
        )
    except InputError as error:
        raise InputError(str(error).replace("--balance ", "balance: ")) from None
    known = problem.constraints
    rows, columns = (
        None if margin is None else margin.tolist()
        for margin in (known.origin_totals, known.destination_totals)
    )
    sides = starts.ids, ends.ids, starts.source, ends.source
    return Totals(*sides, rows, columns, known.total, list(problem.notes))


def _read(
    path: Path | None, column: str | None, area: Area, lookup: pd.DataFrame | None, level: Any
) -> pd.Series | None:
    """Counts by zone, summed to the level and cut to the area."""
    if path is None:
        return None
    if lookup is None:
        counts = read_counts(path, column=column)
    else:
        counts = read_jobs(path, column=column, lookup=lookup, level=level)
    zones = area.zones(lookup, level)
    return (
        counts if zones is None else counts.iloc[positions(counts.index, zones, str(path), _AREA)]
    )


def _sides(
    sent: pd.Series | None,
    received: pd.Series | None,
    jobs: pd.Series | None,
    cost: Path | None,
    zones: Path | None,
    id_column: str | None,
) -> tuple[Side, Side]:
    first, second, third = (
        None if counts is None else as_counts(counts, "totals", whole=False)
        for counts in (sent, received, jobs)
    )
    costs = None if cost is None else as_pairs(read_pairs(cost, kind="costs"), "cost", counts=False)
    return choose_zones(first, second, third, costs, None, zones and _mapped(zones, id_column))


def _mapped(path: Path, id_column: str | None) -> Any:
    from ticodm.files.zones import read_zones, select_zones, zone_ids

    frame = read_zones(path)
    if id_column is None:
        return frame
    return select_zones(frame, zone_ids(frame, id_column=id_column), id_column=id_column)
