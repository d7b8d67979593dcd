"""The fitted figures that interpret base tables and bands, and their file, `evidence.json`.

They come from the censuses of England and Wales.
"""

import json
from pathlib import Path

from pydantic import BaseModel, ConfigDict

from ticodm.files.writing import write_text

_SHIPPED_FIGURES = Path(__file__).with_name("evidence.json")


class _Part(BaseModel):
    """A part of the file: read-only, with no unknown keys and only finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Drift(_Part):
    """How districts' commuting changed from 2011 to 2021, which a base table is taken to match."""

    correlations: tuple[float, float, float]  # of the field's first three parts
    size: float  # the standard deviation of the change in a zone's log total
    level: float  # and of that in an area's log odds ratio of inside to crossing trips
    term_sizes: list[float]  # of the coefficients, in the prior that this was fitted around
    noise_sizes: tuple[float, float]  # of its independent and its smooth noise


class BandFit(_Part):
    """How trips spread over bands, and the errors of that: two classes of `bands.py`, by field."""

    spread: dict[str, float]
    errors: dict[str, float]


class EvidenceFigures(_Part):
    """The whole file. Bands have one fit for zones with population centres, and one without."""

    drift: Drift
    bands_with_centres: BandFit
    bands_without: BandFit
    fitted_around: str  # the digest of a prior's core

    def bands(self, *, has_centres: bool) -> BandFit:
        """The fit for zones with population centres, or for bare polygons."""
        return self.bands_with_centres if has_centres else self.bands_without


def save_figures(figures: EvidenceFigures, path: Path) -> None:
    """Write the figures as JSON, to the two digits that a few dozen districts support."""
    rounded = json.loads(figures.model_dump_json(), parse_float=lambda x: float(f"{float(x):.2g}"))
    write_text(path, json.dumps(rounded, indent=1) + "\n")


FIGURES = EvidenceFigures.model_validate_json(_SHIPPED_FIGURES.read_bytes())
