"""The joint distribution of α and β."""

from matplotlib.figure import Figure

from ticodm.figures.style import BLACK, new_figure
from ticodm.research.paper.runs import Results, key_point

_DRAWS_PER_PANEL = 900
_ALPHA, _BETA = "α, pull of a destination's size", "β, deterrence per unit of scaled cost"


def plot(results: Results) -> Figure:
    """A panel for each noise regime, and one for the networks, which no prior bounds."""
    networks = [run for run in results.runs if run.model == "gaskin"]
    posteriors = Results([run for run in results.runs if run.model != "gaskin"], results.title)
    panels = {f"{noise}: posterior draws": runs for noise, runs in posteriors.by_noise().items()}
    panels |= {"Neural calibration: pseudo-samples": networks} if networks else {}
    figure = new_figure(3 + 3.6 * len(panels), 4.6)
    grid = figure.subplots(1, len(panels), squeeze=False)[0]
    for axes, (title, runs) in zip(grid, panels.items(), strict=True):
        for k, run in enumerate(runs):
            look, draws = results.points(run), run.spaced(_DRAWS_PER_PANEL // len(runs), shift=k)
            alpha, beta = run.values("alpha", draws), run.values("beta", draws)
            axes.plot(alpha, beta, markersize=3, markeredgewidth=0.6, alpha=0.7, **look)
            means = (run.posterior.average(run.posterior.variable(n)) for n in ("alpha", "beta"))
            axes.plot(*means, markersize=8, markeredgecolor=BLACK, zorder=3, **look)
        axes.set(title=title, xlabel=_ALPHA, ylabel=_BETA)
        axes.ticklabel_format(style="plain", useOffset=False)
    mean = key_point("outlined: a run's mean", color="0.8", markersize=8, markeredgecolor=BLACK)
    results.add_key(figure, [mean])
    figure.suptitle(f"{results.title}\nThe parameters α and β")
    return figure
