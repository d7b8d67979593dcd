"""What summary.json says of a run: whether its draws can be trusted, and its notes and warnings."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np
from scipy.special import fdtri

from ticodm.inputs.account import Account, Entry
from ticodm.support.arrays import Floats
from ticodm.support.diagnostics import FEWEST_DRAWS_PER_CHAIN
from ticodm.tables.mixing import TableCheck

# Judging whether the chains of a run can be trusted.

RHAT_LIMIT = 1.01
ESS_TARGET = 400

_FALSE_ALARMS = 0.01
# The halves of a shorter chain are often constant by chance, which sends R-hat to infinity.
_SHORTEST_COMPARED_CHAIN = 8


def convergence_verdict(
    diagnostics: Mapping[str, tuple[Floats, Floats]],
    check: TableCheck | None = None,
    *,
    chains: int,
    draws: int,
) -> dict[str, Any]:
    """The summary's verdict, from the R-hat and ESS of each variable and the check of tables."""
    varying = {
        name: (rhat[np.isfinite(ess)], ess[np.isfinite(ess)])
        for name, (rhat, ess) in diagnostics.items()
        if np.isfinite(ess).any()
    }
    details = {
        name: {
            "rhat_max": float(rhat.max()),
            "ess_min": float(ess.min()),
            "ess_median": float(np.median(ess)),
        }
        for name, (rhat, ess) in varying.items()
    }
    problems = []
    if diagnostics and draws // chains < FEWEST_DRAWS_PER_CHAIN:
        problems.append(f"Convergence cannot be judged from {draws} draws. Ask for more.")
    elif details:
        series = sum(len(ess) for _, ess in varying.values())
        problems = _problems(details, rhat_limit(series, chains=chains, draws=draws))
    if check and not check.passed:
        problems.insert(0, _unmixed(check))
    return {
        "rhat_max": max((each["rhat_max"] for each in details.values()), default=None),
        "ess_min": min((each["ess_min"] for each in details.values()), default=None),
        "converged": not problems,
        "warnings": problems,
        "diagnostics": details,
        "table_check": check and asdict(check) | {"passed": check.passed},
    }


def _unmixed(check: TableCheck) -> str:
    found = (
        f"tables made with {check.longer_sweeps} sweeps differ from the run's, made with "
        f"{check.sweeps}, by {check.largest_difference} standard errors (limit {check.limit})"
        if check.pilot_settled is not False
        else "some flows moved too slowly in the pilot run, or not at all"
    )
    return (
        f"The tables have not mixed: {found}. The flows may be biased, and more draws will not "
        "help. Merge very small zones, or give only one margin."
    )


def rhat_limit(series: int, *, chains: int, draws: int) -> float:
    """1.01, or what the worst of so many series would reach by chance if that is more.

    Split R-hat is a one-way analysis of variance, taken here with one effective draw in two.
    """
    if draws // chains < _SHORTEST_COMPARED_CHAIN:
        return np.inf
    halves = 2 * chains
    length = max(draws / halves / 2, 2)
    ratio = fdtri(halves - 1, halves * (length - 1), 1 - _FALSE_ALARMS / (2 * series))
    return max(RHAT_LIMIT, float(np.sqrt(1 + (ratio - 1) / length)))


def _problems(details: Mapping[str, Mapping[str, float]], limit: float) -> list[str]:
    problems = []
    name = max(details, key=lambda each: details[each]["rhat_max"])
    if (rhat := details[name]["rhat_max"]) > limit:
        problems.append(
            f"The run has not converged: its chains disagree about {name} (R-hat {rhat:.3f}, "
            f"limit {limit:.3f}). Do not rely on it; ask for more draws."
        )
    name = min(details, key=lambda each: details[each]["ess_min"])
    if (ess := details[name]["ess_min"]) < ESS_TARGET:
        problems.append(
            f"The run is too short to show that it has converged: {name} has as few as "
            f"{ess:.0f} effective draws (ESS), and steady intervals need {ESS_TARGET}. "
            "Ask for more draws."
        )
    return problems


# What a run tells its user, in order of weight: written into its summary, and read back.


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
        {key: value for key, value in each._asdict().items() if key != "unit"}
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
