"""Reading a user's own assignment: the share of each pair's trips that uses each link."""

from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.provenance import source_of
from ticodm.files.tabular.grid import Grid, read_grid
from ticodm.files.tabular.headed import headed
from ticodm.inputs.count_columns import LINK_HEADINGS
from ticodm.inputs.labelled import RouteShareRows

_ZONE = "(zone|taz)?(id|no)?"
_SHARE_HEADINGS = {
    "value": ("(route|link)?(share|proportion|fraction)s?", "pija|prop|p"),
    "origin": (f"(origin|orig|o|i){_ZONE}", "fromzone(id|no)?"),
    "destination": (f"(destination|dest|d|j){_ZONE}", "tozone(id|no)?"),
    **LINK_HEADINGS,
}
_ROUNDING = 1e-4  # by which the shares of a pair's routes may add up to more than one


def read_route_shares(assignment: Any, choice: Choice) -> RouteShareRows:
    """The share of each pair's trips that uses each link, from a file or a frame.

    A link with nodes and no id is given the id `from-to`.
    """
    source = source_of(assignment, choice.input)
    rows = assignment
    if isinstance(assignment, str | PathLike):
        source = str(assignment)
        rows = read_grid(Path(assignment))
    elif isinstance(assignment, pd.Series):
        rows = assignment.to_frame("share")
    if not isinstance(rows, Grid | pd.DataFrame):
        raise InputError(
            f"{source} must be a file or a frame, not this {type(assignment).__name__}."
        )
    table = headed(rows, source, choice, _SHARE_HEADINGS)
    for part in ("value", "origin", "destination"):
        if part not in table:
            raise table.lacks(f"a column headed {part.replace('value', 'share')}", part)
    nodes = ["from_node", "to_node"] if "from_node" in table and "to_node" in table else []
    if not (nodes or "link_id" in table):
        raise table.lacks("a column headed link_id", "link_id")
    link = ["link_id"] if "link_id" in table else []
    parts = [*link, *nodes, "origin", "destination"]
    frame = pd.DataFrame({part: table.texts(part) for part in parts})
    for part in parts:
        table.refuse(frame[part] == "", part, "is no id. Fill it in")
    shares = table.numbers("value")
    is_share = (shares >= 0) & (shares <= 1 + _ROUNDING)
    table.refuse(~is_share, "value", "is not between 0 and 1. Give a share of the pair's trips")
    table.refuse(
        frame.duplicated(),
        "value",
        "is a second share for its link and pair. Add up the shares of the routes that use a link",
    )
    if "link_id" not in table:
        frame.insert(0, "link_id", frame["from_node"] + "-" + frame["to_node"])
    frame["share"] = np.minimum(shares, 1)
    return RouteShareRows(table.provenance("shares"), frame)
