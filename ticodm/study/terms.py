"""Naming the keys of a city's file where a message names the command line's options.

The library always writes an option as its flag, so each flag is looked up in a table that follows
from the declared inputs. This module is apart from `job` because runs import it, and would
otherwise be drawn again whenever `job` changed.
"""

import re
from typing import NamedTuple

from ticodm.inputs.declaration import CHANGES, MAY_BE_FACTORS, OPTIONS, TYPES, choices

_NUMBER = r"\d+(?:\.\d+)?"
_ENTRY = r"[\w.]+=[^\s]*\w"  # of a mapping, such as origins.zone=NAME
# A flag, and the word after it, which may be its value.
_FLAG = re.compile(rf"(?<![\w-])--([a-z]+(?:-[a-z]+)*)(?: ({_ENTRY}|[a-z-]+|{_NUMBER}))?")


class _Spelling(NamedTuple):
    """How a message writes one option for the author of a city's file."""

    alone: str  # in place of the flag
    with_value: str = ""  # in place of the flag and its value, which goes at %s
    values: str = ""  # a regular expression for the words that are values of it


def _key(key: str, values: str = "", where: str = "") -> _Spelling:
    """The spelling of a plain `key: value`. `where` says which section holds it."""
    return _Spelling(f"`{key}`{where}", f"`{key}: %s`{where}", values)


def _declared_spelling(name: str) -> _Spelling:
    """The spelling of a field of `Inputs`, from its type and its `Option`."""
    option = OPTIONS[name]
    key = option.city_key or name
    if TYPES[name] is bool:
        return _Spelling(f"`{key}: true`")
    if option.entry:
        return _Spelling(f"`{key}`", f"`{key}: {{%s}}`", _ENTRY)
    return _key(key, _NUMBER if option.between else "|".join(choices(name)))


_RUN_OPTIONS = " in a run's `options`"
_SPELLINGS = {
    **{name: _key(name) for name in CHANGES},
    **{name: _declared_spelling(name) for name in OPTIONS},
    "factors": _key("factors", "|".join(MAY_BE_FACTORS)),
    # A city's `area` only cuts its files, unless it says that they cover its surroundings too.
    "area": _Spelling("`surroundings: true`"),
    "network": _Spelling("`network` or `osm`"),
    # These are settings of a run, and not inputs.
    "draws": _key("draws", r"\d+"),
    "prior": _key("prior", "world", _RUN_OPTIONS),
    "prior_scale": _key("prior_scale", where=_RUN_OPTIONS),
}


def in_city_terms(message: str) -> str:
    """The message with each flag as a city's key: `--balance origins` is `balance: origins`.

    A flag that has no key is left as it is.
    """
    return _FLAG.sub(_translate, message)


def _translate(match: re.Match[str]) -> str:
    """The text for one match of `_FLAG`. A next word that is not the flag's value is kept."""
    flag, next_word = match.groups()
    spelling = _SPELLINGS.get(flag.replace("-", "_"))
    if spelling is None:
        return match[0]
    if next_word is None:
        return spelling.alone
    if re.fullmatch(spelling.values, next_word):
        return spelling.with_value % next_word.replace("=", ": ", 1)
    return f"{spelling.alone} {next_word}"
