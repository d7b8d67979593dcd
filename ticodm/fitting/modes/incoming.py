"""A region's districts as open areas, on which the modes of people who come in are fitted."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
from scipy.optimize import minimize

from ticodm.fitting.modes.prior import Region
from ticodm.inputs.modes import MODES
from ticodm.models.segments.incoming import carried, levels
from ticodm.models.segments.odds import SegmentOdds, as_odds
from ticodm.models.segments.pair_features import Pairs
from ticodm.models.segments.prior import Incoming, ModePrior
from ticodm.problem.external_zones import Listed, open_problem
from ticodm.support.arrays import Floats, Mask

_FEWEST_ZONES = 5


def open_districts(region: Region, district_of: Mapping[str, str]) -> Iterator[Region]:
    """Each district amid the rest of the region, and then alone, with its own origins' totals."""
    districts = np.array([district_of[zone] for zone in region.problem.origins])
    for name, size in zip(*np.unique(districts, return_counts=True), strict=True):
        if _FEWEST_ZONES <= size < len(districts):
            for is_alone in (False, True):
                yield _opened(region, str(name), districts == name, is_alone=is_alone)


def _opened(region: Region, name: str, is_inside: Mask, *, is_alone: bool) -> Region:
    whole, ids = region.problem, np.array(region.problem.origins)
    assert whole.geometry and whole.segments
    kept, table = np.flatnonzero(is_inside | (not is_alone)), whole.constraints.fixed
    zones, margins = ids[kept].tolist(), [1.0 * table.sum(axis)[kept] for axis in (1, 0)]
    geometry, cost = whole.geometry.of(kept, kept), whole.cost[np.ix_(kept, kept)]
    listed = Listed(zones, zones, margins[0], margins[1], None, None, geometry, cost)
    problem = open_problem(listed, ids[is_inside].tolist(), is_open=is_alone)
    assert problem.surroundings
    size = problem.surroundings.origins
    members = [*zip(problem.origins[:size]), *problem.surroundings.origin_members]
    places = {zone: k for k, each in enumerate(members) for zone in each}
    groups = np.array([places.get(zone, size) for zone in ids])
    counts = np.zeros((*problem.shape, region.counts.shape[1]), np.int64)
    np.add.at(counts, (groups[region.pairs.rows], groups[region.pairs.columns]), region.counts)
    totals = counts.sum(1) * (np.arange(len(counts)) < size)[:, None]
    segments = replace(whole.segments, origin_segments=totals, destination_segments=None)
    counts[size:, size:] = 0
    pairs = Pairs(*np.nonzero(counts.sum(2)))
    return Region(name, replace(problem, segments=segments), pairs, counts[pairs])


def comes_in(district: Region) -> Mask:
    """The pairs that start outside."""
    return np.asarray(district.pairs.rows >= district.problem.inside[0].stop)


def with_incoming(prior: ModePrior, districts: Sequence[Region]) -> ModePrior:
    """The prior, with what best gives the modes' shares of the trips into these districts."""
    modes, cases = tuple(zip(MODES)), []
    for district in districts:
        _, problem, pairs, counts = district
        trips, enters = counts.sum(1), comes_in(district)
        odds = as_odds(SegmentOdds(problem, prior).expected(pairs, trips))
        cases.append(
            (odds[enters], trips[enters], levels(odds, trips, ~enters, counts[~enters].sum(0)))
        )
    true = np.array([each.counts[comes_in(each)].sum(0) for each in districts])
    true = true / true.sum(1, keepdims=True)

    def shares(lost: Floats) -> Floats:
        incoming, found = Incoming(lost_above=lost[0], lost_below=lost[1]), []
        for odds, trips, own in cases:
            tilted = odds * np.exp(carried(own, modes, incoming))
            found.append(trips / tilted.sum(1) @ tilted / trips.sum())
        return np.array(found)

    lost = minimize(lambda x: -(true * np.log(shares(x))).sum(), [0.5, 0.5], bounds=[(0, 1)] * 2).x
    found = shares(lost)
    # The variance of each share under a unit of noise in every mode's log odds.
    spreads = found**2 * ((1 - found) ** 2 + (found**2).sum(1, keepdims=True) - found**2)
    scatter = np.sqrt(((true - found) ** 2).sum() / spreads.sum())
    above, below, scatter = np.round([*lost, scatter], 3)
    incoming = Incoming(lost_above=above, lost_below=below, scatter=scatter)
    return prior.model_copy(update={"incoming": incoming})
