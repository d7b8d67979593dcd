"""Joining external stations to a problem's zones, and refusing through totals that cannot be."""

from dataclasses import replace

import numpy as np
import pandas as pd

from ticodm.building.trip_ends import TripEnds
from ticodm.errors import InputError, list_some
from ticodm.evidence.estimated_ends import EstimatedEnds
from ticodm.evidence.pair_counts import OTHER_ZONES
from ticodm.files.ids import in_order, unmatched
from ticodm.files.provenance import omission
from ticodm.inputs.account import AccountBook
from ticodm.inputs.declaration import Inputs
from ticodm.network.sources import ReadNetwork
from ticodm.problem.problem import Problem
from ticodm.problem.traffic import Stations

_ROUNDING = 1.0  # trips, by which a trip end may have been rounded down
_MOST_ERRORS = 3.0  # by which estimated trip ends may have to grow to hold the through trips


def choose_stations(
    inputs: Inputs, ends: TripEnds, book: AccountBook, *, is_cut: bool
) -> Stations | None:
    """The stations that the user listed, or else those that the network marks, in order of id.

    If the zones were cut from a larger set, as `is_cut` says, a listed station may be none of them.
    """
    zones = {*ends.rows.ids, *ends.columns.ids}
    marks = None
    if isinstance(inputs.network, ReadNetwork):
        marks = inputs.network.network.external_stations
    marked = in_order(zones.intersection([] if marks is None else marks.tolist()))
    listed = inputs.external_stations
    if listed is None:
        if marked:
            book.notes.append(
                f"The zones that the network marks as external stations are taken as such "
                f"({list_some(marked)}). Give --external-stations to list others, or their "
                "through trips."
            )
        return Stations(tuple(marked)) if marked else None

    source = listed.provenance.source
    unknown = [zone for zone in listed.through.index if zone not in zones]
    if unknown and not is_cut:
        raise unmatched(unknown, source=source, lacking="the totals", available=zones)
    others = omission(OTHER_ZONES, unknown, len(unknown), option="Check the ids of the stations")
    book.leave_out("external_stations", others)
    through = listed.through[in_order(zones.intersection(listed.through.index))]
    book.measured("external_stations", held=len(listed.through), used=len(through))
    ordinary = [zone for zone in marked if zone not in through.index]
    if ordinary:
        book.warn(
            f"The network marks {list_some(ordinary)} as external too, but {source} does not list "
            "them, so they are ordinary zones."
        )
    if through.empty:
        return None
    return Stations(tuple(through.index), through.to_numpy() if through.notna().any() else None)


def with_stations(
    problem: Problem, stations: Stations | None, inputs: Inputs, book: AccountBook
) -> Problem:
    """The problem with its stations, once any through totals are found to be possible."""
    if stations is None:
        return problem
    if not problem.space.has_external_zones:
        if stations.through is not None:
            through = pd.Series(stations.through, stations.zones).dropna()
            _check_through(problem, stations, through, inputs.external_stations.provenance.source)
        return replace(problem, stations=stations)
    if stations.through is not None:
        raise InputError(
            "The through trips of --external-stations cross a closed area, so they cannot go with "
            "--area or --open. Leave out that column, or that option."
        )
    book.notes.append(
        "With --area or --open, an external station sends no trip to itself, but is otherwise an "
        "ordinary zone."
    )
    return problem


def _check_through(problem: Problem, stations: Stations, through: pd.Series, source: str) -> None:
    """Refuse `through` totals, by zone id, that the trip ends and the routes leave no room for."""
    sent, received = (problem.trip_ends(axis) for axis in (0, 1))
    entering = pd.Series(np.inf if sent is None else sent, problem.origins, float)
    entering = entering.reindex(through.index, fill_value=0)
    for zone in through.index[through >= entering + _ROUNDING][:1]:
        raise InputError(
            f"{source} gives station {zone} {through[zone]:,.0f} through trips, but only "
            f"{entering[zone]:,.0f} trips enter there. Count only those that enter, and not both "
            "directions."
        )
    through = through[through.index.isin(problem.origins)]
    entering = entering[through.index]
    estimated = problem.observation(EstimatedEnds)
    leeway = 1 + _MOST_ERRORS * estimated.error if estimated else 1
    room = np.full(problem.shape[1], np.inf) if received is None else leeway * received
    is_exit = np.isin(problem.destinations, stations.zones)
    allowed = problem.space.allowed[pd.Index(problem.origins).get_indexer(through.index)]
    kinds = [(through, is_exit, "through trips", "other stations")]
    if sent is not None:
        staying = (entering / leeway - through).clip(lower=0)
        kinds.append((staying, ~is_exit, "trips that are not through trips", "inside zones"))
    for trips, can_end, what, where in kinds:
        # Hall's condition, for each station alone and then for all of them together.
        for group in (*np.arange(len(trips))[:, None], np.arange(len(trips))):
            wanted = trips.iloc[group].sum()
            most = room[can_end & allowed[group].any(0)].sum()
            if wanted >= most + _ROUNDING * max(len(group), 1):
                raise InputError(
                    f"By {source}, {wanted:,.0f} {what} enter at {list_some(trips.index[group])}, "
                    f"but the {where} that they can reach receive at most {most:,.0f}. Correct the "
                    "through trips or the trip ends."
                )
