"""Hands a chunk to the portable engine, in pieces that fit its far larger scratch in the budget."""

from gpuncc._backend import Array
from gpuncc._engines.interface.scores import Chunk, Problem
from gpuncc._engines.portable.scores import PortableScorer


def score_portably(problem: Problem, chunk: Chunk, out: Array) -> None:
    engine, frames = PortableScorer(problem), chunk.frames
    (groups, batch, bank), cost = out.shape[:3], engine.cost(frames.shape[3:])
    per_group = batch * (cost.per_frame + bank * cost.per_map) + bank * cost.per_template
    # Pieces of a frame overlap by a window, so they stay longer than one.
    axes = [a for a, n in enumerate(out.shape) if n > (1 if a < 3 else problem.window[a - 3])]
    if not axes or cost.fixed + groups * per_group <= min(
        problem.budget // 2, engine.max_chunk_bytes
    ):
        out[...] = engine.scores(chunk)
        return
    axis = axes[0] if axes[0] < 3 else max(axes, key=lambda a: out.shape[a])
    middle, before = out.shape[axis] // 2, (slice(None),) * axis
    for half in (slice(0, middle), slice(middle, out.shape[axis])):
        if axis == 2:
            piece = chunk._replace(bank=chunk.bank[half])
        else:
            overlap = 0 if axis < 3 else problem.window[axis - 3] - 1
            span, present = slice(half.start, half.stop + overlap), chunk.present
            piece = chunk._replace(
                frames=frames[(*before, span)],
                # Flags have no axis of channels.
                present=None if present is None else present[(*before[axis > 2 :], span)],
                groups=chunk.groups[half] if axis == 0 else chunk.groups,
            )
        score_portably(problem, piece, out[(*before, half)])
