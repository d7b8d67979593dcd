"""The segments that a table is split among: modes, or types of person."""

from dataclasses import dataclass

from ticodm.inputs.modes import Modes
from ticodm.support.arrays import Floats, Ints
from ticodm.support.record import Record


@dataclass(frozen=True, eq=False)
class Segments(Record):
    """Each of the area's zones has totals that sum to its margin, and that every draw meets.

    Those of an external zone only suggest its shares, and are zero where none were given.
    """

    names: tuple[str, ...]
    modes: tuple[Modes, ...]  # empty for a segment that is not a mode
    origin_segments: Ints | None = None  # (origin, segment)
    destination_segments: Ints | None = None
    # Modes that have costs of their own, and those: NaN is not given, and infinity is no route.
    costed_modes: tuple[Modes, ...] = ()
    mode_costs: tuple[Floats, ...] = ()

    @property
    def are_modes(self) -> bool:
        return any(self.modes)

    @property
    def totals(self) -> tuple[Ints | None, Ints | None]:
        return self.origin_segments, self.destination_segments
