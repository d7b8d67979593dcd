"""A synthetic experiment, as a table of errors."""

from pathlib import Path

from ticodm.experiments.synthetic import by_proposal, by_size
from ticodm.study.metric_rows import write_rows


def measure(*, experiment: str, seed: int, table: Path) -> None:
    rows = list({"by_size": by_size, "by_proposal": by_proposal}[experiment](seed=seed))
    write_rows(rows, table, columns=list(rows[0]))
