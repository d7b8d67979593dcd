"""Naming a step for a rule, and running it as a job."""

import inspect
import os
import sys
import time
import traceback
import warnings
from collections.abc import Mapping
from functools import cache
from importlib import import_module
from pathlib import Path
from typing import Any, TextIO

from pydantic import ConfigDict, validate_call

from ticodm.errors import TicodmError
from ticodm.study.terms import in_city_terms
from ticodm.support.code_digest import function_digest
from ticodm.support.notices import showing_notices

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
