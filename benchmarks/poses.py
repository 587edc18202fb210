"""Poses and the coarse-to-fine search, on one thread.

``python -m benchmarks.poses`` runs every part; name some of "parts", "locate", "accuracy" and
"misses" to run only those.
"""

import sys
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import Any

import cv2
import numpy as np
from scipy import ndimage
from skimage import data

import gpuncc
from benchmarks.datasets import real_data
from benchmarks.timing import interleaved, print_table, processor

Image = np.ndarray[Any, Any]
Row = tuple[object, ...]

# Each scene's file, threshold and max_overlap.
SCENES = {4: ("scene4.bmp", 0.8, 0.3), 8: ("scene8.bmp", 0.75, 0.8), 6: ("scene6.jpg", 0.8, 0.1)}


def turn_between(a: Any, b: Any) -> Any:
    return abs((a - b + 180) % 360 - 180)


def noisy(image: Image, deviation: float, rng: np.random.Generator) -> Image:
    return np.clip(image + rng.normal(0, deviation, image.shape), 0, 255).round().astype(np.uint8)


def texture(shape: tuple[int, int], grain: float, rng: np.random.Generator) -> Image:
    values = ndimage.gaussian_filter(rng.standard_normal(shape), grain)
    return noisy(128 + 40 * values / values.std(), 0, rng)


def parts() -> Iterator[Row]:
    folder = real_data()
    for number, (name, threshold, max_overlap) in SCENES.items() if folder else ():
        files = [folder / "parts" / file for file in (name, f"template{number}.bmp")]
        frame, template = (cv2.imread(str(file), cv2.IMREAD_GRAYSCALE) for file in files)
        listed = np.loadtxt(folder / "parts" / f"poses{number}.csv", delimiter=",", skiprows=1)
        finder = gpuncc.PoseMatcher(template, workers=1)
        find = partial(finder.find, frame, threshold=threshold, max_overlap=max_overlap)
        poses = find()
        distances = np.linalg.norm(listed[:, None, :2] - poses.center, axis=2)
        off = distances.min(axis=1).max()
        turned = turn_between(poses.angle[distances.argmin(axis=1)], listed[:, 2]).max()
        if len(poses.score) != len(listed) or off > 3 or turned > 2:
            raise AssertionError(f"scene {number}: {len(poses.score)} parts, {off} px, {turned}°")
        plain = partial(cv2.matchTemplate, frame, template, cv2.TM_CCOEFF_NORMED)
        us, them = interleaved([find, plain], seconds=1, least_rounds=3)
        times = (f"{1e3 * us:.1f}", f"{1e3 * them:.1f}", f"{us / them:.2f}")
        yield number, len(listed), f"{off:.1f} px, {turned:.1f}°", *times


def opencv_best(frame: Image, template: Image) -> tuple[int, ...]:
    return cv2.minMaxLoc(cv2.matchTemplate(frame, template, cv2.TM_CCOEFF_NORMED))[3][::-1]


def locate() -> Iterator[Row]:
    """Templates of 80² from random places with some contrast, in frames of 1080 x 1920."""
    rng = np.random.default_rng(16)
    enlarged = partial(cv2.resize, dsize=(1920, 1080), interpolation=cv2.INTER_CUBIC)
    images = {
        "photograph": enlarged(data.coffee()[..., 1]),
        "texture": texture((1080, 1920), 3, rng),
    }
    for (name, image), deviation in ((item, d) for item in images.items() for d in (0, 5)):
        frame, times = noisy(image, deviation, rng), []
        while len(times) < 9:
            top, left = rng.integers(0, np.subtract(image.shape, 80))
            template = image[top : top + 80, left : left + 80].copy()
            if template.std() < 15:
                continue
            whole = partial(gpuncc.Matcher(template, workers=1).locate, frame)
            calls = [partial(whole, exhaustive=False), whole, partial(opencv_best, frame, template)]
            if not tuple(calls[0]().index) == tuple(whole().index) == calls[2]():
                raise AssertionError(f"{name}: the searches differ at {top}, {left}")
            # Run in a row, the fast search finds the frame and its own code in cache.
            times.append(interleaved(calls, seconds=0) + interleaved(calls[:1], seconds=0))
        fast, whole, peer, repeated = np.transpose(times)
        ratios = (
            f"{np.median(x):.0f}x ({min(x):.0f} to {max(x):.0f})"
            for x in (peer / fast, peer / repeated)
        )
        yield name, deviation, *(f"{1e3 * np.median(x):.2f}" for x in (fast, whole, peer)), *ratios


def accuracy() -> Iterator[Row]:
    """A photograph is turned and scaled about the template's centre, by a quintic spline."""
    rng, middle = np.random.default_rng(17), np.array([159.5, 159.5])
    for name, image, center, side in (
        ("camera", data.camera(), (170, 260), 96),
        ("astronaut", data.astronaut()[..., 1], (130, 225), 128),
    ):
        top, left = np.subtract(center, side // 2)
        finder = gpuncc.PoseMatcher(image[top : top + side, left : left + side], scales=(0.7, 1.4))
        spline, errors = ndimage.spline_filter(image, 5, mode="mirror"), []
        for _ in range(25):
            angle, scale = rng.uniform(-180, 180), rng.uniform(0.7, 1.4)
            place, (s, c) = (
                middle + rng.uniform(-20, 20, 2),
                np.sin(np.radians([angle, angle + 90])),
            )
            back = np.array([[c, s], [-s, c]]) / scale
            offset = np.subtract(center, 0.5) - back @ place
            frame = ndimage.affine_transform(
                spline, back, offset, (320, 320), order=5, mode="mirror", prefilter=False
            )
            pose = finder.locate(noisy(frame, 5, rng))
            moved, turned = np.linalg.norm(pose.center - place), turn_between(pose.angle, angle)
            errors.append((moved, turned, 100 * abs(pose.scale / scale - 1)))
        yield name, side, len(errors), *(f"{x:.3f}" for x in np.max(errors, axis=0))


def misses() -> Iterator[Row]:
    """Templates of 16² to 90², in their frame after a sub-pixel shift and any amount of noise."""
    rng = np.random.default_rng(18)
    text = np.full((512, 512), 255, np.uint8)
    for line in range(14, 512, 14):
        words = "".join(rng.choice(list("abcdefghijklmnopqrstuvwxyz     "), 90))
        cv2.putText(text, words, (0, line), cv2.FONT_HERSHEY_SIMPLEX, 0.4, 0)
    kinds = {
        "text": [text, cv2.resize(data.page(), None, fx=2, fy=2, interpolation=cv2.INTER_CUBIC)],
        "texture": [data.brick(), data.grass(), data.gravel()],
        "photographs": [data.camera(), data.astronaut()[..., 1], data.moon()],
        "noise": [rng.integers(0, 256, (512, 512), np.uint8)],
    }
    for name, images in kinds.items():
        tried, missed = Counter[bool](), Counter[bool]()
        while tried.total() < 250:
            image, (h, w) = images[rng.integers(len(images))], rng.integers(16, 91, 2)
            top, left = rng.integers(0, np.subtract(image.shape, (h, w)))
            template = image[top : top + h, left : left + w]
            if template.std() < 1:
                continue
            shift = np.column_stack([np.eye(2), rng.uniform(-0.5, 0.5, 2) * rng.integers(2)])
            moved = cv2.warpAffine(image, shift, image.shape[::-1], borderMode=cv2.BORDER_REFLECT)
            frame = noisy(moved, template.std() * 2 * rng.random() ** 2, rng)
            matcher = gpuncc.Matcher(template, workers=1)
            fast, whole = (matcher.locate(frame, exhaustive=e).score for e in (False, True))
            tried[bool(whole > 0.7)] += 1
            missed[bool(whole > 0.7)] += bool(abs(fast - whole) > 1e-4)
        yield name, *(f"{missed[good]} of {tried[good]}" for good in (True, False))


TABLES = {
    parts: (
        "scene",
        "parts",
        "worst difference",
        "ours, ms",
        "matchTemplate, ms",
        "ours, in calls",
    ),
    locate: (
        "frame",
        "noise",
        "coarse to fine, ms",
        "exhaustive",
        "OpenCV",
        "ratio: median (range)",
        "the same, run in a row",
    ),
    accuracy: ("photograph", "template", "poses", "worst px", "worst degrees", "worst % of scale"),
    misses: ("templates from", "missed, score over 0.7", "missed, lower scores"),
}

if __name__ == "__main__":
    cv2.setNumThreads(1)
    print(processor())
    for rows, header in TABLES.items():
        if rows.__name__ in (sys.argv[1:] or [rows.__name__]):
            print_table(header, rows())
