"""Forecasting one of a city's scenarios from its main run."""

import time
from pathlib import Path
from typing import Any

from ticodm.files.compression import file_digest
from ticodm.forecast.preparing import forecast_draws, prepare_forecast
from ticodm.inputs.scenario import Scenario
from ticodm.models.registry import DEFAULT_MODEL
from ticodm.posterior.posterior import open_posterior
from ticodm.posterior.run import run_sampler
from ticodm.report.html import write_report
from ticodm.study.terms import in_city_terms
from ticodm.support.parallel import using_cores


def forecast_scenario(
    *,
    posterior: Path,
    files: tuple[Path, ...] = (),
    prior: Path | None = None,
    changes: dict[str, Any],
    draws: int | None,
    seed: int,
    title: str,
    threads: int,
    page: Path,
) -> None:
    """`changes` has the paths of the `files`, which only tell the workflow when to run it again."""
    began, base, scenario = time.process_time(), open_posterior(posterior), Scenario(**changes)
    draws = forecast_draws(base, draws)
    with using_cores(threads):
        sampler, problem = prepare_forecast(base, scenario, draws=draws, prior=prior)
    run = run_sampler(
        DEFAULT_MODEL,
        sampler,
        problem,
        page.parent,
        draws=draws,
        seed=seed,
        cores=threads,
        cpu_start=began,
        terms=in_city_terms,
        inputs={str(path): file_digest(path) for path in files},
    )
    write_report(run, page, title=title, sources=scenario.inputs().files(), cores=threads)
