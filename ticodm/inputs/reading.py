"""From inputs as they were given to checked frames."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ticodm.errors import InputError
from ticodm.files.columns import check_keys, choice_of
from ticodm.inputs.declaration import OPTIONS, READERS, Inputs, choices
from ticodm.inputs.readers import TRIPS


def read_input(
    name: str, data: Any, columns: Mapping[str, Any] | None = None, *, round: bool = False
) -> Any:
    return None if data is None else READERS[name].read(data, choice_of(name, columns), round)


def read_inputs(inputs: Inputs) -> Inputs:
    """The same inputs with every file read. A column named for any other input is refused."""
    from ticodm.files.tabular.unmarked_totals import with_known_zones
    from ticodm.inputs.lodes import lodes_files, read_lodes_inputs

    given, columns = inputs.given(), inputs.column
    for name in filter(choices, OPTIONS):
        if given.get(name) not in (None, *choices(name)):
            words = ", ".join(choices(name))
            raise InputError(f"{name} must be one of {words}, not {given[name]!r}.")
    names = [name for name in READERS if name in given]
    check_columns({} if columns is None else columns, names)
    by_block = lodes_files(given)

    def each(names: Iterable[str]) -> dict[str, Any]:
        return {name: read_input(name, given[name], columns, round=inputs.round) for name in names}

    read = each(name for name in names if name not in by_block)
    if by_block:
        read |= read_lodes_inputs(by_block, read, columns, is_open=inputs.open)
    read |= each([name for name in by_block if name not in read])
    return replace(inputs, **with_known_zones(read))


def check_columns(columns: Any, names: Iterable[str]) -> None:
    """Refuse keys that belong to none of these inputs. A name not declared is a true table."""
    check_keys(columns, {name: READERS.get(name, TRIPS).parts for name in names})
