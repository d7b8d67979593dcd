"""From a user's tables and shapes to one validated problem, joined by id."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, require_number
from ticodm.files.tabular.counts import check_counts
from ticodm.inputs.labelled import Counts, Pairs, as_counts, as_pairs, as_zone_ids, positions
from ticodm.problem.coarse_flows import CoarseFlows, join_coarse_flows
from ticodm.problem.constraints import FREE, Constraints, check_size, make_constraints
from ticodm.problem.costs import cost_matrix
from ticodm.problem.geometry import ZoneGeometry
from ticodm.problem.observations.bands import observe_bands
from ticodm.problem.observations.base_table import observe_base
from ticodm.problem.observations.mean_cost import observe_mean_cost
from ticodm.problem.observations.survey import observe_survey
from ticodm.problem.observations.within_share import observe_within_share
from ticodm.problem.problem import COST_UNITS, Problem
from ticodm.problem.segment_totals import implied_margins, read_segments, segments_for
from ticodm.problem.support import with_bans
from ticodm.problem.totals import balanced, rounded
from ticodm.problem.zones import NO_COSTS, Side, choose_zones
from ticodm.support.arrays import Floats, Ints


def build_problem(
    *,
    origins: Any = None,
    destinations: Any = None,
    total: float | None = None,
    cells: Any = None,
    cost: Any = None,
    zones: Any = None,
    jobs: Any = None,
    residents: Any = None,
    coarse_flows: Any = None,
    groups: Any = None,
    centroids: Any = None,
    network: Any = None,
    mean_cost: float | None = None,
    mean_cost_error: float | None = None,
    within_share: float | None = None,
    cost_unit: str | None = None,
    balance: str | None = None,
    round: bool = False,
    absent_costs: str | None = None,
    area: Any = None,
    open: bool = False,
    base: Any = None,
    base_zones: Any = None,
    base_drift: float | None = None,
    survey: Any = None,
    bands: Any = None,
    segments: Any = None,
    destination_segments: Any = None,
    segment_mode: Mapping[str, str] | None = None,
    mode_cost: Mapping[str, Any] | None = None,
    notes: Iterable[str] = (),
) -> Problem:
    """Check and join the inputs, which are left unchanged. The zones come out sorted by id."""
    remarks = [*notes, *_carried_notes(origins, destinations, cells, cost, jobs, zones)]
    remarks += _carried_notes(residents, coarse_flows, base, survey, bands)
    sent, received = _whole_margins(origins, destinations, round, remarks)
    if round and total is not None:
        total = float(np.round(require_number(total, "total")))
    posts = None if jobs is None else as_counts(jobs, "jobs", whole=False)
    homes = None if residents is None else as_counts(residents, "residents", whole=False)
    if sent and homes:
        raise InputError("--residents stands in for --origins. Give one of the two.")
    # Distant zones are merged, so the limit is then on the area and not on the country.
    is_merged = area is not None and cost is None
    if sent and received and not is_merged:
        check_size((len(sent.ids), len(received.ids)))
    costs = None if cost is None else as_pairs(cost, "cost", counts=False)
    known = None if cells is None else as_pairs(cells, "cells", counts=True)
    split = read_segments(
        (segments, destination_segments), segment_mode, mode_cost, remarks, round=round
    )
    if split is not None:
        must_agree = not open and balance is None
        sent, received = implied_margins(
            split, (sent, received), known, total, remarks, must_agree=must_agree
        )
    mapped = centroids if zones is None else zones
    rows, columns = choose_zones(sent or homes, received, posts, costs, known, mapped)
    coarse = None
    if coarse_flows is not None or groups is not None:
        coarse, rows, columns = join_coarse_flows(
            coarse_flows,
            groups,
            (rows, columns),
            (bool(sent), bool(received)),
            remarks,
            is_open=open,
        )
    if not is_merged:
        check_size((len(rows.ids), len(columns.ids)))
    remarks += _implied_zone_notes(rows, columns, sent, received)
    if open and balance is not None:
        raise InputError("With --open the two totals need not agree. Leave out --balance.")
    if not open:
        sent, received = balanced(sent, received, rows, columns, balance, remarks)
    geometry = _geometry(zones, centroids, rows, columns, remarks)
    remarks += _overlap_notes(geometry, sent, received)
    if network is not None:
        if costs is not None or geometry is None:
            raise InputError(
                "--network gives the costs between --zones. Give those, and no --cost."
            )
        from ticodm.inputs.streets import routed_costs

        cost, cost_unit = routed_costs(network, geometry, rows, columns), "metres"
        costs = as_pairs(cost, "network", counts=False)
        remarks += _carried_notes(cost)
    if costs is None and geometry is None:
        raise InputError(NO_COSTS)
    unit, sizes = _cost_unit(cost_unit, costs), _sizes(posts, columns)
    margins = _margins(sent, received, rows, columns)
    matrix, support = None, None
    if costs is not None:
        # In an open area, a zone with no route to a listed zone can still reach the others.
        skim = cost_matrix(costs, rows, columns, margins, absent=absent_costs, is_open=open)
        matrix, support = skim.finite, skim.support
        remarks += skim.notes
    elif absent_costs is not None:
        raise InputError("--absent-costs describes --cost. Give both or neither.")
    if area is not None or open:
        from ticodm.problem.external_zones import Listed, open_notes, open_problem

        if known is not None:
            _check_listed(known, rows, columns)
        listed = Listed(
            rows.ids, columns.ids, *margins, total, sizes, geometry, matrix, support, known, unit
        )
        listed = listed._replace(residents=_sizes(homes, rows), coarse_flows=coarse)
        chosen = None if area is None else as_zone_ids(area, {*rows.ids, *columns.ids}, remarks)
        problem = open_problem(listed, chosen, is_open=open)
        remarks += open_notes(problem)
    else:
        problem = Problem(
            tuple(rows.ids),
            tuple(columns.ids),
            _constraints(sent, received, total, known, rows, columns, coarse),
            _straight(geometry) if matrix is None else matrix,
            sizes,
            _sizes(homes, rows),
            support=support,
            geometry=geometry,
            cost_from_geometry=costs is None,
            cost_unit=unit,
        )
    if problem.trips == 0:
        raise InputError("There are no trips: the totals are all zero. Check the counts.")
    if split is not None:
        problem = replace(problem, segments=segments_for(problem, split, remarks))
    observations = (
        *observe_mean_cost(mean_cost, mean_cost_error, problem.cost),
        *observe_within_share(within_share, problem),
        *observe_base(base, base_zones, base_drift, problem, remarks),
        *observe_survey(survey, problem, remarks),
        *observe_bands(bands, problem, remarks),
    )
    return with_bans(
        replace(problem, observations=observations, notes=tuple(dict.fromkeys(remarks)))
    )


def check_totals(
    origins: Any,
    destinations: Any,
    total: int | None,
    rows: Side,
    columns: Side,
    *,
    balance: str | None,
    round: bool,
) -> tuple[Constraints, list[str]]:
    """The constraints and notes that `build_problem` would make of these, with no need of costs."""
    notes = _carried_notes(origins, destinations)
    sent, received = _whole_margins(origins, destinations, round, notes)
    notes += _implied_zone_notes(rows, columns, sent, received)
    sent, received = balanced(sent, received, rows, columns, balance, notes)
    return _constraints(sent, received, total, None, rows, columns), list(dict.fromkeys(notes))


def _whole_margins(
    origins: Any, destinations: Any, round: bool, notes: list[str]
) -> tuple[Counts | None, Counts | None]:
    sent, received = (
        None if margin is None else as_counts(margin, name, whole=not round)
        for name, margin in (("origins", origins), ("destinations", destinations))
    )
    return rounded(sent, received, notes)


def _cost_unit(unit: str | None, costs: Pairs | None) -> str | None:
    if unit is not None and unit not in COST_UNITS:
        raise InputError(f"The cost unit must be one of {', '.join(COST_UNITS)}, not {unit!r}.")
    if costs is None and unit not in (None, "metres"):
        raise InputError("--cost-unit describes --cost. Costs that come from zones are in metres.")
    return None if costs is None else unit


def _margins(
    sent: Counts | None, received: Counts | None, rows: Side, columns: Side
) -> tuple[Floats | None, Floats | None]:
    return (
        sent.on(rows.ids, rows.source) if sent else None,
        received.on(columns.ids, columns.source) if received else None,
    )


def _carried_notes(*inputs: Any) -> list[str]:
    return [note for data in inputs for note in getattr(data, "attrs", {}).get("notes", ())]


def _implied_zone_notes(rows: Side, columns: Side, *margins: Counts | None) -> list[str]:
    sides = zip(("origins", "destinations"), (rows, columns), margins, strict=True)
    return [
        f"The {name} are the {len(side.ids):,} zones of {Path(side.source).name}."
        for name, side, margin in sides
        if margin is None
    ]


def _overlap_notes(geometry: ZoneGeometry | None, *margins: Counts | None) -> list[str]:
    """A side without a margin takes every zone of the map, which may hold two levels."""
    if geometry is None:
        return []
    from ticodm.problem.placing import count_enclosing

    shapes = geometry.origin_shapes, geometry.destination_shapes
    return [
        f"The {name} overlap: {count:,} of them cover others, so some places count twice. "
        f"Keep one level of zones, or give --{name}."
        for name, side, margin in zip(("origins", "destinations"), shapes, margins, strict=True)
        if margin is None and (count := count_enclosing(side))
    ]


def _constraints(
    sent: Counts | None,
    received: Counts | None,
    total: float | None,
    cells: Pairs | None,
    rows: Side,
    columns: Side,
    coarse: CoarseFlows | None = None,
) -> Constraints:
    if total is not None:
        check_counts(np.array([require_number(total, "total")]), lambda _: "The total")
    known = None if cells is None else known_cells(cells, rows, columns)
    margins = _margins(sent, received, rows, columns)
    try:
        return make_constraints(
            (len(rows.ids), len(columns.ids)),
            origin_totals=margins[0],
            destination_totals=margins[1],
            total=total,
            known=known,
            blocks=coarse.blocks() if coarse else None,
            origins=rows.ids,
            destinations=columns.ids,
        )
    except InputError as error:
        sources = [data.source for data in (sent, received, cells, coarse) if data is not None]
        if not sources:
            raise
        reading = cells.reading if cells else ""  # cells that do not fit may be the wrong way round
        raise InputError(f"{', '.join(sources)}: {error} {reading}".strip()) from None


def known_cells(cells: Pairs, rows: Side, columns: Side) -> Ints:
    """The known counts, with FREE elsewhere. A cell outside the study area is refused."""
    _check_listed(cells, rows, columns)
    return cells.on(rows.ids, columns.ids, FREE).astype(np.int64)


def _check_listed(cells: Pairs, rows: Side, columns: Side) -> None:
    for side, listed, used in (
        (rows, cells.origins, cells.rows),
        (columns, cells.destinations, cells.columns),
    ):
        positions(pd.Index(side.ids), list(listed[np.unique(used)]), side.source, cells.source)


def _straight(geometry: ZoneGeometry | None) -> Floats:
    assert geometry is not None
    return geometry.straight_costs


def _geometry(
    zones: Any, centroids: Any, rows: Side, columns: Side, notes: list[str]
) -> ZoneGeometry | None:
    if zones is None and centroids is None:
        return None
    from ticodm.problem.placing import place_zones

    return place_zones(zones, centroids, rows.ids, columns.ids, notes)


def _sizes(counts: Counts | None, side: Side) -> Floats | None:
    if counts is None:
        return None
    values = counts.on(side.ids, side.source)
    if not values.any():
        raise InputError(f"{counts.source} is zero in every zone. Correct it or leave it out.")
    return values
