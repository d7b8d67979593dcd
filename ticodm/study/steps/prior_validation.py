"""Scores of the overdispersed model and its rivals, a row for each run."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Literal

import numpy as np

from ticodm.geography.straight import straight_costs
from ticodm.models.overdispersed.separation import Variant
from ticodm.priors.districts import read_districts
from ticodm.priors.examples import Example
from ticodm.priors.fit import make_cases
from ticodm.priors.validation import held_out, rows_only, run_and_score
from ticodm.problem.problem import Problem
from ticodm.problem.store import load_problem
from ticodm.study.declared import constrained, load_constraints
from ticodm.study.metric_rows import Row, write_rows

_CITY_DRAWS = 1000
_DISTRICT_DRAWS = 500
_RIVALS = ("ipf", "harris-wilson", "poisson")


def score_districts(*, inputs: Variant | Literal["baselines"], table: Path, **files: Path) -> None:
    """One variant of the model on every district, or else the other models."""
    examples = read_districts(**files)
    rows = list(
        _rival_rows(examples) if inputs == "baselines" else _held_out_rows(examples, inputs)
    )
    write_rows(rows, table, columns=list(rows[0]))


def score_city(
    *, problem: Path, constraints: list[Path], truth: Path, city: str, table: Path
) -> None:
    """Costs come from the polygons, as they do for `ticodm reconstruct --zones`."""
    whole, true_table = load_problem(problem), np.load(truth)
    assert whole.layout is not None
    cost = straight_costs(whole.layout.origin_shapes, whole.layout.destination_shapes)
    whole = replace(whole, cost=cost, cost_from_layout=True, mean_cost=None)
    rows = [
        {"case": city, "constraints": path.stem, "inputs": "polygons", "area": city}
        | run_and_score(
            model, constrained(whole, load_constraints(path)), true_table, draws=_CITY_DRAWS
        )
        for path in constraints
        for model in ("overdispersed", *_RIVALS)
    ]
    write_rows(rows, table, columns=list(rows[0]))


def _held_out_rows(examples: Sequence[Example], variant: Variant) -> Iterator[Row]:
    for case, prior in held_out(make_cases(examples, [variant])):
        problems = (
            [case.problem, rows_only(case.problem)] if variant == "polygons" else [case.problem]
        )
        for problem in problems:
            yield _row(case.example, problem, variant, "overdispersed", prior=prior)


def _rival_rows(examples: Sequence[Example]) -> Iterator[Row]:
    for example in examples:
        problem = example.problem("polygons")
        for model in _RIVALS:
            yield _row(example, problem, "polygons", model)
            yield _row(example, rows_only(problem), "polygons", model)


def _row(example: Example, problem: Problem, inputs: str, model: str, **options: object) -> Row:
    labels = {"case": "districts", "constraints": problem.constraints.kind, "inputs": inputs}
    scores = run_and_score(model, problem, example.table, draws=_DISTRICT_DRAWS, **options)
    return labels | {"area": example.area} | scores
