"""Summing the LODES files among a run's inputs to the zones that its other inputs name."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.census.lodes import (
    HOME,
    LEVELS,
    WORK,
    Zoning,
    aux_beside,
    block_headings,
    gaps_of,
    is_crosswalk,
    read_crosswalk,
    read_lodes_flows,
    read_trip_ends,
    state_zoning,
    zoning_of,
)
from ticodm.census.lodes_crosswalk import (
    crosswalk_beside,
    place_shapeless,
    with_links,
    zone_centres,
)
from ticodm.errors import InputError
from ticodm.files.columns import Choice, choice_of
from ticodm.files.ids import id_texts

_ENDS = {"origins": HOME, "residents": HOME, "destinations": WORK, "jobs": WORK}
_SIDES = ("origins", "residents", "destinations")
_MAPS = ("zones", "centroids")
_PAIRS = ("cells", "base", "survey")


def lodes_files(given: Mapping[str, Any]) -> dict[str, Path]:
    """The inputs that are LODES files by block."""
    names = [name for name in (*_ENDS, *_MAPS, *_PAIRS) if isinstance(given.get(name), str | Path)]
    return {name: Path(given[name]) for name in names if block_headings(given[name])}


def read_lodes_inputs(
    files: Mapping[str, Path], others: Mapping[str, Any], columns: Any, *, is_open: bool
) -> dict[str, Any]:
    """Those files as inputs, or nothing if the other inputs are by block too.

    A map among the `others` is returned too if a crosswalk has filled its gaps.
    """
    maps = [name for name in _MAPS if name in files and is_crosswalk(block_headings(files[name]))]
    counts = {name: path for name, path in files.items() if name not in _MAPS}
    zoning = next(filter(None, (zoning_of(*listed) for listed in _listed_ids(others))), None)
    crosswalk = read_crosswalk(files[maps[0]]) if maps else None
    if crosswalk is not None:
        level = zoning.level if zoning else _level(choice_of(maps[0], columns))
        state = state_zoning(crosswalk, level)
        zoning = with_links(zoning, state) if zoning else state
    elif zoning is None:
        return {}
    else:
        zoning, crosswalk = crosswalk_beside(zoning, counts.values())
    read: dict[str, Any] = {}
    if crosswalk is not None:
        zoning, read = _fill_gaps(zoning, crosswalk, others)
        for name in maps:
            read[name] = zone_centres(crosswalk, zoning, files.get("origins"))
            note = "each zone is a point, the mean of its census blocks"
            notes = (f"Read {files[name].name} as {name}: {note}.",)
            read[name].attrs = {"source": str(files[name]), "notes": notes}
    for name, path in counts.items():
        read[name] = _read(path, zoning, choice_of(name, columns), is_open)
    return read


def _fill_gaps(
    zoning: Zoning, crosswalk: pd.DataFrame, others: Mapping[str, Any]
) -> tuple[Zoning, dict[str, Any]]:
    """The zones with those that the maps lack, and the maps with a point for each of these."""
    assert zoning.links is not None
    known, wanted = zoning.ids(zoning.links.unique()), zoning.zones
    totals = [others[name] for name in _SIDES if others.get(name) is not None]
    if others.get("cost") is None:  # else the costs list the zones
        for ids in (pd.Index(id_texts(each.index)) for each in totals):
            wanted = wanted.union(ids.intersection(known))
        wanted = wanted if totals else wanted.union(gaps_of(wanted, known))
    whole = replace(zoning, zones=wanted)
    maps = {name: others[name] for name in _MAPS if others.get(name) is not None}
    placed = {name: place_shapeless(each, crosswalk, whole) for name, each in maps.items()}
    placed = {name: each for name, each in placed.items() if each is not maps[name]}
    return whole if placed else zoning, placed


def _read(path: Path, zoning: Zoning, choice: Choice, is_open: bool) -> Any:
    if choice.input in _PAIRS:
        return read_lodes_flows(path, zoning, choice)
    end = _ENDS[choice.input]
    is_whole = is_open or choice.input in ("jobs", "residents")  # sizes count every job
    aux = aux_beside(path) if end == WORK and is_whole else None
    return read_trip_ends(path, end, zoning, choice, aux=aux, is_open=is_whole)


def _listed_ids(others: Mapping[str, Any]) -> Iterator[tuple[list[str], str]]:
    """Each list of ids that could be the zones, and its source."""
    for name in ("cost", *_MAPS, *_ENDS):
        if (data := others.get(name)) is None:
            continue
        source = getattr(data, "attrs", {}).get("source", f"`{name}`")
        if name in _MAPS:
            from ticodm.files.vector import id_columns

            for ids in id_columns(data):
                yield ids, source
        elif name == "cost":
            ends = [data[end] for end in data.columns[:2]] if "value" in data else data.axes
            yield list({zone for end in ends for zone in id_texts(pd.unique(end))}), source
        else:
            yield list(id_texts(data.index)), source


def _level(choice: Choice) -> str:
    levels = {column: level for level, (column, _) in LEVELS.items()}
    named = (choice.zone or choice.value or "trct").lower()
    if named not in levels:
        raise InputError(
            f"A crosswalk's zones are bgrp, trct or cty: {choice.option(name='trct')}."
        )
    return levels[named]
