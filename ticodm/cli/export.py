"""`ticodm export`."""

from pathlib import Path

import click

from ticodm.exports.formats import FORMATS, ExportOptions, with_facilities, write_export

_PATH = click.Path(path_type=Path)


@click.command(no_args_is_help=True, short_help="Write agents, matrices or map layers of a run.")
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
@click.option("--segment", metavar="NAME", help="Export this mode or type of person alone.")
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
    leg: tuple[str, ...],
    square: bool,
    out: Path,
) -> None:
    """Write the run in DIR for a simulation or a map.

        \b
        agents  one row for each trip (.csv, .csv.gz or .parquet)
        matsim  plans: home-work-home for commuters, else one leg (.xml or .xml.gz)
        omx     the mean, its 90% bounds and draws, as Open Matrix
        gpkg    zones and desire lines, for QGIS
        visum   one draw as a $O matrix, for Visum and SUMO (.fma or .mtx)

    A run made with --draws 0 has no agents, and its other formats hold the expected table alone.

    Example:

        \b
        ticodm export run --format agents --draw 7 --out agents.csv
    """
    from ticodm.posterior.posterior import open_posterior

    posterior = open_posterior(folder)
    legs = dict(each.rpartition("=")[::2] for each in leg)
    options = ExportOptions(draws, seed, square, departures=departures, segment=segment, leg=legs)
    options = with_facilities(name, options, posterior, homes, workplaces)
    click.echo(f"Wrote {write_export(name, posterior, options, out)} to {out}")
