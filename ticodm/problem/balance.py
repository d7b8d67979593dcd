"""Rescaling a margin to another total in whole numbers."""

import numpy as np

from ticodm.arrays import Floats


def rescale(counts: Floats, total: int) -> Floats:
    """Share `total` in proportion to the counts, by largest remainders; earlier zones win ties."""
    # Python integers, since a count times a total can pass 64 bits.
    whole = [int(count) for count in counts]
    size = sum(whole)
    shares, remainders = zip(*(divmod(count * total, size) for count in whole), strict=True)
    result = np.array(shares, float)
    largest = sorted(range(len(whole)), key=lambda k: -remainders[k])
    result[largest[: total - sum(shares)]] += 1
    return result
