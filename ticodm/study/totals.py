"""A city's zones and totals, as the first step leaves them for the others.

The Snakefile reads them to size its jobs, so this module loads no numerical library.
"""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

from ticodm.files.writing import write_text


@dataclass(frozen=True)
class CityTotals:
    """Zone ids in the order of every matrix, and the totals that are known."""

    origins: list[str]
    destinations: list[str]
    origin_source: str  # the raw file that lists the origins, for messages
    destination_source: str
    origin_totals: list[int] | None
    destination_totals: list[int] | None
    total: int | None
    flows: dict[str, Any] | None = None  # `Provenance.to_dict` of a true table that gave them

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of origins and of destinations."""
        return len(self.origins), len(self.destinations)


def save_totals(totals: CityTotals, path: Path) -> None:
    """Write the totals as JSON."""
    write_text(path, json.dumps(asdict(totals)))


def load_totals(path: Path) -> CityTotals:
    """The totals that `save_totals` wrote."""
    return CityTotals(**json.loads(path.read_bytes()))
