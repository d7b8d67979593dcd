"""The plumbing of a build: steps as jobs, the progress bar, and resuming after a kill.

A step is a plain function of file paths and settings. A rule names it by `step`, and the one
script of the workflow calls it by `run_step`.
"""

import atexit
import inspect
import os
import re
import shutil
import socket
import subprocess
import sys
import time
import traceback
import uuid
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack, suppress
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import IO, Any, TextIO

from pydantic import ConfigDict, validate_call
from tqdm import tqdm

from ticodm.errors import TicodmError
from ticodm.files.writing import hold
from ticodm.remarks import showing_notices
from ticodm.study.terms import in_city_terms
from ticodm.support.code_digest import function_digest

REFUSAL = "Error: "  # starts the line of a log on which a step refuses its input
BAD_INPUT = 2  # the exit status of a refusal
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")

_BUILD_LOG = Path("logs/build.log")
_LAST_LINES = 25  # of that log, shown if a build fails with no refusal
_FIRST_REPORT = Path("results/demo/.first_report")  # touched when the demo's page can be opened
# Behind a progress bar, this variable is set, and the workflow then tags the lines to be shown.
_PROGRESS_VARIABLE = "TICODM_PROGRESS_BAR"
_SHOW_TAG = "[show] "
# Snakemake has no other way to tell another process these two things than its own output.
_ENGINE_PROGRESS = re.compile(r"(\d+) of (\d+) steps")
_ENGINE_IS_IDLE = "Nothing to be done"

_MARK_VARIABLE = "TICODM_BUILD_MARK"  # the path of the running build's mark, for its jobs


# Naming a step for a rule, and running it as a job.


@cache
def step(name: str, *also: str) -> dict[str, str]:
    """Name `path/to/module.py::function` for a rule, with a digest of all the code that it runs.

    `also` names the modules that it loads by name, which its imports do not show.
    """
    path, function = name.split(".py::")
    module = path.replace("/", ".")
    return {
        "module": module,
        "function": function,
        "code": function_digest(module, function, *also),
    }


def run_step(
    named: Mapping[str, str], arguments: Mapping[str, Any], *, log: Path, threads: int
) -> int:
    """Call a step with keyword arguments, converted to its annotations; return an exit status.

    An argument that is an empty list is an optional file that is absent, and is left out.
    """
    os.environ.update(dict.fromkeys(_THREAD_VARIABLES, str(threads)))
    present = {key: value for key, value in arguments.items() if value != []}
    with (
        log.open("w", encoding="utf-8", buffering=1) as lines,
        warnings.catch_warnings(),
        showing_notices(lambda message: _report(message, lines, log)),
    ):
        warnings.showwarning = lambda message, *_: _report(f"Warning: {message}", lines, log)
        try:
            _call(named, present, threads)
        except TicodmError as error:
            print(f"{REFUSAL}{in_city_terms(str(error))}", file=lines)
            return BAD_INPUT
        except Exception:
            traceback.print_exc(file=lines)
            raise
        print(f"Done in {time.process_time():.1f} CPU seconds.", file=lines)
    return 0


def refusals(folder: Path, since: float) -> list[str]:
    """The distinct messages of the steps that refused their input since a time, from their logs."""
    logs = [log for log in sorted(folder.rglob("*.log")) if log.stat().st_mtime >= since]
    texts = ["\n" + log.read_text(encoding="utf-8", errors="replace") for log in logs]
    messages = [text.partition(f"\n{REFUSAL}")[2].strip() for text in texts]
    return list(dict.fromkeys(REFUSAL + message for message in messages if message))


def _call(named: Mapping[str, str], arguments: dict[str, Any], threads: int) -> None:
    """Import the step and call it, with `threads` if it takes them. Pydantic converts the rest."""
    function = getattr(import_module(named["module"]), named["function"])
    if "threads" in inspect.signature(function).parameters:
        arguments["threads"] = threads
    validate_call(config=ConfigDict(arbitrary_types_allowed=True))(function)(**arguments)


def _report(message: str, lines: TextIO, log: Path) -> None:
    """Write a notice or a warning, in a city's terms, to the job's log and to the terminal."""
    message = in_city_terms(message)
    print(message, file=lines)
    print(f"{log}: {message}", file=sys.stderr)


# Running a build behind a progress bar, with the workflow's own output kept in a log.


def for_the_user(message: str) -> str:
    """A line of the workflow's output, tagged so that it is shown even behind a progress bar."""
    return _SHOW_TAG + message if _PROGRESS_VARIABLE in os.environ else message


def run_with_progress(command: Sequence[str], options: Sequence[str]) -> int:
    """Run Snakemake's `command` with `options` behind a progress bar; return its exit status."""
    _BUILD_LOG.parent.mkdir(exist_ok=True)
    # The greedy scheduler starts no solver for each job.
    arguments = [*command, "--scheduler", "greedy", *options]
    with (
        _BUILD_LOG.open("w", encoding="utf-8", buffering=1) as log,
        subprocess.Popen(
            arguments,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            errors="replace",
            env=os.environ | {_PROGRESS_VARIABLE: "1"},
        ) as build,
    ):
        assert build.stdout is not None
        has_refused = _follow(build.stdout, log)
    if build.returncode == 0:
        results = Path("results")
        pages = [*results.glob("*/report.html"), *results.glob("*/scenarios/*/report.html")]
        for page in sorted(pages):
            print(f"Open {page}")
        print(f"All results are under results/, and the detail is in {_BUILD_LOG}.")
        return 0
    if not has_refused:
        last_lines = _BUILD_LOG.read_text(encoding="utf-8").splitlines()[-_LAST_LINES:]
        print(*last_lines, sep="\n", file=sys.stderr)
    print(f"The build failed. {_BUILD_LOG} has the detail.", file=sys.stderr)
    return build.returncode


def _follow(output: Iterable[str], log: TextIO) -> bool:
    """Copy a build's output to `log`, and show its progress and the lines meant for the user.

    Returns whether one of those was a refusal.
    """
    began = time.time()
    has_refused = False
    is_announced = False
    pause = 0.5 if sys.stderr.isatty() else 15  # seconds; a log wants fewer updates than a terminal
    shape = "Building: {n} of {total} steps |{bar}| {elapsed}"
    with tqdm(bar_format=shape, mininterval=pause, maxinterval=pause, miniters=1, delay=1) as bar:
        for tagged_line in output:
            line = tagged_line.removeprefix(_SHOW_TAG)
            log.write(line)
            steps = _ENGINE_PROGRESS.match(line)
            if steps:
                bar.total = int(steps[2])
                bar.update(int(steps[1]) - bar.n)
            elif tagged_line.startswith((_SHOW_TAG, REFUSAL, _ENGINE_IS_IDLE)):
                bar.write(line.rstrip(), file=sys.stderr)
                has_refused |= line.startswith(REFUSAL)
            with suppress(OSError):
                if not is_announced and _FIRST_REPORT.stat().st_mtime > began:
                    is_announced = True
                    bar.write(
                        "results/demo/report.html is ready. Scores are added to it at the end."
                    )
    return has_refused


# Telling the locks that a killed build left behind from those of a build that still runs.


class Builds:
    """Tells whether Snakemake's locks in a folder were left by a build that was killed.

    Each build writes a file, its mark, with the name of its machine. The build and its jobs hold a
    shared file lock on it while they live, so a mark that can be locked exclusively is of a build
    that has ended.
    """

    def __init__(self, state: Path) -> None:
        """`state` is the workflow engine's folder, which holds its `locks`."""
        state = state.absolute()  # with --directory, the working folder changes back before exit
        self._marks = state / "ticodm"
        self._locks = state / "locks"
        self._open_mark: IO[str] | None = None
        self.is_another_running = False

    def unlock_if_killed(self) -> bool:
        """Remove the locks if all that may hold one ran on this machine and is gone.

        Returns whether any were removed. If a build still runs, `is_another_running` is set.
        """
        try:
            with ExitStack() as held:
                marks = sorted(self._marks.glob("*.build"))
                hosts = {_host_if_ended(held.enter_context(mark.open("r+b"))) for mark in marks}
                is_locked = any(self._locks.glob("*.lock"))
                if is_locked and hosts != {socket.gethostname()}:
                    return False
                if is_locked:
                    shutil.rmtree(self._locks)
                for mark in marks:
                    mark.unlink()
                return is_locked
        except OSError as error:  # or else the disk cannot lock
            self.is_another_running = isinstance(error, BlockingIOError)
            return False

    def join(self) -> None:
        """Mark this process as a build until it exits."""
        with suppress(OSError):
            self._marks.mkdir(parents=True, exist_ok=True)
            mark = self._marks / f"{uuid.uuid4().hex}.build"
            self._open_mark = mark.open("w+", encoding="utf-8")
            atexit.register(mark.unlink, missing_ok=True)
            hold(self._open_mark.fileno(), shared=True)
            self._open_mark.write(socket.gethostname())
            self._open_mark.flush()
            os.environ[_MARK_VARIABLE] = str(mark)

    def note_remote_jobs(self) -> None:
        """Erase the machine's name from this build's mark, so that it is never taken for killed.

        Jobs on other machines outlive a kill, so only a person can tell when to unlock.
        """
        os.environ.pop(_MARK_VARIABLE, None)
        if self._open_mark is not None:
            self._open_mark.truncate(0)


def join_as_job() -> bool:
    """Keep this job's build alive until the process ends. False if another build has taken over."""
    mark = os.environ.get(_MARK_VARIABLE)
    if mark is None:
        return True
    try:
        hold(os.open(mark, os.O_RDONLY), shared=True)
    except (FileNotFoundError, BlockingIOError):
        return False
    except OSError:
        return True  # where nothing can be locked, nothing is unlocked either
    return Path(mark).exists()


def _host_if_ended(mark: IO[bytes]) -> str:
    """The machine that a mark names. Raises BlockingIOError if its build or a job still runs."""
    hold(mark.fileno())
    return mark.read().decode()
