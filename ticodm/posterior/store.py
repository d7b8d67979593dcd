"""Writing posterior.nc, in ArviZ's layout, from a finished checkpoint or an expected table."""

import json
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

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
from ticodm.models.sampler import CELLS, EXPECTED, EXPECTED_SPLIT, LINK_FLOW, SPLIT, Arrays, Sampler
from ticodm.posterior.checkpoint import Checkpoint
from ticodm.posterior.posterior import FORMAT_VERSION, VALUES_PER_PIECE, split_chunks
from ticodm.posterior.problem_format import write_problem
from ticodm.problem.problem import Problem
from ticodm.support.cores import map_in_order

CELL_TYPES = {"table": np.int32, "intensity": np.float32, SPLIT: np.int32, LINK_FLOW: np.float32}


def write_posterior(
    path: Path, sampler: Sampler, checkpoint: Checkpoint, *, run: str, cores: int
) -> None:
    """Copy the draws over, a few blocks at a time. `run` tells the file from another run's."""
    sizes = checkpoint.chains, checkpoint.draws_per_chain, checkpoint.draws_per_block
    with _new_posterior(path, sampler, run, sampler.dimensions, sizes) as made:
        _copy_draws(checkpoint, *made, cores)


def write_expected(path: Path, tables: Arrays, sampler: Sampler, *, run: str) -> None:
    """Store the expected table, and any segments and link flows, as one chain of one draw."""
    kinds = {EXPECTED: CELLS, EXPECTED_SPLIT: ("segment", *CELLS), LINK_FLOW: ("link",)}
    dimensions = {name: kinds[name] for name in tables}
    with _new_posterior(path, sampler, run, dimensions, (1, 1, 1)) as (datasets, _):
        for name, values in tables.items():
            datasets[name][0, 0] = values


@contextmanager
def _new_posterior(
    path: Path,
    sampler: Sampler,
    run: str,
    variables: Mapping[str, tuple[str, ...]],
    sizes: tuple[int, int, int],
) -> Iterator[tuple[dict[str, h5py.Dataset], GuardedStream]]:
    """Yield the empty variables. `sizes` are the chains, and the draws of a chain and a chunk."""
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
            _declare(group, problem, variables, coordinates, *sizes)
        stream.raise_failure()
        with h5py.File(stream, "r+") as file:
            yield {name: file["posterior"][name] for name in variables}, stream


def _copy_draws(
    checkpoint: Checkpoint, datasets: dict[str, h5py.Dataset], stream: GuardedStream, cores: int
) -> None:
    shapes = {name: each.chunks for name, each in datasets.items() if each.chunks}

    def pack(place: tuple[int, int]) -> tuple[Arrays, dict[str, dict[Any, bytes]]]:
        draws, table = checkpoint.load(*place, "draws"), checkpoint.sparse_table(*place)
        chunked: dict[str, dict[Any, bytes]] = {}
        if SPLIT in draws:
            tables = table or Sparse.of(draws["table"])
            chunked[SPLIT] = dict(split_chunks(tables, draws.pop(SPLIT), shapes[SPLIT]))
        for name in [name for name in shapes if name in draws]:
            chunked[name] = dict(
                dense_chunks(draws.pop(name), shapes[name], CELL_TYPES.get(name, np.float64))
            )
        if table:
            chunked["table"] = dict(sparse_chunks(table, shapes["table"]))
        return draws, chunked

    places = list(product(range(checkpoint.chains), checkpoint.blocks[1:]))
    packed = map_in_order(pack, places, cores=cores)
    for (chain, block), (plain, chunked) in zip(places, packed, strict=True):
        span = checkpoint.span(block)
        for name, values in plain.items():
            datasets[name][chain, span.start : span.stop] = values
        for name, chunks in chunked.items():
            for top, chunk in chunks.items():
                datasets[name].id.write_direct_chunk((chain, span.start, *np.ravel(top), 0), chunk)
        stream.raise_failure()


def _declare(
    group: h5netcdf.Group,
    problem: Problem,
    variables: Mapping[str, tuple[str, ...]],
    coordinates: Mapping[str, Sequence[str]],
    chains: int,
    per_chain: int,
    per_chunk: int,
) -> None:
    for name, size in (("chain", chains), ("draw", per_chain)):
        group.dimensions[name] = size
        group.create_variable(name, (name,), data=np.arange(size))
    labels = {"origin": problem.origins, "destination": problem.destinations, **coordinates}
    for name, texts in labels.items():
        write_labels(group, name, name, texts)
    # A chunk spans few draws and few rows, so one draw and one row's draws are both cheap to read.
    height, width = problem.shape
    rows = int(np.clip(VALUES_PER_PIECE // (chains * per_chain * width), 1, height))
    for name, dimensions in variables.items():
        chunks = (1, per_chunk, *[1] * (len(dimensions) - 2), rows, width)
        options = {"chunks": chunks, **FILTERS} if dimensions[-2:] == CELLS else {}
        kind = CELL_TYPES.get(name, np.float64)
        group.create_variable(name, ("chain", "draw", *dimensions), kind, **options)


# The files in a run's folder: telling them from a user's, and putting new ones in their place.

RESULT_FILES = ("posterior.nc", "flows.csv", "summary.json")
REPORT, LINKS, CHANGES = "report.html", "links.csv", "change.csv"
FLOWS_HEADER = b"origin,destination,mean,lower,upper\n"
LINK_COLUMNS = ("link_id", "from_node", "to_node", "mean", "lower", "upper", "count", "geh")

_SUMMARY_START = re.compile(rb'\{\s*"format_version": \d+,\s*"model": ')
_REPORT_START = re.compile(rb"script-src 'sha256-.*: reconstructed trips</title>", re.DOTALL)


def check_folder(
    folder: str | Path,
    inputs: Iterable[object] = (),
    *,
    with_report: bool = False,
    more: Iterable[str] = (),
) -> None:
    """Refuse a folder in which a run would replace one of these inputs, or a user's file."""
    folder, inputs = Path(folder), list(inputs)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    way_out = "Move it, or choose another folder for the results."
    # An earlier run's are removed even if this one writes none.
    stale = [name for name in (LINKS, CHANGES) if is_replaceable(folder / name, _IS_OWN[name])]
    for name in (*RESULT_FILES, *[REPORT] * with_report, *more, *stale):
        check_replaceable(folder / name, _IS_OWN[name], inputs=inputs, way_out=way_out)


def publish(staged: Path, folder: Path) -> None:
    """Move a finished result into the folder, where an earlier run's report must not outlive it."""
    more = [name for name in (LINKS, CHANGES) if (staged / name).exists()]
    check_folder(folder, more=more)  # a file may have come while the chains ran
    for name in (REPORT, LINKS, CHANGES):
        if is_replaceable(folder / name, _IS_OWN[name]):
            (folder / name).unlink()
    # The summary goes first and comes last, so it never stands beside another run's files.
    for name in reversed(RESULT_FILES):
        (folder / name).unlink(missing_ok=True)
    for name in (*more, *RESULT_FILES):
        (staged / name).replace(folder / name)


def _is_posterior(path: Path) -> bool:
    try:
        with h5py.File(path) as file:
            return bool(file.attrs.get("inference_library") in ("ticodm", b"ticodm"))
    except OSError:  # damaged, which a new run is there to mend
        is_hdf5 = first_bytes(path).startswith(b"\x89HDF")
        return is_hdf5 and _is_summary(path.with_name("summary.json"))


def _is_flows(path: Path) -> bool:
    if not first_bytes(path).startswith(FLOWS_HEADER):
        return False
    try:
        return bool(_summary(path)["flows_sha256"] == file_digest(path))
    except (OSError, ValueError, KeyError, TypeError):  # an older release's, or a killed run's
        others = (name for name in RESULT_FILES if name != path.name)
        return any(is_replaceable(path.with_name(name), _IS_OWN[name]) for name in others)


def _is_listed(path: Path, header: bytes) -> bool:
    """Whether the summary has this file's digest."""
    try:
        return bool(_summary(path).get(f"{path.stem}_sha256") == file_digest(path))
    except (OSError, ValueError, TypeError):  # a killed run's
        return first_bytes(path).startswith(header)


def _summary(beside: Path) -> dict[str, object]:
    return dict(json.loads(beside.with_name("summary.json").read_bytes()))


def _is_summary(path: Path) -> bool:
    return bool(_SUMMARY_START.match(first_bytes(path)))


def _is_report(path: Path) -> bool:
    return bool(_REPORT_START.search(first_bytes(path, 4000)))


_IS_OWN: dict[str, Callable[[Path], bool]] = {
    "posterior.nc": _is_posterior,
    "flows.csv": _is_flows,
    "summary.json": _is_summary,
    REPORT: _is_report,
    LINKS: partial(_is_listed, header=",".join(LINK_COLUMNS).encode()),
    CHANGES: partial(_is_listed, header=FLOWS_HEADER),
}
