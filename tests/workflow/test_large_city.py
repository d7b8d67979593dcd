"""The city of all England and Wales, on a few made-up zones."""

import zipfile
from pathlib import Path

import pandas as pd

from ticodm.census.downloads.services import Services
from ticodm.study.config.loading import load_study
from ticodm.study.steps.inputs import fetch

FLOWS = """Area of residence,Area of workplace,All categories: Method of travel to work,Train
E02000001,E02000001,5,1
E02000001,OD0000001,90,0
E02000002,E02000001,7,2
E02000002,S92000003,3,3
"""


def test_its_totals_are_summed_from_the_national_archive(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("TICODM_DATA", raising=False)
    Path("resources/national").mkdir(parents=True)
    Path("resources/national/flows_2011.csv.gz").touch()  # which may lack rows, and only scores
    missing = load_study({}).cities["englandwales"].missing
    assert missing["ons/wu03ew_msoa.zip"].kind == "flows"
    Path("resources/ons").mkdir()
    with zipfile.ZipFile("resources/ons/wu03ew_msoa.zip", "w") as archive:
        archive.writestr("wu03ew_v2.csv", FLOWS)
    for name, counts in (("residents", [5, 7]), ("workers", [12, 0])):
        how, path = missing[f"national/{name}_2011.csv"], Path(f"{name}.csv")
        flows = Path(how.inputs["flows"])
        fetch(kind=how.kind, options=how.options, services=Services(), flows=flows, path=path)
        assert pd.read_csv(path)["count"].tolist() == counts


def test_it_writes_no_costs_or_figures_and_has_a_job_for_each_chain(study):
    assert study.planned("englandwales", "--config", "chain_jobs=true") == {
        *("download", "margins", "scoring_table", "problem", "kernels"),
        *("chain", "sample", "scores", "metrics", "typeset_metrics", "city_report", "englandwales"),
    }
