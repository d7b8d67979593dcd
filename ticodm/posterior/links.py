"""A run's flows on its network: links.csv, the pairs that use a link, and the fit to counts."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ticodm.errors import InputError, list_some
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.files.decoding import file_digest
from ticodm.files.ids import as_text
from ticodm.files.writing import write_text
from ticodm.models.sampler import LINK_FLOW
from ticodm.network.links import PlacedCounts
from ticodm.posterior.posterior import DEFAULT_LEVEL, StoredRun
from ticodm.posterior.store import LINK_COLUMNS
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Mask


def link_frame(posterior: StoredRun, level: float = DEFAULT_LEVEL) -> pd.DataFrame:
    """A row for each link in the network's order, with its vehicles, and any count and GEH."""
    network = require_traffic(posterior).network
    flows = posterior.variable(LINK_FLOW)
    mean = posterior.average(flows)
    lower, upper = posterior.bounds(flows, level).astype(float)
    counted, scores = _counts_by_link(posterior.problem.observation(TrafficCounts), mean)
    from_nodes, to_nodes = network.node_ids[network.ends.T]
    columns = network.link_ids, from_nodes, to_nodes, mean, lower, upper, counted, scores
    return pd.DataFrame(dict(zip(LINK_COLUMNS, columns, strict=True)))


def _counts_by_link(counts: TrafficCounts | None, mean_flows: Floats) -> tuple[Floats, Floats]:
    """Each link's counted vehicles and their GEH, as two (link,) arrays, with NaN if uncounted.

    A count of several links is shared among them by their mean flows, and each has the GEH of the
    whole count. A link that is in several counts takes the one with the fewest links.
    """
    counted, scores = np.full((2, len(mean_flows)), np.nan)
    if counts is None:
        return counted, scores
    vehicles = counts.placed.values
    count_of_member, links = counts.placed.members.T
    sizes = np.bincount(count_of_member)
    fitted = np.bincount(count_of_member, mean_flows[links]).astype(float)
    shares = (mean_flows[links] + 1e-9) / (fitted + 1e-9 * sizes)[count_of_member]
    order = np.argsort(-sizes[count_of_member], kind="stable")  # the last to be written wins
    counted[links[order]] = (vehicles[count_of_member] * shares)[order]
    scores[links[order]] = geh(fitted, vehicles)[count_of_member[order]]
    return counted, scores


def write_links(path: Path, posterior: StoredRun) -> str:
    """Write links.csv, with a forecast's changes if there are any. Returns the file's digest."""
    frame = link_frame(posterior)
    forecast = posterior.findings.forecast
    if forecast and forecast.links:
        change = forecast.links
        frame = frame.assign(
            change=change.mean, change_lower=change.lower, change_upper=change.upper
        )
    for name in LINK_COLUMNS[:3]:
        frame[name] = frame[name].map(as_text)
    write_text(path, frame.to_csv(index=False, float_format="%.7g", lineterminator="\n"))
    return file_digest(path)


def select_link(posterior: StoredRun, link: object, level: float) -> pd.DataFrame:
    """Select-link analysis: the vehicles that each pair puts on a link, with the largest first.

    `link` is an id, a tuple of two nodes, or a list of those, which gives their sum.
    """
    traffic = require_traffic(posterior)
    references = link if isinstance(link, list) else [link]
    is_chosen = np.any([_matching_links(traffic, reference) for reference in references], 0)
    fit = posterior.findings.traffic
    assert fit
    routes = traffic.routes(posterior.shape, fit.assignment)
    shares = routes.shares(csr_array(is_chosen[None].astype(float)))
    share_table = shares.toarray().reshape(posterior.shape)
    assigned = [posterior]
    if traffic.segments:
        assigned = [posterior.segment(posterior.segments[layer]) for layer in traffic.segments]
    origins, destinations = map(np.array, posterior.zones)
    frames = []
    for pieces in zip(*(part.pieces() for part in assigned), strict=True):
        window = pieces[0][0]
        trips = np.sum([values for _, values in pieces], 0)
        rows, columns = np.nonzero((share_table[window] > 0) & trips.any((0, 1)))
        pair_shares = share_table[window][rows, columns]
        vehicles = trips[..., rows, columns] * pair_shares * fit.factor
        lower, upper = posterior.bounds(vehicles, level)
        fields = {
            "origin": origins[window[0]][rows],
            "destination": destinations[window[1]][columns],
            "share": pair_shares,
            "mean": posterior.average(vehicles),
            "lower": lower,
            "upper": upper,
        }
        frames.append(pd.DataFrame(fields))
    return pd.concat(frames).sort_values("mean", ascending=False, kind="stable", ignore_index=True)


def _matching_links(traffic: Traffic, link: object) -> Mask:
    """(link,): the links that have this id, or this tuple of two nodes. None at all is refused."""
    network = traffic.network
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


def count_frame(posterior: StoredRun, placed: PlacedCounts, flows: Floats) -> pd.DataFrame:
    """A row for each traffic count, beside the run's estimates of it in vehicles.

    `flows` is (link,), the mean flow of each link. `CountChecks` explains the other estimates.
    """
    traffic = require_traffic(posterior)
    fit = posterior.findings.traffic
    assert fit and fit.checks
    checks = fit.checks
    mean = placed.incidence(traffic.network) @ flows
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


def require_traffic(posterior: StoredRun) -> Traffic:
    """The run's network and routing. A run with no link flows, or one segment, is refused."""
    traffic = posterior.problem.traffic
    if LINK_FLOW not in posterior.names or not traffic:
        raise InputError(
            f"The run in {posterior.folder} has no link flows. Make it again with --network, and "
            "with --assign or --counts."
        )
    if posterior.chosen_segment:
        raise InputError("Link flows belong to the whole run, and not to one of its segments.")
    return traffic


def geh(flows: Floats, counts: Floats) -> Floats:
    """The GEH statistic of each modelled flow against its count. It is meant for hourly flows."""
    return np.sqrt(2 * (flows - counts) ** 2 / np.maximum(flows + counts, 1e-12))
