"""Which links each class of vehicle may use, by the uses that a network names."""

import re
from collections.abc import Collection, Iterable, Sequence

import numpy as np

from ticodm.network.links import LinkNetwork, Uses, if_any
from ticodm.support.arrays import Ints, Mask
from ticodm.support.vehicles import VehicleKind, vehicle_kind

EVERY_USE = "all"
_FAR_NAMES: dict[str, VehicleKind] = {"delivery": "lgv"}  # uses whose names are not of vehicles


def listed_uses(
    codes: Ints, lists: Sequence[set[str]], is_for_cars: Mask, defined: Collection[str] = ()
) -> Uses:
    """The uses of links that each list theirs, as `lists[codes[link]]`. More may be `defined`.

    Many networks write `auto` for all general traffic, and name lorries only on links of their own.
    So a use that is never listed beside cars, and that most of their links lack, gets those too.
    """
    names = sorted(set(defined).union(*lists) - {EVERY_USE})
    is_general = np.array([EVERY_USE in listed for listed in lists], bool)[codes]
    is_open = np.zeros((len(names), len(codes)), bool)
    for use, name in enumerate(names):
        is_listed = np.array([name in listed for listed in lists], bool)[codes]
        is_open[use] = is_listed | is_general
        is_rare = 2 * (is_open[use] & is_for_cars).sum() < is_for_cars.sum()
        if is_rare and not (is_listed & is_for_cars).any():
            is_open[use] |= is_for_cars
    return Uses(np.array(names, str), is_open)


def uses_of(segment: str, uses: Iterable[str]) -> list[str]:
    """The uses that a segment goes by: that of its name, or else all those of its kind of vehicle.

    A car pool goes by the uses for as many people as it has, or fewer. Other cars have no kind.
    """
    names = list(uses)
    if occupants(segment):
        return [use for use in names if 0 < occupants(use) <= occupants(segment)]
    by_name = [use for use in names if _stem(use) == _stem(segment)]
    kind = vehicle_kind(segment)
    if by_name or kind in (None, "car"):
        return by_name
    return [use for use in names if _FAR_NAMES.get(use, vehicle_kind(use)) == kind]


def open_links(segment: str, uses: Uses | None, is_for_cars: Mask) -> Mask:
    """(link,): those that a segment may use. They are the cars' if the network has no use for it.

    A kind of car, such as a taxi, has the cars' links as well as its own.
    """
    names = [] if uses is None else uses_of(segment, uses.names.tolist())
    if uses is None or not names:
        return is_for_cars
    is_open = uses.is_open[np.isin(uses.names, names)].any(0)
    return np.asarray(is_open | is_for_cars if vehicle_kind(segment) == "car" else is_open)


def open_to_any(segments: Iterable[str], uses: Uses, is_for_cars: Mask) -> Mask:
    """(link,): those that cars or any of these segments may use."""
    by_segment = [open_links(segment, uses, is_for_cars) for segment in segments]
    return np.asarray(np.any([is_for_cars, *by_segment], axis=0))


def barred_links(
    network: LinkNetwork, segments: Sequence[str], assigned: Sequence[int]
) -> Mask | None:
    """(segment, link): the links that the `assigned` segments may not use, or None if none."""
    barred = np.zeros((len(segments), len(network)), bool)
    for segment in assigned:
        barred[segment] = ~open_links(segments[segment], network.uses, network.is_for_cars)
    return if_any(barred)


def _stem(name: str) -> str:
    """A name without its case, punctuation or plural."""
    return re.sub(r"[\W_]+", "", name.casefold()).removesuffix("s")


def occupants(name: str) -> int:
    """The fewest people in a high-occupancy vehicle such as `hov3+`, or zero for another name."""
    match = re.fullmatch(r"hov(\d*)(plu)?", _stem(name))
    return int(match[1] or 2) if match else 0
