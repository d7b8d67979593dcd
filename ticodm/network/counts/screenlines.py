"""Screenlines: their totals as counts of links, and the counts that each is made of."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.network.links import PlacedCounts

_UNKNOWN = "totals of screenlines whose links are not all known"


class Totals(NamedTuple):
    """The counts, once the screenlines' totals have become counts of links."""

    counts: pd.DataFrame
    links: dict[int, tuple[int, ...]]  # by place: those that a usable total is now a count of
    faults: dict[int, str]  # by place: why a total is of no use
    subtracted: list[tuple[int, int]]  # the place of a total, and of a count that was taken off it


def place_totals(counts: pd.DataFrame, rows: pd.DataFrame, link_count: int) -> Totals:
    """Turn each screenline's total into a count of its links that have none.

    That count is the total less the parts that were counted, in the same layers. `counts` are those
    of `combine`, and `rows` are all the rows that were located, used or not.
    """
    totals = Totals(counts.copy(), {}, {}, [])
    is_kept = pd.Series(True, counts.index)
    listed = rows[rows["screenline"] != ""].drop_duplicates(["screenline", "place", "fault"])
    for place, name in listed.loc[listed["is_total"], ["place", "screenline"]].values:
        parts = listed[(listed["screenline"] == name) & ~listed["is_total"]]
        counted = counts[counts["place"].isin(parts["place"])]
        counted_links = parts["links"][parts["place"].isin(counted["place"])]
        rest = set().union(*parts["links"]) - set().union(*counted_links)
        fault = _fault(parts, counted_links, rest, link_count)
        of_total = counts[counts["place"] == place]
        is_kept[of_total.index] = False
        for number, total in of_total.iterrows() if not fault else ():
            within = _within(counted, total)
            if within is None:
                fault = "totals of screenlines whose counts are of other times or classes"
            elif within["count"].sum() > total["count"]:
                fault = "totals of screenlines that are less than their own counts"
            else:
                totals.counts.loc[number, "count"] -= within["count"].sum()
                totals.counts.loc[number, "error"] = np.linalg.norm(
                    [total["error"], *within["error"]]
                )
                is_kept[number] = True
        if is_kept[of_total.index].any():
            totals.links[place] = tuple(sorted(rest))
            totals.subtracted.extend((place, part) for part in counted["place"].unique())
        elif fault:
            totals.faults[place] = fault
    return totals._replace(counts=totals.counts[is_kept])


def _fault(parts: pd.DataFrame, counted_links: pd.Series, rest: set[int], link_count: int) -> str:
    """Why a total cannot be a count of the `rest` of its links, or a blank if it can."""
    if parts.empty or (parts["fault"] != "").any():
        return _UNKNOWN
    if not rest:
        return "totals of screenlines whose links all have their own counts"
    if sum(map(len, counted_links)) > len(set().union(*counted_links)):
        return "totals of screenlines that count a link twice"
    if max(rest) >= link_count:
        return "totals of screenlines with turns that have no count"
    return ""


def _within(counts: pd.DataFrame, total: pd.Series) -> pd.DataFrame | None:
    """The counts that lie within a total's layers, or None unless they fill them at every place."""
    layers = total["layers"]
    is_within = np.array([cover <= layers for cover in counts["layers"]], bool)
    within = counts[is_within & (counts["is_across"] == total["is_across"])]
    is_full = sum(map(len, within["layers"])) == len(layers) * counts["place"].nunique()
    return within if is_full else None


def with_screenlines(
    placed: PlacedCounts, counts: pd.DataFrame, rows: pd.DataFrame
) -> PlacedCounts:
    """The placed `counts` with every screenline that each is in, and with the incomplete ones.

    `rows` are all the rows that were located. A screenline is incomplete if it has a row that is
    not placed, or links that its counts lack, or if its places are counted in different layers.
    """
    more = []
    incomplete = set()
    listed = rows[rows["screenline"] != ""].drop_duplicates(["screenline", "place", "fault"])
    for name, parts in listed.groupby("screenline"):
        members = np.flatnonzero(counts["place"].isin(parts["place"]) & ~counts["is_across"])
        more += [(int(count), str(name)) for count in members if placed.screenlines[count] != name]
        counted = counts.iloc[members]
        is_lost = (parts["fault"] != "") & ~parts["is_total"]
        lacks_links = set().union(*parts["links"]) - set().union(*counted["links"])
        layers = {frozenset().union(*covers) for _, covers in counted.groupby("place")["layers"]}
        if len(layers) != 1 or is_lost.any() or lacks_links:
            incomplete.add(str(name))
    return replace(
        placed,
        more_screenlines=tuple(sorted(more)),
        incomplete_screenlines=tuple(sorted(incomplete)),
    )
