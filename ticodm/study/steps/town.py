"""Generating a synthetic town."""

from pathlib import Path

from ticodm.demo.town import write_town


def generate(*, files: list[Path], seed: int) -> None:
    write_town(files[0].parent, seed=seed)
