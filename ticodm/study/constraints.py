"""A city's closed problem under the constraints that a run names, such as `rows` or `both10`."""

from dataclasses import replace

from ticodm.errors import InputError
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.support import with_bans
from ticodm.study.config.names import COARSE, split_constraints
from ticodm.support.arrays import Ints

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
