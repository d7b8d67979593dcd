# After a kill, the same command carries on with no --unlock.

from ticodm.study.home import SNAKEFILE
from ticodm.study.job import Builds

BUILDS = Builds(Path(".snakemake"))

# Another Snakefile that uses this one as a module keeps Snakemake's own behaviour.
if workflow.is_main_process and SNAKEFILE.samefile(workflow.main_snakefile):
    if BUILDS.unlock_if_killed():
        tell_user("The last build here was killed. Resuming it.")
    elif BUILDS.is_another_running:
        tell_user(
            "Another build, or a job that a killed build left behind, is still running here. "
            "If the folder is locked, wait for it to end, and do not use --unlock."
        )
    BUILDS.join()


onstart:
    if workflow.non_local_exec:
        BUILDS.note_remote_jobs()
    else:
        # Snakemake's limit on submissions starts a repeating timer for each job that ends, and a
        # few hundred of those keep a core busy. Local jobs need no such limit.
        workflow.scheduler.job_rate_limiter = None
