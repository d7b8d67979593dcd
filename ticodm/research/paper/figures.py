"""The paper's six figures of a city's runs.

Each `plot_` function makes one figure, and its helpers follow it. `PLOTS` names them for the
workflow.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.collections import PolyCollection
from matplotlib.colors import AsinhNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.image import AxesImage
from matplotlib.patches import Patch
from numpy.typing import NDArray
from scipy.spatial.distance import pdist, squareform

from ticodm.figures.style import (
    BLACK,
    DIVERGING,
    GREY,
    ORANGE,
    SEQUENTIAL,
    new_figure,
    plain_log_ticks,
)
from ticodm.models.harris_wilson.interaction import intensity_at
from ticodm.posterior.scores import srmse
from ticodm.problem.problem import Problem
from ticodm.research.paper.runs import CityRuns, ShownRun, in_words, key_point
from ticodm.research.paper.synthetic import conditional_means, l1_error, paper_mean, r_squared
from ticodm.support.arrays import Floats, Ints, Mask

_DRAWS_PER_PANEL = 900  # points in a panel of the parameters, shared among its runs
_ALPHA_LABEL = "α, pull of a destination's size"
_BETA_LABEL = "β, deterrence per unit of scaled cost"

_MOST_TRACE_POINTS = 500  # of one chain; longer chains are thinned
_TRACE_LABELS = {"alpha": "α, pull of size", "beta": "β, deterrence"}

_MOST_DRAWS = 1000  # in a curve of the mean table
_MOST_VALUES = 5_000_000  # draws × cells held in memory for one such curve
_APPROXIMATE = "both margins, against the product\nmultinomial approximation"

_PERPLEXITY = 30  # of t-SNE

# With fewer draws of a run than the perplexity, each has neighbours in other runs, and so the
# places of the runs mean something.
_DRAWS_PER_RUN = 20
_FEWEST_POINTS = 120  # in a panel of t-SNE, shared among its runs
_MOST_CELLS = 50_000  # over which t-SNE's distances are measured
_TRUTH_MARKER: dict[str, Any] = {
    "marker": "*",
    "color": BLACK,
    "markersize": 13,
    "markeredgecolor": "white",
}

_LEVEL = 0.99  # of the intervals whose coverage the heat maps show

# A heat map's cells are too small to mark if its shorter or its longer side exceeds these zones.
_MARKED_SIDES = (30, 90)
_COVERED = f"true count inside the {_LEVEL:.0%} interval"
_STATES = {_COVERED: "0.93", "true count outside it": ORANGE, "known cell": BLACK}
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2  # of a cell, from its centre


def plot_attraction(results: CityRuns) -> Figure:
    """Plot each destination's predicted against its observed log attraction.

    There is a panel for each noise regime, with each run's R² in its legend.
    """
    panels = results.by_noise()
    figure = new_figure(1.5 + 4.2 * len(panels), 4.6 + 0.17 * max(map(len, panels.values())))
    grid = figure.subplots(1, len(panels), sharex=True, sharey=True, squeeze=False)[0]
    for axes, (noise, runs) in zip(grid, panels.items(), strict=True):
        # Runs often agree, so each is drawn smaller than the last and none is hidden.
        for run, size in zip(runs, np.linspace(4 + len(runs), 4, len(runs)), strict=True):
            observed = run.interaction.log_sizes
            predicted = run.posterior.average(run.posterior.variable("log_attraction"))
            kind = ", singly constrained" if run.is_singly_constrained else ""
            label = f"R² = {r_squared(predicted, observed):.2f}   {in_words(run.series)}{kind}"
            axes.plot(observed, predicted, markersize=size, label=label, **results.points(run))
        on_diagonal = observed[0], observed[0]
        axes.axline(on_diagonal, slope=1, color=GREY, lw=0.8, label="predicted = observed")
        axes.set(title=noise, xlabel="Observed: log of the destination's share of jobs")
        axes.legend(loc="upper left", bbox_to_anchor=(0, -0.14), markerscale=0.8)
    grid[0].set_ylabel("Predicted: mean log attraction")
    figure.suptitle(f"{results.title}\nAttraction of each destination")
    return figure


def plot_parameters(results: CityRuns) -> Figure:
    """Plot the joint draws of α and β, and each run's mean.

    There is a panel for each noise regime, and one for the neural calibrations, which no prior
    bounds.
    """
    networks = [run for run in results.runs if run.model == "gaskin"]
    posteriors = CityRuns([run for run in results.runs if run.model != "gaskin"], results.title)
    panels = {f"{noise}: posterior draws": runs for noise, runs in posteriors.by_noise().items()}
    if networks:
        panels["Neural calibration: pseudo-samples"] = networks
    figure = new_figure(3 + 3.6 * len(panels), 4.6)
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, runs) in zip(grid, panels.items(), strict=True):
        for k, run in enumerate(runs):
            look = results.points(run)
            draws = run.spaced(_DRAWS_PER_PANEL // len(runs), shift=k)
            alpha = run.values("alpha", draws)
            beta = run.values("beta", draws)
            axes.plot(alpha, beta, markersize=3, markeredgewidth=0.6, alpha=0.7, **look)
            mean_alpha = run.posterior.average(run.posterior.variable("alpha"))
            mean_beta = run.posterior.average(run.posterior.variable("beta"))
            axes.plot(mean_alpha, mean_beta, markersize=8, markeredgecolor=BLACK, zorder=3, **look)
        axes.set(title=title, xlabel=_ALPHA_LABEL, ylabel=_BETA_LABEL)
        axes.ticklabel_format(style="plain", useOffset=False)
    mean = key_point("outlined: a run's mean", color="0.8", markersize=8, markeredgecolor=BLACK)
    results.add_key(figure, [mean])
    figure.suptitle(f"{results.title}\nThe parameters α and β")
    return figure


def plot_traces(results: CityRuns) -> Figure:
    """Plot the traces of α and β, with a row for each run and a line for each chain."""
    figure = new_figure(10, 1.2 + 1.8 * len(results.runs))
    grid = figure.subplots(len(results.runs), 2, squeeze=False)
    for row, run in zip(grid, results.runs, strict=True):
        for axes, (name, label) in zip(row, _TRACE_LABELS.items(), strict=True):
            chains = run.posterior.variable(name)
            every = -(-chains.shape[1] // _MOST_TRACE_POINTS)
            axes.plot(range(0, chains.shape[1], every), chains.T[::every], lw=0.5, alpha=0.8)
            axes.set_ylabel(label)
            axes.ticklabel_format(style="plain", useOffset=False)
        row[0].set_title(run.name, loc="left")
        row[1].set_title(_diagnostics_text(run.posterior.summary), loc="right")
    for axes in grid[-1]:
        axes.set_xlabel("Kept draw of the chain")
    lines = max((axes.lines for axes in grid[:, 0]), key=len)
    names = [f"chain {k + 1}" for k in range(len(lines))]
    legend = figure.legend(lines, names, loc="outside lower center", ncols=len(lines))
    for line in legend.get_lines():
        line.set_linewidth(2)
    figure.suptitle(f"{results.title}\nTraces of the parameters")
    return figure


def _diagnostics_text(summary: Mapping[str, float | None]) -> str:
    """A run's largest R-hat and fewest effective draws in words, or "" if it lacks either."""
    if summary["rhat_max"] is None or summary["ess_min"] is None:
        return ""
    return (
        f"largest R-hat {summary['rhat_max']:.3f}, fewest effective draws {summary['ess_min']:,.0f}"
    )


def plot_table_mean(results: CityRuns) -> Figure:
    """Plot how the mean of the drawn tables approaches the mean that their intensities imply.

    There is a panel for each noise regime, and a curve for each run.
    """
    panels = results.by_noise()
    lines = {}
    figure = new_figure(4 + 3.8 * len(panels), 4.4)
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (noise, runs) in zip(grid, panels.items(), strict=True):
        for run in runs:
            for label, dashes, errors in _convergence_curves(run):
                draws = np.arange(len(errors)) + 1
                colour = results.colour(run)
                (lines[label],) = axes.plot(draws, errors.clip(1e-6), dashes, color=colour)
        axes.set(title=noise, xscale="log", yscale="log", xlabel="Draws averaged")
        plain_log_ticks(axes.xaxis)
        plain_log_ticks(axes.yaxis)
    grid[0].set_ylabel("L1 distance of the two means (share of all trips)")
    figure.legend(lines.values(), lines, loc="outside right center", title="Known of the table")
    figure.suptitle(f"{results.title}\nMean of the tables against their mean given the intensity")
    return figure


def _running_error(tables: Floats, means: Floats) -> Floats:
    """(draw,): the relative L1 distance between the running means of two stacks of tables."""
    return l1_error(tables.cumsum(0, dtype=float), means.cumsum(0))


def _convergence_curves(run: ShownRun) -> list[tuple[str, str, Floats]]:
    """The label, line style and (draw,) errors of each curve of a run in `plot_table_mean`.

    A run with both margins gets a second curve, against the paper's approximate mean.
    """
    problem = run.posterior.problem
    draws = run.spaced(int(np.clip(_MOST_VALUES // problem.cost.size, 10, _MOST_DRAWS)))
    cells = run.cells("table", draws, np.ones(problem.shape, bool))
    tables = cells.reshape(-1, *problem.shape).astype(float)
    parameters = [run.values(name, draws) for name in ("log_attraction", "alpha", "beta")]
    intensities = np.stack(
        [
            intensity_at(run.interaction, log_attraction, alpha, beta, problem.trips)
            for log_attraction, alpha, beta in zip(*parameters, strict=True)
        ]
    )

    errors = _running_error(tables, conditional_means(intensities, problem.constraints))
    label = in_words(run.constraints)
    if run.is_singly_constrained:
        return [(f"{label},\nsingly constrained intensity", "--", errors)]
    curves = [(label, "-", errors)]
    if run.constraints == "both":
        approximate = paper_mean(intensities, tables[0].sum(0))
        curves.append((_APPROXIMATE, ":", _running_error(tables, approximate)))
    return curves


def plot_tsne(results: CityRuns) -> Figure:
    """Lay out the runs' draws in the plane by t-SNE, with the true table if there is one.

    There is a panel for tables and one for intensities, as far as the runs have them.
    """
    panels = {}
    for quantity in ("table", "intensity"):
        runs = [run for run in results.runs if quantity in run.posterior.names]
        if runs:
            panels[quantity] = runs
    wanted = _compared_cells(results.runs[0].posterior.shape, results.seed)
    figure = new_figure(2.6 + 4.4 * len(panels), 5)
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (quantity, runs) in zip(grid, panels.items(), strict=True):
        _tsne_panel(axes, results, runs, quantity, wanted)
    cells = "" if wanted.all() else f" over {wanted.sum():,} random cells"
    figure.suptitle(f"{results.title}\nDraws placed by their L1 distances{cells}")
    results.add_key(
        figure, [] if results.truth is None else [key_point("true table", **_TRUTH_MARKER)]
    )
    return figure


def embed(points: Floats, *, seed: int) -> Floats:
    """(point, 2): the t-SNE embedding of (point, value) vectors, in the L1 metric.

    Too few points for the usual perplexity get a smaller one.
    """
    from sklearn.manifold import TSNE  # slow to import, and only this figure needs it

    distances = squareform(pdist(points, "cityblock"))
    if not distances.any():
        return np.zeros((len(points), 2))
    perplexity = min(_PERPLEXITY, len(points) / 3)
    tsne = TSNE(perplexity=perplexity, metric="precomputed", init="random", random_state=seed)
    return tsne.set_params(max_iter=500).fit_transform(distances / distances.mean())


def _compared_cells(shape: tuple[int, int], seed: int) -> Mask:
    """(origin, destination): the cells that t-SNE compares, a sample if there are many.

    The L1 distances over a random sample are nearly in proportion to those over all cells.
    """
    order = np.random.default_rng(seed).permutation(shape[0] * shape[1])
    return order.reshape(shape) < _MOST_CELLS


def _distinct(draws: NDArray[Any]) -> NDArray[Any]:
    """The (draw, cell) values, or only the first draw if all are equal, as in a point estimate."""
    return draws[:1] if (draws == draws[0]).all() else draws


def _tsne_panel(
    axes: Axes, results: CityRuns, runs: list[ShownRun], quantity: str, wanted: Mask
) -> None:
    """Embed and plot some draws of each run's table or intensity, over the `wanted` cells."""
    count = max(_DRAWS_PER_RUN, _FEWEST_POINTS // len(runs))
    clouds = [
        _distinct(run.cells(quantity, run.spaced(count, shift=k), wanted))
        for k, run in enumerate(runs)
    ]
    truth = [] if results.truth is None else [results.truth[wanted]]
    places = embed(np.vstack([*clouds, *truth], dtype=float), seed=results.seed)
    *parts, true_place = np.split(places, np.cumsum([len(cloud) for cloud in clouds]))
    for run, part in zip(runs, parts, strict=True):
        look: dict[str, Any] = results.points(run) | {"markersize": 4, "markeredgewidth": 0.8}
        if len(part) == 1:
            look |= {"markersize": 9, "markeredgecolor": BLACK, "zorder": 3}
        axes.plot(*part.T, **look)
    axes.plot(*true_place.T, linestyle="", zorder=4, **_TRUTH_MARKER)
    axes.set(title=f"Draws of the {quantity}", xticks=[], yticks=[])
    axes.set(xlabel="t-SNE axis 1 (no unit)", ylabel="t-SNE axis 2 (no unit)")


def plot_heat_maps(results: CityRuns) -> Figure:
    """Plot the true table, then each run's error, with its known and covered cells."""
    assert results.truth is not None
    truth = results.truth
    runs = results.runs
    is_marked = bool((np.sort(truth.shape) <= _MARKED_SIDES).all())
    layout = _marked_layout if is_marked else _large_layout
    figure, maps, beside = layout(truth.shape, len(runs))
    problem = runs[0].posterior.problem
    errors = [r.posterior.cell_means() - truth for r in runs]

    counts = _show_table(
        maps[0], truth, problem, cmap=SEQUENTIAL, norm=_colour_scale(truth, 0, truth.max())
    )
    maps[0].set_title("True table")
    _colour_bar(figure, counts, maps[:1], "Trips")
    largest = max(np.abs(error).max() for error in errors)
    for k, (axes, run, error) in enumerate(zip(maps[1:], runs, errors, strict=True)):
        image = _show_table(
            axes, error, problem, cmap=DIVERGING, norm=_colour_scale(truth, -largest, largest)
        )
        covered = _covered(run, truth)
        known = ~run.posterior.problem.constraints.free
        scores = f"SRMSE {srmse(truth + error, truth):.2f}, {covered.mean():.0%} of cells covered"
        axes.set_title(f"{run.name}\n{scores}")
        if is_marked:
            _mark_cells(axes, covered, known)
        else:
            _show_states(beside[k], covered, known, problem)
    _colour_bar(figure, image, maps[1:], "Mean estimate − true count (trips)")
    figure.legend(handles=_coverage_legend(is_marked), loc="outside lower center", ncols=3)
    figure.suptitle(f"{results.title}\nThe true table, and each model's error")
    return figure


def _marked_layout(shape: tuple[int, ...], runs: int) -> tuple[Figure, list[Axes], list[Axes]]:
    """The figure, a column of axes for the truth and each run, and no axes beside them.

    It suits a table small enough to have its coverage marked on the heat map itself.
    """
    cell = min(9 / max(shape), 0.2)
    width = max(cell * max(shape), 4.5)
    height = max(cell * min(shape), 0.9)
    figure = new_figure(width + 2, (height + 1.15) * (runs + 1) + 0.9)
    return figure, list(figure.subplots(runs + 1)), []


def _large_layout(shape: tuple[int, ...], runs: int) -> tuple[Figure, list[Axes], list[Axes]]:
    """The figure, axes for the truth and each run, and axes beside each run for its coverage."""
    figure = new_figure(12, (max(4.5 * min(shape) / max(shape), 1.5) + 1) * (runs + 1) + 0.9)
    grid = figure.subplots(runs + 1, 2)
    grid[0, 1].set_axis_off()
    return figure, list(grid[:, 0]), list(grid[1:, 1])


def _colour_scale(truth: Ints, low: float, high: float) -> Normalize:
    """A colour scale that is linear up to about the mean cell and logarithmic beyond it.

    A few cells dwarf the rest, and would otherwise take all the colour.
    """
    return AsinhNorm(
        max(float(truth.mean()), 1), vmin=min(low, -1) if low else 0, vmax=max(high, 1)
    )


def _colour_bar(figure: Figure, image: AxesImage, axes: list[Axes], label: str) -> None:
    """Add a colour bar with ticks at 1, 2 and 5 times the powers of ten, as far as they fit."""
    norm: Any = image.norm  # Matplotlib's stubs allow for norms of several variables
    ticks = [0.0]
    gap = 0.07 if len(axes) > 1 else 0.14
    for tick in np.outer(10.0 ** np.arange(10), [1, 2, 5]).ravel():
        if tick <= norm.vmax and norm(tick) - norm(ticks[-1]) > gap:
            ticks.append(tick)
    ticks += [-tick for tick in ticks[1:] if norm.vmin < 0]
    bar = figure.colorbar(image, ax=axes, label=label, ticks=ticks, format="{x:,.0f}", pad=0.02,
                          aspect=14 * len(axes))  # fmt: skip
    bar.minorticks_off()


def _landscape(cells: NDArray[Any]) -> NDArray[Any]:
    """The table, transposed if that puts its longer side across the page."""
    return cells.T if cells.shape[0] > cells.shape[1] else cells


def _show_table(axes: Axes, cells: Floats | Ints, problem: Problem, **look: Any) -> AxesImage:
    """Draw an (origin, destination) array as a heat map with zone ids on its axes."""
    image = axes.imshow(_landscape(cells), aspect="auto", interpolation="none", **look)
    sides = [("Origin", problem.origins), ("Destination", problem.destinations)]
    down, across = sides[::-1] if cells.shape[0] > cells.shape[1] else sides
    _name_zones(axes.xaxis, *across, most=7)
    _name_zones(axes.yaxis, *down, most=15)
    return image


def _name_zones(axis: Axis, side: str, zones: Sequence[str], *, most: int) -> None:
    """Label an axis with at most `most` zone ids, or four times as many if they are short."""
    short = [zone if len(zone) <= 12 else f"{zone[:5]}…{zone[-6:]}" for zone in zones]
    every = -(-len(zones) // (most if max(map(len, short)) > 4 else 4 * most))
    axis.set_ticks(range(0, len(zones), every), short[::every], fontsize=6)
    axis.set_label_text(side)


def _covered(run: ShownRun, truth: Ints) -> Mask:
    """(origin, destination): whether the run's 99% interval holds the true count."""
    lower, upper = run.posterior.cell_intervals(_LEVEL)
    return (lower <= truth) & (truth <= upper)


def _mark_cells(axes: Axes, covered: Mask, known: Mask) -> None:
    """Put a dot on each free cell of a heat map that is covered, and a box round each known one."""
    down, across = np.nonzero(_landscape(covered & ~known))
    axes.plot(across, down, "o", color=BLACK, markersize=3, mec="white", markeredgewidth=0.4)
    boxes = np.argwhere(_landscape(known))[:, None, ::-1] + _CORNERS
    axes.add_collection(PolyCollection(list(boxes), facecolor="none", edgecolor=BLACK), False)


def _show_states(axes: Axes, covered: Mask, known: Mask, problem: Problem) -> None:
    """Draw a map that colours each cell as covered, not covered or known."""
    colours = ListedColormap(list(_STATES.values()))
    _show_table(axes, np.where(known, 2, ~covered), problem, cmap=colours, vmin=0, vmax=2)
    axes.set_title("Known and covered cells")


def _coverage_legend(is_marked: bool) -> list[Artist]:
    """The legend's entries for covered and known cells, as marks or as colours."""
    if is_marked:
        box = key_point("known cell", marker="s", markerfacecolor="none", markersize=9)
        return [key_point(_COVERED, color=BLACK, markersize=3), box]
    return [Patch(facecolor=c, edgecolor="0.5", label=label) for label, c in _STATES.items()]


# By the name of the figure's file.
PLOTS: dict[str, Callable[[CityRuns], Figure]] = {
    "attraction": plot_attraction,
    "parameters": plot_parameters,
    "traces": plot_traces,
    "table_mean": plot_table_mean,
    "tsne": plot_tsne,
    "heat_maps": plot_heat_maps,
}
