"""A vector of samples, each interpolated at a position of its own.

A row of taps is contiguous, so it takes one load a lane. Shuffles then turn those into one vector
a tap. That is a fraction of the loads that a gather for each tap makes.
"""

from collections.abc import Sequence

from gpuncc._jit import Pointer, Value, shuffle


def interpolate(
    corners: Sequence[Pointer], strides: Sequence[Value], weights: Sequence[Sequence[Value]]
) -> Value:
    """`corners` has each lane's first tap, and `weights` a vector for each axis and tap.

    `strides` is for all axes but the last. Every tap must lie in the frame.
    """
    outer, *inner = weights
    if inner:
        moved = ([corner + k * strides[0] for corner in corners] for k in range(len(outer)))
        terms = [interpolate(row, strides[1:], inner) for row in moved]
    else:
        terms = [tap.to(outer[0].kind) for tap in _by_tap(corners, len(outer))]
    first, *others = (weight * term for weight, term in zip(outer, terms, strict=True))
    return sum(others, first)


def _by_tap(corners: Sequence[Pointer], taps: int) -> list[Value]:
    lanes = len(corners)
    rows = [corner.load(0, taps) for corner in corners]
    while len(rows) > 1:
        pairs = zip(rows[::2], rows[1::2], strict=True)
        rows = [shuffle(a, b, range(2 * a.lanes)) for a, b in pairs]
    return [shuffle(rows[0], rows[0], range(k, lanes * taps, taps)) for k in range(taps)]
