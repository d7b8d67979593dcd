"""The page's view of what a forecast's scenario changes."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ticodm.network.links import LinkNetwork
from ticodm.problem.findings import UNTESTED, Change, Forecast
from ticodm.problem.problem import Problem
from ticodm.report.charts import Mark, Shading, round_step, street_map
from ticodm.support.arrays import Floats, Ints, Mask

_MAPPED, _LISTED = 120, 10
_WIDEST = 110  # in the units of the zones' map
_BEND = 0.12  # of a flow's length, which parts the two directions
_LEAST_VEHICLES = 0.5
MORE, FEWER, MAYBE_MORE, MAYBE_FEWER = "#c2410c", "#0b62a8", "#f2b896", "#a3c6e6"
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
    """None for a run that is no forecast."""
    if forecast is None:
        return None
    flows, has_intervals = forecast.flows, forecast.paired_draws > 0
    order = _largest(flows, _MAPPED)
    pairs = np.divmod(forecast.cells[order], problem.shape[1])
    rows = [
        _row(flows, k) | {"name": f"{problem.origins[i]} to {problem.destinations[j]}"}
        for k, i, j in zip(order, *pairs, strict=True)
    ]
    network = problem.traffic.network if problem.traffic else None
    return {
        "has_intervals": has_intervals,
        "figures": list(_figures(problem, forecast, unit)),
        "elasticity": [_signed(each, 2) for each in forecast.elasticity],
        "length_elasticity": _signed(forecast.length_elasticity, 2),
        "changes_costs": forecast.changes_costs,
        "untested": UNTESTED,
        "drift": forecast.drift,
        "changed": int(np.count_nonzero(flows.mean)),
        "sure": int(_is_clear(flows).sum()),
        "flows": rows[:_LISTED],
        "map": _flow_map(zone_map, rows, flows.mean[order], pairs) if zone_map and rows else None,
        "colours": _colours(has_intervals),
        "links": _links(network, forecast.links, has_intervals)
        if network and forecast.links
        else None,
    }


def _is_clear(change: Change) -> Mask:
    """Whether the interval excludes zero."""
    return (change.lower > 0) | (change.upper < 0)


def _largest(change: Change, count: int) -> Ints:
    order = np.argsort(-np.abs(change.mean), kind="stable")[:count]
    return order[change.mean[order] != 0]


def _colours(has_intervals: bool) -> dict[str, str]:
    unclear = {"perhaps more": MAYBE_MORE, "perhaps fewer": MAYBE_FEWER}
    return {"more": MORE, "fewer": FEWER} | (unclear if has_intervals else {})


def _signed(value: float, decimals: int) -> str:
    if np.isnan(value):
        return ""
    return f"{value:+,.{decimals}f}".replace("-", "−") if round(value, decimals) else "0"


def _row(change: Change, k: int, scale: float = 1, decimals: int | None = None) -> dict[str, Any]:
    mean, lower, upper = (scale * each[k] for each in (change.mean, change.lower, change.upper))
    decimals = int(abs(mean) < 10) if decimals is None else decimals
    return {
        "before": f"{scale * change.before[k]:,.{decimals}f}",
        "mean": _signed(mean, decimals),
        "interval": f"{_signed(lower, decimals)} to {_signed(upper, decimals)}"
        * (lower == lower).item(),
        "is_clear": bool(lower > 0 or upper < 0),
    }


def _figures(problem: Problem, forecast: Forecast, unit: str | None) -> Iterator[dict[str, Any]]:
    change = forecast.figures
    for k, name in enumerate(forecast.figure_names):
        heading, scale, decimals = _FIGURES[name], 1.0, 0
        if name.endswith("share"):
            heading, scale, decimals = f"{heading}, %", 100, 2
        elif name != "trips":
            scale, own = (1e-3, "km") if unit == "metres" else (1, unit or "in units of cost")
            size = max(scale * change.before[k], 1e-9)
            heading, decimals = f"{heading}, {own}", max(3 - int(np.floor(np.log10(size))), 0)
        elif problem.space.has_external_zones:
            heading = "Trips from or to the area"
        is_shown = {
            "mean_cost": forecast.changes_costs,
            "within_share": change.before[k] > 0,
            "area_share": problem.space.has_external_zones,
        }
        if is_shown.get(name, True):
            yield _row(change, k, scale, decimals) | {"name": heading}


def _flow_map(
    zones: dict[str, Any], rows: list[dict[str, Any]], means: Floats, pairs: tuple[Ints, Ints]
) -> dict[str, Any]:
    """Curves that bend to the right, and rings for trips that stay. The largest lie on top."""
    top, lines = round_step(float(np.abs(means).max())), []
    for row, mean, i, j in zip(rows, means, *pairs, strict=True):
        start, end = np.array(zones["origins"][i][1:]), np.array(zones["destinations"][j][1:])
        width = float(_WIDEST * np.sqrt(abs(mean) / top))
        if (start == end).all():
            radius = 60 + width
            path = f"m{-radius:.0f} 0a1 1 0 0 0 {2 * radius:.0f} 0a1 1 0 0 0 {-2 * radius:.0f} 0"
        else:
            bend = (start + end) / 2 + _BEND * (end - start)[::-1] * (-1, 1)
            path = "Q{:.0f} {:.0f} {} {}".format(*bend, *end)
        is_pale = bool(row["interval"]) and not row["is_clear"]
        colour = (FEWER, MORE, MAYBE_FEWER, MAYBE_MORE)[int(mean > 0) + 2 * is_pale]
        drawn = {"path": "M{} {}".format(*start) + path, "width": round(width), "colour": colour}
        lines.append(row | drawn)
    (width, height), margin = zones["size"], 400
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


def _links(network: LinkNetwork, change: Change, has_intervals: bool) -> dict[str, Any]:
    is_pale = has_intervals & ~_is_clear(change)
    colours = _colours(has_intervals) | {"unchanged": _UNCHANGED}
    classes = (change.mean < 0) + 2 * is_pale
    classes[np.abs(change.mean) < _LEAST_VEHICLES] = len(colours) - 1
    figures = {"Doing nothing": change.before, "Change": change.mean}
    if has_intervals:
        figures |= {"90% interval, lower": change.lower, "90% interval, upper": change.upper}
    closed = [] if network.closed is None else np.flatnonzero(network.closed).tolist()
    marks = [
        Mark([link], "closed", "#ffffff", f"Closed: {_name(network, link)}", label="×")
        for link in closed
    ]
    shading = Shading("Vehicles", colours, classes)
    return {
        "map": street_map(network, np.abs(change.mean), "Change", shading, figures, marks),
        "rows": [_row(change, k) | {"name": _name(network, k)} for k in _largest(change, _LISTED)],
    }


def _name(network: LinkNetwork, link: int) -> str:
    nodes = "{} to {}".format(*network.node_ids[network.ends[link]])
    own = f"link {network.link_ids[link]}" + f", {nodes}" * (nodes != " to ")
    return (
        f"{network.names[link]} ({own})"
        if network.names is not None and network.names[link]
        else own
    )
