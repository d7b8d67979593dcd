"""What a user can set about facilities, the network and edge correction."""

from typing import Annotated, Literal, TypeAlias

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, PositiveFloat, PositiveInt


def _tag_values(values: object) -> object:
    """Accept one value for a list, and undo YAML's reading of yes and no as booleans."""
    words = {True: "yes", False: "no"}
    listed = values if isinstance(values, list | tuple) else [values]
    return [words[value] if isinstance(value, bool) else value for value in listed]


# An OSM key and the values of it that match; "*" is any value but "no" and "vacant".
Tags: TypeAlias = dict[str, Annotated[list[str], BeforeValidator(_tag_values)]]
Mode: TypeAlias = Literal["drive", "cycle", "walk", "all"]


def _tags(**values: str) -> Tags:
    """A rule from keys and their values, which are parted by spaces."""
    return {key: words.split() for key, words in values.items()}


_HOMES = _tags(
    building="house detached semidetached_house terrace apartments residential bungalow "
    "dormitory farm houseboat static_caravan",
)
_WORKPLACES = _tags(
    building="office commercial industrial retail warehouse factory supermarket hospital school "
    "college university kindergarten hotel civic public government fire_station train_station",
    amenity="school college university kindergarten hospital clinic doctors dentist pharmacy "
    "veterinary nursing_home social_facility bank post_office post_depot restaurant cafe "
    "fast_food pub bar fuel police fire_station townhall courthouse prison library theatre "
    "cinema community_centre research_institute",
    shop="*",
    office="*",
    craft="*",
    healthcare="*",
    tourism="hotel motel hostel guest_house museum",
    leisure="sports_centre fitness_centre stadium",
    man_made="works",
)


class _Settings(BaseModel):
    model_config = ConfigDict(
        extra="forbid", frozen=True, allow_inf_nan=False, coerce_numbers_to_str=True
    )


class TagRules(_Settings):
    """Which OSM tags make a home or a workplace. A rule that is given replaces its default."""

    homes: Tags = Field(
        default=_HOMES, description="Buildings and points of interest that are homes"
    )
    workplaces: Tags = Field(default=_WORKPLACES, description="Those that are workplaces")
    home_land: Tags = Field(
        default=_tags(landuse="residential"), description="Land that holds homes"
    )
    work_land: Tags = Field(
        default=_tags(landuse="commercial industrial retail port education institutional"),
        description="Land that holds workplaces",
    )
    untagged: Tags = Field(
        default=_tags(building="yes"),
        description="Buildings that take their use from what they contain or stand in",
    )


class FacilitySettings(_Settings):
    """How homes and workplaces are found and sampled."""

    per_zone: PositiveInt = Field(default=20, description="Facilities that stand for each zone")
    buffer: PositiveFloat = Field(
        default=1000, description="Metres around the zones to read as well"
    )
    tags: TagRules = TagRules()


class NetworkSettings(_Settings):
    """Which ways can be travelled, and what a route costs."""

    mode: Mode = "drive"
    measure: Literal["distance", "time"] = Field(
        default="distance", description="Metres or minutes"
    )
    buffer: PositiveFloat = Field(
        default=3000, description="Metres around the zones that routes may use"
    )
    one_way: bool = Field(default=True, description="Whether one-way streets are obeyed")
    far_snap: PositiveFloat = Field(
        default=250, description="A facility more metres than this from a street is reported"
    )
    max_snap: PositiveFloat = Field(
        default=1000,
        description="A zone with no facility within these metres of a street has no route",
    )
    speeds: dict[str, PositiveFloat] = Field(
        default={}, description="km/h by highway class, in place of the mode's own and of maxspeed"
    )

    def for_mode(self, mode: Mode) -> "NetworkSettings":
        """These settings for a mode of travel. `speeds` are dropped if it is not their own mode."""
        return self if mode == self.mode else self.model_copy(update={"mode": mode, "speeds": {}})


class EdgeSettings(_Settings):
    """How costs are scaled for zones near the edge of the study area."""

    method: Literal["none", "share", "ripley", "file"] = "none"
    radius: PositiveFloat = Field(default=500, description="Metres around each facility")
    zones: Literal["outline", "all"] = Field(
        default="outline",
        description="Correct the zones along the study area's outline, or all",
    )
    uncorrected: list[str] = Field(default=[], description="Zones whose factor stays 1")
    origin_column: str = Field(default="origin_factor", description="For method 'file'")
    destination_column: str = Field(default="destination_factor", description="For method 'file'")
