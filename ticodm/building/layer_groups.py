"""From the labelled parts of an input to groups of layers that do not overlap.

One rule serves every input. A part that spans others is checked against their sum, or else gives
the layers that they leave, as one more group.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.provenance import Provenance, omission
from ticodm.files.values import Counts, Pairs
from ticodm.inputs.labelled import Layer, Layered
from ticodm.inputs.periods import named_layers
from ticodm.support.arrays import Floats, Ints, Mask

NO_GROUP = -1

_MOST_DECIMALS = 6  # to which values are taken to have been rounded


@dataclass(frozen=True, eq=False)
class Grouped:
    """An input's values for groups of layers, which are numbered in the order of their layers."""

    provenance: Provenance
    periods: tuple[str, ...]
    segments: tuple[str, ...]  # none if each group is of all the segments
    groups: Ints  # (period, segment): the group of each layer, or NO_GROUP
    frame: pd.DataFrame  # (item, group), indexed by zone or by origin and destination

    @property
    def source(self) -> str:
        return self.provenance.source

    @property
    def names(self) -> list[str]:
        """Each group as messages name it."""
        return [self.name_of(self.groups == group) for group in range(self.frame.shape[1])]

    def name_of(self, layers: Mask) -> str:
        """Some (period, segment) layers in words, such as "AM+PM" or "lorry in AM"."""
        periods = "+".join(compress(self.periods, np.ravel(layers.any(1))))
        segments = "+".join(compress(self.segments, np.ravel(layers.any(0))))
        return " in ".join(filter(None, [segments, periods]))

    def has_trips_in(self, period: int) -> bool:
        """Whether any group that takes in this period has trips."""
        groups = self.groups[period]
        return bool(self.frame.to_numpy()[:, groups[groups != NO_GROUP]].any())

    def regrouped(self, groups: Ints, **axes: Any) -> "Grouped":
        """With these groups of its layers, numbered afresh. Any group that is new has no trips."""
        kept = pd.unique(groups[groups != NO_GROUP])
        numbers = pd.Index(kept).get_indexer(groups.ravel()).reshape(groups.shape)
        frame = self.frame.reindex(columns=kept, fill_value=0.0).set_axis(range(len(kept)), axis=1)
        return replace(self, groups=numbers, frame=frame, **axes)

    def within(self, periods: Sequence[str]) -> "Grouped":
        """With only the first of its periods, which are these. Any loss is in its account."""
        cut = self.regrouped(self.groups[: len(periods) or 1], periods=tuple(periods))
        lost = self.frame.to_numpy().sum() - cut.frame.to_numpy().sum()
        if lost < 1e-6:
            return cut
        left_out = omission("the hours that are in no period", (), lost)
        return replace(cut, provenance=self.provenance.extended(omissions=[left_out]))

    def noting(self, finding: str) -> "Grouped":
        """With a note on its file. `finding` is a sentence without its full stop."""
        note = f"{Path(self.source).name}: {finding}."
        return replace(self, provenance=self.provenance.extended(notes=[note]))

    def day(self) -> Any:
        """The sum of its groups, as `Counts` or `Pairs`."""
        return typed(self.provenance, self.frame.sum(axis=1))


def typed(provenance: Provenance, values: pd.Series) -> Counts | Pairs:
    """Values by zone as `Counts`, or by origin and destination as `Pairs`."""
    index = values.index
    # Fractions that add up to a whole number should not miss it by the error of floating point.
    numbers = values.to_numpy(float).round(9)
    if index.nlevels == 1:
        return Counts(provenance, index, numbers)
    index = index.remove_unused_levels()
    rows, columns = (np.asarray(codes, np.int64) for codes in index.codes)
    origins, destinations = (ids.rename(None) for ids in index.levels)
    return Pairs(provenance, origins, destinations, rows, columns, numbers)


def side_by_side(layered: Layered, *, whole: bool) -> pd.DataFrame:
    """(item, part): the checked values of the parts, with NaN where one has no row."""
    parts = [part.checked(whole=whole) for part in layered.parts.values()]
    if isinstance(parts[0], Counts):
        return pd.concat([part.to_series() for part in parts], axis=1, ignore_index=True)
    origins, destinations = (
        pd.Index(np.concatenate([getattr(part, end) for part in parts])).unique()
        for end in ("origins", "destinations")
    )
    cells = [
        origins.get_indexer(part.origins)[part.rows] * len(destinations)
        + destinations.get_indexer(part.destinations)[part.columns]
        for part in parts
    ]
    listed = np.unique(np.concatenate(cells))
    values = np.full((len(listed), len(parts)), np.nan)
    for k, part in enumerate(parts):
        values[np.searchsorted(listed, cells[k]), k] = part.values
    index = pd.MultiIndex([origins, destinations], np.divmod(listed, len(destinations)))
    return pd.DataFrame(values, index)


def item_name(item: Any) -> str:
    """A zone or a pair as messages name it."""
    return " to ".join(item) if isinstance(item, tuple) else f"zone {item}"


def layers_of(
    labels: Iterable[Layer], periods: Sequence[str], segments: Sequence[str], source: str
) -> dict[Layer, Mask]:
    """The (period, segment) layers that each label stands for. An unknown period is refused."""
    masks = {}
    for layer in labels:
        in_periods = named_layers(layer.period, periods or [""])
        if in_periods is None:
            raise InputError(
                f"{source} has the period {layer.period!r}, but the periods are "
                f"{list_some(periods, 12)}. Correct it, or give its hours with --period."
            )
        in_segments = named_layers(layer.segment, segments or [""])
        assert in_segments is not None  # the segments are those that the labels name
        masks[layer] = np.outer(in_periods, in_segments)
    return masks


def group_parts(
    provenance: Provenance,
    parts: pd.DataFrame,
    labels: Iterable[Layer],
    periods: Sequence[str],
    segments: Sequence[str] = (),
    *,
    is_exact: bool = False,
    name: Callable[[Any], str] = item_name,
) -> Grouped:
    """The groups that the (item, part) values with these labels give. A missing value is zero.

    A total may differ from its parts by their rounding, unless they are whole and it `is_exact`.
    `name` words an item for a refusal.
    """
    source = provenance.source
    masks: Mapping[Layer, Mask] = layers_of(labels, periods, segments, source)
    values = parts.to_numpy(float)
    groups = np.full((len(periods) or 1, len(segments) or 1), NO_GROUP)
    columns: list[Floats] = []
    for k, (layer, mask) in sorted(enumerate(masks.items()), key=lambda part: part[1][1].sum()):
        inner = np.unique(groups[mask & (groups != NO_GROUP)])
        if np.isin(groups[~mask], inner).any():
            raise InputError(
                f"{source}: the trips of {layer} overlap those of another part, and neither holds "
                "the other. Give parts that can be told apart."
            )
        of_parts = sum((columns[group] for group in inner), np.zeros(len(values)))
        remainder = np.nan_to_num(values[:, k]) - of_parts
        is_left = mask & (groups == NO_GROUP)
        if len(inner):
            excess = -remainder if is_left.any() else np.abs(remainder) * ~np.isnan(values[:, k])
            slack = _rounding_step(values, is_exact) * (len(inner) + 1) / 2
            is_rounding = np.abs(remainder) <= slack + 1e-6 * of_parts
            for item in np.flatnonzero((excess > 0) & ~is_rounding)[:1]:
                stated = np.nan_to_num(values[item, k])
                raise InputError(
                    f"{source}: {name(parts.index[item])} has {stated:,.10g} for {layer}, but the "
                    f"parts of that sum to {of_parts[item]:,.10g}. Correct one."
                )
            # Errors of rounding have both signs, and a small true remainder has not.
            is_noise = is_rounding.all() and (remainder.min() < -1e-9 or remainder.max() < 1e-9)
            remainder = np.zeros(len(values)) if is_noise else np.maximum(remainder, 0)
        if is_left.any():
            groups[is_left] = len(columns)
            columns.append(remainder)
    frame = pd.DataFrame(np.column_stack(columns), parts.index)
    once = counted_once(provenance, np.nansum(values), frame.to_numpy().sum())
    return Grouped(once, tuple(periods), tuple(segments), groups, frame).regrouped(groups)


def counted_once(provenance: Provenance, of_parts: float, of_groups: float) -> Provenance:
    """The account of an input with these two sums, in which a total is not counted as trips."""
    if abs(of_parts - of_groups) < 1e-6:
        return provenance
    read = (provenance.read or of_parts) - of_parts + of_groups
    return replace(provenance, read=read).extended(omissions=[omission("totals of other parts")])


def _rounding_step(values: Floats, is_exact: bool) -> float:
    """The unit of the last decimal place of some values, or zero for exact whole numbers."""
    numbers = values[~np.isnan(values)]
    for decimals in range(_MOST_DECIMALS + 1):
        if np.abs(numbers - numbers.round(decimals)).max(initial=0) < 1e-9:
            return 0.0 if is_exact and not decimals else 10.0**-decimals
    return 0.0
