"""The models by name, and the stages that a problem adds to any of them."""

import inspect
from importlib import import_module
from typing import Any

from threadpoolctl import threadpool_limits

from ticodm.errors import InputError
from ticodm.models.sampler import TABLE, Fit, Sampler, Stage
from ticodm.models.set_up import SetUp
from ticodm.problem.findings import Findings
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links

# Each is imported only when it is asked for.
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


def make_sampler(
    name: str, problem: Problem, set_up: SetUp | None = None, /, **options: Any
) -> Sampler:
    """Fit the named model to a problem, and add the stages for its layers and its network.

    `set_up` shows the progress of slow work, and saves it. By default it does neither.
    """
    set_up = set_up or SetUp()
    model = _model_class(name, problem, options)
    # One thread, as in the chains: sums then round alike whatever the number of cores.
    with threadpool_limits(1):
        # Counts need the model even for a known table, to learn the routes.
        if problem.is_layered and problem.is_known and not problem.select(Links, Gaussian):
            from ticodm.models.layers.splitting import KnownTable

            fit: Fit = KnownTable(problem)
        else:
            fit = model(problem, **options)
        if not any(TABLE in part.dimensions for part in (fit, *fit.stages)):
            return Sampler(name, problem, fit)  # it draws only intensities
        stages: list[Stage] = []
        findings = Findings()
        layers = of_layers = None
        if problem.is_layered:
            from ticodm.models.layers.layers import Layers

            layers = Layers(problem)
        if problem.traffic and problem.traffic.is_assigned:
            from ticodm.models.traffic.fitting import fit_traffic

            fit, of_layers, link_flows = fit_traffic(fit, problem, layers, set_up)
            stages.append(link_flows)
            findings = Findings(traffic=link_flows.findings)
        if layers:
            from ticodm.models.layers.splitting import Split

            stages.insert(0, Split(layers, of_layers))
        return Sampler(name, problem, fit, stages, findings, set_up)


def require_expected_table(name: str) -> None:
    """Refuse a run with no draws before its model is set up."""
    if name not in WITH_EXPECTED_TABLE:
        raise InputError(
            f"The model {name} has no expected table but the mean of its draws, so it cannot take "
            f"--draws 0. Ask for some draws, or use the model {DEFAULT_MODEL}."
        )


def _model_class(name: str, problem: Problem, options: dict[str, Any]) -> Any:
    """The class of the named model, if it takes these options and can meet the constraints."""
    if name not in MODELS:
        raise InputError(f"Unknown model {name!r}: choose from {', '.join(MODELS)}.")
    module, _, class_name = MODELS[name].partition(":")
    model = getattr(import_module(module), class_name)
    accepted = _option_names(model)
    if unknown := [option for option in options if option not in accepted]:
        raise InputError(
            f"The model {name} has no option `{unknown[0]}`. "
            f"It takes {', '.join(sorted(accepted)) or 'none'}."
        )
    if problem.constraints.blocks and name not in WITH_BLOCKS:
        raise InputError(
            f"The model {name} cannot meet coarse flows. Use {DEFAULT_MODEL}, or leave them out."
        )
    return model


def _option_names(model: type) -> set[str]:
    """A model's keyword-only arguments, and those of the bases that it passes options on to."""
    return {
        argument.name
        for base in model.__mro__
        if "__init__" in vars(base)
        for argument in inspect.signature(vars(base)["__init__"]).parameters.values()
        if argument.kind is argument.KEYWORD_ONLY
    }
