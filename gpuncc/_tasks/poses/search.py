"""Every template in every frame, in tiles that fit the memory."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from math import ceil, hypot, prod

import numpy as np

from gpuncc._backend import Array, Shape, Source, size_text
from gpuncc._backend.cuda import working_place
from gpuncc._backend.memory import scratch_budget
from gpuncc._backend.source import readable_dtype
from gpuncc._backend.warn import warn_caller
from gpuncc._engines.interface.options import Options
from gpuncc._match.jobs import prepared_cache
from gpuncc._match.pyramid import mean_dtype
from gpuncc._plan.template import Template, channels_first
from gpuncc._tasks.poses.descent import PoseDescent
from gpuncc._tasks.poses.image import PoseImage
from gpuncc._tasks.poses.model import PoseModel
from gpuncc._tasks.poses.overlap import without_overlaps
from gpuncc._tasks.poses.rows import PoseRanges, PoseRows

# A search for the few best stops at the first of these that enough matches reach.
_THRESHOLDS = (0.85, 0.7, 0.5)
# Below them nearly everything is a candidate, and this many are followed for each match wanted.
_CANDIDATES_A_MATCH = 128
_BANK_PARTS = 32
# Blocks round an object that its bank and its fit may read.
_SPARE_BLOCKS = 6
# The fit can go from this level to full size at once.
_SPARING_LEVEL = 8
# The fit of one pose takes about this many bytes for each sample and channel of its template.
_FIT_BYTES = 56


class PoseSearch:
    def __init__(
        self, templates: list[Template], ranges: PoseRanges, options: Options, exhaustive: bool
    ) -> None:
        self._options, self._channels = options, templates[0].channels
        self._windows = np.array([template.window for template in templates])
        if (most := options.max_memory) is not None:
            need = _FIT_BYTES * self._channels * int(self._windows.prod(axis=1).max())
            if need > most:
                raise ValueError(
                    f"max_memory is {size_text(most)}, but fitting a template of this size takes "
                    f"{size_text(need)}; raise it, or use a smaller template"
                )
            # A bank's kernel uses the same scratch as the fit, so only the rest must make room.
            self._options = replace(options, max_memory=max(most - need, most // 4))
        self._scales = ranges.scales
        cache = prepared_cache(self._options, _BANK_PARTS * len(templates))
        models = [PoseModel(template, options.demean, exhaustive) for template in templates]
        self._descents = {
            number: PoseDescent(model, ranges, options, cache)
            for number, model in enumerate(models)
            if model.can_match
        }
        factors = [part.factor for d in self._descents.values() for part in d.bank.parts] or [1]
        self._finest_bank, self._block = min(factors), max(factors)
        radius = ranges.scales[1] * np.hypot(*self._windows.T).max() / 2
        self._margin = self._block * (ceil(radius / self._block) + _SPARE_BLOCKS)

    def batch_shape(self, shape: Shape, dtype: np.dtype[np.generic]) -> Shape:
        """The leading axes of frames that can be searched."""
        axis, axes = self._options.channel_axis, list(shape)
        if dtype.kind == "c":
            raise TypeError(
                "frames is complex, but poses are found in real images; pass abs(frames)"
            )
        if len(axes) < 2 + (axis is not None) or 0 in axes[-2 - (axis is not None) :]:
            raise ValueError(
                f"frames has shape {shape}, but needs rows and columns"
                + " besides its channel axis" * (axis is not None)
            )
        if axis is not None and (channels := axes.pop(axis)) != self._channels:
            raise ValueError(
                f"frames has {channels} channels on channel_axis={axis}, but the template has "
                f"{self._channels}; they must be equal"
            )
        short, long = np.sort(self._windows).T * self._scales[0]
        fits = (short <= min(axes[-2:]) + 1) & (long <= hypot(*axes[-2:]) + 1)
        if self._options.mode == "valid" and not fits.any():
            raise ValueError(
                f"template {tuple(self._windows[0].tolist())} is larger than the frames "
                f"{tuple(axes[-2:])} at every scale; swap the arguments, or lower scales"
                + "; for colour, pass channel_axis=-1"
                * (len(shape) > 2 and shape[-1] <= 4)
            )
        return tuple(axes[:-2])

    def poses(
        self, frames: Source, at: Shape, threshold: float, max_overlap: float, most: int | None
    ) -> PoseRows:
        """The matches in one frame, best first."""
        found, reasons = [], set()
        for origin, core, image in self._tiles(frames, at):
            poses, spoilt = self._in_image(image, core, threshold, max_overlap, most)
            found.append(poses._replace(center=poses.center + origin))
            if poses.size == 0:
                reasons.add(_reason(image, spoilt, self._options))
        poses = PoseRows.joined(found)
        if len(found) > 1:
            poses = without_overlaps(poses.best_first(), self._windows, max_overlap)
        if poses.size == 0 and len(reasons) == 1 and (reason := reasons.pop()):
            warn_caller(f"no pose was found in a frame, since {reason}")
        return poses.rows(slice(most))

    def _in_image(
        self, image: PoseImage, core: Array, threshold: float, max_overlap: float, most: int | None
    ) -> tuple[PoseRows, bool]:
        """The poses whose centres are in `core`, and whether NaN has spoilt any."""
        bars, spoilt = [bar for bar in _THRESHOLDS if most and bar > threshold], False
        for bar in (*bars, threshold):
            tried = most * _CANDIDATES_A_MATCH if most and bar < _THRESHOLDS[-1] else None
            found = []
            for number, descent in self._descents.items():
                poses = descent.poses(image, max(bar, 1e-6), max_overlap, tried)
                kept = ((poses.center >= core[0]) & (poses.center <= core[1])).all(axis=1)
                if image.spoilt is not None:
                    holds_nan = descent.is_spoilt(image, poses)
                    kept, spoilt = kept & ~holds_nan, spoilt or bool(holds_nan.any())
                found.append(poses._replace(template=poses.template + number).rows(kept))
            poses = without_overlaps(
                PoseRows.joined(found).best_first(), self._windows, max_overlap
            )
            if most and poses.size >= most:
                break
        return poses, spoilt

    def _tiles(self, frames: Source, at: Shape) -> Iterator[tuple[Array, Array, PoseImage]]:
        """Each tile, after its first sample and the bounds of the centres that it answers for."""
        options, axis = self._options, self._options.channel_axis
        place, shape = working_place(options.device, frames.place), list(frames.shape[len(at) :])
        if axis is not None:
            shape.pop(axis)
        budget = scratch_budget(place, options.max_memory) / 3
        # Leaving out the finest levels costs far less than the overlap of tiles does.
        finest = 2 if prod(shape) * self._bytes_a_sample(frames, 2) <= budget else _SPARING_LEVEL
        room = budget / self._bytes_a_sample(frames, min(finest, max(self._finest_bank // 2, 2)))
        sides = shape
        if prod(shape) > room:
            side = max(
                (int(room**0.5) - 2 * self._margin) // self._block * self._block, self._margin
            )
            sides = [n if n <= side + 2 * self._margin else side for n in shape]
        for start in product(*(range(0, n, side) for n, side in zip(shape, sides, strict=True))):
            stop = np.add(start, sides)
            low, high = np.maximum(np.subtract(start, self._margin), 0), stop + self._margin
            index = list(map(slice, low.tolist(), np.minimum(high, shape).tolist()))
            if axis is not None:
                index.insert(3 + axis, slice(0, self._channels))
            box, first = (*(slice(i, i + 1) for i in at), *index), (*[0] * len(at), None, ...)
            values = channels_first(place.xp, place.put(frames.read(box))[first], 2, axis)
            present = None
            if frames.missing is not None and frames.missing[box].any():
                present = place.put(~channels_first(np, frames.missing[box][first], 2, axis).any(1))
            image = PoseImage(place, values, present, options, finest)
            yield low, np.array([start - low - 1.5, stop - low + 0.5]), image

    def _bytes_a_sample(self, frames: Source, finest: int) -> float:
        """For a copy where reading makes one, the levels, and the bank's level with its margins."""
        own, mean = readable_dtype(frames.dtype).itemsize, mean_dtype(frames.dtype).itemsize
        is_copied = frames.reading_copies or self._options.device is not None
        copies = own * is_copied + (frames.dtype.kind == "f") + 16 * (frames.missing is not None)
        return self._channels * (
            copies + 4 / 3 * mean / finest**2 + 2 * mean / self._finest_bank**2
        )


def _reason(image: PoseImage, spoilt: bool, options: Options) -> str | None:
    """Why an image could give no pose, if that is not just for want of a match."""
    xp = image.place.xp
    if spoilt:
        return "each holds NaN or infinity, which nan_policy='omit' would leave out"
    if image.has_holes and not bool(xp.any(xp.isfinite(image.levels[1]))):
        return "all its samples are missing, NaN or infinite"
    if options.demean and image.is_flat:
        return "it is flat (all its samples are equal)"
    return None
