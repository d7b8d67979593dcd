"""Telling the networks of transport models from maps of streets, and choosing their readers."""

import re
from collections.abc import Sequence
from os import PathLike
from pathlib import Path

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.decoding import open_bytes
from ticodm.network.gmns import read_gmns
from ticodm.network.gmns_tables import TABLE_FILE, is_bundle
from ticodm.network.links import TravelMode
from ticodm.network.reading import LengthUnit, NetworkReading, ReadNetwork
from ticodm.network.simulators import read_matsim, read_sumo
from ticodm.network.tntp import read_tntp

__all__ = ["ReadNetwork", "model_format", "read_model_network"]

_READERS = {"TNTP": read_tntp, "GMNS": read_gmns, "SUMO": read_sumo, "MATSim": read_matsim}
_XML_ROOTS = {b"net": "SUMO", b"network": "MATSim"}
_LONGEST_PREAMBLE = 2**16  # bytes; SUMO writes all its settings as a comment before the root


def read_model_network(
    source: object,
    column: Choice,
    *,
    mode: TravelMode = "drive",
    units: LengthUnit | None = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
    classes: Sequence[str] = (),
) -> ReadNetwork | None:
    """A model's network, or None for a map of streets, which is read around the zones.

    `units` is the unit of the links' lengths. The two weights turn a link's toll and its length
    into time, for a generalised cost. A drive network has the links of cars, and those of any other
    `classes` of vehicle, which are the names of segments.
    """
    kind = model_format(source)
    if kind is None:
        return None
    driven = classes if mode == "drive" else ()
    reading = NetworkReading(str(source), column, mode, units, toll_weight, distance_weight, driven)
    return _READERS[kind](reading)


def model_format(source: object) -> str | None:
    """The format of a model network by its content: TNTP, GMNS, SUMO, MATSim, or None for a map.

    Any table is taken for GMNS, and refused later if it is not.
    """
    if not isinstance(source, str | PathLike):
        return None
    if Path(source).is_dir() or is_bundle(Path(source)):
        return "GMNS"
    with open_bytes(Path(source)) as stream:
        preamble = stream.read(_LONGEST_PREAMBLE).replace(b"\0", b"").lower()
    root = _xml_root(preamble)
    if root in _XML_ROOTS:
        return _XML_ROOTS[root]
    if root in (b"edges", b"nodes"):
        raise InputError(
            f"{source} is one of SUMO's plain files. Give the .net.xml that netconvert makes of it."
        )
    start = preamble[:4096]
    if re.search(rb"<(number of (links|nodes)|first thru node)>|init.node", start):
        return "TNTP"
    if re.search(rb"<number of zones>", start):
        raise InputError(f"{source} is a TNTP file with no links. Give the _net file.")
    if ".tntp" in Path(source).suffixes:
        return "TNTP"
    is_map = re.match(rb"[^\w<{]*[<{]", start) or b"osmheader" in start[:32]
    is_table = TABLE_FILE.fullmatch(Path(source).name) or b"from_node" in start
    return "GMNS" if is_table and not is_map else None


def _xml_root(start: bytes) -> bytes:
    """The name of the first element in the `start` of an XML file, or a blank for other text."""
    without_comments = re.sub(rb"<!--.*?-->", b"", start, flags=re.DOTALL)
    root = re.match(rb"[^\w<]*(?:<[?!][^>]*>\s*)*<(\w+)", without_comments)
    return root[1] if root else b""
