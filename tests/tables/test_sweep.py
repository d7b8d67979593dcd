from threading import Event

import numpy as np

from ticodm.problem.constraints import make_constraints
from ticodm.tables import fisher
from ticodm.tables.space import table_space


def test_the_first_table_to_need_completing_changes_no_draw(monkeypatch):
    monkeypatch.setattr(fisher, "_NEEDS_COMPLETION", Event())
    space = table_space(make_constraints((2, 2), origin_totals=[3, 1], destination_totals=[1, 3]))
    # Worms cannot fill the second, as it is not balanced and all but bars the crossing trips.
    intensities = np.array([[[1, 1], [1, 1]], [[1, 1e-90], [1e-90, 1]]])

    def draw():
        kept, sums = np.zeros((2, 20, 2), np.int64), (np.array([0, 1, 3]), np.array([0, 0, 1]))
        fisher.run_table_chains(np.random.default_rng(0), space, intensities, 1, 1, *sums, kept)
        return kept

    first = draw()
    assert fisher._NEEDS_COMPLETION.is_set()
    assert (first[..., 1] == 3).all() and np.array_equal(first, draw())
