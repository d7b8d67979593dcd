"""Reading the matrix formats of transport models: OMX, Emme, Visum and TNTP."""

import io
import re
from array import array
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import h5py
import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.decoding import decode_text
from ticodm.files.ids import id_text
from ticodm.files.omissions import omission
from ticodm.files.pair_rows import Kind, PairRows, checked_trips, trips_in
from ticodm.files.provenance import Provenance
from ticodm.files.tabular import headings
from ticodm.files.tabular.pair_columns import chosen_rows
from ticodm.support.arrays import Floats

# What the reader of a matrix format returns.


class _Request(NamedTuple):
    """The file that is read and the input that it is for, which every format's reader ends with."""

    source: str
    choice: Choice
    kind: Kind

    def from_cells(
        self,
        what: str,
        values: Floats,
        row_ids: Sequence[str],
        column_ids: Sequence[str],
        *,
        notes: Sequence[str] = (),
        others: Sequence[str] = (),
    ) -> PairRows:
        """The rows of a full matrix, which `what` describes. `others` are the file's other ones."""
        if self._is_turned:
            values = values.T
            row_ids, column_ids = column_ids, row_ids
        provenance = self._provenance(what, "in its rows", values).extended(
            notes=notes, omissions=[omission("other matrices", others)] if others else []
        )
        return PairRows.from_matrix(provenance, values, row_ids, column_ids, self.kind)

    def from_list(self, what: str, frame: pd.DataFrame, *, notes: Sequence[str] = ()) -> PairRows:
        """The rows of a list of pairs, which `what` describes and `_listed_pairs` made."""
        if self._is_turned:
            frame = frame.assign(origin=frame["destination"], destination=frame["origin"])
        provenance = self._provenance(what, "first", frame["value"].to_numpy())
        checked = checked_trips(frame, self.source, self.kind)
        return PairRows(provenance.extended(notes=notes), checked)

    @property
    def _is_turned(self) -> bool:
        """Whether the user said that the destinations come first."""
        return chosen_rows(self.choice) == "destination"

    def _provenance(self, what: str, origins_place: str, values: Floats) -> Provenance:
        """The remark on what was read and which way its trips run, and their sum."""
        is_turned = self._is_turned
        way = (
            "turned round so that origins come second"
            if is_turned
            else f"with origins {origins_place}"
        )
        provenance = Provenance.from_reading(self.source, self.choice, f"{what}, {way}")
        return replace(provenance, read=None if self.kind == "costs" else trips_in(values))


def _listed_pairs(rows: list[tuple[int, str, str, float]], source: str) -> pd.DataFrame:
    """Rows of line, origin, destination and value, as a frame indexed by line."""
    if not rows:
        raise InputError(f"{source} lists no pairs of zones. Check that it is the right file.")
    frame = pd.DataFrame(rows, columns=["line", "origin", "destination", "value"])
    return frame.set_index("line").rename_axis(None)


def number(text: str, source: str, line: int) -> float:
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{source}, line {line}: {text!r} is not a number. Correct it.") from None


# Emme's text matrices: `t matrices`, `a matrix=mf01 name 0 description`, then `1 2: 26 3: 48`.
#
# A line that starts with c is a comment. Those with d, a and m delete, add and modify a matrix.

_RECORD = re.compile(r"([adm])\s+(?:matrix\s*=\s*)?(m[fods]\S*)(.*)", re.IGNORECASE)
_FIELD = re.compile(r"""(?:(\w+)\s*=\s*)?("[^"]*"|'[^']*'|\S+)""")
_ALL = 0  # Emme numbers its zones from 1


@dataclass
class _Entry:
    name: str = ""
    default: float = 0
    is_summed: bool = False  # with the default "incr", a repeated pair adds up
    blocks: list[list[int]] = field(default_factory=list)  # the lines under each of its records


def _read_emme(lines: list[str], request: _Request) -> PairRows:
    """The chosen full matrix of an Emme file. Pairs that it does not list have its default."""
    source = request.source
    entries = _entries(lines, source)
    key = _chosen(entries, source, request.choice)
    entry = entries[key]
    blocks = [_cells(lines, block, source) for block in entry.blocks]
    zones = np.unique(np.concatenate([np.unique(pairs) for pairs, _ in blocks]))
    zones = zones[zones != _ALL]
    if not len(zones):
        raise InputError(f"{source} names no zone in {key}. Export the matrix with its cells.")
    values = np.full((len(zones), len(zones)), np.nan)
    for pairs, own in blocks:
        _fill(values, zones, pairs, own, source, is_summed=entry.is_summed)
    notes = []
    if unlisted := int(np.isnan(values).sum()):
        values[np.isnan(values)] = entry.default
        notes.append(
            f"{Path(source).name}: the {unlisted:,} pairs of its zones that it does not list have "
            f"its default value, {entry.default:g}."
        )
    ids = [str(zone) for zone in zones]
    others = tuple(_title(other, own) for other, own in entries.items() if other != key)
    what = f"the Emme matrix {_title(key, entry)}"
    return request.from_cells(what, values, ids, ids, notes=notes, others=others)


def _title(key: str, entry: _Entry) -> str:
    return f"{key} ({entry.name})" if entry.name else key


def _entries(lines: list[str], source: str) -> dict[str, _Entry]:
    entries: dict[str, _Entry] = {}
    block: list[int] | None = None
    for line, whole in enumerate(lines, 1):
        text = whole.strip()
        if not text or text[0] in "cC/" or re.match(r"t\s+matrices", text, re.IGNORECASE):
            continue
        if record := _RECORD.match(text):
            action, key = record[1].lower(), re.sub(r"(?<=^m.)0+(?=\d)", "", record[2].lower())
            if action == "d":
                block = None
                entries.pop(key, None)
                continue
            if action == "a" and key in entries:
                raise InputError(f"{source}, line {line} adds {key} again. Give it another number.")
            block = []
            entries.setdefault(key, _declared(record[3])).blocks.append(block)
        elif block is None:
            raise InputError(
                f"{source}, line {line} belongs to no matrix. Put a line such as "
                "'a matrix=mf01 trips 0' above it."
            )
        else:
            block.append(line)
    return entries


def _declared(text: str) -> _Entry:
    """The name and the default value, by keyword or by position."""
    fields = [(key.lower(), value.strip("\"'")) for key, value in _FIELD.findall(text)]
    plain = [value for key, value in fields if not key]
    name = dict(fields).get("name") or (plain.pop(0) if plain else "")
    default = dict(fields).get("default") or (plain[0] if plain else "0")
    try:
        return _Entry(name, float(default))
    except ValueError:  # the description, or "incr"
        return _Entry(name, is_summed=default.lower().startswith("incr"))


def _chosen(entries: dict[str, _Entry], source: str, choice: Choice) -> str:
    full = [key for key in entries if key.startswith("mf")]
    if not full:
        raise InputError(f"{source} holds no full matrix (mf). Export one from Emme.")
    wanted = re.sub(r"(?<=^mf)0+(?=\d)", "", (choice.value or "").lower())
    found = [key for key in full if not wanted or wanted in (key, entries[key].name.lower())]
    if len(found) != 1:
        have = list_some((_title(key, entries[key]) for key in full), 12)
        raise InputError(f"{source} holds the matrices {have}. Name one with {choice.option()}.")
    return found[0]


def _cells(lines: list[str], block: list[int], source: str) -> tuple[np.ndarray, Floats]:
    pairs, values = array("q"), array("d")
    for line in block:
        text = lines[line - 1].partition("/")[0].lower()
        origin, *rest = text.replace(":", " ").split() or [""]
        zones = [str(_ALL) if zone == "all" else zone for zone in (origin, *rest[::2])]
        is_paired = rest and len(rest) % 2 == 0 and text.count(":") in (0, len(rest) // 2)
        is_numbered = all(zone.isdecimal() and len(zone) < 19 for zone in zones)
        if not (is_paired and is_numbered) or "0" in (origin, *rest[::2]):
            raise InputError(
                f"{source}, line {line} should be an origin and then 'destination: value', with "
                "zone numbers from 1 or 'all'. Export the matrix by zone, and not by group."
            )
        for zone, value in zip(zones[1:], rest[1::2], strict=True):
            pairs.extend((int(zones[0]), int(zone)))
            values.append(number(value, source, line))
    return np.asarray(pairs).reshape(-1, 2), np.asarray(values)


def _fill(
    values: Floats,
    zones: np.ndarray,
    pairs: np.ndarray,
    own: Floats,
    source: str,
    *,
    is_summed: bool,
) -> None:
    """Enter the cells in order, so that a later one replaces what `all` gave it."""
    places, is_wide = np.searchsorted(zones, pairs), (pairs == _ALL).any(1)
    repeated = pd.Index(places[~is_wide] @ [len(zones), 1]).duplicated()
    if repeated.any() and not is_summed:
        origin, destination = pairs[~is_wide][repeated][0]
        raise InputError(
            f"{source}: the pair {origin} to {destination} is repeated. Give each pair once, or "
            "write incr as the default value to add them up."
        )
    wide = np.flatnonzero(is_wide)
    for run in np.split(np.arange(len(own)), np.union1d(wide, wide + 1)):
        at: Any = tuple(places[run].T)
        if len(run) and is_wide[run[0]]:
            ends = zip(pairs[run[0]], places[run[0]], strict=True)
            at = tuple(slice(None) if zone == _ALL else slice(k, k + 1) for zone, k in ends)
        values[at] = np.nan_to_num(values[at]) if is_summed else own[run]
        if is_summed:
            np.add.at(values, at, own[run])


# Open Matrix (OMX) files: HDF5 with matrices under /data, and zone ids under /lookup.


def _read_omx(stream: IO[bytes], request: _Request) -> PairRows:
    """The chosen matrix of an OMX file, with the ids of its lookups."""
    source = request.source
    choice = request.choice
    try:
        with h5py.File(stream, "r") as file:
            matrices = _datasets(file, "data", 2)
            name = _matrix_name(matrices, source, choice)
            values = matrices[name][()].astype(float)
            for key in ("NA", "na"):  # the format's own mark for a missing value
                if isinstance(mark := np.ravel(matrices[name].attrs.get(key, ""))[0], np.number):
                    values[values == mark] = np.nan
            lookups = _datasets(file, "lookup", 1)
            (first, origins), (second, destinations) = (
                _ids(lookups, axis, values.shape, source, choice) for axis in (0, 1)
            )
    except OSError as error:
        raise InputError(
            f"{source} cannot be read as OMX ({error}). Write it again, with zlib compression."
        ) from error
    ids = " and ".join(dict.fromkeys([first, second]))
    what = f'the OMX matrix "{name}", zone ids from {ids}'
    others = sorted(matrices.keys() - {name})
    return request.from_cells(what, values, origins, destinations, others=others)


def _datasets(file: h5py.File, name: str, dimensions: int) -> dict[str, Any]:
    group = file.get(name)
    if not isinstance(group, h5py.Group):
        return {}
    found = {key: group.get(key) for key in group}
    return {
        key: data
        for key, data in found.items()
        if isinstance(data, h5py.Dataset) and data.ndim == dimensions
    }


def _named(name: str, among: dict[str, Any], what: str, source: str) -> str:
    found = [key for key in among if key == name]
    found = found or [key for key in among if key.casefold() == name.casefold()]
    if len(found) != 1:
        have = list_some(among, 12) or "none"
        raise InputError(f"{source} has no {what} {name!r}. Choose from: {have}.")
    return found[0]


def _matrix_name(matrices: dict[str, Any], source: str, choice: Choice) -> str:
    if not matrices:
        raise InputError(f"{source} is HDF5, but has no OMX matrix under /data. Give an OMX file.")
    if choice.value is not None:
        return _named(choice.value, matrices, "matrix", source)
    if len(matrices) > 1:
        raise InputError(
            f"{source} holds {len(matrices):,} matrices: {list_some(matrices, 12)}. "
            f"Name one with {choice.option()}."
        )
    return next(iter(matrices))


def _ids(
    lookups: dict[str, Any], axis: int, shape: tuple[int, ...], source: str, choice: Choice
) -> tuple[str, list[str]]:
    """Where the ids of the rows or the columns come from, and the ids."""
    end, size = ("origin", "destination")[axis], shape[axis]
    named = (None if chosen_rows(choice) else getattr(choice, end)) or choice.zone
    if named is not None:
        lookups = {(key := _named(named, lookups, "lookup", source)): lookups[key]}
    elif not lookups:  # as ActivitySim numbers them
        return "1 upwards, as it has no lookup", [str(k + 1) for k in range(size)]
    fitting = {
        name: _texts(data, source)
        for name, data in lookups.items()
        if len(data) == size and np.ravel(data.attrs.get("DIM", axis))[0] == axis
    }
    fitting = {name: ids for name, ids in fitting.items() if len(set(ids) - {""}) == size}
    own = {name: ids for name, ids in fitting.items() if headings.end_of(name) == end}
    fitting = own or fitting
    if len({tuple(ids) for ids in fitting.values()}) == 1:
        name = next(iter(fitting))
        return f'the lookup "{name}"', fitting[name]
    if fitting:
        raise InputError(
            f"{source} has several lookups that could be the zone ids: {list_some(fitting, 12)}. "
            f"Name one with {choice.option('zone')}."
        )
    raise InputError(
        f"{source}: no lookup among {list_some(lookups)} has a different id for each of the "
        f"{size:,} {end}s. Add one."
    )


def _texts(data: Any, source: str) -> list[str]:
    return [
        id_text(decode_text(value, source)[0] if isinstance(value, bytes) else value)
        for value in data[()].tolist()
    ]


# The trip tables of Transportation Networks for Research: `Origin 1`, then `2 : 100.0;`.


def _read_tntp(lines: list[str], request: _Request) -> PairRows:
    """The pairs of a TNTP trip table, checked against the total that it states."""
    source = request.source
    rows, origin, total = [], None, None
    for line, whole in enumerate(lines, 1):
        text = whole.partition("~")[0].strip()
        if tag := re.match(r"<(.*?)>\s*(\S*)", text):
            if tag[1].upper() == "TOTAL OD FLOW":
                total = number(tag[2], source, line)
            continue
        if start := re.match(r"origin\s+(\w+)", text, re.IGNORECASE):
            origin, text = start[1], text[start.end() :]
        for entry in filter(str.strip, text.split(";")):
            destination, colon, value = (part.strip() for part in entry.partition(":"))
            if origin is None or not (colon and destination):
                raise InputError(
                    f"{source}, line {line} is not part of a TNTP trip table. Give the _trips "
                    "file, with lines such as 'Origin 1' and '2 : 100.0;'."
                )
            rows.append((line, origin, destination, number(value, source, line)))
    pairs = _listed_pairs(rows, source)
    # The published tables give their totals to fewer digits than their cells.
    if total and abs((found := pairs["value"].sum()) - total) > max(1e-3 * total, 0.5):
        raise InputError(
            f"{source} states a total flow of {total:,.12g}, but its trips sum to {found:,.12g}. "
            "It may be cut short: get it again, or correct the total."
        )
    return request.from_list("a TNTP trip table", pairs)


# The text matrices of PTV Visum, which SUMO also reads: `$O` lists pairs, `$V` every cell.
#
# After the first line come a mode (if that line has an M), then a period and a factor (unless it
# has an N). A line that starts with * is a comment, and `$NAMES` starts the names of the zones.

Line = tuple[int, list[str]]


def _read_visum(lines: list[str], request: _Request) -> PairRows:
    """The pairs of a $O or $V matrix, multiplied by its factor."""
    source = request.source
    rows = _content(lines)
    form = next(rows)[1][0].partition(";")[0]
    if form[1] == "S":
        raise InputError(f"{source} is a Visum matrix in format $S. Save it as $O, $V or OMX.")
    if "M" in form:
        next(rows, None)
    factor = 1.0 if "N" in form else _factor(rows, source)
    what = f"a {form[:2]} matrix of Visum or SUMO"
    notes = []
    if factor != 1:
        notes.append(f"{Path(source).name}: its values are multiplied by its factor of {factor:g}.")
    if form[1] == "V":
        zones, values = _full(rows, source)
        return request.from_cells(what, _scaled(values, factor), zones, zones, notes=notes)
    pairs = _listed_pairs([_pair(row, source) for row in rows], source)
    pairs["value"] = _scaled(pairs["value"].to_numpy(), factor)
    return request.from_list(what, pairs, notes=notes)


def _content(lines: list[str]) -> Iterator[Line]:
    for line, text in enumerate(lines, 1):
        if text.lstrip().startswith("$NAMES"):
            return
        if text.strip() and not text.lstrip().startswith("*"):
            yield line, text.split()


def _factor(rows: Iterator[Line], source: str) -> float:
    (_, period), (line, factor) = next(rows, (0, [])), next(rows, (0, []))
    if len(period) != 2 or len(factor) != 1:
        raise InputError(
            f"{source} needs a line with the start and end of its period, and then one with its "
            "factor. Add them, as 0.00 24.00 and 1.00."
        )
    return number(factor[0], source, line)


def _scaled(values: np.ndarray, factor: float) -> np.ndarray:
    return values if factor == 1 else np.round(values * factor, 9)  # 0.1 x 30 is a whole number


def _pair(row: Line, source: str) -> tuple[int, str, str, float]:
    line, cells = row
    if len(cells) != 3:
        raise InputError(f"{source}, line {line} should be origin, destination, value. Correct it.")
    return line, cells[0], cells[1], number(cells[2], source, line)


def _full(rows: Iterator[Line], source: str) -> tuple[list[str], np.ndarray]:
    line, cells = next(rows, (0, [""]))
    if not cells[0].isdigit():
        raise InputError(f"{source}, line {line} should give the number of zones. Correct it.")
    count, zones = int(cells[0]), cells[1:]
    while len(zones) < count and (row := next(rows, None)):
        zones += row[1]
    values = np.fromiter((number(cell, source, k) for k, row in rows for cell in row), float)
    if len(zones) != count or len(values) != count**2:
        raise InputError(
            f"{source} has {count:,} zones, which need {count:,} ids and {count**2:,} values, but "
            f"it has {len(zones):,} and {len(values):,}. It may be cut short: export it again."
        )
    if len(set(zones)) < count:
        repeated = list_some(zone for zone in dict.fromkeys(zones) if zones.count(zone) > 1)
        raise InputError(f"{source}: zone {repeated} is repeated. Give each zone once.")
    return zones, values.reshape(count, count)


# Telling a matrix format by its first bytes, and reading it.

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT_FORMATS = {
    rb"\s*(\*[^\r\n]*\s+)*\$([OVS][MNR]*\s*(;|[\r\n])|B[IKL])": _read_visum,
    rb"(?i)\s*(~[^\r\n]*\s+)*<(NUMBER OF ZONES|TOTAL OD FLOW|END OF METADATA)>": _read_tntp,
}
_EMME = rb"(?i)\s*([c/][^\r\n]*[\r\n]\s*)*(t[ \t]+matrices|[adm][ \t]+matrix[ \t]*=)"
_MARKS = b"\0\xef\xbb\xbf\xfe\xff"  # of byte order, and the high bytes of UTF-16


def is_matrix_format(start: bytes) -> bool:
    plain = start[:4096].translate(None, _MARKS)
    is_binary_visum = bool(re.match(rb"\x03\$B[IKL]", plain))
    is_text = any(re.match(mark, plain) for mark in (*_TEXT_FORMATS, _EMME))
    return start.startswith(_HDF5) or is_binary_visum or is_text


def read_matrix(
    stream: IO[bytes], start: bytes, source: str, choice: Choice, kind: Kind
) -> PairRows:
    """Read OMX, TNTP or the text of Emme, Visum and SUMO. `start` is what was read already."""
    request = _Request(source, choice, kind)
    if not start.startswith(_HDF5):
        return _read_text(start + stream.read(), request)
    # A file of many skims is too large to hold, but a pipe cannot be read out of order.
    seekable = stream if Path(source).is_file() else io.BytesIO(start + stream.read())
    return _read_omx(seekable, request)


def _read_text(data: bytes, request: _Request) -> PairRows:
    """Decode a matrix in a text format, and pass its lines to that format's reader."""
    source = request.source
    choice = request.choice
    plain = data[:4096].translate(None, _MARKS)
    if re.match(rb"\x03?\$B", plain):
        raise InputError(f"{source} is a binary Visum matrix. Save it as $O, $V or OMX.")
    # Ids are ASCII here, so the code page of a comment or a zone's name does not matter.
    is_wide = b"\0" in data[:100]
    text = decode_text(data, source)[0] if is_wide else data.decode("utf-8-sig", errors="replace")
    if re.match(_EMME, plain):
        return _read_emme(text.splitlines(), request)
    if choice.value is not None:
        raise InputError(f"{source} holds one matrix, so it has no {choice.value!r} to choose.")
    read = next(read for mark, read in _TEXT_FORMATS.items() if re.match(mark, plain))
    return read(text.splitlines(), request)
