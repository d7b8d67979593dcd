"""Fitting the prior of the periods to true tables by hour, and scoring it on other tables."""

import json
from collections.abc import Iterator, Mapping
from pathlib import Path

from ticodm.files.writing import write_text
from ticodm.research.fitting.periods import (
    FOUR_PERIODS,
    Example,
    HourlyTable,
    Survey,
    examples,
    fit_period_prior,
    read_bath,
    read_hangzhou,
)
from ticodm.research.validation import periods
from ticodm.research.validation.scoring import ScoreRow
from ticodm.study.intermediates import write_rows

_DRAWS = 200
_COLUMNS = ("case", "inputs", "method", "of", "error", "cp90_large", "large_flows")
# Of January 2019 in Hangzhou. None of these is among the days that are fitted on.
_SCORED_DAYS = {"Wednesday": 9, "Saturday": 19, "Friday": 25}
_BASE_DAYS = {"the day before": 8, "a Saturday": 12}
_OTHER_PERIODS = {"two periods": (4, 12), "eight periods": (5, 7, 9, 12, 15, 17, 19, 21)}


def fit_and_score_periods(
    *,
    metro: Path,
    lines: Path,
    moves: Path,
    cameras: Path,
    survey: Path,
    zones: Path,
    prior: Path,
    table: Path,
) -> None:
    """Write the `prior` that is fitted on all three systems as JSON, and the scores to `table`.

    Hangzhou's other days are scored under the prior that ships. Each system is also scored under
    a prior that is fitted on the other two.
    """
    days, bath = read_hangzhou(metro, lines), read_bath(moves, cameras)
    santiago = Survey.read(survey, zones)
    systems = fitted_examples(days, bath, santiago)
    write_text(prior, json.dumps(fit_period_prior(systems)._asdict()) + "\n")
    whole = {"Hangzhou": days[_SCORED_DAYS["Wednesday"]], "Bath": bath}
    whole["Santiago"] = santiago.by_comuna()
    rows = list(_hangzhou_rows(days))
    for name, hourly in whole.items():
        held_out = fit_period_prior({other: systems[other] for other in systems if other != name})
        left_out = f"{name}, left out"
        rows += _labelled(left_out, periods.split_rows(hourly, FOUR_PERIODS, _DRAWS, held_out))
        rows += _labelled(left_out, periods.fewer_ends_rows(hourly, _DRAWS, held_out))
        rows += _labelled(name, periods.day_rows(hourly, _DRAWS))
    rows += _labelled("Santiago", periods.purpose_rows(santiago, _DRAWS))
    write_rows(rows, table, columns=_COLUMNS)


def fitted_examples(
    days: Mapping[int, HourlyTable], bath: HourlyTable, santiago: Survey
) -> dict[str, list[Example]]:
    """The examples of each system: as it is, with merged zones, and with fewer trips in a cell."""
    zones = santiago.table()
    tables = {
        "Hangzhou": [
            days[13],
            days[15],
            days[17].thinned(),
            days[18].merged(days[18].clusters(25)),
        ],
        "Bath": [bath, bath.thinned(), bath.merged(bath.clusters(25))],
        "Santiago": [santiago.by_comuna(), *(zones.merged(zones.clusters(n)) for n in (15, 150))],
    }
    return {name: list(examples(seen)) for name, seen in tables.items()}


def _hangzhou_rows(days: Mapping[int, HourlyTable]) -> Iterator[ScoreRow]:
    """The scores of days that were not fitted on, and of the first with other inputs."""
    for name, day in _SCORED_DAYS.items():
        yield from _labelled(
            f"Hangzhou, {name}", periods.split_rows(days[day], FOUR_PERIODS, _DRAWS)
        )
    first = days[_SCORED_DAYS["Wednesday"]]
    for name, starts in _OTHER_PERIODS.items():
        yield from _labelled(f"Hangzhou, {name}", periods.split_rows(first, starts, _DRAWS))
    yield from _labelled(
        "Hangzhou, thinned", periods.split_rows(first.thinned(), FOUR_PERIODS, _DRAWS)
    )
    bases = {name: days[day] for name, day in _BASE_DAYS.items()}
    yield from _labelled("Hangzhou, Wednesday", periods.base_rows(first, bases, _DRAWS))


def _labelled(case: str, rows: Iterator[ScoreRow]) -> Iterator[ScoreRow]:
    """The rows with their case. They are of all the periods unless they say otherwise."""
    return ({"case": case, "of": "periods"} | row for row in rows)
