"""What is known of each mode before any totals are seen, and its file."""

import hashlib
from functools import cache
from pathlib import Path

from pydantic import BaseModel, ConfigDict

SHIPPED_MODE_PRIOR = Path(__file__).with_name("modes.json")


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Scatter(_Part):
    """Standard deviations of a segment's log odds about their expected values."""

    origin: float
    destination: float
    cell: float
    curve: float  # of the whole area's slopes on trip length, on staying and on centrality


class ModeCurve(_Part):
    """Coefficients of log odds, on the features of `setting.py`."""

    pair: list[float]
    habit: list[float]
    origin: list[float]
    scatter: Scatter


class Incoming(_Part):
    """People from zones with no totals. By default they have the habits of the residents."""

    # The part of a habit that they lack, if residents choose the mode over driving more than usual.
    lost_above: float = 0
    lost_below: float = 0
    scatter: float = 0  # of the log odds that they all share


class ModePrior(_Part):
    fitted_on: list[str]
    modes: dict[str, ModeCurve]
    incoming: Incoming = Incoming()

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json().encode()).hexdigest()


# Assumed, not fitted. Types of person differ far less in where they go than modes do.
PERSON_SCATTER = Scatter(origin=0.3, destination=0.25, cell=0.15, curve=0.15)
UNKNOWN_MODE_SCATTER = Scatter(origin=0.7, destination=0.6, cell=0.5, curve=0.7)


@cache
def load_mode_prior(path: Path = SHIPPED_MODE_PRIOR) -> ModePrior:
    return ModePrior.model_validate_json(path.read_bytes())
