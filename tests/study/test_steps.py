import gzip
import sys

import numpy as np
import pandas as pd
import pytest

from tests.study.cities import load_city, problem_of
from ticodm.errors import InputError
from ticodm.problem.constraints import make_constraints
from ticodm.problem.problem import Problem
from ticodm.problem.space import Space
from ticodm.study.intermediates import CostMatrix, load_matrix, save_matrix
from ticodm.study.job import refusals, run_step, run_with_progress, step
from ticodm.study.steps.problems import constrained, declare_true_cells
from ticodm.study.steps.products import compare_corrections
from ticodm.study.totals import CityTotals, load_totals
from ticodm.support import code_digest
from ticodm.support.code_digest import source_files

WHOLE = {"district": [], "area": [], "origin_level": None, "destination_level": None}
LOOKUP = "LSOA11CD,MSOA11CD,LAD11CD\n" + "".join(
    f"E0100000{k},E0200000{k // 2},E0700000{k // 4}\n" for k in range(6)
)


@pytest.fixture
def call(tmp_path, monkeypatch):
    """Run a step as a job does, on files given as text; return its refusals."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("os.environ", {})

    def run(name, files, /, **arguments):
        for role, text in files.items():
            (tmp_path / f"{role}.csv").write_bytes(text.encode() if isinstance(text, str) else text)
        arguments |= {role: f"{role}.csv" for role in files} | {"totals": "totals.json"}
        status = run_step(step(name), arguments, log=tmp_path / "step.log", threads=1)
        messages = refusals(tmp_path, 0)
        assert status == (2 if messages else 0)
        return "".join(messages)

    return run


@pytest.fixture
def margins(call):
    def run(files, area=WHOLE, balance=None):
        options = {"total": None, "balance": balance, "round": False}
        settings = {"area": area, "columns": {}, "options": options, "is_closed": True}
        return call("ticodm/study/steps/inputs.py::read_margins", files, settings=settings)

    return run


def test_unequal_margins_are_refused_with_the_key_that_balances_them(margins, tmp_path):
    files = {"origins": "007,6\n008,4\n", "destinations": "x,12\ny,8\n"}
    assert "`balance: origins` or `balance: destinations`" in margins(files)
    assert not margins(files, balance="destinations")
    totals = load_totals(tmp_path / "totals.json")
    assert (totals.origins, totals.destination_totals) == (["007", "008"], [6, 4])


@pytest.mark.parametrize(
    "origins",
    [
        "Zone;Count\r\n008;4.0\r\n007;1250\r\n".encode("utf-16"),
        gzip.compress(b"008\t4\n007\t1250\n", mtime=0),
        '\ufeffResidents by zone\n\nzone,count\n007,"1,250"\n008,4\nTotal,"1,254"\n\nA footnote\n',
    ],
    ids=["utf-16", "gzip", "census export"],
)
def test_ordinary_files_give_the_totals_of_a_clean_one(margins, tmp_path, origins):
    assert not margins({"origins": origins, "destinations": "x,1254\n"})
    totals = load_totals(tmp_path / "totals.json")
    assert (totals.origins, totals.origin_totals) == (["007", "008"], [1250, 4])


@pytest.mark.parametrize("rows", ["a,-1\nb,11", "a,1.5\nb,8.5", "a,\nb,10", "a,5\na,5"])
def test_bad_counts_are_refused_with_their_file(margins, rows):
    assert "origins.csv" in margins({"origins": f"zone,count\n{rows}\n", "destinations": "x,10\n"})


def test_a_side_with_no_totals_takes_its_zones_from_the_cost(margins, tmp_path):
    assert not margins({"origins": "a,6\nb,4\n", "cost": ",y,x\na,1,2\nb,2,1\n"})
    totals = load_totals(tmp_path / "totals.json")
    assert (totals.destinations, totals.destination_totals, totals.total) == (["x", "y"], None, 10)


@pytest.mark.parametrize("cut", [{"district": ["E07000000"]}, {"area": ["E02000000", "E02000001"]}])
def test_flows_are_cut_and_summed_on_each_side(call, tmp_path, cut):
    pairs = "".join(f"E0100000{i},E0100000{j},{i + 1}\n" for i in range(6) for j in range(6))
    files = {"flows": f"origin,destination,trips\n{pairs}", "lookup": LOOKUP}
    area = WHOLE | cut | {"origin_level": "lsoa", "destination_level": "msoa"}
    assert not call("ticodm/study/steps/inputs.py::read_truth", files, area=area, truth="truth.npy")
    assert np.load(tmp_path / "truth.npy").tolist() == [[2, 2], [4, 4], [6, 6], [8, 8]]
    what, _, _, trips, *_ = load_totals(tmp_path / "totals.json").flows["omissions"][0]
    assert (what, trips) == ("trips that leave the study area", 20)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ("a,x,7", "origin a (7 known, total 6)"),
        ("a,z,1", "not in resources/d.csv: z."),
        ("a,x,1.5", "whole"),
    ],
)
def test_bad_cells_are_refused_with_their_file(call, cells, message):
    files = {"o.csv": "a,6\nb,4\n", "d.csv": "x,8\ny,2\n", "c.csv": ",x,y\na,1,2\nb,2,1\n"}
    files["cells.csv"] = f"origin,destination,trips\n{cells}\n"
    city = load_city("{origins: o.csv, destinations: d.csv, cost: c.csv, cells: cells.csv}", files)
    with pytest.raises(InputError, match=r"cells\.csv") as refusal:
        problem_of(city)
    assert message in str(refusal.value)


def test_a_cost_file_must_have_every_pair(call, margins):
    margins({"origins": "a,6\nb,4\n", "destinations": "x,8\ny,2\n"})
    files = {"matrix": "origin,destination,cost\na,x,1\na,y,2\nb,x,3\n"}
    settings = {"has_ids": True, "normalise": False, "cost": "out.csv", "notes": "out.json"}
    refusal = call("ticodm/study/steps/geography.py::correct_edges", files, **settings)
    assert "matrix.csv: the cost is missing for 1 of the pairs: b to y" in refusal


def test_a_cost_matrix_is_read_back_to_the_last_bit(tmp_path):
    ids = ["007", "#1", 'a "b", c', "two\nlines", "=1+1"]
    costs = pd.DataFrame(np.random.default_rng(0).lognormal(0, 9, (5, 5)), ids, ids)
    files = tmp_path / "cost.csv", tmp_path / "cost.json"
    save_matrix(CostMatrix(costs), *files)
    assert load_matrix(*files, CityTotals(ids, ids, "", "", None, None, None)).matrix.equals(costs)


def test_constraints_hold_what_their_name_declares_and_no_more(call, tmp_path):
    truth = np.arange(1, 51).reshape(10, 5)
    np.save("truth.npy", truth)
    both = make_constraints((10, 5), origin_totals=truth.sum(1), destination_totals=truth.sum(0))
    problem = Problem(Space.between("abcdefghij", "vwxyz"), both, np.ones((10, 5)))

    def declared(kind, percent="", seed=1):
        known = tmp_path / "known.npy"
        if percent:
            declare_true_cells(truth="truth.npy", percent=int(percent), seed=seed, known=known)
        return constrained(problem, kind + percent, np.load(known) if percent else None).constraints

    for kind in ("none", "total", "rows", "columns", "both"):
        assert declared(kind).kind == kind
        assert declared(kind).free.all()
        assert declared(kind).admits(truth)
    ten, twenty = declared("both", "10"), declared("both", "20")
    assert ((~ten.free).sum(), (~twenty.free).sum()) == (5, 10)
    assert twenty.admits(truth)
    assert not twenty.free[~ten.free].any()
    assert (declared("both", "10", seed=2).free != ten.free).any()


def test_a_run_does_not_depend_on_what_its_job_asks_of_a_scheduler():
    names = {path.name for path in source_files("ticodm.study.steps.runs")}
    assert "chains.py" in names and "job_resources.py" not in names


def test_a_step_reruns_for_the_code_that_it_uses_and_no_other(tmp_path, monkeypatch):
    (tmp_path / "ticodm").mkdir()
    monkeypatch.setattr(code_digest, "_ROOT", tmp_path)

    def digests(helper="1", library="1"):
        (tmp_path / "ticodm/library.py").write_text(f"VALUE = {library}")
        module = f"steps_{helper}_{library}"  # a module is parsed once in a process
        (tmp_path / f"ticodm/{module}.py").write_text(
            f"from ticodm.library import VALUE\nLIMIT = {helper}\ndef helper(): return LIMIT\n"
            "def first(): return helper()\ndef second(): return VALUE\n"
        )
        return np.array(
            [code_digest.function_digest(f"ticodm.{module}", n) for n in ("first", "second")]
        )

    assert (digests() != digests(helper="2")).tolist() == [True, False]
    assert (digests() != digests(library="2")).tolist() == [False, True]


def test_totals_that_no_longer_bind_serve_as_sizes():
    both = make_constraints((2, 2), origin_totals=[6, 4], destination_totals=[8, 2])
    problem = Problem(Space.between("ab", "xy"), both, np.ones((2, 2)))
    loose = constrained(problem, "total")
    assert (loose.workers.tolist(), loose.jobs.tolist()) == ([6, 4], [8, 2])
    assert "origin totals are not among" in loose.notes[0] and "as the jobs" in loose.notes[1]
    (_, summed) = constrained(problem, "none", by_origin=False).notes
    assert "through their sum" in summed
    assert constrained(problem, "both").jobs is None


def test_edge_corrections_are_set_side_by_side(tmp_path):
    header = "city,data,model,constraints,quantity,cost,srmse\n"
    for method, error in (("none", 0.3), ("share", 0.4)):
        rows = [("intensity", 9), ("table", error)]
        lines = "".join(f"t,real,ipf,both,{q},network-{method},{value}\n" for q, value in rows)
        (tmp_path / method).write_text(header + lines)
    compare_corrections(parts=(tmp_path / "none", tmp_path / "share"), table=tmp_path / "out")
    assert (tmp_path / "out").read_text() == (
        "city,data,model,constraints,srmse_none,srmse_share\nt,real,ipf,both,0.3,0.4\n"
    )
    with pytest.raises(InputError, match="No city"):
        compare_corrections(table=tmp_path / "out")


def test_a_progress_bar_shows_the_lines_for_the_user_and_logs_them_all(
    tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    build = "from ticodm.study.job import for_the_user; print('Detail\\n' + for_the_user('News'))"
    assert run_with_progress([sys.executable, "-c", build], []) == 0
    shown = capsys.readouterr().err
    assert "News" in shown.splitlines() and "Detail" not in shown
    assert (tmp_path / "logs/build.log").read_text() == "Detail\nNews\n"
