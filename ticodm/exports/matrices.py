"""Tables as Open Matrix (OMX) files, zones' numbers, and what any export may replace."""

import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ticodm import __version__
from ticodm.errors import InputError
from ticodm.exports.layers import exported_periods, layer_words
from ticodm.files.decoding import file_digest
from ticodm.files.ids import as_text
from ticodm.files.netcdf import FILTERS, Sparse, hdf5_stream, sparse_chunks
from ticodm.files.writing import check_replaceable, first_bytes, write_text
from ticodm.posterior.posterior import DEFAULT_LEVEL, StoredRun
from ticodm.posterior.store import REPORT, RESULT_FILES
from ticodm.problem.problem import Problem

_WAY_OUT = "Move it, or choose another name."

# How each of our text formats starts: agents, MATSim plans, `$O` matrices, other XML files and
# selected links.
_TEXT_STARTS = (
    rb'"agent","(home|origin)_zone","(work|destination)_zone"(,"\1_x","\1_y","\2_x","\2_y")?'
    rb'(,"segment")?(,"period")?(,"departure")?\n',
    rb'<\?xml.*<attribute name="notes" class="java.lang.String">ticodm draw ',
    rb"\$OM?R;D\d\n\* ticodm (draw |mean|expected table)",
    rb"<\?xml[^>]*>\n<!-- ticodm (draw |mean|expected table|zones|vehicles)",
    rb"origin,destination,share,mean,lower,upper\n",
)
# The fields of each layer of our GeoPackages, besides those of the matrices.
_LAYER_FIELDS = {
    "zones": {"zone", "role", "trips_from", "trips_to"},
    "desire_lines": {"origin", "destination", "cost"},
    "links": {"link_id", "from_node", "to_node", "count", "geh", "name"},
    "counts": {
        *("name", "station", "screenline", "link_ids", "count", "error", "geh"),
        *("assigned", "before", "held_out", "held_out_error", "status"),
    },
}
_LATER_FIELDS = {"counts": {"use", "kind", "road_class"}}  # which earlier releases did not write

_LAYER_AXES = ("periods", "segments")  # in the order in which they end a matrix's name
_CELLS_PER_CHUNK = 2**15  # of a matrix in an OMX file


# The matrices that OMX and GeoPackage files hold.


def named_matrices(posterior: StoredRun, draws: Sequence[int]) -> Iterator[tuple[str, Sparse]]:
    """The name and table of `mean`, `lower` and `upper`, as in flows.csv, and of each `draw_K`.

    Each segment's follow, as in `mean_walk`, and then each period's, as in `mean_AM` and
    `mean_AM_walk`. A run with no draws has only the means. They are made one after another, to
    spare memory.
    """
    words = layer_words(posterior)
    by_period = {f"_{words.periods[name]}": posterior.period(name) for name in posterior.periods}
    for of_period, run in ({"": posterior} | by_period).items():
        by_segment = {f"_{words.segments[name]}": run.segment(name) for name in run.segments}
        for of_segment, layer in ({"": run} | by_segment).items():
            for name, matrix in _mean_and_bounds(layer).items():
                yield f"{name}{of_period}{of_segment}", matrix
            for draw in dict.fromkeys(draws):
                yield f"draw_{draw}{of_period}{of_segment}", Sparse.of(layer.cell_draw(draw))


def layer_metadata(posterior: StoredRun) -> dict[str, str]:
    """The endings of the names of a run's matrices, between spaces, and its periods' times."""
    words = layer_words(posterior)
    texts = {
        "segments": " ".join(words.segments[name] for name in posterior.segments),
        "periods": " ".join(words.periods[name] for name in posterior.periods),
        "period_times": "; ".join(period.times for period in exported_periods(posterior)),
    }
    return {key: text for key, text in texts.items() if text}


def _mean_and_bounds(posterior: StoredRun) -> dict[str, Sparse]:
    """The tables `mean`, `lower` and `upper`, on the cells that have trips in any draw."""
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


# OMX files.


def write_omx(posterior: StoredRun, draws: Sequence[int], path: Path) -> None:
    """Write an OMX file of origins by destinations, with the ids as UTF-8 text of fixed width."""
    problem = posterior.problem
    with _new_omx(path, posterior, problem.shape) as file:
        for name, zones in (("origin", problem.origins), ("destination", problem.destinations)):
            file["lookup"][name] = np.array([zone.encode() for zone in zones])
        for name, matrix in named_matrices(posterior, draws):
            _add_matrix(file, name, matrix)


def write_square_omx(posterior: StoredRun, draws: Sequence[int], path: Path) -> None:
    """Write an OMX file with every zone on both sides, numbered, and their codes beside it."""
    problem = posterior.problem
    numbers = zone_numbers(problem)
    position = {zone: k for k, zone in enumerate(numbers)}
    rows = np.array([position[zone] for zone in problem.origins])
    columns = np.array([position[zone] for zone in problem.destinations])
    shape = len(numbers), len(numbers)
    with (
        writing_codes(numbers, path, _earlier_omx_numbers),
        _new_omx(path, posterior, shape) as file,
    ):
        file["lookup"]["zone"] = np.array(list(numbers.values()), np.int32)
        for name, matrix in named_matrices(posterior, draws):
            starts, ends = np.divmod(matrix.cells, matrix.shape[1])
            cells = rows[starts] * len(numbers) + columns[ends]
            order = np.argsort(cells, kind="stable")
            _add_matrix(file, name, Sparse(shape, cells[order], matrix.values[order]))


def _earlier_omx_numbers(path: Path) -> list[int]:
    """The zone numbers in an existing square OMX file."""
    with h5py.File(path) as file:
        return file["lookup/zone"][:].tolist()


@contextmanager
def _new_omx(path: Path, posterior: StoredRun, shape: tuple[int, int]) -> Iterator[h5py.File]:
    """Create an OMX 0.2 file with the run's notes, and yield it with no matrices or lookups yet."""
    with hdf5_stream(path) as stream, h5py.File(stream, "w") as file:
        file.attrs["OMX_VERSION"] = np.bytes_("0.2")
        file.attrs["OMX_CREATED_WITH"] = np.bytes_(f"ticodm {__version__}")
        file.attrs["SHAPE"] = np.array(shape, np.int32)
        if posterior.draws:
            file.attrs["interval_level"] = DEFAULT_LEVEL
        file.attrs["notes"] = np.bytes_(" ".join(posterior.problem.remarks).encode())
        for key, text in layer_metadata(posterior).items():
            file.attrs[key] = np.bytes_(text.encode())
        file.create_group("data")
        file.create_group("lookup")
        yield file


def _add_matrix(file: h5py.File, name: str, matrix: Sparse) -> None:
    """Add a table to an OMX file as compressed chunks of whole rows, never dense all at once."""
    height, width = matrix.shape
    kind = np.int32 if matrix.values.dtype.kind == "i" else np.float64
    shape = min(max(_CELLS_PER_CHUNK // width, 1), height), width
    dataset = file["data"].create_dataset(name, matrix.shape, kind, chunks=shape, **FILTERS)
    values = matrix.values.astype(kind, copy=False)
    for top, chunk in sparse_chunks(matrix._replace(values=values), shape):
        dataset.id.write_direct_chunk((top, 0), chunk)


# Integer zones, for the programs that need them.


def zone_numbers(problem: Problem) -> dict[str, int]:
    """An integer for each zone id: itself if all ids are plain numbers, or else counting from 1."""
    zones = list(dict.fromkeys(problem.origins + problem.destinations))
    if all(re.fullmatch("[1-9][0-9]{0,8}", zone) for zone in zones):
        return {zone: int(zone) for zone in sorted(zones, key=int)}
    return {zone: number for number, zone in enumerate(zones, 1)}


def beside(path: Path, ending: str) -> Path:
    """The path of a file that goes with an export: `a.xml.gz` and `taz.xml` give `a_taz.xml`."""
    return path.with_name(f"{Path(path.name.removesuffix('.gz')).stem}_{ending}")


def codes_path(path: Path) -> Path:
    """The path of the CSV file, beside a matrix, that gives the id of each numbered zone."""
    return path.with_name(f"{path.stem}_codes.csv")


@contextmanager
def writing_codes(
    numbers: dict[str, int], matrix: Path, read_numbers: Callable[[Path], list[int]]
) -> Iterator[None]:
    """A context in which to write a matrix, after which the file of its zones' codes is written.

    A user's file in that place is refused first. `read_numbers` gives the zone numbers of the
    matrix that is being replaced, by which its own file of codes is recognised.
    """
    lines = io.StringIO()
    codes = [(number, as_text(zone)) for zone, number in numbers.items()]
    csv.writer(lines).writerows([("zone", "code"), *codes])

    def is_ours(old: Path) -> bool:
        """Whether a file of codes is the same as the new one, or belongs to the old matrix."""
        if old.read_bytes() == lines.getvalue().encode():
            return True
        with old.open(encoding="utf-8", newline="") as text:
            header = text.readline()
            listed = [row[0] for row in csv.reader(text) if row]
        return header == "zone,code\r\n" and listed == [str(k) for k in read_numbers(matrix)]

    check_replaceable(codes_path(matrix), is_ours, way_out=_WAY_OUT)
    yield
    write_text(codes_path(matrix), lines.getvalue())


# Telling an earlier export, which a new one may replace, from a user's file.


def check_target(path: Path, posterior: StoredRun, inputs: Iterable[object]) -> None:
    """Refuse to write over anything but an export that is no input of this one or of its run."""
    if path.is_dir():
        raise InputError(f"{path} is a folder. Give the name of the file to write.")
    run_files = [posterior.path, *(posterior.folder / name for name in (*RESULT_FILES, REPORT))]
    if path.resolve() in [file.resolve() for file in run_files]:
        raise InputError(f"{path} is one of the run's own files. Choose another name.")
    check_replaceable(path, _is_export, inputs=inputs, way_out=_WAY_OUT)
    can_tell = path.exists() and (posterior.folder / "summary.json").exists()
    if can_tell and file_digest(path) in posterior.summary["inputs"].values():
        raise InputError(f"{path} would be replaced, but the run was made from it. {_WAY_OUT}")


def _is_export(path: Path) -> bool:
    """Whether an existing file is an export of ticodm's, in any format."""
    start = first_bytes(path, 4000)
    if start.startswith(b"PAR1"):
        import pyarrow.parquet

        return b"ticodm" in (pyarrow.parquet.read_schema(path).metadata or {})
    if start.startswith(b"\x89HDF"):
        return _is_omx(path)
    if start.startswith(b"SQLite"):
        return _is_geopackage(path)
    if start.startswith(b"PK"):
        from ticodm.exports.sheets import is_untouched_workbook

        return is_untouched_workbook(path)
    return any(re.match(pattern, start, re.DOTALL) for pattern in _TEXT_STARTS)


def _is_omx(path: Path) -> bool:
    """Whether an HDF5 file is an OMX export of ours, to which no matrix has been added."""
    with h5py.File(path) as file:
        is_ours = "ticodm" in str(file.attrs["OMX_CREATED_WITH"])
        endings = {key: file.attrs.get(key, b"").decode() for key in _LAYER_AXES}
        return is_ours and not _names_besides_matrices(file["data"], endings)


def _is_geopackage(path: Path) -> bool:
    """Whether a GeoPackage is an export of ours, to which no layer or field has been added."""
    import pyogrio

    with warnings.catch_warnings(action="ignore"):  # of an unusual suffix
        layers = {
            name: pyogrio.read_info(path, layer=name) for name, _ in pyogrio.list_layers(path)
        }
    fields = {
        name: _names_besides_matrices(layer["fields"], layer["layer_metadata"] or {})
        for name, layer in layers.items()
    }
    is_whole = "links" in fields or {"zones", "desire_lines"} <= fields.keys()
    return is_whole and all(
        names - _LATER_FIELDS.get(name, set()) == _LAYER_FIELDS.get(name)
        for name, names in fields.items()
    )


def _names_besides_matrices(names: Iterable[str], metadata: Mapping[str, str]) -> set[str]:
    """The names that `named_matrices` would not give, in a file with this `layer_metadata`."""
    pattern = r"(mean|lower|upper|draw_\d+)"
    for axis in _LAYER_AXES:
        endings = "".join(f"|_{re.escape(word)}" for word in metadata.get(axis, "").split())
        pattern += f"({endings})"
    return {name for name in names if not re.fullmatch(pattern, name)}
