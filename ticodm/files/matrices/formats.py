"""Telling a matrix format by its first bytes, and reading it."""

import io
import re
from pathlib import Path
from typing import IO

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.encodings import decode_text
from ticodm.files.matrices.emme import read_emme
from ticodm.files.matrices.matrix import Matrix
from ticodm.files.matrices.tntp import read_tntp
from ticodm.files.matrices.visum import read_visum
from ticodm.files.tabular.matrix_headings import chosen_rows
from ticodm.files.tabular.sheet import reading_note

_HDF5 = b"\x89HDF\r\n\x1a\n"
_TEXT_FORMATS = {
    rb"\s*(\*[^\r\n]*\s+)*\$([OVS][MNR]*\s*(;|[\r\n])|B[IKL])": read_visum,
    rb"(?i)\s*(~[^\r\n]*\s+)*<(NUMBER OF ZONES|TOTAL OD FLOW|END OF METADATA)>": read_tntp,
}
_EMME = rb"(?i)\s*([c/][^\r\n]*[\r\n]\s*)*(t[ \t]+matrices|[adm][ \t]+matrix[ \t]*=)"
_MARKS = b"\0\xef\xbb\xbf\xfe\xff"  # of byte order, and the high bytes of UTF-16


def is_matrix_format(start: bytes) -> bool:
    plain = start[:4096].translate(None, _MARKS)
    is_binary_visum = bool(re.match(rb"\x03\$B[IKL]", plain))
    is_text = any(re.match(mark, plain) for mark in (*_TEXT_FORMATS, _EMME))
    return start.startswith(_HDF5) or is_binary_visum or is_text


def read_matrix(stream: IO[bytes], start: bytes, source: str, choice: Choice) -> Matrix:
    """Read OMX, TNTP or the text of Emme, Visum and SUMO. `start` is what was read already."""
    if start.startswith(_HDF5):
        from ticodm.files.matrices.omx import read_omx

        # A file of many skims is too large to hold, but a pipe cannot be read out of order.
        whole = stream if Path(source).is_file() else io.BytesIO(start + stream.read())
        matrix = read_omx(whole, source, choice)
    else:
        matrix = _read_text(start + stream.read(), source, choice)
    what, *others = matrix.notes
    if chosen_rows(choice) == "destination":
        matrix, what = _transposed(matrix), f"{what}, turned round so that origins come second"
    else:
        what += ", with origins " + ("in its rows" if matrix.pairs is None else "first")
    return matrix._replace(notes=(reading_note(source, choice, what), *others))


def _read_text(data: bytes, source: str, choice: Choice) -> Matrix:
    plain = data[:4096].translate(None, _MARKS)
    if re.match(rb"\x03?\$B", plain):
        raise InputError(f"{source} is a binary Visum matrix. Save it as $O, $V or OMX.")
    # Ids are ASCII here, so the code page of a comment or a zone's name does not matter.
    is_wide = b"\0" in data[:100]
    text = decode_text(data, source)[0] if is_wide else data.decode("utf-8-sig", errors="replace")
    if re.match(_EMME, plain):
        return read_emme(text.splitlines(), source, choice)
    if choice.value is not None:
        raise InputError(f"{source} holds one matrix, so it has no {choice.value!r} to choose.")
    read = next(read for mark, read in _TEXT_FORMATS.items() if re.match(mark, plain))
    return read(text.splitlines(), source)


def _transposed(matrix: Matrix) -> Matrix:
    if matrix.pairs is None:
        return matrix._replace(
            values=matrix.values.T, origins=matrix.destinations, destinations=matrix.origins
        )
    ends = matrix.pairs["destination"], matrix.pairs["origin"]
    return matrix._replace(pairs=matrix.pairs.assign(origin=ends[0], destination=ends[1]))
