"""Joining a cost to the totals, jobs and shapes."""

import json
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.demo.names import LABEL
from ticodm.problem.build import build_problem
from ticodm.problem.store import save_problem
from ticodm.study.matrices import load_matrix
from ticodm.study.totals import load_totals


def assemble(
    *,
    totals: Path,
    cost: Path,
    cost_notes: Path,
    jobs: Path | None = None,
    zones: Path | None = None,
    centroids: Path | None = None,
    from_layout: bool,
    mean_cost: float | None,
    mean_cost_error: float | None,
    synthetic: bool,
    problem: Path,
) -> None:
    """Write the problem with all the city's totals; a run swaps in its own constraints."""
    city = load_totals(totals)
    costs = load_matrix(cost, cost_notes, city)
    # A side with no totals takes its zones from the costs; a note then names their first source.
    is_implied = city.origin_totals is None
    costs.attrs["source"] = city.origin_source if is_implied else city.destination_source
    built = build_problem(
        origins=_by_zone(city.origin_totals, city.origins),
        destinations=_by_zone(city.destination_totals, city.destinations),
        total=city.total,
        cost=costs,
        jobs=None if jobs is None else _load_jobs(jobs, city.destinations),
        mean_cost=mean_cost,
        mean_cost_error=mean_cost_error,
        notes=[f"{LABEL}.", *city.notes] if synthetic else city.notes,
        **({} if zones is None else _shapes(zones, centroids)),
    )
    save_problem(replace(built, cost_from_layout=from_layout), problem)


def _by_zone(values: list[int] | None, zones: list[str]) -> pd.Series | None:
    return None if values is None else pd.Series(values, zones)


def _load_jobs(path: Path, zones: list[str]) -> pd.Series:
    saved = json.loads(path.read_bytes())
    jobs = pd.Series(saved["values"], zones)
    jobs.attrs = saved["attrs"]
    return jobs


def _shapes(zones: Path, centroids: Path | None) -> dict[str, Any]:
    from ticodm.files.zones import read_zones
    from ticodm.geography.area import load_area

    return {"zones": load_area(zones).shapes, "centroids": centroids and read_zones(centroids)}
