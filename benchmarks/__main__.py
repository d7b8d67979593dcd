"""Print the benchmarks as a Markdown table. Name some sections to run only those."""

import argparse
import os
import platform
from pathlib import Path

from threadpoolctl import threadpool_limits

from benchmarks import (
    assignment,
    commands,
    counts,
    joint,
    many_sums,
    model_sized,
    national,
    segments,
    tables,
)
from benchmarks.cases import cambridge

SECTIONS = {
    "gibbs": tables.against_single_moves,
    "random-table": tables.against_random_table,
    "multinomial": tables.against_multinomial,
    "scaling": tables.scaling,
    "surroundings": tables.merged_surroundings,
    "others": tables.other_libraries,
    "joint": joint.tuned_against_paper,
    "cores": joint.two_cores,
    "start-up": commands.start_up,
    "washington": commands.washington,
    "london": commands.london,
    "national": national.england_and_wales,
    "national-base": national.with_a_base,
    "400-zones": model_sized.four_hundred_zones,
    "forecast": model_sized.forecast_beside_its_base,
    "2000-zones": model_sized.two_thousand_zones,
    "sums": many_sums.counts_on_a_grid,
    "counts": counts.chicago,
    "layers": counts.chicago_layers,
    "many-counts": counts.winnipeg,
    "regional-counts": counts.chicago_regional,
    "equilibrium": assignment.berlin,
    "london-cells": commands.london_cells,
    "segments": segments.west_yorkshire,
}


def processor() -> str:
    """The name of this machine's processor."""
    described = Path("/proc/cpuinfo")
    lines = described.read_text().splitlines() if described.exists() else []
    names = (line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return next(names, platform.processor())


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("sections", nargs="*", help=", ".join(SECTIONS))
    chosen = parser.parse_args().sections or list(SECTIONS)
    unknown = set(chosen) - set(SECTIONS)
    if unknown:
        parser.error(f"unknown section {unknown.pop()!r}")
    case = cambridge()
    print(
        f"{processor()}, {os.cpu_count()} cores, Python {platform.python_version()}; {case.name}\n"
    )
    print("| Measure | ticodm | Beside | Result |\n|---|---|---|---|")
    with threadpool_limits(1):
        for section in chosen:
            for row in SECTIONS[section](case):
                print(row, flush=True)


if __name__ == "__main__":
    main()
