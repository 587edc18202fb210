"""Trackers in many states. Run with release 0.1.0, this file writes them to trackers.pickle.gz."""

import gzip
import pickle
from pathlib import Path

import numpy as np

import gpuncc

FILE = Path(__file__).with_name("trackers.pickle.gz")
FRAMES, CORNERS = 24, np.array([(8, 6), (20, 18)])
# The options, and how many frames each tracker has seen.
CASES = {
    "new": ({"start": CORNERS[0], "max_step": 2}, 0),
    "reset": ({"max_step": 2}, 3),
    "no start": ({}, 4),
    "adapt": ({"start": CORNERS[0], "max_step": 2, "adapt": 0.4}, 16),
    "mask": ({"start": CORNERS[0], "mask": np.tri(12) + 0.5, "adapt": 0.2}, 4),
    "bank": ({"start": CORNERS, "ndim": 2, "max_step": (2, 3), "adapt": 0.1}, 4),
    "colour": ({"start": CORNERS[0], "channel_axis": -1, "max_step": 2}, 4),
    "complex": ({"start": CORNERS[0], "part": "abs", "adapt": 0.3, "max_step": 2}, 4),
    "full": ({"start": CORNERS[0], "mode": "full", "boundary": "omit", "max_step": 2}, 4),
    "lost": ({"start": CORNERS[0], "max_step": 2, "min_score": 0.7}, 6),
    "refine": ({"start": CORNERS[0], "subpixel": "refine", "dtype": "float64"}, 4),
}


def scene(name):
    """Frames, the template and its path. For "adapt", the texture turns into another."""
    a, b = np.random.RandomState(0).standard_normal((2, 48, 48)).astype(np.float32)
    turns = np.linspace(0, 1.9 * (name == "adapt"), FRAMES, dtype=np.float32)
    frames = np.array(
        [np.roll(np.cos(x) * a + np.sin(x) * b, t // 2, 1) for t, x in enumerate(turns)]
    )
    if name == "colour":
        frames = np.stack([frames, frames**2, -frames], axis=-1)
    if name == "complex":
        frames = frames * np.exp(1j * np.arange(FRAMES, dtype=np.float32))[:, None, None]
    if name == "lost":
        frames[3:6] = b
    templates = np.array([frames[0, r : r + 12, c : c + 12] for r, c in CORNERS])
    path = CORNERS + np.outer(np.arange(FRAMES) // 2, (0, 1))[:, None]
    return (frames, templates, path) if name == "bank" else (frames, templates[0], path[:, 0])


if __name__ == "__main__":
    trackers = {}
    for name, (options, seen) in CASES.items():
        frames, template, _ = scene(name)
        trackers[name] = gpuncc.Tracker(template, **options)
        for frame in frames[:seen]:
            trackers[name].update(frame, frame_mask=frame < 3 if name == "mask" else None)
    trackers["reset"].reset(start=CORNERS[0])
    trackers["new"].label = "a caller's own"
    FILE.write_bytes(gzip.compress(pickle.dumps(trackers), mtime=0))
