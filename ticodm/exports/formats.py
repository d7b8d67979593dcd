"""The export formats by name. Each imports its libraries only when it is asked for."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING

from ticodm.errors import InputError, require_whole

if TYPE_CHECKING:
    from ticodm.exports.agents import Population, Sites
    from ticodm.posterior.posterior import Posterior
    from ticodm.problem.space import ZoneGeometry

_OMX_DRAWS = 10


@dataclass(frozen=True)
class ExportOptions:
    """What a format may be told. No draws means the format's default."""

    draws: Sequence[int] = ()
    seed: int = 0
    square: bool = False
    homes: "Sites | None" = None
    workplaces: "Sites | None" = None
    inputs: Sequence[Path] = ()  # the files that those came from
    departures: str | Path | None = None  # a profile of the times of leaving home
    segment: str | None = None  # the one segment to export
    leg: Mapping[str, str] | None = None  # MATSim's mode for each of some segments


def write_export(name: str, posterior: "Posterior", options: ExportOptions, path: Path) -> str:
    """Write one file, and say in a few words what it holds."""
    from ticodm.exports.matrices import check_target

    if options.square and name != "omx":
        raise InputError("Only --format omx takes --square. Leave it out.")
    if options.departures and name not in ("agents", "matsim"):
        raise InputError("Only agents and matsim take --departures. Leave it out.")
    if options.leg and name != "matsim":
        raise InputError("Only --format matsim takes --leg. Leave it out.")
    if name in ("agents", "matsim"):
        posterior.require_draws("agents")
    if options.segment is not None:
        posterior = posterior.segment(options.segment)
    check_target(path, posterior, [*options.inputs, options.departures])
    for draw in options.draws:
        posterior.check_draw(draw)  # before any long work
    return FORMATS[name](posterior, options, path)


def with_facilities(
    name: str,
    options: ExportOptions,
    posterior: "Posterior",
    homes: Path | None,
    workplaces: Path | None,
) -> ExportOptions:
    """The options, with agents placed at the facilities of these files."""
    if not (homes or workplaces):
        return options
    if name not in ("agents", "matsim"):
        raise InputError("Only agents and matsim take --homes and --workplaces. Leave them out.")
    from ticodm.exports.agents import sites_from_file

    problem, geometry = posterior.problem, require_geometry(posterior, "placing facilities")
    starts = problem.origins, geometry.origin_shapes, geometry.crs
    ends = problem.destinations, geometry.destination_shapes, geometry.crs
    return replace(
        options,
        inputs=[*options.inputs, *filter(None, (homes, workplaces))],
        homes=sites_from_file(homes, *starts) if homes else None,
        workplaces=sites_from_file(workplaces, *ends) if workplaces else None,
    )


def require_geometry(posterior: "Posterior", purpose: str) -> "ZoneGeometry":
    if posterior.problem.geometry is None:
        raise InputError(
            f"The run in {posterior.folder} has no zone shapes, which {purpose} needs. "
            "Reconstruct it again with --zones."
        )
    return posterior.problem.geometry


def _agents(posterior: "Posterior", options: ExportOptions, path: Path) -> str:
    from ticodm.exports.agents import write_agents

    population = _population(posterior, options)
    write_agents(population, path)
    return _describe(population)


def _matsim(posterior: "Posterior", options: ExportOptions, path: Path) -> str:
    from ticodm.exports.agents import write_matsim
    from ticodm.exports.legs import choose_legs

    crs = require_geometry(posterior, "a MATSim population").crs
    population = _population(posterior, options)
    kind = population.problem.trip_kind
    legs, note = choose_legs(population.segments, _modes(posterior), options.leg, kind)
    write_matsim(population, crs, legs, note, path)
    return _describe(population, f"; legs by {', '.join(dict.fromkeys(legs))}")


def _omx(posterior: "Posterior", options: ExportOptions, path: Path) -> str:
    from ticodm.exports.matrices import codes_path, write_omx, write_square_omx

    count = min(_OMX_DRAWS, posterior.draws)
    draws = options.draws or [k * posterior.draws // count for k in range(count)]
    (write_square_omx if options.square else write_omx)(posterior, draws, path)
    codes = f" (zone codes in {codes_path(path)})" if options.square else ""
    if not posterior.draws:
        return f"the expected table, as `mean`{codes}"
    return f"the mean, its bounds and {len(set(draws)):,} of the draws{codes}"


def _visum(posterior: "Posterior", options: ExportOptions, path: Path) -> str:
    from ticodm.exports.matrices import codes_path, write_visum

    draw, *others = options.draws or [0]
    if others:
        raise InputError("A $O matrix holds one draw. Give --draw once, and a file for each draw.")
    codes = f" (zone codes in {codes_path(path)})" if write_visum(posterior, draw, path) else ""
    held = f"draw {draw}" if posterior.draws else "the expected table"
    return f"{held} as a $O matrix{codes}"


def _gpkg(posterior: "Posterior", options: ExportOptions, path: Path) -> str:
    from ticodm.exports.geopackage import LEFT_OUT, has_link_layers, write_geopackage

    if not has_link_layers(posterior):
        require_geometry(posterior, "a GeoPackage")
    draws = options.draws or ([0] if posterior.draws else [])
    layers, is_whole = write_geopackage(posterior, draws, path)
    held = " and ".join(", ".join(layers).replace("_", " ").rsplit(", ", 1))
    return held + ("" if is_whole else f" ({LEFT_OUT})")


FORMATS: dict[str, Callable[["Posterior", ExportOptions, Path], str]] = {
    "agents": _agents,
    "matsim": _matsim,
    "omx": _omx,
    "gpkg": _gpkg,
    "visum": _visum,
}


def _population(posterior: "Posterior", options: ExportOptions) -> "Population":
    import numpy as np

    from ticodm.exports.agents import Population
    from ticodm.exports.legs import read_profile

    if posterior.quantity != "table":
        raise InputError(
            f"The run in {posterior.folder} has intensities but no whole-number tables, so it has "
            "no agents. Use a run of another model, or export it as omx."
        )
    draw, *others = options.draws or [0]
    if others:
        raise InputError("Agents come from one draw. Give --draw once, and a file for each draw.")
    seed = require_whole(options.seed, "seed", least=0)
    table = posterior.cell_draw(draw)
    names = [posterior.chosen_segment] if posterior.chosen_segment else posterior.segments
    parts = [posterior.segment(name).cell_draw(draw)[table > 0] for name in posterior.segments]
    split = np.column_stack(parts) if parts else None
    modes = _modes(posterior)
    profile = read_profile(Path(options.departures), names, modes) if options.departures else None
    sites = options.homes, options.workplaces
    return Population(posterior.problem, table, draw, seed, *sites, names, split, profile)


def _modes(posterior: "Posterior") -> dict[str, tuple[str, ...]]:
    segments = posterior.problem.segments
    return (
        dict(zip(posterior.problem.space.layers, segments.modes, strict=True)) if segments else {}
    )


def _describe(population: "Population", more: str = "") -> str:
    geometry = population.problem.geometry
    where = (
        f"coordinates in {geometry.crs}" if geometry else "no coordinates, as the run has no zones"
    )
    return f"the {population.table.sum():,} agents of draw {population.draw} ({where}{more})"
