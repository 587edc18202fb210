"""The portable engine on a device that offers the array API and nothing more."""

import inspect
from collections import Counter

import array_api_strict as xp
import numpy as np
import pytest

import gpuncc
from gpuncc._backend import Place
from gpuncc._engines.portable.scores import PortableScorer
from tests.cases import DTYPES, METHODS, hard_case, noise, option_case
from tests.oracle import assert_keeps_promise, oracle

DEVICE = xp.Device("device1")
Array = type(xp.asarray(0))
READS = ("__bool__", "__int__", "__float__", "__complex__", "__index__", "to_device", "__dlpack__")


def put(array):
    return xp.asarray(array, device=DEVICE)


def fetch(array):
    assert array.device == DEVICE
    return Place.of(array).to_host(array)


@pytest.fixture(autouse=True)
def _no_shapes_that_depend_on_data():
    """On a real device, each such shape is a hidden read-back."""
    with xp.ArrayAPIStrictFlags(boolean_indexing=False, data_dependent_shapes=False):
        yield


@pytest.fixture
def calls(monkeypatch):
    """Counts the array library's functions and methods by name, less those that it calls itself."""
    counts, depth = Counter(), [0]

    def count(owner, name, function):
        def counting(*arguments, **keywords):
            counts[name] += depth[0] == 0
            depth[0] += 1
            try:
                return function(*arguments, **keywords)
            finally:
                depth[0] -= 1

        monkeypatch.setattr(owner, name, counting)

    for owner in (xp, xp.fft, Array):
        for name, value in list(vars(owner).items()):
            if inspect.isfunction(value) and name != "__new__":
                count(owner, name, value)
    return counts


@pytest.mark.filterwarnings("ignore:.*template is flat")
@pytest.mark.parametrize("seed", range(45))
def test_every_option(seed):
    case = option_case(seed, hard=seed % 2 == 1)
    options = {k: put(v) if isinstance(v, np.ndarray) else v for k, v in case.options.items()}
    frame_mask, frames = options.pop("frame_mask", None), put(case.frames)
    matcher = gpuncc.Matcher(put(case.template), method=METHODS[seed % 5], **options)
    expected = case.expected()
    assert_keeps_promise(fetch(matcher.scores(frames, frame_mask=frame_mask)), expected)
    ranked = abs(expected) if options["part"] == "complex" else expected
    best = np.fmax.reduce(ranked, axis=tuple(range(-options["ndim"], 0)))
    assert_keeps_promise(fetch(matcher.locate(frames, frame_mask=frame_mask).score), best)


@pytest.mark.parametrize("dtype", [name for name in DTYPES if name != "float16"])
def test_hard_frames_of_every_dtype(dtype):
    case = hard_case(1, dtype)
    assert_keeps_promise(fetch(gpuncc.ncc(put(case.frames), put(case.template))), case.expected())


def test_the_options_that_change_no_score(rng):
    frames, template = noise(rng, (3, 20, 30)), noise(rng, (4, 5))
    expected, right = oracle(frames, template), gpuncc.Matcher(template).locate(frames)
    for options in (
        {"max_memory": 200_000},
        {"device": "cpu"},
        {"nan_policy": "raise", "workers": 1},
    ):
        matcher, out = gpuncc.Matcher(template, **options), put(np.zeros(expected.shape, "f4"))
        assert matcher.scores(put(frames), out=out) is out
        assert_keeps_promise(fetch(out), expected)
        position = fetch(matcher.locate(put(frames)).position)
        np.testing.assert_allclose(position, right.position, atol=1e-3)


def test_a_device_without_float64_is_refused():
    frames = xp.ones(9, dtype=xp.float32, device=xp.Device("no_float64"))
    with pytest.raises(TypeError, match="has no float64"):
        gpuncc.ncc(frames, [1, 2, 4])


OPTIONS = [
    {},
    {"mask": np.array([1, 0, 1, 0.5, 1]), "nan_policy": "raise"},
    {"mode": "same", "boundary": "omit", "nan_policy": "omit", "part": "complex"},
]


@pytest.mark.parametrize("options", OPTIONS, ids=["plain", "masked", "missing"])
@pytest.mark.parametrize("call", ["scores", "locate"])
def test_one_scalar_is_read_for_each_chunk(calls, monkeypatch, rng, method, call, options):
    scores = PortableScorer.scores
    monkeypatch.setattr(PortableScorer, "scores", lambda *a: calls.update(["chunk"]) or scores(*a))
    frames = noise(rng, (6, 40), "float64")
    # This one needs repairs.
    frames[4, :20] += 1e12
    matcher = gpuncc.Matcher(noise(rng, 5), method=method, max_memory=40_000, **options)
    frames = put(frames)
    calls.clear()
    getattr(matcher, call)(frames)
    assert calls["searchsorted"] > 0
    assert 1 < calls["chunk"] == sum(calls[name] for name in READS)


@pytest.mark.parametrize("options", OPTIONS, ids=["plain", "masked", "missing"])
@pytest.mark.parametrize("call", ["scores", "locate"])
def test_array_calls_do_not_depend_on_the_number_of_frames(calls, rng, method, call, options):
    def count(frames):
        matcher = gpuncc.Matcher(noise(rng, 5), method=method, **options)
        frames = put(noise(rng, (frames, 24)))
        calls.clear()
        getattr(matcher, call)(frames)
        return +calls

    few = count(4)
    assert few.total() > 100
    assert count(400) == few
