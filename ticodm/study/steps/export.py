"""Exports of a run, with agents at the city's facilities if it has any."""

from dataclasses import replace
from pathlib import Path

from ticodm.exports.formats import Request, require_layout, write_export
from ticodm.posterior.posterior import Posterior, open_posterior


def export_run(
    *,
    posterior: Path,
    facilities: Path | None = None,
    form: str,
    draw: str,
    seed: int = 0,
    square: bool = False,
    file: Path,
) -> None:
    """`draw` is as the file's name has it: `-7`, or empty for the format's default."""
    run = open_posterior(posterior)
    request = Request([int(draw[1:])] if draw else [], seed, square)
    if facilities is not None:
        request = _with_sites(request, run, facilities)
    write_export(form, run, request, file)


def _with_sites(request: Request, run: Posterior, path: Path) -> Request:
    from ticodm.exports.sites import extracted_sites
    from ticodm.geography.facilities import load_facilities

    facilities, crs = load_facilities(path), require_layout(run, "placing facilities").crs
    return replace(
        request,
        homes=extracted_sites(facilities, "home", run.problem.origins, crs),
        workplaces=extracted_sites(facilities, "work", run.problem.destinations, crs),
    )
