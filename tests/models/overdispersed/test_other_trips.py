"""Trips that are not commuting: their prior, stations, and tables of both directions."""

import warnings
from dataclasses import replace

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely

import ticodm
from tests.models.overdispersed.towns import declare, mapped_town, names, renamed, sample, squares
from tests.oracles import STANDARD_ERRORS
from ticodm.evidence.averages import observe_mean_cost
from ticodm.geography.area import straight_costs
from ticodm.inputs.declaration import TRIP_NAMES
from ticodm.models.overdispersed.field.gaussian import CELL, PARTS, SMOOTH
from ticodm.models.overdispersed.inference.scales import cell_covariances
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.models.overdispersed.prior.expectation import expect_closed
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.posterior.scores import cpc
from ticodm.problem.space import ZoneGeometry
from ticodm.remarks import texts
from ticodm.tables.balancing import balance, both_margins

OTHER_KINDS = [kind for kind in TRIP_NAMES if kind != "work"]


def town(rate, kind, *, two_way=False, side=6):
    """Trips fall off exponentially, at this rate for each kilometre."""
    problem, rng = mapped_town(side, side)[0], np.random.default_rng(0)
    shapes = squares(side, 1500)
    cost = straight_costs(shapes, shapes)
    means = rng.lognormal(0, 0.5, len(cost)) * np.exp(-rate * cost / 1000)
    table = rng.poisson(60_000 * means / means.sum() * rng.lognormal(0, 0.3, cost.shape))
    table = table + table.T if two_way else table
    place = {"cost": cost, "geometry": ZoneGeometry("", shapes, shapes)}
    problem = renamed(problem, problem.origins, problem.origins)
    return declare(problem, table, trip_kind=kind, **place), table


def told_length(problem, table):
    length = np.average(problem.cost, weights=table)
    return replace(problem, observations=tuple(observe_mean_cost(length, None, problem.cost)))


@pytest.mark.parametrize("rate", [0.15, 1.3])
@pytest.mark.parametrize("kind", ["school", "other"])
def test_a_mean_length_sets_the_curve(rate, kind):
    blind, table = town(rate, kind)
    with warnings.catch_warnings(action="ignore"):
        before, after = (
            Overdispersed(x).expected_table() for x in (blind, told_length(blind, table))
        )
    lengths = [np.average(blind.cost, weights=each) for each in (after, table)]
    assert lengths[0] == pytest.approx(lengths[1], rel=0.05)
    assert cpc(after, table) > max(cpc(before, table), 0.8)


@pytest.mark.parametrize("kind", OTHER_KINDS)
def test_each_kind_has_wider_intervals_than_commuting_and_says_so(kind):
    problem = town(0.5, kind)[0]
    own, commuting = (sample(x, 60)["table"] for x in (problem, replace(problem, trip_kind="work")))
    assert problem.constraints.admits(own)
    assert (own.std(0) / own.mean(0).clip(1)).mean() > (commuting.std(0) / commuting.mean(0)).mean()
    assert TRIP_NAMES[kind] in texts(Overdispersed(problem).remarks)[0]


def test_commuting_is_assumed_aloud_and_a_conflict_names_the_option():
    problem, table = town(3.0, None)
    ids = tuple(f"E020000{k:02}" for k in range(36))
    problem = renamed(problem, ids, ids)
    assumed, stated = (Overdispersed(replace(problem, trip_kind=x)) for x in (None, "work"))
    np.testing.assert_array_equal(assumed.expected_table(), stated.expected_table())
    assert "--trips" in " ".join(texts(assumed.remarks)) and "--trips" not in " ".join(
        texts(stated.remarks)
    )
    with pytest.warns(UserWarning, match="conflicts.*--trips"):
        Overdispersed(told_length(problem, table))


def test_few_trips_end_at_the_station_where_they_start():
    zoned = town(0.3, "transit")[0]
    points = shapely.centroid(zoned.geometry.origin_shapes)
    stations = Overdispersed(replace(zoned, geometry=ZoneGeometry("", points, points)))
    assert "stations" in " ".join(texts(stations.remarks))
    assert stations.expected_table().trace() < 0.01 * zoned.trips
    assert Overdispersed(zoned).expected_table().trace() > 0.03 * zoned.trips


def test_a_whole_days_draws_are_nearly_symmetric():
    def lopsidedness(problem):
        tables = sample(problem, 20)["table"].astype(float)
        return np.abs(tables - tables.mT).sum() / tables.sum()

    both_ways = town(0.4, "all", two_way=True)[0]
    one_way = renamed(both_ways, both_ways.origins, [f"to {x}" for x in both_ways.origins])
    assert lopsidedness(both_ways) < 0.6 * lopsidedness(one_way)
    assert "both directions" in " ".join(texts(Overdispersed(both_ways).remarks))
    assert "both directions" not in " ".join(texts(Overdispersed(town(0.4, "all")[0]).remarks))


@pytest.mark.parametrize("part", [CELL, SMOOTH])
def test_mirrored_noise_has_the_covariance_that_conditioning_uses(part):
    field, count = (
        expect_closed(town(0.4, "all", two_way=True, side=2)[0], load_prior()).field,
        40_000,
    )
    scales = np.tile(np.eye(len(PARTS))[part], (count, 1))
    drawn = field.draw(np.random.default_rng(0), scales)[0].reshape(count, -1)
    stated = cell_covariances(field, np.arange(16))[part]
    products = field.part_covariance(part, np.eye(16).reshape(16, 4, 4)).reshape(16, 16)
    np.testing.assert_allclose(products, stated, atol=1e-5)
    sizes = np.sqrt(stated.diagonal())
    errors = np.abs(np.cov(drawn.T) - stated) / np.outer(sizes, sizes)
    assert errors.max() < STANDARD_ERRORS * np.sqrt(2 / count)
    assert stated[1, 4] > 0.85 * sizes[1] * sizes[4]


def test_an_old_matrix_counts_however_wide_the_prior():
    rng, ids = np.random.default_rng(0), list(names(25))
    means = 300 * rng.lognormal(0, 1.2, (25, 25))  # riders follow lines, and not distances
    old, new = (
        pd.DataFrame(rng.poisson(means * rng.lognormal(0, 0.1, means.shape)), ids, ids)
        for _ in range(2)
    )
    ends = {"origins": new.sum(axis=1), "destinations": new.sum(axis=0)}
    zones = gpd.GeoSeries(squares(5), ids, crs=27700)
    run = ticodm.reconstruct(**ends, zones=zones, base=old, trips="transit", draws=0)
    furness = balance(
        old.to_numpy(float), both_margins(*(each.to_numpy(float) for each in ends.values()))
    )
    assert (
        cpc(run.mean().loc[ids, ids].to_numpy(), new.to_numpy())
        > cpc(furness, new.to_numpy()) - 0.005
    )
    assert "base table is fitted on commuting" in " ".join(run.summary["notes"])
