"""`track` and `Tracker` beside loops of OpenCV's matchTemplate and minMaxLoc.

Run as ``python -m benchmarks.tracking``. With `start`, the peer searches a crop around each target;
without, whole frames. Every timed result of ours is checked against the true or the reference path.
"""

import argparse
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any, NamedTuple

import cv2
import numpy as np

import gpuncc
from benchmarks.datasets import real_data
from benchmarks.timing import interleaved, print_table, processor

Array = np.ndarray[Any, Any]

MAX_STEP = 4
# The templates' shape, the step, and how far from the reference a position is off.
REAL = {
    "kidney_ultrasound": ((32, 32), 4, 6),
    "cine_mri": ((24, 24), 6, 6),
    "crossing": ((50, 17), 5, 10),
}


class Recording(NamedTuple):
    """Frames with reference paths, (T, K, 2)."""

    name: str
    frames: Array
    paths: Array
    window: tuple[int, ...]
    step: int
    tolerance: float

    @property
    def start(self) -> Array:
        return self.paths[0].round().astype(int)

    @property
    def templates(self) -> Array:
        h, w = self.window
        return np.array([self.frames[0, r : r + h, c : c + w] for r, c in self.start])

    def some(self, count: int) -> "Recording":
        return self._replace(paths=self.paths[:, :count])


def real_recordings() -> Iterator[Recording]:
    for name, settings in REAL.items() if (folder := real_data()) else ():
        with np.load(folder / name / "sequence.npz") as file:
            yield Recording(name, file["frames"], file["paths"], *settings)


def recorded(recording: Recording, **options: Any) -> Callable[[], Array]:
    frames, templates = recording.frames, recording.templates
    options |= {"ndim": 2, "start": recording.start, "max_step": recording.step}
    return lambda: gpuncc.track(frames, templates, **options).position


def live(recording: Recording, **options: Any) -> Callable[[], Array]:
    frames, templates = recording.frames, recording.templates
    options |= {"ndim": 2, "start": recording.start, "max_step": recording.step}

    def run() -> Array:
        tracker = gpuncc.Tracker(templates, **options)
        return np.array([tracker.update(frame).position for frame in frames])

    return run


def local_loop(recording: Recording) -> Callable[[], Array]:
    """matchTemplate on a crop of one step around each target."""
    (h, w), step, templates, start = (
        recording.window,
        recording.step,
        recording.templates,
        recording.start,
    )

    def run() -> Array:
        path = [start.tolist()]
        for frame in recording.frames:
            found = []
            for template, (r, c) in zip(templates, path[-1], strict=True):
                top, left = max(r - step, 0), max(c - step, 0)
                crop = frame[top : r + step + h, left : c + step + w]
                x, y = cv2.minMaxLoc(cv2.matchTemplate(crop, template, cv2.TM_CCOEFF_NORMED))[3]
                found.append((top + y, left + x))
            path.append(found)
        return np.array(path[1:], float)

    return run


def accuracy_rows(recording: Recording) -> Iterator[list[object]]:
    """A hop is a step that differs from the reference's by over 3."""
    ways = {"track": recorded(recording), "track, adapt=0.1": recorded(recording, adapt=0.1)}
    ways |= {"Tracker": live(recording), "Tracker, adapt=0.1": live(recording, adapt=0.1)}
    for name, run in (ways | {"OpenCV's loop": local_loop(recording)}).items():
        error = run() - recording.paths
        hops = (np.linalg.norm(np.diff(error, axis=0), axis=-1) > 3).any(axis=0)
        off = np.linalg.norm(error, axis=-1) > recording.tolerance
        shares = f"{off.mean():.1%}", f"{np.isnan(error).mean():.1%}"
        yield [recording.name, name, f"{hops.sum()} of {len(hops)}", *shares]


def drift_row(recording: Recording) -> list[object]:
    """Thirty frames, played to and fro eight times with fresh noise."""
    order = np.r_[np.tile(np.r_[0:29, 29:0:-1], 8), 0]
    frames = recording.frames[order].astype(np.float32)
    frames += 2 * np.random.default_rng(0).standard_normal(frames.shape, np.float32)
    ends = [way(recording._replace(frames=frames))()[-1] for way in (recorded, live)]
    home = [np.linalg.norm(end - recording.start, axis=-1) < 0.5 for end in ends]
    return [recording.name, *(f"{flags.mean():.0%}" for flags in home)]


def coin_rows() -> Iterator[list[object]]:
    """A camera pans off one of scikit-image's coins, over three others, and back."""
    from skimage.data import coins

    columns = np.r_[0:180:3, 180:-1:-3]
    frames = np.array([coins()[90:170, c : c + 130] for c in columns], np.float32)
    frames += 3 * np.random.default_rng(0).standard_normal(frames.shape, np.float32)
    path = np.stack([12 + 0 * columns, 22 - columns], axis=1)[:, None]
    recording, in_view = Recording("coins", frames, path, (46, 46), 4, 1), path[:, 0, 1] >= 0
    for name, way in {"track": recorded, "Tracker": live, "OpenCV's loop": local_loop}.items():
        error = np.linalg.norm(way(recording)() - path, axis=-1)[:, 0]
        yield [name, (error > 1).sum(), f"{(error <= 1).sum()} of {in_view.sum()}"]


def local_rows(recording: Recording, threads: list[int], seconds: float) -> Iterator[list[object]]:
    def kept_to_path(run: Callable[[], Array], part: Recording) -> Callable[[], None]:
        def call() -> None:
            if (np.linalg.norm(run() - part.paths, axis=-1) <= part.tolerance).mean() < 0.9:
                raise AssertionError(f"a timed call left the paths of {part.name}")

        return call

    cv2.setNumThreads(1)
    for count in sorted({1, min(recording.paths.shape[1], 50)}):
        part, calls = recording.some(count), {}
        for n in threads if count > 1 else [1]:
            calls["track", n] = recorded(part, workers=n)
            calls["track, adapt=0.1", n] = recorded(part, workers=n, adapt=0.1)
            calls["Tracker.update", n] = live(part, workers=n)
        timed = [*(kept_to_path(run, part) for run in calls.values()), local_loop(part)]
        *times, peer = np.array(interleaved(timed, seconds=seconds, least_rounds=3)) * 1e6
        for (name, n), own in zip(calls, times, strict=True):
            each = (f"{time / len(part.frames) / count:.1f}" for time in (own, peer))
            yield [part.name, count, name, n, *each, f"{peer / own:.1f}x"]


class Panning(NamedTuple):
    name: str
    frames: Array
    template: Array
    path: Array


def panning(name: str, image: Array, corner: tuple[int, int], length: int) -> Panning:
    """`image` swaying by whole pixels, with fresh noise in each frame, and a 54 x 48 template."""
    rng, phase = np.random.default_rng(0), np.arange(length) * 0.11
    shifts = np.rint(np.stack([25 * np.sin(phase), 15 * np.sin(1.7 * phase)], axis=1)).astype(int)
    frames = np.empty((length, *image.shape), image.dtype)
    for frame, shift in zip(frames, shifts, strict=True):
        frame[...] = np.clip(np.roll(image, shift, (0, 1)) + rng.normal(0, 2, image.shape), 0, 255)
    template = image[corner[0] : corner[0] + 54, corner[1] : corner[1] + 48]
    return Panning(name, frames, template, shifts + corner)


def slice_or_photograph(length: int) -> Panning:
    if folder := real_data():
        image = np.loadtxt(folder / "kaso2018" / "image1.dat", np.float32)
        return panning("MRI, 512 x 512 float32", image, (249, 307), length)
    from skimage.data import camera

    return panning("photograph, 512 x 512 float32", camera().astype(np.float32), (130, 230), length)


def video(length: int) -> Panning:
    from skimage.data import astronaut

    image = cv2.resize(astronaut()[..., 1], (1920, 1080), interpolation=cv2.INTER_CUBIC)
    return panning("video, 1080 x 1920 uint8", image, (190, 730), length)


def opencv_match(template: Array, frame: Array) -> tuple[int, ...]:
    return tuple(cv2.minMaxLoc(cv2.matchTemplate(frame, template, cv2.TM_CCOEFF_NORMED))[3][::-1])


def checked(sequence: Panning, name: str, run: Callable[[], Any]) -> Callable[[], None]:
    def call() -> None:
        if not abs(np.asarray(run()) - sequence.path).max() < 0.5:
            raise AssertionError(f"{name} left the true path of {sequence.name}")

    return call


def whole_frame_rows(sequence: Panning, threads: int, seconds: float) -> Iterator[list[object]]:
    frames, match = sequence.frames, partial(opencv_match, sequence.template)

    def loop() -> list[tuple[int, ...]]:
        cv2.setNumThreads(threads)
        return list(map(match, frames))

    def pooled() -> list[tuple[int, ...]]:
        cv2.setNumThreads(1)
        with ThreadPoolExecutor(threads) as pool:
            return list(pool.map(match, frames))

    # A perfect copy of the template in two early frames, which only the full search can refuse.
    decoyed = frames.copy()
    decoyed[1:3, 20:74, 20:68] = sequence.template

    def ours(given: Array, feed: Callable[[Array], Any] = np.asarray, **options: Any) -> Any:
        return lambda: (
            gpuncc.track(feed(given), sequence.template, workers=threads, **options).position
        )

    limit = f"max_step={MAX_STEP}"
    calls = {
        "best match in each frame": ours(frames),
        limit: ours(frames, max_step=MAX_STEP),
        f"{limit}, decoys": ours(decoyed, max_step=MAX_STEP),
        f"{limit}, decoys, iterator": ours(decoyed, iter, max_step=MAX_STEP),
    }
    peers = {"OpenCV": loop} | ({"OpenCV's pool": pooled} if threads > 1 else {})
    timed = [checked(sequence, name, run) for name, run in (calls | peers).items()]
    times = np.array(interleaved(timed, seconds=seconds, least_rounds=3)) * 1e3 / len(frames)
    peer = times[len(calls) :].min()
    for name, own in zip(calls, times, strict=False):
        yield [sequence.name, threads, name, f"{own:.3f}", f"{peer:.2f}", f"{peer / own:.1f}x"]


def main() -> None:
    parts = ["accuracy", "local", "whole"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--threads", type=int, nargs="+", default=[1, 2])
    parser.add_argument("--seconds", type=float, default=1.0, help="for each group of rows")
    parser.add_argument("--only", choices=parts, nargs="+", default=parts)
    arguments, real = parser.parse_args(), list(real_recordings())
    threads, seconds = arguments.threads, arguments.seconds
    print(f"{processor()}, OpenCV {cv2.__version__}")
    if not real:
        print("The real sequences are absent, so their rows are left out: see GPUNCC_TEST_DATA.")
    if "accuracy" in arguments.only:
        header = ["sequence", "call", "targets that hop", "positions off", "lost"]
        print_table(header, (row for recording in real for row in accuracy_rows(recording)))
        header = ["to and fro: within 0.5 px of the start", "track", "Tracker"]
        print_table(header, map(drift_row, real[:2]))
        print_table(["off a coin and back", "wrong positions", "found in view"], coin_rows())
    sequences = [] if arguments.only == ["accuracy"] else [slice_or_photograph(96), video(24)]
    if "local" in arguments.only:
        made = [
            Recording(s.name, s.frames, s.path[:, None], (54, 48), MAX_STEP, 0.5) for s in sequences
        ]
        print_table(
            ["sequence", "targets", "call", "threads", "µs a target and frame", "OpenCV", "ratio"],
            (row for recording in real + made for row in local_rows(recording, threads, seconds)),
        )
    if "whole" in arguments.only:
        print("\nWith threads, OpenCV's time is the better of its own and a pool's over frames.")
        print_table(
            ["sequence", "threads", "track without start", "ms a frame", "OpenCV", "ratio"],
            (row for s in sequences for n in threads for row in whole_frame_rows(s, n, seconds)),
        )


if __name__ == "__main__":
    main()
