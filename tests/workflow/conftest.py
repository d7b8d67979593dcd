import csv
import json
import os
import re
import subprocess
import sys

import pytest
import yaml

ORIGINS = ["007", "=1+1", "a b", "$(touch hacked)"]
DESTINATIONS = ["../x", "<script>", "z"]
FLOWS = [[30, 12, 5], [9, 41, 11], [4, 15, 38], [16, 10, 22]]


class StudyFolder:
    """A working folder, in which the real workflow runs as `ticodm run` starts it."""

    def __init__(self, path):
        self.path = path

    def write(self, name, content):
        """Write text, a mapping as YAML, or rows as CSV."""
        file = self.path / name
        file.parent.mkdir(parents=True, exist_ok=True)
        with file.open("w", encoding="utf-8", newline="") as stream:
            if isinstance(content, list):
                csv.writer(stream).writerows(content)
            else:
                stream.write(content if isinstance(content, str) else yaml.safe_dump(content))

    def write_village(self):
        """Raw files of four origins and three destinations, whose ids must stay text."""
        rows = list(zip(ORIGINS, FLOWS, strict=True))
        self.write("resources/v/flows.csv", [["", *DESTINATIONS], *([o, *row] for o, row in rows)])
        self.write("resources/v/origins.csv", [["zone", "n"], *([o, sum(row)] for o, row in rows)])
        totals = zip(DESTINATIONS, map(sum, zip(*FLOWS, strict=True)), strict=True)
        self.write("resources/v/destinations.csv", [["zone", "n"], *totals])
        self.write("resources/v/cells.csv", [["origin", "destination", "trips"], ["007", "z", 5]])
        features = [
            {
                "type": "Feature",
                "properties": {"code": zone},
                "geometry": {"type": "Point", "coordinates": [0.01 * k, 52 + 0.004 * (k % 3)]},
            }
            for k, zone in enumerate(ORIGINS + DESTINATIONS)
        ]
        collection = {"type": "FeatureCollection", "features": features}
        self.write("resources/v/zones.geojson", json.dumps(collection))

    def run(self, *options, status=0, env=None, command=("ticodm", "run")):
        environment = {k: v for k, v in os.environ.items() if k != "TICODM_DATA"} | (env or {})
        done = subprocess.run(
            [sys.executable, "-m", *command, *options, "--cores", "1"],
            cwd=self.path,
            env=environment,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
        )
        assert done.returncode == status, done.stdout
        return done.stdout

    def planned(self, *options, env=None):
        """The rules that a dry run would start, less the target's own."""
        output = self.run(*options, "--dry-run", env=env)
        return set(re.findall(r"^(?:local)?rule (\S+):$", output, re.MULTILINE)) - {"all"}

    def rows(self, name):
        with (self.path / name).open(encoding="utf-8", newline="") as lines:
            return list(csv.DictReader(lines))


@pytest.fixture
def study(tmp_path):
    return StudyFolder(tmp_path)


@pytest.fixture(scope="module")
def shared_study(tmp_path_factory):
    return StudyFolder(tmp_path_factory.mktemp("a study"))
