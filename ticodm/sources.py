"""Which source files a module depends on.

Numba's cache and Snakemake both miss edits to imported modules, so both are keyed on this.
"""

import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parent.parent
_IMPORT = re.compile(r"^[ \t]*from (ticodm[\w.]*) import (\([^)]*\)|.*)", re.MULTILINE)


def source_files(*modules: str) -> list[Path]:
    """The files of these ticodm modules and of every ticodm module that they import."""
    seen: set[str] = set()
    pending = list(modules)
    while pending:
        module = pending.pop()
        if module not in seen:
            seen.add(module)
            pending.extend(_imports(module))
    return sorted(_path(module) for module in seen)


def source_digest(*modules: str) -> str:
    """A short hash that changes whenever one of `source_files` does."""
    digest = hashlib.sha256()
    for path in source_files(*modules):
        digest.update(path.read_bytes())
    return digest.hexdigest()[:16]


def _path(module: str) -> Path:
    return _ROOT.joinpath(*module.split(".")).with_suffix(".py")


@cache
def _imports(module: str) -> list[str]:
    candidates = []
    for parent, names in _IMPORT.findall(_path(module).read_text(encoding="utf-8")):
        candidates += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return [name for name in candidates if _path(name).is_file()]
