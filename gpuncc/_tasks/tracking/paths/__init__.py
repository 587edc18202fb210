"""The path with the best total score under a step limit, in bounded memory.

This is Viterbi's dynamic programme. A *state* is a window, named by its flat index in the map.
`trellis` carries the best total of every state from frame to frame, `blocks` holds the way back,
`history` drops what no state leads back to, and `solve` runs them over the frames,
unless `shortcut` finds that there is nothing to choose.
"""

from gpuncc._tasks.tracking.paths.solve import best_paths

__all__ = ["best_paths"]
