"""Emme's text matrices: `t matrices`, `a matrix=mf01 name 0 description`, then `1 2: 26 3: 48`.

A line that starts with c is a comment. Those with d, a and m delete, add and modify a matrix.
"""

import re
from array import array
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.matrices.matrix import Matrix, number
from ticodm.support.arrays import Floats

_RECORD = re.compile(r"([adm])\s+(?:matrix\s*=\s*)?(m[fods]\S*)(.*)", re.IGNORECASE)
_FIELD = re.compile(r"""(?:(\w+)\s*=\s*)?("[^"]*"|'[^']*'|\S+)""")
_ALL = 0  # Emme numbers its zones from 1


@dataclass
class _Entry:
    name: str = ""
    default: float = 0
    is_summed: bool = False  # with the default "incr", a repeated pair adds up
    blocks: list[list[int]] = field(default_factory=list)  # the lines under each of its records


def read_emme(lines: list[str], source: str, choice: Choice) -> Matrix:
    entries = _entries(lines, source)
    key = _chosen(entries, source, choice)
    entry = entries[key]
    blocks = [_cells(lines, block, source) for block in entry.blocks]
    zones = np.unique(np.concatenate([np.unique(pairs) for pairs, _ in blocks]))
    zones = zones[zones != _ALL]
    if not len(zones):
        raise InputError(f"{source} names no zone in {key}. Export the matrix with its cells.")
    values = np.full((len(zones), len(zones)), np.nan)
    for pairs, own in blocks:
        _fill(values, zones, pairs, own, source, is_summed=entry.is_summed)
    notes = [f"the Emme matrix {_title(key, entry)}"]
    if unlisted := int(np.isnan(values).sum()):
        values[np.isnan(values)] = entry.default
        notes.append(
            f"{Path(source).name}: the {unlisted:,} pairs of its zones that it does not list have "
            f"its default value, {entry.default:g}."
        )
    ids = [str(zone) for zone in zones]
    others = tuple(_title(other, own) for other, own in entries.items() if other != key)
    return Matrix(tuple(notes), values, ids, ids, others=others)


def _title(key: str, entry: _Entry) -> str:
    return f"{key} ({entry.name})" if entry.name else key


def _entries(lines: list[str], source: str) -> dict[str, _Entry]:
    entries: dict[str, _Entry] = {}
    block: list[int] | None = None
    for line, whole in enumerate(lines, 1):
        text = whole.strip()
        if not text or text[0] in "cC/" or re.match(r"t\s+matrices", text, re.IGNORECASE):
            continue
        if record := _RECORD.match(text):
            action, key = record[1].lower(), re.sub(r"(?<=^m.)0+(?=\d)", "", record[2].lower())
            if action == "d":
                block = None
                entries.pop(key, None)
                continue
            if action == "a" and key in entries:
                raise InputError(f"{source}, line {line} adds {key} again. Give it another number.")
            block = []
            entries.setdefault(key, _declared(record[3])).blocks.append(block)
        elif block is None:
            raise InputError(
                f"{source}, line {line} belongs to no matrix. Put a line such as "
                "'a matrix=mf01 trips 0' above it."
            )
        else:
            block.append(line)
    return entries


def _declared(text: str) -> _Entry:
    """The name and the default value, by keyword or by position."""
    fields = [(key.lower(), value.strip("\"'")) for key, value in _FIELD.findall(text)]
    plain = [value for key, value in fields if not key]
    name = dict(fields).get("name") or (plain.pop(0) if plain else "")
    default = dict(fields).get("default") or (plain[0] if plain else "0")
    try:
        return _Entry(name, float(default))
    except ValueError:  # the description, or "incr"
        return _Entry(name, is_summed=default.lower().startswith("incr"))


def _chosen(entries: dict[str, _Entry], source: str, choice: Choice) -> str:
    full = [key for key in entries if key.startswith("mf")]
    if not full:
        raise InputError(f"{source} holds no full matrix (mf). Export one from Emme.")
    wanted = re.sub(r"(?<=^mf)0+(?=\d)", "", (choice.value or "").lower())
    found = [key for key in full if not wanted or wanted in (key, entries[key].name.lower())]
    if len(found) != 1:
        have = list_some((_title(key, entries[key]) for key in full), 12)
        raise InputError(f"{source} holds the matrices {have}. Name one with {choice.option()}.")
    return found[0]


def _cells(lines: list[str], block: list[int], source: str) -> tuple[np.ndarray, Floats]:
    pairs, values = array("q"), array("d")
    for line in block:
        text = lines[line - 1].partition("/")[0].lower()
        origin, *rest = text.replace(":", " ").split() or [""]
        zones = [str(_ALL) if zone == "all" else zone for zone in (origin, *rest[::2])]
        is_paired = rest and len(rest) % 2 == 0 and text.count(":") in (0, len(rest) // 2)
        is_numbered = all(zone.isdecimal() and len(zone) < 19 for zone in zones)
        if not (is_paired and is_numbered) or "0" in (origin, *rest[::2]):
            raise InputError(
                f"{source}, line {line} should be an origin and then 'destination: value', with "
                "zone numbers from 1 or 'all'. Export the matrix by zone, and not by group."
            )
        for zone, value in zip(zones[1:], rest[1::2], strict=True):
            pairs.extend((int(zones[0]), int(zone)))
            values.append(number(value, source, line))
    return np.asarray(pairs).reshape(-1, 2), np.asarray(values)


def _fill(
    values: Floats,
    zones: np.ndarray,
    pairs: np.ndarray,
    own: Floats,
    source: str,
    *,
    is_summed: bool,
) -> None:
    """Enter the cells in order, so that a later one replaces what `all` gave it."""
    places, is_wide = np.searchsorted(zones, pairs), (pairs == _ALL).any(1)
    repeated = pd.Index(places[~is_wide] @ [len(zones), 1]).duplicated()
    if repeated.any() and not is_summed:
        origin, destination = pairs[~is_wide][repeated][0]
        raise InputError(
            f"{source}: the pair {origin} to {destination} is repeated. Give each pair once, or "
            "write incr as the default value to add them up."
        )
    wide = np.flatnonzero(is_wide)
    for run in np.split(np.arange(len(own)), np.union1d(wide, wide + 1)):
        at: Any = tuple(places[run].T)
        if len(run) and is_wide[run[0]]:
            ends = zip(pairs[run[0]], places[run[0]], strict=True)
            at = tuple(slice(None) if zone == _ALL else slice(k, k + 1) for zone, k in ends)
        values[at] = np.nan_to_num(values[at]) if is_summed else own[run]
        if is_summed:
            np.add.at(values, at, own[run])
