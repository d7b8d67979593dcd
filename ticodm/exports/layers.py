"""A run's periods and segments, as the names and the stretches of time that exports give them."""

import re
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ticodm.posterior.posterior import StoredRun
from ticodm.problem.problem import Problem
from ticodm.support.clock import MINUTES, Period

Span = tuple[int, int]  # a start and an end, in minutes after the first midnight
WHOLE_DAY = Period("", ((0, MINUTES),))


class LayerWords(NamedTuple):
    """A word that any program takes for each of a run's periods and segments, by its name."""

    periods: dict[str, str]
    segments: dict[str, str]


def layer_words(run: StoredRun) -> LayerWords:
    """The words of the whole run's layers. They are numbered if two would come out alike."""
    space = run.problem.space
    periods = [period.name for period in space.periods]
    segments = list(space.segments) if run.problem.segments else []
    of_segments = _words(segments, "s")
    of_periods = _words(periods, "p")
    pairs = [f"{period}_{segment}" for period in of_periods for segment in of_segments]
    if not _are_distinct([*of_periods, *of_segments, *pairs]):
        of_periods = _numbered(of_periods, "p")
    return LayerWords(
        dict(zip(periods, of_periods, strict=True)), dict(zip(segments, of_segments, strict=True))
    )


def _words(names: Sequence[str], letter: str) -> list[str]:
    """The names as words, which start with the `letter` and a number if that is needed."""
    words = [re.sub(r"\W+", "_", name.replace("+", " plus")).strip("_") for name in names]
    return words if all(words) and _are_distinct(words) else _numbered(words, letter)


def _numbered(words: Sequence[str], letter: str) -> list[str]:
    """The words, each after a letter and its number."""
    return [f"{letter}{k + 1}_{word}".rstrip("_") for k, word in enumerate(words)]


def _are_distinct(words: Sequence[str]) -> bool:
    """Whether no two words are the same, even to a system that ignores their case."""
    return len({word.casefold() for word in words}) == len(words)


def type_number(problem: Problem, segment: str) -> int:
    """A segment's place from 1, which is its type of vehicle where a format takes no name."""
    return problem.space.segments.index(segment) + 1


def exported_periods(run: StoredRun) -> list[Period]:
    """The periods whose trips are in the run's table: all, or the chosen one, or none."""
    names = [run.chosen_period] if run.chosen_period else run.periods
    return [period for period in run.problem.space.periods if period.name in names]


def exported_segments(run: StoredRun) -> list[str]:
    """The segments whose trips are in the run's table: all, or the chosen one, or none."""
    return [run.chosen_segment] if run.chosen_segment else list(run.segments)


def layer_of(run: StoredRun, period: Period, segment: str | None) -> StoredRun:
    """The run with one of its exported periods and segments. `WHOLE_DAY` and None choose none."""
    in_period = run.period(period.name) if run.periods and period is not WHOLE_DAY else run
    return in_period.segment(segment) if run.segments and segment else in_period


def table_name(run: StoredRun, draw: int | None) -> str:
    """What `table_of` gives, in a word or two."""
    if not run.draws:
        return "expected table"
    return "mean" if draw is None else f"draw {draw}"


def table_of(run: StoredRun, draw: int | None) -> NDArray[Any]:
    """(origin, destination): one draw of the run's table, or its mean for None."""
    return run.cell_means() if draw is None else run.stored_table(draw)


def tables_by_span(
    run: StoredRun, spans: Sequence[Span], draw: int | None, seed: int
) -> Iterator[NDArray[Any]]:
    """`table_of` one layer, shared among its period's spans in proportion to their lengths.

    Whole trips are shared at random, by the multinomial law. The tables add up to the layer's.
    """
    left = table_of(run, draw)
    layer_name = f"{run.chosen_period}\n{run.chosen_segment}"
    rng = np.random.default_rng([seed, draw or 0, *layer_name.encode()])
    lengths = [end - start for start, end in spans]
    for k, length in enumerate(lengths[:-1]):
        share = length / sum(lengths[k:])
        part = rng.binomial(left, share) if left.dtype.kind in "iu" else left * share
        left = left - part
        yield part
    yield left


def unbroken_spans(periods: Sequence[Period]) -> list[Span]:
    """The stretches of time that some periods cover. One that passes midnight ends after 24:00."""
    is_covered = np.any([period.minutes for period in periods], axis=0)
    edges = np.flatnonzero(np.diff(is_covered, prepend=False, append=False)).tolist()
    spans = list(zip(edges[::2], edges[1::2], strict=True))
    if len(spans) > 1 and is_covered[0] and is_covered[-1]:
        return [*spans[1:-1], (spans[-1][0], MINUTES + spans[0][1])]
    return spans
