"""The named matrices that OMX and GeoPackage files hold."""

import re
from collections.abc import Iterator, Sequence

import numpy as np

from ticodm.files.chunks import Sparse
from ticodm.posterior.posterior import DEFAULT_LEVEL, Posterior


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
