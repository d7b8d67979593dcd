"""The files in a run's folder: telling them from a user's, and putting new ones in their place."""

import json
import re
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

import h5py

from ticodm.errors import InputError
from ticodm.files.compression import file_digest
from ticodm.files.overwriting import check_replaceable, first_bytes, is_replaceable

RESULT_FILES = ("posterior.nc", "flows.csv", "summary.json")
REPORT, LINKS, CHANGES = "report.html", "links.csv", "change.csv"
FLOWS_HEADER = b"origin,destination,mean,lower,upper\n"
LINK_COLUMNS = ("link_id", "from_node", "to_node", "mean", "lower", "upper", "count", "geh")

_SUMMARY_START = re.compile(rb'\{\s*"format_version": \d+,\s*"model": ')
_REPORT_START = re.compile(rb"script-src 'sha256-.*: reconstructed trips</title>", re.DOTALL)


def check_folder(
    folder: str | Path,
    inputs: Iterable[object] = (),
    *,
    with_report: bool = False,
    more: Iterable[str] = (),
) -> None:
    """Refuse a folder in which a run would replace one of these inputs, or a user's file."""
    folder, inputs = Path(folder), list(inputs)
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file. Give a folder for the results.")
    way_out = "Move it, or choose another folder for the results."
    # An earlier run's are removed even if this one writes none.
    stale = [name for name in (LINKS, CHANGES) if is_replaceable(folder / name, _IS_OWN[name])]
    for name in (*RESULT_FILES, *[REPORT] * with_report, *more, *stale):
        check_replaceable(folder / name, _IS_OWN[name], inputs=inputs, way_out=way_out)


def publish(staged: Path, folder: Path) -> None:
    """Move a finished result into the folder, where an earlier run's report must not outlive it."""
    more = [name for name in (LINKS, CHANGES) if (staged / name).exists()]
    check_folder(folder, more=more)  # a file may have come while the chains ran
    for name in (REPORT, LINKS, CHANGES):
        if is_replaceable(folder / name, _IS_OWN[name]):
            (folder / name).unlink()
    # The summary goes first and comes last, so it never stands beside another run's files.
    for name in reversed(RESULT_FILES):
        (folder / name).unlink(missing_ok=True)
    for name in (*more, *RESULT_FILES):
        (staged / name).replace(folder / name)


def _is_posterior(path: Path) -> bool:
    try:
        with h5py.File(path) as file:
            return bool(file.attrs.get("inference_library") in ("ticodm", b"ticodm"))
    except OSError:  # damaged, which a new run is there to mend
        is_hdf5 = first_bytes(path).startswith(b"\x89HDF")
        return is_hdf5 and _is_summary(path.with_name("summary.json"))


def _is_flows(path: Path) -> bool:
    if not first_bytes(path).startswith(FLOWS_HEADER):
        return False
    try:
        return bool(_summary(path)["flows_sha256"] == file_digest(path))
    except (OSError, ValueError, KeyError, TypeError):  # an older release's, or a killed run's
        others = (name for name in RESULT_FILES if name != path.name)
        return any(is_replaceable(path.with_name(name), _IS_OWN[name]) for name in others)


def _is_listed(path: Path, header: bytes) -> bool:
    """Whether the summary has this file's digest."""
    try:
        return bool(_summary(path).get(f"{path.stem}_sha256") == file_digest(path))
    except (OSError, ValueError, TypeError):  # a killed run's
        return first_bytes(path).startswith(header)


def _summary(beside: Path) -> dict[str, object]:
    return dict(json.loads(beside.with_name("summary.json").read_bytes()))


def _is_summary(path: Path) -> bool:
    return bool(_SUMMARY_START.match(first_bytes(path)))


def _is_report(path: Path) -> bool:
    return bool(_REPORT_START.search(first_bytes(path, 4000)))


_IS_OWN: dict[str, Callable[[Path], bool]] = {
    "posterior.nc": _is_posterior,
    "flows.csv": _is_flows,
    "summary.json": _is_summary,
    REPORT: _is_report,
    LINKS: partial(_is_listed, header=",".join(LINK_COLUMNS).encode()),
    CHANGES: partial(_is_listed, header=FLOWS_HEADER),
}
