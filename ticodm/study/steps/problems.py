"""From a city's files to its inputs and so to a problem, and the true cells that a run declares."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.demo.names import LABEL
from ticodm.errors import InputError
from ticodm.files.atomic import atomic_path
from ticodm.files.omissions import extended, omission
from ticodm.inputs.declaration import READERS, Inputs
from ticodm.inputs.labelled import positions
from ticodm.inputs.reading import read_input
from ticodm.problem.build import build_problem
from ticodm.problem.constraints import FREE
from ticodm.problem.store import save_problem
from ticodm.study.config.area import Area
from ticodm.study.config.names import CLOSED_KIND
from ticodm.study.intermediates.costs import load_matrix
from ticodm.study.intermediates.links import load_counts, load_links
from ticodm.study.intermediates.totals import Totals, load_totals
from ticodm.study.reading import AREA, COUNTS, Reading, sides_of
from ticodm.support.arrays import Mask


@dataclass(frozen=True)
class ProblemSettings:
    """What `city_inputs.problem_settings` gives."""

    options: dict[str, Any]
    columns: dict[str, str]
    area: Area
    kind: str
    has_surroundings: bool
    costed_modes: list[str]
    segments_are_shares: bool
    synthetic: bool
    withheld: dict[str, str]
    is_skimmed: bool  # its costs are the times of its network
    is_part: bool  # a closed run of a city whose own files are for its open one


def assemble_problem(
    *, settings: ProblemSettings, mode_cost: tuple[Path, ...] = (), problem: Path, **files: Path
) -> None:
    """`files` are those of `city_inputs.problem_files`."""
    city = load_totals(files["totals"]) if "totals" in files else None
    has_fractions = settings.options["round"] or settings.options["ends_error"] is not None
    read = Reading(settings.area, files.get("lookup"), settings.columns, has_fractions)
    made = read.counts_and_zones(files, is_open=settings.options["open"])
    area = sorted({*(read.origins or ()), *(read.destinations or ())})
    closed = city if settings.kind == CLOSED_KIND else None
    if closed and closed.flows:
        made["origins"] = pd.Series(closed.origin_totals, closed.origins)
        made["destinations"] = pd.Series(closed.destination_totals, closed.destinations)
        made["origins"].attrs = made["destinations"].attrs = closed.flows
    elif settings.has_surroundings:
        made["area"] = area
    elif area and not closed:
        made |= _cut({role: made[role] for role in COUNTS if role in made}, area)
    if closed and settings.is_part and "cells" in files:
        cells = read_input(
            "cells", files["cells"], settings.columns, round=settings.options["round"]
        )
        made["cells"] = _cells_inside(cells, closed)
    if city and "matrix" in files:
        made["cost"] = matrix = load_matrix(files["matrix"], files["matrix_notes"], city)
        made["cost_unit"] = settings.options["cost_unit"] or matrix.attrs["unit"]
    if "network" in files:
        made["network"] = _network(files["network"], files.get("facilities"))
    if "placed_counts" in files:
        made["counts"] = load_counts(files["placed_counts"])
    given: dict[str, Any] = {
        role: files[role] for role in files.keys() & READERS.keys() - made.keys()
    }
    if mode_cost:
        given["mode_cost"] = dict(zip(settings.costed_modes, mode_cost, strict=True))
    columns = {key: name for key, name in settings.columns.items() if key.split(".")[0] in given}
    built = build_problem(
        Inputs(**settings.options | given | made, column=columns),
        sides=sides_of(closed) if closed else None,
        segments_are_shares=settings.segments_are_shares,
        notes=[f"{LABEL}."] * settings.synthetic,
        withheld=settings.withheld,
        network_gives_costs=settings.is_skimmed,
    )
    if closed and built.shape != closed.shape:
        raise InputError(
            f"{files['coarse_flows']} does not have the groups of all the city's zones. "
            "List the zones that it covers as `area`."
        )
    save_problem(built, problem)


def _network(links: Path, facilities: Path | None) -> Any:
    """A model's network, or streets with the facilities at which zones load."""
    from ticodm.geography.facilities import load_facilities
    from ticodm.inputs.streets import StreetMap

    read = load_links(links)
    return read if facilities is None else StreetMap(None, (read, load_facilities(facilities)))


def _cut(counts: dict[str, pd.Series], area: list[str]) -> dict[str, pd.Series]:
    listed = pd.Index(list({zone: None for each in counts.values() for zone in each.index}))
    positions(listed, area, counts["origins"].attrs["source"], AREA)
    return {role: _kept(each, each.index.isin(area), each.index) for role, each in counts.items()}


def _cells_inside(cells: pd.DataFrame, city: Totals) -> pd.DataFrame:
    is_kept = cells["origin"].isin(city.origins) & cells["destination"].isin(city.destinations)
    return _kept(cells, is_kept.to_numpy(), cells["origin"] + " to " + cells["destination"])


def _kept(data: Any, is_kept: Mask, names: Any) -> Any:
    counts = data["value"] if isinstance(data, pd.DataFrame) else data
    cut = omission(f"what lies outside {AREA}", names[~is_kept], counts[~is_kept].sum())
    kept = data[is_kept]
    kept.attrs = extended(data.attrs, omissions=[cut] * bool(cut.named))
    return kept


def declare_true_cells(
    *, truth: Path, positions: Path | None = None, percent: int, seed: int | None, known: Path
) -> None:
    table = np.load(truth)
    if positions is None:
        # One order serves every percentage, so 20% holds the cells of 10%.
        order = np.random.default_rng(seed).permutation(table.size)
        rows, columns = np.divmod(order[: round(table.size * percent / 100)], table.shape[1])
    else:
        from ticodm.replication.published_files import read_cell_positions

        rows, columns = read_cell_positions(positions, (len(table), table.shape[1])).T
    cells = np.full(table.shape, FREE)
    cells[rows, columns] = table[rows, columns]
    with atomic_path(known) as partial:
        np.save(partial, cells)
