# From raw files to zones and totals, and the true table if there is one.

from ticodm.demo.names import TOWN_FILES
from ticodm.study.config.city_inputs import margin_files
from ticodm.study.config.city_inputs import margin_settings


rule synthetic_town:
    """Generate a synthetic town as raw files."""
    output:
        files=expand("results/{{city}}/raw/{file}", file=TOWN_FILES),
    log:
        "logs/{city}/town.log",
    wildcard_constraints:
        city=cities_where(lambda city: city.synthetic),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=500,
        runtime=5,
    params:
        step=step("ticodm/study/steps/inputs.py::generate_town"),
        seed=setting("synthetic_town"),
    script:
        "../scripts/step.py"


rule flows:
    """Cut the true table to the city, and take its margins."""
    input:
        flows=raw("flows"),
        lookup=raw("lookup"),
    output:
        totals="results/{city}/inputs/totals.json",
        truth="results/{city}/inputs/truth.npy",
    log:
        "logs/{city}/flows.log",
    wildcard_constraints:
        city=cities_where(lambda city: city.has("flows")),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda w, input: job_resources.table_mem_mb(input.size_mb),
        runtime=15,
    params:
        step=step("ticodm/study/steps/inputs.py::read_truth"),
        area=lambda w: city_of(w).area,
        columns=columns_of("flows"),
        round=setting("round"),
    script:
        "../scripts/step.py"


rule margins:
    """Read the totals of a city that has no `flows`; of an open city, just its zones."""
    input:
        unpack(lambda w: margin_files(city_of(w))),
    output:
        totals="results/{city}/inputs/totals.json",
    log:
        "logs/{city}/margins.log",
    wildcard_constraints:
        city=cities_where(lambda city: not city.has("flows")),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        step=step("ticodm/study/steps/inputs.py::read_margins"),
        settings=lambda w: margin_settings(city_of(w)),
    script:
        "../scripts/step.py"


rule scoring_table:
    """Cut a table that only scores the runs to the city."""
    input:
        file=raw("truth"),
        lookup=raw("lookup"),
        totals="results/{city}/inputs/totals.json",
    output:
        truth="results/{city}/inputs/truth.npy",
    log:
        "logs/{city}/truth.log",
    wildcard_constraints:
        city=cities_where(lambda city: city.has("truth")),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=lambda w, input: job_resources.table_mem_mb(input.size_mb),
        runtime=15,
    params:
        step=step("ticodm/study/steps/inputs.py::read_scoring_table"),
        area=lambda w: city_of(w).area,
        columns=columns_of("truth"),
        round=setting("round"),
    script:
        "../scripts/step.py"


rule zones:
    """Find the shape of each zone, in a metric CRS."""
    input:
        file=raw("zones"),
        destination_file=raw("destination_zones"),
        crosswalk=lambda w: city_of(w).file("lookup") if city_of(w).settings.county else [],
        totals="results/{city}/inputs/totals.json",
    output:
        zones="results/{city}/inputs/zones.parquet",
    log:
        "logs/{city}/zones.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1500,
        runtime=5,
    params:
        step=step("ticodm/study/steps/inputs.py::read_area"),
        area=lambda w: city_of(w).area,
        columns=columns_of("zones"),
    script:
        "../scripts/step.py"
