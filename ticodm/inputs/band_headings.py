"""The grammar of a band's heading, and the edges that a set of such headings gives."""

import re
import unicodedata
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import lru_cache
from itertools import pairwise
from math import inf
from typing import NamedTuple

# Each unit's spellings, the unit that it is given in beside others, and its size in that.
_UNITS = {
    "kilometres": ("kms?|kilomet(re|er)s?", "kilometres", 1),
    "metres": ("m|met(re|er)s?", "kilometres", 1e-3),
    "miles": ("mi|miles?", "miles", 1),
    "minutes": ("mins?|minute[ns]?", "minutes", 1),
    "seconds": ("s|secs?|seconds?", "minutes", 1 / 60),
    "hours": ("h|hrs?|hours?", "minutes", 60),
}
# The words for "less", "more", "to" and "not", and those that mean nothing.
_SYMBOLS = {
    "<": r"<|less|fewer|shorter|under|below|within|most|max(imum)?|upto|lt|le|lte|unter|moins",
    ">": r">|\+|more|greater|longer|further|farther|higher|over|above|beyond|least|plus|up|upwards?"
    r"|gt|ge|gte|inf(inity)?|∞|über|mehr|ab",
    "-": r"-|to|until|through|bis|tot",
    "!": r"not?",
    "": r"than|and|or|but|at|of|from|between|equal|und|trips?|band|dist(ance)?|length|time|cost",
}
_NUMBER = r"[1-9]\d{0,2}(?:,\d{3})+(?!\d)(?:\.\d+)?|\d+(?:[.,]\d+)?(?:e\+\d+)?|\.\d+"
_TOKEN = re.compile(rf"({_NUMBER})|([^\W\d_]+|[-<>+∞%])")
_INTERVAL = re.compile(r"[\[(\]] *(-?)([\d.e+]+|inf) *[,;] *([\d.e+]+|inf) *[\])\[]", re.IGNORECASE)
# N is a number. The rest stand for "less", "more" and "to".
_BETWEEN = re.compile(r">?N>?-?<{0,2}N<?")
_BELOW = re.compile(r"(<|-)+N|N<")
_ABOVE = re.compile(r">+-?N|N-?>+|N-")


class Band(NamedTuple):
    """A range of distance or cost, as a heading gives it. `high` may be infinite."""

    low: float
    high: float
    unit: str | None = None
    words: frozenset[str] = frozenset()  # those that the grammar does not know
    is_range: bool = False  # both ends are written


@lru_cache(maxsize=4096)
def parse_band(heading: str) -> Band | None:
    """The band of a heading such as "2-5", "under 2 km" or "[0, 2)", or None if it is none."""
    numbers = list[float]()
    units = dict[int, str]()
    pattern = ""
    words = set[str]()
    loose = None
    for number, word in _TOKEN.findall(_plain(heading)):
        if number:
            is_grouped = re.match(r"[1-9]\d{0,2},\d{3}(?!\d)", number)
            numbers.append(float(number.replace(",", "" if is_grouped else ".")))
            pattern += "N"
            continue
        unit = unit_of(word)
        symbol = _symbol(word)
        if unit:
            loose = loose or unit
            units.setdefault(len(numbers) - 1, unit)
        elif symbol is not None:
            pattern += symbol
        else:
            words.add(word)
    pattern = pattern.replace("!>", "<").replace("!<", ">")
    number_units = [units.get(k, units.get(1, loose)) for k in range(len(numbers))]
    if len(numbers) == 2 and number_units[0] != number_units[1]:
        (_, first, one), (_, second, other) = (_UNITS[str(unit)] for unit in number_units)
        if first != second:
            return None
        numbers = [numbers[0] * one, numbers[1] * other]
        number_units = [first]
    if _BETWEEN.fullmatch(pattern):
        low, high = numbers
    elif _BELOW.fullmatch(pattern):
        low = 0
        high = numbers[0]
    elif _ABOVE.fullmatch(pattern):
        low = numbers[0]
        high = inf
    else:
        return None
    is_range = len(numbers) == 2 and "<" not in pattern and ">" not in pattern
    return (
        Band(float(low), high, number_units[0], frozenset(words), is_range) if low < high else None
    )


def _plain(heading: str) -> str:
    """A heading in lower case with plain signs, and without any numbering or prefix."""
    text = unicodedata.normalize("NFKC", heading).lower()
    text = _INTERVAL.sub(lambda match: f" {0 if match[1] else match[2]}-{match[3]} ", text)
    text = re.sub("[‐-―−~]|\\.{2,}", "-", text).replace("≤", "<").replace("≥", ">")
    text = re.sub(r"\bup[ _]to\b", "upto", text)
    # A hyphen that leads to a word, or from one to the first number, is no range.
    text = re.sub(r"^(\D*[^\W\d])-(?=\d)", r"\1 ", text)
    text = re.sub(r"-(?=[^\W\d])", " ", text)
    return re.sub(r"^(?:[a-z]\)|[a-z]\.|\d+[.):]) +|^.*(?:!!|: )(?=.*\d)", "", text)


def _symbol(word: str) -> str | None:
    """The symbol in `_SYMBOLS` that a word stands for, or None if it is unknown."""
    return next((symbol for symbol, words in _SYMBOLS.items() if re.fullmatch(words, word)), None)


def unit_of(word: str) -> str | None:
    """The unit that a word spells, such as "kilometres" for km, or None."""
    return next((unit for unit, (words, *_) in _UNITS.items() if re.fullmatch(words, word)), None)


def bands_among(names: Mapping[int, str]) -> dict[int, Band]:
    """The bands of the headings that form one set. Of "0-2" and "0-2 %", only the plainer does."""
    attempts = {k: parse_band(name) for k, name in names.items()}
    parsed = {k: band for k, band in attempts.items() if band}
    kinds = Counter(band.words for band in parsed.values())
    usual = min(
        kinds, key=lambda words: (kinds[words] < 2, len(words), -kinds[words]), default=None
    )
    rivals = [
        words
        for words in kinds
        if words != usual and kinds[words] > 1 and len(words) == len(usual or ())
    ]
    bands = {k: band for k, band in parsed.items() if band.words in (usual, *rivals)}
    spans = [in_common_unit(band) for band in bands.values()]
    for k, band in parsed.items():
        span = in_common_unit(band)
        if all(span.high <= other.low or other.high <= span.low for other in spans):
            bands[k] = band
    return dict(sorted(bands.items()))


def in_common_unit(band: Band) -> Band:
    """A band in kilometres, miles or minutes, whichever its own unit converts to."""
    _, unit, size = _UNITS.get(band.unit or "", ("", None, 1))
    return band._replace(low=band.low * size, high=band.high * size, unit=unit)


def band_edges(bands: Sequence[Band]) -> list[float] | None:
    """The edges of sorted bands, or None unless they run from 0 with no gap or overlap.

    Bands such as 5-9 and 10-14 hold rounded figures, and meet at the rounder of the two.
    """
    pairs = list(pairwise(bands))
    gaps = [round(after.low - before.high, 9) for before, after in pairs]
    step = max(gaps)
    is_even = all(
        gap == step or (gap == 0 and not (before.is_range and after.is_range))
        for gap, (before, after) in zip(gaps, pairs, strict=True)
    )
    # Among such narrow bands as 0-1 and 2-3, a gap of 1 is more likely a band that is missing.
    is_rounded = step in (1, 0.1, 0.01, 0.001) and all(b.high - b.low > step for b in bands)
    if not (is_even and (step == 0 or is_rounded) and bands[0].low in (0, step)):
        return None
    edges = [
        before.high if step and round(before.high / step) % 5 == 0 else after.low
        for before, after in pairs
    ]
    return [0.0, *edges, bands[-1].high]
