"""A small trial of the kernels on a device, against the portable engine on the host."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Place
from gpuncc._backend.cache import Cache
from gpuncc._engines.cuda.kernels import Kernels
from gpuncc._engines.cuda.program import compare
from gpuncc._engines.cuda.scores.scorer import CudaScorer
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import TOLERANCE, Chunk, Problem
from gpuncc._engines.portable.scores import PortableScorer
from gpuncc._math.peaks import best_windows

_FRAME = (30, 70)
# One window for the direct kernel, and one for the transforms.
_WINDOWS = ((3, 5), (13, 21))


def try_kernels(place: Place, kernels: Kernels) -> None:
    """Launch every kernel, and raise unless the results are right. Waits for the device."""
    variant, rng = kernels.variant, np.random.default_rng(0)

    def noise(*shape: int) -> np.ndarray[Any, Any]:
        parts = rng.standard_normal((*shape, variant.parts)).astype(variant.real)
        return parts.view(variant.value)[..., 0]

    # A flat region, a sample that is not finite, one so loud that the rest of its frame is summed
    # again, and a step so high that the windows on it need repair.
    frames = 100 + noise(1, 2, 1, *_FRAME)
    frames[0, 0, 0, :15, :25], frames[0, 0, 0, -1, -1], frames[0, 1, 0, -1, -1] = 7, np.nan, 1e7
    frames[0, 1, 0, :15, :25] *= 1e-8
    for window in _WINDOWS:
        on_host = Problem(
            templates=noise(1, 2, 1, *window),
            weights=None,
            broken=None,
            place=HOST,
            options=Options(),
            frame_dtype=frames.dtype,
            precision=variant.precision,
            is_complex=variant.is_complex,
            part="real",
            has_missing=False,
            workers=1,
            cache=Cache(8, 2**20),
            arrangement=(),
            budget=2**24,
        )
        chunk = Chunk(
            frames, None, range(1), range(2), tuple(map(range, on_host.map_shape(_FRAME)))
        )
        expected = PortableScorer(on_host).scores(chunk)
        problem = replace(on_host, templates=place.put(on_host.templates), place=place)
        engine, chunk = CudaScorer(problem, kernels), chunk._replace(frames=place.put(frames))
        maps, tolerance = place.to_host(engine.scores(chunk)), TOLERANCE[variant.precision]
        compare(f"scores for a template of shape {window}", maps, expected, tolerance)
        peaks = zip(engine.peaks(chunk), best_windows(HOST, maps, chunk.core), strict=True)
        for found, right in peaks:
            compare("peaks", place.to_host(found), right, tolerance)
