"""From inputs as they were given to typed values that know where they came from."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import replace
from typing import Any

from ticodm.errors import InputError, require_number
from ticodm.files.columns import check_keys, choice_of
from ticodm.files.provenance import provenance_of
from ticodm.inputs.declaration import OPTIONS, READERS, Inputs, choices, flag
from ticodm.inputs.readers import TRIPS


def read_input(
    name: str, source: Any, columns: Mapping[str, Any] | None = None, *, round: bool = False
) -> Any:
    """The typed value of input `name`, from a path or a Python object. A typed one is returned."""
    if source is None or provenance_of(source):
        return source
    return READERS[name].read(source, choice_of(name, columns), round)


def read_inputs(inputs: Inputs) -> Inputs:
    """The same inputs with every file read. A column named for any other input is refused."""
    from ticodm.inputs.labelled import with_known_zones
    from ticodm.inputs.lodes import lodes_files, read_lodes_inputs

    sources = inputs.given()
    columns = inputs.column
    for name in filter(choices, OPTIONS):
        if sources.get(name) not in (None, *choices(name)):
            words = ", ".join(choices(name))
            raise InputError(f"{name} must be one of {words}, not {sources[name]!r}.")
    names = [name for name in READERS if name in sources]
    check_columns({} if columns is None else columns, names)
    by_block = lodes_files(sources)

    def read_all(names: Iterable[str]) -> dict[str, Any]:
        """These inputs as read, by name. Estimated trip ends may have fractions."""
        estimates = ("origins", "destinations") if inputs.ends_error is not None else ()
        return {
            name: read_input(name, sources[name], columns, round=inputs.round or name in estimates)
            for name in names
        }

    read = read_all(name for name in names if name not in by_block)
    if by_block:
        read |= read_lodes_inputs(by_block, read, columns, is_open=inputs.open)
    read |= read_all([name for name in by_block if name not in read])
    read = with_known_zones(read)
    if inputs.network is not None:
        read["network"] = read_network_input(inputs)
    return replace(inputs, **read)


def read_network_input(inputs: Inputs) -> Any:
    """A model's network, or a map of streets, which is read later and only around the zones."""
    from ticodm.inputs.streets import StreetMap
    from ticodm.network.sources import ReadNetwork, read_model_network

    if isinstance(inputs.network, ReadNetwork | StreetMap):
        return inputs.network
    for name in ("toll_weight", "distance_weight"):
        weight = getattr(inputs, name)
        if weight is not None and not 0 < require_number(weight, name.replace("_", " ")) < math.inf:
            raise InputError(f"{flag(name)} must be above zero, not {weight:g}.")
    read = read_model_network(
        inputs.network,
        choice_of("network", inputs.column),
        mode=inputs.assign_mode or "drive",
        units=inputs.network_units,
        toll_weight=inputs.toll_weight,
        distance_weight=inputs.distance_weight,
    )
    return read or StreetMap(inputs.network)


def check_columns(columns: Any, names: Iterable[str]) -> None:
    """Refuse keys that belong to none of these inputs. A name not declared is a true table."""
    check_keys(columns, {name: READERS.get(name, TRIPS).parts for name in names})
