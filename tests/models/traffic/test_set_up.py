"""A run's set-up is saved as it goes, and gives the same draws however it ran."""

import numpy as np
import pytest
from click.testing import CliRunner

import ticodm
from tests.cli.test_reconstruct import PromptBar
from tests.recorded import cases as town
from ticodm.cli import main
from ticodm.models import set_up
from ticodm.models.set_up import SetUp
from ticodm.models.traffic import fitting
from ticodm.models.traffic.fitting import ROUNDS
from ticodm.network import routes

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
KINDS = {"counts": town.COUNTED, "assigned": {"assign": True}}


@pytest.fixture(scope="module")
def run(files):
    def run(kind, **more):
        inputs = town.ENDS | KINDS[kind] | {"network": files / "town_net.tntp", "cores": 1}
        return ticodm.reconstruct(**inputs | more, draws=4)

    return run


@pytest.fixture(scope="module")
def whole(run):
    return {kind: run(kind) for kind in KINDS}


@pytest.fixture
def interrupt(run, tmp_path, monkeypatch):
    """Stop a run once it has saved so many times. Returns the file that it left."""

    def interrupt(kind, saves, **more):
        save, done = SetUp.save, []

        def save_and_stop(self, arrays):
            done.append(save(self, arrays))
            if len(done) == saves:
                raise KeyboardInterrupt

        with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
            patch.setattr(SetUp, "save", save_and_stop)
            run(kind, out=tmp_path, **more)
        (saved,) = (tmp_path / "checkpoint").iterdir()
        return saved

    return interrupt


def assert_same_draws(one, other):
    assert one.names == other.names
    for name in one.names:
        np.testing.assert_array_equal(one.variable(name), other.variable(name), name)
    assert one.links().equals(other.links()) and one.summary["notes"] == other.summary["notes"]


@pytest.mark.parametrize(
    ("kind", "saves"), [("assigned", 1), ("counts", 1), ("counts", ROUNDS - 1)]
)
def test_an_interrupted_set_up_resumes_from_its_saved_rounds(
    run, whole, interrupt, tmp_path, monkeypatch, kind, saves
):
    interrupt(kind, saves)
    rounds = []  # each starts with a save
    monkeypatch.setattr(SetUp, "save", lambda self, arrays: rounds.append(arrays["done"]))
    monkeypatch.setattr(fitting, "assign_day", lambda *_: pytest.fail("routes were sought again"))
    assert_same_draws(run(kind, out=tmp_path), whole[kind])
    assert rounds == ([*range(saves - 1, ROUNDS)] if kind == "counts" else [])
    assert not (tmp_path / "checkpoint").exists()


DAMAGES = {
    "empty": lambda whole: b"",
    "cut short": lambda whole: whole[: len(whole) // 2],
    "overwritten": lambda whole: whole[:900] + b"x" * 200 + whole[1100:],
}


@pytest.mark.parametrize("damage", DAMAGES)
def test_a_damaged_save_is_ignored(run, whole, interrupt, tmp_path, damage):
    saved = interrupt("assigned", 1)
    saved.write_bytes(DAMAGES[damage](saved.read_bytes()))
    assert_same_draws(run("assigned", out=tmp_path), whole["assigned"])
    assert not saved.exists()


def test_a_save_is_not_used_for_other_counts(run, whole, interrupt, tmp_path):
    interrupt("counts", 2, counts=town.COUNTS | {"11": 300})
    assert_same_draws(run("counts", out=tmp_path), whole["counts"])


def test_the_command_shows_the_progress_of_the_set_up(files, tmp_path, monkeypatch, capsys, run):
    monkeypatch.setattr(set_up, "tqdm", PromptBar)
    monkeypatch.chdir(tmp_path)
    town.RESIDENTS.rename("trips").to_csv("origins.csv", index_label="zone")
    (tmp_path / "counts.csv").write_text("link_id,count\n1,140\n11,265\n")
    words = "reconstruct --origins origins.csv --counts counts.csv --draws 0 --cores 1 --out run"
    result = CliRunner().invoke(main, [*words.split(), "--network", str(files / "gmns")])
    assert result.exit_code == 0 and "Finding routes" in result.stderr
    assert "Fitting the counts" in result.stderr and f"{ROUNDS}/{ROUNDS}" in result.stderr
    run("assigned")
    assert not capsys.readouterr().err  # a call from Python is quiet


def test_the_draws_do_not_depend_on_the_cores(run, monkeypatch):
    monkeypatch.setattr(routes, "_VERTICES_AT_ONCE", 250)  # so that the cores share some batches
    assert_same_draws(run("counts", cores=1), run("counts", cores=2))
