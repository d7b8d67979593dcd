"""The README's examples run, the manual's links lead somewhere, and imports point one way."""

import os
import re
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
RESIDENTS, WORKERS = {"007": 620, "008": 410, "009": 770}, {"007": 300, "008": 1150, "009": 350}


def example(language):
    section = (ROOT / "README.md").read_text(encoding="utf-8").split("## On your own files")[1]
    return re.search(f"```{language}\n(.*?)```", section, re.DOTALL)[1]


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, counts in (("residents", RESIDENTS), ("workers", WORKERS)):
        pd.Series(counts, name="people").to_csv(f"{name}.csv", index_label="zone")
    minutes = [(a, b, 4 + 7 * abs(int(a) - int(b))) for a in RESIDENTS for b in WORKERS]
    frame = pd.DataFrame(minutes, columns=["origin", "destination", "minutes"])
    frame.to_csv("minutes.csv", index=False)


def test_the_shell_example_runs(own_files):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", example("sh")], check=True, env=os.environ | {"PATH": path})
    commuters = pd.read_csv("commuters.csv", dtype=str)
    assert commuters["home_zone"].value_counts().to_dict() == RESIDENTS
    assert all(Path("run", name).is_file() for name in ("report.html", "flows.csv", "posterior.nc"))


def test_the_python_example_runs(own_files):
    names = {}
    exec(example("python"), names)
    assert names["table"].sum(axis=1).to_dict() == RESIDENTS
    assert names["table"].sum(axis=0).to_dict() == WORKERS
    assert ((names["lower"] <= names["mean"]) & (names["mean"] <= names["upper"])).all(axis=None)


@pytest.mark.parametrize(
    "page", [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))], ids=lambda p: p.name
)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.MULTILINE)
            slugs = [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]
            assert anchor in slugs, f"{path}#{anchor}"


def test_imports_follow_the_layers_in_the_manual():
    manual = (ROOT / "docs/architecture.md").read_text("utf-8").split("## The workflow")[0]
    rows = re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE)
    layer = {name: depth for depth, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    for path in (ROOT / "ticodm").rglob("[!_]*.py"):
        own = path.relative_to(ROOT / "ticodm").parts[0].removesuffix(".py")
        for imported in re.findall(r"from ticodm\.(\w+)", path.read_text("utf-8")):
            assert layer[imported] <= layer[own], f"{path} imports {imported}"
