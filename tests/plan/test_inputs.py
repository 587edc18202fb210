"""Arrays as people really have them, and a matcher used as people really use one."""

import copy
import os
import pickle
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import gpuncc
from tests.cases import DTYPES, noise, option_case
from tests.oracle import assert_keeps_promise, oracle

both_engines = pytest.mark.parametrize("how", ["auto", "lewis"])


@pytest.fixture
def frames(rng):
    return noise(rng, (3, 20, 24))


@pytest.fixture
def template(frames):
    return frames[1, 5:11, 8:15].copy()


def unaligned(array):
    moved = np.empty(array.nbytes + 1, np.uint8)[1:].view(array.dtype).reshape(array.shape)
    moved[...] = array
    return moved


def in_a_record(array):
    records = np.zeros(array.shape, [("flag", "u1"), ("value", array.dtype)])
    records["value"] = array
    return records["value"]


FORMS = {
    "list": np.ndarray.tolist,
    "tuple of arrays": tuple,
    "buffer": memoryview,
    "Fortran": np.asfortranarray,
    "reversed": lambda x: np.flip(np.flip(x).copy()),
    "every other": lambda x: np.repeat(x, 2, axis=-1)[..., ::2],
    "swapped bytes": lambda x: x.astype(x.dtype.newbyteorder()),
    "unaligned": unaligned,
    "field of a record": in_a_record,
    "read-only": lambda x: np.frombuffer(x.tobytes(), x.dtype).reshape(x.shape),
    "nothing masked": np.ma.array,
}


@both_engines
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_any_form_of_array(rng, frames, template, form, how):
    masks = {"mask": rng.random(template.shape), "frame_mask": rng.random(frames.shape) < 0.9}
    for given in ({}, masks):
        formed = {name: form(mask) for name, mask in given.items()}
        scores = gpuncc.ncc(form(frames), form(template), method=how, **formed)
        assert type(scores) is np.ndarray
        assert scores.dtype.isnative
        assert_keeps_promise(scores, oracle(frames, template, **given))
    match = gpuncc.Matcher(form(template), method=how).locate(form(frames), subpixel="refine")
    np.testing.assert_allclose(match.position[1], [5, 8], atol=1e-3)


def test_a_broadcast_batch(frames, template):
    repeated = np.broadcast_to(frames[0], (4, 20, 24))
    assert_keeps_promise(gpuncc.ncc(repeated, template), oracle(repeated, template))


@both_engines
@pytest.mark.parametrize(
    ("batch", "bank", "result"),
    [((0,), (), (0,)), ((2, 0), (), (2, 0)), ((), (0,), (0,)), ((0, 1), (2,), (0, 2))],
)
def test_an_empty_batch_gives_an_empty_result(rng, batch, bank, result, how):
    matcher = gpuncc.Matcher(noise(rng, (*bank, 3, 4)), ndim=2, method=how)
    frames = noise(rng, (*batch, 9, 9))
    scores = matcher.scores(frames)
    assert (scores.shape, scores.dtype) == ((*result, 7, 6), np.float32)
    for subpixel in (None, "fit", "refine"):
        match = matcher.locate(frames, subpixel=subpixel)
        assert match.position.shape == match.index.shape == (*result, 2)
        assert match.score.shape == match.found.shape == result
    assert matcher.find(frames, threshold=0).batch.shape == (0, len(result))


@pytest.mark.parametrize("dtype", DTYPES)
def test_the_dtype_rule(rng, dtype):
    narrow = ["bool", "uint8", "int8", "uint16", "int16", "float16", "float32", "complex64"]
    expected = np.float32 if dtype in narrow else np.float64
    signal, other = noise(rng, 40, dtype), noise(rng, 40)
    assert gpuncc.ncc(signal, other[:9], method="lewis").dtype == expected
    assert gpuncc.ncc(other, signal[:9], method="lewis").dtype == expected
    assert gpuncc.Matcher(signal[:9], method="lewis").locate(signal).score.dtype == expected


@pytest.mark.parametrize("dtype", ["float32", np.float32, np.dtype("f8"), float])
def test_dtype_overrides_the_rule_and_a_mask_does_not(frames, template, dtype):
    assert gpuncc.ncc(frames, template, mask=np.ones(template.shape)).dtype == np.float32
    assert gpuncc.ncc(frames.astype(float), template, dtype=dtype).dtype == dtype
    scores = gpuncc.ncc(frames, template, dtype=dtype, part="complex")
    assert scores.dtype == np.result_type(dtype, np.complex64)


def test_masked_frames_and_templates(rng, frames, template):
    gaps, holes = rng.random(frames.shape) < 0.2, rng.random(template.shape) < 0.2
    expected = oracle(frames, template, mask=~holes, frame_mask=~gaps)
    frames[gaps], template[holes] = np.nan, np.inf
    frames, template = np.ma.masked_invalid(frames), np.ma.masked_invalid(template)
    assert_keeps_promise(gpuncc.ncc(frames, template), expected)
    assert_keeps_promise(gpuncc.ncc(list(frames), template, nan_policy="raise"), expected)


def test_a_list_in_which_only_a_later_frame_is_masked(rng, frames, template):
    present = np.ones(frames.shape, bool)
    present[2] = rng.random(frames.shape[1:]) < 0.8
    given = [frames[0], frames[1], np.ma.array(frames[2], mask=~present[2])]
    assert_keeps_promise(gpuncc.ncc(given, template), oracle(frames, template, frame_mask=present))


def test_nan_in_a_template(frames, template):
    bank = np.stack([template, template])
    bank[0, 2, 3] = np.nan
    known = ~np.isnan(bank)
    with pytest.warns(RuntimeWarning, match="NaN") as caught:
        scores = gpuncc.ncc(frames[0], bank, ndim=2)
    assert caught[0].filename == __file__
    assert np.isnan(scores[0]).all()
    assert_keeps_promise(scores[1], oracle(frames[0], template))
    expected = oracle(frames[0], template, mask=known)
    assert_keeps_promise(gpuncc.ncc(frames[0], bank, ndim=2, nan_policy="omit"), expected)
    assert_keeps_promise(gpuncc.ncc(frames[0], bank, ndim=2, mask=known), expected)


@both_engines
@pytest.mark.parametrize("seed", range(6))
@pytest.mark.filterwarnings("ignore:.* template is flat")
def test_inputs_are_never_written(seed, how):
    frames, template, options = case = option_case(seed)
    before = pickle.dumps(case)
    given = dict(options)
    frame_mask = given.pop("frame_mask", None)
    matcher = gpuncc.Matcher(template, method=how, **given)
    matcher.scores(frames, frame_mask=frame_mask)
    matcher.locate(frames, frame_mask=frame_mask, subpixel="refine")
    assert pickle.dumps(case) == before


def test_a_matcher_keeps_its_own_copy_and_results_are_the_callers(frames, template):
    mask = np.tri(*template.shape)
    expected, matcher = oracle(frames, template, mask=mask), gpuncc.Matcher(template, mask=mask)
    template[...] = mask[...] = 0
    first, match = matcher.scores(frames), matcher.locate(frames)
    matcher.scores(-frames), matcher.locate(frames[::-1] * -1)
    assert_keeps_promise(first, expected)
    assert match.index[1].tolist() == [5, 8]


def on_disk(kind, folder, array):
    if kind == "memory map":
        np.save(folder / f"{id(array)}.npy", array)
        return np.load(folder / f"{id(array)}.npy", mmap_mode="r+")
    if kind == "HDF5":
        file = pytest.importorskip("h5py").File(folder / f"{id(array)}.h5", "w")
        return file.create_dataset("stack", data=array, chunks=True)
    return pytest.importorskip("zarr").create_array(folder / f"{id(array)}.zarr", data=array)


STORES = ["memory map", "HDF5", "Zarr"]
OUT_FORMS = ["Fortran", "reversed", "every other", "swapped bytes", "unaligned", "nothing masked"]


@both_engines
@pytest.mark.parametrize("form", ["plain", "field of a record", *OUT_FORMS, *STORES])
def test_out_is_filled_and_returned(tmp_path, frames, template, form, how):
    out = np.full((3, 15, 18), 7, np.float32)
    out = on_disk(form, tmp_path, out) if form in STORES else FORMS.get(form, np.copy)(out)
    assert gpuncc.ncc(frames, template, method=how, out=out) is out
    assert_keeps_promise(np.asarray(out), oracle(frames, template))


def test_out_may_lie_between_the_frames_of_one_buffer(frames, template):
    buffer = np.stack([frames, frames])
    gpuncc.ncc(buffer[0], template, mode="same", out=buffer[1])
    assert_keeps_promise(buffer[1], oracle(frames, template, mode="same"))


@both_engines
@pytest.mark.parametrize("kind", STORES[1:])
@pytest.mark.parametrize("shape", [(60, 100, 100), (800, 750)], ids=["stack", "one frame"])
def test_a_stack_on_disk_is_read_a_chunk_at_a_time(rng, tmp_path, monkeypatch, kind, shape, how):
    frames, limit, sizes = noise(rng, shape), 2 * 2**20, []
    template, stack = noise(rng, (8, 8)), on_disk(kind, tmp_path, frames)
    read = type(stack).__getitem__

    def counting(self, index):
        piece = read(self, index)
        sizes.append(piece.nbytes)
        return piece

    monkeypatch.setattr(type(stack), "__getitem__", counting)
    match = gpuncc.Matcher(template, method=how, max_memory=limit).locate(stack)
    assert max(sizes) < limit < frames.nbytes <= sum(sizes) < 2 * frames.nbytes
    np.testing.assert_array_equal(match.index, gpuncc.Matcher(template).locate(frames).index)


def test_a_stack_with_a_fill_value_is_read_once(rng, tmp_path, monkeypatch):
    frames, sizes = noise(rng, (30, 100, 100)), []
    frames[:, 40:44, 50:60] = -999
    template, stack = frames[0, 8:20, 9:21], on_disk("HDF5", tmp_path, frames)
    stack.attrs["_FillValue"], read = -999, type(stack).__getitem__
    monkeypatch.setattr(
        type(stack), "__getitem__", lambda *a: sizes.append(read(*a).size) or read(*a)
    )
    scores = gpuncc.ncc(stack, template, max_memory=2**22)
    assert len(sizes) > 1
    assert sum(sizes) == frames.size
    assert_keeps_promise(scores[-2:], oracle(frames[-2:], template, frame_mask=frames[-2:] != -999))
    sizes.clear()
    match = gpuncc.Matcher(template).locate(stack, subpixel="refine")
    assert match.index[0].tolist() == [8, 9]
    assert sum(sizes) < 1.5 * frames.size


@pytest.mark.parametrize("kind", STORES)
def test_every_array_can_be_on_disk(rng, tmp_path, frames, template, kind):
    arrays = {"frames": frames.astype(">f4"), "template": template, "mask": np.tri(6, 7)}
    arrays["frame_mask"] = rng.random(frames.shape) < 0.9
    scores = gpuncc.ncc(**{name: on_disk(kind, tmp_path, x) for name, x in arrays.items()})
    assert type(scores) is np.ndarray
    assert_keeps_promise(scores, oracle(**arrays))


@pytest.mark.parametrize("seed", range(25))
def test_a_pickled_matcher_gives_the_same_scores(seed):
    frames, template, options = option_case(seed)
    frame_mask = options.pop("frame_mask", None)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* template is flat")
        matcher = gpuncc.Matcher(template, method="lewis", **options)
    unused = pickle.dumps(matcher)
    expected = matcher.scores(frames, frame_mask=frame_mask)
    assert len(pickle.dumps(matcher)) == len(unused)
    for twin in (pickle.loads(unused), copy.deepcopy(matcher)):
        np.testing.assert_array_equal(
            twin.scores(frames, frame_mask=frame_mask), expected, strict=True
        )


@pytest.mark.parametrize("nan_policy", ["propagate", "omit", "raise"])
@pytest.mark.parametrize("dtype", ["uint8", "int64", "float32"])
def test_a_template_with_no_usable_sample_survives_pickling(rng, frames, dtype, nan_policy):
    bank = np.ma.array(noise(rng, (3, 4, 5), dtype))
    bank[1] = np.ma.masked
    with pytest.warns(RuntimeWarning, match="no usable sample"):
        matcher = gpuncc.Matcher(bank, ndim=2, nan_policy=nan_policy, method="lewis")
    scores = pickle.loads(pickle.dumps(matcher)).scores(frames)
    assert np.isnan(scores).all(axis=(1, 2)).tolist() == [False, True, False]
    np.testing.assert_array_equal(scores, matcher.scores(frames), strict=True)


@both_engines
def test_threads_share_a_matcher(rng, template, how):
    matcher = gpuncc.Matcher(template, method=how, workers=2)
    batches = [noise(rng, (4, 20 + n % 5, 30 + n % 3)) for n in range(40)]
    with ThreadPoolExecutor(6) as pool:
        results = list(pool.map(lambda x: (matcher.scores(x), matcher.locate(x).score), batches))
    for batch, (scores, best) in zip(batches, results, strict=True):
        expected = oracle(batch, template)
        assert_keeps_promise(scores, expected)
        assert_keeps_promise(best, expected.max(axis=(1, 2)))


def run(program):
    done = subprocess.run(
        [sys.executable, "-c", program], capture_output=True, text=True, timeout=300
    )
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_used_matcher_works_after_a_fork():
    program = """
import os, signal, numpy as np, gpuncc
frames = np.random.default_rng(0).random((8, 256, 256), dtype=np.float32)
matchers = [gpuncc.Matcher(frames[0, :9, :9], workers=2, method=m) for m in ("auto", "lewis")]
before = [matcher.scores(frames) for matcher in matchers]
if os.fork() == 0:
    signal.alarm(100)
    os._exit(not all((m.scores(frames) == b).all() for m, b in zip(matchers, before)))
print(os.wait()[1], all((m.scores(frames) == b).all() for m, b in zip(matchers, before)))
"""
    assert run(program) == "0 True"


def test_importing_loads_no_heavy_library():
    heavy = {"numba", "llvmlite", "cupy", "matplotlib", "dask"}
    assert run(f"import sys, gpuncc; print(sorted({heavy} & set(sys.modules)))") == "[]"
