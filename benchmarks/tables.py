"""Tables at a fixed intensity. Kernels are compiled before any timing."""

from collections.abc import Callable, Iterator

import numpy as np
from numpy.random import default_rng
from scipy.stats import random_table

from benchmarks.cases import Case, synthetic
from benchmarks.measure import Row, figure, median_cell_rate, speed_ratio, timed
from benchmarks.single_moves import MarkovBasisChain, gibbs_over_stored_basis
from ticodm import sample_tables
from ticodm.problem.constraints import make_constraints
from ticodm.support.arrays import Floats
from ticodm.tables.conditional import ConditionalTables

DRAWS = 4000


def both_margins_rate(case: Case, intensity: Floats, draws: int = DRAWS) -> float:
    """Effective draws a second of the median cell, from `sample_tables` with both margins."""
    sample_tables(intensity, case.rows, case.columns, draws=1)
    return median_cell_rate(
        lambda: sample_tables(intensity, case.rows, case.columns, draws=draws, seed=0)
    )


def against_single_moves(case: Case) -> Iterator[Row]:
    """`sample_tables` against single Gibbs moves, compiled and in Python.

    The gain from the method is the first row; the second is mostly that of compiling.
    """
    start = sample_tables(case.intensity, case.rows, case.columns, draws=1, seed=0)[0]
    chain = MarkovBasisChain(case.problem.constraints, case.intensity, "gibbs")
    rng = default_rng(0)
    chain.run(rng, start, 1)
    compiled = median_cell_rate(lambda: chain.run(rng, start, DRAWS, 500))
    ours = both_margins_rate(case, case.intensity)
    yield speed_ratio("Both margins, median cell", ours, "single Gibbs moves, compiled", compiled)
    interpreted = median_cell_rate(
        lambda: gibbs_over_stored_basis(start, case.intensity, 200_000, 100), repeats=1
    )
    yield speed_ratio("The same", ours, "single Gibbs moves, in Python", interpreted)


def against_random_table(case: Case) -> Iterator[Row]:
    """`sample_tables` against SciPy's `random_table`, which needs a constant intensity."""
    theirs = median_cell_rate(lambda: random_table(case.rows, case.columns, seed=0).rvs(DRAWS))
    ours = both_margins_rate(case, np.ones(case.cost.shape))
    yield speed_ratio("The same, constant intensity", ours, "`random_table`", theirs)


def against_multinomial(case: Case) -> Iterator[Row]:
    """`sample_tables` with row sums only, against NumPy's multinomial draws."""
    shares = case.intensity / case.intensity.sum(1, keepdims=True)
    rng = default_rng(0)
    sample_tables(shares, case.rows, draws=DRAWS)
    ours = median_cell_rate(lambda: sample_tables(shares, case.rows, draws=DRAWS, seed=0))
    theirs = median_cell_rate(lambda: rng.multinomial(case.rows, shares, (DRAWS, len(shares))))
    yield speed_ratio("Row sums only", ours, "`Generator.multinomial`", theirs)


def scaling(case: Case) -> Iterator[Row]:
    """How the time for an effective draw grows with ten times the cells, or the trips."""
    (height, width) = case.cost.shape
    trips = int(case.rows.sum())
    small = synthetic(height, width, trips)
    base = both_margins_rate(small, small.intensity, draws=1000)
    larger = round(height * 10**0.5), round(width * 10**0.5)
    for measure, large in (
        ("Ten times the cells, as many trips in each", synthetic(*larger, 10 * trips)),
        ("Ten times the trips", synthetic(height, width, 10 * trips)),
    ):
        rate = both_margins_rate(large, large.intensity, draws=1000)
        result = f"{figure(base / rate)}x the time"
        yield Row(measure, f"{figure(rate)}/s", f"{small.name}: {figure(base)}/s", result)


def merged_surroundings(_: Case) -> Iterator[Row]:
    """A town of 25 zones among 45 ever larger ones, with cells from a hundredth to millions."""
    rng = default_rng(0)
    reach = np.append(rng.uniform(0, 5, 25), np.geomspace(6, 300, 45))
    places = reach * np.exp(2j * np.pi * rng.random(70))
    sizes = np.append(np.full(25, 3000), np.geomspace(3000, 3e6, 45)).astype(np.int64)
    cost = np.abs(places[:, None] - places) + np.diag(reach / 8) + 0.5
    intensities = cost**-2.5 * rng.lognormal(0, 0.4, (1000, 70, 70))
    margins = make_constraints(cost.shape, origin_totals=sizes, destination_totals=sizes)
    ConditionalTables(margins, intensities[0]).draw(rng, intensities[0])

    def draw_all() -> None:
        ConditionalTables(margins, intensities[0]).draw_each(rng, intensities)

    seconds = timed(draw_all)[1]
    measure = f"1,000 fresh tables of 70 x 70, {sizes.sum() / 1e6:.0f} million trips"
    yield Row(measure, f"{figure(seconds)} s")


def other_libraries(case: Case) -> Iterator[Row]:
    """The time of one effective draw, beside that of one table from `ipfn` and `humanleague`."""
    import humanleague
    from ipfn.ipfn import ipfn

    seed = case.intensity
    margins = [case.rows, case.columns]
    axes = [[0], [1]]
    indices = [np.array(axis) for axis in axes]
    ours = f"{figure(1000 / both_margins_rate(case, seed))} ms a draw"
    rivals: list[tuple[str, Callable[[], object], str]] = [
        ("`ipfn`", lambda: ipfn(seed.copy(), margins, axes).iteration(), "one fractional table"),
        (
            "`humanleague.qisi`",
            lambda: humanleague.qisi(seed, indices, margins),
            "one integer table",
        ),
    ]
    for library, work, product in rivals:
        seconds = timed(work, repeats=3)[1]
        yield Row("Cambridge's margins", ours, f"{library}: {figure(1000 * seconds)} ms", product)
