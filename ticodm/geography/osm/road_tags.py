"""What OSM tags say about who may use a way, in which direction and how fast."""

import re

from ticodm.geography.osm.parsers import OsmTags
from ticodm.geography.settings import NetworkSettings

WALKING_SPEED = 5.0  # km/h, like every speed here
_CYCLING_SPEED = 15.0
_FERRY_SPEED = 20.0
_DRIVING_SPEEDS = {
    "motorway": 100.0,
    "trunk": 80.0,
    "primary": 55.0,
    "secondary": 50.0,
    "tertiary": 40.0,
    "unclassified": 35.0,
    "road": 30.0,
    "residential": 30.0,
    "service": 15.0,
    "living_street": 10.0,
}
_STREETS = set(_DRIVING_SPEEDS) - {"motorway"}
_TRAILS = {"cycleway", "path", "track", "bridleway", "ferry"}
_FOOTWAYS = {"footway", "pedestrian", "steps", "corridor"}
_EVERY_CLASS = {"motorway", "busway", *_STREETS, *_TRAILS, *_FOOTWAYS}
_CLASSES = {
    "drive": set(_DRIVING_SPEEDS),
    "cycle": _STREETS | _TRAILS,
    "walk": _STREETS | _TRAILS | _FOOTWAYS,
}
# From the most specific key to the least; the first that is present decides.
_ACCESS_KEYS = {
    "drive": ("motorcar", "motor_vehicle", "vehicle", "access"),
    "cycle": ("bicycle", "vehicle", "access"),
    "walk": ("foot", "access"),
    "hgv": ("hgv",),  # on the ways that cars may use
}
_GENERAL_KEYS = ("access", "vehicle")
_INVITED = {"yes", "designated", "permissive"}
_BARRED = {"no", "private", "permit", "agricultural", "forestry", "delivery", "emergency"}
_BARRED |= {"military", "bus", "psv", "use_sidepath"}
_ACCESS_ONLY = {"destination", "customers"}  # open only to trips that start or end there
_DIRECTIONS = ("forward", "backward")  # as a way is drawn, and against that
_NO_THROUGH_SERVICE = {"parking_aisle", "driveway", "drive-through", "emergency_access"}
# Whom a barrier stops if no tag says otherwise. Any other kind, such as a bollard, stops cars.
_OPENINGS = {"gate", "lift_gate", "swing_gate", "sliding_gate", "sliding_beam", "bump_gate"}
_OPENINGS |= {"hampshire_gate", "entrance", "sally_port", "arch", "coupure", "cattle_grid", "no"}
_OPENINGS |= {"toll_booth", "border_control", "checkpoint", "height_restrictor", "spikes", "kerb"}
_FOR_WALKERS = {"stile", "kissing_gate", "turnstile", "full-height_turnstile", "horse_stile"}
_WALLS = {"fence", "wall", "hedge", "ditch", "retaining_wall", "city_wall", "guard_rail"}
_WALLS |= {"handrail", "cable_barrier", "debris"}

_MILE = 1.609344  # km
_MAXSPEED = re.compile(r"(\d+(?:\.\d+)?)\s*(mph|knots)?")
_SPEED_UNITS = {None: 1.0, "mph": _MILE, "knots": 1.852}
_SPEED_ZONE = re.compile(r"zone:?(\d+)")
# Limits that are named, as in `GB:nsl_single` or `DE:urban`. Others differ too much by country.
_NAMED_LIMITS = {"walk": WALKING_SPEED, "none": 130.0, "urban": 50.0}
_BRITISH_MPH = {"nsl_single": 60, "nsl_dual": 70, "motorway": 70, "nsl_restricted": 30, "urban": 30}
_WELSH_MPH = _BRITISH_MPH | {"nsl_restricted": 20, "urban": 20}


def _way_class(tags: OsmTags) -> str:
    """The highway class, with slip roads under their road's, or "ferry"."""
    return (
        "ferry" if tags.get("route") == "ferry" else tags.get("highway", "").removesuffix("_link")
    )


def is_open(tags: OsmTags, mode: str) -> bool:
    """Whether this mode may travel along the way, in at least one direction."""
    return any(_is_open_towards(tags, mode, direction) for direction in _DIRECTIONS)


def _is_open_towards(tags: OsmTags, mode: str, direction: str) -> bool:
    """Whether the way's class and access tags let this mode go in one of the `_DIRECTIONS`."""
    kind = _way_class(tags)
    if kind not in _EVERY_CLASS or tags.get("area") == "yes":
        return False
    if mode == "all":
        return True
    key, access = _access(tags, mode, direction)
    if access == "no":
        return False
    if access == "yes" and key.partition(":")[0] not in _GENERAL_KEYS:
        return True
    if mode == "drive":
        return kind in _CLASSES[mode] and tags.get("service") not in _NO_THROUGH_SERVICE
    return kind in _CLASSES[mode] and tags.get("motorroad") != "yes"


def is_blocked(tags: OsmTags, mode: str) -> bool:
    """Whether a barrier on a node stops this mode."""
    if mode == "all" or "barrier" not in tags:
        return False
    key, access = _access(tags, mode)
    if access == "no" or (access == "yes" and key not in _GENERAL_KEYS):
        return access == "no"
    kinds = _values(tags["barrier"])
    # A general right of way does not open a lock, or get a vehicle over a stile.
    if tags.get("locked") == "yes" or (mode != "walk" and kinds & _FOR_WALKERS):
        return True
    stops_cars = bool(kinds - _OPENINGS) or tags.get("kerb") == "raised"
    return access != "yes" and (bool(kinds & _WALLS) or (mode == "drive" and stops_cars))


def directions(tags: OsmTags, settings: NetworkSettings) -> tuple[bool, bool]:
    """Whether the way can be travelled as it is drawn, and against that."""
    if settings.mode == "walk" or not settings.one_way:
        return True, True
    implied = (
        tags.get("junction") in ("roundabout", "circular") or tags.get("highway") == "motorway"
    )
    one_way = tags.get("oneway", "yes" if implied else "no")
    if settings.mode == "cycle" and tags.get("cycleway", "").startswith("opposite"):
        one_way = "no"
    for key in reversed(_ACCESS_KEYS.get(settings.mode, ())):
        one_way = tags.get(f"oneway:{key}", one_way)
    if one_way == "reversible":  # its direction depends on the hour, so no route may count on it
        return False, False
    with_flow = one_way not in ("-1", "reverse"), one_way not in ("yes", "true", "1")
    forward, backward = (
        _is_open_towards(tags, settings.mode, direction)
        and (is_with_flow or _is_contraflow(tags, settings.mode, direction))
        for direction, is_with_flow in zip(_DIRECTIONS, with_flow, strict=True)
    )
    return forward, backward


def _is_contraflow(tags: OsmTags, mode: str, direction: str) -> bool:
    """Whether a tag such as `bicycle:backward=yes` invites the mode to go in this direction."""
    if mode == "all":
        return False
    key, access = _access(tags, mode, direction)
    return access == "yes" and key.endswith(direction) and not key.startswith(_GENERAL_KEYS)


def access_only(tags: OsmTags, settings: NetworkSettings) -> tuple[bool, bool]:
    """Whether cars may not pass through, as with `access=destination`: along the way, and back.

    The first is for the direction in which it is drawn, unless cars may only go against that.
    """
    return _have_access(tags, settings, "drive", {"destination"})


def bars_lorries(tags: OsmTags, settings: NetworkSettings) -> tuple[bool, bool]:
    """Whether `hgv` keeps lorries out, or allows them only for access, as for `access_only`."""
    return _have_access(tags, settings, "hgv", {"no", "destination"})


def _have_access(
    tags: OsmTags, settings: NetworkSettings, user: str, verdicts: set[str]
) -> tuple[bool, bool]:
    """Whether a user of a drive network gets one of these verdicts: along the way, and back."""
    if settings.mode != "drive":
        return False, False
    forward, backward = (_access(tags, user, way)[1] in verdicts for way in _DIRECTIONS)
    if forward == backward or directions(tags, settings)[0]:
        return forward, backward
    return backward, forward


def speed(tags: OsmTags, settings: NetworkSettings) -> float:
    """The free-flow speed in km/h."""
    kind = _way_class(tags)
    for name in (tags.get("highway"), kind):
        if name in settings.speeds:
            return settings.speeds[name]
    if kind == "ferry":
        return _FERRY_SPEED
    if settings.mode == "walk" or kind in _FOOTWAYS:
        return WALKING_SPEED
    stated = _values(tags.get("maxspeed") or tags.get("maxspeed:type", ""))
    limit = min(filter(None, map(_speed_limit, stated)), default=None)
    if settings.mode == "cycle":
        return min(_CYCLING_SPEED, limit or _CYCLING_SPEED)
    return limit or _DRIVING_SPEEDS.get(kind, _CYCLING_SPEED)


def has_frontage(tags: OsmTags) -> bool:
    """Whether a trip can start or end beside the way."""
    return _way_class(tags) not in ("motorway", "ferry") and tags.get("tunnel") != "yes"


def turn_rule(tags: OsmTags) -> str | None:
    """A restriction's value for cars, such as "no_left_turn", or "conditional" for some hours."""
    if _values(tags.get("except", "")) & set(_ACCESS_KEYS["drive"]):
        return None
    keys = [*(f"restriction:{key}" for key in _ACCESS_KEYS["drive"]), "restriction"]
    rule = next((tags[key] for key in keys if key in tags), "")
    if rule.startswith(("no_", "only_")) and not rule.endswith("on_red"):
        return "conditional" if tags.keys() & {"hour_on", "day_on", "time"} else rule
    return "conditional" if any(f"{key}:conditional" in tags for key in keys) else None


def _access(tags: OsmTags, mode: str, direction: str = "") -> tuple[str, str]:
    """The access key that decides for this mode, and its verdict: yes, destination, no, or blank.

    A key for this `direction`, such as `vehicle:forward`, comes before the same key for both. Of a
    list of values, the most open one counts.
    """
    keys = (key for general in _ACCESS_KEYS[mode] for key in (f"{general}:{direction}", general))
    key = next((key for key in keys if key in tags), "")
    values = _values(tags.get(key, ""))
    if values & _INVITED:
        return key, "yes"
    if values and values <= _BARRED | _ACCESS_ONLY:
        return key, "destination" if values & _ACCESS_ONLY else "no"
    return key, ""


def _values(text: str) -> set[str]:
    """The values of a tag, which semicolons part, in lower case."""
    return {value.strip().lower() for value in text.split(";")} - {""}


def _speed_limit(text: str) -> float | None:
    """The km/h that one `maxspeed` value means, such as `30 mph` or `gb:nsl_single`, or None."""
    number = _MAXSPEED.match(text)
    if number:
        return float(number[1]) * _SPEED_UNITS[number[2]]
    country, name = text.split(":", 1) if ":" in text else ("", text)
    is_british = country.startswith(("gb", "uk"))
    zone = _SPEED_ZONE.fullmatch(name)
    if zone:
        return float(zone[1]) * (_MILE if is_british else 1)
    if is_british and name in _BRITISH_MPH:
        return (_WELSH_MPH if country == "gb-wls" else _BRITISH_MPH)[name] * _MILE
    return _NAMED_LIMITS.get(name)
