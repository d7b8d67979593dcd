"""Lining up a true table with a problem's zones, for scoring."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ticodm.arrays import Ints
from ticodm.errors import InputError
from ticodm.files.ids import check_covered
from ticodm.problem.labelled import as_pairs


def align_truth(truth: Any, origins: Sequence[str], destinations: Sequence[str]) -> Ints:
    """The true counts of these zones. Pairs that are not listed are zero; other zones are cut."""
    pairs = as_pairs(truth, "truth", counts=True)
    if pairs.blank:
        raise InputError(
            f"{pairs.source}, {pairs.blank}: the count is missing. "
            "A true table needs every cell; write 0 for none."
        )
    listed = {*pairs.origins, *pairs.destinations}
    check_covered([*origins, *destinations], listed, "the reconstruction", pairs.source)
    table = pairs.on(origins, destinations, 0).astype(np.int64)
    if not table.any():
        raise InputError(
            f"{pairs.source} has no trips from these origins to these destinations. "
            "Check that it is the right table, with origins first."
        )
    return table
