"""A small trial of the kernels on a device, against the portable engine on the host."""

from dataclasses import replace
from typing import Any

import numpy as np

from gpuncc._backend import HOST, Place, Shape
from gpuncc._backend.cache import Cache
from gpuncc._engines.cuda.kernels import KINDS, Kernels, holds_exactly
from gpuncc._engines.cuda.program import compare
from gpuncc._engines.cuda.scores.batched import TransformPath
from gpuncc._engines.cuda.scores.direct import DirectPath
from gpuncc._engines.cuda.scores.scorer import CudaScorer, choose_path
from gpuncc._engines.interface.options import Options
from gpuncc._engines.interface.scores import TOLERANCE, Chunk, Problem
from gpuncc._engines.portable.scores import PortableScorer
from gpuncc._math.local_peaks import Candidates, candidates_in
from gpuncc._math.peaks import best_windows

# Between them, the lengths take every radix.
_FRAME = (2, 18, 30)
# Windows more than one sample deep have kernels of their own.
_WINDOWS = ((2, 3, 5), (1, 4, 6))


def try_kernels(place: Place, kernels: Kernels) -> None:
    """Launch every kernel, and raise unless the results are right. Waits for the device."""
    for window in _WINDOWS:
        _try_window(place, kernels, window)


def _try_window(place: Place, kernels: Kernels, window: Shape) -> None:
    masked = dict(kernels.variant.macros)["MASKED"]
    on_host, chunk = _case(kernels, window, bool(masked))
    expected, tolerance = PortableScorer(on_host).scores(chunk), TOLERANCE[on_host.precision]

    def put(array: Any) -> Any:
        return None if array is None else place.put(array)

    problem = replace(
        on_host, templates=put(on_host.templates), weights=put(on_host.weights), place=place
    )
    chunk = chunk._replace(frames=put(chunk.frames), present=put(chunk.present))
    paths = [choose_path(problem, kernels, _FRAME)]
    if not masked:
        paths.append(TransformPath(problem, kernels, _FRAME))
        if holds_exactly(kernels.variant.real, problem.frame_dtype):
            paths.append(DirectPath(problem, kernels, _FRAME))
    for path in paths:
        engine, name = CudaScorer(problem, kernels, path), type(path).__name__
        maps = place.to_host(engine.scores(chunk))
        compare(f"scores by {name}", maps, expected, tolerance)
        peaks = zip(engine.peaks(chunk), best_windows(HOST, maps, chunk.core), strict=True)
        for found, right in peaks:
            compare(f"peaks by {name}", place.to_host(found), right, tolerance)
    lists = engine.candidates(chunk, 0.3, 0.01), candidates_in(HOST, maps, chunk.core, 0.3, 0.01)
    for found, right in zip(*map(_in_order, lists), strict=True):
        compare("peak lists", found, right)


def _in_order(candidates: Candidates) -> list[Any]:
    order = np.lexsort((*candidates.window.T, candidates.map_number))
    return [column[order] for column in candidates[:3]]


def _case(kernels: Kernels, window: Shape, masked: bool) -> tuple[Problem, Chunk]:
    variant, macros, rng = kernels.variant, dict(kernels.variant.macros), np.random.default_rng(0)

    def noise(*shape: int) -> np.ndarray[Any, Any]:
        parts = rng.standard_normal((*shape, variant.parts)).astype(variant.real)
        return parts.view(variant.value)[..., 0]

    # A flat region, and a sample so loud that the rest of its frame is done again.
    frames = 100 + 2 * noise(1, 2, 1, *_FRAME)
    frames[0, 0, ..., :6, :9] = 7
    kind = list(KINDS)[macros["FRAME_KIND"]] if macros["FRAME_BYTES"] else "f"
    if kind == "f":
        # One that is not finite, and a few windows so faint that they need repair.
        frames[0, 0, 0, -1, -1, -1], frames[0, 1, 0, -1, -1, -1] = np.nan, 1e7
        frames[0, 0, ..., -4:, :6] *= 1e-8
    else:
        frames = frames.astype(f"{kind}{macros['FRAME_BYTES']}")
        frames[0, 1, 0, -1, -1, -1] = np.iinfo(frames.dtype).max
    problem = Problem(
        templates=noise(1, 1, 1, *window),
        weights=rng.random((1, 1, *window)) if masked else None,
        broken=None,
        place=HOST,
        options=Options(),
        frame_dtype=frames.dtype,
        precision=variant.precision,
        is_complex=variant.is_complex,
        part="real",
        has_missing=masked,
        workers=1,
        cache=Cache(8, 2**20),
        arrangement=(),
        budget=2**24,
    )
    present = rng.random((1, 2, *_FRAME)) > 0.1 if masked else None
    core: tuple[range, ...] = tuple(map(range, problem.map_shape(_FRAME)))
    return problem, Chunk(frames, present, range(1), range(1), core)
