"""A vector of samples, each interpolated at a position of its own.

A row of taps is contiguous, so it takes one load for each *group* of up to four. The outer axes
are summed while groups lie side by side in a vector. Only then do shuffles make one vector a tap.
That is a fraction of the loads that a gather for each tap makes, and no shuffle leaves its group.
"""

from collections.abc import Sequence

from gpuncc._jit import Pointer, Value, shuffle

# So many float32 fill 128 bits, within which x86 shuffles fastest.
_GROUP = 4


def interpolate(
    corners: Sequence[Pointer], strides: Sequence[Value], weights: Sequence[Sequence[Value]]
) -> Value:
    """`corners` has each lane's first tap, and `weights` a vector for each axis and tap.

    `strides` is for all axes but the last. Every tap must lie in the frame.
    """
    (*outer, last), lanes = weights, len(corners)
    size, by_tap = min(len(last), _GROUP), dict[int, Value]()

    def summed(axis: int, offset: Value | int, j: int) -> Value:
        """The groups of lane j and of each `size`-th one after it, summed from this axis on."""
        if axis == len(outer):
            groups = [corner.load(offset, size) for corner in corners[j::size]]
            return _joined(groups).to(last[0].kind)
        own = [lane // size * size + j for lane in range(lanes)]
        return _dot(
            [shuffle(weight, weight, own) for weight in outer[axis]],
            [summed(axis + 1, offset + k * strides[axis], j) for k in range(len(outer[axis]))],
        )

    for start in range(0, len(last), size):
        # The last group overlaps the one before, so as to read no further than the taps.
        first = min(start, len(last) - size)
        by_tap.update(enumerate(_transposed([summed(0, first, j) for j in range(size)]), first))
    return _dot(last, list(by_tap.values()))


def _dot(weights: Sequence[Value], terms: Sequence[Value]) -> Value:
    first, *others = (weight * term for weight, term in zip(weights, terms, strict=True))
    return sum(others, first)


def _joined(vectors: list[Value]) -> Value:
    while len(vectors) > 1:
        pairs = zip(vectors[::2], vectors[1::2], strict=True)
        vectors = [shuffle(a, b, range(2 * a.lanes)) for a, b in pairs]
    return vectors[0]


def _transposed(rows: list[Value]) -> list[Value]:
    """Each square of groups, by interleaving the first half of the rows with the second."""
    size, lanes = len(rows), rows[0].lanes
    low = [i - i % size + i % size // 2 + i % 2 * lanes for i in range(lanes)]
    for _ in range(size.bit_length() - 1):
        pairs = zip(rows[: size // 2], rows[size // 2 :], strict=True)
        rows = [shuffle(a, b, [i + k for i in low]) for a, b in pairs for k in (0, size // 2)]
    return rows
