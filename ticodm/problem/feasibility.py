"""Whether any table fits both margins around the known cells, decided by maximum flow."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import breadth_first_order, maximum_flow

from ticodm.arrays import Ints, Mask
from ticodm.errors import InputError, list_some


def fill_margins(
    rows: Ints,
    columns: Ints,
    free: Mask,
    origins: Sequence[str] = (),
    destinations: Sequence[str] = (),
) -> Ints:
    """A table with these margins and trips in the free cells only, if there is one."""
    n_rows, n_columns = free.shape
    source, sink = n_rows + n_columns, n_rows + n_columns + 1
    i, j = np.nonzero(free)
    tails = np.concatenate([i, np.full(n_rows, source), n_rows + np.arange(n_columns)])
    heads = np.concatenate([n_rows + j, np.arange(n_rows), np.full(n_columns, sink)])
    capacities = np.concatenate([np.full(len(i), rows.sum()), rows, columns]).astype(np.int32)
    graph = csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))
    result = maximum_flow(graph, source, sink)
    if result.flow_value == rows.sum():
        return result.flow[:n_rows, n_rows:source].toarray().astype(np.int64)

    # The origins still reachable from the source send more than their destinations can take.
    reached = breadth_first_order((graph - result.flow) > 0, source, return_predecessors=False)
    senders = np.sort(reached[reached < n_rows]).tolist()
    takers = np.flatnonzero(free[senders].any(0)).tolist()
    raise InputError(
        "No table meets both margins and the known cells. After the known cells, origins "
        f"{list_some(origins[k] if origins else k for k in senders)} must still send "
        f"{rows[senders].sum():,} trips, but their free cells reach only destinations "
        f"{list_some(destinations[k] if destinations else k for k in takers)}, with room for "
        f"{columns[takers].sum():,}. Correct or drop some known cells of these zones."
    )
