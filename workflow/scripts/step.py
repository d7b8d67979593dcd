"""The script of every rule: its named inputs, outputs and params are a step's arguments."""

import sys
from pathlib import Path

from ticodm.study.step import run_step

job = globals()["snakemake"]
arguments = {**dict(job.input.items()), **dict(job.output.items()), **dict(job.params.items())}
step = arguments.pop("step")
sys.exit(run_step(step, arguments, log=Path(job.log[0]), threads=job.threads))
