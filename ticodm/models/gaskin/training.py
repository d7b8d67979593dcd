"""Training one network. Every epoch is a pseudo-sample of the parameters."""

from typing import NamedTuple

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats
from ticodm.compiled import kernel
from ticodm.intensity.interaction import Interaction
from ticodm.models.gaskin.dynamics import step_loss
from ticodm.models.gaskin.network import HIDDEN_UNITS, adam_step, backward, forward, new_layer


class History(NamedTuple):
    """A row for each epoch."""

    parameters: Floats  # α, β and the noise's scale
    log_attraction: Floats  # after the step of the SDE
    loss: Floats


def train(rng: Generator, model: Interaction, *, epochs: int, learn_noise: bool) -> History:
    """Train a fresh network. Unless it is learned, the noise's scale is √(2/γ)."""
    sizes = np.exp(model.log_sizes)
    first = new_layer(rng, len(sizes), HIDDEN_UNITS)
    second = new_layer(rng, HIDDEN_UNITS, 3 if learn_noise else 2)
    shocks = rng.standard_normal((epochs, len(sizes)))
    parameters = np.full((epochs, 3), np.sqrt(2 / model.gamma))
    history = History(parameters, np.empty(shocks.shape), np.empty(epochs))
    moments = np.zeros((2, *first.shape)), np.zeros((2, *second.shape))
    _descend(model, sizes, first, second, moments, shocks, history)
    return history


@kernel
def _descend(
    model: Interaction,
    sizes: Floats,
    first: Floats,
    second: Floats,
    moments: tuple[Floats, Floats],
    shocks: Floats,
    history: History,
) -> None:
    by_output = np.zeros(3)
    for epoch in range(len(shocks)):
        parameters, stepped = history.parameters[epoch], history.log_attraction[epoch]
        hidden, signed = forward(first, second, sizes)
        for output in range(len(signed)):
            parameters[output] = abs(signed[output])
        history.loss[epoch] = step_loss(model, parameters, shocks[epoch], stepped, by_output)
        by_first, by_second = backward(second, sizes, hidden, signed, by_output)
        adam_step(first, by_first, moments[0], epoch + 1.0)
        adam_step(second, by_second, moments[1], epoch + 1.0)
