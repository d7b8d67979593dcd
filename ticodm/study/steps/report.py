"""A city's report."""

import json
from pathlib import Path

import numpy as np

from ticodm.posterior.posterior import open_posterior
from ticodm.report.comparison import Scored
from ticodm.report.html import write_report
from ticodm.study.metric_rows import read_rows


def report_city(
    *,
    posterior: Path,
    cost_notes: Path,
    metrics: Path,
    truth: Path | None = None,
    title: str,
    sources: dict[str, str],
    page: Path,
) -> None:
    write_report(
        open_posterior(posterior),
        page,
        title=title,
        sources=sources,
        cost_unit=json.loads(cost_notes.read_bytes())["unit"],
        scored=None if truth is None else Scored(np.load(truth), read_rows(metrics)),
    )
