import pytest
from click.testing import CliRunner

from tests.runs import make_run
from ticodm.cli import main


@pytest.fixture(scope="session")
def run(tmp_path_factory):
    return make_run(tmp_path_factory.mktemp("run"), notes=("A <note> & more.",))


@pytest.fixture
def export(run, tmp_path, monkeypatch):
    """Call `ticodm export` in an empty folder."""
    (tmp_path / "here").mkdir()
    monkeypatch.chdir(tmp_path / "here")

    def call(options, *, of=run, status=0):
        arguments = ["export", str(of.folder), *options.split()]
        result = CliRunner().invoke(main, arguments, catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return call
