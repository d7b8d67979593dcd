"""`ticodm reconstruct`."""

from functools import partial
from pathlib import Path
from typing import Any

import click

from ticodm.cli.options import ByQuestion, input_options, run_options
from ticodm.inputs.declaration import OPTIONS, Inputs


@click.command(
    cls=ByQuestion, no_args_is_help=True, short_help="Draw tables that meet the totals you know."
)
@input_options(*OPTIONS)
@click.option(
    "--model",
    type=click.Choice(["overdispersed", "harris-wilson"]),
    help="[default: overdispersed]",
)
@click.option(
    "--prior",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="A prior for the overdispersed model: a file, world or england-wales-2011.",
)
@click.option("--prior-scale", type=float, metavar="X", help="Widen that model's prior X times.")
@run_options("2000", "posterior.nc, flows.csv")
def reconstruct(**given: Any) -> None:
    """Draw whole-number tables that meet every total and known cell.

    Tables may be CSV, .xlsx or Parquet, and are joined by zone id. An interrupted run resumes when
    the same command is run again.

    Example:

        \b
        ticodm reconstruct --origins workers.csv --destinations arrivals.csv \\
          --zones zones.geojson --out run
    """
    from ticodm.posterior.folder import check_folder
    from ticodm.problem.build import build_problem

    inputs = Inputs(**{name: given[name] for name in OPTIONS})
    paths = inputs.files() | ({"prior": given["prior"]} if given["prior"] else {})
    check_folder(given["out"], paths.values(), with_report=True)
    problem = build_problem(inputs)
    # Imported last, so that a bad file is refused without waiting for Numba.
    from ticodm.api import DEFAULT_DRAWS, DEFAULT_MODEL, sample_problem

    telling()
    posterior = sample_problem(
        problem,
        given["model"] or DEFAULT_MODEL,
        {name: given[name] for name in ("prior", "prior_scale")},
        draws=DEFAULT_DRAWS if given["draws"] is None else given["draws"],
        seed=given["seed"],
        cores=given["cores"],
        out=given["out"],
        files=paths,
        progress=True,
    )
    finish(posterior, paths, given)


def telling() -> None:
    """Tell the user of long waits, until the command ends."""
    from ticodm.support.compiled import announcing_compilation
    from ticodm.support.notices import showing_notices

    context, say = click.get_current_context(), partial(click.echo, err=True)
    context.with_resource(announcing_compilation(say))
    context.with_resource(showing_notices(say))


def finish(posterior: Any, paths: dict[str, Path], given: dict[str, Any]) -> None:
    """Write a run's report, and show its notes."""
    from ticodm.posterior.folder import REPORT, check_folder
    from ticodm.posterior.remarks import remarks_of
    from ticodm.report.html import write_report
    from ticodm.support.cores import allowed_cores

    cores = allowed_cores(given["cores"])
    check_folder(posterior.folder, with_report=True)
    page = posterior.folder / REPORT
    write_report(posterior, page, title=posterior.folder.resolve().name, sources=paths, cores=cores)
    # The warnings were given as they arose.
    _, left_out, notes, readings = remarks_of(posterior.summary)
    for note in (*left_out, *notes, *readings):
        click.secho(f"Note: {note}", err=True, bold=note in left_out, dim=note in readings)
    rows, columns = posterior.shape
    held = f"{posterior.draws:,} tables" if posterior.draws else "the expected table"
    click.echo(f"Wrote {held} of {rows:,} x {columns:,} to {given['out']}")
