"""A run's flows on its network: by link, turn, period and class, and the times learned."""

from dataclasses import replace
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
from ticodm.models.sampler import BY_CLASS, LINK_COST, LINK_FLOW, TURN_FLOW
from ticodm.models.traffic.counted import Counted
from ticodm.models.traffic.link_flows import reported_turns
from ticodm.models.traffic.loading import Demand
from ticodm.models.traffic.unexplained import Unexplained
from ticodm.network.links import PlacedCounts
from ticodm.network.road_times import RoadTimes, membership
from ticodm.posterior.posterior import DEFAULT_LEVEL, StoredRun, check_level
from ticodm.posterior.store import LAYER_COLUMNS, LINK_COLUMNS, TURN_COLUMNS
from ticodm.problem.sums import Links
from ticodm.problem.traffic import Traffic
from ticodm.support.arrays import Floats, Ints, Labels

ROAD_TIME_COLUMNS = ("what", "name", "link_ids", "coded_time", "learned_time", "ratio")
_WIDEST_LEVEL = 0.999  # at which the unexplained error enters an interval
_NOTABLE_RATIO = 1.25  # between a learned time and the coded one
_NOTABLE_TIME = 0.2  # the least such change, as a share of a typical road's time
_CLEAR = 1.0  # standard deviations over the draws, from which a change is not by chance


def link_frame(
    posterior: StoredRun, level: float = DEFAULT_LEVEL, *, by_layer: bool = False
) -> pd.DataFrame:
    """A row for each link in the network's order, with its vehicles, and any count and GEH.

    With `by_layer`, each link has a row for each period and class.
    """
    network = require_traffic(posterior).network
    labels = network.link_ids, *network.node_ids[network.ends.T]
    ids = dict(zip(LINK_COLUMNS, labels, strict=False))
    return _flow_frame(posterior, ids, np.arange(len(network)), level, by_layer=by_layer)


def link_frame_with_changes(posterior: StoredRun) -> pd.DataFrame:
    """The rows of links.csv: the `link_frame`, and a forecast's changes in vehicles."""
    frame = link_frame(posterior)
    forecast = posterior.findings.forecast
    if not (forecast and forecast.links):
        return frame
    change = forecast.links
    return frame.assign(change=change.mean, change_lower=change.lower, change_upper=change.upper)


def turn_frame(
    posterior: StoredRun, level: float = DEFAULT_LEVEL, *, by_layer: bool = False
) -> pd.DataFrame:
    """The same as `link_frame`, for each turn at a junction."""
    network = require_traffic(posterior).network
    if TURN_FLOW not in posterior.names:
        raise InputError(
            f"The run in {posterior.folder} has no turning flows. Make it again with --turns, on a "
            "network that has junctions."
        )
    turns = reported_turns(posterior.problem)
    from_links, into_links = network.turns.links[turns].T
    nodes = network.node_ids[[*network.ends[from_links].T, network.ends[into_links, 1]],]
    ids = dict(zip(TURN_COLUMNS, nodes, strict=False))
    return _flow_frame(posterior, ids, len(network) + turns, level, by_layer=by_layer)


class Movements:
    """The stored flows of a run, as those of all its movements. Turns that it lacks have none.

    Attributes:
        demand: The run's layers of vehicles.
        means: (period, class, movement): the mean flow on each link, and then on all turns if any
            is stored. Unless they are `by_layer`, there is one period and one class.
    """

    def __init__(self, posterior: StoredRun, *, by_layer: bool = False) -> None:
        self._posterior = posterior
        self._network = network = require_traffic(posterior).network
        assert posterior.findings.traffic
        self._fit = posterior.findings.traffic
        self.demand = Demand.of_run(posterior.problem, self._fit)
        self._is_by_layer = by_layer and BY_CLASS[LINK_FLOW] in posterior.names
        if by_layer and not self._is_by_layer and self.demand.layer_shape != (1, 1):
            raise InputError(
                f"The run in {posterior.folder} is of an earlier release, which stored no flows by "
                "class. Make it again."
            )

        def stored(name: str) -> Floats:
            if self._is_by_layer:
                return posterior.variable(BY_CLASS[name])
            return posterior.variable(name)[:, :, None, None]

        self._draws = stored(LINK_FLOW)
        self._stored = np.arange(len(network))
        width = len(network)
        if TURN_FLOW in posterior.names:
            self._draws = np.concatenate([self._draws, stored(TURN_FLOW)], -1)
            self._stored = np.append(self._stored, width + reported_turns(posterior.problem))
            width += len(network.turns.links)
        self.means = np.zeros((*self._draws.shape[2:4], width))
        self.means[..., self._stored] = posterior.average(self._draws)
        self._error = Unexplained(RoadTimes(network), self.means)

    @classmethod
    def at_counts(cls, posterior: StoredRun, placed: PlacedCounts) -> tuple["Movements", Counted]:
        """The flows, by layer if some counts need that, and what each of those counts adds up."""
        movements = cls(posterior, by_layer=placed.layers is not None)
        incidence = placed.incidence(movements._network)
        incidence.resize((len(placed), movements.means.shape[-1]))
        counts = Links(incidence, placed.names, placed.stations, layers=placed.layers)
        counted = Counted.of(counts, movements.demand)
        if placed.layers is None:
            counted = replace(counted, layers=np.ones((len(placed), 1, 1)))
        return movements, counted

    def bounds(self, counted: Counted, level: float) -> Floats:
        """(2, sum): the intervals of the real flows of some sums of movements and layers.

        Each end is that of the draws, moved out in quadrature by the unexplained error.
        """
        posterior = self._posterior
        incidence = counted.incidence[:, self._stored].astype(np.float32)
        sums = np.zeros((posterior.stored, len(counted)), np.float32)
        for layer in np.ndindex(self.means.shape[:2]):
            is_in = counted.layers[:, *layer] > 0
            if is_in.any():
                sums[:, is_in] += (
                    self._draws[:, :, *layer].reshape(len(sums), -1) @ incidence[is_in].T
                )
        # Draws that do not add up have that error already, and no draws have no interval.
        if not (self._fit.add_up and posterior.draws):
            return posterior.bounds(sums.reshape(*self._draws.shape[:2], -1), level).astype(float)
        ends = central_interval(sums, level)
        layers = counted.layers if self._is_by_layer else None
        variances = self._error.variances(
            np.array(self._fit.route_errors), counted.incidence, layers
        )
        reach = NormalDist().inv_cdf((1 + min(level, _WIDEST_LEVEL)) / 2) * np.sqrt(variances)
        mean = counted.sums(self.means)
        below, above = np.hypot(np.maximum([mean - ends[0], ends[1] - mean], 0), reach)
        return np.array([np.maximum(mean - below, 0), mean + above])


def count_flows(posterior: StoredRun, placed: PlacedCounts, level: float = DEFAULT_LEVEL) -> Floats:
    """(3, count): each count's mean flow, and its real flow's interval, or NaN with no draws."""
    movements, counted = Movements.at_counts(posterior, placed)
    return np.vstack([counted.sums(movements.means), movements.bounds(counted, level)])


def central_interval(draws: Floats, level: float) -> Floats:
    """(2, ...): the ends between which a new draw has the chance `level`, from (draw, ...) others.

    These are quantiles at Weibull's plotting positions. The shortest interval would be too narrow
    with the few draws that a large network allows.
    """
    check_level(level)
    return np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")


def _flow_frame(
    posterior: StoredRun, ids: dict[str, Labels], chosen: Ints, level: float, *, by_layer: bool
) -> pd.DataFrame:
    """The `ids` of some movements, with any layers, and their mean, interval, count and GEH."""
    movements = Movements(posterior, by_layer=by_layer)
    *shape, width = movements.means.shape
    places = eye_array(width, format="csr")[chosen]
    counted, scores = _counts_and_scores(posterior, by_layer=by_layer, shape=movements.means.shape)
    frames = []
    for layer in np.ndindex(*shape):
        layers = np.zeros((len(chosen), *shape))
        layers[:, *layer] = 1
        bounds = movements.bounds(Counted(places, np.arange(len(chosen)), layers), level)
        columns = (
            movements.means[layer][chosen],
            *bounds,
            counted[layer][chosen],
            scores[layer][chosen],
        )
        names = (labels[k] for labels, k in zip(movements.demand.layer_names, layer, strict=True))
        labels = dict(zip(LAYER_COLUMNS, names, strict=True)) if by_layer else {}
        frames.append(
            pd.DataFrame(ids | labels | dict(zip(LINK_COLUMNS[3:], columns, strict=True)))
        )
    return pd.concat(frames).sort_index(kind="stable").reset_index(drop=True)


def _counts_and_scores(
    posterior: StoredRun, *, by_layer: bool, shape: tuple[int, ...]
) -> tuple[Floats, Floats]:
    """The count and the GEH of each (period, class, movement), which are NaN where it has none.

    A count of several is shared among them by their mean flows, and each has the GEH of the whole
    count. One that is in several counts takes that with the fewest. A whole day has a count only if
    all its layers have, and its GEH is then that of their sum at their place.
    """
    counts = posterior.problem.observation(TrafficCounts)
    if not counts:
        return np.full(shape, np.nan), np.full(shape, np.nan)
    movements, counted = Movements.at_counts(posterior, counts.placed)
    values, means = counts.placed.values, movements.means
    if by_layer and means.shape != shape:  # the counts are all of the whole day
        means = Movements(posterior, by_layer=True).means
        counted = replace(counted, layers=np.ones((len(counted), *shape[:2])))
    elif not by_layer and counted.layers.size > len(counted):
        counted, values = _whole_days(counted, values)
        means = means.sum((0, 1), keepdims=True)
    places, layers = counted.incidence.tocoo(), counted.layers.reshape(-1, shape[0] * shape[1])
    entries, in_layers = np.nonzero(layers[places.row])
    numbers = places.row[entries]
    members = in_layers * shape[-1] + places.col[entries]
    sizes = np.bincount(numbers, minlength=len(counted))
    fitted = counted.sums(means)
    shares = (means.ravel()[members] + 1e-9) / (fitted + 1e-9 * sizes)[numbers]
    order = np.argsort(-sizes[numbers], kind="stable")  # the last to be written wins
    shared, scores = np.full((2, means.size), np.nan)
    shared[members[order]] = (values[numbers] * shares)[order]
    scores[members[order]] = geh(fitted, values)[numbers[order]]
    return shared.reshape(shape), scores.reshape(shape)


def _whole_days(counted: Counted, values: Floats) -> tuple[Counted, Floats]:
    """The places whose counts have every layer once, and the sum of their (count,) values.

    A count that overlaps an earlier one of its place is passed over.
    """
    coverage = np.zeros((counted.places.shape[0], *counted.layers.shape[1:]))
    is_added = np.zeros(len(counted), bool)
    for count, (place, layers) in enumerate(zip(counted.place_of, counted.layers, strict=True)):
        is_added[count] = not (coverage[place] * layers).any()
        coverage[place] += layers * is_added[count]
    is_whole = (coverage == 1).all((1, 2))
    count = int(is_whole.sum())
    days = Counted(counted.places[is_whole], np.arange(count), np.ones((count, 1, 1)))
    return days, counted.at_places(values * is_added)[is_whole]


def write_flow_file(path: Path, posterior: StoredRun, variable: str) -> str:
    """Write the one of the `FLOW_FILES` that sums up a variable. Returns the file's digest."""
    if variable == LINK_FLOW:
        frame = link_frame_with_changes(posterior)
    else:
        of_movements = link_frame if variable == BY_CLASS[LINK_FLOW] else turn_frame
        frame = of_movements(posterior, by_layer=variable != TURN_FLOW)
    ids = {
        name: frame[name].map(as_text) for name in frame.columns[: frame.columns.get_loc("mean")]
    }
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
            "links(by_period=True) has those by period and class."
        )
    return traffic


def geh(flows: Floats, counts: Floats) -> Floats:
    """The GEH statistic of each modelled flow against its count. It is meant for hourly flows."""
    return np.sqrt(2 * (flows - counts) ** 2 / np.maximum(flows + counts, 1e-12))
