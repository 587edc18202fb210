"""Scenes with a known warp, and the fit of any engine on them."""

from dataclasses import replace
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

from gpuncc._backend import HOST
from gpuncc._engines import engine_for
from gpuncc._engines.interface.warp import FittedWarps, WarpImages, WarpProblem, WarpRows

WINDOWS = {1: (61,), 2: (21, 24), 3: (11, 12, 13)}
DEGREES = {"shift": 0, "similarity": 1, "affine": 1, "quadratic": 2}


def terms(model, window):
    """(terms, *window)."""
    x = [i - (m - 1) / 2 for i, m in zip(np.indices(window), window, strict=True)]
    products = (combinations_with_replacement(x, n) for n in range(DEGREES[model] + 1))
    return np.array([np.prod([np.ones(window), *term], axis=0) for n in products for term in n])


def positions(model, window, warp):
    """(ndim, *window): where a warp carries the samples of a window at the origin."""
    return np.indices(window) + np.tensordot(warp, terms(model, window), 1)


def turned(angle, scale):
    c, s = scale * np.cos(angle), scale * np.sin(angle)
    return np.array([[c - 1, -s], [s, c - 1]])


class Scene:
    """Waves, which are known everywhere: `rows` templates (R, C, *window), each the image
    (1, C, *shape) read at its `truth`, and a `start` near that.
    """

    def __init__(self, model, ndim=2, rows=3, channels=1, is_complex=False, window=None, seed=0):
        rng, window = np.random.default_rng(seed), window or WINDOWS[ndim]
        self.model, self.window = model, window
        shape = tuple(max(window) * 3 // 2 + 24 + a for a in range(ndim))
        waves = rng.uniform(-0.9, 0.9, (channels, 24, ndim))
        phases = rng.uniform(0, 7, (channels, 24, *[1] * ndim))

        def pattern(x):
            values = np.exp(1j * (np.tensordot(waves, x, 1) + phases)).sum(axis=1)
            return values if is_complex else values.real

        bounds = abs(terms(model, window)).reshape(-1, np.prod(window)).max(axis=1)
        self.truth, error = rng.uniform(-0.5, 0.5, (2, rows, ndim, len(bounds))) / bounds
        self.truth[..., 0] += np.subtract(shape, window) / 2
        self.start = self.truth + error / len(bounds)
        if model != "shift" and ndim == 2:
            angle, scale = rng.uniform(-3, 3, rows), rng.uniform(0.8, 1.1, rows)
            for warps, by in ((self.truth, 0), (self.start, 0.01)):
                warps[..., 1:3] *= model != "similarity"
                warps[..., 1:3] += [
                    turned(*pose) for pose in zip(angle + by, scale - by, strict=True)
                ]
        self.image = pattern(np.indices(shape))[None]
        self.read = lambda warp: pattern(positions(model, window, warp))
        self.templates = np.array([self.read(warp) for warp in self.truth])
        self.usable = self.templates_usable = self.weights = self.held = None

    def fit(self, engine, **options):
        """`engine` is "portable", or a place whose own engine is used."""
        place, (rows, channels, *_) = HOST if engine == "portable" else engine, self.templates.shape
        is_complex = np.iscomplexobj(self.image) or np.iscomplexobj(self.templates)
        problem = WarpProblem(
            self.model, self.window, channels, is_complex, False, True, place, 2, 2**26
        )
        fitter = engine_for(
            "warp", place, replace(problem, **options), portable=engine == "portable"
        )

        def put(array):
            return None if array is None else place.put(array)

        with place.active():
            reference = fitter.prepare(WarpImages(put(self.templates), put(self.templates_usable)))
            moved = fitter.prepare(WarpImages(put(self.image), put(self.usable)))
            zeros = np.zeros((rows, len(self.window)), np.int64)
            given = WarpRows(np.arange(rows), zeros[:, 0], zeros, self.start, self.held)
            fitted = fitter.fit(reference, moved, given, put(self.weights))
        return FittedWarps(*map(place.to_host, fitted))

    def distance(self, warps, others):
        """The furthest that any sample lies from where the other warp has it."""
        return abs(np.tensordot(warps - others, terms(self.model, self.window), 1)).max()

    def error(self, fitted):
        assert fitted.converged.all()
        return self.distance(fitted.warp, self.truth)

    def scores(self, warps):
        """By the definition, with SciPy's cubic spline."""
        scores, weights = [], np.ones(self.window) if self.weights is None else self.weights[0]
        for template, warp in zip(self.templates, warps, strict=True):
            at = positions(self.model, self.window, warp)
            read = [ndimage.map_coordinates(channel, at) for channel in self.image[0]]
            t, g = (
                np.array([(c - np.average(c, weights=weights)) * weights**0.5 for c in side])
                for side in (template, read)
            )
            scores.append(np.vdot(t, g) / np.linalg.norm(t) / np.linalg.norm(g))
        return np.array(scores)
