"""What a model must offer to be run, checkpointed and stored."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol, TypeAlias

from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.problem.problem import Problem

Arrays: TypeAlias = dict[str, NDArray[Any]]

CELLS = ("origin", "destination")
# Unlike other variables, it is drawn as (cell, segment), for the occupied cells of the tables.
SPLIT = "segment_table"
# What a run with no draws has in place of those two.
EXPECTED, EXPECTED_SPLIT = "expected_table", "expected_segment_table"
LINK_FLOW = "link_flow"
# In the state of a sampler that `follows_draws`: the next draw's number, chain after chain.
FIRST_DRAW = "first_draw"


class Sampler(Protocol):
    """A model bound to one problem. Chains share it across threads, so it never changes.

    It may also have `notes`: sentences for the run's summary about how it read the problem;
    `warnings`, the weightier of those; `unused`, the inputs that it has no use for and why;
    `long_run(draws, chains)`, a warning to give first if they will take long;
    `expected_table()`, the fractional mean of its tables; `draws_are_independent`;
    `fitted_problem`, to store in place of the problem;
    `follows_draws`, if each of its draws belongs to the draw of that number in another run; and
    `check_tables(rng, draws, variable)`, which passes a few of the run's intensities to
    `ConditionalTables.check`. `variable` gives stored draws by name.
    """

    @property
    def dimensions(self) -> Mapping[str, tuple[str, ...]]:
        """The dimensions of each variable in one draw, such as ``{"table": CELLS, "beta": ()}``."""

    @property
    def coordinates(self) -> Mapping[str, Sequence[str]]:
        """The labels of any dimension other than origin and destination."""

    @property
    def settings(self) -> Mapping[str, Any]:
        """Everything besides the problem and the seed that decides the draws, as JSON values."""

    @property
    def is_markov_chain(self) -> bool:
        """False for point estimates and ensembles, where R-hat and ESS mean nothing."""

    def start(self, rng: Generator) -> Arrays:
        """Warm up one chain and return its whole state, which is what a checkpoint holds."""

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """Update `state` in place and return the next draws of each variable, draw axis first."""


def at_draw(state: Arrays, offset: int) -> Arrays:
    """The state for drawing one of a block's draws again."""
    return state | {FIRST_DRAW: state[FIRST_DRAW] + offset} if FIRST_DRAW in state else state


def are_independent(sampler: Sampler) -> bool:
    """If so, `advance` leaves the state alone, and `start` is called again for every block."""
    return bool(getattr(sampler, "draws_are_independent", False))


# The inputs that a model has no use for, with the reasons that a run's account gives.

OBSERVATIONS = ("base", "survey", "bands", "within_share", "mean_cost", "counts", "ends_error")
PLACES = ("zones", "centroids", "cost_unit")


def unused_by(sampler: object, problem: Problem) -> dict[str, str]:
    """A model that says nothing of this is taken for a plain one."""
    own: dict[str, str] | None = getattr(sampler, "unused", None)
    return unused_by_plain_model(problem) if own is None else own


def unused_by_plain_model(problem: Problem) -> dict[str, str]:
    """For a model that reads only the constraints, the costs and the zones' sizes."""
    found = dict.fromkeys(OBSERVATIONS, "only the overdispersed model takes it")
    found["cost_unit"] = "this model takes costs in any unit"
    found["trips"] = "this model treats all kinds of trip alike, though its exports do not"
    if problem.has_external_zones:  # the map decides which zones are merged
        return found
    is_routed = problem.account.entry("network") is not None
    if not (problem.cost_from_geometry or is_routed):
        found |= dict.fromkeys(("zones", "centroids"), "beside costs, it only draws the maps")
    if problem.account.entry("zones"):
        found["centroids"] = "this model measures its distances between the zones"
    return found


def jobs_beside_totals(problem: Problem) -> dict[str, str]:
    """For a model whose destinations' sizes are their totals, where it has those."""
    if problem.constraints.destination_totals is None:
        return {}
    return {"jobs": "the destination totals already say how many trips end in each zone"}
