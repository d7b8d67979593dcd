"""A city's steps up to its problem, as the rules join them, but in this process."""

from pathlib import Path

from pydantic import ConfigDict, validate_call

from ticodm.errors import InputError
from ticodm.inputs.declaration import OF_MODEL_NETWORK
from ticodm.posterior.problem_format import load_problem
from ticodm.study.config import city_inputs
from ticodm.study.config.city_inputs import main_run, recipe_of
from ticodm.study.config.loading import load_study
from ticodm.study.steps import geography
from ticodm.study.steps import geography as traffic
from ticodm.study.steps.inputs import read_area, read_margins, read_truth
from ticodm.study.steps.problems import assemble_problem, constrained
from ticodm.study.terms import in_city_terms


def load_city(text, files=()):
    """The city `town` of a study in the current folder, with these files in its resources."""
    for name, content in {"../config/cities/town.yaml": text, **dict(files)}.items():
        path = Path("resources", name).resolve()
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(content.encode() if isinstance(content, str) else content)
    return load_study({}).cities["town"]


def call(step, **arguments):
    try:
        validate_call(config=ConfigDict(arbitrary_types_allowed=True))(step)(**arguments)
    except InputError as error:
        raise InputError(in_city_terms(str(error))) from None


def write_totals(city):
    folder = Path("results", city.name, "inputs")
    folder.mkdir(parents=True, exist_ok=True)
    totals = folder / "totals.json"
    if city.has("flows"):
        files = {role: city.file(role) for role in ("flows", "lookup")}
        reading = city.settings.model_dump(include={"columns", "round"}) | {"area": city.area}
        call(read_truth, **files, **reading, totals=totals, truth=folder / "truth.npy")
    else:
        settings = city_inputs.margin_settings(city)
        call(read_margins, **city_inputs.margin_files(city), settings=settings, totals=totals)
    return totals


def write_places(city, totals):
    """The zones, streets and facilities of a city with `osm`."""
    zones, network = totals.with_name("z"), totals.with_name("n.npz")
    facilities = totals.parents[1] / "geography" / "facilities.parquet"
    facilities.parent.mkdir(exist_ok=True)
    osm, settings = city.file("osm"), city.settings
    call(read_area, file=city.file("zones"), totals=totals, zones=zones)
    call(geography.build_graph, osm=osm, zones=zones, settings=settings.network, network=network)
    made = {"zones": zones, "network": network, "facilities": facilities}
    sampling = {"settings": settings.facilities, "seed": settings.seed}
    call(geography.sample_facilities, **made, **sampling, osm=osm)
    return made


def write_links(city, links):
    settings = city.settings
    Path(links).parent.mkdir(parents=True, exist_ok=True)
    if city.has("osm"):
        zones = write_places(city, write_totals(city))["zones"]
        streets = {"settings": settings.network, "mode": settings.assign_mode or "drive"}
        call(traffic.link_streets, osm=city.file("osm"), zones=zones, **streets, links=links)
    else:
        options = settings.model_dump(include={"assign_mode", *OF_MODEL_NETWORK})
        call(traffic.read_links, file=city.file("network_file"), options=options, links=links)


def write_costs(city, totals, cost, notes):
    """Those of a city with `osm`, along its streets."""
    made, settings = write_places(city, totals), city.settings
    raw = {"matrix": "m.csv", "notes": "m.json"}
    call(geography.route_costs, **made, **raw, settings=settings.network)
    Path(cost).parent.mkdir(exist_ok=True)
    plain = {"matrix": "m.csv", "matrix_notes": "m.json", "has_ids": True, "normalise": False}
    call(geography.correct_edges, **plain, totals=totals, cost=cost, notes=notes)


def problem_of(city, run=None):
    """The problem of a run, by default the one that the report shows."""
    run = main_run(city) if run is None else city.run(run)
    recipe = recipe_of(city, run)
    files = city_inputs.problem_files(city, recipe)
    if "network" in files:
        write_links(city, files["network"])
    if "totals" in files:
        totals = write_totals(city)
    if "matrix" in files:
        write_costs(city, totals, files["matrix"], files["matrix_notes"])
    settings = city_inputs.problem_settings(city, recipe)
    call(assemble_problem, **files, settings=settings, problem="p.nc")
    problem = load_problem("p.nc")
    return problem if run.is_open else constrained(problem, run.constraints)
