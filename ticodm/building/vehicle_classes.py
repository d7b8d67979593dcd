"""Which segments travel on a network, the road space of each, and the links that each may use."""

from dataclasses import replace

from ticodm.errors import InputError, list_some
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.network.links import (
    TravelMode,
)
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Traffic

# The modes of segments that travel on each kind of network.
_ON_NETWORK = {"drive": {"car", "taxi", "motorcycle"}, "cycle": {"bicycle"}, "walk": {"walk"}}


def with_vehicle_classes(
    traffic: Traffic, problem: Problem, inputs: Inputs, book: AccountBook
) -> Traffic:
    """The traffic, with the problem's segments that it carries."""
    return replace(
        traffic, segments=_assigned_segments(problem, inputs.assign_mode or "drive", book)
    )


def _assigned_segments(
    problem: Problem, mode: TravelMode, book: AccountBook
) -> tuple[int, ...] | None:
    """The layers that travel on this mode's network, or None for all trips if none is a mode."""
    segments = problem.segments
    if not (segments and segments.are_modes):
        book.notes.append(
            f"All trips are assigned to the {mode} network. To assign only those of "
            "that mode, give totals by mode as --segments."
        )
        return None
    chosen = [k for k, modes in enumerate(segments.modes) if _ON_NETWORK[mode] & set(modes)]
    if not chosen:
        raise InputError(
            f"None of the segments {list_some(problem.space.segments)} uses the {mode} network. "
            "Choose another --assign-mode, or name their modes with --segment-mode."
        )
    names = ", ".join(f'"{problem.space.segments[k]}"' for k in chosen)
    book.notes.append(f"The {mode} network carries the trips of {names}.")
    return tuple(chosen)
