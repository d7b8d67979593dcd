"""The public functions: from pandas objects to a posterior, and from a map to a street graph."""

import re
import sys
import time
from collections.abc import Mapping
from inspect import Parameter, signature
from pathlib import Path
from typing import Any

from ticodm.building.build import build_problem
from ticodm.errors import InputError, require_whole
from ticodm.inputs.declaration import DEFAULTS, OPTIONS, TYPES, Inputs
from ticodm.inputs.reading import read_input
from ticodm.models.registry import DEFAULT_MODEL, make_sampler, require_expected_table
from ticodm.models.set_up import SetUp
from ticodm.posterior.checkpoint import sampler_as_begun
from ticodm.posterior.run import DEFAULT_DRAWS
from ticodm.posterior.store import check_folder
from ticodm.problem.problem import Problem
from ticodm.result import Posterior, draw_posterior
from ticodm.support.cores import allowed_cores, using_cores

_PUBLIC_MODELS = ("overdispersed", "harris-wilson")  # the others are for the workflow
_SLOW_TO_PREPARE = 250_000  # cells, from which the command says that it is preparing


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
    declared = Inputs(**inputs)
    files = declared.files() | ({"prior": Path(prior)} if isinstance(prior, str | Path) else {})
    if out is not None:
        check_folder(out, files.values())
    problem = build_problem(declared)
    options = {"prior": prior, "prior_scale": prior_scale}
    return sample_problem(
        problem, model, options, draws=draws, seed=seed, cores=cores, out=out, files=files
    )


def _show_inputs(function: Any) -> None:
    """Put the declared inputs in the signature and the help, in place of `**inputs`."""
    written = signature(function)
    declared = [
        Parameter(name, Parameter.KEYWORD_ONLY, default=DEFAULTS[name], annotation=TYPES[name])
        for name in OPTIONS
    ]
    *settings, _ = written.parameters.values()
    function.__signature__ = written.replace(parameters=[*declared, *settings])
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
    area = study_area(shapes, shapes, read.source)
    settings = validated(NetworkSettings, {"mode": mode}, "street_graph")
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
    """Check the settings, fit the model to a built problem, and draw and store its tables.

    It is the part of `reconstruct` that the command line shares. `options` are the model's, with
    None for any that is not given, and `files` are the input files by role.
    """
    model_options = {name: value for name, value in options.items() if value is not None}
    _check_model(model, model_options, problem)
    draws = require_whole(draws, "draws", least=0)
    seed = require_whole(seed, "seed", least=0)
    cores = allowed_cores(cores)
    if not draws:
        require_expected_table(model)
    if progress and problem.cost.size >= _SLOW_TO_PREPARE:
        wait = " With evidence, millions of cells take minutes." if problem.observations else ""
        print(f"Preparing the model for {problem.cost.size:,} cells.{wait}", file=sys.stderr)
    cpu_start = time.process_time()
    with using_cores(cores):
        if out is None:
            sampler = make_sampler(model, problem, SetUp(progress=progress), **model_options)
        else:
            sampler = sampler_as_begun(
                model, problem, model_options, Path(out), draws=draws, seed=seed, progress=progress
            )
    settings = {"draws": draws, "seed": seed, "cores": cores, "progress": progress}
    return draw_posterior(sampler, out, files, **settings, cpu_start=cpu_start)


def _check_model(model: str, options: Mapping[str, Any], problem: Problem) -> None:
    """Refuse an unknown model, or one that cannot take these options or the problem's inputs."""
    if model not in _PUBLIC_MODELS:
        raise InputError(f"Unknown model {model!r}. Choose {' or '.join(_PUBLIC_MODELS)}.")
    if model == "overdispersed":
        return
    if options or problem.observations:
        what = next(iter(options)) if options else problem.observations[0].describe(problem)
        raise InputError(
            f"Only the overdispersed model takes {what}. Leave it out, or use that model."
        )
    if problem.space.has_external_zones:
        raise InputError("Only the overdispersed model takes --area and --open. Use that model.")
