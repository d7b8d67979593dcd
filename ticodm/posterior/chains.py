"""Running chains on threads, block by block, into a checkpoint."""

import logging
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from queue import Empty, PriorityQueue
from typing import NamedTuple

import numpy as np
from numba.core import event
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ticodm.models.sampler import FIRST_DRAW, Arrays, Sampler
from ticodm.models.set_up import progress_bar
from ticodm.posterior.checkpoint import Checkpoint, block_parts
from ticodm.posterior.store import CELL_TYPES
from ticodm.remarks import NOTICES

_WORTH_SAYING = 10  # seconds left, above which the user is told
_LONG = 60  # seconds left, above which the notice is a warning
_LEAST_EVIDENCE = 1.0  # seconds of drawing before the time left is estimated
# Storing, summarising and reporting a block takes about this many times as long as saving it.
_AFTERWARDS = 3


class _Strand(NamedTuple):
    """Blocks of one chain that must be drawn one after another."""

    chain: int
    blocks: range


def fill_checkpoint(
    sampler: Sampler, checkpoint: Checkpoint, chains: Sequence[int], *, cores: int, progress: bool
) -> float:
    """Draw and save the blocks that these chains lack, on up to `cores` threads.

    Returns the CPU seconds that had been spent on the blocks that were already there.
    """
    finished = {chain: checkpoint.finished_blocks(chain) for chain in chains}
    seconds = {chain: _cpu_seconds(checkpoint, chain, count) for chain, count in finished.items()}
    total = len(chains) * checkpoint.draws_per_chain
    done = sum(checkpoint.span(count - 1).stop for count in finished.values() if count)
    strands = _strands(sampler, checkpoint, finished)
    workers = min(cores, sum(strand.blocks[-1] > 0 for strand in strands) or 1)
    time_left = TimeLeft(total - done, workers, has_expected_table=sampler.fit.has_expected_table)
    with progress_bar(None, "draws", total, done, is_shown=progress) as bar:
        drawer = _BlockDrawer(sampler, checkpoint, seconds, time_left, bar)
        listening = event.install_listener("numba:compiler_lock", drawer.compiling)
        with listening, threadpool_limits(1):
            _draw_strands(drawer, strands, workers)
    return sum(seconds.values())


class _BlockDrawer:
    """Draws and saves single blocks for any thread, and keeps the account of their time."""

    def __init__(
        self,
        sampler: Sampler,
        checkpoint: Checkpoint,
        cpu_seconds: Mapping[int, float],
        time_left: "TimeLeft",
        bar: tqdm,
    ) -> None:
        """`cpu_seconds` are those that each chain has taken so far."""
        self.checkpoint = checkpoint
        self.compiling = event.TimingListener()
        self._sampler = sampler
        self._cpu_seconds = dict(cpu_seconds)
        self._time_left = time_left
        self._bar = bar
        self._lock = threading.Lock()

    def draw(self, chain: int, block: int, state: Arrays | None) -> tuple[Arrays, float]:
        """Draw and save a block. Returns the chain's state after it, and CPU seconds per draw.

        `state` is the chain's state before the block, or None if that is not in memory.
        """
        sampler, checkpoint = self._sampler, self.checkpoint
        cpu_start = time.thread_time()
        span = checkpoint.span(block)
        if state is None:
            state = _state_before(sampler, checkpoint, chain, block)
        if sampler.fit.follows_draws:
            state[FIRST_DRAW] = np.array(chain * checkpoint.draws_per_chain + span.start)

        drawing_start = self._clock()
        draws = sampler.advance(checkpoint.rng(chain, block), state, len(span)) if block else {}
        parts = block_parts(_in_stored_types(draws))
        drawing = max(self._clock() - drawing_start, 0)
        cpu_seconds = time.thread_time() - cpu_start
        with self._lock:
            self._cpu_seconds[chain] += cpu_seconds
            chain_seconds = self._cpu_seconds[chain]

        usage = {"cpu_seconds": np.array(chain_seconds), "code": np.array(checkpoint.code)}
        saving_start = time.perf_counter()
        checkpoint.save(chain, block, state=state, **parts, usage=usage)
        saving = time.perf_counter() - saving_start
        with self._lock:
            if span:
                self._time_left.add(len(span), drawing=drawing, saving=saving)
            self._bar.update(len(span))
        return state, cpu_seconds / max(len(span), 1)

    def _clock(self) -> float:
        """Seconds on a clock that stops while Numba compiles, which later blocks will not do."""
        return time.perf_counter() - (self.compiling.duration if self.compiling.done else 0)


def _draw_strands(drawer: _BlockDrawer, strands: Sequence[_Strand], workers: int) -> None:
    """Share the strands among threads, a block at a time. The first error stops them all.

    The strand with the most work left goes next, so that no core idles while a slow one ends.
    """
    checkpoint = drawer.checkpoint
    # Each item is: minus the seconds left, the strand's index, its state, and its blocks left.
    waiting: PriorityQueue[tuple[float, int, Arrays | None, range]] = PriorityQueue()
    for index, strand in enumerate(strands):
        waiting.put((-np.inf, index, None, strand.blocks))
    stop = threading.Event()

    def take_turns() -> None:
        """Draw the next block of the most urgent strand, until none is waiting."""
        while not stop.is_set():
            try:
                _, index, state, blocks = waiting.get_nowait()
            except Empty:
                return
            state, seconds_per_draw = drawer.draw(strands[index].chain, blocks[0], state)
            if len(blocks) > 1:
                draws_left = checkpoint.draws_per_chain - checkpoint.span(blocks[0]).stop
                waiting.put((-seconds_per_draw * draws_left, index, state, blocks[1:]))

    with ThreadPoolExecutor(workers) as pool:
        futures = [pool.submit(take_turns) for _ in range(workers)]
        try:
            wait(futures, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
        for future in futures:
            future.result()


def _strands(
    sampler: Sampler, checkpoint: Checkpoint, finished: Mapping[int, int]
) -> list[_Strand]:
    """The blocks still to draw: a strand for each chain, or for each independent block.

    `finished` is the number of blocks that each chain has. Early blocks come first, since a run
    resumes from the first gap in each chain.
    """
    blocks = checkpoint.blocks
    if not sampler.fit.draws_are_independent:
        return [
            _Strand(chain, blocks[first:])
            for chain, first in finished.items()
            if first < len(blocks)
        ]
    return [
        _Strand(chain, blocks[block : block + 1])
        for block in blocks
        for chain, first in finished.items()
        if block >= first
    ]


def _state_before(sampler: Sampler, checkpoint: Checkpoint, chain: int, block: int) -> Arrays:
    """The state that a block starts from: a fresh warm-up, or that saved by the block before."""
    if block == 0 or sampler.fit.draws_are_independent:
        return sampler.start(checkpoint.rng(chain, 0))
    return checkpoint.load(chain, block - 1, "state")


def _in_stored_types(draws: Arrays) -> Arrays:
    """The draws, with each variable cast to the type that posterior.nc stores it in."""
    return {
        name: values.astype(CELL_TYPES.get(name, float), copy=False)
        for name, values in draws.items()
    }


def _cpu_seconds(checkpoint: Checkpoint, chain: int, finished: int) -> float:
    """The CPU seconds that a chain's first `finished` blocks took.

    Each block records its chain's time so far. Blocks need not end in order, so the most is taken.
    """
    usages = (checkpoint.load(chain, block, "usage") for block in range(finished))
    return max((float(usage["cpu_seconds"]) for usage in usages), default=0.0)


class TimeLeft:
    """Tells the user once how long a run will take, from the pace of its first blocks."""

    def __init__(self, draws: int, workers: int, *, has_expected_table: bool) -> None:
        """`draws` are still to be made. With `has_expected_table`, `--draws 0` is suggested."""
        self._draws = draws
        self._workers = workers
        self._has_expected_table = has_expected_table
        self._draws_done = 0
        self._block_seconds = 0.0  # of drawing and saving, over all workers
        self._saving_seconds = 0.0
        self._is_said = False

    def add(self, draws: int, *, drawing: float, saving: float) -> None:
        """Count a block of `draws`, with its seconds on the clock, and give the notice if due."""
        self._draws_done += draws
        self._block_seconds += drawing + saving
        self._saving_seconds += saving
        is_over = self._draws_done == self._draws
        if self._is_said or is_over or self._block_seconds < _LEAST_EVIDENCE:
            return
        # The other workers have begun their next blocks, or are about to end their first.
        waiting = max(self._draws - self._draws_done - (self._workers - 1) * draws / 2, 0)
        work = self._block_seconds * waiting + _AFTERWARDS * self._saving_seconds * self._draws
        seconds = work / self._draws_done / self._workers
        if seconds > _WORTH_SAYING:
            self._is_said = True
            level = logging.WARNING if seconds > _LONG else logging.INFO
            with tqdm.external_write_mode(sys.stderr):
                NOTICES.log(level, self._notice(seconds))

    def _notice(self, seconds: float) -> str:
        """The sentence on the time left, with advice if that is long."""
        cores = f"{self._workers} cores" if self._workers > 1 else "1 core"
        notice = f"This run will take about {_duration_in_words(seconds)} more, on {cores}."
        if seconds <= _LONG:
            return notice
        other = ", or --draws 0 for the expected table alone" if self._has_expected_table else ""
        return f"{notice} To finish sooner, ask for fewer --draws{other}."


def _duration_in_words(seconds: float) -> str:
    """A rough duration, such as "40 seconds" or "3 hours"."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.75 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
