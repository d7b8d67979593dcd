"""A run's flows on its network: links.csv, turns.csv, and the times that counts have changed."""

from pathlib import Path
from statistics import NormalDist

import numpy as np
import pandas as pd
from scipy.sparse import csr_array, diags_array, eye_array

from ticodm.errors import InputError
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.files.decoding import file_digest
from ticodm.files.ids import as_text
from ticodm.files.writing import write_text
from ticodm.models.sampler import LINK_COST, LINK_FLOW, TURN_FLOW
from ticodm.models.traffic.link_flows import reported_turns
from ticodm.models.traffic.unexplained import Unexplained
from ticodm.network.links import PlacedCounts
from ticodm.network.road_times import RoadTimes, membership
from ticodm.posterior.posterior import DEFAULT_LEVEL, StoredRun, check_level
from ticodm.posterior.store import LINK_COLUMNS, TURN_COLUMNS
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Ints

ROAD_TIME_COLUMNS = ("what", "name", "link_ids", "coded_time", "learned_time", "ratio")
_WIDEST_LEVEL = 0.999  # at which the unexplained error enters an interval
_NOTABLE_RATIO = 1.25  # between a learned time and the coded one
_NOTABLE_TIME = 0.2  # the least such change, as a share of a typical road's time
_CLEAR = 1.0  # standard deviations over the draws, from which a change is not by chance


def link_frame(posterior: StoredRun, level: float = DEFAULT_LEVEL) -> pd.DataFrame:
    """A row for each link in the network's order, with its vehicles, and any count and GEH."""
    network = require_traffic(posterior).network
    labels = network.link_ids, *network.node_ids[network.ends.T]
    columns = _flow_columns(posterior, np.arange(len(network)), level)
    return pd.DataFrame(dict(zip(LINK_COLUMNS, (*labels, *columns), strict=True)))


def link_frame_with_changes(posterior: StoredRun) -> pd.DataFrame:
    """The rows of links.csv: the `link_frame`, and a forecast's changes in vehicles."""
    frame = link_frame(posterior)
    forecast = posterior.findings.forecast
    if not (forecast and forecast.links):
        return frame
    change = forecast.links
    return frame.assign(change=change.mean, change_lower=change.lower, change_upper=change.upper)


def turn_frame(posterior: StoredRun, level: float = DEFAULT_LEVEL) -> pd.DataFrame:
    """A row for each turn at a junction, with its vehicles, and any count and GEH."""
    network = require_traffic(posterior).network
    if TURN_FLOW not in posterior.names:
        raise InputError(
            f"The run in {posterior.folder} has no turning flows. Make it again with --turns, on a "
            "network that has junctions."
        )
    turns = reported_turns(posterior.problem)
    from_links, into_links = network.turns.links[turns].T
    nodes = network.node_ids[[*network.ends[from_links].T, network.ends[into_links, 1]],]
    columns = _flow_columns(posterior, len(network) + turns, level)
    return pd.DataFrame(dict(zip(TURN_COLUMNS, (*nodes, *columns), strict=True)))


def count_bounds(
    posterior: StoredRun, placed: PlacedCounts, level: float = DEFAULT_LEVEL
) -> Floats:
    """(2, count): the interval of the real flow at each count, or NaN with no draws."""
    return Movements(posterior).bounds(placed.incidence(require_traffic(posterior).network), level)


class Movements:
    """The stored flows of a run, as those of all its movements. Turns that it lacks have none.

    Attributes:
        means: (movement,): the mean flow on each link, and then on all turns if any is stored.
    """

    def __init__(self, posterior: StoredRun) -> None:
        self._posterior = posterior
        self._network = network = require_traffic(posterior).network
        self._draws = posterior.variable(LINK_FLOW)
        self._stored = np.arange(len(network))
        width = len(network)
        if TURN_FLOW in posterior.names:
            self._draws = np.concatenate([self._draws, posterior.variable(TURN_FLOW)], -1)
            self._stored = np.append(self._stored, width + reported_turns(posterior.problem))
            width += len(network.turns.links)
        self.means = np.zeros(width)
        self.means[self._stored] = posterior.average(self._draws)

    def bounds(self, incidence: csr_array, level: float) -> Floats:
        """(2, sum): the intervals of the real flows of some (sum, movement) sums.

        Each end is that of the draws, moved out in quadrature by the unexplained error.
        """
        posterior = self._posterior
        incidence = incidence.copy()
        incidence.resize((incidence.shape[0], len(self.means)))
        flat = self._draws.reshape(-1, len(self._stored))
        sums = flat @ incidence[:, self._stored].T.astype(np.float32)
        fit = posterior.findings.traffic
        # Draws that do not add up have that error already, and no draws have no interval.
        if not (fit and fit.add_up and posterior.draws):
            return posterior.bounds(sums.reshape(*self._draws.shape[:2], -1), level).astype(float)
        ends = central_interval(sums, level)
        error = Unexplained(RoadTimes(self._network), self.means)
        variances = error.variances(np.array(fit.route_errors), incidence)
        reach = NormalDist().inv_cdf((1 + min(level, _WIDEST_LEVEL)) / 2) * np.sqrt(variances)
        mean = incidence @ self.means
        below, above = np.hypot(np.maximum([mean - ends[0], ends[1] - mean], 0), reach)
        return np.array([np.maximum(mean - below, 0), mean + above])


def central_interval(draws: Floats, level: float) -> Floats:
    """(2, ...): the ends between which a new draw has the chance `level`, from (draw, ...) others.

    These are quantiles at Weibull's plotting positions. The shortest interval would be too narrow
    with the few draws that a large network allows.
    """
    check_level(level)
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


def _flow_columns(posterior: StoredRun, chosen: Ints, level: float) -> tuple[Floats, ...]:
    """The mean, lower, upper, count and GEH of some movements.

    A count of several is shared among them by their mean flows, and each has the GEH of the whole
    count. A movement that is in several counts takes the one with the fewest.
    """
    movements = Movements(posterior)
    means = movements.means
    lower, upper = movements.bounds(eye_array(len(means), format="csr")[chosen], level)
    counted, scores = np.full((2, len(means)), np.nan)
    counts = posterior.problem.observation(TrafficCounts)
    if counts:
        vehicles = counts.placed.values
        numbers, members = counts.placed.incidence(require_traffic(posterior).network).nonzero()
        sizes = np.bincount(numbers)
        fitted = np.bincount(numbers, means[members]).astype(float)
        shares = (means[members] + 1e-9) / (fitted + 1e-9 * sizes)[numbers]
        order = np.argsort(-sizes[numbers], kind="stable")  # the last to be written wins
        counted[members[order]] = (vehicles[numbers] * shares)[order]
        scores[members[order]] = geh(fitted, vehicles)[numbers[order]]
    return means[chosen], lower, upper, counted[chosen], scores[chosen]


def write_links(path: Path, posterior: StoredRun) -> str:
    """Write links.csv. Returns the file's digest."""
    return _write(path, link_frame_with_changes(posterior))


def write_turns(path: Path, posterior: StoredRun) -> str:
    """Write turns.csv. Returns the file's digest."""
    return _write(path, turn_frame(posterior))


def _write(path: Path, frame: pd.DataFrame) -> str:
    """Write flows whose first three columns are the user's ids. Returns the file's digest."""
    ids = {name: frame[name].map(as_text) for name in frame.columns[:3]}
    write_text(
        path, frame.assign(**ids).to_csv(index=False, float_format="%.7g", lineterminator="\n")
    )
    return file_digest(path)


def road_time_frame(posterior: StoredRun) -> pd.DataFrame:
    """A row for each class, road and connector that the counts made much quicker or slower.

    A road is one direction between two junctions, and is listed if it has moved apart from its
    class, as a class is if it has moved apart from the rest. Times are in free flow, and those of a
    class are sums. The largest changes come first.
    """
    network = require_traffic(posterior).network
    fit = posterior.findings.traffic
    if not (fit and fit.checks and LINK_COST in posterior.names):
        return pd.DataFrame(columns=ROAD_TIME_COLUMNS)
    times = RoadTimes(network)
    changes = posterior.variable(LINK_COST).reshape(-1, len(network)) - network.free_costs
    learned_times = network.times + changes.mean(0)
    classes = diags_array(1.0 * ~times.is_connector) @ membership(times.classes)
    all_roads = csr_array(1.0 * ~times.is_connector[:, None])
    kinds = np.full(len(network), "") if network.kinds is None else network.kinds
    names = kinds if network.names is None else np.where(network.names != "", network.names, kinds)

    rows = []
    # If all roads change alike, only the dispersion does, so a class is compared with them all.
    for links in _notable_groups(times, _apart_from(all_roads, changes, times), classes):
        labels = "class", kinds[links[0]] or "all roads", ""
        rows.append((*labels, *_time_columns(network.times[links], learned_times[links])))
    roads = membership(times.directions)
    for links in _notable_groups(times, _apart_from(classes, changes, times), roads):
        what = "connector" if times.is_connector[links[0]] else "road"
        labels = what, names[links[0]], " ".join(dict.fromkeys(network.link_ids[links]))
        rows.append((*labels, *_time_columns(network.times[links], learned_times[links])))
    return pd.DataFrame(rows, columns=ROAD_TIME_COLUMNS)


def _apart_from(groups: csr_array, changes: Floats, times: RoadTimes) -> Floats:
    """(draw, link): the changes in time, less each link's part of its group's, by its coded time.

    `groups` is (link, group), with a one where a link is in a group.
    """
    coded = times.network.times
    shares = changes @ groups / (coded @ groups + 1e-12)
    return np.asarray(changes - coded * (shares @ groups.T))


def _notable_groups(times: RoadTimes, changes: Floats, groups: csr_array) -> list[Ints]:
    """The links of each group whose time has changed much and clearly, the largest change first.

    `changes` is (draw, link), and `groups` is (link, group).
    """
    coded = times.network.times @ groups
    by_draw = changes @ groups
    change = by_draw.mean(0)
    ratios = np.maximum(coded + change, 1e-9) / np.maximum(coded, 1e-9)
    least_change = np.maximum(_NOTABLE_TIME * times.typical_time, _CLEAR * by_draw.std(0))
    is_notable = (np.abs(np.log(ratios)) > np.log(_NOTABLE_RATIO)) & (np.abs(change) > least_change)
    members = groups.T.tocsr()
    largest_first = sorted(np.flatnonzero(is_notable), key=lambda group: -abs(change[group]))
    return [np.sort(members[[group]].indices) for group in largest_first]


def _time_columns(coded: Floats, learned: Floats) -> tuple[float, float, float]:
    """The sums of some links' coded and learned times, and their ratio, or NaN if there is none."""
    return coded.sum(), learned.sum(), learned.sum() / coded.sum() if coded.any() else np.nan


def require_traffic(posterior: StoredRun) -> Traffic:
    """The run's network and routing. A run with no link flows, or one segment, is refused."""
    traffic = posterior.problem.traffic
    if LINK_FLOW not in posterior.names or not traffic:
        raise InputError(
            f"The run in {posterior.folder} has no link flows. Make it again with --network, and "
            "with --assign or --counts."
        )
    if not posterior.is_whole:
        raise InputError(
            "Link flows belong to the whole run, and not to one of its segments or periods. Its "
            "link_periods() has those by period and class."
        )
    return traffic


def geh(flows: Floats, counts: Floats) -> Floats:
    """The GEH statistic of each modelled flow against its count. It is meant for hourly flows."""
    return np.sqrt(2 * (flows - counts) ** 2 / np.maximum(flows + counts, 1e-12))
