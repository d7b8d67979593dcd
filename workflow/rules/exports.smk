# Exports, built when they are asked for by name:
#
#   results/<city>/exports/agents.csv           draw 0 of the main run
#   results/<city>/exports/<run>/agents-7.csv   draw 7 of another

from ticodm.study.config.city_inputs import exported_run

EXPORTS = "{city}/exports/{of_run}"
DEMO_EXPORTS = ("agents.csv", "population.xml.gz", "flows.omx", "flows.gpkg")

CITY_TARGETS.append(
    lambda city: [
        f"results/{city.name}/exports/{name}"
        for name in DEMO_EXPORTS
        if city.synthetic and city.runs
        if name.startswith("flows") or city.draws(main_run(city))
    ]
)


wildcard_constraints:
    of_run=r"(?:[a-z0-9_-]+/)?",
    draw=r"(?:-[0-9]+)?",


rule export_agents:
    """List the commuters of one draw, as a table or as MATSim plans."""
    input:
        posterior=lambda w: exported_run(city_of(w), w.of_run),
        facilities=built("geography/facilities.parquet", when=["osm", "homes", "workplaces"]),
        departures=raw("departures"),
    output:
        file=f"results/{EXPORTS}{{stem,agents|population}}{{draw}}.{{suffix}}",
    log:
        f"logs/{EXPORTS}{{stem}}{{draw}}.{{suffix}}.log",
    wildcard_constraints:
        suffix=r"csv|csv\.gz|parquet|xml|xml\.gz",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "chain"),
        runtime=demand("runtime", "table"),
    params:
        step=step("ticodm/study/steps/products.py::export_run"),
        form=lambda w: "matsim" if w.suffix.startswith("xml") else "agents",
        draw=lambda w: w.draw,
        seed=setting("seed"),
    script:
        "../scripts/step.py"


rule export_flows:
    """Write the mean, its bounds and draws, as OMX or a GeoPackage; or one draw as $O."""
    input:
        posterior=lambda w: exported_run(city_of(w), w.of_run),
    output:
        file=f"results/{EXPORTS}flows{{draw}}.{{suffix,omx|gpkg|fma}}",
    log:
        f"logs/{EXPORTS}flows{{draw}}.{{suffix}}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "scores"),
        runtime=demand("runtime", "scores"),
    params:
        step=step("ticodm/study/steps/products.py::export_run"),
        form=lambda w: "visum" if w.suffix == "fma" else w.suffix,
        draw=lambda w: w.draw,
    script:
        "../scripts/step.py"


rule export_square:
    """Write OMX with integer zones on both sides, and the table of their codes."""
    input:
        posterior=lambda w: exported_run(city_of(w), w.of_run),
    output:
        f"results/{EXPORTS}square{{draw}}_codes.csv",
        file=f"results/{EXPORTS}square{{draw}}.omx",
    log:
        f"logs/{EXPORTS}square{{draw}}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "scores"),
        runtime=demand("runtime", "scores"),
    params:
        step=step("ticodm/study/steps/products.py::export_run"),
        form="omx",
        draw=lambda w: w.draw,
        square=True,
    script:
        "../scripts/step.py"


rule export_workbook:
    """Write the validation against counts and the base, and the link flows, as a workbook."""
    input:
        posterior=lambda w: exported_run(city_of(w), w.of_run),
    output:
        file=f"results/{EXPORTS}validation.xlsx",
    log:
        f"logs/{EXPORTS}validation.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "scores"),
        runtime=demand("runtime", "scores"),
    params:
        step=step("ticodm/study/steps/products.py::export_run"),
        form="xlsx",
        draw="",
    script:
        "../scripts/step.py"
