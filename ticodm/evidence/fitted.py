"""What the censuses of England and Wales show of old matrices and of bands, and its file."""

import json
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from ticodm.files.writing import write_text

SHIPPED_FIGURES = Path(__file__).with_name("evidence.json")


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Drift(_Part):
    """How districts changed from 2011 to 2021."""

    correlations: tuple[float, float, float]  # of the field's first three parts
    size: float  # the standard deviation of the change in a zone's log total
    level: float  # and of that in an area's log odds ratio of inside to crossing trips
    term_sizes: list[float]  # of the coefficients, in the prior that this was fitted around
    noise_sizes: tuple[float, float]  # of its independent and its smooth noise


class BandFit(_Part):
    """The fields of a `Spread` and of its `Errors`."""

    spread: dict[str, float]
    errors: dict[str, float]


class EvidenceFigures(_Part):
    """Bands have one fit for zones with population centres, and one for bare polygons."""

    drift: Drift
    bands_with_centres: BandFit
    bands_without: BandFit
    fitted_around: str  # the digest of a prior's core

    def bands(self, *, has_centres: bool) -> BandFit:
        return self.bands_with_centres if has_centres else self.bands_without


def save_figures(figures: EvidenceFigures, path: Path) -> None:
    """A few dozen districts support two digits."""
    rounded = json.loads(figures.model_dump_json(), parse_float=lambda x: float(f"{float(x):.2g}"))
    write_text(path, json.dumps(rounded, indent=1) + "\n")


FIGURES = EvidenceFigures.model_validate_json(SHIPPED_FIGURES.read_bytes())
