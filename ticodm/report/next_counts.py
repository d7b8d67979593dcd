"""The links where one more count would tell the most."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from ticodm.network.counts import counting_errors
from ticodm.support.arrays import Floats, Mask

FEWEST_DRAWS = 50
_MOST_DRAWS, _MOST_CANDIDATES = 500, 3000
_SAME_ROAD = 0.9  # links that are correlated more than this would share a count's error too


class NextCount(NamedTuple):
    link: int
    gain: float  # the share of the summed variance that it removes, after those before it


def next_counts(flows: Floats, is_open: Mask, most: int = 10) -> list[NextCount]:
    """Greedily, from (draw, link) flows that are taken to be normal. `is_open` may be counted.

    A count of link j removes sum_i cov(i, j)² / (var(j) + its own error²). All of it is worked
    out among the draws, so no covariance of all the links is formed.
    """
    flows = flows[:: -(-len(flows) // _MOST_DRAWS)]
    free, mean = len(flows) - 1, flows.mean(axis=0, dtype=float)
    if len(flows) < FEWEST_DRAWS:
        return []
    # Flows are skewed, so their normal scores stand in, or a few large draws would decide all.
    scores = ndtri((np.arange(len(flows)) + 0.5) / len(flows))
    spread = (scores / np.linalg.norm(scores))[flows.argsort(axis=0).argsort(axis=0)]
    spread *= flows.std(axis=0, ddof=1)
    gram, variances = spread @ spread.T, (spread**2).sum(axis=0)
    total, links = np.trace(gram), np.argsort(-variances * is_open)[:_MOST_CANDIDATES]
    links = links[is_open[links] & (variances[links] > 0)]
    spread, noise = spread[:, links], counting_errors(np.maximum(mean[links], 0)) ** 2
    scaled, is_left = spread / np.sqrt(variances[links]), np.ones(len(links), bool)
    chosen: list[NextCount] = []
    while len(chosen) < most and is_left.any():
        variances = (spread**2).sum(axis=0)
        # Even unrelated links show a covariance in a sample. This is Wishart's correction for it.
        squares = (spread * (gram @ spread)).sum(axis=0) - variances * np.trace(gram) / free
        gains = is_left * squares * free**2 / ((free - 1) * (free + 2)) / (variances + noise)
        best = int(np.argmax(gains))
        if gains[best] <= 0:
            break
        chosen.append(NextCount(int(links[best]), float(gains[best] / total)))
        is_left &= scaled[:, best] @ scaled < _SAME_ROAD
        along = spread[:, best] / np.sqrt(variances[best])
        shrink = 1 - np.sqrt(noise[best] / (variances[best] + noise[best]))
        update = np.eye(len(along)) - shrink * np.outer(along, along)
        spread, gram = update @ spread, update @ gram @ update
    return chosen
