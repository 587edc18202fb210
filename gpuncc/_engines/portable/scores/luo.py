"""Luo's method: for each lag, a table of running sums of the products f · conj(t).

Luo J, Konofagou EE (2010), A fast normalized cross-correlation calculation method for motion
estimation, IEEE TUFFC 57(6) 1347–1357.

Any window of the reference is a difference of table entries, so overlapping windows share the
table, as they do in `gpuncc.displacement`. A lone template is one window that spans its whole
table: nothing is shared, and the method is no faster than the direct one.
"""

from math import prod

from gpuncc._backend import Array
from gpuncc._engines.portable.scores.method import SpatialMethod
from gpuncc._math.sliding import flat_offsets


class Luo(SpatialMethod):
    def products(self, f: Array, t: Array) -> Array:
        xp, ndim, size = self.xp, len(self.window), prod(self.window)
        lags = flat_offsets(self.place, self.map_shape, self.tile)
        taps = flat_offsets(self.place, self.window, self.tile)
        f = xp.reshape(f, (*f.shape[:-ndim], prod(self.tile)))
        t = xp.expand_dims(t, axis=-ndim - 1)
        # As many lags at once as make the tables the size of the tile.
        step, count = max(1, prod(self.tile) // size), prod(self.map_shape)
        sums = []
        for first in range(0, count, step):
            some = lags[first : min(first + step, count)]
            lagged = xp.take(f, xp.reshape(some[:, None] + taps, (-1,)), axis=-1)
            table = xp.reshape(lagged, (*f.shape[:-1], some.shape[0], *self.window)) * t
            for _ in range(ndim):
                table = xp.cumulative_sum(table, axis=-1)[..., -1]
            # A copy, so that the table behind this view can be freed.
            sums.append(xp.asarray(table, copy=True))
        joined = xp.concat(sums, axis=-1)
        return xp.reshape(joined, (*joined.shape[:-1], *self.map_shape))
