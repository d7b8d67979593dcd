"""The curves of the synthetic experiments."""

from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ticodm.figures.style import BLACK, BLUE, GREEN, VERMILION, new_figure, plain_log_ticks

Rows: TypeAlias = Sequence[Mapping[str, str]]

_ERROR = "L1 error of the mean table (share of all trips)"
_PROPOSALS = {
    "metropolis": ("Metropolis-Hastings", VERMILION),
    "gibbs": ("Gibbs", BLUE),
    "direct": ("Direct sampling", GREEN),
}
_REFERENCES = {
    "exact": ("", "-"),
    "long-run": (", against a long run", "-"),
    "paper": (", against the approximation", "--"),
}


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
        (name, colour), (against, dashes) = _PROPOSALS[proposal], _REFERENCES[reference]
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
