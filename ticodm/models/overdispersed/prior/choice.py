"""Which part of a prior suits a problem, and what the user should know of it."""

from typing import NamedTuple

import numpy as np

from ticodm.errors import InputError
from ticodm.models.overdispersed.prior.fitted import Prior, Region, VariantPrior
from ticodm.models.overdispersed.prior.local_features import zone_radii
from ticodm.models.overdispersed.prior.separation import Separation, Variant
from ticodm.problem.problem import Problem

_INSIDE = 0.9  # the share of zones that must lie in a region
_RADIUS_MARGIN = 1.5  # a factor beyond the fitted sizes of zone that still counts as like them
_MOST_NOVELTY = 2.0  # set, not fitted: no table shows how wrong the prior is beyond them all


class Choice(NamedTuple):
    fitted: VariantPrior
    notes: tuple[str, ...] = ()
    novelty: float = 1.0


def median_radius(separation: Separation) -> float:
    """The size of a problem's zones, in kilometres unless its costs have no unit."""
    return float(np.median(np.concatenate(zone_radii(separation))))


def choose(prior: Prior, problem: Problem, separation: Separation) -> Choice:
    """A region's own prior if the zones lie in it and are of a size it knows, else the general."""
    variant, radius = separation.variant, median_radius(separation)
    for name, region in prior.regions.items():
        fitted = _variant(region.variants, variant)
        if fitted and _strangeness(fitted, radius) <= 1 and (sign := _sign(region, problem)):
            note = (
                f"By their {sign} the zones are in {name}, so the prior is the one fitted on "
                f"{region.fitted_on}. If your trips are of another kind, use --prior world."
            )
            return Choice(fitted, (note,))
    if not (fitted := _variant(prior.variants, variant)):
        raise InputError(
            f"The prior was not fitted for problems with {variant}, only for "
            f"{' and '.join(prior.variants)}. Fit it with them, or leave them out."
        )
    notes = []
    if fitted.between_countries:
        notes.append(
            "The prior has no tables from this place with zones like these, so the intervals "
            f"allow for how countries differ. {_advice(separation)}"
        )
    if variant == "cost" and "distances" in prior.variants:
        notes.append("The costs have no stated unit, so their scale is unknown. Give --cost-unit.")
    novelty = min(max(_strangeness(fitted, radius), 1) ** 0.5, _MOST_NOVELTY)
    if novelty > 1 and fitted.zone_radii:
        low, high = fitted.zone_radii
        notes.append(
            f"The median zone has a radius of {radius:.3g} km, and those of the fitted tables run "
            f"from {low:.2g} to {high:.3g} km, so the prior is widened by a factor of "
            f"{novelty:.2g}. If that radius is wrong, check the unit of the zones or costs."
        )
    return Choice(fitted, tuple(notes), novelty)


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
    if region.codes is not None:
        matches = [bool(region.codes.fullmatch(zone)) for zone in problem.origins]
        if np.mean(matches) >= _INSIDE:
            return "ids"
    if problem.geometry is None or not problem.geometry.crs:
        return None
    # Only problems with zones pay for importing Shapely and PROJ.
    from ticodm.models.overdispersed.prior.outline import share_inside

    inside = share_inside(region.outline, problem.geometry.origin_shapes, problem.geometry.crs)
    return "coordinates" if inside >= _INSIDE else None
