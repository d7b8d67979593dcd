"""Checking a file's own totals against the figures that they cover."""

import re
from collections.abc import Sequence

import numpy as np

from ticodm.errors import InputError
from ticodm.files.tabular.sheet import Sheet
from ticodm.support.arrays import Floats

_ROUNDED = re.compile(r"\bround(ed|ing)\b|gerundet|rundung|arrondi|redonde|afgerond|arrotond", re.I)
_PERTURBED = re.compile(
    r"perturb|\brandom|\bnoise\b|confidential|privacy|cell[ -]key|geheimhalt|"
    r"\bnot (\w+ )?(add|sum|equal|match)\b",
    re.IGNORECASE,
)
_MOST_PERTURBED = 5  # the change to one figure
_STEPS = (100, 10, 5, 1, 0.1, 0.01, 1e-3, 1e-4, 1e-6)


def check_totals(
    sheet: Sheet, parts: Floats, stated: Floats, names: Sequence[str], *, whole: bool = True
) -> None:
    """Refuse unless each column of `parts` sums to its stated total; a blank total passes.

    Figures that need not be `whole` may have been rounded to whole numbers.
    """
    sums, step = np.nansum(parts, axis=0), min(last_digit(parts), 1)
    allowed = np.where(np.nansum(parts % 1, axis=0) > 0, 1e-3 * np.abs(sums), 0)
    if step < 1 or not whole:
        allowed = np.maximum(allowed, rounding_error(step, len(parts), stated))
    # Each figure was changed on its own, the total too, so the errors add like noise. The last
    # term is for the slight bias of steps that widen as figures grow, or of small counts zeroed.
    if _PERTURBED.search(sheet.remarks):
        allowed = _MOST_PERTURBED * np.sqrt(len(parts) + 1) + 0.005 * np.abs(sums)
    if _ROUNDED.search(sheet.remarks):
        noise = np.sqrt(np.nansum(_rounding_step(parts) ** 2, axis=0))
        allowed = noise + _rounding_step(stated) + 0.005 * np.abs(sums)
    gaps = np.abs(sums - stated)
    wrong = np.flatnonzero(gaps > allowed)
    if len(wrong):
        k = wrong[0]
        raise InputError(
            f"{names[k]} is {stated[k]:,.12g}, but the values it covers sum to {sums[k]:,.12g}. "
            "A row may be missing or mistyped: correct it, or delete the total."
        )
    if (gaps >= 1).any():
        sheet.remark(
            "its totals differ from the sums of its figures, by no more than rounding or "
            "perturbation explains. The figures are used"
        )


def last_digit(values: Floats) -> float:
    """The largest step to which these figures may have been rounded."""
    some = values.flat[:10_000]
    some = some[np.isfinite(some)]
    fits = (step for step in _STEPS if np.allclose(some / step, np.round(some / step), 0, 1e-6))
    return next(fits, 1e-9)


def rounding_error(step: float, parts: int, stated: Floats) -> float:
    """How far a total may be from the sum of its rounded parts: four standard deviations."""
    own = min(last_digit(stated), max(step, 1)) / 2
    return float(step * min(parts / 2, 1.2 * parts**0.5) + own) * (1 + 1e-6)


def _rounding_step(values: Floats) -> Floats:
    """An upper bound on the steps to which Nomis rounds employment."""
    return np.clip(values / 4, 5, 1000)
