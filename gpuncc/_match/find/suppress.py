"""Greedy suppression of peaks near better ones, in time linear in their number."""

import itertools
from math import prod
from operator import le, sub

import numpy as np

from gpuncc._backend import Array, Shape


def survivors(map_number: Array, index: Array, reach: Shape, most: int | None) -> Array:
    """The first `most` rows that have no earlier survivor of their map within `reach` on all axes.

    The maps are cut into cells of reach + 1 windows. A cell holds one survivor at most, and only
    those in the cells around a peak can be within its reach.
    """
    # Peaks never touch.
    if len(index) < 2 or max(reach) <= 1:
        return np.arange(len(index))[:most]
    cell = index // np.add(reach, 1)
    spaced = (cell.max(axis=0) + 2).tolist()
    strides = [prod(spaced[a + 1 :]) for a in range(len(spaced))]
    keys = map_number * prod(spaced) + cell @ strides
    steps = list(map(sum, itertools.product(*((-stride, 0, stride) for stride in strides))))
    held: dict[int, list[int]] = {}
    kept: list[int] = []
    for row, key in enumerate(keys.tolist()):
        if key in held:
            continue
        here = index[row].tolist()
        for step in steps:
            other = held.get(key + step)
            if other and all(map(le, map(abs, map(sub, here, other)), reach)):
                break
        else:
            held[key] = here
            kept.append(row)
            if len(kept) == most:
                break
    return np.array(kept)
