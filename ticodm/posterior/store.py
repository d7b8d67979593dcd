"""Writing posterior.nc, in ArviZ's layout, from a finished checkpoint."""

from pathlib import Path

import h5netcdf
import numpy as np

from ticodm import __version__
from ticodm.files.netcdf import new_netcdf, write_labels
from ticodm.models.sampler import CELLS, Sampler
from ticodm.posterior.checkpoint import Checkpoint
from ticodm.posterior.posterior import FORMAT_VERSION, VALUES_PER_PIECE
from ticodm.problem.problem import Problem
from ticodm.problem.store import write_problem

CELL_TYPES = {"table": np.int32, "intensity": np.float32}


def write_posterior(path: Path, sampler: Sampler, problem: Problem, checkpoint: Checkpoint) -> None:
    """Copy the draws over one block at a time."""
    with new_netcdf(path) as file:
        write_problem(file, problem)
        group = file.create_group("posterior")
        for node in (file, group):
            node.attrs["format_version"] = FORMAT_VERSION
            node.attrs["inference_library"] = "ticodm"
            node.attrs["inference_library_version"] = __version__
        _declare(group, sampler, problem, checkpoint)
        for chain in range(checkpoint.chains):
            for block in checkpoint.blocks[1:]:
                span = checkpoint.span(block)
                for name, values in checkpoint.load(chain, block, "draws").items():
                    group[name][chain, span.start : span.stop] = values


def _declare(
    group: h5netcdf.Group, sampler: Sampler, problem: Problem, checkpoint: Checkpoint
) -> None:
    for name, size in (("chain", checkpoint.chains), ("draw", checkpoint.draws_per_chain)):
        group.dimensions[name] = size
        group.create_variable(name, (name,), data=np.arange(size))
    labels = {"origin": problem.origins, "destination": problem.destinations, **sampler.coordinates}
    for name, texts in labels.items():
        write_labels(group, name, name, texts)
    # A chunk spans few draws and few rows, so one draw and one row's draws are both cheap to read.
    height, width = problem.shape
    draws = checkpoint.chains * checkpoint.draws_per_chain
    rows = int(np.clip(VALUES_PER_PIECE // (draws * width), 1, height))
    packing = {
        "chunks": (1, checkpoint.draws_per_block, rows, width),
        "compression": "gzip",
        "compression_opts": 1,
        "shuffle": True,
    }
    for name, dimensions in sampler.dimensions.items():
        options = packing if dimensions == CELLS else {}
        kind = CELL_TYPES.get(name, np.float64)
        group.create_variable(name, ("chain", "draw", *dimensions), kind, **options)
