"""A network with one hidden layer, its gradient, and Adam.

A layer is a matrix with a row for each unit, whose last entry is the unit's bias. Hidden units
are rectified, which their positive biases keep active. Outputs are absolute values: never
negative, and unlike a rectifier's never stuck at zero.
"""

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats
from ticodm.compiled import kernel

HIDDEN_UNITS = 20
LARGEST_BIAS = 4.0
LEARNING_RATE = 0.002

_MEAN_DECAY, _SQUARE_DECAY, _EPSILON = 0.9, 0.999, 1e-8  # Adam's usual constants


def new_layer(rng: Generator, inputs: int, units: int) -> Floats:
    """Weights within ±1/√inputs, the usual choice, which keeps a unit's scale free of the width."""
    weights = rng.uniform(-1, 1, (units, inputs)) / np.sqrt(inputs)
    return np.column_stack([weights, rng.uniform(0, LARGEST_BIAS, units)])


@kernel
def forward(first: Floats, second: Floats, inputs: Floats) -> tuple[Floats, Floats]:
    """The hidden units, and the outputs before their absolute value is taken."""
    hidden = _affine(first, inputs)
    for unit in range(len(hidden)):
        hidden[unit] = max(hidden[unit], 0.0)
    return hidden, _affine(second, hidden)


@kernel
def backward(
    second: Floats, inputs: Floats, hidden: Floats, signed: Floats, by_output: Floats
) -> tuple[Floats, Floats]:
    """The gradient in each layer, from the gradient in the outputs."""
    by_signed, by_hidden = np.zeros(len(signed)), np.zeros(len(hidden))
    for output in range(len(signed)):
        by_signed[output] = by_output[output] if signed[output] >= 0 else -by_output[output]
        for unit in range(len(hidden)):
            if hidden[unit] > 0:
                by_hidden[unit] += by_signed[output] * second[output, unit]
    return _layer_gradient(by_hidden, inputs), _layer_gradient(by_signed, hidden)


@kernel
def adam_step(layer: Floats, gradient: Floats, moments: Floats, step: float) -> None:
    """Update a layer and its gradient's running mean and mean square. Steps count from one."""
    mean_weight, square_weight = 1 - _MEAN_DECAY**step, 1 - _SQUARE_DECAY**step
    for unit in range(layer.shape[0]):
        for k in range(layer.shape[1]):
            slope = gradient[unit, k]
            mean = _MEAN_DECAY * moments[0, unit, k] + (1 - _MEAN_DECAY) * slope
            square = _SQUARE_DECAY * moments[1, unit, k] + (1 - _SQUARE_DECAY) * slope * slope
            moments[0, unit, k], moments[1, unit, k] = mean, square
            scale = np.sqrt(square / square_weight) + _EPSILON
            layer[unit, k] -= LEARNING_RATE * mean / (mean_weight * scale)


@kernel
def _affine(layer: Floats, inputs: Floats) -> Floats:
    outputs = np.zeros(len(layer))
    for unit in range(len(layer)):
        total = layer[unit, -1]
        for k in range(len(inputs)):
            total += layer[unit, k] * inputs[k]
        outputs[unit] = total
    return outputs


@kernel
def _layer_gradient(by_unit: Floats, inputs: Floats) -> Floats:
    gradient = np.empty((len(by_unit), len(inputs) + 1))
    for unit in range(len(by_unit)):
        gradient[unit, -1] = by_unit[unit]
        for k in range(len(inputs)):
            gradient[unit, k] = by_unit[unit] * inputs[k]
    return gradient
