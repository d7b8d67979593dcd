"""Calls the function that a rule names as `step`, with its named inputs, outputs and params."""

import gc
import os
import sys
from pathlib import Path

from ticodm.study.job import join_as_job, run_step

if not join_as_job():
    sys.exit("The build that started this job was killed, and another has taken its place.")

# Most jobs are short, and a quarter of such a job is the garbage collector walking the libraries
# as they load and unload. So collect less often, and leave without unloading.
gc.set_threshold(100_000)

job = globals()["snakemake"]
arguments = {**dict(job.input.items()), **dict(job.output.items()), **dict(job.params.items())}
step = arguments.pop("step")
status = run_step(step, arguments, log=Path(job.log[0]), threads=job.threads)
sys.stdout.flush()
sys.stderr.flush()
os._exit(status)
