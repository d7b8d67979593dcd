"""What became of each input: how much was read, how much was used, and where the rest went."""

import json
import warnings
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ticodm.files.provenance import (
    OTHER_COLUMNS,
    Omission,
    Provenance,
    omission,
    omissions_from_rows,
    provenance_of,
)
from ticodm.inputs.declaration import OPTIONS, Inputs, flag
from ticodm.remarks import texts

MOST_ON_A_GUESS = 0.01  # the share of an input that may be left out or moved without a warning
_SINGULAR = {"people": "person"}  # any other unit just loses its s


class Entry(NamedTuple):
    """One input. What is used and what is left out add up to what was read."""

    input: str
    file: str | None = None
    unit: str | None = None
    read: float | None = None
    used: float | None = None
    omissions: tuple[Omission, ...] = ()
    not_used: str | None = None  # why it has no effect on the run
    reading: str | None = None  # the note on which columns were read

    @property
    def name(self) -> str:
        """What messages call the input: its file, or else its flag."""
        return self.file or flag(self.input)

    def share(self, omitted: Omission) -> float | None:
        """An omission's share of what was read, or None if either is not known."""
        return None if omitted.amount is None or not self.read else omitted.amount / self.read

    def is_doubtful(self, omitted: Omission) -> bool:
        """Whether an omission is a guess that needs a warning, being large or of unknown size."""
        share = self.share(omitted)
        return bool(omitted.option) and (share is None or share > MOST_ON_A_GUESS)

    def phrase(self, omitted: Omission) -> str:
        """An omission in words, such as "zones that are not in the run (A, B: 20 trips, 1.5%)"."""
        details = ": ".join(filter(None, [omitted.listed, self._size_of(omitted)]))
        return f"{omitted.what} ({details})" if details else omitted.what

    def _size_of(self, omitted: Omission) -> str:
        """An omission's amount and share, as in "20 trips, 1.5%"; nothing if it has none."""
        share = abs(self.share(omitted) or 0)
        if not (share and omitted.amount):
            return ""
        amount = abs(omitted.amount)
        unit = omitted.unit or self.unit or ""
        if amount == 1:
            unit = _SINGULAR.get(unit, unit[:-1])
        size = f"{amount_text(amount)} {unit}"
        percent = f"{share:.1%}" if share >= 0.0005 else "under 0.1%"
        return f"{size}, {percent}" if share <= 1 else size

    def text(self, *alike: Omission) -> str:
        """Omissions in words, after what was done with them."""
        return f"{_verb(alike[0])} {'; '.join(map(self.phrase, alike))}."

    def sentence(self, told: Collection[Omission] = ()) -> str | None:
        """What a user should know of it, largest first, apart from warnings and what is `told`."""
        if self.not_used:
            return f"{flag(self.input)} is not used: {self.not_used}."
        groups: dict[tuple[str, str | None], list[Omission]] = {}
        for omitted in sorted(self.omissions, key=lambda omitted: -(omitted.amount or 0)):
            # A rescaling has a note of its own, which gives the sums before and after.
            if not (omitted.is_rescaling or self.is_doubtful(omitted) or omitted in told):
                groups.setdefault((_verb(omitted), omitted.option), []).append(omitted)
        parts = [
            f"{self.text(*alike)} {option}." if option else self.text(*alike)
            for (_, option), alike in groups.items()
        ]
        name = f"{self.name}, as {self.input.replace('_', ' ')}" if told else self.name
        return f"{name}. {' '.join(parts)}" if parts else None

    def warnings(self) -> Iterator[str]:
        """A warning for each doubtful guess, unless the input is not used."""
        for omitted in self.omissions:
            if self.is_doubtful(omitted) and not self.not_used:
                yield f"{self.name} was read on a guess. {self.text(omitted)} {omitted.option}."


def _verb(omitted: Omission) -> str:
    """The words that say what was done with an omission, to start a sentence."""
    if omitted.is_rescaling:
        return "Added by" if (omitted.amount or 0) < 0 else "Taken off by"
    return f"Counted in {omitted.moved_to}:" if omitted.moved_to else "Left out:"


@dataclass(frozen=True)
class Account:
    """What became of every input of a run."""

    entries: tuple[Entry, ...] = ()
    doubts: tuple[str, ...] = ()  # warnings that belong to no omission

    def entry(self, name: str) -> Entry | None:
        """The entry of one input, or None if it was not given."""
        return next((entry for entry in self.entries if entry.input == name), None)

    @property
    def warnings(self) -> list[str]:
        """The distinct doubts, and the warnings on inputs that were read on a guess."""
        guesses = (text for entry in self.entries for text in entry.warnings())
        return list(dict.fromkeys([*self.doubts, *guesses]))

    @property
    def sentences(self) -> list[str]:
        """The distinct sentences on what was left out, moved or not used."""
        return list(dict.fromkeys(filter(None, self.by_entry())))

    def by_entry(self) -> Iterator[str | None]:
        """Each entry's sentence. What is true of a file that gives several inputs is said once."""
        told: dict[str, list[Omission]] = {}
        for entry in self.entries:
            earlier = told.setdefault(entry.name, [])
            yield entry.sentence(earlier)
            earlier += () if entry.not_used else entry.omissions

    def without(self, reasons: Mapping[str, str]) -> "Account":
        """With these inputs, and those that describe them, marked as not used."""

        def marked(entry: Entry) -> Entry:
            """The entry, marked unused if `reasons` names its input or the one it describes."""
            parent = OPTIONS[entry.input].describes if entry.input in OPTIONS else None
            why = reasons.get(entry.input) or reasons.get(parent or "")
            if entry.not_used or not why:
                return entry
            return entry._replace(not_used=why, used=None if entry.read is None else 0.0)

        return replace(self, entries=tuple(map(marked, self.entries)))

    def leaving_out(self, name: str, omitted: Omission) -> "Account":
        """With a part of an input that the model turned out to have no use for."""

        def less(entry: Entry) -> Entry:
            used = None if entry.used is None else entry.used - (omitted.amount or 0)
            return entry._replace(used=used, omissions=(*entry.omissions, omitted))

        return replace(self, entries=tuple(less(e) if e.input == name else e for e in self.entries))

    def to_json(self) -> str:
        """The fields of the entries as JSON lists, in order."""
        return json.dumps([self.entries, self.doubts])

    @classmethod
    def from_json(cls, text: str) -> "Account":
        """Undo `to_json`."""
        rows, doubts = json.loads(text)
        entries = (Entry(*row) for row in rows)
        restored = (
            entry._replace(omissions=omissions_from_rows(entry.omissions)) for entry in entries
        )
        return cls(tuple(restored), tuple(doubts))


class AccountBook:
    """The account of a problem while it is built.

    Readers say how much they read, each step says what it leaves out, and what is used is measured
    on the finished problem. So a step that drops something without a word shows as a gap.
    """

    def __init__(self, inputs: Inputs) -> None:
        """Open an entry for each input that was given.

        A mapping of files, such as the costs by mode, gets one for each key instead, as `name.key`.
        """
        self.notes: list[str] = []
        self._entries: dict[str, Entry] = {}
        self._doubts: list[str] = []
        self._reasons: dict[str, str] = {}
        self._readings: dict[str, str] = {}  # by file name, the first remark on how it was read
        self._columns: dict[str, set[str]] = {}  # by file name, the headings that any input reads
        for name, value in inputs.given().items():
            if not (OPTIONS[name].reader and OPTIONS[name].entry):
                self.open(name, provenance_of(value) or Provenance(f"`{name}`"))
            elif isinstance(value, Mapping):
                for key, part in value.items():
                    self.open(f"{name}.{key}", provenance_of(part) or Provenance(f"`{name}`"))

    def open(self, name: str, provenance: Provenance) -> None:
        """Start an input's entry, or start it again, from what its reader says."""
        declared = name.partition(".")[0]
        reader = OPTIONS[declared].reader
        self.record_reading(provenance)
        self._entries[name] = Entry(
            declared,
            provenance.file,
            reader.unit if reader else None,
            provenance.read,
            omissions=provenance.omissions,
            reading=provenance.reading,
        )

    def record_reading(self, provenance: Provenance) -> None:
        """Keep a reader's remarks, and which columns of its file it read."""
        self.notes += texts(provenance.remarks, "reading", "note")
        self._doubts += texts(provenance.remarks, "warning")
        if provenance.file and provenance.reading:
            self._readings.setdefault(provenance.file, provenance.reading)
            self._columns.setdefault(provenance.file, set()).update(provenance.columns)

    def leave_out(self, name: str, omitted: Omission) -> None:
        """Record an omission from an input, unless it is empty or the input was not given."""
        if name in self._entries and (omitted.amount != 0 or omitted.named):
            self._set(name, omissions=(*self._entries[name].omissions, omitted))

    def rescaled(self, name: str, how: str, before: float, after: float) -> None:
        """Record that `how`, such as rounding, changed the sum of an input."""
        if abs(before - after) > 1e-6:
            self.leave_out(name, omission(how, (), before - after)._replace(is_rescaling=True))

    def measured(self, name: str, *, held: float, used: float) -> None:
        """`held` is the sum of the input as its reader left it, and `used` that in the problem."""
        read = self._entries[name].read
        self._set(name, read=float(held if read is None else read), used=float(used))

    def not_used(self, name: str, why: str) -> None:
        """Record why an input has no effect on the run."""
        self._entries.setdefault(name, Entry(name))
        self._reasons[name] = why

    def warn(self, message: str) -> None:
        """Record a warning that belongs to no omission."""
        self._doubts.append(message)

    def close(self) -> Account:
        """The finished account, with a warning for any input whose parts do not add up.

        Its warnings are also issued now, as the run that follows may be long.
        """
        for entry in self._entries.values():
            if entry.read is None or entry.used is None:
                continue
            gone = sum(omitted.amount or 0 for omitted in entry.omissions if not omitted.moved_to)
            gap = entry.read - entry.used - gone
            if abs(gap) > 1e-6 * entry.read + 0.01:
                self.warn(
                    f"ticodm cannot account for {amount_text(gap)} of the "
                    f"{amount_text(entry.read)} {entry.unit} in {entry.name}. Check the result "
                    "against that input, and report this fault."
                )
        entries = tuple(map(self._completed, self._entries.values()))
        account = Account(entries, tuple(self._doubts)).without(self._reasons)
        for message in account.warnings:
            warnings.warn(message, stacklevel=4)
        return account

    def _completed(self, entry: Entry) -> Entry:
        """An entry with any later remark on its reading, less the columns another input reads."""
        read_columns = self._columns.get(entry.file or "", set())
        omissions = []
        for omitted in entry.omissions:
            if omitted.what == OTHER_COLUMNS:
                names = [name for name in omitted.names if name not in read_columns]
                omitted = omitted._replace(
                    names=tuple(names), named=omitted.named - len(omitted.names) + len(names)
                )
            if omitted.what != OTHER_COLUMNS or omitted.named:
                omissions.append(omitted)
        reading = entry.reading or self._readings.get(entry.file or "")
        return entry._replace(omissions=tuple(omissions), reading=reading)

    def _set(self, name: str, **changes: Any) -> None:
        """Replace some fields of an input's entry."""
        self._entries[name] = self._entries[name]._replace(**changes)


def notes_on(provenance: Provenance) -> list[str]:
    """The warnings and notes on a true table, which is no input and so is in no account."""
    entry = Entry(
        "truth", provenance.file, "trips", provenance.read, omissions=provenance.omissions
    )
    return [*entry.warnings(), *filter(None, [entry.sentence()]), *provenance.notes]


def amount_text(value: float) -> str:
    """An amount for a message: whole from 100 up, and otherwise to three figures."""
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
