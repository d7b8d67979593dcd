# The paper's figures, for whatever runs a city has.

from ticodm.study.config.city_inputs import FIGURES
from ticodm.study.config.city_inputs import SHOW_TRUTH
from ticodm.study.config.city_inputs import figure_targets
from ticodm.study.config.city_inputs import shown_runs

CITY_TARGETS.append(figure_targets)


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
            step=step("ticodm/research/steps/paper.py::draw_runs"),
            figure=figure,
            runs=lambda w, figure=figure: [run.labels for run in shown_runs(city_of(w), figure)],
            seed=setting("seed"),
            labels=figure_labels,
        script:
            "../scripts/step.py"
