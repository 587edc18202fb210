"""`max_step` gives the best path: against a naive programme, whatever the memory."""

import itertools
import tracemalloc

import numpy as np
import pytest

import gpuncc
from gpuncc._backend import HOST
from gpuncc._engines import engine_for
from gpuncc._tasks.tracking import stream as frame_stream
from gpuncc._tasks.tracking.paths import solve, trellis
from tests.oracle import oracle
from tests.tasks.tracking.scenes import cluttered, staged


def best_total(maps, steps):
    maps = np.nan_to_num(maps)
    total = np.zeros(maps.shape[1:])
    for scores in maps:
        padded = np.pad(total, [(s, s) for s in steps], constant_values=-np.inf)
        moves = itertools.product(*(range(2 * s + 1) for s in steps))
        boxes = (tuple(map(slice, move, np.add(move, total.shape))) for move in moves)
        total = scores + np.max([padded[box] for box in boxes], axis=0)
    return total.max()


def assert_is_best(track, maps, steps, before=0):
    assert np.nansum(track.score) == pytest.approx(best_total(maps, steps), abs=1e-5)
    seen = np.flatnonzero(~track.lost)
    index = track.position[seen].astype(int) + before
    np.testing.assert_allclose(maps[(seen, *index.T)], track.score[seen], atol=1e-9)
    np.testing.assert_array_equal(track.lost, ~(track.score > 0))
    assert (abs(np.diff(index, axis=0)) <= np.outer(np.diff(seen), steps)).all()


@pytest.fixture
def short_blocks(monkeypatch):
    """Small maps get the short blocks and the frequent sweeps of large ones."""
    monkeypatch.setattr(solve, "_MOST_PERIOD", 3)
    monkeypatch.setattr(solve, "_LEAST_PERIOD", 2)


@pytest.mark.usefixtures("either_code", "short_blocks")
@pytest.mark.parametrize("seed", range(30))
def test_path_is_the_best_one(seed, monkeypatch):
    if seed % 4 == 1:
        monkeypatch.setattr(solve, "_TRACED_WINDOWS", 0)
        monkeypatch.setattr(solve, "_MARGIN", 0)
    rng, ndim = np.random.default_rng(seed), seed % 3 + 1
    window = np.array([[5], [3, 2], [2, 1, 3]][ndim - 1])
    shape = window + rng.integers([0] * (ndim - 1) + [1], [90, 16, 5][ndim - 1], ndim)
    steps = rng.integers(0, [12, 6, 3][ndim - 1], ndim)
    frames = rng.standard_normal((rng.integers(1, 30), *shape))
    frames[rng.random(len(frames)) < 0.1] = 0
    frames[rng.random(frames.shape) < 0.003 * (seed % 2)] = np.nan
    template, mode = rng.standard_normal(window), str(rng.choice(["valid", "same", "full"]))
    maps = oracle(frames, template, mode=mode)
    before = {"valid": 0 * window, "same": window // 2, "full": window - 1}[mode]
    given = iter(frames) if seed % 4 == 0 else frames
    track = gpuncc.track(given, template, max_step=steps, subpixel=None, mode=mode)
    assert_is_best(track, maps, steps, before)


def late_winner(rng, length=40):
    """Window 20 is the worst in the first half, and so good later that it wins."""
    template = rng.standard_normal(40)
    frames = rng.standard_normal((length, 400))
    frames[: length // 2, 20:60] -= 0.3 * template
    frames[length // 2 :, 20:60] = template
    return frames, template


@pytest.fixture
def tight_history(monkeypatch, short_blocks):
    monkeypatch.setattr(solve, "_BLOCK_WINDOWS", 1)
    monkeypatch.setattr(solve, "_LIMIT_PERIODS", 1)


@pytest.mark.usefixtures("either_code", "tight_history")
@pytest.mark.parametrize("step", [0, 1])
@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow
def test_forgotten_paths_are_found_again_in_frames_that_can_be_reread(seed, step):
    frames, template = late_winner(np.random.default_rng(seed))
    track = gpuncc.track(frames, template, max_step=step, subpixel=None)
    assert_is_best(track, oracle(frames, template), [step])


@pytest.fixture
def long_decoy(rng, monkeypatch):
    """The target trails by more than any margin, on a map that counts as large."""
    monkeypatch.setattr(solve, "_TRACED_WINDOWS", 0)
    monkeypatch.setattr(solve, "_MOST_PERIOD", 8)
    decoys = dict.fromkeys(range(70), (700,))
    return staged(rng, [(300,)] * 130, (900,), (200,), noise=1, decoys=decoys)


@pytest.mark.usefixtures("either_code")
@pytest.mark.slow
def test_a_visible_target_is_not_forgotten_however_far_it_trails(long_decoy):
    track = gpuncc.track(iter(long_decoy.frames), long_decoy.template, max_step=2)
    np.testing.assert_allclose(track.position, long_decoy.path, atol=0.3)


@pytest.mark.parametrize("adapt", [0, 0.01])
@pytest.mark.slow
def test_a_miss_among_the_contenders_costs_one_more_pass(long_decoy, adapt, monkeypatch):
    monkeypatch.setattr(trellis, "_LATTICE_STEPS", 300)
    passes, forward = [], solve._Solver.forward
    monkeypatch.setattr(solve._Solver, "forward", lambda *args: passes.append(1) or forward(*args))
    frames, template, path, _ = long_decoy
    track = gpuncc.track(frames, template, max_step=2, adapt=adapt)
    np.testing.assert_allclose(track.position, path, atol=0.3)
    assert len(passes) == 2


@pytest.mark.parametrize("shape", [(300, 90), (70, 21, 19), (5, 5000), (700, 5)])
@pytest.mark.parametrize("step", [0, 1, 5, 40])
@pytest.mark.slow
def test_compiled_and_portable_trellises_agree_across_bands(rng, shape, step):
    scores = np.round(rng.uniform(-1, 1, (7, *shape)), 1).astype(np.float32)
    steps = tuple(min(step, n - 1) for n in shape)

    def run(portable):
        forward = trellis.Trellis(HOST, shape, steps, 0.3)
        forward.stepper = engine_for("paths", HOST, forward.problem, portable=portable)
        return np.vstack([forward.advance(scores[:5]), forward.advance(scores[5:])])

    np.testing.assert_array_equal(run(portable=False), run(portable=True))


@pytest.mark.usefixtures("tight_history")
def test_an_iterator_says_when_its_path_is_a_guess(rng):
    frames, template = late_winner(rng)
    with pytest.warns(RuntimeWarning, match=r"before frame \d+ is a guess"):
        track = gpuncc.track(iter(frames), template, max_step=0, subpixel=None)
    assert (track.position[-10:] == 20).all()
    exact = gpuncc.track(iter(frames), template, max_step=0, subpixel=None, max_memory=2**24)
    assert_is_best(exact, oracle(frames, template), [0])


@pytest.mark.usefixtures("either_code", "short_blocks")
def test_scores_under_min_score_count_for_little(rng):
    frames, template = rng.standard_normal((30, 90)), rng.standard_normal(12)
    track = gpuncc.track(frames, template, max_step=2, min_score=0.5)
    maps = oracle(frames, template)
    total = np.where(track.lost, track.score / 64, track.score).sum()
    assert total == pytest.approx(best_total(np.where(maps < 0.5, maps / 64, maps), [2]), abs=1e-6)


def test_a_rival_under_min_score_and_a_dim_frame(rng):
    scene = staged(rng, [(10,)] * 40, (900,), (200,), noise=0.1, hidden=range(8, 40))
    scene.frames[:, 700:] += 0.5 * scene.template
    scene.frames[4, 10:210] += 2 * rng.standard_normal(200)
    track = gpuncc.track(scene.frames, scene.template, max_step=2, min_score=0.7, subpixel=None)
    assert np.flatnonzero(~track.lost).tolist() == [0, 1, 2, 3, 5, 6, 7]
    assert track.score[4] == pytest.approx(oracle(scene.frames[4], scene.template)[10], abs=1e-4)


@pytest.mark.usefixtures("either_code", "short_blocks")
def test_rebased_totals_give_the_same_path(rng, monkeypatch):
    monkeypatch.setattr(trellis, "_REBASE_FRAMES", 4)
    frames, template = rng.standard_normal((30, 60)), rng.standard_normal(7)
    track = gpuncc.track(frames, template, max_step=2, subpixel=None)
    assert_is_best(track, oracle(frames, template), [2])


@pytest.mark.slow
def test_totals_do_not_overflow_in_a_long_sequence():
    frames = np.broadcast_to(np.float32([2, 0, 1, 0, 1, 2]), (2**18 + 2000, 6)).copy()
    frames[0] = 0
    track = gpuncc.track(frames, np.float32([0, 1, 2]), max_step=0, subpixel=None)
    assert (track.position[1:] == 3).all()


@pytest.mark.parametrize("feed", [np.asarray, iter])
@pytest.mark.parametrize("ndim", [1, 2, 3])
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("starts", [False, True])
@pytest.mark.slow
def test_no_wrong_frame_among_noise_decoys_and_occlusions(seed, ndim, feed, starts):
    scene = cluttered(seed, ndim)
    truth = np.where(scene.hidden[:, None], np.nan, scene.path)
    options = {"min_score": 0.6, "subpixel": None}
    start = scene.path[0] if starts else None
    track = gpuncc.track(feed(scene.frames), scene.template, start=start, max_step=2, **options)
    np.testing.assert_array_equal(track.position, truth)
    np.testing.assert_array_equal(track.lost, scene.hidden)
    greedy = gpuncc.track(feed(scene.frames), scene.template, **options)
    assert (abs(greedy.position - scene.path) > 1).any(axis=1).sum() >= 10


@pytest.mark.parametrize("blank", [False, True])
@pytest.mark.parametrize("start", [None, (2, 3)])
def test_target_that_runs_at_full_speed_while_hidden(rng, start, blank):
    path = [(2 + 3 * t, 3 + 2 * t) for t in range(40)]
    scene = staged(rng, path, (140, 100), (14, 14), hidden=range(6, 34))
    scene.frames[scene.hidden] *= not blank
    track = gpuncc.track(
        iter(scene.frames), scene.template, start=start, max_step=(3, 2), min_score=0.6
    )
    np.testing.assert_array_equal(track.lost, scene.hidden)
    np.testing.assert_allclose(track.position[~scene.hidden], scene.path[~scene.hidden], atol=0.3)


@pytest.mark.parametrize("start", [None, 10])
def test_target_that_reappears_out_of_reach_is_picked_up_as_the_step_allows(rng, start):
    scene = staged(rng, [(10,)] * 20 + [(250,)] * 30, (500,), (200,), hidden=range(20, 24))
    track = gpuncc.track(
        scene.frames, scene.template, start=start, max_step=24, min_score=0.6, subpixel=None
    )
    assert track.lost.sum() == 240 // 24 - 1
    np.testing.assert_array_equal(track.position[~track.lost], scene.path[~track.lost])


def test_start_holds_the_path_against_a_better_rival(rng):
    decoys = dict.fromkeys(range(20), (70, 40))
    scene = staged(rng, [(5, 5)] * 20, (90, 60), (14, 14), decoys=decoys)
    free = gpuncc.track(scene.frames, scene.template, max_step=2, subpixel=None)
    held = gpuncc.track(scene.frames, scene.template, max_step=2, subpixel=None, start=(5, 5))
    assert (free.position == (70, 40)).all()
    assert (held.position == (5, 5)).all()


@pytest.mark.parametrize("feed", [np.asarray, iter])
def test_start_narrows_what_is_searched(rng, feed):
    scene = staged(rng, [(5, 5)] * 8, (400, 400), (14, 14))
    scene.frames[:, 60:] = np.nan
    track = gpuncc.track(
        feed(scene.frames),
        scene.template,
        max_step=2,
        start=(5, 5),
        nan_policy="raise",
        subpixel=None,
    )
    assert (track.position == 5).all()


@pytest.mark.parametrize("frame", [0, 3, 4, 11])
@pytest.mark.parametrize("start", [None, (10,)])
def test_one_decoy_anywhere_is_enough_to_need_the_full_search(rng, frame, start, monkeypatch):
    monkeypatch.setattr(frame_stream, "_VIEWED_BYTES", 16 * 4 * 500)
    scene = staged(rng, [(10,)] * 12, (500,), (100,), decoys={frame: (130,)})
    track = gpuncc.track(scene.frames, scene.template, max_step=55, start=start, subpixel=None)
    assert (track.position == 10).all()


def test_fractional_and_infinite_steps(rng):
    path = [(round(2.5 * t), 40 * (t % 2)) for t in range(12)]
    scene = staged(rng, path, (50, 60), (14, 14))
    track = gpuncc.track(scene.frames, scene.template, max_step=(2.5, np.inf), subpixel=None)
    np.testing.assert_array_equal(track.position, path)


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("target", {}),
        ("target", {"max_step": 3}),
        ("target", {"max_step": 3, "subpixel": "refine"}),
        ("target", {"max_step": 0}),
        ("noise", {"max_step": 1}),
        ("blank", {"max_step": 1}),
    ],
)
@pytest.mark.filterwarnings("ignore:every frame is lost")
@pytest.mark.slow
def test_memory_does_not_grow_by_a_map_a_frame(content, options):
    scene = staged(np.random.default_rng(0), [(50, 60)], (140, 140), (13, 13))

    def peak(length):
        rng = np.random.default_rng(1)
        frames = {
            "target": lambda: scene.frames[0],
            "noise": lambda: rng.standard_normal((140, 140), np.float32),
            "blank": lambda: np.zeros((140, 140), np.float32),
        }[content]
        tracemalloc.start()
        try:
            gpuncc.track((frames() for _ in range(length)), scene.template, **options)
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    peak(20)
    # Under a quarter of a byte for each window: a sixteenth of a map.
    length = 64 if "subpixel" in options else 160
    assert peak(3 * length) - peak(length) < 2 * length * 128**2 / 4
