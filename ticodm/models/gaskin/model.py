"""`gaskin`: the intensity, from an ensemble of networks that each calibrate α and β."""

from collections.abc import Mapping, Sequence
from typing import Literal

import numpy as np
from numpy.random import Generator

from ticodm.arrays import Floats
from ticodm.intensity.interaction import Intensity, intensity_at, make_interaction
from ticodm.models.gaskin.training import train
from ticodm.models.sampler import CELLS, Arrays
from ticodm.problem.problem import Problem

# The paper drops a tenth of its pseudo-samples and keeps one in 90 of the rest. Doing so within
# each network drops the untrained epochs and gives ten draws, so 1,000 draws are its 100 seeds.
EPOCHS, BURN_IN, THINNING = 1000, 100, 90


class Gaskin:
    """Pseudo-samples, whose spread comes from the initial weights and the SDE's noise."""

    is_markov_chain = False
    coordinates: Mapping[str, Sequence[str]] = {}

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
        self._model = make_interaction(
            problem,
            intensity=intensity,
            noise="high" if noise == "learned" else noise,
            beta_scale=beta_scale,
            kappa=kappa,
            delta=delta,
        )
        self._learn_noise, self._trips = noise == "learned", problem.trips
        self.dimensions = {"intensity": CELLS, "alpha": (), "beta": ()}
        if self._learn_noise:
            self.dimensions["noise_scale"] = ()
        self.settings = {
            "intensity": intensity,
            "noise": noise,
            "beta_scale": beta_scale,
            "kappa": self._model.kappa,
            "delta": self._model.delta,
            "epochs": EPOCHS,
            "burn_in": BURN_IN,
            "thinning": THINNING,
        }

    def start(self, rng: Generator) -> Arrays:
        return {"unused": self._pseudo_samples(rng)}

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        rows = list(state["unused"])
        while len(rows) < draws:
            rows.extend(self._pseudo_samples(rng))
        kept, state["unused"] = np.split(np.array(rows), [draws])
        cells = [intensity_at(self._model, row[3:], row[0], row[1], self._trips) for row in kept]
        found = dict(zip(("alpha", "beta", "noise_scale"), kept.T, strict=False))
        found["intensity"] = np.stack(cells)
        return {name: found[name] for name in self.dimensions}

    def _pseudo_samples(self, rng: Generator) -> Floats:
        """The kept epochs of a new network: α, β, the noise's scale, then the log attraction."""
        history = train(rng, self._model, epochs=EPOCHS, learn_noise=self._learn_noise)
        rows = np.hstack([history.parameters, history.log_attraction])
        return rows[BURN_IN + THINNING - 1 :: THINNING]
