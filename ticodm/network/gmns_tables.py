"""Finding the tables of a GMNS network, and their columns under the headings that tools write."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath

from ticodm.errors import InputError, list_some
from ticodm.files.decoding import archive_names
from ticodm.files.tabular.grid import Grid, read_grid
from ticodm.files.tabular.headed import Headed, fixed_headings, part_name

TABLE_FILE = re.compile(r"(.*)\.(csv|tsv|txt|xlsx|parquet)(\.(gz|bz2|xz|zip))?", re.IGNORECASE)
# How the names of the specification's tables end.
_GMNS_TABLE = re.compile(
    r"(.*[\W_])?(tod|lane|segment|location|zone|movement|curb_seg|signal_\w+|time_set_definition)s?"
)
_MOST_TITLES = 20  # the rows among which the header lies
# Other spellings of the specification's headings.
_SPELLINGS = {
    "from_node_id": re.compile(r"from_?node_?(id)?"),
    "to_node_id": re.compile(r"to_?node_?(id)?"),
    "node_id": re.compile(r"node_?(id)?"),
}


class GmnsTables:
    """The tables of a folder or an archive, or those beside a file of links."""

    def __init__(self, source: str) -> None:
        """List the tables and choose that of the links, but read none yet."""
        self._path = Path(source)
        self._is_collection = self._path.is_dir() or is_bundle(self._path)
        self._files = _table_files(self._path)
        self._stem = self._link_stem(source)
        self._taken = {self._stem}

    def links(self, *needed: str) -> Headed:
        """The table of links, which must have the `needed` columns."""
        grid = self._files[self._stem][1]() if self._is_collection else read_grid(self._path)
        return _headed(grid, needed)

    def table(self, name: str, *needed: str) -> Headed | None:
        """The table of this name, or None. For city_links.csv, city_nodes is tried before node."""
        plain_names = (name, f"{name}s")
        like_links = [re.sub("links?", plain, self._stem) for plain in plain_names]
        for stem in (*like_links, *plain_names):
            if stem in self._files and stem != self._stem:
                self._taken.add(stem)
                return _headed(self._files[stem][1](), needed)
        return None

    def settings(self) -> dict[str, str]:
        """The row of config.csv by its headings, or nothing if there is no such table."""
        config = self.table("config")
        if config is None:
            return {}
        return dict(zip(config.headings, config.sheet.cells[:1].ravel().tolist(), strict=False))

    def unread(self) -> list[str]:
        """The file names of the network's tables that have not been asked for.

        A file of links may lie among any others, so there only the names of GMNS count.
        """
        return sorted(
            name
            for stem, (name, _) in self._files.items()
            if stem not in self._taken and (self._is_collection or _GMNS_TABLE.fullmatch(stem))
        )

    def _link_stem(self, source: str) -> str:
        """The name of the table of links, in lower case and without its endings."""
        if not self._is_collection:
            return self._path.name.lower().partition(".")[0]
        stems = [stem for stem in self._files if re.fullmatch(r"(.*[\W_])?links?", stem)]
        stems = [stem for stem in stems if stem in ("link", "links")] or stems
        if len(stems) != 1:
            raise InputError(
                f"{source} should hold one link.csv, as a GMNS network does, but holds "
                f"{list_some(stems) or 'none'}. Give the network's own file."
            )
        return stems[0]


def is_bundle(path: Path) -> bool:
    """Whether the file is an archive of several tables."""
    return sum(bool(TABLE_FILE.fullmatch(name)) for name in archive_names(path)) > 1


def _table_files(path: Path) -> dict[str, tuple[str, Callable[[], Grid]]]:
    """The name and reader of each table in a folder or an archive, or beside a file, by stem."""
    if is_bundle(path):
        readers = {
            PurePosixPath(name).name: partial(read_grid, path, member=name)
            for name in archive_names(path)
        }
    else:
        files = sorted((path if path.is_dir() else path.parent).iterdir(), reverse=True)
        readers = {file.name: partial(read_grid, file) for file in files}
    matches = [(TABLE_FILE.fullmatch(name), read) for name, read in readers.items()]
    return {match[1].lower(): (match[0], read) for match, read in matches if match}


def _headed(grid: Grid, needed: tuple[str, ...]) -> Headed:
    """The table under the header that has the `needed` columns, in any of their spellings."""
    try:
        return fixed_headings(grid, *needed)
    except InputError:
        cells = grid.cells.copy()
        for name in _SPELLINGS.keys() & needed:
            for row in cells[:_MOST_TITLES]:
                row[[bool(_SPELLINGS[name].fullmatch(part_name(cell))) for cell in row]] = name
        return fixed_headings(replace(grid, cells=cells), *needed)
