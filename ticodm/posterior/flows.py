"""A run's flows and a forecast's changes, as CSV files and as pandas objects.

The cells are diagnosed here too, so that one pass over the draws serves both flows.csv and R-hat.
"""

import csv
import io
import math
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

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
from ticodm.models.sampler import BY_CLASS, LINK_FLOW, SPLITS
from ticodm.posterior.posterior import (
    DEFAULT_LEVEL,
    LEAST_LISTED,
    CellDraws,
    StoredRun,
    check_level,
    map_pieces,
)
from ticodm.posterior.store import FLOWS_HEADER, LINK_COLUMNS
from ticodm.problem.findings import Change, Forecast
from ticodm.problem.problem import Problem
from ticodm.problem.space import ZoneGeometry, anchors
from ticodm.support.arrays import Floats
from ticodm.support.diagnostics import rhat_and_ess

_LARGE_NOTE = (
    "The table is large, so flows.csv leaves out the pairs that have no trips in any draw, and "
    "R-hat and ESS cover the pairs that have trips in at least half of the draws."
)
# Independent draws have no slow cell to find, so about this many of their values are diagnosed.
_DIAGNOSED_VALUES = 20_000_000

# A zone id, a list of them, or a mapping from zone to group or from group to zones. None is all.
ZoneGroups: TypeAlias = Any
_MOST_SUMS = 200_000_000  # draws times pairs of groups, which are held in memory

_LINES_AT_ONCE = 500_000  # of change.csv, to bound the memory of their text
_DECIMALS = 6  # of the trips in change.csv


# flows.csv and the diagnostics.


class WrittenFlows(NamedTuple):
    """What the pass that wrote flows.csv learned of the cells."""

    rhat: Floats  # (diagnosed pair,)
    ess: Floats  # (diagnosed pair,): the effective sample size
    trips: float  # the sum of the listed pairs' means


def write_flows(path: Path, posterior: StoredRun, *, step: int | None, cores: int) -> WrittenFlows:
    """Write flows.csv, with each pair's mean and interval, and diagnose one pair in `step`.

    With no `step`, nothing is diagnosed. A large table's diagnosed pairs are instead those with
    trips in at least half of the draws.
    """
    origins, destinations = map(_id_fields, posterior.zones)

    def summarise(cells: CellDraws) -> tuple[pa.Buffer, Floats, Floats, float]:
        """A piece's lines of CSV, its R-hats, its effective sample sizes and its mean trips."""
        rows, columns, values = cells
        mean = posterior.average(values)
        lower, upper = posterior.bounds(values, DEFAULT_LEVEL)
        lines = _csv_lines(origins.take(rows), destinations.take(columns), mean, lower, upper)
        if step is None:
            values = values[..., :0]
        elif posterior.is_large:
            values = values[..., 2 * np.count_nonzero(values, (0, 1)) >= posterior.draws]
        elif step > 1:  # along diagonals, which cross every origin and every destination
            values = values[..., (rows - columns) % step == 0]
        rhat, ess = rhat_and_ess(values) if values.size else (np.empty(0), np.empty(0))
        return lines, rhat, ess, mean.sum()

    rhats = [np.empty(0)]
    effective_sizes = [np.empty(0)]
    total_trips = 0.0
    with new_stream(path) as file:
        file.write(FLOWS_HEADER)
        for lines, rhat, ess, trips in map_pieces(summarise, posterior.listed(), cores):
            file.write(lines)
            rhats.append(rhat)
            effective_sizes.append(ess)
            total_trips += trips
    return WrittenFlows(np.concatenate(rhats), np.concatenate(effective_sizes), total_trips)


def diagnosed_step(posterior: StoredRun, *, are_independent: bool) -> int:
    """The n such that one pair in n is diagnosed. It exceeds 1 only for independent draws."""
    values = posterior.shape[0] * posterior.shape[1] * posterior.draws
    is_sampled = are_independent and not posterior.is_large
    return max(values // _DIAGNOSED_VALUES, 1) if is_sampled else 1


def diagnostics_cover(posterior: StoredRun, step: int) -> str:
    """The phrase that says what R-hat and ESS cover, if one pair in `step` is diagnosed."""
    if posterior.is_large:
        return "every parameter and every flow that has trips in at least half of the draws"
    return "every flow and parameter" if step == 1 else f"every parameter and one flow in {step}"


def unlisted_notes(posterior: StoredRun, unlisted: float) -> list[str]:
    """The note on the pairs that flows.csv leaves out, if any. They have `unlisted` trips."""
    if not posterior.is_large:
        return []
    if posterior.draws:
        return [_LARGE_NOTE]
    return [
        f"The table is large, so flows.csv leaves out the pairs that expect {LEAST_LISTED} trips "
        f"or fewer. They have {abs(unlisted):,.0f} trips in all, and posterior.nc holds them."
    ]


def diagnose(posterior: StoredRun, flows: WrittenFlows) -> dict[str, tuple[Floats, Floats]]:
    """The R-hat and the effective sample size of each parameter and of the cells, by variable."""
    not_parameters = ("table", "intensity", "sign", *SPLITS, LINK_FLOW, *BY_CLASS.values())
    parameters = [name for name in posterior.names if name not in not_parameters]
    diagnostics = {name: rhat_and_ess(posterior.variable(name)) for name in parameters}
    return diagnostics | {posterior.quantity: (flows.rhat, flows.ess)}


def _id_fields(zones: Sequence[str]) -> pa.Array:
    """Each zone id as a field of CSV: quoted if need be, and safe from spreadsheet formulas."""

    def quoted(zone: str) -> str:
        line = io.StringIO()
        csv.writer(line).writerow([as_text(zone), ""])
        return line.getvalue().removesuffix(",\r\n")

    return pa.array(map(quoted, zones), pa.string())


def _number_fields(values: NDArray[Any], end: str = "") -> pa.Array:
    """Each number as a field of CSV followed by `end`. NaN is blank.

    Counts and their means repeat, so each distinct value is formatted once.
    """
    coded = pa.array(values).dictionary_encode()
    distinct = coded.dictionary.to_pylist()
    texts = [end if math.isnan(value) else f"{value:.12g}{end}" for value in distinct]
    return pa.array(texts, pa.string()).take(coded.indices)


def _csv_lines(
    origins: pa.Array, destinations: pa.Array, mean: Floats, lower: Floats, upper: Floats
) -> pa.Buffer:
    """The bytes of a CSV line for each pair, from ids that are already fields of CSV."""
    columns = (
        origins,
        destinations,
        _number_fields(mean),
        _number_fields(lower),
        _number_fields(upper, end="\n"),
    )
    lines = pyarrow.compute.binary_join_element_wise(*columns, ",")
    _, offsets, text = lines.buffers()
    return text[: np.frombuffer(offsets, np.int32)[len(lines)]]


# Flows as pandas objects.


def long_flows(posterior: StoredRun, level: float, geometry: ZoneGeometry | None) -> pd.DataFrame:
    """A row for each listed pair, with its mean trips and their interval.

    With a `geometry`, it is a GeoDataFrame that has a straight line for each pair.
    """
    check_level(level)
    problem = posterior.problem
    bound_type = np.int64 if posterior.quantity == "table" else float
    pieces = [(np.empty(0, int), np.empty(0, int), np.empty(0), *np.empty((2, 0), bound_type))]
    for rows, columns, values in posterior.listed():
        lower, upper = posterior.bounds(values, level).astype(bound_type)
        fields = rows, columns, posterior.average(values), lower, upper
        is_reported = problem.space.reports(rows, columns)
        pieces.append(tuple(field[is_reported] for field in fields))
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


def group_sums(
    posterior: StoredRun, origins: ZoneGroups, destinations: ZoneGroups, level: float
) -> pd.DataFrame:
    """The `mean`, `lower` and `upper` trips from each group of origins to each of destinations.

    The cells are added up within each draw, since the ends of intervals cannot be added.
    """
    problem = posterior.problem
    origin_groups, origin_members = _group_members(origins, problem.origins, "origins")
    destination_groups, destination_members = _group_members(
        destinations, problem.destinations, "destinations"
    )
    if posterior.stored * len(origin_groups) * len(destination_groups) > _MOST_SUMS:
        raise InputError(
            f"{len(origin_groups):,} x {len(destination_groups):,} groups are too many. "
            "Use flows(), or fewer."
        )
    sums = np.zeros((posterior.stored, len(origin_groups), len(destination_groups)))
    for (rows, columns), values in posterior.pieces():
        used = np.flatnonzero(origin_members[:, rows].sum(1))
        by_destination_group = (
            values.reshape(-1, values.shape[-1]) @ destination_members[:, columns].T
        )
        by_destination_group = by_destination_group.reshape(
            posterior.stored, -1, len(destination_groups)
        )
        sums[:, used] += origin_members[used][:, rows].toarray() @ by_destination_group
    sums = sums.reshape(posterior.chains, -1, len(origin_groups) * len(destination_groups))
    lower, upper = posterior.bounds(sums, level)
    index = pd.MultiIndex.from_product(
        [origin_groups, destination_groups], names=["origin", "destination"]
    )
    return pd.DataFrame({"mean": posterior.average(sums), "lower": lower, "upper": upper}, index)


def _group_members(
    groups: ZoneGroups, zones: Sequence[str], side: str
) -> tuple[list[Any], csr_array]:
    """The names of a user's groups, and a (group, zone) matrix with a one for each member.

    A mapping from zone to group may cover more zones than the run. In any other form, an unknown
    zone is refused. `side` is "origins" or "destinations", for messages.
    """
    is_lookup = False
    if groups is None:
        pairs = [("all", zone) for zone in zones]
    elif not pd.api.types.is_list_like(groups):
        pairs = [(id_text(groups), groups)]
    elif not isinstance(groups, Mapping | pd.Series) or _lists_zones(groups):
        pairs = [("chosen", zone) for zone in groups]
    elif any(map(pd.api.types.is_list_like, dict(groups).values())):
        pairs = [(name, zone) for name, members in groups.items() for zone in np.ravel(members)]
    else:
        is_lookup = True
        pairs = [(name, zone) for zone, name in groups.items() if pd.notna(name)]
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


def _lists_zones(groups: ZoneGroups) -> bool:
    """Whether a Series is a plain list of zones and no mapping, as its index is row numbers."""
    return (
        isinstance(groups, pd.Series)
        and groups.index.name is None
        and groups.index.dtype.kind == "i"
    )


# A forecast's changes.


def write_changes(path: Path, problem: Problem, forecast: Forecast) -> None:
    """Write change.csv: each pair's change in expected trips, under the headings of flows.csv."""
    origins = _id_fields(problem.origins)
    destinations = _id_fields(problem.destinations)
    flows = forecast.flows
    values = np.round([flows.mean, flows.lower, flows.upper], _DECIMALS) + 0.0  # never -0
    with new_stream(path) as file:
        file.write(FLOWS_HEADER)
        for start in range(0, len(forecast.cells), _LINES_AT_ONCE):
            part = slice(start, start + _LINES_AT_ONCE)
            rows, columns = np.divmod(forecast.cells[part], problem.shape[1])
            file.write(_csv_lines(origins.take(rows), destinations.take(columns), *values[:, part]))


def forecast_summary(forecast: Forecast) -> dict[str, object]:
    """The `forecast` key of summary.json: the drift, elasticities and changes in the totals."""

    def numbers(values: dict[str, Any]) -> dict[str, float | None]:
        """The values as JSON numbers, with None for the NaN of a missing interval."""
        return {name: None if np.isnan(value) else float(value) for name, value in values.items()}

    columns = _change_columns(forecast.figures)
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


def change_frame(posterior: StoredRun, of: str) -> pd.DataFrame:
    """A forecast's changes, with a row for each of its "flows", "links" or "totals"."""
    problem = posterior.problem
    forecast = posterior.findings.forecast
    if forecast is None:
        raise InputError("This run is no forecast, so it has no change. Call `forecast` first.")
    if of == "flows":
        rows, columns = np.divmod(forecast.cells, problem.shape[1])
        ends = {
            "origin": np.array(problem.origins, object)[rows],
            "destination": np.array(problem.destinations, object)[columns],
        }
        return pd.DataFrame(ends | _change_columns(forecast.flows))
    if of == "links":
        if not (forecast.links and problem.traffic):
            raise InputError("The base run has no link flows. Make it again with --assign.")
        network = problem.traffic.network
        names = network.link_ids, *network.node_ids[network.ends.T]
        return pd.DataFrame(
            dict(zip(LINK_COLUMNS, names, strict=False)) | _change_columns(forecast.links)
        )
    if of == "totals":
        return pd.DataFrame(_change_columns(forecast.figures), pd.Index(forecast.figure_names))
    raise InputError(f'A change is of "flows", "links" or "totals", not {of!r}.')


def _change_columns(change: Change) -> dict[str, Floats]:
    """A change's arrays by column name: `mean`, `lower`, `upper` and `before`."""
    return {name: getattr(change, name) for name in ("mean", "lower", "upper", "before")}
