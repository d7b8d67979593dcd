"""A run's flows on its network: links.csv, and the pairs that use a link."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ticodm.errors import InputError, list_some
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.files.decoding import file_digest
from ticodm.models.sampler import LINK_FLOW
from ticodm.network.links import PlacedCounts
from ticodm.posterior.posterior import DEFAULT_LEVEL, Posterior
from ticodm.posterior.store import LINK_COLUMNS
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd


def require_traffic(posterior: Posterior) -> Traffic:
    if LINK_FLOW not in posterior.names or not (traffic := posterior.problem.traffic):
        raise InputError(
            f"The run in {posterior.folder} has no link flows. Make it again with --network, and "
            "with --assign or --counts."
        )
    if posterior.chosen_segment:
        raise InputError("Link flows belong to the whole run, and not to one of its segments.")
    return traffic


def geh(flows: Floats, counts: Floats) -> Floats:
    """The GEH statistic, which is meant for the flows of one hour."""
    return np.sqrt(2 * (flows - counts) ** 2 / np.maximum(flows + counts, 1e-12))


def link_frame(posterior: Posterior, level: float = DEFAULT_LEVEL) -> "pd.DataFrame":
    """A row for each link, in the network's order.

    A count of several links is shared among them by their mean flows, and each has its GEH.
    """
    import pandas as pd

    network, flows = require_traffic(posterior).network, posterior.variable(LINK_FLOW)
    mean, (counted, scores) = posterior.average(flows), np.full((2, len(network)), np.nan)
    if counts := posterior.problem.observation(TrafficCounts):
        values, (own, links) = counts.placed.values, counts.placed.members.T
        sizes = np.bincount(own)
        fitted = np.bincount(own, mean[links]).astype(float)
        shares = (mean[links] + 1e-9) / (fitted + 1e-9 * sizes)[own]
        order = np.argsort(-sizes[own], kind="stable")  # a link's narrowest count is written last
        counted[links[order]] = (values[own] * shares)[order]
        scores[links[order]] = geh(fitted, values)[own[order]]
    bounds = posterior.bounds(flows, level).astype(float)
    columns = network.link_ids, *network.node_ids[network.ends.T], mean, *bounds, counted, scores
    return pd.DataFrame(dict(zip(LINK_COLUMNS, columns, strict=True)))


def write_links(path: Path, posterior: Posterior) -> str:
    """Returns the file's digest."""
    from ticodm.files.ids import as_text
    from ticodm.files.writing import write_text

    frame = link_frame(posterior)
    if (forecast := posterior.findings.forecast) and (change := forecast.links):
        frame = frame.assign(
            change=change.mean, change_lower=change.lower, change_upper=change.upper
        )
    for name in LINK_COLUMNS[:3]:
        frame[name] = frame[name].map(as_text)
    write_text(path, frame.to_csv(index=False, float_format="%.7g", lineterminator="\n"))
    return file_digest(path)


def select_link(posterior: Posterior, link: Any, level: float) -> "pd.DataFrame":
    """Each pair's trips on a link (an id, or a tuple of two nodes), or on a list of links."""
    import pandas as pd

    traffic = require_traffic(posterior)
    chosen = np.any(
        [_named(traffic, each) for each in (link if isinstance(link, list) else [link])], 0
    )
    fit = posterior.findings.traffic
    assert fit
    shares = traffic.routes(posterior.shape, fit.assignment).shares(
        csr_array(chosen[None].astype(float))
    )
    shares = shares.toarray().reshape(posterior.shape)
    parts = [posterior.segment(posterior.segments[k]) for k in traffic.segments or ()] or [
        posterior
    ]
    (origins, destinations), found = map(np.array, posterior.zones), []
    for pieces in zip(*(part.pieces() for part in parts), strict=True):
        window, trips = pieces[0][0], np.sum([values for _, values in pieces], 0)
        rows, columns = np.nonzero((shares[window] > 0) & trips.any((0, 1)))
        own = shares[window][rows, columns]
        flows = trips[..., rows, columns] * own * fit.factor
        pairs = origins[window[0]][rows], destinations[window[1]][columns]
        values = *pairs, own, posterior.average(flows), *posterior.bounds(flows, level)
        names = "origin", "destination", "share", "mean", "lower", "upper"
        found.append(pd.DataFrame(dict(zip(names, values, strict=True))))
    return pd.concat(found).sort_values("mean", ascending=False, kind="stable", ignore_index=True)


def _named(traffic: Traffic, link: Any) -> Any:
    network = traffic.network
    if isinstance(link, tuple) and len(link) == 2:
        found = (network.node_ids[network.ends] == [*map(str, link)]).all(1)
    else:
        found = network.link_ids == str(link)
    if not found.any():
        raise InputError(
            f"The network has no link {link!r}. Give a tuple of two nodes, or an id such as "
            f"{list_some(network.link_ids[:3])}."
        )
    return found


# Each traffic count beside what a run makes of it.


def count_frame(posterior: Posterior, placed: PlacedCounts, flows: Floats) -> pd.DataFrame:
    """A row for each count, given the mean flow of each link."""
    traffic, fit = require_traffic(posterior), posterior.findings.traffic
    assert fit and fit.checks
    mean, checks = placed.incidence(len(flows)) @ flows, fit.checks
    status = np.select([checks.is_unused, checks.is_outlier], ["unused", "outlier"], "used")
    columns = {
        "name": placed.names,
        "station": placed.stations,
        "screenline": placed.screenlines,
        "link_ids": [
            " ".join(dict.fromkeys(traffic.network.link_ids[links])) for links in placed.links
        ],
        "count": placed.values,
        "error": placed.errors,
        "mean": mean,
        "geh": geh(mean, placed.values),
        "assigned": checks.assigned,
        "before": checks.before,
        "held_out": checks.held_out,
        "held_out_error": checks.held_out_errors,
        "status": status,
    }
    frame = pd.DataFrame(columns)
    frame.loc[status == "unused", ["held_out", "held_out_error"]] = np.nan
    return frame
