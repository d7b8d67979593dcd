"""A city's network of links and its placed counts, each with what its reader said."""

from pathlib import Path

from ticodm.network.counts import ReadCounts
from ticodm.network.reading import ReadNetwork
from ticodm.problem.store import load_record, save_record


def save_read(read: ReadNetwork | ReadCounts, path: Path) -> None:
    save_record(read[0], read.attrs, path)


def load_links(path: Path) -> ReadNetwork:
    return ReadNetwork(*load_record(path))


def load_counts(path: Path) -> ReadCounts:
    return ReadCounts(*load_record(path))
