"""Reading a scenario's files, and telling new values from growth factors."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ticodm.errors import InputError, list_some, require_number
from ticodm.files.tabular import headings
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import MAY_BE_FACTORS, READERS, Inputs, Scenario, choices
from ticodm.inputs.labelled import with_zones
from ticodm.inputs.reading import check_columns, read_input
from ticodm.support.arrays import Floats

_FACTOR = {"factor", "factors", "growth", "multiplier", "ratio"}
_DIFFERENCE = {"change", "delta", "difference", "increase", "extra", "additional", "added"}
_PERCENT = {"percent", "percentage", "pct", "rate"}
_USUAL_FACTORS = (0.25, 5)
_LIMITS = {
    "drift": (0, 10),
    "elasticity": (-10, 0),
    "elasticity_error": (0, 2),
    "cost_factor": (0.01, 100),
}


class Read(NamedTuple):
    inputs: Inputs  # with every file but the network read
    factors: frozenset[str]
    book: AccountBook


def read_scenario(scenario: Scenario, zones: set[str]) -> Read:
    """`zones` are the base run's. A row that has one's id is never taken for a total."""
    _check_settings(scenario)
    inputs = scenario.inputs()
    given = inputs.given()
    names = [name for name in READERS if name in given]
    check_columns({} if inputs.column is None else inputs.column, names)
    stated = [scenario.factors] if isinstance(scenario.factors, str) else scenario.factors or ()
    if others := [name for name in stated if name not in MAY_BE_FACTORS or name not in given]:
        raise InputError(
            f"--factors names {list_some(others)}, but it takes only those of "
            f"{', '.join(MAY_BE_FACTORS)} that the scenario gives."
        )
    read, factors = {}, set()
    for name in (name for name in names if name != "network"):
        data, is_factor = _read(name, given[name], inputs, is_stated=name in stated)
        read[name] = with_zones(data, zones)
        factors |= {name} if is_factor else set()
    inputs = replace(inputs, **read)
    return Read(inputs, frozenset(factors), AccountBook(inputs))


def check_factors(values: Floats, source: str, book: AccountBook) -> None:
    """A rate of 0.1 or a percentage of 10 would pass for a factor."""
    name, (low, high) = Path(source).name, _USUAL_FACTORS
    book.notes.append(f"{name} is read as growth factors, where 1.1 adds a tenth.")
    usual = values[np.isfinite(values) & (values > 0)]
    if len(usual) and not low <= (middle := np.median(usual)) <= high:
        book.warn(
            f"The median factor in {name} is {middle:.3g}, which changes a value by "
            f"{middle - 1:+.0%}. If they are rates or percentages, write a rise of 10% as 1.1."
        )


def _read(name: str, data: Any, inputs: Inputs, *, is_stated: bool) -> tuple[Any, bool]:
    def read(*, with_fractions: bool) -> Any:
        return read_input(name, data, inputs.column, round=with_fractions)

    if name not in MAY_BE_FACTORS:
        return read(with_fractions=inputs.round), False
    if is_stated:
        return read(with_fractions=True), True
    try:
        found = read(with_fractions=True)
    except InputError:
        return read(with_fractions=inputs.round), False  # such as 1,200 among whole numbers
    heading = found.provenance.heading
    words = headings.words(heading)
    if "%" in heading or words & (_DIFFERENCE | _PERCENT):
        raise InputError(
            f'{found.source} is headed "{heading}", but a scenario takes new values or '
            "growth factors, and no differences or percentages. Give the new values, or head the "
            "column `factor` and write a rise of 10% as 1.1."
        )
    if words & _FACTOR or inputs.round or name == "cost":
        return found, bool(words & _FACTOR)
    try:
        return read(with_fractions=False), False
    except InputError as error:
        raise InputError(f"{error} {if_factors(name)}") from None


def if_factors(name: str) -> str:
    return f"If these are growth factors, head their column `factor` or give --factors {name}."


def _check_settings(scenario: Scenario) -> None:
    for name, (low, high) in _LIMITS.items():
        value = getattr(scenario, name)
        if value is not None and not low <= require_number(value, name) <= high:
            option = name.replace("_", "-")
            raise InputError(f"--{option} must be from {low:g} to {high:g}, not {value:g}.")
    for name in ("balance", "absent_costs"):
        if (value := getattr(scenario, name)) not in (None, *choices(name)):
            raise InputError(f"{name} must be one of {', '.join(choices(name))}, not {value!r}.")
