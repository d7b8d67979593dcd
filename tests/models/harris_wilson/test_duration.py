import warnings

import pytest

from tests.oracles import small_problem
from ticodm.models.harris_wilson import model
from ticodm.models.harris_wilson.duration import long_tuned_run, warn_of_long_table
from ticodm.models.harris_wilson.interaction import make_interaction
from ticodm.models.registry import make_sampler
from ticodm.posterior import run


class Began(Exception):
    """Stands in for the slow work."""


def begin(*_, **__):
    raise Began


def problem_of(origins, destinations):
    return small_problem((origins, destinations), origins=[50] * origins)


def paper(noise, **settings):
    options = {"form": "paper", "intensity": "total", "noise": noise, "paper_settings": settings}
    return make_sampler("harris-wilson", problem_of(60, 60), **options)


@pytest.mark.parametrize(("start", "chain"), [(run.run_sampler, ()), (run.run_chain, (0,))])
def test_the_papers_form_says_that_it_takes_days_and_then_runs(start, chain, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "fill_checkpoint", begin)
    sampler = paper("high")
    said = "days.*220,000 iterations.*annealing.*form: tuned.*noise: low.*fewer draws"
    with pytest.warns(UserWarning, match=said), pytest.raises(Began):
        start(sampler, tmp_path, *chain, draws=2000, seed=0)


def test_each_way_out_ends_the_warning():
    interaction = make_interaction(problem_of(60, 60), intensity="total", noise="high")
    assert long_tuned_run(interaction, 2000, 4) is None
    assert paper("low").fit.long_run(2000, 4) is None
    assert paper("high", burn_in=20, thin=1).fit.long_run(40, 4) is None
    assert "days" not in paper("high").fit.long_run(40, 4)
    assert "annealing" not in paper("low").fit.long_run(1_000_000, 4)


@pytest.mark.parametrize("noise", ["low", "high"])
def test_a_large_tuned_run_warns_before_its_table_of_log_z(noise, monkeypatch):
    monkeypatch.setattr(model, "tabulate", begin)
    problem = problem_of(2000, 400)
    with pytest.warns(UserWarning, match="log Z.*intensity: total"), pytest.raises(Began):
        make_sampler("harris-wilson", problem, noise=noise)
    pooled = make_interaction(problem, intensity="total", noise=noise)
    with warnings.catch_warnings(action="error"):
        warn_of_long_table(pooled)
    assert "fewer draws" in long_tuned_run(pooled, 2000, 4)


@pytest.mark.parametrize("noise", ["low", "high"])
@pytest.mark.parametrize("intensity", ["total", "rows"])
def test_a_city_of_the_papers_size_gets_no_warning(intensity, noise):
    interaction = make_interaction(problem_of(69, 13), intensity=intensity, noise=noise)
    with warnings.catch_warnings(action="error"):
        warn_of_long_table(interaction)
    assert long_tuned_run(interaction, 4000, 4) is None
