"""Which group each zone is in, from a lookup of any number of columns."""

from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import unmatched
from ticodm.inputs.lookups import as_lookup, column_named
from ticodm.problem.zones import Side


def groups_of(
    data: Any, side: Side, end: str, groups: set[str], groups_source: str, notes: list[str]
) -> dict[str, str]:
    """The group of each zone of one `end`, and of the lookup's other zones of that level.

    Unless the user named them, the columns are those that hold these zones and these `groups`.
    """
    lookup = as_lookup(data)
    source, choice, zones = lookup.attrs["source"], lookup.attrs["choice"], set(side.ids)
    columns = [lookup.iloc[:, k] for k in range(lookup.shape[1])]
    held = [set(column.unique()) for column in columns]
    named = column_named(lookup, getattr(choice, end) or choice.value)
    candidates = [k for k in range(len(columns)) if k != named]
    place = column_named(lookup, choice.zone)
    if place is None or not zones & held[place]:
        place = max(candidates, key=lambda k: len(zones & held[k]))
    missing = [zone for zone in side.ids if zone not in held[place]]
    if missing and zones <= groups:
        notes.append(f"The {end}s are groups of the coarse flows themselves.")
        return {zone: zone for zone in side.ids}
    if missing:
        raise unmatched(missing, source=side.source, lacking=source, available=sorted(held[place]))
    own = lookup[columns[place].isin(zones).to_numpy()]
    if named is None:
        named = _group_column(own, place, groups, choice)
    if not own.iloc[:, named].isin(groups).any():
        if zones & groups:
            notes.append(f"The {end}s are groups of the coarse flows themselves.")
            return {zone: zone for zone in side.ids}
        wanted = list(own.iloc[:, named].unique())
        raise unmatched(wanted, source=source, lacking=groups_source, available=sorted(groups))
    links = pd.DataFrame({"zone": columns[place], "group": columns[named]}).drop_duplicates()
    links = links[(links["group"] != "") & (links["zone"] != "")]
    _check_links(links[links["zone"].isin(zones)], side, source)
    names = [_label(lookup, k, zones) for k in (place, named)]
    notes.append(f"In {Path(source).name}, the {end}s are {names[0]} and their groups {names[1]}.")
    return dict(zip(links["zone"], links["group"], strict=True))


def _group_column(own: pd.DataFrame, place: int, groups: set[str], choice: Choice) -> int:
    """The column that puts most of the zones in one of the groups."""
    others = [k for k in range(own.shape[1]) if k != place]
    hits = {k: own.iloc[:, k].isin(groups).sum() for k in others}
    best = [k for k in others if hits[k] == max(hits.values())]
    differ = any((own.iloc[:, k] != own.iloc[:, best[0]]).any() for k in best)
    if differ and hits[best[0]]:
        raise InputError(
            f"{own.attrs['source']} has several columns that could be the groups: "
            f"{list_some(own.columns[best])}. Name one with {choice.option()}."
        )
    return best[0]


def _check_links(links: pd.DataFrame, side: Side, source: str) -> None:
    if (split := links["zone"].duplicated()).any():
        raise InputError(
            f"{source} puts {list_some(links['zone'][split].unique())} in more than one group. "
            "Each zone must lie in one: use an exact-fit or best-fit lookup."
        )
    if blank := sorted(set(side.ids) - set(links["zone"])):
        raise InputError(f"{source} gives no group for {list_some(blank)}. Put each in one.")


def _label(lookup: pd.DataFrame, k: int, zones: set[str]) -> str:
    has_heading = not (lookup.attrs["is_file"] and zones & set(lookup.columns))
    return f"`{lookup.columns[k]}`" if has_heading else f"column {k + 1}"
