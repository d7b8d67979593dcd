"""Which part of a prior suits a problem, what the user should know of it, and a skim's detours."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import shapely
from numpy.typing import NDArray
from pyproj import Transformer

from ticodm.errors import InputError
from ticodm.inputs.declaration import TRIP_NAMES
from ticodm.models.overdispersed.prior.features import thinning, zone_radii
from ticodm.models.overdispersed.prior.fitted import Blend, Detours, Prior, Region, VariantPrior
from ticodm.models.overdispersed.prior.separation import Feature, Separation, Variant
from ticodm.problem.distances import fill_zeros, polygon_radii
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Mask

Rings: TypeAlias = list[list[tuple[float, float]]]  # of longitude and latitude

STATIONS = "stations"  # a kind of trip of the prior's own
ASSUMED_COMMUTING = (
    "The trips are assumed to be journeys to work. If they are not, name their kind with --trips."
)

_INSIDE = 0.9  # the share of zones that must lie in a region
_RADIUS_MARGIN = 1.5  # a factor beyond the fitted sizes of zone that still counts as like them
_SMALLER = 2.0  # and a further one for a region that knows small zones
_MOST_NOVELTY = 2.0  # set, not fitted: no table shows how wrong the prior is beyond them all

_TESTED_ZONES = 200  # the most whose places are tested against an outline
_OUTLINE_MARGIN = 0.03  # degrees

_BARRIER = 2.0  # the log detour from which a cost is taken for a barrier
# Routes are seldom much shorter than usual, and half of all pairs may have a river between them.
_DIRECT_QUANTILE = 1 / 3
_USUAL_DETOUR = 0.2  # set: a log detour that any network has
_SAMPLED_ZONES = 200  # of each side, from which the power of the costs is estimated
_TRIED_FACTORS = np.geomspace(1, 5, 25)  # on the first estimate of that power


class PriorChoice(NamedTuple):
    """The part of a prior that applies to a problem."""

    fitted: VariantPrior
    notes: tuple[str, ...] = ()  # for the user: which part it is, and how far it can be trusted
    novelty: float = 1.0  # the factor that widens it, for zones unlike any that it was fitted on
    blend: Blend | None = None  # in place of its surface, for small zones
    is_regional: bool = False


def median_radius(separation: Separation) -> float:
    """The median radius of a problem's zones, in kilometres unless its costs have no unit."""
    return float(np.median(np.concatenate(zone_radii(separation))))


def choose_prior(prior: Prior, problem: Problem, separation: Separation) -> PriorChoice:
    """The part of a prior that suits the kind of trip, and the place and size of the zones."""
    notes = []
    if problem.is_commuting or not prior.trips:
        choice = _for_commuting(prior, problem, separation)
    else:
        choice = _for_other_trips(prior, problem, separation)
    if problem.trip_kind is None:
        notes.append(ASSUMED_COMMUTING)
    elif not problem.is_commuting and not prior.trips:
        notes.append("This prior does not tell kinds of trip apart, so --trips does not change it.")
    notes += choice.notes
    if separation.variant == "cost" and "distances" in prior.variants and not choice.is_regional:
        notes.append("The costs have no stated unit, so their scale is unknown. Give --cost-unit.")
    return choice._replace(notes=tuple(notes))


def borrowed_from_commuting(problem: Problem) -> list[str]:
    """For trips that are not commuting, a note on each part of the model that is fitted on it."""
    parts = {
        "the share of trips that cross the area's boundary": problem.space.has_external_zones,
        "the choice of mode": problem.segments and any(problem.segments.modes),
    }
    parts |= {seen.borrows: True for seen in problem.observations if seen.borrows}
    used = [name for name, applies in parts.items() if applies and not problem.is_commuting]
    return [f"The model of {name} is fitted on commuting." for name in used]


def fitted_areas(prior: Prior, problem: Problem) -> set[str]:
    """The areas whose true tables informed the parts of a prior that this problem may use."""
    areas = set(prior.areas)
    for small in filter(None, (region.small_zones for region in prior.regions.values())):
        if any(_ids_match(small.codes, ids[:1]) for ids in (problem.origins, problem.destinations)):
            areas.update(small.areas)
    return areas


def general_prior(prior: Prior, variant: Variant) -> VariantPrior:
    """The part of a prior for commuting anywhere, with this variant of the inputs."""
    fitted = _for_variant(prior.variants, variant)
    if not fitted:
        raise InputError(
            f"The prior was not fitted for problems with {variant}, only for "
            f"{' and '.join(prior.variants)}. Fit it with them, or leave them out."
        )
    return fitted


def _are_stations(problem: Problem) -> bool:
    """Whether the zones of a table of public transport are points."""
    geometry = problem.geometry
    if problem.trip_kind != "transit" or geometry is None:
        return False
    return not np.median(polygon_radii(geometry.origin_shapes))


def _for_other_trips(prior: Prior, problem: Problem, separation: Separation) -> PriorChoice:
    """The part of a prior for the problem's kind of trip, which is not commuting."""
    assert problem.trip_kind is not None
    kind = str(problem.trip_kind)
    name = TRIP_NAMES[problem.trip_kind]
    note = f"The prior for {name} rests on few true tables, so its intervals are wide."
    has_evidence = problem.observations or problem.known_cells.any()
    notes = [
        note if has_evidence else f"{note} A mean cost (--mean-cost) or --bands would help most."
    ]
    if _are_stations(problem) and STATIONS in prior.trips:
        kind = STATIONS
        notes.append(
            "The zones are points, so they are taken to be stations, and very few trips end where "
            "they start. If they stand for areas, give their polygons or --within-share."
        )
    fitted = _for_variant(prior.trips.get(kind, {}), separation.variant)
    if not fitted:
        raise InputError(f"The prior has no part for {name} with {separation.variant}.")
    return PriorChoice(fitted, tuple(notes))


def _for_commuting(prior: Prior, problem: Problem, separation: Separation) -> PriorChoice:
    """A region's own prior if the zones lie in it and are of a size it knows, else the general."""
    variant = separation.variant
    radius = median_radius(separation)
    for name, region in prior.regions.items():
        fitted = _for_variant(region.variants, variant)
        blend = _small_zone_blend(region, problem, separation)
        if not fitted or _size_mismatch(fitted, radius) > (_SMALLER if blend else 1):
            continue
        sign = _sign_of_region(region, problem)
        if sign:
            note = (
                f"By their {sign} the zones are in {name}, so the prior is the one fitted on "
                f"{region.fitted_on}{', in its form for small zones' if blend else ''}."
            )
            return PriorChoice(fitted, (note,), blend=blend, is_regional=True)
    fitted = general_prior(prior, variant)
    notes = []
    if fitted.between_countries:
        notes.append(
            "The prior has no tables from this place with zones like these, so the intervals "
            f"allow for how countries differ. {_advice(separation)}"
        )
    novelty = min(max(_size_mismatch(fitted, radius), 1) ** 0.5, _MOST_NOVELTY)
    if novelty > 1 and fitted.zone_radii:
        low, high = fitted.zone_radii
        notes.append(
            f"The median zone has a radius of {radius:.3g} km, and those of the fitted tables run "
            f"from {low:.2g} to {high:.3g} km, so the prior is widened by a factor of "
            f"{novelty:.2g}. If that radius is wrong, check the unit of the zones or costs."
        )
    return PriorChoice(fitted, tuple(notes), novelty)


def _small_zone_blend(region: Region, problem: Problem, separation: Separation) -> Blend | None:
    """The region's blend for small zones, if either side's are small by their ids or radii."""
    small = region.small_zones
    if small is None:
        return None
    is_small = any(_ids_match(small.codes, ids) for ids in (problem.origins, problem.destinations))
    is_small |= any(np.median(side) < small.radius for side in separation.radii or ())
    variant = "polygons" if separation.variant == "centroids" else separation.variant
    return small.variants.get(variant) if is_small else None


def _ids_match(codes: re.Pattern[str] | None, ids: Sequence[str]) -> bool:
    """Whether nearly all these zone ids match a region's pattern of codes."""
    matches = sum(bool(codes.fullmatch(zone)) for zone in ids) if codes else 0
    return matches >= _INSIDE * len(ids)


def _for_variant(variants: dict[Variant, VariantPrior], variant: Variant) -> VariantPrior | None:
    """The prior for a variant of the inputs, or None if it was not fitted for that.

    Local features say whether there are centroids, so their `polygons` serves for `centroids` too.
    """
    shared = variants.get("polygons")
    if variant == "centroids" and shared and shared.features == "local":
        return variants.get(variant, shared)
    return variants.get(variant)


def _size_mismatch(fitted: VariantPrior, radius: float) -> float:
    """How many times too small or large a median radius in km is for a prior. Up to 1 suits."""
    if fitted.zone_radii is None:
        return 1.0
    low, high = fitted.zone_radii
    return max(low / radius, radius / high) / _RADIUS_MARGIN


def _advice(separation: Separation) -> str:
    """A sentence that names the figures that would most narrow the general prior."""
    if separation.within.max() == 1:
        return (
            "The share of trips that stay in their zone (--within-share) would help most, and "
            "then the mean cost of a trip (--mean-cost)."
        )
    return "The mean cost of a trip (--mean-cost) would help most."


def _sign_of_region(region: Region, problem: Problem) -> str | None:
    """What shows that the zones are in the region: "ids", "coordinates", or else None."""
    if _ids_match(region.codes, problem.origins):
        return "ids"
    if problem.geometry is None or not problem.geometry.crs:
        return None
    inside = _share_inside(region.outline, problem.geometry.origin_shapes, problem.geometry.crs)
    return "coordinates" if inside >= _INSIDE else None


# The rough outline of a region.


def outline_of(shapes: Sequence[shapely.Geometry]) -> Rings:
    """Rings round shapes that are in degrees, with gaps closed up to a twentieth of their span."""
    hulls = shapely.convex_hull(np.asarray(shapes))
    centres = shapely.get_coordinates(shapely.centroid(hulls))
    gap = np.subtract(*np.quantile(centres, [0.95, 0.05], axis=0)).max() / 40
    grown = (
        shapely.union_all(hulls)
        .simplify(_OUTLINE_MARGIN / 2)
        .buffer(gap + _OUTLINE_MARGIN, quad_segs=3)
    )
    parts = shapely.get_parts(grown.buffer(-gap, quad_segs=3).simplify(_OUTLINE_MARGIN))
    rings = [shapely.get_coordinates(part.exterior).round(2) for part in parts]
    return [[(x, y) for x, y in ring.tolist()] for ring in rings]


def _share_inside(outline: Rings, shapes: NDArray[np.object_], crs: str) -> float:
    """The share of the shapes whose centres lie within the outline."""
    centres = shapely.centroid(shapes[thinning(len(shapes), _TESTED_ZONES)])
    x, y = _to_degrees(crs).transform(*shapely.get_coordinates(centres).T.tolist())
    inside = [shapely.contains_xy(shapely.Polygon(ring), x, y) for ring in outline]
    return float(np.any(inside, axis=0).mean())


@lru_cache(maxsize=4)
def _to_degrees(crs: str) -> Transformer:
    """The transformer from a CRS to longitude and latitude, which is slow to make."""
    return Transformer.from_crs(crs, 4326, always_xy=True)


# A skim beside a map: a river with no bridge counts, and the noise of routing does not.


def with_detours(straight: Separation, cost: Floats, weights: Detours | None) -> Separation:
    """Straight distances, lengthened by the detours that an (origin, destination) skim shows.

    Each counts as far as it stands out from the noise of routing, or in full with no `weights`.
    Trips within a zone keep their distance. The extra feature `detour` holds what is left in doubt.
    """
    distance = straight.cost.astype(float)
    is_interzonal = (straight.within < 0.5) & (cost > 0)
    log_cost = np.log(fill_zeros(cost))
    log_distance = np.log(distance)
    if weights is None:
        lengthening = np.exp(_full_log_detours(log_cost, log_distance, is_interzonal))
        return replace(straight, cost=distance * lengthening)
    assert straight.radii is not None
    exponent = _cost_exponent(log_cost, log_distance, is_interzonal)
    if not exponent:
        return straight
    detours = _log_detours(exponent * log_cost - log_distance, is_interzonal)
    nearness = np.add.outer(*straight.radii) / distance
    noise = weights.noise**2 + (weights.near_noise * np.minimum(nearness, 1)) ** 2
    doubts: Feature = weights.doubt * np.clip(detours, -_BARRIER, _BARRIER, dtype=np.float32)
    distance *= np.exp(detours**3 / (detours**2 + noise))
    return replace(straight, cost=distance, extras={**straight.extras, "detour": doubts})


def _cost_exponent(log_cost: Floats, log_distance: Floats, is_interzonal: Mask) -> float:
    """The power that gives costs the spread of distances, among the pairs with direct routes.

    Margins absorb any factor of a row or column, so only the costs' interaction matters. The result
    is zero if they have none.
    """
    some = tuple(thinning(count, _SAMPLED_ZONES) for count in is_interzonal.shape)
    log_cost = log_cost[some]
    log_distance = log_distance[some]
    is_interzonal = is_interzonal[some]

    def ratio_of_spreads(used: Mask) -> float:
        """The spread of the log distances over that of the log costs, among these pairs."""
        of_costs = _interaction(log_cost, used).std()
        of_distances = _interaction(log_distance, used).std()
        return float(of_distances / of_costs) if min(of_costs, of_distances) > 1e-6 else 0.0

    def detours_at(exponent: float) -> Floats:
        return _log_detours(exponent * log_cost - log_distance, is_interzonal)

    def disagreement(exponent: float) -> float:
        """The absolute log detour that the most direct pairs stay within, at this power."""
        return float(np.quantile(np.abs(detours_at(exponent)[is_interzonal]), _DIRECT_QUANTILE))

    has_no_barrier = _quantile_polish(log_cost - log_distance, 0.5) < _BARRIER
    rough = ratio_of_spreads(is_interzonal & has_no_barrier)
    if not rough:
        return 0.0
    # A river adds to the spread of all pairs, so look for the power that most of them agree on.
    detours = detours_at(min(rough * _TRIED_FACTORS, key=disagreement))
    most_direct = max(np.quantile(detours[is_interzonal], _DIRECT_QUANTILE), _USUAL_DETOUR)
    return ratio_of_spreads(is_interzonal & (detours <= most_direct)) or rough


def _log_detours(log_ratios: Floats, is_interzonal: Mask) -> Floats:
    """Each log ratio of cost to distance, less that of the direct routes of its row and column."""
    filled = np.where(is_interzonal, log_ratios, np.median(log_ratios[is_interzonal]))
    return np.asarray(_quantile_polish(filled, _DIRECT_QUANTILE) * is_interzonal)


def _full_log_detours(log_cost: Floats, log_distance: Floats, is_interzonal: Mask) -> Floats:
    """Each pair's log detour, once the log costs of all pairs have the log distances' spread."""
    # Barriers pass through unscaled, because they would swamp the spread of the other costs.
    barriers = _quantile_polish(log_cost - log_distance, 0.5)
    barriers *= is_interzonal & (barriers > _BARRIER)
    costs = _interaction(log_cost - barriers, is_interzonal)
    distances = _interaction(log_distance, is_interzonal)
    if min(costs.std(), distances.std()) < 1e-6:
        return np.zeros(is_interzonal.shape)
    return np.asarray(costs * (distances.std() / costs.std()) - distances + barriers)


def _quantile_polish(values: Floats, quantile: float) -> Floats:
    """The residuals of a table from Tukey's median polish, with any quantile for the median."""
    for axis in (0, 1, 0, 1):
        values = values - np.quantile(values, quantile, axis, keepdims=True)
    return values


def _interaction(values: Floats, used: Mask) -> Floats:
    """The residuals of a table's used cells from their row and column means, and else zero."""
    residuals = values * used
    for axis in (0, 1) * 10:
        counts = np.maximum(used.sum(axis, keepdims=True), 1)
        residuals -= used * (residuals.sum(axis, keepdims=True) / counts)
    return residuals
