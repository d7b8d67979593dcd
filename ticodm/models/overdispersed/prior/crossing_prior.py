"""What the model knows of the trips that cross an area's boundary, and its file."""

import hashlib
import json
from functools import cache
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ConfigDict

from ticodm.files.atomic import write_text

SHIPPED_OPEN_PRIOR = Path(__file__).with_name("open_areas.json")

# What is known of the surroundings: their totals, or nothing but (for some) the area's own map.
Knowledge = Literal["surroundings", "map", "nothing"]


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class StayModel(_Part):
    """The log odds that a zone's trip has its other end in the area: a regression."""

    intercept: float
    slopes: dict[str, float]
    ranges: dict[str, tuple[float, float]]  # beyond which a feature has no more effect


class Crossing(_Part):
    """Standard deviations of how true tables depart from the expected crossing trips."""

    level: float  # of the log odds ratio of inside to crossing trips, for the whole area
    zone: float  # shared by the crossing trips of a zone
    cell: float


class OpenPrior(_Part):
    residents: dict[Knowledge, StayModel]
    workers: dict[Knowledge, StayModel]
    # The log of how much likelier a trip is, beyond its length, if it stays inside the boundary.
    pull: float = 0.0
    usual_doubt: float = 1.0  # `doubt` in the districts that the sizes below were fitted on
    with_totals: dict[Knowledge, Crossing]
    with_jobs: dict[Knowledge, Crossing]
    fitted_around: str = ""  # the digest of a prior's core

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json(exclude={"fitted_around"}).encode()).hexdigest()


def save_open_prior(prior: OpenPrior, path: Path) -> None:
    rounded = json.loads(prior.model_dump_json(), parse_float=lambda text: round(float(text), 4))
    write_text(path, json.dumps(rounded, indent=1) + "\n")


@cache
def load_open_prior(path: Path = SHIPPED_OPEN_PRIOR) -> OpenPrior:
    return OpenPrior.model_validate_json(path.read_bytes())
