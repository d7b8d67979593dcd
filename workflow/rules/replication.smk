# The paper's synthetic experiments, which no city affects, and the comparison with its Table 2.

from ticodm.study.config.city_inputs import contrasted_runs
from ticodm.study.config.city_inputs import is_papers_case

EXPERIMENTS = ["by_size", "by_proposal"]
EXPERIMENT_FIGURES = expand("results/experiments/{name}.png", name=EXPERIMENTS)

STUDY_TARGETS.extend(EXPERIMENT_FIGURES)
CITY_TARGETS.append(
    lambda city: (
        [f"results/{city.name}/replication.md", *EXPERIMENT_FIGURES] if is_papers_case(city) else []
    )
)


rule experiment:
    """Measure how fast the mean table of many chains converges."""
    output:
        table="results/experiments/{experiment}.csv",
    log:
        "logs/experiments/{experiment}.log",
    wildcard_constraints:
        experiment=any_of(EXPERIMENTS),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=600,
        runtime=5,
    params:
        step=step("ticodm/research/steps/paper.py::run_experiment"),
        experiment=lambda w: w.experiment,
        seed=STUDY.config.seed,
    script:
        "../scripts/step.py"


for experiment in EXPERIMENTS:

    rule:
        name:
            f"{experiment}_figure"
        input:
            table=f"results/experiments/{experiment}.csv",
        output:
            f"results/experiments/{experiment}.pdf",
            png=report(
                f"results/experiments/{experiment}.png",
                caption=str(CAPTIONS / f"{experiment}.rst"),
                category="synthetic experiments",
            ),
        log:
            f"logs/experiments/{experiment}_figure.log",
        conda:
            ENVIRONMENT
        resources:
            mem_mb=600,
            runtime=2,
        params:
            step=step("ticodm/research/steps/paper.py::draw_experiment"),
            experiment=experiment,
        script:
            "../scripts/step.py"


rule replication:
    """Set Cambridge's scores beside the paper's, and compare its costs."""
    input:
        metrics="results/{city}/metrics.csv",
        paper=str(PACKAGE / "research" / "paper" / "paper_table.csv"),
        costs=lambda w: [f"results/{w.city}/costs/{cost}.csv" for cost in city_of(w).costs],
        posteriors=lambda w: [
            run_file(city_of(w), run, "posterior.nc") for run in city_of(w).runs.values()
        ],
        truth="results/{city}/inputs/truth.npy",
    output:
        tables=report(
            "results/{city}/replication.md",
            caption=str(CAPTIONS / "replication.rst"),
            category="{city}",
        ),
    log:
        "logs/{city}/replication.log",
    wildcard_constraints:
        city=cities_where(is_papers_case),
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=5,
    params:
        step=step("ticodm/research/steps/paper.py::compare_with_paper"),
        contrasted=lambda w: [run.name for run in contrasted_runs(city_of(w))],
    script:
        "../scripts/step.py"


rule replication_page:
    """Refresh the tables and figures of docs/replication.md. It runs only when asked for."""
    input:
        tables="results/cambridge/replication.md",
        figures=["results/experiments/by_proposal.png", "results/cambridge/figures/tsne.png"],
    output:
        touch("results/.replication_page"),
    log:
        "logs/replication_page.log",
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=2,
    params:
        step=step("ticodm/research/steps/paper.py::refresh_page"),
        page=str(HOME / "docs" / "replication.md"),
    script:
        "../scripts/step.py"
