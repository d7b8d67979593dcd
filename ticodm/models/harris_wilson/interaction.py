"""The totally and singly constrained gravity models, and the Harris-Wilson prior on attraction.

The intensity, or expected trips, from i to j is in proportion to exp(α xⱼ − β cᵢⱼ), where x is the
log attraction of the destinations, α its importance, and β the strength of deterrence by cost c.
The totally constrained model scales it to the number of trips, and the singly constrained one to
each origin's trips.

The prior on x is the Boltzmann law exp(−γV)/Z of the Harris-Wilson potential V. Its peaks are the
equilibria, at which each destination's size matches the demand for it.
"""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from ticodm.errors import InputError
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats, Mask
from ticodm.support.compiled import kernel, vector_kernel

Intensity: TypeAlias = Literal["total", "rows"]
Noise: TypeAlias = Literal["low", "high"]

INVERSE_TEMPERATURE = {"low": 1e4, "high": 1e2}  # the paper's γ in each regime of noise
PARAMETER_LIMIT = 2.0  # α and β are uniform from 0 to this

_MAX_DESTINATIONS = 400
_SMALLEST = 1e-200  # a floor on deterrence and its sums, which are divided by
_COST_SPREAD = 0.4  # the standard deviation of the paper's costs, once multiplied by its 250
_MOST_EQUAL = 0.9  # the equation for κ is singular when all destinations are the same size


class Interaction(NamedTuple):
    """An interaction model and its Harris-Wilson prior, with sizes scaled to sum to one."""

    cost: Floats  # (origin, destination), scaled so that it meets β directly
    origin_shares: Floats  # of all trips; used only if singly constrained
    singly_constrained: bool
    log_sizes: Floats  # observed, per destination
    gamma: float  # inverse temperature
    kappa: float  # workers per job
    delta: float  # κ times the size of a destination that has no demand


class Choices(NamedTuple):
    """The parts of destination choice that depend on the deterrence parameter β alone.

    A chooser is a group of trips that is shared among the destinations: one origin in the singly
    constrained model, and all origins pooled in the totally constrained one.
    """

    deterrence: Floats  # (origin, destination): exp(−β c)
    weights: Floats  # each chooser's share of all trips
    shares: Floats  # (chooser, destination), if all destinations were equally attractive
    slopes: Floats  # (chooser, destination): d log shares / dβ


def make_interaction(
    problem: Problem,
    *,
    intensity: Intensity,
    noise: Noise,
    beta_scale: float | None = None,
    kappa: float | None = None,
    delta: float | None = None,
) -> Interaction:
    """The gravity model and Harris-Wilson prior of a problem.

    `kappa` and `delta` default to the paper's equations, under which sizes sum to one and a
    destination with no demand has the smallest observed size. `beta_scale` multiplies costs that
    have been scaled to sum to one, as in the paper. Without it, costs are given the same spread as
    the paper's, which makes their unit irrelevant.
    """
    if intensity not in ("total", "rows") or noise not in INVERSE_TEMPERATURE:
        raise InputError(f"Unknown intensity {intensity!r} or noise {noise!r}.")
    if problem.shape[1] > _MAX_DESTINATIONS:
        raise InputError(
            f"The Harris-Wilson prior handles up to {_MAX_DESTINATIONS} destinations, and this "
            f"problem has {problem.shape[1]:,}. Use the overdispersed model, or larger zones."
        )
    sizes = _destination_shares(problem)
    smallest = min(sizes.min(), _MOST_EQUAL / len(sizes))
    kappa = 1 / (1 - len(sizes) * smallest) if kappa is None else kappa
    delta = kappa * smallest if delta is None else delta
    return Interaction(
        cost=_scaled_cost(problem.cost, beta_scale),
        origin_shares=_origin_shares(problem, intensity),
        singly_constrained=intensity == "rows",
        log_sizes=np.log(sizes),
        gamma=INVERSE_TEMPERATURE[noise],
        kappa=float(kappa),
        delta=float(delta),
    )


def _destination_shares(problem: Problem) -> Floats:
    """Each destination's observed size, as a positive share of all destinations' sizes."""
    sizes = problem.destination_sizes
    if sizes is None or (not sizes.any() and problem.jobs is not None):
        raise InputError(
            "The Harris-Wilson prior needs the sizes of the destinations. "
            "Give jobs or destination totals."
        )
    # Zero has no logarithm, so an empty destination gets half of the smallest other one.
    empty_size = sizes[sizes > 0].min() / 2 if sizes.any() else 1.0
    sizes = np.where(sizes > 0, sizes, empty_size)
    return sizes / sizes.sum()


def _origin_shares(problem: Problem, intensity: Intensity) -> Floats:
    """Each origin's share of the trips; equal shares if the model is totally constrained."""
    sizes = problem.origin_sizes
    if intensity == "rows" and sizes is None:
        raise InputError("The singly constrained intensity needs origin totals.")
    if intensity == "total" or sizes is None or not sizes.any():
        sizes = np.ones(problem.shape[0])
    return sizes / sizes.sum()


def _scaled_cost(cost: Floats, beta_scale: float | None) -> Floats:
    """Costs with no unit, (origin, destination), on a scale where β lies between 0 and 2.

    They sum to `beta_scale` or, without one, have the standard deviation of the paper's costs.
    """
    if np.ptp(cost) == 0:
        return np.zeros(cost.shape)
    if beta_scale is not None:
        return cost * (beta_scale / cost.sum())
    return (cost - cost.min()) * (_COST_SPREAD / cost.std())


# Intensities


@vector_kernel
def choices_at(model: Interaction, beta: float) -> Choices:
    """The deterrence exp(−β c) at this β, and the destinations' shares that it alone would give."""
    n_origins, n_destinations = model.cost.shape
    choosers = n_origins if model.singly_constrained else 1
    deterrence = np.empty((n_origins, n_destinations))
    shares = np.zeros((choosers, n_destinations))
    slopes = np.zeros((choosers, n_destinations))
    for i in range(n_origins):
        chooser = i if model.singly_constrained else 0
        for j in range(n_destinations):
            deterrence[i, j] = max(np.exp(-beta * model.cost[i, j]), _SMALLEST)
        for j in range(n_destinations):
            shares[chooser, j] += deterrence[i, j]
            slopes[chooser, j] += deterrence[i, j] * model.cost[i, j]
    for chooser in range(choosers):
        total = total_cost = 0.0
        for j in range(n_destinations):
            total += shares[chooser, j]
            total_cost += slopes[chooser, j]
        for j in range(n_destinations):
            slopes[chooser, j] = total_cost / total - slopes[chooser, j] / shares[chooser, j]
            shares[chooser, j] /= total
    weights = model.origin_shares if model.singly_constrained else np.ones(1)
    return Choices(deterrence, weights, shares, slopes)


@vector_kernel
def pull_of(log_attraction: Floats, alpha: float) -> Floats:
    """Each destination's pull exp(α x): its attraction raised to the power α."""
    pull = np.empty(len(log_attraction))
    for j in range(len(pull)):
        pull[j] = np.exp(alpha * log_attraction[j])
    return pull


@vector_kernel
def row_dots(matrix: Floats, vector: Floats) -> Floats:
    """matrix @ vector, without the cost of a call to BLAS."""
    dots = np.empty(len(matrix))
    for i in range(len(matrix)):
        total = 0.0
        for j in range(len(vector)):
            total += matrix[i, j] * vector[j]
        dots[i] = total
    return dots


@vector_kernel
def intensity_of(model: Interaction, deterrence: Floats, pull: Floats, trips: float) -> Floats:
    """The gravity model's expected trips, (origin, destination), which sum to `trips`.

    They are in proportion to `deterrence` times each destination's `pull`, exp(α x): over the whole
    table or, if singly constrained, within each origin's share of the trips.
    """
    access = row_dots(deterrence, pull)
    total_access = access.sum()
    intensity = np.empty(deterrence.shape)
    for i in range(len(access)):
        share = model.origin_shares[i] / access[i] if model.singly_constrained else 1 / total_access
        for j in range(len(pull)):
            intensity[i, j] = trips * share * deterrence[i, j] * pull[j]
    return intensity


def within_support(model: Interaction, intensities: Floats, support: Mask | None) -> Floats:
    """Expected trips, (..., origin, destination), with none on pairs outside `support`.

    The other pairs are scaled up to keep each origin's total if the model is singly constrained,
    and the table's total if not.
    """
    if support is None:
        return intensities
    axes = (-1,) if model.singly_constrained else (-2, -1)
    kept = intensities * support
    sums = np.maximum(kept.sum(axes, keepdims=True), _SMALLEST)
    return kept / sums * intensities.sum(axes, keepdims=True)


def intensity_at(
    model: Interaction, log_attraction: Floats, alpha: float, beta: float, trips: float
) -> Floats:
    """The gravity model's expected trips, (origin, destination), for one draw of x, α and β."""
    deterrence = choices_at(model, beta).deterrence
    return intensity_of(model, deterrence, pull_of(log_attraction, alpha), trips)


@vector_kernel
def intensities_at(
    model: Interaction, log_attractions: Floats, alphas: Floats, betas: Floats, trips: float
) -> Floats:
    """The gravity model's expected trips, (draw, origin, destination), for draws of x, α and β.

    One compiled call does them all, which leaves other threads free.
    """
    intensities = np.empty((len(alphas), model.cost.size))
    for draw in range(len(alphas)):
        deterrence = choices_at(model, betas[draw]).deterrence
        pull = pull_of(log_attractions[draw], alphas[draw])
        for cell, mean in enumerate(intensity_of(model, deterrence, pull, trips).reshape(-1)):
            intensities[draw, cell] = mean
    return intensities.reshape(len(alphas), len(model.cost), len(model.log_sizes))


# The Harris-Wilson potential


@kernel
def potential(
    model: Interaction, choices: Choices, log_attraction: Floats, alpha: float, gradient: Floats
) -> float:
    """The Harris-Wilson potential V, with its gradient in (x, α, β) written to `gradient`.

    V = Σⱼ (κ exp(xⱼ) − δ xⱼ) − Σᵣ weightᵣ log(Σⱼ shareᵣⱼ exp(α xⱼ)) / α, over destinations j and
    choosers r. Deterrence enters as shares that sum to one. That leaves out of the paper's V a term
    that does not depend on x, cancels against Z, and diverges as α → 0.
    """
    n = len(log_attraction)
    pull = pull_of(log_attraction, alpha)
    access = row_dots(choices.shares, pull)
    demand = np.zeros(n)
    utility = slope = 0.0
    for chooser in range(len(access)):
        weight = choices.weights[chooser]
        utility += weight * np.log(access[chooser]) / alpha
        for j in range(n):
            flow = weight / access[chooser] * choices.shares[chooser, j] * pull[j]
            demand[j] += flow
            slope += flow * choices.slopes[chooser, j]
    value = -utility
    mean_log_attraction = 0.0
    for j in range(n):
        supply = model.kappa * np.exp(log_attraction[j])
        value += supply - model.delta * log_attraction[j]
        gradient[j] = supply - model.delta - demand[j]
        mean_log_attraction += demand[j] * log_attraction[j]
    gradient[n] = (utility - mean_log_attraction) / alpha
    gradient[n + 1] = -slope / alpha
    return value


@vector_kernel
def hessian_parts(
    model: Interaction, choices: Choices, log_attraction: Floats, alpha: float
) -> tuple[Floats, Floats]:
    """The Hessian in log attraction of the Harris-Wilson potential, as d and U of diag(d) + UᵀU.

    d has a value per destination, and U is (chooser, destination).
    """
    pull = pull_of(log_attraction, alpha)
    access = row_dots(choices.shares, pull)
    diagonal = np.empty(len(pull))
    factor = np.empty(choices.shares.shape)
    for j in range(len(pull)):
        diagonal[j] = model.kappa * np.exp(log_attraction[j])
    for chooser in range(len(access)):
        scale = alpha * choices.weights[chooser]
        for j in range(len(pull)):
            chance = choices.shares[chooser, j] * pull[j] / access[chooser]
            diagonal[j] -= scale * chance
            factor[chooser, j] = np.sqrt(scale) * chance
    return diagonal, factor
