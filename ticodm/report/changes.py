"""The page's view of what a forecast's scenario changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ticodm.network.links import LinkNetwork
from ticodm.problem.findings import UNTESTED, Change, Forecast
from ticodm.problem.problem import Problem
from ticodm.report.charts import Mark, Shading, round_step, street_map
from ticodm.support.arrays import Floats, Ints, Mask

_MAPPED = 120  # the largest changes of flows that are drawn
_LISTED = 10  # the largest changes of flows, and of links, that are listed
_WIDEST = 110  # in the units of the zones' map
_BEND = 0.12  # of a flow's length, which parts the two directions
_LEAST_VEHICLES = 0.5  # a link that changes by less is drawn as unchanged
# The pale colours are for a change whose interval includes zero.
_MORE, _MAYBE_MORE = "#c2410c", "#f2b896"
_FEWER, _MAYBE_FEWER = "#0b62a8", "#a3c6e6"
_UNCHANGED = "#cfd6dc"
_FIGURES = {
    "trips": "Trips",
    "mean_length": "Mean trip length",
    "mean_cost": "Mean cost of a trip",
    "within_share": "Stay in their zone",
    "area_share": "Stay in the area",
}


def change_view(
    problem: Problem, forecast: Forecast | None, zone_map: dict[str, Any] | None, unit: str | None
) -> dict[str, Any] | None:
    """What page/changes.html.jinja shows of a forecast, or None for a run that is no forecast.

    `zone_map` is from the explorer's function of that name, and `unit` is the unit of the costs.
    """
    if forecast is None:
        return None
    flows = forecast.flows
    has_intervals = forecast.paired_draws > 0
    order = _largest_changes(flows, _MAPPED)
    pairs = np.divmod(forecast.cells[order], problem.shape[1])
    rows = [
        _change_row(flows, k) | {"name": f"{problem.origins[i]} to {problem.destinations[j]}"}
        for k, i, j in zip(order, *pairs, strict=True)
    ]
    links = None
    if problem.traffic and forecast.links:
        links = _link_changes(problem.traffic.network, forecast.links, has_intervals)
    return {
        "has_intervals": has_intervals,
        "figures": list(_total_rows(problem, forecast, unit)),
        "elasticity": [_signed(value, 2) for value in forecast.elasticity],
        "length_elasticity": _signed(forecast.length_elasticity, 2),
        "changes_costs": forecast.changes_costs,
        "untested": UNTESTED,
        "drift": forecast.drift,
        "changed": int(np.count_nonzero(flows.mean)),
        "sure": int(_is_clear(flows).sum()),
        "flows": rows[:_LISTED],
        "map": _flow_map(zone_map, rows, flows.mean[order], pairs) if zone_map and rows else None,
        "colours": _colours(has_intervals),
        "links": links,
    }


def _is_clear(change: Change) -> Mask:
    """For each quantity, whether the interval of its change excludes zero."""
    return (change.lower > 0) | (change.upper < 0)


def _largest_changes(change: Change, count: int) -> Ints:
    """The indices of up to `count` quantities that change, with the largest change first."""
    order = np.argsort(-np.abs(change.mean), kind="stable")[:count]
    return order[change.mean[order] != 0]


def _colours(has_intervals: bool) -> dict[str, str]:
    """The colour of each kind of change, by its label in the key."""
    unclear = {"perhaps more": _MAYBE_MORE, "perhaps fewer": _MAYBE_FEWER}
    return {"more": _MORE, "fewer": _FEWER} | (unclear if has_intervals else {})


def _signed(value: float, decimals: int) -> str:
    """A change as text with its sign, "0" if it rounds to nothing, or blank if it is NaN."""
    if np.isnan(value):
        return ""
    return f"{value:+,.{decimals}f}".replace("-", "−") if round(value, decimals) else "0"


def _change_row(
    change: Change, index: int, scale: float = 1, decimals: int | None = None
) -> dict[str, Any]:
    """One quantity's row of a table, as text: its value before, its change and the interval.

    Values are multiplied by `scale`. By default a change below 10 has one decimal place.
    """
    mean = scale * change.mean[index]
    lower = scale * change.lower[index]
    upper = scale * change.upper[index]
    decimals = int(abs(mean) < 10) if decimals is None else decimals
    interval = f"{_signed(lower, decimals)} to {_signed(upper, decimals)}"
    return {
        "before": f"{scale * change.before[index]:,.{decimals}f}",
        "mean": _signed(mean, decimals),
        "interval": "" if np.isnan(lower) else interval,
        "is_clear": bool(lower > 0 or upper < 0),
    }


def _total_rows(problem: Problem, forecast: Forecast, unit: str | None) -> Iterator[dict[str, Any]]:
    """A row for each total of the whole table that applies to this run, such as its trips.

    `unit` is that of the costs, or None if it is unknown. Metres are shown as kilometres.
    """
    change = forecast.figures
    for k, name in enumerate(forecast.figure_names):
        heading = _FIGURES[name]
        scale = 1.0
        decimals = 0
        if name.endswith("share"):
            heading += ", %"
            scale = 100
            decimals = 2
        elif name != "trips":
            shown_unit = "km" if unit == "metres" else unit or "in units of cost"
            heading += f", {shown_unit}"
            scale = 1e-3 if unit == "metres" else 1
            size = max(scale * change.before[k], 1e-9)
            decimals = max(3 - int(np.floor(np.log10(size))), 0)  # four significant digits
        elif problem.space.has_external_zones:
            heading = "Trips from or to the area"
        is_shown = {
            "mean_cost": forecast.changes_costs,
            "within_share": change.before[k] > 0,
            "area_share": problem.space.has_external_zones,
        }
        if is_shown.get(name, True):
            yield _change_row(change, k, scale, decimals) | {"name": heading}


def _flow_map(
    zones: dict[str, Any], rows: list[dict[str, Any]], means: Floats, pairs: tuple[Ints, Ints]
) -> dict[str, Any]:
    """The SVG paths of the changed flows over the zones, with the largest on top.

    A flow is a curve that bends to the right, or a ring if it stays in its zone. `rows`, `means`
    and `pairs` describe the same flows, with the largest first.
    """
    top = round_step(float(np.abs(means).max()))
    lines = []
    for row, mean, i, j in zip(rows, means, *pairs, strict=True):
        start = np.array(zones["origins"][i][1:])
        end = np.array(zones["destinations"][j][1:])
        width = float(_WIDEST * np.sqrt(abs(mean) / top))
        if (start == end).all():
            radius = 60 + width
            path = f"m{-radius:.0f} 0a1 1 0 0 0 {2 * radius:.0f} 0a1 1 0 0 0 {-2 * radius:.0f} 0"
        else:
            bend = (start + end) / 2 + _BEND * (end - start)[::-1] * (-1, 1)
            path = "Q{:.0f} {:.0f} {} {}".format(*bend, *end)
        is_pale = bool(row["interval"]) and not row["is_clear"]
        colour = (_FEWER, _MORE, _MAYBE_FEWER, _MAYBE_MORE)[int(mean > 0) + 2 * is_pale]
        drawn = {"path": "M{} {}".format(*start) + path, "width": round(width), "colour": colour}
        lines.append(row | drawn)
    width, height = zones["size"]
    margin = 400
    return {
        "box": f"{-margin} {-margin} {width + 2 * margin:.0f} {height + 2 * margin:.0f}",
        "zones": zones["paths"],
        "points": {
            (x, y)
            for path, x, y in zones["origins"] + zones["destinations"]
            if not zones["paths"][path]
        },
        "lines": lines[::-1],
    }


def _link_changes(network: LinkNetwork, change: Change, has_intervals: bool) -> dict[str, Any]:
    """A street map of each link's change in vehicles, and rows for the largest changes.

    If the run `has_intervals`, the map gives them, and is pale where a change is not clear.
    """
    is_pale = has_intervals & ~_is_clear(change)
    colours = _colours(has_intervals) | {"unchanged": _UNCHANGED}
    classes = (change.mean < 0) + 2 * is_pale
    classes[np.abs(change.mean) < _LEAST_VEHICLES] = len(colours) - 1
    figures = {"Doing nothing": change.before, "Change": change.mean}
    if has_intervals:
        figures |= {"90% interval, lower": change.lower, "90% interval, upper": change.upper}
    closed = [] if network.closed is None else np.flatnonzero(network.closed).tolist()
    marks = [
        Mark([link], "closed", "#ffffff", f"Closed: {_link_name(network, link)}", label="×")
        for link in closed
    ]
    shading = Shading("Vehicles", colours, classes)
    return {
        "map": street_map(network, np.abs(change.mean), "Change", shading, figures, marks),
        "rows": [
            _change_row(change, k) | {"name": _link_name(network, k)}
            for k in _largest_changes(change, _LISTED)
        ],
    }


def _link_name(network: LinkNetwork, link: int) -> str:
    """A link's id, with its street's name and its two nodes where it has them."""
    nodes = "{} to {}".format(*network.node_ids[network.ends[link]])
    label = f"link {network.link_ids[link]}"
    if nodes != " to ":
        label += f", {nodes}"
    if network.names is not None and network.names[link]:
        return f"{network.names[link]} ({label})"
    return label
