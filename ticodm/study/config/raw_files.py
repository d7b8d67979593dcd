"""Where raw files are, and how to get those that are missing."""

import csv
import os
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ticodm.errors import InputError

RESOURCES = Path("resources")
_LINKS = re.compile(r"(.*[\W_])?links?\.(csv|tsv|txt|xlsx|parquet)(\.\w+)?")
_COLUMNS = ("file", "sha256", "url", "cut_from")


@dataclass(frozen=True)
class Download:
    """A case of steps/download.py, with its options and the files that it reads."""

    kind: str
    options: Mapping[str, Any] = field(default_factory=dict)
    inputs: Mapping[str, str] = field(default_factory=dict)


class RawFiles:
    """Raw files by name: under $TICODM_DATA, which is only read, and else under resources/."""

    def __init__(self, tables: Iterable[Path]) -> None:
        shared = os.environ.get("TICODM_DATA")
        if shared and not Path(shared).is_dir():
            raise InputError(
                f"TICODM_DATA is {shared}, which is not a folder. Correct or unset it."
            )
        self._folders = [Path(shared), RESOURCES] if shared else [RESOURCES]
        self._sources = {row["file"]: row for table in tables for row in _read_sources(table)}

    def path(self, name: str) -> Path:
        """Where the file is, or where it will be once downloaded."""
        for folder in self._folders:
            if (folder / name).is_file():
                return folder / name
        whole = self._sources.get(name, {}).get("cut_from")
        return self.path(whole) if whole else RESOURCES / name

    def link_file(self, name: str) -> str:
        """The name of a network's own file, if this is the folder of a GMNS network."""
        for folder in self._folders:
            files = sorted((folder / name).iterdir()) if (folder / name).is_dir() else []
            if found := [file.name for file in files if _LINKS.fullmatch(file.name.lower())]:
                return f"{name}/{min(found, key=len)}"
        return name

    def has(self, *names: str) -> bool:
        """Whether all these files are on disk."""
        return all(self.path(name).is_file() for name in names)

    def matching(self, pattern: str) -> list[str]:
        """The files on disk whose names match a pattern such as `world/*/*`."""
        names = {
            path.relative_to(folder).as_posix()
            for folder in self._folders
            for path in folder.glob(pattern)
            if path.is_file()
        }
        return [str(self.path(name)) for name in sorted(names)]

    def download(self, name: str) -> Download | None:
        """How to fetch a file that has an address in sources.tsv."""
        source = self._sources.get(name, {})
        if not source.get("url"):
            return None
        return Download("address", {"url": source["url"], "sha256": source["sha256"] or None})


def _read_sources(table: Path) -> list[dict[str, str]]:
    with table.open(encoding="utf-8-sig", newline="") as lines:
        reader = csv.DictReader(lines, delimiter="\t", restval="")
        if tuple(reader.fieldnames or ()) != _COLUMNS:
            raise InputError(f"{table} must start with the tab-separated {', '.join(_COLUMNS)}.")
        return list(reader)
