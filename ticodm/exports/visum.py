"""A table as a `$O` matrix, the list of pairs that PTV Visum and SUMO's od2trips read."""

import re
from contextlib import nullcontext
from pathlib import Path

import numpy as np

from ticodm.exports.zone_numbers import with_codes, zone_numbers
from ticodm.files.atomic import atomic_path
from ticodm.files.overwriting import first_bytes
from ticodm.posterior.posterior import Posterior


def write_visum(posterior: Posterior, draw: int, path: Path) -> bool:
    """Write the pairs that have trips, and say whether the zones had to be numbered."""
    problem, table = posterior.problem, posterior.stored_table(draw)
    held = f"draw {draw}" if posterior.draws else "expected table"
    numbers = zone_numbers(problem)
    is_renumbered = any(str(number) != zone for zone, number in numbers.items())
    decimals = 0 if table.dtype.kind in "iu" else 4
    ends = [numbers[zone] for zone in problem.destinations]
    with (
        with_codes(numbers, path, _earlier_numbers) if is_renumbered else nullcontext(),
        atomic_path(path) as partial,
        partial.open("w", encoding="ascii", newline="\n") as file,
    ):
        file.write(f"$OR;D{decimals}\n* ticodm {held}, {len(numbers)} zones\n")
        file.write("* From-Time To-Time\n0.00 24.00\n* Factor\n1.00\n")
        for origin, row in zip(problem.origins, table, strict=True):
            shown = np.flatnonzero(row.round(decimals))
            file.writelines(f"{numbers[origin]} {ends[j]} {row[j]:.{decimals}f}\n" for j in shown)
    return is_renumbered


def _earlier_numbers(path: Path) -> list[int]:
    count = re.search(rb"(\d+) zones", first_bytes(path, 100))
    return list(range(1, int(count[1]) + 1)) if count else []
