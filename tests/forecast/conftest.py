import warnings

import pytest

from tests.forecast.towns import Town
from ticodm import ConvergenceWarning


@pytest.fixture(autouse=True)
def few_draws():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        yield


@pytest.fixture(scope="package")
def town():
    return Town(side=3)


@pytest.fixture(scope="package")
def run(town, tmp_path_factory):
    with warnings.catch_warnings(action="ignore"):
        return town.run(zones=town.zones, out=tmp_path_factory.mktemp("base"))
