"""Writing posterior.nc, in ArviZ's layout, from a finished checkpoint or an expected table."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any

import h5netcdf
import h5py
import numpy as np

from ticodm import __version__
from ticodm.files.chunks import FILTERS, Sparse, dense_chunks, sparse_chunks
from ticodm.files.netcdf import GuardedStream, hdf5_stream, write_labels
from ticodm.models.sampler import CELLS, EXPECTED, EXPECTED_SPLIT, LINK_FLOW, SPLIT, Arrays, Sampler
from ticodm.posterior.checkpoint import Checkpoint
from ticodm.posterior.posterior import FORMAT_VERSION, VALUES_PER_PIECE
from ticodm.posterior.segment_tables import split_chunks
from ticodm.problem.problem import Problem
from ticodm.problem.store import write_problem
from ticodm.support.parallel import map_in_order

CELL_TYPES = {"table": np.int32, "intensity": np.float32, SPLIT: np.int32, LINK_FLOW: np.float32}


def write_posterior(
    path: Path, sampler: Sampler, problem: Problem, checkpoint: Checkpoint, *, run: str, cores: int
) -> None:
    """Copy the draws over, a few blocks at a time. `run` tells the file from another run's."""
    sizes = checkpoint.chains, checkpoint.draws_per_chain, checkpoint.draws_per_block
    with _new_posterior(path, problem, run, sampler.dimensions, sampler.coordinates, sizes) as made:
        _copy_draws(checkpoint, *made, cores)


def write_expected(path: Path, tables: Arrays, problem: Problem, *, run: str) -> None:
    """Store the expected table, and any segments and link flows, as one chain of one draw."""
    kinds = {EXPECTED: CELLS, EXPECTED_SPLIT: ("segment", *CELLS), LINK_FLOW: ("link",)}
    dimensions, labels = {name: kinds[name] for name in tables}, {}
    if problem.segments and EXPECTED_SPLIT in tables:
        labels["segment"] = problem.segments.names
    if problem.traffic and LINK_FLOW in tables:
        labels["link"] = tuple(problem.traffic.network.link_ids.tolist())
    with _new_posterior(path, problem, run, dimensions, labels, (1, 1, 1)) as (datasets, _):
        for name, values in tables.items():
            datasets[name][0, 0] = values


@contextmanager
def _new_posterior(
    path: Path,
    problem: Problem,
    run: str,
    variables: Mapping[str, tuple[str, ...]],
    coordinates: Mapping[str, Sequence[str]],
    sizes: tuple[int, int, int],
) -> Iterator[tuple[dict[str, h5py.Dataset], GuardedStream]]:
    """Yield the empty variables. `sizes` are the chains, and the draws of a chain and a chunk."""
    with hdf5_stream(path) as stream:
        with h5netcdf.File(stream, "w") as file:
            write_problem(file, problem)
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
