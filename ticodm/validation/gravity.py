"""Doubly constrained gravity models, with their decay fitted on other tables."""

from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from ticodm.fitting.examples import Example
from ticodm.geography.straight import straight_costs
from ticodm.models.ipf import gravity
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.tables.fitting import fit_margins
from ticodm.validation.scoring import score_mean

# The exponents of distance, and the rates for each kilometre, that are tried.
DECAYS = {"power": np.arange(0.4, 4.5, 0.15), "exponential": np.geomspace(0.02, 1, 24)}

_MOST_TABLES, _MOST_CELLS = 20, 40_000


def gravity_table(problem: Problem, form: str, decay: float) -> Floats:
    """Costs are in metres. Known cells are taken as they are, and jobs stand in for totals."""
    km, given = problem.cost / 1000, problem.constraints
    logs = -decay * (np.log(km) if form == "power" else km)
    seed = np.exp(np.maximum(logs - logs.max(1, keepdims=True), -30)) * given.free
    sizes = gravity(problem, exponent=0)
    rows = sizes.sum(1) if given.origin_totals is None else given.origin_totals
    columns = sizes.sum(0) if given.destination_totals is None else given.destination_totals
    rows, columns = (
        np.maximum(side - given.fixed.sum(axis), 0) for side, axis in ((rows, 1), (columns, 0))
    )
    columns = columns * (rows.sum() / columns.sum())
    return given.fixed + fit_margins(seed, rows, columns, tolerance=1e-3)


def decay_profile(examples: Sequence[Example]) -> dict[str, Floats]:
    """The mean CPC of some of a set's tables at each decay."""
    examples = [each for each in examples if each.table.size <= _MOST_CELLS]
    examples = examples[:: -(-len(examples) // _MOST_TABLES)]
    found = {form: np.zeros(len(decays)) for form, decays in DECAYS.items()}
    for example in examples:
        problem = mapped_problem(example)
        for form, decays in DECAYS.items():
            tables = (gravity_table(problem, form, decay) for decay in decays)
            found[form] += [score_mean(table, example.table)["cpc"] for table in tables]
    return {form: total / len(examples) for form, total in found.items()}


def best_decays(profiles: Iterable[dict[str, Floats]]) -> dict[str, float]:
    """The decay of each form with the best CPC over these sets."""
    profiles = list(profiles)
    return {
        form: float(decays[np.sum([each[form] for each in profiles], 0).argmax()])
        for form, decays in DECAYS.items()
    }


def mapped_problem(example: Example) -> Problem:
    """Both margins and polygons, with the costs that `ticodm reconstruct --zones` makes of them."""
    cost = straight_costs(example.origins.shapes, example.destinations.shapes)
    return replace(example.problem("polygons"), cost=cost)
