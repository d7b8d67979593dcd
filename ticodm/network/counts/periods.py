"""From counts of any spans of time, on any days, to counts of whole periods."""

from collections import defaultdict
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from ticodm.network.counts.overlaps import (
    Cells,
    Checks,
    group_numbers,
    have_overlap,
    members_of,
    without_overlap,
)
from ticodm.network.counts.timeline import Timeline
from ticodm.support.arrays import Floats, Ints, Mask

# What adds up over the parts of a count. They are the vehicles; their stated standard deviation;
# the vehicles, and the rows, that have none; and the standard deviation of what was not counted.
AMOUNTS = ["count", "stated", "unstated", "unstated_rows", "guessed"]

_GUESS_ERROR = 0.2  # set: the standard deviation of the vehicles that a profile gives, as a share
_PROFILE_STEPS = 500


class _Spans(NamedTuple):
    """Counts that do not overlap on any one day of a series."""

    series: Ints  # (span,)
    days: Ints  # (span,): a number for each day of each series
    covers: Ints  # (span,): its position among the `distinct`
    amounts: Floats  # (span, amount)
    distinct: list[Cells]


def period_counts(
    rows: pd.DataFrame, timeline: Timeline, shapes_profile: Mask, checks: Checks
) -> pd.DataFrame:
    """The `AMOUNTS` of each series in each period, or set of `periods`, that it covers at all.

    `rows` have a `series`, a `repeat` that tells its days and counters apart, a `cover` and the
    amounts. Those that `shapes_profile` marks give the profile of the day. Each slice is averaged
    over the repeats that cover it, and the slices are added up and expanded to the whole periods.

    `share` is how much of the periods' traffic was counted, `is_shared` marks a count that has part
    of a longer one, and `extent` is for how many days the series was counted in all.
    """
    spans = _separate_spans(rows, checks)
    masks = timeline.masks(spans.distinct)
    is_shaping = np.isin(spans.series, rows["series"][shapes_profile])
    profile, is_learned = _profile(spans, masks, is_shaping, timeline.usual)
    period_masks = timeline.masks(timeline.periods)
    frames = []
    for blocks, chosen in _by_blocks(spans, masks, period_masks, profile).items():
        block_masks = np.array([period_masks[list(block)].any(axis=0) for block in blocks])
        frame = _block_counts(spans, chosen, masks, block_masks, profile)
        frames.append(frame.assign(periods=pd.Series(blocks, dtype=object)[frame["block"]].array))
    counts = pd.concat(frames, ignore_index=True).drop(columns="block")
    extents = np.bincount(spans.series, (masks @ timeline.usual)[spans.covers])
    counts["extent"] = extents[counts["series"]]
    if timeline.bounds is None and not is_learned:  # names say nothing of the size of a period
        counts = counts[(counts["share"] == 1) & ~counts["is_shared"]]
    return counts


def _separate_spans(rows: pd.DataFrame, checks: Checks) -> _Spans:
    """The rows with copies averaged, and with the overlaps within each repeat taken out."""
    copies = group_numbers(rows, ["series", "repeat", "cover"])
    amounts = rows[AMOUNTS].groupby(copies).mean().to_numpy()
    firsts = rows.iloc[np.unique(copies, return_index=True)[1]]
    days = group_numbers(firsts, ["series", "repeat"])
    covers, places = firsts["cover"].to_numpy().copy(), firsts["place"].to_numpy()
    is_kept = np.ones(len(firsts), bool)
    amounts = amounts.copy()
    with_several = np.flatnonzero(np.bincount(days)[days] > 1)
    for members in members_of(days[with_several]):
        day = with_several[members]
        day_covers = tuple(covers[day])
        if have_overlap(day_covers):
            rests, rest_amounts = without_overlap(day_covers, amounts[day], places[day[0]], checks)
            kept = day[: len(rests)]
            is_kept[day[len(rests) :]] = False
            amounts[kept] = rest_amounts
            for position, rest in zip(kept, rests, strict=True):
                covers[position] = rest
    codes, distinct = pd.factorize(covers[is_kept])
    series = firsts["series"].to_numpy()[is_kept]
    return _Spans(series, days[is_kept], codes, amounts[is_kept], list(distinct))


def _profile(spans: _Spans, masks: Mask, is_used: Mask, usual: Floats) -> tuple[Floats, bool]:
    """(slice,): the share of traffic in each; and whether any one day has counted them all apart.

    Each day of a series has its own level, and all share the profile. That Poisson model is fitted
    by expectation-maximisation from the usual profile, which stays where the counts say nothing.
    """
    days, covers = spans.days[is_used], spans.covers[is_used]
    vehicles = spans.amounts[is_used, 0]
    if not vehicles.any() or len(usual) == 1:
        return usual, False
    days = pd.factorize(days)[0]
    is_covered = (csr_array((np.ones(len(days)), (days, covers))) @ masks[: covers.max() + 1]) > 0
    patterns = group_numbers(
        pd.DataFrame(np.packbits(is_covered, axis=1)), range(-(-len(usual) // 8))
    )
    pattern_masks = is_covered[np.unique(patterns, return_index=True)[1]].astype(float)
    of_patterns = np.bincount(patterns[days], vehicles)
    of_covers = np.bincount(covers, vehicles, len(masks))
    cover_masks = csr_array(masks.astype(float))
    is_seen = of_patterns @ pattern_masks > 0
    profile = usual.copy()
    for _ in range(_PROFILE_STEPS):
        counted = profile * (cover_masks.T @ (of_covers / (cover_masks @ profile)))
        exposure = (of_patterns / (pattern_masks @ profile)) @ pattern_masks
        shares = counted[is_seen] / exposure[is_seen]
        shares = np.maximum(shares * usual[is_seen].sum() / shares.sum(), 1e-6 * usual[is_seen])
        has_converged = np.allclose(shares, profile[is_seen], rtol=1e-12, atol=0)
        profile[is_seen] = shares
        if has_converged:
            break
    return profile, bool(np.bincount(days).max() == len(usual))


def _by_blocks(
    spans: _Spans, masks: Mask, period_masks: Mask, profile: Floats
) -> dict[tuple[Cells, ...], Ints]:
    """The spans of the days that cannot tell the same periods apart, by those blocks of periods.

    A span joins the periods of which it covers most, and that no other span of its day touches.
    """
    shares = masks @ (period_masks * profile).T / (period_masks @ profile)
    singles = tuple(frozenset([period]) for period in range(len(period_masks)))
    is_long = (shares > 0.5).sum(axis=1) > 1

    @cache
    def blocks_of(covers: tuple[int, ...]) -> tuple[Cells, ...]:
        of_day = shares[list(covers)]
        is_joined = (of_day > 0.5) & ((of_day > 0).sum(axis=0) == 1)
        blocks = [frozenset(np.flatnonzero(row).tolist()) for row in is_joined if row.any()]
        blocks += [singles[period] for period in np.flatnonzero(~is_joined.any(axis=0))]
        return tuple(sorted(blocks, key=min))

    has_long = np.isin(spans.days, spans.days[is_long[spans.covers]])
    chosen = defaultdict(list, {singles: [np.flatnonzero(~has_long)]})
    with_long = np.flatnonzero(has_long)
    for members in members_of(spans.days[with_long]):
        day = with_long[members]
        chosen[blocks_of(tuple(spans.covers[day].tolist()))].append(day)
    positions = {blocks: np.concatenate(days) for blocks, days in chosen.items()}
    return {blocks: members for blocks, members in positions.items() if len(members)}


def _block_counts(
    spans: _Spans, chosen: Ints, masks: Mask, block_masks: Mask, profile: Floats
) -> pd.DataFrame:
    """The rows of `period_counts` for the `chosen` spans, with the number of each one's `block`."""
    numbers, series = pd.factorize(spans.series[chosen])
    covers, amounts = spans.covers[chosen], spans.amounts[chosen]
    spread = masks * profile / (masks @ profile)[:, None]  # (cover, slice)

    def by_slice(values: Floats, weights: Floats) -> Floats:
        """(series, slice): the sum of the spans' values, each times its cover's weights."""
        return np.asarray(
            csr_array((values, (numbers, covers)), (len(series), len(masks))) @ weights
        )

    repeats = by_slice(np.ones(len(covers)), masks.astype(float))

    def by_block(values: Floats, weights: Floats) -> Floats:
        return np.asarray((by_slice(values, weights) / np.maximum(repeats, 1)) @ block_masks.T)

    sums = np.stack([by_block(values, spread) for values in amounts.T], axis=-1)
    # What a span gives to a block is the less sure, the more of that span lies outside the block.
    outside = (spread @ ~block_masks.T) @ block_masks
    shared = by_block(amounts[:, 0], spread * outside)
    missing = ((repeats == 0) * profile) @ block_masks.T / (block_masks @ profile)
    row, block = np.nonzero((repeats > 0) @ block_masks.T)
    share = 1 - missing[row, block]
    counted, shared = sums[row, block], shared[row, block]
    frame = pd.DataFrame(counted / share[:, None], columns=AMOUNTS)
    by_profile = _GUESS_ERROR * (shared + (1 - share) * counted[:, 0]) / share
    by_chance = np.sqrt((counted[:, 0] + 1) * (1 - share)) / share
    frame["guessed"] = np.hypot(by_profile, by_chance)
    return frame.assign(series=series[row], block=block, share=share, is_shared=shared > 0)
