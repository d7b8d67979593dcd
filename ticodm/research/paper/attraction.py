"""Predicted against observed log attraction."""

import numpy as np
from matplotlib.figure import Figure

from ticodm.figures.style import GREY, new_figure
from ticodm.research.paper.runs import Results, in_words
from ticodm.research.paper.synthetic import r_squared


def plot(results: Results) -> Figure:
    """A panel for each noise regime, with each run's R² in its legend."""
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
        axes.axline((observed[0],) * 2, slope=1, color=GREY, lw=0.8, label="predicted = observed")
        axes.set(title=noise, xlabel="Observed: log of the destination's share of jobs")
        axes.legend(loc="upper left", bbox_to_anchor=(0, -0.14), markerscale=0.8)
    grid[0].set_ylabel("Predicted: mean log attraction")
    figure.suptitle(f"{results.title}\nAttraction of each destination")
    return figure
