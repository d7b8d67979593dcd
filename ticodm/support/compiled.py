"""The decorator for Numba kernels, with a cache that cannot go stale."""

import os
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from inspect import isfunction, unwrap
from pathlib import Path
from types import FunctionType
from typing import Any, TypeVar, cast

import numba
from numba.core import event
from numba.extending import overload
from platformdirs import user_cache_path

from ticodm.support.code_digest import source_digest

Function = TypeVar("Function", bound=Callable[..., Any])

_FEW_CELLS = 10_000  # up to which one call in Python is quicker than compiling it


def kernel(function: Function) -> Function:
    """Compile on first call, release the GIL, and cache the machine code on disk."""
    return _compile(function, fastmath=False)  # or else it would follow its caller's


def vector_kernel(function: Function) -> Function:
    """A `kernel` whose sums may be reordered, so that its loops vectorise.

    No loop of it may both sum and store: such a loop is vectorised or not by where its arrays lie
    in memory, so its rounding, and then a chain's draws, would differ from run to run.
    """
    return _compile(function, fastmath={"reassoc", "contract", "nsz"})


def for_one_call(function: Function, cells: int) -> Function:
    """The version of a kernel that is quickest for a single call on so many cells.

    For few cells that is its plain Python, which calls the kernels of its module in Python too.
    """
    if cells > _FEW_CELLS:
        return function
    source = unwrap(function)
    names = {k: unwrap(v) if isfunction(v) else v for k, v in source.__globals__.items()}
    return cast(Function, FunctionType(source.__code__, names))


def _compile(function: Function, **options: Any) -> Function:
    """Wrap a function in Numba's `njit`, cached by its source digest and callable from kernels."""
    options |= {"error_model": "numpy", "no_cfunc_wrapper": True}
    folder = _cache_folder(function.__module__)
    # Numba reads its cache folder once, as it decorates, and has no argument for it.
    config: Any = numba.config
    previous, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        compiled = numba.njit(cache=folder is not None, nogil=True, **options)(function)
    finally:
        config.CACHE_DIR = previous

    @wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        return compiled(*args, **kwargs)

    # Other kernels get a version with no Python wrapper, and no copy for each constant argument.
    overload(call, jit_options=cast(Any, options), strict=False)(lambda *args, **kwargs: function)
    return cast(Function, call)


@contextmanager
def announcing_compilation(say: Callable[[str], None]) -> Iterator[None]:
    """Within this context, `say` once why there is a wait if Numba has to compile anything."""
    pending = ["Compiling the samplers for this machine. Only the first run has to wait for this."]

    class Announcer(event.Listener):
        """Speaks at the start of the first compilation."""

        def on_start(self, _: Any) -> None:
            while pending:
                say(pending.pop())

        def on_end(self, _: Any) -> None:
            pass

    with event.install_listener("numba:compile", Announcer()):
        yield


@cache
def _cache_folder(module: str) -> Path | None:
    """The folder for a module's machine code, or None if it cannot be written to.

    It lies outside the install, and is named by the digest of the module and all that it imports.
    Two versions of Numba would overwrite each other's code in one folder.
    """
    root = Path(os.environ.get("NUMBA_CACHE_DIR") or user_cache_path("ticodm"))
    folder = root / f"{module}-{source_digest(module)}-{numba.__version__}"
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder
