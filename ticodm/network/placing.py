"""From the rows of a file of counts to counts of whole layers, on links or turns.

A *place* is a set of links or of turns, or else the total of a screenline. The steps are in
`ticodm.network.counts`.
"""

from copy import deepcopy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import Omission, Provenance
from ticodm.network.counts import combining
from ticodm.network.counts.classes import (
    TableLayers,
    check_row_totals,
    on_network,
    sort_classes,
    with_a_class_each,
    with_omitted_zeros,
)
from ticodm.network.counts.findings import Findings, some_of
from ticodm.network.counts.locating import ADVICE, NO_PLACE, locate
from ticodm.network.counts.outages import is_outage
from ticodm.network.counts.overlaps import Cells, group_numbers
from ticodm.network.counts.screenlines import place_totals, with_screenlines
from ticodm.network.counts.timeline import build_timeline
from ticodm.network.counts.years import is_outdated
from ticodm.network.hold_out import held_out_by_share, held_out_by_use, with_remainders
from ticodm.network.links import CountRows, LinkNetwork, PlacedCounts
from ticodm.support.arrays import Mask

_UNTIMED = TableLayers()


class Placing(NamedTuple):
    """Counts on links, and their account: `used` and the omissions add up to the rows read."""

    provenance: Provenance
    placed: PlacedCounts
    used: int


def place_counts(
    counts: CountRows,
    network: LinkNetwork,
    hold_out: float | None = None,
    layers: TableLayers = _UNTIMED,
) -> Placing:
    """Place each row on its turn or its links, and combine each place's rows into counts.

    `hold_out` is the share of the stations to keep for validation, unless the rows have a `use`.
    """
    findings = Findings(counts.provenance.source)
    located = locate(counts.frame, counts.crs, network, findings)
    is_total = (located["fault"] == NO_PLACE) & (located["screenline"] != "")
    located["is_total"] = is_total & located["is_counted"]
    located["fault"] = located["fault"].mask(located["is_total"], "")
    lines = located.assign(line=located["screenline"].where(is_total, ""))
    located["place"] = group_numbers(lines, ["links", "line"])
    placer = _Placer(counts, located, network, layers, findings)
    has_roles = hold_out is not None or counts.has_uses
    hold_out = None if counts.has_uses else hold_out
    placing, held_places = placer.place(hold_out, hidden=[], has_roles=has_roles)
    if held_places and len(placer.timeline.usual) > 1:
        # The profile that expands a count is part of the fit, so it must not see the others.
        placing, _ = placer.place(hold_out, hidden=held_places, has_roles=True)
    return placing


class _Placer:
    """A file's usable rows, each with its class and its span, ready to be combined."""

    def __init__(
        self,
        counts: CountRows,
        located: pd.DataFrame,
        network: LinkNetwork,
        layers: TableLayers,
        findings: Findings,
    ) -> None:
        self.counts, self.located, self.network = counts, located, network
        self.layers, self.findings = layers, findings
        labels = on_network(counts, network.mode, findings)
        self.listed = combining.with_series(self._usable_rows(labels))
        rows = self.listed[self.listed["count"].notna()]
        if not counts.is_simulated:
            rows = self._without_outages(rows)
        self.timeline = build_timeline(rows, layers.periods, findings, is_daily=counts.is_daily)
        self.rows = combining.with_amounts(rows, self.timeline, findings, is_rate=counts.is_rate)
        self.classes = sort_classes(self.listed, counts.kinds, labels, layers, findings)
        combining.report_repeats(self.rows, counts, findings)

    def place(
        self, hold_out: float | None, *, hidden: list[int], has_roles: bool
    ) -> tuple[Placing, list[int]]:
        """The placed counts, and the places held out. No profile sees the `hidden` places."""
        findings = deepcopy(self.findings)
        shapes_profile = ~self.rows["place"].isin(hidden).to_numpy()
        combined, sums = combining.combine(
            self.rows, self.listed, self.timeline, self.classes, shapes_profile, findings
        )
        totals = place_totals(combined, self.located, len(self.network))
        faults = totals.faults | dict.fromkeys(sums, "totals of links that have their own counts")
        used = self._used_rows(totals.counts, faults, findings)
        self._refuse_if_empty(used, findings)
        _report_years(used, findings)
        places = _places(used, totals.links, self.network, has_roles=has_roles)
        reduced = list({total for total, _ in totals.subtracted})
        places.loc[reduced, "name"] = "the rest of " + places["name"][reduced]
        counts = totals.counts.join(places, on="place").reset_index(drop=True)
        counts.loc[counts["is_across"], "screenline"] = ""  # whose sum would have some twice
        placed = _as_placed(counts, self.network, self.layers)
        placed = with_screenlines(placed, counts, self.located)
        if has_roles:
            placed = _with_held_out(placed, counts, used, totals.subtracted, hold_out, findings)
        provenance = findings.added_to(self.counts.provenance)
        held_places = counts["place"][~placed.is_fitted].tolist()
        return Placing(provenance, placed, used.index.nunique()), held_places

    def _usable_rows(self, labels: list[str]) -> pd.DataFrame:
        """The recent rows that have a place, one for each class. Some are gaps, with no count.

        `labels` are the classes on the network.
        """
        findings, rows = self.findings, self.located
        findings.without(rows, ~rows["is_counted"], "rows with no count", names=None)
        for fault in rows["fault"][rows["is_counted"] & (rows["fault"] != "")].unique():
            is_faulty = rows["is_counted"] & (rows["fault"] == fault)
            findings.without(rows, is_faulty, fault, advice=ADVICE.get(fault))
        rows = rows[rows["fault"] == ""]
        is_old = is_outdated(rows, rows["place"])
        findings.without(rows, is_old & rows["is_counted"], "links that have a later count")
        rows = rows[~is_old]
        # A count of all vehicles says nothing of cycles, if the file tells them apart.
        needs_total = self.network.mode == "drive" or not any(self.counts.kinds.values())
        is_pooled = not self.layers.class_segments
        classed = with_a_class_each(
            rows, self.counts, labels, needs_total=needs_total, is_pooled=is_pooled
        )
        if needs_total and is_pooled:
            check_row_totals(rows, self.counts, labels, findings)
        if not needs_total:
            classed = classed[classed["class"].isin(labels)]
        counted = classed[classed["count"].notna()]
        is_lost = rows["is_counted"] & ~rows.index.isin(counted.index)
        findings.without(rows, is_lost, "classes that are not the table's", names="class")
        self._refuse_if_empty(counted, findings)
        return with_omitted_zeros(classed, findings)

    def _without_outages(self, rows: pd.DataFrame) -> pd.DataFrame:
        """The counted rows less the zeros of dead detectors, with a warning."""
        is_dead = is_outage(rows)
        if is_dead.any():
            self.findings.warn(
                f"{some_of(rows['name'][is_dead])} counted nothing at times when there should have "
                "been traffic. Those zeros are taken for a dead detector's, and are left out"
            )
        return self.findings.without(
            rows, pd.Series(is_dead, rows.index), "zeros of dead detectors"
        )

    def _used_rows(
        self, counts: pd.DataFrame, faults: dict[int, str], findings: Findings
    ) -> pd.DataFrame:
        """The rows that are in some count. The others go to the account, with their reasons."""
        rows, classes = self.rows, self.classes
        has_segment = {
            label: any(classes.segments[simple] for simple in held)
            for label, held in classes.holds.items()
        }
        is_wanted = rows["class"].map(has_segment).astype(bool)
        is_lost = ~is_wanted.groupby(level=0).transform("any")
        findings.without(rows, is_lost, "classes that are not the table's", names="class")
        rows = rows[is_wanted]
        table = self.timeline.table
        is_outside = rows["cover"].map(table.isdisjoint).astype(bool)
        is_counted = rows["place"].isin(counts["place"])
        is_elsewhen = is_outside.groupby(rows["place"].to_numpy()).transform("all")
        if is_elsewhen.any():
            findings.warn(
                f"{some_of(rows['name'][is_elsewhen])} were counted at other hours than the "
                f"table's ({self.timeline.describe(table)}), and are left out. To use them, give "
                "periods that cover them with --period"
            )
        findings.without(rows, is_outside, "counts of times outside the table's")
        gap = "counts that lack some lanes, classes or periods"
        reasons = rows["place"].map(lambda place: faults.get(place, gap))
        for reason in reasons[~is_counted & ~is_outside].unique():
            advice = "Fill the gaps, or give their total" if reason == gap else None
            is_lost = ~is_counted & ~is_outside & (reasons == reason)
            findings.without(rows, is_lost, reason, advice=advice)
        return rows[is_counted & ~is_outside]

    def _refuse_if_empty(self, rows: pd.DataFrame, findings: Findings) -> None:
        if rows.empty:
            causes = "; ".join(map(_cause, findings.omissions))
            raise InputError(
                f"No count of {findings.source} can be placed on the network. It has {causes}. The "
                f"network's link ids are such as {list_some(self.network.link_ids[:3])}. Check "
                "both files."
            )


def _cause(left_out: Omission) -> str:
    return f"{left_out.what} ({left_out.listed})" if left_out.names else left_out.what


def _report_years(rows: pd.DataFrame, findings: Findings) -> None:
    years = rows.groupby("place")["year"].max().value_counts().sort_index(ascending=False)
    if len(years) > 1:
        listed = list_some((f"{size:,} from {year:.0f}" for year, size in years.items()), 6)
        findings.note(f"the counts are of different years, and are not adjusted: {listed}")


def _places(
    rows: pd.DataFrame,
    links_of_totals: dict[int, tuple[int, ...]],
    network: LinkNetwork,
    *,
    has_roles: bool,
) -> pd.DataFrame:
    """The `links`, `name`, `station`, `screenline`, `x` and `y` of each place, by its number.

    A place takes its first row's station. If stations are to have roles in the fit, as `has_roles`
    says, it takes the first by name, so that the order of the rows has no say.
    """
    rows = rows.drop_duplicates(["place", "station", "screenline"])
    places = rows.drop_duplicates("place").set_index("place")
    places["links"] = [links_of_totals.get(*place) for place in places["links"].items()]
    if has_roles:
        named = rows[rows["station"] != ""].sort_values("station").drop_duplicates("place")
        places["station"] = named.set_index("place")["station"].reindex(places.index, fill_value="")
    places["station"] = [
        station or _default_station(links, network)
        for station, links in places[["station", "links"]].values
    ]
    lines = rows.sort_values("screenline").drop_duplicates("place", keep="last")
    places["screenline"] = lines.set_index("place")["screenline"]
    leading = [_first_link(links, network) for links in places["links"]]
    names = places["name"].where(
        ~places["name"].duplicated(keep=False),
        places["name"] + [f" ({_link_label(link, network)})" for link in leading],
    )
    if network.names is not None:  # a point's own number says little of where it is
        roads = pd.Series([network.names[link] for link in leading], places.index)
        is_bare = places["x"].notna() & (places["road"].str.len() < 2) & (roads != "")
        names = names.where(~is_bare, names + " (" + roads + ")")
    return places[["links", "station", "screenline", "x", "y"]].assign(name=names)


def _as_placed(counts: pd.DataFrame, network: LinkNetwork, layers: TableLayers) -> PlacedCounts:
    """The counts, which have the columns of their places, as arrays."""
    members = np.array(
        [(k, link) for k, links in enumerate(counts["links"]) for link in links], np.int64
    )
    of_turns = members[members[:, 1] >= len(network)]
    turns = None
    if len(of_turns):
        turn_links = network.turns.links[of_turns[:, 1] - len(network)]
        turns = np.column_stack([of_turns[:, 0], turn_links])
    codes, covers = pd.factorize(counts["layers"])
    masks = np.array([_layer_mask(cover, layers) for cover in covers])
    labels = np.array([_layer_label(mask, layers) for mask in masks], object)
    positions = counts[["x", "y"]].to_numpy(float)
    return PlacedCounts(
        names=np.array(counts["name"].to_numpy(object) + labels[codes], str),
        values=counts["count"].to_numpy(),
        errors=counts["error"].to_numpy(),
        members=members[members[:, 1] < len(network)],
        stations=np.array(counts["station"], str),
        screenlines=np.array(counts["screenline"], str),
        positions=positions if np.isfinite(positions).any() else None,
        turns=turns,
        layers=masks[codes] if any(labels) else None,
    )


def _layer_mask(cover: Cells, layers: TableLayers) -> Mask:
    """(period, segment): whether each layer is among some."""
    mask = np.zeros((len(layers.periods) or 1, len(layers.segments)), bool)
    mask[tuple(np.transpose(list(cover)))] = True
    return mask


def _layer_label(mask: Mask, layers: TableLayers) -> str:
    """What follows the name of a count of these layers, such as " (AM, hgv)"; blank if of all."""
    periods, segments = mask.any(axis=1), np.flatnonzero(mask.any(axis=0))
    words = []
    if not periods.all():
        words.append("+".join(layers.periods[k].name for k in np.flatnonzero(periods)))
    if len(segments) < len(layers.assigned):
        words.append("+".join(layers.segments[k] for k in segments))
    if mask.sum() < periods.sum() * len(segments):
        words.append("the rest")
    return f" ({', '.join(words)})" if words else ""


def _with_held_out(
    placed: PlacedCounts,
    counts: pd.DataFrame,
    rows: pd.DataFrame,
    subtracted: list[tuple[int, int]],
    hold_out: float | None,
    findings: Findings,
) -> PlacedCounts:
    """The counts with whole stations held out, by the `use` of the rows or else by a share.

    `subtracted` has the places of a screenline's total and of a count that was taken off it.
    """
    source = findings.source
    firsts = counts["place"].drop_duplicates()
    numbers = pd.Series(firsts.index, firsts)  # of each place's first count
    uses = rows["use"].set_axis(numbers[rows["place"]])
    if hold_out is None:
        is_chosen = held_out_by_use(uses, placed.stations, source)
    else:
        is_chosen = held_out_by_share(placed.stations, hold_out, source)
    if not is_chosen.any():
        return placed
    remainders = [(numbers[total], numbers[part]) for total, part in subtracted]
    is_held_out = with_remainders(is_chosen, remainders, uses, placed, source)
    if (is_held_out != is_chosen).any():
        findings.note(
            "a screenline's total less a validation count is kept for validation too, with "
            f"its station: {list_some(placed.names[is_held_out != is_chosen])}"
        )
    findings.note(
        f"{len(set(placed.stations[is_held_out])):,} of the {len(set(placed.stations)):,} "
        "count stations are kept for validation, and no fit sees them"
    )
    return replace(placed, is_held_out=is_held_out)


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
