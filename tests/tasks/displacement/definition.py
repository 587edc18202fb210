"""A field checked window by window against the oracle."""

import numpy as np

from tests.oracle import TOLERANCE, oracle


def lag_map(reference, moved, corner, window, search, channel_axis=None, **options):
    """One window's scores at every lag, with NaN where it would leave the frame."""
    ndim = len(window)
    reference, moved = (
        x[None] if channel_axis is None else np.moveaxis(x, channel_axis, 0)
        for x in (reference, moved)
    )
    scores = np.full([2 * r + 1 for r in search], np.nan)
    room = np.subtract(reference.shape[1:], window)
    if (corner < 0).any() or (corner > room).any():
        return scores
    low, high = np.maximum(corner - search, 0), np.minimum(corner + search, room)
    template = reference[(..., *map(slice, corner, corner + window))]
    patch = moved[(..., *map(slice, low, high + window))]

    weights = np.asarray(options.pop("mask", np.ones(window)), float)
    broken = ~np.isfinite(np.ma.getdata(template)).all(axis=0)
    kept = weights * ~np.ma.getmaskarray(template).any(axis=0)
    if options.get("nan_policy") == "omit":
        kept = kept * ~broken
    too_few = kept.sum() < options.get("min_overlap", 0.3) * weights.sum()
    if too_few or not kept.any() or kept[broken].any():
        return scores
    if options.get("part") == "complex":
        options["part"] = "abs"
    scores[tuple(map(slice, low - corner + search, high - corner + search + 1))] = oracle(
        np.ma.getdata(patch),
        np.ma.getdata(template),
        mask=kept,
        frame_mask=~np.ma.getmaskarray(patch).any(axis=0),
        channel_axis=-ndim - 1,
        **options,
    )
    return scores


def next_best_peak(ranked, best, slack):
    """The highest score, but for the one at `best`, that tops all its neighbours by `slack`."""
    padded = np.pad(ranked, 1, constant_values=-np.inf)
    is_peak = np.isfinite(ranked)
    for move in np.ndindex((3,) * ranked.ndim):
        if move != (1,) * ranked.ndim:
            is_peak &= ranked >= padded[tuple(map(slice, move, np.add(move, ranked.shape)))] + slack
    is_peak[best] = False
    return ranked[is_peak].max(initial=0)


def assert_follows_definition(field, reference, moved, window, search, **options):
    """For a field made with ``subpixel=None``. Scores within the tolerance may rank either way."""
    ndim = field.center.shape[-1]
    window, search = (np.broadcast_to(x, ndim) for x in (window, search))
    tolerance = TOLERANCE[field.score.dtype.name]
    options = {k: v for k, v in options.items() if k not in ("dtype", "ndim")}
    for at in np.ndindex(field.score.shape):
        corner = np.ceil(field.center[at] - window / 2).astype(int)
        scores = lag_map(reference, moved, corner, window, search, **options)
        score, shift, ratio = field.score[at], field.shift[at], field.peak_ratio[at]
        assert np.isnan(shift).tolist() == [not field.valid[at]] * ndim
        assert np.isnan(ratio) == (not score > 0)
        if np.isnan(scores).all():
            assert np.isnan(score), at
            assert not field.valid[at]
            continue
        top = np.nanmax(scores)
        assert abs(score - top) <= tolerance, (at, score, top)
        assert abs(score) <= 1
        if field.valid[at]:
            assert abs(scores[tuple(shift.astype(int) + search)] - score) <= tolerance, at
        ranked = np.nan_to_num(scores, nan=-np.inf)
        if (ranked >= top - 2 * tolerance).sum() > 1 or abs(top) <= tolerance:
            continue
        best = np.unravel_index(ranked.argmax(), ranked.shape)
        padded, moves = (
            np.pad(scores, 1, constant_values=np.nan),
            np.eye(ndim, dtype=int)[search > 0],
        )
        sides = [padded[tuple(np.add(best, 1) + move)] for move in (*moves, *-moves)]
        assert field.valid[at] == (top > 0 and not np.isnan(sides).any()), at
        if top > 0:
            least, most = (next_best_peak(ranked, best, k * tolerance) for k in (2, -2))
            assert least - 2 * tolerance <= score / ratio <= most + 2 * tolerance, at
