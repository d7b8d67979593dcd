"""flows.csv and the diagnostics, from one pass over the draws."""

import csv
import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute
from numpy.typing import NDArray

from ticodm.files.atomic import new_stream
from ticodm.files.tabular.writing import as_text
from ticodm.models.sampler import LINK_FLOW, SPLIT
from ticodm.posterior.folder import FLOWS_HEADER
from ticodm.posterior.posterior import DEFAULT_LEVEL, LEAST_LISTED, Cells, Posterior, map_pieces
from ticodm.support.arrays import Floats
from ticodm.support.diagnostics import rhat_and_ess

_LARGE_NOTE = (
    "The table is large, so flows.csv leaves out the pairs that have no trips in any draw, and "
    "R-hat and ESS cover the pairs that have trips in at least half of the draws."
)
# Independent draws have no slow cell to find, so about this many of their values are diagnosed.
_DIAGNOSED_VALUES = 20_000_000


class Written(NamedTuple):
    """The diagnostics of the cells, and the mean trips of all pairs in flows.csv."""

    rhat: Floats
    ess: Floats
    trips: float


def diagnosed_step(posterior: Posterior, *, are_independent: bool) -> int:
    """R-hat and ESS cover one pair in so many."""
    values = posterior.shape[0] * posterior.shape[1] * posterior.draws
    is_sampled = are_independent and not posterior.is_large
    return max(values // _DIAGNOSED_VALUES, 1) if is_sampled else 1


def diagnosed(posterior: Posterior, step: int) -> str:
    """What R-hat and ESS cover, in words."""
    if posterior.is_large:
        return "every parameter and every flow that has trips in at least half of the draws"
    return "every flow and parameter" if step == 1 else f"every parameter and one flow in {step}"


def unlisted_notes(posterior: Posterior, unlisted: float) -> list[str]:
    """What flows.csv leaves out. `unlisted` is the trips of those pairs."""
    if not posterior.is_large:
        return []
    if posterior.draws:
        return [_LARGE_NOTE]
    return [
        f"The table is large, so flows.csv leaves out the pairs that expect {LEAST_LISTED} trips "
        f"or fewer. They have {abs(unlisted):,.0f} trips in all, and posterior.nc holds them."
    ]


def write_flows(path: Path, posterior: Posterior, *, step: int | None, cores: int) -> Written:
    """Write each pair's mean and interval, and diagnose one pair in `step`, if there is one."""
    origins, destinations = map(id_fields, posterior.zones)

    def summarise(cells: Cells) -> tuple[pa.Buffer, Floats, Floats, float]:
        rows, columns, values = cells
        mean, (lower, upper) = posterior.average(values), posterior.bounds(values, DEFAULT_LEVEL)
        lines = pair_lines(origins.take(rows), destinations.take(columns), mean, lower, upper)
        if step is None:
            values = values[..., :0]
        elif posterior.is_large:
            values = values[..., 2 * np.count_nonzero(values, (0, 1)) >= posterior.draws]
        elif step > 1:  # along diagonals, which cross every origin and every destination
            values = values[..., (rows - columns) % step == 0]
        rhat, ess = rhat_and_ess(values) if values.size else (np.empty(0), np.empty(0))
        return lines, rhat, ess, mean.sum()

    rhats, sizes, total = [np.empty(0)], [np.empty(0)], 0.0
    with new_stream(path) as file:
        file.write(FLOWS_HEADER)
        for lines, rhat, ess, trips in map_pieces(summarise, posterior.listed(), cores):
            file.write(lines)
            rhats.append(rhat)
            sizes.append(ess)
            total += trips
    return Written(np.concatenate(rhats), np.concatenate(sizes), total)


def diagnose(posterior: Posterior, cells: Written) -> dict[str, tuple[Floats, Floats]]:
    """R-hat and ESS of the cells and of each parameter."""
    others = ("table", "intensity", "sign", SPLIT, LINK_FLOW)
    parameters = [name for name in posterior.names if name not in others]
    found = {name: rhat_and_ess(posterior.variable(name)) for name in parameters}
    return found | {posterior.quantity: (cells.rhat, cells.ess)}


def id_fields(zones: Sequence[str]) -> pa.Array:
    """Each id as a field of CSV."""

    def quoted(zone: str) -> str:
        csv.writer(line := io.StringIO()).writerow([as_text(zone), ""])
        return line.getvalue().removesuffix(",\r\n")

    return pa.array(map(quoted, zones), pa.string())


def _numbers(values: NDArray[Any], end: str = "") -> pa.Array:
    """Counts and their means repeat, so each distinct one is formatted once. NaN is blank."""
    coded = pa.array(values).dictionary_encode()
    texts = [f"{v:.12g}{end}" if v == v else end for v in coded.dictionary.to_pylist()]
    return pa.array(texts, pa.string()).take(coded.indices)


def pair_lines(
    origins: pa.Array, destinations: pa.Array, mean: Floats, lower: Floats, upper: Floats
) -> pa.Buffer:
    columns = origins, destinations, _numbers(mean), _numbers(lower), _numbers(upper, end="\n")
    lines = pyarrow.compute.binary_join_element_wise(*columns, ",")
    _, offsets, text = lines.buffers()
    return text[: np.frombuffer(offsets, np.int32)[len(lines)]]
