import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real census and road files, which the repository does not hold."""
    folder = os.environ.get("TICODM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data: set TICODM_DATA to its folder")
    return Path(folder).resolve()
