"""How a run draws: a `Fit` of a model to a problem, and the `Stage`s that each draw passes through.

A fit draws intensities. The stages then make whole numbers of them, split those among layers, load
them on links, and leave out what is not reported. A `Sampler` runs that list.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.random import Generator
from numpy.typing import NDArray

from ticodm.files.provenance import Omission
from ticodm.inputs.account import Account
from ticodm.models.set_up import SetUp
from ticodm.problem.constraints import as_int32_tables
from ticodm.problem.findings import Findings
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.remarks import Remark
from ticodm.support.arrays import Floats

if TYPE_CHECKING:
    from ticodm.tables.mixing import TableCheck

Arrays: TypeAlias = dict[str, NDArray[Any]]
Value = TypeVar("Value")

CELLS = ("origin", "destination")
INTENSITY = "intensity"  # the Poisson mean of each cell
TABLE = "table"
# The table by layer, with the axes of each variable before its cells. Unlike the others, these are
# drawn as (cell, ...), for the occupied cells of the tables.
BY_SEGMENT = "segment_table"
BY_PERIOD = "period_table"
BY_LAYER = "layer_table"
SPLITS = {BY_SEGMENT: ("segment",), BY_PERIOD: ("period",), BY_LAYER: ("period", "segment")}
# Not stored: (cell, period, segment), for all occupied cells, even those that are not reported.
LAYER_TRIPS = "layer_trips"
LINK_FLOW = "link_flow"
TURN_FLOW = "turn_flow"
# What a draw's routes follow from: each link's cost in free flow and its delay in any periods, and
# the vehicles that are assigned though the table does not hold them.
LINK_COST = "link_cost"
LINK_DELAY = "link_delay"
THROUGH = "through_table"
OTHER_EFFECT = "other_traffic_effect"
# With several periods or classes of vehicle, some variables are also stored by those.
BY_CLASS = {name: f"layer_{name}" for name in (LINK_FLOW, TURN_FLOW, THROUGH)}
ROUTING = (LINK_COST, LINK_DELAY, THROUGH, BY_CLASS[THROUGH], OTHER_EFFECT)
TRAFFIC = (LINK_FLOW, TURN_FLOW, BY_CLASS[LINK_FLOW], BY_CLASS[TURN_FLOW], *ROUTING)
# A run with no draws has this before the names of TABLE and of the SPLITS.
EXPECTED_PREFIX = "expected_"
EXPECTED = EXPECTED_PREFIX + TABLE
# In the state of a fit that `follows_draws`: the next draw's number, chain after chain.
FIRST_DRAW = "first_draw"

# Names of inputs, for the account of which were used.
OBSERVATIONS = ("base", "survey", "bands", "within_share", "mean_cost", "counts", "ends_error")
PLACES = ("zones", "centroids", "cost_unit")


@dataclass(frozen=True)
class Batch:
    """Some consecutive draws, on their way through the stages."""

    arrays: Arrays  # the variables so far, with the draw as their first axis
    count: int
    first: int | None  # the number of the first draw, if the fit `follows_draws`
    redraw: Callable[[int], None]  # replaces one draw's variables so far by fresh ones


@dataclass
class Expected:
    """The result of a run with no draws, on its way through the stages."""

    arrays: Arrays
    layers: Floats | None = None  # (period, segment, origin, destination), once it is split
    unused: dict[str, str] = field(default_factory=dict)  # inputs that this result lacks, and why


class Part:
    """What a fit and a stage both declare. Threads share them, so drawing must not change them."""

    # The dimensions of each variable that it adds to a stored draw, such as {"beta": ()}.
    dimensions: Mapping[str, tuple[str, ...]] = {}
    # The labels of any dimension other than origin and destination.
    coordinates: Mapping[str, Sequence[str]] = {}
    # All that decides its draws besides the problem and the seed, as JSON values.
    settings: Mapping[str, Any] = {}
    remarks: Sequence[Remark] = ()


class Stage(Part, ABC):
    """One step that every draw takes after the fit."""

    uses: Sequence[str] = ()  # inputs that it uses, even if the model does not
    omissions: Mapping[str, Omission] = {}  # by input, a part that it has no use for
    # By variable, what stands for a draw of it in a checkpoint of a release that did not draw it.
    stand_ins: Mapping[str, NDArray[Any]] = {}

    def prepare(self) -> None:
        """Do any slow set-up that only a run with draws needs. It may be called many times."""

    @abstractmethod
    def apply(self, rng: Generator, batch: Batch) -> None:
        """Add this stage's variables to the batch's arrays, or change those that are there."""

    def expect(self, expected: Expected) -> None:
        """Do the same for the expected table. By default that needs nothing."""


class Fit(Part, ABC):
    """A model, conditioned on a problem's evidence."""

    # The stages that make whole tables of its intensities, unless it draws tables itself.
    stages: Sequence[Stage] = ()
    # The most draws to take through the stages at once, or None for as many as are asked for.
    batch_size: int | None = None
    is_markov_chain = True  # false for point estimates and ensembles, where R-hat means nothing
    draws_are_independent = False  # `advance` then leaves the state alone
    follows_draws = False  # each of its draws continues the draw of that number in another run
    has_expected_table = False

    def start(self, rng: Generator) -> Arrays:
        """Warm up one chain and return its whole state, which is what a checkpoint holds."""
        return {}

    @abstractmethod
    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """Update `state` in place and return the next draws of each variable, draw axis first.

        Arrays that are not among the `dimensions` are seen by the stages, and are not stored.
        """

    def expected_table(self) -> Floats:
        """(origin, destination): the mean of its tables, if it `has_expected_table`."""
        raise NotImplementedError

    def unused(self, problem: Problem) -> dict[str, str]:
        """The inputs that it has no use for, and why. By default it reads only exact evidence."""
        unused = dict.fromkeys(OBSERVATIONS, "only the overdispersed model takes it")
        unused["cost_unit"] = "this model takes costs in any unit"
        unused["trips"] = "this model treats all kinds of trip alike, though its exports do not"
        if problem.space.has_external_zones:  # the map decides which zones are merged
            return unused
        is_routed = problem.account.entry("network") is not None
        if not (problem.cost_from_geometry or is_routed):
            unused |= dict.fromkeys(("zones", "centroids"), "beside costs, it only draws the maps")
        if problem.account.entry("zones"):
            unused["centroids"] = "this model measures its distances between the zones"
        return unused

    def long_run(self, draws: int, chains: int) -> str | None:
        """A warning to give first if so many draws will take long."""
        return None

    def check_tables(
        self, rng: Generator, draws: int, variable: Callable[[str], Floats]
    ) -> "TableCheck | None":
        """Test a few of a finished run's tables for a bias that they would all share.

        `variable` gives the run's stored draws by name. None means that there is nothing to test.
        """
        return None


class LeaveOutUnreported(Stage):
    """The last stage: it empties the pairs between two external zones, if there are any."""

    def __init__(self, space: Space, variables: Sequence[str]) -> None:
        """`variables` names the draws by origin and destination, whose pairs it empties."""
        rows, columns = space.inside
        self._unreported = ..., slice(rows.stop, None), slice(columns.stop, None)
        self._variables = variables

    def apply(self, rng: Generator, batch: Batch) -> None:
        for name in self._variables:
            batch.arrays[name][self._unreported] = 0

    def expect(self, expected: Expected) -> None:
        for name, values in expected.arrays.items():
            if name.startswith(EXPECTED_PREFIX):
                values[self._unreported] = 0


class Sampler:
    """All that a run draws from: a named model's fit to a problem, and the list of its stages."""

    def __init__(
        self,
        model: str,
        problem: Problem,
        fit: Fit,
        stages: Sequence[Stage] = (),
        findings: Findings | None = None,
        set_up: SetUp | None = None,
    ) -> None:
        """`stages` follow the fit's own. `findings` are what the `set_up` of them all found."""
        self.set_up = set_up or SetUp()
        self.model = model
        self.problem = problem
        self.fit = fit
        self.findings = findings or Findings()
        parts = [fit, *fit.stages, *stages]
        dimensions = _merged(part.dimensions for part in parts)
        # The table comes first, since the order of the variables is part of a checkpoint's name.
        self.dimensions = dict(sorted(dimensions.items(), key=lambda item: item[0] != TABLE))
        self.coordinates = _merged(part.coordinates for part in parts)
        self.settings = _merged(part.settings for part in parts)
        by_cell = [name for name, axes in dimensions.items() if axes == CELLS]
        self.stages = [*fit.stages, *stages, LeaveOutUnreported(problem.space, by_cell)]

    @property
    def remarks(self) -> list[Remark]:
        """The notes and warnings of the fit and the stages, with any that drawing has added."""
        return [remark for part in (self.fit, *self.stages) for remark in part.remarks]

    @property
    def account(self) -> Account:
        """The problem's account of its inputs, less what the fit and the stages do not use."""
        account = self.problem.account
        unused = self.fit.unused(self.problem)
        for stage in self.stages:
            unused = {name: why for name, why in unused.items() if name not in stage.uses}
            for name, omission in stage.omissions.items():
                account = account.leaving_out(name, omission)
        return account.without(unused)

    def start(self, rng: Generator) -> Arrays:
        """Warm up one chain and return its state."""
        for stage in self.stages:
            stage.prepare()
        return self.fit.start(rng)

    def advance(self, rng: Generator, state: Arrays, draws: int) -> Arrays:
        """Update `state` in place and return the next draws of each variable, draw axis first."""
        size = self.fit.batch_size or draws
        batches = []
        for done in range(0, draws, size):
            arrays = self._draw(rng, _at_draw(state, done), min(size, draws - done), self.stages)
            if TABLE in arrays:
                arrays[TABLE] = as_int32_tables(arrays[TABLE])
            batches.append({name: arrays[name] for name in self.dimensions})
        if len(batches) == 1:
            return batches[0]
        return {name: np.concatenate([b[name] for b in batches]) for name in self.dimensions}

    def expected(self) -> Expected:
        """The variables of a run with no draws: the expected table, and what stages make of it."""
        expected = Expected({EXPECTED: self.fit.expected_table()})
        for stage in self.stages:
            stage.expect(expected)
        return expected

    def _draw(self, rng: Generator, state: Arrays, count: int, stages: Sequence[Stage]) -> Arrays:
        """Take `count` draws from the fit through these stages."""
        arrays = self.fit.advance(rng, state, count)
        first = int(state[FIRST_DRAW]) if FIRST_DRAW in state else None
        for depth, stage in enumerate(stages):

            def redraw(draw: int, earlier: Sequence[Stage] = stages[:depth]) -> None:
                for name, values in self._draw(rng, _at_draw(state, draw), 1, earlier).items():
                    arrays[name][draw] = values[0]

            stage.apply(rng, Batch(arrays, count, first, redraw))
        return arrays


def jobs_beside_totals(problem: Problem) -> dict[str, str]:
    """Why the jobs are unused, in a model whose destinations' sizes are their totals if given."""
    if problem.constraints.destination_totals is None:
        return {}
    return {"jobs": "the destination totals already say how many trips end in each zone"}


def _merged(mappings: Iterable[Mapping[str, Value]]) -> dict[str, Value]:
    """The items of several mappings in one, in order."""
    return {key: value for mapping in mappings for key, value in mapping.items()}


def _at_draw(state: Arrays, offset: int) -> Arrays:
    """The state for a later draw of the same block. Only a fit that `follows_draws` needs one."""
    return state | {FIRST_DRAW: state[FIRST_DRAW] + offset} if FIRST_DRAW in state else state
