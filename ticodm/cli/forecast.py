"""`ticodm forecast`."""

from pathlib import Path
from typing import Any

import click

from ticodm.cli.options import ByChange, change_options, run_options
from ticodm.cli.reconstruct import finish, telling
from ticodm.inputs.scenario import CHANGES, Scenario


@click.command(
    cls=ByChange, no_args_is_help=True, short_help="Ask what a scenario would change in a run."
)
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@change_options
@click.option(
    "--prior",
    type=click.Path(path_type=Path),
    metavar="FILE",
    help="The file of the base run's prior, if that was your own.",
)
@run_options(
    "the base run's, or half of them for a large table", "posterior.nc, flows.csv, change.csv"
)
def forecast(folder: Path, **given: Any) -> None:
    """Pivot the run in DIR to new trip ends, jobs, costs, links or zones.

    List only what changes, as new values or, under the heading `factor`, as growth factors. The
    result is a run like any other, and its change.csv compares it with doing nothing.

    Example:

        \b
        ticodm forecast run --origins estate.csv --balance destinations --out estate
    """
    from ticodm.api import forecast_run
    from ticodm.posterior.folder import check_folder
    from ticodm.posterior.posterior import open_posterior

    scenario = Scenario(**{name: given[name] for name in CHANGES})
    paths, base = scenario.inputs().files(), open_posterior(folder)
    check_folder(given["out"], paths.values(), with_report=True)
    telling()
    settings = {name: given[name] for name in ("prior", "draws", "seed", "cores", "out")}
    finish(forecast_run(base, scenario, **settings, progress=True), paths, given)
