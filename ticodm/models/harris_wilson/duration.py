"""Warnings that a run of the Harris-Wilson model will be slow, in either of its forms.

Running times are estimated from counts of operations, at rates in CPU seconds that were measured on
one core. They are good to a factor of about three.
"""

import warnings

from ticodm.models.harris_wilson.interaction import Interaction
from ticodm.models.harris_wilson.log_z import is_low_noise

_LONG_SECONDS = 300.0  # of CPU time, beyond which a run warns before it starts
_TUNED_WARM_UP = 1100  # iterations of each chain of the tuned form


def warn_of_long_table(model: Interaction) -> None:
    """Warn if tabulating log Z will be slow, which no number of draws changes."""
    seconds = _tabulation_seconds(model)
    if seconds > _LONG_SECONDS:
        cure = "`intensity: total`, " if model.singly_constrained else ""
        warnings.warn(
            f"Before its first draw, the Harris-Wilson model needs {_duration_text(seconds)} of "
            f"CPU time to tabulate log Z for {_shape_text(model)} zones. To avoid that, use "
            f"{cure}larger zones or the overdispersed model.",
            stacklevel=2,
        )


def long_tuned_run(model: Interaction, draws: int, chains: int) -> str | None:
    """The text of a warning if the tuned form will be slow for so many draws, or else None."""
    seconds = _tuned_seconds(model, draws, chains)
    if seconds <= _LONG_SECONDS:
        return None
    cause = "each iteration visits every cell many times"
    if is_low_noise(model):
        cause = "in low noise a draw takes many iterations, and each solves for an equilibrium"
    warm_up = _duration_text(_tuned_seconds(model, 0, chains))
    return (
        f"{_time_needed(model, draws, seconds)}: {cause}. Ask for fewer draws (the warm-up alone "
        f"takes {warm_up}), or use larger zones or the overdispersed model."
    )


def long_paper_run(
    model: Interaction, draws: int, chains: int, *, burn_in: int, thin: int, sweeps: int
) -> str | None:
    """The text of a warning if the paper's form will be slow for so many draws, or else None.

    `sweeps` is how many sweeps over the destinations one annealed estimate of Z takes. It is zero
    in low noise, where none is made.
    """
    iterations = chains * burn_in + draws * thin
    move_seconds = iterations * _gradient_seconds(model) * 3
    low_noise_seconds = move_seconds + iterations * _laplace_seconds(model)
    seconds = low_noise_seconds
    cause = ""
    low_noise_advice = ""
    if sweeps:
        # The mean number of terms, less that of the roulette's tail that so few turns never reach.
        estimates = 11.6 - 10 * iterations ** (-1 / 11)
        seconds = move_seconds + iterations * estimates * sweeps * _sweep_seconds(model)
        cause = ", and in high noise each one estimates 1/Z afresh by annealing"
        low_noise_advice = (
            " With `noise: low`, which is another prior, it takes "
            f"{_duration_text(low_noise_seconds)}."
        )
    if seconds <= _LONG_SECONDS:
        return None
    tuned_seconds = _tabulation_seconds(model) + _tuned_seconds(model, draws, chains)
    return (
        f"{_time_needed(model, draws, seconds)}: `form: paper` makes {iterations:,} "
        f"iterations{cause}. `form: tuned` draws from the same distribution in "
        f"{_duration_text(tuned_seconds)}.{low_noise_advice} Or ask for fewer draws, and lower "
        "`burn_in` and `thin` in `paper_settings`."
    )


def _tuned_seconds(model: Interaction, draws: int, chains: int) -> float:
    """CPU seconds for the tuned form's warm-ups, draws and tables, once log Z is tabulated."""
    iteration = 8 * _gradient_seconds(model)
    if is_low_noise(model):
        iteration += _laplace_seconds(model)
    thinning = 40 if is_low_noise(model) else 3  # what the warm-up usually chooses
    tables = draws * 2e-7 * model.cost.size
    return (chains * _TUNED_WARM_UP + draws * thinning) * iteration + tables


def _tabulation_seconds(model: Interaction) -> float:
    """CPU seconds to tabulate log Z over α and β."""
    if is_low_noise(model):
        return 5500 * _laplace_seconds(model)
    annealing = 1.6e5 * _sweep_seconds(model) if model.singly_constrained else 0.0
    return 0.04 * len(model.log_sizes) + annealing


def _gradient_seconds(model: Interaction) -> float:
    """CPU seconds for one evaluation of the log posterior and its gradient."""
    return 5e-6 + 1e-8 * model.cost.size


def _sweep_seconds(model: Interaction) -> float:
    """CPU seconds for one annealing update of every destination."""
    over_origins = 1.3e-8 * model.cost.size if model.singly_constrained else 0.0
    return 2e-7 * len(model.log_sizes) + over_origins


def _laplace_seconds(model: Interaction) -> float:
    """CPU seconds for one value of log Z by Laplace's method."""
    origins, destinations = model.cost.shape
    seconds = 1.2e-6 * destinations
    if model.singly_constrained:  # its Hessian is dense
        seconds += model.cost.size * 2.5e-7 + destinations**2 * (origins + destinations) * 5e-10
    return float(seconds)


def _time_needed(model: Interaction, draws: int, seconds: float) -> str:
    """The opening clause of a warning, which says how long so many draws will take."""
    return (
        f"The Harris-Wilson model needs {_duration_text(seconds)} of CPU time for {draws:,} "
        f"draws of {_shape_text(model)} zones"
    )


def _shape_text(model: Interaction) -> str:
    """The numbers of origins and destinations, as in "69 x 13"."""
    return " x ".join(f"{count:,}" for count in model.cost.shape)


def _duration_text(seconds: float) -> str:
    """A rough duration for a message, as in "about 3 hours"."""
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 1.5 * length:
            return f"about {round(seconds / length):,} {unit}"
    return "a minute or less"
