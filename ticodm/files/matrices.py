"""Reading the matrix formats of transport models: OMX, Emme, Visum and TNTP."""

import io
import re
from array import array
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.decoding import decode_text
from ticodm.files.ids import id_text
from ticodm.files.pair_rows import Kind, PairRows, checked_trips, trips_in
from ticodm.files.provenance import OTHER_MATRICES, Provenance, omission
from ticodm.files.tabular import headings
from ticodm.files.tabular.pair_columns import chosen_rows
from ticodm.support.arrays import Floats

# A line of Emme that adds, deletes or modifies a matrix, and one of its fields.
_RECORD = re.compile(r"([adm])\s+(?:matrix\s*=\s*)?(m[fods]\S*)(.*)", re.IGNORECASE)
_FIELD = re.compile(r"""(?:(\w+)\s*=\s*)?("[^"]*"|'[^']*'|\S+)""")
_ALL = 0  # Emme numbers its zones from 1

_Line = tuple[int, list[str]]  # its number in the file, and its words

# How each format starts.
_HDF5 = b"\x89HDF\r\n\x1a\n"
_VISUM = rb"\s*(\*[^\r\n]*\s+)*\$([OVS][MNR]*\s*(;|[\r\n])|B[IKL])"
_TNTP = rb"(?i)\s*(~[^\r\n]*\s+)*<(NUMBER OF ZONES|TOTAL OD FLOW|END OF METADATA)>"
_EMME = rb"(?i)\s*([c/][^\r\n]*[\r\n]\s*)*(t[ \t]+matrices|[adm][ \t]+matrix[ \t]*=)"
_MARKS = b"\0\xef\xbb\xbf\xfe\xff"  # of byte order, and the high bytes of UTF-16


class _Request(NamedTuple):
    """The file that is read, and the input that it is for. It makes every format's result."""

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
            notes=notes, omissions=[omission(OTHER_MATRICES, others)] if others else []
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


def is_matrix_format(start: bytes) -> bool:
    """Whether a file's first bytes are those of OMX, Emme, Visum or TNTP."""
    plain = start[:4096].translate(None, _MARKS)
    is_binary_visum = bool(re.match(rb"\x03\$B[IKL]", plain))
    is_text = any(re.match(mark, plain) for mark in (_VISUM, _TNTP, _EMME))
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


def _read_text(raw: bytes, request: _Request) -> PairRows:
    """Decode a matrix in a text format, and pass its lines to that format's reader."""
    source = request.source
    choice = request.choice
    plain = raw[:4096].translate(None, _MARKS)
    if re.match(rb"\x03?\$B", plain):
        raise InputError(f"{source} is a binary Visum matrix. Save it as $O, $V or OMX.")
    # Ids are ASCII here, so the code page of a comment or a zone's name does not matter.
    is_wide = b"\0" in raw[:100]
    text = decode_text(raw, source)[0] if is_wide else raw.decode("utf-8-sig", errors="replace")
    if re.match(_EMME, plain):
        return _read_emme(text.splitlines(), request)
    if choice.value is not None:
        raise InputError(f"{source} holds one matrix, so it has no {choice.value!r} to choose.")
    read = _read_visum if re.match(_VISUM, plain) else _read_tntp
    return read(text.splitlines(), request)


def _listed_pairs(rows: list[tuple[int, str, str, float]], source: str) -> pd.DataFrame:
    """Rows of line, origin, destination and value, as a frame indexed by line."""
    if not rows:
        raise InputError(f"{source} lists no pairs of zones. Check that it is the right file.")
    frame = pd.DataFrame(rows, columns=["line", "origin", "destination", "value"])
    return frame.set_index("line").rename_axis(None)


def number(text: str, source: str, line: int) -> float:
    """A text as a float, or an error that names its line."""
    try:
        return float(text)
    except ValueError:
        raise InputError(f"{source}, line {line}: {text!r} is not a number. Correct it.") from None


# Emme


@dataclass
class _Entry:
    """One matrix of an Emme file."""

    name: str = ""
    default: float = 0
    is_summed: bool = False  # with the default "incr", a repeated pair adds up
    blocks: list[list[int]] = field(default_factory=list)  # the lines under each of its records


def _read_emme(lines: list[str], request: _Request) -> PairRows:
    """The chosen full matrix of an Emme file. Pairs that it does not list have its default.

    The format is `t matrices`, `a matrix=mf01 name 0 description`, then `1 2: 26 3: 48`. A line
    that starts with c is a comment. Those with d, a and m delete, add and modify a matrix.
    """
    source = request.source
    entries = _emme_entries(lines, source)
    key = _emme_key(entries, source, request.choice)
    entry = entries[key]
    blocks = [_emme_cells(lines, block, source) for block in entry.blocks]
    zones = np.unique(np.concatenate([np.unique(pairs) for pairs, _ in blocks]))
    zones = zones[zones != _ALL]
    if not len(zones):
        raise InputError(f"{source} names no zone in {key}. Export the matrix with its cells.")
    values = np.full((len(zones), len(zones)), np.nan)
    for pairs, block_values in blocks:
        _fill_emme_cells(values, zones, pairs, block_values, source, is_summed=entry.is_summed)
    notes = []
    unlisted = int(np.isnan(values).sum())
    if unlisted:
        values[np.isnan(values)] = entry.default
        notes.append(
            f"{Path(source).name}: the {unlisted:,} pairs of its zones that it does not list have "
            f"its default value, {entry.default:g}."
        )
    ids = [str(zone) for zone in zones]
    others = [_emme_title(other, entries[other]) for other in entries if other != key]
    what = f"the Emme matrix {_emme_title(key, entry)}"
    return request.from_cells(what, values, ids, ids, notes=notes, others=others)


def _emme_title(key: str, entry: _Entry) -> str:
    """A matrix as messages name it, such as "mf1 (trips)"."""
    return f"{key} ({entry.name})" if entry.name else key


def _emme_entries(lines: list[str], source: str) -> dict[str, _Entry]:
    """The matrices that an Emme file leaves defined, by keys such as mf1."""
    entries: dict[str, _Entry] = {}
    block: list[int] | None = None
    for line, whole in enumerate(lines, 1):
        text = whole.strip()
        if not text or text[0] in "cC/" or re.match(r"t\s+matrices", text, re.IGNORECASE):
            continue
        record = _RECORD.match(text)
        if record:
            action = record[1].lower()
            key = re.sub(r"(?<=^m.)0+(?=\d)", "", record[2].lower())
            if action == "d":
                block = None
                entries.pop(key, None)
                continue
            if action == "a" and key in entries:
                raise InputError(f"{source}, line {line} adds {key} again. Give it another number.")
            block = []
            entries.setdefault(key, _emme_declaration(record[3])).blocks.append(block)
        elif block is None:
            raise InputError(
                f"{source}, line {line} belongs to no matrix. Put a line such as "
                "'a matrix=mf01 trips 0' above it."
            )
        else:
            block.append(line)
    return entries


def _emme_declaration(text: str) -> _Entry:
    """A matrix's name and default value, which its record gives by keyword or by position."""
    fields = [(key.lower(), value.strip("\"'")) for key, value in _FIELD.findall(text)]
    plain = [value for key, value in fields if not key]
    name = dict(fields).get("name") or (plain.pop(0) if plain else "")
    default = dict(fields).get("default") or (plain[0] if plain else "0")
    try:
        return _Entry(name, float(default))
    except ValueError:  # the description, or "incr"
        return _Entry(name, is_summed=default.lower().startswith("incr"))


def _emme_key(entries: dict[str, _Entry], source: str, choice: Choice) -> str:
    """The key of the full matrix that the user named, or of the only one."""
    full = [key for key in entries if key.startswith("mf")]
    if not full:
        raise InputError(f"{source} holds no full matrix (mf). Export one from Emme.")
    wanted = re.sub(r"(?<=^mf)0+(?=\d)", "", (choice.value or "").lower())
    matches = [key for key in full if not wanted or wanted in (key, entries[key].name.lower())]
    if len(matches) != 1:
        have = list_some((_emme_title(key, entries[key]) for key in full), 12)
        raise InputError(f"{source} holds the matrices {have}. Name one with {choice.option()}.")
    return matches[0]


def _emme_cells(lines: list[str], block: list[int], source: str) -> tuple[np.ndarray, Floats]:
    """The (cell, 2) zone numbers and the values on the lines of a block.

    Zone 0 stands for `all`.
    """
    pairs = array("q")
    values = array("d")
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


def _fill_emme_cells(
    values: Floats,
    zones: np.ndarray,
    pairs: np.ndarray,
    cell_values: Floats,
    source: str,
    *,
    is_summed: bool,
) -> None:
    """Enter cells in the matrix `values` in order, so that each replaces what `all` gave it.

    With `is_summed` (Emme's incr), they are added to it instead, and a pair may be repeated.
    """
    places = np.searchsorted(zones, pairs)
    is_wide = (pairs == _ALL).any(1)
    repeated = pd.Index(places[~is_wide] @ [len(zones), 1]).duplicated()
    if repeated.any() and not is_summed:
        origin, destination = pairs[~is_wide][repeated][0]
        raise InputError(
            f"{source}: the pair {origin} to {destination} is repeated. Give each pair once, or "
            "write incr as the default value to add them up."
        )
    wide = np.flatnonzero(is_wide)
    for run in np.split(np.arange(len(cell_values)), np.union1d(wide, wide + 1)):
        at: Any = tuple(places[run].T)
        if len(run) and is_wide[run[0]]:
            ends = zip(pairs[run[0]], places[run[0]], strict=True)
            at = tuple(slice(None) if zone == _ALL else slice(k, k + 1) for zone, k in ends)
        values[at] = np.nan_to_num(values[at]) if is_summed else cell_values[run]
        if is_summed:
            np.add.at(values, at, cell_values[run])


# OMX


def _read_omx(stream: IO[bytes], request: _Request) -> PairRows:
    """The chosen matrix of an Open Matrix file: HDF5 with matrices in /data and ids in /lookup."""
    import h5py  # late, as building a problem from other files does not need it

    source = request.source
    choice = request.choice
    try:
        with h5py.File(stream, "r") as file:
            matrices = _datasets(file, "data", 2)
            name = _omx_matrix_name(matrices, source, choice)
            values = matrices[name][()].astype(float)
            for key in ("NA", "na"):  # the format's own mark for a missing value
                mark = np.ravel(matrices[name].attrs.get(key, ""))[0]
                if isinstance(mark, np.number):
                    values[values == mark] = np.nan
            lookups = _datasets(file, "lookup", 1)
            first, origins = _omx_ids(lookups, 0, values.shape, source, choice)
            second, destinations = _omx_ids(lookups, 1, values.shape, source, choice)
    except OSError as error:
        raise InputError(
            f"{source} cannot be read as OMX ({error}). Write it again, with zlib compression."
        ) from error
    ids = " and ".join(dict.fromkeys([first, second]))
    what = f'the OMX matrix "{name}", zone ids from {ids}'
    others = sorted(matrices.keys() - {name})
    return request.from_cells(what, values, origins, destinations, others=others)


def omx_names(path: str | Path) -> list[str]:
    """The names of the matrices of an OMX file, or none for a file that cannot be read as one."""
    with suppress(OSError), Path(path).open("rb") as stream:
        if stream.read(len(_HDF5)) == _HDF5:
            import h5py

            with h5py.File(stream, "r") as file:
                return list(_datasets(file, "data", 2))
    return []


def _datasets(file: Any, name: str, dimensions: int) -> dict[str, Any]:
    """The datasets of an HDF5 group that have this many dimensions, by name."""
    import h5py

    group = file.get(name)
    if not isinstance(group, h5py.Group):
        return {}
    members = {key: group.get(key) for key in group}
    return {
        key: member
        for key, member in members.items()
        if isinstance(member, h5py.Dataset) and member.ndim == dimensions
    }


def _omx_name(name: str, among: dict[str, Any], what: str, source: str) -> str:
    """The key among these that is `name`, exactly or else in any letter case."""
    matches = [key for key in among if key == name]
    matches = matches or [key for key in among if key.casefold() == name.casefold()]
    if len(matches) != 1:
        have = list_some(among, 12) or "none"
        raise InputError(f"{source} has no {what} {name!r}. Choose from: {have}.")
    return matches[0]


def _omx_matrix_name(matrices: dict[str, Any], source: str, choice: Choice) -> str:
    """The name of the matrix that the user chose, or of the only one."""
    if not matrices:
        raise InputError(f"{source} is HDF5, but has no OMX matrix under /data. Give an OMX file.")
    if choice.value is not None:
        return _omx_name(choice.value, matrices, "matrix", source)
    if len(matrices) > 1:
        raise InputError(
            f"{source} holds {len(matrices):,} matrices: {list_some(matrices, 12)}. "
            f"Name one with {choice.option()}."
        )
    return next(iter(matrices))


def _omx_ids(
    lookups: dict[str, Any], axis: int, shape: tuple[int, ...], source: str, choice: Choice
) -> tuple[str, list[str]]:
    """Words for where the ids of the rows (axis 0) or columns come from, and those ids."""
    end = ("origin", "destination")[axis]
    size = shape[axis]
    named = (None if chosen_rows(choice) else getattr(choice, end)) or choice.zone
    if named is not None:
        key = _omx_name(named, lookups, "lookup", source)
        lookups = {key: lookups[key]}
    elif not lookups:  # as ActivitySim numbers them
        return "1 upwards, as it has no lookup", [str(k + 1) for k in range(size)]
    fitting = {
        name: _lookup_ids(lookup, source)
        for name, lookup in lookups.items()
        if len(lookup) == size and np.ravel(lookup.attrs.get("DIM", axis))[0] == axis
    }
    fitting = {name: ids for name, ids in fitting.items() if len(set(ids) - {""}) == size}
    of_this_end = {name: ids for name, ids in fitting.items() if headings.end_of(name) == end}
    fitting = of_this_end or fitting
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


def _lookup_ids(lookup: Any, source: str) -> list[str]:
    """The values of an OMX lookup as text ids."""
    return [
        id_text(decode_text(value, source)[0] if isinstance(value, bytes) else value)
        for value in lookup[()].tolist()
    ]


# TNTP


def _read_tntp(lines: list[str], request: _Request) -> PairRows:
    """The pairs of a TNTP trip table, checked against the total that it states.

    The format of Transportation Networks for Research is `Origin 1`, then `2 : 100.0;`.
    """
    source = request.source
    rows = []
    origin = None
    total = None
    for line, whole in enumerate(lines, 1):
        text = whole.partition("~")[0].strip()
        tag = re.match(r"<(.*?)>\s*(\S*)", text)
        if tag:
            if tag[1].upper() == "TOTAL OD FLOW":
                total = number(tag[2], source, line)
            continue
        start = re.match(r"origin\s+(\w+)", text, re.IGNORECASE)
        if start:
            origin = start[1]
            text = text[start.end() :]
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
    trips = pairs["value"].sum()
    if total and abs(trips - total) > max(1e-3 * total, 0.5):
        raise InputError(
            f"{source} states a total flow of {total:,.12g}, but its trips sum to {trips:,.12g}. "
            "It may be cut short: get it again, or correct the total."
        )
    return request.from_list("a TNTP trip table", pairs)


# Visum and SUMO


def _read_visum(lines: list[str], request: _Request) -> PairRows:
    """The pairs of a text matrix of PTV Visum or SUMO, multiplied by its factor.

    `$O` lists pairs, and `$V` every cell. After the first line come a mode (if that line has an M),
    then a period and a factor (unless it has an N).
    """
    source = request.source
    rows = _visum_lines(lines)
    form = next(rows)[1][0].partition(";")[0]
    if form[1] == "S":
        raise InputError(f"{source} is a Visum matrix in format $S. Save it as $O, $V or OMX.")
    if "M" in form:
        next(rows, None)
    factor = 1.0 if "N" in form else _visum_factor(rows, source)
    what = f"a {form[:2]} matrix of Visum or SUMO"
    notes = []
    if factor != 1:
        notes.append(f"{Path(source).name}: its values are multiplied by its factor of {factor:g}.")
    if form[1] == "V":
        zones, values = _visum_matrix(rows, source)
        return request.from_cells(what, _scaled(values, factor), zones, zones, notes=notes)
    pairs = _listed_pairs([_visum_pair(row, source) for row in rows], source)
    pairs["value"] = _scaled(pairs["value"].to_numpy(), factor)
    return request.from_list(what, pairs, notes=notes)


def _visum_lines(lines: list[str]) -> Iterator[_Line]:
    """The lines that are not comments (`*`), up to the names of the zones (`$NAMES`)."""
    for line, text in enumerate(lines, 1):
        if text.lstrip().startswith("$NAMES"):
            return
        if text.strip() and not text.lstrip().startswith("*"):
            yield line, text.split()


def _visum_factor(rows: Iterator[_Line], source: str) -> float:
    """Take the two lines of the period and the factor, and return the factor."""
    (_, period), (line, factor) = next(rows, (0, [])), next(rows, (0, []))
    if len(period) != 2 or len(factor) != 1:
        raise InputError(
            f"{source} needs a line with the start and end of its period, and then one with its "
            "factor. Add them, as 0.00 24.00 and 1.00."
        )
    return number(factor[0], source, line)


def _scaled(values: np.ndarray, factor: float) -> np.ndarray:
    """The values times a factor, without the error of floating point."""
    return values if factor == 1 else np.round(values * factor, 9)  # 0.1 x 30 is a whole number


def _visum_pair(row: _Line, source: str) -> tuple[int, str, str, float]:
    """The line, origin, destination and value of one line of a $O matrix."""
    line, cells = row
    if len(cells) != 3:
        raise InputError(f"{source}, line {line} should be origin, destination, value. Correct it.")
    return line, cells[0], cells[1], number(cells[2], source, line)


def _visum_matrix(rows: Iterator[_Line], source: str) -> tuple[list[str], np.ndarray]:
    """The zone ids and the (origin, destination) values of a $V matrix."""
    line, cells = next(rows, (0, [""]))
    if not cells[0].isdigit():
        raise InputError(f"{source}, line {line} should give the number of zones. Correct it.")
    count = int(cells[0])
    zones = cells[1:]
    while len(zones) < count:
        row = next(rows, None)
        if row is None:
            break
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
