"""Which segments are modes of travel, by their names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

from ticodm.errors import InputError, list_some

# The census's ten modes, which the prior knows. A segment is one or several of them.
MODES = (
    *("light_rail", "train", "bus", "taxi", "motorcycle"),
    *("car", "passenger", "bicycle", "walk", "other"),
)
NO_TRIP = "none"

Modes: TypeAlias = tuple[str, ...]

_TRANSIT = ("light_rail", "train", "bus")
_GROUPS = {"pt": _TRANSIT, "active": ("bicycle", "walk")}
_NAMES: dict[str, Modes] = {
    r"light ?rail|lrt|trams?|streetcar|trolley|metro|underground|subway|tube|elevated rail": (
        "light_rail",
    ),
    r"(heavy |commuter |national )?(rail(way|road)?|trains?)": ("train",),
    r"(mini|public |school |company )?bus(es)?|coach": ("bus",),
    r"taxis?|taxicab|(mini)?cab|ride ?(hail(ing)?|share)|uber|private hire": ("taxi",),
    r"motor ?(cycles?|bikes?|cyclists?)|(motor )?scooter|moped|ptw": ("motorcycle",),
    r"(private )?(cars?|vans?|truck|auto(mobile)?|vehicle)( drivers?| driving| as driver)?|sov"
    r"|(drivers?|drive|driving|drove)( alone|( of| in)?( a)? car)?": ("car",),
    r"(car |van |auto |vehicle )?(as )?(passengers?|pax)( in( a)? car)?|ride|lift|hov"
    r"|car ?pool(ed|ing)?": ("passenger",),
    r"(pedal |push |e ?)?(bicycles?|bikes?|cycles?)|cycling|biking|cycled|cyclists?": ("bicycle",),
    r"(on )?foot|walk(ing|ed|ers?|s)?( only)?|pedestrians?|jogged": ("walk",),
    r"others?( methods?| modes?| means)?( of travel( to work)?)?|ferry|boat": ("other",),
    r"pt|(public |mass )?transit|public( transport(ation)?)?": _TRANSIT,
    r"active( travel| modes?)?": _GROUPS["active"],
}
_NO_TRIP = re.compile(
    r"(work(s|ed|ing)? )?(mainly )?(at |from |at or from )?home( ?work(ers?|ing))?|wfh|telework\w*"
    r"|not in employment.*|did not go to work|not working|unemployed|does not apply"
)


def modes_of(
    names: Sequence[str], mapping: Mapping[str, Any] | None, notes: list[str]
) -> dict[str, Modes]:
    """The modes of each segment that makes trips; none for a segment that is not a mode."""
    chosen = _chosen(names, mapping)
    found = {name: chosen.get(name, recognised_modes(name)) for name in names}
    if dropped := [name for name, modes in found.items() if modes == (NO_TRIP,)]:
        notes.append(f"These segments make no trip, and are left out: {_quoted(dropped)}.")
    found = {name: modes for name, modes in found.items() if name not in dropped}
    if not found:
        raise InputError(
            "None of the segments makes a trip. Give the modes by which people travel."
        )
    # Among occupations, "driver" and "other" are not modes.
    telling = [name for name, modes in found.items() if modes != ("other",)]
    named = [name for name in telling if found[name]]
    if not set(named) & set(chosen) and (not named or 2 * len(named) < len(telling)):
        notes.append(
            "The segments are not recognised as modes, so little is assumed of how their trips "
            "differ. If they are modes, say which with --segment-mode NAME=MODE."
        )
        return dict.fromkeys(found, ())
    if unknown := [name for name, modes in found.items() if not modes]:
        notes.append(
            f"These segments are not recognised as modes, and get a weak prior: {_quoted(unknown)}."
            " Map them with --segment-mode NAME=MODE."
        )
    read = (f'"{name}" is {"+".join(modes)}' for name, modes in found.items() if modes)
    notes.append(f"The segments are read as modes: {', '.join(read)}.")
    return found


def parse_mode(text: object) -> Modes:
    """The modes that a user's word, or several joined by +, stands for."""
    modes = (NO_TRIP,) if str(text).lower() == NO_TRIP else recognised_modes(str(text))
    if not modes:
        raise InputError(
            f"Unknown mode {text!r}. Choose from {', '.join((*MODES, *_GROUPS))}, or {NO_TRIP} "
            "for people who make no trip."
        )
    return modes


def _chosen(names: Sequence[str], mapping: Mapping[str, Any] | None) -> dict[str, Modes]:
    if not isinstance(mapping, Mapping | None):
        raise InputError(f"Give modes by segment, as {{'Fiets': 'bicycle'}}, not {mapping!r}.")
    folded = {name.casefold(): name for name in names}
    for key in mapping or ():
        if str(key).casefold() not in folded:
            raise InputError(f"A mode is given for {key!r}, but the segments are {_quoted(names)}.")
    return {folded[str(key).casefold()]: parse_mode(mode) for key, mode in (mapping or {}).items()}


def recognised_modes(name: str) -> Modes:
    """A list such as "Bus, minibus or coach" is recognised if each of its parts is."""
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower().replace("&", ",")
    text = re.sub(r"[^a-z,/+]+", " ", re.sub(r"\(?\b(excl|incl).*", "", text)).strip()
    text = re.sub(r"^(by|mode|trips) | (trips|commuters|count)$", "", text)
    if _NO_TRIP.fullmatch(text):
        return (NO_TRIP,)
    if whole := _matching(re.sub(r" *[,/] *", " ", text)):
        return whole
    parts = [
        _matching(part.strip()) for part in re.split(r"[,/+]| or | and ", text) if part.strip()
    ]
    if not all(parts):
        parts = [_matching(word) for word in text.split()]
    modes = {mode for part in parts for mode in part} if all(parts) else set()
    if "passenger" in modes and "driv" not in text and "+" not in text:
        modes.discard("car")  # as in "Passenger in a car or van"
    return tuple(mode for mode in MODES if mode in modes)


def _matching(text: str) -> Modes:
    return next((modes for pattern, modes in _NAMES.items() if re.fullmatch(pattern, text)), ())


def _quoted(names: Sequence[str]) -> str:
    return list_some((f'"{name}"' for name in names), 12)
