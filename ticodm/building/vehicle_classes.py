"""Which segments travel on a network, the road space of each, and the links that each may use."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ticodm.errors import InputError, list_some
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.modes import Modes, driven_segments
from ticodm.inputs.vehicles import road_spaces
from ticodm.network.links import LinkNetwork, TravelMode, if_any
from ticodm.network.uses import barred_links, occupants, open_links, uses_of
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Exact, Margin
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Mask
from ticodm.support.vehicles import GOODS, vehicle_kind

_ACTIVE_MODES = {"cycle": "bicycle", "walk": "walk"}  # the mode of the segments on each network


def with_vehicle_classes(
    traffic: Traffic, problem: Problem, inputs: Inputs, book: AccountBook
) -> Traffic:
    """The traffic, with the segments that it carries, their road space and their barred links."""
    mode = inputs.assign_mode or "drive"
    names = problem.space.segments
    modes = dict(zip(names, problem.segments.modes, strict=True)) if problem.segments else {}
    spaces = road_spaces(inputs)
    assigned = _assigned_segments(modes, mode, spaces)
    _report_assigned(modes, assigned, mode, book)
    chosen = tuple(map(names.index, assigned))
    takes_all = len(assigned) == len(modes) and not any(modes.values())
    traffic = replace(traffic, segments=None if takes_all else chosen)
    if mode != "drive":
        if spaces:
            book.not_used("pcu", f"the {mode} network is never congested")
        return traffic
    traffic = replace(traffic, pcu=_pcu(names, spaces))
    _report_road_space(traffic, assigned, spaces, book)
    if traffic.loadings:  # or else the user's own assignment has chosen the links
        _report_uses(traffic.network, assigned, book)
        traffic = replace(traffic, barred=barred_links(traffic.network, names, chosen))
    return with_access(without_idle_uses(traffic, names), names, class_ends(problem), book)


def without_idle_uses(traffic: Traffic, names: Sequence[str]) -> Traffic:
    """The traffic without its network's uses, unless they bar a link to a class of vehicle.

    `names` are those of all the segments. Without an assignment, only goods vehicles count.
    """
    network = traffic.network
    goods = [segment for segment, name in enumerate(names) if vehicle_kind(name) in GOODS]
    barred = traffic.barred if traffic.is_assigned else barred_links(network, names, goods)
    if network.uses is None or barred is not None:
        return traffic
    return replace(traffic, network=replace(network, uses=None))


# The segments on the network


def _assigned_segments(
    modes: Mapping[str, Modes], mode: TravelMode, vehicles: Collection[str]
) -> list[str]:
    """The segments that travel on this mode's network. `vehicles` have a stated road space."""
    if mode == "drive":
        assigned = driven_segments(modes, vehicles)
    elif any(modes.values()) or any(vehicle_kind(name) in GOODS for name in modes):
        wanted = _ACTIVE_MODES[mode]
        assigned = [name for name in modes if wanted in (modes[name] or (vehicle_kind(name),))]
    else:
        assigned = list(modes)
    if modes and not assigned:
        raise InputError(
            f"None of the segments {list_some(modes)} uses the {mode} network. "
            "Choose another --assign-mode, or name their modes with --segment-mode."
        )
    return assigned


def _report_assigned(
    modes: Mapping[str, Modes], assigned: Sequence[str], mode: TravelMode, book: AccountBook
) -> None:
    """Note the segments that are assigned, and warn of those that are left off on a guess."""
    is_told_apart = any(modes.values()) or any(map(vehicle_kind, modes))
    if len(assigned) == len(modes) and not is_told_apart:
        book.notes.append(
            f"All trips are assigned to the {mode} network. To assign only those of "
            "that mode, give totals by mode as --segments."
        )
        return
    book.notes.append(f"The {mode} network carries the trips of {_quoted(assigned)}.")
    left_off = [name for name in modes if name not in assigned]
    if mode == "drive":
        # A table of `hov` may hold people or their vehicles.
        unknown = [name for name in left_off if occupants(name) or not modes[name]]
        doubtful = [name for name in unknown if vehicle_kind(name) != "bicycle"]
        advice = "If they are motor vehicles, give each its road space with --pcu CLASS=X"
    else:
        doubtful = [name for name in left_off if not (modes[name] or vehicle_kind(name))]
        advice = "Name their modes with --segment-mode NAME=MODE"
    if doubtful:
        book.warn(
            f"The trips of {_quoted(doubtful)} are left off the {mode} network, as they are not "
            f"known to use it. {advice}."
        )


# Road space


def _pcu(names: Sequence[str], spaces: Mapping[str, float]) -> Floats | None:
    """(segment,): each one's passenger car units, or None if all are one."""
    pcu = np.array([spaces.get(name, 1.0) for name in names])
    return pcu if (pcu != 1).any() else None


def _report_road_space(
    traffic: Traffic, assigned: Sequence[str], spaces: Mapping[str, float], book: AccountBook
) -> None:
    """Say which goods vehicles count as one car, or why the stated `spaces` play no part."""
    if traffic.network.congestion and not traffic.route_shares:
        unstated = [name for name in assigned if vehicle_kind(name) in GOODS and name not in spaces]
        if unstated:
            book.notes.append(
                f"A vehicle of {_quoted(unstated)} takes the road space of one car. "
                "Give another with --pcu CLASS=X."
            )
    elif spaces:
        why = "the routes are given" if traffic.route_shares else "the network has no capacities"
        # Cars and goods vehicles are assigned in any case.
        if all(vehicle_kind(name) in ("car", *GOODS) for name in spaces):
            book.not_used("pcu", why)
        else:
            book.notes.append(f"--pcu only says which segments are assigned, as {why}.")


# The links that each class may use


def _report_uses(network: LinkNetwork, assigned: Sequence[str], book: AccountBook) -> None:
    """Say how the links of each class differ from the cars', or that they are assumed not to."""
    is_for_cars = network.is_for_cars
    named = [] if network.uses is None else network.uses.names.tolist()
    unnamed = []
    for name in assigned:
        uses = uses_of(name, named)
        is_open = open_links(name, network.uses, is_for_cars)
        barred = np.count_nonzero(is_for_cars & ~is_open)
        more = np.count_nonzero(is_open & ~is_for_cars)
        if barred or more:
            book.notes.append(
                f'"{name}" goes by the network\'s use {" or ".join(uses)}. It is barred from '
                f"{barred:,} of the cars' directed links, and may use {more:,} that cars may not."
            )
        elif not uses and vehicle_kind(name) in (*GOODS, "bus"):
            unnamed.append(name)
    if unnamed:
        book.notes.append(
            f"The network does not say where {_quoted(unnamed)} may go, so the links for cars are "
            "taken to be open to them."
        )


def class_ends(problem: Problem) -> list[Mask]:
    """For the origins and the destinations, (zone, segment): where each segment may have trips.

    It has none only where an exact total says so, in a zone that has trips of another segment.
    """
    ends = [np.ones((size, len(problem.space.segments)), bool) for size in problem.shape]
    exact_margins = [sums.of for sums in problem.select(Margin, Exact)]
    for axis, totals in enumerate(problem.segments.totals if problem.segments else ()):
        if totals is not None and Margin.of_side(axis) in exact_margins:
            inside = problem.space.inside[axis]
            ends[axis][inside] = (totals[inside] > 0) | ~totals[inside].any(1, keepdims=True)
    return ends


def with_access(
    traffic: Traffic, names: Sequence[str], ends: Sequence[Mask], book: AccountBook | None
) -> Traffic:
    """The traffic with the barred links opened that a class needs, to go wherever cars can.

    `ends` are as `class_ends` gives them. Any `book` is told of those links.
    """
    if traffic.barred is None or traffic.loadings is None:
        return traffic
    from ticodm.network.paths import unavoidable_links

    network = traffic.network
    barred = traffic.barred.copy()
    for segment, name in enumerate(names):
        class_zones = [side[:, segment] for side in ends]
        is_opened = unavoidable_links(network, traffic.loadings, barred[segment], class_zones)
        barred[segment] &= ~is_opened
        if book is None or not is_opened.any():
            continue
        link_ids = list_some(dict.fromkeys(network.link_ids[is_opened].tolist()))
        finding = (
            f'"{name}" has no other route to or from some zones, so it may use '
            f"{is_opened.sum():,} directed links from which it is barred ({link_ids})."
        )
        if network.frontage is None:
            book.warn(f"{finding} Check the uses of the links around them.")
        else:  # a map's bans usually allow for access
            book.notes.append(finding)
    return replace(traffic, barred=if_any(barred))


def _quoted(names: Sequence[str]) -> str:
    """All the names in quotes, for a message."""
    return ", ".join(f'"{name}"' for name in names)
