"""The method of the warp fit, and the tables that every engine works from.

With t the reference's window and g the moved image read at the warp, both centred, the model is
g = c·t for a gain c that is real or complex. A step finds the small warp of t that explains most of
the residual, and takes it off the warp of g. So the slopes and the normal matrix are the
reference's, and are made once a row.

- A least-squares gain is unbiased by noise and occlusion in g, which a model that can change its
  scale would take for growth.
- Noise in t makes that gain too large, which pulls at a shift by the difference between the
  window's ends. So a shift takes its gain from the products of t and of g with t's next sample,
  whose noise is unrelated to both (an instrumental variable). That gain lies between the two
  least-squares ones, and where it lies tells t's share of the noise.
- The slopes are central differences of t. They are uncorrelated with the noise on both sides, so
  noise draws no fit towards the half samples, where interpolation smooths it most. They use the
  samples just outside the window, but none that is missing or has no weight.
- Where such a neighbour is lacking, a one-sided difference is correlated with t's noise and finest
  grain, by opposite signs at the two ends of a run. That cancels on average in a shift, which so
  can use thin masks and tiny templates; to lose the scatter too, it takes that difference from g
  as far as the noise is t's. That noise is at most twice the energy of t's slopes, so clean stripes
  get no pull along them. The other models would take it for a strain of several parts in 10,000,
  so they leave that slope at 0. A shift whose box has more holes than its border could account for
  fills them first, since a chequered or interlaced mask leaves no neighbour at all.
- Noise and fine grain both put the normal matrix out of scale, so each step is scaled by what the
  last one achieved (Barzilai and Borwein).
- Each row cuts its own patch of the moved image, and sets its level and scale. So no frame is
  copied or filtered whole, and no dtype, offset or distant outlier costs any precision.
- Holes in the patch are filled from the nearest samples, and a sample of g counts less as more of
  it comes from the filling.
- A shift has the same taps at every sample, so it can afford long ones. The first are about as
  soft as the cubic interpolants of DIC programs, so that results on camera images agree with
  theirs. On clean, fine grain their own error is most of the misfit, and sharp ones take over.
"""

from math import hypot, prod
from typing import Any

import numpy as np

from gpuncc._backend import Array, Shape
from gpuncc._math.interpolate import polynomials, spline_prefilter
from gpuncc._math.warps import warp_terms

# Interpolation would spread a sample over the window. One beside it that lies this many times
# further out than any in it is treated as missing.
OUTLIER = 8.0
# Directions with less than this share of the strongest one's slope energy run along stripes.
WEAKEST = 1e-5
# On oblique stripes, central differences put up to a hundredth of that energy along them, where a
# shift would drift. Damping those steps slows a true fit but little, and does not move its end.
WEAKEST_SHIFT = 3e-2
# The sharp interpolant takes over where it leaves less than this share of the misfit.
CLEARLY_LESS = 0.5
# A sample counts half, or not at all, if filled holes make up this much of its taps' energy.
TOLERATED_LEAK, WORST_LEAK = 1e-3, 1 / 8
# A shorter step changes those shares too little to read them again. The sharp interpolant's
# trial keeps them too, as its misfit is compared with the last.
SHORT_STEP = 0.03
# Fine grain asks for steps of a half. Noise that hides the pattern asks for long ones.
LEAST_PACE, MOST_PACE = 0.25, 8.0
# Levelled samples reach 1, and a window with less energy than this holds only their rounding.
FLAT = 1e-10
# A misfit under this share of the window's energy is float32's rounding, on neither side.
LEAST_NOISE = 1e-6
# A start that stretches a window more than this would need a patch out of all proportion.
MOST_STRETCH = 6.0

PREFILTER = spline_prefilter()
# So steep a fall leaves little say to any but the nearest samples.
FILLER = 16.0 ** -np.abs(np.arange(len(PREFILTER)) - len(PREFILTER) // 2)
SINCS = np.stack([polynomials("soft"), polynomials("sharp")])
FILTER_REACH, SINC_POWERS, SINC_REACH = len(PREFILTER) // 2, SINCS.shape[1], SINCS.shape[2] // 2


class WarpTables:
    """What follows from a model and a window.

    Attributes
    ----------
    bounds : (terms)
        The largest magnitude of each term in the window.
    identity : (ndim, terms)
        With this added, a warp gives positions from the centre, not displacements.
    axes, slots
        Those that are not held, and for each axis its place among them or −1.
    directions : (parameters, ndim, terms)
        The warp of each parameter, which moves a sample by at most 1. The shifts along `axes` come
        first. A similarity's last two are its angle and its scale.
    reach, margin
        How far a sample may move, and how far beyond the warped window a patch then goes.
    """

    def __init__(self, model: str, window: Shape, held_axes: tuple[int, ...], reach: int) -> None:
        ndim, halves = len(window), [(m - 1) / 2 for m in window]
        self.window, self.terms = window, warp_terms(model, ndim)
        self.bounds = np.array([prod(halves[a] for a in term) for term in self.terms], float)
        self.identity = np.eye(ndim, len(self.terms), 1)
        self.axes = tuple(a for a in range(ndim) if a not in held_axes)
        self.slots = tuple(self.axes.index(a) if a in self.axes else -1 for a in range(ndim))
        units = np.eye(self.identity.size).reshape(-1, *self.identity.shape)
        directions = [
            units[a * len(self.terms) + k] / bound
            for k, bound in enumerate(self.bounds)
            for a in self.axes
            if bound and not (k and model == "similarity")
        ]
        if model == "similarity":
            turn = np.array([[0, 0, -1], [0, 1, 0]])
            directions += [warp / max(hypot(*halves), 1) for warp in (turn, self.identity)]
        self.directions = np.array(directions)
        self.reach = 1 if model == "shift" else reach
        self.margin = SINC_REACH if model == "shift" else reach + 2 + FILTER_REACH
        self.largest_span = MOST_STRETCH * max(*halves, 1)

    def basis(self, dtype: Any) -> np.ndarray[Any, Any]:
        """(terms, *window): each term at each sample of the window."""
        grid = np.indices(self.window, dtype, sparse=True)
        centred = [x - (m - 1) / 2 for x, m in zip(grid, self.window, strict=True)]
        basis = np.ones((len(self.terms), *self.window), dtype)
        for plane, term in zip(basis, self.terms, strict=True):
            for axis in term:
                plane *= centred[axis]
        return basis

    def patch_shape(self, start: Array) -> Shape:
        """One that holds the reference's box, and the patch of any of these starts.

        Unless they are shifts, they must be on the host.
        """
        if len(self.terms) == 1:
            return tuple(m + 2 * self.margin for m in self.window)
        with np.errstate(all="ignore"):
            spans = (np.abs(start + self.identity) * self.bounds)[..., 1:].sum(axis=-1)
        spans = spans[(spans <= self.largest_span).all(axis=1)].max(axis=0, initial=0)
        lengths = (int(2 * span) + 4 + 2 * self.margin for span in spans.tolist())
        return tuple(max(n, m + 2) for n, m in zip(lengths, self.window, strict=True))
