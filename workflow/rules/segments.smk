# The costs of single modes, and the prior of the modes.

MODE_FILES = {
    "boundaries": str(STUDY.raw.path("ons/msoa_boundaries_2011.zip")),
    "centroids": str(STUDY.raw.path("ons/msoa_centroids_2011.zip")),
    "lookup": str(STUDY.raw.path("ons/lookup_2011.zip")),
    **{
        region: str(STUDY.raw.path(f"segments/modes_{region}.csv.gz"))
        for region in ("manchester", "wales", "west_yorkshire")
    },
}


rule mode_costs:
    """Shortest paths between facilities, on the ways that one mode can use."""
    input:
        osm=raw("osm"),
        zones="results/{city}/inputs/zones.parquet",
        facilities="results/{city}/geography/facilities.parquet",
    output:
        matrix="results/{city}/geography/modes/{mode,walk|cycle|drive}.csv",
    log:
        "logs/{city}/mode_costs/{mode}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "geography"),
        runtime=demand("runtime", "geography"),
    params:
        step=step("ticodm/study/steps/geography.py::route_mode"),
        settings=setting("network"),
        mode=lambda w: w.mode,
    script:
        "../scripts/step.py"


rule mode_prior:
    """Refit the shipped prior of the modes. Like the next, it is not in the default build."""
    input:
        **MODE_FILES,
    output:
        prior="results/priors/modes.json",
    log:
        "logs/priors/modes.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=2000,
        runtime=10,
    params:
        step=step("ticodm/research/steps/modes.py::refit_modes"),
    script:
        "../scripts/step.py"


rule validate_segments:
    """Split each region's known table under a prior fitted on the others, and by flat shares."""
    input:
        **MODE_FILES,
        ages=str(STUDY.raw.path("segments/ages_west_yorkshire.csv.gz")),
    output:
        table="results/priors/segments.csv",
        incoming="results/priors/incoming_modes.csv",
    log:
        "logs/priors/segments.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=2000,
        runtime=45,
    params:
        step=step("ticodm/research/steps/modes.py::score_splits"),
    script:
        "../scripts/step.py"
