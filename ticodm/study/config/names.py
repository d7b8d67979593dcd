"""The names that become paths and wildcards, as regular expressions."""

import re

from pydantic import AfterValidator

CITY = r"[a-z][a-z0-9_-]*"
# A city's name is also a target and a folder of results/, so it cannot be one of these.
RESERVED = (
    *("all", "chain", "constraints", "download", "experiment", "experiments", "facilities"),
    *("flows", "jobs", "kernels", "margins", "metrics", "prior", "priors", "problem"),
    *("replication", "sample", "scores", "validation", "zones"),
)
COST = r"[a-z][a-z0-9]*"
CORRECTIONS = ("none", "share", "ripley")
# Any cost can be had under another edge correction, as `network-ripley`.
COST_VARIANT = rf"{COST}(?:-(?:{'|'.join(CORRECTIONS)}))?"
KINDS = ("none", "total", "rows", "columns", "both")
# A kind, then the percentage of true cells that is known, or `cells` for the city's own.
# Last comes `coarse` if the city's coarse flows bind the table too.
COARSE = "coarse"
CLOSED = rf"(?:{'|'.join(KINDS)})(?:[1-9][0-9]?|cells)?(?:{COARSE})?"
# Totals that count the trips across the boundary: the city's own, or the published tables.
OPEN_KINDS = ("open", "published")
CLOSED_KIND = "closed"
_RECIPE_PARTS = r"(?:\.cells)?(?:\.segments)?(?:\.traffic)?"
RECIPE = rf"{COST_VARIANT}(?:_(?:{'|'.join(OPEN_KINDS)}))?{_RECIPE_PARTS}"
CONSTRAINTS = rf"(?:{CLOSED}|{'|'.join(OPEN_KINDS)})"


def split_constraints(name: str) -> tuple[str, str]:
    """The kind and the known cells: `both10` gives ("both", "10") and `rows` ("rows", "")."""
    kind = next(kind for kind in (*KINDS, *OPEN_KINDS) if name.startswith(kind))
    return kind, name.removeprefix(kind).removesuffix(COARSE)


def matching(pattern: str, expected: str) -> AfterValidator:
    """A check on text, whose message says in words what is expected."""

    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(f"expected {expected}, not {text!r}")
        return text

    return AfterValidator(check)
