"""Naming the keys of a city's file where a message names the command's options."""

import re

from ticodm.inputs.declaration import OPTIONS, TYPES, choices
from ticodm.inputs.scenario import CHANGES, MAY_BE_FACTORS

_FLAG = re.compile(r"(?<![\w-])--([a-z]+(?:-[a-z]+)*)(?: ([\w.]+=[^\s]*\w|[a-z-]+|\d+(?:\.\d+)?))?")


def in_city_terms(message: str) -> str:
    return _FLAG.sub(_as_key, message)


def _as_key(match: re.Match[str]) -> str:
    name, word = match[1].replace("-", "_"), match[2] or ""
    if name == "draws":
        return f"`draws: {word}`" if word.isdigit() else f"`draws` {word}".strip()
    if name in ("prior", "prior_scale"):
        named = f"`{name}: {word}`" if word == "world" else f"`{name}`"
        return f"{named} in a run's `options` {word * (word != 'world')}".strip()
    if name in CHANGES and name not in OPTIONS:
        return f"`{name}: {word}`" if word in MAY_BE_FACTORS else f"`{name}` {word}".strip()
    if name not in OPTIONS:
        return match[0]
    if name == "network":
        return f"`network` or `osm` {word}".strip()
    key = "surroundings" if name == "area" else OPTIONS[name].city_key or name
    if OPTIONS[name].entry and "=" in word:
        return f"`{key}: {{{word.replace('=', ': ', 1)}}}`"
    if word in choices(name) or (OPTIONS[name].between and word[:1].isdigit()):
        return f"`{key}: {word}`"
    switch = ": true" if TYPES[name] is bool or name == "area" else ""
    return f"`{key}{switch}` {word}".strip()
