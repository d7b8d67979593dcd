"""How fast the mean table converges at a fixed, made-up intensity: by size, and by proposal."""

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
from ticodm.tables.space import Groups, TableSpace, cell_groups, table_space

# The mean table given an intensity, and how far a mean is from what it should be.

_SMALLEST = 1e-100  # an intensity that underflowed must still take the trips of its row


def relative_error(tables: Floats, reference: Floats) -> Floats:
    """The L1 distance of each table from the reference, as a share of the reference's trips."""
    return np.abs(tables - reference).sum((-2, -1)) / reference.sum((-2, -1))


def conditional_means(intensities: Floats, constraints: Constraints) -> Floats:
    """The mean table at each of a stack of intensities.

    It is exact with at most one margin. With both it is the proportional fit, which Fisher's mean
    approaches as the counts grow.
    """
    intensities = np.maximum(intensities, _SMALLEST)
    if constraints.has_both_margins:
        space = table_space(constraints)
        margins = space.rows, space.columns
        fits = [
            balance(each * space.free, both_margins(*margins), tolerance=1e-6)
            for each in intensities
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


# How fast the mean table converges at a fixed, made-up intensity: by size, and by proposal.

Row: TypeAlias = dict[str, Any]

CHAINS = 1000
SHAPES, AGENTS = ((2, 3), (33, 33)), (100, 5000)

_PROPOSALS: tuple[Literal["gibbs", "metropolis"], ...] = ("gibbs", "metropolis")
_RECORDED_STEPS = 40
_DETERRENCE = 3.0  # per side of the square, so that crossing it cuts trips twentyfold
Rows: TypeAlias = Sequence[Mapping[str, str]]

_ERROR = "L1 error of the mean table (share of all trips)"
_CURVES = {
    "metropolis": ("Metropolis-Hastings", VERMILION),
    "gibbs": ("Gibbs", BLUE),
    "direct": ("Direct sampling", GREEN),
}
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


def by_size(*, seed: int, chains: int = CHAINS, length: int = 1000) -> Iterator[Row]:
    """Direct sampling given the origin totals, for each size of table and number of agents."""
    rng, steps = np.random.default_rng(seed), _recorded(length)
    for shape, agents in product(SHAPES, AGENTS):
        intensity, start = synthetic_table(seed, shape, agents)
        means = direct_means(rng, intensity, start.sum(1), chains=chains, steps=steps)
        labels = {"origins": shape[0], "destinations": shape[1], "agents": agents, "chains": chains}
        rows = make_constraints(shape, origin_totals=start.sum(1))
        yield from _curve(labels, steps, means, conditional_means(intensity, rows))


def by_proposal(*, seed: int, chains: int = CHAINS, length: int = 10_000) -> Iterator[Row]:
    """Each proposal on the largest case, with one margin and with both.

    With both there is no direct sampler and no exact mean. Errors are then measured against the
    paper's approximate mean, and against a long run. The proposal `long-run` is their distance.
    """
    rng, steps = np.random.default_rng(seed), _recorded(length)
    intensity, start = case = synthetic_table(seed, SHAPES[-1], AGENTS[-1])
    rows = make_constraints(start.shape, origin_totals=start.sum(1))
    both = make_constraints(
        start.shape, origin_totals=start.sum(1), destination_totals=start.sum(0)
    )
    exact, approximate = conditional_means(intensity, rows), paper_mean(intensity, start.sum(0))
    long_run = long_run_mean(rng, case, both, length=chains * length // 2)
    references = {"rows": {"exact": exact}, "both": {"paper": approximate, "long-run": long_run}}

    runs = {
        ("rows", "direct"): direct_means(rng, intensity, start.sum(1), chains=chains, steps=steps)
    }
    for given, proposal in product((rows, both), _PROPOSALS):
        runs[given.kind, proposal] = markov_means(
            rng, intensity, given, start, proposal, chains=chains, steps=steps
        )
    shared = {"origins": len(start), "destinations": len(start.T), "agents": AGENTS[-1]}
    shared["chains"] = chains
    for (kind, name), means in runs.items():
        for reference, mean in references[kind].items():
            labels = {"constraints": kind, "proposal": name, "reference": reference}
            yield from _curve(shared | labels, steps, means, mean)
    labels = {"constraints": "both", "proposal": "long-run", "reference": "paper"}
    yield from _curve(shared | labels, steps[-1:], long_run[None], approximate)


def long_run_mean(
    rng: Generator, case: SyntheticTable, constraints: Constraints, *, length: int
) -> Floats:
    """The mean of one Gibbs chain, less its first fiftieth."""
    steps = np.array([length // 50, length])
    means = markov_means(
        rng, case.intensity, constraints, case.start, "gibbs", chains=1, steps=steps
    )
    return (means[1] * steps[1] - means[0] * steps[0]) / (steps[1] - steps[0])


def _recorded(length: int) -> Ints:
    return np.unique(np.geomspace(1, length, _RECORDED_STEPS).round().astype(np.int64))


def _curve(labels: Row, steps: Ints, means: Floats, reference: Floats) -> Iterator[Row]:
    for step, error in zip(steps, relative_error(means, reference), strict=True):
        yield labels | {"step": int(step), "error": float(error)}


def direct_means(
    rng: Generator, intensity: Floats, origin_totals: Ints, *, chains: int, steps: Ints
) -> Floats:
    """The mean of all chains' product multinomial tables, up to each of the rising `steps`.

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
    """The same for chains that all leave `start`, and make one Markov-basis move a step."""
    is_both = constraints.has_both_margins
    space = table_space(constraints) if is_both else None
    groups = None if is_both else cell_groups(constraints)
    # A change at step t counts in the tables t to n, so sums of changes and of their delays
    # give every running sum, at a cost that does not grow with the table.
    changes, delays = np.zeros((2, len(steps), start.size), np.int64)
    is_gibbs, move = proposal == "gibbs", np.empty(sum(start.shape) + 1, np.int64)
    for _ in range(chains):
        table, means = start.flatten(), intensity.ravel()
        _run_chain(rng, space, groups, means, is_gibbs, table, move, steps, changes, delays)
    drift = changes.cumsum(0) - delays.cumsum(0) / steps[:, None]
    return start + drift.reshape(-1, *start.shape) / chains


@kernel
def _run_chain(
    rng: Generator,
    space: TableSpace | None,
    groups: Groups | None,
    intensity: Floats,
    is_gibbs: bool,
    table: Ints,
    move: Ints,
    steps: Ints,
    changes: Ints,
    delays: Ints,
) -> None:
    period = length = 0
    for delay in range(steps[-1]):
        period += delay == steps[period]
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


def plot_by_size(rows: Rows) -> Figure:
    """A colour for each size of table, and a line style for each number of agents."""
    figure = new_figure(6.5, 4.5)
    axes = figure.subplots()
    curves = _grouped(rows, "origins", "destinations", "agents")
    for k, ((origins, destinations, agents), curve) in enumerate(curves.items()):
        label = f"{origins} × {destinations} table, {int(agents):,} agents"
        _draw(axes, curve, ("-", "--")[k % 2], color=(BLUE, VERMILION)[k // 2], label=label)
    _finish(axes, "Steps of each chain (a whole table each)", "")
    figure.suptitle(f"Direct sampling given the origin totals: mean of {_chains(rows)}")
    return figure


def plot_by_proposal(rows: Rows) -> Figure:
    """A panel for one margin and one for both."""
    figure = new_figure(10, 4.8)
    panels = dict(zip(("rows", "both"), figure.subplots(1, 2), strict=True))
    curves = _grouped(rows, "constraints", "proposal", "reference")
    for (kind, proposal, reference), curve in curves.items():
        if proposal == "long-run":
            label = "Error of the product multinomial approximation"
            panels[kind].axhline(float(curve[0]["error"]), color=BLACK, ls=":", label=label)
            continue
        (name, colour), (against, dashes) = _CURVES[proposal], _REFERENCES[reference]
        _draw(panels[kind], curve, dashes, color=colour, label=name + against)
    steps = "Steps of each chain (one move, or one direct draw)"
    _finish(panels["rows"], steps, "Origin totals known: against the exact mean")
    _finish(panels["both"], "Steps of each chain (one move)", "Both margins known: no exact mean")
    panels["both"].set(yscale="linear", ylim=(0, None))
    table = "{origins} × {destinations} table".format_map(rows[0])
    figure.suptitle(f"A {table} of {int(rows[0]['agents']):,} agents: mean of {_chains(rows)}")
    return figure


def _grouped(rows: Rows, *keys: str) -> dict[tuple[str, ...], list[Mapping[str, str]]]:
    groups: dict[tuple[str, ...], list[Mapping[str, str]]] = {}
    for row in rows:
        groups.setdefault(tuple(row[key] for key in keys), []).append(row)
    return groups


def _chains(rows: Rows) -> str:
    return f"{int(rows[0]['chains']):,} chains"


def _draw(axes: Axes, curve: Rows, dashes: str, **look: Any) -> None:
    steps, errors = ([float(row[key]) for row in curve] for key in ("step", "error"))
    axes.plot(steps, errors, dashes, **look)


def _finish(axes: Axes, steps: str, title: str) -> None:
    axes.set(xscale="log", yscale="log", xlabel=steps, ylabel=_ERROR, title=title)
    plain_log_ticks(axes.xaxis)
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.10f}".rstrip("0").rstrip("."))
    axes.yaxis.set_minor_formatter("")
    axes.legend(loc="lower left")
