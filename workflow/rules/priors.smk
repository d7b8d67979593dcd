# Fitting and validating the prior of the overdispersed model. None of it is in the default build.

SHIPPED_PRIOR = str(PACKAGE / "models/overdispersed/prior/prior.json")
NATIONAL_FILES = {
    "flows": str(STUDY.raw.path("national/flows_2011.csv.gz")),
    "lookup": str(STUDY.raw.path("ons/lookup_2011.zip")),
    "boundaries": str(STUDY.raw.path("ons/msoa_boundaries_2011.zip")),
    "centroids": str(STUDY.raw.path("ons/msoa_centroids_2011.zip")),
    "jobs": str(STUDY.raw.path("ons/bres_msoa.csv")),
    **{
        side: path
        for side in ("residents", "workers")
        for path in STUDY.raw.matching(f"national/{side}_2011.csv")
    },
}
OTHER_TABLES = {"world": STUDY.raw.matching("world/*/*"), "lsoas": STUDY.raw.matching("lsoa/*/*")}
COUNTY_FILES = STUDY.raw.matching("world/usa/*")
DEFAULT_MODEL = module_of("overdispersed")
VALIDATION_CITIES = {
    "cambridge": ["rows", "both", "both10", "both20"],
    "newport": ["rows", "both", "both10"],
    "washington": ["both"],
}
OWN_CITIES = [
    city.name
    for city in STUDY.on_disk(*STUDY.config.cities)
    if city.has("flows") and city.has("zones") and not city.synthetic
]
# The gravity models of a city are fitted on the other areas of its country.
CITY_DECAYS = lambda name: "counties" if name == "washington" and COUNTY_FILES else "districts"
MAIN_PROBLEM = lambda name: f"results/{name}/problems/{STUDY.cities[name].costs[0]}.nc"


rule prior:
    """Refit the prior on England and Wales, and on every set of tables under world/."""
    input:
        **NATIONAL_FILES,
        **OTHER_TABLES,
        shipped=SHIPPED_PRIOR,
    output:
        prior="results/priors/prior.json",
    log:
        "logs/priors/prior.log",
    conda:
        ENVIRONMENT
    threads: 2
    resources:
        mem_mb=8000,
        runtime=40,
    params:
        step=step("ticodm/study/steps/priors.py::refit"),
    script:
        "../scripts/step.py"


rule own_prior:
    """Fit a prior on the real cities of `cities:` that have a true table and polygons."""
    input:
        problems=[MAIN_PROBLEM(name) for name in OWN_CITIES],
        truths=[f"results/{name}/inputs/truth.npy" for name in OWN_CITIES],
    output:
        prior="results/priors/own_prior.json",
    log:
        "logs/priors/own_prior.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=4000,
        runtime=30,
    params:
        step=step("ticodm/study/steps/priors.py::fit_own"),
        areas=OWN_CITIES,
    script:
        "../scripts/step.py"


rule open_prior:
    """Refit what the model knows of the trips that cross an open area's boundary."""
    input:
        **NATIONAL_FILES,
        world=OTHER_TABLES["world"],
        shipped=SHIPPED_PRIOR,
    output:
        prior="results/priors/open_areas.json",
    log:
        "logs/priors/open_prior.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=4000,
        runtime=20,
    params:
        step=step("ticodm/study/steps/priors.py::fit_open_areas"),
    script:
        "../scripts/step.py"


rule validate_open_areas:
    """Score the held-out districts from the totals that people really have."""
    input:
        **NATIONAL_FILES,
        published=str(STUDY.raw.path("national/distance_2011.csv.gz")),
        shipped=SHIPPED_PRIOR,
    output:
        districts="results/priors/open_districts.csv",
        table="results/priors/open_validation.csv",
    log:
        "logs/priors/open_validation.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=6000,
        runtime=30,
    params:
        step=step("ticodm/study/steps/priors.py::score_open_areas", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_countries:
    """Score each country under a prior that is fitted without it."""
    input:
        **NATIONAL_FILES,
        **OTHER_TABLES,
    output:
        table="results/priors/countries.csv",
    log:
        "logs/priors/countries.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=6000,
        runtime=60,
    params:
        step=step("ticodm/study/steps/priors.py::score_countries", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_districts:
    """Score the shipped prior on the districts of England and Wales that it leaves out."""
    input:
        **NATIONAL_FILES,
        shipped=SHIPPED_PRIOR,
    output:
        table="results/priors/districts.csv",
        decays="results/priors/districts_decays.csv",
    log:
        "logs/priors/districts.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=6000,
        runtime=30,
    params:
        step=step("ticodm/study/steps/priors.py::score_districts", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_counties:
    """Score the shipped prior on the counties of the United States that it leaves out."""
    input:
        counties=COUNTY_FILES,
        shipped=SHIPPED_PRIOR,
    output:
        table="results/priors/counties.csv",
        decays="results/priors/counties_decays.csv",
    log:
        "logs/priors/counties.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=3000,
        runtime=30,
    params:
        step=step("ticodm/study/steps/priors.py::score_counties", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_city:
    """Score the shipped prior on a city that had no part in it, from its polygons."""
    input:
        shipped=SHIPPED_PRIOR,
        problem=lambda w: MAIN_PROBLEM(w.city),
        known=lambda w: true_cells(w.city, *VALIDATION_CITIES[w.city]),
        truth="results/{city}/inputs/truth.npy",
        decays=lambda w: f"results/priors/{CITY_DECAYS(w.city)}_decays.csv",
    output:
        table="results/priors/cities/{city}.csv",
    log:
        "logs/priors/cities/{city}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1500,
        runtime=30,
    params:
        step=step("ticodm/study/steps/priors.py::score_city", DEFAULT_MODEL),
        city=lambda w: w.city,
        constraints=lambda w: list(VALIDATION_CITIES[w.city]),
    script:
        "../scripts/step.py"


rule validate_coarse_flows:
    """Score tables of LSOAs that are split from MSOA flows, beside simpler splits."""
    input:
        **NATIONAL_FILES,
        shipped=SHIPPED_PRIOR,
        lsoas=OTHER_TABLES["lsoas"],
    output:
        table="results/priors/coarse_flows.csv",
    log:
        "logs/priors/coarse_flows.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=4000,
        runtime=30,
    params:
        step=step("ticodm/study/steps/priors.py::score_splits", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validation:
    """The accuracy and coverage of the overdispersed model, beside its rivals'."""
    input:
        parts=[
            *(["results/priors/countries.csv"] if OTHER_TABLES["world"] else []),
            *(["results/priors/counties.csv"] if COUNTY_FILES else []),
            "results/priors/districts.csv",
            *expand("results/priors/cities/{city}.csv", city=STUDY.obtainable(*VALIDATION_CITIES)),
        ],
    output:
        table="results/priors/validation.csv",
        figure="results/priors/validation.png",
    log:
        "logs/priors/validation.log",
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=500,
        runtime=2,
    params:
        step=step("ticodm/study/steps/priors.py::report_validation"),
    script:
        "../scripts/step.py"
