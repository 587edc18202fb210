"""Seeded generators of test cases, shared by the tests of every engine."""

from typing import NamedTuple

import numpy as np

from tests.oracle import oracle

METHODS = ["auto", "kaso", "lewis", "direct", "luo"]
DTYPES = [
    "bool",
    "uint8",
    "int8",
    "uint16",
    "int16",
    "uint32",
    "int32",
    "uint64",
    "int64",
    "float16",
    "float32",
    "float64",
    "complex64",
    "complex128",
]


class Case(NamedTuple):
    frames: np.ndarray
    template: np.ndarray
    options: dict

    def expected(self):
        options = {k: v for k, v in self.options.items() if k != "dtype"}
        return oracle(self.frames, self.template, **options)


def noise(rng, shape, dtype="float32"):
    dtype = np.dtype(dtype)
    if dtype.kind in "ui":
        return rng.integers(max(np.iinfo(dtype).min, -100), 100, shape).astype(dtype)
    values = rng.standard_normal(shape)
    if dtype.kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values > 0 if dtype.kind == "b" else values.astype(dtype)


def random_shapes(rng, ndim):
    """A frame's shape and a template's: odd, prime, one sample thick or as large as the frame."""
    longest = {1: 400, 2: 70, 3: 19}[ndim]
    frame = [int(n) for n in rng.integers(2, longest, ndim)]
    window = [int(rng.choice([1, n, *rng.integers(1, min(n, longest // 4) + 1, 6)])) for n in frame]
    window[-1] = max(window[-1], 2)
    return tuple(frame), tuple(window)


def _region(rng, shape):
    corners = [np.sort(rng.integers(0, n + 1, 2)) for n in shape]
    return tuple(slice(a, b + 1) if rng.random() < 0.7 else slice(None) for a, b in corners)


def hard_frame(rng, shape, dtype):
    """Scales, offsets, steps, spikes, periodic patterns, and flat and nearly flat regions."""
    dtype = np.dtype(dtype)
    if dtype.kind == "c":
        part = np.finfo(dtype).dtype
        real = hard_frame(rng, shape, part)
        frame = real.astype(dtype)
        frame.imag = hard_frame(rng, shape, part) if rng.random() < 0.5 else real[..., ::-1]
        return frame
    if dtype.kind == "b":
        return hard_frame(rng, shape, "uint8") > 127
    digits = np.finfo(dtype).precision + 1 if dtype.kind == "f" else np.log10(np.iinfo(dtype).max)

    def loud():
        return np.longdouble(10) ** rng.uniform(0, digits) * rng.choice([-1, 1])

    frame = rng.standard_normal(shape).astype(np.longdouble) * rng.choice([1, 3])
    for kind in rng.integers(0, 8, rng.integers(1, 5)):
        region = _region(rng, shape)
        spot = tuple(rng.integers(0, n) for n in shape)
        grid = np.indices(shape)
        if kind == 0:
            frame += loud()
        elif kind == 1:
            frame[region] += loud()
        elif kind == 2:
            frame[region] *= loud()
        elif kind == 3:
            frame[spot] = loud()
        elif kind == 4:
            phase = sum(g / rng.choice([2, 3, 4, 8, 16, 7.3, np.inf]) for g in grid)
            wave = np.cos(2 * np.pi * phase)
            frame[region] += (loud() * (wave if rng.random() < 0.5 else np.sign(wave)))[region]
        elif kind == 5:
            frame += loud() * grid[rng.integers(len(shape))] / max(shape)
        else:
            level = rng.choice([0, 0.7, loud()])
            step = max(1, abs(level) * 10.0 ** (1 - digits)) * (kind == 7)
            frame[region] = level + step * (rng.random(shape) < 0.02)[region]
    if dtype.kind in "ui":
        limits = np.iinfo(dtype)
        frame += np.longdouble(rng.choice([0, 0.5, 0.999])) * limits.max
        # Where long doubles are only 64 bits wide, the largest integers round up, out of range.
        top = np.longdouble(limits.max)
        top = top if int(top) == limits.max else np.nextafter(top, 0)
        return np.clip(np.rint(frame), limits.min, top).astype(dtype)
    # Anywhere from the subnormals to the largest finite value.
    limits = np.finfo(dtype)
    peak = max(abs(frame).max(), 1)
    room = np.longdouble(limits.max) / peak
    scale = rng.choice([1, 1, 1, room, np.longdouble(limits.tiny), room ** rng.uniform(-1, 1)])
    with np.errstate(over="ignore"):
        return np.clip(frame * min(scale, room), -limits.max, limits.max).astype(dtype)


def hard_case(seed, dtype, ndim=None):
    """One hard frame, with a template that is cut from it, or is noise, or is hard itself."""
    rng = np.random.default_rng([seed, DTYPES.index(dtype)])
    ndim = ndim or int(rng.choice([1, 2, 2, 3]))
    shape = tuple(
        int(n) for n in rng.integers(*{1: (200, 3000), 2: (30, 90), 3: (10, 22)}[ndim], ndim)
    )
    window = tuple(int(m) for m in rng.integers(2, {1: 100, 2: 14, 3: 6}[ndim], ndim))
    frame = hard_frame(rng, shape, dtype)
    corner = [rng.integers(0, n - m + 1) for n, m in zip(shape, window, strict=True)]
    template = [
        frame[tuple(slice(c, c + m) for c, m in zip(corner, window, strict=True))],
        noise(rng, window, dtype),
        hard_frame(rng, window, dtype),
    ][rng.choice([0, 0, 1, 2])]
    return Case(frame, _not_flat(template), {})


def pattern(rng, shape):
    """A tone, a square wave, stripes of noise or a spike: what makes a transform err most."""
    periods = [np.inf, 2, 3, 4, 5, 6, 7, 8, 16, 32, rng.uniform(2, 40)]
    grid = np.indices(shape)
    tone = np.cos(2 * np.pi * sum(g / rng.choice(periods) for g in grid) + rng.integers(2))
    stripes = rng.standard_normal(max(shape))[grid[rng.integers(len(shape))]]
    spike = np.arange(grid[0].size).reshape(shape) == rng.integers(grid[0].size)
    return [tone, np.sign(tone), stripes, spike][rng.integers(4)]


def loud_pattern_case(seed):
    """float32 noise whose contrast sweeps through the level at which a loud pattern drowns it."""
    rng = np.random.default_rng([seed, 99])
    ndim = int(rng.choice([1, 2, 2, 2, 3]))
    shape = tuple(rng.integers(*{1: (600, 4000), 2: (48, 100), 3: (16, 26)}[ndim], ndim))
    window = tuple(rng.integers(*{1: (101, 200), 2: (10, 20), 3: (5, 8)}[ndim], ndim))
    ramp = np.indices(shape)[rng.integers(ndim)] / max(shape)
    frame = rng.standard_normal(shape) * 30.0**ramp
    region = _region(rng, shape)
    frame[region] += (10 ** rng.uniform(3, 5) * pattern(rng, shape))[region]
    corner = [rng.integers(0, n - m + 1) for n, m in zip(shape, window, strict=True)]
    cut = frame[tuple(slice(c, c + m) for c, m in zip(corner, window, strict=True))]
    template = cut if rng.random() < 0.4 else pattern(rng, window)
    return Case(frame.astype(np.float32), _not_flat(template.astype(np.float32)), {})


def plateau_and_code(rng, shape, window, height=1000):
    """Noise with a plateau, and a random template of a few values, whose roundings all agree.

    Both may be multiplied by one square wave, which moves the plateau to another frequency.
    """
    plateau = np.arange(shape[-1]) < rng.uniform(0.3, 0.7) * shape[-1]
    code = np.digitize(rng.random(window), np.sort(rng.uniform(0.1, 0.9, rng.integers(1, 3))))
    periods = rng.choice([np.inf, np.inf, np.inf, 2, 4], len(shape))

    def wave(size):
        turns = sum(g / period for g, period in zip(np.indices(size), periods, strict=True))
        return np.sign(np.cos(2 * np.pi * turns + 0.5))

    frame = rng.standard_normal(shape) + height * plateau * wave(shape)
    return frame, (code - code.mean()) * wave(window)


def _roomy_shapes(rng):
    """A frame that holds several windows on each axis, and a window with some width."""
    ndim = int(rng.choice([1, 2, 2, 2, 3]))
    shape = tuple(rng.integers(*{1: (1500, 5000), 2: (60, 110), 3: (20, 28)}[ndim], ndim))
    return shape, tuple(rng.integers(*{1: (101, 200), 2: (5, 26), 3: (5, 9)}[ndim], ndim))


def _with_options(rng, frames, window):
    """`frames` has three channels, of which the case may keep only the first."""
    options = {"ndim": len(window), "demean": bool(rng.random() < 0.8)}
    template = noise(rng, (rng.choice([1, 1, 2]), len(frames), *window), frames.dtype)
    if rng.random() < 0.3:
        return Case(frames, template, options | {"channel_axis": -len(window) - 1})
    return Case(frames[0], template[:, 0], options)


def speck_case(seed):
    """Faint specks on a flat ground beside a loud patch, so that their windows need repair."""
    rng = np.random.default_rng([seed, 55])
    (shape, window), dtype = _roomy_shapes(rng), rng.choice(["float32", "float64", "complex64"])
    frames = np.full((3, *shape), rng.choice([0, 0.7]), dtype)
    for _ in range(rng.integers(2, 6)):
        spot = tuple(slice(i, i + rng.integers(1, 4)) for i in rng.integers(0, shape))
        frames[rng.integers(2)][spot] += rng.uniform(0.01, 1)
    loud = tuple(slice(i, i + 4) for i in rng.integers(0, shape))
    frames[0][loud] = 1e4 * noise(rng, frames[0][loud].shape, dtype)
    case = _with_options(rng, frames, window)
    if rng.random() < 0.3:
        case.options["mask"] = rng.random(window) > 0.3
    return case


def wide_range_case(seed):
    """float64 noise whose spreads are lost in plain sums: beside a spike, a step or a loud part."""
    rng = np.random.default_rng([seed, 66])
    shape, window = _roomy_shapes(rng)
    frames = noise(rng, (3, *shape), "float64") + rng.choice([0, 1e9])
    region, loud = (0, *_region(rng, shape)), 10 ** rng.uniform(3.5, 7.5)
    kind = rng.integers(3)
    if kind == 0:
        frames[(0, *rng.integers(0, shape))] += loud
    else:
        frames[region] += loud * (1 if kind == 1 else noise(rng, frames[region].shape, "float64"))
    if rng.random() < 0.4:
        frames[(slice(None), *(slice(0, 2 * m) for m in window))] = frames.flat[0]
    if rng.random() < 0.3:
        frames[(0, *rng.integers(0, shape))] = np.nan
    return _with_options(rng, frames, window)


def _not_flat(template):
    template = template.copy()
    if (template == template.flat[0]).all():
        template.flat[0] = not template.flat[0]
    return template


def option_case(seed, hard=False):
    """A random mix of shapes, broadcasts, dtypes and every option that changes a score.

    A mask may leave a template flat, so callers allow that warning.
    """
    rng = np.random.default_rng([seed, hard, 77])
    ndim = int(rng.choice([1, 2, 2, 3]))
    shape, window = random_shapes(rng, ndim)
    dtype = rng.choice(["float32", "float32", "float64", "uint8", "complex64", "complex128"])
    broadcasts = [((), ()), ((3,), ()), ((), (2,)), ((2,), (2,)), ((2, 1), (3,)), ((2,), (2, 1))]
    batch, bank = [*broadcasts, ((2, 2), (2,))][rng.integers(7)]
    options = {
        "ndim": ndim,
        "mode": str(rng.choice(["valid", "valid", "same", "full"])),
        "boundary": str(rng.choice(["zeros", "zeros", "omit"])),
        "demean": bool(rng.random() < 0.8),
        "part": str(rng.choice(["real", "real", "abs", "complex"])),
        "min_overlap": float(rng.choice([0.3, 0.3, 0, 0.5, 1])),
    }
    channels = (int(rng.integers(1, 4)),) if rng.random() < 0.3 else ()
    frames = noise(rng, batch + channels + shape, dtype)
    if hard:
        for i in np.ndindex(batch + channels):
            frames[i] = hard_frame(rng, shape, dtype)
    template_dtype = dtype if rng.random() < 0.85 else rng.choice(["float32", "complex64"])
    template = noise(rng, bank + channels + window, template_dtype)
    if rng.random() < 0.3:
        weights = rng.random((bank if rng.random() < 0.5 else ()) + window)
        weights[(..., *[0] * ndim)] = 1
        options["mask"] = weights > 0.3 if rng.random() < 0.5 else np.maximum(weights - 0.3, 0)
    if rng.random() < 0.2:
        options["frame_mask"] = rng.random((batch if rng.random() < 0.5 else ()) + shape) > 0.2
        options["frame_mask"][(..., *_region(rng, shape))] = False
    if frames.dtype.kind in "fc" and rng.random() < 0.3:
        frames.flat[rng.integers(0, frames.size, 3)] = [np.nan, np.inf, -np.inf]
        options["nan_policy"] = str(rng.choice(["propagate", "omit"]))
    if rng.random() < 0.2:
        options["dtype"] = str(rng.choice(["float32", "float64"]))
    if channels:
        axis = options["channel_axis"] = int(rng.integers(-ndim - 1, 0))
        frames, template = (np.moveaxis(x, -ndim - 1, axis).copy() for x in (frames, template))
    return Case(frames, template, options)


def peer_failures():
    """Frames on which OpenCV and scikit-image are wrong. The template is frame[40:56, 60:76]."""
    from skimage.data import camera

    photo = camera()[:256, :256].astype(np.float32)
    unit = np.random.default_rng(0).standard_normal((256, 256))
    hot, halves, block = unit.astype(np.float32), unit.astype(np.float32), photo / 255
    hot[150, 150] = 1e7
    halves[:, 128:] *= 1e5
    block[100:180, 100:180] = 0.7
    return {
        "camera": photo,
        "deviation 3 around 30,000": (30000 + 3 * unit).astype(np.float32),
        "camera times 1e-9": photo * np.float32(1e-9),
        "camera times 1e20": photo * np.float32(1e20),
        "one sample of 1e7": hot,
        "right half times 1e5": halves,
        "flat block of 0.7": block,
        "float64 around 1e8": 1e8 + unit,
    }
