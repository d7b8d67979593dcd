# Every fitted number that ticodm ships, each file around the new prior and not the shipped one.


use rule open_prior as refit_open_areas with:
    input:
        **NATIONAL_FILES,
        world=OTHER_TABLES["world"],
        shipped=rules.core_prior.output.prior,
    output:
        prior="results/priors/refit/open_areas.json",
    log:
        "logs/priors/refit/open_areas.log",


use rule fit_evidence as refit_evidence with:
    input:
        **{**EVIDENCE_FILES, "shipped": rules.core_prior.output.prior},
    output:
        figures="results/priors/refit/evidence.json",
    log:
        "logs/priors/refit/evidence.log",


rule refit_all:
    """Fit again all four files of fitted numbers that ticodm ships."""
    input:
        rules.prior.output,
        rules.refit_open_areas.output,
        rules.refit_evidence.output,
        rules.mode_prior.output,
    localrule: True
