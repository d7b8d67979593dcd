"""Declaring the totals and known cells that bind a table."""

from pathlib import Path

import numpy as np

from ticodm.arrays import Ints
from ticodm.errors import InputError
from ticodm.problem.constraints import FREE, make_constraints
from ticodm.study.declared import save_constraints
from ticodm.study.totals import Totals, load_totals


def declare(
    *,
    totals: Path,
    cells: Path | None = None,
    truth: Path | None = None,
    positions: Path | None = None,
    name: tuple[str, str],
    seed: int | None,
    constraints: Path,
) -> None:
    """Keep the totals that the name's kind declares, with the city's cells or some true ones."""
    city, (kind, percent) = load_totals(totals), name
    known = None if cells is None else _given_cells(cells, city)
    if truth is not None:
        known = _true_cells(np.load(truth), positions, int(percent), seed)
    try:
        declared = make_constraints(
            city.shape,
            origin_totals=city.origin_totals if kind in ("rows", "both") else None,
            destination_totals=city.destination_totals if kind in ("columns", "both") else None,
            total=None if kind == "none" else city.total,
            known=known,
            origins=city.origins,
            destinations=city.destinations,
        )
    except InputError as error:
        raise InputError(f"{cells or city.origin_source}: {error}") from None
    save_constraints(declared, constraints)


def _given_cells(path: Path, city: Totals) -> Ints:
    # Imported here, since most constraint sets need no pandas.
    from ticodm.files.pairs import read_pairs
    from ticodm.problem.build import known_cells
    from ticodm.problem.labelled import as_pairs
    from ticodm.problem.study_area import Side

    pairs = as_pairs(read_pairs(path), "cells", counts=True)
    rows = Side(city.origins, city.origin_source)
    return known_cells(pairs, rows, Side(city.destinations, city.destination_source))


def _true_cells(truth: Ints, positions: Path | None, percent: int, seed: int | None) -> Ints:
    if positions is None:
        # One order serves every percentage, so 20% holds the cells of 10%.
        order = np.random.default_rng(seed).permutation(truth.size)
        rows, columns = np.divmod(order[: round(truth.size * percent / 100)], truth.shape[1])
    else:
        from ticodm.files.published import read_cell_positions

        rows, columns = read_cell_positions(positions, (len(truth), truth.shape[1])).T
    known = np.full(truth.shape, FREE)
    known[rows, columns] = truth[rows, columns]
    return known
