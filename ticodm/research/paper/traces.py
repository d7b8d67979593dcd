"""Traces of α and β."""

from matplotlib.figure import Figure

from ticodm.figures.style import new_figure
from ticodm.research.paper.runs import Results

_MOST_POINTS = 500
_LABELS = {"alpha": "α, pull of size", "beta": "β, deterrence"}


def plot(results: Results) -> Figure:
    """A row for each run, and a line for each of its chains."""
    figure = new_figure(10, 1.2 + 1.8 * len(results.runs))
    grid = figure.subplots(len(results.runs), 2, squeeze=False)
    for row, run in zip(grid, results.runs, strict=True):
        for axes, (name, label) in zip(row, _LABELS.items(), strict=True):
            chains = run.posterior.variable(name)
            every = -(-chains.shape[1] // _MOST_POINTS)
            axes.plot(range(0, chains.shape[1], every), chains.T[::every], lw=0.5, alpha=0.8)
            axes.set_ylabel(label)
            axes.ticklabel_format(style="plain", useOffset=False)
        row[0].set_title(run.name, loc="left")
        row[1].set_title(_diagnostics(run.posterior.summary), loc="right")
    for axes in grid[-1]:
        axes.set_xlabel("Kept draw of the chain")
    lines = max((axes.lines for axes in grid[:, 0]), key=len)
    names = [f"chain {k + 1}" for k in range(len(lines))]
    legend = figure.legend(lines, names, loc="outside lower center", ncols=len(lines))
    for line in legend.get_lines():
        line.set_linewidth(2)
    figure.suptitle(f"{results.title}\nTraces of the parameters")
    return figure


def _diagnostics(summary: dict[str, float | None]) -> str:
    if summary["rhat_max"] is None or summary["ess_min"] is None:
        return ""
    return (
        f"largest R-hat {summary['rhat_max']:.3f}, fewest effective draws {summary['ess_min']:,.0f}"
    )
