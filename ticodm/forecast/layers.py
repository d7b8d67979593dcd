"""A forecast's layers: each pair keeps the shares that its base run found for it."""

from dataclasses import replace

import numpy as np

from ticodm.forecast.scenario import Zoning
from ticodm.posterior.posterior import StoredRun
from ticodm.problem.layers import LayerBase, Layering
from ticodm.problem.problem import Problem


def with_learned_layers(run: StoredRun) -> Problem:
    """The run's problem, with its mean table by layer in place of the evidence on the layers.

    Totals by segment alone are evidence enough, so a problem with nothing more is left as it is.
    """
    problem = run.problem
    has_evidence = problem.space.periods or problem.has_class_counts or problem.layering.base
    if not (has_evidence and (run.periods or run.segments)):
        return problem
    shape = problem.space.layer_shape
    by_period = [*map(run.period, run.periods)] or [run]
    parts = [[*map(part.segment, part.segments)] or [part] for part in by_period]
    means = np.array([[part.cell_means() for part in row] for row in parts])
    segments, traffic = problem.segments, problem.traffic
    groups = np.arange(np.prod(shape)).reshape(shape)
    # Modes must still answer the scenario's costs, unless a base or counts have told them apart.
    are_told_apart = _is_by_segment(problem.layering.base) or problem.has_class_counts
    are_modelled = bool(segments and segments.are_modes) and not are_told_apart
    base = LayerBase(groups, means.reshape(-1, *problem.shape), is_of_periods_only=are_modelled)
    if segments and traffic and problem.has_class_counts:  # they may have moved estimated totals
        origins, destinations = (
            totals if totals is None else means.sum((0, 3 - axis)).T.round().astype(np.int64)
            for axis, totals in enumerate(segments.totals)
        )
        segments = replace(segments, origin_segments=origins, destination_segments=destinations)
        traffic = replace(traffic, segments=problem.vehicle_classes)
    return replace(problem, layering=Layering(base=base), segments=segments, traffic=traffic)


def _is_by_segment(base: LayerBase | None) -> bool:
    """Whether a base tells of the segments, by having those of a period in different groups."""
    if base is None or base.is_of_periods_only:
        return False
    return bool((base.groups != base.groups[:, :1]).any())


def with_base_layers(problem: Problem, base: Problem, zoning: Zoning) -> Problem:
    """A scenario's problem, with the periods and the shares of a `with_learned_layers` base."""
    layering = Layering()
    if learned := base.layering.base:
        trips = np.array([zoning.across(layer, np.nan) for layer in learned.trips])
        layering = Layering(base=replace(learned, trips=trips))
    space = replace(problem.space, periods=base.space.periods)
    return replace(problem, space=space, layering=layering)
