"""Carrying counts from the MSOAs of 2011 to those of 2021."""

from pathlib import Path

import pandas as pd

from ticodm.errors import InputError
from ticodm.files.ids import unmatched
from ticodm.files.omissions import extended, omission
from ticodm.files.tabular.grid import read_grid

OLD, NEW = "MSOA11CD", "MSOA21CD"


def carried(counts: pd.Series, lookup: str | Path) -> pd.Series:
    """Counts on the new zones. Merged zones are summed, and a split one is shared equally."""
    header, *rows = read_grid(lookup).cells.tolist()
    links = pd.DataFrame(rows, columns=[name.upper() for name in header])
    if not {OLD, NEW} <= set(links):
        raise InputError(f"{lookup} needs the columns {OLD} and {NEW}. Get the lookup again.")
    links, source = links[[OLD, NEW]].drop_duplicates(), counts.attrs["source"]
    if absent := sorted(set(links[OLD]) - set(counts.index)):
        raise unmatched(absent, source=str(lookup), lacking=source, available=list(counts.index))
    parts = links.groupby(OLD)[NEW].transform("size")
    moved = (links[OLD].map(counts) / parts).groupby(links[NEW].rename("zone")).sum()
    note = f"{Path(source).name} is carried from the zones of 2011 to those of 2021."
    is_split, is_linked = (counts.index.isin(own) for own in (links[OLD][parts > 1], links[OLD]))
    kinds = (
        ("zones of 2011 that were split", counts[is_split], "their parts, in equal shares"),
        (f"zones that are not in {Path(lookup).name}", counts[~is_linked], None),
    )
    found = [
        omission(what, own.index, own.sum(), moved_to=to) for what, own, to in kinds if len(own)
    ]
    attrs = {"read": float(counts.sum())} | counts.attrs
    moved.attrs = extended(attrs, notes=[note], omissions=found)
    return moved
