"""The mean of the drawn tables, as it approaches the mean that their intensities imply."""

import numpy as np
from matplotlib.figure import Figure

from ticodm.figures.style import new_figure, plain_log_ticks
from ticodm.models.harris_wilson.interaction import intensity_at
from ticodm.research.paper.runs import Results, ShownRun, in_words
from ticodm.research.paper.synthetic import conditional_means, paper_mean, relative_error
from ticodm.support.arrays import Floats

_MOST_DRAWS, _MOST_VALUES = 1000, 5_000_000
_APPROXIMATE = "both margins, against the product\nmultinomial approximation"


def plot(results: Results) -> Figure:
    """A panel for each noise regime, and a curve for each run."""
    panels, lines = results.by_noise(), {}
    figure = new_figure(4 + 3.8 * len(panels), 4.4)
    grid = figure.subplots(1, len(panels), sharey=True, squeeze=False)[0]
    for axes, (noise, runs) in zip(grid, panels.items(), strict=True):
        for run in runs:
            for label, dashes, errors in _curves(run):
                draws, colour = np.arange(len(errors)) + 1, results.colour(run)
                (lines[label],) = axes.plot(draws, errors.clip(1e-6), dashes, color=colour)
        axes.set(title=noise, xscale="log", yscale="log", xlabel="Draws averaged")
        plain_log_ticks(axes.xaxis)
        plain_log_ticks(axes.yaxis)
    grid[0].set_ylabel("L1 distance of the two means (share of all trips)")
    figure.legend(lines.values(), lines, loc="outside right center", title="Known of the table")
    figure.suptitle(f"{results.title}\nMean of the tables against their mean given the intensity")
    return figure


def running_error(tables: Floats, means: Floats) -> Floats:
    """The distance between the two stacks' averages, after each draw."""
    return relative_error(tables.cumsum(0, dtype=float), means.cumsum(0))


def _curves(run: ShownRun) -> list[tuple[str, str, Floats]]:
    problem = run.posterior.problem
    draws = run.spaced(int(np.clip(_MOST_VALUES // problem.cost.size, 10, _MOST_DRAWS)))
    cells = run.cells("table", draws, np.ones(problem.shape, bool))
    tables = cells.reshape(-1, *problem.shape).astype(float)
    parameters = (run.values(name, draws) for name in ("log_attraction", "alpha", "beta"))
    intensities = np.stack(
        [
            intensity_at(run.interaction, log_attraction, alpha, beta, problem.trips)
            for log_attraction, alpha, beta in zip(*parameters, strict=True)
        ]
    )

    errors = running_error(tables, conditional_means(intensities, problem.constraints))
    label = in_words(run.constraints)
    if run.is_singly_constrained:
        return [(f"{label},\nsingly constrained intensity", "--", errors)]
    curves = [(label, "-", errors)]
    if run.constraints == "both":
        approximate = paper_mean(intensities, tables[0].sum(0))
        curves.append((_APPROXIMATE, ":", running_error(tables, approximate)))
    return curves
