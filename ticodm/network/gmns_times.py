"""The lengths, times and capacities of a GMNS network's links.

A network may not state its units, so these are inferred with a note, and checked against the map.
"""

import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.tabular.headed import Headed, part_name
from ticodm.network.links import Congestion, LinkNetwork
from ticodm.network.reading import (
    BPR_GROWTH,
    BPR_POWER,
    KM_PER_HOUR,
    METRES,
    NetworkReading,
    drawn_lengths,
    length_unit,
    metres_by_map,
    unit_of_size,
)
from ticodm.support.arrays import Floats, Labels, Mask

# The metres an hour in each unit of speed.
_SPEEDS = {"mph": 1609.344, "mi/h": 1609.344, "m/s": 3600.0} | dict.fromkeys(
    ("kph", "kmph", "km/h", "kmh", "km/hr"), 1000.0
)
_LONGEST_USUAL_LINK = 30  # in miles or km; above it, lengths are in a smaller unit
_IMPOSSIBLE_MISMATCH = 100  # between two units, as when feet are stated to be miles
_MOSTLY = 0.9  # of the links, that must follow a rule for it to be the file's

# The headings of each column, best first.
_TIMES = ("vdf_fftt1", "vdf_fftt", "free_flow_time")
_WHOLE_CAPACITIES = ("vdf_cap1", "vdf_cap")
_GROWTH = ("vdf_alpha1", "vdf_alpha")
_POWERS = ("vdf_beta1", "vdf_beta")


class LinkColumns(NamedTuple):
    """The headings under which a table of links has its measures, and any units that they name."""

    length: str
    length_unit: str | None  # a key of `METRES`
    speed: str
    speed_unit: str | None  # a key of `_SPEEDS`
    time: str
    whole_capacity: str
    growth: str
    power: str


def link_columns(links: Headed, reading: NetworkReading, *, is_aequilibrae: bool) -> LinkColumns:
    """Choose the column of each measure. AequilibraE passes on some columns of its own."""

    def first_filled(names: tuple[str, ...], of_aequilibrae: tuple[str, ...] = ()) -> str:
        names += of_aequilibrae if is_aequilibrae else ()
        return next(filter(links.has_values, names), names[0])

    named = reading.column.value
    return LinkColumns(
        *_with_unit(links, "length", "length|distance", length_unit),
        *_with_unit(links, "free_speed", "free_speed|speed", _speed_unit),
        part_name(named) if named else first_filled(_TIMES, ("travel_time",)),
        first_filled(_WHOLE_CAPACITIES),
        first_filled(_GROWTH, ("alpha", "b")),
        first_filled(_POWERS, ("beta", "power")),
    )


def _with_unit(
    links: Headed, usual: str, measure: str, unit_of: Callable[[str], str | None]
) -> tuple[str, str | None]:
    """A measure's `usual` heading, or else one that names a unit, and that unit if there is one.

    Such a heading is the unit alone, as in `feet`, or follows the pattern `measure`, as in
    `length (ft)` or `speed_mph`.
    """
    if not links.has_values(usual):
        for heading in filter(links.has_values, links.headings):
            unit = unit_of(re.sub(f"^({measure})", "", heading).strip("_()[]"))
            if unit and len(heading) > 1:
                return heading, unit
    return usual, None


def _speed_unit(word: str) -> str | None:
    """The key of `_SPEEDS` that a word such as `mph` or `km_h` means, or None."""
    word = word.strip().lower().replace("_", "/")
    return word if word in _SPEEDS else None


def with_times(
    network: LinkNetwork,
    links: Headed,
    columns: LinkColumns,
    config: Mapping[str, str],
    reading: NetworkReading,
) -> LinkNetwork:
    """The network with its lengths, free-flow times and penalties. `links` has a row for each.

    A time comes from the column that the user named, or a column of free-flow times, or else from
    length over speed. `config` is the row of config.csv.
    """
    stated = links.non_negative(columns.length)
    links.refuse_row(np.isinf(stated), "the link has an infinite length")
    drawn = drawn_lengths(network)
    unit = _length_unit(stated, drawn, columns.length_unit or config.get("long_length"), reading)
    metres = METRES.get(unit or "")
    lengths = stated if metres is None else np.where(np.isnan(stated), drawn / metres, stated)
    unstated = np.isnan(stated).sum()
    if 0 < unstated < len(stated) and metres:
        reading.remark(f"{unstated:,} links have no length, and are measured on the map")
    times = reading.named_times(links)
    if times is None:
        times = links.non_negative(columns.time)
        if reading.mode != "drive" or not np.nansum(times):
            times = np.full(len(links), np.nan)
        else:
            reading.remark(f"its free-flow times are {columns.time}, taken as minutes")
    is_minutes = True
    is_missing = np.isnan(times)
    if is_missing.any():
        links.refuse_row(is_missing & np.isnan(lengths), "the link has neither a length nor a time")
        speeds = _speeds(
            network,
            links.non_negative(columns.speed),
            unit,
            columns.speed_unit or config.get("speed"),
            reading,
        )
        times = np.where(is_missing, 60 * lengths / speeds, times)
        is_minutes = bool(unit or np.nanmedian(lengths) < _LONGEST_USUAL_LINK)
        if not unit:
            finding = "is taken as hours" if is_minutes else "gives times in no known unit"
            reading.remark(f"length over speed {finding}")
    links.refuse_row(np.isinf(times), "the link takes an infinite time")
    has_lengths = not np.isnan(lengths).any()
    return replace(
        network,
        times=times,
        time_unit="minutes" if is_minutes else None,
        lengths=lengths * (metres or 1) if has_lengths else None,
        length_unit="metres" if metres and has_lengths else None,
        penalties=reading.penalties(
            links.non_negative("toll") * (reading.mode == "drive"), lengths
        ),
    )


def _length_unit(
    stated: Floats, drawn: Floats, in_file: str | None, reading: NetworkReading
) -> str | None:
    """The unit of the `stated` lengths, as a key of `METRES`, or None if it cannot be told.

    It is the user's, or the one named `in_file`, or else the one that fits the metres `drawn`.
    """
    fitting = unit_of_size(metres_by_map(stated, drawn))
    word = reading.units or in_file
    if word:
        unit = length_unit(word)
        if unit is None:
            raise InputError(
                f"The config.csv of {reading.source} has the long_length {word!r}. "
                "Write mile, km, meter or foot."
            )
        sizes = METRES[unit], METRES[fitting or unit]
        if not reading.units and max(sizes) > _IMPOSSIBLE_MISMATCH * min(sizes):
            raise InputError(
                f"{reading.source} says that its lengths are in {unit}, but the map shows that "
                f"they are in {fitting}. Correct it, or give --network-units {fitting}."
            )
        reading.check_length_unit(unit, stated, drawn)
        return unit
    if np.isnan(stated).all() and not np.isnan(drawn).all():
        reading.remark("it has no lengths, so they are measured on the map")
        return "metres"
    finding = f"which fit the map as {fitting}" if fitting else "which are kept as they are"
    reading.remark(
        f"no config.csv gives the unit of its lengths, {finding}. --network-units states it"
    )
    return fitting


def _speeds(
    network: LinkNetwork,
    speeds: Floats,
    unit: str | None,
    word: str | None,
    reading: NetworkReading,
) -> Floats:
    """The links' stated `speeds`, whose unit is any `word`, in `unit`s of length an hour.

    A gap takes the median of its class. Cyclists and walkers have one speed on every link.
    """
    usual = KM_PER_HOUR[reading.mode]
    if reading.mode != "drive" or not (speeds > 0).any():
        if unit is None:
            raise InputError(
                f"{reading.source} has no speeds for the mode {reading.mode}, and its lengths have "
                "no unit. Give that as --network-units, or as long_length in config.csv."
            )
        reading.remark(f"every link is taken at {usual:g} km/h")
        return np.full(len(speeds), 1000 * usual / METRES[unit])
    is_missing = ~(speeds > 0)
    if is_missing.any():
        known = pd.Series(speeds).mask(is_missing)
        kinds = np.zeros(len(speeds)) if network.kinds is None else network.kinds
        typical = known.groupby(kinds).transform("median")
        speeds = known.fillna(typical).fillna(known.median()).to_numpy()
        reading.remark(
            f"{is_missing.sum():,} links have no free_speed, and get the median of their class"
        )
    if unit is None:
        return speeds
    if not word:
        word = "mph" if unit in ("miles", "feet") else "km/h"
        reading.remark(f"free_speed is taken as {word}. The speed in a config.csv states it")
    speed_unit = _speed_unit(word)
    if speed_unit is None:
        raise InputError(
            f"The config.csv of {reading.source} has the speed {word!r}. Write mph or kph."
        )
    return speeds * _SPEEDS[speed_unit] / METRES[unit]


# Capacities


def link_congestion(
    network: LinkNetwork,
    links: Headed,
    columns: LinkColumns,
    is_road: Mask,
    tool: str | None,
    reading: NetworkReading,
) -> Congestion | None:
    """The links' BPR functions for cars, or None for another mode or if no link has a capacity.

    `is_road` marks the links that are not connectors. `tool` names the program that wrote the
    file, if that is one whose `capacity` is for all the lanes together, against the specification.
    """
    whole = links.non_negative(columns.whole_capacity)
    stated = links.non_negative("capacity")
    if reading.mode != "drive" or not ((whole > 0) | (stated > 0)).any():
        return None
    lanes = links.non_negative("lanes")
    kinds = np.full(len(links), "") if network.kinds is None else network.kinds
    widths = np.where(lanes > 0, lanes, 1)
    if tool:
        meaning = f"capacity alone, as {tool} writes that for all its lanes together"
    elif _grow_with_lanes(stated[is_road], lanes[is_road], kinds[is_road]):
        meaning = "capacity alone, as in each class that is already in proportion to the lanes"
    else:
        meaning = "capacity × lanes"
        stated = stated * widths
    reading.remark(
        f"a link's capacity is {'VDF_cap' if (whole > 0).any() else meaning}. In GMNS that is for "
        "one hour, which suits a run with --period. Without that, a longer table meets too much "
        "congestion unless VDF_cap1 has its whole capacity"
    )
    reading.check_lane_capacities(
        (stated / widths)[is_road & (lanes > 0) & ~(whole > 0)],
        "If capacity is for a whole link or for a longer period, head that column VDF_cap1",
    )
    capacities = np.where((whole > 0) | np.isnan(stated), whole, stated)
    growth = np.nan_to_num(links.non_negative(columns.growth), nan=BPR_GROWTH)
    powers = np.nan_to_num(links.non_negative(columns.power), nan=BPR_POWER)
    return reading.congestion(capacities, growth, powers, network.link_ids, is_road)


def _grow_with_lanes(capacities: Floats, lanes: Floats, kinds: Labels) -> bool:
    """Whether, in the classes whose lanes vary, links of every width have the same for each lane.

    Capacities that do so are those of whole links. All three arrays are by link.
    """
    roads = pd.DataFrame({"capacity": capacities, "lanes": lanes, "kind": kinds})
    roads = roads[(capacities > 0) & (lanes > 0)]
    by_width = (roads["capacity"] / roads["lanes"]).groupby([roads["kind"], roads["lanes"]])
    widths = by_width.agg(["median", "size"])
    classes = widths.groupby(level="kind").agg(
        least=("median", "min"),
        most=("median", "max"),
        widths=("size", "size"),
        links=("size", "sum"),
    )
    varied = classes[classes["widths"] > 1]
    is_constant = np.isclose(varied["least"], varied["most"], rtol=0.02)
    return bool(len(varied)) and np.average(is_constant, weights=varied["links"]) >= _MOSTLY
