"""What the running sums of box windows add up, and how a spread follows from their totals.

x is a sample less its channel's centre, times the tile's scale. Sums are float64, unless the
samples are small integers.
"""

from typing import Protocol

from gpuncc._engines.cpu.scores.kernels.context import Context, unit_scale
from gpuncc._jit import F32, F64, Kind, Pointer, Value, multiply_add, select

I32, U32 = Kind("i", 32), Kind("u", 32)
# Pairs of a sum of x and a sum of x².
Sums = tuple[Value, ...]


class Moments(Protocol):
    count: int
    kind: Kind
    lanes: int

    def change(self, entering: Value, leaving: Value | None) -> Sums:
        """What the sums gain as the vector at one offset enters, and perhaps another leaves."""


class Stored:
    """Sums that an earlier axis has left in memory."""

    def __init__(self, first: Pointer, stride: Value, like: Moments) -> None:
        self.count, self.kind, self.lanes = like.count, like.kind, like.lanes
        self.arrays = [first + k * stride for k in range(self.count)]

    def change(self, entering: Value, leaving: Value | None) -> Sums:
        def change(array: Pointer) -> Value:
            new = array.load(entering, self.lanes)
            return new if leaving is None else new - array.load(leaving, self.lanes)

        return tuple(map(change, self.arrays))


class Plain:
    """Σ x and Σ x². Each step of their sums errs by a roundoff of the loudest window's energy."""

    count, kind = 2, F64

    def __init__(self, c: Context, channel: Value, scale: Value) -> None:
        self._c, self._samples = c, c.samples + channel * c.geometry.plane
        self.lanes = c.wide_lanes
        self._centre, self._scale = c.centres[channel].to(F64), scale
        self._share = select(c.settings.demean > 0, 1 / c.window_size().to(F64), 0.0)

    def change(self, entering: Value, leaving: Value | None) -> Sums:
        a, b = self._raw(entering), self._raw(leaving)
        if self._c.real == F32:
            # Sums of float32 cannot leave float64's range, so Σ x is scaled last, which is cheaper.
            square = self._scale * self._scale
            return a - b, (a - b) * ((a + b) * square - 2 * self._centre * square)
        a, b = self._centred(a), self._centred(b)
        return a - b, (a - b) * (a + b)

    def spread(self, sums: Sums) -> Value:
        total, squares = sums
        share = self._share * (self._scale * self._scale if self._c.real == F32 else 1.0)
        return squares - total * share * total

    def mean_and_spread(self, sums: Sums, count: Value) -> tuple[Value, Value]:
        """Of windows with only `count` samples."""
        total = sums[0] * self._scale if self._c.real == F32 else sums[0]
        mean = select(self._c.settings.demean > 0, total, 0) / count.to(F64)
        return mean, sums[1] - total * mean

    def _raw(self, at: Value | None) -> Value:
        values = (
            self._centre.splat(self.lanes) if at is None else self._samples.load(at, self.lanes)
        )
        return values.to(self.kind)

    def _centred(self, raw: Value) -> Value:
        return raw * self._scale - self._centre * self._scale


class Split(Plain):
    """For windows far quieter than their tile: x in two parts, at over twice the cost.

    The high part is a multiple of `unit`, so coarse that its sums and squares are exact. Only the
    sums of the low part round, and they are some 10⁷ times smaller than the plain ones.
    """

    count = 4

    def __init__(self, c: Context, channel: Value, scale: Value, unit: Value) -> None:
        super().__init__(c, channel, scale)
        self._rounder = unit * (1.5 * 2.0**52)

    def change(self, entering: Value, leaving: Value | None) -> Sums:
        def terms(at: Value | None) -> Sums:
            x = self._centred(self._raw(at))
            high = self._rounded(x)
            return high, high * high, x - high, (x - high) * (x + high)

        return tuple(a - b for a, b in zip(terms(entering), terms(leaving), strict=True))

    def spread(self, sums: Sums) -> Value:
        # The sums about a multiple of `unit` near the mean, where nothing large is left to cancel.
        high, high_squares, low, low_squares = sums
        pivot = self._rounded(high * self._share)
        rest = high - pivot * self._c.window_size().to(F64)
        squares = (high_squares - pivot * (high + rest)) + (low_squares - 2 * pivot * low)
        return super().spread((rest + low, squares))

    def _rounded(self, x: Value) -> Value:
        return x + self._rounder - self._rounder


class Whole(Plain):
    """For a float32 tile of small integers, in twice the lanes and with no error but the last few.

    Sums down a column are exact in float32, and those along a row in 32-bit integers, with
    the squares unsigned. x is not scaled. It needs a `multiply_add` that rounds once.
    """

    kind = F32

    def __init__(self, c: Context, channel: Value, scale: Value) -> None:
        super().__init__(c, channel, scale)
        self.lanes = c.lanes

    @staticmethod
    def suits(c: Context, largest: Value, deviation: Value) -> Value:
        """For integers up to `largest`, within `deviation` of centres that are integers too."""
        window, square = c.geometry.window, deviation * deviation
        exact = (largest < 2.0**22) & (window.z * window.y * square < 2.0**24)
        # Signals are seldom of so few bits, and their sums would take time to compile.
        size, exact = c.window_size(), exact & ~c.is_one_row()
        return exact & (size * (deviation + 1) < 2.0**24) & (size * square < 2.0**32)

    @staticmethod
    def error(c: Context) -> Value:
        """Of an unscaled spread. Its parts cancel to within 2⁹ n, which is exact up to 2²⁴."""
        return select(c.window_size() < 2**15, 0.0, 2**10 * c.roundoff)

    def change(self, entering: Value, leaving: Value | None) -> Sums:
        a, b = self._raw(entering), self._raw(leaving)
        # Where the means stay in, Σ x is left at 0.
        return (a - b) * (self._c.settings.demean > 0).to(F32), (a - b) * (a + b - 2 * self._centre)

    def spread(self, sums: Sums) -> Value:
        # n Σx² − (Σx)², with each term in two parts that float32 holds.
        total, low, n = sums[0].to(F32), sums[1] & 255, self._c.window_size().to(F32)
        square = total * total
        high = multiply_add((sums[1] >> 8).to(F32), -256 * n, square)
        rest = multiply_add(low.to(F32), n, multiply_add(-total, total, square))
        return (rest - high) * (self._scale * self._scale / n)


def split_unit(energy: Value) -> Value:
    """The `unit` whose square goes into the loudest window's `energy` at most 2⁵⁰ times."""
    return 2.0**-25 / unit_scale(energy.sqrt())


def split_size(c: Context, energy: Value) -> Value:
    """A bound on the low parts' share of any spread, which their roundoffs are relative to."""
    samples, unit = (c.window_size() * c.geometry.channels).to(F64), split_unit(energy)
    return unit * (2 * (samples * energy).sqrt() + 3 * samples * unit)
