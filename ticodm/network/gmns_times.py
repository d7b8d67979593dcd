"""The lengths, times and capacities of GMNS links, in units that a network may not state."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pandas as pd
import shapely

from ticodm.errors import InputError
from ticodm.network.links import Congestion, LinkNetwork
from ticodm.network.reading import METRES, Reading, Table, bpr, length_unit
from ticodm.support.arrays import Floats

_KM_PER_HOUR = {"drive": 50.0, "cycle": 15.0, "walk": 5.0}  # where the links give none
_SPEEDS = {"mph": 1609.344, "mi/h": 1609.344, "m/s": 3600.0} | dict.fromkeys(
    ("kph", "kmph", "km/h", "kmh", "km/hr"), 1000.0
)
_MOST_MISMATCH = 1.25  # between stated and drawn lengths; a mile is 1.6 km
_LONGEST_USUAL_LINK = 30  # in miles or km; above it, lengths are in a smaller unit
_BPR = 0.15, 4.0


def link_times(
    network: LinkNetwork, links: Table, config: Mapping[str, str], reading: Reading
) -> LinkNetwork:
    """The network with its lengths, times and penalties."""
    stated, drawn = links.numbers("length"), _drawn_lengths(network)
    unit = _length_unit(stated, drawn, config, reading)
    metres = METRES.get(unit or "")
    lengths = stated if metres is None else np.where(np.isnan(stated), drawn / metres, stated)
    if 0 < (unstated := np.isnan(stated).sum()) < len(stated) and metres:
        reading.remark(f"{unstated:,} links have no length, and are measured on the map")
    times = links.chosen(reading.column)
    if times is None:
        times = links.numbers("vdf_fftt1", "vdf_fftt", "free_flow_time")
        times = (
            times if reading.mode == "drive" and np.nansum(times) else np.full(len(links), np.nan)
        )
    is_minutes = True
    if (is_missing := np.isnan(times)).any():
        links.refuse(is_missing & np.isnan(lengths), "the link has neither a length nor a time")
        speeds = _speeds(links, unit, config, reading)
        times = np.where(is_missing, 60 * lengths / speeds, times)
        is_minutes = bool(unit or np.nanmedian(lengths) < _LONGEST_USUAL_LINK)
        if not unit:
            found = "is taken as hours" if is_minutes else "gives times in no known unit"
            reading.remark(f"length over speed {found}")
    links.refuse(np.isinf(times), "the link takes an infinite time")
    has_lengths = not np.isnan(lengths).any()
    return replace(
        network,
        times=times,
        time_unit="minutes" if is_minutes else None,
        lengths=lengths * (metres or 1) if has_lengths else None,
        length_unit="metres" if metres and has_lengths else None,
        penalties=reading.penalties(links.numbers("toll") * (reading.mode == "drive"), lengths),
    )


def congestion(links: Table, reading: Reading) -> Congestion | None:
    lanes, whole = links.numbers("lanes"), links.numbers("vdf_cap1", "vdf_cap")
    by_lane = links.numbers("capacity") * np.where(lanes > 0, lanes, 1)
    capacities = np.where(whole > 0, whole, by_lane)
    if reading.mode != "drive" or not (capacities > 0).any():
        return None
    column = "VDF_cap" if (whole > 0).any() else "capacity × lanes"
    reading.remark(
        f"a link's capacity is {column}. In GMNS that is for one hour, so a table of a longer "
        "period meets too much congestion. For such a table, give the period's capacity as VDF_cap1"
    )
    growth, powers = (
        np.nan_to_num(links.numbers(f"vdf_{name}1", f"vdf_{name}"), nan=usual)
        for name, usual in zip(("alpha", "beta"), _BPR, strict=True)
    )
    return bpr(capacities, growth, powers)


def _drawn_lengths(network: LinkNetwork) -> Floats:
    """In metres."""
    if network.crs is None or network.positions is None:
        return np.full(len(network), np.nan)
    if network.shapes is not None:
        return np.where(shapely.is_empty(network.shapes), np.nan, shapely.length(network.shapes))
    return np.hypot(*np.diff(network.positions[network.ends], axis=1)[:, 0].T)


def _length_unit(
    stated: Floats, drawn: Floats, config: Mapping[str, str], reading: Reading
) -> str | None:
    both = (stated > 0) & (drawn > 0)
    ratio = np.median(drawn[both] / stated[both]) if both.any() else np.nan
    fitting = [
        u for u, size in METRES.items() if abs(np.log(ratio / size)) < np.log(_MOST_MISMATCH)
    ]
    word = reading.units or config.get("long_length")
    if word:
        unit = length_unit(word)
        if unit is None:
            raise InputError(
                f"The config.csv of {reading.source} has the long_length {word!r}. "
                "Write mile, km, meter or foot."
            )
        if fitting and unit not in fitting:
            reading.remark(
                f"lengths are read as {unit}, as stated, but the map suggests {fitting[0]}"
            )
        return unit
    if np.isnan(stated).all() and not np.isnan(drawn).all():
        reading.remark("it has no lengths, so they are measured on the map")
        return "metres"
    found = f"which fit the map as {fitting[0]}" if fitting else "which are kept as they are"
    reading.remark(
        f"no config.csv gives the unit of its lengths, {found}. --network-units states it"
    )
    return fitting[0] if fitting else None


def _speeds(links: Table, unit: str | None, config: Mapping[str, str], reading: Reading) -> Floats:
    """In the unit of length for each hour."""
    speeds, usual = links.numbers("free_speed"), _KM_PER_HOUR[reading.mode]
    if reading.mode != "drive" or not (speeds > 0).any():
        if unit is None:
            raise InputError(
                f"{reading.source} has no speeds for the mode {reading.mode}, and its lengths have "
                "no unit. Give that as --network-units, or as long_length in config.csv."
            )
        reading.remark(f"every link is taken at {usual:g} km/h")
        return np.full(len(links), 1000 * usual / METRES[unit])
    if (is_missing := ~(speeds > 0)).any():
        known = pd.Series(speeds).mask(is_missing)
        typical = known.groupby(links.words("facility_type")).transform("median")
        speeds = known.fillna(typical).fillna(known.median()).to_numpy()
        reading.remark(
            f"{is_missing.sum():,} links have no free_speed, and get the median of their class"
        )
    if unit is None:
        return speeds
    word = config.get("speed", "").strip().lower()
    if not word:
        word = "mph" if unit in ("miles", "feet") else "km/h"
        reading.remark(f"free_speed is taken as {word}. The speed in a config.csv states it")
    if word not in _SPEEDS:
        raise InputError(
            f"The config.csv of {reading.source} has the speed {word!r}. Write mph or kph."
        )
    return speeds * _SPEEDS[word] / METRES[unit]
