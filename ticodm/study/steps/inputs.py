"""From raw files to zones and totals, and the true table if there is one."""

import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ticodm.demo.town import write_town
from ticodm.errors import list_some
from ticodm.files.atomic import atomic_path
from ticodm.files.ids import in_order, unmatched
from ticodm.files.tabular.unmarked_totals import with_known_zones
from ticodm.files.vector import select_zones
from ticodm.geography.area import save_area, study_area
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import READERS, Inputs
from ticodm.inputs.labelled import align_truth
from ticodm.inputs.reading import read_input
from ticodm.posterior.true_table import read_true_table
from ticodm.problem.constraints import check_size
from ticodm.problem.network_inputs import centroid_costs, without_foreign_centroids
from ticodm.problem.trip_ends import TripEnds, trip_ends
from ticodm.problem.zones import Side
from ticodm.study.config.area import Area
from ticodm.study.intermediates.links import load_links
from ticodm.study.intermediates.totals import Totals, load_totals, save_totals
from ticodm.study.reading import AREA, Reading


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
    attrs = {key: pairs.attrs.get(key) for key in ("read", "omissions", "is_rounded")}
    attrs |= {"source": str(flows), "notes": notes}
    save_totals(Totals(origins, destinations, str(flows), str(flows), *margins, attrs), totals)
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


class MarginSettings(NamedTuple):
    area: Area
    columns: dict[str, str]
    options: dict[str, Any]
    is_closed: bool


def read_margins(
    *, lookup: Path | None = None, settings: MarginSettings, totals: Path, **files: Path
) -> None:
    """List the city's zones for the steps before its problem, and check closed totals early."""
    area, columns, options, is_closed = settings
    read = Reading(area, lookup, columns, options["round"] or bool(options.get("ends_error")))
    given = read.counts_and_zones(files, is_open=False)
    for role in files.keys() & READERS.keys() - given.keys() - {"network"}:
        given[role] = read_input(role, files[role], columns, round=options["round"])
    given = with_known_zones(given)
    if "network" in files:
        given["network"] = load_links(files["network"])
    # Without a lookup, an open city's `area` may list origins and destinations of two levels.
    if read.origins and read.destinations and (is_closed or lookup):
        sides = Side(read.origins, AREA), Side(read.destinations, AREA)
    else:
        lenient: dict[str, Any] = options | {"round": True, "open": True, "balance": None}
        lenient["ends_error"] = None
        listed = _trip_ends(Inputs(**given, **lenient), None)
        sides = _within(listed.rows, read.origins), _within(listed.columns, read.origins)
    margins: list[Any] = [None] * 3
    if is_closed:
        known = _trip_ends(Inputs(**given, **options), sides).constraints()
        ends = known.origin_totals, known.destination_totals
        margins = [*(None if each is None else each.tolist() for each in ends), known.total]
    (starts, start_source), (ends_ids, end_source) = sides
    save_totals(Totals(starts, ends_ids, start_source, end_source, *margins), totals)


def _trip_ends(inputs: Inputs, sides: tuple[Side, Side] | None) -> TripEnds:
    """The problem's own step keeps the account."""
    costs = centroid_costs(without_foreign_centroids(inputs))
    return trip_ends(inputs, sides, AccountBook(inputs), costs)


def _within(side: Side, area: list[str] | None) -> Side:
    if area and not set(side.ids).intersection(area):
        raise unmatched(area, source=AREA, lacking=side.source, available=side.ids)
    return Side(in_order(set(side.ids).intersection(area)), AREA) if area else side


def read_area(
    *,
    file: Path,
    destination_file: Path | None = None,
    crosswalk: Path | None = None,
    area: Area | None = None,
    totals: Path,
    columns: dict[str, str | None] | None = None,
    zones: Path,
) -> None:
    city = load_totals(totals)
    read = Reading(area, crosswalk, columns, False).shapes if area and crosswalk else read_input
    starts = read("zones", file, columns)
    ends = starts if destination_file is None else read("zones", destination_file, columns)
    origins = select_zones(starts, city.origins)
    destinations = select_zones(ends, city.destinations)
    save_area(study_area(origins, destinations), zones)
