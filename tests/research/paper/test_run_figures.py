from dataclasses import replace

import numpy as np
import pytest

from tests.oracles import small_problem
from ticodm.errors import InputError
from ticodm.figures.style import figure_style
from ticodm.models.harris_wilson.interaction import intensity_at, make_interaction
from ticodm.models.sampler import CELLS, Fit, Sampler
from ticodm.posterior import posterior as reading
from ticodm.posterior.run import run_sampler
from ticodm.problem.space import Space
from ticodm.research.paper import figures
from ticodm.research.paper.runs import CityRuns, ShownRun, in_words
from ticodm.research.steps.paper import draw_runs
from ticodm.study.config.city_inputs import FIGURES, figure_targets, shown_runs
from ticodm.study.config.loading import load_study
from ticodm.tables.conditional import ConditionalTables

TRUTH = np.array([[30, 4, 9], [3, 28, 4], [2, 5, 42], [16, 13, 7]])
LABELS = {"model": "harris-wilson", "constraints": "rows10", "intensity": "total", "noise": "high"}


class NearTheSizes(Fit):
    """Stands for the joint model: a log attraction 0.1 above the observed, and exact tables."""

    is_markov_chain = False

    def __init__(self, problem):
        self.problem = problem
        self.dimensions = {"table": CELLS, "intensity": CELLS, "alpha": (), "beta": ()}
        self.dimensions["log_attraction"] = ("destination",)
        self.settings = {"intensity": "total", "noise": "high"}
        self.settings |= dict.fromkeys(["beta_scale", "kappa", "delta"])

    def advance(self, rng, state, draws):
        model = make_interaction(self.problem, **self.settings)
        x, (alpha, beta) = model.log_sizes + 0.1, rng.uniform(0.5, 1.5, (2, draws))
        means = [intensity_at(model, x, *p, self.problem.trips) for p in np.c_[alpha, beta]]
        source = ConditionalTables(self.problem.constraints, means[0])
        cells = {
            "intensity": np.stack(means),
            "table": np.stack([source.draw(rng, m) for m in means]),
        }
        return cells | {"alpha": alpha, "beta": beta, "log_attraction": np.tile(x, (draws, 1))}


def made_run(folder, truth, draws):
    problem = small_problem(truth.shape, origins=truth.sum(1), cells={(2, 1): truth[2, 1]})
    origins = (r"$\bad{$", *problem.origins[1:])
    problem = replace(problem, space=Space.between(origins, problem.destinations))
    sampler = Sampler("joint", problem, NearTheSizes(problem))
    return ShownRun(run_sampler(sampler, folder, draws=draws, seed=0), **LABELS)


@pytest.fixture(scope="module")
def run(tmp_path_factory):
    return made_run(tmp_path_factory.mktemp("run"), TRUTH, 400)


@pytest.fixture(autouse=True)
def _style():
    with figure_style():
        yield


@pytest.mark.parametrize("name", FIGURES)
def test_each_figure_is_written_as_png_and_pdf(name, run, tmp_path):
    truth = tmp_path / "truth.npy" if name == "heat_maps" else None
    np.save(tmp_path / "truth.npy", TRUTH)
    draw_runs(
        figure=name,
        posteriors=[run.posterior.path],
        runs=[LABELS | {"cost": "straight"}],
        truth=truth,
        seed=0,
        labels={"title": r"$\bad{$", "synthetic": False},
        png=tmp_path / "a.png",
    )
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert (tmp_path / "a.pdf").read_bytes().startswith(b"%PDF")


def test_a_figure_with_no_runs_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"Town lacks .* traces\.png"):
        draw_runs(figure="traces", seed=0, labels={"title": "Town"}, png=tmp_path / "traces.png")


def test_cells_read_in_pieces_are_those_of_the_draws(run, monkeypatch):
    monkeypatch.setattr(reading, "VALUES_PER_PIECE", 1)
    wanted, draws = TRUTH % 2 == 0, run.spaced(7)
    expected = [run.posterior.cell_draw(int(k))[wanted] for k in draws]
    assert np.array_equal(run.cells("table", draws, wanted), expected)


def test_the_heat_map_marks_the_known_and_the_covered_cells(run):
    axes = figures.plot_heat_maps(CityRuns([run], "", TRUTH)).axes[1]
    lower, upper = run.posterior.cell_intervals(0.99)
    covered = (lower <= TRUTH) & (upper >= TRUTH) & run.posterior.problem.constraints.free
    assert 0 < covered.sum() < 11
    assert sorted(axes.lines[0].get_xydata().tolist()) == np.argwhere(covered).tolist()
    (box,) = axes.collections[0].get_paths()
    assert box.vertices[:4].mean(0).tolist() == [2, 1]
    assert np.allclose(axes.images[0].get_array().T, run.posterior.cell_means() - TRUTH)


def test_a_large_table_gets_a_map_of_coverage_in_place_of_marks(tmp_path):
    truth = np.random.default_rng(0).poisson(3, (40, 50))
    figure = figures.plot_heat_maps(CityRuns([made_run(tmp_path, truth, 16)], "", truth))
    states = figure.axes[3].images[0].get_array()
    assert not figure.axes[2].lines
    assert np.argwhere(states == 2).tolist() == [[2, 1]] and {0, 1} < set(states.flat)


def test_the_legend_gives_r_squared(run):
    expected = 1 - 0.1**2 / np.log(run.posterior.problem.jobs).var()
    label = figures.plot_attraction(CityRuns([run], "")).axes[0].lines[0].get_label()
    assert label == f"R² = {expected:.2f}   origin totals + 10% of cells"


def test_the_table_mean_is_within_monte_carlo_error_of_its_conditional_mean(run):
    errors = figures.plot_table_mean(CityRuns([run], "")).axes[0].lines[0].get_ydata()
    spread = np.sqrt(run.posterior.cell_means() / 400).sum() / TRUTH.sum()
    assert len(errors) == 400 and errors[-1] < 2 * spread < errors[0]


def test_the_embedding_is_seeded_and_keeps_groups_apart():
    points = np.random.default_rng(0).normal(size=(40, 5)) + np.repeat([0, 20], 20)[:, None]
    places = figures.embed(points, seed=1)
    nearest = np.linalg.norm(places[:, None] - places, axis=2).argsort(1)[:, 1]
    assert np.array_equal(nearest < 20, np.arange(40) < 20)
    assert np.array_equal(places, figures.embed(points, seed=1))


def test_constraints_are_named_in_words():
    assert in_words("bothcells") == "both margins + known cells"
    assert in_words("ellam") == "ellam"


def test_a_city_gets_the_figures_that_its_runs_allow(tmp_path):
    lines = [{"model": "ipf"}]
    cities = load_study({"run_lists": {"quick": lines}}, tmp_path).cities
    assert len(figure_targets(cities["demo"])) == len(FIGURES)
    assert figure_targets(cities["london"]) == ["results/london/figures/heat_maps.png"]
    assert {run.name for run in shown_runs(cities["cambridge"], "heat_maps")} >= {
        "harris-wilson_published_both20_total_high",
        "gaskin_published_none_rows_low",
        "ellam_published_none_rows_high",
    }
