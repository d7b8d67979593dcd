"""Exports of a run, with agents at the city's facilities if it has any."""

from dataclasses import replace
from pathlib import Path

from ticodm.exports.formats import ExportOptions, require_geometry, write_export
from ticodm.posterior.links import write_links
from ticodm.posterior.posterior import Posterior, open_posterior


def export_run(
    *,
    posterior: Path,
    facilities: Path | None = None,
    departures: Path | None = None,
    form: str,
    draw: str,
    seed: int = 0,
    square: bool = False,
    file: Path,
) -> None:
    """`draw` is as the file's name has it: `-7`, or empty for the format's default."""
    run = open_posterior(posterior)
    options = ExportOptions([int(draw[1:])] if draw else [], seed, square, departures=departures)
    if facilities is not None and run.problem.is_commuting:  # they are homes and workplaces
        options = _with_sites(options, run, facilities)
    write_export(form, run, options, file)


def export_links(*, posterior: Path, file: Path) -> None:
    write_links(file, open_posterior(posterior))


def _with_sites(options: ExportOptions, run: Posterior, path: Path) -> ExportOptions:
    from ticodm.exports.facilities import extracted_sites
    from ticodm.geography.facilities import load_facilities

    facilities, crs = load_facilities(path), require_geometry(run, "placing facilities").crs
    return replace(
        options,
        homes=extracted_sites(facilities, "home", run.problem.origins, crs),
        workplaces=extracted_sites(facilities, "work", run.problem.destinations, crs),
    )
