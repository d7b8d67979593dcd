"""Scores of tables that are estimated from traffic counts, and of the links that had none."""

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
from ticodm.network.assignment import GAP, ROUGH_GAP, assign
from ticodm.network.routes import Routes
from ticodm.posterior.posterior import interval_ends
from ticodm.posterior.scores import cpc
from ticodm.problem.problem import Problem
from ticodm.research.validation.held_out import MODEL, Row
from ticodm.support.arrays import Floats
from ticodm.tables.balancing import balance, both_margins

# What modellers use today to correct a matrix to traffic counts.

_ASSIGNMENTS, _STEPS = 6, 4  # gradient steps after each
_RATES = (-1, 0, -4), (4, 15, 4)  # the least and the most of each term
_PATH4GMNS = """
import path4gmns as pg
network = pg.read_network()
pg.read_demand(network)
pg.find_ue(network, 20, 20)
pg.read_measurements(network)
pg.conduct_odme(network, 20)
pg.output_columns(network)
"""


def routes_of(problem: Problem, table: Floats, gap: float = ROUGH_GAP) -> Routes:
    traffic = problem.traffic
    assert traffic and traffic.loadings
    return traffic.routes(problem.shape, assign(traffic.network, traffic.loadings, table, gap))


def furness(problem: Problem, seed: Floats) -> Floats:
    given = problem.constraints
    assert given.origin_totals is not None and given.destination_totals is not None
    seed = (seed + 1e-12 * seed.mean()) * given.free
    return balance(
        seed, both_margins(given.origin_totals, given.destination_totals), tolerance=1e-5
    )


def gravity_for_counts(problem: Problem) -> Floats:
    """Tanner's curve of the times, with an intrazonal factor, fitted to the counts."""
    costs = problem.cost / np.median(problem.cost)
    terms, rates = (
        np.stack([np.log(np.maximum(costs, 0.01)), costs, problem.space.own_zone]),
        np.ones(3),
    )

    def table(rates: Floats) -> Floats:
        logs = -np.tensordot(rates, terms, 1)
        return furness(problem, np.exp(logs - logs.max(1, keepdims=True)))

    def gaps(rates: Floats, shares: csr_array, values: Floats) -> Floats:
        return np.asarray(shares @ table(rates).ravel() - values)

    for _ in range(3):
        counted = _counted(problem, table(rates))
        rates = least_squares(gaps, rates, bounds=_RATES, diff_step=0.01, ftol=1e-3, args=counted).x
    return table(rates)


def spiess(problem: Problem, table: Floats, *, keeps_ends: bool) -> Floats:
    """The gradient method of Spiess (1990), with or without Furness after every step.

    It stops once the counts are met to within their errors, since it would then fit their noise.
    """
    counts = problem.observation(TrafficCounts)
    assert counts
    for _ in range(_ASSIGNMENTS):
        shares, values = _counted(problem, table)
        for _ in range(_STEPS):
            gaps = shares @ table.ravel() - values
            if gaps @ gaps < counts.placed.errors @ counts.placed.errors:
                break
            slopes = (gaps @ shares).reshape(table.shape)
            changes = shares @ (table * slopes).ravel()
            length = min(changes @ gaps / (changes @ changes), 0.99 / max(slopes.max(), 1e-12))
            table = table * (1 - length * slopes)
            table = furness(problem, table) if keeps_ends else table
    return table


def path4gmns(problem: Problem, table: Floats) -> Floats | None:
    """That package's estimate from the counts and the trip ends, or None if it is not installed."""
    traffic, counts = problem.traffic, problem.observation(TrafficCounts)
    assert traffic and traffic.loadings and counts and traffic.network.congestion
    if find_spec("path4gmns") is None:
        warnings.warn("path4gmns is not installed, so it is not scored.", stacklevel=1)
        return None
    network, loading, law = traffic.network, traffic.loadings[0], traffic.network.congestion
    zones = pd.Series(loading.zones[loading.places] + 1, loading.nodes)
    ends = pd.DataFrame(network.ends.copy(), columns=["from_node_id", "to_node_id"])
    # It lets routes pass through any node, so each terminal one gets a twin to arrive at.
    if network.terminal is not None:
        ends["to_node_id"] += len(network.node_ids) * network.terminal[network.ends[:, 1]]
        zones = pd.concat([zones, zones.set_axis(zones.index + len(network.node_ids))])
    nodes = pd.DataFrame({"x_coord": 0, "y_coord": 0}, np.unique(ends))
    capacities = np.minimum(law.capacities, 1e9)
    links = ends.assign(link_id=ends.index, length=1, lanes=1, link_type=1, free_speed=60)
    links = links.assign(capacity=capacities, VDF_cap1=capacities, VDF_beta1=law.powers)
    growth = law.growth * network.times / np.maximum(network.free_costs, 1e-9)
    rows, columns = np.nonzero(table * ~problem.space.own_zone > 1e-3)
    pairs = {"o_zone_id": rows + 1, "d_zone_id": columns + 1, "volume": table[rows, columns]}
    within, numbers = np.diag(np.diag(table)), np.arange(len(table)) + 1
    seen = [
        ends.iloc[counts.placed.members[:, 1]].assign(
            measurement_type="link", count=counts.placed.values
        ),
        pd.DataFrame(
            {
                "measurement_type": "production",
                "o_zone_id": numbers,
                "count": (table - within).sum(1),
            }
        ),
        pd.DataFrame(
            {
                "measurement_type": "attraction",
                "d_zone_id": numbers,
                "count": (table - within).sum(0),
            }
        ),
    ]
    files = {
        "node": nodes.assign(node_id=nodes.index, zone_id=zones.astype("Int64")),
        "link": links.assign(VDF_fftt1=network.free_costs, VDF_alpha1=growth),
        "demand": pd.DataFrame(pairs),
        "measurement": pd.concat(seen).convert_dtypes().assign(upper_bound_flag="false"),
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


def _counted(problem: Problem, table: Floats) -> tuple[csr_array, Floats]:
    """The route shares of the counts when this table is assigned, and their values."""
    traffic, counts = problem.traffic, problem.observation(TrafficCounts)
    assert traffic and counts
    incidence = counts.placed.incidence(len(traffic.network))
    return routes_of(problem, table).shares(incidence), counts.placed.values


# Scores of tables that are estimated from traffic counts, and of the links that had none.

NETWORKS = ("SiouxFalls", "Anaheim", "Winnipeg", "ChicagoSketch")
ENDS, OLD_MATRIX = "trip ends", "trip ends and an old matrix"

_SETTINGS: dict[str, Any] = {"ChicagoSketch": {"toll_weight": 0.02, "distance_weight": 0.04}}
_SEEDS, _DRAWS, _FOLDS = 3, 200, 5
_COUNT_ERROR, _OLD_NOISE = 0.05, 0.5
_MANY_ZONES = 200  # path4gmns takes very long on more, and an old matrix gets one seed
# Roanoke's daily vehicle trips at each end, for a household and for a job, and their error.
_PER_HOUSEHOLD, _PER_JOB, _ENDS_ERROR = 3.2, 2.0, 0.3


@dataclass(frozen=True)
class TntpCase:
    """A TNTP network, with its true table and its published equilibrium flows."""

    name: str
    network: Any
    table: pd.DataFrame
    flows: Floats

    @classmethod
    def read(cls, folder: Path, name: str) -> "TntpCase":
        net, trips, flow = (folder / f"{name}_{part}.tntp.gz" for part in ("net", "trips", "flow"))
        read = read_inputs(Inputs(network=net, **_SETTINGS.get(name, {}))).network
        zones = read.network.centroid_zones.tolist()
        table = read_input("base", trips).on(zones, zones, 0)
        flows = pd.read_csv(flow, sep=r"\s+").iloc[:, 2].to_numpy()
        return cls(name, read, pd.DataFrame(np.nan_to_num(table), zones, zones), flows)

    def counts(self, seed: int, count: int) -> pd.DataFrame:
        """On random links, indexed by their positions."""
        rng = np.random.default_rng(seed)
        links = np.sort(rng.choice(len(self.flows), count, replace=False))
        values = (self.flows[links] * rng.normal(1, _COUNT_ERROR, count)).round()
        return pd.DataFrame(
            {"link_id": self.network.network.link_ids[links], "count": values}, links
        )

    def problem(self, **more: Any) -> Problem:
        """A modeller knows whether the matrix has intrazonal trips."""
        is_hollow = bool(np.trace(self.table) < 0.001 * self.table.sum(axis=None))
        table = self.table - is_hollow * np.diag(np.diag(self.table))
        ends = {"origins": table.sum(axis=1), "destinations": table.sum(axis=0)}
        given = Inputs(**ends, round=True, no_intrazonal=is_hollow, network=self.network, **more)
        return build_problem(given)


def relative_error(found: Floats, true: Floats) -> float:
    """The root mean square error over the mean true value."""
    return float(np.sqrt(np.mean((found - true) ** 2)) / true.mean())


def network_rows(case: TntpCase) -> Iterator[Row]:
    """The assignment of the true table, and then estimates from counts on some of the links."""
    problem = case.problem(assign=True)
    truth = case.table.loc[[*problem.origins], [*problem.destinations]].to_numpy()
    error = relative_error(routes_of(problem, truth, GAP).load(truth), case.flows)
    yield {"case": case.name, "inputs": "true table", "model": "assignment", "link_error": error}
    for inputs in (ENDS, OLD_MATRIX):
        is_slow = inputs == OLD_MATRIX and len(truth) > _MANY_ZONES
        for seed in range(1 if is_slow else _SEEDS):
            labels = {"case": case.name, "inputs": inputs, "seed": seed}
            yield from (labels | row for row in _estimates(case, truth, seed, inputs))


def _estimates(case: TntpCase, truth: Floats, seed: int, inputs: str) -> Iterator[Row]:
    counts = case.counts(seed, len(case.flows) // (2 if case.name == NETWORKS[0] else 4))
    others, old = np.setdiff1d(np.arange(len(case.flows)), counts.index), None
    if inputs == OLD_MATRIX:
        old = case.table * np.random.default_rng([1, seed]).lognormal(0, _OLD_NOISE, truth.shape)
    problem = case.problem(counts=counts.reset_index(drop=True), base=old, count_factor=1.0)

    def scored(model: str, table: Floats) -> Row:
        flows = routes_of(problem, table, GAP).load(table)
        errors = {"cpc": cpc(table, truth), "table_error": relative_error(table, truth)}
        return {
            "model": model,
            "link_error": relative_error(flows[others], case.flows[others]),
        } | errors

    table, flows = _draws(problem)
    yield scored(MODEL, table) | _link_scores(flows[:, others], case.flows[others])
    if old is None:
        start = gravity_for_counts(problem)
    else:
        start = furness(problem, old.loc[[*problem.origins], [*problem.destinations]].to_numpy())
    yield scored("start", start)
    yield scored("spiess", spiess(problem, start, keeps_ends=False))
    yield scored("spiess and furness", spiess(problem, start, keeps_ends=True))
    if len(truth) <= _MANY_ZONES and (theirs := path4gmns(problem, start)) is not None:
        yield scored("path4gmns", theirs)


def roanoke_rows(folder: Path) -> Iterator[Row]:
    """Real counts, each of which is predicted by a run that has none from its station."""
    zones = pd.read_csv(folder / "zones.csv.gz").dropna(subset="HH").set_index("Z")
    cordon = pd.read_csv(folder / "externals.csv.gz", index_col="ZONE")["EXTTOTAL"] / 2
    ends = pd.concat([_PER_HOUSEHOLD * zones["HH"] + _PER_JOB * zones["EMP"], cordon])
    ends = ends.rename(index=lambda zone: str(int(zone)))
    links = pd.read_csv(folder / "links.csv.gz", dtype={"link_id": str}).query("count_aawdt > 0")
    counts = links[["link_id", "count_aawdt", "count_station"]].set_axis(
        ["link_id", "count", "station"], axis=1
    )
    stations = np.random.default_rng(0).permutation(counts["station"].unique())
    given: dict[str, Any] = {"origins": ends, "destinations": ends, "ends_error": _ENDS_ERROR}
    given |= {"trips": "all", "network": folder / "links.csv.gz"}

    def flows_at(rows: pd.DataFrame, **more: Any) -> Floats:
        problem = build_problem(Inputs(**given, **more))
        assert problem.traffic
        own = pd.Index(problem.traffic.network.link_ids).get_indexer(rows["link_id"])
        return _draws(problem)[1][:, own]

    held, true = np.empty((_DRAWS, len(counts))), counts["count"].to_numpy()
    for fold in range(_FOLDS):
        is_held = counts["station"].isin(stations[fold::_FOLDS]).to_numpy()
        held[:, is_held] = flows_at(counts[is_held], counts=counts[~is_held])
    labels = {"case": "roanoke", "inputs": "estimated trip ends"}
    yield labels | {"model": MODEL} | _link_scores(held, true)
    yield labels | {"model": "no counts"} | _link_scores(flows_at(counts, assign=True), true)
    error = relative_error(links["mpo_vol_total"].to_numpy(), true)
    yield labels | {"model": "the agency's", "reported_link_error": error}


def _draws(problem: Problem) -> tuple[Floats, Floats]:
    """The mean table, and the draws of the link flows."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "These counts disagree|The counts are|No route passes")
        sampler, rng = make_sampler(MODEL, problem), np.random.default_rng(0)
    drawn = sampler.advance(rng, sampler.start(rng), _DRAWS)
    return drawn["table"].mean(0), drawn[LINK_FLOW].astype(float)


def _link_scores(flows: Floats, true: Floats) -> Row:
    lower, upper = interval_ends(flows[None], 0.9)
    return {
        "reported_link_error": relative_error(flows.mean(0), true),
        "cp90_links": float(np.mean((lower <= true) & (true <= upper))),
    }
