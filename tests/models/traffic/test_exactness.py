"""Tables and link flows given counts, against enumeration and against the law they came from."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.sparse import eye_array
from scipy.stats import multivariate_normal

from tests.models.overdispersed.test_exactness import (
    DRAWS,
    assert_agree,
    enumerated,
    moments,
    prior_draws,
)
from tests.models.overdispersed.towns import NARROW, declare, town
from tests.network.test_assignment import at_nodes, grid, network_of, routes_for
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.models.overdispersed.inference.scales import ScalePosterior
from ticodm.models.registry import make_sampler
from ticodm.models.traffic.estimation import learn_errors
from ticodm.models.traffic.route_error import RouteError, load_on_network, on_typical_link
from ticodm.network.links import PlacedCounts
from ticodm.problem.traffic import Traffic

pytestmark = pytest.mark.filterwarnings("ignore:The counts are")
# Three zones on a one-way ring, so the pairs that use each link are plain.
RING = network_of([(0, 1), (1, 2), (2, 0)], [1, 1, 1])
USES = np.array(
    [[0, 1, 1, 0, 0, 0, 0, 1, 0], [0, 0, 1, 1, 0, 1, 0, 0, 0], [0, 0, 0, 1, 0, 0, 1, 1, 0]]
)


def counts_on(links, values, errors):
    names, members = np.array(links).astype(str), np.c_[np.arange(len(links)), links]
    placed = PlacedCounts(names, np.array(values, float), errors, members, names, names)
    return TrafficCounts(placed)


def test_a_count_on_a_small_network_agrees_with_enumeration():
    truth = np.array([[13, 5, 4], [3, 11, 5], [5, 4, 12]])
    counts = counts_on([0], [16], np.array([1.5]))
    problem = declare(town(3)[0], truth, observations=(counts,))
    problem = replace(problem, traffic=Traffic(RING, at_nodes([0, 1, 2]), has_factor=True))
    sampler, rng = (
        make_sampler("overdispersed", problem, prior=NARROW, prior_scale=2),
        np.random.default_rng(0),
    )
    drawn = sampler.advance(rng, sampler.start(rng), DRAWS)

    # The posterior is that at the size of the routes' error which the run settled on.
    error = load_on_network(problem, sampler.fit.expected_table()).error
    route_variance = error.variances(np.array(sampler.findings.traffic.route_errors))[0]
    tables, joint = enumerated(truth, prior_draws(replace(problem, observations=()), 3000, 2)[0])
    flows, before = tables @ USES[0], moments(tables @ USES[0], joint.mean(0))
    joint = joint * multivariate_normal(16, route_variance + 1.5**2).pdf(flows)
    joint /= joint.sum()
    effective, chances = 1 / np.sum(joint.sum(1) ** 2), joint.sum(0)
    assert abs(chances @ flows - before[0]) > 0.5 * before[1]  # so the count matters
    assert_agree(
        drawn["table"].reshape(-1, 9), *moments(tables, chances), reference_draws=effective
    )
    gain = route_variance / (route_variance + 1.5**2)
    mean, spread = moments((flows + gain * (16 - flows))[:, None], chances)
    spread = np.sqrt(spread**2 + route_variance * (1 - gain))
    assert_agree(drawn["link_flow"][:, :1], mean, spread, reference_draws=effective)


@pytest.fixture(scope="module")
def error():
    rng, zones = np.random.default_rng(0), np.arange(0, 100, 3)
    network, table = grid(10, rng), rng.uniform(10, 90, (len(zones),) * 2)
    network = replace(network, kinds=rng.choice(["a", "b"], len(network)))
    routes = routes_for(network, at_nodes(zones), table)
    return RouteError(network, routes, table, table, np.ones(len(network), bool))


def test_draws_of_the_routes_error_have_its_covariance(error):
    rng, sizes, some = np.random.default_rng(0), np.full(6, 0.1), eye_array(12, len(error.flows))
    drawn = np.array([error.draw(rng, sizes) for _ in range(1500)])[:, :12]
    covariance = np.tensordot(sizes**2, error.parts(some.tocsr()), 1)
    assert covariance == pytest.approx(error.with_links(some.tocsr(), sizes)[:12])
    assert covariance.diagonal() == pytest.approx(error.variances(sizes)[:12])
    spreads = np.sqrt(covariance.diagonal())
    assert np.abs(
        (np.cov(drawn.T) - covariance) / np.outer(spreads, spreads)
    ).max() < 4.5 * np.sqrt(2 / 1500)


@pytest.mark.parametrize("size", [0.03, 0.2])
def test_the_size_of_the_routes_error_is_learned_and_a_wrong_count_is_named(error, size):
    rng, links = np.random.default_rng(1), np.flatnonzero(error.flows > 0)
    sizes, counting = size * np.array([1, 1, 0.3, 0.1, 0.05, 1]), 0.02 * error.flows[links] + 5
    misses = error.draw(rng, sizes)[links] + rng.normal(0, counting)
    misses[wrong := error.flows[links].argmax()] += 5 * error.flows.max()
    none = np.zeros((0, len(links), len(links)))
    law = ScalePosterior(misses, np.diag(counting**2), none, np.zeros(0), np.zeros(0))
    parts = error.parts(eye_array(len(error.flows), format="csr")[links])
    found = learn_errors(law, parts, links.astype(str))
    assert np.flatnonzero(found.is_outlier).tolist() == [wrong]
    # About 350 counts tell a standard deviation to 4%, and its parts less well.
    assert on_typical_link(found.sizes) == pytest.approx(on_typical_link(sizes), rel=0.25)
    scores = np.delete(found.misses / found.spreads, wrong)
    assert scores.std() == pytest.approx(1, abs=4.5 / np.sqrt(2 * len(scores)))
