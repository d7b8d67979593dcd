import os

import pytest

from ticodm.posterior.checkpoint import bytes_to_draw
from ticodm.support import cores


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs processor affinity")
def test_the_default_follows_the_affinity():
    allowed = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {min(allowed)})
    try:
        assert (cores.allowed_cores(), cores.allowed_cores(3)) == (1, 3)
    finally:
        os.sched_setaffinity(0, allowed)


@pytest.mark.parametrize(
    ("line", "own", "parent"),
    [
        ("0::/job/step", "job/step/memory.max", "job/memory.max"),
        ("4:memory:/job", "memory/job/memory.limit_in_bytes", "memory/memory.limit_in_bytes"),
    ],
)
def test_a_parent_groups_limit_on_memory_counts(tmp_path, monkeypatch, line, own, parent):
    (tmp_path / own).parent.mkdir(parents=True)
    for name, text in {"groups": f"1:cpu:/a:b\n{line}\n", own: "max\n", parent: "5000\n"}.items():
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "groups")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    assert cores.memory_limit() == 5000


@pytest.mark.parametrize(
    ("gigabytes", "zones", "used"), [(512, 400, 64), (512, 7201, 4), (8, 7201, 2), (1, 7201, 1)]
)
def test_a_large_table_takes_fewer_cores(monkeypatch, gigabytes, zones, used):
    monkeypatch.setattr(cores, "memory_limit", lambda: gigabytes * 1e9)
    assert cores.cores_that_fit(64, bytes_to_draw(zones**2)) == used
