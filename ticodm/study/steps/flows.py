"""Reading a true table, and taking its margins."""

from pathlib import Path

import numpy as np

from ticodm.files.atomic import atomic_path
from ticodm.files.ids import in_order
from ticodm.files.lookup import read_lookup
from ticodm.files.ons import read_flows
from ticodm.problem.constraints import check_size
from ticodm.problem.truth import align_truth
from ticodm.study.area import Area
from ticodm.study.totals import Totals, save_totals


def read_truth(
    *,
    flows: Path,
    lookup: Path | None = None,
    area: Area,
    column: str | None,
    totals: Path,
    truth: Path,
) -> None:
    """Write the margins, which every step may read, apart from the table, which few may."""
    levels = None if lookup is None else read_lookup(lookup)
    origins = area.zones(levels, area.origin_level)
    destinations = area.zones(levels, area.destination_level)
    pairs = read_flows(
        flows,
        origins=origins,
        destinations=destinations,
        lookup=levels,
        origin_level=area.origin_level,
        destination_level=area.destination_level,
        column=column,
    )
    origins = origins or in_order(pairs["origin"].unique())
    destinations = destinations or in_order(pairs["destination"].unique())
    check_size((len(origins), len(destinations)))
    table = align_truth(pairs, origins, destinations)
    margins = table.sum(1).tolist(), table.sum(0).tolist(), int(table.sum())
    notes = list(pairs.attrs["notes"])
    save_totals(Totals(origins, destinations, str(flows), str(flows), *margins, notes), totals)
    with atomic_path(truth) as partial:
        np.save(partial, table)
