"""Joining all that a model may know, and declaring the totals and cells that bind a table."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.demo.names import LABEL
from ticodm.errors import InputError
from ticodm.inputs.labelled import positions
from ticodm.inputs.readers import read_input
from ticodm.problem.build import build_problem
from ticodm.problem.constraints import FREE, make_constraints
from ticodm.problem.store import save_problem
from ticodm.study.intermediates.constraints import save_constraints
from ticodm.study.intermediates.costs import load_matrix
from ticodm.study.intermediates.totals import Totals, load_totals
from ticodm.support.arrays import Ints


def assemble_problem(
    *,
    totals: Path,
    cost: Path | None = None,
    cost_notes: Path | None = None,
    jobs: Path | None = None,
    zones: Path | None = None,
    centroids: Path | None = None,
    residents: Path | None = None,
    coarse_flows: Path | None = None,
    groups: Path | None = None,
    columns: dict[str, str] | None = None,
    round: bool = False,
    from_geometry: bool,
    unit: str | None = None,
    within_share: float | None = None,
    mean_cost: float | None,
    mean_cost_error: float | None,
    base_drift: float | None = None,
    synthetic: bool,
    problem: Path,
    **evidence: Path,
) -> None:
    """Write the problem with all the city's totals; a run swaps in its own constraints."""
    city = load_totals(totals)
    costs = None
    if cost is not None and cost_notes is not None:
        costs = load_matrix(cost, cost_notes, city)
        # A side with no totals takes its zones from the costs; a note then names their source.
        is_implied = city.origin_totals is None
        costs.attrs["source"] = city.origin_source if is_implied else city.destination_source
    built = build_problem(
        origins=_by_zone(city.origin_totals, city.origins),
        destinations=_by_zone(city.destination_totals, city.destinations),
        total=city.total,
        cost=costs,
        jobs=None if jobs is None else _load_jobs(jobs, city.destinations),
        residents=_residents(read_input("residents", residents, columns), city),
        coarse_flows=read_input("coarse_flows", coarse_flows, columns, round=round),
        groups=read_input("groups", groups, columns),
        cost_unit=None if from_geometry or costs is None else unit or costs.attrs["unit"],
        within_share=within_share,
        mean_cost=mean_cost,
        mean_cost_error=mean_cost_error,
        base_drift=base_drift,
        **{role: read_input(role, path, columns) for role, path in evidence.items()},
        notes=[f"{LABEL}.", *city.notes] if synthetic else city.notes,
        **({} if zones is None else _shapes(zones, centroids, columns)),
    )
    if built.shape != city.shape:
        raise InputError(
            f"{coarse_flows} does not have the groups of all the city's zones. "
            "List the zones that it covers as `area`."
        )
    save_problem(replace(built, cost_from_geometry=from_geometry), problem)


def _by_zone(values: list[int] | None, zones: list[str]) -> pd.Series | None:
    return None if values is None else pd.Series(values, zones)


def _residents(counts: pd.Series | None, city: Totals) -> pd.Series | None:
    if counts is None:
        return None
    return counts.iloc[
        positions(counts.index, city.origins, counts.attrs["source"], city.origin_source)
    ]


def _load_jobs(path: Path, zones: list[str]) -> pd.Series:
    saved = json.loads(path.read_bytes())
    jobs = pd.Series(saved["values"], zones)
    jobs.attrs = saved["attrs"]
    return jobs


def _shapes(zones: Path, centroids: Path | None, columns: dict[str, str] | None) -> dict[str, Any]:
    from ticodm.geography.area import load_area

    area = load_area(zones)
    shapes = area.shapes
    shapes.attrs = {"notes": [note for note in area.notes if note.startswith("Read ")]}
    return {"zones": shapes, "centroids": read_input("centroids", centroids, columns)}


def declare_constraints(
    *,
    totals: Path,
    cells: Path | None = None,
    truth: Path | None = None,
    positions: Path | None = None,
    name: tuple[str, str],
    seed: int | None,
    columns: dict[str, str] | None = None,
    round: bool = False,
    constraints: Path,
) -> None:
    """Keep the totals that the name's kind declares, with the city's cells or some true ones."""
    city, (kind, percent) = load_totals(totals), name
    if kind != "none" and city.total is None:
        raise InputError(
            f"The constraints `{kind}` need totals of the trips inside the city, and it has none. "
            "Use its open or published runs, or give it `flows`."
        )
    given = read_input("cells", cells, columns, round=round)
    known = None if given is None else _given_cells(given, city)
    if truth is not None:
        known = _true_cells(np.load(truth), positions, int(percent), seed)
    try:
        declared = make_constraints(
            city.shape,
            origin_totals=city.origin_totals if kind in ("rows", "both") else None,
            destination_totals=city.destination_totals if kind in ("columns", "both") else None,
            total=None if kind == "none" else city.total,
            known=known,
            origins=city.origins,
            destinations=city.destinations,
        )
    except InputError as error:
        raise InputError(f"{cells or city.origin_source}: {error}") from None
    save_constraints(declared, constraints, () if given is None else given.attrs["notes"])


def _given_cells(cells: pd.DataFrame, city: Totals) -> Ints:
    # Imported here, since most constraint sets need no pandas.
    from ticodm.inputs.labelled import as_pairs
    from ticodm.problem.build import known_cells
    from ticodm.problem.zones import Side

    pairs = as_pairs(cells, "cells", counts=True)
    rows = Side(city.origins, city.origin_source)
    return known_cells(pairs, rows, Side(city.destinations, city.destination_source))


def _true_cells(truth: Ints, positions: Path | None, percent: int, seed: int | None) -> Ints:
    if positions is None:
        # One order serves every percentage, so 20% holds the cells of 10%.
        order = np.random.default_rng(seed).permutation(truth.size)
        rows, columns = np.divmod(order[: round(truth.size * percent / 100)], truth.shape[1])
    else:
        from ticodm.replication.published_files import read_cell_positions

        rows, columns = read_cell_positions(positions, (len(truth), truth.shape[1])).T
    known = np.full(truth.shape, FREE)
    known[rows, columns] = truth[rows, columns]
    return known
