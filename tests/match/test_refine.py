"""subpixel="refine", through Matcher.locate."""

import tracemalloc

import array_api_strict as strict
import numpy as np
import pytest

import gpuncc
from tests.tasks.displacement.speckle import rms, speckle

SIZES = {1: (160, 48), 2: (56, 20), 3: (30, 10)}
TARGET = 0.005


def scene(ndim=2, count=6, band=0.25, seed=0, window=None, **kind):
    """Frames, a template from the middle, and its true position in each frame."""
    n, m = SIZES[ndim][0], window or SIZES[ndim][1]
    shifts = np.random.default_rng(seed).uniform(-1.5, 1.5, (count, ndim))
    still, *frames = speckle(seed, (n,) * ndim, [np.zeros(ndim), *shifts], band, **kind)
    corner = (n - m) // 2
    return np.array(frames), still[(slice(corner, corner + m),) * ndim].copy(), corner + shifts


def refined(frames, template, frame_mask=None, **options):
    matcher = gpuncc.Matcher(template, method="lewis", **options)
    return matcher.locate(frames, frame_mask=frame_mask, subpixel="refine").position


@pytest.mark.parametrize("band", [0.1, 0.2, 0.3, 0.4])
@pytest.mark.parametrize("odd", [0, 1])
@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_speckle_of_any_grain(ndim, odd, band):
    frames, template, truth = scene(ndim, band=band, window=SIZES[ndim][1] + odd)
    assert rms(refined(frames, template) - truth) <= TARGET


def test_a_long_window():
    frames, template, truth = scene(1, window=140)
    assert rms(refined(frames, template) - truth) <= TARGET


@pytest.mark.parametrize("corner", [(0, 0), (0, 17), (36, 36), (12, 36), (9, 9)])
def test_an_exact_copy_stays_put(rng, corner):
    frame = rng.standard_normal((56, 56))
    template = frame[corner[0] : corner[0] + 20, corner[1] : corner[1] + 20]
    np.testing.assert_allclose(refined(frame, template), corner, rtol=0, atol=1e-3)


@pytest.mark.parametrize("shift", [(0.3, 0.4), (-0.3, 0.2), (-0.4, -0.25)])
@pytest.mark.parametrize("flip", [False, True])
def test_peaks_in_a_corner(shift, flip):
    still, moved = speckle(1, (64, 64), [(0, 0), shift])[:, :40, :40]
    template, truth = still[:20, :20], np.array(shift)
    if flip:
        moved, template, truth = moved[::-1, ::-1], template[::-1, ::-1], 20 - truth
    np.testing.assert_allclose(refined(moved, template), truth, rtol=0, atol=TARGET)


@pytest.mark.parametrize("boundary", ["zeros", "omit"])
@pytest.mark.parametrize("mode", ["same", "full"])
def test_a_window_partly_outside(mode, boundary):
    frames, template, truth = scene()
    position = refined(frames[:, 22:, :35], template, mode=mode, boundary=boundary)
    assert rms(position - (truth - [22, 0])) <= TARGET


@pytest.mark.parametrize(
    "convert",
    [
        lambda x: x * 1e-300,
        lambda x: x * 1e306,
        lambda x: x + 1e10,
        lambda x: (x * 1e-30).astype(np.float32),
        lambda x: (x * 3000 + 30000).astype(np.uint16),
        lambda x: (x * 3000).astype(np.int64) + 2**62,
        lambda x: x.astype(">f8"),
    ],
)
def test_any_scale_and_offset(convert):
    frames, template, truth = scene()
    assert rms(refined(convert(frames), convert(template)) - truth) <= TARGET
    assert rms(refined(convert(frames), 5 + template / 7) - truth) <= TARGET


def test_without_demeaning():
    frames, template, truth = scene()
    assert rms(refined(3 * (frames + 2), template + 2, demean=False) - truth) <= TARGET


@pytest.mark.parametrize(("part", "gain"), [("real", 2), ("abs", 1j - 1), ("complex", -3j)])
def test_complex_data(part, gain):
    frames, template, truth = scene(complex_values=True)
    assert rms(refined(gain * frames + (5 - 2j), template, part=part) - truth) <= TARGET


def test_a_real_template_in_complex_or_negated_frames():
    frames, template, truth = scene()
    assert rms(refined(-frames, template, part="abs") - truth) <= TARGET
    assert rms(refined(1j * frames, template, part="abs") - truth) <= TARGET


@pytest.mark.parametrize("axis", [-1, -2, -3])
def test_channels_each_have_their_own_mean(axis):
    frames, template, truth = scene(complex_values=True)
    frames = np.stack([frames.real + 100, frames.imag - 7], axis)
    template = np.stack([template.real, template.imag + 50], axis)
    assert rms(refined(frames, template, channel_axis=axis) - truth) <= TARGET


def test_masked_samples_of_the_template_take_no_part(rng):
    frames, template, truth = scene()
    mask = rng.random(template.shape) * (np.arange(20) > 6)
    template[:, :7] = 1e9
    assert rms(refined(frames, template, mask=mask) - truth) <= TARGET


@pytest.mark.parametrize("steps", [(1, 1), (1, 0), (0, 1)], ids=["chequered", "rows", "columns"])
def test_a_mask_that_leaves_a_sample_no_neighbour(steps):
    frames, template, truth = scene()
    mask = np.tensordot(steps, np.indices(template.shape), 1) % 2 == 0
    assert rms(refined(frames, np.where(mask, template, 1e9), mask=mask) - truth) <= TARGET


@pytest.mark.parametrize(("gain", "part"), [(3, "real"), (1j - 2, "abs")])
@pytest.mark.parametrize(("ndim", "axis"), [(2, 0), (2, 1), (3, 0)])
def test_a_template_one_sample_thick(ndim, axis, gain, part):
    window = {2: 40, 3: 16}[ndim]
    frames, template, truth = scene(ndim, window=window, band=0.2, complex_values=part == "abs")
    thin = np.take(template, [0], axis)
    assert rms(refined(gain * frames + 40, thin, part=part) - truth) <= TARGET


@pytest.mark.parametrize("how", ["frame_mask", "np.ma", "omit"])
def test_missing_samples_take_no_part(rng, how):
    frames, template, truth = scene()
    present = rng.random(frames.shape[1:]) > 0.03
    present[20:27, 24:31] = False
    spoiled = np.where(present, frames, np.nan if how == "omit" else 1e9)
    position = {
        "frame_mask": lambda: refined(spoiled, template, present),
        "np.ma": lambda: refined(np.ma.masked_greater(spoiled, 1e8), template),
        "omit": lambda: refined(spoiled, template, nan_policy="omit"),
    }[how]()
    assert rms(position - truth) <= TARGET


@pytest.mark.parametrize("value", [np.nan, np.inf, 1e7])
def test_a_bad_sample_beside_the_window(value):
    frames, template, truth = scene()
    for frame, position in zip(frames, truth, strict=True):
        frame[round(position[0]) - 2, 28] = value
    assert rms(refined(frames, template) - truth) <= TARGET


@pytest.mark.parametrize("direction", [(0, 1), (1, 1)])
def test_stripes_are_refined_across_and_left_alone_along(direction):
    across = np.tensordot(direction, np.indices((40, 40)), 1)
    still, moved = speckle(2, (128,), [(0,), (0.3,)], 0.15)[:, across]
    matcher = gpuncc.Matcher(still[10:30, 10:30], method="lewis")
    fitted, position = (matcher.locate(moved, subpixel=s).position for s in ("fit", "refine"))
    assert (position - 10) @ direction == pytest.approx(0.3, abs=TARGET)
    assert (position - fitted) @ [direction[1], -direction[0]] == pytest.approx(0, abs=0.01)


def test_oblique_stripes_draw_no_match_along_them(rng):
    angle, wave = rng.uniform(0, np.pi, (60, 1, 1)), rng.uniform(0.6, 1.2, (3, 60, 1, 1))
    (y, x), phase = np.indices((44, 44)), rng.uniform(0, 6, wave.shape)
    across = np.cos(angle) * y + np.sin(angle) * x
    still, moved = (np.sin(wave * (across - by) + phase).sum(axis=0) for by in (0, 0.3))
    matcher = gpuncc.Matcher(still[:, 12:32, 12:32], ndim=2, method="lewis")
    fitted, position = (matcher.locate(moved, subpixel=s).position for s in ("fit", "refine"))
    down, right = (position - fitted).T
    assert abs(down * np.sin(angle.ravel()) - right * np.cos(angle.ravel())).max() < 0.1


def test_noise_draws_no_peak_towards_the_half_samples(rng):
    still, moved = speckle(3, (96, 96), [(0, 0), (0.2, -0.2)], 0.1)
    frames = moved + 0.4 * rng.standard_normal((60, 96, 96))
    error = refined(frames, still[24:72, 24:72]) - [24.2, 23.8]
    assert abs(error.mean(axis=0)).max() < 0.015


@pytest.mark.parametrize("noisy", [0, 1], ids=["template", "frame"])
def test_noise_on_either_side_costs_little_more_than_it_must(rng, noisy):
    pairs = np.array([speckle(seed, (40, 40), [(0, 0), (0.2, -0.3)], 0.08) for seed in range(150)])
    pairs /= pairs.std()
    slopes = np.gradient(pairs[:, 0], axis=(1, 2))
    # Cramér and Rao's bound, for a shift with a gain and an offset.
    columns = np.stack([*slopes, pairs[:, 0], np.ones((150, 40, 40))], -1)[:, 10:30, 10:30]
    columns = columns.reshape(150, -1, 4)
    variances = np.linalg.inv(columns.swapaxes(1, 2) @ columns).diagonal(axis1=1, axis2=2)[:, :2]
    pairs[:, noisy] += 0.3 * rng.standard_normal((150, 40, 40))
    error = refined(pairs[:, 1], pairs[:, 0, 10:30, 10:30], ndim=2) - [10.2, 9.7]
    assert rms(error / np.sqrt(variances)) < 1.05 * 0.3


@pytest.mark.parametrize("middle", ["speckle", "flat", "masked"])
def test_a_template_nearly_as_large_as_the_frame(middle):
    still, moved = speckle(4, (380, 380), [(0, 0), (1.3, -0.4)])
    mask = np.ones((376, 376))
    if middle == "flat":
        still[100:280, 100:280] = moved[100:280, 100:280] = 0
    mask[100:280, 100:280] = middle != "masked"
    position = refined(moved, still[2:-2, 2:-2], mask=mask)
    np.testing.assert_allclose(position, [3.3, 1.6], rtol=0, atol=TARGET)


def test_unrelated_frames_stay_within_a_sample_and_lost_ones_stay_nan(rng):
    frames = rng.standard_normal((40, 24, 24))
    frames[3], frames[7] = 1, np.nan
    matcher = gpuncc.Matcher(rng.standard_normal((5, 4)), method="lewis")
    match = matcher.locate(frames, subpixel="refine")
    assert np.flatnonzero(np.isnan(match.position).any(axis=1)).tolist() == [3, 7]
    assert np.nanmax(abs(match.position - match.index)) <= 1


def test_a_row_depends_on_no_other_and_on_no_thread(rng):
    frames, template, _ = scene(count=150)
    frames[::7, 26, 26] = np.nan
    frames += 0.1 * rng.standard_normal(frames.shape)
    options = {"nan_policy": "omit", "dtype": "float64"}
    together = refined(frames, template, workers=3, **options)
    backwards = refined(frames[::-1], template, workers=1, **options)
    np.testing.assert_allclose(together, backwards[::-1], rtol=0, atol=1e-11)


def test_every_template_in_every_frame():
    frames, template, truth = scene(count=3)
    bank = np.stack([template[:15, :15], template[5:, 3:18]])
    expected = truth[:, None] + [[0, 0], [5, 3]]
    assert rms(refined(frames[:, None], bank, ndim=2) - expected) <= TARGET
    assert rms(refined(frames[:2], bank, ndim=2) - expected[[0, 1], [0, 1]]) <= TARGET


def test_a_lazy_stack_is_read_only_near_the_match():
    class Stack:
        def __getitem__(self, index):
            sizes.append(frames[index].size)
            return frames[index]

    frames, template, truth = scene()
    stack, sizes = Stack(), []
    stack.shape, stack.dtype = frames.shape, frames.dtype
    assert rms(refined(stack, template) - truth) <= TARGET
    assert sizes[-len(frames) :] == [(20 + 16) ** 2] * len(frames)


@pytest.mark.parametrize("complex_values", [False, True])
def test_on_another_device(complex_values):
    frames, template, truth = scene(complex_values=complex_values)
    frames, device = frames[:, 14:], strict.Device("device1")
    present = np.arange(56) != 30
    position = refined(strict.asarray(frames, device=device), template, present, mask=template != 0)
    assert position.device == device
    on_host = np.from_dlpack(position.to_device(strict.Device("CPU_DEVICE")))
    assert rms(on_host - (truth - [14, 0])) <= TARGET


def test_torch_tensors():
    torch = pytest.importorskip("torch")
    frames, template, truth = scene()
    position = refined(torch.from_numpy(frames), torch.from_numpy(template))
    assert isinstance(position, torch.Tensor)
    assert rms(position.numpy() - truth) <= TARGET


@pytest.mark.parametrize("ndim", [1, 2, 3])
def test_scratch_stays_within_max_memory(ndim):
    frames, template, truth = scene(ndim, count={1: 400, 2: 60, 3: 4}[ndim])
    frames[(slice(None), *[SIZES[ndim][0] // 2] * ndim)] = np.nan
    limit = 2**23
    tracemalloc.start()
    position = refined(frames, template, nan_policy="omit", max_memory=limit)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak <= limit
    assert rms(position - truth) <= TARGET
