"""A city's problems: joining its files into one, and narrowing it to a run's constraints."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ticodm.building.build import build_problem, with_bans
from ticodm.demo.names import LABEL
from ticodm.errors import InputError
from ticodm.files.values import Pairs
from ticodm.files.writing import atomic_path
from ticodm.inputs.labelled import map_parts
from ticodm.inputs.reading import read_input
from ticodm.posterior.problem_format import save_problem
from ticodm.problem.constraints import FREE, Constraints, make_constraints
from ticodm.problem.problem import Problem
from ticodm.study.config.schema import COARSE, split_constraints
from ticodm.study.intermediates import CostMatrix, load_matrix
from ticodm.study.links import load_links
from ticodm.study.reading import (
    Area,
    cells_in_city,
    city_reader,
    counts_in_area,
    fill_inputs,
    margins_of,
    sides_of,
)
from ticodm.study.totals import CityTotals, load_totals
from ticodm.support.arrays import Ints

_UNDECLARED = "are not among this run's constraints, but they shape it"
_UNBOUND = "the constraints of this run do not include it"


@dataclass(frozen=True)
class ProblemSettings:
    """All but the files of one problem, as `city_inputs.problem_settings` gives it."""

    options: dict[str, Any]  # the fields of `Inputs` that are not files
    columns: dict[str, str]
    area: Area
    is_closed: bool  # its totals count only the trips with both ends inside the city
    has_surroundings: bool  # its totals cover more zones than the area's
    costed_modes: list[str]  # the mode of each file of `mode_cost`
    segments_are_shares: bool
    synthetic: bool
    withheld: dict[str, str]  # the city's keys that this problem does not take, and why
    is_skimmed: bool  # its costs are the times of its network
    is_part: bool  # a closed run of a city whose own files are for its open one


def assemble_problem(
    *, settings: ProblemSettings, mode_cost: tuple[Path, ...] = (), problem: Path, **files: Path
) -> None:
    """Build a problem as the command line would, from the files of `city_inputs.problem_files`."""
    city = load_totals(files["totals"]) if "totals" in files else None
    closed_city = city if settings.is_closed else None
    typed = _inputs_in_area(files, settings, closed_city)
    typed |= _inputs_from_earlier_steps(files, settings, city)
    paths: dict[str, Any] = dict(files)
    if mode_cost:
        paths["mode_cost"] = dict(zip(settings.costed_modes, mode_cost, strict=True))
    built = build_problem(
        fill_inputs(settings.options, paths, typed, settings.columns),
        sides=sides_of(closed_city) if closed_city else None,
        segments_are_shares=settings.segments_are_shares,
        notes=[f"{LABEL}."] if settings.synthetic else [],
        withheld=settings.withheld,
        network_gives_costs=settings.is_skimmed,
    )
    if closed_city and built.shape != closed_city.shape:
        raise InputError(
            f"{files['coarse_flows']} does not have the groups of all the city's zones. "
            "List the zones that it covers as `area`."
        )
    save_problem(built, problem)


def _inputs_in_area(
    files: dict[str, Path], settings: ProblemSettings, closed_city: CityTotals | None
) -> dict[str, Any]:
    """The inputs that depend on the city's area and levels, by name.

    `closed_city` holds the zones of a closed problem, to which `build_problem` cuts its totals.
    """
    options = settings.options
    reader = city_reader(settings.area, files, settings.columns, options)
    typed = reader.counts_and_maps(files, is_open=options["open"])
    if closed_city:
        if closed_city.flows:
            typed |= margins_of(closed_city)
        if settings.is_part and "cells" in files:
            cells = read_input(
                "cells",
                files["cells"],
                settings.columns,
                round=options["round"],
                layers=reader.layers,
            )
            typed["cells"] = map_parts(partial(cells_in_city, city=closed_city), cells)
    elif settings.has_surroundings:
        typed["area"] = reader.zones
    elif reader.zones:
        typed |= counts_in_area(typed, reader.zones)
    return typed


def _inputs_from_earlier_steps(
    files: dict[str, Path], settings: ProblemSettings, city: CityTotals | None
) -> dict[str, Any]:
    """The costs and the network that other jobs have made, by the name of the input."""
    typed: dict[str, Any] = {}
    if city and "matrix" in files:
        costs = load_matrix(files["matrix"], files["matrix_notes"], city)
        typed["cost"] = _cost_pairs(costs)
        typed["cost_unit"] = settings.options["cost_unit"] or costs.unit
    if "network" in files:
        typed["network"] = _network(files["network"], files.get("facilities"))
    return typed


def _network(links: Path, facilities: Path | None) -> Any:
    """The `network` input: a model's links, or streets with the facilities at which zones load."""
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


# The constraints that a closed run names, such as `rows` or `both10`.


def declare_true_cells(
    *, truth: Path, positions: Path | None = None, percent: int, seed: int | None, known: Path
) -> None:
    """Write a matrix (origin, destination) with some true cells, and FREE for the others.

    The cells are those listed in `positions`, or else a random `percent` of them all.
    """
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
    with atomic_path(known) as unfinished:
        np.save(unfinished, cells)


def constrained(
    problem: Problem, name: str, true_cells: Ints | None = None, *, by_origin: bool = True
) -> Problem:
    """A city's closed problem under only the constraints that `name` spells, such as `both10`.

    `true_cells` (origin, destination) replace the city's known cells. A margin that no longer
    binds still gives the sizes of its zones, and a note says so. `by_origin` is false for a model
    that takes no notice of the origins' sizes.
    """
    original = problem.constraints
    constraints = _named_constraints(problem, name, true_cells)
    if true_cells is None and problem.segments and problem.is_known:
        return problem  # its cells meet all its totals, which tell its classes apart
    unused = {}
    if original.blocks and not constraints.blocks:
        unused["coarse_flows"] = _UNBOUND
    if constraints.destination_totals is None and problem.jobs is not None:
        unused["destinations"] = _UNBOUND

    workers = None
    jobs = problem.jobs
    notes = problem.notes
    if constraints.origin_totals is None:
        workers = problem.origin_sizes
        if original.origin_totals is not None and by_origin:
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
    if problem.segments and constraints.summed_axes != original.summed_axes:
        if problem.is_assigned_by_class:
            raise InputError(
                f"A run with the constraints `{name}` does not meet the trip ends by class, which "
                "its assignment needs. List one with `constraints: given`."
            )
        problem = replace(problem, segments=None)
        notes += ("Only the sums of the segments are used, as this run does not meet them.",)
    if problem.layering.totals and constraints.summed_axes != original.summed_axes:
        problem = replace(problem, layering=replace(problem.layering, totals=None))
        notes += ("Only the day's sums of the trip ends are used, as this run does not meet them.",)
    if true_cells is not None:
        problem = replace(problem, layering=replace(problem.layering, known=None))

    problem = replace(problem, constraints=constraints, workers=workers, jobs=jobs, notes=notes)
    problem = replace(problem, account=problem.account.without(unused))
    return problem if true_cells is None else with_bans(problem)


def _named_constraints(problem: Problem, name: str, true_cells: Ints | None) -> Constraints:
    """Those of the problem's constraints that `name` spells, with any `true_cells` as known."""
    original = problem.constraints
    kind, _ = split_constraints(name)
    if kind != "none" and original.total is None:
        raise InputError(f"The constraints `{kind}` need totals, and the city has none.")
    city_cells = None if original.free.all() else original.known
    return make_constraints(
        problem.shape,
        origin_totals=original.origin_totals if kind in ("rows", "both") else None,
        destination_totals=original.destination_totals if kind in ("columns", "both") else None,
        total=None if kind == "none" else original.total,
        known=city_cells if true_cells is None else true_cells,
        blocks=original.blocks if name.endswith(COARSE) else None,
        origins=problem.origins,
        destinations=problem.destinations,
    )
