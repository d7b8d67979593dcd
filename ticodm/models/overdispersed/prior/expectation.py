"""From a problem and a prior to an expected table and the field around it.

A large table's field is laid out on a short list of its pairs, which is chosen here too.
"""

from dataclasses import dataclass, replace

import numpy as np

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import Field, centred_variance
from ticodm.models.overdispersed.field.law import FieldLaw, FieldShape
from ticodm.models.overdispersed.prior.choice import (
    PriorChoice,
    choose_prior,
    general_prior,
    with_detours,
)
from ticodm.models.overdispersed.prior.features import Features, local_features, relative_features
from ticodm.models.overdispersed.prior.fitted import Detours, Family, Prior, Scatter
from ticodm.models.overdispersed.prior.separation import (
    Separation,
    Variant,
    separation_from_costs,
    separation_from_shapes,
)
from ticodm.models.overdispersed.prior.stations import StationLayout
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

_SMALLEST_SIZE = 0.02  # of the mean: a zone listed with no jobs may still draw a few trips
_WORKERS_ERROR = 0.1  # set: of the log of an origin's total, when it comes from its residents
_LEVEL_ERROR = 0.5  # of the log number of trips, when only jobs or workers suggest it
_COEFFICIENT_VALUES = 64  # over which the mean table of other trips is taken
_LARGEST_LOG = 15.0  # of what those add to a log intensity
_TWO_WAY_IMBALANCE = 0.02  # set: the share of trips that may lack a trip back
_TWO_WAY_NOTE = (
    "Each zone sends about as many trips as it receives, so the table is taken to hold both "
    "directions of travel, and to be nearly symmetric."
)

_MANY_CELLS = 2_000_000  # above which a short list is used
_MOST_TRIPS_PER_CELL = 4  # on average, in a table that has a short list
_BYTES_PER_LISTED_PAIR = 300
_NOTABLE_TRIPS = 3  # of a base: a far pair with so many has a reason of its own


@dataclass(frozen=True)
class ExpectedTable:
    """The prior's table over the rows and columns that can have trips, and what makes its field."""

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


def expect_closed(
    problem: Problem, prior: Prior, *, widening: float = 1.0, shorten: bool = False
) -> Expectation:
    """The prior of a closed area: its expected table, and the field around that table.

    `widening` multiplies every standard deviation. `shorten` uses a short list of the pairs.
    """
    expected = expected_table(problem, prior)
    law = FieldLaw(expected.shape, expected.scatter, expected.errors, widening * expected.novelty)
    window = expected.rows, expected.columns
    variant = expected.variant
    notes = expected.notes
    table = expected.table
    listed = None
    if shorten:
        listed = _short_list(problem, window, table, law.destination_factor)
        table = listed.expected[None]
    field = law.field(listed)
    del expected, law  # they hold several dense tables
    table, median = mean_and_median(field, table, problem.constraints.summed_axes)
    if problem.constraints.total is None:
        terms = np.concatenate([field.terms, np.ones((1, *table.shape), np.float32)])
        field = replace(field, terms=terms, term_sizes=np.append(field.term_sizes, _LEVEL_ERROR))
        # No total absorbs these errors, so they would raise the mean above the trips suggested.
        for errors in (field.origin_errors[:, None], field.destination_errors[None]):
            median *= np.exp(-field.pairs.pick(errors**2) / 2)
        median *= np.exp(-(_LEVEL_ERROR**2) / 2)
    return Expectation(*window, variant, table, median, field, notes)


def expected_table(problem: Problem, prior: Prior) -> ExpectedTable:
    """The prior's doubly constrained gravity table for a problem's costs, shapes and sizes.

    Totals that are not given are predicted first. Known cells and observations play no part.
    """
    constraints = problem.constraints
    rows, origins = _zones_and_shares(constraints.origin_totals, problem.workers, problem.shape[0])
    columns, destinations = _zones_and_shares(
        constraints.destination_totals, problem.jobs, problem.shape[1]
    )
    shares = origins, destinations
    unit = problem.unit_of_costs if "distances" in prior.variants else None
    separation = measure_separation(problem, rows, columns, shares, unit, prior.detours)
    choice = choose_prior(prior, problem, separation)
    family = choice.fitted.features
    stations = StationLayout.of(problem, rows, columns)
    sizes = stations.sizes_for_features(shares) if stations else shares
    features = _features(family, prior, separation, sizes)
    errors = np.zeros(len(rows)), np.zeros(len(columns))
    if not constraints.has_both_margins:
        predicted, errors = _predict_missing_totals(problem, choice, features, shares)
        shares = stations.with_own_shares(predicted, shares) if stations else predicted
        sizes = stations.sizes_for_features(shares) if stations else shares
        del features  # so that two sets are never held at once
        features = _features(family, prior, separation, sizes)

    if choice.blend:
        logs = blended_deterrence(choice.blend, features, separation, sizes)
    else:
        logs = log_deterrence(features, choice.fitted.surface)
    notes = choice.notes
    is_two_way = family == "any_trip" and _is_two_way(problem, rows, columns)
    if is_two_way:
        logs = (logs + logs.T) / 2
        notes = (*notes, _TWO_WAY_NOTE)
    trips = max(problem.trips, 1)
    support = None if problem.support is None else problem.support[np.ix_(rows, columns)]
    margins = trips * shares[0], trips * shares[1]
    if stations:
        table = stations.fit_table(logs, features, margins, support, is_two_way=is_two_way)
        notes = (*notes, *stations.notes(table))
    else:
        table = fit_table(logs, *margins, support)
    shape = FieldShape(family, features, table, is_two_way, stations)
    scatter = choice.fitted.scatter
    return ExpectedTable(
        rows, columns, separation.variant, table, notes, shape, scatter, errors, choice.novelty
    )


def mean_and_median(field: Field, table: Floats, summed: SummedAxes) -> tuple[Floats, Floats]:
    """The mean and the median intensity of each entry, from a fitted surface's table.

    A surface for commuting gives the mean, whatever the coefficients. One for any trip gives it
    where they are zero. They are too uncertain for the lognormal's formula, so the mean is then
    taken over some of their values. `summed` names the fixed margins.
    """
    effects = Effects(table, summed, field.pairs)
    if field.family != "any_trip":
        return table, table * np.exp(-centred_variance(field, effects) / 2)
    totals = {axes: field.pairs.sums(table, axes) for axes in summed or (TOTAL,)}

    def balanced_at(coefficients: Floats) -> Floats:
        seed = table * np.exp(np.clip(field.combine(coefficients), -_LARGEST_LOG, _LARGEST_LOG))
        return balance(seed, totals, pairs=field.pairs, tolerance=1e-3)

    mean = sum(in_parallel(balanced_at, field.spread_coefficients(_COEFFICIENT_VALUES)))
    median = table * np.exp(-centred_variance(field, effects, with_terms=False) / 2)
    return balance(np.asarray(mean), totals, pairs=field.pairs, tolerance=1e-6), median


def measure_separation(
    problem: Problem,
    rows: Ints,
    columns: Ints,
    sizes: tuple[Floats, Floats],
    unit: str | None = None,
    detours: Detours | None = None,
) -> Separation:
    """The distances and overlaps of these rows and columns: from polygons, or else from the costs.

    Beside polygons, a skim adds its `detours`. Without them, it is in kilometres if it has a
    `unit`.
    """
    straight = problem.geometry and separation_from_shapes(problem.geometry, rows, columns, sizes)
    if not straight:
        return separation_from_costs(problem, rows, columns, unit)
    if problem.cost_from_geometry:
        return straight
    return with_detours(straight, problem.cost[np.ix_(rows, columns)], detours)


def stand_in_shares(sizes: Floats | None, count: int) -> Floats:
    """(zone,): positive shares of the trips from jobs or workers, or equal ones without them."""
    if sizes is None or not sizes.any():
        return np.full(count, 1 / count)
    floored = np.maximum(sizes, _SMALLEST_SIZE * sizes.mean())
    return np.asarray(floored / floored.sum())


def _features(
    family: Family, prior: Prior, separation: Separation, sizes: tuple[Floats, Floats]
) -> Features:
    """The features of one family for every pair, given the origins' and destinations' sizes."""
    if family == "relative":
        return relative_features(separation, sizes)
    local = local_features(separation, sizes)
    if family == "local":
        return local
    return trip_features(local, general_prior(prior, separation.variant).surface)


def _is_two_way(problem: Problem, rows: Ints, columns: Ints) -> bool:
    """Whether each zone receives about as many trips as it sends, as over a whole day."""
    sent = problem.constraints.origin_totals
    received = problem.constraints.destination_totals
    is_square = problem.origins == problem.destinations and np.array_equal(rows, columns)
    if sent is None or received is None or not is_square:
        return False
    return bool(np.abs(sent - received).sum() <= 2 * _TWO_WAY_IMBALANCE * sent.sum())


def _zones_and_shares(
    totals: Ints | None, stand_in: Floats | None, count: int
) -> tuple[Ints, Floats]:
    """The zones of one side that can have trips, and their shares by its totals or a stand-in."""
    if totals is None or not totals.any():
        return np.arange(count), stand_in_shares(stand_in, count)
    return np.flatnonzero(totals), totals[totals > 0] / totals.sum()


def _predict_missing_totals(
    problem: Problem, choice: PriorChoice, features: Features, shares: tuple[Floats, Floats]
) -> tuple[tuple[Floats, Floats], tuple[Floats, Floats]]:
    """The origins' and destinations' shares of the trips, and the errors of their logs.

    A side with totals keeps its `shares` and has no error. Otherwise they are only a starting
    point.
    """
    fitted = choice.fitted
    origins, destinations = shares
    origin_errors = np.zeros(len(origins))
    destination_errors = np.zeros(len(destinations))
    if problem.constraints.destination_totals is None:
        model = fitted.destinations if problem.jobs is None else fitted.destinations_from_jobs
        predictors = features.of_zones["destination"]
        destinations, destination_errors = predict_sizes(predictors, model, destinations)
    if problem.constraints.origin_totals is None and problem.workers is not None:
        origin_errors += _WORKERS_ERROR
    elif problem.constraints.origin_totals is None:
        origins, origin_errors = predict_sizes(features.of_zones["origin"], fitted.origins, origins)
    return (origins, destinations), (origin_errors, destination_errors)


# The short list of a large table's pairs.


def suits_short_list(problem: Problem) -> bool:
    """Whether the table is large, and can be modelled on a short list of its pairs.

    A large table is refused if the pairs that it must model one by one would not fit in memory.
    """
    cells = problem.shape[0] * problem.shape[1]
    if cells <= _MANY_CELLS:
        return False
    possible_obstacles = {
        "coarse flows": problem.constraints.blocks is not None,
        "an open area": problem.space.has_external_zones,
        f"over {_MOST_TRIPS_PER_CELL} trips a cell": problem.trips > _MOST_TRIPS_PER_CELL * cells,
    }
    obstacles = [name for name, applies in possible_obstacles.items() if applies]
    listed = cells if obstacles else int(problem.known_cells.sum())
    require_memory(
        _BYTES_PER_LISTED_PAIR * listed,
        f"With {' and '.join(obstacles) or 'so many known cells'}, {listed:,} cells are modelled "
        "one by one, and they",
        "Do without that, use larger zones, or report on part of the map with --area.",
    )
    return not obstacles


def listing_note(pairs: PairList) -> str:
    """The note that tells the user how much of a large table is modelled in groups."""
    share = pairs.expected[pairs.grouped].sum() / max(pairs.expected.sum(), 1e-300)
    return (
        f"The table is large, so the model treats {len(pairs.rows) - len(pairs.grouped):,} pairs "
        f"one by one. The others expect less than one trip each and {share:.1%} of all trips; they "
        "rise and fall in groups of neighbouring destinations, and any of them can have trips."
    )


def _short_list(
    problem: Problem, window: tuple[Ints, Ints], expected: Floats, positions: Floats
) -> PairList:
    """The pairs that expect the most trips, and those that the evidence singles out.

    `window` has the rows and columns of `expected`. The other pairs are grouped by the
    destinations' (destination, k) `positions`.
    """
    cells = np.ix_(*window)
    wanted = problem.known_cells
    for base in problem.select(Cells, Poisson, earlier=True):
        is_notable = base.values >= _NOTABLE_TRIPS
        wanted = wanted | (is_notable[np.ix_(*base.of.groups)] if base.of.groups else is_notable)
    if problem.stations:
        ends = (np.isin(side.ids, problem.stations.zones) for side in problem.space.sides)
        wanted = wanted | (np.outer(*ends) & problem.space.allowed)
    # With no support, a broadcast saves the memory of a whole table.
    allowed = (
        np.broadcast_to(True, expected.shape) if problem.support is None else problem.support[cells]
    )
    # Its own stream makes the list a function of the problem alone.
    return list_pairs(np.random.default_rng(0), expected, allowed, positions, wanted[cells])
