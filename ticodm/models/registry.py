"""The models by name. Each is imported only when it is asked for."""

from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from ticodm.errors import InputError
from ticodm.models.sampler import Sampler
from ticodm.problem.problem import Problem

MODELS = {
    "overdispersed": "ticodm.models.overdispersed.model:Overdispersed",
    "harris-wilson": "ticodm.models.harris_wilson.model:HarrisWilson",
    "ellam": "ticodm.models.harris_wilson.model:Ellam",
    "gaskin": "ticodm.models.gaskin.model:Gaskin",
    "ipf": "ticodm.models.ipf:ProportionalFitting",
}
DEFAULT_MODEL = "overdispersed"


def make_sampler(name: str, problem: Problem, **options: Any) -> Sampler:
    """Bind the named model to a problem."""
    if name not in MODELS:
        raise InputError(f"Unknown model {name!r}: choose from {', '.join(MODELS)}.")
    module, _, sampler = MODELS[name].partition(":")
    # One thread, as in the chains: sums then round alike whatever the number of cores.
    build = getattr(import_module(module), sampler)
    with threadpool_limits(1):
        return build(problem, **options)
