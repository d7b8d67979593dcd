# From costs and totals to a posterior for each run.


include: "../functions/runs.smk"


rule problem:
    """Join a cost to the totals, jobs and shapes: all that a model may know but known cells."""
    input:
        totals="results/{city}/inputs/totals.json",
        cost="results/{city}/costs/{cost}.csv",
        cost_notes="results/{city}/costs/{cost}.json",
        jobs=built("inputs/jobs.json", when=["jobs"]),
        zones=built("inputs/zones.parquet", when=["zones"]),
        centroids=raw("centroids"),
    output:
        problem="results/{city}/problems/{cost}.nc",
    log:
        "logs/{city}/problems/{cost}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "table"),
        runtime=demand("runtime", "table"),
    params:
        step=step("problem:assemble"),
        from_layout=is_from_layout,
        mean_cost=lambda w: cost_of(w).mean_cost,
        mean_cost_error=lambda w: cost_of(w).mean_cost_error,
        synthetic=lambda w: city_of(w).synthetic,
    script:
        SCRIPT


rule constraints:
    """Declare the totals and cells that bind a table. No model sees more of the truth."""
    input:
        unpack(cell_inputs),
        totals="results/{city}/inputs/totals.json",
    output:
        constraints="results/{city}/constraints/{constraints}.npz",
    log:
        "logs/{city}/constraints/{constraints}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "table"),
        runtime=demand("runtime", "table"),
    params:
        step=step("constraints:declare"),
        name=lambda w: names.split_constraints(w.constraints),
        seed=cell_seed,
    script:
        SCRIPT


rule log_z_kernels:
    """Compile the kernels of log Z once, before its tables start side by side."""
    output:
        touch("results/.kernels/log_z.done"),
    log:
        "logs/kernels/log_z.log",
    priority: 1
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        step=step("log_z:compile_kernels"),
    script:
        SCRIPT


rule kernels:
    """Compile a model's kernels once, before its runs start side by side."""
    input:
        earlier_kernels,
    output:
        touch("results/.kernels/{model}.done"),
    log:
        "logs/kernels/{model}.log",
    priority: 1
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=10,
    params:
        step=model_step("kernels:compile_model"),
        model=lambda w: w.model,
    script:
        SCRIPT


rule log_z:
    """Tabulate log Z, which runs share whatever their constraints."""
    input:
        "results/.kernels/log_z.done",
        problem="results/{city}/problems/{cost}.nc",
    output:
        table="results/{city}/log_z/{cost}_{intensity,total|rows}_{noise,low|high}.npz",
    log:
        "logs/{city}/log_z/{cost}_{intensity}_{noise}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "log_z"),
        runtime=demand("runtime", "log_z"),
    params:
        step=step("log_z:tabulate_log_z"),
        intensity=lambda w: w.intensity,
        noise=lambda w: w.noise,
        constants=lambda w: cost_of(w).constants.model_dump(exclude_none=True),
        seed=setting("seed"),
    script:
        SCRIPT


rule chain:
    """Draw one chain into the run's checkpoint, when `chain_jobs` is on."""
    input:
        unpack(run_inputs),
        kernels_of,
    output:
        done=temp("results/{city}/runs/{run}/chain-{chain,[0-9]+}.done"),
    log:
        "logs/{city}/chains/{run}/{chain}.log",
    conda:
        ENVIRONMENT
    resources:
        mem_mb=demand("mem_mb", "chain"),
        runtime=demand("runtime", "chain"),
    params:
        step=model_step("run:draw_chain"),
        request=run_request,
        chain=lambda w: int(w.chain),
    script:
        SCRIPT


rule sample:
    """Run one model. Its checkpoint is no output, so a killed job leaves it to the next."""
    input:
        unpack(run_inputs),
        kernels_of,
        chains_of,
    output:
        "results/{city}/runs/{run}/posterior.nc",
        "results/{city}/runs/{run}/flows.csv",
        summary="results/{city}/runs/{run}/summary.json",
    log:
        "logs/{city}/runs/{run}.log",
    conda:
        ENVIRONMENT
    threads: run_threads
    resources:
        mem_mb=demand("mem_mb", "run"),
        runtime=demand("runtime", "run"),
    params:
        step=model_step("run:draw_all"),
        request=run_request,
    script:
        SCRIPT
