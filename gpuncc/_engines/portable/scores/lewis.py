"""Lewis's two methods, which take the window sums from running sums.

Lewis JP (1995), Fast template matching, Vision Interface 120–123.
"""

from gpuncc._backend import Array
from gpuncc._engines.portable.scores.method import SpatialMethod, SpectralMethod


class Lewis(SpectralMethod):
    """The numerator by FFT."""


class Direct(SpatialMethod):
    """The numerator in space: one shifted copy of the frames for each template sample."""

    def products(self, f: Array, t: Array) -> Array:
        return self._sum_from(f, t, ())

    def _sum_from(self, f: Array, t: Array, tap: tuple[int, ...]) -> Array:
        """The sum over all the taps whose index starts with `tap`."""
        if len(tap) == len(self.window):
            shifted = (slice(j, j + n) for j, n in zip(tap, self.map_shape, strict=True))
            return f[(..., *shifted)] * t[(..., *(slice(j, j + 1) for j in tap))]
        total = self._sum_from(f, t, (*tap, 0))
        for j in range(1, self.window[len(tap)]):
            total += self._sum_from(f, t, (*tap, j))
        return total
