# Snakemake applies this to every call, and looks for it only beside the Snakefile.
# With workflow/rules/recovery.smk, it lets the same command carry on after a kill.
rerun-incomplete: true
