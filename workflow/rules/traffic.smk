# From a network to the flow on every link.

from ticodm.inputs.declaration import OF_MODEL_NETWORK
from ticodm.study.config.city_inputs import network_files
from ticodm.study.config.city_inputs import is_assigned

# The keys of a city that say how its model's network is read, and for which classes of vehicle.
NETWORK_KEYS = {"assign_mode", "segment_mode", "pcu", "period", *OF_MODEL_NETWORK}

CITY_TARGETS.append(
    lambda city: [f"results/{city.name}/links.csv"]
    * any(is_assigned(city, run) for run in city.runs.values())
)


rule street_links:
    """Join the streets into links between junctions, with their turn restrictions."""
    input:
        osm=raw("osm"),
        zones="results/{city}/inputs/zones.parquet",
    output:
        links="results/{city}/geography/links.nc",
    log:
        "logs/{city}/links.log",
    wildcard_constraints:
        city=cities_where(lambda city: city.has("osm")),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "geography"),
        runtime=demand("runtime", "geography"),
    params:
        step=step("ticodm/study/steps/geography.py::link_streets"),
        settings=graph_settings,
        mode=lambda w: city_of(w).settings.assign_mode or "drive",
    script:
        "../scripts/step.py"


rule model_links:
    """Read a transport model's network."""
    input:
        file=raw("network_file"),
        beside=lambda w: network_files(city_of(w)),
        origins=raw("origins"),
        destinations=raw("destinations"),
        segments=raw("segments"),
        destination_segments=raw("destination_segments"),
        cells=raw("cells"),
    output:
        links="results/{city}/geography/links.nc",
    log:
        "logs/{city}/links.log",
    wildcard_constraints:
        city=cities_where(lambda city: city.has("network_file")),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda w, input: job_resources.table_mem_mb(input.size_mb),
        runtime=10,
    params:
        step=step("ticodm/study/steps/geography.py::read_links"),
        options=lambda w: city_of(w).settings.model_dump(include=NETWORK_KEYS),
        columns=columns_of(
            "network", "origins", "destinations", "segments", "destination_segments", "cells"
        ),
    script:
        "../scripts/step.py"


rule link_flows:
    """Write the flow on every link in the main run, and any link_periods.csv beside it."""
    input:
        posterior=lambda w: run_file(city_of(w), main_run(city_of(w)), "posterior.nc"),
    output:
        file="results/{city}/links.csv",
    log:
        "logs/{city}/link_flows.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "scores"),
        runtime=demand("runtime", "scores"),
    params:
        step=step("ticodm/study/steps/products.py::export_links"),
    script:
        "../scripts/step.py"
