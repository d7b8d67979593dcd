import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from tests.oracles import SIGNIFICANCE, STANDARD_ERRORS, enumerate_tables, fit_to_law
from ticodm.errors import InputError
from ticodm.models.ipf import fit_and_round
from ticodm.problem.constraints import FREE, POOLED, Blocks, make_constraints
from ticodm.tables.balancing import balance
from ticodm.tables.block_moves import choose_partners, sweep_strips
from ticodm.tables.block_space import block_space, solve_for_table
from ticodm.tables.conditional import ConditionalTables

MARGINS = ["both", "rows", "columns", "none"]


def summed(tables, starts, ends):
    return (
        np.eye(max(starts) + 1, dtype=int)[starts].T
        @ tables
        @ np.eye(max(ends) + 1, dtype=int)[ends]
    )


def constraints_of(table, starts, ends, margins="both", known=None, inner=None):
    """All that a table meets. Blocks between groups from `inner` onwards are pooled."""
    trips, pooled = summed(table, starts, ends), 0
    if inner is not None:
        pooled, trips[inner:, inner:] = int(trips[inner:, inner:].sum()), POOLED
    names = [
        tuple(f"{letter}{k}" for k in range(n)) for letter, n in zip("GH", trips.shape, strict=True)
    ]
    return make_constraints(
        table.shape,
        origin_totals=table.sum(1) if margins in ("both", "rows") else None,
        destination_totals=table.sum(0) if margins in ("both", "columns") else None,
        known=None if known is None else np.where(known, table, FREE),
        blocks=Blocks(np.array(starts), np.array(ends), *names, trips, pooled),
    )


def every_table(table, starts, ends, margins, known, inner):
    cells = {} if known is None else {(i, j): table[i, j] for i, j in np.argwhere(known)}
    rows = table.sum(1) if margins in ("both", "rows") else None
    columns = table.sum(0) if margins in ("both", "columns") else None
    tables = enumerate_tables(table.shape, rows, columns, int(table.sum()), cells)
    same = summed(tables, starts, ends) == summed(table, starts, ends)
    if inner is not None:
        same[:, inner:, inner:] = True
    return tables[same.all((1, 2))]


SMALL = np.array([[1, 0, 1, 0], [0, 2, 0, 1], [1, 0, 1, 1]])
SQUARE = np.array([[0, 2, 1, 0], [0, 0, 1, 1], [1, 1, 0, 1], [1, 0, 1, 0]])
CORNER = np.arange(12).reshape(3, 4) == 5
CASES = {
    **{each: (SMALL, [0, 0, 1], [0, 1, 0, 1], each, None, None) for each in MARGINS},
    **{f"{each}, a cell": (SMALL, [0, 0, 1], [0, 0, 1, 1], each, CORNER, None) for each in MARGINS},
    **{f"{each}, pooled": (SMALL, [0, 1, 2], [0, 0, 1, 2], each, None, 1) for each in MARGINS[:3]},
    "pairs": (SQUARE, [0, 0, 1, 1], [0, 0, 1, 1], "both", None, None),
    # No swap changes the two free cells of a block on the diagonal.
    "no diagonal": (SQUARE, [0, 0, 1, 1], [0, 0, 1, 1], "both", np.eye(4, dtype=bool), None),
}


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_draws_have_the_exact_law(case):
    rng = np.random.default_rng(1)
    intensity = rng.lognormal(0, 0.5, case[0].shape)
    sampler = ConditionalTables(constraints_of(*case), np.ones(intensity.shape))
    draws = sampler.draw_each(rng, np.tile(intensity, (3000, 1, 1)))
    tables = every_table(*case)
    assert len(tables) > 2
    assert fit_to_law(draws, tables, intensity) > SIGNIFICANCE


def random_case(seed, margins, *, shape, trips, share):
    rng = np.random.default_rng(seed)
    table = rng.multinomial(trips, rng.dirichlet(np.ones(np.prod(shape)))).reshape(shape)
    starts, ends = (np.unique(rng.integers(3, size=n), return_inverse=True)[1] for n in shape)
    inner = 1 if rng.random() < 0.3 and min(starts.max(), ends.max()) else None
    return table, starts, ends, margins, rng.random(shape) < share, inner


def test_one_chain_reaches_every_table_whichever_cells_are_known():
    rng, sizes = np.random.default_rng(0), []
    for seed in range(40):
        case = random_case(seed, "both", shape=(4, 4), trips=8, share=0.2)
        constraints = constraints_of(*case)
        space, table = block_space(constraints), (case[0] - constraints.fixed).ravel()
        left = {(each - constraints.fixed).tobytes() for each in every_table(*case)}
        sizes.append(len(left))
        means = space.free * 0.5
        partners = choose_partners(rng, space, means)
        for _ in range(20_000):
            sweep_strips(rng, space, partners, means, table, 1)
            left.discard(table.tobytes())
            if not left:
                break
        assert not left
    assert sum(size > 1 for size in sizes) > 20


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    st.integers(0, 10**6),
    st.sampled_from(MARGINS),
    st.tuples(st.integers(1, 7), st.integers(1, 7)),
    st.sampled_from([1, 12, 300, 10**5]),
    st.sampled_from([0, 0.1, 0.5, 1]),
)
def test_every_draw_meets_every_constraint(seed, margins, shape, trips, share):
    constraints = constraints_of(*random_case(seed, margins, shape=shape, trips=trips, share=share))
    rng = np.random.default_rng(seed)
    intensities = rng.lognormal(0, 2, (5, *shape))
    assert constraints.admits(
        ConditionalTables(constraints, intensities[0]).draw_each(rng, intensities)
    )
    assert constraints.admits(fit_and_round(intensities[0], constraints))


def test_large_counts_have_the_normal_law():
    rng = np.random.default_rng(2)
    intensity = rng.lognormal(6, 1, (6, 6)) * (1 + 20 * np.eye(6))
    groups = [0, 0, 0, 1, 1, 2]
    constraints = constraints_of(rng.poisson(intensity), groups, groups)
    labels = constraints.blocks.labels
    mean = balance(intensity, constraints.sums, blocks=(labels, constraints.blocks.sums)).ravel()
    design = (
        np.vstack([np.eye(9)[each.ravel()].T for each in (*np.indices((6, 6)), labels)]) * mean**0.5
    )
    variance = mean * (1 - np.diag(np.linalg.pinv(design) @ design))
    varies, count = variance > 1, 1500
    draws = ConditionalTables(constraints, intensity).draw_each(
        rng, np.tile(intensity, (count, 1, 1))
    )
    scores = (draws.reshape(count, -1) - mean)[:, varies] / np.sqrt(variance[varies])
    assert np.abs(scores.mean(0)).max() < STANDARD_ERRORS / np.sqrt(count)
    assert np.abs(scores.var(0) - 1).max() < STANDARD_ERRORS * np.sqrt(2 / count)


def test_too_few_sweeps_fail_the_check():
    rng = np.random.default_rng(3)
    intensity, groups = rng.lognormal(3, 1, (12, 12)), np.arange(12) // 4
    sampler = ConditionalTables(constraints_of(rng.poisson(intensity), groups, groups), intensity)
    assert sampler.check(rng, lambda _: intensity[None], 1000).passed
    sampler.sampler.sweeps = 1
    assert not sampler.check(rng, lambda _: intensity[None], 1000).passed


def test_a_table_that_breaks_only_a_block_is_not_admitted():
    constraints = constraints_of(SQUARE, [0, 0, 1, 1], [0, 0, 1, 1])
    moved = SQUARE.copy()
    moved[np.ix_([0, 2], [1, 3])] += [[-1, 1], [1, -1]]
    assert constraints.admits(SQUARE) and not constraints.admits(np.stack([SQUARE, moved]))


def test_integer_programming_finds_a_table():
    constraints = constraints_of(*CASES["no diagonal"])
    assert constraints.admits(
        solve_for_table(block_space(constraints), constraints.blocks).reshape(4, 4)
    )


def test_what_no_whole_numbers_meet_is_refused_with_its_groups():
    """Half a trip in each of the eight free cells would meet every sum."""
    free = np.array([[1, 0, 1, 0], [0, 1, 0, 1], [1, 0, 0, 1], [0, 1, 1, 0]], bool)
    groups = np.array([0, 0, 1, 1])
    constraints = make_constraints(
        (4, 4),
        origin_totals=[1] * 4,
        destination_totals=[1] * 4,
        known=np.where(free, FREE, 0),
        blocks=Blocks(groups, groups, ("N", "S"), ("N", "S"), np.ones((2, 2), int)),
    )
    with pytest.raises(InputError, match=r"No table meets the coarse flows.* [NS] to [NS] by 1"):
        ConditionalTables(constraints, np.ones((4, 4)))
