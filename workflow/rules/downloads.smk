# The one rule that uses the network. The default target never needs it.


rule download:
    """Fetch a raw file. It matches missing files only, so it never replaces one."""
    input:
        unpack(lambda w: dict(download_of(w).inputs)),
    output:
        path="resources/{file}",
    log:
        "logs/downloads/{file}.log",
    wildcard_constraints:
        file=any_of(STUDY.downloads),
    localrule: True
    conda:
        ENVIRONMENT
    resources:
        mem_mb=1000,
        runtime=60,
    params:
        step=step("ticodm/study/steps/inputs.py::fetch"),
        kind=lambda w: download_of(w).kind,
        options=lambda w: dict(download_of(w).options),
        services=STUDY.config.services.model_dump(exclude_none=True),
    script:
        "../scripts/step.py"
