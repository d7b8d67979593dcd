"""The fits of `harris-wilson`, the joint model, and of `ellam`, its intensity alone."""

from collections.abc import Callable, Mapping
from typing import Any, Literal

import numpy as np
from numpy.random import Generator

from ticodm.errors import InputError
from ticodm.models.harris_wilson.duration import long_tuned_run, warn_of_long_table
from ticodm.models.harris_wilson.interaction import (
    Intensity,
    Noise,
    intensities_at,
    make_interaction,
    within_support,
)
from ticodm.models.harris_wilson.log_z import LogZTable, fingerprint, tabulate
from ticodm.models.harris_wilson.paper import PaperChain
from ticodm.models.harris_wilson.tuned import ParameterChain
from ticodm.models.sampler import CELLS, Arrays, Fit
from ticodm.models.whole_numbers import WholeNumbers
from ticodm.problem.constraints import ROWS, Constraints, make_constraints
from ticodm.problem.problem import Problem
from ticodm.support.arrays import Floats
from ticodm.tables.mixing import TableCheck

# The variables that every chain draws, with the dimensions of one draw.
_PARAMETERS = {"alpha": (), "beta": (), "log_attraction": ("destination",)}


class _InteractionFit(Fit):
    """A gravity model with a Harris-Wilson prior, fitted by a Markov chain that a subclass sets.

    `log_z` is a grid from `tabulate` for the same costs and settings, which saves making one. The
    other options are those of `make_interaction`.
    """

    _chain: ParameterChain | PaperChain

    def __init__(
        self,
        problem: Problem,
        *,
        intensity: Intensity | None = None,
        noise: Noise = "high",
        beta_scale: float | None = None,
        kappa: float | None = None,
        delta: float | None = None,
        log_z: LogZTable | None = None,
    ) -> None:
        """Build the gravity model, and refuse a `log_z` that was made for another.

        `intensity` defaults to "rows" if the origin totals are the only margin, and else to
        "total".
        """
        # The paper's best choice for each constraint set.
        intensity = intensity or ("rows" if problem.constraints.summed_axes == (ROWS,) else "total")
        self._model = make_interaction(
            problem,
            intensity=intensity,
            noise=noise,
            beta_scale=beta_scale,
            kappa=kappa,
            delta=delta,
        )
        if log_z is not None and log_z.fingerprint != fingerprint(self._model):
            raise InputError("The log Z table was made for other costs, sizes or settings.")
        self._log_z = log_z
        self._trips = problem.trips
        self.settings: dict[str, Any] = {
            "intensity": intensity,
            "noise": noise,
            "beta_scale": beta_scale,
            "kappa": self._model.kappa,
            "delta": self._model.delta,
        }

    def start(self, rng: Generator) -> Arrays:
        """Warm up one chain and return its state."""
        return self._chain.start(rng)

    def long_run(self, draws: int, chains: int) -> str | None:
        """The text of a warning if so many draws will be slow, or else None."""
        if isinstance(self._chain, PaperChain):
            return self._chain.long_run(draws, chains)
        return long_tuned_run(self._model, draws, chains)

    def _tuned_chain(self, constraints: Constraints) -> ParameterChain:
        """The tuned form's chain under these constraints. Tabulates log Z if none was given."""
        if self._log_z is None:
            warn_of_long_table(self._model)
        log_z = self._log_z or tabulate(self._model)
        return ParameterChain(self._model, constraints, self._trips, log_z)

    def _intensities(self, draws: Arrays) -> Floats:
        """The expected trips, (draw, origin, destination), for draws of the chain's parameters."""
        log_attraction = draws["log_attraction"].copy()
        alpha = draws["alpha"].copy()
        beta = draws["beta"].copy()
        return intensities_at(self._model, log_attraction, alpha, beta, self._trips)


class HarrisWilson(_InteractionFit):
    """Zachos, Damoulas and Girolami (2024): tables and their intensity together.

    Both forms sample the same posterior. `tuned` sums the table out and draws one for each
    intensity afterwards. `paper` is the algorithm as printed, with `paper_settings` as the options
    of `PaperChain`. `keep_intensity` stores each draw's intensity too.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        form: Literal["tuned", "paper"] = "tuned",
        keep_intensity: bool = False,
        paper_settings: Mapping[str, int] | None = None,
        **prior: Any,
    ) -> None:
        """Set up the chain of the chosen `form`. `prior` holds the options of `_InteractionFit`."""
        super().__init__(problem, **prior)
        self.settings["form"] = form
        self.dimensions: dict[str, tuple[str, ...]] = dict(_PARAMETERS)
        if keep_intensity:
            self.dimensions["intensity"] = CELLS
        if form == "tuned":
            self._chain = self._tuned_chain(problem.constraints)
            typical = self._intensities(self._chain.most_likely)[0]
            self._tables = WholeNumbers(problem.constraints, lambda: typical)
            self.stages = [self._tables]
        elif form == "paper":
            options = dict(paper_settings or {})
            self._chain = PaperChain(self._model, problem.constraints, self._trips, **options)
            self.dimensions |= {"sign": (), "table": CELLS}  # its tables are part of the chain
            self.settings |= options
        else:
            raise InputError(f"Unknown form {form!r}: choose tuned or paper.")

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """The chain's next `draws`, each with its intensity. Updates `state` in place."""
        kept = self._chain.advance(rng, state, draws)
        kept["intensity"] = self._intensities(kept)
        return kept

    def check_tables(
        self, rng: Generator, draws: int, variable: Callable[[str], Floats]
    ) -> TableCheck | None:
        """A check of how well tables mix, at intensities picked from a run's `draws`.

        `variable` gives a stored variable by name, (chain, draw, ...). The paper's form has no such
        check, and returns None.
        """
        if isinstance(self._chain, PaperChain):  # its tables are part of the chain
            return None

        def intensities(count: int) -> Floats:
            chosen = rng.integers(draws, size=count)
            parameters = {name: np.concatenate(variable(name))[chosen] for name in _PARAMETERS}
            return self._intensities(parameters)

        return self._tables.check(rng, intensities, draws)


class Ellam(_InteractionFit):
    """Ellam et al. (2018): the intensity given the destinations' sizes, with no table."""

    def __init__(self, problem: Problem, **prior: Any) -> None:
        super().__init__(problem, **prior)
        self.dimensions = {"intensity": CELLS, **_PARAMETERS}
        self._chain = self._tuned_chain(make_constraints(problem.shape))
        self._support = problem.support

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """The next `draws` of α, β, log attraction and intensity. Updates `state` in place."""
        kept = self._chain.advance(rng, state, draws)
        kept["intensity"] = within_support(self._model, self._intensities(kept), self._support)
        return kept
