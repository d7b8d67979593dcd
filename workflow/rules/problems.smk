# From a city's files to all that a model may know.

from ticodm.study.config.city_inputs import parse_recipe
from ticodm.study.config.city_inputs import problem_files
from ticodm.study.config.city_inputs import problem_settings


include: "../functions/runs.smk"


rule problem:
    """Fill the inputs that the command line would, and join them."""
    input:
        unpack(lambda w: problem_files(city_of(w), parse_recipe(w.recipe))),
    output:
        problem="results/{city}/problems/{recipe}.nc",
    log:
        "logs/{city}/problems/{recipe}.log",
    wildcard_constraints:
        recipe=names.RECIPE,
    conda:
        ENVIRONMENT
    resources:
        mem_mb=problem_mem_mb,
        runtime=lambda w, attempt: 15 + demand("runtime", "table")(w, attempt),
    params:
        step=step("ticodm/study/steps/problems.py::assemble_problem"),
        settings=lambda w: problem_settings(city_of(w), parse_recipe(w.recipe)),
    script:
        "../scripts/step.py"


rule constraints:
    """Declare the true cells that a run such as `both10` knows. No model sees more of them."""
    input:
        truth="results/{city}/inputs/truth.npy",
        positions=cell_positions,
    output:
        known="results/{city}/constraints/{percent,[1-9][0-9]?}.npy",
    log:
        "logs/{city}/constraints/{percent}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "table"),
        runtime=demand("runtime", "table"),
    params:
        step=step("ticodm/study/steps/problems.py::declare_true_cells"),
        percent=lambda w: int(w.percent),
        seed=lambda w: None if cell_positions(w) else city_of(w).settings.seed,
    script:
        "../scripts/step.py"
