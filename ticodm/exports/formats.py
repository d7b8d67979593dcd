"""The export formats by name. Each imports its libraries only when it is asked for."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import TYPE_CHECKING

from ticodm.errors import InputError, list_some, require_whole

if TYPE_CHECKING:
    from ticodm.exports.agents import Population, Sites
    from ticodm.posterior.posterior import StoredRun
    from ticodm.problem.space import ZoneGeometry


_OMX_DRAWS = 10  # that an OMX file holds by default


@dataclass(frozen=True)
class ExportOptions:
    """The options of an export. An empty `draws` means the format's default."""

    draws: Sequence[int] = ()
    seed: int = 0
    square: bool = False
    homes: Sites | None = None
    workplaces: Sites | None = None
    inputs: Sequence[Path] = ()  # the files that those came from
    departures: str | Path | None = None  # a profile of the times of leaving home
    segment: str | None = None  # the one segment to export
    leg: Mapping[str, str] | None = None  # MATSim's mode for each of some segments
    period: str | None = None  # the one period to export
    mean: bool = False  # in place of a draw
    network: str | Path | None = None  # SUMO's, on whose edges the zones are placed


def write_export(name: str, posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write a run to `path` in the format `name`. Returns a phrase for what the file holds."""
    from ticodm.exports.matrices import check_target

    if options.square and name != "omx":
        raise InputError("Only --format omx takes --square. Leave it out.")
    if options.departures and name not in ("agents", "matsim"):
        raise InputError("Only agents and matsim take --departures. Leave it out.")
    if options.leg and name != "matsim":
        raise InputError("Only --format matsim takes --leg. Leave it out.")
    if options.mean and name not in ("visum", "sumo"):
        raise InputError("Only visum and sumo take --mean. Leave it out.")
    if options.network and name != "sumo":
        raise InputError("Only --format sumo takes --network. Leave it out.")
    if name in ("agents", "matsim"):
        posterior.require_draws("agents")
    if options.segment is not None:
        posterior = posterior.segment(options.segment)
    if options.period is not None:
        posterior = posterior.period(options.period)
    check_target(path, posterior, [*options.inputs, options.departures, options.network])
    for draw in options.draws:
        posterior.check_draw(draw)  # before any long work
    return FORMATS[name](posterior, options, path)


def with_facilities(
    name: str,
    options: ExportOptions,
    posterior: StoredRun,
    homes: Path | None,
    workplaces: Path | None,
) -> ExportOptions:
    """The options of an export in format `name`, with agents placed at these files' facilities.

    Either file may be None, and with neither the options are unchanged. The files are read here,
    against the shapes of the run's zones, and added to `inputs`. Only the formats "agents" and
    "matsim" take them: any other raises an InputError.
    """
    if not (homes or workplaces):
        return options
    if name not in ("agents", "matsim"):
        raise InputError("Only agents and matsim take --homes and --workplaces. Leave them out.")
    from ticodm.exports.agents import sites_from_file

    problem = posterior.problem
    geometry = require_geometry(posterior, "placing facilities")
    starts = problem.origins, geometry.origin_shapes, geometry.crs
    ends = problem.destinations, geometry.destination_shapes, geometry.crs
    return replace(
        options,
        inputs=[*options.inputs, *filter(None, (homes, workplaces))],
        homes=sites_from_file(homes, *starts) if homes else None,
        workplaces=sites_from_file(workplaces, *ends) if workplaces else None,
    )


def require_geometry(posterior: StoredRun, purpose: str) -> ZoneGeometry:
    """The run's zone shapes. A run with none is refused, with `purpose` as what needs them."""
    if posterior.problem.geometry is None:
        raise InputError(
            f"The run in {posterior.folder} has no zone shapes, which {purpose} needs. "
            "Reconstruct it again with --zones."
        )
    return posterior.problem.geometry


def _export_agents(posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write one draw as a row for each trip, and describe the file."""
    from ticodm.exports.agents import write_agents

    population = _population(posterior, options)
    write_agents(population, path)
    return _describe_agents(population)


def _export_matsim(posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write one draw as MATSim plans, and describe the file."""
    from ticodm.exports.agents import write_matsim
    from ticodm.exports.legs import choose_legs
    from ticodm.exports.matrices import beside, check_target
    from ticodm.exports.vehicle_types import vehicle_types, write_vehicle_types

    crs = require_geometry(posterior, "a MATSim population").crs
    population = _population(posterior, options)
    kind = population.problem.trip_kind
    types = vehicle_types(posterior)
    types_path = beside(path, "vehicles.xml")
    if types:
        check_target(types_path, posterior, [*options.inputs, options.departures])
    modes = _modes_by_segment(posterior)
    legs, note = choose_legs(population.segments, modes, options.leg, kind, types)
    write_matsim(population, crs, legs, note, types, path)
    details = f"; legs by {', '.join(dict.fromkeys(legs))}"
    if types:
        by_segment = dict(zip(population.segments, legs, strict=True))
        write_vehicle_types([(types[name], by_segment[name]) for name in types], types_path)
        details += f"; MATSim needs the vehicle types in {types_path}"
    return _describe_agents(population, details)


def _export_omx(posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write an OMX file, by default with ten evenly spaced draws, and describe it."""
    from ticodm.exports.matrices import codes_path, write_omx, write_square_omx

    count = min(_OMX_DRAWS, posterior.draws)
    draws = options.draws or [k * posterior.draws // count for k in range(count)]
    write = write_square_omx if options.square else write_omx
    write(posterior, draws, path)
    codes = f" (zone codes in {codes_path(path)})" if options.square else ""
    if not posterior.draws:
        return f"the expected table, as `mean`{codes}"
    return f"the mean, its bounds and {len(set(draws)):,} of the draws{codes}"


def _export_visum(posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write one draw, the mean or the expected table as `$O` matrices, and describe the files."""
    from ticodm.exports.matrices import codes_path
    from ticodm.exports.visum import write_visum

    draw, held = _one_table(posterior, options, "A $O matrix")
    seed = require_whole(options.seed, "seed", least=0)
    parts, is_renumbered = write_visum(posterior, draw, seed, path)
    details = [f"its {len(parts)} parts in {list_some(parts, 3)}"] if parts else []
    details += [f"zone codes in {codes_path(path)}"] if is_renumbered else []
    return f"{held} as a $O matrix" + (f" ({'; '.join(details)})" if details else "")


def _export_sumo(posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write one draw, the mean or the expected table for od2trips, and describe the files."""
    from ticodm.exports.sumo import write_sumo

    draw, held = _one_table(posterior, options, "A file of SUMO's relations")
    seed = require_whole(options.seed, "seed", least=0)
    network = Path(options.network) if options.network else None
    zones = write_sumo(posterior, draw, seed, network, path)
    when = "" if posterior.problem.space.periods else ", spread over the whole day"
    return f"{held} as SUMO's relations{when} (zones and vehicle types in {zones})"


def _one_table(posterior: StoredRun, options: ExportOptions, what: str) -> tuple[int | None, str]:
    """The draw that a file of one table holds, or None for the mean, and a phrase for that."""
    if options.mean and options.draws:
        raise InputError(f"{what} holds a draw or the mean. Give only one of --draw and --mean.")
    draw, *others = options.draws or [0]
    if others:
        raise InputError(f"{what} holds one draw. Give --draw once, and a file for each draw.")
    if not posterior.draws:
        return None, "the expected table"
    return (None, "the mean") if options.mean else (draw, f"draw {draw}")


def _export_gpkg(posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write a GeoPackage, by default with the first draw, and name its layers."""
    from ticodm.exports.geopackage import LEFT_OUT, has_link_layers, write_geopackage

    if not has_link_layers(posterior):
        require_geometry(posterior, "a GeoPackage")
    draws = options.draws or ([0] if posterior.draws else [])
    layers, is_whole = write_geopackage(posterior, draws, path)
    return _listed(layers).replace("_", " ") + ("" if is_whole else f" ({LEFT_OUT})")


def _export_xlsx(posterior: StoredRun, options: ExportOptions, path: Path) -> str:
    """Write the workbook of a run's validation, and name its sheets."""
    from ticodm.exports.workbook import write_validation

    if options.draws or options.segment is not None or posterior.chosen_period:
        raise InputError(
            "A workbook is of the whole run. Leave out --draw, --segment and --period."
        )
    return f"the {_listed(write_validation(posterior, path)).lower()}"


def _listed(names: Sequence[str]) -> str:
    """Names as a phrase, such as "a, b and c"."""
    return " and ".join(", ".join(names).rsplit(", ", 1))


# Each format's writer, which returns a phrase for what the file holds.
FORMATS: dict[str, Callable[[StoredRun, ExportOptions, Path], str]] = {
    "agents": _export_agents,
    "matsim": _export_matsim,
    "omx": _export_omx,
    "gpkg": _export_gpkg,
    "visum": _export_visum,
    "sumo": _export_sumo,
    "xlsx": _export_xlsx,
}


def _population(posterior: StoredRun, options: ExportOptions) -> Population:
    """The agents of the one draw that the options choose, with any layers and departures."""
    import numpy as np

    from ticodm.exports.agents import Population
    from ticodm.exports.layers import WHOLE_DAY, exported_periods, exported_segments, layer_of
    from ticodm.exports.legs import read_profile, within_periods
    from ticodm.support.clock import period_names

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
    names = exported_segments(posterior)
    periods = exported_periods(posterior)
    split = None
    if posterior.segments or posterior.periods:
        layers = product(periods or [WHOLE_DAY], names or [""])
        parts = [layer_of(posterior, *layer).cell_draw(draw)[table > 0] for layer in layers]
        split = np.column_stack(parts)
    modes = _modes_by_segment(posterior)
    profile = read_profile(Path(options.departures), names, modes) if options.departures else None
    if periods:
        profile = within_periods(profile, periods, len(names) or 1)
    sites = options.homes, options.workplaces
    return Population(
        posterior.problem, table, draw, seed, *sites, names, split, profile, period_names(periods)
    )


def _modes_by_segment(posterior: StoredRun) -> dict[str, tuple[str, ...]]:
    """The modes that each of the whole run's segments stands for. A type of person has none."""
    segments = posterior.problem.segments
    return (
        dict(zip(posterior.problem.space.segments, segments.modes, strict=True)) if segments else {}
    )


def _describe_agents(population: Population, more: str = "") -> str:
    """A phrase for a file of agents, with `more` added inside its brackets."""
    geometry = population.problem.geometry
    where = (
        f"coordinates in {geometry.crs}" if geometry else "no coordinates, as the run has no zones"
    )
    return f"the {population.table.sum():,} agents of draw {population.draw} ({where}{more})"
