"""Chunks are sized from free memory, and halved when it runs out all the same."""

import itertools

import numpy as np
import pytest

import gpuncc
from gpuncc._backend import Place, require_room
from gpuncc._backend.memory import is_out_of_memory
from gpuncc._engines.cuda.scores import scorer
from gpuncc._plan.layout import Layout, Size
from tests.cases import noise
from tests.engines.cuda.fixtures import forced
from tests.oracle import assert_keeps_promise, oracle
from tests.requirements import require_cupy

SHAPES = {
    "batch": ((12, 20, 24), (4, 5)),
    "pairs": ((2, 6, 20, 24), (2, 6, 4, 5)),
    "bank": ((20, 24), (12, 4, 5)),
    "one frame": ((70, 80), (4, 5)),
}


@pytest.fixture
def ready(cupy, machine):
    """The kernels have passed their trial, which needs memory of its own."""
    gpuncc.ncc(cupy.zeros(4, "f4"), np.arange(2, dtype="f4"))


@pytest.mark.usefixtures("ready")
@pytest.mark.parametrize("name", SHAPES)
@pytest.mark.parametrize("streamed", [False, True])
def test_nothing_is_lost_when_memory_runs_out(cupy, machine, rng, name, streamed):
    frames, template = (noise(rng, shape) for shape in SHAPES[name])
    expected, on_host = oracle(frames, template, ndim=2), gpuncc.Matcher(template, ndim=2)
    matcher = gpuncc.Matcher(template, ndim=2, device="cuda")
    given, fetch = (frames, np.asarray) if streamed else (cupy.asarray(frames), cupy.ndarray.get)
    out = (np if streamed else cupy).empty(expected.shape, np.float32)
    machine.hidden_limit = machine.used[0] + 12_000

    assert_keeps_promise(fetch(matcher.scores(given, out=out)), expected)
    assert 0 < machine.refused < 10
    match, right = matcher.locate(given), on_host.locate(frames)
    np.testing.assert_array_equal(fetch(match.index), right.index)
    np.testing.assert_allclose(fetch(match.position), right.position, atol=1e-3)
    if streamed:
        found, right = (m.find(frames, threshold=0.5) for m in (matcher, on_host))
        np.testing.assert_array_equal(found.index, right.index)
        np.testing.assert_array_equal(found.batch, right.batch)


@pytest.mark.usefixtures("ready")
@pytest.mark.parametrize("method", ["auto", "lewis"])
def test_transforms_are_planned_again_for_the_halves(cupy, machine, monkeypatch, rng, method):
    monkeypatch.setattr(scorer, "choose_path", forced("transforms"))
    frames, template = noise(rng, (9, 1000)), noise(rng, 300)
    machine.hidden_limit = 120_000
    scores = gpuncc.ncc(frames, template, device="cuda", method=method)
    assert machine.refused > 0
    assert_keeps_promise(scores, oracle(frames, template))


@pytest.mark.usefixtures("ready")
def test_a_device_with_no_room_for_one_window_says_so(machine, rng):
    machine.hidden_limit = 3000
    with pytest.raises(MemoryError):
        gpuncc.ncc(noise(rng, (9, 1000)), noise(rng, 300), device="cuda")
    assert machine.refused < 20


@pytest.mark.usefixtures("ready")
@pytest.mark.parametrize("limit", ["capacity", "pool_limit"])
def test_chunks_follow_the_free_memory_from_call_to_call(machine, rng, limit):
    matcher, frames = gpuncc.Matcher(noise(rng, 9), device="cuda"), noise(rng, (40, 300))
    chunks = []
    for room in (300_000, 2**30):
        setattr(machine, limit, room)
        machine.launches.clear()
        matcher.locate(frames)
        chunks.append(machine.names().count("score_tiles"))
    assert chunks[0] > chunks[1] == 1
    assert machine.refused == 0


@pytest.mark.parametrize(
    "size", [Size(6, 6, 3, (5, 4)), Size(1, 4, 3, (5, 4)), Size(1, 1, 3, (2, 4))]
)
def test_halves_cover_a_box_and_keep_the_tiles_of_a_map_together(size):
    layout, halo = Layout.broadcast((2, 2, 3, 1, 3), (2, 1, 1, 3, 3), (5, 4)), (1, 1)
    numbers = np.arange(108).reshape(6, 6, 3)
    by_batch = numbers.reshape(2, 3, 2, 3, 3).transpose(np.argsort(layout.order))

    def smallest(box):
        halves = layout.halves(box, halo)
        return [part for half in halves for part in smallest(half)] if halves else [box]

    boxes = [part for box in layout.boxes(size, halo) for part in smallest(box)]
    covered = np.zeros(layout.batch + layout.map_shape, int)
    for box in boxes:
        covered[(*box.batch, *(slice(r.start, r.stop) for r in box.core))] += 1
        named = numbers[np.ix_(box.groups, box.frames, box.bank)]
        assert sorted(named.flat) == sorted(by_batch[box.batch].flat)
    assert (covered == 1).all()
    for _, tiles in itertools.groupby(boxes, lambda box: box.batch):
        assert sum(np.prod([len(r) for r in box.core]) for box in tiles) == 20


def test_cupys_own_errors_are_told_apart():
    cuda = require_cupy().cuda
    assert is_out_of_memory(cuda.memory.OutOfMemoryError(1, 2))
    for kind in (cuda.cufft.CuFFTError, cuda.runtime.CUDARuntimeError):
        assert is_out_of_memory(kind(2))
        assert not is_out_of_memory(kind(1))
    assert not is_out_of_memory(ValueError(2))


def test_another_allocators_pool_is_not_taken_for_used_memory(cupy, machine):
    place, size = Place.of(cupy.zeros(1)), machine.capacity // 4
    machine.used[0] += machine.capacity - size // 2
    with pytest.raises(MemoryError):
        require_room(place, size, "a result", "")
    cupy.cuda.set_allocator(lambda size: None)
    require_room(place, size, "a result", "")
    with pytest.raises(MemoryError):
        require_room(place, 8 * size, "a result", "")
