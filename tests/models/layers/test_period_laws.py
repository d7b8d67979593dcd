"""Small tables by period, against the laws that enumeration gives."""

from dataclasses import replace
from itertools import product

import numpy as np

from tests.oracles import SIGNIFICANCE, constrain, enumerate_tables, fit_to_law, small_problem
from ticodm.models.layers.layers import Layers, LogOdds
from ticodm.models.layers.segment_odds import PairIndices
from ticodm.problem.layers import Layering, LayerTotals
from ticodm.problem.problem import Segments
from ticodm.support.clock import Period
from ticodm.tables.groups import GroupTables

HALVES = (Period.between("early", 0, 720), Period.between("late", 720, 1440))


def layers_of(truth):
    """Those of a problem with the totals of a (period, segment, origin, destination) table."""
    day, by_period, by_segment = truth.sum((0, 1)), truth.sum(1), truth.sum(0)
    problem = small_problem(day.shape, origins=day.sum(1), destinations=day.sum(0))
    space = replace(problem.space, periods=HALVES)
    if len(by_segment) > 1:
        space = replace(space, segments=("young", "old"))
        segments = Segments(((), ()), by_segment.sum(2).T, by_segment.sum(1).T)
        problem = replace(problem, segments=segments)
    groups = np.indices(truth.shape[:2])[0]
    totals = LayerTotals(groups, by_period.sum(2).T, by_period.sum(1).T)
    return Layers(replace(problem, space=space, layering=Layering(totals)))


def test_a_known_table_is_split_by_period_and_segment_as_poisson_layers_are():
    truth = np.array(
        [[[[1, 1], [0, 1]], [[1, 0], [1, 0]]], [[[0, 1], [1, 1]], [[1, 1], [0, 1]]]],
    )
    day = truth.sum((0, 1))
    pairs = PairIndices(*np.nonzero(day))
    ways = [[w for w in product(range(n + 1), repeat=4) if sum(w) == n] for n in day[pairs]]
    splits = np.array(list(product(*ways))).reshape(-1, *day.shape, 2, 2)
    for summed in product((0, 1), (2, 3)):  # one end, and the periods or the segments
        wanted = truth.transpose(2, 3, 0, 1).sum(summed)
        splits = splits[(splits.sum(tuple(axis + 1 for axis in summed)) == wanted).all((1, 2))]
    splits = splits.reshape(-1, day.size, 4)
    assert len(splits) > 20

    rng, layers = np.random.default_rng(0), layers_of(truth)
    of_segments, of_periods = rng.normal(0, 0.7, (2, day.size, 2))
    odds = LogOdds(of_segments, np.repeat(of_periods[:, :, None], 2, 2))
    effects = np.zeros(len(layers.effects))
    draws = [layers.drawn_split(rng, pairs, day[pairs], odds, effects) for _ in range(2000)]
    intensity = np.exp(of_periods[:, :, None] + of_segments[:, None]).reshape(day.size, 4)
    assert fit_to_law(draws, splits, intensity) > SIGNIFICANCE
    assert fit_to_law(draws, splits, intensity**0) < SIGNIFICANCE


def test_a_sum_of_periods_that_is_split_again_has_the_law_of_poisson_periods():
    truth = np.array([[[2, 2, 1], [0, 1, 1]], [[1, 0, 1], [2, 1, 2]]])
    day = truth.sum(0)
    # Each period is one pattern times its zones' factors. The day's intensity is their sum.
    pattern = np.array([[4.0, 1, 1], [1, 1, 3]])
    periods = np.array([pattern, pattern])
    for _ in range(200):
        for axis in (1, 2):
            periods *= truth.sum(axis, keepdims=True) / periods.sum(axis, keepdims=True)
    each = [enumerate_tables(day.shape, part.sum(1), part.sum(0)) for part in truth]
    layered = np.array([np.stack(parts, -1).reshape(-1, 2) for parts in product(*each)])

    constraints = constrain(day.shape, day.sum(1), day.sum(0))
    sampler = GroupTables(constraints, (truth.sum(2).T, truth.sum(1).T), periods.sum(0))
    rng, layers = np.random.default_rng(0), layers_of(truth[:, None])
    draws = np.zeros((2000, *day.shape, 2), int)
    tables = sampler.draw_each(rng, np.tile(periods.sum(0), (len(draws), 1, 1)))
    for drawn, table in zip(draws, tables, strict=True):
        pairs = PairIndices(*np.nonzero(table))
        even = LogOdds(np.zeros((len(pairs.rows), 1)), np.zeros((len(pairs.rows), 2, 1)))
        effects = np.zeros(len(layers.effects))
        drawn[pairs] = layers.drawn_split(rng, pairs, table[pairs], even, effects)[..., 0]
    intensity = np.column_stack([pattern.ravel(), pattern.ravel()])
    assert fit_to_law(draws, layered, intensity) > SIGNIFICANCE
    assert fit_to_law(draws, layered, intensity**0) < SIGNIFICANCE
