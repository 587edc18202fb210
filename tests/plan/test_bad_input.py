"""Each mistake raises the right kind of error, which names the argument and what would work."""

import tracemalloc

import numpy as np
import pytest

import gpuncc

FRAMES = np.arange(2 * 9 * 11, dtype=np.float32).reshape(2, 9, 11) % 7
TEMPLATE = np.eye(3, 4, dtype=np.float32)
MAPS = (2, 7, 8)
COLOUR = {"frames": np.ones((9, 11, 3)), "template": np.arange(36).reshape(3, 4, 3)}


def holding(array, value):
    array = array.copy()
    array[..., 1, 1] = value
    return array


BAD_VALUES = [
    ({"mode": "wide"}, "mode must be one of 'valid', 'same', 'full', but got 'wide'"),
    ({"mode": None}, "mode must be one of .* but got None"),
    ({"boundary": "wrap"}, "boundary must be one of 'zeros', 'omit', but got 'wrap'"),
    ({"method": "fft"}, "method must be one of .*'kaso'.* but got 'fft'"),
    ({"part": "imag"}, "part must be one of .*'abs'.* but got 'imag'"),
    ({"nan_policy": "skip"}, "nan_policy must be one of .*'omit'.* but got 'skip'"),
    ({"ndim": 0}, "ndim must be an integer from 1 to 3, but got 0"),
    ({"ndim": 4}, "ndim must be an integer from 1 to 3, but got 4"),
    ({"ndim": 3}, r"template has shape \(3, 4\), but needs at least 3 axes; lower ndim"),
    ({"min_overlap": 1.5}, "min_overlap must be a number from 0 to 1, but got 1.5"),
    ({"min_overlap": np.nan}, "min_overlap must be a number from 0 to 1, but got nan"),
    ({"channel_axis": 2}, "channel_axis must be .* -1, but got 2"),
    ({"channel_axis": -3}, "channel_axis must be from -2 to -1 .* but got -3"),
    ({"dtype": np.int32}, "dtype must be float32 or float64, but got .*int32"),
    ({"dtype": "float16"}, "dtype must be float32 or float64, but got 'float16'"),
    ({"device": "gpu"}, "device must be 'cpu', 'cuda' or 'cuda:N', but got 'gpu'"),
    ({"workers": 0}, "workers must be an integer of at least 1, but got 0"),
    ({"max_memory": 5}, "max_memory .*bytes.* at least .* but got 5"),
    ({"template": 3.0}, r"template has shape \(\), but needs at least 1"),
    ({"template": np.ones((3, 0))}, r"template is empty \(shape \(3, 0\)\)"),
    ({"template": np.ones((2, 2, 2, 2))}, r"template has shape \(2, 2, 2, 2\).* pass ndim"),
    ({"template": [[1, 2], [3]]}, "template is ragged"),
    ({"template": np.eye(10)}, r"template \(10, 10\) is larger than the frames \(9, 11\).* swap"),
    ({"frames": [[1, 2], [3]]}, "frames is ragged"),
    ({"frames": np.ones(20)}, r"frames has shape \(20,\), .* at least 2 axes; pass ndim"),
    ({"frames": np.ones((0, 5)), "mode": "full"}, r"frames has shape \(0, 5\); every searched"),
    ({"frames": np.ones((9, 11, 3))}, "look like colour.*channel_axis=-1"),
    (
        {"template": np.stack([TEMPLATE] * 3), "ndim": 2},
        r"frames \(2,\) and template \(3,\) do not",
    ),
    (COLOUR | {"frames": np.ones((9, 11, 4)), "channel_axis": -1}, "4 channels .* template has 3"),
    ({"mask": np.ones((4, 3))}, r"mask has shape \(4, 3\), but needs .* \(3, 4\)"),
    (COLOUR | {"mask": np.ones((3, 4, 3)), "channel_axis": -1}, r"mask has shape .* \(3, 4\)"),
    ({"mask": -TEMPLATE}, "mask has a negative or non-finite weight; weights must be 0 or more"),
    ({"mask": holding(TEMPLATE, np.nan)}, "mask has a negative or non-finite weight"),
    ({"mask": TEMPLATE > 5}, "mask is all zero.* True where a sample counts"),
    ({"frame_mask": np.ones((11, 9), bool)}, r"frame_mask has shape \(11, 9\).* \(2, 9, 11\)"),
    ({"frame_mask": np.ones((1, 2, 9, 11), bool)}, "frame_mask has shape .* must broadcast"),
    ({"frames": holding(FRAMES, np.inf), "nan_policy": "raise"}, "frames hold NaN .*'omit'"),
    ({"template": holding(TEMPLATE, np.nan), "nan_policy": "raise"}, "template holds NaN .*'omit'"),
]

BAD_KINDS = [
    ({"mode": 1}, "mode must be one of .* but got 1"),
    ({"demean": "no"}, "demean must be True or False, but got 'no'"),
    ({"ndim": 2.0}, "ndim must be an integer .* but got 2.0"),
    ({"workers": True}, "workers must be an integer .* but got True"),
    ({"min_overlap": "half"}, "min_overlap must be a number .* but got 'half'"),
    ({"dtype": "precise"}, "dtype must be float32 or float64, but got 'precise'"),
    ({"device": 0}, "device must be 'cpu', 'cuda' or 'cuda:N', but got 0"),
    ({"max_memory": "2GB"}, "max_memory .*bytes.* but got '2GB'"),
    ({"channels_axis": -1}, "unknown option 'channels_axis'; did you mean 'channel_axis'"),
    ({"frames": "frames.npy"}, "frames must hold numbers .* got str .* gpuncc.read"),
    ({"frames": None}, "frames must hold numbers .* got NoneType"),
    ({"frames": iter(FRAMES)}, "frames must hold numbers .* got iterator"),
    ({"frames": FRAMES.astype("m8[s]")}, "frames must hold numbers .* timedelta64"),
    ({"template": TEMPLATE.astype(object)}, "template must hold numbers .* object"),
    ({"template": np.zeros((3, 4), "f4,f4")}, "template must hold numbers"),
    ({"mask": TEMPLATE * 1j}, "mask must hold booleans or non-negative weights, but it is complex"),
    ({"frame_mask": FRAMES}, "frame_mask must be boolean.* float32; pass frame_mask != 0"),
]


@pytest.mark.parametrize("call", ["scores", "locate", "find"])
@pytest.mark.parametrize(
    ("error", "change", "message"),
    [(ValueError, *case) for case in BAD_VALUES] + [(TypeError, *case) for case in BAD_KINDS],
    ids=lambda value: "+".join(value) if isinstance(value, dict) else "",
)
def test_a_mistake_is_explained(call, error, change, message):
    options = {"frames": FRAMES, "template": TEMPLATE} | change
    arguments = {name: options.pop(name, None) for name in ("frames", "frame_mask")}
    arguments |= {"threshold": 0.5} if call == "find" else {}
    with pytest.raises(error, match=message):
        getattr(gpuncc.Matcher(**options), call)(**arguments)


@pytest.mark.parametrize(("value", "error"), [("parabola", ValueError), (True, TypeError)])
def test_a_wrong_subpixel(value, error):
    with pytest.raises(error, match=f"subpixel must be one of None, 'fit', 'refine'.* {value!r}"):
        gpuncc.Matcher(TEMPLATE).locate(FRAMES, subpixel=value)


def test_options_are_keyword_only():
    with pytest.raises(TypeError, match="positional"):
        gpuncc.ncc(FRAMES, TEMPLATE, "same")


@pytest.mark.parametrize(
    ("out", "error", "message"),
    [
        (np.zeros((7, 8), "f4"), ValueError, r"out has shape \(7, 8\), .* \(2, 7, 8\)"),
        (np.zeros(MAPS), TypeError, "out has dtype float64, but the result is float32; .* dtype"),
        (np.broadcast_to(np.float32(0), MAPS), ValueError, "out is read-only"),
        (np.zeros(MAPS).tolist(), TypeError, "out must be a writable array .*list"),
    ],
    ids=["shape", "dtype", "read-only", "list"],
)
def test_a_wrong_out_is_left_alone(out, error, message):
    with pytest.raises(error, match=message):
        gpuncc.ncc(FRAMES, TEMPLATE, out=out)
    assert not np.any(out)


def test_out_may_not_be_the_frames():
    frames = FRAMES.copy()
    with pytest.raises(ValueError, match="out shares memory with frames"):
        gpuncc.ncc(frames, TEMPLATE, mode="same", out=frames[::-1])
    np.testing.assert_array_equal(frames, FRAMES)


class Untouchable:
    """A stack on disk that is far larger than any memory."""

    dtype = np.dtype(np.uint8)

    def __init__(self, *shape):
        self.shape = shape

    def __getitem__(self, index):
        raise AssertionError("the frames were read")


@pytest.mark.parametrize(
    "frames",
    [Untouchable(10**6, 10**4, 10**4), np.broadcast_to(np.uint8(1), (10**6, 10**4, 10**4))],
    ids=["stack", "array"],
)
def test_a_result_that_cannot_fit_is_refused_before_any_work(frames):
    gpuncc.ncc(FRAMES.astype(np.uint8), TEMPLATE)
    size = 10**6 * (10**4 - 2) * (10**4 - 3) * 4
    tracemalloc.start()
    try:
        with pytest.raises(MemoryError, match=rf"363.6 TiB \({size:,} bytes\).* use locate"):
            gpuncc.ncc(frames, TEMPLATE)
        assert tracemalloc.get_traced_memory()[1] < 2**24
    finally:
        tracemalloc.stop()


def test_too_many_matches_to_hold():
    with pytest.raises(MemoryError, match=r"needs .* TiB"):
        gpuncc.Matcher(TEMPLATE).locate(Untouchable(10**12, 9, 11))


def test_a_memory_limit_too_small_for_one_window_names_one_that_works(rng):
    frame = rng.random((400, 400))
    with pytest.raises(MemoryError, match="raise max_memory to") as caught:
        gpuncc.ncc(frame, frame, max_memory=2000)
    enough = int(str(caught.value).split()[-3].replace(",", ""))
    assert gpuncc.ncc(frame, frame, max_memory=enough) == pytest.approx(1, abs=1e-9)


def test_a_gpu_that_is_not_there_is_never_a_silent_fallback():
    with pytest.raises((RuntimeError, ValueError), match=r"cuda:99.{20}"):
        gpuncc.ncc(FRAMES, TEMPLATE, device="cuda:99")


def test_a_matcher_still_works_after_an_error():
    matcher = gpuncc.Matcher(TEMPLATE, nan_policy="raise")
    expected = matcher.scores(FRAMES)
    with pytest.raises(ValueError, match="frames hold NaN"):
        matcher.scores(holding(FRAMES, np.nan))
    np.testing.assert_array_equal(matcher.scores(FRAMES), expected)
