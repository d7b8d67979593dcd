from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from tests.oracles import constrain, enumerate_tables
from ticodm import InputError, sample_tables
from ticodm.models.ipf import fit_and_round
from ticodm.support.diagnostics import rhat_and_ess
from ticodm.tables.conditional import ConditionalTables
from ticodm.tables.moves import basis_size

seeded = settings(derandomize=True, deadline=None, max_examples=120, database=None)
shapes = st.tuples(st.integers(1, 6), st.integers(1, 6))


@st.composite
def feasible_cases(draw):
    shape = draw(shapes)
    table = draw(
        arrays(int, shape, elements=st.sampled_from([0, 0, 1, 2, 7, 300]), fill=st.nothing())
    )
    known = draw(arrays(bool, shape))
    intensity = 10.0 ** draw(arrays(int, shape, elements=st.integers(-12, 3)))
    sums = {"origins": table.sum(1), "destinations": table.sum(0), "total": table.sum()}
    names = draw(st.sampled_from([(), *((name,) for name in sums), *[tuple(sums)] * 4]))
    cells = {(i, j): table[i, j] for i, j in np.argwhere(known)}
    return intensity, {name: sums[name] for name in names} | {"cells": cells}


@seeded
@given(feasible_cases())
def test_every_draw_meets_every_constraint(case):
    intensity, sums = case
    constraints = constrain(intensity.shape, **sums)
    fresh = ConditionalTables(constraints, intensity).draw(
        np.random.default_rng(0), intensity[::-1]
    )
    rounded = fit_and_round(intensity, constraints)
    for table in [*sample_tables(intensity, **sums, draws=3, seed=0), fresh, rounded]:
        assert table.dtype.kind == "i" and table.min() >= 0
        assert all(table[cell] == count for cell, count in sums["cells"].items())
        for name, axis in (("origins", 1), ("destinations", 0), ("total", None)):
            assert name not in sums or np.array_equal(table.sum(axis), sums[name])


@seeded
@given(arrays(int, (3, 3), elements=st.integers(0, 2), fill=st.nothing()), arrays(bool, (3, 3)))
def test_constraints_are_refused_exactly_when_no_table_meets_them(table, forbidden):
    sums = {"origins": table.sum(1), "destinations": table.sum(0)}
    sums["cells"] = {tuple(cell): 0 for cell in np.argwhere(forbidden)}
    if len(enumerate_tables((3, 3), **sums)):
        assert not sample_tables(np.ones((3, 3)), **sums, draws=1)[0][forbidden].any()
    else:
        with pytest.raises(InputError):
            constrain((3, 3), **sums)


def test_an_impossible_problem_names_the_zones_at_fault():
    cells = {(i, j): 0 for i in (1, 2) for j in (0, 1)}
    with pytest.raises(InputError, match=r"origins 1, 2 must still send 8 .* destinations 2, .* 6"):
        sample_tables(np.ones((3, 3)), [4, 4, 4], [3, 3, 6], cells=cells)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"origins": [1, 2], "destinations": [2, 2]}, "sum to 3 .* to 4"),
        ({"origins": [1, 2], "total": 4}, "total is 4"),
        ({"origins": [1.5, 2]}, "whole numbers"),
        ({"origins": [1, 2, 3]}, "2 are needed"),
        ({"origins": [1, 2], "cells": {(0, 0): 2}}, "exceed the total of origin 0"),
        ({"cells": {(2, 0): 1}}, "not in the 2 x 2 table"),
        ({"cells": {(0, 0): -1}}, "zero or more"),
        ({"total": 3e9}, "past the limit"),
        ({"draws": 0}, "draws must be"),
        ({"draws": 10**13}, "memory"),
        ({"intensity": [[1, np.nan]]}, r"cells \(0, 1\)"),
        ({"intensity": [[0, 0], [1, 1]], "origins": [1, 1]}, "zero intensity"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(InputError, match=message):
        sample_tables(**{"intensity": np.ones((2, 2))} | arguments)


def test_zero_intensity_keeps_a_cell_empty():
    draws = sample_tables(1 - np.eye(3), [5, 5, 5], [5, 5, 5], draws=200, seed=0)
    assert not draws[:, range(3), range(3)].any()
    assert draws[:, 0, 1].std() > 0


def test_two_billion_trips_are_within_reach():
    margin = np.full(4, 500_000_000)
    draws = sample_tables(np.eye(4) + 1, margin, margin, draws=2, seed=0)
    assert (draws.sum(1) == margin).all() and (draws.sum(2) == margin).all()
    assert np.allclose(draws, (np.eye(4) + 1) * 1e8, rtol=1e-3)


def test_draws_are_seeded_and_nearly_independent():
    rng = np.random.default_rng(0)
    table = rng.poisson(rng.lognormal(2, 1, 8) * rng.lognormal(0, 0.5, (30, 8)))
    draws, again = (
        sample_tables(table + 0.5, table.sum(1), table.sum(0), seed=1) for _ in range(2)
    )
    assert np.array_equal(draws, again)
    assert np.nanmedian(rhat_and_ess(draws[None])[1]) > 0.85 * len(draws)


def test_basis_size_counts_the_rectangles_that_avoid_known_cells():
    free = np.random.default_rng(0).random((6, 5)) > 0.2
    cells = {tuple(cell): 1 for cell in np.argwhere(~free)}
    rectangles = sum(
        free[np.ix_(rows, columns)].all()
        for rows in combinations(range(6), 2)
        for columns in combinations(range(5), 2)
    )
    assert basis_size(constrain((6, 5), [10] * 6, [12] * 5, cells=cells)) == rectangles
    assert basis_size(constrain((6, 5), [10] * 6)) == 0


def test_cells_that_are_no_mapping_are_refused():
    with pytest.raises(InputError, match="cells must map"):
        sample_tables(np.ones((2, 2)), cells=np.ones((2, 2)))
