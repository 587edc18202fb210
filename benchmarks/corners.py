"""Each option and kind of input, by its time over the plain call's: python -m benchmarks.corners

All on one thread, with 600 x 600 frames and 40 x 40 templates. A new cliff shows as a large ratio.
"""

import argparse
import os
from collections.abc import Callable, Iterator
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import cv2
import numpy as np
from scipy import ndimage
from skimage import data

import gpuncc
from benchmarks.timing import interleaved, print_table, processor
from benchmarks.workloads import Array, moving, mri_pair
from gpuncc import compat
from tests.oracle import assert_keeps_promise, oracle

_SIDE, _WINDOW, _CORNER = 600, 40, (300, 330)
_SHIFT = (2, -1)


class Corner(NamedTuple):
    """`call` may take `limit` times as long as `base`, which the name says if it is not plain."""

    name: str
    call: Callable[[], Any]
    base: Callable[[], Any]
    limit: float | None = None


def scenes() -> dict[str, Array]:
    noise = np.random.default_rng(0).standard_normal((_SIDE, _SIDE))
    margin = (_SIDE - 512) // 2
    images = {
        "speckle": ndimage.gaussian_filter(noise, 1.5),
        "photograph": np.pad(data.camera(), margin, "reflect") / 255,
        "MRI": np.pad(mri_pair()[1], margin) / 255,
    }
    return {name: image.astype(np.float32) for name, image in images.items()}


def cut(frame: Array) -> Array:
    return frame[tuple(slice(i, i + _WINDOW) for i in _CORNER)].copy()


def scores(frame: Array, template: Array, frame_mask: Any = None, **options: Any) -> Any:
    """The prepared call, once its map's corner and middle are found to keep the promise."""
    call = partial(
        gpuncc.Matcher(template, workers=1, **options).scores, frame, frame_mask=frame_mask
    )
    result, before = (
        call(),
        {"same": _WINDOW // 2, "full": _WINDOW - 1}.get(options.get("mode", ""), 0),
    )
    for start, skipped in ((0, 0), (270, before)):
        part = np.s_[start : start + _WINDOW + 10, start : start + _WINDOW + 10]
        kept = None if frame_mask is None else frame_mask[part]
        expected = oracle(frame[part], template, frame_mask=kept, **options)
        inner = np.s_[skipped : before + 11, skipped : before + 11]
        assert_keeps_promise(result[start:, start:][inner], expected[inner])
    return call


def inputs(frame: Array) -> Iterator[Corner]:
    template, rng = cut(frame), np.random.default_rng(0)
    plain = scores(frame, template)
    y, x = np.indices(frame.shape)
    disc = np.hypot(*np.indices(template.shape) - (_WINDOW - 1) / 2) < _WINDOW / 2
    patch = (abs(y - 300) > 40) | (abs(x - 300) > 50)
    masked = scores(frame, template, mask=disc)

    def row(name: str, limit: float | None, given: Array = frame, **options: Any) -> Corner:
        return Corner(name, scores(given, template, **options), plain, limit)

    def with_value(where: Array, value: float) -> Array:
        return np.where(where, np.float32(value), frame)

    # The middle lies in every tile.
    one_nan = with_value((y == 300) & (x == 300), np.nan)
    yield row("one NaN", None, one_nan)
    yield row('one NaN, `nan_policy="omit"`', 2, one_nan, nan_policy="omit")
    yield row("`frame_mask` with one patch out", 3, frame_mask=patch)
    yield row("`frame_mask` that keeps a disc", None, frame_mask=np.hypot(y - 300, x - 300) < 250)
    tenth = with_value(rng.random(frame.shape) < 0.1, np.nan)
    yield row("a tenth of the samples missing", 10, tenth, nan_policy="omit")
    yield row('`mode="same"`', None, mode="same")
    yield row('`mode="same"`, `boundary="omit"`', 4, mode="same", boundary="omit")
    yield row('`mode="full"`, `boundary="omit"`', None, mode="full", boundary="omit")
    yield Corner("`mask`", masked, plain)
    yield row("`mask` and one NaN", None, one_nan, mask=disc)
    yield row("`mask` and `frame_mask`", None, mask=disc, frame_mask=patch)
    full = scores(frame, template, mask=disc, mode="full")
    yield Corner('`mask` with `mode="full"`, over `mask`', full, masked, 2)
    yield row("one sample of 1e7", None, with_value((y == 300) & (x == 300), 1e7))
    spikes = with_value((y % 100 == 50) & (x % 100 == 50), 1e30)
    yield row("a sample of 1e30 in every tile", 20, spikes)
    yield row("`demean=False`", None, demean=False)
    yield row("a transposed frame", None, np.asfortranarray(frame))
    levels = np.rint(255 * (frame - frame.min()) / np.ptp(frame))
    others = {
        "uint8": levels.astype(np.uint8),
        "uint16": (257 * levels).astype(np.uint16),
        "float64": frame.astype(float),
        "float64 with a step of 1e9": frame + 1e9 * (x < 290),
        "complex64": frame + 1j * frame[::-1],
    }
    for name, given in others.items():
        yield Corner(name, scores(given, cut(given)), plain)
    colour = np.stack([frame, frame[::-1], frame.T], axis=-1)
    yield Corner("three channels", scores(colour, cut(colour), channel_axis=-1), plain)


def searches(frame: Array) -> Iterator[Corner]:
    matcher = gpuncc.Matcher(cut(frame), workers=1)
    for name, frames in (("", frame), (", 16 frames", moving(frame, 16))):
        plain, locate = partial(matcher.scores, frames), partial(matcher.locate, frames)
        find = partial(matcher.find, frames, threshold=0.8)
        require(_CORNER in map(tuple, locate().index.reshape(-1, 2)), "locate")
        require(_CORNER in map(tuple, find().index), "find")
        yield Corner(f"`find`{name}", find, plain, 1.3)
        yield Corner(f"`locate`{name}", locate, plain, 0.9)
    large = partial(gpuncc.Matcher(frame[8:-8, 8:-8], workers=1).locate, frame)
    refine = partial(large, subpixel="refine")
    require(abs(refine().position - 8).max() < 0.01, "refine")
    yield Corner('`"refine"` of a 584² template, over `"fit"`', refine, large, 8)


def fields(frame: Array) -> Iterator[Corner]:
    moved = np.roll(frame, _SHIFT, (0, 1))

    def ours(window: int, search: int, pair: Any = (frame, moved), **options: Any) -> Any:
        call = partial(
            gpuncc.displacement, *pair, window=window, search=search, workers=1, **options
        )
        require(np.allclose(np.nanmedian(call().shift, (0, 1)), _SHIFT, atol=0.1), "displacement")
        return call

    def beside_opencv(name: str, limit: float, window: int, search: int, **options: Any) -> Corner:
        call = ours(window, search, **options)
        corners = (call().center.reshape(-1, 2) - (window - 1) / 2).astype(int).tolist()

        def loop() -> None:
            for y, x in corners:
                area = moved[y - search : y + window + search, x - search : x + window + search]
                template = frame[y : y + window, x : x + window]
                cv2.minMaxLoc(cv2.matchTemplate(area, template, cv2.TM_CCOEFF_NORMED))

        return Corner(
            f"`displacement`, {window}² ±{search}{name}, over an OpenCV loop", call, loop, limit
        )

    yield beside_opencv(', `"refine"`', 1, 29, 3, subpixel="refine")
    yield beside_opencv("", 1 / 5, 32, 16)
    yield beside_opencv("", 1 / 4, 64, 32)
    holes = np.random.default_rng(0).random(frame.shape) < 0.002
    holed = ours(32, 8, [np.where(holes, np.nan, x) for x in (frame, moved)], nan_policy="omit")
    yield Corner("`displacement` with 0.2% NaN, over the clean call", holed, ours(32, 8), 10)


def stand_ins(frame: Array) -> Iterator[Corner]:
    levels = np.uint8(255 * (frame - frame.min()) / np.ptp(frame))
    for name, image in product((x for x in compat.__all__ if x.startswith("TM_")), (frame, levels)):
        arguments = image, cut(image), getattr(compat, name)
        ours, theirs = (partial(module.matchTemplate, *arguments) for module in (compat, cv2))
        # OpenCV loses its digits in nearly flat windows.
        require(np.median(abs(ours() - theirs())) < 1e-3 * abs(ours()).max(), name)
        title = f"`compat.matchTemplate`, {name}, {image.dtype}, over OpenCV"
        yield Corner(title, ours, theirs, 1 / 1.5)


def require(condition: Any, what: str) -> None:
    if not condition:
        raise SystemExit(f"{what} gave a wrong result")


GROUPS = {"inputs": inputs, "searches": searches, "fields": fields, "compat": stand_ins}


def rows(groups: list[str], seconds: float) -> Iterator[list[str]]:
    frames = scenes().values()
    for group in groups:
        for corners in zip(*map(GROUPS[group], frames), strict=True):
            times = (
                interleaved(corner[1:3], seconds=seconds, least_rounds=3) for corner in corners
            )
            ratios, limit = [ours / base for ours, base in times], corners[0].limit
            verdict = (
                "" if limit is None else f"{limit:.2g}" + ", **missed**" * (max(ratios) > limit)
            )
            yield [corners[0].name, *(f"{ratio:.2f}" for ratio in ratios), verdict]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", help=f"any of: {', '.join(GROUPS)}")
    parser.add_argument("--seconds", type=float, default=0.2, help="for each figure")
    arguments = parser.parse_args()
    if unknown := set(arguments.groups) - set(GROUPS):
        parser.error(f"no group is called {', '.join(unknown)}")
    # The stand-ins take no `workers`, and use every core that they may.
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    cv2.setNumThreads(1)
    print(processor())
    header = ["time over the plain call's", *scenes(), "target"]
    print_table(header, rows(arguments.groups or list(GROUPS), arguments.seconds))


if __name__ == "__main__":
    main()
