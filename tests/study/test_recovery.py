import os
import socket

import pytest

from ticodm.study.job import Builds, join_as_job


@pytest.fixture(autouse=True)
def own_environment(monkeypatch):
    monkeypatch.setattr(os, "environ", dict(os.environ))


@pytest.fixture
def lock(tmp_path):
    path = tmp_path / "locks" / "0.output.lock"
    path.parent.mkdir()
    path.write_text("results/demo/metrics.csv\n")
    return path


def leave_mark(state, host):
    (state / "ticodm").mkdir(exist_ok=True)
    (state / "ticodm" / "killed.build").write_text(host)


def test_the_locks_of_a_killed_build_are_removed_once(tmp_path, lock):
    leave_mark(tmp_path, socket.gethostname())
    assert Builds(tmp_path).unlock_if_killed()
    assert not lock.exists()
    assert not list(tmp_path.rglob("*.build"))


def test_locks_stay_while_any_build_runs(tmp_path, lock):
    leave_mark(tmp_path, socket.gethostname())
    running = Builds(tmp_path)
    running.join()
    assert not Builds(tmp_path).unlock_if_killed()
    assert lock.exists()


def test_the_locks_of_another_workflow_stay(tmp_path, lock):
    assert not Builds(tmp_path).unlock_if_killed()
    assert lock.exists()


def test_the_locks_of_a_build_with_cluster_jobs_stay(tmp_path, lock):
    build = Builds(tmp_path)
    build.join()
    build.note_remote_jobs()
    del build  # closes its mark, as a kill does
    assert not Builds(tmp_path).unlock_if_killed()
    assert lock.exists()


def test_another_machines_mark_counts_until_a_person_unlocks(tmp_path, lock):
    leave_mark(tmp_path, f"not {socket.gethostname()}")
    assert not Builds(tmp_path).unlock_if_killed()
    lock.unlink()
    Builds(tmp_path).unlock_if_killed()
    assert not list(tmp_path.rglob("*.build"))


@pytest.mark.parametrize("is_job_first", [True, False])
def test_a_killed_builds_job_and_the_next_build_never_both_go_on(tmp_path, lock, is_job_first):
    Builds(tmp_path).join()  # and dropped, which closes its mark as a kill does
    if is_job_first:
        assert join_as_job() and not Builds(tmp_path).unlock_if_killed()
    else:
        assert Builds(tmp_path).unlock_if_killed() and not join_as_job()
