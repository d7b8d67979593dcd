"""How many cores a run may use."""

from joblib import cpu_count

from ticodm.errors import require_whole
from ticodm.support.memory import memory_limit

# On a large machine, the rest of the memory is more likely to be someone else's.
_MOST_WORKING_BYTES = 8e9


def allowed_cores(asked: object = None) -> int:
    """Those asked for, or else all that the process's affinity and its cgroup's quota allow."""
    return int(cpu_count()) if asked is None else require_whole(asked, "cores", least=1)


def cores_that_fit(cores: int, bytes_each: float) -> int:
    """As many of these cores as can each hold so much in half of the memory, and at least one."""
    room = min(memory_limit() / 2, _MOST_WORKING_BYTES)
    return max(min(cores, int(room // bytes_each)), 1)
