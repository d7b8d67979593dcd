"""`gaskin`: the neural calibration of α and β by Gaskin, Pavliotis and Girolami (2023).

A small network maps the destinations' observed sizes to α and β. It is trained so that one step of
the Harris-Wilson stochastic differential equation (SDE) leaves those sizes where they are.

A layer is a matrix with a row for each unit, whose last entry is the unit's bias. Hidden units are
rectified, and outputs are absolute values: never negative, and never stuck at zero. A name `by_q`
is a derivative with respect to q.
"""

from typing import Literal, NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.models.harris_wilson.interaction import (
    Intensity,
    Interaction,
    choices_at,
    intensity_at,
    make_interaction,
    within_support,
)
from ticodm.models.sampler import CELLS, Arrays, Fit
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.support.compiled import kernel

# The SDE's own unit of time. With sizes that sum to one its fastest rate is about one, so the step
# is stable; a much shorter one would bury the drift, which alone knows α and β, under the noise.
TIME_STEP = 1.0
# The network and its training, as in the baseline of Zachos, Damoulas and Girolami (2024).
_HIDDEN_UNITS = 20
_LARGEST_BIAS = 4.0  # biases start uniform from 0 to this
_LEARNING_RATE = 0.002

_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-8  # Adam's usual constants
# That paper drops a tenth of its pseudo-samples and keeps one in 90 of the rest. Doing so within
# each network drops the untrained epochs and gives ten draws, so 1,000 draws are its 100 seeds.
_EPOCHS, _BURN_IN, _THINNING = 1000, 100, 90


class History(NamedTuple):
    """The course of one network's training, with a row for each epoch."""

    parameters: Floats  # α, β and the noise's scale
    log_attraction: Floats  # after the step of the SDE
    loss: Floats


def train(rng: Generator, model: Interaction, *, epochs: int, learn_noise: bool) -> History:
    """Train a fresh network on the observed sizes, and return its outputs and loss by epoch.

    The scale of the SDE's noise is a third output if `learn_noise`, and otherwise √(2/γ).
    """
    sizes = np.exp(model.log_sizes)
    hidden_layer = new_layer(rng, len(sizes), _HIDDEN_UNITS)
    output_layer = new_layer(rng, _HIDDEN_UNITS, 3 if learn_noise else 2)
    shocks = rng.standard_normal((epochs, len(sizes)))
    parameters = np.full((epochs, 3), np.sqrt(2 / model.gamma))
    history = History(parameters, np.empty(shocks.shape), np.empty(epochs))
    moments = np.zeros((2, *hidden_layer.shape)), np.zeros((2, *output_layer.shape))
    _run_epochs(model, sizes, hidden_layer, output_layer, moments, shocks, history)
    return history


@kernel
def _run_epochs(
    model: Interaction,
    sizes: Floats,
    hidden_layer: Floats,
    output_layer: Floats,
    moments: tuple[Floats, Floats],
    shocks: Floats,
    history: History,
) -> None:
    """Train both layers in place by Adam, one epoch for each row of `shocks`, filling `history`.

    `shocks`, (epoch, destination), are the SDE's standard normal noise. `moments` holds Adam's
    running moments for each layer.
    """
    by_output = np.zeros(3)
    for epoch in range(len(shocks)):
        parameters = history.parameters[epoch]
        stepped = history.log_attraction[epoch]
        hidden, signed = forward(hidden_layer, output_layer, sizes)
        for output in range(len(signed)):
            parameters[output] = abs(signed[output])
        history.loss[epoch] = step_loss(model, parameters, shocks[epoch], stepped, by_output)
        by_hidden_layer, by_output_layer = backward(output_layer, sizes, hidden, signed, by_output)
        adam_step(hidden_layer, by_hidden_layer, moments[0], epoch + 1.0)
        adam_step(output_layer, by_output_layer, moments[1], epoch + 1.0)


@kernel
def step_loss(
    model: Interaction, parameters: Floats, shocks: Floats, stepped: Floats, gradient: Floats
) -> float:
    """The squared change in the destinations' sizes over one Euler-Maruyama step of the SDE.

    `parameters` is (α, β, the noise's scale), and `shocks` are standard normal. The loss's gradient
    in the parameters is written to `gradient`, and the new log sizes to `stepped`.
    """
    demand, by_alpha, by_beta = _demand(model, parameters[0], parameters[1])
    loss = gradient[0] = gradient[1] = gradient[2] = 0.0
    for j in range(len(demand)):
        size = np.exp(model.log_sizes[j])
        diffusion = np.sqrt(TIME_STEP) * shocks[j]
        drift = demand[j] - model.kappa * size + model.delta
        stepped[j] = model.log_sizes[j] + TIME_STEP * drift + parameters[2] * diffusion
        new_size = np.exp(stepped[j])
        loss += (new_size - size) * (new_size - size)
        by_stepped = 2 * (new_size - size) * new_size
        gradient[0] += by_stepped * TIME_STEP * by_alpha[j]
        gradient[1] += by_stepped * TIME_STEP * by_beta[j]
        gradient[2] += by_stepped * diffusion
    return loss


@kernel
def _demand(model: Interaction, alpha: float, beta: float) -> tuple[Floats, Floats, Floats]:
    """Each destination's share of trips at the observed sizes, and its slopes in α and β."""
    choices = choices_at(model, beta)
    x = model.log_sizes
    n = len(x)
    demand = np.zeros(n)
    by_alpha = np.zeros(n)
    by_beta = np.zeros(n)
    pull = np.zeros(n)
    for j in range(n):
        pull[j] = np.exp(alpha * x[j])
    for chooser in range(len(choices.weights)):
        access = sum_x = sum_slope = 0.0
        for j in range(n):
            appeal = choices.shares[chooser, j] * pull[j]
            access += appeal
            sum_x += appeal * x[j]
            sum_slope += appeal * choices.slopes[chooser, j]
        scale = choices.weights[chooser] / access
        mean_x = sum_x / access
        mean_slope = sum_slope / access
        for j in range(n):
            flow = scale * choices.shares[chooser, j] * pull[j]
            demand[j] += flow
            by_alpha[j] += flow * (x[j] - mean_x)
            by_beta[j] += flow * (choices.slopes[chooser, j] - mean_slope)
    return demand, by_alpha, by_beta


def new_layer(rng: Generator, inputs: int, units: int) -> Floats:
    """A random layer, (`units`, `inputs` + 1), with each unit's bias last.

    Weights are within ±1/√inputs, the usual choice, which keeps a unit's scale free of the width.
    """
    weights = rng.uniform(-1, 1, (units, inputs)) / np.sqrt(inputs)
    return np.column_stack([weights, rng.uniform(0, _LARGEST_BIAS, units)])


@kernel
def forward(hidden_layer: Floats, output_layer: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    """The network's rectified hidden units, and its outputs before taking absolute values."""
    hidden = _affine(hidden_layer, inputs)
    for unit in range(len(hidden)):
        hidden[unit] = max(hidden[unit], 0.0)
    return hidden, _affine(output_layer, hidden)


@kernel
def backward(
    output_layer: Floats, inputs: Floats, hidden: Floats, signed: Floats, by_output: Floats
) -> tuple[Floats, Floats]:
    """The loss's gradients in the hidden layer and in the output layer, by backpropagation.

    `hidden` and `signed` are what `forward` returned for `inputs`, and `by_output` is the gradient
    in the absolute values of `signed`.
    """
    by_signed = np.zeros(len(signed))
    by_hidden = np.zeros(len(hidden))
    for output in range(len(signed)):
        by_signed[output] = by_output[output] if signed[output] >= 0 else -by_output[output]
        for unit in range(len(hidden)):
            if hidden[unit] > 0:
                by_hidden[unit] += by_signed[output] * output_layer[output, unit]
    return _layer_gradient(by_hidden, inputs), _layer_gradient(by_signed, hidden)


@kernel
def adam_step(layer: Floats, gradient: Floats, moments: Floats, step: float) -> None:
    """Update `layer` in place by one step of Adam (Kingma and Ba 2015). Steps count from one.

    `moments`, the gradient's running mean and mean square, is updated too.
    """
    mean_weight = 1 - _MEAN_DECAY**step
    square_weight = 1 - _SQUARE_DECAY**step
    for unit in range(layer.shape[0]):
        for k in range(layer.shape[1]):
            slope = gradient[unit, k]
            mean = _MEAN_DECAY * moments[0, unit, k] + (1 - _MEAN_DECAY) * slope
            square = _SQUARE_DECAY * moments[1, unit, k] + (1 - _SQUARE_DECAY) * slope * slope
            moments[0, unit, k] = mean
            moments[1, unit, k] = square
            scale = np.sqrt(square / square_weight) + _EPSILON
            layer[unit, k] -= _LEARNING_RATE * mean / (mean_weight * scale)


@kernel
def _affine(layer: Floats, inputs: Floats) -> Floats:
    """Each unit's weighted sum of `inputs`, plus its bias."""
    outputs = np.zeros(len(layer))
    for unit in range(len(layer)):
        total = layer[unit, -1]
        for k in range(len(inputs)):
            total += layer[unit, k] * inputs[k]
        outputs[unit] = total
    return outputs


@kernel
def _layer_gradient(by_unit: Floats, inputs: Floats) -> Floats:
    """The gradient in a layer's weights and biases, from the gradient in its units' sums."""
    gradient = np.empty((len(by_unit), len(inputs) + 1))
    for unit in range(len(by_unit)):
        gradient[unit, -1] = by_unit[unit]
        for k in range(len(inputs)):
            gradient[unit, k] = by_unit[unit] * inputs[k]
    return gradient


class Gaskin(Fit):
    """Intensities from the training epochs of many networks, as pseudo-samples.

    They are not draws from a posterior: their spread comes from the initial weights and the SDE's
    noise. With `noise="learned"` each network also learns that noise's scale.
    """

    is_markov_chain = False

    def __init__(
        self,
        problem: Problem,
        *,
        intensity: Intensity = "total",
        noise: Literal["low", "high", "learned"] = "high",
        beta_scale: float | None = None,
        kappa: float | None = None,
        delta: float | None = None,
    ) -> None:
        """Set up the gravity model, with the options of `make_interaction`. Nothing is trained yet.

        With learned noise, the model is built as for high noise.
        """
        self._model = make_interaction(
            problem,
            intensity=intensity,
            noise="high" if noise == "learned" else noise,
            beta_scale=beta_scale,
            kappa=kappa,
            delta=delta,
        )
        self._learn_noise = noise == "learned"
        self._trips = problem.trips
        self._support = problem.support
        self.dimensions: dict[str, tuple[str, ...]] = {"intensity": CELLS, "alpha": (), "beta": ()}
        if self._learn_noise:
            self.dimensions["noise_scale"] = ()
        self.settings = {
            "intensity": intensity,
            "noise": noise,
            "beta_scale": beta_scale,
            "kappa": self._model.kappa,
            "delta": self._model.delta,
            "epochs": _EPOCHS,
            "burn_in": _BURN_IN,
            "thinning": _THINNING,
        }

    def start(self, rng: Generator) -> Arrays:
        """Train a first network. The state holds its pseudo-samples that are not yet drawn."""
        return {"unused": self._pseudo_samples(rng)}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """The next `draws` pseudo-samples, training as many new networks as they need."""
        rows = list(state["unused"])
        while len(rows) < draws:
            rows.extend(self._pseudo_samples(rng))
        kept, state["unused"] = np.split(np.array(rows), [draws])
        cells = [intensity_at(self._model, row[3:], row[0], row[1], self._trips) for row in kept]
        variables = {
            "intensity": within_support(self._model, np.stack(cells), self._support),
            "alpha": kept[:, 0],
            "beta": kept[:, 1],
            "noise_scale": kept[:, 2],
        }
        return {name: variables[name] for name in self.dimensions}

    def _pseudo_samples(self, rng: Generator) -> Floats:
        """A row for each kept epoch of a new network: α, β, noise scale, then log attraction."""
        history = train(rng, self._model, epochs=_EPOCHS, learn_noise=self._learn_noise)
        rows = np.hstack([history.parameters, history.log_attraction])
        return rows[_BURN_IN + _THINNING - 1 :: _THINNING]
