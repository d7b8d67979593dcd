"""A run's flows as pandas objects: pair by pair, and summed over groups of zones."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import shapely
from scipy.sparse import csr_array

from ticodm.errors import InputError
from ticodm.files.ids import id_text, unmatched
from ticodm.posterior.intervals import check_level
from ticodm.posterior.posterior import Posterior
from ticodm.problem.geometry import ZoneGeometry, anchors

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
        listed = problem.external_ends(rows, columns) < 2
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
