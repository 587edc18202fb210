"""Gauss-Newton steps for a group of rows. A row that has stopped is carried along unchanged."""

from typing import Any, NamedTuple

from gpuncc._backend import Array
from gpuncc._engines.interface.warp import FittedWarps, WarpProblem, WarpRows
from gpuncc._engines.portable.warp.sampling import MovedPatches, ReferenceWindows
from gpuncc._math import warp_fit as rules
from gpuncc._math.standardise import squared_modulus
from gpuncc._math.warp_fit import WarpTables


class Residual(NamedTuple):
    """How a warp fits. `pull` (R, parameters) is a step's right-hand side, and `misfit` (R) the
    unexplained energy, both on the reference's scale.
    """

    score: Array
    overlap: Array
    pull: Array
    misfit: Array
    weights: Array


def descend(
    problem: WarpProblem,
    tables: WarpTables,
    windows: ReferenceWindows,
    patches: MovedPatches,
    rows: WarpRows,
) -> FittedWarps:
    xp, descent = problem.place.xp, _Descent(problem, tables, windows, patches, rows)
    result, last = descent.run(descent.start, descent.first, patches.sound, sharp=False)
    if problem.model == "shift":
        # The sharp interpolant is judged by what would be left after its own first step.
        trial = descent.residual(result.warp, True, last, result.converged)
        left = trial.misfit - xp.sum(trial.pull * descent.newton(trial.pull), axis=1)
        fine = result.converged & (left < rules.CLEARLY_LESS * last.misfit)
        better, _ = descent.run(result.warp, trial, fine, sharp=True)
        result = _chosen(xp, better.converged, better, result)
    nothing = xp.zeros_like(result.score)
    unfitted = FittedWarps(rows.start, nothing + xp.nan, nothing > 0, nothing, nothing + xp.inf)
    return _chosen(xp, patches.sound, result, unfitted)


class _Descent:
    def __init__(
        self,
        problem: WarpProblem,
        tables: WarpTables,
        windows: ReferenceWindows,
        patches: MovedPatches,
        rows: WarpRows,
    ) -> None:
        self._problem, self._tables = problem, tables
        self._windows, self._patches, self._xp = windows, patches, problem.place.xp
        xp, slopes = self._xp, windows.slopes
        self.start = xp.where(patches.sound[:, None, None], rows.start, patches.anchor)
        self._free = problem.place.full(slopes.shape[:2], 1, xp.float64)
        if rows.held is not None:
            self._free[:, -2:] = xp.astype(~rows.held, xp.float64)
        self.first = self.residual(self.start, sharp=False)
        self._inverse = self._inverse_normal(self.first.weights)

    def run(
        self, warp: Array, now: Residual, running: Array, sharp: bool
    ) -> tuple[FittedWarps, Residual]:
        """Step the `running` rows from `warp`, whose residual is `now`. Gives the last one too."""
        problem, tables, xp = self._problem, self._tables, self._xp
        best, pace = self._outcome(warp, now, running & False), xp.ones_like(now.score)
        for step in range(problem.max_steps):
            newton = self.newton(now.pull)
            length = self._length(self._change(warp, newton * pace[:, None]))
            running = running & (now.score > 0) & xp.isfinite(length)
            taken = pace / xp.maximum(2 * length / tables.reach, 1.0)
            moved = warp - self._change(warp, newton * taken[:, None])
            running = running & (self._length(moved - self._patches.anchor) <= tables.reach)
            settled = running & (length < problem.tolerance)
            best = _chosen(xp, settled, self._outcome(moved, now, settled), best)
            running = running & ~settled
            if not bool(xp.any(running)):
                break
            warp, before = xp.where(running[:, None, None], moved, warp), now
            is_short = (length < rules.SHORT_STEP) & (step > 0 or not sharp)
            now = self.residual(warp, sharp, before, is_short | ~running)
            improved = running & (now.score > best.score)
            best = _chosen(xp, improved, self._outcome(warp, now, running & False), best)
            # A pull that did not fall is no sign of a maximum, and says nothing of the pace.
            fall = 1 - xp.sum(newton * now.pull, axis=1) / xp.sum(newton * before.pull, axis=1)
            paced = xp.clip(taken / fall, rules.LEAST_PACE, rules.MOST_PACE)
            pace = xp.where(fall > 0, paced, pace)
        return best, now

    def newton(self, pull: Array) -> Array:
        return self._xp.sum(self._inverse * pull[:, None, :], axis=2)

    def residual(
        self, warp: Array, sharp: bool, last: Residual | None = None, keeps: Array = None
    ) -> Residual:
        """The rows that `keeps` flags have the weights of the `last`."""
        xp, windows = self._xp, self._windows
        g, lack, leak = self._patches.read(warp, sharp)
        weights = present = windows.weights
        if lack is not None and leak is not None:
            trust = xp.maximum(1 - leak / rules.WORST_LEAK, 0.0) / (1 + leak / rules.TOLERATED_LEAK)
            weights, present = weights * trust, weights * xp.maximum(1 - lack, 0.0)
        overlap = _total(xp, present) / xp.where(windows.total > 0, windows.total, 1.0)
        if last is not None:
            weights = xp.where(keeps[:, None, None], last.weights, weights)
            overlap = xp.where(keeps, last.overlap, overlap)
        t, g = self._centred(windows.values, weights), self._centred(g, weights)
        t_energy, g_energy = (_total(xp, weights * squared_modulus(xp, x)) for x in (t, g))
        cross = _total(xp, weights * self._conj(t) * g)
        most_excess = t_energy * g_energy / squared_modulus(xp, cross) - 1
        cross = cross if self._problem.modulus else self._real(cross)
        score = (xp.abs(cross) if self._problem.modulus else cross) / xp.sqrt(t_energy * g_energy)
        score = xp.where(xp.minimum(t_energy, g_energy) > rules.FLAT, xp.clip(score, -1, 1), 0.0)
        g, is_shift = g * (t_energy / cross)[:, None, None], self._problem.model == "shift"
        excess = xp.zeros_like(score)
        if is_shift:
            following = xp.concat([windows.values[..., 1:], xp.zeros_like(t[..., :1])], axis=-1)
            with_g, with_t = (
                self._real(_total(xp, self._conj(weights * following) * x)) for x in (g, t)
            )
            excess = xp.minimum(
                xp.where(with_g / with_t > 1, with_g / with_t - 1, 0.0), most_excess
            )
        rest = g - t * (1 + excess)[:, None, None]
        pull = self._real(_total(xp, windows.slopes * self._conj(weights * rest)[:, None, ...]))
        misfits = weights * squared_modulus(xp, rest)
        misfit = _total(xp, misfits)
        if is_shift:
            share = (excess / xp.maximum(1 / score**2 - 1, rules.LEAST_NOISE))[:, None]
            if last is None:
                squares = squared_modulus(xp, windows.slopes)
                self._slope_energies = _total(xp, weights[:, None, ...] * squares)
            most = 2 * self._slope_energies / misfit[:, None]
            at_edges = _total(xp, windows.edges * misfits[:, None, ...])
            pull = pull + xp.where(most < share, most, share) / 2 * at_edges
        return Residual(score, overlap, pull * self._free, misfit, weights)

    def _inverse_normal(self, weights: Array) -> Array:
        """Of the slopes, less what the offsets and the gain can explain."""
        xp, slopes, count = self._xp, self._windows.slopes, self._free.shape[1]
        t, weights = (
            self._centred(self._windows.values, weights)[:, None, ...],
            weights[:, None, ...],
        )
        strongest = xp.max(_total(xp, weights * squared_modulus(xp, slopes)), axis=1)
        slopes = self._centred(slopes, weights)
        share = _total(xp, weights * self._conj(t) * slopes)
        share = share if self._problem.modulus else self._real(share)
        share = share / _total(xp, weights * squared_modulus(xp, t))
        slopes = (slopes - share[..., None, None] * t) * self._free[..., None, None]
        sides = (self._conj(weights * slopes[:, p : p + 1, ...]) for p in range(count))
        normal = xp.stack([self._real(_total(xp, side * slopes)) for side in sides], axis=1)
        identity = xp.eye(count, dtype=xp.float64, device=self._problem.place.device)
        weakest = rules.WEAKEST_SHIFT if self._problem.model == "shift" else rules.WEAKEST
        return _inverted(xp, normal + weakest * strongest[:, None, None] * identity, identity)

    def _change(self, warp: Array, step: Array) -> Array:
        """What composing `warp` with the inverse of a small `step` takes off it."""
        xp, put, tables = self._xp, self._problem.place.put, self._tables
        if self._problem.model == "similarity":
            # A turn is made exact, so that a scale that is held stays so.
            unit = float(tables.directions[3, 0, 1])
            turn, growth = step[:, 2] * unit, step[:, 3] * unit
            size = (1 - growth) / xp.sqrt(1 + turn * turn)
            step = xp.stack([step[:, 0], step[:, 1], size * turn / unit, (1 - size) / unit], axis=1)
        small = xp.sum(step[:, :, None, None] * put(tables.directions), axis=1)
        if self._problem.model == "shift":
            return small
        ndim = len(tables.window)
        moving = put([[float(a in tables.axes)] for a in range(ndim)])
        matrix = (warp + put(tables.identity))[..., 1 : 1 + ndim] * moving
        return xp.sum(matrix[..., None] * small[:, None, ...], axis=2)

    def _length(self, change: Array) -> Array:
        """A bound on how far any sample moves, along any axis."""
        xp, bounds = self._xp, self._problem.place.put(self._tables.bounds)
        return xp.max(xp.sum(xp.abs(change) * bounds, axis=2), axis=1)

    def _outcome(self, warp: Array, now: Residual, converged: Array) -> FittedWarps:
        xp, shifts = self._xp, range(len(self._tables.axes))
        spread = xp.max(xp.stack([self._inverse[:, p, p] for p in shifts]), axis=0)
        values = self._problem.channels * (1 + self._problem.is_complex) * _total(xp, now.weights)
        variance = spread * now.misfit / xp.maximum(values - self._free.shape[1] - 2, 1.0)
        uncertainty = xp.where((now.score > 0) & (variance >= 0), xp.sqrt(variance), xp.inf)
        return FittedWarps(warp, now.score, converged, now.overlap, uncertainty)

    def _centred(self, x: Array, weights: Array) -> Array:
        if not self._problem.demean:
            return x
        total = self._xp.sum(weights, axis=-1, keepdims=True)
        return x - self._xp.sum(weights * x, axis=-1, keepdims=True) / total

    def _conj(self, x: Array) -> Array:
        return self._xp.conj(x) if self._problem.is_complex else x

    def _real(self, x: Array) -> Array:
        return self._xp.real(x) if self._problem.is_complex else x


def _total(xp: Any, x: Array) -> Array:
    return xp.sum(x, axis=(-2, -1))


def _chosen(xp: Any, flags: Array, yes: FittedWarps, no: FittedWarps) -> FittedWarps:
    pairs = zip(yes, no, strict=True)
    return FittedWarps(*(xp.where(flags[(..., *[None] * (a.ndim - 1))], a, b) for a, b in pairs))


def _inverted(xp: Any, matrix: Array, identity: Array) -> Array:
    """By Gauss-Jordan elimination, which a positive definite matrix allows without pivoting."""
    count = matrix.shape[1]
    both = xp.concat([matrix, xp.broadcast_to(identity, matrix.shape)], axis=2)
    for p in range(count):
        row = both[:, p : p + 1, :] / both[:, p : p + 1, p : p + 1]
        both = both - both[:, :, p : p + 1] * row
        both[:, p : p + 1, :] = row
    return both[:, :, count:]
