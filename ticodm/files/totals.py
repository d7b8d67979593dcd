"""Checking a file's own total rows and columns against its data."""

import re
from collections.abc import Sequence

import numpy as np

from ticodm.arrays import Floats
from ticodm.errors import InputError
from ticodm.files.table import Table


def check_totals(table: Table, parts: Floats, stated: Floats, names: Sequence[str]) -> None:
    """Refuse unless each column of `parts` sums to its stated total; a blank total passes."""
    sums = np.nansum(parts, axis=0)
    allowed = np.where(np.nansum(parts % 1, axis=0) > 0, 1e-3 * np.abs(sums), 0)
    if re.search(r"\bround(ed|ing)\b", table.remarks, re.IGNORECASE):
        # Each figure was rounded on its own, the total too, so the errors add like noise. The
        # last term is for the slight bias of steps that widen as figures grow.
        noise = np.sqrt(np.nansum(_rounding_step(parts) ** 2, axis=0))
        allowed = noise + _rounding_step(stated) + 0.005 * np.abs(sums)
    wrong = np.flatnonzero(np.abs(sums - stated) > allowed)
    if len(wrong):
        k = wrong[0]
        raise InputError(
            f"{names[k]} is {stated[k]:,.12g}, but the values it covers sum to {sums[k]:,.12g}. "
            "A row may be missing or mistyped: correct it, or delete the total."
        )


def _rounding_step(values: Floats) -> Floats:
    """An upper bound on the steps to which Nomis rounds employment."""
    return np.clip(values / 4, 5, 1000)
