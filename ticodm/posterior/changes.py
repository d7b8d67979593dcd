"""change.csv, and the frames of what a forecast's scenario changes."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ticodm.errors import InputError
from ticodm.files.atomic import new_stream
from ticodm.posterior.folder import FLOWS_HEADER, LINK_COLUMNS
from ticodm.posterior.summary import id_fields, pair_lines
from ticodm.problem.forecast import Change, Forecast
from ticodm.problem.problem import Problem

if TYPE_CHECKING:
    import pandas as pd

_LINES_AT_ONCE = 500_000
_DECIMALS = 6


def write_changes(path: Path, problem: Problem) -> None:
    """It has the columns of flows.csv."""
    forecast = _forecast(problem)
    origins, destinations = id_fields(problem.origins), id_fields(problem.destinations)
    flows = forecast.flows
    values = np.round([flows.mean, flows.lower, flows.upper], _DECIMALS) + 0.0
    with new_stream(path) as file:
        file.write(FLOWS_HEADER)
        for start in range(0, len(forecast.cells), _LINES_AT_ONCE):
            part = slice(start, start + _LINES_AT_ONCE)
            rows, columns = np.divmod(forecast.cells[part], problem.shape[1])
            file.write(pair_lines(origins.take(rows), destinations.take(columns), *values[:, part]))


def forecast_summary(forecast: Forecast) -> dict[str, object]:
    """For summary.json, which has null where there is no interval."""

    def numbers(values: dict[str, Any]) -> dict[str, float | None]:
        return {name: None if np.isnan(value) else float(value) for name, value in values.items()}

    columns = _columns(forecast.figures)
    elasticity = (*forecast.elasticity, np.nan, np.nan)
    return {
        "drift": forecast.drift,
        "paired_draws": forecast.paired_draws,
        "elasticity": numbers(dict(zip(columns, elasticity[:3], strict=False))),
        "length_elasticity": forecast.length_elasticity,
        "change": {
            figure: numbers({name: values[k] for name, values in columns.items()})
            for k, figure in enumerate(forecast.figure_names)
        },
    }


def change_frame(problem: Problem, of: str) -> "pd.DataFrame":
    import pandas as pd

    forecast = _forecast(problem)
    if of == "flows":
        rows, columns = np.divmod(forecast.cells, problem.shape[1])
        ends = {
            "origin": np.array(problem.origins, object)[rows],
            "destination": np.array(problem.destinations, object)[columns],
        }
        return pd.DataFrame(ends | _columns(forecast.flows))
    if of == "links":
        if not (forecast.links and problem.traffic):
            raise InputError("The base run has no link flows. Make it again with --assign.")
        network = problem.traffic.network
        names = network.link_ids, *network.node_ids[network.ends.T]
        return pd.DataFrame(dict(zip(LINK_COLUMNS, names, strict=False)) | _columns(forecast.links))
    if of == "totals":
        return pd.DataFrame(_columns(forecast.figures), pd.Index(forecast.figure_names))
    raise InputError(f'A change is of "flows", "links" or "totals", not {of!r}.')


def _columns(change: Change) -> dict[str, Any]:
    return {name: getattr(change, name) for name in ("mean", "lower", "upper", "before")}


def _forecast(problem: Problem) -> Forecast:
    if problem.forecast is None:
        raise InputError("This run is no forecast, so it has no change. Call `forecast` first.")
    return problem.forecast
