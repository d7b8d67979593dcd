import numpy as np
import pytest

from tests.models.overdispersed.towns import declare, town
from ticodm.models.registry import make_sampler
from ticodm.posterior.run import run_sampler
from ticodm.report.findings import model_inputs
from ticodm.study.steps.products import report_city, score_runs

YORK, BRISTOL = "E06000014", "E06000023"


@pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")
@pytest.mark.parametrize(
    ("model", "district", "is_warned"),
    [("overdispersed", BRISTOL, True), ("overdispersed", YORK, False), ("ipf", BRISTOL, False)],
)
def test_scores_of_an_area_in_the_prior_carry_a_caution(tmp_path, model, district, is_warned):
    problem, table = town(4, 400)
    sampler = make_sampler(model, problem)
    run = run_sampler(sampler, tmp_path / "run", draws=16, seed=0)
    truth, metrics, page = (tmp_path / name for name in ("t.npy", "m.csv", "page"))
    np.save(truth, table)
    labels = {"model": model, "cost": "straight", "constraints": "both"}
    score_runs(
        posteriors=[run.path],
        truth=truth,
        labels=[labels],
        city="t",
        synthetic=False,
        table=metrics,
    )
    report_city(
        posterior=run.path,
        metrics=metrics,
        truth=truth,
        areas=["town", district],
        title="Town",
        sources={},
        page=page,
    )
    assert ("Not an independent test" in page.read_text("utf-8")) == is_warned


@pytest.mark.parametrize(
    ("model", "kind", "is_named"),
    [
        ("overdispersed", "both", False),
        ("overdispersed", "rows", True),
        ("harris-wilson", "both", True),
    ],
)
def test_jobs_are_named_as_a_guide_only_where_they_are_one(model, kind, is_named):
    problem, table = town(4, 400)
    facts = dict(model_inputs(declare(problem, table, kind, jobs=table.sum(0)), model))
    assert ("jobs" in facts["Guided by"]) == is_named
