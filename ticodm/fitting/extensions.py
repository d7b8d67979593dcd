"""The parts of a prior that are fitted around its core of commuting."""

from collections.abc import Sequence

from threadpoolctl import threadpool_limits

from ticodm.fitting.districts import Lsoas, for_networks
from ticodm.fitting.examples import Example
from ticodm.fitting.other_trips import fit_trips, trip_tables
from ticodm.fitting.small_zones import with_small_zones
from ticodm.fitting.whole_prior import FITTED_VARIANTS
from ticodm.models.overdispersed.prior.fitted import Detours, Prior, VariantPrior
from ticodm.models.overdispersed.prior.separation import Variant

# Set, not fitted: the only true tables with streets at hand are those that test the model.
DETOURS = Detours(noise=0.25, near_noise=0.5, doubt=0.5)


def extended(core: Prior, lsoas: Sequence[Lsoas] = (), trips: Sequence[Example] = ()) -> Prior:
    """With a weight on detours, and with small zones and other trips if there are such tables."""
    prior, kinds = core, dict[str, dict[Variant, VariantPrior]]()
    with threadpool_limits(1):
        if lsoas:
            prior = with_small_zones(core, lsoas, {each.area for each in for_networks(lsoas)})
        for variant in FITTED_VARIANTS if trips else ():
            for kind, fitted in fit_trips(trip_tables(trips, variant, core)).items():
                kinds.setdefault(kind, {})[variant] = fitted
    parts = {"detours": DETOURS, "trips": kinds, "fitted_around": core.digest}
    return prior.model_copy(update=parts | {"format_version": 3})
