"""The blocks of an open area. An external zone lies in one group, so far groups are joined."""

from dataclasses import replace

import numpy as np

from ticodm.problem.blocks import POOLED, Blocks
from ticodm.problem.coarse_flows import CoarseFlows
from ticodm.problem.merging import Zones, group, merged
from ticodm.problem.surroundings import OUTSIDE
from ticodm.support.arrays import Ints

_NEAREST, _FURTHER = 12, 20  # groups with no zone of the area: those kept apart, and about the rest


def join_far_groups(
    coarse: CoarseFlows, starts: Zones, ends: Zones
) -> tuple[CoarseFlows, Zones, Zones]:
    """The flows between fewer groups, and the zones with their new groups."""
    rows = _larger_groups(starts)
    is_alike = starts.members == ends.members and np.array_equal(starts.groups, ends.groups)
    columns = rows if is_alike else _larger_groups(ends)
    return (
        coarse.joined(rows, columns),
        replace(starts, groups=rows[starts.groups]),
        replace(ends, groups=columns[ends.groups]),
    )


def _larger_groups(zones: Zones) -> Ints:
    """Merge the groups round those that reach into the area, as zones are merged round it."""
    is_inner = np.bincount(zones.groups[: zones.inside], minlength=zones.groups.max() + 1) > 0
    ranks = np.argsort(np.argsort(~is_inner, kind="stable"))
    whole = merged(replace(zones, shapes=None), ranks[zones.groups], "")
    whole = replace(whole, inside=int(is_inner.sum()), groups=np.zeros(len(ranks), np.int64))
    return group(whole, nearest=_NEAREST, others=_FURTHER)[ranks]


def open_blocks(
    coarse: CoarseFlows, starts: Zones, ends: Zones, total: float | None, *, is_open: bool
) -> Blocks:
    """The blocks of the drawn table. The last group of a side may be one that the flows lack."""
    sides = coarse.origins, coarse.destinations
    added = [int(is_open and not each.has_rest) for each in sides]
    names = [(*each.names, *[OUTSIDE] * more) for each, more in zip(sides, added, strict=True)]
    trips = np.pad(coarse.trips.toarray(), [(0, more) for more in added])
    # The places that are not listed join any surroundings that the flows lack.
    starts, ends = (
        replace(side, groups=np.minimum(side.groups, len(own) - 1))
        for side, own in zip((starts, ends), names, strict=True)
    )
    # What the totals have beyond the flows crosses to or from that last group.
    for side, view, other in ((starts, trips, sides[1]), (ends, trips.T, sides[0])):
        if not (is_open or other.has_rest):
            continue
        if side.totals is None:
            view[:, -1] = POOLED
        else:
            view[:, -1] = np.maximum(np.bincount(side.groups, side.totals) - view.sum(1), 0)
    sums = [side.totals.sum() for side in (starts, ends) if side.totals is not None]
    whole = int(sums[0] if sums else trips.sum() if total is None else total)
    outer = [
        np.bincount(side.groups[: side.inside], minlength=count) == 0
        for side, count in zip((starts, ends), trips.shape, strict=True)
    ]
    trips[np.ix_(*outer)] = POOLED
    pooled = max(whole - int(trips[trips > 0].sum()), 0) if (trips == POOLED).any() else 0
    return Blocks(starts.groups, ends.groups, names[0], names[1], trips, pooled)
