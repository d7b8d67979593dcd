"""A build that is killed outright, and then started again with the same command."""

import os
import signal
import subprocess
import sys
import time

import pytest

from ticodm.study.home import SNAKEFILE

SNAKEMAKE = ["snakemake", "--snakefile", str(SNAKEFILE)]
TOTALS = "results/village/inputs/totals.json"


@pytest.mark.skipif(not hasattr(os, "killpg"), reason="needs process groups")
def test_the_same_command_resumes_and_distrusts_an_unfinished_output(study):
    study.write_village()
    study.write("config/cities/village.yaml", {"flows": "v/flows.csv", "zones": "v/zones.geojson"})
    # The job blocks as it opens its log, so the kill always finds it running.
    log = study.path / "logs/village/flows.log"
    study.write("sitecustomize.py", _BLOCK)
    command = [sys.executable, "-m", *SNAKEMAKE, TOTALS, "--cores", "1"]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(study.path), *sys.path])}
    with subprocess.Popen(
        command, cwd=study.path, env=environment, stderr=subprocess.DEVNULL, start_new_session=True
    ) as build:
        try:
            while not (study.path / "blocked").exists() and build.poll() is None:
                time.sleep(0.05)
            assert "cannot be locked" in study.run(TOTALS, command=SNAKEMAKE, status=1)
            build.kill()  # Snakemake alone: its job lives on
            build.wait()
            output = study.run(TOTALS, command=SNAKEMAKE, status=1)
            assert "cannot be locked" in output and "do not use --unlock" in output
        finally:
            os.killpg(build.pid, signal.SIGKILL)

    study.write(TOTALS, "half a file")
    study.write("results/village/inputs/truth.npy", "half a file")
    assert "was killed" in study.run(TOTALS, command=SNAKEMAKE)
    assert "origin_totals" in (study.path / TOTALS).read_text()
    assert "Done" in log.read_text()


def test_a_build_that_ends_leaves_no_mark_in_another_directory(study):
    study.run("--dry-run", "--directory", "elsewhere")
    assert not list((study.path / "elsewhere/.snakemake/ticodm").iterdir())


_BLOCK = """
import signal, sys

def block(event, arguments):
    if event == "open" and str(arguments[0]).endswith("flows.log") and "step.py" in sys.argv[0]:
        open("blocked", "w").close()
        signal.pause()

sys.addaudithook(block)
"""
