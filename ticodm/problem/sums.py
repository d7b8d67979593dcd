"""Sums of cells: the one form in which a model is told anything about the table.

A `Sums` says which cells were added up (`of`), what they came to (`values`), and how far those
values may be from the truth (`error`). The default model takes these combinations:

    of          error       example
    Margin      Exact       trip ends, or a total
    Margin      Lognormal   estimated trip ends
    Cells       Exact       known cells
    Cells       Poisson     a survey; with `earlier`, a base table
    Blocks      Exact       coarse flows
    Weighted    Gaussian    bands, a mean cost, the share of trips that stay in their zone
    Links       Gaussian    traffic counts, which become `Weighted` once routes are known

Exact sums come from a problem's `Constraints`, and the others from its observations. All are over
every layer, but for counts. What else is known of the layers is in `problem/layers.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeAlias, TypeVar

import numpy as np
from scipy.sparse import csr_array

from ticodm.problem.constraints import COLUMNS, ROWS, TOTAL, Blocks, Constraints
from ticodm.support.arrays import Floats, Ints, Labels, Mask


@dataclass(frozen=True)
class Margin:
    """The sum of each row, of each column, or of the whole table. Values are (zone,) or (1,)."""

    axes: tuple[int, ...]  # that are summed over: ROWS, COLUMNS or TOTAL

    @classmethod
    def of_side(cls, axis: int) -> "Margin":
        """The sum of each origin (axis 0) or of each destination (axis 1)."""
        return cls((ROWS, COLUMNS)[axis])

    @property
    def side(self) -> int:
        """0 for the sums of origins and 1 for those of destinations. A total has no side."""
        return (ROWS, COLUMNS).index(self.axes)


@dataclass(frozen=True, eq=False)
class Cells:
    """Each covered cell by itself. Values are (origin, destination).

    The cells of an earlier table on coarser zones are sums of ours. `groups` then gives the coarser
    zone of each origin and of each destination, and values are (origin group, destination group).
    """

    covered: Mask  # (origin, destination)
    groups: tuple[Ints, Ints] | None = None

    def share_out(self, values: Floats, table: Floats) -> tuple[Floats, Floats]:
        """Share each value among its cells, in proportion to a table.

        Returns each cell's part of the value, and its share of its group, as two (origin,
        destination) arrays that are zero where a cell is not covered.
        """
        if self.groups is None:
            return values * self.covered, self.covered.astype(float)
        origin_groups, destination_groups = self.groups
        blocks = np.add.outer(origin_groups * values.shape[1], destination_groups)
        weights = (table + 1e-12) * self.covered
        block_sums = np.bincount(blocks.ravel(), weights.ravel())
        shares = weights / np.maximum(block_sums[blocks], 1e-300)
        return values.ravel()[blocks] * shares, shares


@dataclass(frozen=True, eq=False)
class Weighted:
    """Any linear sums, `weights @ table.ravel()`. Values are (sum,)."""

    weights: csr_array  # (sum, cell), where a cell is row × destinations + column
    # (sum,). Sums with the same number above zero tell only their shares of each other.
    share_groups: Ints | None = None
    labels: tuple[str, ...] = ()  # (sum,): names for the report, if they have any


@dataclass(frozen=True, eq=False)
class Links:
    """The vehicles on some sets of a network's links or turns. Values are (count,)."""

    incidence: csr_array  # (count, movement): one where the count includes the link or turn
    names: Labels  # (count,): for messages
    stations: Labels  # (count,): counts at one station are held out together
    is_held_out: Mask | None = None  # (count,): only for validation. None marks none
    layers: Mask | None = None  # (count, period, segment): those that each adds up; None is all

    @property
    def is_fitted(self) -> Mask:
        """(count,): whether a fit may see each count."""
        return np.full(len(self.names), True) if self.is_held_out is None else ~self.is_held_out


@dataclass(frozen=True)
class Exact:
    """Every draw meets the values."""


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The values are the true sums plus normal errors, in the unit of the values."""

    deviations: Floats  # (sum,): the standard deviation of each sum's independent error
    # (sum, source): what one standard deviation of each further source of error adds to each sum.
    shared: csr_array | None = None


@dataclass(frozen=True)
class Lognormal:
    """Each true sum is its value times a lognormal factor with a mean of one."""

    relative: float  # the factor's standard deviation


@dataclass(frozen=True)
class Poisson:
    """The values count a random sample of the trips, at a rate that is not known."""

    is_subset: bool = False  # the counted trips are themselves among the table's


@dataclass(frozen=True)
class Earlier:
    """The sums are of an earlier or modelled table, from which today's has drifted."""

    drift: float | None = None  # as a multiple of ten years' change; None leaves it to the model


Shape: TypeAlias = Margin | Cells | Blocks | Weighted | Links
Error: TypeAlias = Exact | Gaussian | Lognormal | Poisson
Of = TypeVar("Of", bound=Shape, covariant=True)
WithError = TypeVar("WithError", bound=Error, covariant=True)


@dataclass(frozen=True, eq=False)
class Sums(Generic[Of, WithError]):
    """Some sums of a table's cells, and the values that they were seen to have."""

    of: Of
    values: Floats | Ints
    error: WithError
    earlier: Earlier | None = None  # None is today
    # The warning for values far from the prior's, given its means and standard deviations of them.
    conflict: Callable[[Floats, Floats], str] | None = field(default=None, compare=False)


_OBSERVABLE = {(Margin, Lognormal), (Cells, Poisson), (Weighted, Gaussian), (Links, Gaussian)}


def check_observable(sums: Sums, shape: tuple[int, int], *, has_routes: bool) -> None:
    """Refuse an observation's sums that the default model would pass over or misread.

    `shape` is that of the table, and `has_routes` says whether it is assigned to a network.
    """
    kind = type(sums.of), type(sums.error)
    is_total = isinstance(sums.of, Margin) and sums.of.axes == TOTAL
    is_counted = kind == (Cells, Poisson)
    has_groups = isinstance(sums.of, Cells) and sums.of.groups is not None
    suits_time = is_counted if sums.earlier else not has_groups
    if kind not in _OBSERVABLE or is_total or not suits_time:
        raise NotImplementedError(
            f"No model takes these {kind[0].__name__} sums with {kind[1].__name__} errors as an "
            "observation. See the table in ticodm/problem/sums.py."
        )
    if isinstance(sums.of, Links) and not has_routes:
        raise ValueError("Sums of links need a problem that is assigned to a network.")
    if not np.isfinite(sums.values).all():
        raise ValueError(f"The values of {kind[0].__name__} sums must all be finite.")
    if isinstance(sums.of, Weighted) and isinstance(sums.error, Gaussian):
        deviations = sums.error.deviations
        wanted = len(sums.values), shape[0] * shape[1]
        if sums.of.weights.shape != wanted or len(deviations) != len(sums.values):
            raise ValueError(
                f"{wanted[0]} sums of this table need weights of shape {wanted} and as many "
                f"deviations, not {sums.of.weights.shape} and {len(deviations)}."
            )
        if not (deviations > 0).all():
            raise ValueError("The deviations of Weighted sums must be above zero.")


def constraints_as_sums(constraints: Constraints, known_cells: Mask | None) -> list[Sums]:
    """The margins or total, the known cells and the coarse flows of some constraints, as sums.

    `known_cells` is (origin, destination), and leaves out the zeros that only forbid a pair.
    """
    sums: list[Sums] = [
        Sums(Margin(axes), totals.ravel(), Exact()) for axes, totals in constraints.sums.items()
    ]
    if known_cells is not None and known_cells.any():
        sums.append(Sums(Cells(known_cells), constraints.known, Exact()))
    if constraints.blocks is not None:
        sums.append(Sums(constraints.blocks, constraints.blocks.sums, Exact()))
    return sums


def only(sums: Sequence[Sums[Of, WithError]]) -> Sums[Of, WithError] | None:
    """The one item of a selection of which a model can take no more than one, or None."""
    if len(sums) > 1:
        raise NotImplementedError(f"A model takes one set of {type(sums[0].of).__name__} sums.")
    return sums[0] if sums else None
