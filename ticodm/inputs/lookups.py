"""Lookups between two systems of zones, as columns of ids."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from ticodm.errors import InputError
from ticodm.files.columns import Choice
from ticodm.files.ids import id_texts


def as_lookup(data: Any, choice: Choice | None = None) -> pd.DataFrame:
    """A dictionary, Series or frame as columns of ids under their headings.

    A file's first row stays among the ids, as it may be no heading.
    """
    attrs = dict(getattr(data, "attrs", {}))
    if "choice" in attrs and choice in (None, Choice("groups")):
        return data
    source = attrs.setdefault("source", "`groups`")
    if isinstance(data, Mapping):
        data = pd.Series(list(data.values()), pd.Index(list(data), dtype=object), dtype=object)
    if isinstance(data, pd.Series):
        data = data.rename_axis(data.index.name or "zone").to_frame(data.name or "group")
    if not isinstance(data, pd.DataFrame) or data.empty:
        raise InputError(
            f"{source} must give the group of each zone: a dictionary, a Series indexed by zone, "
            "or a frame with a column of each."
        )
    is_file = attrs.pop("may_have_heading", False)
    frame = pd.DataFrame(data.loc[:, [dtype.name != "geometry" for dtype in data.dtypes]])
    has_ids = frame.index.names != [None] or frame.index.dtype.kind not in "iu"
    if not is_file and (has_ids or frame.shape[1] == 1):
        frame = frame.reset_index(allow_duplicates=True)
    if frame.shape[1] < 2:
        raise InputError(f"{source} needs two columns: the zone, and its group.")
    cells = np.column_stack([id_texts(frame.iloc[:, k]) for k in range(frame.shape[1])])
    lookup = pd.DataFrame(cells, columns=cells[0] if is_file else frame.columns.astype(str))
    lookup.attrs = attrs | {"choice": choice or Choice("groups"), "is_file": is_file}
    return lookup
