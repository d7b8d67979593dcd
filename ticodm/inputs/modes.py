"""Which segments are modes of travel or classes of vehicle, by their names."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import PEOPLE, Omission, omission
from ticodm.support.vehicles import GOODS
from ticodm.support.vehicles import vehicle_kind as vehicle_kind

# The census's ten modes, which the prior knows. A segment is one or several of them.
MODES = (
    *("light_rail", "train", "bus", "taxi", "motorcycle"),
    *("car", "passenger", "bicycle", "walk", "other"),
)
NO_TRIP = "none"

Modes: TypeAlias = tuple[str, ...]

_TRANSIT = ("light_rail", "train", "bus")
_GROUPS = {"pt": _TRANSIT, "active": ("bicycle", "walk")}
_BY_ROAD = {"car", "taxi", "motorcycle"}  # the modes in which each trip is a motor vehicle
_NO_VEHICLES = {"light_rail", "train", "walk", NO_TRIP}  # those that only a table of people has
_RIDERS_OR_UNKNOWN = ((), ("bus",), ("passenger",))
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
    names: Sequence[str],
    mapping: Mapping[str, Any] | None,
    notes: list[str],
    vehicles: Collection[str] = (),
) -> dict[str, Modes]:
    """The modes of each segment that makes trips; none for a segment that is not a mode.

    `mapping` is the user's choice of modes by segment, which overrides what the names suggest.
    `vehicles` are the segments that the user gave a road space. How the segments were read is
    appended to `notes`.
    """
    chosen = _chosen(names, mapping)
    by_segment = _recognised([name for name in names if name not in chosen])
    are_modes = any(modes not in ((NO_TRIP,), ("other",)) for modes in chosen.values())
    are_vehicles = not are_modes and _are_vehicles(by_segment, vehicles)
    if not are_vehicles:
        are_modes = are_modes or _are_modes(by_segment)
    # A lorry is no commuter's car, though "truck" can be a part of a name for one.
    by_segment |= {name: () for name in by_segment if vehicle_kind(name) == "hgv"}
    by_segment = (by_segment if are_modes else dict.fromkeys(by_segment, ())) | chosen
    by_segment = {name: by_segment[name] for name in names if by_segment[name] != (NO_TRIP,)}
    if not by_segment:
        raise InputError(
            "None of the segments makes a trip. Give the modes by which people travel."
        )
    if are_vehicles:
        notes.append(
            "The segments are read as classes of vehicle, so little is assumed of how their trips "
            "differ. If they are people's modes, say which with --segment-mode NAME=MODE."
        )
        return dict.fromkeys(by_segment, ())
    if not are_modes:
        notes.append(
            "The segments are not recognised as modes, so little is assumed of how their trips "
            "differ. If they are modes, say which with --segment-mode NAME=MODE."
        )
        return dict.fromkeys(by_segment, ())
    unknown = [name for name, modes in by_segment.items() if not modes]
    if unknown:
        notes.append(
            f"These segments are not recognised as modes, and get a weak prior: {_quoted(unknown)}."
            " Map them with --segment-mode NAME=MODE."
        )
    read = (f'"{name}" is {"+".join(modes)}' for name, modes in by_segment.items() if modes)
    notes.append(f"The segments are read as modes: {', '.join(read)}.")
    return by_segment


def _recognised(names: Sequence[str]) -> dict[str, Modes]:
    """The modes that each name stands for.

    The 1 in "1 car" counts cars, unless all are numbered.
    """
    counted = [name for name in names if re.match(r"\W*\d", name)]
    counted = counted if len(counted) < len(names) else []
    return {name: () if name in counted else recognised_modes(name) for name in names}


def _are_modes(by_segment: Mapping[str, Modes]) -> bool:
    """Whether the set as a whole tells people apart by how they travel."""
    # Among occupations or purposes, "driver", "other" and "home" are not modes.
    telling = [name for name, modes in by_segment.items() if modes not in (("other",), (NO_TRIP,))]
    telling = [name for name in telling if by_segment[name] or vehicle_kind(name) not in GOODS]
    named = [name for name in telling if by_segment[name]]
    if not named or 2 * len(named) < len(telling):
        return False
    if len({by_segment[name] for name in named}) > 1:
        return True
    # One mode that the other names count or deny, as "2 cars" and "no car" do, is a thing owned.
    stems = {word.removesuffix("s") for word in re.findall("[a-z]{3,}", named[0].lower())}
    others = [name.lower() for name in telling if name != named[0]]
    rivals = [name for name in others if re.search(r"\d", name) or not recognised_modes(name)]
    return not any(stem in name for stem in stems for name in rivals)


def _are_vehicles(by_segment: Mapping[str, Modes], vehicles: Collection[str]) -> bool:
    """Whether the set as a whole counts vehicles by their class, and not people by their mode.

    Some class must show it: a goods vehicle, or one of the user's `vehicles` that would otherwise
    be passengers or no known mode.
    """
    kinds = {name: vehicle_kind(name) for name in by_segment}
    modes = {mode for name in by_segment if not kinds[name] for mode in by_segment[name]}
    has_cars = "car" in modes or "car" in kinds.values()
    if modes & _NO_VEHICLES or (has_cars and "passenger" in modes):
        return False
    return any(
        kinds[name] in GOODS or (name in vehicles and by_segment[name] in _RIDERS_OR_UNKNOWN)
        for name in by_segment
    )


def driven_segments(modes: Mapping[str, Modes], vehicles: Collection[str] = ()) -> list[str]:
    """The segments whose trips are motor vehicles, among these that have these modes.

    Goods vehicles always are, as are the user's `vehicles`. If no segment is a mode, all are,
    except for buses and bicycles among classes of vehicle: a bus's trips may be its passengers'.
    """
    kinds = {name: vehicle_kind(name) for name in modes}
    if any(modes.values()):
        driven = [name for name in modes if _BY_ROAD & set(modes[name]) or kinds[name] in GOODS]
    elif _are_vehicles(_recognised(list(modes)), vehicles):
        driven = [name for name in modes if kinds[name] not in ("bus", "bicycle")]
    else:
        driven = list(modes)
    return [name for name in modes if name in driven or name in vehicles]


def no_trip_omissions(
    sizes: Mapping[str, float], modes: Mapping[str, Modes], mapping: Mapping[str, Any] | None
) -> list[Omission]:
    """The segments that `modes_of` left out, and any that it kept that may stay at home.

    `sizes` are the people in each segment. One that the user's `mapping` names is not doubted.
    """
    chosen = {str(key).casefold() for key in mapping or ()}
    omissions = []
    for name, size in sizes.items():
        is_open = name.casefold() not in chosen
        is_vague = is_open and name.strip().lower() == "home"  # it may be where the trips go
        if name not in modes:
            option = f'If they travel, give --segment-mode "{name}=MODE"' if is_vague else None
            omissions.append(
                omission("people who make no trip", [name], size, option=option, unit=PEOPLE)
            )
        elif is_open and not is_vague and recognised_modes(name) == (NO_TRIP,):
            option = f'Give --segment-mode "{name}={NO_TRIP}", or "{name}=other" if they travel'
            what = "people who may make no trip"
            kept_in = "the segments"
            omissions.append(
                omission(what, [name], size, option=option, moved_to=kept_in, unit=PEOPLE)
            )
    return omissions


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
    """The modes that the user gave, by segment. A key that is no segment is refused."""
    if not isinstance(mapping, Mapping | None):
        raise InputError(f"Give modes by segment, as {{'Fiets': 'bicycle'}}, not {mapping!r}.")
    folded = {name.casefold(): name for name in names}
    for key in mapping or ():
        if str(key).casefold() not in folded:
            raise InputError(f"A mode is given for {key!r}, but the segments are {_quoted(names)}.")
    return {folded[str(key).casefold()]: parse_mode(mode) for key, mode in (mapping or {}).items()}


def recognised_modes(name: str) -> Modes:
    """The census modes that a name stands for, `NO_TRIP`, or none if it is unknown.

    A list such as "Bus, minibus or coach" is recognised if each of its parts is.
    """
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower().replace("&", ",")
    text = re.sub(r"[^a-z,/+]+", " ", re.sub(r"\(?\b(excl|incl).*", "", text)).strip()
    text = re.sub(r"^(by|mode|trips) | (trips|commuters|count)$", "", text)
    if _NO_TRIP.fullmatch(text):
        return (NO_TRIP,)
    whole = _matching(re.sub(r" *[,/] *", " ", text))
    if whole:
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
    """The modes of the first pattern in `_NAMES` that the whole text matches, or none."""
    return next((modes for pattern, modes in _NAMES.items() if re.fullmatch(pattern, text)), ())


def _quoted(names: Sequence[str]) -> str:
    """Some names in quotes, for a message."""
    return list_some((f'"{name}"' for name in names), 12)
