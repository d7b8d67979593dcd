"""What summary.json says of a run: whether its draws can be trusted, and its notes and warnings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
from scipy.special import fdtri

from ticodm.inputs.account import Account, Entry
from ticodm.remarks import Remark, texts, warning
from ticodm.support.arrays import Floats
from ticodm.support.diagnostics import FEWEST_DRAWS_PER_CHAIN
from ticodm.tables.mixing import TableCheck

LEFT_OUT = "left out"  # the topic of a note on an input, or a part of one, that was not used

# The limits that Vehtari and others (2021) recommend.
_RHAT_LIMIT = 1.01
_ESS_TARGET = 400

_FALSE_ALARMS = 0.01  # the share of converged runs that may fail the test of R-hat
# The halves of a shorter chain are often constant by chance, which sends R-hat to infinity.
_SHORTEST_COMPARED_CHAIN = 8


# Convergence.


def convergence_verdict(
    diagnostics: Mapping[str, tuple[Floats, Floats]],
    check: TableCheck | None = None,
    *,
    chains: int,
    draws: int,
) -> dict[str, Any]:
    """The keys of summary.json on convergence: `converged`, `warnings` and their evidence.

    `diagnostics` has the R-hat and the effective sample size (ESS) of each series of each variable.
    A series that never varies has no finite ESS, and is left out. `check` is the test of whole
    tables for a shared bias, if one was made.
    """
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
    warnings = []
    if diagnostics and draws // chains < FEWEST_DRAWS_PER_CHAIN:
        warnings.append(f"Convergence cannot be judged from {draws} draws. Ask for more.")
    elif details:
        series = sum(len(ess) for _, ess in varying.values())
        warnings = _chain_warnings(details, _rhat_limit(series, chains=chains, draws=draws))
    if check and not check.passed:
        warnings.insert(0, _mixing_warning(check))
    return {
        "rhat_max": max((variable["rhat_max"] for variable in details.values()), default=None),
        "ess_min": min((variable["ess_min"] for variable in details.values()), default=None),
        "converged": not warnings,
        "warnings": warnings,
        "diagnostics": details,
        "table_check": check and asdict(check) | {"passed": check.passed},
    }


def _mixing_warning(check: TableCheck) -> str:
    """The warning for a run whose whole-number tables failed their test of mixing."""
    evidence = (
        f"tables made with {check.longer_sweeps} sweeps differ from the run's, made with "
        f"{check.sweeps}, by {check.largest_difference} standard errors (limit {check.limit})"
        if check.pilot_settled is not False
        else "some flows moved too slowly in the pilot run, or not at all"
    )
    return (
        f"The tables have not mixed: {evidence}. The flows may be biased, and more draws will not "
        "help. Merge very small zones, or give only one margin."
    )


def _rhat_limit(series: int, *, chains: int, draws: int) -> float:
    """The highest R-hat to accept: 1.01, or what the worst of so many series reaches by chance.

    Split R-hat is a one-way analysis of variance, so this is an F quantile with Bonferroni's
    correction. It is taken with one effective draw in two.
    """
    if draws // chains < _SHORTEST_COMPARED_CHAIN:
        return np.inf
    halves = 2 * chains
    length = max(draws / halves / 2, 2)
    ratio = fdtri(halves - 1, halves * (length - 1), 1 - _FALSE_ALARMS / (2 * series))
    return max(_RHAT_LIMIT, float(np.sqrt(1 + (ratio - 1) / length)))


def _chain_warnings(details: Mapping[str, Mapping[str, float]], rhat_limit: float) -> list[str]:
    """The warnings on the variables with the worst R-hat and the least ESS, if they fall short."""
    warnings = []
    worst = max(details, key=lambda name: details[name]["rhat_max"])
    rhat = details[worst]["rhat_max"]
    if rhat > rhat_limit:
        warnings.append(
            f"The run has not converged: its chains disagree about {worst} (R-hat {rhat:.3f}, "
            f"limit {rhat_limit:.3f}). Do not rely on it; ask for more draws."
        )
    slowest = min(details, key=lambda name: details[name]["ess_min"])
    ess = details[slowest]["ess_min"]
    if ess < _ESS_TARGET:
        warnings.append(
            f"The run is too short to show that it has converged: {slowest} has as few as "
            f"{ess:.0f} effective draws (ESS), and steady intervals need {_ESS_TARGET}. "
            "Ask for more draws."
        )
    return warnings


# Notes and warnings: written into the summary, and read back.


def summarise_remarks(
    account: Account, remarks: Sequence[Remark], terms: Callable[[str], str]
) -> dict[str, Any]:
    """The keys `warnings`, `notes` and `account` of summary.json.

    The notes hold every sentence once, the weightiest first: warnings, what was left out, other
    notes, and which columns were read. `terms` rewords the options that a sentence names.
    """
    warnings = [*account.warnings, *texts(remarks, "warning")]
    readings = [entry.reading for entry in account.entries if entry.reading]
    other_notes = [text for text in texts(remarks) if text not in readings]
    notes = dict.fromkeys([*warnings, *account.sentences, *other_notes, *readings])
    return {
        "warnings": list(map(terms, warnings)),
        "notes": list(map(terms, notes)),
        "account": [
            _account_row(entry, note, terms)
            for entry, note in zip(account.entries, account.by_entry(), strict=True)
        ],
    }


def _account_row(entry: Entry, note: str | None, terms: Callable[[str], str]) -> dict[str, Any]:
    """One input's row of the summary's `account`, as JSON values reworded by `terms`."""
    omissions = [
        {key: value for key, value in omission._asdict().items() if key != "unit"}
        | {"share": entry.share(omission), "option": omission.option and terms(omission.option)}
        | {"text": entry.text(omission), "is_doubtful": entry.is_doubtful(omission)}
        for omission in entry.omissions
    ]
    sentences = {"not_used": entry.not_used, "note": note}
    worded = {key: text and terms(text) for key, text in sentences.items()}
    return entry._asdict() | {"omissions": omissions} | worded


def remarks_of(summary: Mapping[str, Any]) -> list[Remark]:
    """A summary's notes as records: warnings, then `LEFT_OUT` notes, other notes and readings.

    The warnings are those on the inputs and the model. See also `convergence_warnings`.
    """
    notes = summary["notes"]
    account = summary.get("account", ())
    warnings = set(summary["warnings"])
    left_out = {row["note"] for row in account}
    readings = {row["reading"] for row in account}
    classified = warnings | left_out | readings
    return [
        *(warning(text) for text in notes if text in warnings),
        *(Remark(text, topic=LEFT_OUT) for text in notes if text in left_out),
        *(Remark(text) for text in notes if text not in classified),
        *(Remark(text, "reading") for text in notes if text in readings),
    ]


def convergence_warnings(summary: Mapping[str, Any]) -> list[str]:
    """A summary's warnings on convergence, which are the only ones not among its notes."""
    return [text for text in summary["warnings"] if text not in summary["notes"]]
