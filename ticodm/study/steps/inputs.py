"""From raw files to zones, totals and jobs, and the true table if there is one."""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

from ticodm.demo.town import write_town
from ticodm.errors import list_some
from ticodm.files.atomic import atomic_path, write_text
from ticodm.files.ids import in_order, unmatched
from ticodm.files.vector import select_zones
from ticodm.geography.area import save_area, study_area
from ticodm.inputs.labelled import align_truth, as_counts, as_pairs, positions
from ticodm.inputs.readers import read_input
from ticodm.posterior.true_table import read_true_table
from ticodm.problem.build import check_totals
from ticodm.problem.constraints import check_size
from ticodm.problem.zones import Side, choose_zones
from ticodm.study.config.area import Area
from ticodm.study.intermediates.totals import Totals, load_totals, save_totals
from ticodm.study.reading import AREA, Reading, in_city_terms


def generate_town(*, files: list[Path], seed: int) -> None:
    write_town(files[0].parent, seed=seed)


def read_truth(
    *,
    flows: Path,
    lookup: Path | None = None,
    area: Area,
    columns: dict[str, str | None] | None = None,
    round: bool = False,
    totals: Path,
    truth: Path,
) -> None:
    """Write the margins, which every step may read, apart from the table, which few may."""
    read = Reading(area, lookup, columns, round)
    pairs = read.flows(flows, is_cut=True)
    origins = read.origins or in_order(pairs["origin"].unique())
    destinations = read.destinations or in_order(pairs["destination"].unique())
    check_size((len(origins), len(destinations)))
    table = align_truth(pairs, origins, destinations)
    margins = table.sum(1).tolist(), table.sum(0).tolist(), int(table.sum())
    notes = list(pairs.attrs["notes"])
    if unlisted := pairs.attrs["unlisted"]:
        notes.append(f"{flows.name} has no rows for {list_some(unlisted)}, so they send no trips.")
    save_totals(Totals(origins, destinations, str(flows), str(flows), *margins, notes), totals)
    with atomic_path(truth) as partial:
        np.save(partial, table)


def read_scoring_table(
    *,
    file: Path,
    lookup: Path | None = None,
    totals: Path,
    area: Area,
    columns: dict[str, str | None] | None = None,
    round: bool = False,
    truth: Path,
) -> None:
    """Write the true table on the city's zones. An origin that the file lacks is unknown."""
    city, read = load_totals(totals), Reading(area, lookup, columns, round)
    table, notes = read_true_table(
        file,
        city.origins,
        city.destinations,
        sent=city.origin_totals,
        columns=columns,
        round=round,
        zoning=read.zoning,
        lookup=read.lookup,
        **read.levels,
    )
    if table.min() < 0:
        warnings.warn(notes[-1], stacklevel=1)
    with atomic_path(truth) as partial:
        np.save(partial, table.astype(np.int32))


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
    round: bool = False,
    is_closed: bool = True,
    totals: Path,
) -> None:
    """Check the totals as `ticodm reconstruct` does. Jobs, cost and zones only list zones here."""
    read = Reading(area, lookup, columns, round)
    sent, received = read.input("origins", origins), read.input("destinations", destinations)
    # Without a lookup, an open city's `area` may list origins and destinations of two levels.
    if read.origins and read.destinations and (is_closed or lookup):
        starts, ends = Side(read.origins, AREA), Side(read.destinations, AREA)
        sent, received = _cut(sent, starts), _cut(received, ends)
    else:
        starts, ends = _sides(sent, received, read.input("jobs", jobs), cost, zones, columns)
        if read.origins:
            starts, ends = _within(starts, read.origins), _within(ends, read.origins)
    if is_closed:
        save_totals(_checked(sent, received, total, balance, round, starts, ends), totals)
    else:
        sides = starts.ids, ends.ids, starts.source, ends.source
        save_totals(Totals(*sides, None, None, None, []), totals)


def _cut(counts: pd.Series | None, side: Side) -> pd.Series | None:
    if counts is None:
        return None
    return counts.iloc[positions(counts.index, side.ids, counts.attrs["source"], side.source)]


def _within(side: Side, area: list[str]) -> Side:
    if not (ids := set(side.ids).intersection(area)):
        raise unmatched(area, source=AREA, lacking=side.source, available=side.ids)
    return Side(in_order(ids), AREA)


def _checked(
    sent: pd.Series | None,
    received: pd.Series | None,
    total: int | None,
    balance: str | None,
    round: bool,
    starts: Side,
    ends: Side,
) -> Totals:
    check_size((len(starts.ids), len(ends.ids)))
    with in_city_terms():
        known, notes = check_totals(
            sent, received, total, starts, ends, balance=balance, round=round
        )
    rows, columns = (
        None if margin is None else margin.tolist()
        for margin in (known.origin_totals, known.destination_totals)
    )
    sides = starts.ids, ends.ids, starts.source, ends.source
    return Totals(*sides, rows, columns, known.total, notes)


def _sides(
    sent: pd.Series | None,
    received: pd.Series | None,
    jobs: pd.Series | None,
    cost: Path | None,
    zones: Path | None,
    columns: dict[str, str | None],
) -> tuple[Side, Side]:
    first, second, third = (
        None if counts is None else as_counts(counts, "totals", whole=False)
        for counts in (sent, received, jobs)
    )
    costs = (
        None if cost is None else as_pairs(read_input("cost", cost, columns), "cost", counts=False)
    )
    return choose_zones(
        first, second, third, costs, None, zones and read_input("zones", zones, columns)
    )


def read_city_jobs(
    *,
    file: Path,
    zone_changes: Path | None = None,
    lookup: Path | None = None,
    totals: Path,
    columns: dict[str, str | None] | None = None,
    round: bool = False,
    area: Area,
    jobs: Path,
) -> None:
    city = load_totals(totals)
    counts = Reading(area, lookup, columns, round).jobs(file, zone_changes)
    values = as_counts(counts, "jobs", whole=False).on(city.destinations, city.destination_source)
    attrs = {"source": str(file), "notes": counts.attrs.get("notes", ())}
    write_text(jobs, json.dumps({"values": values.tolist(), "attrs": attrs}))


def read_area(
    *,
    file: Path,
    destination_file: Path | None = None,
    totals: Path,
    columns: dict[str, str | None] | None = None,
    zones: Path,
) -> None:
    city = load_totals(totals)
    starts = read_input("zones", file, columns)
    ends = starts if destination_file is None else read_input("zones", destination_file, columns)
    origins = select_zones(starts, city.origins)
    destinations = select_zones(ends, city.destinations)
    save_area(study_area(origins, destinations), zones)
