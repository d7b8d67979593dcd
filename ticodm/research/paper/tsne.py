"""Draws of tables and of intensities, laid out in the plane by t-SNE."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from scipy.spatial.distance import pdist, squareform
from sklearn.manifold import TSNE

from ticodm.figures.style import BLACK, new_figure
from ticodm.research.paper.runs import Results, ShownRun, key_point
from ticodm.support.arrays import Floats, Mask

PERPLEXITY = 30

# With fewer draws of a run than the perplexity, each has neighbours in other runs, and so the
# places of the runs mean something.
_DRAWS_PER_RUN, _FEWEST_POINTS = 20, 120
_MOST_CELLS = 50_000
_TRUTH: dict[str, Any] = {
    "marker": "*",
    "color": BLACK,
    "markersize": 13,
    "markeredgecolor": "white",
}


def plot(results: Results) -> Figure:
    """A panel for tables and one for intensities, as far as the runs have them."""
    panels = {
        quantity: runs
        for quantity in ("table", "intensity")
        if (runs := [run for run in results.runs if quantity in run.posterior.names])
    }
    wanted = _compared_cells(results.runs[0].posterior.shape, results.seed)
    figure = new_figure(2.6 + 4.4 * len(panels), 5)
    for axes, quantity in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        _panel(axes, results, panels[quantity], quantity, wanted)
    cells = "" if wanted.all() else f" over {wanted.sum():,} random cells"
    figure.suptitle(f"{results.title}\nDraws placed by their L1 distances{cells}")
    results.add_key(figure, [] if results.truth is None else [key_point("true table", **_TRUTH)])
    return figure


def embed(points: Floats, *, seed: int) -> Floats:
    """t-SNE in the L1 metric. Too few points for the usual perplexity get a smaller one."""
    distances = squareform(pdist(points, "cityblock"))
    if not distances.any():
        return np.zeros((len(points), 2))
    perplexity = min(PERPLEXITY, len(points) / 3)
    tsne = TSNE(perplexity=perplexity, metric="precomputed", init="random", random_state=seed)
    return tsne.set_params(max_iter=500).fit_transform(distances / distances.mean())


def _compared_cells(shape: tuple[int, int], seed: int) -> Mask:
    """All cells or, of a large table, a sample: its L1 distances are nearly in proportion."""
    order = np.random.default_rng(seed).permutation(shape[0] * shape[1])
    return order.reshape(shape) < _MOST_CELLS


def _distinct(draws: NDArray[Any]) -> NDArray[Any]:
    """A point estimate counts once."""
    return draws[:1] if (draws == draws[0]).all() else draws


def _panel(axes: Axes, results: Results, runs: list[ShownRun], quantity: str, wanted: Mask) -> None:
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
    axes.plot(*true_place.T, linestyle="", zorder=4, **_TRUTH)
    axes.set(title=f"Draws of the {quantity}", xticks=[], yticks=[])
    axes.set(xlabel="t-SNE axis 1 (no unit)", ylabel="t-SNE axis 2 (no unit)")
