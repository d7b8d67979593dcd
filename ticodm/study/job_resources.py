"""What a job asks of a scheduler, from the size of its city."""

import math
from pathlib import Path
from typing import NamedTuple

from ticodm.study.totals import load_totals

# For each kind of job: a floor, then what a million cells, a million drawn cells, and a megabyte
# of OSM add to it. They err high, since a job that overruns is killed.
_MEMORY_MB: dict[str, tuple[float, ...]] = {
    "table": (600, 900, 0, 0),
    "geography": (1000, 500, 0, 20),
    "log_z": (600, 200, 0, 0),
    "run": (1200, 2000, 0, 0),
    "chain": (1000, 1000, 0, 0),
    "scores": (1200, 1000, 0, 0),
}
_MINUTES: dict[str, tuple[float, ...]] = {
    "table": (2, 2, 0, 0),
    "geography": (5, 10, 0, 0.2),
    "log_z": (5, 600, 0, 0),
    "run": (10, 10, 0.4, 0),
    "chain": (5, 5, 0.1, 0),
    "scores": (5, 0, 0.2, 0),
}
# A large table's work follows its trips, and its cells cost a few bytes each.
_LARGE_MEMORY_MB = _MEMORY_MB | {
    "table": (1000, 40, 0, 0),
    "run": (1500, 125, 0, 0),
    "chain": (1500, 90, 0, 0),
    "scores": (1500, 50, 0, 0),
}
_LARGE_MINUTES = _MINUTES | {
    "table": (5, 0.2, 0, 0),
    "run": (10, 0.3, 0.01, 0),
    "chain": (10, 0.3, 0.003, 0),
    "scores": (5, 0.1, 0.003, 0),
}
# Below this many cells a run is over in seconds, and one core each keeps more cores busy.
_PARALLEL_CELLS = 10_000
_CHAINS = 4
# Independent draws need no chains, and from this many drawn cells they are worth more cores.
_LONG_RUN = 100_000_000
_MOST_THREADS = 16


class Size(NamedTuple):
    """What the memory and time of a city's jobs grow with."""

    cells: int
    osm_mb: float
    draws: int
    is_large: bool = False  # as its city says: it has no matrix of costs to read and write


def read_size(zones: Path, osm: str | None, draws: int, is_large: bool = False) -> Size:
    """The size as far as it is known; a file that is not yet there counts as nothing.

    `zones` is a city's totals, or the problem of an open run, which has more zones.
    """
    cells = _count_cells(zones) if zones.is_file() else 0
    osm_mb = Path(osm).stat().st_size / 1e6 if osm and Path(osm).is_file() else 0
    return Size(cells, osm_mb, draws, is_large)


def _count_cells(path: Path) -> int:
    """The number of pairs of zones in a city's totals (JSON) or in a problem (NetCDF)."""
    if path.suffix == ".json":
        return math.prod(load_totals(path).shape)
    import h5py  # late, since every build loads this module

    with h5py.File(path) as file:
        return math.prod(len(file["constant_data"][side]) for side in ("origin", "destination"))


def estimate(resource: str, kind: str, size: Size) -> int:
    """`mem_mb` or `runtime` (minutes) for a kind of job."""
    memory = _LARGE_MEMORY_MB if size.is_large else _MEMORY_MB
    minutes = _LARGE_MINUTES if size.is_large else _MINUTES
    rates = {"mem_mb": memory, "runtime": minutes}[resource][kind]
    amounts = (1, size.cells / 1e6, size.cells * size.draws / 1e6, size.osm_mb)
    return math.ceil(sum(rate * amount for rate, amount in zip(rates, amounts, strict=True)))


def threads(size: Size, *, are_independent: bool) -> int:
    """The cores for a run. Chains run on threads, so more cores than chains would idle."""
    if are_independent and size.cells * size.draws >= _LONG_RUN:
        return _MOST_THREADS
    return _CHAINS if size.is_large or size.cells >= _PARALLEL_CELLS else 1


def table_mem_mb(file_mb: float) -> int:
    """The megabytes of memory for reading a flow table, which may be national and compressed."""
    return math.ceil(min(1000 + 300 * file_mb, 6000))
