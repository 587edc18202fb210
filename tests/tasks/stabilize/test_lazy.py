import numpy as np
import pytest

import gpuncc
from tests.tasks.stabilize.movies import movie

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")


def assert_same(lazy, eager):
    (steady,) = dask.compute(lazy)
    for name, slack in {"frames": 1, "shift": 1e-4, "score": 1e-4, "lost": 0}.items():
        promised, got, wanted = (getattr(x, name) for x in (lazy, steady, eager))
        assert (promised.shape, promised.dtype) == (got.shape, got.dtype)
        assert (got.shape, got.dtype) == (wanted.shape, wanted.dtype)
        np.testing.assert_allclose(got * 1.0, wanted * 1.0, rtol=0, atol=slack)


@pytest.mark.parametrize("chunks", [(5, -1, -1), (7, 30, 50)])
def test_blocks_give_the_eager_result(rng, chunks):
    frames = movie(rng)[0]
    frames[3] = 0
    lazy = da.from_array(frames, chunks)
    for ours, theirs in ((None, None), (1, 1), (frames[1], 1), (lazy[1], 1)):
        for options in ({}, {"max_shift": 9}):
            eager = gpuncc.stabilize(frames, theirs, **options)
            assert_same(gpuncc.stabilize(lazy, ours, **options), eager)


def test_nothing_is_computed_by_the_call():
    def fail(block):
        raise AssertionError("a chunk was computed")

    frames = da.empty((9, 64, 64), chunks=3).map_blocks(fail, meta=np.empty((0, 0, 0), "u2"))
    assert gpuncc.stabilize(frames, frames[0], highpass=3).frames.shape == frames.shape
    with pytest.raises(TypeError, match=r"dask\.array\.store"):
        gpuncc.stabilize(frames, out=np.empty(frames.shape, "u2"))


@pytest.mark.slow
def test_on_a_cluster(rng):
    distributed, frames = pytest.importorskip("distributed"), movie(rng)[0]
    settings = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with distributed.LocalCluster(**settings) as cluster, distributed.Client(cluster):
        lazy = gpuncc.stabilize(da.from_array(frames, (2, -1, -1)), highpass=5)
        assert_same(lazy, gpuncc.stabilize(frames, highpass=5))
