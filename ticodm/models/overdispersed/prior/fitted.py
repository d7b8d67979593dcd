"""The fitted prior and its JSON file. The names of these classes' fields are that file's format."""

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
FIRST_PRIOR = "england-wales-2011"  # the default of format 1
SECOND_PRIOR = "commuting-2026"  # and of format 2
NAMED = ("world", FIRST_PRIOR, SECOND_PRIOR)

_DIGITS = 5  # decimal places in a file

# Of features: see `relative_features`, `local_features` and `trip_features`.
Family = Literal["relative", "local", "any_trip"]
Positive = Annotated[float, Field(gt=0)]


class PriorPart(BaseModel):
    """A part of a prior's file: immutable, with no unknown keys and only finite numbers."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class Range(PriorPart):
    """Where a feature lay in the fitted tables. Beyond `low` and `high` it has no more effect."""

    centre: float
    scale: Positive
    low: float
    high: float


class NeuralNetwork(PriorPart):
    """A multilayer perceptron with ReLU activations, from the features to one number."""

    weights: list[list[list[float]]]  # (layer, output, input)
    biases: list[list[float]]

    def fits(self, inputs: int) -> bool:
        """Whether the layers join up, starting from this many inputs."""
        widths = [inputs, *map(len, self.biases)]
        wanted = [[before] * after for before, after in pairwise(widths)]
        return widths[-1] == 1 and wanted == [list(map(len, layer)) for layer in self.weights]


class Surface(PriorPart):
    """What log deterrence adds to its base curve, from the standardised features of `ranges`."""

    ranges: dict[str, Range]
    linear: list[float]
    quadratic: list[list[float]] = []  # the upper triangle, row by row
    networks: list[NeuralNetwork] = []  # their mean is added

    @model_validator(mode="after")
    def _matches_features(self) -> Self:
        """Refuse coefficients or networks that do not fit the number of features."""
        count = len(self.ranges)
        is_triangle = [len(row) for row in self.quadratic] in ([], list(range(count, 0, -1)))
        joins_up = all(network.fits(count) for network in self.networks)
        if len(self.linear) != count or not is_triangle or not joins_up:
            raise ValueError(f"the coefficients do not match the {count} features")
        return self


class Scatter(PriorPart):
    """How true tables depart from the surface. Each number is a standard deviation or its log."""

    coefficients: dict[str, Positive]  # between areas
    cell: dict[str, float]  # the log size of independent noise, as a sum over covariates
    smooth: dict[str, float]  # the same for noise that neighbours share
    smooth_parts: tuple[float, float, float]  # over origins, over destinations, over both
    smooth_spread: Positive  # of its log size, between areas


class SizeModel(PriorPart):
    """The log totals of one side when they are not given: a regression and its error."""

    ranges: dict[str, Range]
    slopes: dict[str, float]
    error: Positive
    error_slope: float  # of the log error on the standardised size
    fades: bool = False  # the slopes stand for trips from outside, so they fade in a large area

    @model_validator(mode="after")
    def _matches_features(self) -> Self:
        """Refuse slopes that are not for exactly the features that have ranges."""
        if self.slopes.keys() != self.ranges.keys():
            raise ValueError("the slopes do not match the features")
        return self


class VariantPrior(PriorPart):
    """The prior for one variant of the inputs, such as polygons or a cost in no known unit."""

    surface: Surface
    scatter: Scatter
    origins: SizeModel
    destinations: SizeModel
    destinations_from_jobs: SizeModel
    features: Family = "relative"
    between_countries: bool = False  # the scatter is that of countries left out of the fit
    # The least and greatest median radius of a fitted table's zones, in kilometres.
    zone_radii: tuple[Positive, Positive] | None = None


class Blend(PriorPart):
    """The log deterrence of small zones: a weighted sum of those of two unlike surfaces."""

    surface: Surface  # of local features
    partners: dict[Variant, Surface]  # of relative features
    weights: tuple[float, float]


class SmallZones(PriorPart):
    """For zones of a few streets, whose trips are not those of larger zones in miniature."""

    codes: re.Pattern[str] | None = None  # what their ids look like
    radius: Positive  # in kilometres: a side whose median zone is smaller has small zones
    variants: dict[Variant, Blend]
    areas: list[str]


class Detours(PriorPart):
    """How far a skim's detours lengthen the straight distances of a map."""

    noise: Positive  # the log detour that counts for half, between distant zones
    near_noise: Positive  # adds to it between neighbours, whose trips may end anywhere
    doubt: Positive  # of the change in log intensity for item unit of log detour


class Region(PriorPart):
    """A part of the world with enough tables of its own for a closer prior."""

    fitted_on: str  # completes "The prior is fitted on"
    outline: list[list[tuple[float, float]]]  # rings of longitude and latitude
    codes: re.Pattern[str] | None = None  # what its zones' ids look like, and no others' do
    variants: dict[Variant, VariantPrior]
    small_zones: SmallZones | None = None


class Prior(PriorPart):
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
        regions = {name: region.model_copy(update=plain) for name, region in self.regions.items()}
        version = min(self.format_version, 2)
        return Prior.model_validate(
            {"format_version": version, "areas": self.areas, "variants": self.variants}
            | {"regions": regions}
        )

    @property
    def digest(self) -> str:
        """The SHA-256 of the prior's content, whatever the layout of its file."""
        return hashlib.sha256(self.model_dump_json(exclude_defaults=True).encode()).hexdigest()


def load_prior(path: str | Path = SHIPPED) -> Prior:
    """Read a prior by its name or its file, by default the one that ships with ticodm."""
    name = str(path)
    if name in NAMED and not Path(path).is_file():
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
    """Write a prior as JSON, with few enough digits that machines seldom differ in them."""
    rounded = json.loads(prior.model_dump_json(exclude_defaults=True), parse_float=_rounded)
    write_text(Path(path), _indented(rounded, 0) + "\n")


def _rounded(text: str) -> float:
    """A JSON number, rounded. A tiny positive one is kept whole, so that it stays positive."""
    value = float(text)
    return float(np.round(value, _DIGITS)) or (value if value > 0 else 0.0)


def _indented(value: object, depth: int) -> str:
    """JSON with one line for item innermost list or mapping."""
    if isinstance(value, dict) and any(isinstance(item, dict | list) for item in value.values()):
        lines = [f"{json.dumps(key)}: {_indented(item, depth + 1)}" for key, item in value.items()]
        brackets = "{}"
    elif isinstance(value, list) and any(isinstance(item, list) for item in value):
        lines = [_indented(item, depth + 1) for item in value]
        brackets = "[]"
    else:
        return json.dumps(value)
    inner = ",\n".join(" " * (depth + 1) + line for line in lines)
    return f"{brackets[0]}\n{inner}\n{' ' * depth}{brackets[1]}"
