"""Scores on two signalised corridors, where every vehicle's route gives a true table."""

import tempfile
from collections import Counter
from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ticodm.building.build import build_problem
from ticodm.inputs.declaration import Inputs
from ticodm.research.validation.count_rivals import furness
from ticodm.research.validation.count_runs import DRAWS, finished_run, table_scores
from ticodm.research.validation.scoring import MODEL, ScoreRow

CORRIDORS = ("atlanta", "los_angeles")
_SPEED = 50  # km/h, on every link


def arterial_rows(folder: Path, name: str, draws: int = DRAWS) -> Iterator[ScoreRow]:
    """Score a corridor's table from its trip ends, then with link counts, then with turns too.

    Each entry and each exit is a zone, named by its link. Furness of a flat seed comes first.
    """
    links = pd.read_csv(folder / f"{name}_links.csv", dtype=str, index_col="link")
    trips = pd.read_csv(folder / f"{name}_trips.csv.gz", dtype=str)
    truth = pd.crosstab(trips["origin"], trips["destination"])
    known: dict[str, Any] = {"origins": truth.sum(axis=1), "destinations": truth.sum(axis=0)}
    known |= {"cells": _unused_ways_back(links, truth), "trips": "all"}
    links = _with_own_ends(links, truth)
    on_links, on_turns = _counts(links, trips["route"].str.split())
    choices = {
        "trip ends": None,
        "trip ends and link counts": on_links,
        "trip ends, link counts and turning counts": pd.concat([on_links, on_turns]),
    }
    for inputs, counts in choices.items():
        more: dict[str, Any] = {} if counts is None else {"counts": counts, "count_factor": 1.0}
        with tempfile.TemporaryDirectory() as network:
            _write_gmns(Path(network), links, [*truth.index, *truth.columns])
            problem = build_problem(Inputs(**known, **more, network=network))
        true = truth.loc[[*problem.origins], [*problem.destinations]].to_numpy()
        labels = {"case": name, "inputs": inputs}
        if counts is None:
            flat = furness(problem, np.ones(true.shape))
            yield labels | {"model": "furness"} | table_scores(flat, true)
        with finished_run(problem, draws) as run:
            table = run.cell_means()
        yield labels | {"model": MODEL} | table_scores(table, true)


def _unused_ways_back(
    links: pd.DataFrame, truth: pd.DataFrame
) -> dict[tuple[str, str], int] | None:
    """Empty cells for the trips that leave where they came in, if the corridor has no such trip.

    A modeller would know whether vehicles turn back.
    """
    pairs = [
        (entry, way_out)
        for entry in truth.index
        for way_out in truth.columns
        if links.at[entry, "from_node"] == links.at[way_out, "to_node"]
    ]
    return None if any(truth.at[pair] for pair in pairs) else dict.fromkeys(pairs, 0)


def _with_own_ends(links: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    """The links, with each entry starting and each exit ending at a node of the link's own name."""
    ids = links.index.to_series()
    return links.assign(
        from_node=links["from_node"].mask(ids.isin(truth.index), ids),
        to_node=links["to_node"].mask(ids.isin(truth.columns), ids),
    )


def _counts(links: pd.DataFrame, routes: pd.Series) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The vehicles on every link and on every turn, zeros included, from their lists of links."""
    passing = Counter(link for route in routes for link in route)
    turning = Counter(turn for route in routes for turn in pairwise(route))
    on_links = pd.DataFrame({"link_id": links.index, "count": [passing[x] for x in links.index]})
    turns = [
        (first, second, turning[first, second])
        for first, node in links["to_node"].items()
        for second in links.index[links["from_node"] == node]
    ]
    return on_links, pd.DataFrame(turns, columns=["from_link", "to_link", "count"])


def _write_gmns(folder: Path, links: pd.DataFrame, zones: list[str]) -> None:
    """Write a network with no capacities, whose centroids are the nodes that are named `zones`."""
    x0, y0, x1, y1 = links[["x0", "y0", "x1", "y1"]].to_numpy(float).T  # in metres
    roads = links[["from_node", "to_node"]].add_suffix("_id")
    roads = roads.assign(length=np.hypot(x1 - x0, y1 - y0), free_speed=_SPEED)
    roads.to_csv(folder / "link.csv", index_label="link_id")
    ids = pd.concat([links["from_node"], links["to_node"]]).drop_duplicates()
    is_zone = ids.isin(zones)
    nodes = {"node_id": ids, "zone_id": ids.where(is_zone), "is_centroid": is_zone.astype(int)}
    pd.DataFrame(nodes).to_csv(folder / "node.csv", index=False)
    (folder / "config.csv").write_text("long_length,speed\nmeter,kph\n", encoding="utf-8")
