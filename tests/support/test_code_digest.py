import os
import shutil
import subprocess
import sys
from pathlib import Path

import ticodm
from ticodm.support.code_digest import source_files


def test_imports_are_followed_backwards_only():
    names = {path.name for path in source_files("ticodm.tables.conditional")}
    assert {"conditional.py", "fisher.py", "moves.py", "constraints.py"} <= names
    assert "gaskin.py" not in names


def test_editing_a_callee_in_another_file_recompiles_its_caller(tmp_path):
    package = shutil.copytree(Path(ticodm.__file__).parent, tmp_path / "ticodm")
    header = "from ticodm.support.compiled import kernel\n"
    caller = "from ticodm.callee import one\n@kernel\ndef two():\n    return 2 * one()\n"
    (package / "caller.py").write_text(header + caller)
    answers = []
    for value in (1, 50):
        (package / "callee.py").write_text(f"{header}@kernel\ndef one():\n    return {value}\n")
        command = [sys.executable, "-c", "from ticodm.caller import two; print(two())"]
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")}
        answers.append(int(subprocess.check_output(command, cwd=tmp_path, env=environment)))
    assert answers == [2, 100]
    assert list((tmp_path / "cache").rglob("*.nbc"))
