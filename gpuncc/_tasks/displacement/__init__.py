"""`displacement` and `strain`: how each part of a frame has moved, and how it is deformed."""

from gpuncc._tasks.displacement.field import displacement
from gpuncc._tasks.displacement.strain import strain

__all__ = ["displacement", "strain"]
