"""The path for large tables, forced on a small one and held to the dense path."""

import numpy as np
import pytest
from scipy.stats import iqr

from tests.models.overdispersed.towns import declare, sample, town
from tests.oracles import STANDARD_ERRORS
from ticodm import InputError
from ticodm.models.overdispersed.inference import large
from ticodm.models.overdispersed.model import Overdispersed
from ticodm.posterior.run import run_sampler
from ticodm.tables import pair_list

PROBLEM, TABLE = town(24, 2000, exponent=2.0)


def force(monkeypatch):
    monkeypatch.setattr(large, "LARGE_CELLS", 0)
    monkeypatch.setattr(pair_list, "_LISTED_PAIRS", 0)
    monkeypatch.setattr(pair_list, "_GROUP_SIZE", 5)


@pytest.mark.parametrize("kind", ["both", "rows", "total", "none"])
def test_means_and_spreads_agree_with_the_dense_path(monkeypatch, kind):
    problem, count = declare(PROBLEM, TABLE, kind, jobs=TABLE.sum(0) + 1.0), 600
    dense = sample(problem, count)["table"]
    force(monkeypatch)
    listed = sample(problem, count)["table"]
    assert problem.constraints.admits(listed) and not np.array_equal(listed, dense)
    small = dense.mean(0) < 1
    assert small.mean() > 0.2
    # Each path's pilot leaves its medians a few percent out, and small cells are simplified.
    for cells in (small, np.eye(24, dtype=bool), ~small & ~np.eye(24, dtype=bool)):
        ours, theirs = (np.log1p(tables[:, cells].sum(1)) for tables in (listed, dense))
        error = np.sqrt((ours.var() + theirs.var()) / count)
        assert abs(ours.mean() - theirs.mean()) < STANDARD_ERRORS * error + 0.03
        assert iqr(ours) / iqr(theirs) == pytest.approx(1, abs=0.2)
    ours, theirs = (np.log1p(tables[:, ~small]) for tables in (listed, dense))
    assert np.median(ours.std(0) / theirs.std(0)) == pytest.approx(1, abs=0.07)
    assert np.corrcoef(ours.mean(0), theirs.mean(0))[0, 1] > 0.99


@pytest.mark.filterwarnings("ignore::ticodm.errors.ConvergenceWarning")
@pytest.mark.parametrize("kind", ["both", "rows", "total"])
def test_known_cells_a_support_and_empty_zones_hold(monkeypatch, tmp_path, kind):
    force(monkeypatch)
    support = PROBLEM.cost < 3
    table = TABLE * support
    table[3], table[:, 5] = 0, 0
    known = np.eye(24, dtype=bool) | (np.arange(24) == 7)[:, None]
    problem = declare(PROBLEM, table, kind, known & support, support=support)
    result = run_sampler(
        "overdispersed", Overdispersed(problem), problem, tmp_path, draws=8, seed=0
    )
    assert problem.constraints.admits(result.variable("table"))
    assert "does not learn from them" in " ".join(result.summary["notes"])
    check = result.summary["table_check"]
    assert check["passed"] if kind == "both" else check is None


def test_what_needs_every_cell_is_refused_at_once_if_memory_is_short(monkeypatch):
    force(monkeypatch)
    monkeypatch.setattr(large, "_DENSE_BYTES_PER_CELL", 1e15)
    Overdispersed(PROBLEM)
    with pytest.raises(InputError, match=r"With destination totals alone, all 576 cells .* GB"):
        Overdispersed(declare(PROBLEM, TABLE, "columns"))
