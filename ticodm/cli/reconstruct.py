"""`ticodm reconstruct`."""

from inspect import signature
from pathlib import Path
from typing import Any

import click

from ticodm.cli.options import column_option, pairs_option, round_option


def _file(name: str, text: str) -> Any:
    # The readers explain a missing file themselves, in the same form as any other bad input.
    return click.option(name, type=click.Path(path_type=Path), metavar="FILE", help=text)


@click.command(no_args_is_help=True, short_help="Draw tables that meet the totals you know.")
@_file("--origins", "Trips from each zone: zone, count.")
@_file("--destinations", "Trips to each zone: zone, count.")
@click.option("--total", type=int, metavar="N", help="All trips, when there is no margin.")
@_file("--cells", "Known counts: origin, destination, value, or a matrix with blanks.")
@_file("--cost", "Costs in any unit: origin, destination, value, or a matrix with ids.")
@_file("--zones", "Polygons or points. Without --cost, costs are metres between them.")
@_file("--jobs", "The size of each destination: zone, count.")
@_file("--residents", "The size of each origin, if there are no --origins: zone, count.")
@_file("--coarse-flows", "Exact trips between groups of zones, long or a matrix with ids.")
@_file("--groups", "The group of each zone: zone, group, or a lookup such as ONS's.")
@_file("--centroids", "A population-weighted point for each zone.")
@_file("--network", "OSMnx GraphML or an OSM extract: costs are metres along its streets.")
@_file("--area", "The zones to report on, if the totals also cover their surroundings.")
@click.option("--open", is_flag=True, help="The totals count trips to and from unlisted places.")
@_file("--base", "An earlier or modelled table in any scale, long or a matrix.")
@_file("--base-zones", "A lookup from the zones of --base to these, where they differ.")
@click.option(
    "--base-drift", type=float, metavar="X", help="Its drift, where 1 is that from 2011 to 2021."
)
@_file("--survey", "Unweighted counts of a random sample of the trips, long or a matrix.")
@_file("--bands", "Trips from each origin by distance: zone, then columns such as 2-5 and 60+.")
@click.option(
    "--cost-unit",
    type=click.Choice(["metres", "kilometres", "miles", "minutes", "seconds"]),
    help="The unit of --cost, which narrows the intervals when there are no zones.",
)
@click.option(
    "--within-share", type=float, metavar="X", help="The share of trips that stay in their zone."
)
@click.option("--mean-cost", type=float, metavar="X", help="An observed mean cost per trip.")
@click.option(
    "--mean-cost-error", type=float, metavar="X", help="Its standard error.  [default: 2% of it]"
)
@click.option(
    "--balance",
    type=click.Choice(["origins", "destinations"]),
    help="Rescale this margin to the total of the other, in whole numbers.",
)
@_file("--segments", "Trips from each zone by mode or type of person: zone, then a column each.")
@_file("--destination-segments", "The same for the trips to each zone.")
@pairs_option("--segment-mode", "NAME=MODE", "The mode of a segment that is not recognised.")
@pairs_option("--mode-cost", "MODE=FILE", "Costs of its own for a mode, such as walk.", Path)
@column_option
@round_option
@click.option(
    "--absent-costs",
    type=click.Choice(["no-route", "reverse"]),
    help="A pair that --cost leaves out has no route, or the cost of the opposite direction.",
)
@click.option(
    "--model",
    type=click.Choice(["overdispersed", "harris-wilson"]),
    help="[default: overdispersed]",
)
@_file("--prior", "A prior for the overdispersed model: a file, world or england-wales-2011.")
@click.option("--prior-scale", type=float, metavar="X", help="Widen that model's prior X times.")
@click.option("--draws", type=int, metavar="N", help="Kept draws over all chains.  [default: 2000]")
@click.option("--seed", type=int, default=0, metavar="S", show_default=True, help="Random seed.")
@click.option(
    "--cores", type=int, default=1, metavar="N", show_default=True, help="Chains to run at once."
)
@click.option(
    "--out",
    type=click.Path(path_type=Path),
    required=True,
    metavar="DIR",
    help="Gets posterior.nc, flows.csv, summary.json and report.html.",
)
def reconstruct(**given: Any) -> None:
    """Draw whole-number tables that meet every total and known cell.

    Tables may be CSV, .xlsx or Parquet, and are joined by zone id. An interrupted run resumes when
    the same command is run again.

    Example:

        \b
        ticodm reconstruct --origins workers.csv --destinations arrivals.csv \\
          --zones zones.geojson --out run
    """
    from ticodm.files.compression import file_digest
    from ticodm.inputs.readers import INPUTS, read_inputs
    from ticodm.posterior.folder import REPORT, check_folder
    from ticodm.problem.build import build_problem

    files = [value for name, value in given.items() if name != "out" and isinstance(value, Path)]
    own_costs = {f"{mode} cost": path for mode, path in (given["mode_cost"] or {}).items()}
    check_folder(given["out"], [*files, *own_costs.values()], with_report=True)
    paths = {name: given[name] for name in (*INPUTS, "prior") if isinstance(given[name], Path)}
    paths |= own_costs
    given |= read_inputs(given, given["column"], round=given["round"])
    problem = build_problem(
        **{k: given[k] for k in given.keys() & signature(build_problem).parameters}
    )
    # Imported last, so that a bad file is refused without waiting for Numba.
    from ticodm.api import DEFAULT_DRAWS, DEFAULT_MODEL, sample_problem
    from ticodm.report.html import write_report
    from ticodm.support.compiled import announcing_compilation

    context = click.get_current_context()
    context.with_resource(announcing_compilation(lambda text: click.echo(text, err=True)))

    posterior = sample_problem(
        problem,
        given["model"] or DEFAULT_MODEL,
        {name: given[name] for name in ("prior", "prior_scale")},
        draws=DEFAULT_DRAWS if given["draws"] is None else given["draws"],
        seed=given["seed"],
        cores=given["cores"],
        out=given["out"],
        inputs={name: file_digest(path) for name, path in paths.items() if path.is_file()},
        progress=True,
    )
    check_folder(posterior.folder, with_report=True)
    page = posterior.folder / REPORT
    write_report(posterior, page, title=posterior.folder.resolve().name, sources=paths)
    for note in posterior.summary["notes"]:
        click.echo(f"Note: {note}", err=True)
    rows, columns = problem.shape
    click.echo(f"Wrote {posterior.draws:,} tables of {rows:,} x {columns:,} to {given['out']}")
