"""Which count stations are kept for validation, and so are hidden from the fit."""

import hashlib

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.network.links import PlacedCounts
from ticodm.support.arrays import Labels, Mask

CALIBRATION, VALIDATION = "calibration", "validation"


def held_out_by_share(stations: Labels, share: float, source: str) -> Mask:
    """(count,): whether each count's station is in a random `share` of the stations.

    They are ranked by a hash of their names, so nothing else has a say, and a larger share holds a
    smaller one. At least one is held out, and at least one is not.
    """
    names = sorted(set(stations.tolist()), key=lambda name: hashlib.sha256(name.encode()).digest())
    if len(names) < 2:
        raise InputError(
            f"--hold-out needs two count stations or more, but all the usable counts of {source} "
            f"are at one ({names[0]}). Leave it out, or tell them apart by a column `station`."
        )
    held = int(np.clip(np.floor(share * len(names) + 0.5), 1, len(names) - 1))
    return np.isin(stations, names[:held])


def held_out_by_use(uses: pd.Series, stations: Labels, source: str) -> Mask:
    """(count,): whether each count's station is marked for validation.

    `uses` has the use of each row, indexed by its count. A blank follows the rest of its station,
    and a station with only blanks is for calibration.
    """
    of_rows = stations[uses.index]
    validating = set(of_rows[uses == VALIDATION].tolist())
    mixed = sorted(validating.intersection(of_rows[uses == CALIBRATION].tolist()))
    if mixed:
        raise InputError(
            f"{source} uses the station {list_some(mixed)} for both calibration and validation, "
            "so the fit would see what it is tested on. Give each station one use. Unless a "
            "column `station` says otherwise, a road's two directions are one, and so are a "
            "junction's turns."
        )
    is_held_out = np.isin(stations, list(validating))
    if is_held_out.all():
        raise InputError(
            f"Every usable count of {source} is for validation, so none is left to fit. Mark some "
            "as calibration."
        )
    return is_held_out


def with_remainders(
    is_chosen: Mask,
    remainders: list[tuple[int, int]],
    uses: pd.Series,
    placed: PlacedCounts,
    source: str,
) -> Mask:
    """(count,): the chosen counts, and the station of any that is worked out from a held-out one.

    Each of `remainders` is a count that is a screenline's total less some others, and one of
    those others. `uses` is as in `held_out_by_use`.
    """
    is_held_out = is_chosen.copy()
    while exposed := [rest for rest, part in remainders if is_held_out[part] > is_held_out[rest]]:
        is_held_out |= np.isin(placed.stations, placed.stations[exposed])
        if is_held_out.all() or (uses[is_held_out[uses.index]] == CALIBRATION).any():
            raise InputError(
                f"{source}: {list_some(placed.names[exposed])} is a total less a count that is "
                "kept for validation, so no fit may see it. But its station is marked for "
                "calibration, or no other is left. Give all the rows of that screenline one use, "
                "or delete its total."
            )
    return is_held_out
