"""How the commuters travel, by a rule that the prior of the modes knows nothing of.

Each takes the way that seems quickest, of those open to them: not everyone has a car or a bicycle.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ticodm.support.arrays import Floats

DRIVER = "Car driver"
# Minutes before setting off, km/h as the crow flies, and the share of people who can use it.
_MODES = {
    DRIVER: (11, 26, 0.68),
    "Car passenger": (12, 26, 0.12),
    "Bus": (18, 14, 1.0),
    "Bicycle": (7, 10, 0.2),
    "On foot": (0, 4, 1.0),
}
_MISJUDGEMENT = 0.3  # standard deviation of the log of perceived time


def choose_modes(rng: np.random.Generator, homes: Floats, workplaces: Floats) -> NDArray[Any]:
    """The name of each commuter's mode, from the two ends of the trip in metres."""
    waits, speeds, owners = np.array(list(_MODES.values())).T
    minutes = waits + 0.06 * np.linalg.norm(workplaces - homes, axis=1)[:, None] / speeds
    minutes *= rng.lognormal(0, _MISJUDGEMENT, minutes.shape)
    minutes[rng.random(minutes.shape) > owners] = np.inf
    return np.array(list(_MODES))[minutes.argmin(1)]
