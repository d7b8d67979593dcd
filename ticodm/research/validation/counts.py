"""Scores of tables that are estimated from traffic counts, and of the links that had none.

The rivals are what modellers use today to correct a matrix to counts.
"""

import subprocess
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import least_squares
from scipy.sparse import csr_array

from ticodm.building.build import build_problem
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.inputs.declaration import Inputs
from ticodm.inputs.reading import read_input, read_inputs
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import LINK_FLOW
from ticodm.models.traffic.loading import empty_routes
from ticodm.network.assignment import GAP, ROUGH_GAP, assign
from ticodm.network.links import LinkNetwork, Loading
from ticodm.network.routes import Routes
from ticodm.network.sources import ReadNetwork
from ticodm.posterior.posterior import interval_ends
from ticodm.posterior.scores import cpc
from ticodm.problem.problem import Problem
from ticodm.research.validation.scoring import MODEL, ScoreRow
from ticodm.support.arrays import Floats
from ticodm.tables.balancing import balance, both_margins

_ASSIGNMENTS = 6  # in Spiess's method
_STEPS = 4  # gradient steps after each
_RATES = (-1, 0, -4), (4, 15, 4)  # the least and the most of each term of the gravity model
# A script that runs that package's estimation on the files in its folder.
_PATH4GMNS = """
import path4gmns as pg
network = pg.read_network()
pg.read_demand(network)
pg.find_ue(network, 20, 20)
pg.read_measurements(network)
pg.conduct_odme(network, 20)
pg.output_columns(network)
"""

NETWORKS = ("SiouxFalls", "Anaheim", "Winnipeg", "ChicagoSketch")
_ENDS = "trip ends"  # a value of the column `inputs`, as the next is
_OLD_MATRIX = "trip ends and an old matrix"

# What a network needs for its published equilibrium.
_SETTINGS: dict[str, Any] = {"ChicagoSketch": {"toll_weight": 0.02, "distance_weight": 0.04}}
_SEEDS = 3  # choices of the counted links
_DRAWS = 200
_FOLDS = 5  # of Roanoke's count stations
_COUNT_ERROR = 0.05  # the relative standard deviation of an invented count
_OLD_NOISE = 0.5  # the standard deviation of the log error in an old matrix's cell
_MANY_ZONES = 200  # path4gmns takes very long on more, and an old matrix gets one seed
# Roanoke's daily vehicle trips at each end, for a household and for a job, and their error.
_PER_HOUSEHOLD = 3.2
_PER_JOB = 2.0
_ENDS_ERROR = 0.3


@dataclass(frozen=True)
class TntpCase:
    """A TNTP network, with its true table and its published equilibrium flows."""

    name: str
    network: ReadNetwork
    table: pd.DataFrame
    flows: Floats  # (link,)

    @classmethod
    def read(cls, folder: Path, name: str) -> "TntpCase":
        """Read the named network's three gzipped TNTP files from a folder."""
        net = folder / f"{name}_net.tntp.gz"
        trips = folder / f"{name}_trips.tntp.gz"
        flow = folder / f"{name}_flow.tntp.gz"
        read = read_inputs(Inputs(network=net, **_SETTINGS.get(name, {}))).network
        zones = read.network.centroid_zones.tolist()
        table = read_input("base", trips).on(zones, zones, 0)
        flows = pd.read_csv(flow, sep=r"\s+").iloc[:, 2].to_numpy()
        return cls(name, read, pd.DataFrame(np.nan_to_num(table), zones, zones), flows)

    def counts(self, seed: int, count: int) -> pd.DataFrame:
        """Noisy counts of the true flows on `count` random links, indexed by their positions."""
        rng = np.random.default_rng(seed)
        links = np.sort(rng.choice(len(self.flows), count, replace=False))
        values = (self.flows[links] * rng.normal(1, _COUNT_ERROR, count)).round()
        return pd.DataFrame(
            {"link_id": self.network.network.link_ids[links], "count": values}, links
        )

    def problem(self, **more: Any) -> Problem:
        """The problem with the true trip ends, the network and any `more` inputs.

        Intrazonal trips are forbidden if the table has next to none, as a modeller would know.
        """
        is_hollow = bool(np.trace(self.table) < 0.001 * self.table.sum(axis=None))
        table = self.table - np.diag(np.diag(self.table)) if is_hollow else self.table
        ends = {"origins": table.sum(axis=1), "destinations": table.sum(axis=0)}
        inputs = Inputs(**ends, round=True, no_intrazonal=is_hollow, network=self.network, **more)
        return build_problem(inputs)


def _relative_rmse(estimated: Floats, true: Floats) -> float:
    """The root mean square error over the mean true value."""
    return float(np.sqrt(np.mean((estimated - true) ** 2)) / true.mean())


def network_rows(case: TntpCase) -> Iterator[ScoreRow]:
    """Score the assignment of the true table, then each estimate from counts on some links."""
    problem = case.problem(assign=True)
    truth = case.table.loc[[*problem.origins], [*problem.destinations]].to_numpy()
    error = _relative_rmse(_assigned_routes(problem, truth, GAP).load(truth), case.flows)
    yield {"case": case.name, "inputs": "true table", "model": "assignment", "link_error": error}
    for inputs in (_ENDS, _OLD_MATRIX):
        is_slow = inputs == _OLD_MATRIX and len(truth) > _MANY_ZONES
        for seed in range(1 if is_slow else _SEEDS):
            labels = {"case": case.name, "inputs": inputs, "seed": seed}
            yield from (labels | row for row in _estimate_rows(case, truth, seed, inputs))


def _estimate_rows(case: TntpCase, truth: Floats, seed: int, inputs: str) -> Iterator[ScoreRow]:
    """Score the model and its rivals on one random choice of counted links.

    Link errors are those of the links with no count.
    """
    counts = case.counts(seed, len(case.flows) // (2 if case.name == NETWORKS[0] else 4))
    others = np.setdiff1d(np.arange(len(case.flows)), counts.index)
    old = None
    if inputs == _OLD_MATRIX:
        old = case.table * np.random.default_rng([1, seed]).lognormal(0, _OLD_NOISE, truth.shape)
    problem = case.problem(counts=counts.reset_index(drop=True), base=old, count_factor=1.0)

    def scored(model: str, table: Floats) -> ScoreRow:
        """The errors of a table, and of its equilibrium flows on the links with no count."""
        flows = _assigned_routes(problem, table, GAP).load(table)
        errors = {"cpc": cpc(table, truth), "table_error": _relative_rmse(table, truth)}
        return {
            "model": model,
            "link_error": _relative_rmse(flows[others], case.flows[others]),
        } | errors

    table, flows = _draw_flows(problem)
    yield scored(MODEL, table) | _link_scores(flows[:, others], case.flows[others])
    if old is None:
        start = _gravity_for_counts(problem)
    else:
        start = _furness(problem, old.loc[[*problem.origins], [*problem.destinations]].to_numpy())
    yield scored("start", start)
    yield scored("spiess", _spiess(problem, start, keeps_ends=False))
    yield scored("spiess and furness", _spiess(problem, start, keeps_ends=True))
    theirs = _path4gmns(problem, start) if len(truth) <= _MANY_ZONES else None
    if theirs is not None:
        yield scored("path4gmns", theirs)


def roanoke_rows(folder: Path) -> Iterator[ScoreRow]:
    """Score Roanoke's real counts, each predicted by a run that has none from its station."""
    zones = pd.read_csv(folder / "zones.csv.gz").dropna(subset="HH").set_index("Z")
    cordon = pd.read_csv(folder / "externals.csv.gz", index_col="ZONE")["EXTTOTAL"] / 2
    ends = pd.concat([_PER_HOUSEHOLD * zones["HH"] + _PER_JOB * zones["EMP"], cordon])
    ends = ends.rename(index=lambda zone: str(int(zone)))
    links = pd.read_csv(folder / "links.csv.gz", dtype={"link_id": str}).query("count_aawdt > 0")
    counts = links[["link_id", "count_aawdt", "count_station"]].set_axis(
        ["link_id", "count", "station"], axis=1
    )
    stations = np.random.default_rng(0).permutation(counts["station"].unique())
    inputs: dict[str, Any] = {"origins": ends, "destinations": ends, "ends_error": _ENDS_ERROR}
    inputs |= {"trips": "all", "network": folder / "links.csv.gz"}

    def flows_at(rows: pd.DataFrame, **more: Any) -> Floats:
        """(draw, link): the flows on these rows' links, in a run with `more` inputs."""
        problem = build_problem(Inputs(**inputs, **more))
        assert problem.traffic
        positions = pd.Index(problem.traffic.network.link_ids).get_indexer(rows["link_id"])
        return _draw_flows(problem)[1][:, positions]

    held = np.empty((_DRAWS, len(counts)))
    true = counts["count"].to_numpy()
    for fold in range(_FOLDS):
        is_held = counts["station"].isin(stations[fold::_FOLDS]).to_numpy()
        held[:, is_held] = flows_at(counts[is_held], counts=counts[~is_held])
    labels = {"case": "roanoke", "inputs": "estimated trip ends"}
    yield labels | {"model": MODEL} | _link_scores(held, true)
    yield labels | {"model": "no counts"} | _link_scores(flows_at(counts, assign=True), true)
    error = _relative_rmse(links["mpo_vol_total"].to_numpy(), true)
    yield labels | {"model": "the agency's", "reported_link_error": error}


def _draw_flows(problem: Problem) -> tuple[Floats, Floats]:
    """Run the default model: its mean table, and its (draw, link) flows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These counts disagree|The counts are|No route passes")
        sampler = make_sampler(MODEL, problem)
        rng = np.random.default_rng(0)
    drawn = sampler.advance(rng, sampler.start(rng), _DRAWS)
    return drawn["table"].mean(0), drawn[LINK_FLOW].astype(float)


def _link_scores(flows: Floats, true: Floats) -> ScoreRow:
    """The error of the mean of (draw, link) flows, and the coverage of their 90% intervals."""
    lower, upper = interval_ends(flows[None], 0.9)
    return {
        "reported_link_error": _relative_rmse(flows.mean(0), true),
        "cp90_links": float(np.mean((lower <= true) & (true <= upper))),
    }


# The rivals.


def _assigned_routes(problem: Problem, table: Floats, gap: float = ROUGH_GAP) -> Routes:
    """The routes at user equilibrium, to this relative gap, of a table on the problem's network."""
    traffic = problem.traffic
    assert traffic and traffic.loadings
    return assign(empty_routes(traffic, table > 0), table, gap).routes


def _furness(problem: Problem, seed: Floats) -> Floats:
    """The seed's free cells, balanced to the problem's two margins by Furness's method."""
    constraints = problem.constraints
    assert constraints.origin_totals is not None and constraints.destination_totals is not None
    seed = (seed + 1e-12 * seed.mean()) * constraints.free
    return balance(
        seed,
        both_margins(constraints.origin_totals, constraints.destination_totals),
        tolerance=1e-5,
    )


def _gravity_for_counts(problem: Problem) -> Floats:
    """The doubly constrained gravity table that best meets the counts, by least squares.

    It has Tanner's curve of the costs and an intrazonal factor. Fits alternate with assignments.
    """
    costs = problem.cost / np.median(problem.cost)
    terms = np.stack([np.log(np.maximum(costs, 0.01)), costs, problem.space.own_zone])
    rates = np.ones(3)

    def table(rates: Floats) -> Floats:
        logs = -np.tensordot(rates, terms, 1)
        return _furness(problem, np.exp(logs - logs.max(1, keepdims=True)))

    def gaps(rates: Floats, shares: csr_array, values: Floats) -> Floats:
        return np.asarray(shares @ table(rates).ravel() - values)

    for _ in range(3):
        counted = _count_shares(problem, table(rates))
        rates = least_squares(gaps, rates, bounds=_RATES, diff_step=0.01, ftol=1e-3, args=counted).x
    return table(rates)


def _spiess(problem: Problem, table: Floats, *, keeps_ends: bool) -> Floats:
    """Correct a table to the counts by the gradient method of Spiess (1990).

    With `keeps_ends`, Furness's method follows every step. It stops once the counts are met to
    within their errors, since it would then fit their noise.
    """
    counts = problem.observation(TrafficCounts)
    assert counts
    for _ in range(_ASSIGNMENTS):
        shares, values = _count_shares(problem, table)
        for _ in range(_STEPS):
            gaps = shares @ table.ravel() - values
            if gaps @ gaps < counts.placed.errors @ counts.placed.errors:
                break
            slopes = (gaps @ shares).reshape(table.shape)
            changes = shares @ (table * slopes).ravel()
            length = min(changes @ gaps / (changes @ changes), 0.99 / max(slopes.max(), 1e-12))
            table = table * (1 - length * slopes)
            table = _furness(problem, table) if keeps_ends else table
    return table


def _path4gmns(problem: Problem, table: Floats) -> Floats | None:
    """The table as the package path4gmns corrects it to the counts and its own trip ends.

    Intrazonal trips are kept as they are. The result is None if the package is not installed.
    """
    traffic = problem.traffic
    counts = problem.observation(TrafficCounts)
    assert traffic and traffic.loadings and counts
    if find_spec("path4gmns") is None:
        warnings.warn("path4gmns is not installed, so it is not scored.", stacklevel=1)
        return None
    within = np.diag(np.diag(table))
    rows, columns = np.nonzero(table * ~problem.space.own_zone > 1e-3)
    pairs = {"o_zone_id": rows + 1, "d_zone_id": columns + 1, "volume": table[rows, columns]}
    nodes, links = _path4gmns_network(traffic.network, traffic.loadings[0])
    counted = links[["from_node_id", "to_node_id"]].iloc[counts.placed.members[:, 1]]
    files = {
        "node": nodes,
        "link": links,
        "demand": pd.DataFrame(pairs),
        "measurement": _path4gmns_measurements(counted, counts.placed.values, table - within),
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, frame in files.items():
            frame.to_csv(Path(folder, f"{name}.csv"), index=False)
        subprocess.run(
            [sys.executable, "-c", _PATH4GMNS], cwd=folder, check=True, capture_output=True
        )
        paths = pd.read_csv(Path(folder, "route_assignment.csv"))
    np.add.at(within, (paths["o_zone_id"] - 1, paths["d_zone_id"] - 1), paths["volume"])
    return within


def _path4gmns_network(network: LinkNetwork, loading: Loading) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A congested network as path4gmns's node.csv and link.csv, with zones numbered from one."""
    law = network.congestion
    assert law
    zones = pd.Series(loading.zones[loading.places] + 1, loading.nodes)
    ends = pd.DataFrame(network.ends.copy(), columns=["from_node_id", "to_node_id"])
    # It lets routes pass through any node, so each terminal one gets a twin to arrive at.
    if network.terminal is not None:
        ends["to_node_id"] += len(network.node_ids) * network.terminal[network.ends[:, 1]]
        zones = pd.concat([zones, zones.set_axis(zones.index + len(network.node_ids))])
    nodes = pd.DataFrame({"x_coord": 0, "y_coord": 0}, np.unique(ends))
    nodes = nodes.assign(node_id=nodes.index, zone_id=zones.astype("Int64"))
    capacities = np.minimum(law.capacities, 1e9)
    growth = law.growth * network.times / np.maximum(network.free_costs, 1e-9)
    links = ends.assign(link_id=ends.index, length=1, lanes=1, link_type=1, free_speed=60)
    links = links.assign(capacity=capacities, VDF_cap1=capacities, VDF_beta1=law.powers)
    return nodes, links.assign(VDF_fftt1=network.free_costs, VDF_alpha1=growth)


def _path4gmns_measurements(counted: pd.DataFrame, values: Floats, table: Floats) -> pd.DataFrame:
    """The rows of measurement.csv: the counts on these links, and the table's trip ends."""
    zones = np.arange(len(table)) + 1
    sent = {"measurement_type": "production", "o_zone_id": zones, "count": table.sum(1)}
    received = {"measurement_type": "attraction", "d_zone_id": zones, "count": table.sum(0)}
    on_links = counted.assign(measurement_type="link", count=values)
    measurements = pd.concat([on_links, pd.DataFrame(sent), pd.DataFrame(received)])
    return measurements.convert_dtypes().assign(upper_bound_flag="false")


def _count_shares(problem: Problem, table: Floats) -> tuple[csr_array, Floats]:
    """Assign a table: the (count, cell) share of trips that pass each count, and the counts."""
    traffic = problem.traffic
    counts = problem.observation(TrafficCounts)
    assert traffic and counts
    incidence = counts.placed.incidence(traffic.network)
    return _assigned_routes(problem, table).shares(incidence), counts.placed.values
