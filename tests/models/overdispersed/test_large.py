"""The path for large tables, forced on a small one and held to the dense path."""

from dataclasses import replace

import numpy as np
import pytest

from tests.models.overdispersed.towns import declare, sample, town
from tests.oracles import STANDARD_ERRORS
from ticodm import InputError
from ticodm.evidence.bands import Bands
from ticodm.evidence.base_table import BaseTable
from ticodm.evidence.survey import Survey
from ticodm.models.overdispersed.model import Overdispersed, prior_of
from ticodm.models.overdispersed.prior import expectation
from ticodm.models.overdispersed.prior.fitted import load_prior
from ticodm.models.registry import make_sampler
from ticodm.posterior.run import run_sampler
from ticodm.problem.constraints import make_constraints
from ticodm.remarks import texts
from ticodm.tables import pair_list

PROBLEM, TABLE = town(24, 2000, exponent=2.0)


def force(monkeypatch):
    monkeypatch.setattr(expectation, "_MANY_CELLS", 0)
    monkeypatch.setattr(pair_list, "_LISTED_PAIRS", 0)
    monkeypatch.setattr(pair_list, "_GROUP_SIZE", 5)


@pytest.mark.parametrize("kind", ["both", "rows", "columns", "total", "none"])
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
        assert ours.std() / theirs.std() == pytest.approx(1, abs=0.2)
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
    problem = declare(PROBLEM, table, kind, known & support).with_support(support)
    result = run_sampler(make_sampler("overdispersed", problem), tmp_path, draws=8, seed=0)
    assert problem.constraints.admits(result.variable("table"))
    assert "The table is large" in " ".join(result.summary["notes"])
    check = result.summary["table_check"]
    assert check["passed"] if kind == "both" else check is None


def test_what_needs_every_cell_is_refused_at_once_if_memory_is_short(monkeypatch):
    force(monkeypatch)
    monkeypatch.setattr(expectation, "_BYTES_PER_LISTED_PAIR", 1e15)
    Overdispersed(PROBLEM)
    with pytest.raises(InputError, match=r"With over 4 trips a cell, 576 cells .* GB"):
        Overdispersed(declare(PROBLEM, 2 * TABLE))


def evidence(kind):
    """Of a table that is unlike the prior's, so that there is much to learn."""
    rng = np.random.default_rng(0)
    table = rng.poisson((TABLE + 0.1) * np.exp(np.outer(*rng.normal(0, 0.6, (2, 24)))) * 0.8)
    everywhere, zones, near = np.ones((24, 24), bool), np.arange(24), PROBLEM.cost < 1.5
    lengths = np.column_stack([(table * each).sum(1) for each in (near, ~near)]) + 0.0
    found = {
        "base": BaseTable(rng.poisson(table) * 1.0, zones, zones, everywhere, 0.5),
        "survey": Survey(rng.binomial(table, 0.3), everywhere),
        "bands": Bands(lengths + 0.01, np.array([1.5]), False, ("a", "b"), zones, are_bins=True),
    }
    known = (rng.random((24, 24)) < 0.3) & (kind == "cells")
    return declare(
        PROBLEM, table, known=known, observations=(found[kind],) if kind in found else ()
    )


@pytest.mark.parametrize("kind", ["cells", "base", "survey", "bands"])
def test_every_kind_of_evidence_teaches_what_it_does_with_every_pair(monkeypatch, kind):
    problem = evidence(kind)
    dense = Overdispersed(problem).expected_table()
    given = problem.constraints
    plain = make_constraints(
        (24, 24), origin_totals=given.origin_totals, destination_totals=given.destination_totals
    )
    prior = Overdispersed(replace(PROBLEM, constraints=plain)).expected_table()
    force(monkeypatch)
    assert len(prior_of(problem, load_prior(), shorten=True).field.pairs.grouped) > 24
    sampler = make_sampler("overdispersed", problem)
    assert "The table is large" in " ".join(texts(sampler.remarks))
    tables = sampler.advance(np.random.default_rng(0), {}, 100)["table"]
    assert given.admits(tables)
    for mean in (tables.mean(0), sampler.fit.expected_table()):
        assert np.std((mean - dense)[given.free]) < 0.4 * np.std((prior - dense)[given.free])
