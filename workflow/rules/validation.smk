# Scoring the default model on true tables. None of it is in the default build.

COUNTY_FILES = STUDY.raw.matching("world/usa/*")
DEFAULT_MODEL = module_of("overdispersed")
VALIDATION_CITIES = {
    "cambridge": ["rows", "both", "both10", "both20"],
    "newport": ["rows", "both", "both10"],
    "washington": ["both"],
}
# The gravity models of a city are fitted on the other areas of its country.
CITY_DECAYS = lambda name: "counties" if name == "washington" and COUNTY_FILES else "districts"
ROUTED_PROBLEM = lambda name: (
    f"results/{name}/problems/network.nc" if "network" in STUDY.cities[name].costs else []
)
COUNT_FILES = {
    name: STUDY.raw.matching(f"counts/tntp/{name}_*")
    for name in ("SiouxFalls", "Anaheim", "Winnipeg", "ChicagoSketch")
} | {
    name: STUDY.raw.matching(f"counts/{name}/*")
    for name in ("arterials", "roanoke", "winchester", "oahu")
}
# A census town needs all of these, in the order of the fields of `CensusTown`.
TOWN_FILES = [
    STUDY.raw.matching(name)
    for name in (
        "national/residents_2011.csv",
        "national/workers_2011.csv",
        "ons/msoa_boundaries_2011.zip",
        "cambridge/zones.geojson",
        "cambridge/roads.json",
        "counts/dft_cambridgeshire/dft_aadf_*",
    )
]
COUNT_FILES["cambridge"] = [files[0] for files in TOWN_FILES] if all(TOWN_FILES) else []
COUNT_CASES = [name for name, files in COUNT_FILES.items() if files]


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
        step=step("ticodm/research/steps/validation.py::score_open_areas", DEFAULT_MODEL),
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
        step=step("ticodm/research/steps/validation.py::score_countries", DEFAULT_MODEL),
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
        step=step("ticodm/research/steps/validation.py::score_districts", DEFAULT_MODEL),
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
        step=step("ticodm/research/steps/validation.py::score_counties", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_city:
    """Score the shipped prior on a city that had no part in it, from its polygons."""
    input:
        shipped=SHIPPED_PRIOR,
        problem=lambda w: MAIN_PROBLEM(w.city),
        routed=lambda w: ROUTED_PROBLEM(w.city),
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
        step=step("ticodm/research/steps/validation.py::score_city", DEFAULT_MODEL),
        city=lambda w: w.city,
        constraints=lambda w: list(VALIDATION_CITIES[w.city]),
    script:
        "../scripts/step.py"


rule validate_small_zones:
    """Score tables of LSOAs, each under a prior that is fitted without its district."""
    input:
        **NATIONAL_FILES,
        shipped=SHIPPED_PRIOR,
        lsoas=OTHER_TABLES["lsoas"],
    output:
        table="results/priors/small_zones.csv",
    log:
        "logs/priors/small_zones.log",
    conda:
        ENVIRONMENT
    threads: 2
    resources:
        mem_mb=4000,
        runtime=45,
    params:
        step=step("ticodm/research/steps/validation.py::score_small_zones", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_coarse_flows:
    """The scores of tables of LSOAs that are split from MSOA flows, beside simpler splits."""
    input:
        scores="results/priors/small_zones.csv",
    output:
        table="results/priors/coarse_flows.csv",
    log:
        "logs/priors/coarse_flows.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=500,
        runtime=2,
    params:
        step=step("ticodm/research/steps/validation.py::select_coarse_flows"),
    script:
        "../scripts/step.py"


rule validate_trips:
    """Score other kinds of trip, each under a prior that is fitted without its city."""
    input:
        shipped=SHIPPED_PRIOR,
        trips=TRIP_FILES,
    output:
        table="results/priors/trips.csv",
    log:
        "logs/priors/trips.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=6000,
        runtime=60,
    params:
        step=step("ticodm/research/steps/validation.py::score_trips", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_rivers:
    """Score invented towns with and without the skim that shows their river."""
    input:
        shipped=SHIPPED_PRIOR,
    output:
        table="results/priors/rivers.csv",
    log:
        "logs/priors/rivers.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        step=step("ticodm/research/steps/validation.py::score_rivers", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validate_network:
    """Score the tables and link flows that are estimated from one network's counts."""
    input:
        files=lambda w: COUNT_FILES[w.case],
    output:
        table="results/priors/counts/{case}.csv",
    log:
        "logs/priors/counts/{case}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=6000,
        runtime=240,
    params:
        step=step("ticodm/research/steps/validation.py::score_counts", DEFAULT_MODEL),
        case=lambda w: w.case,
    script:
        "../scripts/step.py"


rule validate_counts:
    """The scores of estimation from counts, beside those of Spiess's method and path4gmns."""
    input:
        parts=expand("results/priors/counts/{case}.csv", case=COUNT_CASES),
    output:
        table="results/priors/counts.csv",
    log:
        "logs/priors/counts.log",
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=500,
        runtime=2,
    params:
        step=step("ticodm/research/steps/validation.py::report_counts"),
    script:
        "../scripts/step.py"


rule validate_periods:
    """Fit the prior of the periods, and score runs with periods on tables that it has not seen."""
    input:
        metro=str(STUDY.raw.path("periods/hangzhou_metro/od.parquet")),
        lines=str(STUDY.raw.path("periods/hangzhou_metro/links.csv")),
        moves=str(STUDY.raw.path("counts/bath_anpr/moves.csv.gz")),
        cameras=str(STUDY.raw.path("counts/bath_anpr/sites.csv")),
        survey=str(STUDY.raw.path("periods/santiago_survey/od.csv.gz")),
        zones=str(STUDY.raw.path("periods/santiago_survey/zones.csv")),
    output:
        prior="results/priors/periods.json",
        table="results/priors/periods.csv",
    log:
        "logs/priors/periods.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=2000,
        runtime=60,
    params:
        step=step("ticodm/research/steps/periods.py::fit_and_score_periods", DEFAULT_MODEL),
    script:
        "../scripts/step.py"


rule validation:
    """The accuracy and coverage of the overdispersed model, beside its rivals'."""
    input:
        parts=[
            *(["results/priors/countries.csv"] if OTHER_TABLES["world"] else []),
            *(["results/priors/counties.csv"] if COUNTY_FILES else []),
            *(["results/priors/small_zones.csv"] if OTHER_TABLES["lsoas"] else []),
            *(["results/priors/trips.csv"] if TRIP_FILES else []),
            "results/priors/districts.csv",
            "results/priors/rivers.csv",
            *expand("results/priors/cities/{city}.csv", city=STUDY.obtainable(*VALIDATION_CITIES)),
        ],
        separate=[*(["results/priors/counts.csv"] if COUNT_CASES else [])],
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
        step=step("ticodm/research/steps/validation.py::report_validation"),
    script:
        "../scripts/step.py"
