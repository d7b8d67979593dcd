"""Where an input came from, and what its reader did with it."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from ticodm.files.omissions import Omission, omissions_from_rows
from ticodm.remarks import Remark


class ReadingNote(str):
    """The note on which columns were read, as it travels among the notes of a reader's frame."""

    columns: tuple[str, ...] = ()  # their headings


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

    def to_dict(self) -> dict[str, Any]:
        """The fields as plain values that JSON can hold."""
        return {
            "source": self.source,
            "read": self.read,
            "omissions": self.omissions,
            "notes": self.notes,
            "readings": [remark.text for remark in self.remarks if remark.kind == "reading"],
            "columns": self.columns,
            "heading": self.heading,
            "is_rounded": self.is_rounded,
        }

    @classmethod
    def from_dict(cls, fields: Mapping[Any, Any], name: str = "") -> "Provenance":
        """From `to_dict` or the `attrs` of a reader's frame. `name` is that of the input."""
        notes = fields.get("notes", ())
        reading_notes = [note for note in notes if isinstance(note, ReadingNote)]
        readings = {*reading_notes, *fields.get("readings", ())}
        columns = [column for note in reading_notes for column in note.columns]
        return cls(
            source=str(fields.get("source", f"`{name}`")),
            read=fields.get("read"),
            omissions=omissions_from_rows(fields.get("omissions") or ()),
            remarks=tuple(
                Remark(str(note), "reading" if note in readings else "note") for note in notes
            ),
            columns=(*fields.get("columns", ()), *columns),
            heading=str(fields.get("heading") or ""),
            is_rounded=bool(fields.get("is_rounded")),
        )


def provenance_of(value: Any) -> Provenance | None:
    """That of a typed input, or None for anything else, such as a path or a user's frame."""
    provenance = getattr(value, "provenance", None)
    return provenance if isinstance(provenance, Provenance) else None
