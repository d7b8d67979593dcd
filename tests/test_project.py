"""The manual's examples run, its links lead somewhere, and imports point one way."""

import gzip
import os
import re
import subprocess
import sys
from pathlib import Path

import geopandas as gpd
import networkx as nx
import numpy as np
import pandas as pd
import pytest
import shapely

ROOT = Path(__file__).parents[1]
RESIDENTS, WORKERS = {"007": 620, "008": 410, "009": 770}, {"007": 300, "008": 1150, "009": 350}


def example(language, page="README.md", after="## On your own files", until=None):
    section = (ROOT / page).read_text(encoding="utf-8").split(after, 1)[1]
    section = section.split(until, 1)[0] if until else section
    return "".join(re.findall(f"```{language}\n(.*?)```", section, re.DOTALL))


def shell(script):
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    subprocess.run(["sh", "-ec", script], check=True, env=os.environ | {"PATH": path})


@pytest.fixture
def own_files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name, counts in (("residents", RESIDENTS), ("workers", WORKERS)):
        pd.Series(counts, name="people").to_csv(f"{name}.csv", index_label="zone")
    minutes = [(a, b, 4 + 7 * abs(int(a) - int(b))) for a in RESIDENTS for b in WORKERS]
    frame = pd.DataFrame(minutes, columns=["origin", "destination", "minutes"])
    frame.to_csv("minutes.csv", index=False)


def test_the_shell_example_runs(own_files):
    shell(example("sh"))
    commuters = pd.read_csv("commuters.csv", dtype=str)
    assert commuters["home_zone"].value_counts().drop("outside").to_dict() == RESIDENTS
    assert all(Path("run", name).is_file() for name in ("report.html", "flows.csv", "posterior.nc"))


def test_the_python_example_runs(own_files):
    names = {}
    exec(example("python"), names)
    assert names["table"].sum(axis=1).to_dict() == RESIDENTS
    assert names["table"].sum(axis=0).to_dict() == WORKERS
    assert ((names["lower"] <= names["mean"]) & (names["mean"] <= names["upper"])).all(axis=None)


def test_the_python_page_runs(own_files):
    boxes = [shapely.box(540e3 + 1e3 * k, 255e3, 541e3 + 1e3 * k, 256e3) for k in range(3)]
    gpd.GeoDataFrame({"zone": list(RESIDENTS)}, geometry=boxes, crs=27700).to_file("zones.gpkg")
    names = {}
    exec(example("python", "docs/python.md", "# Python"), names)
    assert names["tables"].shape == (100, 3, 3) and len(names["lines"]) == 9
    assert all(Path(name).is_file() for name in ("flows.png", "population.xml.gz", "flows.omx"))


def test_an_old_matrix_is_updated_as_the_manual_says(own_files):
    ends = pd.DataFrame({"productions": RESIDENTS, "attractions": WORKERS}) + 0.3
    ends["attractions"] *= 1.03
    ends.to_csv("ends.csv", index_label="zone")
    old = [[200, 300, 40], [30, 330, 20], [30, 380, 290]]
    pd.DataFrame(old, list(RESIDENTS), list(WORKERS)).to_csv("old.csv")
    shell(example("sh", "docs/your-data.md", "For example"))
    flows = pd.read_csv("run/flows.csv")["mean"]
    assert flows.sum() == pytest.approx(1801)
    assert np.corrcoef(flows, np.ravel(old))[0, 1] > 0.97
    assert Path("new.omx").is_file()


def test_the_tutorial_runs(data_dir, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("TICODM_DATA", str(data_dir))
    shell(example("sh", "docs/tutorial.md", "# Tutorial").replace("draws: 1000", "draws: 40"))
    monkeypatch.chdir("study")
    names = {}
    exec(example("python", "docs/tutorial.md", "# Tutorial"), names)
    assert (names["incoming"]["lower"] < names["incoming"]["upper"]).all()
    plans = gzip.decompress(Path("population.xml.gz").read_bytes())
    assert plans.count(b"<person ") == names["result"].draw(0).sum(axis=None)
    assert b'mode="bike"' in plans and Path("oxford.png").is_file()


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


def test_the_manuals_own_kind_of_evidence_is_met_stored_and_reported(own_files):
    names = {}
    exec(example("python", "docs/architecture.md", "## Add a kind of evidence"), names)
    tables = np.concatenate(names["result"].variable("table"))
    crossings = tables[:, 0, 1:].sum(1) + tables[:, 1:, 0].sum(1)
    assert crossings.mean() == pytest.approx(600, abs=2) and 3.5 < crossings.std() < 6.5
    report = Path("river/report.html").read_text("utf-8")
    assert "600 trips across the river" in report and "Across the river" in report


def imports():
    """Each module's imports from ticodm, with those inside functions and for type checking."""
    graph = nx.DiGraph()
    for path in (ROOT / "ticodm").rglob("[!_]*.py"):
        module = ".".join(path.relative_to(ROOT / "ticodm").with_suffix("").parts)
        imported = re.findall(r"from ticodm\.([\w.]+) import", path.read_text("utf-8"))
        graph.add_edges_from((module, name) for name in imported)
    return graph


def folder(module):
    return module.partition(".")[0]


def test_imports_follow_the_layers_in_the_manual():
    manual = (ROOT / "docs/architecture.md").read_text("utf-8")
    section = manual.split("## The folders")[1].split("## The workflow")[0]
    rows = re.findall(r"^\| (`.*?) \|", section, re.MULTILINE)
    layer = {name: depth for depth, row in enumerate(rows) for name in re.findall(r"\w+", row)}
    assert not [(a, b) for a, b in imports().edges if layer[folder(b)] > layer[folder(a)]]


def test_no_imports_form_a_circle():
    assert not [ring for ring in nx.strongly_connected_components(imports()) if len(ring) > 1]


def test_no_run_imports_research_code():
    importers = {folder(a) for a, b in imports().edges if folder(b) == "research"}
    assert importers == {"research"}


def test_the_models_know_no_kind_of_evidence():
    known = {b for a, b in imports().edges if (folder(a), folder(b)) == ("models", "evidence")}
    assert known == {"evidence.fitted"}  # which holds only fitted figures
