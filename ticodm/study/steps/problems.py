"""From a city's files to its inputs and so to a problem, and the true cells that a run declares."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.build import build_problem, with_bans
from ticodm.demo.names import LABEL
from ticodm.errors import InputError
from ticodm.files.omissions import omission
from ticodm.files.provenance import Provenance
from ticodm.files.writing import atomic_path
from ticodm.inputs.declaration import READERS, Inputs
from ticodm.inputs.labelled import Counts, Pairs, positions
from ticodm.inputs.reading import read_input
from ticodm.posterior.problem_format import save_problem
from ticodm.problem.constraints import FREE, make_constraints
from ticodm.problem.problem import Problem
from ticodm.study.config.schema import CLOSED_KIND, COARSE, split_constraints
from ticodm.study.intermediates import CostMatrix, load_counts, load_links, load_matrix
from ticodm.study.reading import AREA, COUNTS, Area, Reading, sides_of
from ticodm.study.totals import Totals, load_totals
from ticodm.support.arrays import Floats, Ints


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
        provenance = Provenance.from_dict(closed.flows)
        for name, ids, totals in (
            ("origins", closed.origins, closed.origin_totals),
            ("destinations", closed.destinations, closed.destination_totals),
        ):
            made[name] = Counts(provenance, pd.Index(ids), np.array(totals, float))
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
        costs = load_matrix(files["matrix"], files["matrix_notes"], city)
        made["cost"] = _cost_pairs(costs)
        made["cost_unit"] = settings.options["cost_unit"] or costs.unit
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


def _cost_pairs(costs: CostMatrix) -> Pairs:
    """The costs as an input, with the remarks of the steps that made them."""
    pairs = read_input("cost", costs.matrix)
    remarks = tuple(dict.fromkeys((*costs.remarks, *pairs.provenance.remarks)))
    provenance = replace(pairs.provenance, remarks=remarks)
    return replace(pairs, provenance=provenance, is_computed=costs.is_computed)


def _cut(counts: dict[str, Counts], area: list[str]) -> dict[str, Counts]:
    listed = pd.Index(list({zone: None for totals in counts.values() for zone in totals.ids}))
    positions(listed, area, counts["origins"].source, AREA)
    return {role: _counts_inside(totals, area) for role, totals in counts.items()}


def _counts_inside(counts: Counts, area: list[str]) -> Counts:
    is_kept = counts.ids.isin(area)
    provenance = _with_cut(counts.provenance, counts.ids[~is_kept], counts.values[~is_kept])
    ids, values = counts.ids[is_kept], counts.values[is_kept]
    return replace(counts, provenance=provenance, ids=ids, values=values)


def _cells_inside(cells: Pairs, city: Totals) -> Pairs:
    is_kept = cells.origins.isin(city.origins)[cells.rows]
    is_kept &= cells.destinations.isin(city.destinations)[cells.columns]
    outside = cells.to_frame()[~is_kept]
    names = outside["origin"] + " to " + outside["destination"]
    provenance = _with_cut(cells.provenance, names, cells.values[~is_kept])
    return replace(cells.subset(is_kept), provenance=provenance)


def _with_cut(provenance: Provenance, names: Iterable[str], counts: Floats) -> Provenance:
    cut = omission(f"what lies outside {AREA}", names, counts.sum())
    return provenance.extended(omissions=[cut]) if cut.named else provenance


def declare_true_cells(
    *, truth: Path, positions: Path | None = None, percent: int, seed: int | None, known: Path
) -> None:
    table = np.load(truth)
    if positions is None:
        # One order serves every percentage, so 20% holds the cells of 10%.
        order = np.random.default_rng(seed).permutation(table.size)
        rows, columns = np.divmod(order[: round(table.size * percent / 100)], table.shape[1])
    else:
        from ticodm.census.cambridge import read_cell_positions

        rows, columns = read_cell_positions(positions, (len(table), table.shape[1])).T
    cells = np.full(table.shape, FREE)
    cells[rows, columns] = table[rows, columns]
    with atomic_path(known) as partial:
        np.save(partial, cells)


# A city's closed problem under the constraints that a run names, such as `rows` or `both10`.

_UNDECLARED = "are not among this run's constraints, but they shape it"


def constrained(
    problem: Problem, name: str, true_cells: Ints | None = None, *, by_origin: bool = True
) -> Problem:
    """A margin that no longer binds still gives zone sizes.

    `by_origin` is false for a model that takes no notice of the origins' sizes.
    """
    given, kind = problem.constraints, split_constraints(name)[0]
    if kind != "none" and given.total is None:
        raise InputError(f"The constraints `{kind}` need totals, and the city has none.")
    own = None if given.free.all() else given.known
    constraints = make_constraints(
        problem.shape,
        origin_totals=given.origin_totals if kind in ("rows", "both") else None,
        destination_totals=given.destination_totals if kind in ("columns", "both") else None,
        total=None if kind == "none" else given.total,
        known=own if true_cells is None else true_cells,
        blocks=given.blocks if name.endswith(COARSE) else None,
        origins=problem.origins,
        destinations=problem.destinations,
    )
    workers, jobs, notes = None, problem.jobs, problem.notes
    unused, unbound = {}, "the constraints of this run do not include it"
    if given.blocks and not constraints.blocks:
        unused["coarse_flows"] = unbound
    if constraints.destination_totals is None and jobs is not None:
        unused["destinations"] = unbound
    if constraints.origin_totals is None:
        workers = problem.origin_sizes
        if problem.constraints.origin_totals is not None and by_origin:
            notes += (f"The origin totals {_UNDECLARED} as the sizes of the origins.",)
    if constraints.destination_totals is None and jobs is None:
        jobs = problem.destination_sizes
        if jobs is not None:
            notes += (
                f"There is no jobs file. The destination totals {_UNDECLARED} as the jobs, and "
                "any constant of the model that follows from the jobs follows from them.",
            )
    if constraints.total is None and (workers is not None or jobs is not problem.jobs):
        notes += (f"The city's totals {_UNDECLARED} through their sum, the expected trips.",)
    if problem.segments and constraints.summed_axes != given.summed_axes:
        problem = replace(problem, segments=None)
        notes += ("Only the sums of the segments are used, as this run does not meet them.",)
    problem = replace(problem, constraints=constraints, workers=workers, jobs=jobs, notes=notes)
    problem = replace(problem, account=problem.account.without(unused))
    return problem if true_cells is None else with_bans(problem)
