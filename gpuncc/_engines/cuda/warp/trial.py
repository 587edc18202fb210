"""The warp fit's first run on a device, against the portable engine on the host."""

from dataclasses import replace

import numpy as np

from gpuncc._backend import HOST, Place
from gpuncc._engines.cuda.kernels import Kernels
from gpuncc._engines.cuda.program import compare
from gpuncc._engines.cuda.warp.fitter import CudaWarpFitter
from gpuncc._engines.interface.warp import WarpImages, WarpModel, WarpProblem, WarpRows
from gpuncc._engines.portable.warp import PortableWarpFitter


def try_kernels(place: Place, kernels: Kernels) -> None:
    """Both interpolants, on one window that is clear of the edges and one that is not."""
    y, x = np.indices((36, 38))
    still, moved = (
        (np.sin(0.7 * (x - s) + 0.2 * y) + np.cos(0.6 * (y + s) - 0.3 * x))[None, None]
        for s in (0, 0.3)
    )
    items, corners = np.zeros(2, np.int64), np.array([[13, 14], [0, 28]])
    models: dict[WarpModel, int] = {"shift": 1, "affine": 3}
    for model, terms in models.items():
        problem = WarpProblem(model, (9, 10), 1, False, False, True, HOST, 1, 2**24, tolerance=1e-4)
        rows = WarpRows(items, items, corners, np.zeros((2, 2, terms)))
        expected = PortableWarpFitter(problem).fit(WarpImages(still), WarpImages(moved), rows)
        fitter = CudaWarpFitter(replace(problem, place=place), kernels)
        found = fitter.fit(WarpImages(place.put(still)), WarpImages(place.put(moved)), rows)
        for name, got, wanted in zip(found._fields, found, expected, strict=True):
            compare(f"values of {name}", place.to_host(got), wanted, 1e-3)
