"""The path search's loops, a frame at a time."""

from gpuncc._backend import Array
from gpuncc._engines.interface.paths import PathsProblem
from gpuncc._math.sliding import sliding


class PortablePathStepper:
    def __init__(self, problem: PathsProblem) -> None:
        self._problem = problem

    def advance(self, keys: Array, scores: Array, salts: list[int], pointers: Array) -> None:
        problem, place, xp = self._problem, self._problem.place, self._problem.place.xp
        axes = list(zip(problem.shape, problem.steps, strict=True))
        padded = place.full(tuple(n + 2 * step for n, step in axes), -(2**63), xp.int64)
        mask, labels = 2**problem.bits - 1, place.arange(problem.size)
        for t in range(scores.shape[0]):
            padded[tuple(slice(step, step + n) for n, step in axes)] = xp.reshape(
                keys, problem.shape
            )
            best = sliding(xp.maximum, padded, tuple(2 * step + 1 for step in problem.steps))
            best, gain = (xp.reshape(x, (-1,)) for x in (best, problem.gain(scores[t, ...])))
            pointers[t, :] = xp.astype((best & mask) ^ salts[t], pointers.dtype)
            keys[...] = (best & ~mask) + gain * (mask + 1) + (labels ^ salts[t + 1])

    def ancestors(self, pointers: Array, ends: Array) -> Array:
        xp = self._problem.place.xp
        for t in reversed(range(pointers.shape[0])):
            ends = xp.take(pointers[t, :], ends)
        return xp.astype(xp.unique_values(ends), xp.int64)


engine = PortablePathStepper
