import os
from pathlib import Path

import pytest
from threadpoolctl import threadpool_limits


@pytest.fixture(autouse=True, scope="module")
def one_blas_thread():
    """Test processes fill the cores, and BLAS threads on top of them slow the models tenfold."""
    with threadpool_limits(1):
        yield


@pytest.fixture(scope="session")
def data_dir():
    """The folder of real census and road files, which the repository does not hold."""
    folder = os.environ.get("TICODM_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the real data: set TICODM_DATA to its folder")
    return Path(folder).resolve()
