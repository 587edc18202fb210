"""How the scoring kernel takes a chunk of one shape: its tiles, tasks and threads."""

from functools import lru_cache
from math import prod
from typing import NamedTuple

import numpy as np

from gpuncc._backend import Shape
from gpuncc._engines.cpu.scores.geometry import lanes_of, tile_of
from gpuncc._engines.cpu.scores.kernels.records import Axes, Variant
from gpuncc._engines.cpu.scores.tiling import (
    Workload,
    choose_tiling,
    needed_bytes,
    plane_bytes,
    small_grid,
)

# Waking a thread takes about as long as scoring this many samples.
SAMPLES_PER_THREAD = 2**16
# Longer signals fill the lanes by themselves, and each keeps a centre and scale of its own.
_LONGEST_STACKED = 2048


class Route(NamedTuple):
    """If `stacked`, a batch of 1-D frames is searched as one image, with a window one row high."""

    grid: Axes
    four_step: bool
    direct: bool
    stacked: bool
    stores: bool
    shape: Axes
    tiles: Axes
    bank_parts: int
    tasks: int
    threads: int


def three_axes(values: Shape | list[int], fill: int) -> Axes:
    return Axes(*(fill,) * (3 - len(values)), *values)


class RouteKey(NamedTuple):
    """What a route depends on, besides the chunk's shape.

    Channels are real ones, and `budget` is for the kernel's buffers.
    """

    window: Shape
    channels: int
    workers: int
    budget: int


def kernel_budget(budget: int) -> int:
    """Half a chunk's, to three bits, so that a drift in free memory does not defeat the caches."""
    shift = max(budget.bit_length() - 4, 0)
    return budget // 2 >> shift << shift


def find_route(search: RouteKey, variant: Variant, frames: Shape, bank: int) -> Route:
    """For `frames` (G, B, C, *tile)."""
    work = _workload(search, variant, frames, bank)
    return _route_on(work, *choose_tiling(work), len(frames) == 4, bank)


@lru_cache(maxsize=256)
def _route_on(work: Workload, grid: Axes, direct: bool, is_signal: bool, bank: int) -> Route:
    spans = zip(work.shape, work.window, tile_of(grid, work.four_step), strict=True)
    tiles = Axes(*(-(-(n - m + 1) // (t - m + 1)) for n, m, t in spans))
    # A bank is split, and its frames transformed again, only for threads that would be idle.
    parts = min(bank, -(-work.threads // (work.frames * prod(tiles))))
    tasks = work.frames * prod(tiles) * parts
    return Route(
        grid=grid,
        four_step=work.four_step,
        direct=direct,
        stacked=is_signal and not work.four_step,
        stores=work.forward + work.backward > 2,
        shape=work.shape,
        tiles=tiles,
        bank_parts=parts,
        tasks=tasks,
        threads=min(work.threads, tasks),
    )


def has_room(search: RouteKey, variant: Variant, frames: Shape, bank: int, route: Route) -> bool:
    """Whether the budget holds another variant on this route's grid."""
    work = _workload(search, variant, frames, bank)._replace(threads=route.threads)
    return bool(needed_bytes(work, route.grid) <= work.budget)


@lru_cache(maxsize=256)
def least_bytes(search: RouteKey, variant: Variant, tile: Shape) -> tuple[int, int]:
    """One thread's scratch, and the bytes of one template, on the smallest efficient grid."""
    work = _workload(search, variant, (1, 1, 1, *tile), 2)
    plane = plane_bytes(work, small_grid(work))
    return plane * work.planes, plane * work.filters // 2


@lru_cache(maxsize=256)
def _workload(search: RouteKey, variant: Variant, frames: Shape, bank: int) -> Workload:
    (groups, batch), shape = frames[:2], three_axes(frames[3:], 1)
    lanes, channels = lanes_of(variant.work), search.channels
    stacked = len(frames) == 4 and batch >= lanes and shape.x <= _LONGEST_STACKED
    if stacked:
        shape, batch = shape._replace(y=batch), 1
    forward = channels + variant.masked
    backward = bank * variant.parts + forward * variant.masked
    filters = variant.parts * channels + variant.masked
    hole_planes = 0
    if variant.holes:
        sums = 1 + variant.parts * channels
        forward, backward = forward + 1, backward + 1 + bank * sums
        # A mask, the squares and the original values; and the buffers of `kernels.holes`.
        filters, hole_planes = filters + 1 + sums, 2 + channels + sums
    stored = forward if forward + backward > 2 else 0
    # Sums down z keep a few slices, and a four-step tile has a twiddle for each sample.
    extra = len(frames) == 6 or (len(frames) == 4 and not stacked)
    work = Workload(
        shape=shape,
        window=three_axes(search.window, 1),
        four_step=len(frames) == 4 and not stacked,
        frames=groups * batch,
        # Masks and holes need the transforms anyway.
        taps=0 if variant.masked or variant.holes else channels * prod(search.window),
        forward=forward,
        backward=backward,
        # Samples, work, inverse norms, spectra, and the template that streams past them.
        planes=(channels + 1) * (variant.parts + 1) + stored + extra + hole_planes,
        # Taps are no larger than spectra.
        filters=2 * groups * bank * filters,
        lanes=lanes,
        itemsize=np.dtype(variant.work).itemsize,
        threads=min(search.workers, 1 + prod(frames) * bank // SAMPLES_PER_THREAD),
        budget=search.budget,
    )
    # Each thread has scratch of its own, so a small budget allows fewer.
    room = work.budget // plane_bytes(work, small_grid(work)) - work.filters
    return work._replace(threads=max(1, min(work.threads, room // work.planes)))
