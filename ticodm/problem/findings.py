"""What a forecast finds by comparing its scenario with doing nothing, draw by draw."""

from dataclasses import dataclass

from ticodm.support.arrays import Floats, Ints, Record

UNTESTED = (
    "The response to costs comes from differences between places in the base year. It has not "
    "been tested on a real change in costs."
)


@dataclass(frozen=True, eq=False)
class Change(Record):
    """Of some quantities: the mean if nothing is done, and the mean and interval of the change."""

    before: Floats
    mean: Floats
    lower: Floats  # NaN with no draws
    upper: Floats


@dataclass(frozen=True, eq=False)
class Forecast(Record):
    """A forecast stores this with its problem."""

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
