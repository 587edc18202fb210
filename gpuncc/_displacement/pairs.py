"""Windows one by one: each is a template, paired with the patch that its search covers."""

from dataclasses import replace
from math import log2, prod

import numpy as np

from gpuncc._backend import Array, Source
from gpuncc._displacement.findings import Findings
from gpuncc._displacement.study import Study
from gpuncc._engines.blocks.summits import SUMMIT_COPIES, summits_of
from gpuncc._matcher import Matcher
from gpuncc._patches import Indices
from gpuncc._refine import refine
from gpuncc._template import Template

# More scratch gains nothing: on the host, small groups stay in cache.
_AMPLE_BYTES = {"host": 2**25, "cuda": 2**31, "other": 2**28}

# Checking and copying a template holds this many float64 arrays of its size.
_TEMPLATE_COPIES = 6

# Seconds for a call, for each window, and for each n log₂ n of its patch's samples. They were
# measured beside the block engines' estimates, with the CPU engine and with the portable one. A GPU
# is taken to speed up pairs and shared sums alike.
_CALL_SECONDS, _WINDOW_SECONDS = 5e-4, 1e-5
_SECONDS = {"host": 1.1e-9, "cuda": 2.5e-9, "other": 15e-9}


def pair_seconds(study: Study, windows: int) -> float:
    """An estimate of one thread's time."""
    samples, kind = prod(_patch(study)), study.working.kind
    # The figure for the host is of float32, which has twice the lanes of float64.
    slower = 2 if kind == "host" and study.precision == "float64" else 1
    transforms = slower * _SECONDS[kind] * study.channels * samples * log2(samples + 1)
    return _CALL_SECONDS + windows * (_WINDOW_SECONDS + transforms)


def match_pairs(study: Study, rows: Indices, findings: Findings, method: str) -> None:
    place, patch = study.place, _patch(study)
    # Half of the budget is the matcher's.
    options = replace(study.patch_options, method=method, max_memory=study.budget // 2)
    maps = (1 + SUMMIT_COPIES) * np.dtype(study.precision).itemsize * prod(np.add(study.lags, 2))
    for group in _groups(study, rows, (3 * study.sample_bytes + 4) * prod(patch) + maps):
        items, corners = study.whereabouts(group)
        template = study.templates(items, corners)
        values, inside, present = study.read("moved", items, corners - study.search, patch)
        frames = Source(values, place, tuple(values.shape), place.numpy_dtype(values.dtype))
        scores = Matcher._of(template, options).scores(frames, frame_mask=present)
        if inside is not None or study.has_missing:
            scores = place.xp.where(_scorable(study, template, corners), scores, place.xp.nan)
        findings.record(group, summits_of(place, scores))


def refine_pairs(study: Study, findings: Findings) -> None:
    """Replace the fitted shifts of the valid rows."""
    axes = tuple(np.flatnonzero(study.search).tolist())
    options = replace(study.options, max_memory=study.budget // 2)
    for group in _groups(study, np.flatnonzero(findings.valid), 0):
        items, corners = study.whereabouts(group)
        # The templates get a leading axis of their own, which the frames broadcast along.
        template = study.templates(items, corners, len(study.batch))
        batch = np.column_stack([np.arange(len(group)), items])
        position = corners + findings.shift[group]
        index = np.rint(position).astype(np.int64)
        position = refine(template, options, study.moved, batch, index, position, axes)
        findings.shift[group] = study.place.to_host(position) - corners


def _patch(study: Study) -> tuple[int, ...]:
    return tuple(m + 2 * r for m, r in zip(study.window, study.search, strict=True))


def _groups(study: Study, rows: Indices, row_bytes: int) -> list[Indices]:
    row_bytes += _TEMPLATE_COPIES * max(8, study.sample_bytes) * prod(study.window)
    most = max(1, min(study.budget // 2, _AMPLE_BYTES[study.working.kind]) // row_bytes)
    return np.array_split(rows, -(-len(rows) // most)) if len(rows) else []


def _scorable(study: Study, template: Template, corners: Indices) -> Array:
    """(R, *lags): whether the lag stays in the frame, and enough of the window is present."""
    column = (len(corners), *[1] * study.ndim)
    scorable = np.ones(column, bool)
    if study.has_missing and template.weights is not None:
        weights = np.ones(study.window) if study.weights is None else study.weights
        with template.place.active():
            kept = template.place.to_host(template.weights > 0)
        share = np.tensordot(kept, weights, study.ndim) / weights.sum()
        scorable = (share >= study.options.min_overlap).reshape(column)
    for axis, lag in enumerate(np.indices(study.lags, sparse=True)):
        corner = corners[:, axis].reshape(column) + lag - study.search[axis]
        scorable = scorable & (corner >= 0) & (corner <= study.searched[axis] - study.window[axis])
    return study.place.put(scorable)
