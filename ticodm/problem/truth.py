"""Lining up a true table with a problem's zones, for scoring."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ticodm.arrays import Ints
from ticodm.errors import InputError
from ticodm.files.ids import unmatched
from ticodm.problem.labelled import as_pairs


def align_truth(truth: Any, origins: Sequence[str], destinations: Sequence[str]) -> Ints:
    """The true counts of these zones. Pairs that are not listed are zero; other zones are cut."""
    pairs = as_pairs(truth, "truth", counts=True)
    if pairs.blank:
        raise InputError(
            f"{pairs.source}, {pairs.blank}: the count is missing. "
            "A true table needs every cell; write 0 for none."
        )
    for zones, listed in ((origins, pairs.origins), (destinations, pairs.destinations)):
        missing = [zone for zone in zones if zone not in listed]
        # A long table leaves out an empty zone, but then it has no foreign one in its place.
        if missing and not set(listed) <= set(zones):
            elsewhere = set(pairs.origins) | set(pairs.destinations)
            if missing := [zone for zone in missing if zone not in elsewhere]:
                raise unmatched(
                    missing, source="the reconstruction", lacking=pairs.source, available=[*listed]
                )
    table = pairs.on(origins, destinations, 0).astype(np.int64)
    if not table.any():
        raise InputError(
            f"{pairs.source} has no trips from these origins to these destinations. "
            "Check that it is the right table, with origins first."
        )
    return table
