# What if: each of a city's `scenarios`, forecast from its main run.

from ticodm.study.config import city_inputs as scenarios

CITY_TARGETS.append(scenarios.scenario_targets)


rule forecast_scenario:
    """Pivot the main run to a scenario, and report what that changes."""
    input:
        sorted(map(str, (PACKAGE / "report" / "page").iterdir())),
        posterior=lambda w: run_file(city_of(w), main_run(city_of(w)), "posterior.nc"),
        files=lambda w: scenarios.scenario_files(city_of(w), w.scenario),
        prior=lambda w: city_of(w).path(main_run(city_of(w)).files.get("prior")) or [],
    output:
        multiext(
            "results/{city}/scenarios/{scenario}/",
            "posterior.nc",
            "flows.csv",
            "change.csv",
            "summary.json",
        ),
        page="results/{city}/scenarios/{scenario}/report.html",
    log:
        "logs/{city}/scenarios/{scenario}.log",
    wildcard_constraints:
        scenario=any_of(
            {name for city in STUDY.cities.values() for name in city.settings.scenarios}
        ),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "run"),
        runtime=demand("runtime", "run"),
    params:
        step=step("ticodm/study/steps/runs.py::forecast_scenario"),
        changes=lambda w: scenarios.scenario_changes(city_of(w), w.scenario),
        draws=lambda w: scenarios.scenario_draws(city_of(w), w.scenario),
        seed=setting("seed"),
        title=lambda w: f"{city_of(w).title}: {city_of(w).settings.scenarios[w.scenario].title or w.scenario}",
    script:
        "../scripts/step.py"
