# Diagnostics of every run, and scores where there is a true table.


include: "../functions/metrics.smk"


CITY_TARGETS.append(
    lambda city: [f"results/{city.name}/metrics.{end}" for end in ("csv", "md", "tex")]
)


rule scores:
    """Score all the runs on one cost."""
    input:
        posteriors=lambda w: [run_file(city_of(w), run, "posterior.nc") for run in scored_runs(w)],
        truth=true_table,
    output:
        table="results/{city}/metrics/{cost}.csv",
    log:
        "logs/{city}/metrics/{cost}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "scores"),
        runtime=demand("runtime", "scores"),
    params:
        step=step("ticodm/study/steps/products.py::score_runs"),
        labels=lambda w: [run.labels for run in scored_runs(w)],
        city=lambda w: w.city,
        synthetic=lambda w: city_of(w).synthetic,
    script:
        "../scripts/step.py"


rule metrics:
    """Gather a city's scores, and say which runs have not converged."""
    input:
        parts=metric_parts,
    output:
        table="results/{city}/metrics.csv",
    log:
        "logs/{city}/metrics.log",
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=200,
        runtime=1,
    params:
        step=step("ticodm/study/steps/products.py::gather_scores"),
    script:
        "../scripts/step.py"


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
        step=step("ticodm/research/steps/typesetting.py::typeset"),
        labels=figure_labels,
    script:
        "../scripts/step.py"


rule edge_corrections:
    """Report what each edge correction does to the reconstruction error."""
    input:
        parts=edge_study,
    output:
        table="results/edge_corrections.csv",
    log:
        "logs/edge_corrections.log",
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=200,
        runtime=1,
    params:
        step=step("ticodm/study/steps/products.py::compare_corrections"),
    script:
        "../scripts/step.py"
