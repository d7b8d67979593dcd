"""A true table that only scores a reconstruction, and may cover only some of its origins."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ticodm.census.lodes import Zoning, block_headings, read_lodes_flows, zoning_of
from ticodm.census.lodes_crosswalk import crosswalk_beside, with_links
from ticodm.census.ons import read_flows
from ticodm.errors import list_some
from ticodm.files.columns import choice_of
from ticodm.inputs.account import notes_on
from ticodm.inputs.labelled import as_pairs
from ticodm.inputs.rounding import rounded_pairs
from ticodm.problem.constraints import FREE
from ticodm.support.arrays import Ints


def read_true_table(
    path: Path,
    origins: Sequence[str],
    destinations: Sequence[str],
    *,
    sent: Any = None,
    columns: Mapping[str, Any] | None = None,
    round: bool = False,
    zoning: Zoning | None = None,
    **levels: Any,
) -> tuple[Ints, list[str]]:
    """The counts, with FREE for an origin that has no row, and notes on what was read.

    An origin that is known to send nothing (`sent`) needs no row. `levels` are for `read_flows`.
    A LODES file is summed to `zoning`, or else to the zones, by a crosswalk if one is beside it.
    """
    choice, zones = choice_of("truth", columns), [*origins, *destinations]
    own = zoning_of(zones, "the reconstruction") if block_headings(path) else None
    if own is not None:
        own = with_links(own, zoning) if zoning else crosswalk_beside(own, [path])[0]
        flows = read_lodes_flows(path, own, choice)
    else:
        sides: dict[str, Any] = {"origins": origins, "destinations": destinations}
        flows = read_flows(path, column=choice, whole=not round, partial=True, **sides, **levels)
    flows = rounded_pairs(flows, "truth") if round else flows
    table = as_pairs(flows, "truth", counts=True).on(origins, destinations, 0).astype(np.int64)
    unlisted = np.isin(origins, flows.attrs["unlisted"])
    unlisted &= True if sent is None else np.asarray(sent) > 0
    table[unlisted] = FREE
    notes = notes_on(flows)
    if unlisted.any():
        notes.append(
            f"{path.name} has no rows for {unlisted.sum():,} of the {len(origins):,} origins "
            f"({list_some(np.array(origins)[unlisted], 3)}), so they are left out of the scores."
        )
    if absent := flows.attrs.get("no_column"):
        table[:, np.isin(destinations, absent)] = FREE
        notes.append(f"{path.name} has no column for {list_some(absent)}, which is not scored.")
    return table, notes
