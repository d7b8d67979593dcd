"""The share of each zone's trips that stay in an area whose surroundings are unknown."""

import numpy as np
import shapely
from scipy.optimize import brentq
from scipy.spatial.distance import cdist
from scipy.special import expit, logit

from ticodm.models.overdispersed.prior.crossing_prior import Knowledge, OpenPrior, StayModel
from ticodm.problem.geometry import ZoneGeometry, anchors
from ticodm.support.arrays import Floats

_REACHES = (2, 6, 18)  # kilometres
_MOST_ENCLOSED = 0.98


def stay_shares(
    prior: OpenPrior, geometry: ZoneGeometry | None, residents: Floats, workers: Floats
) -> tuple[Floats, Floats]:
    """The shares of each zone's residents and of its workers. They come to the same trips."""
    knowledge: Knowledge = "nothing" if geometry is None else "map"
    of_residents, of_workers = stay_features(geometry, residents, workers)
    starts = _log_odds(prior.residents[knowledge], of_residents)
    ends = _log_odds(prior.workers[knowledge], of_workers)
    shift = brentq(lambda x: expit(starts + x) @ residents - expit(ends - x) @ workers, -40, 40)
    return expit(starts + shift), expit(ends - shift)


def stay_features(
    geometry: ZoneGeometry | None, residents: Floats, workers: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Features of the origins and of the destinations. None depends on the unit of the counts."""
    sizes, found = (residents, workers), []
    for own, other in (sizes, sizes[::-1]):
        balance, shares = np.log(other.sum() / own.sum()), other / other.sum()
        whole = {
            "balance": balance,
            "imbalance": np.hypot(balance, 0.1),
            "zones": np.log(len(own) * len(other)) / 2,
            "concentration": shares @ np.log(shares * len(other)),
        }
        found.append({name: np.full(len(own), value) for name, value in whole.items()})
    if geometry is not None:
        places = [points / 1000 for points in anchors(geometry)]
        shapes = geometry.origin_shapes, geometry.destination_shapes
        areas = [_areas(*pair) for pair in zip(shapes, places, strict=True)]
        for side, step in enumerate((1, -1)):
            found[side] |= _on_the_map(places[::step], areas[::step], sizes[::step])
    return found[0], found[1]


def _on_the_map(
    places: list[Floats], areas: list[Floats], sizes: tuple[Floats, ...]
) -> dict[str, Floats]:
    """How enclosed the first side's zones are, and how the area competes with what lies beyond."""
    (own, other), (own_areas, other_areas) = sizes, areas

    def kernel(side: int, reach: float) -> Floats:
        """A density over the plane, which is wider for wide zones."""
        variance = reach**2 + np.add.outer(own_areas, areas[side]) / (4 * np.pi)
        squares = cdist(places[0], places[side], "sqeuclidean")
        return np.asarray(np.exp(-squares / (2 * variance)) / (2 * np.pi * variance))

    # What lies beyond is probably as dense as the area's own edge.
    edge = 1 - np.minimum(kernel(0, _REACHES[0]) @ own_areas, _MOST_ENCLOSED)
    beyond = (edge @ own) / (edge @ own_areas)
    shares, log_areas = own / own.sum(), np.log(own_areas)
    density = shares @ np.log(own / own_areas)
    lengths = np.sqrt(cdist(*places, "sqeuclidean") + other_areas / 6)
    whole = {
        "extent": np.log(own_areas.sum()),
        "span": np.log(shares @ lengths @ other / other.sum()),
        "usual_area": shares @ log_areas,
        "large_area": np.log(own_areas @ own_areas / own_areas.sum()),
        "edge_area": np.average(log_areas, weights=edge * own),
        "edge_people": logit(np.clip(shares @ edge, 1 - _MOST_ENCLOSED, _MOST_ENCLOSED)),
        "crowding": density - np.log(beyond),
        "clustering": density - np.log(own.sum() / own_areas.sum()),
    }
    found = {"area": log_areas}
    for reach in _REACHES:
        to_others = kernel(1, reach)
        enclosed = np.clip(to_others @ other_areas, 1 - _MOST_ENCLOSED, _MOST_ENCLOSED)
        access, rivals = to_others @ other + 1e-9 * beyond, kernel(0, reach) @ own
        found[f"enclosure_{reach}"] = logit(enclosed)
        found[f"advantage_{reach}"] = np.log(access / beyond)
        found[f"supply_{reach}"] = np.log(access / rivals)
    for name in (
        f"{what}_{reach}" for what in ("enclosure", "advantage") for reach in _REACHES[:2]
    ):
        whole[f"usual_{name}"] = shares @ found[name]
    return found | {name: np.full(len(own), value) for name, value in whole.items()}


def _areas(shapes: np.ndarray, places: Floats) -> Floats:
    """Square kilometres. A point has the square of the distance to its nearest neighbours."""
    gaps = np.sort(cdist(places, places), axis=1)[:, 1:3]
    spacing = gaps.mean(1) if gaps.size else np.ones(len(places))
    areas = shapely.area(shapes) / 1e6
    return np.maximum(np.where(areas > 0, areas, spacing**2), 1e-3)


def _log_odds(model: StayModel, features: dict[str, Floats]) -> Floats:
    terms = [slope * np.clip(features[k], *model.ranges[k]) for k, slope in model.slopes.items()]
    return np.asarray(model.intercept + np.sum(terms, 0))
