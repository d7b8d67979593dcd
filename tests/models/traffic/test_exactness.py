"""Tables, link flows and road times given counts, against enumeration and quadrature."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
from scipy.sparse import eye_array
from scipy.special import expit, softmax
from scipy.stats import multivariate_normal, norm

from tests.models.overdispersed.test_exactness import (
    DRAWS,
    assert_agree,
    enumerated,
    moments,
    prior_draws,
)
from tests.models.overdispersed.towns import NARROW, declare, town
from tests.network.test_assignment import assigned, at_nodes, grid, network_of
from tests.oracles import STANDARD_ERRORS
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.registry import make_sampler
from ticodm.models.traffic import unexplained
from ticodm.models.traffic.count_errors import as_error, cross_check, fit_scales
from ticodm.models.traffic.link_flows import LinkFlows
from ticodm.models.traffic.unexplained import Unexplained, on_typical_link
from ticodm.network.links import PlacedCounts
from ticodm.network.road_times import RoadTimes
from ticodm.problem.traffic import Traffic

pytestmark = pytest.mark.filterwarnings("ignore:The counts are")
# Three zones on a one-way ring, so the pairs that use each link are plain.
RING = network_of([(0, 1), (1, 2), (2, 0)], [1, 1, 1])
USES = np.array(
    [[0, 1, 1, 0, 0, 0, 0, 1, 0], [0, 0, 1, 1, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0, 1, 1, 0]]
)
TRUTH = np.array([[13, 5, 4], [3, 11, 5], [5, 4, 12]])
# The same with two roads side by side from the first zone to the second. They are links 0 and 1.
TWINS = network_of([(0, 1), (0, 1), (1, 2), (2, 0)], [10, 10.5, 10, 10])


def counted(network, table, count, error, known=False):
    """The problem with a table's margins, or all its cells, and a count on the first link."""
    names, members = np.array(["0"]), np.zeros((1, 2), int)
    placed = PlacedCounts(names, np.array([float(count)]), np.array([error]), members, names, names)
    problem = declare(town(3)[0], table, known=known, observations=(TrafficCounts(placed),))
    network = replace(network, centroid_nodes=np.arange(3))
    return replace(problem, traffic=Traffic(network, at_nodes([0, 1, 2]), has_factor=True))


def sampled(problem):
    """The law of the routes that the run settled on, and its draws."""
    sampler = make_sampler("overdispersed", problem, prior=NARROW, prior_scale=2)
    (stage,) = (stage for stage in sampler.stages if isinstance(stage, LinkFlows))
    rng = np.random.default_rng(0)
    return stage._routing, sampler.advance(rng, sampler.start(rng), DRAWS)


def count_error(routes):
    """The count's standard deviation given its flow, at the sizes that the run settled on."""
    return np.sqrt(routes.counts.linear.noise.item())


@cache
def prior_tables():
    """Every table with the margins, and its chance under each of some draws of the prior."""
    return enumerated(TRUTH, prior_draws(declare(town(3)[0], TRUTH), 3000, 2)[0])


def twin_roads(routes):
    """At nodes of quadrature, the second road's time less the first's, and the weights."""
    design = routes.model.times.design[:2].toarray() * routes.spreads
    covariance = design @ design.T
    effects = np.stack(np.meshgrid(*[np.linspace(-6, 6, 201)] * 2), -1).reshape(-1, 2)
    effects *= np.sqrt(covariance.diagonal())
    times = TWINS.times[:2] * np.where(effects > 0, 1 + effects, np.exp(effects))
    return times[:, 1] - times[:, 0], softmax(multivariate_normal(cov=covariance).logpdf(effects))


def flow_and_difference(drawn):
    return np.column_stack([drawn["link_flow"][:, 0], np.diff(drawn["link_cost"][:, :2])])


def test_a_count_on_a_small_network_agrees_with_enumeration():
    problem = counted(RING, TRUTH, 16, 1.5)
    routes, drawn = sampled(problem)
    assert 1.5 < count_error(routes) < 2.5

    tables, joint = prior_tables()
    flows, before = tables @ USES[0], moments(tables @ USES[0], joint.mean(0))
    joint = joint * norm(16, count_error(routes)).pdf(flows)
    joint /= joint.sum()
    effective, chances = 1 / np.sum(joint.sum(1) ** 2), joint.sum(0)
    assert abs(chances @ flows - before[0]) > 0.5 * before[1]  # so the count matters
    cells = drawn["table"].reshape(-1, 9)
    assert_agree(cells, *moments(tables, chances), reference_draws=effective)
    assert (drawn["link_flow"] == cells @ USES.T).all()
    assert_agree(drawn["link_flow"], *moments(tables @ USES.T, chances), reference_draws=effective)


def given_known_table(count):
    """Draws of the flow and the time difference, and their exact moments. The two carry 1,300."""
    routes, drawn = sampled(counted(TWINS, 100 * TRUTH, count, 0.05 * count, known=True))
    differences, weights = twin_roads(routes)
    flows = 100 * (USES[0] @ TRUTH.ravel()) * expit(differences / routes.dispersion)
    weights *= norm(count, count_error(routes)).pdf(flows)
    exact = moments(np.column_stack([flows, differences]), weights / weights.sum())
    return flow_and_difference(drawn), exact


@pytest.mark.parametrize("count", [260, 650], ids=["a fifth", "a half"])
def test_a_count_on_one_of_two_roads_agrees_with_quadrature(count):
    draws, exact = given_known_table(count)
    assert_agree(draws, *exact, reference_draws=np.inf)


def given_margins(count):
    """Draws of the cells, the flow and the time difference, their exact moments, and the effective
    number of prior draws behind those. The two roads expect 11 trips, give or take 5."""
    problem = counted(TWINS, TRUTH, count, 1.0)
    routes, drawn = sampled(problem)
    tables, joint = prior_tables()
    differences, weights = twin_roads(routes)
    trips = tables @ USES[0]
    # These are (trips on the two roads, node).
    flows = np.outer(np.arange(trips.max() + 1), expit(differences / routes.dispersion))
    weights = weights * norm(count, count_error(routes)).pdf(flows)

    of_tables = joint * weights.sum(1)[trips]
    of_tables /= of_tables.sum()
    effective = 1 / np.sum(of_tables.sum(1) ** 2)
    weights *= np.bincount(trips, joint.sum(0))[:, None]
    nodes = np.stack(np.broadcast_arrays(flows, differences), -1).reshape(-1, 2)
    exact = moments(nodes, weights.ravel() / weights.sum())
    cells = drawn["table"].reshape(-1, 9)
    exact = [*map(np.append, moments(tables, of_tables.sum(0)), exact)]
    return np.hstack([cells, flow_and_difference(drawn)]), exact, effective


def test_a_table_and_two_roads_agree_with_enumeration_and_quadrature():
    draws, exact, effective = given_margins(4)
    assert_agree(draws, *exact, reference_draws=effective)


@pytest.mark.parametrize(
    ("case", "count"), [(given_known_table, 1170), (given_margins, 8), (given_margins, 14)]
)
def test_a_count_near_all_the_traffic_has_no_more_bias_than_the_manual_says(case, count):
    """The choice of road saturates there, so the linearised posterior is not the exact one."""
    draws, (mean, spread), *_ = case(count)
    assert np.abs((draws.mean(0) - mean) / spread).max() < 1 + 3.5 * 2.5 / np.sqrt(len(draws))
    assert np.abs(np.log(draws.std(0) / spread)).max() < np.log(2.5)


@pytest.fixture(scope="module")
def loaded_grid():
    """The flows on the links of a grid that have any, and the parts of their unexplained error."""
    rng, zones = np.random.default_rng(0), np.arange(0, 100, 3)
    network, table = grid(10, rng), rng.uniform(10, 90, (len(zones),) * 2)
    network = replace(network, kinds=rng.choice(["a", "b"], len(network)))
    flows = assigned(network, zones, table).flows
    incidence = eye_array(len(network), format="csr")[flows > 0]
    error = Unexplained(RoadTimes(network), flows)
    sizes, parts = unexplained.USUAL_SIZES, error.parts(incidence)
    diagonal = np.tensordot(sizes**2, parts, 1).diagonal()
    assert error.variances(sizes)[flows > 0] == pytest.approx(diagonal)
    return flows[flows > 0], parts


@pytest.mark.parametrize("size", [0.03, 0.2])
def test_the_size_of_the_unexplained_error_is_learned_and_a_wrong_count_is_named(loaded_grid, size):
    (flows, parts), rng = loaded_grid, np.random.default_rng(1)
    sizes, counting = size * np.array([1, 1, 0.3, 0.05]), np.diag((0.02 * flows + 5) ** 2)
    root = np.linalg.cholesky(counting + np.tensordot(sizes**2, parts, 1))
    misses = root @ rng.standard_normal(len(flows))
    misses[wrong := flows.argmax()] += 5 * flows.max()
    prior = np.log(unexplained.USUAL_SIZES), unexplained.LOG_SPREADS
    law, stations = ScalePosterior(misses, counting, parts, *prior), np.arange(len(flows))
    found = fit_scales(law, stations)
    check = cross_check(law.covariance(found), misses, stations)
    assert np.flatnonzero(check.is_outlier).tolist() == [wrong]
    # About 350 counts tell a standard deviation to 4%, and its parts less well.
    assert on_typical_link(found) == pytest.approx(on_typical_link(sizes), rel=0.25)
    scores = np.delete(check.misses / np.sqrt(check.variances), wrong)
    assert scores.std() == pytest.approx(1, abs=STANDARD_ERRORS / np.sqrt(2 * len(scores)))


def test_an_error_keeps_its_covariance_when_it_is_split_into_own_and_shared_parts():
    factor = np.random.default_rng(0).normal(size=(6, 9)) * np.geomspace(1, 100, 6)[:, None]
    error = as_error(factor @ factor.T)
    deviations, shared = error.deviations, error.shared.toarray()
    assert np.diag(deviations**2) + shared @ shared.T == pytest.approx(factor @ factor.T)
    assert (deviations > 0).all()
