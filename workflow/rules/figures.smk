# The paper's table and figures, for whatever runs a city has.

from ticodm.study.figures import FIGURES, SHOW_TRUTH, figure_targets, shown_runs

CITY_TARGETS.append(figure_targets)
CITY_TARGETS.append(lambda city: [f"results/{city.name}/metrics.{end}" for end in ("md", "tex")])


rule typeset_metrics:
    """Write metrics.csv as Markdown and LaTeX."""
    input:
        table="results/{city}/metrics.csv",
    output:
        markdown=report(
            "results/{city}/metrics.md", caption=str(CAPTIONS / "metrics.rst"), category="{city}"
        ),
        latex="results/{city}/metrics.tex",
    log:
        "logs/{city}/typeset_metrics.log",
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=200,
        runtime=1,
    params:
        step=step("typeset_metrics:typeset"),
        labels=figure_labels,
    script:
        SCRIPT


for figure in FIGURES:

    rule:
        name:
            f"{figure}_figure"
        input:
            posteriors=lambda w, figure=figure: [
                run_file(city_of(w), run, "posterior.nc") for run in shown_runs(city_of(w), figure)
            ],
            truth=built("inputs/truth.npy", when=["flows"]) if figure in SHOW_TRUTH else [],
        output:
            f"results/{{city}}/figures/{figure}.pdf",
            png=report(
                f"results/{{city}}/figures/{figure}.png",
                caption=str(CAPTIONS / f"{figure}.rst"),
                category="{city}",
            ),
        log:
            f"logs/{{city}}/figures/{figure}.log",
        conda:
            ENVIRONMENT
        resources:
            mem_mb=demand("mem_mb", "scores"),
            runtime=demand("runtime", "scores"),
        params:
            step=step("run_figures:draw", f"ticodm.figures.{figure}"),
            module=f"ticodm.figures.{figure}",
            runs=lambda w, figure=figure: [run.labels for run in shown_runs(city_of(w), figure)],
            seed=setting("seed"),
            labels=figure_labels,
        script:
            SCRIPT
