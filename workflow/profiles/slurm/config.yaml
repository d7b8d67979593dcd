# snakemake --profile workflow/profiles/slurm
# Needs the `slurm` extra. Add your site's account and partition below; docs/cluster.md has more.
executor: slurm
jobs: 100
local-cores: 1
config:
  - chain_jobs=true
keep-going: true
rerun-incomplete: true
show-failed-logs: true
# A second attempt asks for twice the memory and time, and resumes from the run's checkpoint.
retries: 1
latency-wait: 60
# default-resources:
#   slurm_account: myproject
#   slurm_partition: compute
