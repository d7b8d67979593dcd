"""The mode of each segment's legs in MATSim."""

import re
import warnings
from collections.abc import Mapping, Sequence

from ticodm.errors import InputError, list_some
from ticodm.inputs.modes import Modes
from ticodm.inputs.trip_kinds import TripKind

# MATSim's default config routes car and teleports the rest of these. It stops at any other mode.
STOCK_LEGS = ("car", "pt", "walk", "ride", "bike")
# A segment of several modes takes the first of them here.
_LEGS = {
    "car": "car",
    "bus": "pt",
    "train": "pt",
    "light_rail": "pt",
    "walk": "walk",
    "passenger": "ride",
    "bicycle": "bike",
}
_STAND_INS = {"taxi": "ride", "motorcycle": "car", "other": "ride"}
_KIND_LEGS: dict[TripKind | None, str] = {"transit": "pt", "taxi": "ride"}
_CAR = r"(cars?|veh(icles?)?|autos?|vans?)"
_NO_CAR = re.compile(
    rf"\b(0|no|non|zero|without) (an? |access to an? )?{_CAR}\b|\b{_CAR} (free|less|0|none)$"
)


def choose_legs(
    names: Sequence[str],
    modes: Mapping[str, Modes],
    chosen: Mapping[str, str] | None,
    kind: TripKind | None = None,
) -> tuple[list[str], str]:
    """The leg of each of these segments, and a sentence on those that had to be assumed.

    `modes` are those of all the run's segments, and `chosen` the user's legs.
    """
    chosen, are_modes = _checked(chosen or {}, modes), any(modes.values())
    usual = _KIND_LEGS.get(kind, "car")
    if not names:
        return [usual], f"The run has no modes, so every leg is by {usual}."
    legs, assumed = [], []
    for name in names:
        leg, is_assumed = _leg(name, modes[name] or ("other",) * are_modes)
        leg = leg if are_modes or kind not in _KIND_LEGS else usual
        legs.append(chosen.get(name, leg))
        assumed += [f'"{name}" by {leg}'] if is_assumed and name not in chosen else []
    if not assumed:
        return legs, ""
    cause = (
        "MATSim's default config lacks some modes" if are_modes else "The segments are not modes"
    )
    sentence = f"{cause}, so these travel as follows: {list_some(assumed, 12)}."
    warnings.warn(f"{sentence} Choose others with `ticodm export --leg NAME=MODE`.", stacklevel=1)
    return legs, sentence


def _leg(name: str, modes: Modes) -> tuple[str, bool]:
    """Types of person drive, as everyone does in a run without segments, if they have a car."""
    mode = next((mode for mode in (*_LEGS, *_STAND_INS) if mode in modes), "")
    leg = (_LEGS | _STAND_INS).get(mode, "car")
    words = re.findall(r"\d+|[A-Z]?[a-z]+|[A-Z]+", re.sub(r"(?i)(less|free)\b", r" \1", name))
    if leg == "car" and _NO_CAR.search(" ".join(words).lower()):
        return "pt", True
    return leg, mode not in _LEGS


def _checked(chosen: Mapping[str, str], modes: Mapping[str, Modes]) -> dict[str, str]:
    if not isinstance(chosen, Mapping):
        raise InputError(f"Give legs by segment, as {{'Taxi': 'car'}}, not {chosen!r}.")
    folded = {name.casefold(): name for name in modes} | {name: name for name in modes}
    legs = {}
    for key, leg in chosen.items():
        name = folded.get(key) or folded.get(str(key).strip().casefold())
        if name is None:
            choices = list_some(modes, 12) or "none, as it was not given --segments"
            raise InputError(f"--leg NAME=MODE names no segment {key!r}. The run has {choices}.")
        if not (isinstance(leg, str) and re.fullmatch(r"[\w.-]+", leg.strip())):
            raise InputError(f"The leg of {name} must be one word, such as car, not {leg!r}.")
        legs[name] = leg.strip()
    if others := sorted(set(legs.values()) - set(STOCK_LEGS)):
        warnings.warn(
            f"MATSim's default config knows only {', '.join(STOCK_LEGS)}. Yours must route and "
            f"score {list_some(others)}.",
            stacklevel=1,
        )
    return legs
