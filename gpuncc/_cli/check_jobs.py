"""The jobs of ``gpuncc check``, and the frames that they run on."""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

import gpuncc
from gpuncc._backend import Array, Place

Call = Callable[[], Any]

# Two engines may each be one tolerance from the definition.
_SCORES, _DOUBLE_SCORES = 2e-4, 2e-9
# In samples. The fit through a peak magnifies the scores' differences.
_POSITIONS = 0.02


class Scenes:
    """Seeded frames on the host. `side` sets the size of all but the small ones."""

    def __init__(self, quick: bool) -> None:
        self.side, self.count = (144, 2) if quick else (512, 8)
        self.small_count = 4 if quick else 500

    @staticmethod
    def texture(*shape: int, grain: float = 1.5) -> Array:
        smooth = ndimage.gaussian_filter(np.random.default_rng(shape).standard_normal(shape), grain)
        return (128 + 30 * smooth / smooth.std()).astype(np.float32)

    def drifting(self, count: int, *shape: int) -> Array:
        """One texture that circles by a few samples, under fresh noise."""
        scene, turns = self.texture(*shape), 0.3 * np.arange(count)
        shifts = np.stack([3 * np.sin(turns), 4 * np.cos(turns) - 4], axis=1)
        frames = np.stack([ndimage.shift(scene, shift, mode="grid-wrap") for shift in shifts])
        return frames + np.random.default_rng(0).standard_normal(frames.shape, np.float32)

    @cached_property
    def large(self) -> Array:
        return self.drifting(self.count, self.side, self.side)

    @cached_property
    def small(self) -> Array:
        return self.drifting(self.small_count, 90, 100)

    @cached_property
    def bead(self) -> Array:
        """So bright that the rest of its frame must be scored again."""
        distance = np.square(np.indices(self.large.shape[1:]) - 100).sum(axis=0)
        return self.large + (1e6 * np.exp(-distance / 18)).astype(np.float32)

    @cached_property
    def gaps(self) -> Array:
        frames = self.large.copy()
        frames[:, 90:130, 100:] = frames[:, ::17, ::23] = np.nan
        return frames

    @cached_property
    def turned(self) -> Array:
        """The first large frame, turned by 3°."""
        return ndimage.rotate(self.large[0], 3, reshape=False, mode="reflect")

    def cut(self, side: int) -> Array:
        return self.large[0, 40 : 40 + side, 44 : 44 + side]

    @property
    def patch(self) -> Array:
        return self.small[0, 30:54, 40:64]


class CheckedJob(NamedTuple):
    """`prepare` gives a call on frames at a place. Its result may differ by `tolerance`."""

    prepare: Callable[[Scenes, Place], Call]
    tolerance: float


def _scores(pick: Callable[[Scenes], tuple[Array, Array]], **options: Any) -> CheckedJob:
    def prepare(scenes: Scenes, place: Place) -> Call:
        frames, template = pick(scenes)
        matcher, frames = gpuncc.Matcher(template, **options), place.put(frames)
        return lambda: matcher.scores(frames)

    return CheckedJob(prepare, _DOUBLE_SCORES if "dtype" in options else _SCORES)


def _locate(**options: Any) -> CheckedJob:
    def prepare(scenes: Scenes, place: Place) -> Call:
        matcher, frames = gpuncc.Matcher(scenes.patch), place.put(scenes.small)
        return lambda: matcher.locate(frames, **options).position

    return CheckedJob(prepare, _POSITIONS)


def _streamed(scenes: Scenes, place: Place) -> Call:
    matcher = gpuncc.Matcher(scenes.cut(48), device=place.name)
    return lambda: place.put(matcher.locate(scenes.large).position)


def _find(scenes: Scenes, place: Place) -> Call:
    matcher, frames = gpuncc.Matcher(scenes.cut(24)), place.put(scenes.large)
    return lambda: matcher.find(frames, threshold=0.8).position


def _coarse_to_fine(scenes: Scenes, place: Place) -> Call:
    frames = scenes.texture(scenes.side, scenes.side, grain=4) + scenes.large / 8
    matcher, frames = gpuncc.Matcher(frames[0, 40:104, 44:108]), place.put(frames)
    return lambda: matcher.locate(frames, exhaustive=False).position


def _poses(scenes: Scenes, place: Place) -> Call:
    finder, frame = gpuncc.PoseMatcher(scenes.cut(48), angles=(-10, 10)), place.put(scenes.turned)

    def call() -> Array:
        pose = finder.locate(frame)
        return place.xp.concat([pose.center, pose.angle[None]])

    return call


def _track(**options: Any) -> CheckedJob:
    def prepare(scenes: Scenes, place: Place) -> Call:
        frames = place.put(scenes.small[:100])
        return lambda: gpuncc.track(frames, scenes.patch, max_step=4, **options).position

    return CheckedJob(prepare, _POSITIONS)


def _stabilize(scenes: Scenes, place: Place) -> Call:
    frames = place.put(scenes.large)

    def call() -> Array:
        steady = gpuncc.stabilize(frames, frames[0], max_shift=8)
        # A shift of one sample changes these frames by up to about 60.
        return place.xp.concat([steady.shift.ravel(), steady.frames[:, 20:-20, 20].ravel() / 60])

    return call


def _field(step: int, **options: Any) -> CheckedJob:
    def prepare(scenes: Scenes, place: Place) -> Call:
        side = scenes.side // 2 + 32
        reference, moved = (place.put(frame[:side, :side]) for frame in scenes.large[:2])
        settings = {"window": 24, "search": 4, "step": step, **options}
        return lambda: gpuncc.displacement(reference, moved, **settings).shift[1:-1, 1:-1]

    return CheckedJob(prepare, _POSITIONS)


def _volume(scenes: Scenes) -> tuple[Array, Array]:
    volume = scenes.texture(*[scenes.side // 8 + 12] * 3)
    return volume, volume[3:15, 4:16, 5:17]


def _signal(scenes: Scenes) -> tuple[Array, Array]:
    parts = scenes.texture(2, scenes.side**2)
    signal = parts[0] + 1j * parts[1, ::-1]
    return signal, signal[500:2500]


JOBS = {
    "tiles": _scores(lambda s: (s.small, s.patch)),
    "large-tiles": _scores(lambda s: (s.large[:, :128, :128], s.cut(32))),
    "direct": _scores(lambda s: (s.large.clip(0, 255).astype(np.uint8), s.cut(7))),
    "cufft": _scores(lambda s: (s.large, s.cut(48))),
    "bead": _scores(lambda s: (s.bead, s.cut(48))),
    "float64": _scores(lambda s: (s.bead.astype(float), s.cut(48)), dtype="float64"),
    "volume": _scores(_volume),
    "complex": _scores(_signal, part="complex"),
    "mask": _scores(lambda s: (s.large, s.cut(48)), mask=np.tri(48)),
    "omit": _scores(lambda s: (s.gaps, s.cut(48)), nan_policy="omit"),
    "locate": _locate(),
    "refine": _locate(subpixel="refine"),
    "streamed": CheckedJob(_streamed, _POSITIONS),
    "find": CheckedJob(_find, _POSITIONS),
    "coarse-to-fine": CheckedJob(_coarse_to_fine, _POSITIONS),
    "poses": CheckedJob(_poses, _POSITIONS),
    "track": _track(),
    "adapt": _track(start=(30, 40), adapt=0.2),
    "stabilize": CheckedJob(_stabilize, _POSITIONS),
    "field": _field(24),
    "dense-field": _field(2),
    "passes": _field(12, passes=2),
    "warp-field": _field(12, warp="affine"),
}
