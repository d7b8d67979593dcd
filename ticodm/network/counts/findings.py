"""What the user is told of a file of counts."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ticodm.errors import list_some
from ticodm.files.provenance import Omission, Provenance, omission
from ticodm.remarks import Kind, Remark


class Findings:
    """The notes, warnings and omissions of one file, gathered while it is read or placed."""

    def __init__(self, source: str) -> None:
        self.source = source
        self.remarks: list[Remark] = []
        self.omissions: list[Omission] = []

    def note(self, finding: str) -> None:
        """Say what was assumed. A `finding` is a sentence with no capital and no full stop."""
        self._say(finding, "note")

    def warn(self, finding: str) -> None:
        """Say why the counts may be wrong."""
        self._say(finding, "warning")

    def without(
        self,
        rows: pd.DataFrame,
        is_dropped: pd.Series,
        what: str,
        *,
        names: str | None = "name",
        advice: str | None = None,
    ) -> pd.DataFrame:
        """The rows less some, which the account lists by their column `names`.

        The index is the row of the file. With `advice`, losing more than a few rows is a warning.
        """
        if is_dropped.any():
            dropped = rows[is_dropped]
            labels = dropped[names].unique() if names else ()
            self.omissions.append(omission(what, labels, dropped.index.nunique(), option=advice))
        return rows[~is_dropped]

    def added_to(self, provenance: Provenance) -> Provenance:
        """The provenance with all that was found."""
        remarks = (*provenance.remarks, *self.remarks)
        return replace(provenance, remarks=remarks).extended(omissions=self.omissions)

    def _say(self, finding: str, kind: Kind) -> None:
        self.remarks.append(Remark(f"{Path(self.source).name}: {finding}.", kind))


def some_of(names: Iterable[object]) -> str:
    """The first few of the distinct names, for a message."""
    return list_some(map(str, dict.fromkeys(names)))
