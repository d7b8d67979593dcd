"""Every key of config.yaml and of a city's file. docs/configuration.md describes them."""

import re
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self, TypeAlias, TypeVar

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    JsonValue,
    NonNegativeInt,
    PositiveFloat,
    ValidatorFunctionWrapHandler,
    WrapValidator,
    create_model,
    model_validator,
)

from ticodm.geography.settings import EdgeSettings, FacilitySettings, NetworkSettings
from ticodm.inputs.declaration import (
    CHANGE_DEFAULTS,
    CHANGE_TYPES,
    CHANGES,
    DEFAULTS,
    MAY_BE_FACTORS,
    OPTIONS,
    READERS,
    SIZES,
    TYPES,
    CostUnit,
)
from ticodm.inputs.modes import parse_mode
from ticodm.inputs.reading import check_columns

FORMAT_VERSION = 1  # of config.yaml
NO_FLOWS = ""  # what `flows: false` becomes
BY_NETWORK = "network"  # in place of a mode's file of costs
SYNTHETIC = "synthetic"  # in place of a file of counts
# The ways on which each mode is routed.
NETWORKS: dict[tuple[str, ...], str] = {("walk",): "walk", ("bicycle",): "cycle", ("car",): "drive"}

# The names that become paths and wildcards, as regular expressions.

CITY = r"[a-z][a-z0-9_-]*"
# A city's name is also a target and a folder of results/, so it cannot be one of these.
RESERVED = (
    *("all", "chain", "constraints", "download", "experiment", "experiments", "facilities"),
    *("flows", "jobs", "kernels", "margins", "metrics", "prior", "priors", "problem"),
    *("replication", "sample", "scores", "validation", "zones"),
)
COST = r"[a-z][a-z0-9]*"
CORRECTIONS = ("none", "share", "ripley")
# Any cost can be had under another edge correction, as `network-ripley`.
COST_VARIANT = rf"{COST}(?:-(?:{'|'.join(CORRECTIONS)}))?"
KINDS = ("none", "total", "rows", "columns", "both")
# A kind, then the percentage of true cells that is known, or `cells` for the city's own.
# Last comes `coarse` if the city's coarse flows bind the table too.
COARSE = "coarse"
CLOSED = rf"(?:{'|'.join(KINDS)})(?:[1-9][0-9]?|cells)?(?:{COARSE})?"
# Totals that count the trips across the boundary: the city's own, or the published tables.
OPEN_KINDS = ("open", "published")
CLOSED_KIND = "closed"
_RECIPE_PARTS = r"(?:\.cells)?(?:\.segments)?(?:\.traffic)?"
RECIPE = rf"{COST_VARIANT}(?:_(?:{'|'.join(OPEN_KINDS)}))?{_RECIPE_PARTS}"
CONSTRAINTS = rf"(?:{CLOSED}|{'|'.join(OPEN_KINDS)})"


def split_constraints(name: str) -> tuple[str, str]:
    """The kind and the known cells: `both10` gives ("both", "10") and `rows` ("rows", "")."""
    kind = next(kind for kind in (*KINDS, *OPEN_KINDS) if name.startswith(kind))
    return kind, name.removeprefix(kind).removesuffix(COARSE)


# Checks and conversions of single values.


def _matching(pattern: str, expected: str) -> AfterValidator:
    """A check on text, whose message says in words what is expected."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"expected {expected}, not {text!r}")
        return text

    return AfterValidator(check)


def _listed(value: object) -> object:
    """Read a lone value as a list of one."""
    return value if isinstance(value, list) else [value]


def _named(value: object) -> object:
    """Read `[straight, network]` as costs with no settings of their own."""
    if isinstance(value, dict):
        return {name: {} if settings is None else settings for name, settings in value.items()}
    names = value if isinstance(value, list) else [value]
    return {name: {} for name in names} if all(isinstance(n, str) for n in names) else value


def _raw_file(name: str) -> str:
    """The name of a raw file, normalised. It may not leave its folder or hold a wildcard."""
    path = PurePosixPath(name)
    if not path.parts or path.is_absolute() or ".." in path.parts or set(name) & set("{}\n"):
        raise ValueError(
            "name a file inside resources/ or $TICODM_DATA, such as mytown/zones.geojson, "
            "with no braces and no '..'"
        )
    return str(path)


def _fips(code: object) -> object:
    """A county's code as text, if it was written as a number with no leading zero.

    YAML reads 06037 as an octal number, so such a code is left for pydantic to refuse.
    """
    return str(code) if isinstance(code, int) and code >= 10_000 else code


def _columns(columns: object) -> object:
    """The checked keys of `columns`, with each heading as text and the null ones left out."""
    check_columns(columns, [*READERS, "flows", "truth"])
    assert isinstance(columns, dict)
    return {key: str(name) for key, name in columns.items() if name is not None}


def _mode(name: str) -> str:
    """The name of a mode, after refusing one that is not recognised."""
    parse_mode(name)
    return name


def _or_false(value: object, check: ValidatorFunctionWrapHandler) -> object:
    """NO_FLOWS for `false`, which `--config` gives as text, or else the checked file name."""
    return NO_FLOWS if value is False or value in ("false", "False") else check(value)


def _year(value: object) -> object:
    """A year as a number. Inside a mapping, `--config` gives every value as text."""
    return int(value) if isinstance(value, str) and value.isdecimal() else value


Item = TypeVar("Item")
OneOrMore = Annotated[list[Item], BeforeValidator(_listed)]
RawFile: TypeAlias = Annotated[str, AfterValidator(_raw_file)]
Columns: TypeAlias = Annotated[dict[str, str], BeforeValidator(_columns)]
ModeName: TypeAlias = Annotated[str, AfterValidator(_mode)]
CityName: TypeAlias = Annotated[str, _matching(CITY, "lower-case letters, digits, - and _")]
CostName: TypeAlias = Annotated[str, _matching(COST, "lower-case letters and digits")]
ConstraintsName: TypeAlias = Annotated[
    str,
    _matching(
        f"given|{CONSTRAINTS}", "given, open, published, none, total, rows, columns, both or both10"
    ),
]
DistrictCode: TypeAlias = Annotated[str, _matching(r"[EW]\d{8}", "a code such as E06000014")]
CountyCode: TypeAlias = Annotated[
    str, _matching(r"\d{5}", "a FIPS code of five digits, such as '44007'"), BeforeValidator(_fips)
]
OsmSource: TypeAlias = Annotated[
    str, _matching(r"[a-z-]+(/[a-z-]+)*", "overpass, or a region such as europe/united-kingdom")
]
_Id: TypeAlias = Annotated[str, Field(coerce_numbers_to_str=True)]
Level: TypeAlias = Literal["oa", "lsoa", "msoa", "district"]
Intensity: TypeAlias = Literal["total", "rows"]
Noise: TypeAlias = Literal["low", "high", "learned"]


# The sections of the files.


class _Section(BaseModel):
    """A mapping that refuses unknown keys and numbers that are not finite."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False)


class RunLine(_Section):
    """One run of a model for every combination of the values listed."""

    model: str
    constraints: OneOrMore[ConstraintsName] = ["given"]
    intensity: OneOrMore[Intensity] = []
    noise: OneOrMore[Noise] = []
    draws: NonNegativeInt | None = None
    options: dict[str, JsonValue] = {}
    files: dict[str, RawFile] = {}


class Constants(_Section):
    """Harris-Wilson constants that would otherwise be derived from the data."""

    beta_scale: PositiveFloat | None = None
    kappa: PositiveFloat | None = None
    delta: PositiveFloat | None = None


class EdgeCorrection(EdgeSettings):
    """The library's settings, and the file that method `file` reads."""

    file: RawFile | None = None

    @model_validator(mode="after")
    def _has_its_file(self) -> Self:
        if self.method == "file" and self.file is None:
            raise ValueError("method file needs `file:`, a file of factors by zone")
        return self


class Cost(_Section):
    """One cost matrix of a city."""

    source: Literal["straight", "network"] | None = None
    file: RawFile | None = None
    has_ids: bool = True
    columns: Columns = {}
    unit: CostUnit | None = None
    edge_correction: EdgeCorrection | None = None
    normalise: bool = False
    constants: Constants = Constants()
    mean_cost: PositiveFloat | None = None
    mean_cost_error: PositiveFloat | None = None
    runs: OneOrMore[str] | None = None


class Defaults(_Section):
    """What config.yaml sets for every city, and a city's file for itself."""

    seed: NonNegativeInt
    draws: NonNegativeInt | None = None
    runs: OneOrMore[str]
    facilities: FacilitySettings = FacilitySettings()
    network: NetworkSettings = NetworkSettings()
    edge_correction: EdgeCorrection = EdgeCorrection()


def _input_key(name: str) -> tuple[Any, Any]:
    """The type and pydantic field of the city's key for one field of `Inputs`."""
    low, high = OPTIONS[name].between or (None, None)
    kind = RawFile | None if name in READERS else TYPES[name]
    return kind, Field(DEFAULTS[name], gt=low, lt=high)


def _change_key(name: str) -> tuple[Any, Any]:
    """The type and default of a scenario's key for one field of `Scenario`.

    A few changes may be written out in place of a file: by zone, or as rows of a table.
    """
    kind = OneOrMore[Literal[MAY_BE_FACTORS]] if name == "factors" else CHANGE_TYPES[name]  # type: ignore[valid-type]
    if name in READERS:
        written = dict[_Id, float] if name in SIZES else list[dict[str, JsonValue]]
        kind = RawFile | (written if name in (*SIZES, "network") else None) | None
    return kind, CHANGE_DEFAULTS[name]


if TYPE_CHECKING:

    class _InputKeys(Defaults):
        def __getattr__(self, name: str) -> Any: ...

    class _ChangeKeys(_Section): ...

else:
    _changes = {name: _change_key(name) for name in CHANGES if name != "column"}
    _ChangeKeys = create_model("ChangeKeys", __base__=_Section, **_changes)
    _keys = {name: _input_key(name) for name, option in OPTIONS.items() if not option.city_key}
    _InputKeys = create_model("InputKeys", __base__=Defaults, **_keys)


class ScenarioSettings(_ChangeKeys, BaseModel):
    """Every option of `ticodm forecast` that describes the scenario is a key, as are these."""

    title: str | None = None
    draws: NonNegativeInt | None = None
    columns: Columns = {}


class CitySettings(_InputKeys, BaseModel):
    """A city's file, laid over the defaults. Every declared input is a key, as are these."""

    title: str | None = None
    synthetic_town: NonNegativeInt | None = None
    district: OneOrMore[DistrictCode] = []
    census: Annotated[Literal[2011, 2021] | None, BeforeValidator(_year)] = None
    county: OneOrMore[CountyCode] = []
    year: Annotated[int, Field(ge=2002, le=2099)] | None = None
    level: Literal["block-group", "tract", "county"] | None = None
    trip_ends: Literal["rac-wac", "od"] | None = None
    area: OneOrMore[str] = []
    origin_level: Level | None = None
    destination_level: Level | None = None
    lookup: RawFile | None = None
    surroundings: bool = False
    flows: Annotated[RawFile | None, WrapValidator(_or_false)] = None
    truth: RawFile | None = None
    base: Literal[2011] | RawFile | None = None
    census_bands: bool = True
    cell_positions: dict[Annotated[int, Field(gt=0, lt=100)], RawFile] = {}
    destination_zones: RawFile | None = None
    osm: RawFile | None = None
    network_file: RawFile | None = None  # where `network: FILE` puts a model's network
    osm_source: OsmSource | None = None
    homes: RawFile | None = None
    workplaces: RawFile | None = None
    modes: bool = False
    segment_mode: dict[str, ModeName] = {}
    mode_cost: dict[ModeName, RawFile] = {}
    departures: RawFile | None = None
    columns: Columns = {}
    costs: Annotated[dict[CostName, Cost], BeforeValidator(_named)] = {}
    main_cost: CostName | None = None
    large: bool = False
    scenarios: dict[CityName, ScenarioSettings] = {}

    @property
    def has_totals(self) -> bool:
        """Whether it gives `origins`, `destinations` or `total`."""
        return any(value is not None for value in (self.origins, self.destinations, self.total))


class Addresses(_Section):
    """Base addresses to use in place of the public services'."""

    nomis: str | None = None
    arcgis: str | None = None
    overpass: str | None = None
    geofabrik: str | None = None
    lodes: str | None = None
    tiger: str | None = None


class Config(Defaults):
    """The keys of config.yaml: the cities to build, the run lists, and every city's defaults."""

    version: int
    cities: OneOrMore[CityName]
    chain_jobs: bool
    run_lists: dict[str, list[RunLine]]
    services: Addresses = Addresses()
    overrides: dict[CityName, dict[str, Any]] = {}
