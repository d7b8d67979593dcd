"""The public functions: from pandas objects to a posterior, and from a map to a street graph."""

import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Mapping
from inspect import signature
from pathlib import Path
from typing import Any

from ticodm.errors import InputError, require_whole
from ticodm.inputs.readers import read_input, read_inputs
from ticodm.models.registry import DEFAULT_MODEL, make_sampler
from ticodm.posterior.earlier_prior import as_begun
from ticodm.posterior.folder import check_folder
from ticodm.posterior.run import DEFAULT_DRAWS, run_sampler
from ticodm.problem.build import build_problem
from ticodm.problem.problem import Problem
from ticodm.result import Posterior

MODELS = ("overdispersed", "harris-wilson")
_SLOW_TO_PREPARE = 250_000  # cells


def reconstruct(
    *,
    origins: Any = None,
    destinations: Any = None,
    total: int | None = None,
    cells: Any = None,
    cost: Any = None,
    zones: Any = None,
    jobs: Any = None,
    residents: Any = None,
    coarse_flows: Any = None,
    groups: Any = None,
    centroids: Any = None,
    network: Any = None,
    mean_cost: float | None = None,
    mean_cost_error: float | None = None,
    within_share: float | None = None,
    cost_unit: str | None = None,
    balance: str | None = None,
    column: Mapping[str, str] | None = None,
    round: bool = False,
    absent_costs: str | None = None,
    area: Any = None,
    open: bool = False,
    base: Any = None,
    base_zones: Any = None,
    base_drift: float | None = None,
    survey: Any = None,
    bands: Any = None,
    segments: Any = None,
    destination_segments: Any = None,
    segment_mode: Mapping[str, str] | None = None,
    mode_cost: Mapping[str, Any] | None = None,
    model: str = DEFAULT_MODEL,
    prior: str | Path | None = None,
    prior_scale: float | None = None,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    cores: int = 1,
    out: str | Path | None = None,
) -> Posterior:
    """Draw whole-number origin-destination tables that meet every total and known cell.

    Inputs are joined by zone id and left unchanged; each may also be the path of a file.
    The result's zones are sorted by id.

    Args:
        origins: Trips from each zone, as a Series, a dictionary or a frame of zone and count.
        destinations: Trips to each zone, in the same forms.
        total: The number of trips, when there is no margin.
        cells: Known counts, as a frame of origin, destination and value, a dictionary keyed by
            pairs, or a matrix with ids in which NaN is unknown.
        cost: The cost of each pair in any unit, long or as a matrix with ids.
        zones: A GeoDataFrame or GeoSeries with the ids in its index or any column. Without
            `cost`, costs are straight-line metres between the zones.
        jobs: The size of each destination, in the forms of `origins`.
        residents: The size of each origin, which guides the table when there are no `origins`.
        coarse_flows: Exact trips between groups of zones, long or as a matrix with ids.
        groups: The group of each zone, as a dictionary, a Series or a lookup of several columns.
        centroids: A population-weighted point for each zone, in the forms of `zones`.
        network: An OSMnx graph, its GraphML or an OSM extract. Costs are then metres along its
            streets, between points in the `zones`.
        mean_cost: An observed mean cost per trip, in the unit of the costs.
        mean_cost_error: Its standard error; 2% of it by default.
        within_share: An observed share of trips that stay in their zone, such as 0.25.
        cost_unit: The unit of `cost`: "metres", "kilometres", "miles", "minutes" or "seconds".
        area: The ids of the zones to report on, when the totals and zones also cover their
            surroundings. The result has these zones and then merged external ones.
        open: Whether the totals count trips to and from places that are not listed.
        base: An earlier or modelled table in any scale, long or as a matrix with ids.
        base_zones: Where its zones differ, a frame or dictionary from those to this table's.
        base_drift: How far it has drifted, as a multiple of commuting's from 2011 to 2021.
        survey: Unweighted counts of a random sample of the trips, in the forms of `base`.
        bands: Trips by distance or cost: a row for each origin, or one for the whole area, and
            columns headed as the census does or as "2-5" and "60+".
        balance: "origins" or "destinations": the margin to rescale to the other's total.
        column: The column to read from an input that has several, as {"origins": "residents"}.
            Keys such as "origins.zone", "cost.origin" and "cost.destination" name those of ids.
        round: Whether to round fractional totals and cells to whole numbers with the same sum.
        absent_costs: What a pair means that `cost` leaves out: "no-route", or "reverse" for the
            cost of the opposite direction.
        segments: Each origin's trips by mode or type of person: a frame with a column for each.
        destination_segments: The same for each destination.
        segment_mode: The modes of segments whose names are not recognised, as {"Fiets": "bicycle"}.
        mode_cost: The costs of modes that have their own, as {"walk": costs}, in any unit.
        model: "overdispersed" or "harris-wilson".
        prior: A file, "world" or "england-wales-2011", in place of the default prior.
        prior_scale: A factor that widens the overdispersed model's prior.
        draws: Kept draws, over all chains.
        seed: The same seed gives the same draws, whatever `cores` is.
        cores: Chains to run at once.
        out: The folder for the results, from which an interrupted run resumes. By default a
            temporary folder that is deleted with the returned object.

    Raises:
        InputError: Before any sampling, if the inputs cannot be used.
    """
    given = dict(locals())
    if out is not None:
        files = [value for name, value in given.items() if name != "out"]
        check_folder(out, [*files, *(mode_cost.values() if isinstance(mode_cost, Mapping) else ())])
    given |= read_inputs(given, column, round=round)
    problem = build_problem(
        **{k: given[k] for k in given.keys() & signature(build_problem).parameters}
    )
    options = {"prior": prior, "prior_scale": prior_scale}
    return sample_problem(problem, model, options, draws=draws, seed=seed, cores=cores, out=out)


def street_graph(osm: str | Path, zones: Any, *, mode: str = "drive") -> Any:
    """The streets that ticodm would route on, as a NetworkX graph in the form that OSMnx uses.

    Args:
        osm: An OpenStreetMap extract: PBF, XML or an Overpass answer.
        zones: A GeoDataFrame, a GeoSeries or a vector file. Streets up to 3 km beyond are kept.
        mode: "drive", "cycle", "walk" or "all".

    Returns:
        The largest part in which every place can reach every other, unsimplified and in degrees.
        Its edges have `length` in metres, `speed_kph` and `travel_time` in seconds.
    """
    from ticodm.exports.street_graph import as_graph
    from ticodm.geography.area import study_area
    from ticodm.geography.network import read_network
    from ticodm.geography.settings import NetworkSettings
    from ticodm.study.config.checks import validated

    shapes = read_input("zones", zones).geometry
    area, settings = (
        study_area(shapes, shapes),
        validated(NetworkSettings, {"mode": mode}, "street_graph"),
    )
    return as_graph(read_network(osm, area, settings), area.crs)


def sample_problem(
    problem: Problem,
    model: str,
    options: Mapping[str, Any],
    *,
    draws: int,
    seed: int,
    cores: int,
    out: str | Path | None,
    inputs: dict[str, str] | None = None,
    progress: bool = False,
) -> Posterior:
    """Check the settings and run the model: the part that the command line shares."""
    given = {name: value for name, value in options.items() if value is not None}
    if model not in MODELS:
        raise InputError(f"Unknown model {model!r}. Choose {' or '.join(MODELS)}.")
    if model != "overdispersed" and (given or problem.observations):
        what = next(iter(given)) if given else problem.observations[0].describe()
        raise InputError(
            f"Only the overdispersed model takes {what}. Leave it out, or use that model."
        )
    if model != "overdispersed" and problem.surroundings:
        raise InputError("Only the overdispersed model takes --area and --open. Use that model.")
    draws, seed = require_whole(draws, "draws", least=1), require_whole(seed, "seed", least=0)
    cores = require_whole(cores, "cores", least=1)
    if progress and problem.cost.size >= _SLOW_TO_PREPARE:
        print(f"Preparing the model for {problem.cost.size:,} cells.", file=sys.stderr)
    cpu_start = time.process_time()
    if out is not None:
        problem, given = as_begun(model, problem, given, Path(out), draws=draws, seed=seed)
    sampler = make_sampler(model, problem, **given)

    def run(folder: Path) -> Posterior:
        stored = run_sampler(
            model,
            sampler,
            problem,
            folder,
            draws=draws,
            seed=seed,
            cores=cores,
            inputs=inputs,
            progress=progress,
            cpu_start=cpu_start,
        )
        posterior = Posterior(stored.path)
        posterior.problem = problem  # a large one takes seconds to read back
        return posterior

    if out is not None:
        return run(Path(out))
    scratch = Path(tempfile.mkdtemp(prefix="ticodm-"))
    try:
        posterior = run(scratch)
    except BaseException:
        shutil.rmtree(scratch, ignore_errors=True)
        raise
    weakref.finalize(posterior, shutil.rmtree, scratch, ignore_errors=True)
    return posterior
