# The input and params functions of rules/problems.smk and runs.smk.


def cell_positions(wildcards):
    city = city_of(wildcards)
    return city.path(city.settings.cell_positions.get(int(wildcards.percent))) or []


def true_cells(city, *constraints):
    """The files of true cells that these constraints declare."""
    percents = (names.split_constraints(name)[1] for name in constraints)
    return [f"results/{city}/constraints/{each}.npy" for each in percents if each.isdigit()]


def problem_mem_mb(wildcards, input, attempt):
    """For the table, or for reading files that may be national."""
    return max(
        demand("mem_mb", "table")(wildcards, attempt), job_resources.table_mem_mb(input.size_mb)
    )


def module_of(model):
    return MODELS[model].partition(":")[0]


def model_step(name):
    """A step that loads a model by name: that of the job's run, or of its `model` wildcard."""

    def named(wildcards):
        model = wildcards.get("model") or run_of(wildcards).model
        return step(name, module_of(model))

    return named


def run_inputs(wildcards):
    city, run = city_of(wildcards), run_of(wildcards)
    folder = f"results/{city.name}"
    inputs = {
        "problem": problem_file(city, run),
        "known": next(iter(true_cells(city.name, run.constraints)), []),
        "files": [city.path(name) for name in run.files.values()],
    }
    if run.uses_log_z:
        inputs["log_z"] = f"{folder}/log_z/{run.cost}_{run.intensity}_{run.noise}.npz"
    return inputs


def run_settings(wildcards):
    """All the settings that decide a run's draws."""
    city, run = city_of(wildcards), run_of(wildcards)
    options = {key: run.labels[key] for key in ("intensity", "noise") if run.labels[key]}
    if run.intensity:
        options |= city.cost(run.cost).constants.model_dump(exclude_none=True)
    return {
        "model": run.model,
        "options": options | dict(run.options),
        "file_options": list(run.files),
        "draws": city.draws(run),
        "seed": city.settings.seed,
        "constraints": None if run.is_open else run.constraints,
    }


def kernels_of(wildcards):
    """The mark that the module of a run's model is compiled.

    It is remade only when code that the run uses changes. It must not be `ancient`: while an
    ancient input is out of date, Snakemake overlooks changes to the jobs after it.
    """
    if not city_of(wildcards).draws(run_of(wildcards)):
        return []
    source = module_of(run_of(wildcards).model)
    first = next(name for name in MODELS if module_of(name) == source)
    return f"results/.kernels/{first}.done"


def earlier_kernels(wildcards):
    return "results/.kernels/log_z.done" if Run(wildcards.model, "", "").uses_log_z else []


def chains_of(wildcards):
    if not (STUDY.config.chain_jobs and city_of(wildcards).draws(run_of(wildcards))):
        return []
    from ticodm.posterior.checkpoint import chain_count

    city, run = city_of(wildcards), run_of(wildcards)
    return [run_file(city, run, f"chain-{k}.done") for k in range(chain_count(city.draws(run)))]


def run_threads(wildcards):
    if STUDY.config.chain_jobs:
        return 1
    is_default = run_of(wildcards).model == "overdispersed"
    return job_resources.threads(size_of(wildcards), are_independent=is_default)
