"""From the rows of a file of counts to the links or the turns that each one counts.

A row's `links` are numbers of movements: a link's position, or a turn's after those of all links.
"""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import Omission, omission
from ticodm.network.hold_out import held_out_by_share, held_out_by_use, with_remainders
from ticodm.network.links import CountRows, LinkNetwork, PlacedCounts, counting_errors
from ticodm.network.matching import (
    BACKWARD,
    BOTH,
    LinkMatch,
    Roads,
    compass_bearing,
    in_plane,
    sense,
)
from ticodm.network.turning import TurnIndex, is_turn

_NO_PLACE = "counts with no link, nodes or position"
_LEAST_ERROR = 0.5  # that of rounding, so that no count is exact


class Placing(NamedTuple):
    """Counts on links, and their account: `used` and the omissions add up to the rows given."""

    placed: PlacedCounts
    used: int
    omissions: list[Omission]
    notes: list[str]


def place_counts(counts: CountRows, network: LinkNetwork, hold_out: float | None = None) -> Placing:
    """Place each count on its turn, or else by link id, or by nodes, or by position.

    `hold_out` is the share of the stations to keep for validation, unless the rows have a `use`.
    """
    source = counts.provenance.source
    rows, findings = _with_errors(counts, network)
    rows["links"], rows["fault"] = _locate(rows, counts.crs, network, findings)
    subtracted = _place_totals(rows, len(network))
    is_count = (rows["fault"] == "") & rows["count"].notna()
    latest = rows["year"].where(is_count).groupby(rows["links"]).transform("max")
    rows.loc[is_count & (rows["year"] < latest), "fault"] = "links that have a later count"
    omissions = [
        omission(str(fault), faulty["name"], len(faulty))
        for fault, faulty in rows[rows["fault"] != ""].groupby("fault", sort=False)
    ]
    used = rows[rows["fault"] == ""]
    kept = used[used["count"].notna()]
    if kept.empty:
        causes = "; ".join(f"{left_out.what} ({left_out.listed})" for left_out in omissions)
        raise InputError(
            f"No count of {source} can be placed on the network. It has {causes}. The network's "
            f"link ids are such as {list_some(network.link_ids[:3])}. Check both files."
        )
    if kept["year"].nunique() > 1:
        years = kept["year"].value_counts().sort_index(ascending=False)
        listed = list_some((f"{size:,} from {year:.0f}" for year, size in years.items()), 6)
        findings.append(f"the counts are of different years, and are not adjusted: {listed}")
    added = int((kept[kept["part"] != ""].groupby("links")["part"].nunique() > 1).sum())
    if added:
        findings.append(f"the lanes or movements of one place are added up ({added:,} counts)")
    has_uses = (counts.frame["use"] != "").any()
    placed = _merged(kept, network, has_roles=has_uses or hold_out is not None)
    codes, places = pd.factorize(kept["links"])
    numbers = {links: number for number, links in enumerate(places)}  # of the counts
    placed = _with_screenlines(placed, rows, numbers, counts.incomplete_screenlines)
    uses = kept["use"].set_axis(codes)
    is_chosen = np.zeros(len(placed), bool)
    if has_uses:
        is_chosen = held_out_by_use(uses, placed.stations, source)
    elif hold_out is not None:
        is_chosen = held_out_by_share(placed.stations, hold_out, source)
    if is_chosen.any():
        remainders = [
            (numbers[rows["links"][total]], numbers[part])
            for total, part in subtracted
            if total in kept.index
        ]
        is_held_out = with_remainders(is_chosen, remainders, uses, placed, source)
        if (is_held_out != is_chosen).any():
            findings.append(
                "a screenline's total less a validation count is kept for validation too, with "
                f"its station: {list_some(placed.names[is_held_out != is_chosen])}"
            )
        placed = replace(placed, is_held_out=is_held_out)
        findings.append(
            f"{len(set(placed.stations[is_held_out])):,} of the {len(set(placed.stations)):,} "
            "count stations are kept for validation, and no fit sees them"
        )
    notes = [f"{Path(source).name}: {finding}." for finding in findings]
    return Placing(placed, len(used), omissions + _repeats(kept), notes)


def _with_errors(counts: CountRows, network: LinkNetwork) -> tuple[pd.DataFrame, list[str]]:
    """A copy of the rows with the count of the network's mode and its standard deviation.

    Also returns findings for the user. A row with no stated error takes `counting_errors`.
    """
    rows = counts.frame.copy()
    findings = []
    if rows["cycles"].notna().any() and network.mode == "walk":
        raise InputError(f"{counts.provenance.source} counts vehicles, but the trips are on foot.")
    if rows["cycles"].notna().any():
        is_cycling = network.mode == "cycle"
        rows["count"] = rows["cycles" if is_cycling else "count"]
        findings.append(f"the counts are of {'pedal cycles' if is_cycling else 'motor vehicles'}")
    usual = counting_errors(rows["count"].to_numpy())
    stated = rows["error"].fillna(rows["error_share"] * rows["count"])
    # An estimate is never surer than a count, however small it is.
    stated = stated.where(~rows["is_estimated"], np.maximum(stated, usual))
    rows["error"] = stated.where(stated.notna(), usual).clip(lower=_LEAST_ERROR)
    return rows, findings


class _LinkIndex:
    """A network's links by their ids and by their nodes."""

    def __init__(self, network: LinkNetwork, roads: Roads | None) -> None:
        """`roads` is the network's spatial index, or None if it has no positions."""
        self.roads = roads
        self.ends = [tuple(pair) for pair in np.asarray(network.node_ids)[network.ends].tolist()]
        self.by_id: dict[str, list[int]] = defaultdict(list)
        self.by_ends: dict[tuple[str, ...], list[int]] = defaultdict(list)
        for link, (name, ends) in enumerate(zip(network.link_ids, self.ends, strict=True)):
            self.by_id[str(name)].append(link)
            if all(ends):
                self.by_ends[ends].append(link)

    def between(self, row: Any) -> LinkMatch:
        """The links between a count's from_node and to_node in its direction, or why none is."""
        ends = row.from_node, row.to_node
        way = sense(row.direction)
        pairs = [ends, ends[::-1]] if way == BOTH else [ends[::-1] if way == BACKWARD else ends]
        links = [link for pair in pairs for link in self.by_ends.get(pair, ())]
        return tuple(links) or "pairs of nodes that no link joins in that direction"

    def named(self, row: Any) -> LinkMatch:
        """The links with a count's link_id that fit its nodes and direction, or why none does."""
        links = self.by_id.get(row.link_id)
        way = sense(row.direction)
        if not links:
            return "link ids that are not in the network"
        if row.from_node and row.to_node and all(self.ends[links[0]]):
            joining = self.between(row)
            if isinstance(joining, str) or not set(joining) & set(links):
                return "links whose nodes are not those of the network's link"
            links = [link for link in links if link in joining]
            if way != BOTH:
                return tuple(links)
        if len(links) == 1:
            back = self.by_ends.get(self.ends[links[0]][::-1], []) if way == BOTH else []
            return (*links, *back)
        if way == BOTH or not row.direction:
            return tuple(links)
        if way and len(links) == 2:
            return (links[way == BACKWARD],)
        bearing = compass_bearing(row.direction)
        heading = self.roads.heading(links, bearing) if self.roads and bearing is not None else ()
        return heading or "directions that do not tell which way along the link"


def _locate(
    rows: pd.DataFrame, crs: tuple[str | None, ...], network: LinkNetwork, findings: list[str]
) -> tuple[pd.Series, list[str]]:
    """Each row's tuple of links, and its fault if it has none, or else a blank.

    `rows` and `findings` are changed: points move to the network's plane, and ids of some other
    system are cleared. `crs` lists the systems that the points may be in.
    """
    is_needed = rows["x"].notna().any() or (rows["direction"] != "").any()
    roads = Roads(network) if is_needed and network.positions is not None else None
    index = _LinkIndex(network, roads)
    has_points = rows["x"].notna().any()
    has_nodes = rows["from_node"].isin(network.node_ids).any()
    has_ids = rows["link_id"].isin(network.link_ids).any()
    has_turns = rows[["from_link", "to_link"]].isin(set(network.link_ids)).any(axis=None)
    with_via = rows[rows["via_node"] != ""]
    has_junctions = with_via["via_node"].isin(network.node_ids).any()
    are_links = _are_of_links(with_via, index)
    # Beside another way to place the counts, ids may well be those of some other system.
    for columns, what, is_foreign in (
        (["link_id"], "link ids", not has_ids and (has_nodes or has_points)),
        (["from_node", "to_node"], "nodes", not has_nodes and has_points and with_via.empty),
        (["from_link", "to_link"], "turns' links", not has_turns and has_nodes and has_junctions),
        (["via_node"], "junctions", are_links or (has_turns and not has_junctions)),
    ):
        if is_foreign and (rows[columns[0]] != "").any():
            rows[columns] = ""
            findings.append(f"none of its {what} is the network's, so they are not used")
    if has_points and roads:
        rows[["x", "y"]], finding = in_plane(rows[["x", "y"]].to_numpy(), crs, roads)
        findings += filter(None, [finding])

    rows["is_turn"] = is_turn(rows)
    turns = TurnIndex(network) if rows["is_turn"].any() else None

    def find(row: Any) -> LinkMatch:
        """One count's turns, or its links by its id, its nodes or its point, or why it has none."""
        if turns and row.is_turn:
            return turns.match(row)
        if row.link_id:
            return index.named(row)
        if row.from_node or row.to_node:
            return index.between(row)
        if np.isnan(row.x):
            return _NO_PLACE
        if roads is None:
            return "points, as the network has no positions"
        return roads.match((row.x, row.y), row.direction, row.road)

    matches = [find(row) for row in rows.itertuples()]
    rows.loc[rows["is_turn"], "link_id"] = ""
    is_named = (rows["link_id"] != "") | (rows["from_node"] != "") | rows["is_turn"]
    rows.loc[is_named, ["x", "y"]] = np.nan
    links = [() if isinstance(match, str) else tuple(sorted(set(match))) for match in matches]
    is_shared = (
        np.array([len(row_links) > 1 for row_links in links])
        & (rows["link_id"] != "")
        & (rows["direction"] == "")
    )
    shared = int(is_shared.sum())
    if shared:
        findings.append(f"a count on a two-way link is of both directions together ({shared:,})")
    return pd.Series(links, rows.index), [
        match if isinstance(match, str) else "" for match in matches
    ]


def _are_of_links(rows: pd.DataFrame, index: _LinkIndex) -> bool:
    """Whether rows that have a via node are of links after all, so that it is only a label.

    They are if none is a turn, and most join their other two nodes by a link.
    """
    links = index.by_ends
    nodes = rows[["from_node", "via_node", "to_node"]].to_numpy().tolist()
    if any((start, via) in links and (via, end) in links for start, via, end in nodes):
        return False
    return 2 * sum((start, end) in links for start, _, end in nodes) > len(nodes)


def _place_totals(rows: pd.DataFrame, link_count: int) -> list[tuple[int, tuple[int, ...]]]:
    """Turn each screenline's total into a count of its links that have none, changing `rows`.

    That count is the total less the parts that were counted. Any other row with no count is marked
    as a fault. Returns the row of a total and the links of a count, for each that was subtracted.
    """
    subtracted = []
    is_total = (rows["fault"] == _NO_PLACE) & (rows["screenline"] != "") & rows["count"].notna()
    rows["is_total"] = is_total
    for total in rows.index[is_total]:
        parts = rows[(rows["screenline"] == rows.at[total, "screenline"]) & ~is_total]
        counted = _combined(parts[parts["count"].notna()], "links")
        rest = set().union(*parts["links"]) - set().union(*counted.index)
        remainder = rows["count"][total] - counted["count"].sum()
        if parts.empty or (parts["fault"] != "").any():
            fault = "totals of screenlines whose links are not all known"
        elif not rest:
            fault = "totals of screenlines whose links all have their own counts"
        elif sum(map(len, counted.index)) > len(set().union(*counted.index)):
            fault = "totals of screenlines that count a link twice"
        elif max(rest) >= link_count:
            fault = "totals of screenlines with turns that have no count"
        elif remainder < 0:
            fault = "totals of screenlines that are less than their own counts"
        else:
            fault = ""
            rows.at[total, "links"] = tuple(sorted(rest))
            rows.at[total, "count"] = remainder
            rows.at[total, "error"] = np.linalg.norm([rows["error"][total], *counted["error"]])
            subtracted += [(total, links) for links in counted.index]
            if len(counted):
                rows.at[total, "name"] = "the rest of " + rows["name"][total]
        rows.at[total, "fault"] = fault
    is_whole = rows["screenline"].isin(rows["screenline"][is_total & (rows["fault"] == "")])
    rows.loc[rows["count"].isna() & ~is_whole & (rows["fault"] == ""), "fault"] = (
        "rows with no count"
    )
    return subtracted


def _with_screenlines(
    placed: PlacedCounts,
    rows: pd.DataFrame,
    numbers: dict[tuple[int, ...], int],
    known_incomplete: tuple[str, ...],
) -> PlacedCounts:
    """The counts with every screenline that each is in, and with those that are incomplete.

    `rows` are all the rows, used or not, and `numbers` has the count of each tuple of links. A
    screenline is incomplete if it has a row that is not placed, or links that its counts lack.
    """
    more = []
    incomplete = set(known_incomplete)
    for name, listed in rows[rows["screenline"] != ""].groupby("screenline"):
        counted = {links for links in listed["links"][listed["count"].notna()] if links in numbers}
        members = [numbers[links] for links in counted]
        more += [(count, str(name)) for count in members if placed.screenlines[count] != name]
        is_lost = (listed["links"].map(len) == 0) & ~listed["is_total"]
        if not counted or is_lost.any() or set().union(*listed["links"]) - set().union(*counted):
            incomplete.add(str(name))
    return replace(
        placed,
        more_screenlines=tuple(sorted(more)),
        incomplete_screenlines=tuple(sorted(incomplete)),
    )


def _repeats(rows: pd.DataFrame) -> list[Omission]:
    """The account's entries for rows that are averaged with another on the same links.

    Rows that name one place twice may be parts of a count, so their mean is only a guess.
    """
    is_repeat = rows.duplicated(["links", "part"])
    is_again = rows.duplicated(["links", "part", "name"]) | (is_repeat & rows["is_turn"])
    sites = _sites(rows, "links")
    is_repeat |= sites != sites.groupby([rows["links"], rows["part"] == ""]).transform("first")
    advice = "If they are parts of one count, such as its lanes, add them up first"
    kinds = (
        ("repeated counts", is_again, advice),
        ("counts on the same links as another", is_repeat & ~is_again, None),
    )
    return [
        omission(what, rows["name"][is_of_kind], option=option, moved_to="one mean")
        for what, is_of_kind, option in kinds
        if is_of_kind.any()
    ]


def _sites(rows: pd.DataFrame, place: str) -> pd.Series:
    """The station of each row of a part, if its `place` has several at every station; else a blank.

    Each such station counts the whole place, and may have its own names for the same lanes.
    """
    parts = rows[rows["part"] != ""]
    sizes = parts.groupby([place, "station"], sort=False)["part"].transform("nunique")
    has_several = sizes.groupby(parts[place], sort=False).transform("min") > 1
    return parts["station"].where(has_several, "").reindex(rows.index, fill_value="")


def _combined(rows: pd.DataFrame, place: str) -> pd.DataFrame:
    """The count and the error of each value of the column `place`, in order of those values.

    The rows of each part, such as a lane, give their mean, and the parts are added up. That sum and
    the mean of any rows of the whole place then give their mean. Errors are treated alike: a mean
    is no surer than one row, as days and neighbouring counters share most of their error.
    """
    labelled = rows.assign(is_whole=rows["part"] == "", site=_sites(rows, place))
    sums = [place, "is_whole", "site"]
    of_parts = labelled.groupby([*sums, "part"], as_index=False)[["count", "error"]].mean()
    return of_parts.groupby(sums)[["count", "error"]].sum().groupby(place).mean()


def _merged(rows: pd.DataFrame, network: LinkNetwork, *, has_roles: bool) -> PlacedCounts:
    """One count for each set of links or of turns, `_combined` from its rows.

    It takes its first row's station. If stations are to have roles in the fit, as `has_roles` says,
    it takes the first by name, so that the order of the rows has no say.
    """
    codes, links = pd.factorize(rows["links"])
    first = rows[~rows["links"].duplicated()]
    named = rows["station"].groupby(codes).agg(_first_by_name) if has_roles else first["station"]
    stations = [
        station or _default_station(count_links, network)
        for station, count_links in zip(named, links, strict=True)
    ]
    combined = _combined(rows.assign(code=codes), "code")
    members = np.array(
        [(k, link) for k, count_links in enumerate(links) for link in count_links], np.int64
    )
    of_turns = members[members[:, 1] >= len(network)]
    turns = None
    if len(of_turns):
        turn_links = network.turns.links[of_turns[:, 1] - len(network)]
        turns = np.column_stack([of_turns[:, 0], turn_links])
    leading = [_first_link(count_links, network) for count_links in links]
    names = first["name"].where(
        ~first["name"].duplicated(keep=False),
        first["name"] + [f" ({_link_label(link, network)})" for link in leading],
    )
    positions = first[["x", "y"]].to_numpy(float)
    if network.names is not None:  # a point's own number says little of where it is
        roads = pd.Series([network.names[link] for link in leading], first.index)
        is_bare = first["x"].notna() & (first["road"].str.len() < 2) & (roads != "")
        names = names.where(~is_bare, names + " (" + roads + ")")
    return PlacedCounts(
        names=np.array(names, str),
        values=combined["count"].to_numpy(),
        errors=combined["error"].to_numpy(),
        members=members[members[:, 1] < len(network)],
        stations=np.array(stations, str),
        screenlines=np.array(rows["screenline"].groupby(codes).max(), str),
        positions=positions if np.isfinite(positions).any() else None,
        turns=turns,
    )


def _first_by_name(stations: pd.Series) -> str:
    """The first in alphabetical order of those that are not blank, or else a blank."""
    return str(min(filter(None, stations), default=""))


def _first_link(movements: tuple[int, ...], network: LinkNetwork) -> int:
    """A count's first link, or the link that its first turn leaves."""
    turn = movements[0] - len(network)
    return movements[0] if turn < 0 else int(network.turns.links[turn, 0])


def _link_label(link: int, network: LinkNetwork) -> str:
    """A link by the ids of its nodes, such as `12 to 15`."""
    return " to ".join(network.node_ids[node] for node in network.ends[link])


def _default_station(links: tuple[int, ...], network: LinkNetwork) -> str:
    """The station of a count that names none: a turn's junction, or the two nodes of a road."""
    if links[0] >= len(network):
        return f"junction {network.node_ids[network.ends[_first_link(links, network), 1]]}"
    nodes = sorted(network.node_ids[node] for node in network.ends[links[0]])
    return " and ".join(nodes) if all(nodes) else f"link {network.link_ids[links[0]]}"
