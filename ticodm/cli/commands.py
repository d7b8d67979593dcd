"""The commands. Each imports the heavy libraries only when it runs, so that `--help` is quick.

A command's docstring is its help.
"""

import json
import math
import os
import shutil
import sys
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from ticodm.cli.options import ByChange, ByQuestion, change_options, input_options, run_options
from ticodm.errors import InputError, StorageError
from ticodm.exports.formats import FORMATS, ExportOptions, with_facilities, write_export
from ticodm.inputs.declaration import CHANGES, OPTIONS, Inputs, Scenario
from ticodm.study.home import HOME, SNAKEFILE

if TYPE_CHECKING:
    from ticodm.result import Posterior


# What `ticodm score` prints, in order.
_SCORES = ("srmse", "ssi", "mbd", "cp90", "cp99", "crps", "cpc")

_PATH = click.Path(path_type=Path)

# What `ticodm init` copies from the installed package.
_COPIED = ("config", "workflow/profiles", "resources/README.md")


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
    type=_PATH,
    metavar="FILE",
    help="A prior for the overdispersed model: a file, world or england-wales-2011.",
)
@click.option("--prior-scale", type=float, metavar="X", help="Widen that model's prior X times.")
@run_options("2000", "posterior.nc, flows.csv")
def reconstruct(**options: Any) -> None:
    """Draw whole-number tables that meet every total and known cell.

    Tables may be CSV, .xlsx or Parquet, and are joined by zone id. An interrupted run resumes when
    the same command is run again.

    Example:

        \b
        ticodm reconstruct --origins workers.csv --destinations arrivals.csv \\
          --zones zones.geojson --out run
    """
    from ticodm.building.build import build_problem
    from ticodm.posterior.store import check_folder

    inputs = Inputs(**{name: options[name] for name in OPTIONS})
    paths = inputs.files() | ({"prior": options["prior"]} if options["prior"] else {})
    check_folder(options["out"], paths.values(), with_report=True)
    problem = build_problem(inputs)
    # Imported last, so that a bad file is refused without waiting for Numba.
    from ticodm.api import DEFAULT_DRAWS, DEFAULT_MODEL, sample_problem

    _announce_waits()
    posterior = sample_problem(
        problem,
        options["model"] or DEFAULT_MODEL,
        {name: options[name] for name in ("prior", "prior_scale")},
        draws=DEFAULT_DRAWS if options["draws"] is None else options["draws"],
        seed=options["seed"],
        cores=options["cores"],
        out=options["out"],
        files=paths,
        progress=True,
    )
    _finish_run(posterior, paths, options)


@click.command(
    cls=ByChange, no_args_is_help=True, short_help="Ask what a scenario would change in a run."
)
@click.argument("folder", metavar="DIR", type=_PATH)
@change_options
@click.option(
    "--prior",
    type=_PATH,
    metavar="FILE",
    help="The file of the base run's prior, if that was your own.",
)
@run_options(
    "the base run's, or half of them for a large table", "posterior.nc, flows.csv, change.csv"
)
def forecast(folder: Path, **options: Any) -> None:
    """Pivot the run in DIR to new trip ends, jobs, costs, links or zones.

    List only what changes, as new values or, under the heading `factor`, as growth factors. The
    result is a run like any other, and its change.csv compares it with doing nothing.

    Example:

        \b
        ticodm forecast run --origins estate.csv --balance destinations --out estate
    """
    from ticodm.posterior.posterior import open_run
    from ticodm.posterior.store import check_folder
    from ticodm.result import forecast_run

    scenario = Scenario(**{name: options[name] for name in CHANGES})
    paths = scenario.inputs().files()
    base = open_run(folder)
    check_folder(options["out"], paths.values(), with_report=True)
    _announce_waits()
    settings = {name: options[name] for name in ("prior", "draws", "seed", "cores", "out")}
    posterior = forecast_run(base, scenario, **settings, progress=True)
    _finish_run(posterior, paths, options)


@click.command(no_args_is_help=True, short_help="Compare a reconstruction with the true table.")
@click.argument("folder", metavar="DIR", type=_PATH)
@click.option(
    "--truth",
    type=_PATH,
    required=True,
    metavar="FILE",
    help="The true counts: origin, destination, value, or a matrix with ids.",
)
@input_options("column", "round")
def score(folder: Path, truth: Path, column: dict[str, str] | None, round: bool) -> None:
    """Print srmse, ssi, mbd, cp90, cp99, crps and cpc for the run in DIR, as one JSON object.

    Pairs that a long file leaves out are zero, but an origin with no row at all is not scored.
    Zones beyond the run's are ignored, and an open area is scored on the trips inside it. A run
    made with --draws 0 has only srmse, ssi and cpc, and the others are null.

    Example:

        \b
        ticodm score run --truth flows.csv
    """
    from ticodm.inputs.reading import check_columns
    from ticodm.posterior.posterior import open_run
    from ticodm.posterior.scores import read_true_table
    from ticodm.posterior.scores import score as score_posterior

    check_columns(column or {}, ["truth"])
    posterior = open_run(folder)
    problem = posterior.problem
    rows, columns = problem.space.inside
    sent = problem.constraints.origin_totals
    table, notes = read_true_table(
        truth,
        problem.origins[rows],
        problem.destinations[columns],
        sent=None if sent is None else sent[rows],
        columns=column,
        round=round,
    )
    for note in notes:
        click.echo(f"Note: {note}", err=True)
    scores = score_posterior(posterior, table)
    # JSON has no NaN.
    click.echo(json.dumps({k: scores[k] if math.isfinite(scores[k]) else None for k in _SCORES}))


@click.command(no_args_is_help=True, short_help="Write agents, matrices, map layers or a workbook.")
@click.argument("folder", metavar="DIR", type=_PATH)
@click.option("--format", "name", type=click.Choice(list(FORMATS)), required=True)
@click.option(
    "--draw",
    "draws",
    type=int,
    multiple=True,
    metavar="K",
    help="The draw, from 0; omx and gpkg take several.  [default: 0; ten draws for omx]",
)
@click.option("--homes", type=_PATH, metavar="FILE", help="Facilities at which agents live.")
@click.option("--workplaces", type=_PATH, metavar="FILE", help="Facilities at which they work.")
@click.option(
    "--seed", default=0, metavar="S", show_default=True, help="For agents' order, places and times."
)
@click.option(
    "--departures", type=_PATH, metavar="FILE", help="When agents leave home: time, weight."
)
@click.option("--segment", metavar="NAME", help="Export this mode, class or type of person alone.")
@click.option("--period", metavar="NAME", help="Export this period alone.")
@click.option("--mean", is_flag=True, help="For visum and sumo, the mean in place of a draw.")
@click.option(
    "--network",
    type=_PATH,
    metavar="FILE",
    help="For sumo, the .net.xml to place the zones on.  [default: the run's network]",
)
@click.option(
    "--leg", multiple=True, metavar="NAME=MODE", help="A segment's mode in MATSim; may be repeated."
)
@click.option("--square", is_flag=True, help="A square OMX matrix with integer zones.")
@click.option("--out", type=_PATH, required=True, metavar="FILE", help="The file to write.")
def export(
    folder: Path,
    name: str,
    draws: tuple[int, ...],
    homes: Path | None,
    workplaces: Path | None,
    seed: int,
    departures: Path | None,
    segment: str | None,
    period: str | None,
    mean: bool,
    network: Path | None,
    leg: tuple[str, ...],
    square: bool,
    out: Path,
) -> None:
    """Write the run in DIR for a simulation, a map or a reviewer.

        \b
        agents  one row for each trip (.csv, .csv.gz or .parquet)
        matsim  plans: home-work-home for commuters, else one leg (.xml or .xml.gz)
        omx     the mean, its 90% bounds and draws, as Open Matrix
        gpkg    zones and desire lines, for QGIS
        visum   one draw or the mean as $O matrices, for Visum and SUMO (.fma or .mtx)
        sumo    the same as SUMO's relations, with a file of its zones (.xml)
        xlsx    a workbook of the validation against counts, and the link flows

    A run made with --draws 0 has no agents, and its other formats hold the expected table alone.

    Example:

        \b
        ticodm export run --format agents --draw 7 --out agents.csv
    """
    from ticodm.posterior.posterior import open_run

    posterior = open_run(folder)
    legs = dict(entry.rpartition("=")[::2] for entry in leg)
    options = ExportOptions(
        draws,
        seed,
        square,
        departures=departures,
        segment=segment,
        leg=legs,
        period=period,
        mean=mean,
        network=network,
    )
    options = with_facilities(name, options, posterior, homes, workplaces)
    click.echo(f"Wrote {write_export(name, posterior, options, out)} to {out}")


@click.command("select-link", no_args_is_help=True, short_help="List the pairs that use a link.")
@click.argument("folder", metavar="DIR", type=_PATH)
@click.option("--link", "links", multiple=True, metavar="ID", help="A link's id; may be repeated.")
@click.option(
    "--nodes",
    nargs=2,
    multiple=True,
    metavar="FROM TO",
    help="A link in one direction, by its two nodes; may be repeated.",
)
@click.option(
    "--out", type=_PATH, metavar="FILE", help="The CSV file to write.  [default: standard output]"
)
def select_link(
    folder: Path, links: tuple[str, ...], nodes: tuple[tuple[str, str], ...], out: Path | None
) -> None:
    """List the pairs of zones whose trips use a link of the run in DIR, with the largest first.

    The columns are origin, destination, the share of that pair's trips on the link, and the mean,
    lower and upper of its vehicles there. Several links give their sum: a trip counts once for
    each that it uses, so the share can be above 1.

    Example:

        \b
        ticodm select-link run --link 7 --link 9 --out bridges.csv
    """
    if not (links or nodes):
        raise InputError("Say which link to select, with --link ID or --nodes FROM TO.")
    from ticodm.exports.matrices import check_target
    from ticodm.files.ids import as_text
    from ticodm.files.writing import write_text
    from ticodm.result import open_posterior

    posterior = open_posterior(folder)
    if out:
        check_target(out, posterior, ())
    pairs = posterior.select_link([*links, *nodes])
    for side in ("origin", "destination"):
        pairs[side] = pairs[side].map(as_text)
    text = pairs.to_csv(index=False, float_format="%.7g", lineterminator="\n")
    if out:
        write_text(out, text)
        click.echo(f"Wrote {len(pairs):,} pair{'s' * (len(pairs) != 1)} to {out}")
    else:
        click.echo(text, nl=False)


@click.command(epilog="\b\nExample:\n  ticodm init study && cd study && ticodm run --cores 2")
@click.argument("folder", metavar="DIR", type=click.Path(file_okay=False, path_type=Path))
def init(folder: Path) -> None:
    """Make a study folder with an editable configuration."""
    files = [
        path.relative_to(HOME)
        for name in _COPIED
        for path in [HOME / name, *sorted((HOME / name).rglob("*"))]
        if path.is_file()
    ]
    existing = [path for path in files if (folder / path).exists()]
    if existing:
        raise InputError(f"{folder / existing[0]} exists already. Choose a new folder.")
    try:
        for path in files:
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            # Not its permissions: an install may be read-only, and these are for editing.
            shutil.copyfile(HOME / path, folder / path)
    except OSError as error:
        raise StorageError(f"Could not write {folder}: {error.strerror}.") from error
    click.echo(f"Made {folder}. Edit its config/, then run there: ticodm run --cores 2")


@click.command(
    context_settings={"ignore_unknown_options": True, "help_option_names": ["--help"]},
    epilog="\b\nExamples:\n  ticodm run --cores 2\n  ticodm run --cores 2 cambridge",
)
@click.argument("options", metavar="[SNAKEMAKE OPTIONS]", nargs=-1, type=click.UNPROCESSED)
@click.option("--progress", is_flag=True, help="Show a progress bar, and keep the rest in logs/.")
def run(options: tuple[str, ...], progress: bool) -> None:
    """Run the workflow in the current folder. -h lists Snakemake's options."""
    snakemake = [sys.executable, "-m", "snakemake", "--snakefile", str(SNAKEFILE)]
    if progress:
        from ticodm.study.job import run_with_progress

        sys.exit(run_with_progress([*snakemake, "--rerun-incomplete"], options))
    # Replace this process, so that signals and the exit status are Snakemake's own.
    os.execv(sys.executable, [*snakemake, "--rerun-incomplete", *options])


def _announce_waits() -> None:
    """Print the notices of compilation and of the time left, until the command ends."""
    from ticodm.remarks import showing_notices
    from ticodm.support.compiled import announcing_compilation

    context = click.get_current_context()
    say = partial(click.echo, err=True)
    context.with_resource(announcing_compilation(say))
    context.with_resource(showing_notices(say))


def _finish_run(posterior: "Posterior", paths: dict[str, Path], options: dict[str, Any]) -> None:
    """Write a run's report.html, and print its notes and what was written.

    `paths` are the input files by role, and `options` are the command's.
    """
    from ticodm.posterior.store import REPORT, check_folder
    from ticodm.posterior.summary import LEFT_OUT, remarks_of
    from ticodm.report.html import write_report
    from ticodm.support.cores import allowed_cores

    cores = allowed_cores(options["cores"])
    check_folder(posterior.folder, with_report=True)
    page = posterior.folder / REPORT
    write_report(posterior, page, title=posterior.folder.resolve().name, sources=paths, cores=cores)
    for remark in remarks_of(posterior.summary):
        if remark.kind != "warning":  # those were shown as they arose
            is_left_out = remark.topic == LEFT_OUT
            is_reading = remark.kind == "reading"
            click.secho(f"Note: {remark.text}", err=True, bold=is_left_out, dim=is_reading)
    rows, columns = posterior.shape
    held = f"{posterior.draws:,} tables" if posterior.draws else "the expected table"
    click.echo(f"Wrote {held} of {rows:,} x {columns:,} to {options['out']}")
