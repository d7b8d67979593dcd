"""The road space that a user gives to each class of vehicle."""

import math
from collections.abc import Mapping

from ticodm.errors import InputError, list_some, require_number
from ticodm.inputs.declaration import Inputs


def road_spaces(inputs: Inputs) -> dict[str, float]:
    """The user's checked --pcu, in passenger car units by the exact name of each segment.

    The inputs' totals by segment must have been read, and summed over any periods.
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
