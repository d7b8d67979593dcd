"""The named matrices that OMX and GeoPackage files hold."""

from collections.abc import Iterator, Sequence
from typing import Any

from numpy.typing import NDArray

from ticodm.posterior.posterior import DEFAULT_LEVEL, Posterior


def named_matrices(
    posterior: Posterior, draws: Sequence[int]
) -> Iterator[tuple[str, NDArray[Any]]]:
    """The mean and interval, as in flows.csv, and these draws, one after another."""
    yield "mean", posterior.cell_means()
    yield from zip(("lower", "upper"), posterior.cell_intervals(DEFAULT_LEVEL), strict=True)
    for draw in dict.fromkeys(draws):
        yield f"draw_{draw}", posterior.cell_draw(draw)
