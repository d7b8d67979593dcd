"""Kinds of vehicle, by the names that counts, segments and networks give them."""

import re
from typing import Literal, TypeAlias

VehicleKind: TypeAlias = Literal["car", "lgv", "hgv", "bus", "motorcycle", "bicycle"]
GOODS = ("lgv", "hgv")  # the kinds of goods vehicle, light and heavy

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
