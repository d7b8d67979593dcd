"""Running chains on threads, block by block, into a checkpoint."""

import sys
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait

import numpy as np
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from ticodm.models.sampler import Sampler
from ticodm.posterior.checkpoint import Checkpoint
from ticodm.posterior.store import CELL_TYPES


def fill_checkpoint(
    sampler: Sampler, checkpoint: Checkpoint, chains: Sequence[int], *, cores: int, progress: bool
) -> float:
    """Draw the blocks that these chains lack; return the CPU seconds of those that were there."""
    stop = threading.Event()
    total = len(chains) * checkpoint.draws_per_chain
    pause = 2 if sys.stderr.isatty() else 10  # a log wants fewer updates than a terminal
    bar = tqdm(total=total, unit=" draws", disable=not progress, delay=pause, mininterval=pause)
    with bar, threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        jobs = [pool.submit(_fill, sampler, checkpoint, n, stop, bar.update) for n in chains]
        try:
            wait(jobs, return_when=FIRST_EXCEPTION)
        finally:
            stop.set()
        return sum(job.result() for job in jobs)


def _fill(
    sampler: Sampler,
    checkpoint: Checkpoint,
    chain: int,
    stop: threading.Event,
    report: Callable[[int], object],
) -> float:
    done = checkpoint.finished_blocks(chain)
    state, earlier_seconds = {}, 0.0
    if done:
        state = checkpoint.load(chain, done - 1, "state")
        earlier_seconds = float(checkpoint.load(chain, done - 1, "usage")["cpu_seconds"])
        report(checkpoint.span(done - 1).stop)
    began = time.thread_time()
    for block in checkpoint.blocks[done:]:
        if stop.is_set():
            break
        rng, count, kept = checkpoint.rng(chain, block), len(checkpoint.span(block)), {}
        if block == 0:
            state = sampler.start(rng)
        else:
            kept = sampler.advance(rng, state, count)
        draws = {name: kept[name].astype(CELL_TYPES.get(name, float)) for name in kept}
        usage = {"cpu_seconds": np.array(earlier_seconds + time.thread_time() - began)}
        checkpoint.save(chain, block, state=state, draws=draws, usage=usage)
        report(count)
    return earlier_seconds
