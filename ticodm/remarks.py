"""What a run tells its user, as records that code can sort without reading their words."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal, TypeAlias

# A warning says that the result may be wrong, a note says what was assumed, and a reading says
# which columns of a file were read.
Kind: TypeAlias = Literal["warning", "note", "reading"]


@dataclass(frozen=True)
class Remark:
    """One or more whole sentences for the user. Code decides by `kind` and `topic` alone."""

    text: str
    kind: Kind = "note"
    topic: str | None = None  # a fixed key, for a remark that a later step must recognise


def warning(text: str) -> Remark:
    """A remark that the result may be wrong."""
    return Remark(text, "warning")


def texts(remarks: Iterable[Remark], *kinds: Kind) -> list[str]:
    """The distinct texts of the remarks of these kinds, or of all kinds, in order."""
    chosen = (remark.text for remark in remarks if not kinds or remark.kind in kinds)
    return list(dict.fromkeys(chosen))
