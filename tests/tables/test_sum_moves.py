"""Moves towards observed sums, against the enumerated law."""

import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.special import softmax
from scipy.stats import chisquare

from tests.oracles import SIGNIFICANCE, enumerate_tables, poisson_log_weights
from ticodm.problem.constraints import Blocks, known_from_cells, make_constraints
from ticodm.tables.sum_moves import SumMoves

ROWS, COLUMNS, GROUPS = [3, 2, 3], [2, 3, 3], np.array([0, 0, 1])
BLOCKS = Blocks(GROUPS, GROUPS, ("a", "b"), ("a", "b"), np.array([[3, 2], [2, 1]]))
CASES = {
    "both": {"origins": ROWS, "destinations": COLUMNS},
    "no diagonal": {
        "origins": ROWS,
        "destinations": COLUMNS,
        "cells": {(k, k): 0 for k in range(3)},
    },
    "blocks": {"origins": ROWS, "destinations": COLUMNS},
    "rows": {"origins": [2, 1, 2], "cells": {(0, 1): 1}},
    "columns": {"destinations": [2, 1, 1]},
    "total": {"total": 3},
}


@pytest.mark.parametrize("case", CASES)
def test_moves_reach_the_law_of_the_table_given_its_sums(case):
    rng, given, blocks = np.random.default_rng(0), CASES[case], BLOCKS if case == "blocks" else None
    constraints = make_constraints(
        (3, 3),
        origin_totals=given.get("origins"),
        destination_totals=given.get("destinations"),
        total=given.get("total"),
        known=known_from_cells((3, 3), given.get("cells", {})),
        blocks=blocks,
    )
    tables = enumerate_tables((3, 3), **given)
    tables = np.array([each for each in tables if constraints.admits(each)])
    means, weights = rng.lognormal(0, 0.5, (3, 3)), csr_array(rng.random((2, 9)).round(1) * 2)
    sums, errors = tables.reshape(-1, 9) @ weights.T, np.array([0.7, 1.5])
    values = sums[len(sums) // 2]
    misfits = (((sums - values) / errors) ** 2).sum(1)
    expected = 2000 * softmax(poisson_log_weights(tables, means) - misfits / 2)
    moves, seen = SumMoves(constraints, weights, errors), np.zeros(len(tables))
    for _ in range(2000):
        table, gaps = tables[0].copy(), sums[0] - values
        moves.move(rng, table, means, gaps, 1500)
        (place,) = np.flatnonzero((tables == table).all((1, 2)))
        seen[place] += 1
    assert gaps == pytest.approx(sums[place] - values)
    classes = np.unique(
        np.where(expected < 5, expected.argmax(), range(len(seen))), return_inverse=True
    )[1]
    assert classes.max() > 0
    assert (
        chisquare(*(np.bincount(classes, each) for each in (seen, expected))).pvalue > SIGNIFICANCE
    )
