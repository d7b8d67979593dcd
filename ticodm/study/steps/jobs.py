"""Reading the jobs of each destination."""

import json
from pathlib import Path
from typing import Any

from ticodm.files.atomic import write_text
from ticodm.files.lookup import read_lookup
from ticodm.files.ons import read_jobs
from ticodm.problem.labelled import as_counts
from ticodm.study.totals import load_totals


def read_city_jobs(
    *,
    file: Path,
    lookup: Path | None = None,
    totals: Path,
    column: str | None,
    level: Any,
    jobs: Path,
) -> None:
    city = load_totals(totals)
    levels = None if lookup is None else read_lookup(lookup)
    counts = read_jobs(file, column=column, lookup=levels, level=level)
    values = as_counts(counts, "jobs", whole=False).on(city.destinations, city.destination_source)
    attrs = {"source": str(file), "notes": counts.attrs.get("notes", ())}
    write_text(jobs, json.dumps({"values": values.tolist(), "attrs": attrs}))
