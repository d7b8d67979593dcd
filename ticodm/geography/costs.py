"""Zone-to-zone costs: the mean over pairs of a home and a workplace."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.sparse import csc_array
from scipy.spatial.distance import cdist

from ticodm.errors import InputError, list_some
from ticodm.geography.area import KINDS, StudyArea, fill_zero_costs, straight_costs
from ticodm.geography.facilities import Facilities
from ticodm.geography.network import Network
from ticodm.geography.routes import Router
from ticodm.geography.settings import NetworkSettings
from ticodm.support.arrays import Floats

_HOMES_AT_ONCE = 256


@dataclass(frozen=True)
class Costs:
    """Positive costs, origins by destinations, labelled by id."""

    matrix: pd.DataFrame
    unit: str
    notes: tuple[str, ...] = ()


def zone_costs(area: StudyArea) -> Costs:
    """Straight-line metres between points spread over the zones."""
    note = "Costs are mean straight-line distances between points spread evenly over the zones."
    return _labelled(straight_costs(area.origins, area.destinations), area, "metres", [note])


def facility_costs(facilities: Facilities, area: StudyArea) -> Costs:
    """Straight-line metres between the sampled homes and workplaces."""
    homes, workplaces = (facilities.sample(kind)[["x", "y"]].to_numpy() for kind in KINDS)
    rows, columns = (_shares(facilities, area, kind) for kind in KINDS)
    means = np.zeros((len(area.origins), len(area.destinations)))
    for first in range(0, len(homes), _HOMES_AT_ONCE):
        some = slice(first, first + _HOMES_AT_ONCE)
        means += rows[:, some] @ (cdist(homes[some], workplaces) @ columns.T)
    note = "Costs are mean straight-line distances between the sampled homes and workplaces."
    return _labelled(means, area, "metres", [note])


def network_costs(
    network: Network, facilities: Facilities, area: StudyArea, settings: NetworkSettings
) -> Costs:
    """Metres or minutes along the best routes from the sampled homes to the workplaces."""
    rows, columns = (_shares(facilities, area, kind) for kind in KINDS)
    places = pd.concat([facilities.sample(kind) for kind in KINDS], ignore_index=True)
    router = Router(network, places[["x", "y"]].to_numpy(), settings.measure)
    notes = _check_snaps(places.assign(snap=router.snap_distances), settings)
    homes, workplaces = np.split(np.arange(len(places)), [rows.shape[1]])
    means = np.zeros((len(area.origins), len(area.destinations)))
    for some_homes, some_workplaces, block in router.costs(homes, workplaces):
        means += rows[:, some_homes] @ block @ columns[:, some_workplaces].T
    if not np.isfinite(means).all():
        origin, destination = np.argwhere(~np.isfinite(means))[0]
        raise InputError(
            f"There is no route from {area.origins.index[origin]} to "
            f"{area.destinations.index[destination]}. Use a connected network or straight lines."
        )
    return _labelled(means, area, "minutes" if settings.measure == "time" else "metres", notes)


def _shares(facilities: Facilities, area: StudyArea, kind: str) -> csc_array:
    """The (zone, sampled facility) matrix that averages facilities to zones."""
    sample, zones = facilities.sample(kind), area.zones(kind).index
    cells = zones.get_indexer(sample["zone"]), np.arange(len(sample))
    return csc_array((sample["share"].to_numpy(), cells), shape=(len(zones), len(sample)))


def _check_snaps(places: pd.DataFrame, settings: NetworkSettings) -> list[str]:
    nearest = places.groupby(["kind", "zone"])["snap"].min().groupby("zone").max()
    if len(stranded := nearest[nearest > settings.max_snap]):
        raise InputError(
            f"There is no {settings.mode} route between {list_some(stranded.index)} and the other "
            f"zones: the connected streets end {stranded.min():,.0f} m or more away. Give an OSM "
            "file that joins them, widen the network's buffer or change its mode, raise its "
            "max_snap to cross the gap in a straight line, or leave these zones out."
        )
    notes = [
        f"Costs are mean {settings.mode} {settings.measure}s between the sampled homes and "
        f"workplaces, with the walk to the street ({places['snap'].median():,.0f} m at the median)."
    ]
    if len(far := places[places["snap"] > settings.far_snap].sort_values("snap", ascending=False)):
        notes.append(
            f"{len(far):,} of {len(places):,} sampled facilities are over {settings.far_snap:,.0f} "
            f"m from the connected streets, the farthest {far['snap'].max():,.0f} m, in "
            f"{list_some(far['zone'].unique())}. That distance is counted as a straight walk."
        )
    return notes


def _labelled(means: Floats, area: StudyArea, unit: str, notes: list[str]) -> Costs:
    index = area.origins.index.rename("origin")
    matrix = pd.DataFrame(fill_zero_costs(means), index=index, columns=area.destinations.index)
    return Costs(matrix, unit, tuple(notes))
