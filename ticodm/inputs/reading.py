"""From inputs as they were given to typed values that know where they came from."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ticodm.errors import InputError, require_number
from ticodm.files.columns import check_keys, choice_of
from ticodm.files.provenance import provenance_of
from ticodm.inputs.declaration import OPTIONS, READERS, Inputs, choices, flag
from ticodm.inputs.readers import TRIPS

if TYPE_CHECKING:
    from ticodm.inputs.labelled import LayerNames, TimeOfDay

_ENDS = ("origins", "destinations")


def read_input(
    name: str,
    source: Any,
    columns: Mapping[str, Any] | None = None,
    *,
    round: bool = False,
    layers: "LayerNames | None" = None,
) -> Any:
    """The typed value of input `name`, from a path or a Python object. A typed one is returned.

    With the names of a run's `layers`, even if it has none, an input that is in parts is `Layered`.
    """
    if source is None or provenance_of(source):
        return source
    reader = READERS[name]
    choice = choice_of(name, columns)
    if layers and reader.takes_periods:
        return reader.read(source, choice, round, layers.periods)
    if layers is None or not reader.has_layers:
        return reader.read(source, choice, round)
    if not (layers.periods or layers.segments or layers.base_gives_ends or choice.others):
        try:
            return reader.read(source, choice, round)
        except InputError:
            # It may be in parts after all, but a pipe cannot be read again.
            if isinstance(source, str | PathLike) and not Path(source).is_file():
                raise
    from ticodm.inputs.layered import read_layered

    return read_layered(source, choice, round, layers)


def layer_names(period: Any, time_of_day: "TimeOfDay | None") -> "LayerNames":
    """The names of the periods, with any for the hours that they leave, and of the purposes."""
    from ticodm.inputs.labelled import LayerNames

    if not period:
        if time_of_day is not None:
            raise InputError(
                "--time-of-day needs the hours of its periods. Give each, as in "
                "--period AM=07:00-10:00."
            )
        return LayerNames()
    from ticodm.inputs.periods import declared_periods, with_rest

    periods = with_rest(declared_periods(period))
    purposes = () if time_of_day is None else filter(None, time_of_day.frame["purpose"].unique())
    return LayerNames(tuple(period.name for period in periods), tuple(purposes))


def segments_among(values: Iterable[Any]) -> tuple[str, ...]:
    """The names of the segments, by those of these inputs that have any."""
    from ticodm.inputs.labelled import Layered, SegmentTotals

    names: list[str] = []
    for value in values:
        if isinstance(value, SegmentTotals):
            names += list(value.frame)
        elif isinstance(value, Layered):
            names += [layer.segment for layer in value.parts if layer.segment]
    return tuple(dict.fromkeys(names))


def driven_classes(inputs: Inputs) -> list[str]:
    """The segments that would be assigned to a drive network, by inputs that have been read."""
    from ticodm.inputs.modes import driven_segments, modes_of
    from ticodm.inputs.periods import segment_names

    ends = inputs.segments, inputs.destination_segments, inputs.origins, inputs.destinations
    names = segment_names(segments_among(ends) or segments_among([inputs.cells, inputs.base]))
    if not names:
        return []
    keys = inputs.pcu if isinstance(inputs.pcu, Mapping) else ()  # they are checked later
    with_pcu = {str(key).strip().casefold() for key in keys}
    vehicles = [name for name in names if name.casefold() in with_pcu]
    return driven_segments(modes_of(names, inputs.segment_mode, [], vehicles), vehicles)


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
    sources["time_of_day"] = read_input("time_of_day", inputs.time_of_day, columns)
    layers = layer_names(inputs.period, sources["time_of_day"])
    fractional = _ENDS if inputs.may_have_fractional_ends else ()

    def read_all(names: Iterable[str], layers: "LayerNames" = layers) -> dict[str, Any]:
        """These inputs as read, by name."""
        return {
            name: read_input(
                name,
                sources[name],
                columns,
                round=inputs.round or name in fractional,
                layers=layers,
            )
            for name in names
        }

    unread = [name for name in names if name not in by_block]
    read = read_all(name for name in unread if name != "base")
    if "base" in unread:  # whose classes count only if they are the segments
        segments = segments_among(read.values())
        of_base = layers._replace(segments=segments, base_gives_ends=inputs.base_gives_ends)
        read |= read_all(["base"], of_base)
    if by_block:
        read |= read_lodes_inputs(by_block, read, columns, is_open=inputs.open)
    read |= read_all([name for name in by_block if name not in read])
    read = with_known_zones(read)
    if inputs.network is not None:
        classes = driven_classes(replace(inputs, **read)) if inputs.is_assigned else []
        read["network"] = read_network_input(inputs, classes)
    return replace(inputs, **read)


def read_network_input(inputs: Inputs, classes: Sequence[str] = ()) -> Any:
    """A model's network, or a map of streets, which is read later and only around the zones.

    A model's drive network also keeps the links that only these `classes` of vehicle may use.
    """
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
        classes=classes,
    )
    return read or StreetMap(inputs.network)


def check_columns(columns: Any, names: Iterable[str]) -> None:
    """Refuse keys that belong to none of these inputs. A name not declared is a true table."""
    check_keys(columns, {name: READERS.get(name, TRIPS).parts for name in names})
