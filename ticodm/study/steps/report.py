"""A city's report."""

from itertools import chain
from pathlib import Path

import numpy as np

from ticodm.models.overdispersed.prior.choice import fitted_areas
from ticodm.models.overdispersed.prior.fitted import NAMED, SHIPPED, load_prior
from ticodm.posterior.posterior import open_posterior
from ticodm.report.comparison import Scored
from ticodm.report.html import write_report
from ticodm.study.intermediates.scores import read_rows


def report_main_run(*, posterior: Path, title: str, sources: dict[str, str], page: Path) -> None:
    """The page without scores, which `report_city` replaces once every run is done."""
    write_report(open_posterior(posterior), page, title=title, sources=sources)


def report_city(
    *,
    posterior: Path,
    metrics: Path,
    truth: Path | None = None,
    prior: Path | None = None,
    areas: list[str],
    title: str,
    sources: dict[str, str],
    page: Path,
) -> None:
    """`areas` are the city's name, districts and counties, and `prior` the run's if its own."""
    run, scored = open_posterior(posterior), None
    if truth is not None:
        priors = chain([load_prior(prior or SHIPPED)], map(load_prior, NAMED))
        used = (each for each in priors if each.digest == run.summary["settings"].get("prior"))
        is_seen = any(not set(areas).isdisjoint(fitted_areas(each, run.problem)) for each in used)
        scored = Scored(np.load(truth), read_rows(metrics), is_seen)
    write_report(
        run,
        page,
        title=title,
        sources=sources,
        scored=scored,
    )
