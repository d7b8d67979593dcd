"""Tables as OMX and `$O` matrices, with integer zones for the programs that need them."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from pathlib import Path

import h5py
import numpy as np

from ticodm import __version__
from ticodm.errors import InputError
from ticodm.files.decoding import file_digest
from ticodm.files.ids import as_text
from ticodm.files.netcdf import FILTERS, Sparse, hdf5_stream, sparse_chunks
from ticodm.files.writing import atomic_path, check_replaceable, first_bytes, write_text
from ticodm.posterior.posterior import DEFAULT_LEVEL, Posterior
from ticodm.posterior.store import REPORT, RESULT_FILES
from ticodm.problem.problem import Problem

# The named matrices that OMX and GeoPackage files hold.


def named_matrices(posterior: Posterior, draws: Sequence[int]) -> Iterator[tuple[str, Sparse]]:
    """The mean and interval, as in flows.csv, and these draws, one after another.

    Each segment then has the same, as in `mean_walk`. A run with no draws has only the means.
    """
    yield from _estimates(posterior).items()
    for draw in dict.fromkeys(draws):
        yield f"draw_{draw}", Sparse.of(posterior.cell_draw(draw))
    for segment, suffix in zip(posterior.segments, suffixes(posterior), strict=True):
        for name, matrix in named_matrices(posterior.segment(segment), draws):
            yield f"{name}_{suffix}", matrix


def suffixes(posterior: Posterior) -> list[str]:
    """The segments' names as words that any program takes, numbered if two come out alike."""
    words = [
        re.sub(r"\W+", "_", name.replace("+", " plus")).strip("_") for name in posterior.segments
    ]
    is_clear = all(words) and len({word.casefold() for word in words}) == len(words)
    return words if is_clear else [f"s{k + 1}_{word}".rstrip("_") for k, word in enumerate(words)]


def _estimates(posterior: Posterior) -> dict[str, Sparse]:
    kind = np.int32 if posterior.quantity == "table" else float
    names = ("mean", "lower", "upper") if posterior.draws else ("mean",)
    pieces = [(np.empty(0, np.int32), np.empty(0), *np.empty((len(names) - 1, 0), kind))]
    for rows, columns, values in posterior.occupied():
        ends = posterior.bounds(values, DEFAULT_LEVEL).astype(kind) if posterior.draws else ()
        cells = (rows * posterior.shape[1] + columns).astype(np.int32)
        pieces.append((cells, posterior.average(values), *ends))
    cells, *estimates = map(np.concatenate, zip(*pieces, strict=True))
    named = zip(names, estimates, strict=True)
    return {name: Sparse(posterior.shape, cells, values) for name, values in named}


# Telling an earlier export, which a new one may replace, from a user's file.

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


# Integer zones for the programs that need them, and the file that gives each one's code.


def zone_numbers(problem: Problem) -> dict[str, int]:
    """Zones that are all plain numbers keep them; any others count from 1."""
    zones = list(dict.fromkeys(problem.origins + problem.destinations))
    if all(re.fullmatch("[1-9][0-9]{0,8}", zone) for zone in zones):
        return {zone: int(zone) for zone in sorted(zones, key=int)}
    return {zone: number for number, zone in enumerate(zones, 1)}


def codes_path(path: Path) -> Path:
    """Where the codes of a matrix's zones go."""
    return path.with_name(f"{path.stem}_codes.csv")


@contextmanager
def with_codes(
    numbers: dict[str, int], matrix: Path, earlier: Callable[[Path], list[int]]
) -> Iterator[None]:
    """Write the codes once the matrix is written. `earlier` reads the numbers of an old matrix."""
    lines = io.StringIO()
    codes = [(number, as_text(zone)) for zone, number in numbers.items()]
    csv.writer(lines).writerows([("zone", "code"), *codes])

    def is_own(old: Path) -> bool:
        if old.read_bytes() == lines.getvalue().encode():
            return True
        with old.open(encoding="utf-8", newline="") as text:
            header, listed = text.readline(), [row[0] for row in csv.reader(text) if row]
        return header == "zone,code\r\n" and listed == [str(k) for k in earlier(matrix)]

    check_replaceable(codes_path(matrix), is_own, way_out=WAY_OUT)
    yield
    write_text(codes_path(matrix), lines.getvalue())


# Open Matrix (OMX) files, which are HDF5 with chunked matrices and a lookup of zones.

_CELLS_PER_CHUNK = 2**15


def write_omx(posterior: Posterior, draws: Sequence[int], path: Path) -> None:
    """Origins by destinations, with the ids as UTF-8 text of fixed width."""
    problem = posterior.problem
    with _new_omx(path, posterior, problem.shape) as file:
        for name, zones in (("origin", problem.origins), ("destination", problem.destinations)):
            file["lookup"][name] = np.array([zone.encode() for zone in zones])
        for name, matrix in named_matrices(posterior, draws):
            _add_matrix(file, name, matrix)


def write_square_omx(posterior: Posterior, draws: Sequence[int], path: Path) -> None:
    """Every zone on both sides under an integer, with the codes in a table beside the file."""
    problem = posterior.problem
    numbers = zone_numbers(problem)
    position = {zone: k for k, zone in enumerate(numbers)}
    rows, columns = (np.array([position[zone] for zone in ids]) for ids in posterior.zones)
    shape = len(numbers), len(numbers)
    with with_codes(numbers, path, _earlier_omx_numbers), _new_omx(path, posterior, shape) as file:
        file["lookup"]["zone"] = np.array(list(numbers.values()), np.int32)
        for name, matrix in named_matrices(posterior, draws):
            starts, ends = np.divmod(matrix.cells, matrix.shape[1])
            cells = rows[starts] * len(numbers) + columns[ends]
            order = np.argsort(cells, kind="stable")
            _add_matrix(file, name, Sparse(shape, cells[order], matrix.values[order]))


def _earlier_omx_numbers(path: Path) -> list[int]:
    with h5py.File(path) as file:
        return file["lookup/zone"][:].tolist()


@contextmanager
def _new_omx(path: Path, posterior: Posterior, shape: tuple[int, int]) -> Iterator[h5py.File]:
    with hdf5_stream(path) as stream, h5py.File(stream, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["OMX_CREATED_WITH"] = np.bytes_(f"ticodm {__version__}")
        file.attrs["SHAPE"] = np.array(shape, np.int32)
        if posterior.draws:
            file.attrs["interval_level"] = DEFAULT_LEVEL
        file.attrs["notes"] = np.bytes_(" ".join(posterior.problem.remarks).encode())
        if posterior.segments:
            file.attrs["segments"] = np.bytes_(" ".join(suffixes(posterior)).encode())
        file.create_group("data")
        file.create_group("lookup")
        yield file


def _add_matrix(file: h5py.File, name: str, matrix: Sparse) -> None:
    height, width = matrix.shape
    kind = np.int32 if matrix.values.dtype.kind == "i" else np.float64
    shape = min(max(_CELLS_PER_CHUNK // width, 1), height), width
    dataset = file["data"].create_dataset(name, matrix.shape, kind, chunks=shape, **FILTERS)
    values = matrix.values.astype(kind, copy=False)
    for top, chunk in sparse_chunks(matrix._replace(values=values), shape):
        dataset.id.write_direct_chunk((top, 0), chunk)


# A table as a `$O` matrix, the list of pairs that PTV Visum and SUMO's od2trips read.


def write_visum(posterior: Posterior, draw: int, path: Path) -> bool:
    """Write the pairs that have trips, and say whether the zones had to be numbered."""
    problem, table = posterior.problem, posterior.stored_table(draw)
    held = f"draw {draw}" if posterior.draws else "expected table"
    numbers = zone_numbers(problem)
    is_renumbered = any(str(number) != zone for zone, number in numbers.items())
    decimals = 0 if table.dtype.kind in "iu" else 4
    ends = [numbers[zone] for zone in problem.destinations]
    with (
        with_codes(numbers, path, _earlier_visum_numbers) if is_renumbered else nullcontext(),
        atomic_path(path) as partial,
        partial.open("w", encoding="ascii", newline="\n") as file,
    ):
        file.write(f"$OR;D{decimals}\n* ticodm {held}, {len(numbers)} zones\n")
        file.write("* From-Time To-Time\n0.00 24.00\n* Factor\n1.00\n")
        for origin, row in zip(problem.origins, table, strict=True):
            shown = np.flatnonzero(row.round(decimals))
            file.writelines(f"{numbers[origin]} {ends[j]} {row[j]:.{decimals}f}\n" for j in shown)
    return is_renumbered


def _earlier_visum_numbers(path: Path) -> list[int]:
    count = re.search(rb"(\d+) zones", first_bytes(path, 100))
    return list(range(1, int(count[1]) + 1)) if count else []
