import shutil
from pathlib import Path

import pytest
from click.testing import CliRunner

from ticodm.cli import main

CASES = Path(__file__).parent / "cases"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a case's command in a copy of its folder, with some files changed and options added."""

    def invoke(fault, *more, files=()):
        monkeypatch.chdir(shutil.copytree(CASES / fault, tmp_path / fault, dirs_exist_ok=True))
        for name, change in dict(files).items():
            Path(name).write_text(change(Path(name).read_text()))
        words = Path("cmd.txt").read_text().split()[1:]
        return CliRunner().invoke(main, [*words, *more], catch_exceptions=False)

    return invoke
