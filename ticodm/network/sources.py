"""Telling the networks of transport models from maps of streets, and reading them."""

import re
from collections.abc import Callable
from functools import partial
from os import PathLike
from pathlib import Path, PurePosixPath
from typing import Any

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.compression import archive_names, open_bytes
from ticodm.files.tabular.grid import Grid, read_grid
from ticodm.network.gmns import ENDS, read_gmns
from ticodm.network.links import TravelMode
from ticodm.network.reading import LengthUnit, Reading, ReadNetwork, Table
from ticodm.network.tntp import read_tntp_network

__all__ = ["ReadNetwork", "model_format", "read_model_network"]

_TABLE = re.compile(r"(.*)\.(csv|tsv|txt|xlsx|parquet)(\.(gz|bz2|xz|zip))?", re.IGNORECASE)


def read_model_network(
    source: Any,
    column: Choice,
    *,
    mode: TravelMode = "drive",
    units: LengthUnit | None = None,
    toll_weight: float | None = None,
    distance_weight: float | None = None,
) -> ReadNetwork | None:
    """A TNTP or GMNS network, or None for a map of streets, which is read around the zones."""
    kind = model_format(source)
    if kind is None:
        return None
    reading = Reading(str(source), column, mode, units, toll_weight, distance_weight)
    if kind == "TNTP":
        return read_tntp_network(reading)
    path = Path(source)
    tables = _tables(path)
    if path.is_dir() or _is_bundle(path):
        stems = [stem for stem in tables if re.fullmatch(r"(.*[\W_])?links?", stem)]
        stems = [stem for stem in stems if stem in ("link", "links")] or stems
        if len(stems) != 1:
            raise InputError(
                f"{source} should hold one link.csv, as a GMNS network does, but holds "
                f"{list_some(stems) or 'none'}. Give the network's own file."
            )
        stem, grid = stems[0], tables[stems[0]]()
    else:
        stem, grid = path.name.lower().partition(".")[0], read_grid(path)

    def beside(name: str) -> Grid | None:
        names = (re.sub("links?", each, stem) for each in (name, f"{name}s"))
        found = [each for each in (*names, name, f"{name}s") if each in tables and each != stem]
        return tables[found[0]]() if found else None

    return read_gmns(Table.under(grid, *ENDS), beside, reading)


def model_format(source: Any) -> str | None:
    """TNTP or GMNS, by the content. Any table is taken for GMNS, and refused if it is not."""
    if not isinstance(source, str | PathLike):
        return None
    if Path(source).is_dir() or _is_bundle(Path(source)):
        return "GMNS"
    with open_bytes(Path(source)) as stream:
        start = stream.read(4096).replace(b"\0", b"").lower()
    if re.search(rb"<(number of (links|nodes)|first thru node)>|init.node", start):
        return "TNTP"
    if re.search(rb"<number of zones>", start):
        raise InputError(f"{source} is a TNTP file with no links. Give the _net file.")
    if ".tntp" in Path(source).suffixes:
        return "TNTP"
    is_map = re.match(rb"[^\w<{]*[<{]", start) or b"osmheader" in start[:32]
    is_table = _TABLE.fullmatch(Path(source).name) or ENDS[0].encode() in start
    return "GMNS" if is_table and not is_map else None


def _is_bundle(path: Path) -> bool:
    """Whether it is an archive of several tables."""
    return sum(bool(_TABLE.fullmatch(name)) for name in archive_names(path)) > 1


def _tables(path: Path) -> dict[str, Callable[[], Grid]]:
    """A reader for each table of a folder or an archive, or beside a file, by its plain name."""
    if _is_bundle(path):
        readers = {
            PurePosixPath(name).name: partial(read_grid, path, member=name)
            for name in archive_names(path)
        }
    else:
        files = sorted((path if path.is_dir() else path.parent).iterdir(), reverse=True)
        readers = {file.name: partial(read_grid, file) for file in files}
    return {
        match[1].lower(): read
        for name, read in readers.items()
        if (match := _TABLE.fullmatch(name))
    }
