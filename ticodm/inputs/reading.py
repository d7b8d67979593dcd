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
        estimates = ("origins", "destinations") if inputs.ends_error is not None else ()
        return {
            name: read_input(name, given[name], columns, round=inputs.round or name in estimates)
            for name in names
        }

    read = each(name for name in names if name not in by_block)
    if by_block:
        read |= read_lodes_inputs(by_block, read, columns, is_open=inputs.open)
    read |= each([name for name in by_block if name not in read])
    read = with_known_zones(read)
    if inputs.network is not None:
        read["network"] = _model_network(inputs) or inputs.network
    return replace(inputs, **read)


def _model_network(inputs: Inputs) -> Any:
    """None for a map of streets, which is read only around the zones."""
    from ticodm.network.sources import ReadNetwork, read_model_network

    if isinstance(inputs.network, ReadNetwork):
        return inputs.network
    choice, mode = choice_of("network", inputs.column), inputs.assign_mode or "drive"
    return read_model_network(inputs.network, choice, mode=mode)


def check_columns(columns: Any, names: Iterable[str]) -> None:
    """Refuse keys that belong to none of these inputs. A name not declared is a true table."""
    check_keys(columns, {name: READERS.get(name, TRIPS).parts for name in names})
