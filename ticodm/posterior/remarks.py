"""What a run tells its user, in order of weight: written into its summary, and read back."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ticodm.inputs.account import Account, Entry


class Remarks(NamedTuple):
    warnings: list[str]  # of the inputs and the model, and not of convergence
    left_out: list[str]
    notes: list[str]
    readings: list[str]


def summarised(
    account: Account, doubts: Iterable[str], notes: Iterable[str], terms: Callable[[str], str]
) -> dict[str, Any]:
    """The summary's `warnings`, `notes` and `account`. The notes hold every sentence."""
    warnings = [*account.warnings, *doubts]
    readings = [each.reading for each in account.entries if each.reading]
    routine = [note for note in notes if note not in readings]
    every = dict.fromkeys([*warnings, *account.sentences, *routine, *readings])
    return {
        "warnings": list(map(terms, warnings)),
        "notes": list(map(terms, every)),
        "account": [
            _row(entry, note, terms)
            for entry, note in zip(account.entries, account.by_entry(), strict=True)
        ],
    }


def _row(entry: Entry, note: str | None, terms: Callable[[str], str]) -> dict[str, Any]:
    omissions = [
        each._asdict()
        | {"share": entry.share(each), "option": each.option and terms(each.option)}
        | {"text": entry.text(each), "is_doubtful": entry.is_doubtful(each)}
        for each in entry.omissions
    ]
    texts = {"not_used": entry.not_used, "note": note}
    worded = {key: text and terms(text) for key, text in texts.items()}
    return entry._asdict() | {"omissions": omissions} | worded


def remarks_of(summary: Mapping[str, Any]) -> Remarks:
    notes, account = summary["notes"], summary.get("account", ())
    kinds = [summary["warnings"], *({row[key] for row in account} for key in ("note", "reading"))]
    warnings, left_out, readings = ([note for note in notes if note in kind] for kind in kinds)
    rest = [note for note in notes if not any(note in kind for kind in kinds)]
    return Remarks(warnings, left_out, rest, readings)


def convergence_warnings(summary: Mapping[str, Any]) -> list[str]:
    return [text for text in summary["warnings"] if text not in summary["notes"]]
