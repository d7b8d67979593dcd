"""What the inputs say of classes of vehicle, before the network or the problem is there."""

import math
from collections.abc import Mapping

from ticodm.errors import InputError, list_some, require_number
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.modes import driven_segments, modes_of


def road_spaces(inputs: Inputs) -> dict[str, float]:
    """The user's checked --pcu, in passenger car units by the exact name of each segment.

    The inputs' totals by segment must have been read.
    """
    if inputs.pcu is None:
        return {}
    if not isinstance(inputs.pcu, Mapping):
        raise InputError(f"Give pcu by class, as {{'hgv': 2.3}}, not {inputs.pcu!r}.")
    names = _segment_names(inputs)
    spaces: dict[str, float] = {}
    for key, value in inputs.pcu.items():
        if not names:
            raise InputError(
                f"--pcu gives the road space of the segment {key!r}, but the run has no segments. "
                "Give the trips of each class as --segments."
            )
        name = names.get(str(key).strip().casefold())
        if name is None:
            raise InputError(
                f"--pcu CLASS=X names no segment {key!r}. "
                f"The segments are {list_some(names.values(), 12)}."
            )
        if name in spaces:
            raise InputError(f"--pcu gives the road space of {name} twice. Give it once.")
        spaces[name] = require_number(_number_or_text(value), f"pcu of {name}")
        if not 0 < spaces[name] < math.inf:
            raise InputError(f"The pcu of {name} must be above zero, not {spaces[name]:g}.")
    return spaces


def driven_classes(inputs: Inputs) -> list[str]:
    """The segments that would be assigned to a drive network, by the totals that were read."""
    names = list(_segment_names(inputs).values())
    if not names:
        return []
    vehicles = road_spaces(inputs)
    return driven_segments(modes_of(names, inputs.segment_mode, [], vehicles), vehicles)


def _number_or_text(value: object) -> object:
    """A value as it is, or as a number if it is the text of one, as the command line gives."""
    try:
        return float(value) if isinstance(value, str) else value
    except ValueError:
        return value


def _segment_names(inputs: Inputs) -> dict[str, str]:
    """The segments by their names in lower case. The origins' spelling comes first."""
    names: dict[str, str] = {}
    for totals in filter(None, (inputs.segments, inputs.destination_segments)):
        for name in totals.frame:
            names.setdefault(name.casefold(), name)
    return names
