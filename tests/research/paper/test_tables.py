import numpy as np
import pytest

from ticodm.errors import InputError
from ticodm.research.paper.comparison import (
    as_blocks,
    costs_table,
    latex_text,
    markdown_text,
    refreshed,
    scores_table,
)
from ticodm.research.steps.typesetting import typeset
from ticodm.study.home import HOME, PACKAGE
from ticodm.study.intermediates import read_rows, write_rows

PAPER = read_rows(PACKAGE / "research" / "paper" / "paper_table.csv")


def test_text_stays_text():
    assert markdown_text("a|b\n<i>*c*") == r"a\|b \<i\>\*c\*"
    assert latex_text(r"\input{x}_1 & 5%") == r"\textbackslash{}input\{x\}\_1 \& 5\%"


def test_both_tables_hold_the_rows_and_say_that_data_are_synthetic(tmp_path):
    files = {name: tmp_path / name for name in ("table", "markdown", "latex")}
    write_rows([{"model": "ipf", "cost": "by_bus", "mbd": 1234.6, "srmse": 0.256}], files["table"])
    typeset(labels={"title": "A & B", "synthetic": True}, **files)
    markdown, latex = files["markdown"].read_text(), files["latex"].read_text()
    assert r"| ipf | by\_bus |  |  |  |  |  | 1,235 |  | 0.26 |  |  |  |" in markdown
    assert r"ipf & by\_bus &  &  &  &  &  & 1,235 &  & 0.26 &  &  &  \\" in latex
    assert r"A \& B: SYNTHETIC DATA" in markdown and r"A \& B: SYNTHETIC DATA" in latex


def test_each_published_row_gets_our_run_on_the_published_cost():
    ours = [
        PAPER[0] | {"cost": cost, "srmse": srmse, "draws": "8"}
        for cost, srmse in (("published", "0.111"), ("straight", "0.222"))
    ]
    lines = scores_table(ours, PAPER, lambda row: 0.333).splitlines()[2:-2]
    assert len(lines) == 38
    assert "| 0.11 / 0.71 | 0.33 / 0.72 |" in lines[0] and "| – / 0.95 |" in lines[1]


def test_costs_are_compared_whatever_their_unit():
    cost = np.array([[1.0, 2], [3, 6]])
    table = costs_table({"published": cost, "straight": cost * 1024, "other": 6 - cost})
    assert "| straight | 1.00 | 0 |" in table and "| other | -1.00 | 4 |" in table


def test_refreshing_a_page_changes_its_blocks_only():
    page = f"Before\n{as_blocks({'a': 'old'})}Between\n{as_blocks({'b': 'old'})}After\n"
    fresh = refreshed(page, as_blocks({"b": r"\1 two", "a": "one"}))
    assert fresh == page.replace("old", "one", 1).replace("old", r"\1 two")
    with pytest.raises(InputError, match="`b`"):
        refreshed(page, as_blocks({"a": "one"}))


def test_the_replication_page_has_every_published_row_and_agrees_where_it_says_so():
    page = (HOME / "docs" / "replication.md").read_text(encoding="utf-8")
    for row in PAPER:
        start = "| {model} | {constraints} | {intensity} | {noise} | {quantity} | ".format_map(row)
        (line,) = (line for line in page.splitlines() if line.startswith(start))
        ours, theirs = line.removeprefix(start).split(" |")[0].split(" / ")
        assert float(ours) > 0 and theirs == row["srmse"]
        is_constrained_table = row["quantity"] == "table" and row["constraints"] != "none"
        if is_constrained_table or row["model"] == "ellam":
            assert float(ours) == pytest.approx(float(theirs), abs=0.03), start
