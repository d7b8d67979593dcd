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
    is_crosswalk,
    read_crosswalk,
    read_lodes_flows,
    read_trip_ends,
    state_zoning,
    zone_centres,
    zoning_of,
)
from ticodm.errors import InputError
from ticodm.files.columns import Choice, choice_of
from ticodm.files.ids import id_texts

_ENDS = {"origins": HOME, "residents": HOME, "destinations": WORK, "jobs": WORK}
_MAPS = ("zones", "centroids")
_PAIRS = ("cells", "base", "survey")


def lodes_files(given: Mapping[str, Any]) -> dict[str, Path]:
    """The inputs that are LODES files by block."""
    names = [name for name in (*_ENDS, *_MAPS, *_PAIRS) if isinstance(given.get(name), str | Path)]
    return {name: Path(given[name]) for name in names if block_headings(given[name])}


def read_lodes_inputs(
    files: Mapping[str, Path], others: Mapping[str, Any], columns: Any, *, is_open: bool
) -> dict[str, Any]:
    """Those files as inputs, or nothing if the other inputs are by block too."""
    maps = [name for name in _MAPS if name in files and is_crosswalk(block_headings(files[name]))]
    zoning = next(filter(None, (zoning_of(*listed) for listed in _listed_ids(others))), None)
    read: dict[str, Any] = {}
    for name in maps:
        crosswalk = read_crosswalk(files[name])
        whole = state_zoning(
            crosswalk, zoning.level if zoning else _level(choice_of(name, columns))
        )
        zoning = replace(zoning, links=whole.links) if zoning else whole
        homes = files.get("origins")
        read[name] = _points(zone_centres(crosswalk, zoning, homes), files[name], name)
    if zoning is None:
        return {}
    for name in files.keys() - set(_MAPS):
        read[name] = _read(files[name], zoning, choice_of(name, columns), is_open)
    return read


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


def _points(centres: pd.DataFrame, path: Path, name: str) -> Any:
    import geopandas as gpd

    points = gpd.GeoSeries.from_xy(centres["longitude"], centres["latitude"], crs=4269)
    note = f"Read {path.name} as {name}: each zone is a point, the mean of its census blocks."
    points.attrs = {"source": str(path), "notes": (note,)}
    return points
