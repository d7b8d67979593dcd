"""The public functions: from pandas objects to a posterior, and from a map to a street graph."""

import re
import shutil
import sys
import tempfile
import time
import weakref
from collections.abc import Mapping
from inspect import Parameter, signature
from pathlib import Path
from typing import Any

from ticodm.building.build import build_problem
from ticodm.errors import InputError, require_whole
from ticodm.files.decoding import file_digest
from ticodm.inputs.declaration import DEFAULTS, OPTIONS, TYPES, Inputs, Scenario
from ticodm.inputs.reading import read_input
from ticodm.models.registry import DEFAULT_MODEL, make_sampler, require_expected_table
from ticodm.models.sampler import Sampler
from ticodm.posterior.checkpoint import sampler_as_begun
from ticodm.posterior.posterior import Posterior as StoredRun
from ticodm.posterior.run import DEFAULT_DRAWS, run_sampler
from ticodm.posterior.store import CHANGES, check_folder
from ticodm.problem.problem import Problem
from ticodm.result import Posterior
from ticodm.support.cores import allowed_cores, using_cores

MODELS = ("overdispersed", "harris-wilson")
_SLOW_TO_PREPARE = 250_000  # cells


def reconstruct(
    *,
    model: str = DEFAULT_MODEL,
    prior: str | Path | None = None,
    prior_scale: float | None = None,
    draws: int = DEFAULT_DRAWS,
    seed: int = 0,
    cores: int | None = None,
    out: str | Path | None = None,
    **inputs: Any,
) -> Posterior:
    """Draw whole-number origin-destination tables that meet every total and known cell.

    Inputs are joined by zone id and left unchanged. Each may be the path of a file. Counts by zone
    may also be a Series, a dictionary or a frame; values by pair a long frame, a labelled matrix or
    a dictionary keyed by pairs; and shapes a GeoDataFrame or GeoSeries. `column`, `segment_mode`
    and `mode_cost` are dictionaries. The result's zones are sorted by id.

    Args:
        model: "overdispersed" or "harris-wilson".
        prior: A file, "world" or "england-wales-2011", in place of the default prior.
        prior_scale: A factor that widens the overdispersed model's prior.
        draws: Kept draws, over all chains. With 0, the result has only the expected table.
        seed: The same seed gives the same draws, whatever `cores` is.
        cores: The most cores to use. By default, all that the process is allowed.
        out: The folder for the results, from which an interrupted run resumes. By default a
            temporary folder that is deleted with the returned object.

    Raises:
        InputError: Before any sampling, if the inputs cannot be used.
    """
    given = Inputs(**inputs)
    files = given.files() | ({"prior": Path(prior)} if isinstance(prior, str | Path) else {})
    if out is not None:
        check_folder(out, files.values())
    problem, options = build_problem(given), {"prior": prior, "prior_scale": prior_scale}
    return sample_problem(
        problem, model, options, draws=draws, seed=seed, cores=cores, out=out, files=files
    )


def _show_inputs(function: Any) -> None:
    """Put the declared inputs in the signature and the help, in place of `**inputs`."""
    own = signature(function)
    declared = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=TYPES[name])
        for name in OPTIONS
    ]
    function.__signature__ = own.replace(parameters=[*declared, *[*own.parameters.values()][:-1]])
    lines = "".join(rf"\1    {name}: {option.help}\n" for name, option in OPTIONS.items())
    function.__doc__ = re.sub(r"( *)Args:\n", rf"\g<0>{lines}", function.__doc__ or "")


_show_inputs(reconstruct)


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
    from ticodm.geography.area import study_area
    from ticodm.geography.network import as_graph, read_network
    from ticodm.geography.settings import NetworkSettings
    from ticodm.study.config.loading import validated

    read = read_input("zones", zones)
    shapes = read.frame.geometry
    area, settings = (
        study_area(shapes, shapes, read.source),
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
    cores: int | None,
    out: str | Path | None,
    files: Mapping[str, Path],
    progress: bool = False,
) -> Posterior:
    """Check the settings and run the model: the part that the command line shares."""
    given = {name: value for name, value in options.items() if value is not None}
    if model not in MODELS:
        raise InputError(f"Unknown model {model!r}. Choose {' or '.join(MODELS)}.")
    if model != "overdispersed" and (given or problem.observations):
        what = next(iter(given)) if given else problem.observations[0].describe(problem)
        raise InputError(
            f"Only the overdispersed model takes {what}. Leave it out, or use that model."
        )
    if model != "overdispersed" and problem.space.has_external_zones:
        raise InputError("Only the overdispersed model takes --area and --open. Use that model.")
    draws, seed = require_whole(draws, "draws", least=0), require_whole(seed, "seed", least=0)
    cores = allowed_cores(cores)
    if not draws:
        require_expected_table(model)
    if progress and problem.cost.size >= _SLOW_TO_PREPARE:
        wait = " With evidence, millions of cells take minutes." * bool(problem.observations)
        print(f"Preparing the model for {problem.cost.size:,} cells.{wait}", file=sys.stderr)
    cpu_start = time.process_time()
    with using_cores(cores):
        if out is None:
            sampler = make_sampler(model, problem, **given)
        else:
            sampler = sampler_as_begun(model, problem, given, Path(out), draws=draws, seed=seed)
    settings = {"draws": draws, "seed": seed, "cores": cores, "progress": progress}
    return _stored(sampler, out, files, **settings, cpu_start=cpu_start)


def forecast_run(
    base: StoredRun,
    scenario: Scenario,
    *,
    prior: str | Path | None,
    draws: int | None,
    seed: int,
    cores: int | None,
    out: str | Path | None,
    progress: bool = False,
) -> Posterior:
    """`Posterior.forecast`, as the command line and the workflow share it."""
    from ticodm.forecast.sampler import check_apart, forecast_draws, prepare_forecast

    files, cpu_start = scenario.inputs().files(), time.process_time()
    if out is not None:
        check_apart(base, out)
        check_folder(out, files.values(), more=[CHANGES])
    draws, seed = forecast_draws(base, draws), require_whole(seed, "seed", least=0)
    with using_cores(cores := allowed_cores(cores)):
        sampler = prepare_forecast(base, scenario, draws=draws, prior=prior)
    settings = {"draws": draws, "seed": seed, "cores": cores, "progress": progress}
    return _stored(sampler, out, files, **settings, cpu_start=cpu_start)


def _stored(
    sampler: Sampler,
    out: str | Path | None,
    files: Mapping[str, Path],
    **settings: Any,
) -> Posterior:
    """The run in its folder, or else in a temporary one that lasts as long as the result."""

    def run(folder: Path) -> Posterior:
        digests = {name: file_digest(path) for name, path in files.items() if path.is_file()}
        stored = run_sampler(sampler, folder, inputs=digests, **settings)
        posterior = Posterior(stored.path)
        # A large problem takes seconds to read back.
        posterior.problem, posterior.findings = sampler.problem, sampler.findings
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
