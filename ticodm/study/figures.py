"""Which figures a city gets, and the runs that each one shows."""

from collections.abc import Callable, Sequence

from ticodm.study.city import City
from ticodm.study.names import KINDS, split_constraints
from ticodm.study.runs import Run

_CHAINS = ("harris-wilson", "ellam")


def _of(*models: str) -> Callable[[Sequence[Run]], list[Run]]:
    return lambda runs: [run for run in runs if run.model in models]


def _if_any_varies(runs: Sequence[Run]) -> list[Run]:
    return list(runs) if any(run.model != "ipf" for run in runs) else []


def _knowledge(run: Run) -> tuple[int, int, bool, bool]:
    """How much a run is told, never how well it does. Ties go to the noise the paper maps."""
    kind, cells = split_constraints(run.constraints)
    percent = int(cells) if cells.isdigit() else int(bool(cells))
    noise = "low" if run.model == "gaskin" else "high"
    return KINDS.index(kind), percent, run.intensity == "rows", run.noise == noise


def _best_informed(runs: Sequence[Run], *keys: str) -> list[Run]:
    groups: dict[tuple[str, ...], list[Run]] = {}
    for run in runs:
        groups.setdefault(tuple(run.labels[key] for key in keys), []).append(run)
    return [max(group, key=_knowledge) for group in groups.values()]


# Each name is a module of ticodm/figures, and a caption in workflow/report.
FIGURES: dict[str, Callable[[Sequence[Run]], list[Run]]] = {
    "tsne": _if_any_varies,
    "attraction": _of(*_CHAINS),
    "heat_maps": lambda runs: _best_informed(runs, "model"),
    "table_mean": _of("harris-wilson"),
    "traces": lambda runs: _best_informed(_of(*_CHAINS)(runs), "model", "noise"),
    "parameters": _of(*_CHAINS, "gaskin"),
}
SHOW_TRUTH = ("tsne", "heat_maps")


def shown_runs(city: City, figure: str) -> list[Run]:
    """The figure's runs, on the first cost that has any for it. With none there is no figure."""
    if figure == "heat_maps" and not city.has("flows"):
        return []
    return next(filter(None, (FIGURES[figure](city.runs_on(cost)) for cost in city.costs)), [])


def figure_targets(city: City) -> list[str]:
    return [f"results/{city.name}/figures/{name}.png" for name in FIGURES if shown_runs(city, name)]


def is_papers_case(city: City) -> bool:
    """Whether the city is Cambridge, with the costs that the comparison with the paper needs."""
    has_costs = {"published", "straight"} <= set(city.costs)
    return city.name == "cambridge" and has_costs and city.has("flows")


def contrasted_runs(city: City) -> list[Run]:
    """The joint runs that differ only in knowing the total or both margins, side by side."""
    runs = [
        run
        for run in city.runs.values()
        if run.model == "harris-wilson" and run.constraints in ("total", "both")
        if run.options.get("keep_intensity")
    ]
    return sorted(runs, key=lambda run: (city.costs.index(run.cost), run.noise == "high"))
