"""Naming a step for a rule, and running it as a job."""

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
from itertools import chain
from pathlib import Path
from typing import IO, Any, TextIO

from pydantic import ConfigDict, validate_call
from tqdm import tqdm

from ticodm.errors import TicodmError
from ticodm.files.writing import hold
from ticodm.inputs.declaration import CHANGES, MAY_BE_FACTORS, OPTIONS, TYPES, choices
from ticodm.remarks import showing_notices
from ticodm.support.code_digest import function_digest

# Naming the keys of a city's file where a message names the command's options.

_FLAG = re.compile(r"(?<![\w-])--([a-z]+(?:-[a-z]+)*)(?: ([\w.]+=[^\s]*\w|[a-z-]+|\d+(?:\.\d+)?))?")


def in_city_terms(message: str) -> str:
    return _FLAG.sub(_as_key, message)


def _as_key(match: re.Match[str]) -> str:
    name, word = match[1].replace("-", "_"), match[2] or ""
    if name == "draws":
        return f"`draws: {word}`" if word.isdigit() else f"`draws` {word}".strip()
    if name in ("prior", "prior_scale"):
        named = f"`{name}: {word}`" if word == "world" else f"`{name}`"
        return f"{named} in a run's `options` {word * (word != 'world')}".strip()
    if name in CHANGES and name not in OPTIONS:
        return f"`{name}: {word}`" if word in MAY_BE_FACTORS else f"`{name}` {word}".strip()
    if name not in OPTIONS:
        return match[0]
    if name == "network":
        return f"`network` or `osm` {word}".strip()
    key = "surroundings" if name == "area" else OPTIONS[name].city_key or name
    if OPTIONS[name].entry and "=" in word:
        return f"`{key}: {{{word.replace('=', ': ', 1)}}}`"
    if word in choices(name) or (OPTIONS[name].between and word[:1].isdigit()):
        return f"`{key}: {word}`"
    switch = ": true" if TYPES[name] is bool or name == "area" else ""
    return f"`{key}{switch}` {word}".strip()


# Naming a step for a rule, and running it as a job.

REFUSAL = "Error: "
BAD_INPUT = 2
_THREAD_VARIABLES = ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS")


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
    given = {key: value for key, value in arguments.items() if value != []}
    with (
        log.open("w", encoding="utf-8", buffering=1) as lines,
        warnings.catch_warnings(),
        showing_notices(lambda message: _report(message, lines, log)),
    ):
        warnings.showwarning = lambda message, *_: _report(f"Warning: {message}", lines, log)
        try:
            _call(named, given, threads)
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
    function = getattr(import_module(named["module"]), named["function"])
    if "threads" in inspect.signature(function).parameters:
        arguments["threads"] = threads
    validate_call(config=ConfigDict(arbitrary_types_allowed=True))(function)(**arguments)


def _report(message: str, lines: TextIO, log: Path) -> None:
    message = in_city_terms(message)
    print(message, file=lines)
    print(f"{log}: {message}", file=sys.stderr)


# Running a build behind a progress bar, with the workflow's own output kept in a log.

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


# Telling the locks that a killed build left behind from those of a build that still runs.

_MARK_VARIABLE = "TICODM_BUILD_MARK"


class Builds:
    """A mark for each build in a folder. The build and its jobs lock it while they live."""

    def __init__(self, state: Path) -> None:
        """`state` is the workflow engine's folder, which holds its `locks`."""
        state = state.absolute()  # with --directory, the working folder changes back before exit
        self._marks, self._locks = state / "ticodm", state / "locks"
        self._own: IO[str] | None = None
        self.is_another_running = False

    def unlock_if_killed(self) -> bool:
        """Remove the locks if all that may hold one ran on this machine and is gone."""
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
            self._own = mark.open("w+", encoding="utf-8")
            atexit.register(mark.unlink, missing_ok=True)
            hold(self._own.fileno(), shared=True)
            self._own.write(socket.gethostname())
            self._own.flush()
            os.environ[_MARK_VARIABLE] = str(mark)

    def note_remote_jobs(self) -> None:
        """Jobs on other machines outlive a kill, so only a person can tell when to unlock."""
        os.environ.pop(_MARK_VARIABLE, None)
        if self._own is not None:
            self._own.truncate(0)


def join_as_job() -> bool:
    """Keep this job's build alive until the process ends. False if another build has taken over."""
    if (mark := os.environ.get(_MARK_VARIABLE)) is None:
        return True
    try:
        hold(os.open(mark, os.O_RDONLY), shared=True)
    except (FileNotFoundError, BlockingIOError):
        return False
    except OSError:
        return True  # where nothing can be locked, nothing is unlocked either
    return Path(mark).exists()


def _host_if_ended(mark: IO[bytes]) -> str:
    hold(mark.fileno())
    return mark.read().decode()
