"""Summing the LODES files among a run's inputs to the zones that its other inputs name."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from typing import Any

import pandas as pd

from ticodm.census.lodes import (
    HOME,
    LEVELS,
    WORK,
    BlockZoning,
    Crosswalk,
    are_few,
    aux_beside,
    block_headings,
    gaps_of,
    is_crosswalk,
    read_crosswalk,
    read_lodes_flows,
    read_pieces,
    read_trip_ends,
    state_zoning,
    value_column,
    zoning_of,
)
from ticodm.errors import InputError, list_some
from ticodm.files.columns import Choice, choice_of
from ticodm.files.ids import id_texts
from ticodm.files.provenance import Provenance
from ticodm.files.values import Counts, Pairs
from ticodm.files.vector import Shapes

_ROWS_COMPARED = 20_000  # of a file, whose blocks a crosswalk must have to be of its census

# The inputs that a LODES file can be, with the end at which each of the totals counts.
_ENDS = {"origins": HOME, "residents": HOME, "destinations": WORK, "jobs": WORK}
_SIDES = ("origins", "residents", "destinations")
_MAPS = ("zones", "centroids")
_PAIRS = ("cells", "base", "survey")


def lodes_files(inputs: Mapping[str, Any]) -> dict[str, Path]:
    """The inputs that are LODES files by block."""
    names = [name for name in (*_ENDS, *_MAPS, *_PAIRS) if isinstance(inputs.get(name), str | Path)]
    return {name: Path(inputs[name]) for name in names if block_headings(inputs[name])}


def read_lodes_inputs(
    files: Mapping[str, Path], others: Mapping[str, Any], columns: Any, *, is_open: bool
) -> dict[str, Any]:
    """The LODES `files` as typed inputs by zone, or nothing if the other inputs are by block too.

    A map among the `others` is returned too if a crosswalk has filled its gaps.
    """
    maps = [name for name in _MAPS if name in files and is_crosswalk(block_headings(files[name]))]
    counts = {name: path for name, path in files.items() if name not in _MAPS}
    zoning = next(filter(None, (zoning_of(*listed) for listed in _listed_ids(others))), None)
    crosswalk = read_crosswalk(files[maps[0]]) if maps else None
    if crosswalk is not None:
        level = zoning.level if zoning else _chosen_level(choice_of(maps[0], columns))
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
            points = _zone_centres(crosswalk, zoning, files.get("origins"))
            note = "each zone is a point, the mean of its census blocks"
            provenance = Provenance.from_reading(str(files[name]), Choice(name), note)
            read[name] = Shapes(provenance, points, Choice(name))
    for name, path in counts.items():
        read[name] = _read_counts(path, zoning, choice_of(name, columns), is_open)
    return read


def _fill_gaps(
    zoning: BlockZoning, crosswalk: Crosswalk, others: Mapping[str, Any]
) -> tuple[BlockZoning, dict[str, Any]]:
    """The zones with those that the maps lack, and the maps with a point for each of these."""
    assert zoning.links is not None
    known = zoning.ids(zoning.links.unique())
    wanted = zoning.zones
    totals = [others[name] for name in _SIDES if others.get(name) is not None]
    if others.get("cost") is None:  # else the costs list the zones
        for counts in totals:
            wanted = wanted.union(counts.ids.intersection(known))
        wanted = wanted if totals else wanted.union(gaps_of(wanted, known))
    whole = replace(zoning, zones=wanted)
    maps = {name: others[name] for name in _MAPS if others.get(name) is not None}
    placed = {name: with_shapeless(shapes, crosswalk, whole) for name, shapes in maps.items()}
    placed = {name: shapes for name, shapes in placed.items() if shapes is not maps[name]}
    return whole if placed else zoning, placed


def _read_counts(path: Path, zoning: BlockZoning, choice: Choice, is_open: bool) -> Counts | Pairs:
    """A LODES file summed to the zones: `Pairs` of jobs for an input by pair, or else `Counts`.

    Trip ends from an OD file count only the jobs with both ends in the zones, unless `is_open` or
    the input is `jobs` or `residents`. Then the other end may lie anywhere, and workplaces also
    count the workers from other states, if the `aux` file lies beside this one.
    """
    if choice.input in _PAIRS:
        return read_lodes_flows(path, zoning, choice).pairs
    end = _ENDS[choice.input]
    is_whole = is_open or choice.input in ("jobs", "residents")  # sizes count every job
    aux = aux_beside(path) if end == WORK and is_whole else None
    return read_trip_ends(path, end, zoning, choice, aux=aux, is_open=is_whole)


def _listed_ids(others: Mapping[str, Any]) -> Iterator[tuple[list[str], str]]:
    """Each list of ids that could be the zones, and its source."""
    for name in ("cost", *_MAPS, *_ENDS):
        value = others.get(name)
        if value is None:
            continue
        source = value.provenance.source
        if name in _MAPS:
            from ticodm.files.vector import id_columns

            for ids in id_columns(value):
                yield ids, source
        elif name == "cost":
            yield list({*value.origins, *value.destinations}), source
        else:
            yield list(value.ids), source


def _chosen_level(choice: Choice) -> str:
    """The level of zones that the user named among a crosswalk's columns; by default, tracts."""
    levels = {column: level for level, (column, _) in LEVELS.items()}
    named = (choice.zone or choice.value or "trct").lower()
    if named not in levels:
        raise InputError(
            f"A crosswalk's zones are bgrp, trct or cty: {choice.option(name='trct')}."
        )
    return levels[named]


# What a crosswalk adds to a user's own zones: their blocks, and a point for each


def with_links(zoning: BlockZoning, state: BlockZoning, *, borders: bool = True) -> BlockZoning:
    """The same zones, with the blocks of the state's crosswalk. A retired zone keeps its own.

    Without `borders`, a block moves only from a retired code, or to a zone that has a new one.
    """
    assert state.links is not None
    by_code = zoning.by_code(state.links.index.to_series())
    zones = zoning.zones.astype("int64")
    is_current = by_code.isin(state.links)
    stays = by_code.isin(zones) & ~is_current
    if not borders:
        stays |= is_current & ~state.links.isin(zones.difference(pd.Index(by_code.unique())))
    links = state.links.mask(stays, by_code)
    return replace(
        zoning, links=links, basis=state.basis if borders or (links != by_code).any() else ""
    )


def crosswalk_beside(
    zoning: BlockZoning, files: Iterable[Path]
) -> tuple[BlockZoning, Crosswalk | None]:
    """The zoning with a crosswalk that lies beside these files, and that crosswalk.

    It must be of their state and census. If none is, the zoning only gains notes on why, and the
    crosswalk is None.
    """
    candidates = {path: file for file in files for path in _crosswalks_near(file)}
    for path, file in candidates.items():
        blocks = _first_blocks(file, _ROWS_COMPARED)
        try:
            if not is_crosswalk(block_headings(path)) or _state_code(path) != _state_code(file):
                continue
            crosswalk = read_crosswalk(path)
        except InputError as error:  # nobody asked for it, so it must not stop the run
            cause = str(error)
        else:
            if blocks.isin(crosswalk.blocks.index).all():
                # The map's year is unknown, so its borders may well be those of the census.
                state = state_zoning(crosswalk, zoning.level)
                return with_links(zoning, state, borders=False), crosswalk
            # Both versions of LODES serve their crosswalks under one name.
            cause = f"It lacks blocks of {file.name}, so it is of another census."
        zoning = replace(zoning, notes=(*zoning.notes, f"{path.name} is not used. {cause}"))
    return zoning, None


def _zone_centres(crosswalk: Crosswalk, zoning: BlockZoning, homes: str | Path | None) -> Any:
    """Each zone's point: the mean of its blocks, weighted by the workers of `homes`."""
    import geopandas as gpd

    if "blklatdd" not in crosswalk.blocks:
        raise InputError(f"{crosswalk.source} has no coordinates. Give the zones' shapes.")
    weights = pd.Series(1e-6, crosswalk.blocks.index)  # which places a zone where nobody lives
    if homes is not None:
        column = value_column(homes, None)
        for piece in read_pieces(homes, {HOME: "int64", column: "int64"}):
            weights += (
                piece.groupby(HOME)[column].sum().reindex(crosswalk.blocks.index, fill_value=0)
            )
    zones = zoning.ids(zoning.of(crosswalk.blocks.index.to_series())).to_numpy()
    moments = crosswalk.blocks[["blklondd", "blklatdd"]].mul(weights, axis=0).groupby(zones).sum()
    centres = moments.div(weights.groupby(zones).sum(), axis=0)
    centres = centres[centres.index.isin(zoning.zones)]
    return gpd.GeoSeries.from_xy(centres["blklondd"], centres["blklatdd"], crs=4269)


def with_shapeless(shapes: Shapes, crosswalk: Crosswalk, zoning: BlockZoning) -> Shapes:
    """The map with a point for each zone of `zoning` that it has no shape for, and a note of them.

    A map that lacks more than a few is of another place or census. It is returned as it is, to be
    refused where it is used.
    """
    import geopandas as gpd

    zones = shapes.frame
    listed = set(shapes.ids(like=zoning.zones))
    is_frame = isinstance(zones, gpd.GeoDataFrame)
    columns = zones.columns.drop(zones.geometry.name) if is_frame else []
    column = next((name for name in columns if listed <= set(id_texts(zones[name]))), None)
    ids = pd.Index(id_texts(zones.index if column is None else zones[column]))
    has_shape = zones.geometry.count_coordinates().to_numpy() > 0
    lacking = zoning.zones.difference(ids[has_shape])
    is_gap = 0 < len(lacking) < len(zoning.zones) and are_few(len(lacking), zoning.zones)
    if not is_gap or "blklatdd" not in crosswalk.blocks:
        return shapes
    points = _zone_centres(crosswalk, zoning, None)
    points = points[points.index.isin(lacking)].to_crs(zones.crs)
    if points.empty:
        return shapes
    is_kept = ~ids.isin(points.index)
    added = points.to_frame(zones.geometry.name) if is_frame else points
    if column is None:
        placed = pd.concat([zones.set_axis(ids)[is_kept], added]).rename_axis(zones.index.name)
    else:
        parts = zones.assign(**{column: ids})[is_kept], added.assign(**{column: points.index})
        placed = pd.concat(parts, ignore_index=True)
    note = (
        f"{Path(shapes.source).name} has no shape for {list_some(points.index, 20)}. Such a zone "
        f"is a point, the mean of its blocks in {Path(crosswalk.source).name}."
    )
    return Shapes(shapes.provenance.extended(notes=[note]), placed, shapes.choice)


def _crosswalks_near(file: Path) -> list[Path]:
    """The crosswalks in a file's folder, or one folder up in the Bureau's own tree."""
    folder = file.absolute().parent
    folders = [folder, folder.parent] if folder.name in ("od", "rac", "wac") else [folder]
    return [path for place in folders for path in sorted(place.glob("*xwalk*"))]


def _state_code(path: Path) -> int:
    """The FIPS code of the state of a LODES file."""
    return int(_first_blocks(path, 1).iloc[0] // 10**13)


def _first_blocks(path: Path, rows: int) -> pd.Series:
    """The block codes in the first rows of a LODES file's first column, all of its own state."""
    column = block_headings(path)[0]
    with closing(read_pieces(path, {column: "int64"}, rows)) as pieces:
        return next(pieces)[column]
