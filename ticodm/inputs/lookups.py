"""Lookups between two systems of zones, as columns of ids."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice
from ticodm.files.ids import id_texts
from ticodm.files.omissions import extended, omission

_ENDS = {"groups": ("zone", "group"), "base_zones": ("old zone", "new zone")}


def as_lookup(data: Any, choice: Choice | None = None) -> pd.DataFrame:
    """A dictionary, Series or frame as columns of ids under their headings.

    A file's first row stays among the ids, as it may be no heading.
    """
    attrs = dict(getattr(data, "attrs", {}))
    choice = choice or Choice("groups")
    if "choice" in attrs and choice == Choice(choice.input):
        return data
    source, (first, second) = attrs.setdefault("source", f"`{choice.input}`"), _ENDS[choice.input]
    if isinstance(data, Mapping):
        if all(isinstance(each, Mapping) for each in data.values()):
            data = {(zone, to): share for zone, own in data.items() for to, share in own.items()}
        data = pd.Series(list(data.values()), pd.Index(list(data), dtype=object), dtype=object)
    if isinstance(data, pd.Series) and data.index.nlevels == 2:
        names = [own or usual for own, usual in zip(data.index.names, (first, second), strict=True)]
        data = data.rename_axis(names).to_frame(data.name or "factor")
    elif isinstance(data, pd.Series) and data.index.nlevels == 1:
        data = data.explode().rename_axis(data.index.name or first).to_frame(data.name or second)
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise InputError(
            f"{source} must give the {second} of each {first}: a dictionary, a Series indexed by "
            "zone, or a frame with two columns."
        )
    is_file = attrs.pop("may_have_heading", False)
    frame = pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]])
    has_ids = frame.index.names != [None] or frame.index.dtype.kind not in "iu"
    if not is_file and (has_ids or frame.shape[1] == 1):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.shape[1] < 2:
        raise InputError(f"{source} needs two columns: the {first}, and its {second}.")
    cells = np.column_stack([id_texts(frame.iloc[:, k]) for k in range(frame.shape[1])])
    if is_file and (top := int(np.argmax((cells != "").sum(axis=1) > 1))):
        attrs = extended(attrs, omissions=[omission("titles", map("".join, cells[:top]))])
        cells = cells[top:]
    lookup = pd.DataFrame(cells, columns=cells[0] if is_file else frame.columns.astype(str))
    lookup.attrs = attrs | {"choice": choice, "is_file": is_file}
    return lookup


def column_named(lookup: pd.DataFrame, name: str | None) -> int | None:
    if name is None:
        return None
    found = [k for k, own in enumerate(lookup.columns) if own.casefold() == name.casefold()]
    if len(found) != 1:
        raise InputError(
            f"{lookup.attrs['source']} needs exactly one column named {name!r}. "
            f"Its headings are: {list_some(lookup.columns, 12)}."
        )
    return found[0]
