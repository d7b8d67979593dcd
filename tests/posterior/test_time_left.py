import pytest

from tests.posterior.test_run import Walk, run
from ticodm.posterior import chains as time_left
from ticodm.posterior.chains import TimeLeft
from ticodm.remarks import showing_notices
from ticodm.study.job import run_step

pytestmark = pytest.mark.filterwarnings("ignore::ticodm.ConvergenceWarning")


def feed(seconds_per_block, *, has_expected_table=True):
    left = TimeLeft(2000, 2, has_expected_table=has_expected_table)
    for _ in range(80):
        left.add(25, drawing=seconds_per_block, saving=0)


def said(*args, **options):
    lines = []
    with showing_notices(lines.append):
        feed(*args, **options)
    return lines


def test_it_is_said_once_and_only_of_a_run_that_takes_a_while():
    assert said(0.2) == []
    assert said(1) == ["This run will take about 40 seconds more, on 2 cores."]
    (line,) = said(90)
    assert "about 59 minutes" in line and "fewer --draws, or --draws 0" in line
    (line,) = said(900, has_expected_table=False)
    assert "about 10 hours" in line and "--draws 0" not in line


def test_python_warns_only_of_minutes(caplog):
    feed(1)
    assert not caplog.records
    feed(5)
    assert [each.levelname for each in caplog.records] == ["WARNING"]


def test_a_jobs_log_has_it_in_the_keys_of_a_city(tmp_path, monkeypatch):
    monkeypatch.setattr("os.environ", {})
    monkeypatch.setattr(time_left, "_LEAST_EVIDENCE", 0)
    monkeypatch.setattr(time_left, "_WORTH_SAYING", 0)
    monkeypatch.setattr(time_left, "_LONG", 0)
    monkeypatch.setattr(Walk, "has_expected_table", True)
    monkeypatch.setattr("ticodm.study.job._call", lambda *_: run(tmp_path / "run"))
    assert run_step({}, {}, log=tmp_path / "log", threads=1) == 0
    text = (tmp_path / "log").read_text()
    assert text.count("This run will take") == 1 and "fewer `draws`, or `draws: 0` for" in text
