"""A run's draws on disk, block by block, so that it can resume and never holds them all.

Each block has its own random stream and stores the chain's state at its end. The draws therefore
depend on the seed alone: not on the cores, the machines, or where a run was interrupted.
"""

import hashlib
import json
import math
import shutil
import zipfile
import zlib
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.random import SFC64, Generator, SeedSequence
from numpy.typing import NDArray

from ticodm.files.netcdf import Sparse
from ticodm.files.writing import atomic_path
from ticodm.models.registry import DEFAULT_MODEL, make_sampler
from ticodm.models.sampler import BY_CLASS, ROUTING, Arrays, Sampler
from ticodm.models.set_up import SetUp
from ticodm.posterior.problem_format import format_1_digest, problem_digest
from ticodm.problem.problem import Problem

FORMAT_VERSION = 2  # format 1 has the same blocks, in a folder named by another hash

_CELLS_PER_BLOCK = 4_000_000  # over all of a block's draws, which are in memory together
_MOST_DRAWS_PER_BLOCK = 50  # so that an interruption loses little
_SPARSE_FROM_CELLS = 1_000_000  # a table this large may be saved as its occupied cells


@dataclass(frozen=True)
class Checkpoint:
    """The saved blocks of one run, a file for each. Block 0 is the warm-up and has no draws."""

    folder: Path
    seed: int
    chains: int
    draws_per_chain: int
    draws_per_block: int
    code: str = ""  # a digest of the code that draws the new blocks

    @classmethod
    def for_run(
        cls,
        folder: Path,
        problem: Problem,
        settings: Mapping[str, Any],
        *,
        draws: int,
        seed: int,
        code: str,
    ) -> "Checkpoint":
        """The checkpoint of a run whose results go in `folder`, whether or not it is begun.

        `settings` are from `run_settings`. A checkpoint that was begun in format 1 is taken up.
        """
        folder_for = partial(_checkpoint_folder, folder, settings=settings, draws=draws, seed=seed)
        blocks_folder = folder_for(FORMAT_VERSION, problem_digest(problem))
        if blocks_folder.parent.is_dir():
            format_1_folder = folder_for(1, format_1_digest(problem))
            if format_1_folder.is_dir():
                blocks_folder = format_1_folder
        chains = chain_count(draws)
        draws_that_fit = max(_CELLS_PER_BLOCK // problem.cost.size, 1)
        per_block = min(draws_that_fit, _MOST_DRAWS_PER_BLOCK, max(draws // chains, 1))
        return cls(blocks_folder, seed, chains, draws // chains, per_block, code)

    @property
    def blocks(self) -> range:
        """The numbers of each chain's blocks, with the warm-up first."""
        return range(1 + math.ceil(self.draws_per_chain / self.draws_per_block))

    def span(self, block: int) -> range:
        """The draws of a chain that the block holds."""
        stop = min(block * self.draws_per_block, self.draws_per_chain)
        return range(max(block - 1, 0) * self.draws_per_block, stop)

    def rng(self, chain: int, block: int) -> Generator:
        """The block's own random stream, which depends on the seed, chain and block alone."""
        return Generator(SFC64(SeedSequence(self.seed, spawn_key=(chain, block))))

    def finished_blocks(self, chain: int) -> int:
        """How many of a chain's blocks, from the first, are present and undamaged."""
        for block in self.blocks:
            try:
                with zipfile.ZipFile(self._path(chain, block)) as archive:
                    if archive.testzip() is not None:
                        return block
            except (OSError, EOFError, zipfile.BadZipFile, zlib.error):
                return block
        return len(self.blocks)

    def other_code(self, chains: Iterable[int]) -> set[str]:
        """The digests of any other code that drew finished blocks. Format 1 recorded none."""
        return {
            str(self.load(chain, block, "usage").get("code", "unknown"))
            for chain in chains
            for block in range(self.finished_blocks(chain))
        } - {self.code}

    def save(self, chain: int, block: int, **parts: Arrays) -> None:
        """Write a block's named parts as one .npz file, at a quicker compression than NumPy's."""
        with (
            atomic_path(self._path(chain, block)) as scratch,
            zipfile.ZipFile(scratch, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive,
        ):
            for part, arrays in parts.items():
                for name, values in arrays.items():
                    with archive.open(f"{part}/{name}.npy", "w", force_zip64=True) as entry:
                        np.save(entry, values, allow_pickle=False)

    def load(self, chain: int, block: int, part: str) -> Arrays:
        """The arrays of one part of a saved block, such as "state", or none if it is absent."""
        prefix = f"{part}/"
        with np.load(self._path(chain, block)) as saved:
            return {key.removeprefix(prefix): saved[key] for key in saved if key.startswith(prefix)}

    def sparse_table(self, chain: int, block: int) -> Sparse | None:
        """The block's (origin, destination) table if it was saved as occupied cells, or None."""
        saved = self.load(chain, block, "table")
        if not saved:
            return None
        cells = saved["steps"].cumsum(dtype=np.int64)
        return Sparse(tuple(saved["shape"].tolist()), cells, saved["trips"].astype(np.int32))

    def remove(self) -> None:
        """Delete the blocks, and the folder checkpoint/ too if that leaves it empty."""
        shutil.rmtree(self.folder, ignore_errors=True)
        with suppress(OSError):  # other runs' checkpoints stay
            self.folder.parent.rmdir()

    def _path(self, chain: int, block: int) -> Path:
        return self.folder / f"chain-{chain}-block-{block:06}.npz"


def _checkpoint_folder(
    run: Path,
    version: int,
    digest: str | None,
    settings: Mapping[str, Any],
    *,
    draws: int,
    seed: int,
) -> Path:
    """The folder of a run's blocks, inside the folder `run` of its results.

    It is named by a hash of all that decides the draws, so one run never takes up or erases
    another's. `digest` is the hash of the problem in that `version` of the format.
    """
    identity = json.dumps([version, digest, settings, draws, seed], sort_keys=True)
    return run / "checkpoint" / hashlib.sha256(identity.encode()).hexdigest()[:16]


def block_parts(draws: Arrays) -> dict[str, Arrays]:
    """A block's draws as named parts for `Checkpoint.save`.

    The part "draws" has every variable. Only a single large table with few occupied cells moves to
    a part "table", as the steps between those cells and their trips.
    """
    table = draws.get("table")
    if table is None:
        return {"draws": draws}
    if (
        len(table) != 1
        or table.size < _SPARSE_FROM_CELLS
        or np.count_nonzero(table) > table.size / 4
    ):
        return {"draws": {**draws, "table": _narrow(table)}}
    shape, cells, trips = Sparse.of(table[0])
    sparse = {"steps": _narrow(np.diff(cells, prepend=0)), "trips": _narrow(trips)}
    others = {name: values for name, values in draws.items() if name != "table"}
    return {"draws": others, "table": {**sparse, "shape": np.array(shape)}}


def _narrow(counts: NDArray[Any]) -> NDArray[Any]:
    """The counts in the narrowest integer type that holds them, which is quicker to compress."""
    return counts.astype(np.min_scalar_type(counts.max(initial=0)))


def chain_count(draws: int) -> int:
    """The number of chains: four, or the nearest number that shares the draws equally."""
    return next(n for n in (4, 5, 3, 6, 2, 7, 1) if draws % n == 0 and (draws >= 4 * n or n == 1))


def bytes_to_draw(cells: int) -> int:
    """About the most bytes that a core holds: a block's tables, and one draw's working arrays.

    `cells` is the size of the table. For a table of more cells than a block, the working arrays
    grow with its trips and not with its cells.
    """
    block = max(min(cells * _MOST_DRAWS_PER_BLOCK, _CELLS_PER_BLOCK), cells)
    return 16 * block + 200 * min(cells, _CELLS_PER_BLOCK)


def run_settings(sampler: Sampler) -> dict[str, Any]:
    """All that decides a run's draws besides its problem, length and seed, as JSON values."""
    # The problem decides whether there are these, which earlier releases did not draw.
    later = *ROUTING, *BY_CLASS.values()
    variables = [name for name in sampler.dimensions if name not in later]
    return {"model": sampler.model, "variables": variables, **sampler.settings}


# Finishing a run that an earlier release began.


def sampler_as_begun(
    model: str,
    problem: Problem,
    options: Mapping[str, Any],
    folder: Path,
    *,
    draws: int,
    seed: int,
    progress: bool = False,
) -> Sampler:
    """A run's sampler, under an earlier shipped prior if `folder` holds a run begun with that.

    The shipped priors change between releases, and an interrupted run must still be able to finish.
    A slow set-up is saved beside the checkpoint.
    """
    set_up = SetUp(folder / "checkpoint", partial(problem_digest, problem), progress=progress)
    sampler = make_sampler(model, problem, set_up, **options)
    settings = run_settings(sampler)

    def is_begun(changes: Mapping[str, Any]) -> bool:
        """Whether the folder has a checkpoint of this run, with these changes to its settings."""
        checkpoint = Checkpoint.for_run(
            folder, problem, settings | dict(changes), draws=draws, seed=seed, code=""
        )
        return checkpoint.folder.is_dir()

    if model != DEFAULT_MODEL or not (folder / "checkpoint").is_dir() or is_begun({}):
        return sampler
    for name, prior, changes in _earlier_priors(options.get("prior")):
        if is_begun(changes):
            note = (
                f"An earlier release began this run under the prior {name}, so it was finished "
                "under that prior. A run that starts afresh gets today's."
            )
            problem = replace(problem, notes=(*problem.notes, note))
            return make_sampler(model, problem, set_up, **{**options, "prior": prior})
    return sampler


def _earlier_priors(prior_option: object) -> Iterator[tuple[str, Any, dict[str, str]]]:
    """The priors that earlier releases meant by this value of the `prior` option.

    Yields the name of each, the prior itself, and the keys in which a run's settings then differed.
    """
    from ticodm.models.overdispersed.prior.fitted import FIRST_PRIOR, SECOND_PRIOR, load_prior

    if str(prior_option) == "world":
        prior = load_prior("world").core
        yield f"{SECOND_PRIOR}, without its regions", prior, {"prior": prior.digest}
    if prior_option is None:
        second = load_prior(SECOND_PRIOR)
        first = load_prior(FIRST_PRIOR)
        yield SECOND_PRIOR, second, {"prior": second.digest}
        for variant in first.variants:
            yield FIRST_PRIOR, first, {"prior": first.digest, "prior_variant": variant}
