"""Finishing a run that an earlier release began under a shipped prior that has since changed."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from ticodm.models.registry import DEFAULT_MODEL, make_sampler
from ticodm.models.sampler import Sampler
from ticodm.posterior.checkpoint import Checkpoint, run_settings
from ticodm.problem.problem import Problem


def sampler_as_begun(
    model: str, problem: Problem, options: Mapping[str, Any], folder: Path, *, draws: int, seed: int
) -> tuple[Sampler, Problem]:
    """The run's sampler and problem: with that prior and a note, if the folder holds such a run."""
    sampler = make_sampler(model, problem, **options)
    settings = run_settings(model, sampler)

    def is_begun(changes: Mapping[str, Any]) -> bool:
        named = Checkpoint.for_run(
            folder, problem, settings | dict(changes), draws=draws, seed=seed, code=""
        )
        return named.folder.is_dir()

    if model != DEFAULT_MODEL or not (folder / "checkpoint").is_dir() or is_begun({}):
        return sampler, problem
    for name, prior, changes in _earlier_priors(options.get("prior")):
        if is_begun(changes):
            note = (
                f"An earlier release began this run under the prior {name}, so it was finished "
                "under that prior. A run that starts afresh gets today's."
            )
            problem = replace(problem, notes=(*problem.notes, note))
            return make_sampler(model, problem, **{**options, "prior": prior}), problem
    return sampler, problem


def _earlier_priors(named: object) -> Iterator[tuple[str, Any, dict[str, str]]]:
    """What a name has stood for, and how each of those differed in a run's settings."""
    from ticodm.models.overdispersed.prior.fitted import FIRST_PRIOR, SECOND_PRIOR, load_prior

    if str(named) == "world":
        prior = load_prior("world").core
        yield f"{SECOND_PRIOR}, without its regions", prior, {"prior": prior.digest}
    if named is None:
        second, first = load_prior(SECOND_PRIOR), load_prior(FIRST_PRIOR)
        yield SECOND_PRIOR, second, {"prior": second.digest}
        for variant in first.variants:
            yield FIRST_PRIOR, first, {"prior": first.digest, "prior_variant": variant}
