import pytest

from tests.recorded.cases import write_files


@pytest.fixture(scope="session")
def files(tmp_path_factory):
    """The folder of a town's networks. Its zones 1 to 12 join the junctions 101 to 112."""
    folder = tmp_path_factory.mktemp("networks")
    write_files(folder)
    return folder
