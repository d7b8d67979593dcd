"""Telling an earlier export, which a new one may replace, from a user's file."""

import re
import warnings
from collections.abc import Iterable
from pathlib import Path

import h5py

from ticodm.errors import InputError
from ticodm.files.compression import file_digest
from ticodm.files.overwriting import check_replaceable, first_bytes
from ticodm.posterior.folder import REPORT, RESULT_FILES
from ticodm.posterior.posterior import Posterior

WAY_OUT = "Move it, or choose another name."

# How each text format starts.
_TEXTS = (
    rb'"agent","(home|origin)_zone","(work|destination)_zone"(,"\1_x","\1_y","\2_x","\2_y")?'
    rb'(,"segment")?(,"departure")?\n',
    rb'<\?xml.*<attribute name="notes" class="java.lang.String">ticodm draw ',
    rb"\$OR;D\d\n\* ticodm (draw |expected table)",
)
_LAYERS = {
    "zones": {"zone", "role", "trips_from", "trips_to"},
    "desire_lines": {"origin", "destination", "cost"},
    "links": {"link_id", "from_node", "to_node", "count", "geh", "name"},
    "counts": {
        *("name", "station", "screenline", "link_ids", "count", "error", "geh"),
        *("assigned", "before", "held_out", "held_out_error", "status"),
    },
}


def check_target(path: Path, posterior: Posterior, inputs: Iterable[object]) -> None:
    """Refuse to write over anything but an export that is no input of this one or of its run."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of the file to write.")
    own = [posterior.path, *(posterior.folder / name for name in (*RESULT_FILES, REPORT))]
    if path.resolve() in [file.resolve() for file in own]:
        raise InputError(f"{path} is one of the run's own files. Choose another name.")
    check_replaceable(path, _is_export, inputs=inputs, way_out=WAY_OUT)
    can_tell = path.exists() and (posterior.folder / "summary.json").exists()
    if can_tell and file_digest(path) in posterior.summary["inputs"].values():
        raise InputError(f"{path} would be replaced, but the run was made from it. {WAY_OUT}")


def _is_export(path: Path) -> bool:
    start = first_bytes(path, 4000)
    if start.startswith(b"PAR1"):
        import pyarrow.parquet

        return b"ticodm" in (pyarrow.parquet.read_schema(path).metadata or {})
    if start.startswith(b"\x89HDF"):
        return _is_omx(path)
    if start.startswith(b"SQLite"):
        return _is_geopackage(path)
    return any(re.match(pattern, start, re.DOTALL) for pattern in _TEXTS)


def _is_omx(path: Path) -> bool:
    """A matrix that another program has added makes the file the user's."""
    with h5py.File(path) as file:
        is_ours = "ticodm" in str(file.attrs["OMX_CREATED_WITH"])
        return is_ours and not _other_names(file["data"], file.attrs.get("segments", b"").decode())


def _is_geopackage(path: Path) -> bool:
    """So does an added layer or field."""
    import pyogrio

    with warnings.catch_warnings(action="ignore"):  # of an unusual suffix
        layers = {
            name: pyogrio.read_info(path, layer=name) for name, _ in pyogrio.list_layers(path)
        }
    fields = {
        name: _other_names(layer["fields"], (layer["layer_metadata"] or {}).get("segments", ""))
        for name, layer in layers.items()
    }
    is_whole = "links" in fields or {"zones", "desire_lines"} <= fields.keys()
    return is_whole and all(own == _LAYERS.get(name) for name, own in fields.items())


def _other_names(names: Iterable[str], segments: str) -> set[str]:
    """Those that are not our matrices, of all trips or of one of the segments in this list."""
    endings = "".join(f"|_{re.escape(word)}" for word in segments.split())
    return {
        name for name in names if not re.fullmatch(rf"(mean|lower|upper|draw_\d+)({endings})", name)
    }
