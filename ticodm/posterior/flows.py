"""A run's flows and a forecast's changes, as CSV files and as pandas objects."""

import csv
import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import shapely
from numpy.typing import NDArray
from scipy.sparse import csr_array

from ticodm.errors import InputError
from ticodm.files.ids import as_text, id_text, unmatched
from ticodm.files.writing import new_stream
from ticodm.models.sampler import LINK_FLOW, SPLIT
from ticodm.posterior.posterior import (
    DEFAULT_LEVEL,
    LEAST_LISTED,
    Cells,
    Posterior,
    check_level,
    map_pieces,
)
from ticodm.posterior.store import FLOWS_HEADER, LINK_COLUMNS
from ticodm.problem.findings import Change, Forecast
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.support.arrays import Floats
from ticodm.support.diagnostics import rhat_and_ess

if TYPE_CHECKING:
    import pandas as pd


# flows.csv and the diagnostics, from one pass over the draws.

_LARGE_NOTE = (
    "The table is large, so flows.csv leaves out the pairs that have no trips in any draw, and "
    "R-hat and ESS cover the pairs that have trips in at least half of the draws."
)
# Independent draws have no slow cell to find, so about this many of their values are diagnosed.
_DIAGNOSED_VALUES = 20_000_000


class Written(NamedTuple):
    """The diagnostics of the cells, and the mean trips of all pairs in flows.csv."""

    rhat: Floats
    ess: Floats
    trips: float


def diagnosed_step(posterior: Posterior, *, are_independent: bool) -> int:
    """R-hat and ESS cover one pair in so many."""
    values = posterior.shape[0] * posterior.shape[1] * posterior.draws
    is_sampled = are_independent and not posterior.is_large
    return max(values // _DIAGNOSED_VALUES, 1) if is_sampled else 1


def diagnosed(posterior: Posterior, step: int) -> str:
    """What R-hat and ESS cover, in words."""
    if posterior.is_large:
        return "every parameter and every flow that has trips in at least half of the draws"
    return "every flow and parameter" if step == 1 else f"every parameter and one flow in {step}"


def unlisted_notes(posterior: Posterior, unlisted: float) -> list[str]:
    """What flows.csv leaves out. `unlisted` is the trips of those pairs."""
    if not posterior.is_large:
        return []
    if posterior.draws:
        return [_LARGE_NOTE]
    return [
        f"The table is large, so flows.csv leaves out the pairs that expect {LEAST_LISTED} trips "
        f"or fewer. They have {abs(unlisted):,.0f} trips in all, and posterior.nc holds them."
    ]


def write_flows(path: Path, posterior: Posterior, *, step: int | None, cores: int) -> Written:
    """Write each pair's mean and interval, and diagnose one pair in `step`, if there is one."""
    origins, destinations = map(id_fields, posterior.zones)

    def summarise(cells: Cells) -> tuple[pa.Buffer, Floats, Floats, float]:
        rows, columns, values = cells
        mean, (lower, upper) = posterior.average(values), posterior.bounds(values, DEFAULT_LEVEL)
        lines = pair_lines(origins.take(rows), destinations.take(columns), mean, lower, upper)
        if step is None:
            values = values[..., :0]
        elif posterior.is_large:
            values = values[..., 2 * np.count_nonzero(values, (0, 1)) >= posterior.draws]
        elif step > 1:  # along diagonals, which cross every origin and every destination
            values = values[..., (rows - columns) % step == 0]
        rhat, ess = rhat_and_ess(values) if values.size else (np.empty(0), np.empty(0))
        return lines, rhat, ess, mean.sum()

    rhats, sizes, total = [np.empty(0)], [np.empty(0)], 0.0
    with new_stream(path) as file:
        file.write(FLOWS_HEADER)
        for lines, rhat, ess, trips in map_pieces(summarise, posterior.listed(), cores):
            file.write(lines)
            rhats.append(rhat)
            sizes.append(ess)
            total += trips
    return Written(np.concatenate(rhats), np.concatenate(sizes), total)


def diagnose(posterior: Posterior, cells: Written) -> dict[str, tuple[Floats, Floats]]:
    """R-hat and ESS of the cells and of each parameter."""
    others = ("table", "intensity", "sign", SPLIT, LINK_FLOW)
    parameters = [name for name in posterior.names if name not in others]
    found = {name: rhat_and_ess(posterior.variable(name)) for name in parameters}
    return found | {posterior.quantity: (cells.rhat, cells.ess)}


def id_fields(zones: Sequence[str]) -> pa.Array:
    """Each id as a field of CSV."""

    def quoted(zone: str) -> str:
        csv.writer(line := io.StringIO()).writerow([as_text(zone), ""])
        return line.getvalue().removesuffix(",\r\n")

    return pa.array(map(quoted, zones), pa.string())


def _numbers(values: NDArray[Any], end: str = "") -> pa.Array:
    """Counts and their means repeat, so each distinct one is formatted once. NaN is blank."""
    coded = pa.array(values).dictionary_encode()
    texts = [f"{v:.12g}{end}" if v == v else end for v in coded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(coded.indices)


def pair_lines(
    origins: pa.Array, destinations: pa.Array, mean: Floats, lower: Floats, upper: Floats
) -> pa.Buffer:
    columns = origins, destinations, _numbers(mean), _numbers(lower), _numbers(upper, end="\n")
    lines = pyarrow.compute.binary_join_element_wise(*columns, ",")
    _, offsets, text = lines.buffers()
    return text[: np.frombuffer(offsets, np.int32)[len(lines)]]


# A run's flows as pandas objects: pair by pair, and summed over groups of zones.

_MOST_SUMS = 200_000_000  # draws times pairs of groups, which are held in memory


def group_sums(posterior: Posterior, origins: Any, destinations: Any, level: float) -> pd.DataFrame:
    problem = posterior.problem
    starts, rows = _groups(origins, problem.origins, "origins")
    ends, columns = _groups(destinations, problem.destinations, "destinations")
    if posterior.stored * len(starts) * len(ends) > _MOST_SUMS:
        raise InputError(
            f"{len(starts):,} x {len(ends):,} groups are too many. Use flows(), or fewer."
        )
    sums = np.zeros((posterior.stored, len(starts), len(ends)))
    for (down, across), values in posterior.pieces():
        used = np.flatnonzero(rows[:, down].sum(1))
        by_end = values.reshape(-1, values.shape[-1]) @ columns[:, across].T
        sums[:, used] += rows[used][:, down].toarray() @ by_end.reshape(
            posterior.stored, -1, len(ends)
        )
    sums = sums.reshape(posterior.chains, -1, len(starts) * len(ends))
    lower, upper = posterior.bounds(sums, level)
    index = pd.MultiIndex.from_product([starts, ends], names=["origin", "destination"])
    return pd.DataFrame({"mean": posterior.average(sums), "lower": lower, "upper": upper}, index)


def _groups(given: Any, zones: Sequence[str], side: str) -> tuple[list[Any], csr_array]:
    """The groups' names, and which zones each holds. A lookup may cover more zones than the run."""
    is_lookup = False
    if given is None:
        pairs = [("all", zone) for zone in zones]
    elif not pd.api.types.is_list_like(given):
        pairs = [(id_text(given), given)]
    elif not isinstance(given, Mapping | pd.Series) or _lists_zones(given):
        pairs = [("chosen", zone) for zone in given]
    elif any(map(pd.api.types.is_list_like, dict(given).values())):
        pairs = [(name, zone) for name, members in given.items() for zone in np.ravel(members)]
    else:
        pairs, is_lookup = [(name, zone) for zone, name in given.items() if pd.notna(name)], True
    pairs = list(dict.fromkeys((name, id_text(zone)) for name, zone in pairs))
    places = pd.Index(zones).get_indexer([zone for _, zone in pairs])
    missing = [zone for (_, zone), place in zip(pairs, places, strict=True) if place < 0]
    if not pairs:
        raise InputError(f"`{side}` holds no zones. Give some, or leave it out for all.")
    if missing and (not is_lookup or len(missing) == len(pairs)):
        raise unmatched(missing, source=f"`{side}`", lacking=f"the run's {side}", available=zones)
    codes, names = pd.factorize(pd.Series([name for name, _ in pairs])[places >= 0])
    members = np.ones(len(codes)), (codes, places[places >= 0])
    return list(names), csr_array(members, shape=(len(names), len(zones)))


def _lists_zones(given: Any) -> bool:
    """A column of a frame, whose index is only its row numbers."""
    return (
        isinstance(given, pd.Series) and given.index.name is None and given.index.dtype.kind == "i"
    )


def long_flows(posterior: Posterior, level: float, geometry: ZoneGeometry | None) -> pd.DataFrame:
    check_level(level)
    problem, kind = posterior.problem, np.int64 if posterior.quantity == "table" else float
    pieces = [(np.empty(0, int), np.empty(0, int), np.empty(0), *np.empty((2, 0), kind))]
    for rows, columns, values in posterior.listed():
        found = (
            rows,
            columns,
            posterior.average(values),
            *posterior.bounds(values, level).astype(kind),
        )
        listed = problem.space.reports(rows, columns)
        pieces.append(tuple(each[listed] for each in found))
    rows, columns, mean, lower, upper = map(np.concatenate, zip(*pieces, strict=True))
    frame = pd.DataFrame(
        {
            "origin": np.array(problem.origins, object)[rows],
            "destination": np.array(problem.destinations, object)[columns],
            "mean": mean,
            "lower": lower,
            "upper": upper,
        }
    )
    if geometry is None:
        return frame
    import geopandas as gpd

    starts, ends = anchors(geometry)
    lines = shapely.linestrings(np.stack([starts[rows], ends[columns]], axis=1))
    return gpd.GeoDataFrame(frame, geometry=lines, crs=geometry.crs)


# change.csv, and the frames of what a forecast's scenario changes.

_LINES_AT_ONCE = 500_000
_DECIMALS = 6


def write_changes(path: Path, problem: Problem, forecast: Forecast) -> None:
    """It has the columns of flows.csv."""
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


def change_frame(posterior: Posterior, of: str) -> "pd.DataFrame":
    import pandas as pd

    problem, forecast = posterior.problem, posterior.findings.forecast
    if forecast is None:
        raise InputError("This run is no forecast, so it has no change. Call `forecast` first.")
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
