"""What a user must know of a run's routes and counts."""

from collections.abc import Iterator

import numpy as np

from ticodm.errors import list_some
from ticodm.inputs.account import MOST_ON_A_GUESS
from ticodm.models.traffic.count_fit import count_ratio
from ticodm.models.traffic.counted import Counted
from ticodm.models.traffic.first_round import NOT_SMALL
from ticodm.models.traffic.loading import Demand
from ticodm.network.assignment import GAP, ROUGH_GAP, added_by_congestion
from ticodm.network.day import Day
from ticodm.network.road_times import membership
from ticodm.problem.findings import CountChecks, TrafficFit
from ticodm.problem.problem import Problem
from ticodm.problem.sums import Gaussian, Links, Sums
from ticodm.remarks import Remark, warning
from ticodm.support.arrays import Floats, Ints

_WORST_DELAY = 2.0  # times the free time
_LARGEST_RATIO = 1.5  # between the counts and the flows that were expected on their links
_MET_RATIO = 1.15  # between the counts and the flows of the fitted table
_LARGEST_UNEXPLAINED = 0.6  # of a typical link's flow
_MANY_UNUSED = 0.2  # a share of the counts
_ENOUGH_STATIONS = 20  # to compare their errors with those of class means
_CLEARLY_LESS = 0.9  # of the class means' error, as leaving out by algebra flatters the fit
_SMALL_ERROR = 0.2  # of the mean count, beyond counting errors: so good that it need not beat them
_NO_WAY_OUT = (
    "A network with centroids has no place for `outside`, so give its external stations trip ends "
    "of their own, in place of --open."
)


def route_remarks(demand: Demand, settled: Day, fit: TrafficFit) -> list[Remark]:
    """Remarks on the equilibrium of the expected table."""
    return [
        *_on_assignment(demand, settled, ROUGH_GAP if fit.checks else GAP),
        *_on_unassigned(demand, settled),
    ]


def count_remarks(
    demand: Demand, counts: Sums[Links, Gaussian] | None, fit: TrafficFit, settled: Day
) -> Iterator[Remark]:
    """Remarks on the counts, and on what the expected table's equilibrium leaves unexplained."""
    problem = demand.problem
    size = f"{fit.route_error:.0%} on a typical link"
    checks = fit.checks
    if not (counts and checks):
        yield Remark(f"With no counts to check them, assigned flows are taken to be off by {size}.")
        return
    if problem.is_known:
        yield Remark("The known cells hold every trip, so the counts change only the routes.")
    values = np.asarray(counts.values, float)
    counted = Counted.of(counts.of, demand)
    by_layer = counted.by_layer(settled.movements(counted.width))
    assigned = by_layer.sum((1, 2))
    learned = f"What no table and routes can explain of the counts is {size}."
    if fit.route_error > _LARGEST_UNEXPLAINED:
        worst = np.argsort(-np.abs(assigned - values) * counts.of.is_fitted, kind="stable")[:3]
        yield warning(
            f"{learned} The link flows are therefore not to be relied on. The largest gaps are at "
            f"{_named(counts, worst, assigned, 'assigned')}. Check the network, and that the "
            "counts are for the period of the table."
        )
    else:
        yield Remark(learned)
        yield from _on_class_means(demand, counts, counted, checks, assigned)
    # A count that is named as wrong says nothing of the level of the others.
    is_fitted = counts.of.is_fitted
    trusted = is_fitted & ~checks.is_outlier
    trusted = trusted if (trusted & ~checks.is_unused).any() else is_fitted
    before = count_ratio(values[trusted], checks.before[trusted])
    after = count_ratio(values[trusted], assigned[trusted])
    are_zero = not values[is_fitted].any()
    if are_zero:
        yield warning("Every count is zero. Check that the right column was read.")
    if demand.is_part_of_traffic:
        yield from _on_other_traffic(demand, settled, by_layer[trusted].sum((0, 1)))
    else:
        is_in_shares = _has_guessed_share(problem, counted.layers[trusted])
        yield from _on_level(problem, before, after, are_zero=are_zero, is_in_shares=is_in_shares)
    if checks.is_outlier.any() and fit.route_error <= _LARGEST_UNEXPLAINED:  # or else all disagree
        named = _named(counts, np.flatnonzero(checks.is_outlier), checks.held_out, "expected")
        rest = "all the rest" if len(values) > 1 else "the other inputs"
        yield warning(
            f"These counts disagree with {rest}, and were given next to no weight: "
            f"{named}. Check each count, its link and the routes near it."
        )
    if np.mean(checks.is_unused & (values > 0)) > _MANY_UNUSED:  # a zero agrees with no route
        yield warning(
            f"No route passes {checks.is_unused.sum():,} of the {len(values):,} counts. Check that "
            "they are in the area, and that the network is joined up."
        )
    elif (is_lost := checks.is_unused & (values > NOT_SMALL * values[is_fitted].mean())).any():
        yield warning(
            "No route passes these large counts: "
            f"{list_some(counts.of.names[is_lost], 10)}. Check that those roads are joined up."
        )


def uncounted_layer_remarks(
    demand: Demand, counts: Links, before: Floats, settled: Day
) -> Iterator[Remark]:
    """A warning for the layers that no count includes, if meeting the counts has moved them far.

    `before` is the (period, segment, origin, destination) table that has seen no count.
    """
    is_uncounted = ~demand.counted_layers(counts)[counts.is_fitted].any(0) & demand.is_of_table
    origins, destinations = demand.problem.shape
    old = demand.outward(before).sum((2, 3))
    new = settled.vehicles[..., :origins, :destinations].sum((2, 3))
    moved = []
    for layer in map(tuple, np.argwhere(is_uncounted)):
        if _is_far((new[layer] + 1) / (old[layer] + 1)):
            axes = zip(demand.layer_names, layer, strict=True)
            name = " ".join(names[k] for names, k in axes if len(names) > 1)
            moved.append(f"{name} from {old[layer]:,.0f} vehicles to {new[layer]:,.0f}")
    if moved:
        yield warning(
            "Meeting the counts has moved parts of the table that have no count: "
            f"{list_some(moved, 6)}. Check the counts' times and classes, and the trip ends."
        )


def _on_class_means(
    demand: Demand,
    counts: Sums[Links, Gaussian],
    counted: Counted,
    checks: CountChecks,
    assigned: Floats,
) -> Iterator[Remark]:
    """Whether left-out stations are predicted any better than by the mean counts of like roads.

    Counts are alike if they are of the same layers, number of directions and class of road. The
    linearised fit may promise more than the (count,) `assigned` flows achieve on fitted counts.
    """
    kinds = demand.traffic.network.kinds
    is_checked = counts.of.is_fitted & ~checks.is_outlier
    stations = np.unique(counts.of.stations[is_checked], return_inverse=True)[1]
    values = np.asarray(counts.values, float)[is_checked]
    if stations.max(initial=0) + 1 < _ENOUGH_STATIONS or not values.any():
        return
    incidence = counted.incidence[np.flatnonzero(is_checked)]
    layers = counted.layers[is_checked].reshape(len(values), -1)
    alike = np.column_stack([layers, np.minimum(incidence.sum(1), 2)])
    means = _left_out_means(values, alike, stations, np.full(len(values), values.mean()))
    if kinds is not None:
        in_classes = incidence[:, : len(kinds)] @ membership(kinds) > 0
        by_class = np.column_stack([alike, in_classes.toarray()])
        means = _left_out_means(values, by_class, stations, means)
    left_out_error, fitted_error, rival_error = (
        np.sqrt(np.mean((flows - values) ** 2)) / values.mean()
        for flows in (checks.held_out[is_checked], assigned[is_checked], means)
    )
    error = max(left_out_error, fitted_error)
    text = (
        f"Left out in turn, the count stations are predicted with an error of at least {error:.0%} "
        f"of the mean count{', outliers apart' if checks.is_outlier.any() else ''}. The mean count "
        f"of each class of road has one of {rival_error:.0%}."
    )
    of_counting = np.mean(counts.error.deviations[is_checked] ** 2) / values.mean() ** 2
    if error < _CLEARLY_LESS * rival_error or error**2 - of_counting < _SMALL_ERROR**2:
        yield Remark(text)
    else:
        yield warning(
            f"{text} With no clear gain over that, the link flows are not to be relied on."
        )


def _left_out_means(values: Floats, traits: Floats, stations: Ints, fallback: Floats) -> Floats:
    """(count,): the mean value of other stations' counts with the same (count, trait) row.

    A count with no such others keeps its `fallback`.
    """
    groups = np.unique(traits, axis=0, return_inverse=True)[1].ravel()
    in_group, at_station = membership(groups), membership(groups * len(values) + stations)
    sums, numbers = (
        in_group @ (terms @ in_group) - at_station @ (terms @ at_station)
        for terms in (values, np.ones(len(values)))
    )
    return np.asarray(np.where(numbers > 0, sums / np.maximum(numbers, 1), fallback))


def _named(counts: Sums[Links, Gaussian], chosen: Ints, flows: Floats, kind: str) -> str:
    """A list of some counts, each with its value and its item of these (count,) flows."""
    names, values = counts.of.names, counts.values
    return list_some(
        (f"{names[k]} ({values[k]:,.0f} counted, {flows[k]:,.0f} {kind})" for k in chosen), 10
    )


def _on_assignment(demand: Demand, settled: Day, wanted_gap: float) -> Iterator[Remark]:
    """How the routes were found, and whether congestion or a wide gap puts them in doubt."""
    route_set = settled.route_set
    if not route_set.paths:
        return
    network = route_set.network
    unit = " minutes" if network.time_unit else ""
    yield Remark(
        f"Each pair chooses among its quickest routes at {len(route_set.rounds)} sets of link "
        f"times. A route that takes {_two_figures(settled.dispersion)}{unit} longer than another "
        "has 37% as many trips."
    )
    periods = demand.problem.space.periods
    by_period = [added_by_congestion(network, period.flows) for period in settled.periods]
    added = max(by_period)
    when = f" in {periods[by_period.index(added)].name}" if periods else ""
    if periods and network.congestion:
        yield Remark("Capacities are taken to be for one hour, and each period to be steady.")
    if settled.gap > wanted_gap:
        yield warning(
            f"The assignment stopped short of equilibrium, at its limit of rounds or of "
            f"precision, with a relative gap of {settled.gap:.1e} in place of {wanted_gap:.0e}."
        )
    elif network.congestion:
        yield Remark(
            f"The expected table is in equilibrium, with a relative gap of {settled.gap:.1e}."
        )
    if added > _WORST_DELAY:
        advice = "for the period of the table, and not for an hour of its day"
        yield warning(
            f"Congestion makes trips take {1 + added:,.1f} times as long as in free flow{when}. "
            f"Check that the capacities are {'for one hour' if periods else advice}."
        )
    elif network.congestion:
        yield Remark(f"Congestion adds {added:.0%} to its travel times{when}.")


def _on_unassigned(demand: Demand, settled: Day) -> Iterator[Remark]:
    """The shares of the table's vehicles that are on no link, and why."""
    problem, space = demand.problem, demand.problem.space
    assert problem.traffic
    of_table = demand.is_of_table
    of_problem = ..., slice(space.shape[0]), slice(space.shape[1])
    vehicles = settled.vehicles[of_problem].sum(0)[of_table]  # by class
    vehicles[:, space.origins.listed :, space.destinations.listed :] = 0  # a mirror of real trips
    total = max(vehicles.sum(), 1e-300)
    routed, on_links = (
        shares.reshape(-1, *demand.shape)[of_problem][demand.fleet.groups[of_table]]
        for shares in settled.route_set.coverage()
    )
    unrouted = (1 - routed).round(6)
    off_network = routed - on_links
    if problem.traffic.route_shares:
        share = np.vdot(vehicles, on_links == 0) / total
        yield Remark(f"{share:.1%} of the trips have no route share, and so are on no link.")
        return
    share = np.vdot(vehicles, off_network) / total
    if share > 5e-4:
        yield Remark(f"{share:.1%} of the trips start and end at one place, and so use no link.")
    lost = (vehicles * unrouted).sum(0)
    share = lost.sum() / total
    if share > 1e-6:
        worst = np.argsort(-lost, None)[: min(3, np.count_nonzero(lost))]
        ends = zip(*np.unravel_index(worst, lost.shape), strict=True)
        pairs = ", ".join(f"{problem.origins[i]} to {problem.destinations[j]}" for i, j in ends)
        text = (
            f"{share:.1%} of the trips have no route, and are on no link. The largest such pairs "
            f"are {pairs}."
        )
        if demand.fleet.barred is not None:
            names = np.array(demand.layer_names[1])[of_table][(vehicles * unrouted).any((1, 2))]
            text = f"{text} They are of the class {list_some(names)}."
        if space.has_outside and unrouted[:, -1].all():
            text = f"{text} {_NO_WAY_OUT}"
        yield warning(text) if share > MOST_ON_A_GUESS else Remark(text)
    if demand.gateways:
        height, width = demand.outward_shape
        through = settled.vehicles[..., space.shape[0] : height, space.shape[1] : width].sum()
        yield Remark(
            f"The counts put through traffic at {through:,.0f} vehicles, which enter by "
            f"{len(demand.gateways[0])} main roads across the edge of the map. The table does not "
            "hold it."
        )
    elif space.has_external_zones and not problem.traffic.has_through_trips:
        yield Remark(
            "Trips between two external zones are on no link, so through traffic is missing."
        )


def _on_other_traffic(demand: Demand, settled: Day, counted: Floats) -> Iterator[Remark]:
    """What was assumed and found of commuters beside other traffic. `counted` is (class,)."""
    legs = "each way" if demand.has_way_home else "on your routes"
    commuting, other = settled.vehicles[:, :-1].sum(), settled.vehicles[:, -1].sum()
    text = (
        "Counts are of all traffic, and this table is taken to hold only journeys to work. Each "
        f"trip is taken for {_two_figures(demand.factor)} vehicles {legs}, which makes "
        f"{commuting:,.0f} in all and {1 - counted[-1] / max(counted.sum(), 1e-300):.0%} of the "
        f"counted traffic. The counts put the other traffic at {other:,.0f} vehicles, which are on "
        "the links but not in the table."
    )
    if demand.problem.trip_kind:
        yield Remark(text)
    else:
        yield warning(
            f"{text} If that is right, --trips work says so. If the table holds all the traffic, "
            "give --trips all, and if all of it is alike, give --count-factor."
        )
    mode = demand.traffic.network.mode
    if mode != "drive" and not demand.traffic.segments:
        yield warning(
            f"Nothing says how many of the commuters use the {mode} network, so their part of its "
            "flows is only a guess. Give totals by mode as --segments, or --count-factor."
        )
    elif demand.factor < demand.usual_factor:
        yield warning(
            "The counts are too low for a whole day's traffic beside these commuters, so each trip "
            f"is taken for {_two_figures(demand.factor)} vehicles, in place of the usual "
            f"{_two_figures(demand.usual_factor)}. If they are for a part of the day, give "
            "--period and their times. If few people drive, give totals by mode as --segments. If "
            "they are of these commuters alone, give --count-factor."
        )


def _is_met(ratio: float) -> bool:
    """Whether the counts are met, given the ratio of their sum to that of their flows."""
    return bool(abs(np.log(ratio)) < np.log(_MET_RATIO))


def _is_far(ratio: float) -> bool:
    """Whether a ratio of two sums of vehicles is too far from one to pass without a warning."""
    return bool(abs(np.log(ratio)) > np.log(_LARGEST_RATIO))


def _has_guessed_share(problem: Problem, layers: Floats) -> bool:
    """Whether (count, period, class) counts leave out periods whose share no input has given."""
    layering = problem.layering
    is_given = layering.totals or layering.known or layering.base or layering.purposes
    return not (is_given or layers.any((0, 2)).all())


def _on_level(
    problem: Problem, ratio: float, fitted_ratio: float, *, are_zero: bool, is_in_shares: bool
) -> Iterator[Remark]:
    """Warnings for counts whose level is not the table's.

    The ratios are of the counts to the flows on their links, before the fit and after it.
    `is_in_shares` says that a gap may be only in a guess at the periods' shares.
    """
    assert problem.traffic
    is_met = _is_met(fitted_ratio)
    level = f"The counts are {ratio:.2f} times the flows that were expected on their links."
    fitting_factor = _two_figures(ratio * problem.traffic.factor)
    advice = f"If all the traffic is like it, --count-factor {fitting_factor} fits."
    if are_zero:
        advice = "No factor can be told from them."
    entry = problem.account.entry("counts")
    is_doubtful = bool(entry and any(entry.warnings()))  # a factor would then hide a misreading
    if is_doubtful:
        advice = "The counts were read on a guess, which may be the cause."
    if problem.is_commuting and not problem.traffic.has_factor:
        yield warning(
            "Counts are of all traffic, and this table is taken to hold only journeys to work. "
            f"{level} {advice} If the table holds all the traffic, give --trips all."
        )
    elif (_is_far(ratio) and not is_in_shares) or not is_met:
        if is_met and not is_doubtful:
            way = "longer" if ratio > 1 else "shorter"
            level += f" The table was moved to meet them, which is right if its trips are {way}."
            advice = f"If it holds another amount of traffic, --count-factor {fitting_factor} fits."
        yield warning(f"{level} Check that they are for the period of the table. {advice}")


def _two_figures(value: float) -> str:
    """A number as text, to two significant figures and with no exponent."""
    return np.format_float_positional(value, 2, fractional=False, trim="-")
