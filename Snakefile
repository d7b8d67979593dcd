# Reconstructs the origin-destination matrices of the cities in config/.
#
#   snakemake --cores N          every city of `cities:` whose raw files are on disk; no network
#   snakemake --cores N <city>   one city, downloading what it lacks

from pathlib import Path

from snakemake.utils import min_version

min_version("9.0")

# Without a file in the working folder, the one beside this Snakefile serves.
if Path("config/config.yaml").is_file():

    configfile: "config/config.yaml"


include: "workflow/rules/common.smk"
include: "workflow/rules/recovery.smk"
include: "workflow/rules/downloads.smk"
include: "workflow/rules/inputs.smk"
include: "workflow/rules/geography.smk"
include: "workflow/rules/maps.smk"
include: "workflow/rules/traffic.smk"
include: "workflow/rules/problems.smk"
include: "workflow/rules/segments.smk"
include: "workflow/rules/runs.smk"
include: "workflow/rules/metrics.smk"
include: "workflow/rules/figures.smk"
include: "workflow/rules/replication.smk"
include: "workflow/rules/priors.smk"
include: "workflow/rules/validation.smk"
include: "workflow/rules/evidence.smk"
include: "workflow/rules/refit.smk"
include: "workflow/rules/exports.smk"
include: "workflow/rules/report.smk"
include: "workflow/rules/scenarios.smk"


rule all:
    default_target: True
    input:
        default_targets,


for name in STUDY.cities:

    rule:
        name:
            name
        input:
            lambda w, name=name: city_targets(name),
