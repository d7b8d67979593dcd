"""From raw files straight to the problem of a run whose trips cross the city's boundary."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.census.distance_bands import read_distance_bands
from ticodm.demo.names import LABEL
from ticodm.files.vector import select_zones, zone_ids
from ticodm.inputs.labelled import positions
from ticodm.inputs.readers import INPUTS
from ticodm.problem.build import build_problem
from ticodm.problem.store import save_problem
from ticodm.study.config.area import Area
from ticodm.study.intermediates.costs import load_matrix
from ticodm.study.intermediates.totals import load_totals
from ticodm.study.reading import AREA, Reading, in_city_terms

_COUNTS = ("origins", "destinations", "jobs")


@dataclass(frozen=True)
class OpenSettings:
    """What `open_runs.open_settings` gives."""

    area: Area
    has_surroundings: bool
    columns: dict[str, str]
    options: dict[str, Any]
    synthetic: bool


def assemble_open_problem(*, settings: OpenSettings, problem: Path, **files: Path) -> None:
    """`files` are the raw files by role, and perhaps a `matrix` of costs from an earlier step."""
    read = Reading(settings.area, files.get("lookup"), settings.columns, settings.options["round"])
    given = _inputs(files, read) | settings.options
    if "lodes_aux" in files:
        ends = files["destinations"]
        is_open = given["open"]
        given["destinations"] = read.trip_ends(
            "destinations", ends, aux=files["lodes_aux"], is_open=is_open
        )
    area = sorted({*(read.origins or ()), *(read.destinations or ())})
    if settings.has_surroundings:
        given["area"] = area
    elif area:
        given |= _cut({role: given[role] for role in _COUNTS if role in given}, area)
    if "matrix" in files:
        matrix = load_matrix(files["matrix"], files["matrix_notes"], load_totals(files["totals"]))
        given |= {"cost": matrix, "cost_unit": given["cost_unit"] or matrix.attrs["unit"]}
    with in_city_terms():
        built = build_problem(**given, notes=[f"{LABEL}."] if settings.synthetic else [])
    save_problem(built, problem)


def _inputs(files: dict[str, Path], read: Reading) -> dict[str, Any]:
    """The arguments of `build_problem` that come from files."""
    given = {
        role: read.input(role, files[role]) for role in files.keys() & INPUTS.keys() - {"jobs"}
    }
    if "jobs" in files:
        given["jobs"] = read.jobs(files["jobs"], files.get("zone_changes"))
    if "distances" in files:
        # They are counted apart from any coarse flows, and so could not add up to them.
        role = "residents" if "coarse_flows" in files else "origins"
        given[role] = _residents(files["distances"])
    if "flows" in files:
        given |= _margins(files["flows"], read)
    if "destination_zones" in files:
        known = [zone for role in _COUNTS if role in given for zone in given[role].index]
        ends = read.input("zones", files["destination_zones"])
        given["zones"] = _joined(given["zones"], ends, known)
    return given


def _residents(path: Path) -> pd.Series:
    bands = read_distance_bands(path)
    residents = pd.Series(bands.to_numpy().sum(1), bands.index)
    note = (
        f"The residents are those with a fixed workplace in {path.name}, the census table of "
        "distance travelled to work. The census flows are not among this run's inputs."
    )
    residents.attrs = {"source": str(path), "notes": (note,)}
    return residents


def _margins(path: Path, read: Reading) -> dict[str, pd.Series]:
    """The sums of the whole file. A zone of the area that it leaves out has zero."""
    pairs = read.flows(path, is_cut=False)
    note = f"The totals are the margins of the whole of {path.name}, which is the true table."
    margins = {}
    for end, own in (("origin", read.origins), ("destination", read.destinations)):
        sums = pairs.groupby(end)["value"].sum()
        sums = sums.reindex(sums.index.union(own or []), fill_value=0)
        sums.attrs = {"source": str(path), "notes": (note, *pairs.attrs["notes"])}
        margins[f"{end}s"] = sums
    return margins


def _cut(counts: dict[str, pd.Series], area: list[str]) -> dict[str, pd.Series]:
    listed = pd.Index(list({zone: None for each in counts.values() for zone in each.index}))
    positions(listed, area, counts["origins"].attrs["source"], AREA)
    return {role: each[each.index.isin(area)] for role, each in counts.items()}


def _joined(starts: Any, ends: Any, known: list[str]) -> Any:
    """Two files of zones as one. A zone that is in both has its shape from the first."""
    first, second = (select_zones(each, zone_ids(each, like=known)) for each in (starts, ends))
    zones = pd.concat([first, second[~second.index.isin(first.index)].to_crs(first.crs)])
    zones.attrs = first.attrs
    return zones
