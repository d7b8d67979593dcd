"""`ticodm score`."""

import json
import math
from pathlib import Path

import click

from ticodm.cli.options import input_options

SCORES = ("srmse", "ssi", "mbd", "cp90", "cp99", "crps", "cpc")


@click.command(no_args_is_help=True, short_help="Compare a reconstruction with the true table.")
@click.argument("folder", metavar="DIR", type=click.Path(path_type=Path))
@click.option(
    "--truth",
    type=click.Path(path_type=Path),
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
    from ticodm.posterior.posterior import open_posterior
    from ticodm.posterior.scores import score as score_posterior
    from ticodm.posterior.true_table import read_true_table

    check_columns(column or {}, ["truth"])
    posterior = open_posterior(folder)
    problem, (rows, columns) = posterior.problem, posterior.problem.inside
    origins, destinations = problem.origins[rows], problem.destinations[columns]
    sent = problem.constraints.origin_totals
    table, notes = read_true_table(
        truth,
        origins,
        destinations,
        sent=None if sent is None else sent[rows],
        columns=column,
        round=round,
    )
    for note in notes:
        click.echo(f"Note: {note}", err=True)
    scores = score_posterior(posterior, table)
    # JSON has no NaN.
    click.echo(json.dumps({k: scores[k] if math.isfinite(scores[k]) else None for k in SCORES}))
