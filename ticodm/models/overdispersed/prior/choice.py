"""Which part of a prior suits a problem, and what the user should know of it."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import Transformer

from ticodm.errors import InputError
from ticodm.inputs.declaration import TRIP_NAMES
from ticodm.models.overdispersed.prior.features import zone_radii
from ticodm.models.overdispersed.prior.fitted import Blend, Detours, Prior, Region, VariantPrior
from ticodm.models.overdispersed.prior.separation import Feature, Separation, Variant
from ticodm.problem.distances import fill_zeros, polygon_radii
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Mask

STATIONS = "stations"  # a kind of trip of the prior's own
ASSUMED_COMMUTING = (
    "The trips are assumed to be journeys to work. If they are not, name their kind with --trips."
)

_INSIDE = 0.9  # the share of zones that must lie in a region
_RADIUS_MARGIN = 1.5  # a factor beyond the fitted sizes of zone that still counts as like them
_SMALLER = 2.0  # and a further one for a region that knows small zones
_MOST_NOVELTY = 2.0  # set, not fitted: no table shows how wrong the prior is beyond them all


class Choice(NamedTuple):
    fitted: VariantPrior
    notes: tuple[str, ...] = ()
    novelty: float = 1.0
    blend: Blend | None = None
    is_regional: bool = False


def median_radius(separation: Separation) -> float:
    """The size of a problem's zones, in kilometres unless its costs have no unit."""
    return float(np.median(np.concatenate(zone_radii(separation))))


def choose(prior: Prior, problem: Problem, separation: Separation) -> Choice:
    """By the kind of trip; and for commuting, by the place and the size of the zones."""
    if problem.is_commuting:
        found = _for_commuting(prior, problem, separation)
        notes = [ASSUMED_COMMUTING] if problem.trip_kind is None else []
    elif prior.trips:
        found, notes = _for_other_trips(prior, problem, separation), []
    else:
        found = _for_commuting(prior, problem, separation)
        notes = ["This prior does not tell kinds of trip apart, so --trips does not change it."]
    notes += found.notes
    if separation.variant == "cost" and "distances" in prior.variants and not found.is_regional:
        notes.append("The costs have no stated unit, so their scale is unknown. Give --cost-unit.")
    return found._replace(notes=tuple(notes))


def borrowed_from_commuting(problem: Problem) -> list[str]:
    """A note on the parts of a model of other trips that no such table has informed."""
    parts = {
        "the share of trips that cross the area's boundary": problem.space.has_external_zones,
        "the choice of mode": problem.segments and any(problem.segments.modes),
    }
    parts |= {seen.borrows: True for seen in problem.observations if seen.borrows}
    used = [name for name, applies in parts.items() if applies and not problem.is_commuting]
    return [f"The model of {name} is fitted on commuting." for name in used]


def fitted_areas(prior: Prior, problem: Problem) -> set[str]:
    """Those whose true tables have informed the parts of a prior that such zones may use."""
    found, sides = set(prior.areas), (problem.origins, problem.destinations)
    for small in filter(None, (region.small_zones for region in prior.regions.values())):
        if any(_match(small.codes, ids[:1]) for ids in sides):
            found.update(small.areas)
    return found


def general(prior: Prior, variant: Variant) -> VariantPrior:
    """The part for commuting anywhere."""
    if not (fitted := _variant(prior.variants, variant)):
        raise InputError(
            f"The prior was not fitted for problems with {variant}, only for "
            f"{' and '.join(prior.variants)}. Fit it with them, or leave them out."
        )
    return fitted


def are_stations(problem: Problem) -> bool:
    """Whether the zones of a table of public transport are points."""
    geometry = problem.geometry
    if problem.trip_kind != "transit" or geometry is None:
        return False
    return not np.median(polygon_radii(geometry.origin_shapes))


def _for_other_trips(prior: Prior, problem: Problem, separation: Separation) -> Choice:
    assert problem.trip_kind is not None
    kind, name = str(problem.trip_kind), TRIP_NAMES[problem.trip_kind]
    note = f"The prior for {name} rests on few true tables, so its intervals are wide."
    told = problem.observations or problem.known_cells.any()
    notes = [note if told else f"{note} A mean cost (--mean-cost) or --bands would help most."]
    if are_stations(problem) and STATIONS in prior.trips:
        kind = STATIONS
        notes.append(
            "The zones are points, so they are taken to be stations, and very few trips end where "
            "they start. If they stand for areas, give their polygons or --within-share."
        )
    if not (fitted := _variant(prior.trips.get(kind, {}), separation.variant)):
        raise InputError(f"The prior has no part for {name} with {separation.variant}.")
    return Choice(fitted, tuple(notes))


def _for_commuting(prior: Prior, problem: Problem, separation: Separation) -> Choice:
    """A region's own prior if the zones lie in it and are of a size it knows, else the general."""
    variant, radius = separation.variant, median_radius(separation)
    for name, region in prior.regions.items():
        fitted, blend = _variant(region.variants, variant), _blend(region, problem, separation)
        suits = fitted and _strangeness(fitted, radius) <= (_SMALLER if blend else 1)
        if fitted and suits and (sign := _sign(region, problem)):
            note = (
                f"By their {sign} the zones are in {name}, so the prior is the one fitted on "
                f"{region.fitted_on}{', in its form for small zones' if blend else ''}."
            )
            return Choice(fitted, (note,), blend=blend, is_regional=True)
    fitted, notes = general(prior, variant), []
    if fitted.between_countries:
        notes.append(
            "The prior has no tables from this place with zones like these, so the intervals "
            f"allow for how countries differ. {_advice(separation)}"
        )
    novelty = min(max(_strangeness(fitted, radius), 1) ** 0.5, _MOST_NOVELTY)
    if novelty > 1 and fitted.zone_radii:
        low, high = fitted.zone_radii
        notes.append(
            f"The median zone has a radius of {radius:.3g} km, and those of the fitted tables run "
            f"from {low:.2g} to {high:.3g} km, so the prior is widened by a factor of "
            f"{novelty:.2g}. If that radius is wrong, check the unit of the zones or costs."
        )
    return Choice(fitted, tuple(notes), novelty)


def _blend(region: Region, problem: Problem, separation: Separation) -> Blend | None:
    """The region's, if the zones of either side are small by their ids or their polygons."""
    if (small := region.small_zones) is None:
        return None
    is_small = any(_match(small.codes, ids) for ids in (problem.origins, problem.destinations))
    is_small |= any(np.median(side) < small.radius for side in separation.radii or ())
    variant = "polygons" if separation.variant == "centroids" else separation.variant
    return small.variants.get(variant) if is_small else None


def _match(codes: re.Pattern[str] | None, ids: Sequence[str]) -> bool:
    matches = sum(bool(codes.fullmatch(zone)) for zone in ids) if codes else 0
    return matches >= _INSIDE * len(ids)


def _variant(variants: dict[Variant, VariantPrior], variant: Variant) -> VariantPrior | None:
    """Local features say whether there are centroids, so one surface serves with and without."""
    shared = variants.get("polygons")
    if variant == "centroids" and shared and shared.features == "local":
        return variants.get(variant, shared)
    return variants.get(variant)


def _strangeness(fitted: VariantPrior, radius: float) -> float:
    """The factor by which zones are smaller or larger than any like the fitted ones."""
    if fitted.zone_radii is None:
        return 1.0
    low, high = fitted.zone_radii
    return max(low / radius, radius / high) / _RADIUS_MARGIN


def _advice(separation: Separation) -> str:
    if separation.within.max() == 1:
        return (
            "The share of trips that stay in their zone (--within-share) would help most, and "
            "then the mean cost of a trip (--mean-cost)."
        )
    return "The mean cost of a trip (--mean-cost) would help most."


def _sign(region: Region, problem: Problem) -> str | None:
    """What shows that the zones are in the region, if anything does."""
    if _match(region.codes, problem.origins):
        return "ids"
    if problem.geometry is None or not problem.geometry.crs:
        return None
    # Only problems with zones pay for importing Shapely and PROJ.
    inside = share_inside(region.outline, problem.geometry.origin_shapes, problem.geometry.crs)
    return "coordinates" if inside >= _INSIDE else None


# The rough outline of a region, in longitude and latitude.

Rings: TypeAlias = list[list[tuple[float, float]]]

_MOST_ZONES = 200
_MARGIN = 0.03  # degrees


def outline_of(shapes: Sequence[Any]) -> Rings:
    """Rings round shapes that are in degrees, with gaps closed up to a twentieth of their span."""
    hulls = shapely.convex_hull(np.asarray(shapes))
    centres = shapely.get_coordinates(shapely.centroid(hulls))
    gap = np.subtract(*np.quantile(centres, [0.95, 0.05], axis=0)).max() / 40
    grown = shapely.union_all(hulls).simplify(_MARGIN / 2).buffer(gap + _MARGIN, quad_segs=3)
    parts = shapely.get_parts(grown.buffer(-gap, quad_segs=3).simplify(_MARGIN))
    rings = [shapely.get_coordinates(part.exterior).round(2) for part in parts]
    return [[(x, y) for x, y in ring.tolist()] for ring in rings]


def share_inside(outline: Rings, shapes: NDArray[Any], crs: str) -> float:
    """The share of the shapes whose centres lie within the outline."""
    centres = shapely.centroid(shapes[:: -(-len(shapes) // _MOST_ZONES)])
    x, y = _to_degrees(crs).transform(*shapely.get_coordinates(centres).T.tolist())
    inside = [shapely.contains_xy(shapely.Polygon(ring), x, y) for ring in outline]
    return float(np.any(inside, axis=0).mean())


@lru_cache(maxsize=4)
def _to_degrees(crs: str) -> Transformer:
    return Transformer.from_crs(crs, 4326, always_xy=True)


# A skim beside a map: a river with no bridge counts, and the noise of routing does not.

_BARRIER = 2.0  # a log detour
# Routes are seldom much shorter than usual, and half of all pairs may have a river between them.
_DIRECT_QUANTILE = 1 / 3
_USUAL_DETOUR = 0.2  # set: a log detour that any network has
_SAMPLED_ZONES, _TRIED_FACTORS = 200, np.geomspace(1, 5, 25)


def with_detours(straight: Separation, cost: Floats, weights: Detours | None) -> Separation:
    """Distances lengthened by each detour, as far as it stands out from the noise.

    With no `weights`, every detour counts in full. Trips within a zone keep their distance.
    """
    distance = straight.cost.astype(float)
    between = (straight.within < 0.5) & (cost > 0)
    log_cost, log_distance = np.log(fill_zeros(cost)), np.log(distance)
    if weights is None:
        return replace(straight, cost=distance * np.exp(_rescaled(log_cost, log_distance, between)))
    assert straight.radii is not None
    if not (exponent := _exponent(log_cost, log_distance, between)):
        return straight
    detours = _direct(exponent * log_cost - log_distance, between)
    spans = np.add.outer(*straight.radii) / distance
    noise = weights.noise**2 + (weights.near_noise * np.minimum(spans, 1)) ** 2
    doubts: Feature = weights.doubt * np.clip(detours, -_BARRIER, _BARRIER, dtype=np.float32)
    distance *= np.exp(detours**3 / (detours**2 + noise))
    return replace(straight, cost=distance, extras={**straight.extras, "detour": doubts})


def _exponent(log_cost: Floats, log_distance: Floats, between: Mask) -> float:
    """The power that gives costs the spread of distances, among the pairs with direct routes.

    Margins absorb any factor of a row or column, so only the costs' interaction matters.
    """
    some = tuple(slice(None, None, -(-count // _SAMPLED_ZONES)) for count in between.shape)
    log_cost, log_distance, between = log_cost[some], log_distance[some], between[some]

    def ratio(used: Mask) -> float:
        own, straight = (_interaction(each, used).std() for each in (log_cost, log_distance))
        return float(straight / own) if min(own, straight) > 1e-6 else 0.0

    def detours(exponent: float) -> Floats:
        return _direct(exponent * log_cost - log_distance, between)

    if not (rough := ratio(between & (_polished(log_cost - log_distance, 0.5) < _BARRIER))):
        return 0.0
    # A river adds to the spread of all pairs, so look for the power that most of them agree on.
    best = min(
        rough * _TRIED_FACTORS,
        key=lambda each: np.quantile(np.abs(detours(each)[between]), _DIRECT_QUANTILE),
    )
    found = detours(best)
    most = max(np.quantile(found[between], _DIRECT_QUANTILE), _USUAL_DETOUR)
    return ratio(between & (found <= most)) or rough


def _direct(log_ratios: Floats, between: Mask) -> Floats:
    """Beyond what the direct routes of the same row and column have."""
    filled = np.where(between, log_ratios, np.median(log_ratios[between]))
    return np.asarray(_polished(filled, _DIRECT_QUANTILE) * between)


def _rescaled(log_cost: Floats, log_distance: Floats, between: Mask) -> Floats:
    """The log detours at which the costs of all pairs have the spread of the distances."""
    # Barriers pass through unscaled, because they would swamp the spread of the other costs.
    barriers = _polished(log_cost - log_distance, 0.5)
    barriers *= between & (barriers > _BARRIER)
    own, straight = _interaction(log_cost - barriers, between), _interaction(log_distance, between)
    if min(own.std(), straight.std()) < 1e-6:
        return np.zeros(between.shape)
    return np.asarray(own * (straight.std() / own.std()) - straight + barriers)


def _polished(values: Floats, quantile: float) -> Floats:
    """Less that quantile of their row and of their column, as in median polish."""
    for axis in (0, 1, 0, 1):
        values = values - np.quantile(values, quantile, axis, keepdims=True)
    return values


def _interaction(values: Floats, used: Mask) -> Floats:
    """What is left of the used cells once row and column means are taken out."""
    left = values * used
    for axis in (0, 1) * 10:
        counts = np.maximum(used.sum(axis, keepdims=True), 1)
        left -= used * (left.sum(axis, keepdims=True) / counts)
    return left
