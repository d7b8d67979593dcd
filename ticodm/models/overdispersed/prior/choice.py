"""Which part of a prior suits a problem, and what the user should know of it."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ticodm.errors import InputError
from ticodm.inputs.trip_kinds import TRIP_NAMES
from ticodm.models.overdispersed.prior.fitted import Blend, Prior, Region, VariantPrior
from ticodm.models.overdispersed.prior.local_features import zone_radii
from ticodm.models.overdispersed.prior.separation import Separation, Variant
from ticodm.problem.distances import polygon_radii
from ticodm.problem.observations.base_table import BaseTable
from ticodm.problem.problem import Problem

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
        "the share of trips that cross the area's boundary": problem.has_external_zones,
        "the choice of mode": problem.segments and any(problem.segments.modes),
        "the drift of the base table": problem.observation(BaseTable),
    }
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
    from ticodm.models.overdispersed.prior.outline import share_inside

    inside = share_inside(region.outline, problem.geometry.origin_shapes, problem.geometry.crs)
    return "coordinates" if inside >= _INSIDE else None
