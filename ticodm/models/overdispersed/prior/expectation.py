"""From a problem and a prior to an expected table and the field around it."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import Field, centred_variance
from ticodm.models.overdispersed.field.law import FieldLaw, FieldShape
from ticodm.models.overdispersed.prior.choice import choose, general, with_detours
from ticodm.models.overdispersed.prior.features import Features, local_features, relative_features
from ticodm.models.overdispersed.prior.fitted import Detours, Family, Prior, Scatter
from ticodm.models.overdispersed.prior.separation import Separation, Variant, separation_from_costs
from ticodm.models.overdispersed.prior.surface import (
    blended_deterrence,
    fit_table,
    log_deterrence,
    predict_sizes,
    trip_features,
)
from ticodm.problem.constraints import TOTAL, SummedAxes
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Cells, Poisson
from ticodm.support.arrays import Floats, Ints
from ticodm.support.cores import in_parallel, require_memory
from ticodm.tables.balancing import balance
from ticodm.tables.pair_list import PairList, list_pairs

# When a table is modelled on a short list of pairs, and which pairs are on it.

_MANY_CELLS = 2_000_000
_MOST_TRIPS_PER_CELL = 4
_BYTES_PER_LISTED_PAIR = 300
_NOTABLE_TRIPS = 3  # of a base: a far pair with so many has a reason of its own


def suits_short_list(problem: Problem) -> bool:
    """A large table that does not must fit in memory whole."""
    if (cells := problem.shape[0] * problem.shape[1]) <= _MANY_CELLS:
        return False
    obstacles = {
        "coarse flows": problem.constraints.blocks is not None,
        "an open area": problem.space.has_external_zones,
        f"over {_MOST_TRIPS_PER_CELL} trips a cell": problem.trips > _MOST_TRIPS_PER_CELL * cells,
    }
    found = [name for name, applies in obstacles.items() if applies]
    listed = cells if found else int(problem.known_cells.sum())
    require_memory(
        _BYTES_PER_LISTED_PAIR * listed,
        f"With {' and '.join(found) or 'so many known cells'}, {listed:,} cells are modelled one "
        "by one, and they",
        "Do without that, use larger zones, or report on part of the map with --area.",
    )
    return not found


def short_list(
    problem: Problem, window: tuple[Ints, Ints], expected: Floats, positions: Floats
) -> PairList:
    """The pairs that expect the most trips, and those that the evidence singles out."""
    cells, wanted = np.ix_(*window), problem.known_cells
    for base in problem.select(Cells, Poisson, earlier=True):
        is_notable = base.values >= _NOTABLE_TRIPS
        wanted = wanted | (is_notable[np.ix_(*base.of.groups)] if base.of.groups else is_notable)
    allowed = (
        np.broadcast_to(True, expected.shape) if problem.support is None else problem.support[cells]
    )
    # Its own stream makes the list a function of the problem alone.
    return list_pairs(np.random.default_rng(0), expected, allowed, positions, wanted[cells])


def listing_note(pairs: PairList) -> str:
    share = pairs.expected[pairs.grouped].sum() / max(pairs.expected.sum(), 1e-300)
    return (
        f"The table is large, so the model treats {len(pairs.rows) - len(pairs.grouped):,} pairs "
        f"one by one. The others expect less than one trip each and {share:.1%} of all trips; they "
        "rise and fall in groups of neighbouring destinations, and any of them can have trips."
    )


# From a problem and a prior to an expected table and the field around it.

_SMALLEST_SIZE = 0.02  # of the mean: a zone listed with no jobs may still draw a few trips
_WORKERS_ERROR = 0.1  # set, not fitted
LEVEL_ERROR = 0.5  # of the log number of trips, when only jobs or workers suggest it
_COEFFICIENT_VALUES, _LARGEST_LOG = 64, 15.0
_TWO_WAY_IMBALANCE = 0.02  # set: the share of trips that may lack a trip back
_TWO_WAY_NOTE = (
    "Each zone sends about as many trips as it receives, so the table is taken to hold both "
    "directions of travel, and to be nearly symmetric."
)


@dataclass(frozen=True)
class ExpectedTable:
    """The mean intensity over the rows and columns that can have trips."""

    rows: Ints
    columns: Ints
    variant: Variant
    table: Floats
    notes: tuple[str, ...]  # which part of the prior applies, and how far it can be trusted
    shape: FieldShape
    scatter: Scatter
    errors: tuple[Floats, Floats]  # of the log totals of origins and of destinations
    novelty: float  # the widening for a place that is unlike any in the fit


@dataclass(frozen=True)
class Expectation:
    """The prior of the log intensity over the rows and columns that can have trips.

    Its arrays are laid out as the field's pairs are.
    """

    rows: Ints
    columns: Ints
    variant: Variant
    table: Floats  # the mean intensity
    median: Floats  # the intensity where the field is zero
    field: Field
    notes: tuple[str, ...] = ()


def expected_table(problem: Problem, prior: Prior) -> ExpectedTable:
    """Apply the prior to a problem's costs, shapes and sizes. Known cells play no part."""
    given = problem.constraints
    rows, origins = _side(given.origin_totals, problem.workers, problem.shape[0])
    columns, destinations = _side(given.destination_totals, problem.jobs, problem.shape[1])
    unit = problem.unit_of_costs if "distances" in prior.variants else None
    separation = separate(problem, rows, columns, (origins, destinations), unit, prior.detours)
    fitted, notes, novelty, blend, _ = choose(prior, problem, separation)
    describe = partial(_features, fitted.features, prior)
    features = describe(separation, (origins, destinations))
    origin_errors, destination_errors = np.zeros(len(rows)), np.zeros(len(columns))
    if given.destination_totals is None:
        model = fitted.destinations if problem.jobs is None else fitted.destinations_from_jobs
        own = features.of_zones["destination"]
        destinations, destination_errors = predict_sizes(own, model, destinations)
    if given.origin_totals is None and problem.workers is not None:
        origin_errors += _WORKERS_ERROR
    elif given.origin_totals is None:
        origins, origin_errors = predict_sizes(features.of_zones["origin"], fitted.origins, origins)
    if not given.has_both_margins:
        del features
        features = describe(separation, (origins, destinations))
    trips = max(problem.trips, 1)
    support = None if problem.support is None else problem.support[np.ix_(rows, columns)]
    if blend:
        logs = blended_deterrence(blend, features, separation, (origins, destinations))
    else:
        logs = log_deterrence(features, fitted.surface)
    if is_two_way := fitted.features == "any_trip" and _is_two_way(problem, rows, columns):
        logs, notes = (logs + logs.T) / 2, (*notes, _TWO_WAY_NOTE)
    table = fit_table(logs, trips * origins, trips * destinations, support)
    shape = FieldShape(fitted.features, features, table, is_two_way)
    errors = origin_errors, destination_errors
    return ExpectedTable(
        rows, columns, separation.variant, table, notes, shape, fitted.scatter, errors, novelty
    )


def expect(
    problem: Problem, prior: Prior, *, widening: float = 1.0, shorten: bool = False
) -> Expectation:
    """The expected table and the field around it: in every cell, or on a short list of pairs."""
    given, expected = problem.constraints, expected_table(problem, prior)
    law = FieldLaw(expected.shape, expected.scatter, expected.errors, widening * expected.novelty)
    table, window = expected.table, (expected.rows, expected.columns)
    listed = short_list(problem, window, table, law.destination_factor) if shorten else None
    table, field = listed.expected[None] if listed else table, law.field(listed)
    variant, notes = expected.variant, expected.notes
    del expected, law
    table, median = mean_and_median(field, table, given.summed_axes)
    if given.total is None:
        terms = np.concatenate([field.terms, np.ones((1, *table.shape), np.float32)])
        field = replace(field, terms=terms, term_sizes=np.append(field.term_sizes, LEVEL_ERROR))
        # No total absorbs these errors, so they would raise the mean above the trips suggested.
        for errors in (field.origin_errors[:, None], field.destination_errors[None]):
            median *= np.exp(-field.pairs.pick(errors**2) / 2)
        median *= np.exp(-(LEVEL_ERROR**2) / 2)
    return Expectation(*window, variant, table, median, field, notes)


def mean_and_median(field: Field, table: Floats, summed: SummedAxes) -> tuple[Floats, Floats]:
    """Of the intensity. A surface for commuting gives the mean, whatever the coefficients.

    One for any trip gives it where they are zero. They are too uncertain for the lognormal's
    formula, so the mean is then taken over some of their values.
    """
    effects = Effects(table, summed, field.pairs)
    if field.family != "any_trip":
        return table, table * np.exp(-centred_variance(field, effects) / 2)
    totals = {axes: field.pairs.sums(table, axes) for axes in summed or (TOTAL,)}

    def at(coefficients: Floats) -> Floats:
        seed = table * np.exp(np.clip(field.combine(coefficients), -_LARGEST_LOG, _LARGEST_LOG))
        return balance(seed, totals, pairs=field.pairs, tolerance=1e-3)

    mean = sum(in_parallel(at, field.spread_coefficients(_COEFFICIENT_VALUES)))
    median = table * np.exp(-centred_variance(field, effects, with_terms=False) / 2)
    return balance(np.asarray(mean), totals, pairs=field.pairs, tolerance=1e-6), median


def separate(
    problem: Problem,
    rows: Ints,
    columns: Ints,
    sizes: tuple[Floats, Floats],
    unit: str | None = None,
    detours: Detours | None = None,
) -> Separation:
    """The separation of these rows and columns, from the most that the problem offers."""
    if problem.geometry is not None:
        # Only problems with zones pay for importing Shapely.
        from ticodm.models.overdispersed.prior.separation import separation_from_shapes

        if found := separation_from_shapes(problem.geometry, rows, columns, sizes):
            if problem.cost_from_geometry:
                return found
            return with_detours(found, problem.cost[np.ix_(rows, columns)], detours)
    return separation_from_costs(problem, rows, columns, unit)


def stand_in_shares(sizes: Floats | None, count: int) -> Floats:
    """Positive shares from jobs or workers, or equal ones without them."""
    if sizes is None or not sizes.any():
        return np.full(count, 1 / count)
    floored = np.maximum(sizes, _SMALLEST_SIZE * sizes.mean())
    return np.asarray(floored / floored.sum())


def _features(
    family: Family, prior: Prior, separation: Separation, sizes: tuple[Floats, Floats]
) -> Features:
    if family == "relative":
        return relative_features(separation, sizes)
    local = local_features(separation, sizes)
    if family == "local":
        return local
    return trip_features(local, general(prior, separation.variant).surface)


def _is_two_way(problem: Problem, rows: Ints, columns: Ints) -> bool:
    """Whether each zone receives about as many trips as it sends, as over a whole day."""
    sent, received = problem.constraints.origin_totals, problem.constraints.destination_totals
    is_square = problem.origins == problem.destinations and np.array_equal(rows, columns)
    if sent is None or received is None or not is_square:
        return False
    return bool(np.abs(sent - received).sum() <= 2 * _TWO_WAY_IMBALANCE * sent.sum())


def _side(totals: Ints | None, stand_in: Floats | None, count: int) -> tuple[Ints, Floats]:
    if totals is None or not totals.any():
        return np.arange(count), stand_in_shares(stand_in, count)
    return np.flatnonzero(totals), totals[totals > 0] / totals.sum()
