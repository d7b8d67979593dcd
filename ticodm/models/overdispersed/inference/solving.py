"""Solving for the multipliers of many readings, by preconditioned conjugate gradients.

The multipliers are the readings' inverse covariance times their values, and that covariance is
never formed. The preconditioner is the exact inverse under a simpler field. In that field the two
times are independent, and so are cells, but for their row and column effects and a few broad
*patterns*. All draws share it: it guides conjugate gradients, and then explains what those leave.
"""

from collections.abc import Callable, Sequence
from threading import Lock
from typing import TypeAlias

import numpy as np
from numpy.random import Generator
from scipy.sparse import csc_array, csr_array, diags_array, issparse, sparray, vstack
from scipy.sparse.linalg import splu

from ticodm.models.overdispersed.field.effects import Effects
from ticodm.models.overdispersed.field.gaussian import CELL, COEFFICIENTS, SIZES, SMOOTH, Field
from ticodm.models.overdispersed.inference.drift import EARLIER, TODAY, FieldOverTime
from ticodm.models.overdispersed.inference.evidence import RATE_ERROR, Evidence, Readings
from ticodm.problem.constraints import COLUMNS, ROWS
from ticodm.support.arrays import Floats, Ints
from ticodm.support.compiled import vector_kernel
from ticodm.support.gaussian import positive_inverse
from ticodm.tables.pair_list import EntryValues

Operator: TypeAlias = Callable[[Floats], Floats]  # a matrix, applied to each row of an array

MOST_ITERATIONS = 500
# More smooth patterns save iterations, but slow each.
_READINGS_PER_PATTERN = 8
_MOST_PATTERNS = 4000
_MOST_PATTERNS_FOR_SUMS = 256
_AXES = 1.6  # of each side, times the root of the number of smooth patterns
_MOST_SIZES = 2500  # zones on a side whose errors of size are each a pattern
_LOCAL_SMOOTH = 0.2  # the share of the smooth field's variance that is taken as independent noise


class JointReadings:
    """The linearised evidence of today and of any base table, as one vector of readings.

    Vectors of values or of multipliers are (draw, reading).

    Attributes:
        times: The times that have any readings.
        by_time: The readings of each of those times.
        slices: Where each of those times lies in the vector.
        sums: Where today's observed sums lie.
        kinds: Where today's cells, today's sums and the base's cells lie, of those that there are.
    """

    def __init__(self, over_time: FieldOverTime, every_time: Sequence[Readings]) -> None:
        """Join the readings of `every_time`, which is indexed by time, skipping the empty ones."""
        self.over_time = over_time
        self.times = [time for time, readings in enumerate(every_time) if readings.evidence.size]
        self.by_time = [every_time[time] for time in self.times]
        ends = np.cumsum([0, *(readings.evidence.size for readings in self.by_time)])
        self.slices = [*map(slice, ends, ends[1:])]
        self.size = int(ends[-1])
        today = every_time[TODAY].evidence
        self.sums = slice(len(today.cells), today.size)
        edges = np.unique([len(today.cells), *ends]).tolist()
        self.kinds = [*map(slice, edges, edges[1:])]
        self.misfit = np.concatenate([readings.misfit for readings in self.by_time])

    def observe(self, departures: Floats) -> Floats:
        """(..., reading): the noiseless readings of (time, ..., *layout) departures."""
        return self.observe_own_times([departures[time] for time in self.times])

    def observe_own_times(self, departures: Sequence[Floats]) -> Floats:
        """(..., reading): the noiseless readings of departures at only the times in `times`."""
        by_time = zip(self.by_time, departures, strict=True)
        return _joined([readings.observe(departure) for readings, departure in by_time])

    def weigh(self, multipliers: Floats) -> Floats:
        """(time, draw, *layout): each entry's weight in a sum of the readings, at the `times`."""
        by_time = zip(self.by_time, self.slices, strict=True)
        weights = [readings.weigh(multipliers[:, place]) for readings, place in by_time]
        return np.stack(weights) if len(weights) > 1 else weights[0][None]

    def noise(self, multipliers: Floats) -> Floats:
        """(draw, reading): the covariance matrix of the readings' noise, times the multipliers."""
        by_time = zip(self.by_time, self.slices, strict=True)
        return _joined([readings.noise(multipliers[:, place]) for readings, place in by_time])

    def covariance(self, multipliers: Floats, scales: Floats) -> Floats:
        """(draw, reading): the readings' whole covariance matrix, times the multipliers.

        That is the field's at each draw's row of (draw, part) `scales`, plus the noise's.
        """
        times = self.times
        departures = self.over_time.covariance(self.weigh(multipliers), scales, times, times)[0]
        product = np.require(self.observe_own_times([*departures]), requirements="W")
        product += self.noise(multipliers)
        return product

    def draw_noise(self, rng: Generator, count: int) -> Floats:
        """(count, reading): draws of the readings' noise, but for the errors that sums share."""
        return _joined([readings.draw_noise(rng, count) for readings in self.by_time])


def conjugate_gradients(
    multiply: Operator, precondition: Operator, values: Floats, tolerance: float, kinds: list[slice]
) -> tuple[Floats, Floats, bool]:
    """Solve `multiply(x) = values` for each row, by preconditioned conjugate gradients.

    Returns x, the residuals, and whether all rows converged. A row has once its residuals are
    `tolerance` standard deviations, as a root mean square within each slice of `kinds`. SciPy's
    takes one vector, and stops on the plain norm, which weak readings dominate.
    """
    rows = len(values)
    solution = np.zeros(values.shape)
    residual = values.copy()
    direction = np.zeros(values.shape)
    previous_norm = np.ones(rows)
    limits = tolerance**2 * np.array([[kind.stop - kind.start] for kind in kinds])
    for _ in range(MOST_ITERATIONS):
        guess = precondition(residual)
        norms = np.array([np.vecdot(residual[:, kind], guess[:, kind]) for kind in kinds])
        is_unconverged = (np.abs(norms) > limits).any(0)
        if not is_unconverged.any():
            return solution, residual, True
        norm = norms.sum(0)  # squared, in the preconditioner's metric
        momentum = np.divide(norm, previous_norm, np.zeros(rows), where=is_unconverged)
        direction = direction * momentum[:, None]
        direction += guess
        product = multiply(direction)
        step = np.divide(norm, np.vecdot(direction, product), np.zeros(rows), where=is_unconverged)
        solution += step[:, None] * direction
        product *= step[:, None]
        residual -= product
        previous_norm = norm
    return solution, residual, False


def inverse_operator(covariance: Floats | sparray) -> Operator:
    """A function that multiplies rows of values by the inverse of a dense or sparse covariance."""
    # Rounding must not take it below zero where counts run to millions.
    ridged = covariance + diags_array(1e-9 * covariance.diagonal())
    if not issparse(ridged):
        inverse = positive_inverse(np.asarray(ridged))
        return lambda values: values @ inverse
    factor = splu(csc_array(ridged), permc_spec="MMD_AT_PLUS_A")
    lock = Lock()

    def solve(values: Floats) -> Floats:
        with lock:
            return np.asarray(factor.solve(values.T).T)

    return solve


class Preconditioner:
    """An approximate inverse of the readings' covariance, with one independent block for each time.

    It must be refreshed with a linearisation before it is used.
    """

    def __init__(self, field: Field, evidence_by_time: Sequence[Evidence], mean: Floats) -> None:
        """`mean` is the prior's mean intensity, which decides the patterns that matter."""
        self._patterns = [
            _patterns_for(field, evidence, mean) for evidence in evidence_by_time if evidence.size
        ]
        self._blocks: list[_WoodburyInverse] = []

    def refresh(self, joint: JointReadings, scales: Floats, limit: float) -> None:
        """Follow a new linearisation, and rebuild any block whose `staleness` reaches the limit."""
        self._joint = joint
        field = joint.over_time.field
        self._blocks = [
            self._blocks[k]
            if self._blocks and self._blocks[k].staleness(readings, scales) < limit
            else _WoodburyInverse(field, readings, self._patterns[k], scales)
            for k, readings in enumerate(joint.by_time)
        ]

    def __call__(self, values: Floats) -> Floats:
        """(draw, reading): the approximate multipliers of these values."""
        by_time = zip(self._blocks, self._joint.slices, strict=True)
        return _joined([block.solve(values[:, place])[0] for block, place in by_time])

    def explain(self, values: Floats, times: Sequence[int]) -> tuple[Floats, Floats, Floats]:
        """The posterior mean of the simpler field, given (draw, reading) values.

        Returns the (time, draw, *layout) departures at these times, today's (draw, term)
        coefficients, and the multipliers of today's readings. A base's values are explained first,
        and today's field follows that as far as it is correlated with it.
        """
        joint = self._joint
        over_time = joint.over_time
        terms = len(over_time.field.terms)
        departures = np.zeros((max(times) + 1, len(values), *over_time.field.cell.shape))
        coefficients = np.zeros((len(values), terms))  # in standard deviations
        multipliers = values[:, :0]
        of_base = values[:, joint.slices[-1]]
        if EARLIER in joint.times and of_base.any():
            patterns = self._blocks[-1].patterns
            _, amounts, local = self._blocks[-1].explain(of_base)
            if EARLIER in times:
                departures[EARLIER] = patterns.combine(amounts) + local
            of_parts = over_time.correlations[:, TODAY, EARLIER]
            of_terms = over_time.term_correlations[:, TODAY, EARLIER]
            correlations = of_parts[patterns.parts]
            correlations[patterns.parts == COEFFICIENTS] = of_terms
            carried = amounts * correlations
            departures[TODAY] = patterns.combine(carried) + of_parts[SMOOTH] * local
            coefficients += carried[:, :terms]
        if TODAY in joint.times:
            block = self._blocks[0]
            unexplained = values[:, joint.slices[0]] - block.readings.observe(departures[TODAY])
            multipliers, amounts, local = block.explain(unexplained)
            departures[TODAY] += block.patterns.combine(amounts) + local
            coefficients += amounts[:, :terms]
        return departures[times], coefficients * over_time.field.term_sizes, multipliers


class _WoodburyInverse:
    """The inverse covariance of one time's readings, if the field were patterns and local noise.

    Without the patterns the covariance is easy to invert. They add a matrix of low rank to it, so
    the Woodbury identity gives the whole inverse from the small posterior of their *amounts*.
    """

    def __init__(
        self, field: Field, readings: Readings, patterns: "_Patterns", scales: Floats
    ) -> None:
        """Compute the posterior covariance of the patterns' amounts, which each solve uses.

        `scales` (part,) multiply the standard deviations of the field's parts.
        """
        self.readings = readings
        self.patterns = patterns
        self._scales = scales
        evidence = readings.evidence
        self._local_variances = scales[CELL] ** 2 * field.cell_variances
        self._local_variances += _LOCAL_SMOOTH * (scales[SMOOTH] * field.smooth) ** 2
        self._precisions = 1 / (evidence.at_cells(self._local_variances) + readings.count_variances)
        if len(evidence.cells):
            self._effects = evidence.effects(
                readings.free_trips + evidence.to_tables(self._precisions)
            )
        if len(evidence.observed.values):
            self._solve_sums = inverse_operator(readings.sum_covariance(self._local_variances))
        information = self._information()

        # A survey's unknown rate adds the same to all its readings: a Sherman-Morrison correction.
        self._rate_correction: Floats | None = None
        if evidence.surveyed:
            level = np.zeros((1, evidence.size))
            level[:, evidence.survey] = RATE_ERROR
            solved = self._solve_without_patterns(level)
            self._rate_correction = solved / np.sqrt(1 + np.vdot(level, solved))
            lost = patterns.sums(readings.weigh(self._rate_correction))
            information -= lost.T @ lost

        # Rounding must not take the inverse below zero where counts run to millions.
        ridge = 1e-7 * np.abs(information.diagonal())
        information[np.diag_indices(len(information))] += ridge + scales[patterns.parts] ** -2
        self._amount_covariance = positive_inverse(information)

    def staleness(self, readings: Readings, scales: Floats) -> float:
        """How far a working table and scales are from those that this was built for, in logs."""
        log_ratios = np.log((readings.working + 1) / (self.readings.working + 1))
        usual = np.sqrt(np.average(log_ratios**2, weights=readings.working + 1e-12))
        changes = np.abs(np.log(scales / self._scales))
        return float(max(2 * usual, changes[SMOOTH], changes[CELL] / 2))

    def solve(self, values: Floats) -> tuple[Floats, Floats]:
        """The multipliers of (draw, reading) values, and the likeliest (draw, pattern) amounts."""
        multipliers = self._solve_without_patterns(values)
        amounts = self.patterns.sums(self.readings.weigh(multipliers)) @ self._amount_covariance
        explained = self.readings.observe(self.patterns.combine(amounts))
        multipliers -= self._solve_without_patterns(explained)
        return multipliers, amounts

    def explain(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The multipliers and amounts of `solve`, and the likeliest tables of the local noise."""
        multipliers, amounts = self.solve(values)
        local = self._local_variances * self.readings.weigh_locally(multipliers)
        return multipliers, amounts, local

    def _information(self) -> Floats:
        """(pattern, pattern): the precision that the counts and sums give the patterns' amounts."""
        readings = self.readings
        evidence = readings.evidence
        patterns = self.patterns
        design = readings.effects.design
        free_trips = diags_array(readings.free_trips.ravel())
        count = len(patterns.parts)
        information = np.zeros((count, count))
        # (pattern, effect): each pattern's sums over the free trips, and the effects that fit them.
        free_sums = free_effects = np.zeros((count, design.shape[0]))
        if readings.has_free_trips:
            free_sums = patterns.sparse_sums(design @ free_trips).T
            free_effects = readings.effects.solve(free_sums)
        if len(evidence.cells):
            precisions = evidence.to_tables(self._precisions)
            all_sums = free_sums + patterns.sparse_sums(design @ diags_array(precisions.ravel())).T
            information += patterns.gram(precisions) - self._effects.solve(all_sums) @ all_sums.T
            if readings.has_free_trips:
                information += free_effects @ free_sums.T
        if len(evidence.observed.values):
            weights = evidence.observed.weights @ free_trips
            observed = patterns.sparse_sums(weights).T - free_effects @ (design @ weights.T)
            information += self._solve_sums(observed) @ observed.T
        return information

    def _solve_without_patterns(self, values: Floats) -> Floats:
        """The multipliers of (draw, reading) values, if the field were only the local noise."""
        evidence = self.readings.evidence
        counted = len(evidence.cells)
        pieces = []
        if counted:
            of_cells = values[:, :counted] * self._precisions
            absorbed = self._effects.absorb(evidence.to_tables(of_cells))
            of_cells -= self._precisions * evidence.at_cells(absorbed)
            pieces.append(of_cells)
        if values.shape[1] > counted:
            pieces.append(self._solve_sums(values[:, counted:]))
        multipliers = _joined(pieces)
        if self._rate_correction is None:
            return multipliers
        return multipliers - values @ self._rate_correction.T @ self._rate_correction


class _Patterns:
    """The few tables along which the field has by far the most variance.

    They are the terms, the errors of zones' sizes, and the smooth field's leading eigenvectors,
    each at its standard deviation at unit scale. A smooth one is the outer product of an *axis* of
    the origins and one of the destinations, which is what makes many of them cheap.
    """

    def __init__(self, field: Field, count: int, weights: Floats) -> None:
        """Take `count` smooth patterns, which lead under this table of weights on the entries."""
        self._field = field
        most_axes = int(_AXES * np.sqrt(count)) + 1
        origin_axes, of_origins = _leading_axes(
            field.origin_factor, field.pairs.sums(weights, ROWS).ravel(), most_axes
        )
        destination_axes, of_destinations = _leading_axes(
            field.destination_factor, field.pairs.sums(weights, COLUMNS).ravel(), most_axes
        )
        over_origins, over_destinations, over_both = np.square(field.smooth_parts)
        variances = (
            over_origins * of_origins[:, None]
            + over_destinations * of_destinations
            + over_both * np.outer(of_origins, of_destinations)
        )
        order = np.argsort(-variances, axis=None, kind="stable")[: max(count, 1)]
        # For each smooth pattern: its two axes, and its standard deviation.
        self._origin_axis, self._destination_axis = np.divmod(order, variances.shape[1])
        self._sizes = np.sqrt(variances.ravel()[order])
        self._origin_axes = np.ascontiguousarray(
            origin_axes[:, : self._origin_axis.max() + 1], np.float32
        )
        self._destination_axes = np.ascontiguousarray(
            destination_axes[:, : self._destination_axis.max() + 1], np.float32
        )
        of_sizes = [
            diags_array(errors) @ Effects(weights, (axes,), field.pairs).design
            for axes, errors in ((ROWS, field.origin_errors), (COLUMNS, field.destination_errors))
            if errors.any() and len(errors) <= _MOST_SIZES
        ]
        self._size_errors = vstack([csr_array((0, field.cell.size)), *of_sizes], format="csr")
        counts = len(field.terms), self._size_errors.shape[0], len(order)
        self.parts = np.repeat([COEFFICIENTS, SIZES, SMOOTH], counts)  # of each pattern
        self._edges = np.cumsum(counts[:2])

    def sums(self, weights: Floats) -> Floats:
        """(..., pattern): each pattern's sum over the entries, under each table of weights."""
        field = self._field
        of_terms, weighted = field.split(weights)
        no_axes = self._origin_axes[:, :0]
        by_row = field.pairs.projections(weighted, no_axes, self._destination_axes)[1]
        by_axes = self._origin_axes.T @ by_row
        of_smooth = by_axes[..., self._origin_axis, self._destination_axis] * self._sizes
        of_sizes = (self._size_errors @ weights.reshape(-1, field.cell.size).T).T
        of_sizes = of_sizes.reshape(*weights.shape[:-2], self._size_errors.shape[0])
        return np.concatenate([field.term_sizes * of_terms, of_sizes, of_smooth], -1)

    def combine(self, amounts: Floats) -> Floats:
        """The tables that add up the patterns in these (..., pattern) amounts."""
        field = self._field
        of_terms, of_sizes, of_smooth = np.split(amounts, self._edges, -1)
        shape = (*amounts.shape[:-1], self._origin_axes.shape[1], self._destination_axes.shape[1])
        by_axes = np.zeros(shape, np.float32)
        by_axes[..., self._origin_axis, self._destination_axis] = of_smooth * self._sizes
        smooth = field.pairs.products(self._origin_axes @ by_axes, self._destination_axes)
        tables = field.combine(of_terms * field.term_sizes, smooth)
        zones = self._size_errors.shape[0]
        if zones:
            tables += (of_sizes.reshape(-1, zones) @ self._size_errors).reshape(tables.shape)
        return tables

    def sparse_sums(self, weights: csr_array) -> Floats:
        """(row, pattern): each pattern's sum under each row of sparse (row, entry) weights."""
        field = self._field
        origins, destinations = field.pairs.ends(weights.indices)
        of_smooth = np.zeros((weights.shape[0], len(self._sizes)))
        _add_products(
            weights.indptr.astype(np.int64),
            origins,
            destinations,
            weights.data * field.smooth.ravel()[weights.indices],
            np.ascontiguousarray(self._origin_axes[:, self._origin_axis]),
            np.ascontiguousarray(self._destination_axes[:, self._destination_axis]),
            of_smooth,
        )
        of_terms = weights @ field.terms.reshape(len(field.terms), -1).T * field.term_sizes
        of_sizes = (weights @ self._size_errors.T).toarray()
        return np.hstack([of_terms, of_sizes, of_smooth * self._sizes])

    def gram(self, weights: Floats) -> Floats:
        """(pattern, pattern): the Gram matrix of the patterns, under a table of weights."""
        field = self._field
        of_terms = self.sums(field.terms * field.term_sizes[:, None, None] * weights)
        of_sizes = self.sparse_sums(self._size_errors @ diags_array(weights.ravel()))
        top = np.vstack([of_terms, of_sizes])
        origin_products, origin_places = _axis_products(self._origin_axes)
        destination_products, destination_places = _axis_products(self._destination_axes)
        smooth_weights = field.pairs.matrix(weights * np.square(field.smooth, dtype=float))
        by_products = origin_products.T @ (smooth_weights @ destination_products)
        rows = origin_places[np.ix_(self._origin_axis, self._origin_axis)]
        columns = destination_places[np.ix_(self._destination_axis, self._destination_axis)]
        smooth = by_products[rows, columns]
        smooth *= np.outer(self._sizes, self._sizes)
        return np.vstack([top, np.hstack([top[:, len(top) :].T, smooth])])


def _patterns_for(field: Field, evidence: Evidence, mean: Floats) -> _Patterns:
    """As many patterns as the evidence repays, leading where counts near `mean` would say most."""
    count = len(evidence.cells) // _READINGS_PER_PATTERN
    count += min(len(evidence.observed.values) // _READINGS_PER_PATTERN, _MOST_PATTERNS_FOR_SUMS)
    weights = mean / (1 + mean * field.cell_variances) * np.square(field.smooth)
    return _Patterns(field, min(count, 4 * int(np.sqrt(mean.size)), _MOST_PATTERNS), weights)


def _leading_axes(factor: Floats, weights: Floats, most: int) -> tuple[Floats, Floats]:
    """The leading (zone, axis) eigenvectors and the eigenvalues of `factor @ factor.T`.

    The zones count by their weights, as in weighted principal components.
    """
    roots = np.sqrt(weights / max(weights.mean(), 1e-300) + 1e-3)
    _, singular_values, rotation = np.linalg.svd(factor * roots[:, None], full_matrices=False)
    count = min(np.count_nonzero(singular_values > 1e-6 * singular_values[0]), most)
    return factor @ rotation[:count].T / singular_values[:count], singular_values[:count] ** 2


def _axis_products(axes: EntryValues) -> tuple[Floats, Ints]:
    """The (zone, product) products of every two columns once, and each pair's place among them."""
    first, second = np.triu_indices(axes.shape[1])
    places = np.empty((axes.shape[1],) * 2, np.int64)
    places[first, second] = places[second, first] = np.arange(len(first))
    return np.ascontiguousarray(axes[:, first].astype(float) * axes[:, second]), places


def _joined(pieces: list[Floats]) -> Floats:
    """The arrays end to end on their last axis. A single one is not copied."""
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, -1)


@vector_kernel
def _add_products(
    row_starts: Ints,
    origins: Ints,
    destinations: Ints,
    weights: Floats,
    of_origins: EntryValues,
    of_destinations: EntryValues,
    sums: Floats,
) -> None:
    """Add to (row, pattern) `sums` each sparse row's weighted sum of each smooth pattern.

    The weights are in compressed sparse rows. Pattern k is `of_origins[i, k] * of_destinations[j,
    k]` at the pair (i, j).
    """
    for row in range(len(sums)):
        out = sums[row]
        for entry in range(row_starts[row], row_starts[row + 1]):
            weight = weights[entry]
            of_origin = of_origins[origins[entry]]
            of_destination = of_destinations[destinations[entry]]
            for k in range(len(out) if weight != 0 else 0):
                out[k] += weight * (of_origin[k] * of_destination[k])
