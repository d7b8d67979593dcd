"""What a run finds besides its draws. A finished run stores these beside its problem."""

from dataclasses import dataclass

from ticodm.network.links import Assignment
from ticodm.network.other_traffic import OtherTraffic
from ticodm.support.arrays import Floats, Ints, Mask

UNTESTED = (
    "The response to costs comes from differences between places in the base year. It has not "
    "been tested on a real change in costs."
)


@dataclass(frozen=True, eq=False)
class CountChecks:
    """How each traffic count compares with the rest. Arrays are (count,), in vehicles."""

    before: Floats  # the flow that was expected from all but the counts
    held_out: Floats  # the flow that was expected with its station left out; NaN if not fitted
    held_out_errors: Floats  # the standard deviation of the count around that
    is_outlier: Mask  # it disagrees with the rest, and so was given next to no weight
    is_unused: Mask  # no route passes it, so it played no part
    assigned: Floats | None = None  # of the fitted table, in a run whose flows do not `add_up`


@dataclass(frozen=True, eq=False)
class TrafficFit:
    """The routes that a run's tables choose from, and how far real flows may be from theirs."""

    assignment: Assignment | None  # None with a user's own route shares
    factor: float  # vehicles for each trip: the user's, or the usual one beside other traffic
    route_errors: tuple[float, ...]  # of each part of the unexplained error, as intervals take it
    route_error: float  # what no table and routes explain, as a share of a typical link's flow
    checks: CountChecks | None = None
    dispersion: float | None = None  # of the logit choice of routes, in the unit of the costs
    gateways: tuple[Ints, Ints] | None = None  # the nodes where through traffic enters and leaves
    draw_dispersion: float | None = None  # that of the draws, if it is not the expected table's
    # Beside a table of commuters, whose way home is then assigned too, all the other vehicles.
    other_traffic: OtherTraffic | None = None

    @property
    def add_up(self) -> bool:
        """Whether the stored flows are assigned ones. Earlier releases added an error to each."""
        return self.dispersion is not None

    def stored_dispersion(self, draws: int) -> float | None:
        """The dispersion of the stored flows, in a run of so many draws."""
        return self.draw_dispersion if draws and self.draw_dispersion else self.dispersion


@dataclass(frozen=True, eq=False)
class Change:
    """Some quantities' means if nothing is done, and the mean and interval of their changes."""

    before: Floats
    mean: Floats
    lower: Floats  # NaN with no draws
    upper: Floats


@dataclass(frozen=True, eq=False)
class Forecast:
    """How a scenario differs from doing nothing, compared draw by draw."""

    drift: float
    paired_draws: int  # that the intervals come from
    cells: Ints  # row × destinations + column
    flows: Change  # in the expected trips of those cells
    figure_names: tuple[str, ...]
    figures: Change
    elasticity: tuple[float, ...]  # of a typical pair's trips: the mean, and any interval
    length_elasticity: float  # of the mean trip length, to a rise in every cost
    changes_costs: bool
    links: Change | None = None  # in vehicles, on the links of the problem's network


@dataclass(frozen=True, eq=False)
class Findings:
    """All of them. Each is None for a run that has no such thing."""

    traffic: TrafficFit | None = None
    forecast: Forecast | None = None
