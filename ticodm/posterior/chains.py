"""Running chains on threads, block by block, into a checkpoint."""

import logging
import sys
import threading
import time
from collections.abc import Mapping, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from queue import Empty, PriorityQueue

import numpy as np
from numba.core import event
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ticodm.models.sampler import FIRST_DRAW, Arrays, Sampler
from ticodm.posterior.checkpoint import Checkpoint, as_parts
from ticodm.posterior.store import CELL_TYPES
from ticodm.remarks import NOTICES

# Saying once, from its first blocks, how long a run will take.

_WORTH_SAYING, _LONG = 10, 60  # seconds
_LEAST_EVIDENCE = 1.0  # seconds that each worker has drawn for
# Storing, summarising and reporting a block takes about this many times as long as saving it.
_AFTERWARDS = 3


class TimeLeft:
    """`has_expected_table` is whether the model could give that in place of its draws."""

    def __init__(self, draws: int, workers: int, *, has_expected_table: bool) -> None:
        self._draws, self._workers, self._has_expected_table = draws, workers, has_expected_table
        self._done, self._drawing, self._saving, self._is_said = 0, 0.0, 0.0, False

    def add(self, draws: int, *, drawing: float, saving: float) -> None:
        """Count a block, with the seconds that it took on the clock."""
        self._done += draws
        self._drawing += drawing + saving
        self._saving += saving
        if self._is_said or self._done == self._draws or self._drawing < _LEAST_EVIDENCE:
            return
        # The other workers have begun their next blocks, or are about to end their first.
        waiting = max(self._draws - self._done - (self._workers - 1) * draws / 2, 0)
        work = self._drawing * waiting + _AFTERWARDS * self._saving * self._draws
        if (seconds := work / self._done / self._workers) > _WORTH_SAYING:
            self._is_said = True
            with tqdm.external_write_mode(sys.stderr):
                NOTICES.log(
                    logging.WARNING if seconds > _LONG else logging.INFO, self._line(seconds)
                )

    def _line(self, seconds: float) -> str:
        cores = f"{self._workers} core{'s' * (self._workers > 1)}"
        line = f"This run will take about {_in_words(seconds)} more, on {cores}."
        if seconds <= _LONG:
            return line
        other = ", or --draws 0 for the expected table alone" * self._has_expected_table
        return f"{line} To finish sooner, ask for fewer --draws{other}."


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.75 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"


# Running chains on threads, block by block, into a checkpoint.


def fill_checkpoint(
    sampler: Sampler, checkpoint: Checkpoint, chains: Sequence[int], *, cores: int, progress: bool
) -> float:
    """Draw the blocks that these chains lack; return the CPU seconds of those that were there."""
    finished = {chain: checkpoint.finished_blocks(chain) for chain in chains}
    seconds = {chain: _cpu_seconds(checkpoint, chain, count) for chain, count in finished.items()}
    earlier_seconds, total = sum(seconds.values()), len(chains) * checkpoint.draws_per_chain
    done = sum(checkpoint.span(count - 1).stop for count in finished.values() if count)
    pause = 2 if sys.stderr.isatty() else 10  # a log wants fewer updates than a terminal
    bar = tqdm(
        total=total,
        initial=done,
        unit=" draws",
        disable=not progress,
        delay=pause,
        mininterval=pause,
    )
    strands = _strands(sampler, checkpoint, finished)
    count = min(cores, sum(blocks[-1] > 0 for _, blocks in strands) or 1)
    time_left = TimeLeft(total - done, count, has_expected_table=sampler.fit.has_expected_table)
    # The strand with the most work left goes next, so that no core idles while a slow one ends.
    waiting: PriorityQueue[tuple[float, int, Arrays | None, range]] = PriorityQueue()
    for place, (_, blocks) in enumerate(strands):
        waiting.put((-np.inf, place, None, blocks))
    stop, lock, compiling = threading.Event(), threading.Lock(), event.TimingListener()

    def clock() -> float:
        """It stands still while kernels compile, which tells nothing of the later blocks."""
        return time.perf_counter() - (compiling.duration if compiling.done else 0)

    def draw_block(chain: int, block: int, state: Arrays | None) -> tuple[Arrays, float]:
        """Draw and save one. Return the state after it, and the CPU seconds of a draw."""
        cpu_began, draws = time.thread_time(), len(checkpoint.span(block))
        state = _state_before(sampler, checkpoint, chain, block) if state is None else state
        if sampler.fit.follows_draws:
            first = chain * checkpoint.draws_per_chain + checkpoint.span(block).start
            state[FIRST_DRAW] = np.array(first)
        began = clock()
        kept = sampler.advance(checkpoint.rng(chain, block), state, draws) if block else {}
        parts, drawn = as_parts(_as_stored(kept)), clock()
        spent = time.thread_time() - cpu_began
        with lock:
            seconds[chain] += spent
            usage = {"cpu_seconds": np.array(seconds[chain]), "code": np.array(checkpoint.code)}
        saving = time.perf_counter()
        checkpoint.save(chain, block, state=state, **parts, usage=usage)
        saving = time.perf_counter() - saving
        with lock:
            if draws:
                time_left.add(draws, drawing=max(drawn - began, 0), saving=saving)
            bar.update(draws)
        return state, spent / max(draws, 1)

    def take_turns() -> None:
        while not stop.is_set():
            try:
                _, place, state, blocks = waiting.get_nowait()
            except Empty:
                return
            state, pace = draw_block(strands[place][0], blocks[0], state)
            if len(blocks) > 1:
                left = checkpoint.draws_per_chain - checkpoint.span(blocks[0]).stop
                waiting.put((-pace * left, place, state, blocks[1:]))

    listening = event.install_listener("numba:compiler_lock", compiling)
    with bar, listening, threadpool_limits(1), ThreadPoolExecutor(count) as pool:
        workers = [pool.submit(take_turns) for _ in range(count)]
        try:
            wait(workers, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
        for worker in workers:
            worker.result()
    return earlier_seconds


def _strands(
    sampler: Sampler, checkpoint: Checkpoint, finished: Mapping[int, int]
) -> list[tuple[int, range]]:
    """The blocks that must follow one another: a chain's, or each alone if draws are independent.

    Early blocks come first, since a run resumes from the first gap in each chain.
    """
    blocks = checkpoint.blocks
    if not sampler.fit.draws_are_independent:
        return [(chain, blocks[first:]) for chain, first in finished.items() if first < len(blocks)]
    return [
        (chain, blocks[block : block + 1])
        for block in blocks
        for chain, first in finished.items()
        if block >= first
    ]


def _state_before(sampler: Sampler, checkpoint: Checkpoint, chain: int, block: int) -> Arrays:
    if block == 0 or sampler.fit.draws_are_independent:
        return sampler.start(checkpoint.rng(chain, 0))
    return checkpoint.load(chain, block - 1, "state")


def _as_stored(draws: Arrays) -> Arrays:
    return {
        name: values.astype(CELL_TYPES.get(name, float), copy=False)
        for name, values in draws.items()
    }


def _cpu_seconds(checkpoint: Checkpoint, chain: int, finished: int) -> float:
    """Each block records its chain's time so far, but blocks need not end in order."""
    usages = (checkpoint.load(chain, block, "usage") for block in range(finished))
    return max((float(usage["cpu_seconds"]) for usage in usages), default=0.0)
