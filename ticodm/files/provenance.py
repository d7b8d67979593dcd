"""Where an input came from, what its reader did with it, and what was left out of it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from ticodm.files.columns import Choice
from ticodm.remarks import Kind, Remark, texts

if TYPE_CHECKING:
    import pandas as pd

# Kinds of omission that a later step may undo, and so must recognise.
OTHER_COLUMNS = "other columns"
OTHER_MATRICES = "other matrices"
BY_SUM = "totals, which equal the sum of the others"

PEOPLE = "people"  # the unit of those who make no trip, and so are not counted in trips
_MOST_NAMES = 50  # that an omission keeps
_SHOWN_NAMES = 3  # that a message lists


class Omission(NamedTuple):
    """Some rows, columns or ids of an input that are left out, or counted somewhere else."""

    what: str  # a phrase such as "zones that are not in the run"
    names: tuple[str, ...] = ()  # the first of them
    named: int = 0  # how many names there were
    amount: float | None = None  # None for what is no part of the counts, such as their total
    option: str | None = None  # if it is a guess, a sentence on the option that settles it
    moved_to: str | None = None  # where it is counted, if it is not left out
    is_rescaling: bool = False  # its amount is then below zero for what is added
    unit: str | None = None  # of the amount, if it is not that of the input

    @property
    def listed(self) -> str:
        """The first few names, as in "A, B, C and 7 more"."""
        shown = ", ".join(self.names[:_SHOWN_NAMES])
        more = self.named - _SHOWN_NAMES
        return f"{shown} and {more:,} more" if more > 0 else shown


@dataclass(frozen=True)
class Provenance:
    """What the account needs to know of an input. Data made in code need only a `source`."""

    source: str  # a path, or a name in backticks for data that came from no file
    read: float | None = None  # the sum of the counts as they were parsed, or the number of rows
    omissions: tuple[Omission, ...] = ()
    remarks: tuple[Remark, ...] = ()
    columns: tuple[str, ...] = ()  # the headings of the columns that were read
    heading: str = ""  # of the column of values, if there is just one
    is_rounded: bool = False  # the counts had fractions, and were rounded after they were read

    @classmethod
    def from_reading(
        cls, source: str, choice: Choice, what: str, columns: Iterable[str] = ()
    ) -> "Provenance":
        """With the remark that `what` was read from an input, and the headings that it names."""
        reading = Remark(reading_note(source, choice, what), "reading")
        return cls(source, remarks=(reading,), columns=tuple(columns))

    @property
    def file(self) -> str | None:
        """The file's name, or None for data that came from no file."""
        return None if self.source.startswith("`") else Path(self.source).name

    @property
    def notes(self) -> tuple[str, ...]:
        """The text of every remark."""
        return tuple(remark.text for remark in self.remarks)

    @property
    def reading(self) -> str | None:
        """The first remark on which columns were read."""
        return next((remark.text for remark in self.remarks if remark.kind == "reading"), None)

    def extended(
        self, *, notes: Iterable[str] = (), omissions: Iterable[Omission] = ()
    ) -> "Provenance":
        """A copy with more notes and omissions."""
        remarks = (*self.remarks, *map(Remark, notes))
        return replace(self, remarks=remarks, omissions=(*self.omissions, *omissions))

    def rescaled(self, how: str, before: float, after: float) -> "Provenance":
        """A copy which records that `how`, such as rounding, changed the sum of the counts."""
        change = omission(how, (), before - after)._replace(is_rescaling=True)
        return self.extended(omissions=[change])

    def without_reading(self) -> "Provenance":
        """A copy that does not say which columns were read, for data that left no choice."""
        remarks = tuple(remark for remark in self.remarks if remark.kind != "reading")
        return replace(self, remarks=remarks, columns=())

    def without_guess_of_totals(self, zones: set[str], totals: "pd.Series") -> "Provenance | None":
        """A copy in which the supposed `totals` count as read, or None if they are no `zones`.

        A row that equals the sum of the others is taken for a total, until another input has its
        label as a zone.
        """
        guess = next((omitted for omitted in self.omissions if omitted.what == BY_SUM), None)
        if guess is None or zones.isdisjoint(guess.names):
            return None
        return replace(
            self,
            read=None if self.read is None else self.read + float(totals.sum()),
            omissions=tuple(omitted for omitted in self.omissions if omitted != guess),
        )

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values that JSON can hold."""
        return {
            "source": self.source,
            "read": self.read,
            "omissions": self.omissions,
            "notes": self.notes,
            "readings": [remark.text for remark in self.remarks if remark.kind == "reading"],
            "warnings": texts(self.remarks, "warning"),
            "topics": {remark.text: remark.topic for remark in self.remarks if remark.topic},
            "columns": self.columns,
            "heading": self.heading,
            "is_rounded": self.is_rounded,
        }

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any], name: str = "") -> "Provenance":
        """Undo `to_dict`. Fields may be absent; without a source, it is the input `name`."""
        kinds: dict[str, Kind] = dict.fromkeys(fields.get("readings", ()), "reading")
        kinds |= dict.fromkeys(fields.get("warnings", ()), "warning")
        topics = fields.get("topics", {})
        return cls(
            source=str(fields.get("source", f"`{name}`")),
            read=fields.get("read"),
            omissions=omissions_from_rows(fields.get("omissions") or ()),
            remarks=tuple(
                Remark(note, kinds.get(note, "note"), topics.get(note))
                for note in fields.get("notes", ())
            ),
            columns=tuple(fields.get("columns", ())),
            heading=str(fields.get("heading") or ""),
            is_rounded=bool(fields.get("is_rounded")),
        )


def omission(
    what: str,
    names: Iterable[object] = (),
    amount: float | None = None,
    *,
    option: str | None = None,
    moved_to: str | None = None,
    unit: str | None = None,
) -> Omission:
    """An `Omission` that keeps the first of the distinct `names`, and their number."""
    distinct = list(dict.fromkeys(map(str, names)))
    size = None if amount is None else float(amount)
    kept = tuple(distinct[:_MOST_NAMES])
    return Omission(what, kept, len(distinct), size, option, moved_to, unit=unit)


def joined(whole: Provenance, parts: Sequence[Provenance]) -> Provenance:
    """The provenance of an input that was read in parts, which says each thing once.

    `whole` has what is true of no one part. The first part tells which columns were read.
    """
    alike: dict[tuple[Any, ...], list[Omission]] = {}
    for omitted in (omitted for part in (whole, *parts) for omitted in part.omissions):
        alike.setdefault((omitted.what, omitted.option, omitted.moved_to), []).append(omitted)
    omissions = []
    for same in alike.values():
        amounts = [omitted.amount for omitted in same if omitted.amount is not None]
        merged = omission("", (name for omitted in same for name in omitted.names))
        named = max(merged.named, *(omitted.named for omitted in same))
        amount = sum(amounts) if amounts else None
        omissions.append(same[0]._replace(names=merged.names, named=named, amount=amount))
    others = (remark for part in parts[1:] for remark in part.without_reading().remarks)
    reads = [part.read for part in parts if part.read is not None]
    return Provenance(
        whole.source,
        sum(reads) if len(reads) == len(parts) else None,
        tuple(omissions),
        tuple(dict.fromkeys([*parts[0].remarks, *whole.remarks, *others])),
        tuple(dict.fromkeys(name for part in (*parts, whole) for name in part.columns)),
    )


def omissions_from_rows(rows: Iterable[Any]) -> tuple[Omission, ...]:
    """Omissions from their fields in order, as JSON stores them."""
    omissions = []
    for row in rows:
        what, names, *rest = row
        stored = Omission(what, tuple(names), *rest)
        # In a stored run whose rows have no unit, only the first word says that these are people.
        if len(row) < len(Omission._fields) and what.startswith(PEOPLE):
            stored = stored._replace(unit=PEOPLE)
        omissions.append(stored)
    return tuple(omissions)


def provenance_of(value: Any) -> Provenance | None:
    """The provenance of a typed input, or None for anything else, such as a path or a frame."""
    provenance = getattr(value, "provenance", None)
    return provenance if isinstance(provenance, Provenance) else None


def source_of(value: object, name: str) -> str:
    """What messages call a user's Python object: its ``attrs["source"]``, or the input's name."""
    return str(getattr(value, "attrs", {}).get("source", f"`{name}`"))


def reading_note(source: str, choice: Choice, what: str) -> str:
    """The sentence that says `what` was read from a source, and as which input."""
    name = Path(source).name
    use = "" if name == f"`{choice.input}`" else f" as {choice.input}"
    return f"Read {name}{use}: {what}."
