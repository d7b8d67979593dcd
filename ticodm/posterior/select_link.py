"""Select-link analysis: the vehicles that each pair of zones puts on a link, draw by draw."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ticodm.errors import InputError, list_some
from ticodm.models.sampler import LINK_COST, LINK_DELAY, THROUGH
from ticodm.models.traffic.loading import stored_routes, through_block, zone_names
from ticodm.network.links import LinkNetwork
from ticodm.posterior.links import require_traffic
from ticodm.posterior.posterior import VALUES_PER_PIECE, StoredRun
from ticodm.support.arrays import Floats, Mask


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
    origins, destinations = map(np.array, zone_names(posterior.problem, fit.gateways))
    shape = len(origins), len(destinations)
    route_set = stored_routes(traffic, fit, np.ones(shape, bool))
    # At an endless dispersion every route has trips, which shows the pairs that may use the link.
    may_use = route_set.choose(traffic.network.free_costs, 1e30).shares(incidence).toarray()[0] > 0
    route_set = route_set.for_cells(may_use.reshape(shape))
    cells = np.flatnonzero(may_use)

    dispersion = fit.stored_dispersion(posterior.draws) or 1.0  # older routes leave no choice
    on_link = np.empty((posterior.stored, len(cells)), np.float32)
    in_all = np.zeros(len(cells))
    for draw, (vehicles, costs) in enumerate(_draws(posterior, shape)):
        shares = route_set.choose(costs, dispersion).shares(incidence).toarray()[0]
        on_link[draw] = (shares * vehicles.ravel())[cells]
        in_all += vehicles.ravel()[cells]
    is_used = on_link.any(0)
    by_chain = on_link[:, is_used].reshape(
        posterior.chains, posterior.stored // posterior.chains, -1
    )
    lower, upper = posterior.bounds(by_chain, level)
    rows, columns = np.divmod(cells[is_used], shape[1])
    fields = {
        "origin": origins[rows],
        "destination": destinations[columns],
        "share": by_chain.sum((0, 1), dtype=float) / in_all[is_used],
        "mean": posterior.average(by_chain),
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame(fields).sort_values(
        "mean", ascending=False, kind="stable", ignore_index=True
    )


def _draws(posterior: StoredRun, shape: tuple[int, int]) -> Iterator[tuple[Floats, Floats]]:
    """Each stored draw's table of vehicles, which has this shape, and its (link,) costs."""
    traffic, fit = require_traffic(posterior), posterior.findings.traffic
    assert fit
    assigned = [posterior]
    if traffic.segments:
        assigned = [posterior.segment(posterior.segments[layer]) for layer in traffic.segments]
    step = max(VALUES_PER_PIECE // (shape[0] * shape[1]), 1)
    for start in range(0, posterior.stored, step):
        span = start, min(start + step, posterior.stored)
        vehicles = np.zeros((span[1] - start, *shape))
        for part in assigned:
            vehicles[:, : posterior.shape[0], : posterior.shape[1]] += (
                fit.factor * part.stored_range(*span)
            )
        if THROUGH in posterior.names:
            vehicles[:, *through_block(posterior.problem)] = posterior.stored_range(*span, THROUGH)
        costs = np.zeros((len(vehicles), len(traffic.network)))
        for name in {LINK_COST, LINK_DELAY} & {*posterior.names}:
            costs += posterior.stored_range(*span, name)
        yield from zip(vehicles, costs, strict=True)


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
