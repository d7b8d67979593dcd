"""Running a build behind a progress bar, with the workflow's own output kept in a log."""

import re
import subprocess
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import chain
from pathlib import Path

from tqdm import tqdm

from ticodm.study.job import REFUSAL

LOG = Path("logs/build.log")
_FIRST = "results/demo/.first_report"
_STEPS = re.compile(r"(\d+) of (\d+) steps")
_SHOWN = re.compile(
    rf"Skipping|Building \S+ without|The last build|Another build|Nothing to be done|{REFUSAL}"
)
_LAST_LINES = 25


def run_with_progress(command: Sequence[str], options: Sequence[str]) -> int:
    """Return the build's exit status."""
    LOG.parent.mkdir(exist_ok=True)
    # The greedy scheduler starts no solver for each job.
    arguments = [*command, "--scheduler", "greedy", *options]
    with (
        LOG.open("w", encoding="utf-8", buffering=1) as log,
        subprocess.Popen(
            arguments, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, errors="replace"
        ) as build,
    ):
        assert build.stdout is not None
        has_explained = _follow(line for line in build.stdout if log.write(line))
    if build.returncode == 0:
        pages = (Path("results").glob(f"{each}/report.html") for each in ("*", "*/scenarios/*"))
        for page in sorted(chain(*pages)):
            print(f"Open {page}")
        print(f"All results are under results/, and the detail is in {LOG}.")
        return 0
    if not has_explained:
        print(
            *LOG.read_text(encoding="utf-8").splitlines()[-_LAST_LINES:], sep="\n", file=sys.stderr
        )
    print(f"The build failed. {LOG} has the detail.", file=sys.stderr)
    return build.returncode


def _follow(lines: Iterable[str]) -> bool:
    """Show the progress and what a user must hear; return whether that included a refusal."""
    began, has_explained, is_announced = time.time(), False, False
    pause = 0.5 if sys.stderr.isatty() else 15  # a log wants fewer updates than a terminal
    shape = "Building: {n} of {total} steps |{bar}| {elapsed}"
    with tqdm(bar_format=shape, mininterval=pause, maxinterval=pause, miniters=1, delay=1) as bar:
        for line in lines:
            if steps := _STEPS.match(line):
                bar.total = int(steps[2])
                bar.update(int(steps[1]) - bar.n)
            elif _SHOWN.match(line):
                bar.write(line.rstrip(), file=sys.stderr)
                has_explained |= line.startswith(REFUSAL)
            with suppress(OSError):
                if not is_announced and Path(_FIRST).stat().st_mtime > began:
                    is_announced = True
                    bar.write(
                        "results/demo/report.html is ready. Scores are added to it at the end."
                    )
    return has_explained
