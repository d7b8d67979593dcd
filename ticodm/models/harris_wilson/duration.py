"""How long a run will take, from counts of its operations, so that a long one can say so first.

The rates are CPU seconds, measured on one core. They are good to a factor of about three.
"""

import warnings

from ticodm.models.harris_wilson.interaction import Interaction
from ticodm.models.harris_wilson.log_z.grid import is_low_noise

_LONG = 300.0
_TUNED_WARM_UP = 1100  # iterations of each chain


def warn_of_long_table(model: Interaction) -> None:
    """Before log Z is tabulated, which no number of draws changes."""
    if (seconds := _table_seconds(model)) > _LONG:
        cure = "`intensity: total`, " * model.singly_constrained
        warnings.warn(
            f"Before its first draw, the Harris-Wilson model needs {_about(seconds)} of CPU time "
            f"to tabulate log Z for {_size(model)} zones. To avoid that, use {cure}larger zones or "
            "the overdispersed model.",
            stacklevel=2,
        )


def long_tuned_run(model: Interaction, draws: int, chains: int) -> str | None:
    """A warning, if the tuned form will be slow."""
    if (seconds := _tuned_seconds(model, draws, chains)) <= _LONG:
        return None
    cause = "each iteration visits every cell many times"
    if is_low_noise(model):
        cause = "in low noise a draw takes many iterations, and each solves for an equilibrium"
    return (
        f"{_opening(model, draws, seconds)}: {cause}. Ask for fewer draws (the warm-up alone takes "
        f"{_about(_tuned_seconds(model, 0, chains))}), or use larger zones or the overdispersed "
        "model."
    )


def long_paper_run(
    model: Interaction, draws: int, chains: int, *, burn_in: int, thin: int, sweeps: int
) -> str | None:
    """The same for the paper's form. One annealed estimate of Z takes `sweeps`, or none is made."""
    iterations = chains * burn_in + draws * thin
    moves = iterations * _gradient_seconds(model) * 3
    seconds = laplace = moves + iterations * _laplace_seconds(model)
    cause, low_noise = "", ""
    if sweeps:
        # The mean number of terms, less that of the roulette's tail that so few turns never reach.
        estimates = 11.6 - 10 * iterations ** (-1 / 11)
        seconds = moves + iterations * estimates * sweeps * _sweep_seconds(model)
        cause = ", and in high noise each one estimates 1/Z afresh by annealing"
        low_noise = f" With `noise: low`, which is another prior, it takes {_about(laplace)}."
    if seconds <= _LONG:
        return None
    tuned = _table_seconds(model) + _tuned_seconds(model, draws, chains)
    return (
        f"{_opening(model, draws, seconds)}: `form: paper` makes {iterations:,} iterations{cause}. "
        f"`form: tuned` draws from the same distribution in {_about(tuned)}.{low_noise} Or ask for "
        "fewer draws, and lower `burn_in` and `thin` in `paper_settings`."
    )


def _tuned_seconds(model: Interaction, draws: int, chains: int) -> float:
    iteration = 8 * _gradient_seconds(model) + is_low_noise(model) * _laplace_seconds(model)
    thinning = 40 if is_low_noise(model) else 3  # what the warm-up usually chooses
    tables = draws * 2e-7 * model.cost.size
    return (chains * _TUNED_WARM_UP + draws * thinning) * iteration + tables


def _table_seconds(model: Interaction) -> float:
    if is_low_noise(model):
        return 5500 * _laplace_seconds(model)
    return 0.04 * len(model.log_sizes) + model.singly_constrained * 1.6e5 * _sweep_seconds(model)


def _gradient_seconds(model: Interaction) -> float:
    return 5e-6 + 1e-8 * model.cost.size


def _sweep_seconds(model: Interaction) -> float:
    """One annealing update of every destination."""
    return 2e-7 * len(model.log_sizes) + model.singly_constrained * 1.3e-8 * model.cost.size


def _laplace_seconds(model: Interaction) -> float:
    origins, destinations = model.cost.shape
    dense = model.cost.size * 2.5e-7 + destinations**2 * (origins + destinations) * 5e-10
    return float(1.2e-6 * destinations + model.singly_constrained * dense)


def _opening(model: Interaction, draws: int, seconds: float) -> str:
    return (
        f"The Harris-Wilson model needs {_about(seconds)} of CPU time for {draws:,} draws of "
        f"{_size(model)} zones"
    )


def _size(model: Interaction) -> str:
    return " x ".join(f"{count:,}" for count in model.cost.shape)


def _about(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"about {round(seconds / length):,} {unit}"
    return "a minute or less"
