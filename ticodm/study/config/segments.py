"""Which of a city's runs are split among segments, and from what."""

from collections.abc import Iterator
from typing import Any

from ticodm.inputs.modes import parse_mode
from ticodm.study.config.city import City
from ticodm.study.config.runs import Run
from ticodm.study.config.schema import BY_NETWORK
from ticodm.study.config.shown_runs import main_run

# The ways on which each mode is routed.
_NETWORKS: dict[tuple[str, ...], str] = {
    ("walk",): "walk",
    ("bicycle",): "cycle",
    ("car",): "drive",
}
_ENDS = ("segments", "destination_segments")


def is_split(city: City, run: Run) -> bool:
    """The segments count the trips of the main run, or with `modes`, those of any open run too."""
    if not city.has(*_ENDS):
        return False
    main = main_run(city)
    is_counted = run.constraints == main.constraints or (city.settings.modes and run.is_open)
    has_every_total = run.is_open or run.constraints == city.given
    return is_counted and has_every_total and run.model == main.model


def segment_inputs(city: City) -> dict[str, Any]:
    """The totals, and the modes' own costs in the order of their keys."""
    costs = [
        f"results/{city.name}/geography/modes/{_NETWORKS[parse_mode(mode)]}.csv"
        if source == BY_NETWORK
        else city.path(source)
        for mode, source in city.settings.mode_cost.items()
    ]
    return {role: city.file(role) or [] for role in _ENDS} | {"costs": costs}


def segment_settings(city: City) -> dict[str, Any]:
    settings, roles = city.settings, (*_ENDS, "mode_cost")
    return {
        "segment_mode": settings.segment_mode,
        "costed": list(settings.mode_cost),
        "counts_everyone": settings.modes,
        "columns": {k: v for k, v in settings.columns.items() if k.partition(".")[0] in roles},
        "round": settings.round,
    }


def segment_faults(city: City) -> Iterator[str]:
    settings = city.settings
    if settings.modes and settings.segments:
        yield "Give `modes: true` or `segments`, not both."
    if settings.modes and not city.has("segments"):
        yield (
            "`modes` needs a `district` and `census`, with origins that are MSOAs or the LSOAs of "
            "2011. Elsewhere, give a file as `segments`."
        )
    if (settings.segment_mode or settings.mode_cost) and not city.has(*_ENDS):
        yield "`segment_mode` and `mode_cost` need `segments` or `modes: true`."
    for role, margin in zip(_ENDS, ("origins", "destinations"), strict=True):
        is_published = margin == "origins" and city.published
        if city.has(role) and not (city.has("flows", margin) or is_published):
            yield f"`{role}` needs `{margin}` or `flows`, whose totals it splits."
    for mode, source in settings.mode_cost.items():
        if source == BY_NETWORK and not (parse_mode(mode) in _NETWORKS and city.has("osm")):
            yield f"`mode_cost.{mode}` needs a file: only walk, bicycle and car go on `osm`."
