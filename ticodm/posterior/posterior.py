"""A finished run on disk: its draws, read a piece at a time, and their highest-mass intervals."""

import copy
import json
import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeVar

import h5py
import numpy as np
from numpy.typing import NDArray

from ticodm.errors import InputError, list_some, require_whole
from ticodm.files.netcdf import read_labels
from ticodm.models.sampler import EXPECTED, EXPECTED_PREFIX, SPLITS
from ticodm.problem.findings import Findings
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Ints, Mask
from ticodm.support.cores import map_in_order

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr


FORMAT_VERSION = 2  # of posterior.nc and summary.json
VALUES_PER_PIECE = 2_000_000  # draws times cells that are read at once
DEFAULT_LEVEL = 0.9  # the share of the draws that an interval holds
MOST_LISTED_PAIRS = 1_000_000  # about what a spreadsheet holds
LEAST_LISTED = 0.01  # expected trips, where a large table has no draws
_MOST_CORES = 8  # HDF5 reads on one, and cannot keep more busy

Window = tuple[slice, slice]  # some rows and columns of a table
Result = TypeVar("Result")


class CellDraws(NamedTuple):
    """Some cells, and their values as (chain, draw, cell)."""

    rows: Ints
    columns: Ints
    values: NDArray[Any]


class StoredRun:
    """A run's posterior.nc, opened for reading. The public `ticodm.Posterior` extends this class.

    A table is origin × destination × layer, as in `Space`. The methods give the sum over the
    layers, unless `period` or `segment` chose some.

    Attributes:
        names: The variables that the file has draws of.
        quantity: The variable that is the run's table: "table", or else the expected table, or
            else "intensity".
        shape: The numbers of origins and of destinations.
        draws: The number of draws over all chains, which is 0 for an expected table.
        stored: The number of stored tables, which is 1 for an expected table.
        segments: The names of the segments that the table is split into, or none.
        periods: The same for its periods.
        chosen_segment: The name of the one segment that this object reads, if `segment` chose it.
        chosen_period: The same for `period`.
    """

    def __init__(self, path: Path) -> None:
        """Read the names and shapes in the posterior.nc at `path`, and its summary, but no draws.

        A file of a newer format is refused.
        """
        self.path = path
        self.folder = path.parent
        with h5py.File(path) as file:
            version = int(np.ravel(file.attrs["format_version"])[0])
            if version > FORMAT_VERSION:
                raise InputError(f"{path} has format version {version}. Upgrade ticodm to read it.")
            self._run_mark = _run_mark(file)
            group = file["posterior"]
            self.names = tuple(name for name, values in group.items() if values.ndim >= 2)
            kinds = [name for name in ("table", EXPECTED) if name in self.names]
            self.quantity = kinds[0] if kinds else "intensity"
            self.chains, self._draws_per_chain, *shape = group[self.quantity].shape
            self._prefix = EXPECTED_PREFIX if self.quantity == EXPECTED else ""
            self.segments, self.periods = (
                read_labels(group, axis) if f"{self._prefix}{axis}_table" in self.names else ()
                for axis in ("segment", "period")
            )
        self.chosen_segment: str | None = None
        self.chosen_period: str | None = None
        self._chosen: dict[str, int] = {}  # by axis, the index of the chosen period or segment
        self._whole_run: StoredRun | None = None
        self.shape = (shape[0], shape[1])
        self.stored = self.chains * self._draws_per_chain
        self.draws = 0 if self.quantity == EXPECTED else self.stored
        with suppress(InputError):
            _ = self.summary  # read now, before another run can replace it

    def __repr__(self) -> str:
        held = f"{self.draws} draws" if self.draws else "the expected table"
        return f"<Posterior: {held} of {self.shape[0]} x {self.shape[1]} in {self.folder}>"

    @cached_property
    def summary(self) -> dict[str, Any]:
        """The contents of summary.json: the run's settings, notes, versions and diagnostics."""
        path = self.folder / "summary.json"
        try:
            summary = dict(json.loads(path.read_text(encoding="utf-8")))
            with self._open() as file:
                if summary.get("run") != file.attrs.get("run"):
                    raise InputError(f"{path} is of another run than {self.path}. Run it again.")
        except InputError:
            raise
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"Cannot read {path}. Run the reconstruction again.") from error
        return summary

    @cached_property
    def problem(self) -> Problem:
        """The problem that the run was fitted to, read from its file on first use."""
        return self._stored_problem[0]

    @cached_property
    def findings(self) -> Findings:
        """What the run found besides its draws: its routes, and a forecast's changes."""
        return self._stored_problem[1]

    @cached_property
    def _stored_problem(self) -> tuple[Problem, Findings]:
        """The problem and the findings, which are one record of the file."""
        from ticodm.posterior.problem_format import read_problem  # its evidence loads pandas

        with self._open() as file:
            return read_problem(file)

    @cached_property
    def zones(self) -> tuple[tuple[str, ...], tuple[str, ...]]:
        """The ids of the origins and of the destinations, much quicker to read than the problem."""
        with self._open() as file:
            group = file["posterior"]
            return read_labels(group, "origin"), read_labels(group, "destination")

    @property
    def is_large(self) -> bool:
        """Whether lists of the pairs leave out those that never have trips."""
        return self.shape[0] * self.shape[1] > MOST_LISTED_PAIRS

    @property
    def is_whole(self) -> bool:
        """Whether its table is all the run's trips, and not those of a chosen period or segment."""
        return not self._chosen

    def segment(self, name: str) -> Self:
        """The run with one segment's trips in place of its table. `name` is one of `segments`."""
        is_unsplit = not (self.segments or self.chosen_segment)
        if is_unsplit and self.problem.segments:
            self.require_draws("segments")
        part = self._part("segment", name, self.segments, "--segments")
        part.chosen_segment = name
        part.segments = ()
        return part

    def period(self, name: str) -> Self:
        """The run with one period's trips in place of its table. `name` is one of `periods`."""
        is_unsplit = not (self.periods or self.chosen_period)
        if is_unsplit and self.problem.space.periods:
            self.require_draws("periods")
        part = self._part("period", name, self.periods, "--period")
        part.chosen_period = name
        part.periods = ()
        return part

    def _part(self, axis: str, name: str, names: tuple[str, ...], option: str) -> Self:
        """A copy that reads one of the `names` along an axis of the layers."""
        if name not in names:
            choices = list_some(names, 12) or f"none, as it was not given {option}"
            raise InputError(f"There is no {axis} {name!r}. The run has {choices}.")
        part = copy.copy(self)
        part._chosen = self._chosen | {axis: names.index(name)}
        part._whole_run = self  # a temporary folder lasts only as long as the whole run does
        return part

    def mean(self) -> "pd.DataFrame":
        """The posterior mean, origins by destinations."""
        return self._frame(self.cell_means())

    def interval(self, level: float = DEFAULT_LEVEL) -> tuple["pd.DataFrame", "pd.DataFrame"]:
        """The lower and upper ends of each cell's highest-mass interval."""
        lower, upper = self.cell_intervals(level)
        return self._frame(lower), self._frame(upper)

    def draw(self, index: int = 0) -> "pd.DataFrame":
        """One table. Draws are numbered from zero, chain after chain."""
        return self._frame(self.cell_draw(index))

    def variable(self, name: str) -> NDArray[Any]:
        """All draws of a variable in memory, as (chain, draw, ...)."""
        with self._open() as file:
            return np.asarray(self._dataset(file, name))

    def to_datatree(self) -> "xr.DataTree":
        """The whole file, loaded lazily, as xarray and ArviZ use it."""
        import xarray as xr

        with self._open():
            return xr.open_datatree(self.path, engine="h5netcdf")

    def require_draws(self, wanted: str) -> None:
        """Refuse a run that has only an expected table. `wanted` is a plural, such as "agents"."""
        if not self.draws:
            raise InputError(
                f"The run in {self.folder} was made with --draws 0, so it has the expected table "
                f"(in flows.csv) and no {wanted}. Reconstruct it again with draws."
            )

    def check_draw(self, index: int) -> None:
        """Refuse an index that is not that of one of the run's draws."""
        self.require_draws("draws")
        if require_whole(index, "The draw", least=0) >= self.draws:
            raise InputError(f"There is no draw {index}: choose from 0 to {self.draws - 1}.")

    def cell_draw(self, index: int) -> NDArray[Any]:
        """(origin, destination): one draw of the table, after a check that there is such a draw."""
        self.check_draw(index)
        return self.stored_table(index)

    def stored_table(self, index: int) -> NDArray[Any]:
        """(origin, destination): one stored table, which is a draw or the expected table."""
        with self._open() as file:
            return np.asarray(self._dataset(file, None)[divmod(index, self._draws_per_chain)])

    def stored_range(self, start: int, stop: int, name: str | None = None) -> NDArray[Any]:
        """(draw, ...): draws `start` to `stop` of a variable, by default the table.

        Draws are numbered chain after chain, and are much quicker to read together than singly.
        """
        length = self._draws_per_chain
        with self._open() as file:
            dataset = self._dataset(file, name)
            parts = [
                dataset[chain, max(start - chain * length, 0) : stop - chain * length]
                for chain in range(start // length, (stop - 1) // length + 1)
            ]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def layered_range(self, start: int, stop: int) -> NDArray[Any]:
        """(draw, period, segment, origin, destination): a range of the whole run's tables."""
        axes = ("period",) * bool(self.periods) + ("segment",) * bool(self.segments)
        name = next((self._prefix + split for split in SPLITS if SPLITS[split] == axes), None)
        if name is None and self.problem.is_layered:
            self.require_draws("periods or segments")
        tables = self.stored_range(start, stop, name)
        return tables.reshape(len(tables), *self.problem.space.layer_shape, *self.shape)

    def cell_means(self, name: str | None = None) -> Floats:
        """(origin, destination): the posterior mean of a variable, by default the table."""
        means = np.empty(self.shape)
        for window, values in self.pieces(name):
            means[window] = self.average(values)
        return means

    def cell_intervals(self, level: float, name: str | None = None) -> NDArray[Any]:
        """(2, origin, destination): the lower and upper ends of each cell's interval."""
        self.require_draws("intervals")
        is_table = (name or self.quantity) == "table"
        ends = np.zeros((2, *self.shape), np.int64 if is_table else float)
        check_level(level)
        for rows, columns, values in self.occupied(name):
            ends[:, rows, columns] = interval_ends(values, level)
        return ends

    def bounds(self, values: NDArray[Any], level: float) -> Floats:
        """(2, ...): the interval ends of (chain, draw, ...) values, or NaN with no draws."""
        check_level(level)
        if not self.draws:
            return np.full((2, *values.shape[2:]), np.nan)
        return interval_ends(values, level)

    def average(self, values: NDArray[Any]) -> Floats:
        """The mean of (chain, draw, ...) values over their first two axes.

        Draws are weighted by the signs of Russian roulette estimates, if the run has any.
        """
        if self._signs is None:
            return np.asarray(values.mean((0, 1), dtype=float))
        return np.tensordot(self._signs, values, 2) / self._signs.sum()

    def pieces(
        self, name: str | None = None, *, inside: bool = False
    ) -> Iterator[tuple[Window, NDArray[Any]]]:
        """Every draw of a variable, by default the table, a few cells at a time and row by row.

        Yields each window and its (chain, draw, row, column) values. `inside` leaves out the
        external zones of an open area.
        """
        bottom, right = self.shape
        if inside:
            bottom = self.problem.space.origins.internal
            right = self.problem.space.destinations.internal
        with self._open() as file:
            dataset = self._dataset(file, name)
            height = dataset.chunks[2] if dataset.chunks else 1
            # A piece of several rows has them whole, so that cells come in order.
            width = right if height > 1 else max(VALUES_PER_PIECE // self.stored, 1)
            for top in range(0, bottom, height):
                for left in range(0, right, width):
                    window = (
                        slice(top, min(top + height, bottom)),
                        slice(left, min(left + width, right)),
                    )
                    yield window, dataset[:, :, *window]

    def occupied(
        self,
        name: str | None = None,
        *,
        also: Mask | bool = False,
        inside: bool = False,
        above: float = 0,
    ) -> Iterator[CellDraws]:
        """Every draw of the cells that exceed `above` in any draw, a piece at a time.

        Cells come row by row. `also` keeps more of them: an (origin, destination) mask, or True for
        all. `name` and `inside` are as in `pieces`.
        """
        for window, values in self.pieces(name, inside=inside):
            flat = values.reshape(self.stored, -1)
            wanted = np.ravel(also if isinstance(also, bool) else also[window])
            cells = np.flatnonzero((flat.max(0) > above) | wanted)
            if len(cells) < flat.shape[1]:
                flat = flat.take(cells, axis=1)
            if len(cells):
                rows, columns = np.divmod(cells, values.shape[3])
                by_chain = flat.reshape(self.chains, -1, len(cells))
                yield CellDraws(rows + window[0].start, columns + window[1].start, by_chain)

    def listed(self) -> Iterator[CellDraws]:
        """Every draw of the cells that flows.csv lists: all, or a large table's occupied ones."""
        return self.occupied(also=not self.is_large, above=0 if self.draws else LEAST_LISTED)

    @contextmanager
    def _open(self) -> Iterator[h5py.File]:
        """The file, if it still holds the run that this object was opened on."""
        gone = InputError(
            f"The run that was opened in {self.folder} has since been replaced or removed. Open "
            "the folder again for its new run, and give runs that you compare a folder each."
        )
        if not self.path.exists():
            raise gone
        with h5py.File(self.path) as file:
            if _run_mark(file) != self._run_mark:
                raise gone
            yield file

    @cached_property
    def _signs(self) -> Floats | None:
        """(chain, draw): the sign of each draw's Russian roulette estimate, or None."""
        return self.variable("sign") if "sign" in self.names else None

    def _dataset(self, file: h5py.File, name: str | None) -> h5py.Dataset:
        """A variable's dataset. None names the table, which is that of any chosen layers."""
        if name == "table":
            self.require_draws("draws")
        if name is not None and name not in self.names:
            raise InputError(f"{self.path} has no {name!r}; it has {', '.join(self.names)}.")
        if self._chosen and name in (None, "table"):
            (split,) = (split for split, axes in SPLITS.items() if {*axes} == self._chosen.keys())
            layer = tuple(self._chosen[axis] for axis in SPLITS[split])
            return _LayerDataset(file["posterior"][self._prefix + split], layer)
        return file["posterior"][name or self.quantity]

    def _frame(self, values: NDArray[Any]) -> "pd.DataFrame":
        """An (origin, destination) array as a frame labelled by zone id."""
        import pandas as pd

        origins, destinations = self.zones
        index = pd.Index(origins, name="origin")
        columns = pd.Index(destinations, name="destination")
        return pd.DataFrame(values, index, columns, copy=False)


def open_run(path: str | Path) -> StoredRun:
    """Open the folder that a run wrote, or its posterior.nc."""
    file = Path(path) if Path(path).is_file() else Path(path) / "posterior.nc"
    if not file.is_file():
        if (file.parent / "checkpoint").is_dir():
            raise InputError(f"The run in {path} has not finished. Run it again to resume it.")
        raise InputError(f"{file} does not exist. Give the folder that a reconstruction wrote.")
    try:
        return StoredRun(file.absolute())
    except (OSError, KeyError) as error:
        raise InputError(f"{file} is damaged, or was not written by ticodm.") from error


class _LayerDataset:
    """One layer of a (chain, draw, *layer, origin, destination) dataset, indexed as a table's."""

    def __init__(self, dataset: h5py.Dataset, layer: tuple[int, ...]) -> None:
        self._dataset = dataset
        self._layer = layer
        self.chunks = dataset.chunks and (*dataset.chunks[:2], *dataset.chunks[-2:])

    def __getitem__(self, index: tuple[int | slice, ...]) -> NDArray[Any]:
        return np.asarray(self._dataset[index[0], index[1], *self._layer, *index[2:]])

    def __array__(self, dtype: object = None, copy: object = None) -> NDArray[Any]:
        return self[:, :]


def map_pieces(
    function: Callable[[CellDraws], Result], pieces: Iterator[CellDraws], cores: int
) -> Iterator[Result]:
    """Apply a function to each piece on threads, in order, with about one per core in memory."""
    return map_in_order(function, pieces, cores=min(cores, _MOST_CORES))


def _run_mark(file: h5py.File) -> object:
    """A value that tells one run's file from another's. In format 1, its size and time."""
    if "run" in file.attrs:
        return file.attrs["run"]
    status = Path(file.filename).stat()
    return status.st_size, status.st_mtime_ns


# Highest-mass intervals.


def interval_ends(draws: NDArray[Any], level: float) -> Floats:
    """(2, ...): the lower and upper ends of the highest-mass interval of (chain, draw, ...)."""
    flat = draws.reshape(draws.shape[0] * draws.shape[1], -1)
    ends = np.zeros((2, flat.shape[1]))
    # Most cells of a large table are empty so often that their interval is zero, with no sorting.
    zeros = len(flat) - (flat != 0).sum(0, dtype=np.int32)
    varied = np.flatnonzero(zeros < max(level, 0.6) * len(flat))
    series = np.ascontiguousarray(flat.T[varied], flat.dtype if flat.dtype.kind == "i" else float)
    series.sort(axis=1)
    ends[:, varied] = highest_mass(series, level)
    return ends.reshape(2, *draws.shape[2:])


def sorted_by_cell(draws: NDArray[Any]) -> Floats:
    """(cell, draw): each cell's draws from all chains of (chain, draw, ...), in rising order."""
    series = draws.reshape(draws.shape[0] * draws.shape[1], -1).T.copy()
    series.sort(axis=1)
    return series.astype(float)


def highest_mass(ordered: NDArray[Any], level: float) -> tuple[Floats, Floats]:
    """The (cell,) lower and upper ends of highest-mass intervals of sorted (cell, draw) rows.

    Each is the shortest interval that holds at least the share `level` of the row, ends included.
    """
    check_level(level)
    return _shortest_interval(ordered, max(math.ceil(level * ordered.shape[1] - 1e-9), 1))


def check_level(level: float) -> None:
    """Refuse an interval's level unless it is above 0 and at most 1."""
    if not 0 < level <= 1:
        raise InputError(f"The level must be a share between 0 and 1, such as 0.9, not {level}.")


def _shortest_interval(ordered: Floats, needed: int) -> tuple[Floats, Floats]:
    """The (cell,) ends of the narrowest run of `needed` values in each sorted (cell, draw) row.

    Whole numbers often tie on width. The run whose upper end is repeated most often beyond it then
    wins, since its interval holds the most draws.
    """
    uppers = ordered[:, needed - 1 :]
    starts = np.arange(uppers.shape[1], dtype=np.int32)
    widths = uppers - ordered[:, : len(starts)]
    last_of_tie = np.full(uppers.shape, starts[-1])
    np.copyto(last_of_tie[:, :-1], starts[:-1], where=uppers[:, :-1] != uppers[:, 1:])
    extra_draws = np.minimum.accumulate(last_of_tie[:, ::-1], axis=1)[:, ::-1] - starts
    extra_draws[widths > widths.min(1, keepdims=True)] = -1
    best = extra_draws.argmax(1)
    cells = np.arange(len(ordered))
    return ordered[cells, best], uppers[cells, best]
