"""A user's choice of columns: `--column`, `column=` in Python and `columns:` in a city's file."""

from collections.abc import Collection, Mapping
from difflib import get_close_matches
from typing import Any, NamedTuple

from ticodm.errors import InputError

PARTS = ("zone", "origin", "destination")  # the columns of ids that a table of pairs may name


class Choice(NamedTuple):
    """What an input is for, and the columns that the user named in it."""

    input: str
    value: str | None = None
    zone: str | None = None
    origin: str | None = None  # of a matrix: "rows" or "columns"
    destination: str | None = None
    weight: str | None = None  # of each trip of a survey
    old: str | None = None  # the zones of a lookup
    new: str | None = None
    others: tuple[tuple[str, str], ...] = ()  # any other part, and its column

    def named(self, part: str) -> str | None:
        """The column that the user named for one part, or None."""
        return getattr(self, part) if part in self._fields else dict(self.others).get(part)

    def option(self, part: str = "value", name: str = "NAME") -> str:
        """The option that names one part, for a message."""
        return f"--column {self.input}{'' if part == 'value' else f'.{part}'}={name}"


def choice_of(name: str, columns: Mapping[str, Any] | None) -> Choice:
    """The `Choice` of one input, from the user's keys such as `cost` and `cost.origin`."""
    parts: dict[str, Any] = {}
    for key, column in (columns or {}).items():
        input_name, _, part = key.partition(".")
        if input_name == name and column is not None:
            parts[part or "value"] = str(column)
    others = tuple((part, parts.pop(part)) for part in sorted(parts) if part not in Choice._fields)
    return Choice(name, **parts, others=others)


def as_choice(column: str | Choice | None, name: str) -> Choice:
    """A `Choice` as it is, or that of input `name` with this column of values."""
    return column if isinstance(column, Choice) else Choice(name, column)


def check_keys(columns: Any, parts: Mapping[str, Collection[str]]) -> None:
    """Refuse a key that is not one of these inputs, or one of its parts."""
    if not isinstance(columns, Mapping):
        raise InputError(f"Give columns by input, as {{'origins': 'residents'}}, not {columns!r}.")
    keys = [*parts, *(f"{name}.{part}" for name in parts for part in parts[name])]
    for key in columns:
        if key not in keys:
            near = get_close_matches(str(key), keys, 1)
            way_out = f"Did you mean `{near[0]}`?" if near else f"Choose from {', '.join(parts)}."
            raise InputError(f"A column is named for `{key}`, which is no input here. {way_out}")


def parse_options(options: Collection[str]) -> dict[str, str]:
    """Turn each INPUT=NAME of the command line into a key and its column."""
    columns: dict[str, str] = {}
    for option in options:
        key, _, name = option.partition("=")
        key = key.strip().lstrip("-").replace("-", "_")
        if not (key and name):
            raise InputError(f"--column takes INPUT=NAME, as in origins=residents, not {option!r}.")
        if columns.setdefault(key, name) != name:
            raise InputError(
                f"--column names both {columns[key]} and {name} for {key}. Keep one; a column "
                f"of ids is named by {key}.zone, {key}.origin or {key}.destination."
            )
    return columns
