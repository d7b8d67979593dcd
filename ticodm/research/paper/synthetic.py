"""The paper's synthetic experiments: how fast the mean table converges at a fixed intensity.

`by_size` and `by_proposal` run them, and `plot_by_size` and `plot_by_proposal` draw their results.
The means and errors that they use also serve the figures of real runs.
"""

from collections.abc import Iterator, Mapping, Sequence
from itertools import product
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.random import Generator

from ticodm.figures.style import BLACK, BLUE, GREEN, VERMILION, new_figure, plain_log_ticks
from ticodm.problem.constraints import Constraints, make_constraints
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import kernel
from ticodm.tables.balancing import balance, both_margins
from ticodm.tables.moves import draw_cycle, draw_pair, gibbs_step, metropolis_step
from ticodm.tables.space import CellGroups, TableSpace, cell_groups, table_space

_SMALLEST = 1e-100  # an intensity that underflowed must still take the trips of its row

ErrorRow: TypeAlias = dict[str, Any]  # one point of a curve: its labels, its step and its error
CsvRow: TypeAlias = Mapping[str, str]  # as it is read back from a file
CsvRows: TypeAlias = Sequence[CsvRow]

_CHAINS = 1000  # whose tables are averaged
_SHAPES = ((2, 3), (33, 33))  # (origins, destinations) of the tables
_AGENTS = (100, 5000)  # trips in a table

_PROPOSALS: tuple[Literal["gibbs", "metropolis"], ...] = ("gibbs", "metropolis")
_RECORDED_STEPS = 40  # points on a curve, at most
_DETERRENCE = 3.0  # per side of the square, so that crossing it cuts trips twentyfold

_ERROR = "L1 error of the mean table (share of all trips)"
# The name and colour of each proposal.
_CURVES = {
    "metropolis": ("Metropolis-Hastings", VERMILION),
    "gibbs": ("Gibbs", BLUE),
    "direct": ("Direct sampling", GREEN),
}
# The words and line style for each mean that errors are measured against.
_REFERENCES = {
    "exact": ("", "-"),
    "long-run": (", against a long run", "-"),
    "paper": (", against the approximation", "--"),
}


class SyntheticTable(NamedTuple):
    """An intensity, and a table that has the margins of a draw from it."""

    intensity: Floats
    start: Ints


def synthetic_table(seed: int, shape: tuple[int, int], agents: int) -> SyntheticTable:
    """A gravity model between zones of log-normal size, scattered over a square."""
    rng = np.random.default_rng([seed, *shape])
    origins, destinations = (rng.random((count, 2)) for count in shape)
    distance = np.linalg.norm(origins[:, None] - destinations, axis=2)
    sizes = np.outer(*(rng.lognormal(0, 0.5, count) for count in shape))
    chances = sizes * np.exp(-_DETERRENCE * distance)
    chances /= chances.sum()
    table = rng.multinomial(agents, chances.ravel()).reshape(shape)
    # Dealing the agents' destinations out again keeps the margins and forgets the costs.
    homes, workplaces = np.divmod(np.repeat(np.arange(table.size), table.ravel()), shape[1])
    start = np.zeros(shape, np.int64)
    np.add.at(start, (homes, rng.permutation(workplaces)), 1)
    return SyntheticTable(agents * chances, start)


def by_size(*, seed: int, chains: int = _CHAINS, length: int = 1000) -> Iterator[ErrorRow]:
    """Yield the error curves of direct sampling given the origin totals.

    There is a curve for each size of table and number of agents, over `length` steps.
    """
    rng = np.random.default_rng(seed)
    steps = _recorded_steps(length)
    for shape, agents in product(_SHAPES, _AGENTS):
        intensity, start = synthetic_table(seed, shape, agents)
        means = direct_means(rng, intensity, start.sum(1), chains=chains, steps=steps)
        labels = {"origins": shape[0], "destinations": shape[1], "agents": agents, "chains": chains}
        rows = make_constraints(shape, origin_totals=start.sum(1))
        yield from _error_rows(labels, steps, means, conditional_means(intensity, rows))


def by_proposal(*, seed: int, chains: int = _CHAINS, length: int = 10_000) -> Iterator[ErrorRow]:
    """Yield the error curve of each proposal on the largest case, with one margin and with both.

    With both there is no direct sampler and no exact mean. Errors are then measured against the
    paper's approximate mean, and against a long run. The proposal `long-run` is their distance.
    """
    rng = np.random.default_rng(seed)
    steps = _recorded_steps(length)
    case = synthetic_table(seed, _SHAPES[-1], _AGENTS[-1])
    intensity, start = case
    rows = make_constraints(start.shape, origin_totals=start.sum(1))
    both = make_constraints(
        start.shape, origin_totals=start.sum(1), destination_totals=start.sum(0)
    )
    exact = conditional_means(intensity, rows)
    approximate = paper_mean(intensity, start.sum(0))
    long_run = long_run_mean(rng, case, both, length=chains * length // 2)
    references = {"rows": {"exact": exact}, "both": {"paper": approximate, "long-run": long_run}}

    runs = {
        ("rows", "direct"): direct_means(rng, intensity, start.sum(1), chains=chains, steps=steps)
    }
    for constraints, proposal in product((rows, both), _PROPOSALS):
        runs[constraints.kind, proposal] = markov_means(
            rng, intensity, constraints, start, proposal, chains=chains, steps=steps
        )
    shared = {"origins": len(start), "destinations": len(start.T), "agents": _AGENTS[-1]}
    shared["chains"] = chains
    for (kind, name), means in runs.items():
        for reference, mean in references[kind].items():
            labels = {"constraints": kind, "proposal": name, "reference": reference}
            yield from _error_rows(shared | labels, steps, means, mean)
    labels = {"constraints": "both", "proposal": "long-run", "reference": "paper"}
    yield from _error_rows(shared | labels, steps[-1:], long_run[None], approximate)


def long_run_mean(
    rng: Generator, case: SyntheticTable, constraints: Constraints, *, length: int
) -> Floats:
    """The mean table of one Gibbs chain of `length` moves, less the first fiftieth as warm-up."""
    steps = np.array([length // 50, length])
    means = markov_means(
        rng, case.intensity, constraints, case.start, "gibbs", chains=1, steps=steps
    )
    return (means[1] * steps[1] - means[0] * steps[0]) / (steps[1] - steps[0])


def _recorded_steps(length: int) -> Ints:
    """The steps from 1 to `length` at which errors are recorded, evenly spaced on a log scale."""
    return np.unique(np.geomspace(1, length, _RECORDED_STEPS).round().astype(np.int64))


def _error_rows(
    labels: ErrorRow, steps: Ints, means: Floats, reference: Floats
) -> Iterator[ErrorRow]:
    """Yield a labelled row for each step, with the L1 error of that step's mean table."""
    for step, error in zip(steps, l1_error(means, reference), strict=True):
        yield labels | {"step": int(step), "error": float(error)}


def direct_means(
    rng: Generator, intensity: Floats, origin_totals: Ints, *, chains: int, steps: Ints
) -> Floats:
    """(step, origin, destination): the mean of all chains' multinomial tables up to each step.

    Multinomials with the same chances add up to a multinomial, so one draw gives, exactly in law,
    the sum of all the tables between two recorded steps.
    """
    chances = intensity / intensity.sum(1, keepdims=True)
    tables = chains * np.diff(steps, prepend=0)
    sums = rng.multinomial(np.outer(tables, origin_totals), chances)
    return sums.cumsum(0) / (chains * steps[:, None, None])


def markov_means(
    rng: Generator,
    intensity: Floats,
    constraints: Constraints,
    start: Ints,
    proposal: Literal["gibbs", "metropolis"],
    *,
    chains: int,
    steps: Ints,
) -> Floats:
    """(step, origin, destination): the mean of all Markov chains' tables up to each step.

    Every chain leaves `start`, and makes one Markov-basis move a step. `steps` must rise.
    """
    is_both = constraints.has_both_margins
    space = table_space(constraints) if is_both else None
    groups = None if is_both else cell_groups(constraints)
    # A change at step t counts in the tables t to n, so sums of changes and of their delays
    # give every running sum, at a cost that does not grow with the table.
    changes, delays = np.zeros((2, len(steps), start.size), np.int64)
    is_gibbs = proposal == "gibbs"
    move = np.empty(sum(start.shape) + 1, np.int64)
    for _ in range(chains):
        table = start.flatten()
        means = intensity.ravel()
        _run_chain(rng, space, groups, means, is_gibbs, table, move, steps, changes, delays)
    drift = changes.cumsum(0) - delays.cumsum(0) / steps[:, None]
    return start + drift.reshape(-1, *start.shape) / chains


@kernel
def _run_chain(
    rng: Generator,
    space: TableSpace | None,
    groups: CellGroups | None,
    intensity: Floats,
    is_gibbs: bool,
    table: Ints,
    move: Ints,
    steps: Ints,
    changes: Ints,
    delays: Ints,
) -> None:
    """Run one chain on the flat `table`, and add its moves to `changes` and `delays`.

    Both are (period, cell), where a period ends at each of `steps`. `changes` sums each cell's
    changes, and `delays` sums them times the steps that came before. Moves are cycles of `space`
    under both margins, or else pairs of cells in `groups`. `move` is scratch space.
    """
    period = length = 0
    for delay in range(steps[-1]):
        if delay == steps[period]:
            period += 1
        if space is not None:
            length = draw_cycle(rng, space, move)
        if groups is not None:
            length = draw_pair(rng, groups, move)
        if length == 0:
            continue
        before = table[move[0]]
        if is_gibbs:
            gibbs_step(rng, table, intensity, move[:length])
        else:
            metropolis_step(rng, table, intensity, move[:length])
        change = table[move[0]] - before
        for k in range(length):
            changes[period, move[k]] += change
            delays[period, move[k]] += change * delay
            change = -change


# Means and errors, which the figures of real runs use too.


def l1_error(tables: Floats, reference: Floats) -> Floats:
    """The L1 distance of each table from the reference, as a share of the reference's trips."""
    return np.abs(tables - reference).sum((-2, -1)) / reference.sum((-2, -1))


def conditional_means(intensities: Floats, constraints: Constraints) -> Floats:
    """(draw, origin, destination): the mean table given the constraints, at each intensity.

    It is exact with at most one margin. With both it is the proportional fit, which Fisher's mean
    approaches as the counts grow.
    """
    intensities = np.maximum(intensities, _SMALLEST)
    if constraints.has_both_margins:
        space = table_space(constraints)
        margins = space.rows, space.columns
        fits = [
            balance(intensity * space.free, both_margins(*margins), tolerance=1e-6)
            for intensity in intensities
        ]
        return np.stack(fits) + space.fixed
    free = intensities * constraints.free
    if constraints.total is None:
        return constraints.fixed + free
    [(axes, totals)] = constraints.sums.items()
    known = constraints.fixed.sum(axes, keepdims=True)
    shares = free / np.maximum(free.sum(axes, keepdims=True), _SMALLEST)
    return constraints.fixed + shares * (totals - known)


def paper_mean(intensity: Floats, destination_totals: Floats | Ints) -> Floats:
    """The paper's approximate mean given both margins, T₊ⱼ ωᵢⱼ / ω₊ⱼ. It has no origin totals."""
    odds = intensity / intensity.sum(-1, keepdims=True)
    return odds * (destination_totals / odds.sum(-2, keepdims=True))


def r_squared(predicted: Floats, observed: Floats) -> float:
    """One less the squared error over that of the observed mean; NaN if nothing varies."""
    if np.ptp(observed) == 0:
        return np.nan
    return float(1 - np.mean((predicted - observed) ** 2) / observed.var())


# The experiments' figures.


def plot_by_size(rows: CsvRows) -> Figure:
    """Plot the rows of `by_size`: a colour for each size of table, a dash for the agents."""
    figure = new_figure(6.5, 4.5)
    axes = figure.subplots()
    curves = _grouped(rows, "origins", "destinations", "agents")
    for k, ((origins, destinations, agents), curve) in enumerate(curves.items()):
        label = f"{origins} × {destinations} table, {int(agents):,} agents"
        _draw_curve(axes, curve, ("-", "--")[k % 2], color=(BLUE, VERMILION)[k // 2], label=label)
    _label_axes(axes, "Steps of each chain (a whole table each)", "")
    figure.suptitle(f"Direct sampling given the origin totals: mean of {_chains_text(rows)}")
    return figure


def plot_by_proposal(rows: CsvRows) -> Figure:
    """Plot the rows of `by_proposal`, in a panel for one margin and a panel for both."""
    figure = new_figure(10, 4.8)
    panels = dict(zip(("rows", "both"), figure.subplots(1, 2), strict=True))
    curves = _grouped(rows, "constraints", "proposal", "reference")
    for (kind, proposal, reference), curve in curves.items():
        if proposal == "long-run":
            label = "Error of the product multinomial approximation"
            panels[kind].axhline(float(curve[0]["error"]), color=BLACK, ls=":", label=label)
            continue
        name, colour = _CURVES[proposal]
        against, dashes = _REFERENCES[reference]
        _draw_curve(panels[kind], curve, dashes, color=colour, label=name + against)
    steps = "Steps of each chain (one move, or one direct draw)"
    _label_axes(panels["rows"], steps, "Origin totals known: against the exact mean")
    _label_axes(
        panels["both"], "Steps of each chain (one move)", "Both margins known: no exact mean"
    )
    panels["both"].set(yscale="linear", ylim=(0, None))
    table = "{origins} × {destinations} table".format_map(rows[0])
    figure.suptitle(f"A {table} of {int(rows[0]['agents']):,} agents: mean of {_chains_text(rows)}")
    return figure


def _grouped(rows: CsvRows, *keys: str) -> dict[tuple[str, ...], list[Mapping[str, str]]]:
    """The rows, grouped by their values in these columns."""
    groups: dict[tuple[str, ...], list[Mapping[str, str]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _chains_text(rows: CsvRows) -> str:
    """The experiment's number of chains in words, such as "1,000 chains"."""
    return f"{int(rows[0]['chains']):,} chains"


def _draw_curve(axes: Axes, curve: CsvRows, dashes: str, **look: Any) -> None:
    """Plot the rows' errors against their steps."""
    steps = [float(row["step"]) for row in curve]
    errors = [float(row["error"]) for row in curve]
    axes.plot(steps, errors, dashes, **look)


def _label_axes(axes: Axes, steps: str, title: str) -> None:
    """Give an error plot its log scales, labels and legend. `steps` labels the x axis."""
    axes.set(xscale="log", yscale="log", xlabel=steps, ylabel=_ERROR, title=title)
    plain_log_ticks(axes.xaxis)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.10f}".rstrip("0").rstrip("."))
    axes.yaxis.set_minor_formatter("")
    axes.legend(loc="lower left")
