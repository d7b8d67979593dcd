"""Heat maps of the true table and of each model's error."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.colors import AsinhNorm, ListedColormap, Normalize
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from numpy.typing import NDArray

from ticodm.figures.style import BLACK, DIVERGING, ORANGE, SEQUENTIAL, new_figure
from ticodm.posterior.scores import srmse
from ticodm.problem.problem import Problem
from ticodm.research.paper.runs import Results, ShownRun, key_point
from ticodm.support.arrays import Floats, Ints, Mask

LEVEL = 0.99

_MARKED_SIDES = (30, 90)  # beyond these, the shorter and the longer, cells are too small to mark
_COVERED = f"true count inside the {LEVEL:.0%} interval"
_STATES = {_COVERED: "0.93", "true count outside it": ORANGE, "known cell": BLACK}
_CORNERS = np.array([[-1, -1], [1, -1], [1, 1], [-1, 1]]) / 2


def plot(results: Results) -> Figure:
    """The truth, then each run's mean less the truth, with its known and covered cells."""
    assert results.truth is not None
    truth, runs = results.truth, results.runs
    is_marked = bool((np.sort(truth.shape) <= _MARKED_SIDES).all())
    figure, maps, beside = (_marked_layout if is_marked else _large_layout)(truth.shape, len(runs))
    problem, errors = runs[0].posterior.problem, [r.posterior.cell_means() - truth for r in runs]

    counts = _show(maps[0], truth, problem, cmap=SEQUENTIAL, norm=_scale(truth, 0, truth.max()))
    maps[0].set_title("True table")
    _colour_bar(figure, counts, maps[:1], "Trips")
    largest = max(np.abs(error).max() for error in errors)
    for k, (axes, run, error) in enumerate(zip(maps[1:], runs, errors, strict=True)):
        image = _show(axes, error, problem, cmap=DIVERGING, norm=_scale(truth, -largest, largest))
        covered, known = _covered(run, truth), ~run.posterior.problem.constraints.free
        scores = f"SRMSE {srmse(truth + error, truth):.2f}, {covered.mean():.0%} of cells covered"
        axes.set_title(f"{run.name}\n{scores}")
        if is_marked:
            _mark(axes, covered, known)
        else:
            _show_states(beside[k], covered, known, problem)
    _colour_bar(figure, image, maps[1:], "Mean estimate − true count (trips)")
    figure.legend(handles=_key(is_marked), loc="outside lower center", ncols=3)
    figure.suptitle(f"{results.title}\nThe true table, and each model's error")
    return figure


def _marked_layout(shape: tuple[int, ...], runs: int) -> tuple[Figure, list[Axes], list[Axes]]:
    cell = min(9 / max(shape), 0.2)
    width, height = max(cell * max(shape), 4.5), max(cell * min(shape), 0.9)
    figure = new_figure(width + 2, (height + 1.15) * (runs + 1) + 0.9)
    return figure, list(figure.subplots(runs + 1)), []


def _large_layout(shape: tuple[int, ...], runs: int) -> tuple[Figure, list[Axes], list[Axes]]:
    figure = new_figure(12, (max(4.5 * min(shape) / max(shape), 1.5) + 1) * (runs + 1) + 0.9)
    grid = figure.subplots(runs + 1, 2)
    grid[0, 1].set_axis_off()
    return figure, list(grid[:, 0]), list(grid[1:, 1])


def _scale(truth: Ints, low: float, high: float) -> Normalize:
    """Linear up to about a mean cell and logarithmic beyond, since a few cells dwarf the rest."""
    return AsinhNorm(
        max(float(truth.mean()), 1), vmin=min(low, -1) if low else 0, vmax=max(high, 1)
    )


def _colour_bar(figure: Figure, image: Any, axes: list[Axes], label: str) -> None:
    norm, ticks = image.norm, [0.0]
    gap = 0.07 if len(axes) > 1 else 0.14
    for tick in np.outer(10.0 ** np.arange(10), [1, 2, 5]).ravel():
        if tick <= norm.vmax and norm(tick) - norm(ticks[-1]) > gap:
            ticks.append(tick)
    ticks += [-tick for tick in ticks[1:] if norm.vmin < 0]
    bar = figure.colorbar(image, ax=axes, label=label, ticks=ticks, format="{x:,.0f}", pad=0.02,
                          aspect=14 * len(axes))  # fmt: skip
    bar.minorticks_off()


def _lying(cells: NDArray[Any]) -> NDArray[Any]:
    """With the longer side across the page."""
    return cells.T if cells.shape[0] > cells.shape[1] else cells


def _show(axes: Axes, cells: Floats | Ints, problem: Problem, **look: Any) -> Any:
    image = axes.imshow(_lying(cells), aspect="auto", interpolation="none", **look)
    sides = [("Origin", problem.origins), ("Destination", problem.destinations)]
    down, across = sides[::-1] if cells.shape[0] > cells.shape[1] else sides
    _name_zones(axes.xaxis, *across, most=7)
    _name_zones(axes.yaxis, *down, most=15)
    return image


def _name_zones(axis: Any, side: str, zones: Sequence[str], *, most: int) -> None:
    short = [zone if len(zone) <= 12 else f"{zone[:5]}…{zone[-6:]}" for zone in zones]
    every = -(-len(zones) // (most if max(map(len, short)) > 4 else 4 * most))
    axis.set_ticks(range(0, len(zones), every), short[::every], fontsize=6)
    axis.set_label_text(side)


def _covered(run: ShownRun, truth: Ints) -> Mask:
    lower, upper = run.posterior.cell_intervals(LEVEL)
    return (lower <= truth) & (truth <= upper)


def _mark(axes: Axes, covered: Mask, known: Mask) -> None:
    down, across = np.nonzero(_lying(covered & ~known))
    axes.plot(across, down, "o", color=BLACK, markersize=3, mec="white", markeredgewidth=0.4)
    boxes = np.argwhere(_lying(known))[:, None, ::-1] + _CORNERS
    axes.add_collection(PolyCollection(list(boxes), facecolor="none", edgecolor=BLACK), False)


def _show_states(axes: Axes, covered: Mask, known: Mask, problem: Problem) -> None:
    colours = ListedColormap(list(_STATES.values()))
    _show(axes, np.where(known, 2, ~covered), problem, cmap=colours, vmin=0, vmax=2)
    axes.set_title("Known and covered cells")


def _key(is_marked: bool) -> list[Any]:
    if is_marked:
        box = key_point("known cell", marker="s", markerfacecolor="none", markersize=9)
        return [key_point(_COVERED, color=BLACK, markersize=3), box]
    return [Patch(facecolor=c, edgecolor="0.5", label=label) for label, c in _STATES.items()]
