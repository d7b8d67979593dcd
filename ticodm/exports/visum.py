"""Tables as `$O` matrices, the lists of pairs that Visum and SUMO's od2trips read."""

import re
import warnings
from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ticodm.exports.layers import (
    WHOLE_DAY,
    Span,
    exported_periods,
    exported_segments,
    layer_of,
    layer_words,
    table_name,
    table_of,
    tables_by_span,
    type_number,
    unbroken_spans,
)
from ticodm.exports.matrices import beside, check_target, writing_codes, zone_numbers
from ticodm.files.writing import atomic_path, first_bytes
from ticodm.posterior.posterior import StoredRun
from ticodm.problem.problem import Problem


class _Layer(NamedTuple):
    """One period of one segment, and the file of each of that period's spans."""

    run: StoredRun
    spans: list[Span]
    paths: list[Path]


def write_visum(run: StoredRun, draw: int | None, seed: int, path: Path) -> tuple[list[Path], bool]:
    """Write one draw, or the mean for None, as a `$O` matrix with the times of its periods.

    The format has one span of time and one type of vehicle. So if a run with periods has several
    of those, each also gets a file beside `path`. Returns those files, and whether the zones had to
    be numbered, in which case their codes are beside it too.
    """
    layers = list(_layers(run, path))
    parts = [part for layer in layers for part in layer.paths]
    if len(parts) == 1:
        layers, parts = [], []
    for part in parts:
        check_target(part, run, ())
    spans = unbroken_spans(exported_periods(run) or [WHOLE_DAY])
    if len(spans) > 1:
        warnings.warn(
            f"The trips of {path.name} are in {len(spans)} separate parts of the day, but a $O "
            "matrix has one start and one end. Simulate the files beside it in its place.",
            stacklevel=1,
        )
    numbers = zone_numbers(run.problem)
    is_renumbered = any(str(number) != zone for zone, number in numbers.items())
    with writing_codes(numbers, path, _earlier_numbers) if is_renumbered else nullcontext():
        for layer in layers:
            tables = tables_by_span(layer.run, layer.spans, draw, seed)
            for table, span, part in zip(tables, layer.spans, layer.paths, strict=True):
                _write_matrix(layer.run, table, draw, span, part)
        _write_matrix(run, table_of(run, draw), draw, (spans[0][0], spans[-1][1]), path)
    return parts, is_renumbered


def _layers(run: StoredRun, path: Path) -> Iterator[_Layer]:
    """Each period of each segment, with files named by what tells it from the others."""
    words = layer_words(run)
    for period in exported_periods(run):
        spans = unbroken_spans([period])
        of_period = [words.periods[period.name]] if run.periods else []
        of_spans = [[_hours(start, "")] for start, _ in spans] if len(spans) > 1 else [[]]
        for segment in exported_segments(run) or [""]:
            of_segment = [words.segments[segment]] if run.segments else []
            names = ["_".join([*of_period, *of_segment, *of_span]) for of_span in of_spans]
            paths = [beside(path, f"{name}{path.suffix}") for name in names]
            yield _Layer(layer_of(run, period, segment), spans, paths)


def _write_matrix(
    run: StoredRun, table: NDArray[Any], draw: int | None, span: Span, path: Path
) -> None:
    """Write a table of this run for one span of time. A segment of a period is a vehicle type."""
    numbers = zone_numbers(run.problem)
    decimals = 0 if table.dtype.kind in "iu" else 4
    held = table_name(run, draw)
    has_type = run.chosen_segment and run.chosen_period
    head = [f"${'OMR' if has_type else 'OR'};D{decimals}", f"* ticodm {held}, {len(numbers)} zones"]
    if run.chosen_segment and has_type:
        word = layer_words(run).segments[run.chosen_segment]
        head += [f"* Vehicle type: {word}", str(type_number(run.problem, run.chosen_segment))]
    times = " ".join(_hours(minute, ".").removeprefix("0") for minute in span)
    head += ["* From-Time To-Time", times, "* Factor", "1.00"]
    with atomic_path(path) as partial, partial.open("w", encoding="utf-8", newline="\n") as file:
        file.writelines(f"{line}\n" for line in head)
        file.writelines(_pairs(run.problem, numbers, table, decimals))


def _pairs(
    problem: Problem, numbers: dict[str, int], table: NDArray[Any], decimals: int
) -> Iterator[str]:
    """A line for each pair whose trips do not round to zero."""
    ends = [numbers[zone] for zone in problem.destinations]
    for origin, row in zip(problem.origins, table, strict=True):
        for j in np.flatnonzero(row.round(decimals)):
            yield f"{numbers[origin]} {ends[j]} {row[j]:.{decimals}f}\n"


def _hours(minute: int, mark: str) -> str:
    """A time as two digits of hours, a mark, and two of minutes."""
    return f"{minute // 60:02}{mark}{minute % 60:02}"


def _earlier_numbers(path: Path) -> list[int]:
    """The zone numbers of an existing `$O` export whose zones were numbered from 1."""
    count = re.search(rb"(\d+) zones", first_bytes(path, 100))
    return list(range(1, int(count[1]) + 1)) if count else []
