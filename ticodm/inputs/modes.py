"""Which segments are modes of travel or classes of vehicle, by their names."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypeAlias

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import PEOPLE, Omission, omission

# The census's ten modes, which the prior knows. A segment is one or several of them.
MODES = (
    *("light_rail", "train", "bus", "taxi", "motorcycle"),
    *("car", "passenger", "bicycle", "walk", "other"),
)
NO_TRIP = "none"

Modes: TypeAlias = tuple[str, ...]
VehicleKind: TypeAlias = Literal["car", "lgv", "hgv", "bus", "motorcycle", "bicycle"]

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

# The phrases that name each kind of vehicle. Of two that overlap, the earlier kind takes the words.
_VEHICLES: dict[VehicleKind, str] = {
    "motorcycle": r"motor ?(cycle|bike)|moped|(motor )?scooter|ptw|(powered )?two wheele[dr]",
    "bicycle": r"(pedal |push |e )?(bicycle|bike|cycle)|cyclist",
    "bus": r"(mini|school |transit )?bus|coach|psv",
    "lgv": r"light (duty )?(goods|commercial|truck)|(delivery )?van|lgv|lcv|pick ?up( truck)?",
    "hgv": r"truck|trk|lorry|lorrie|[hmo]gv|hcv|hdv|hv|lkw|[sm]ut|heavy|heavie|goods|freight"
    r"|artic(ulated)?|rigid|semi|(tractor )?trailer|(single|multi) unit|combination",
    "car": r"(passenger |private )?(car|auto(mobile)?)( driver)?|pkw|taxi(cab)?|sov|hov"
    r"|car ?pool|drive alone|shared ride",
}
# Words that narrow a class of vehicle or join two, and do not change its kind.
_VEHICLE_DETAILS = re.compile(
    r"\d+|all|and|or|more|plus|other|total|motor|veh(icle)?s?|axles?|class|duty|medium|large|trips"
)


def vehicle_kind(name: str) -> VehicleKind | None:
    """The one kind of vehicle that a name such as `cars_and_taxis` or `OGV1` stands for.

    It is None if the name has several kinds, as "Car, truck, or van" has, or any word that is not
    about vehicles, as "no car" and "truck drivers" have.
    """
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()
    text = " ".join(re.findall(r"[^\W\d_]+|\d+", spaced))
    if re.match(r"\d+ (?!.*axle)", text):  # "2 cars" are those of a household
        return None
    kinds: list[VehicleKind] = []
    for kind, phrases in _VEHICLES.items():
        text, matches = re.subn(rf"\b({phrases})(e?s)?\b", "", text)
        if matches:
            kinds.append(kind)
    is_understood = all(_VEHICLE_DETAILS.fullmatch(word) for word in text.split())
    return kinds[0] if is_understood and len(kinds) == 1 else None


def modes_of(
    names: Sequence[str], mapping: Mapping[str, Any] | None, notes: list[str]
) -> dict[str, Modes]:
    """The modes of each segment that makes trips; none for a segment that is not a mode.

    `mapping` is the user's choice of modes by segment, which overrides what the names suggest. How
    the segments were read is appended to `notes`.
    """
    chosen = _chosen(names, mapping)
    by_segment = _recognised([name for name in names if name not in chosen])
    are_modes = any(modes not in ((NO_TRIP,), ("other",)) for modes in chosen.values())
    are_modes = are_modes or _are_modes(by_segment)
    by_segment = (by_segment if are_modes else dict.fromkeys(by_segment, ())) | chosen
    by_segment = {name: by_segment[name] for name in names if by_segment[name] != (NO_TRIP,)}
    if not by_segment:
        raise InputError(
            "None of the segments makes a trip. Give the modes by which people travel."
        )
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
