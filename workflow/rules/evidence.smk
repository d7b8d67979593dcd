# What a base table, a survey and bands add. None of it is in the default build.

EVIDENCE_FILES = {
    **NATIONAL_FILES,
    "shipped": SHIPPED_PRIOR,
    "distances": str(STUDY.raw.path("national/distance_2011.csv.gz")),
    "later": [
        str(STUDY.raw.path(f"national/{name}"))
        for name in (
            "flows_2021.csv.gz",
            "msoa_2011_to_2021.csv.gz",
            "msoa_boundaries_2021.parquet",
            "msoa_centroids_2021.parquet",
        )
    ],
}


rule validate_evidence:
    """Score the held-out districts with and without a base table, a survey and bands."""
    input:
        **EVIDENCE_FILES,
    output:
        table="results/priors/evidence.csv",
    log:
        "logs/priors/evidence.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=4000,
        runtime=30,
    params:
        step=step("ticodm/research/steps/priors.py::score_evidence", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_forecasts:
    """Score forecasts of the held-out districts and of BART, beside Furness's method."""
    input:
        **{role: file for role, file in EVIDENCE_FILES.items() if role != "distances"},
        bart=[str(STUDY.raw.path(f"counts/bart/{name}.csv.gz")) for name in ("od", "stations")],
    output:
        table="results/priors/forecasts.csv",
    log:
        "logs/priors/forecasts.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=4000,
        runtime=30,
    params:
        step=step("ticodm/research/steps/priors.py::score_forecasts", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule fit_evidence:
    """Fit the drift of a base table and the spread of bands on districts that are not held out."""
    input:
        **EVIDENCE_FILES,
    output:
        figures="results/priors/evidence.json",
    log:
        "logs/priors/fit_evidence.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=4000,
        runtime=15,
    params:
        step=step("ticodm/research/steps/priors.py::fit_evidence"),
    script:
        "../scripts/step.py"
