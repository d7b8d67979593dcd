"""Saying once, from its first blocks, how long a run will take."""

import logging
import sys

from tqdm import tqdm

from ticodm.support.notices import NOTICES

_WORTH_SAYING, _LONG = 10, 60  # seconds
_LEAST_EVIDENCE = 1.0  # seconds that each worker has drawn for
# Storing, summarising and reporting a block takes about this many times as long as saving it.
_AFTERWARDS = 3


class TimeLeft:
    """`has_expected_table` is whether the model could give that in place of its draws."""

    def __init__(self, draws: int, workers: int, *, has_expected_table: bool) -> None:
        self._draws, self._workers, self._has_expected_table = draws, workers, has_expected_table
        self._done, self._drawing, self._saving, self._is_said = 0, 0.0, 0.0, False

    def add(self, draws: int, *, drawing: float, saving: float) -> None:
        """Count a block, with the seconds that it took on the clock."""
        self._done += draws
        self._drawing += drawing + saving
        self._saving += saving
        if self._is_said or self._done == self._draws or self._drawing < _LEAST_EVIDENCE:
            return
        # The other workers have begun their next blocks, or are about to end their first.
        waiting = max(self._draws - self._done - (self._workers - 1) * draws / 2, 0)
        work = self._drawing * waiting + _AFTERWARDS * self._saving * self._draws
        if (seconds := work / self._done / self._workers) > _WORTH_SAYING:
            self._is_said = True
            with tqdm.external_write_mode(sys.stderr):
                NOTICES.log(
                    logging.WARNING if seconds > _LONG else logging.INFO, self._line(seconds)
                )

    def _line(self, seconds: float) -> str:
        cores = f"{self._workers} core{'s' * (self._workers > 1)}"
        line = f"This run will take about {_in_words(seconds)} more, on {cores}."
        if seconds <= _LONG:
            return line
        other = ", or --draws 0 for the expected table alone" * self._has_expected_table
        return f"{line} To finish sooner, ask for fewer --draws{other}."


def _in_words(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.75 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{round(seconds, -1):.0f} seconds"
