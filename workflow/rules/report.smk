# One offline page for each city.

from ticodm.study.config.city_inputs import main_run, source_files

CITY_TARGETS.append(lambda city: [f"results/{city.name}/report.html"] if city.runs else [])


rule first_report:
    """Write report.html from the main run alone, so that it can be read while the others go on."""
    input:
        posterior=lambda w: run_file(city_of(w), main_run(city_of(w)), "posterior.nc"),
    output:
        touch("results/{city}/.first_report"),
    log:
        "logs/{city}/first_report.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "scores"),
        runtime=demand("runtime", "scores"),
    params:
        step=step("ticodm/study/steps/products.py::report_main_run"),
        title=lambda w: city_of(w).title,
        sources=lambda w: source_files(city_of(w)),
        page=lambda w: f"results/{w.city}/report.html",
    script:
        "../scripts/step.py"


rule city_report:
    """Show the main run, and how every model scores if there is a true table."""
    input:
        sorted(map(str, (PACKAGE / "report" / "page").iterdir())),
        lambda w: f"results/{w.city}/.first_report" if city_of(w).synthetic else [],
        posterior=lambda w: run_file(city_of(w), main_run(city_of(w)), "posterior.nc"),
        metrics="results/{city}/metrics.csv",
        truth=true_table,
        prior=lambda w: city_of(w).path(main_run(city_of(w)).files.get("prior")) or [],
    output:
        page=report(
            "results/{city}/report.html", caption=str(CAPTIONS / "report.rst"), category="{city}"
        ),
    log:
        "logs/{city}/report.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "scores"),
        runtime=demand("runtime", "scores"),
    params:
        step=step("ticodm/study/steps/products.py::report_city"),
        areas=lambda w: [
            w.city,
            *city_of(w).settings.district,
            *(f"usa {code}" for code in city_of(w).settings.county),
        ],
        title=lambda w: city_of(w).title,
        sources=lambda w: source_files(city_of(w)),
    script:
        "../scripts/step.py"
