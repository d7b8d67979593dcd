"""What the `direction` of a count says."""

import re

BOTH, FORWARD, BACKWARD = "both", "forward", "backward"
_POINTS = "n nne ne ene e ese se sse s ssw sw wsw w wnw nw nnw"
_WORDS = {
    BOTH: "both|bothways|bothdirections|twoway|2way|bidirectional|c|combined|all|total|ns|ew",
    FORWARD: "forwards?|fwd|ab|ft",
    BACKWARD: "backwards?|bwd|reverse|ba|tf",
}


def compass_bearing(direction: str) -> float | None:
    """Degrees clockwise from north, from such as `NE`, `northbound`, `SB` or `135`."""
    if re.fullmatch(r"\d+(\.\d*)?°?", direction):
        degrees = float(direction.rstrip("°"))
        return degrees if degrees <= 360 else None
    letters = re.sub(r"(north|south|east|west)", lambda word: word[0][0], _bare(direction))
    letters, points = re.sub(r"(bound|wards?|b)$", "", letters), _POINTS.split()
    return 22.5 * points.index(letters) if letters in points else None


def sense(direction: str) -> str | None:
    """Both ways, or one way along a link as its file lists it; or None if it says neither."""
    if direction in ("1", "+1", "+", "-1"):
        return BACKWARD if direction == "-1" else FORWARD
    return next((key for key in _WORDS if re.fullmatch(_WORDS[key], _bare(direction))), None)


def _bare(direction: str) -> str:
    return re.sub(r"[\W_]", "", direction.lower())
