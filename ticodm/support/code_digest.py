"""Hashes of the source code that a module or a function depends on.

Numba's cache and Snakemake both miss edits to imported modules, so both are keyed on these.
"""

import ast
import hashlib
import re
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[2]  # the folder that holds the package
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


def function_digest(module: str, function: str, *also: str) -> str:
    """A short hash of the code that one function uses, and of the whole of the modules `also`.

    Modules that either imports count too. So do JSON files beside the latter's code, such as fitted
    priors.
    """
    code = _used_code(module, function)
    digest = hashlib.sha256((code + source_digest(*_imported_by(code), *also)).encode())
    for folder in sorted({path.parent for path in source_files(*also)}):
        for json_file in sorted(folder.glob("*.json")):
            digest.update(json_file.read_bytes())
    return digest.hexdigest()[:16]


def _used_code(module: str, function: str) -> str:
    """The source of a function and of the definitions and imports of its module that it reaches.

    Comments and layout are dropped, so they do not change a digest.
    """
    definitions = _definitions(module)
    used = {}
    pending = [function]
    while pending:
        name = pending.pop()
        if name in definitions and name not in used:
            used[name] = ast.unparse(definitions[name])
            pending += [n.id for n in ast.walk(definitions[name]) if isinstance(n, ast.Name)]
    return "\n".join(sorted(used.values()))


@cache
def _definitions(module: str) -> dict[str, ast.stmt]:
    """The top-level statement that defines or imports each name of a module."""
    definitions: dict[str, ast.stmt] = {}
    for node in ast.parse(_path(module).read_bytes()).body:
        if isinstance(node, ast.ImportFrom):
            definitions |= {
                n.asname or n.name: ast.ImportFrom(node.module, [n], 0) for n in node.names
            }
        elif isinstance(node, ast.FunctionDef | ast.ClassDef):
            definitions[node.name] = node
        else:
            names = (n for n in ast.walk(node) if isinstance(n, ast.Name))
            definitions |= {n.id: node for n in names if isinstance(n.ctx, ast.Store)}
    return definitions


def _path(module: str) -> Path:
    """The file that a dotted module name would have."""
    return _ROOT.joinpath(*module.split(".")).with_suffix(".py")


@cache
def _imports(module: str) -> list[str]:
    """The ticodm modules that a module imports directly."""
    return _imported_by(_path(module).read_text(encoding="utf-8"))


def _imported_by(code: str) -> list[str]:
    """The ticodm modules named in the code's `from ... import` lines, those in functions too."""
    candidates = []
    for parent, names in _IMPORT.findall(code):
        candidates += [parent, *(f"{parent}.{name}" for name in re.findall(r"\w+", names))]
    return [name for name in candidates if _path(name).is_file()]
