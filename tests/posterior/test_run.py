import json
import resource
import signal
import subprocess
import sys
import threading
import time
import tracemalloc
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely

from tests.oracles import small_problem
from ticodm import ConvergenceWarning, InputError, open_posterior, reconstruct
from ticodm.errors import StorageError
from ticodm.evidence.averages import MeanCost
from ticodm.models.registry import make_sampler
from ticodm.models.sampler import CELLS, Fit, Sampler
from ticodm.posterior import checkpoint, posterior, store
from ticodm.posterior.problem_format import load_problem, problem_digest, save_problem
from ticodm.posterior.run import run_chain, run_sampler
from ticodm.posterior.summary import convergence_verdict
from ticodm.problem.space import Space, ZoneGeometry
from ticodm.support.diagnostics import rhat_and_ess

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")

PROBLEM = replace(
    small_problem((3, 3), origins=[9, 14, 7], destinations=[6, 10, 14], cells={(0, 1): 4}),
    space=Space.between(("007", "=1+1", "Ynys Môn, <b>"), ("d0", "d1", "d2")),
)


class Walk(Fit):
    """A fit with a memory, whose draws are easy to make slow, stuck or broken."""

    def __init__(self, shape=(3, 3), memory=0.3, pause=0.0, blocks_left=np.inf):
        self.dimensions = {"table": CELLS, "level": ()}
        self.shape, self.memory, self.pause, self.blocks_left = shape, memory, pause, blocks_left

    def start(self, rng):
        return {"level": rng.normal(size=1)}

    def advance(self, rng, state, draws):
        time.sleep(self.pause)
        self.blocks_left -= 1
        if self.blocks_left < 0:
            raise KeyboardInterrupt
        levels = np.empty(draws)
        for draw in range(draws):
            state["level"] = self.memory * state["level"] + (1 - self.memory) * rng.normal()
            levels[draw] = state["level"][0]
        return {"level": levels, "table": rng.poisson(50, (draws, *self.shape))}


class Afresh(Walk):
    """Independent draws. Its blocks wait for one another, in groups of `together`."""

    draws_are_independent = True

    def __init__(self, together=1, **options):
        super().__init__(**options)
        self.meeting = threading.Barrier(together, timeout=60)

    def advance(self, rng, state, draws):
        self.meeting.wait()
        return super().advance(rng, dict(state), draws)


def run(folder, fit=None, problem=PROBLEM, **options):
    options = {"draws": 800, "seed": 3} | options
    return run_sampler(Sampler("walk", problem, fit or Walk()), folder, **options)


def same_draws(first, second):
    return all(np.array_equal(first.variable(name), second.variable(name)) for name in first.names)


def start_process(folder, **popen):
    script = "from tests.posterior.test_run import *; run(sys.argv[1], Walk(pause=0.02))"
    return subprocess.Popen([sys.executable, "-c", script, folder], stderr=subprocess.PIPE, **popen)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    return run(tmp_path_factory.mktemp("unbroken"))


@pytest.mark.parametrize("form", ["tuned", "paper"])
def test_the_draws_depend_on_the_seed_and_not_on_cores_or_jobs(tmp_path, form):
    quick = {"burn_in": 100, "thin": 2}
    sampler = make_sampler("harris-wilson", PROBLEM, noise="low", form=form, paper_settings=quick)
    one_core = run_sampler(sampler, tmp_path / "a", draws=240, seed=3)
    run_chain(sampler, tmp_path / "b", 2, draws=240, seed=3)
    assert same_draws(one_core, run_sampler(sampler, tmp_path / "b", draws=240, seed=3, cores=3))
    assert not same_draws(one_core, run_sampler(sampler, tmp_path / "c", draws=240, seed=4))
    assert PROBLEM.constraints.admits(one_core.variable("table"))


def test_independent_blocks_take_more_cores_than_chains_and_give_the_same_draws(tmp_path):
    in_chains = Afresh()
    in_chains.draws_are_independent = False
    expected = run(tmp_path / "a", in_chains)
    assert same_draws(expected, run(tmp_path / "b", Afresh(together=8), cores=8))

    with pytest.raises(KeyboardInterrupt):
        run(tmp_path / "c", Afresh(blocks_left=12))
    next(tmp_path.glob("c/checkpoint/*/chain-1-*2.npz")).unlink()
    assert same_draws(expected, run(tmp_path / "c", Afresh(blocks_left=6), cores=3))


def test_many_independent_draws_are_diagnosed_on_a_sample_of_flows(tmp_path, monkeypatch):
    monkeypatch.setattr("ticodm.posterior.flows._DIAGNOSED_VALUES", 2400)
    sampled, chain = run(tmp_path / "a", Afresh()), run(tmp_path / "b")
    assert chain.summary["diagnostics_cover"] == "every flow and parameter"
    assert "one flow in 3" in sampled.summary["diagnostics_cover"]
    _, ess = rhat_and_ess(sampled.variable("table"))
    found = sampled.summary["diagnostics"]["table"]
    assert [found["ess_min"], found["ess_median"]] == pytest.approx(sorted(np.diag(ess))[:2])


def test_the_three_files_agree(unbroken):
    assert sorted(path.name for path in unbroken.folder.iterdir()) == [
        "flows.csv",
        "posterior.nc",
        "summary.json",
    ]
    tables = unbroken.variable("table")
    flows = pd.read_csv(unbroken.folder / "flows.csv", dtype={"origin": str})
    assert flows["mean"].to_numpy() == pytest.approx(tables.mean((0, 1)).ravel())
    assert np.array_equal(flows[["lower", "upper"]].T, np.reshape(unbroken.interval(), (2, -1)))
    assert list(flows["origin"][::3]) == ["007", "'=1+1", "Ynys Môn, <b>"]
    assert np.array_equal(unbroken.draw(203), tables[1, 3])
    assert tuple(unbroken.mean().index) == PROBLEM.origins
    summary = json.loads((unbroken.folder / "summary.json").read_text())
    assert summary["seed"] == 3 and summary["cpu_seconds"] > 0
    assert 0.99 < summary["rhat_max"] < 1.05 and 200 < summary["ess_min"] < 800


def test_xarray_and_arviz_read_the_posterior(unbroken):
    import arviz_stats.base

    with unbroken.to_datatree() as tree:
        table = tree.posterior["table"]
        assert table.dims == ("chain", "draw", "origin", "destination")
        assert table.dtype.kind == "i"
        assert np.array_equal(table.sel(origin="007")[0, 0], unbroken.draw().loc["007"])
        ess = arviz_stats.base.array_stats.ess(tree.posterior["level"].values)
    assert ess == pytest.approx(unbroken.summary["diagnostics"]["level"]["ess_min"])


@pytest.mark.parametrize("draws", [1, 7, 50, 101, 1000])
def test_draws_counts_all_chains(tmp_path, draws):
    assert run(tmp_path, draws=draws).variable("level").size == draws


def test_chains_that_disagree_get_a_plain_warning(tmp_path):
    with pytest.warns(ConvergenceWarning) as caught:
        result = run(tmp_path, Walk(memory=0.999))
    assert "has not converged" in str(caught[0].message) and "level" in str(caught[0].message)
    assert not result.summary["converged"]
    assert run(tmp_path, Walk(memory=0), draws=2000).summary["converged"]


def test_four_draws_are_called_too_few_and_not_in_disagreement():
    found = rhat_and_ess(np.array([[0, 0, 1, 1]]))
    (warning,) = convergence_verdict({"table": found}, chains=1, draws=4)["warnings"]
    assert "too short" in warning


def test_an_interrupted_run_resumes_and_keeps_the_older_result(tmp_path, unbroken):
    older = run(tmp_path, seed=9).variable("table")
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path, Walk(blocks_left=6))
    assert np.array_equal(open_posterior(tmp_path).variable("table"), older)
    last = max(tmp_path.glob("checkpoint/*/chain-1-*"))
    last.write_bytes(last.read_bytes()[:100])
    assert same_draws(unbroken, run(tmp_path, Walk(blocks_left=11)))


def test_a_killed_process_resumes(tmp_path, unbroken):
    process = start_process(tmp_path)
    while len(list(tmp_path.glob("checkpoint/*/chain-*"))) < 7 and process.poll() is None:
        time.sleep(0.002)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    with pytest.raises(InputError, match="has not finished"):
        open_posterior(tmp_path)
    assert same_draws(unbroken, run(tmp_path, Walk(blocks_left=13)))


def test_a_second_run_on_a_busy_folder_is_refused_and_harms_nothing(tmp_path, unbroken):
    class Interrupted(Walk):
        def start(self, rng):
            with pytest.raises(StorageError, match="Another run is writing"):
                run(tmp_path)
            return super().start(rng)

    assert same_draws(unbroken, run(tmp_path, Interrupted()))


def test_a_flow_too_large_to_store_is_refused_and_never_wrapped(tmp_path):
    class Huge(Walk):
        def advance(self, rng, state, draws):
            kept = super().advance(rng, state, draws)
            kept["table"][-1, 0, 0] = 2**31
            return kept

    with pytest.raises(InputError, match="above the limit"):
        run(tmp_path, Huge())
    with pytest.raises(InputError, match="above the limit"):
        reconstruct(jobs={"a": 2e9}, cost={("a", "a"): 1.0}, draws=100)


@pytest.mark.parametrize("limit", [4000, 20_000, 42_000])
def test_a_full_disk_gives_a_clear_error_and_keeps_the_draws(tmp_path, unbroken, limit):
    process = start_process(
        tmp_path, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (limit, limit))
    )
    last_line = process.communicate()[1].decode().splitlines()[-1]
    assert process.returncode == 1
    assert "StorageError: Could not write" in last_line and "posterior.nc" in last_line
    assert not list(tmp_path.rglob("*.nc"))
    assert same_draws(unbroken, run(tmp_path, Walk(blocks_left=0)))


def test_draws_that_cannot_fit_on_disk_are_refused_first(tmp_path):
    with pytest.raises(InputError, match="of disk"):
        run(tmp_path, Walk(blocks_left=0), small_problem((1500, 1500), total=2e9), draws=10**7)


def test_summaries_come_in_pieces_whose_size_ignores_the_draws(tmp_path, monkeypatch):
    problem = small_problem((40, 50), total=100_000)
    whole = run(tmp_path / "whole", Walk((40, 50)), problem, draws=1000)
    monkeypatch.setattr(posterior, "VALUES_PER_PIECE", 20_000)
    monkeypatch.setattr(store, "VALUES_PER_PIECE", 20_000)
    monkeypatch.setattr(checkpoint, "_CELLS_PER_BLOCK", 100_000)
    tracemalloc.start()
    pieced = run(tmp_path / "pieced", Walk((40, 50)), problem, draws=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole.variable("table").nbytes / 2
    assert (pieced.folder / "flows.csv").read_text() == (whole.folder / "flows.csv").read_text()


def test_a_problem_survives_storage(tmp_path):
    shapes = shapely.buffer(shapely.points([[0, 0], [5, 0], [9, 3]]), 2)
    geometry = ZoneGeometry("EPSG:27700", shapes, shapes[::-1], np.ones((3, 2)), np.zeros((3, 2)))
    problem = replace(
        PROBLEM, geometry=geometry, observations=(MeanCost(4, 0.1),), notes=("Für alle",)
    )
    save_problem(problem, tmp_path / "problem.nc")
    loaded = load_problem(tmp_path / "problem.nc")
    assert problem_digest(loaded) == problem_digest(problem) != problem_digest(PROBLEM)
    assert (loaded.notes, loaded.observations) == (problem.notes, problem.observations)
    assert shapely.equals(loaded.geometry.destination_shapes, shapes[::-1]).all()


def test_other_files_are_not_taken_for_a_result(tmp_path, unbroken):
    with pytest.raises(InputError, match="does not exist"):
        open_posterior(tmp_path)
    (tmp_path / "posterior.nc").write_bytes(unbroken.path.read_bytes()[:5000])
    with pytest.raises(InputError, match="damaged"):
        open_posterior(tmp_path)
    with pytest.raises(InputError, match="0 to 799"):
        unbroken.draw(800)
