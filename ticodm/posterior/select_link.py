"""Select-link analysis: the vehicles that each pair of zones puts on a link, draw by draw."""

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ticodm.errors import InputError, list_some
from ticodm.models.sampler import LINK_COST, LINK_DELAY
from ticodm.models.traffic.loading import Demand
from ticodm.network.links import LinkNetwork
from ticodm.posterior.links import require_traffic
from ticodm.posterior.posterior import StoredRun
from ticodm.posterior.vehicles import stored_vehicles
from ticodm.support.arrays import Mask


def select_link(posterior: StoredRun, link: object, level: float) -> pd.DataFrame:
    """The pairs that use a link, with the largest flow first. Their means add up to the link's.

    `link` is an id, a tuple of two nodes, or a list of those, which gives their sum. `share` is
    the crossings for each of a pair's trips, so with several links it can be above 1.
    """
    traffic = require_traffic(posterior)
    fit = posterior.findings.traffic
    assert fit
    references = link if isinstance(link, list) else [link]
    is_chosen = np.any([_matching_links(traffic.network, reference) for reference in references], 0)
    incidence = csr_array(is_chosen[None].astype(float))
    demand = Demand.of_run(posterior.problem, fit)
    route_set = demand.stored_routes(fit)
    # At an endless dispersion every route has trips, which shows the pairs that may use the link.
    endless = route_set.choose(traffic.network.free_costs, 1e30).shares(incidence)
    may_use = np.asarray(endless.toarray().reshape(-1, *demand.shape).any(0))
    route_set = route_set.for_cells(may_use)
    # A pair of zones has two cells if commuters are assigned on their way home too.
    rows, columns = np.nonzero(may_use)
    origins, destinations = map(np.array, demand.zone_names)
    ids = np.column_stack([origins[rows], destinations[columns]])
    pairs, pair_of = np.unique(ids, axis=0, return_inverse=True)

    dispersion = fit.stored_dispersion(posterior.draws) or 1.0  # older routes leave no choice
    on_link = np.zeros((posterior.stored, len(pairs)), np.float32)
    in_all = np.zeros(len(pairs))
    for draw, (vehicles, routing) in enumerate(stored_vehicles(posterior)):
        costs = np.zeros((len(vehicles), len(traffic.network)))
        costs += routing.get(LINK_COST, 0.0) + routing.get(LINK_DELAY, 0.0)
        for classes, period_costs in zip(vehicles[:, :, rows, columns], costs, strict=True):
            by_group = route_set.choose(period_costs, dispersion).shares(incidence).toarray()
            shares = by_group.reshape(-1, *demand.shape)[:, rows, columns][demand.fleet.groups]
            on_link[draw] += np.bincount(pair_of, (shares * classes).sum(0), len(pairs))
            in_all += np.bincount(pair_of, classes.sum(0), len(pairs))
    is_used = on_link.any(0)
    by_chain = on_link[:, is_used].reshape(
        posterior.chains, posterior.stored // posterior.chains, -1
    )
    lower, upper = posterior.bounds(by_chain, level)
    fields = {
        "origin": pairs[is_used, 0],
        "destination": pairs[is_used, 1],
        "share": by_chain.sum((0, 1), dtype=float) / in_all[is_used],
        "mean": posterior.average(by_chain),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(fields).sort_values(
        "mean", ascending=False, kind="stable", ignore_index=True
    )


def _matching_links(network: LinkNetwork, link: object) -> Mask:
    """(link,): the links that have this id, or this tuple of two nodes. None at all is refused."""
    if isinstance(link, tuple) and len(link) == 2:
        is_match = (network.node_ids[network.ends] == [*map(str, link)]).all(1)
    else:
        is_match = network.link_ids == str(link)
    if not is_match.any():
        raise InputError(
            f"The network has no link {link!r}. Give a tuple of two nodes, or an id such as "
            f"{list_some(network.link_ids[:3])}."
        )
    return is_match
