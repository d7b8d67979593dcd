"""The cases give the numbers and the messages that were recorded. record.py says how to renew them.

Only the cases named `drawn_...` use draws. They also change if the random streams do, so
`-k "not drawn"` leaves the cases that any correct sampler must pass.
"""

import numpy as np
import pytest

from tests.recorded.cases import NAMES, Runner
from tests.recorded.record import messages, numbers, recorded_messages, recorded_numbers

# As a share of each value plus one. Balancing stops at errors of up to 1e-5, and other vector
# instructions move the single-precision field by up to 4e-6.
TOLERANCE = 1e-4
# Other instructions alone move these two by up to 8e-4. The search for a mode stops at 2e-3.
SENSITIVE = dict.fromkeys(("route_shares", "streets_as_costs"), 3e-3)


@pytest.fixture(scope="module")
def runner(tmp_path_factory):
    return Runner(tmp_path_factory.mktemp("recorded"))


@pytest.fixture(scope="module")
def recorded():
    return recorded_numbers()


def test_every_case_is_recorded(recorded):
    assert list(recorded) == list(recorded_messages()) == NAMES


@pytest.mark.parametrize("name", NAMES)
def test_numbers(runner, recorded, name):
    found, expected = numbers(name, runner.run(name).result), recorded[name]
    tolerance = SENSITIVE.get(name, TOLERANCE)
    assert set(found) == set(expected)
    for quantity, values in expected.items():
        if values.dtype.kind == "U":
            assert found[quantity].tolist() == values.tolist(), quantity
        else:
            assert found[quantity].shape == values.shape, quantity
            np.testing.assert_allclose(
                found[quantity], values, rtol=tolerance, atol=tolerance, err_msg=quantity
            )


@pytest.mark.parametrize("name", NAMES)
def test_messages(runner, name):
    assert messages(runner.run(name)) == recorded_messages()[name]
