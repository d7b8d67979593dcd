"""The models by name. Each is imported only when it is asked for."""

import inspect
from importlib import import_module
from typing import Any, cast

import numpy as np
from numpy.random import Generator
from threadpoolctl import threadpool_limits

from ticodm.errors import InputError
from ticodm.evidence.traffic_counts import TrafficCounts
from ticodm.models.sampler import CELLS, EXPECTED, EXPECTED_SPLIT, LINK_FLOW, Arrays, Sampler
from ticodm.problem.problem import Problem

MODELS = {
    "overdispersed": "ticodm.models.overdispersed.model:Overdispersed",
    "harris-wilson": "ticodm.models.harris_wilson.model:HarrisWilson",
    "ellam": "ticodm.models.harris_wilson.model:Ellam",
    "gaskin": "ticodm.models.gaskin:Gaskin",
    "ipf": "ticodm.models.ipf:ProportionalFitting",
}
DEFAULT_MODEL = "overdispersed"
WITH_BLOCKS = ("overdispersed", "ipf")
WITH_EXPECTED_TABLE = ("overdispersed",)
_SEGMENT_INPUTS = ("segments", "destination_segments", "segment_mode", "mode_cost")


def make_sampler(name: str, problem: Problem, **options: Any) -> Sampler:
    """Bind the named model to a problem."""
    if name not in MODELS:
        raise InputError(f"Unknown model {name!r}: choose from {', '.join(MODELS)}.")
    module, _, class_name = MODELS[name].partition(":")
    build = getattr(import_module(module), class_name)
    accepted = _option_names(build)
    if unknown := [option for option in options if option not in accepted]:
        raise InputError(
            f"The model {name} has no option `{unknown[0]}`. "
            f"It takes {', '.join(sorted(accepted)) or 'none'}."
        )
    if problem.constraints.blocks and name not in WITH_BLOCKS:
        raise InputError(
            f"The model {name} cannot meet coarse flows. Use {DEFAULT_MODEL}, or leave them out."
        )
    sampler: Any
    # One thread, as in the chains: sums then round alike whatever the number of cores.
    with threadpool_limits(1):
        # Counts need the model even then, to learn the error of the routes.
        if problem.segments and problem.is_known and not problem.observation(TrafficCounts):
            from ticodm.models.segments.splitting import KnownTable

            sampler = KnownTable(problem)
        else:
            sampler = build(problem, **options)
        return completed(sampler, problem)


def completed(model: Any, problem: Problem, assigned: Any = None) -> Sampler:
    """A model of tables, with their segments and link flows, and less the trips not reported.

    `assigned` gives it the link flows, in place of `Assigned`.
    """

    def split(sampler: Any) -> Any:
        if problem.segments is None or "table" not in sampler.dimensions:
            return sampler
        from ticodm.models.segments.splitting import Segmented

        return Segmented(sampler, problem)

    if problem.traffic and problem.traffic.is_assigned and "table" in model.dimensions:
        from ticodm.models.traffic.link_flows import Assigned

        sampler: Any = (assigned or Assigned)(model, problem, split)
    else:
        sampler = split(model)
    return cast(Sampler, _Reported(sampler, problem) if problem.has_external_zones else sampler)


def require_expected_table(name: str) -> None:
    """Refuse a run with no draws before its model is set up."""
    if name not in WITH_EXPECTED_TABLE:
        raise InputError(
            f"The model {name} has no expected table but the mean of its draws, so it cannot take "
            f"--draws 0. Ask for some draws, or use the model {DEFAULT_MODEL}."
        )


def expected_tables(name: str, sampler: Any, problem: Problem) -> tuple[Arrays, dict[str, str]]:
    """The variables of a run with no draws, and the inputs that these have no use for, and why."""
    if not hasattr(sampler, "expected_table"):
        require_expected_table(name)
    unused: dict[str, str] = {}
    with threadpool_limits(1):
        tables = {EXPECTED: sampler.expected_table()}
        if problem.segments:
            if isinstance(split := sampler.expected_split(tables[EXPECTED]), str):
                unused = dict.fromkeys(_SEGMENT_INPUTS, split)
            else:
                tables[EXPECTED_SPLIT] = split
    flows = {}
    if LINK_FLOW in sampler.dimensions:
        flows[LINK_FLOW] = sampler.expected_link_flows(tables[EXPECTED])
    if problem.has_external_zones:
        tables = {key: np.where(problem.through_pairs, 0, each) for key, each in tables.items()}
    return tables | flows, unused


class _Reported:
    """A sampler of the whole table, less the trips between two external zones."""

    def __init__(self, sampler: Sampler, problem: Problem) -> None:
        self._sampler = sampler
        self._left_out = problem.through_pairs

    def __getattr__(self, name: str) -> Any:
        return getattr(self._sampler, name)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        drawn = self._sampler.advance(rng, state, draws)
        for name, dimensions in self._sampler.dimensions.items():
            if dimensions == CELLS:
                drawn[name][..., self._left_out] = 0
        return drawn


def _option_names(sampler: type) -> set[str]:
    """Its keyword-only arguments, and those of the base classes that it passes options on to."""
    return {
        argument.name
        for each in sampler.__mro__
        if "__init__" in vars(each)
        for argument in inspect.signature(vars(each)["__init__"]).parameters.values()
        if argument.kind is argument.KEYWORD_ONLY
    }
