"""The codes and spellings of a file's directions, as the words that matching knows."""

import re

import pandas as pd

from ticodm.network.counts.findings import Findings
from ticodm.network.matching import BACKWARD, BOTH, FORWARD, compass_bearing, sense

_SIGNS = {"1": FORWARD, "+1": FORWARD, "-1": BACKWARD, "0": BOTH}
# The Federal Highway Administration's Traffic Monitoring Guide. 9 and 0 are two ways together.
_FEDERAL = dict(
    zip("1234567890", ["n", "ne", "e", "se", "s", "sw", "w", "nw", BOTH, BOTH], strict=True)
)
_FROM_TO = re.compile(r"([a-z]+) ?(-|–|->|>|→| to ) ?([a-z]+)")
_AXES = {(0, 180), (90, 270)}  # N-S and E-W, which may also name a road's two ways together


def plain_directions(directions: pd.Series, roads: pd.Series, findings: Findings) -> pd.Series:
    """Each direction as a sense, as degrees such as `90°`, or else as a label in lower case.

    What a number or "N-S" means is told from all the file's directions. `roads` has a number for
    each row's place, whatever its direction.
    """
    labels = directions.str.lower()
    meanings = _numbers(labels, roads, findings) | _from_to(set(labels), findings)

    def plain(label: str) -> str:
        meaning = meanings.get(label, label)
        bearing = compass_bearing(meaning)
        return sense(meaning) or (meaning if bearing is None else f"{bearing % 360:g}°")

    return labels.map({label: plain(label) for label in set(labels)})


def _numbers(labels: pd.Series, roads: pd.Series, findings: Findings) -> dict[str, str]:
    """What the file's whole numbers stand for, unless they are degrees."""
    is_number = labels.str.fullmatch(r"[+-]?\d+")
    numbers = set(labels[is_number])
    if not numbers or any(abs(int(number)) > 9 for number in numbers):
        return {}
    of_roads = labels[is_number].groupby(roads[is_number]).agg(frozenset)
    if numbers <= set(_SIGNS) and frozenset("01") not in set(of_roads):
        if "0" in numbers:
            findings.note("the direction 0 is both ways, as 1 is forward and -1 is backward")
        return _SIGNS
    one_way = [sorted(map(int, codes - {"9", "0"})) for codes in of_roads]
    are_opposite = all(len(codes) < 2 or codes == [codes[0], codes[0] + 4] for codes in one_way)
    if numbers <= set(_FEDERAL) and numbers - set("012") and are_opposite:
        findings.note("its directions are the US federal codes: 1 is north, 3 is east, and so on")
        return _FEDERAL
    return {number: f"direction {number}" for number in numbers}


def _from_to(labels: set[str], findings: Findings) -> dict[str, str]:
    """The heading of each label such as "S-N", unless all are "N-S" or "E-W" and so are two-way."""
    ends = {}
    for label in labels:
        words = _FROM_TO.fullmatch(label)
        bearings = words and (compass_bearing(words[1]), compass_bearing(words[3]))
        if words and bearings and None not in bearings:
            ends[label] = words[3], bearings in _AXES and words[2] in "-–"
    if ends and all(is_axis for _, is_axis in ends.values()):
        findings.note("the directions N-S and E-W are both ways, as none is S-N or W-E")
        return dict.fromkeys(ends, BOTH)
    if ends:
        findings.note("a direction such as S-N is from the south to the north")
    return {label: heading for label, (heading, _) in ends.items()}
