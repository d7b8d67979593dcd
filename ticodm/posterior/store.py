"""Writing a run: posterior.nc in ArviZ's layout, and its files into the user's folder.

A run replaces only files that a run wrote, so this module also tells those from a user's.
"""

import json
import math
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import h5netcdf
import h5py
import numpy as np
from numpy.typing import NDArray

from ticodm import __version__
from ticodm.errors import InputError
from ticodm.files.decoding import file_digest
from ticodm.files.netcdf import (
    FILTERS,
    GuardedStream,
    Sparse,
    dense_chunks,
    hdf5_stream,
    sparse_chunks,
    write_labels,
)
from ticodm.files.writing import check_replaceable, first_bytes, is_replaceable
from ticodm.models.sampler import (
    BY_CLASS,
    CELLS,
    EXPECTED_PREFIX,
    LINK_FLOW,
    SPLITS,
    TRAFFIC,
    TURN_FLOW,
    Arrays,
    Sampler,
)
from ticodm.posterior.checkpoint import Checkpoint
from ticodm.posterior.posterior import FORMAT_VERSION, VALUES_PER_PIECE
from ticodm.posterior.problem_format import write_problem
from ticodm.problem.problem import Problem
from ticodm.support.cores import map_in_order

# The type that each large variable is stored in. Any other is float64.
CELL_TYPES = {"table": np.int32, "intensity": np.float32} | dict.fromkeys(SPLITS, np.int32)
CELL_TYPES |= dict.fromkeys(TRAFFIC, np.float32)

RESULT_FILES = ("posterior.nc", "flows.csv", "summary.json")  # that every run writes
REPORT = "report.html"
LINKS = "links.csv"
TURNS = "turns.csv"
CHANGES = "change.csv"
# By the variable that each sums up.
FLOW_FILES = {LINK_FLOW: LINKS, TURN_FLOW: TURNS}
FLOW_FILES |= {BY_CLASS[LINK_FLOW]: "link_periods.csv", BY_CLASS[TURN_FLOW]: "turn_periods.csv"}
_OPTIONAL_FILES = (*FLOW_FILES.values(), CHANGES)
FLOWS_HEADER = b"origin,destination,mean,lower,upper\n"
LINK_COLUMNS = ("link_id", "from_node", "to_node", "mean", "lower", "upper", "count", "geh")
TURN_COLUMNS = ("from_node", "via_node", "to_node", *LINK_COLUMNS[3:])
LAYER_COLUMNS = ("period", "class")  # which follow the three of ids, in a file by layer

# How our summary and report start, which tells them from a user's files of those names.
_SUMMARY_START = re.compile(rb'\{\s*"format_version": \d+,\s*"model": ')
_REPORT_START = re.compile(rb"script-src 'sha256-.*: reconstructed trips</title>", re.DOTALL)


class _DrawAxes(NamedTuple):
    """The lengths of a stored variable's first two axes, and how many draws a chunk spans."""

    chains: int
    draws_per_chain: int
    draws_per_chunk: int


def write_posterior(
    path: Path, sampler: Sampler, checkpoint: Checkpoint, *, run: str, cores: int
) -> None:
    """Write posterior.nc from a finished checkpoint. `run` tells the file from another run's."""
    axes = _DrawAxes(checkpoint.chains, checkpoint.draws_per_chain, checkpoint.draws_per_block)
    with _new_posterior(path, sampler, run, sampler.dimensions, axes) as (datasets, stream):
        stand_ins = {name: row for stage in sampler.stages for name, row in stage.stand_ins.items()}
        _copy_draws(checkpoint, datasets, stand_ins, stream, cores)


def write_expected(path: Path, tables: Arrays, sampler: Sampler, *, run: str) -> None:
    """Store the expected table, and any layers and link flows, as one chain of one draw."""
    dimensions = {name: sampler.dimensions[name.removeprefix(EXPECTED_PREFIX)] for name in tables}
    with _new_posterior(path, sampler, run, dimensions, _DrawAxes(1, 1, 1)) as (datasets, _):
        for name, values in tables.items():
            datasets[name][0, 0] = values


@contextmanager
def _new_posterior(
    path: Path,
    sampler: Sampler,
    run: str,
    variables: Mapping[str, tuple[str, ...]],
    axes: _DrawAxes,
) -> Iterator[tuple[dict[str, h5py.Dataset], GuardedStream]]:
    """Create posterior.nc with its problem, and yield its empty datasets and its stream.

    `variables` gives the dimensions of each variable after chain and draw.
    """
    problem = replace(sampler.problem, account=sampler.account)
    used = {dimension for dimensions in variables.values() for dimension in dimensions}
    coordinates = {name: labels for name, labels in sampler.coordinates.items() if name in used}
    with hdf5_stream(path) as stream:
        with h5netcdf.File(stream, "w") as file:
            write_problem(file, problem, sampler.findings)
            file.attrs["run"] = run
            group = file.create_group("posterior")
            for node in (file, group):
                node.attrs["format_version"] = FORMAT_VERSION
                node.attrs["inference_library"] = "ticodm"
                node.attrs["inference_library_version"] = __version__
            _declare_variables(group, problem, variables, coordinates, axes)
        stream.raise_failure()
        with h5py.File(stream, "r+") as file:
            yield {name: file["posterior"][name] for name in variables}, stream


def _copy_draws(
    checkpoint: Checkpoint,
    datasets: dict[str, h5py.Dataset],
    stand_ins: Arrays,
    stream: GuardedStream,
    cores: int,
) -> None:
    """Copy a checkpoint's draws into the datasets, compressing a block on each core.

    A block that lacks a variable takes its item of `stand_ins` for every draw.
    """
    chunk_shapes = {name: dataset.chunks for name, dataset in datasets.items() if dataset.chunks}

    def pack(chain_and_block: tuple[int, int]) -> tuple[Arrays, dict[str, dict[Any, bytes]]]:
        """A block's small variables as arrays, and its tables as chunks by their first index."""
        draws = checkpoint.load(*chain_and_block, "draws")
        table = checkpoint.sparse_table(*chain_and_block)
        chunked: dict[str, dict[Any, bytes]] = {}
        for name in SPLITS.keys() & draws.keys():
            tables = table or Sparse.of(draws["table"])
            chunked[name] = dict(_layer_chunks(tables, draws.pop(name), chunk_shapes[name]))
        for name in [name for name in chunk_shapes if name in draws]:
            chunked[name] = dict(
                dense_chunks(draws.pop(name), chunk_shapes[name], CELL_TYPES.get(name, np.float64))
            )
        if table:
            chunked["table"] = dict(sparse_chunks(table, chunk_shapes["table"]))
        return draws, chunked

    blocks = list(product(range(checkpoint.chains), checkpoint.blocks[1:]))
    packed = map_in_order(pack, blocks, cores=cores)
    for (chain, block), (unchunked, chunked) in zip(blocks, packed, strict=True):
        span = checkpoint.span(block)
        for name, values in (stand_ins | unchunked).items():
            datasets[name][chain, span.start : span.stop] = values
        for name, chunks in chunked.items():
            for top, chunk in chunks.items():
                datasets[name].id.write_direct_chunk((chain, span.start, *np.ravel(top), 0), chunk)
        stream.raise_failure()


def _declare_variables(
    group: h5netcdf.Group,
    problem: Problem,
    variables: Mapping[str, tuple[str, ...]],
    coordinates: Mapping[str, Sequence[str]],
    axes: _DrawAxes,
) -> None:
    """Create the group's dimensions, their labels, and an empty dataset for each variable."""
    for name, size in (("chain", axes.chains), ("draw", axes.draws_per_chain)):
        group.dimensions[name] = size
        group.create_variable(name, (name,), data=np.arange(size))
    labels = {"origin": problem.origins, "destination": problem.destinations, **coordinates}
    for name, texts in labels.items():
        write_labels(group, name, name, texts)
    # A chunk spans few draws and few rows, so one draw and one row's draws are both cheap to read.
    height, width = problem.shape
    values_per_row = axes.chains * axes.draws_per_chain * width
    rows = int(np.clip(VALUES_PER_PIECE // values_per_row, 1, height))
    for name, dimensions in variables.items():
        chunks = (1, axes.draws_per_chunk, *[1] * (len(dimensions) - 2), rows, width)
        options = {"chunks": chunks, **FILTERS} if dimensions[-2:] == CELLS else {}
        kind = CELL_TYPES.get(name, np.float64)
        group.create_variable(name, ("chain", "draw", *dimensions), kind, **options)


def _layer_chunks(
    tables: Sparse, trips: NDArray[Any], chunk_shape: tuple[int, ...]
) -> Iterator[tuple[tuple[int, ...], bytes]]:
    """The compressed chunks of a block's split tables, each after its layer and first row.

    `trips` is (cell, *layer), for the occupied cells of the block's `tables`. `chunk_shape` is
    (chain, draw, *layer, row, column). The rows of one chunk are called a band.
    """
    height, width = tables.shape[-2:]
    _, draws, *_, rows, _ = chunk_shape
    draw, cell = np.divmod(tables.cells, height * width)
    band, offset = np.divmod(cell, rows * width)
    # The chunks of a layer, end to end, are the rows of one matrix.
    stacked_shape = math.ceil(height / rows), draws * rows * width
    stacked_cells = (band * draws + draw) * rows * width + offset
    order = np.argsort(stacked_cells, kind="stable")
    for layer in np.ndindex(trips.shape[1:]):
        stacked = Sparse(stacked_shape, stacked_cells[order], trips[order, *layer])
        for index, chunk in sparse_chunks(stacked, (1, stacked_shape[1])):
            yield (*layer, index * rows), chunk


# The files in a run's folder.


def check_folder(
    folder: str | Path,
    inputs: Iterable[object] = (),
    *,
    with_report: bool = False,
    more: Iterable[str] = (),
) -> None:
    """Refuse a folder in which a run would replace one of these inputs, or a user's file.

    `more` names any files that the run will write besides `RESULT_FILES` and its report.
    """
    folder = Path(folder)
    inputs = list(inputs)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    way_out = "Move it, or choose another folder for the results."
    # An earlier run's are removed even if this one writes none.
    stale = [name for name in _OPTIONAL_FILES if is_replaceable(folder / name, _IS_OURS[name])]
    report = [REPORT] if with_report else []
    for name in (*RESULT_FILES, *report, *more, *stale):
        check_replaceable(folder / name, _IS_OURS[name], inputs=inputs, way_out=way_out)


def publish(staged: Path, folder: Path) -> None:
    """Move a result's files from `staged` into `folder`, and delete an earlier run's others."""
    more = [name for name in _OPTIONAL_FILES if (staged / name).exists()]
    check_folder(folder, more=more)  # a file may have come while the chains ran
    for name in (REPORT, *_OPTIONAL_FILES):
        if is_replaceable(folder / name, _IS_OURS[name]):
            (folder / name).unlink()
    # The summary goes first and comes last, so it never stands beside another run's files.
    for name in reversed(RESULT_FILES):
        (folder / name).unlink(missing_ok=True)
    for name in (*more, *RESULT_FILES):
        (staged / name).replace(folder / name)


def _is_posterior(path: Path) -> bool:
    """Whether the file is a posterior.nc that ticodm wrote, even if it is damaged."""
    try:
        with h5py.File(path) as file:
            return bool(file.attrs.get("inference_library") in ("ticodm", b"ticodm"))
    except OSError:  # damaged, which a new run is there to mend
        is_hdf5 = first_bytes(path).startswith(b"\x89HDF")
        return is_hdf5 and _is_summary(path.with_name("summary.json"))


def _is_flows(path: Path) -> bool:
    """Whether the file is a run's flows.csv, with no edits that its summary can show."""
    if not first_bytes(path).startswith(FLOWS_HEADER):
        return False
    try:
        return bool(_summary_beside(path)["flows_sha256"] == file_digest(path))
    except (OSError, ValueError, KeyError, TypeError):  # an older release's, or a killed run's
        others = (name for name in RESULT_FILES if name != path.name)
        return any(is_replaceable(path.with_name(name), _IS_OURS[name]) for name in others)


def _has_digest_in_summary(path: Path, header: bytes) -> bool:
    """Whether the summary beside a CSV file has its digest. With no summary, its header decides."""
    try:
        return bool(_summary_beside(path).get(f"{path.stem}_sha256") == file_digest(path))
    except (OSError, ValueError, TypeError):  # a killed run's
        return first_bytes(path).startswith(header)


def _summary_beside(path: Path) -> dict[str, object]:
    """The contents of the summary.json in the same folder as this file."""
    return dict(json.loads(path.with_name("summary.json").read_bytes()))


def _is_summary(path: Path) -> bool:
    """Whether the file starts as a run's summary.json does."""
    return bool(_SUMMARY_START.match(first_bytes(path)))


def _is_report(path: Path) -> bool:
    """Whether the file starts as a run's report.html does."""
    return bool(_REPORT_START.search(first_bytes(path, 4000)))


# For each file of a run, the test of whether an existing file of that name is a run's.
_IS_OURS: dict[str, Callable[[Path], bool]] = {
    "posterior.nc": _is_posterior,
    "flows.csv": _is_flows,
    "summary.json": _is_summary,
    REPORT: _is_report,
    LINKS: partial(_has_digest_in_summary, header=",".join(LINK_COLUMNS).encode()),
    TURNS: partial(_has_digest_in_summary, header=",".join(TURN_COLUMNS).encode()),
    CHANGES: partial(_has_digest_in_summary, header=FLOWS_HEADER),
}
_IS_OURS |= {
    FLOW_FILES[BY_CLASS[name]]: partial(
        _has_digest_in_summary, header=",".join((*columns[:3], *LAYER_COLUMNS)).encode()
    )
    for name, columns in ((LINK_FLOW, LINK_COLUMNS), (TURN_FLOW, TURN_COLUMNS))
}
