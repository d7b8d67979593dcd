"""The fitted prior and its file."""

import hashlib
import json
import re
from itertools import pairwise
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError, model_validator

from ticodm.errors import InputError
from ticodm.files.writing import write_text
from ticodm.models.overdispersed.prior.separation import Variant

SHIPPED = Path(__file__).with_name("prior.json")
FIRST_PRIOR, SECOND_PRIOR = "england-wales-2011", "commuting-2026"
NAMED = ("world", FIRST_PRIOR, SECOND_PRIOR)

_DIGITS = 5

Family = Literal["relative", "local", "any_trip"]
Positive = Annotated[float, Field(gt=0)]


class _Part(BaseModel):
    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Range(_Part):
    """Where a feature lay in the fitted tables. Beyond `low` and `high` it has no more effect."""

    centre: float
    scale: Positive
    low: float
    high: float


class Network(_Part):
    """Layers with a rectifier between each and the next, from the features to one number."""

    weights: list[list[list[float]]]  # (layer, output, input)
    biases: list[list[float]]

    def fits(self, inputs: int) -> bool:
        """Whether the layers join up, starting from this many inputs."""
        widths = [inputs, *map(len, self.biases)]
        wanted = [[before] * after for before, after in pairwise(widths)]
        return widths[-1] == 1 and wanted == [list(map(len, layer)) for layer in self.weights]


class Surface(_Part):
    """What log deterrence adds to its base curve, from the standardised features of `ranges`."""

    ranges: dict[str, Range]
    linear: list[float]
    quadratic: list[list[float]] = []  # the upper triangle, row by row
    networks: list[Network] = []  # their mean is added

    @model_validator(mode="after")
    def _matches_features(self) -> Self:
        count = len(self.ranges)
        is_triangle = [len(row) for row in self.quadratic] in ([], list(range(count, 0, -1)))
        joins_up = all(network.fits(count) for network in self.networks)
        if len(self.linear) != count or not is_triangle or not joins_up:
            raise ValueError(f"the coefficients do not match the {count} features")
        return self


class Scatter(_Part):
    """How true tables depart from the surface. Each number is a standard deviation or its log."""

    coefficients: dict[str, Positive]  # between areas
    cell: dict[str, float]  # the log size of independent noise, as a sum over covariates
    smooth: dict[str, float]  # the same for noise that neighbours share
    smooth_parts: tuple[float, float, float]  # over origins, over destinations, over both
    smooth_spread: Positive  # of its log size, between areas


class SizeModel(_Part):
    """The log totals of one side when they are not given: a regression and its error."""

    ranges: dict[str, Range]
    slopes: dict[str, float]
    error: Positive
    error_slope: float  # of the log error on the standardised size
    fades: bool = False  # the slopes stand for trips from outside, so they fade in a large area

    @model_validator(mode="after")
    def _matches_features(self) -> Self:
        if self.slopes.keys() != self.ranges.keys():
            raise ValueError("the slopes do not match the features")
        return self


class VariantPrior(_Part):
    """The prior for one kind of input."""

    surface: Surface
    scatter: Scatter
    origins: SizeModel
    destinations: SizeModel
    destinations_from_jobs: SizeModel
    features: Family = "relative"
    between_countries: bool = False  # the scatter is that of countries left out of the fit
    # The least and greatest median radius of a fitted table's zones, in kilometres.
    zone_radii: tuple[Positive, Positive] | None = None


class Blend(_Part):
    """The log deterrence of small zones: a weighted sum of those of two unlike surfaces."""

    surface: Surface  # of local features
    partners: dict[Variant, Surface]  # of relative features
    weights: tuple[float, float]


class SmallZones(_Part):
    """For zones of a few streets, whose trips are not those of larger zones in miniature."""

    codes: re.Pattern[str] | None = None  # what their ids look like
    radius: Positive  # in kilometres: a side whose median zone is smaller has small zones
    variants: dict[Variant, Blend]
    areas: list[str]


class Detours(_Part):
    """How far a skim counts beside a map."""

    noise: Positive  # the log detour that counts for half, between distant zones
    near_noise: Positive  # adds to it between neighbours, whose trips may end anywhere
    doubt: Positive  # of the change in log intensity for each unit of log detour


class Region(_Part):
    """A part of the world with enough tables of its own for a closer prior."""

    fitted_on: str  # completes "The prior is fitted on"
    outline: list[list[tuple[float, float]]]  # rings of longitude and latitude
    codes: re.Pattern[str] | None = None  # what its zones' ids look like, and no others' do
    variants: dict[Variant, VariantPrior]
    small_zones: SmallZones | None = None


class Prior(_Part):
    """All that the model knows before it sees a problem. Earlier formats lack some defaults."""

    format_version: Literal[1, 2, 3]
    areas: list[str]
    variants: dict[Variant, VariantPrior]
    regions: dict[str, Region] = {}
    detours: Detours | None = None  # None lets a skim replace the distances
    trips: dict[str, dict[Variant, VariantPrior]] = {}  # by kind, for all but commuting
    fitted_around: str | None = None  # the digest of the prior that the fit started from

    @property
    def core(self) -> "Prior":
        """The parts that format 2 has: commuting alone, with no blend and no weight on detours."""
        plain = {"small_zones": None}
        regions = {name: each.model_copy(update=plain) for name, each in self.regions.items()}
        version = min(self.format_version, 2)
        return Prior.model_validate(
            {"format_version": version, "areas": self.areas, "variants": self.variants}
            | {"regions": regions}
        )

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()


def load_prior(path: str | Path = SHIPPED) -> Prior:
    """Read a prior by its name or its file, by default the one that ships with ticodm."""
    if (name := str(path)) in NAMED and not Path(path).is_file():
        if name == FIRST_PRIOR:
            return load_prior(SHIPPED.with_name(f"{FIRST_PRIOR}.json"))
        shipped = load_prior()
        return shipped.core if name == SECOND_PRIOR else shipped.model_copy(update={"regions": {}})
    try:
        return Prior.model_validate_json(Path(path).read_bytes())
    except OSError as error:
        raise InputError(
            f"Cannot read the prior {path}: {error.strerror}. "
            f"Give a file, or one of the names {', '.join(NAMED)}."
        ) from error
    except ValidationError as error:
        first = error.errors()[0]
        place = ".".join(map(str, first["loc"])) or "the file"
        raise InputError(
            f"{path} is not a prior that this ticodm can read ({place}: {first['msg']}). "
            "Fit it again, or leave it out to use the shipped one."
        ) from None


def save_prior(prior: Prior, path: str | Path) -> None:
    """Write it with few enough digits that machines seldom differ in them."""
    rounded = json.loads(prior.model_dump_json(exclude_defaults=True), parse_float=_rounded)
    write_text(Path(path), _indented(rounded, 0) + "\n")


def _rounded(text: str) -> float:
    value = float(text)
    return float(np.round(value, _DIGITS)) or (value if value > 0 else 0.0)


def _indented(value: object, depth: int) -> str:
    """JSON with one line for each innermost list or mapping."""
    if isinstance(value, dict) and any(isinstance(each, dict | list) for each in value.values()):
        lines = [f"{json.dumps(key)}: {_indented(each, depth + 1)}" for key, each in value.items()]
        brackets = "{}"
    elif isinstance(value, list) and any(isinstance(each, list) for each in value):
        lines, brackets = [_indented(each, depth + 1) for each in value], "[]"
    else:
        return json.dumps(value)
    inner = ",\n".join(" " * (depth + 1) + line for line in lines)
    return f"{brackets[0]}\n{inner}\n{' ' * depth}{brackets[1]}"
