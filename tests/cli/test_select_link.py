import io
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner

from ticodm import open_posterior
from ticodm.cli import main

RUNS = Path(__file__).parents[1] / "released/94da898/runs"


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def select(options, run="counts"):
    arguments = ["select-link", str(RUNS / run), *options.split()]
    return CliRunner().invoke(main, arguments, catch_exceptions=False)


def test_it_prints_or_writes_the_pairs_that_python_gives():
    printed = select("--link 7 --link 9").stdout
    pairs = pd.read_csv(io.StringIO(printed), dtype={"origin": str, "destination": str})
    expected = open_posterior(RUNS / "counts").select_link(["7", "9"])
    pd.testing.assert_frame_equal(pairs, expected, check_dtype=False)
    select("--link 20 --out pairs.csv")
    result = select("--nodes 11 13 --link 9 --out pairs.csv")  # those are the nodes of link 7
    assert result.stdout == f"Wrote {len(pairs)} pairs to pairs.csv\n"
    assert Path("pairs.csv").read_text() == printed


@pytest.mark.parametrize(
    ("options", "run", "message"),
    [
        ("--out pairs.csv", "counts", "--link ID or --nodes FROM TO"),
        ("--link nowhere --out pairs.csv", "counts", "nowhere"),
        ("--nodes 11 nowhere", "counts", "nowhere"),
        ("--link 7", "plain", "no link flows"),
        ("--link 7", "absent", "absent"),
        ("--link 7 --out mine.csv", "counts", "did not write"),
    ],
)
def test_a_refusal_is_one_message_and_writes_nothing(options, run, message):
    Path("mine.csv").write_text("mine\n")
    result = select(options, run)
    (line,) = result.stderr.splitlines()
    assert result.exit_code == 2 and message in line and not result.stdout
    assert [path.read_text() for path in Path().iterdir()] == ["mine\n"]
