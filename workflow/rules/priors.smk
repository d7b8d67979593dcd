# Fitting the prior of the overdispersed model. None of it is in the default build.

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
TRIP_FILES = STUDY.raw.matching("trips/*/*")
OWN_CITIES = [
    city.name
    for city in STUDY.on_disk(*STUDY.config.cities)
    if city.has("flows") and city.has("zones") and not city.synthetic
]
MAIN_PROBLEM = lambda name: f"results/{name}/problems/{STUDY.cities[name].costs[0]}.nc"


rule core_prior:
    """Refit the prior of commuting on England and Wales, and on every set of tables under world/."""
    input:
        **NATIONAL_FILES,
        **OTHER_TABLES,
        shipped=SHIPPED_PRIOR,
    output:
        prior="results/priors/core.json",
    log:
        "logs/priors/core.log",
    conda:
        ENVIRONMENT
    threads: 2
    resources:
        mem_mb=8000,
        runtime=40,
    params:
        step=step("ticodm/research/steps/priors.py::refit"),
    script:
        "../scripts/step.py"


rule prior:
    """The whole prior: that core, with small zones, detours and other kinds of trip."""
    input:
        core="results/priors/core.json",
        lookup=NATIONAL_FILES["lookup"],
        lsoas=OTHER_TABLES["lsoas"],
        trips=TRIP_FILES,
    output:
        prior="results/priors/prior.json",
    log:
        "logs/priors/prior.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=6000,
        runtime=30,
    params:
        step=step("ticodm/research/steps/priors.py::extend"),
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
        step=step("ticodm/research/steps/priors.py::fit_own"),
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
        step=step("ticodm/research/steps/priors.py::fit_open_areas"),
    script:
        "../scripts/step.py"
